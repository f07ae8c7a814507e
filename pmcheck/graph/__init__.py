"""From a PyMC model to a `Hierarchy`. Nothing outside this folder walks a PyMC graph."""
