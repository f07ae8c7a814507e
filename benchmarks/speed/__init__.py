"""pmcheck beside its peers, on the same simulated responses. Run `make bench`."""
