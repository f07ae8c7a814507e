"""The largest tables, formulas and models that pmcheck takes. docs/reference/limits.md lists them for users."""

MAX_ROWS = 20_000_000
MAX_PARAMETERS = 200
MAX_COLUMNS = 2 * MAX_PARAMETERS
"""Of a design. Beside a column for each coefficient it has those of the effects, and any that prove collinear."""
MAX_CELLS = 500_000_000
"""Rows × columns of a design, which then takes 4 GB."""
MAX_CATEGORIES = 100
"""Of a response. Each category is one more branch in every row's density."""

MAX_SLOTS = 16
"""The effects of groups in one row."""
MAX_MATRIX = 12
"""Rows of a matrix that is factorised symbolically, at a cost that grows as their cube: so also correlated effects."""
MAX_MEMBERSHIPS = 12
MAX_GENERAL_SLOTS = 6
"""The effects of one cluster on the general route, whose product rule then has some thousands of points."""
MAX_SMOOTH_CELLS = 40_000_000
"""Rows × slots², where smooth terms add to the slots. Each array of that size takes 320 MB."""
MAX_BLOCK = 500
"""Rows whose errors are correlated with each other."""
MAX_CROSSED = 8000
"""The most latents in the dense block of a sparse factor, which then takes half a gigabyte."""

MAX_BYTES = 2**30
"""Of a text file or a workbook, after any decompression."""

MAX_LENGTH = 100 * MAX_PARAMETERS
"""Characters in a formula, so that every parameter can have a long name."""
MAX_CHAIN = 300
MAX_NESTING = 50
"""These two are low enough that walking a formula's tree stays within Python's limit on recursion."""
MAX_BASIS = 50
"""Columns of one polynomial or spline."""
