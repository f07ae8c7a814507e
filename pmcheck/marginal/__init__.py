"""Integrate the effects out, and maximise what is left."""
