"""Read a `pm.Model` into a `Hierarchy`. Start at `model.py`."""
