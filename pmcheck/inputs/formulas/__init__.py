"""Build a `pm.Model` from a formula and a table. Start at `model.py`."""
