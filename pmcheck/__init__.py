"""Check the random effects of a PyMC model."""
