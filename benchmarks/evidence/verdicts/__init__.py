"""Simulations of the whole verdict: its size, and how often it names the true cause first."""
