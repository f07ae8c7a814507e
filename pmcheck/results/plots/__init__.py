"""Plots in ArviZ's manner: they take `ax`, return axes, follow the active style and never call `show`."""
