"""Whole data sets that resemble the observed one, as far as its estimate describes it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from pmcheck import policy
from pmcheck.causes.span import Span
from pmcheck.display import progress
from pmcheck.errors import NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.mean import loadings
from pmcheck.integration.joint.system import ALL_SPARSE
from pmcheck.integration.marginal import MarginalPosterior
from pmcheck.integration.posterior import Posterior

STACKED_ROWS = 16_000
"""Small data sets are evaluated together, up to this many rows."""
STACKED_CELLS = 1_000_000
"""And up to this many rows × slots², which a smooth term makes large."""
FEW_LEVELS = 200
"""With more, the effects' own mean and mean square are near enough to those of their law."""
PILOT = 20
"""Data sets that measure an approximation's bias, to within a quarter of a standard error."""
MAX_CORRECTIONS = 4
MAX_REDRAWS = 20


def _explained(fit: Fitted, slot: int) -> tuple[np.ndarray, np.ndarray] | None:
    """A slot's latents, and the patterns among them that the fixed effects would take up: (latents, patterns)."""
    hierarchy = fit.hierarchy
    effect = next(effect for effect in hierarchy.effects if slot in effect.slots)
    terms = np.flatnonzero(hierarchy.slot == slot)
    rows = hierarchy.observed & (hierarchy.clusters.index[:, slot] >= 0)
    latents, level = np.unique(hierarchy.clusters.index[rows, slot], return_inverse=True)
    plain = (
        effect.normal and len(set(effect.slot_names)) == len(effect.slots) and slot not in fit.integrator.changed_slots
    )
    if not (plain and 0 < len(latents) <= FEW_LEVELS and any(hierarchy.coefficients[term].variables for term in terms)):
        return None
    channel = hierarchy.channel[terms[0]]
    estimated = np.array([bool(coefficient.variables) for coefficient in hierarchy.coefficients])
    fixed = hierarchy.design[:, estimated & (hierarchy.slot < 0) & (hierarchy.channel == channel)]
    if hierarchy.likelihood.cutpoints:
        fixed = np.column_stack([fixed, np.ones(len(fixed))])
    if not fixed.size:
        return latents, np.empty((len(latents), 0))
    loading = loadings(hierarchy, fit.theta, channel)[rows, slot]
    lengths = np.sqrt(np.bincount(level, loading**2)) + 1e-300
    basis = Span(fixed, hierarchy.observed).basis[rows]
    cosines = np.column_stack([np.bincount(level, loading * column) for column in basis.T]) / lengths[:, None]
    directions, overlaps, _ = np.linalg.svd(cosines, full_matrices=False)
    patterns = np.linalg.qr(directions[:, overlaps > 1 - 1e-8] / lengths[:, None])[0]
    return (latents, patterns) if len(latents) - patterns.shape[1] >= 2 else None


class DataSets:
    """Draws data sets whose own estimate would lie near the fit's, and evaluates them there.

    The estimate follows a few effects closely: their mean and their mean square are those that it states. The draws
    are given the same. Under an approximate likelihood the estimate is biased, so they are drawn at the `centre` that
    would lead to it, as in indirect inference.
    """

    def __init__(self, fit: Fitted, rng: np.random.Generator) -> None:
        self._posterior = fit.marginal
        self._rng = rng
        hierarchy = fit.hierarchy
        self._explained = list(filter(None, (_explained(fit, slot) for slot in range(hierarchy.n_slots))))
        dense = hierarchy.clusters.structure == "crossed" and hierarchy.n_latents > ALL_SPARSE
        rows = min(STACKED_ROWS, STACKED_CELLS // hierarchy.n_slots**2)
        self._stacked = 1 if dense else max(1, rows // len(hierarchy.design))
        self._to_theta = fit.parameters.to_natural.derivatives(fit.theta)[1]
        self._covariance = np.nan_to_num(fit.covariance)
        self.centre = fit.theta
        for _ in range(0 if fit.marginal.accurate else MAX_CORRECTIONS):
            step, length = self._bias(np.vstack([total_scores(stack) for stack in self.stacks(PILOT)]))
            if length < policy.TOLERATED_BIAS:
                break
            self.centre = self.centre - step / max(1.0, np.abs(step[fit.parameters.bounded]).max(initial=0))

    def _bias(self, scores: np.ndarray) -> tuple[np.ndarray, float]:
        """How far these data sets' estimates would lie from the fit's; and that squared, less its sampling error."""
        slope = scores.mean(axis=0) @ self._to_theta
        step = self._covariance @ slope
        return step, float(slope @ step - 2 * len(step) / len(scores))

    def follow_likelihood(self, scores: np.ndarray) -> bool:
        return not self._posterior.accurate or self._bias(scores)[1] < policy.UNFAITHFUL_BIAS + len(self.centre)

    def _responses(self) -> np.ndarray:
        integrator = self._posterior.integrator
        for _ in range(MAX_REDRAWS):
            progress.tick()
            z = integrator.draw_latents(self.centre, self._rng)
            for latents, patterns in self._explained:
                rest = z[latents] - patterns @ (z[latents] @ patterns)
                z[latents] = rest / np.sqrt(np.mean(rest**2))
            with contextlib.suppress(ValueError):  # an extreme draw can leave a distribution's range
                y = integrator.hierarchy.simulator.draw(self.centre, z, self._rng)
                if np.isfinite(y).all():
                    return y
        raise NotApplicable("it needs simulated data, and the effects are too extreme for responses to be drawn")

    def stacks(self, count: int) -> Iterator[MarginalPosterior]:
        """At least `count` data sets, in stacks of one size."""
        n_stacks = -(-count // self._stacked)
        for _ in range(n_stacks):
            stack = self._posterior.given(np.array([self._responses() for _ in range(-(-count // n_stacks))]))
            yield stack
            stack.release()


def by_data_set(posterior: Posterior, values: np.ndarray) -> np.ndarray:
    """From a row for each unit to (data sets, clusters, columns)."""
    return values[posterior.sample.unit_of].reshape(len(posterior.sample.y), -1, values.shape[1])


def total_scores(stack: MarginalPosterior) -> np.ndarray:
    """(data sets, p)."""
    return by_data_set(stack, stack.scores).sum(axis=1)
