"""Solve with the effects' precision matrix by conjugate gradients, where its factor would have a large dense block.

The preconditioner is the matrix without the entries that join one level to another. In a large crossed design each of
those is small, so the same blocks also give nearly the right determinant.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy.sparse import linalg

from pmcheck.hierarchy.groupings import determines
from pmcheck.integration.joint.cholesky import Blocks, Cholesky, Pattern, add_blocks, find_places, lower_triangle
from pmcheck.kernels.jit import Array, compiled

MAX_ITERATIONS = 300


@compiled
def _times(pointers: Array, rows: Array, half: Array, x: Array) -> Array:
    """A lower triangle plus its transpose, times x, in one pass over the entries."""
    product = np.zeros(len(x))
    for column in range(len(x)):
        own = x[column]
        total = 0.0
        for k in range(pointers[column], pointers[column + 1]):
            total += half[k] * x[rows[k]]
            product[rows[k]] += half[k] * own
        product[column] += total
    return product


class ByLevel:
    """The counterpart of a `Pattern`."""

    def __init__(self, index: np.ndarray, n: int) -> None:
        settles = np.array([[determines(first, second) for second in index] for first in index])
        self.within = Pattern(index, n, n, settles & settles.T)
        self.pairs = np.ascontiguousarray(np.argwhere(np.tri(len(index))))
        self.lower, column, row = lower_triangle(index, self.pairs, n)
        pointers, rows = self.lower.indptr.astype(np.int64), self.lower.indices.astype(np.int64)
        self.entries = pointers.astype(np.uint64), rows.astype(np.uint32)
        """Without a sign, so that numba does not test each for a negative index."""
        self.place = find_places(pointers, rows, 0, column.ravel(), row.ravel()).reshape(row.shape)

    def factor(self, blocks: Blocks, ridge: float, residual: float) -> LevelFactor | None:
        """None unless each level's own block is positive definite. Solutions leave a `residual` of this length."""
        if (within := self.within.factor(blocks, ridge)) is None:
            return None
        values = np.zeros(self.lower.nnz)
        add_blocks(self.within.index, self.pairs, self.place, *blocks, values)
        diagonal = self.lower.indptr[:-1]
        values[diagonal] = (values[diagonal] + ridge) / 2
        return LevelFactor(within, functools.partial(_times, *self.entries, values), residual)


class LevelFactor(Cholesky):
    """Its determinant and its inverse are those of the levels' own blocks. It solves with the whole matrix."""

    def __init__(self, within: Cholesky, times_matrix: Callable[[np.ndarray], np.ndarray], residual: float) -> None:
        super().__init__(within.pattern, within.values)
        self._residual = residual
        shape = within.pattern.n, within.pattern.n
        self._matrix = linalg.LinearOperator(shape, times_matrix, dtype=float)
        self._preconditioner = linalg.LinearOperator(shape, within.solve, dtype=float)

    def solve(self, b: np.ndarray, share: float = 0.0) -> np.ndarray:
        """It may leave this `share` of b unsolved."""
        limits = {"rtol": share, "atol": self._residual, "maxiter": MAX_ITERATIONS}
        return linalg.cg(self._matrix, b, M=self._preconditioner, **limits)[0]
