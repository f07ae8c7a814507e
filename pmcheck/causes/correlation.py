"""Effects that were declared independent are correlated."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.scores import Directed
from pmcheck.changes.change import Change
from pmcheck.changes.effects import Correlate
from pmcheck.checks.base import Group, Lead, Test, informed_slots, require_clusters
from pmcheck.errors import Irrelevant, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.mean import coefficient_loadings, effect_columns
from pmcheck.hierarchy.naming import covariance
from pmcheck.hierarchy.normal_form import Column
from pmcheck.integration.posterior import Posterior
from pmcheck.kernels.expr import ZERO


def _independent_pairs(fit: Fitted) -> list[tuple[int, int]]:
    """The pairs of random coefficients, among those of whole clusters, whose covariance the model fixes at zero.

    Each effect counts once, though a serial model also reads it in the previous row's predictor.
    """
    slots = set(fit.posterior.cluster_slots)
    columns: dict[int, Column] = {}
    for k, column in enumerate(fit.hierarchy.columns):
        if set(column.loadings) <= slots and all(column.slot != other.slot for other in columns.values()):
            columns[k] = column
    pairs = [(a, b) for a, b in itertools.combinations(columns, 2) if covariance(columns[a], columns[b]) is ZERO]
    if not pairs:
        raise Irrelevant("no two effects of a cluster are declared independent")
    return pairs


def _place(fit: Fitted, column: int) -> int:
    return fit.posterior.cluster_slots.index(fit.hierarchy.columns[column].slot)


class _Products(Directed):
    def __init__(self, fit: Fitted, pairs: list[tuple[int, int]]) -> None:
        self.first, self.second = ([_place(fit, column) for column in side] for side in zip(*pairs, strict=True))
        self.groups = [
            Group([k], None, fit.hierarchy.columns[pair[1]].name, self.second[k], detail=pair)
            for k, pair in enumerate(pairs)
        ]

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        u = posterior.normal_nodes
        reliability = posterior.reliability
        products = posterior.expect(u[:, self.first] * u[:, self.second])
        return products, reliability[:, self.first] * reliability[:, self.second]


class _Correlated(Rival):
    """The second effect gains a regression on the first. An effect on the errors' scale counts as the first."""

    correlates = True

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.pair: tuple[int, int] = lead.group.detail
        self.first, self.second = (self.hierarchy.columns[k] for k in self.pair)
        self.label = f"{self.first.name} with {self.second.name}"
        self.rough_size = {"correlation": float(np.clip(lead.step[0], -1, 1))}

    def changes(self) -> tuple[Change, ...]:
        only_pair = len(self.hierarchy.columns) == 2
        first, second = sorted((self.first, self.second), key=lambda c: c.channel == self.hierarchy.predictor)
        return (Correlate(self.hierarchy.grouping, first.name, second.name, self.unit, only_pair),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        own, view = self.hierarchy, self.view_of(wider)
        in_mean = [k for k, column in enumerate(own.columns) if column.channel == own.predictor]
        columns = own.in_users_order(effect_columns(own))[:, in_mean]
        rows = dict(zip(in_mean, coefficient_loadings(view, wider.theta, columns, view.predictor), strict=True))
        names = np.array(view.slot_names)[view.own_slots]
        first, second = (
            rows[k] if k in rows else 1.0 * (names == own.slot_names[own.columns[k].slot]) for k in self.pair
        )
        return {"correlation": float(first @ second / math.sqrt((first @ first) * (second @ second) + 1e-300))}

    def describe(self, size: Size) -> str:
        return (
            f"The effects `{self.first.name}` and `{self.second.name}` were declared independent, but are correlated "
            f"(by about {size['correlation']:.2f})."
        )

    def advise(self, size: Size) -> str:
        return "Give them a joint normal law, with pm.LKJCholeskyCov."

    def symptom(self) -> Symptom:
        first, second = (_place(self.fit, column) for column in self.pair)
        fifths = np.arange(1.0, 6.0)

        def curve(posterior: Posterior) -> np.ndarray:
            means = symptoms.by_cluster(posterior, lambda part: part.effect_moments[0])
            ordered = means[np.argsort(means[:, first]), second]
            return np.array([part.mean() for part in np.array_split(ordered, len(fifths))])

        xlabel = f"fifth of the clusters by {self.first.name}"
        return Symptom("One effect against the other", xlabel, f"mean {self.second.name}, standardised", fifths, curve)


@dataclass(frozen=True)
class Correlation(Cause):
    """Effects that were declared independent are not: E[u₁u₂].

    As a fault, the first such pair has the strength as its correlation.

    Examples
    --------
    >>> import pmcheck
    >>> pmcheck.checks.Correlation().name
    'correlation'
    """

    name: ClassVar[str] = "correlation"
    assumption = "that the effects are independent"
    needs_predictor = False
    takes_covariate = False

    def bind(self, fit: Fitted) -> Test:
        pairs = _independent_pairs(fit)
        require_clusters(fit)
        informed = informed_slots(fit)
        pairs = [pair for pair in pairs if all(_place(fit, column) in informed for column in pair)]
        if not pairs:
            raise NotApplicable("the variance of one of the effects is estimated as zero")
        return _Products(fit, pairs).anchored(fit)

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        return [_Correlated(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength, -1, 1)
        hierarchy = fit.hierarchy
        first, second = (injection.latents_at(fit, _place(fit, column)) for column in _independent_pairs(fit)[0])

        def draw(rng: np.random.Generator) -> np.ndarray:
            z = fit.integrator.draw_latents(fit.theta, rng)
            z[second] = strength * z[first] + math.sqrt(1 - strength**2) * z[second]
            return hierarchy.simulator.draw(fit.theta, z, rng)

        return draw
