"""A report as a figure and as a page."""
