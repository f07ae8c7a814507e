"""From statistics to p-values: null distributions and the bootstrap."""
