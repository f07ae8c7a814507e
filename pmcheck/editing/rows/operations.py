"""Graphs over the rows that hold for any number of them: cells, sums within clusters, and splines."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pmcheck.errors import DataError

CELL_STRIDE = 10_000_000
"""More than the levels of any grouping, so that two codes make one key."""


def named(variable: Variable, name: str) -> Variable:
    """Say what printed source should call a step of the graph."""
    variable.tag.called = name
    return variable


def checked(variable: Variable, condition: Variable, message: str, error: type[Exception] = DataError) -> Variable:
    """The variable, behind a step that raises unless the condition holds."""
    plain = re.sub(r"[^A-Za-z0-9_ .,`]", "_", message)  # it goes into C source
    return CheckAndRaise(error, plain)(variable, condition)


def _standing_for(variable: Variable, part: Variable, how: str) -> Variable:
    """Note the `part` from which printed source can make the variable, for the fitted rows alone."""
    part.tag.is_part = variable.tag.made_from = how
    return variable


def cells(first: Variable, second: Variable, keys: np.ndarray) -> Variable:
    """Each row's place among the sorted `keys` of the pairs that were fitted. Other pairs get places beyond those."""
    key = first.astype("int64") * CELL_STRIDE + second
    known = pt.constant(keys)
    place = pt.minimum(pt.searchsorted(known, key), len(keys) - 1)
    beyond = len(keys) + pt.searchsorted(pt.sort(key, axis=None), key)
    return _standing_for(pt.switch(pt.eq(known[place], key), place, beyond), key, "cells")


def renumbered(codes: Variable, numbers: np.ndarray) -> Variable:
    """`numbers[codes]`, where further codes get further numbers."""
    own = pt.constant(numbers)[pt.minimum(codes, len(numbers) - 1)]
    return pt.switch(codes < len(numbers), own, codes + (int(numbers.max()) + 1 - len(numbers)))


def cluster_sums(values: Any, index: Variable, size: Any) -> Variable:
    sums = pt.inc_subtensor(pt.zeros((size,), dtype="float64")[index], values)
    sums.tag.in_words = "cluster_sum"
    return sums


def cluster_means(values: Any, index: Variable, size: Any, weights: Variable | None = None) -> Variable:
    """Zero for a cluster without rows."""
    sums = cluster_sums(values if weights is None else values * weights, index, size)
    means = sums / pt.maximum(cluster_sums(1.0 if weights is None else weights, index, size), 1)
    means.tag.in_words = "cluster_mean" if weights is None else "at_first_visit"
    return means


def at_first_time(time: Variable, index: Variable, size: Any) -> Variable:
    """Whether each row has the earliest time of its cluster."""
    times, clusters = time.ravel(), index.ravel()
    order = pt.argsort(-times)  # of several values for one place, the last stays
    return pt.eq(time, pt.set_subtensor(pt.zeros((size,), dtype="float64")[clusters[order]], times[order])[index])


def room_for(index: Variable, n_levels: int) -> Variable:
    """The number of clusters, with any new ones that the index brings."""
    size = pt.maximum(index.max() + 1, n_levels)
    size.tag.fitted = n_levels
    return size


def holding(own: Variable, held: Variable, seen: np.ndarray) -> Variable:
    """`held` for the clusters that were `seen` in the fit, and for the others what their `own` rows give."""
    places = pt.constant(seen)
    return _standing_for(pt.set_subtensor(own[places], held[places]), own, f"held {held.name}")


def spline_weights(u: np.ndarray, columns: np.ndarray, knots: np.ndarray, degree: int, natural: bool) -> np.ndarray:
    """The weights with which `spline` gives these columns. A `natural` one goes on straight beyond its knots."""
    basis = np.hstack([u[:, None] ** np.arange(2 if natural else degree + 1), (u[:, None] - knots).clip(0) ** degree])
    free = np.eye(basis.shape[1])
    if natural:  # the cubes and the squares must cancel beyond the last knot
        free = np.linalg.svd(np.pad([np.ones(len(knots)), knots], ((0, 0), (2, 0)))).Vh[2:].T
    return free @ np.linalg.lstsq(basis @ free, columns)[0]


def spline(u: Variable, knots: Any, degree: int, weights: Any) -> Variable:
    """(rows, columns), from a row of `weights` for each power of u and then for each knot."""
    powers, bends = np.split(np.asarray(weights), [len(weights) - len(knots)])
    along = u[..., None]
    columns = powers[0] + sum(along**k * row if k > 1 else along * row for k, row in enumerate(powers[1:], 1))
    return columns + pt.maximum(along - np.asarray(knots), 0) ** degree @ bends if len(knots) else columns
