"""Scalar expressions: built from a model's graph, differentiated exactly and compiled to machine code."""
