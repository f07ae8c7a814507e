"""What a fit says about the user's own question: predictions."""
