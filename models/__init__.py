"""Case studies and simulation designs, as plain PyMC."""
