"""From statistics to p-values: null distributions, the bootstrap and simulation studies."""
