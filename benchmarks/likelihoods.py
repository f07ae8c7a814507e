"""Likelihoods that cost more than normal errors."""

SECTIONS = ()
