"""The user's own question under every model that the data allow: `pmcheck.sensitivity`."""
