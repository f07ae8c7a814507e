"""Nested and crossed effects, integrated as one sparse system."""
