"""Independent clusters, each integrated by itself."""
