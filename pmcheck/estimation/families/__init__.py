"""Fit another family than the normal, from many starts."""
