"""One or many data sets on a model's design, with identical clusters stored once."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable

from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration import loops
from pmcheck.kernels.jit import Array, short_loops, unitwise

NARROW = 8
"""NumPy adds up rows column by column, which is slow for more columns than this."""


@register_jitable
def _mixed(x: Any) -> Any:
    """The SplitMix64 finaliser: two different clusters share a key with probability 2⁻⁶⁴."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _bits(x: np.ndarray) -> np.ndarray:
    return np.add(x, 0.0, dtype=float, order="C").view(np.uint64)


@unitwise
def _add_hashes(start: Array, keys: Array, responses: Array, bits: Array, hashes: Array) -> None:
    """Mix each row's key with its responses, and add up each cluster's. `responses` has their places in `bits`."""
    short_loops()
    for data_set in range(len(hashes)):
        for cluster in range(hashes.shape[1]):
            for row in range(start[cluster], start[cluster + 1]):
                key = keys[row]
                for k in range(responses.shape[1]):
                    key = _mixed(key ^ bits[data_set, responses[row, k]] if responses[row, k] >= 0 else key)
                hashes[data_set, cluster] += key


@dataclass(eq=False)
class Sample:
    """A *unit* stands for `count` identical clusters. Sums over clusters are sums over units weighted by `count`."""

    y: np.ndarray
    """(data sets, responses)."""
    rows: np.ndarray
    """The hierarchy's row behind each row here."""
    start: np.ndarray
    """Unit k has the rows from `start[k]` to `start[k + 1]`."""
    design: np.ndarray
    data: np.ndarray
    count: np.ndarray
    cluster: np.ndarray
    """The hierarchy's cluster whose design each unit has."""
    unit_of: np.ndarray
    """The unit of each cluster, one data set after another."""

    def __len__(self) -> int:
        return len(self.count)

    @functools.cached_property
    def n_clusters(self) -> int:
        return int(self.count.sum())

    @functools.cached_property
    def unit(self) -> np.ndarray:
        """Each row's unit."""
        return np.repeat(np.arange(len(self)), np.diff(self.start))

    @functools.cached_property
    def longest(self) -> int:
        """The most rows that a unit has."""
        return int((self.start[1:] - self.start[:-1]).max(initial=1))

    def sum_rows(self, values: np.ndarray) -> np.ndarray:
        """Add up the first axis within each unit."""
        if values.ndim == 2 and values.shape[1] > NARROW and values.dtype == float:
            return self.weighted_sums(np.ones((len(values), 1)), values)[:, 0]
        return np.add.reduceat(values, self.start[:-1], axis=0)

    def weighted_sums(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Σ wⱼ vⱼ′ over each unit's rows: (units, a, b) from (rows, a) and (rows, b)."""
        sums = np.zeros((len(self), weights.shape[1], values.shape[1]))
        loops.weighted_sums(self.start, np.ascontiguousarray(weights), np.ascontiguousarray(values), sums)
        return sums

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean over clusters of one value for each unit."""
        return self.count.dot(values.reshape(len(self), -1)).reshape(values.shape[1:]) / self.n_clusters

    def subset(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Some of the clusters at random, in order."""
        return np.sort(rng.choice(self.n_clusters, count, replace=False))

    def parts(self, max_rows: int) -> Iterator[tuple[slice, Sample]]:
        """Consecutive units in pieces of about `max_rows` rows, to bound memory."""
        if len(self.rows) <= max_rows:
            yield slice(0, len(self)), self
            return
        ends = np.unique(np.r_[np.searchsorted(self.start, np.arange(0, len(self.rows), max(max_rows, 1))), len(self)])
        for a, b in itertools.pairwise(ends):
            rows = slice(self.start[a], self.start[b])
            arrays = self.rows[rows], self.start[a : b + 1] - self.start[a], self.design[rows], self.data[rows]
            yield slice(a, b), Sample(self.y, *arrays, self.count[a:b], self.cluster[a:b], np.arange(b - a))


class SampleBuilder:
    """Turns responses into a `Sample`. Clusters are identical if design, covariates and responses all agree."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        self._rows = np.arange(len(hierarchy.design))
        self._stacks: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
        """The rows, starts and design of one data set and of the last stack."""
        self._keys: np.ndarray | None = None
        if hierarchy.clusters.structure == "clustered" and hierarchy.correlation is None and not hierarchy.general:
            keys = _mixed((self._rows - hierarchy.clusters.start[hierarchy.cluster] + 1).astype(np.uint64))
            constants = hierarchy.data_for(np.zeros(len(hierarchy.y))).T
            for column in [*hierarchy.design.T, *constants, *(c.values for c in hierarchy.labels.covariates.values())]:
                keys = _mixed(keys + _mixed(_bits(column)))
            self._keys = keys
            self._responses = np.array([*hierarchy.response_index.values()], np.int64).reshape(-1, len(keys)).T.copy()
            self._all_differ = len(np.unique(self._hashes(keys, hierarchy.y[None]))) > 0.9 * hierarchy.n_clusters

    def __reduce__(self) -> tuple[Any, ...]:
        return SampleBuilder, (self.hierarchy,)

    def _hashes(self, keys: np.ndarray, y: np.ndarray) -> np.ndarray:
        hashes = np.zeros((len(y), self.hierarchy.n_clusters), np.uint64)
        _add_hashes(self.hierarchy.clusters.start, keys, self._responses, _bits(y), hashes)
        return hashes

    def unmerged(self, y: np.ndarray) -> Sample:
        """A stack of data sets, (data sets, responses), in which every cluster is a unit."""
        hierarchy = self.hierarchy
        if len(y) not in self._stacks:
            rows = np.tile(self._rows, len(y))
            start = np.r_[0, np.cumsum(np.tile(np.diff(hierarchy.clusters.start), len(y)))]
            design = hierarchy.design if len(y) == 1 else hierarchy.design[rows]
            self._stacks = {len(y): (rows, start, design)} | {n: s for n, s in self._stacks.items() if n == 1}
        data = np.tile(hierarchy.data, (len(y), 1))
        for column, index in hierarchy.response_index.items():
            np.copyto(data[:, column].reshape(len(y), -1), y.take(index, axis=1), where=index >= 0)
        units = np.arange(len(y) * hierarchy.n_clusters)
        return Sample(y, *self._stacks[len(y)], data, np.ones(len(units)), units % hierarchy.n_clusters, units)

    def __call__(self, y: np.ndarray, clusters: np.ndarray | None = None) -> Sample:
        """`y` is one data set or a stack of them. `clusters` keeps only some, numbered through the stack."""
        hierarchy = self.hierarchy
        y = np.atleast_2d(y)
        if clusters is None and (self._keys is None or (len(y) == 1 and self._all_differ)):
            return self.unmerged(y)
        first = np.arange(len(y) * hierarchy.n_clusters) if clusters is None else clusters
        unit_of = np.arange(len(first))
        if self._keys is not None:
            _, chosen, unit_of = np.unique(self._hashes(self._keys, y).ravel()[first], True, True)
            first = first[chosen]
        data_set, cluster = np.divmod(first, hierarchy.n_clusters)
        sizes = hierarchy.clusters.start[cluster + 1] - hierarchy.clusters.start[cluster]
        start = np.concatenate([[0], np.cumsum(sizes)])
        rows = np.repeat(hierarchy.clusters.start[cluster] - start[:-1], sizes) + np.arange(start[-1])
        data = hierarchy.data.take(rows, axis=0)
        offsets = np.repeat(data_set * y.shape[1], sizes)
        for column, index in hierarchy.response_index.items():
            at = index.take(rows)
            np.copyto(data[:, column], y.take(offsets + at), where=at >= 0)
        design = hierarchy.design.take(rows, axis=0)
        return Sample(y, rows, start, design, data, np.bincount(unit_of).astype(float), cluster, unit_of)
