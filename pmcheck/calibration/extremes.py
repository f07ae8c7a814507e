"""The null distribution of the largest of the clusters' indicators, from clusters simulated at the estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pmcheck import policy
from pmcheck.checks.base import Lead, Test
from pmcheck.integration.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Tail:
    """log P(indicator > x) for one cluster."""

    points: np.ndarray
    logs: np.ndarray
    mean_excess: float

    @classmethod
    def of(cls, values: np.ndarray) -> Tail:
        logs = np.linspace(0, math.log(policy.TAIL_SHARE), 25)
        points = np.quantile(values, 1 - np.exp(logs))
        beyond = values[values > points[-1]] - points[-1]
        m = max(len(beyond), 1)
        # A mean of m excesses is uncertain. Allowing for that, t of them are exceeded with the chance (1 + t / m)⁻ᵐ.
        widening = policy.TAIL_REACH / (m * math.log1p(policy.TAIL_REACH / m))
        return cls(points, logs, max(widening * float(beyond.sum()) / m, policy.CHI_SQUARE_EXCESS))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self.points, self.logs) - np.maximum(x - self.points[-1], 0) / self.mean_excess


@dataclass(frozen=True, eq=False)
class Extremes:
    """The statistic is −log of the smallest tail probability, over the clusters and the indicators."""

    tails: list[Tail]
    draws: np.ndarray
    n_clusters: int

    @classmethod
    def of(cls, by_cluster: np.ndarray, n_clusters: int, count: int, rng: np.random.Generator) -> Extremes:
        tails = [Tail.of(column) for column in by_cluster.T]
        smallest = -np.expm1(np.log(rng.random(count)) / (n_clusters * len(tails)))
        return cls(tails, -np.log(smallest), n_clusters)

    def _indicators(self, test: Test, posterior: Posterior) -> np.ndarray:
        assert test.indicators is not None
        return np.vstack([test.indicators(part) for part in posterior.pieces()])

    def statistic(self, test: Test, posterior: Posterior) -> float:
        largest = self._indicators(test, posterior).max(axis=0)
        return -float(np.min([tail(value) for tail, value in zip(self.tails, largest, strict=True)]))

    def log_p(self, statistic: float) -> float:
        expected = math.log(self.n_clusters * len(self.tails)) - statistic  # the log number of so extreme values
        return expected if expected < -20 else math.log(-math.expm1(-math.exp(expected)))

    def blind_spots(self, test: Test) -> list[str]:
        return []

    def leads(self, test: Test, posterior: Posterior) -> list[Lead]:
        """Each lead's `step` is every cluster's log p-value, allowing for the number of clusters."""
        indicators = self._indicators(test, posterior)[posterior.sample.unit_of]
        found = []
        for group, tail, column in zip(test.groups, self.tails, indicators.T, strict=True):
            log_p = tail(column) + math.log(self.n_clusters)
            found.append(Lead(test, group, log_p, float(column.max()), float(log_p.min()), math.log(len(self.tails))))
        return found
