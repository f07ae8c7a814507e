"""What the integrators with a product rule share: the rule, and the choice of its size."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Self

import numpy as np

from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.rules import LADDERS, Rule, fifth_degree_rule, product_rule
from pmcheck.integration.sample import Sample

TOLERANCE = 1e-3
"""The error allowed in the log-likelihood of 300 to 1000 clusters. For fewer or more it is in proportion."""
INACCURATE = 20
"""Users are warned once the quadrature's error is this many times that."""
UNRESOLVED = 0.1
"""A climb then stops at a gain of this share of the error, since the rule's scores no longer follow its values."""


def tolerance(sample: Sample) -> float:
    return TOLERANCE * max(min(1.0, sample.n_clusters / 300), sample.n_clusters / 1000)


def declared_quantiles(log_ratio: Callable[[np.ndarray], np.ndarray], levels: np.ndarray, points: int) -> np.ndarray:
    """Of a law whose log density exceeds the standard normal's by `log_ratio`."""
    grid = np.sinh(np.linspace(-12, 12, points)) / 4
    mass = np.exp(log_ratio(grid) - grid**2 / 2) * np.gradient(grid)
    return np.interp(levels, (np.cumsum(mass) - mass / 2) / mass.sum(), grid)


class OnNodes(Integrator):
    """`nodes` is the count for each dimension. Left out, it starts low and `refined` chooses it."""

    def __init__(self, hierarchy: Hierarchy, nodes: int | None = None, heavy_tails: bool | None = None) -> None:
        super().__init__(hierarchy)
        self.adaptive = nodes is None and not hierarchy.is_gaussian
        self.heavy_tails = not hierarchy.observed.all() if heavy_tails is None else heavy_tails
        self.cheap_hessian = True
        if not hierarchy.is_gaussian:
            self.name = "quadrature"
            q = hierarchy.n_slots
            self.nodes = nodes or self.ladder[1 if q > 3 else 4 if self.heavy_tails else 4 - q]

    @property
    def ladder(self) -> tuple[int, ...]:
        return LADDERS[self.hierarchy.n_slots]

    @property
    def rule(self) -> Rule:
        if self.nodes is None:
            return fifth_degree_rule(self.hierarchy.n_slots)
        return product_rule(self.nodes, self.hierarchy.n_slots, self.heavy_tails)

    def with_nodes(self, nodes: int) -> Self:
        other = copy.copy(self)
        other.nodes = nodes
        return other

    def refined(self, theta: np.ndarray, sample: Sample) -> Integrator:
        """The fewest nodes at which the next rung of the ladder changes the clusters' values by next to nothing."""
        if not self.adaptive:
            return self
        ladder = self.ladder
        at = functools.cache(lambda k: self.with_nodes(ladder[k]).logliks(theta, sample))
        for k in range(1, len(ladder) - 1):  # the first rung is too coarse for Hessians
            error = float(sample.count @ np.abs(at(k) - at(k + 1)))
            if error < tolerance(sample):
                break
        resolution = self.resolution
        if self.family == "normal":  # a family's search compares maxima that lie closer than that
            resolution = UNRESOLVED * error * (error > INACCURATE * tolerance(sample))
        # A climb that began where the rule was poor has stopped short, and a new integrator makes it go on.
        settled = ladder[k] == self.nodes and resolution >= self.resolution / 2
        other = self if settled else self.with_nodes(ladder[k])
        other.error = error
        other.resolution = resolution
        return other
