"""Example models as plain PyMC, and their data."""
