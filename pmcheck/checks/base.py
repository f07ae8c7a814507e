"""What a check is. A `Check` holds options; binding it to a fit gives the `Test` that also runs on every refit."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from pmcheck import policy
from pmcheck.errors import NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.posterior import Posterior

Part = TypeVar("Part", bound=Posterior)
GROUPINGS = "{groupings}"
"""In a view's `blind_spot`, it stands for the names of all groupings of which the sentence is true."""


@dataclass(frozen=True)
class Group:
    """Some columns of a test's indicators that are judged together, such as those for one covariate."""

    columns: Sequence[int]
    covariate: str | None = None
    effect: str | None = None
    place: int = 0
    """The effect's place among the cluster slots."""
    weights: Sequence[float] | None = None
    """Of each column's χ²₁ given the columns before it, where they should not all count alike."""
    detail: Any = None
    """Whatever its cause needs to build the wider model."""


class Test:
    """A check bound to one fit. It is pickled to workers, so it must not keep the fit.

    A test gives a statistic of its own through `measure`, or indicators, or both. Indicators are quantities with mean
    zero for each cluster under the model; they give a p-value without refits, and serve as the statistic if the test
    has no other.
    """

    __test__ = False
    measure: Callable[[Fitted], Any] | None = None
    """The statistic, large under misspecification and NaN if undefined; or an array that starts with it."""
    indicators: Callable[[Posterior], np.ndarray] | None = None
    """(units, k). It is called on pieces of a sample, and on simulated clusters too."""
    groups: Sequence[Group] = ()
    """The statistic is the largest χ² among these. By default all indicators form one group."""
    euclidean = False
    """Judge the indicators by their mean square, and not by their inverse covariance."""
    degenerate = "the model's own parameters already account for what it looks for"
    """Why the check is skipped if nothing is left of the indicators once the scores are taken out."""
    largest = False
    """Judge the indicators by their largest value over the clusters, and not by their mean. Each is then a group."""
    known: Sequence[int] = ()
    """The θ that are treated as known, and whose scores are not taken out."""
    approximate: Sequence[int] = ()
    """The indicators whose mean under the model is not exactly zero, and is taken from simulated data."""
    untried: Sequence[str] = ()
    """The candidates that were beyond the limits."""
    notes: Sequence[str] = ()
    reads_posterior = False
    refits_mislead: str | None = None
    """Why its bootstrap p-value would be wrong here, so that it is left out of the refits."""
    needs_refits = False
    """Whether its large-sample p-value would be wrong here."""
    uncertain = False
    """Draw each replicate's parameters from their normal approximation, and not at the estimate."""

    def mean(self, posterior: Posterior) -> np.ndarray:
        """The indicators' mean in a refit, on the scale that they had in the original fit."""
        assert self.indicators is not None
        return cluster_mean(self.indicators, posterior.pieces())

    def published(self, fit: Fitted, statistic: float) -> float:
        """The p-value by the paper's own reference distribution."""
        return math.nan

    def large_sample(self, fit: Fitted, statistic: float) -> float:
        """A valid p-value without refits, for a test that has no indicators."""
        return math.nan

    def details(self, fit: Fitted, replicates: np.ndarray) -> dict[str, Any]:
        """Whatever else the user may want. `replicates` has a row of `measure` for each refit."""
        return {}

    def blind_spot(self, standard_errors: np.ndarray) -> str | None:
        """A sentence on what a pass could have missed, given those of the first group's Newton step."""
        return None


@dataclass(frozen=True, eq=False)
class Lead:
    """What the data say about one group of a test."""

    test: Test
    group: Group
    step: np.ndarray
    """One Newton step from zero for the parameters that the group's indicators are the scores of."""
    statistic: float
    log_p: float
    """In the normal limit, for this group alone."""
    log_choices: float
    """The logarithm of the number of groups."""
    view: Hierarchy | None = None
    """The grouping that it was seen in, where the model has several."""


class Check:
    """A named check with its options."""

    name: ClassVar[str]

    def bind(self, fit: Fitted) -> Test:
        """Raises `NotApplicable` with the reason."""
        raise NotImplementedError


def cluster_mean(function: Callable[[Part], Any], parts: Iterable[Part]) -> np.ndarray:
    """The mean over clusters of values that are computed piece by piece, with the units on their last axis but one."""
    total = 0.0
    n = 0
    for part in parts:
        total = total + part.sample.count @ np.asarray(function(part))
        n = n + part.n_clusters
    return np.asarray(total / n)


def require_clusters(fit: Fitted, minimum: int = policy.MIN_CLUSTERS) -> None:
    hierarchy = fit.hierarchy
    if hierarchy.clusters.structure == "crossed":
        names = " and ".join(f"`{effect.name}`" for effect in hierarchy.effects)
        how = f"{names} are crossed" if len(hierarchy.effects) > 1 else f"{names} enters a row more than once"
        how = next((f"all rows share the smooth term `{e.name}`" for e in hierarchy.effects if e.smooth), how)
        raise NotApplicable(f"{how}, so rows do not fall into independent clusters")
    if hierarchy.clusters.structure == "nested" and fit.re_family != "normal":
        raise NotApplicable("it needs normal effects in a nested model")
    if hierarchy.n_clusters < minimum:
        raise NotApplicable(f"it needs at least {minimum} clusters here, and there are {hierarchy.n_clusters}")


def informed_slots(fit: Fitted) -> list[int]:
    """The places among the cluster slots whose effects the data say something about."""
    informed = np.zeros(1, dtype=bool)
    for part in fit.posterior.pieces():  # the first may hold only rows that an effect does not reach
        informed = informed | (part.sample.mean(part.expect(part.nodes.z) ** 2) > policy.INFORMED)
        if informed.all():
            break
    slots = np.flatnonzero(informed).tolist()
    if not slots:
        raise NotApplicable("the variance of the effects is estimated as zero, so they have no law to check")
    return slots
