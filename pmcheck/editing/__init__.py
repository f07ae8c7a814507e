"""Copies of the user's model: edited, with rows that follow their data, and written out as source."""
