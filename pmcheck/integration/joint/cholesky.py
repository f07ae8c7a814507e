"""Cholesky factors and selected inverses of the effects' precision matrix in crossed and nested models.

Leading columns are eliminated one by one. What is left of a large crossed model fills in, so it goes to LAPACK.
Values live in one flat array: the sparse columns, each with its diagonal first, and then the dense block.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from pmcheck.kernels.jit import Array, compiled


class Blocks(NamedTuple):
    """What each row adds to the matrix: Σ loading[l, s] × weighted[l, t], for the latents in its slots s and t."""

    loading: np.ndarray
    """(latent channels, slots, rows)."""
    weighted: np.ndarray
    """The same times minus the row's second derivatives."""


@compiled
def add_blocks(index: Array, pairs: Array, place: Array, loading: Array, weighted: Array, values: Array) -> None:
    """Add each row's entries for some pairs of slots to a triangle. `place` is (pairs, rows)."""
    for k in range(len(pairs)):
        s, t = pairs[k]
        for channel in range(len(loading)):
            left, right, at = loading[channel, s], weighted[channel, t], place[k]
            run = 0.0  # neighbouring rows often share a place, and a sum in a register need not wait for memory
            for row in range(len(at)):
                run += left[row] * right[row] * (2.0 if s != t and index[s, row] == index[t, row] else 1.0)
                if row + 1 == len(at) or at[row + 1] != at[row]:
                    values[at[row]] += run
                    run = 0.0


@compiled
def _fill(starts: Array, below: Array, n_sparse: int) -> tuple[Array, Array]:
    """The rows of each sparse column of the factor: its own, and those that its children hand up."""
    n = len(starts) - 1
    pointers = np.zeros(n_sparse + 1, np.int64)
    rows = np.zeros(len(below) + n, np.int64)
    seen, child, sibling = np.zeros(n, np.int64), np.zeros(n, np.int64), np.zeros(n, np.int64)  # all count from 1
    for j in range(n_sparse):
        end = pointers[j]
        if end + n - j > len(rows):
            longer = np.zeros(2 * len(rows) + n, np.int64)
            for k in range(end):
                longer[k] = rows[k]
            rows = longer
        rows[end] = j
        seen[j] = j + 1
        end = end + 1
        source = below
        a = starts[j]
        b = starts[j + 1]
        following = child[j]
        while True:
            for k in range(a, b):
                if seen[source[k]] != j + 1:
                    seen[source[k]] = j + 1
                    row = source[k]
                    place = end
                    while rows[place - 1] > row:
                        rows[place] = rows[place - 1]
                        place = place - 1
                    rows[place] = row
                    end = end + 1
            if following == 0:
                break
            source = rows
            a = pointers[following - 1] + 1
            b = pointers[following]
            following = sibling[following - 1]
        pointers[j + 1] = end
        if end > pointers[j] + 1:
            parent = rows[pointers[j] + 1]
            sibling[j] = child[parent]
            child[parent] = j + 1
    return pointers, rows[: pointers[n_sparse]]


@compiled
def _eliminate(pointers: Array, rows: Array, values: Array, n_dense: int) -> bool:
    """Factorise the sparse columns in place, and update the dense block. False if a pivot is not positive."""
    n_sparse = len(pointers) - 1
    for j in range(n_sparse):
        first = pointers[j]
        last = pointers[j + 1]
        if not values[first] > 0:
            return False
        values[first] = math.sqrt(values[first])
        for a in range(first + 1, last):
            values[a] /= values[first]
        for a in range(first + 1, last):
            entry = values[a]
            if rows[a] >= n_sparse:
                at = len(rows) + (rows[a] - n_sparse) * n_dense - n_sparse
                for b in range(np.uint64(a), np.uint64(last)):  # unsigned indices are not checked for wrapping round
                    values[np.uint64(at + rows[b])] -= entry * values[b]
                continue
            at = pointers[rows[a]]
            for b in range(a, last):
                while rows[at] != rows[b]:
                    at += 1
                values[at] -= entry * values[b]
    return True


@compiled
def _forward(pointers: Array, rows: Array, values: Array, x: Array) -> None:
    """Solve in place with the sparse columns of the factor."""
    for j in range(len(pointers) - 1):
        solved = x[j] = x[j] / values[pointers[j]]
        for a in range(pointers[j] + 1, pointers[j + 1]):
            x[rows[a]] -= values[a] * solved


@compiled
def _backward(pointers: Array, rows: Array, values: Array, x: Array) -> None:
    """The same with their transpose."""
    for j in range(len(pointers) - 2, -1, -1):
        rest = x[j]
        for a in range(pointers[j] + 1, pointers[j + 1]):
            rest -= values[a] * x[rows[a]]
        x[j] = rest / values[pointers[j]]


@compiled
def _takahashi(pointers: Array, rows: Array, values: Array, inverse: Array, n_dense: int) -> None:
    """The inverse on the factor's pattern, from the last column back (Takahashi et al. 1973)."""
    n_sparse = len(pointers) - 1
    for j in range(n_sparse - 1, -1, -1):
        first = pointers[j]
        last = pointers[j + 1]
        for a in range(first + 1, last):
            dense = rows[a] >= n_sparse
            at = len(rows) + (rows[a] - n_sparse) * n_dense - n_sparse if dense else pointers[rows[a]]
            own = values[a]
            total = inverse[at + (rows[a] if dense else 0)] * own
            for b in range(np.uint64(a + 1), np.uint64(last)):
                while not dense and rows[at] != rows[b]:
                    at += 1
                entry = inverse[np.uint64(at + (rows[b] if dense else 0))]
                total += entry * values[b]
                inverse[b] -= entry * own
            inverse[a] -= total
        inverse[first] = 1 / values[first] ** 2
        for a in range(first + 1, last):
            inverse[a] /= values[first]
            inverse[first] -= inverse[a] * values[a] / values[first]


def lower_triangle(index: np.ndarray, pairs: np.ndarray, n: int) -> tuple[sparse.csc_array, np.ndarray, np.ndarray]:
    """Where some pairs of slots have entries; and the column and the row of each, shaped (pairs, rows)."""
    first, second = index[pairs.T]
    column = np.minimum(first, second)
    row = np.maximum(first, second)
    apart = row != column
    where = tuple(np.r_[each[apart], :n].astype(np.int32) for each in (row, column))
    return sparse.csc_array((np.ones(len(where[0]), dtype=bool), where), shape=(n, n)), column, row


@compiled
def find_places(pointers: Array, rows: Array, n_dense: int, column: Array, row: Array) -> Array:
    """Where entries of the lower triangle are stored."""
    n_sparse = len(pointers) - 1
    places = np.zeros(len(row), np.uint32)
    for k in range(len(row)):
        if column[k] >= n_sparse:
            places[k] = len(rows) + (column[k] - n_sparse) * n_dense + row[k] - n_sparse
            continue
        low = pointers[column[k]]
        high = pointers[column[k] + 1] if row[k] != column[k] else low
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if rows[middle] <= row[k] else (low, middle)
        places[k] = low
    return places


class Pattern:
    """Where the matrix I + Σ rows has entries. `index[slot, row]` numbers the latents in order of elimination.

    With `linked`, a mask of (slots, slots), the entries of all other pairs of slots are left out.
    """

    def __init__(self, index: np.ndarray, n: int, n_sparse: int, linked: np.ndarray | None = None) -> None:
        self.index = index
        self.n = n
        self.n_sparse = n_sparse
        self.n_dense = n - n_sparse
        self.pairs = np.ascontiguousarray(np.argwhere(np.tri(len(index)) * (1 if linked is None else linked)))
        lower, column, row = lower_triangle(index, self.pairs, n)
        self.pointers, self.rows = _fill(lower.indptr.astype(np.int64), lower.indices.astype(np.int64), n_sparse)
        self.size = len(self.rows) + self.n_dense**2
        places = functools.partial(find_places, self.pointers, self.rows, self.n_dense)
        self.place = places(column.ravel(), row.ravel()).reshape(row.shape)
        """(pairs, rows): where each pair of a row's latents is stored."""
        self.diagonal = places(np.arange(n), np.arange(n)).astype(np.intp)

    def factor(self, blocks: Blocks, ridge: float = 1.0) -> Cholesky | None:
        """Factorise ridge × I plus each row's block; None unless that is positive definite."""
        values = np.zeros(self.size)
        values[self.diagonal] = ridge
        add_blocks(self.index, self.pairs, self.place, *blocks, values)
        if not _eliminate(self.pointers, self.rows, values, self.n_dense):
            return None
        if self.n_dense and lapack.dpotrf(self.dense(values), lower=1, overwrite_a=1, clean=0)[1]:
            return None
        return Cholesky(self, values)

    def dense(self, values: np.ndarray) -> np.ndarray:
        return values[len(self.rows) :].reshape(self.n_dense, self.n_dense).T


@compiled
def _by_row(pairs: Array, place: Array, values: Array, blocks: Array) -> None:
    for k in range(len(pairs)):
        s, t = pairs[k]
        for row in range(place.shape[1]):
            blocks[s, t, row] = blocks[t, s, row] = values[place[k, row]]


class Cholesky:
    """The lower Cholesky factor, stored as its `pattern` says."""

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        self.pattern = pattern
        self.values = values

    def log_diagonal(self) -> np.ndarray:
        return np.log(self.values[self.pattern.diagonal])

    def solve(self, b: np.ndarray) -> np.ndarray:
        pattern = self.pattern
        x = b.copy()
        _forward(pattern.pointers, pattern.rows, self.values, x)
        if pattern.n_dense:
            x[pattern.n_sparse :] = blas.dtrsv(pattern.dense(self.values), x[pattern.n_sparse :], lower=1)
        return self.colour(x)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Standard normal noise, given the inverse of the matrix as its covariance."""
        pattern = self.pattern
        x = noise.copy()
        if pattern.n_dense:
            x[pattern.n_sparse :] = blas.dtrsv(pattern.dense(self.values), x[pattern.n_sparse :], lower=1, trans=1)
        _backward(pattern.pointers, pattern.rows, self.values, x)
        return x

    @functools.cached_property
    def inverse_blocks(self) -> np.ndarray:
        """(slots, slots, rows): the inverse's entries for the latents of each row."""
        pattern = self.pattern
        inverse = self.values.copy()
        inverse[: len(pattern.rows)] = 0
        if pattern.n_dense:
            lapack.dpotri(pattern.dense(inverse), lower=1, overwrite_c=1)
        _takahashi(pattern.pointers, pattern.rows, self.values, inverse, pattern.n_dense)
        blocks = np.zeros((len(pattern.index), *pattern.index.shape))
        _by_row(pattern.pairs, pattern.place, inverse, blocks)
        return blocks
