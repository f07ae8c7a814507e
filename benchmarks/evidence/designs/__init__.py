"""The simulation designs of five papers, and pmcheck's own study of size.

`python -m benchmarks.evidence.designs` runs them.
Each design is a function that returns the arguments of `pmcheck.study` for one cell of a table.
"""

import sys

import cloudpickle

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # Dask workers have pmcheck, but not this folder
