"""Read a table from a file. Start at `reading.py`."""
