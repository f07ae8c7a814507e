"""Randomised quantile residuals (Dunn and Smyth 1996), of the best kind that a model's structure allows."""

from __future__ import annotations

import contextlib
import functools
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pmcheck.diagnostics.conditioning import Conditioned, finest_grouping, too_long
from pmcheck.diagnostics.linear import innovations
from pmcheck.diagnostics.predictive import Predictive
from pmcheck.display import progress
from pmcheck.errors import NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.choose import laplace_integrator, quadrature_integrator
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.likelihood import MarginalLikelihood

NODES = {1: 16, 2: 8, 3: 6}
"""The fewest for each of so many effects. A cluster's first rows need more than the whole cluster may."""
SMALLEST = 1e-300
"""A probability that has underflowed counts as this, so that its normal score is finite."""
STEP = 0.02
"""For differences in θ, in standard errors."""
SIMULATED = (199, 999)
"""The fewest and the most data sets behind marginal residuals."""
MAX_SIMULATED = 10_000_000
"""The responses that they hold together, between those limits."""
STREAM = 7_919
"""Joined to the seed. Data that were simulated from the same seed would otherwise share their random numbers."""


def _with_enough_nodes(integrator: Integrator) -> Integrator:
    hierarchy = integrator.hierarchy
    if integrator.family or hierarchy.correlation or hierarchy.kinked or hierarchy.n_slots not in NODES:
        return integrator
    return quadrature_integrator(hierarchy, max(integrator.rule.nodes or 0, NODES[hierarchy.n_slots]))


def _scores(integrator: Integrator, theta: np.ndarray, y: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """The normal score of each response given its cluster's earlier rows, in the order of `y`."""
    hierarchy = integrator.hierarchy
    if integrator.family is None:
        with contextlib.suppress(NotApplicable):
            return hierarchy.in_users_order(innovations(hierarchy, theta, y))
    hierarchy.require_rows()
    found = np.empty((3, len(y)))
    with np.errstate(all="ignore"):  # a density that was written by hand may grow outside its range
        found[:, hierarchy.source_row[hierarchy.observed]] = Predictive(integrator, theta, y).probabilities()
    if not np.isfinite(found).all():
        raise NotApplicable("the law of some rows could not be integrated")
    below = (found[0] + uniform * found[1]).clip(SMALLEST)
    above = (found[2] + (1 - uniform) * found[1]).clip(SMALLEST)
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


@dataclass(frozen=True, eq=False)
class Sequential:
    """Each row given its cluster's earlier rows. The residuals are independent."""

    fit: Fitted
    uniform: np.ndarray
    """Where each residual lies within its response's own probability."""

    kind = "sequential"

    @property
    def meaning(self) -> str:
        return "Each row is taken given its cluster's earlier rows, so the quantiles are independent."

    @property
    def has_normal_errors(self) -> bool:
        return self.fit.hierarchy.has_normal_errors

    def at(self, theta: np.ndarray) -> np.ndarray:
        return _scores(_with_enough_nodes(self.fit.integrator), theta, self.fit.responses, self.uniform)

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """Φ⁻¹ of each residual, in the order of the responses."""
        return self.at(self.fit.theta)

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """(responses, directions): how the scores move with one standard error in independent directions of θ."""
        covariance = np.nan_to_num(self.fit.covariance)
        scale = np.sqrt(covariance.diagonal().clip(0))
        free = np.flatnonzero(scale > 0)
        values, vectors = np.linalg.eigh(covariance[np.ix_(free, free)] / scale[free] / scale[free, None])
        moves = np.zeros((len(free), len(scale)))
        moves[:, free] = STEP * (vectors * np.sqrt(values.clip(0))).T * scale[free]
        slopes = np.zeros((len(self.uniform), max(len(moves), 1)))
        with progress.progress_bar("Parameters", len(moves)) as advance:
            for k, move in enumerate(moves):
                with contextlib.suppress(NotApplicable):  # a slope of zero only widens the bands
                    slopes[:, k] = (self.at(self.fit.theta + move) - self.scores) / STEP
                advance(1)
        return slopes


@dataclass(frozen=True, eq=False)
class GivenEffects(Sequential):
    """The same within one grouping, given a draw of the other effects."""

    noise: np.ndarray
    conditioned: Conditioned
    within: str | None
    drawn: tuple[str, ...]

    kind = "conditional"

    @classmethod
    def of(cls, fit: Fitted, uniform: np.ndarray, rng: np.random.Generator) -> GivenEffects:
        hierarchy = fit.hierarchy
        hierarchy.require_rows()
        grouping = finest_grouping(fit.integrator)
        drawn = tuple(effect.name for effect in hierarchy.effects if not grouping or effect not in grouping.effects)
        noise = rng.standard_normal(hierarchy.n_latents + 1)
        return cls(fit, uniform, noise, Conditioned.of(hierarchy, grouping), grouping.name if grouping else None, drawn)

    @property
    def meaning(self) -> str:
        earlier = f"the earlier rows of its `{self.within}` and " if self.within else ""
        names = ", ".join(f"`{name}`" for name in self.drawn)
        return (
            f"Each row is taken given {earlier}one draw of {names}, so the quantiles are independent. "
            "A pattern between the levels of a drawn effect shows better with marginal=True."
        )

    @functools.cached_property
    def _joint(self) -> MarginalLikelihood:
        integrator = self.fit.integrator if self.fit.likelihood.laplace else laplace_integrator(self.fit.hierarchy)
        return integrator.on(integrator.samples.unmerged(self.fit.data.y))

    def at(self, theta: np.ndarray) -> np.ndarray:
        y = self.fit.responses
        assert self._joint.posterior_latents is not None
        z = self._joint.posterior_latents(theta, self.noise)
        if not np.isfinite(z).all():
            raise NotApplicable("the effects have no mode around which to draw them")
        hierarchy = self.conditioned.given(z)
        integrator = quadrature_integrator(hierarchy, NODES.get(hierarchy.n_slots) if self.within else 1)
        return _scores(integrator, theta[: len(hierarchy.parameters)], y, self.uniform)


@dataclass(frozen=True, eq=False)
class Marginal:
    """Each response's rank among those simulated with new effects. Rows that share an effect are dependent."""

    simulated: np.ndarray
    """(data sets, responses): the scores of the data, and then those of each simulated data set."""
    means: np.ndarray
    reason: str | None

    kind = "marginal"

    @classmethod
    def of(cls, fit: Fitted, rng: np.random.Generator, reason: str | None) -> Marginal:
        if fit.hierarchy.unsimulable:
            both = f"{reason}, and " if reason else ""
            raise NotApplicable(f"{both}it cannot be simulated, because {fit.hierarchy.unsimulable}")
        count = int(np.clip(MAX_SIMULATED // len(fit.responses), *SIMULATED))
        y = np.tile(fit.responses, (count + 1, 1))
        with progress.progress_bar("Simulating", count) as advance:
            for k in range(count):
                y[k + 1] = fit.marginal.simulate(rng)
                advance(1)
        means = y[1:].mean(axis=0)
        for part in progress.ticking(np.array_split(y, 1 + y.size // MAX_SIMULATED, axis=1)):
            below = stats.rankdata(part, "min", axis=0) - 1
            ties = stats.rankdata(part, "max", axis=0) - below
            part[:] = special.ndtri((below + ties * rng.random(part.shape)) / (count + 1))
        return cls(y, means, reason)

    @property
    def scores(self) -> np.ndarray:
        return self.simulated[0]

    @property
    def meaning(self) -> str:
        only = f" Only this marginal kind is possible: {self.reason}." if self.reason else ""
        return (
            f"Each row is ranked among {len(self.simulated) - 1} simulated ones, so the quantiles of rows that share "
            f"an effect are dependent.{only}"
        )


Quantiles = Sequential | Marginal


def _can_follow_clusters(fit: Fitted) -> bool:
    hierarchy: Hierarchy = fit.hierarchy
    normal = fit.re_family == "normal"
    if hierarchy.correlation is not None:
        return True
    if hierarchy.clusters.structure != "crossed" and normal:
        with contextlib.suppress(NotApplicable):
            innovations(hierarchy, fit.theta, fit.responses)
            return True
    drawable = normal and not hierarchy.kinked
    return hierarchy.clusters.structure == "clustered" and not (
        drawable and too_long(np.diff(hierarchy.clusters.start))
    )


def quantiles_of(fit: Fitted, marginal: bool, seed: int) -> Quantiles:
    rng = np.random.default_rng([seed, STREAM])
    if marginal:
        return Marginal.of(fit, rng, None)
    if fit.hierarchy.general:
        return Marginal.of(fit, rng, "the general route has no density for single rows")
    uniform = rng.random(len(fit.responses))
    try:
        found = Sequential(fit, uniform) if _can_follow_clusters(fit) else GivenEffects.of(fit, uniform, rng)
        found.scores  # noqa: B018
    except NotApplicable as reason:
        return Marginal.of(fit, rng, str(reason))
    return found
