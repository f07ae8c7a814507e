"""A wider model is the user's model and a tuple of changes: small values that edit the graph and reword the formula."""
