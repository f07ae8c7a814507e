"""The effects given the data: the one object that causes read, however it was obtained."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from pmcheck.errors import NotApplicable
from pmcheck.hierarchy.mean import Predictor
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration import loops
from pmcheck.integration.likelihood import Nodes
from pmcheck.integration.sample import Sample
from pmcheck.kernels.expr import Node
from pmcheck.kernels.native import compile_kernel

if TYPE_CHECKING:
    from pmcheck.integration.marginal import MarginalPosterior

MIN_RELIABILITY = 1e-3
"""A posterior can be as wide as its prior, or wider. This keeps what is divided by the reliability finite."""
REPLICATES_WORK = 2e7
"""Row densities that are spent on the simulated data sets behind a plot's band."""


class Posterior(ABC):
    """Each unit's effects as weighted nodes, and what follows from those for its rows.

    The nodes may be a quadrature's or draws. Nothing here needs a unit to have a likelihood of its own: what does is
    in `MarginalPosterior`. Arrays have one entry for each unit of the sample.
    """

    hierarchy: Hierarchy
    theta: np.ndarray
    sample: Sample
    cluster_slots: list[int]
    """The slots whose effect is one value for a whole cluster."""
    family: str
    """Of the effects in those slots."""

    @property
    @abstractmethod
    def whole(self) -> MarginalPosterior:
        """The posterior of the model itself, where this is a view of one grouping."""

    @property
    @abstractmethod
    def mean_score(self) -> np.ndarray:
        """The model's score over the number of clusters."""

    @property
    @abstractmethod
    def nodes(self) -> Nodes:
        """It takes rows × nodes of memory: go through `pieces` where the sample may be large."""

    @property
    @abstractmethod
    def normal_nodes(self) -> np.ndarray:
        """u, shaped (units, cluster slots, nodes): the effects, on the scale where their law is normal."""

    @abstractmethod
    def row_predictors(self, scale: Predictor | None = None) -> np.ndarray:
        """(rows, nodes): the linear predictor, standardised if a `scale` is given."""

    @abstractmethod
    def row_values(self, expressions: Sequence[Node]) -> np.ndarray:
        """Expressions in the channels and the data, at every node: (rows, expressions, nodes)."""

    @abstractmethod
    def _channels_at_mean(self, rows: np.ndarray) -> np.ndarray:
        """(channels, rows), at the effects' posterior mean."""

    @abstractmethod
    def pieces(self) -> Iterator[Self]:
        """Consecutive units, in parts that are small enough to hold an array of rows × nodes for."""

    def beside_replicates(self, rng: np.random.Generator) -> tuple[Iterator[Posterior], Iterator[Posterior]]:
        """For a plot: what shows the data, to be averaged; and the same for data sets that follow the model."""
        whole = self.whole
        count = int(np.clip(REPLICATES_WORK / whole.likelihood.work, 4, 99))
        return iter([self]), (whole.given(whole.simulate(rng)).seen_by(self.hierarchy) for _ in range(count))

    @property
    def n_clusters(self) -> int:
        return self.sample.n_clusters

    @property
    def effect_names(self) -> list[str]:
        """The name of the effect in each cluster slot."""
        return [self.hierarchy.slot_names[slot] for slot in self.cluster_slots]

    def expect(self, values: np.ndarray) -> np.ndarray:
        """The posterior mean of values that are shaped (units, ..., nodes)."""
        return self.nodes.expect(values)

    @functools.cached_property
    def effect_moments(self) -> np.ndarray:
        """E[u], E[u² − 1], E[u³ − 3u] and E[u⁴ − 6u² + 3], shaped (4, units, cluster slots)."""
        u = self.normal_nodes
        square = u * u
        once = u * self.nodes.weights[:, None]
        twice = square * self.nodes.weights[:, None]
        m1, m2, m3, m4 = once.sum(axis=2), np.vecdot(once, u), np.vecdot(twice, u), np.vecdot(twice, square)
        return np.array([m1, m2 - 1, m3 - 3 * m1, m4 - 6 * m2 + 3])

    @functools.cached_property
    def reliability(self) -> np.ndarray:
        """(units, cluster slots): the share of u's variance that the data remove."""
        mean, excess = self.effect_moments[:2]
        return np.clip(mean * mean - excess, MIN_RELIABILITY, 1)

    def _rows(self, values: np.ndarray | None) -> np.ndarray:
        if values is None:
            raise NotApplicable("it needs rows that are independent given one short vector of effects for each cluster")
        return values

    @property
    def row_slopes(self) -> np.ndarray:
        """ℓ′, shaped (rows, nodes): the derivative of each row's log density in the linear predictor."""
        return self._rows(self.nodes.first)

    @property
    def row_curvatures(self) -> np.ndarray:
        """ℓ″, likewise."""
        return self._rows(self.nodes.second)

    def row_means(self, values: np.ndarray) -> np.ndarray:
        """The posterior mean of values that are shaped (rows, nodes) or (rows, k, nodes)."""
        weights, means = np.ascontiguousarray(self.nodes.weights), np.empty(values.shape[:-1])
        each = np.ascontiguousarray(values, float).reshape(len(values), -1, weights.shape[1])
        loops.row_means(self.sample.unit, each, weights, means.reshape(each.shape[:2]))
        return means

    @functools.cached_property
    def row_scores(self) -> np.ndarray:
        """E[ℓ′] for each row."""
        return self.row_means(self.row_slopes)

    @functools.cached_property
    def row_information(self) -> np.ndarray:
        """E[−ℓ″] for each row."""
        return -self.row_means(self.row_curvatures)

    @property
    def row_slope_variances(self) -> np.ndarray:
        """Var[ℓ′] for each row."""
        return self.row_means(self.row_slopes**2) - self.row_scores**2

    def shifted_rows(self, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Some rows' log densities at the effects' posterior mean, with the predictor moved by `shifts` (rows, k)."""
        hierarchy = self.hierarchy
        inputs = np.repeat(np.vstack([self._channels_at_mean(rows), self.sample.data[rows].T]), shifts.shape[1], axis=1)
        inputs[hierarchy.predictor] += shifts.ravel()
        kernel = compile_kernel((hierarchy.tail,), (), (*hierarchy.channels, *hierarchy.data_variables))
        return kernel.over(inputs).reshape(shifts.shape)
