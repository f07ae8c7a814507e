"""Run pytensor graphs with NumPy, without compiling them."""
