"""Effects under another family than the normal."""
