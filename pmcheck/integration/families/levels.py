"""Another family for one effect of a nested or crossed model, while the others stay normal.

The likelihood is the normal model's times E[Π g(zₖ) / φ(zₖ)] over that model's posterior, where g is the family's
density. Here the expectation is taken level by level, each with the normal marginal of Laplace's approximation. Divided
by φ, that marginal is exp(bz − az² / 2): what the data say about the level, whatever its law.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from pmcheck.families.base import Law
from pmcheck.families.mixture import MixtureLaw
from pmcheck.integration.derivatives import Derivatives, from_stencil, stencil
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.joint.cells import Cells
from pmcheck.integration.joint.laplace import Expansion, Laplace
from pmcheck.integration.likelihood import MarginalLikelihood, Nodes, Total
from pmcheck.integration.sample import Sample

STEP = 1e-3
"""For differences in a level's coordinates and in η."""
NO_INFORMATION = 1e-4
"""The least a. No law gains anything there, since all have the normal's mean and variance."""


def _log_integral(a: np.ndarray, b: np.ndarray, mean: np.ndarray | float, variance: np.ndarray | float) -> np.ndarray:
    """log E exp(bz − az² / 2) for a normal z."""
    return (b * b * variance + 2 * b * mean - a * mean * mean) / (2 + 2 * a * variance) - np.log1p(a * variance) / 2


class LevelEvidence:
    """What the data say about each level, and what a law gains over the normal there."""

    def __init__(self, law: Law, means: np.ndarray, variances: np.ndarray) -> None:
        variances = np.minimum(variances, 1 / (1 + NO_INFORMATION))
        self.law = law
        self.a = 1 / variances - 1
        self.b = means / variances
        self.coordinates = np.column_stack([np.log(self.a), self.b / np.sqrt(self.a)])
        """The level's precision and its own z statistic. Unlike a and b, they are nearly linear in θ."""
        self._moments = means, variances
        self._masses: dict[bytes, np.ndarray] = {}

    @functools.cached_property
    def cells(self) -> Cells:
        return Cells(*self._moments, self.law.support)

    @functools.cached_property
    def _normal_cells(self) -> Cells:
        return Cells(*self._moments)

    def gains(self, eta: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """For each level, at evidence that is near its own."""
        if isinstance(self.law, MixtureLaw):
            weights, means, roots = self.law.components(eta)
            each = _log_integral(a, b, means, roots[:, 0] ** 2)
            return np.logaddexp.reduce(each + np.log(weights + 1e-300)[:, None]) - _log_integral(a, b, 0, 1)
        if eta.tobytes() not in self._masses:
            self._masses = dict(list(self._masses.items())[-8:]) | {eta.tobytes(): self.cells.masses(self.law, eta)}
        normal = self._normal_cells  # the same rule for both, so that its error cancels
        return self.cells.log_mean(a, b, self._masses[eta.tobytes()]) - normal.log_mean(a, b, normal.normal_masses)

    def moved(self, eta: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """(levels, moves): each level's gain after so many steps in its coordinates and in η."""

        def at(move: np.ndarray) -> np.ndarray:
            log_a, statistic = (self.coordinates + STEP * move[:2]).T
            return self.gains(eta + STEP * move[2:], np.exp(log_a), statistic * np.exp(log_a / 2))

        return np.column_stack([at(move) for move in moves])

    def quantiles(self, eta: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """One of each level's posterior under the law."""
        cells = self.cells
        weights = special.softmax(cells.log_evidence(self.a, self.b) + np.log(cells.masses(self.law, eta)), axis=1)
        cumulative = weights.cumsum(axis=1)
        cell = np.minimum((cumulative < levels[:, None]).sum(axis=1), weights.shape[1] - 1)
        rows = np.arange(len(levels))
        share = ((cumulative[rows, cell] - levels) / weights[rows, cell]).clip(0, 1)
        return cells.edges[rows, cell + 1] - share * np.diff(cells.edges)[rows, cell]


class FamilyLaplace(MarginalLikelihood):
    """Its Hessian leaves out how the levels' coordinates bend with θ, which is small beside the normal model's own."""

    def __init__(self, integrator: Integrator, sample: Sample) -> None:
        super().__init__(integrator, sample)
        assert integrator.family is not None
        self.law = integrator.family.law
        self.n_own = integrator.family.n_own
        self.normal = Laplace(dataclasses.replace(integrator, family=None, method=Laplace), sample)
        self.changed = np.flatnonzero(np.isin(self.normal.layout.latent, integrator.family.latents))
        """The places of the family's latents in the order of elimination."""

    @property
    def laplace(self) -> Laplace:
        return self.normal

    def levels(self, found: Expansion) -> LevelEvidence:
        changed = self.changed
        return LevelEvidence(self.law, (found.mode.z + found.shift)[changed], self.normal.variances(found)[changed])

    def shape_gain(self, theta: np.ndarray) -> Callable[[np.ndarray], float]:
        if (found := self.normal.expansion(theta)) is None:
            return lambda eta: 0.0
        levels = self.levels(found)
        return lambda eta: float(levels.gains(eta, levels.a, levels.b).sum())

    def _by_unit(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(self.sample), *values.shape[1:]))
        np.add.at(sums, self.normal.layout.unit[self.changed], values)
        return sums

    def logliks(self, theta: np.ndarray) -> np.ndarray:
        found = self.normal.expansion(theta[: self.n_own])
        if found is None:
            return np.full(len(self.sample), -np.inf)
        levels = self.levels(found)
        return found.mode.logliks + self._by_unit(levels.gains(theta[self.n_own :], levels.a, levels.b))

    def scores(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.derivatives(theta)[:2]

    def _differenced(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The normal model's Hessians, and the slopes in θ of each level's coordinates and of η."""
        n = self.n_own
        hessians = np.zeros((len(self.sample), len(theta), len(theta)))
        chain = np.zeros((len(self.changed), 2 + len(theta) - n, len(theta)))
        chain[:, 2:, n:] = np.eye(len(theta) - n)
        for j, step in enumerate(self.steps(theta)[:n]):
            for move in (step, -step):
                if (moved := self.normal.expansion(theta[:n] + move * np.eye(n)[j])) is None:
                    return None
                hessians[:, j, :n] += moved.scores / (2 * move)
                chain[:, :2, j] += self.levels(moved).coordinates / (2 * move)
        return (hessians + hessians.mT) / 2, chain

    def derivatives(self, theta: np.ndarray) -> Derivatives:
        n, scores = self.n_own, np.zeros((len(self.sample), len(theta)))
        if (differenced := self._differenced(theta)) is None or (found := self.normal.expansion(theta[:n])) is None:
            return np.full(len(self.sample), -np.inf), scores, np.zeros((*scores.shape, len(theta)))
        hessians, chain = differenced
        size = chain.shape[1]
        gains, first, second = from_stencil(self.levels(found).moved(theta[n:], stencil(size)), np.full(size, STEP))
        scores[:, :n] = found.scores
        scores += self._by_unit((first[:, None] @ chain)[:, 0])
        return found.mode.logliks + self._by_unit(gains), scores, hessians + self._by_unit(chain.mT @ second @ chain)

    def total(self, theta: np.ndarray, hessian: bool) -> Total:
        return super().total(theta, True)

    def for_sampler(self, near: np.ndarray) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """The levels' coordinates keep the slopes that they have `near`, since each θ would need a mode of its own."""
        if (differenced := self._differenced(near)) is None:
            return super().for_sampler(near)
        n, count = self.n_own, self.sample.count
        weights, chain = count[self.normal.layout.unit[self.changed]], differenced[1]
        moves = stencil(chain.shape[1])[: 1 + 2 * chain.shape[1]]

        def value_and_slope(theta: np.ndarray) -> tuple[float, np.ndarray]:
            if (found := self.normal.expansion(theta[:n])) is None:
                return -np.inf, np.zeros(len(theta))
            gains = weights[:, None] * self.levels(found).moved(theta[n:], moves)
            slope = np.tensordot(np.subtract(*np.hsplit(gains[:, 1:], 2)) / (2 * STEP), chain)
            slope[:n] += count @ found.scores
            return count @ found.mode.logliks + gains[:, 0].sum(), slope

        return value_and_slope

    @property
    def work(self) -> float:
        return super().work * self.n_own

    def conditional(self, theta: np.ndarray, z: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        return self.normal.conditional(theta, z, held)

    def nodes(self, theta: np.ndarray) -> Nodes:
        return self.normal.nodes(theta)

    def posterior_latents(self, theta: np.ndarray, noise: np.ndarray) -> np.ndarray:  # type: ignore[override]
        """Each of the family's latents keeps its rank in its marginal, and so its ties to the other effects."""
        z = self.normal.posterior_latents(theta, noise)
        if found := self.normal.expansion(theta[: self.n_own]):
            levels = self.levels(found)
            latents = self.normal.layout.latent[self.changed]
            scores = (z[latents] * (1 + levels.a) - levels.b) / np.sqrt(1 + levels.a)
            z[latents] = levels.quantiles(theta[self.n_own :], special.ndtr(scores))
        return z

    def predicted_latents(self, theta: np.ndarray) -> np.ndarray:
        return self.posterior_latents(theta, np.zeros(self.hierarchy.n_latents + 1))
