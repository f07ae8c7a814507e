"""A model's graph as text: PyMC source, or equations. Users' text appears only in string literals."""
