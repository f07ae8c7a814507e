"""All effects of a model as one sparse system: the order in which they are eliminated, and their precision's factor."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.errors import UnsupportedModelError
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.joint.cholesky import Blocks, Cholesky, Pattern
from pmcheck.integration.joint.conjugate_gradients import ByLevel
from pmcheck.integration.sample import Sample
from pmcheck.limits import MAX_CROSSED

ALL_SPARSE = 400
"""A crossed model with no more latents than this is too small to gain from a dense block."""
DEAR_FACTOR = 5000
"""Where the cube of the dense block's size is this many times the rows, conjugate gradients are the cheaper."""


@dataclass(frozen=True, eq=False)
class Elimination:
    """The latents of a sample's units, numbered in order of elimination."""

    index: np.ndarray
    """(slots, rows). An empty slot points to a latent of the same row, with a loading of zero."""
    unit: np.ndarray
    latent: np.ndarray
    """The hierarchy's number for each."""
    pattern: Pattern

    @functools.cached_property
    def by_level(self) -> ByLevel | None:
        """Only where the factor is dear."""
        dear = self.pattern.n_dense**3 > DEAR_FACTOR * self.index.shape[1]
        return ByLevel(self.index, self.pattern.n) if dear else None


class JointSystem:
    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        self._stacked: tuple[np.ndarray, Elimination] | None = None
        """The rows of the last stack of data sets, which stacks of one size share, and their order."""
        self._factored: tuple[Blocks, Cholesky] | None = None
        """The last factor of a Gaussian model. It holds for any responses and any coefficients of the mean."""

    def __reduce__(self) -> tuple[Any, ...]:
        return JointSystem, (self.hierarchy,)

    @functools.cached_property
    def cluster_slots(self) -> list[int]:
        hierarchy = self.hierarchy
        highest = np.maximum.reduceat(hierarchy.clusters.index, hierarchy.clusters.start[:-1])[hierarchy.cluster]
        single = ((hierarchy.clusters.index == highest) | (hierarchy.clusters.index < 0)).all(axis=0)
        return [s for effect in hierarchy.group_effects if single[list(effect.slots)].all() for s in effect.slots]

    @functools.cached_property
    def whole(self) -> Elimination:
        return self._arrange(np.arange(len(self.hierarchy.clusters.index)), self.hierarchy.cluster)

    def _arrange(self, rows: np.ndarray, unit: np.ndarray) -> Elimination:
        hierarchy = self.hierarchy
        index = hierarchy.clusters.index[rows].T
        index = np.where(index >= 0, index, index.max(axis=0)) % (hierarchy.n_latents + 1)  # the last is a stand-in
        # Factors with more levels go first: in a nested model that leaves no fill, in a crossed one the least.
        levels = np.concatenate(
            [np.full(len(e.level), 0 if e.smooth else -len(e.level_labels)) for e in hierarchy.effects]
            + [[-hierarchy.n_latents]]
        )
        inverse, keys = pd.factorize((unit * (hierarchy.n_latents + 1) + index).ravel(), sort=True)
        units, latents = np.divmod(keys, hierarchy.n_latents + 1)
        order = np.lexsort((np.concatenate([e.level for e in hierarchy.effects] + [[0]])[latents], levels[latents]))
        n_sparse = len(keys)
        if hierarchy.clusters.structure == "crossed" and np.bincount(units).max() > ALL_SPARSE:
            leading = int((levels[latents] == levels[latents].min()).sum())
            n_sparse = leading if leading < len(keys) else 0
            if len(keys) - n_sparse > MAX_CROSSED:
                raise UnsupportedModelError(
                    f"The crossed effects {', '.join(f'`{e.name}`' for e in hierarchy.effects)} "
                    f"have {len(keys) - n_sparse} "
                    f"elements besides those of the largest grouping. The limit is {MAX_CROSSED}."
                )
        position = np.argsort(order)[inverse.reshape(index.shape)]
        return Elimination(position, units[order], latents[order], Pattern(position, len(keys), n_sparse))

    def elimination(self, sample: Sample) -> Elimination:
        if sample.design is self.hierarchy.design:
            return self.whole
        if self._stacked is None or self._stacked[0] is not sample.rows:
            self._stacked = sample.rows, self._arrange(sample.rows, sample.unit)
        return self._stacked[1]

    def factor(self, pattern: Pattern, blocks: Blocks, ridge: float) -> Cholesky | None:
        if not self.hierarchy.is_gaussian or ridge != 1:
            return pattern.factor(blocks, ridge)
        last = self._factored
        if last and last[1].pattern is pattern and all(map(np.array_equal, last[0], blocks)):
            return last[1]
        if factor := pattern.factor(blocks):
            self._factored = blocks, factor
        return factor
