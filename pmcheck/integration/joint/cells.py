"""Integrate over one level's effect under any law."""

import functools

import numpy as np
from scipy import special

from pmcheck.families.base import Law

EDGES = 3 * np.sinh(np.linspace(-2.1, 2.1, 82))
"""Of the cells over which a level is integrated, in its posterior standard deviations: 0.16 wide, and out to 12."""


class Cells:
    """Intervals around each level's posterior. Their masses come from a distribution function, so a law may have an
    edge. Arrays are (levels, cells)."""

    def __init__(self, means: np.ndarray, variances: np.ndarray, support: tuple[float, float] = Law.support) -> None:
        self.edges = (means[:, None] + np.sqrt(variances)[:, None] * EDGES).clip(*support)
        self.middles = (self.edges[:, 1:] + self.edges[:, :-1]) / 2

    def _between(self, cumulative: np.ndarray) -> np.ndarray:
        return np.diff(cumulative[:, 1:-1], prepend=0.0, append=1.0).clip(1e-300)

    @functools.cached_property
    def normal_masses(self) -> np.ndarray:
        from_above = self._between(special.ndtr(-self.edges[:, ::-1]))[:, ::-1]
        return np.where(self.middles < 0, self._between(special.ndtr(self.edges)), from_above)

    def masses(self, law: Law, eta: np.ndarray) -> np.ndarray:
        return self._between(law.cdf(eta, self.edges[None]))

    def log_evidence(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.middles * (b[:, None] - a[:, None] * self.middles / 2)

    def log_mean(self, a: np.ndarray, b: np.ndarray, masses: np.ndarray) -> np.ndarray:
        logs = self.log_evidence(a, b)
        top = logs.max(axis=1)
        return top + np.log(np.vecdot(np.exp(logs - top[:, None]), masses))
