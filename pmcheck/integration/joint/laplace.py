"""Laplace's approximation over all effects at once, for crossed, nested and long effect vectors.

It is exact for a Gaussian model.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass, field

import numpy as np

from pmcheck.integration.clusters.quadrature import Quadrature
from pmcheck.integration.densities import CompiledDensity
from pmcheck.integration.derivatives import Derivatives
from pmcheck.integration.grids import product_grid
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.joint import loops
from pmcheck.integration.joint.cholesky import Blocks, Cholesky
from pmcheck.integration.joint.conjugate_gradients import ByLevel
from pmcheck.integration.likelihood import MarginalLikelihood, Nodes
from pmcheck.integration.rules import LADDERS, quadrature_rule
from pmcheck.integration.sample import Sample

MODE_TOLERANCE = 1e-11
"""For the Newton decrement. It is tight because the determinant moves with the mode to first order."""
ROUNDING = 1e-11
"""The share of the log density that a step may lose to rounding error."""
STUCK = 1e-7
"""A step that had to be shortened and then gains less than this has found the mode."""
ITERATIVE_STEPS = 15
"""If they have not found the mode in so many of Newton's steps, the factor takes over."""
UNSOLVED = 1e-2
"""The share of the gradient that they leave to the next step."""
RESIDUALS = 1e-7, 1e-3, 1.0
"""The length of the gradient at which they stop: for the likelihood; for its cheaper form; and for a value of that
without its gradient, which serves only to find a start."""
BY_LEVEL_STEPS = 10
"""Differences are this many times as wide where conjugate gradients leave some noise."""


@dataclass(frozen=True, eq=False)
class Mode:
    logliks: np.ndarray
    z: np.ndarray
    padded_inputs: np.ndarray
    """`inputs`, and zeros up to a length that kernels take without a copy."""
    loading: np.ndarray
    """(latent channels, slots, rows)."""
    factor: Cholesky | None

    @property
    def inputs(self) -> np.ndarray:
        """The channels and the data there, (inputs, rows)."""
        return self.padded_inputs[:, : self.loading.shape[2]]


@dataclass(frozen=True, eq=False)
class Expansion:
    """The posterior around its mode, and what follows from it."""

    theta: np.ndarray
    mode: Mode
    covariances: np.ndarray
    """(slots, slots, rows): of the latents of each row."""
    shift: np.ndarray
    """From the mode to the mean, to first order in the skewness."""
    scores: np.ndarray


def _iterated_step(by_level: ByLevel, blocks: Blocks, gradient: np.ndarray, residual: float) -> np.ndarray | None:
    """Nearly Newton's step, or None if it does not lead uphill."""
    factor = by_level.factor(blocks, 1.0, residual)
    step = factor.solve(gradient, UNSOLVED) if factor else None
    return step if step is not None and step.dot(gradient) >= 0 else None


@dataclass
class _Last:
    """The last mode, where the next search starts, and the last expansion under each determinant."""

    z: np.ndarray
    expansions: dict[bool, Expansion | None] = field(default_factory=dict)


class Laplace(MarginalLikelihood):
    """Its cheaper form takes the determinant of each level's own block, and so needs no dense factor. The mode stays
    exact. In a large crossed design that maximum lies within a fraction of a standard error of the true one."""

    def __init__(self, integrator: Integrator, sample: Sample) -> None:
        super().__init__(integrator, sample)
        assert integrator.system is not None
        self.system = integrator.system
        self.density: CompiledDensity = integrator.density
        self.layout = self.system.elimination(sample)
        self._last = _Last(np.zeros(self.layout.pattern.n))

    @property
    def laplace(self) -> Laplace:
        return self

    @property
    def cheaper(self) -> Laplace | None:
        dear = not self.rule.by_level and self.layout.by_level
        return self.by(dataclasses.replace(self.rule, by_level=True)) if dear else None

    def _channels(self, coefficients: np.ndarray, given: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        sample = self.sample
        inputs, loading = self.density.channels(coefficients, sample)
        if given is not None:
            values = np.broadcast_to(given, (len(sample), given.shape[1]))[sample.unit].T
            for slot, value in zip(self.system.cluster_slots, values, strict=True):
                inputs[: len(loading), : len(value)] += loading[:, slot] * value
                loading[:, slot] = 0
        return inputs, loading

    def _factor(self, blocks: Blocks, ridge: float, residual: float) -> Cholesky | None:
        """The one that gives the determinant."""
        if self.rule.by_level and self.layout.by_level:
            return self.layout.by_level.factor(blocks, ridge, residual)
        return self.system.factor(self.layout.pattern, blocks, ridge)

    def mode(self, coefficients: np.ndarray, given: np.ndarray | None = None, rough: bool = False) -> Mode:
        """The joint mode of the latents. `given` (units or 1, cluster slots) fixes those of whole clusters."""
        is_gaussian = self.hierarchy.is_gaussian
        layout, sample = self.layout, self.sample
        residual = RESIDUALS[self.rule.by_level * (1 + rough)]
        n_rows = len(sample.rows)
        inputs, loading = self._channels(coefficients, given)
        offset = inputs[: len(loading)].copy()

        def at(z: np.ndarray) -> tuple[np.ndarray, float]:
            loops.to_channels(layout.index, loading, z, offset, inputs)
            out = self.density.newton.over(inputs)
            return out, out[0, :n_rows].sum() - 0.5 * z.dot(z)

        z = self._last.z
        out, value = at(z)
        if not math.isfinite(value):
            out, value = at(z := np.zeros(len(z)))
        factor = None
        decrement = np.inf
        for count in range(200):
            if not math.isfinite(value) or (factor is not None and is_gaussian):
                break
            blocks = Blocks(loading, loops.weighted(loading, out))
            step = None
            if decrement >= MODE_TOLERANCE:
                gradient = loops.to_latents(layout.index, loading, out, 1, len(z)) - z
                iterates = not is_gaussian and count < ITERATIVE_STEPS
                if iterates and layout.by_level and gradient.dot(gradient) < residual**2:
                    decrement = 0.0
                elif iterates and layout.by_level:
                    step = _iterated_step(layout.by_level, blocks, gradient, residual)
                elif factor is not None and gradient.dot(gradient) < MODE_TOLERANCE:
                    step = factor.solve(gradient)  # so short a step needs no factor of its own
            if step is None:
                ridge = 1.0
                while (factor := self._factor(blocks, ridge, residual)) is None and ridge < 1e30:
                    ridge *= 4
                if factor is None or decrement < MODE_TOLERANCE:
                    factor = factor if ridge == 1 else None
                    break
                step = factor.solve(gradient)
            decrement = step.dot(gradient)
            for shortened in range(40):  # noqa: B007
                out, trial = at(z + step)
                if trial >= value - ROUNDING * (1 + abs(value)):
                    break
                step *= 0.3
            if shortened and trial < value + STUCK:  # on a kink, where no gradient vanishes
                decrement = 0.0
            z = z + step
            value = trial
        else:
            factor = None
        if factor is None or not math.isfinite(value):
            return Mode(np.full(len(sample), -np.inf), z, inputs, loading, None)
        self._last.z = z
        penalty = np.bincount(layout.unit, 0.5 * z * z + factor.log_diagonal(), len(sample))
        return Mode(sample.sum_rows(out[0, :n_rows]) - penalty, z, inputs, loading, factor)

    def logliks(self, theta: np.ndarray) -> np.ndarray:
        return self.mode(self.hierarchy.to_coefficients(theta), rough=True).logliks

    def scores(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self.expansion(theta)
        if found is None:
            return np.full(len(self.sample), -np.inf), np.zeros((len(self.sample), len(theta)))
        return found.mode.logliks, found.scores

    def derivatives(self, theta: np.ndarray) -> Derivatives:
        """Where a pass is so dear that there is a cheaper form, differences are one-sided."""
        if not self.layout.by_level:
            return super().derivatives(theta)
        logliks, scores = self.scores(theta)
        steps = np.diag((BY_LEVEL_STEPS if self.rule.by_level else 1) * self.steps(theta))
        hessians = np.stack([(self.scores(theta + d)[1] - scores) / d.sum() for d in steps], axis=1)
        return logliks, scores, (hessians + hessians.mT) / 2

    def expansion(self, theta: np.ndarray) -> Expansion | None:
        """None if there is no mode. The last one is kept, since the checks read it after the scores."""
        last = self._last.expansions.get(self.rule.by_level)
        if last is None or not np.array_equal(last.theta, theta):
            last = self._last.expansions[self.rule.by_level] = self._expanded(theta)
        return last

    def _expanded(self, theta: np.ndarray) -> Expansion | None:
        """The scores are the exact gradient of the approximation, with the change in the mode and the determinant."""
        hierarchy, sample = self.hierarchy, self.sample
        index = self.layout.index
        coefficients, jacobian, _ = hierarchy.to_coefficients.derivatives(theta)
        mode = self.mode(coefficients)
        n_latent = hierarchy.n_latent_channels
        n_channels = hierarchy.n_channels
        if mode.factor is None:
            return None
        out = self.density.laplace.over(mode.padded_inputs)
        derivatives = out[1:].reshape(-1, n_channels, out.shape[1])[..., : len(sample.rows)]
        first = derivatives[0]
        second = derivatives[1 : 1 + n_latent]
        third = derivatives[1 + n_latent :].reshape(n_latent, n_latent, n_channels, -1)
        covariances = mode.factor.inverse_blocks
        spread = np.einsum("lsr,str->ltr", mode.loading, covariances)
        bend = np.einsum("lmcr,lmr->cr", third, np.einsum("ltr,mtr->lmr", spread, mode.loading))
        bend *= 0.5
        on_channel = first + bend
        shift = np.zeros(len(mode.z))
        if not hierarchy.is_gaussian:
            shift = mode.factor.solve(loops.to_latents(index, mode.loading, bend, 0, len(shift)))
            moves = np.zeros((n_latent, len(sample.rows)))
            loops.to_channels(index, mode.loading, shift, moves, moves)
            on_channel += np.einsum("lr,lcr->cr", moves, second)
        terms = sample.start, index, sample.design, hierarchy.channel, hierarchy.slot
        scores = loops.term_scores(*terms, mode.z, shift, on_channel, out, spread) @ jacobian
        return Expansion(theta.copy(), mode, covariances, shift, scores)

    def by_latent(self, values: np.ndarray, absent: float) -> np.ndarray:
        """From the order of elimination to (data sets, latents + 1, ...). The last is for the −1 of an empty slot."""
        layout = self.layout
        table = np.full((len(self.sample.y), self.hierarchy.n_latents + 1, *values.shape[1:]), absent)
        table[layout.unit // self.hierarchy.n_clusters, layout.latent] = values
        table[:, -1] = absent
        return table

    def variances(self, found: Expansion) -> np.ndarray:
        """Of each latent given the data, in the order of elimination."""
        variances = np.ones(len(found.shift))
        variances[self.layout.index] = found.covariances.diagonal().T
        return variances

    def posterior_latents(self, theta: np.ndarray, noise: np.ndarray) -> np.ndarray:  # type: ignore[override]
        found = self.expansion(theta[: len(self.hierarchy.parameters)])
        if found is None or found.mode.factor is None:
            return np.full(len(noise) - 1, np.nan)
        z = noise.copy()
        latents = self.layout.latent
        z[latents] = found.mode.z + found.shift + found.mode.factor.colour(noise[latents])
        return z[:-1]

    @functools.cached_property
    def _clustered(self) -> Quadrature:
        n_slots = self.hierarchy.n_slots
        nodes = LADDERS[n_slots][2] if n_slots <= 3 else 3 if n_slots <= 6 else 2
        rule = quadrature_rule(n_slots, nodes, not self.hierarchy.observed.all())
        rule = dataclasses.replace(self.rule, nodes=None) if self.hierarchy.is_gaussian else rule
        return Quadrature(dataclasses.replace(self.integrator, system=None, rule=rule, method=Quadrature), self.sample)

    def conditional(self, theta: np.ndarray, z: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        if self.hierarchy.clusters.structure == "clustered":
            return super().conditional(theta, z, held)
        coefficients = self.held_coefficients(theta, held)
        return np.column_stack([self.mode(coefficients, z[:, :, k]).logliks for k in range(z.shape[2])])

    def nodes(self, theta: np.ndarray) -> Nodes:
        """In a nested model, that of the top level's effects."""
        if self.hierarchy.clusters.structure == "clustered":
            return self._clustered.nodes(theta)
        mode = self.mode(self.hierarchy.to_coefficients(theta))
        top = self.system.cluster_slots
        first = self.sample.start[:-1]
        assert mode.factor is not None
        covariance = mode.factor.inverse_blocks[np.ix_(top, top, first)].T
        grid = product_grid(8 if len(top) == 1 else 4, len(top))
        z = mode.z[self.layout.index[np.ix_(top, first)]].T[:, :, None]
        z = z + np.linalg.cholesky(covariance + 1e-12 * np.eye(len(top))) @ grid.points
        totals = self.conditional(theta, z) + grid.log_weight - 0.5 * (z * z).sum(axis=1)
        weights = np.exp(totals - totals.max(axis=1, keepdims=True))
        return Nodes(weights / weights.sum(axis=1, keepdims=True), z)

    def predicted_latents(self, theta: np.ndarray) -> np.ndarray:
        if self.hierarchy.clusters.structure == "clustered":
            return super().predicted_latents(theta)
        z = np.zeros(self.hierarchy.n_latents + 1)
        z[self.layout.latent] = self.mode(self.hierarchy.to_coefficients(theta)).z
        return z[:-1]
