"""Laplace's approximation over all effects at once, for crossed, nested and long effect vectors.

It is exact for a Gaussian model.
"""

from __future__ import annotations

import copy
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.errors import UnsupportedModelError
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration import by_slot
from pmcheck.integration.integrator import Derivatives, Integrator, Nodes
from pmcheck.integration.iterative import ByLevel
from pmcheck.integration.quadrature import Quadrature
from pmcheck.integration.rules import LADDERS, product_rule
from pmcheck.integration.sample import Sample
from pmcheck.integration.sparse import Blocks, Factor, Pattern
from pmcheck.integration.tails import Tails
from pmcheck.kernels.native import padded
from pmcheck.limits import MAX_CROSSED

ALL_SPARSE = 400
"""A crossed model with no more latents than this is too small to gain from a dense block."""
MODE_TOLERANCE = 1e-11
"""For the Newton decrement. It is tight because the determinant moves with the mode to first order."""
ROUNDING = 1e-11
"""The share of the log density that a step may lose to rounding error."""
STUCK = 1e-7
"""A step that had to be shortened and then gains less than this has found the mode."""
DEAR_FACTOR = 5000
"""Where the cube of the dense block's size is this many times the rows, conjugate gradients are the cheaper."""
ITERATIVE_STEPS = 15
"""If they have not found the mode in so many of Newton's steps, the factor takes over."""
UNSOLVED = 1e-2
"""The share of the gradient that they leave to the next step."""
SKETCH_STEPS = 10
"""Differences are this many times as wide where conjugate gradients leave some noise."""


@dataclass(frozen=True, eq=False)
class Layout:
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


@dataclass(frozen=True, eq=False)
class Mode:
    logliks: np.ndarray
    z: np.ndarray
    padded_inputs: np.ndarray
    """`inputs`, and zeros up to a length that kernels take without a copy."""
    loading: np.ndarray
    """(latent channels, slots, rows)."""
    factor: Factor | None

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


class Laplace(Integrator):
    _residual = 1e-7
    """The length of the gradient at which conjugate gradients stop. The latents are then as near to their mode."""
    _stacked: tuple[np.ndarray, Layout] | None = None
    _factored: tuple[Blocks, Factor] | None = None
    """The last factor of a Gaussian model. It holds for any responses and any coefficients of the mean."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        super().__init__(hierarchy)
        self.tails = Tails(hierarchy)
        self.accurate = hierarchy.is_gaussian
        self.name, self.nodes = ("exact", None) if self.accurate else ("laplace", 1)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_stacked", "_factored", "_whole_layout", "sketch")}

    @functools.cached_property
    def sketch(self) -> Integrator | None:  # type: ignore[override]
        return Sketch(self) if self.family == "normal" and self._whole_layout.by_level else None

    @functools.cached_property
    def cluster_slots(self) -> list[int]:  # type: ignore[override]
        hierarchy = self.hierarchy
        highest = np.maximum.reduceat(hierarchy.index, hierarchy.start[:-1])[hierarchy.cluster]
        single = ((hierarchy.index == highest) | (hierarchy.index < 0)).all(axis=0)
        return [s for effect in hierarchy.group_effects if single[list(effect.slots)].all() for s in effect.slots]

    @functools.cached_property
    def _whole_layout(self) -> Layout:
        return self._arrange(np.arange(len(self.hierarchy.index)), self.hierarchy.cluster)

    def _arrange(self, rows: np.ndarray, unit: np.ndarray) -> Layout:
        hierarchy = self.hierarchy
        index = hierarchy.index[rows].T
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
        if hierarchy.structure == "crossed" and np.bincount(units).max() > ALL_SPARSE:
            leading = int((levels[latents] == levels[latents].min()).sum())
            n_sparse = leading if leading < len(keys) else 0
            if len(keys) - n_sparse > MAX_CROSSED:
                raise UnsupportedModelError(
                    f"The crossed effects {', '.join(f'`{e.name}`' for e in hierarchy.effects)} "
                    f"have {len(keys) - n_sparse} "
                    f"elements besides those of the largest grouping. The limit is {MAX_CROSSED}."
                )
        position = np.argsort(order)[inverse.reshape(index.shape)]
        return Layout(position, units[order], latents[order], Pattern(position, len(keys), n_sparse))

    def layout(self, sample: Sample) -> Layout:
        if sample.design is self.hierarchy.design:
            return self._whole_layout
        if (self.tails, "layout") not in sample.scratch:
            if self._stacked is None or self._stacked[0] is not sample.rows:  # stacks of one size share their rows
                self._stacked = sample.rows, self._arrange(sample.rows, sample.unit)
            sample.scratch[self.tails, "layout"] = self._stacked[1]
        return sample.scratch[self.tails, "layout"]

    def _channels(
        self, coefficients: np.ndarray, sample: Sample, given: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The channels without the latents, followed by the data; and the loadings."""
        hierarchy = self.hierarchy
        n_channels = hierarchy.n_channels
        n_latent = hierarchy.n_latent_channels
        weights = np.zeros((n_channels, hierarchy.n_slots + 1, len(coefficients)))
        weights[hierarchy.channel, hierarchy.slot, np.arange(len(coefficients))] = coefficients
        padded_inputs = np.empty((n_channels + sample.data.shape[1], padded(len(sample.rows))))
        padded_inputs[:, len(sample.rows) :] = 0
        inputs = padded_inputs[:, : len(sample.rows)]
        np.matmul(weights[:, -1], sample.design.T, out=inputs[:n_channels])
        inputs[n_channels:] = sample.data.T
        loading = weights[:n_latent, :-1].reshape(-1, len(coefficients)) @ sample.design.T
        loading = loading.reshape(n_latent, hierarchy.n_slots, -1)
        if given is not None:
            values = np.broadcast_to(given, (len(sample), given.shape[1]))[sample.unit].T
            for slot, value in zip(self.cluster_slots, values, strict=True):
                inputs[:n_latent] += loading[:, slot] * value
                loading[:, slot] = 0
        return padded_inputs, loading

    def _factor(self, layout: Layout, blocks: Blocks, ridge: float) -> Factor | None:
        """The one that gives the determinant."""
        if not self.hierarchy.is_gaussian or ridge != 1:
            return layout.pattern.factor(blocks, ridge)
        last = self._factored
        if last and last[1].pattern is layout.pattern and all(map(np.array_equal, last[0], blocks)):
            return last[1]
        if factor := layout.pattern.factor(blocks):
            self._factored = blocks, factor
        return factor

    def mode(self, coefficients: np.ndarray, sample: Sample, given: np.ndarray | None = None) -> Mode:
        """The joint mode of the latents. `given` (units or 1, cluster slots) fixes those of whole clusters."""
        is_gaussian = self.hierarchy.is_gaussian
        layout = self.layout(sample)
        n_rows = len(sample.rows)
        inputs, loading = self._channels(coefficients, sample, given)
        offset = inputs[: len(loading)].copy()

        def at(z: np.ndarray) -> tuple[np.ndarray, float]:
            by_slot.to_channels(layout.index, loading, z, offset, inputs)
            out = self.tails.newton.over(inputs)
            return out, out[0, :n_rows].sum() - 0.5 * z.dot(z)

        z = sample.scratch.get(self.tails, np.zeros(layout.pattern.n))
        out, value = at(z)
        if not math.isfinite(value):
            out, value = at(z := np.zeros(len(z)))
        factor = None
        decrement = np.inf
        for count in range(200):
            if not math.isfinite(value) or (factor is not None and is_gaussian):
                break
            blocks = Blocks(loading, by_slot.weighted(loading, out))
            step = None
            if decrement >= MODE_TOLERANCE:
                gradient = by_slot.to_latents(layout.index, loading, out, 1, len(z)) - z
                iterates = not is_gaussian and count < ITERATIVE_STEPS
                if iterates and layout.by_level and gradient.dot(gradient) < self._residual**2:
                    decrement = 0.0
                elif iterates and layout.by_level:
                    step = _iterated_step(layout.by_level, blocks, gradient, self._residual)
                elif factor is not None and gradient.dot(gradient) < MODE_TOLERANCE:
                    step = factor.solve(gradient)  # so short a step needs no factor of its own
            if step is None:
                ridge = 1.0
                while (factor := self._factor(layout, blocks, ridge)) is None and ridge < 1e30:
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
        sample.scratch[self.tails] = z
        penalty = np.bincount(layout.unit, 0.5 * z * z + factor.log_diagonal(), len(sample))
        return Mode(sample.sum_rows(out[0, :n_rows]) - penalty, z, inputs, loading, factor)

    def logliks(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        return self.mode(self.hierarchy.to_coefficients(theta), sample).logliks

    def scores(self, theta: np.ndarray, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        found = self.expansion(theta, sample)
        if found is None:
            return np.full(len(sample), -np.inf), np.zeros((len(sample), len(theta)))
        return found.mode.logliks, found.scores

    def expansion(self, theta: np.ndarray, sample: Sample) -> Expansion | None:
        """None if there is no mode. The last one is kept, since the checks read it after the scores."""
        last = sample.scratch.get((self, "expansion"))
        if last is None or not np.array_equal(last.theta, theta):
            last = sample.scratch[self, "expansion"] = self._expanded(theta, sample)
        return last

    def _expanded(self, theta: np.ndarray, sample: Sample) -> Expansion | None:
        """The scores are the exact gradient of the approximation, with the change in the mode and the determinant."""
        hierarchy = self.hierarchy
        index = self.layout(sample).index
        coefficients, jacobian, _ = hierarchy.to_coefficients.derivatives(theta)
        mode = self.mode(coefficients, sample)
        n_latent = hierarchy.n_latent_channels
        n_channels = hierarchy.n_channels
        if mode.factor is None:
            return None
        out = self.tails.laplace.over(mode.padded_inputs)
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
            shift = mode.factor.solve(by_slot.to_latents(index, mode.loading, bend, 0, len(shift)))
            moves = np.zeros((n_latent, len(sample.rows)))
            by_slot.to_channels(index, mode.loading, shift, moves, moves)
            on_channel += np.einsum("lr,lcr->cr", moves, second)
        terms = sample.start, index, sample.design, hierarchy.channel, hierarchy.slot
        scores = by_slot.term_scores(*terms, mode.z, shift, on_channel, out, spread) @ jacobian
        return Expansion(theta.copy(), mode, covariances, shift, scores)

    def by_latent(self, sample: Sample, values: np.ndarray, absent: float) -> np.ndarray:
        """From the order of elimination to (data sets, latents + 1, ...). The last is for the −1 of an empty slot."""
        layout = self.layout(sample)
        table = np.full((len(sample.y), self.hierarchy.n_latents + 1, *values.shape[1:]), absent)
        table[layout.unit // self.hierarchy.n_clusters, layout.latent] = values
        table[:, -1] = absent
        return table

    def variances(self, found: Expansion, sample: Sample) -> np.ndarray:
        """Of each latent given the data, in the order of elimination."""
        variances = np.ones(len(found.shift))
        variances[self.layout(sample).index] = found.covariances.diagonal().T
        return variances

    def posterior_latents(self, theta: np.ndarray, sample: Sample, noise: np.ndarray) -> np.ndarray:
        """From latents + 1 standard normal numbers to a draw of every latent, given one data set."""
        found = self.expansion(theta[: len(self.hierarchy.parameters)], sample)
        if found is None or found.mode.factor is None:
            return np.full(len(noise) - 1, np.nan)
        z = noise.copy()
        latents = self.layout(sample).latent
        z[latents] = found.mode.z + found.shift + found.mode.factor.colour(noise[latents])
        return z[:-1]

    @functools.cached_property
    def _clustered(self) -> Quadrature:
        n_slots = self.hierarchy.n_slots
        return Quadrature(self.hierarchy, LADDERS[n_slots][2] if n_slots <= 3 else 3 if n_slots <= 6 else 2)

    def conditional(
        self, theta: np.ndarray, sample: Sample, z: np.ndarray, held: np.ndarray | None = None
    ) -> np.ndarray:
        if self.hierarchy.structure == "clustered":
            return self._clustered.conditional(theta, sample, z, held)
        coefficients = self.held_coefficients(theta, held, self.cluster_slots)
        return np.column_stack([self.mode(coefficients, sample, z[:, :, k]).logliks for k in range(z.shape[2])])

    def posterior_nodes(self, theta: np.ndarray, sample: Sample) -> Nodes:
        """In a nested model, that of the top level's effects."""
        if self.hierarchy.structure == "clustered":
            return self._clustered.posterior_nodes(theta, sample)
        mode = self.mode(self.hierarchy.to_coefficients(theta), sample)
        top = self.cluster_slots
        first = sample.start[:-1]
        assert mode.factor is not None
        covariance = mode.factor.inverse_blocks[np.ix_(top, top, first)].T
        rule = product_rule(8 if len(top) == 1 else 4, len(top))
        z = mode.z[self.layout(sample).index[np.ix_(top, first)]].T[:, :, None]
        z = z + np.linalg.cholesky(covariance + 1e-12 * np.eye(len(top))) @ rule.points
        totals = self.conditional(theta, sample, z) + rule.log_weight - 0.5 * (z * z).sum(axis=1)
        weights = np.exp(totals - totals.max(axis=1, keepdims=True))
        return Nodes(weights / weights.sum(axis=1, keepdims=True), z)

    def quantiles(self, theta: np.ndarray, sample: Sample, levels: np.ndarray) -> np.ndarray:
        if self.hierarchy.structure == "clustered":
            return self._clustered.quantiles(theta, sample, levels)
        if not self.hierarchy.observed.all():
            raise UnsupportedModelError("it needs normal effects in a nested model")
        return super().quantiles(theta, sample, levels)

    def latent_modes(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        if self.hierarchy.structure == "clustered":
            return super().latent_modes(theta, sample)
        z = np.zeros(self.hierarchy.n_latents + 1)
        z[self.layout(sample).latent] = self.mode(self.hierarchy.to_coefficients(theta), sample).z
        return z[:-1]


class Sketch(Laplace):
    """The same with the determinant of each level's own block, so that it needs no dense factor.

    The mode is exact. In a large crossed design the maximum lies within a fraction of a standard error of the true one.
    """

    sketch = None
    _residual = 1e-3

    def __init__(self, laplace: Laplace) -> None:
        vars(self).update(laplace.__getstate__(), _whole_layout=laplace._whole_layout)

    def _factor(self, layout: Layout, blocks: Blocks, ridge: float) -> Factor | None:
        if layout.by_level is None:
            return super()._factor(layout, blocks, ridge)
        return layout.by_level.factor(blocks, ridge, self._residual)

    def logliks(self, theta: np.ndarray, sample: Sample) -> np.ndarray:
        """A value without its gradient serves only to find a start, and may be off by a half."""
        rough = copy.copy(self)
        vars(rough).update(vars(self), _residual=1.0)
        return Laplace.logliks(rough, theta, sample)

    def derivatives(self, theta: np.ndarray, sample: Sample) -> Derivatives:
        """By one-sided differences, whose error is less than the sketch's own."""
        logliks, scores = self.scores(theta, sample)
        steps = np.diag(SKETCH_STEPS * self.steps(theta, sample))
        hessians = np.stack([(self.scores(theta + d, sample)[1] - scores) / d.sum() for d in steps], axis=1)
        return logliks, scores, (hessians + hessians.mT) / 2
