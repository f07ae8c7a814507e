"""A coefficient differs between clusters."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmcheck import policy
from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.omitted import NewIntercepts, OmittedGrouping
from pmcheck.causes.scores import Directed, candidates, centred, consecutive, private_terms
from pmcheck.causes.span import Span
from pmcheck.causes.tastes import OwnTastes, Tastes
from pmcheck.causes.terms import mean_span
from pmcheck.causes.time import orders_rows
from pmcheck.changes.change import Change, regressors
from pmcheck.changes.effects import AddGrouping, AddSlope
from pmcheck.changes.terms import AddTerms
from pmcheck.checks.base import Group, Lead, Test, informed_slots, require_clusters
from pmcheck.errors import Irrelevant, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.covariates import Covariate
from pmcheck.hierarchy.mean import coefficient_loadings, effect_columns
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.posterior import Posterior


def _is_pooled(covariate: Covariate) -> bool:
    return len(covariate.levels) > policy.MAX_CORRELATED_LEVELS


def _without_own_slopes(hierarchy: Hierarchy, columns: np.ndarray) -> np.ndarray:
    """Each column is set to zero in the clusters that already have a fixed slope of their own on it."""
    for cluster, terms in private_terms(hierarchy, range(len(hierarchy.parameters))).items():
        rows = slice(*hierarchy.clusters.start[cluster : cluster + 2])
        own = hierarchy.design[rows, [t for t in terms if hierarchy.channel[t] == hierarchy.predictor]]
        span = Span(np.column_stack([np.ones(len(own)), own]), hierarchy.observed[rows])
        columns[rows] *= [np.ptp(column) == 0 or span.new(column[:, None])[0] for column in columns[rows].T]
    return columns


class _Slopes(Directed):
    """E[(Σwℓ′)² + Σw²ℓ″] for a slope's variance, and E[z Σwℓ′] for its covariances with the other effects."""

    def __init__(self, fit: Fitted, covariates: list[Covariate]) -> None:
        try:
            self.places = informed_slots(fit)
        except NotApplicable:
            self.places = []
        blocks = []
        for covariate in covariates:
            columns = covariate.columns
            if len(covariate.levels) > 2:
                columns = np.column_stack([1 - columns.sum(axis=1), columns])
            blocks.append(
                columns * fit.hierarchy.observed[:, None] if _is_pooled(covariate) else centred(fit.hierarchy, columns)
            )
        self.w = _without_own_slopes(fit.hierarchy, np.hstack(blocks))
        if not self.w.any():
            raise Irrelevant("each cluster already has a slope of its own")
        width = 1 + len(self.places)
        picks = np.eye(self.w.shape[1] * width).reshape(self.w.shape[1], width, -1)
        chosen = [
            picks[at, :1].sum(axis=0) if _is_pooled(covariate) else picks[at].reshape(-1, picks.shape[2])
            for covariate, at in zip(covariates, consecutive(block.shape[1] for block in blocks), strict=True)
        ]
        self.combination = np.vstack(chosen).T
        """From each column's variance and covariances to the indicators."""
        self.groups = [Group(at, c.name) for at, c in zip(consecutive(map(len, chosen)), covariates, strict=True)]

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        sample = posterior.sample
        w = self.w.take(sample.rows, axis=0)
        pull = sample.weighted_sums(w, posterior.row_slopes)
        weighted = pull * posterior.nodes.weights[:, None]
        information = sample.sum_rows(w * w * posterior.row_information[:, None])[:, :, None]
        variance = np.vecdot(weighted, pull)[:, :, None] - information
        covariances = weighted @ posterior.nodes.z[:, self.places].mT
        scores = np.concatenate([variance, covariances], axis=2)
        rough = np.abs(information) * np.concatenate([np.abs(information), np.ones_like(covariances)], axis=2)
        return scores.reshape(len(sample), -1) @ self.combination, rough.reshape(len(sample), -1) @ self.combination


class _RandomSlope(Rival):
    label = "a random slope"
    may_end_on_edge = True  # the slope is then perfectly correlated with the other effects
    concerns_clusters = True

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.x = self.hierarchy.labels.covariates[str(self.covariate)]
        has_intercept = not Span(effect_columns(self.hierarchy), self.hierarchy.observed).new(
            np.ones((len(self.x.values), 1))
        )[0]
        self.columns = centred(self.hierarchy, self.x.columns) if has_intercept else self.x.columns
        self.regressors = regressors(self.x, self.hierarchy.observed if has_intercept else None)
        self.omitted = bool(mean_span(self.hierarchy).new(self.x.columns).any())
        covariances = float(lead.step[1:] @ lead.step[1:]) if self.x.width == 1 else 0.0
        sd = math.sqrt(max(2 * lead.step[0], covariances, 2 * np.abs(lead.step).max() * (self.x.width > 1), 1e-300))
        self.rough_size = {"sd": sd} | ({"omitted": 1.0} if self.omitted else {})
        self.starts = [math.log(0.7 * sd)] * self.x.width
        if self.omitted:
            self.added_columns = self.columns

    def _effects(self) -> Change:
        return AddSlope(self.hierarchy.grouping, self.regressors, self.unit)

    def changes(self) -> tuple[Change, ...]:
        fixed = AddTerms(f"{self.covariate}_centred", tuple((column,) for column in self.regressors), self.unit)
        return (fixed, self._effects()) if self.omitted else (self._effects(),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        columns = self.hierarchy.in_users_order(np.column_stack([effect_columns(self.hierarchy), self.columns]))
        view = self.view_of(wider)  # a model without a predictor gets the slope in a channel of its own
        channel = view.predictor if view.likelihood.predictors else view.columns[-1].channel
        variances = (coefficient_loadings(view, wider.theta, columns, channel)[-self.x.width :] ** 2).sum(axis=1)
        return self.rough_size | {"sd": math.sqrt(variances.max())}

    def describe(self, size: Size) -> str:
        what = "effect of" if self.x.levels else "slope on"
        about = "up to" if self.x.width > 1 and not _is_pooled(self.x) else "about"
        return (
            f"The {what} `{self.covariate}` differs between the clusters of `{self.hierarchy.grouping}`, with a "
            f"standard deviation of {about} {size['sd']:.3g}."
        )

    def advise(self, size: Size) -> str:
        return (
            f"Add a random slope on `{self.covariate}` by `{self.hierarchy.grouping}`, correlated with the other "
            f"effects (pm.LKJCholeskyCov){', and a fixed one' if self.omitted else ''}."
        )

    def symptom(self) -> Symptom:
        cluster = self.hierarchy.cluster

        def own_slopes(posterior: Posterior) -> np.ndarray:
            pull = symptoms.by_row(posterior, lambda part: part.row_scores)
            information = np.abs(symptoms.by_row(posterior, lambda part: part.row_information)) + 1e-300
            slopes = []
            for w in self.columns.T:
                w = w - (np.bincount(cluster, w * information) / np.bincount(cluster, information))[cluster]
                slopes.append(
                    np.bincount(cluster, w * pull)
                    / np.sqrt(np.bincount(cluster, w * w * information) + 1e-12 * np.mean(w * w * information) + 1e-300)
                )
            return np.concatenate(slopes)

        return symptoms.quantiles(f"Clusters' own slopes on {self.covariate}", "residual slope, in SEs", own_slopes)


class _CellEffects(_RandomSlope):
    """An effect for each level within each cluster, all with one variance."""

    label = "an effect for each level in each cluster"

    def _effects(self) -> Change:
        grouping = self.hierarchy.grouping
        return AddGrouping(f"{grouping}_{self.covariate}", (grouping, self.x.name), (self.x.name,), self.unit)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        return self.rough_size | {"sd": float(added[-1])}

    def advise(self, size: Size) -> str:
        return f"Add a normal effect for each level of `{self.covariate}` within each `{self.hierarchy.grouping}`."


@dataclass(frozen=True)
class Slope(Cause):
    """A missing random slope on w: E[(Σwℓ′)² + Σw²ℓ″] for its variance, and E[z Σwℓ′] for its covariances.

    With w = 1 that finds a grouping which the model lacks: one grouping by another, or a factor from `covariates`.

    As a fault, the first standardised effect gains strength × w × e, with w standardised and one normal e for
    each cluster.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> pmcheck.check(model, pmcheck.checks.Slope(), bootstrap=0).findings[0].formula
    'Reaction ~ Days + (Days | Subject)'
    """

    name: ClassVar[str] = "slope"
    assumption = "that slopes are the same in all clusters"
    tries_omitted_groupings = True

    def bind(self, fit: Fitted) -> Test:
        require_clusters(fit)
        hierarchy = fit.hierarchy
        if not hierarchy.own_slots:
            return NewIntercepts().anchored(fit)
        if hierarchy.likelihood.is_nominal:
            return Tastes(fit).anchored(fit)
        random = hierarchy.design[:, np.isin(hierarchy.slot, hierarchy.own_slots) & (hierarchy.channel == 0)]
        span = Span(np.column_stack([np.ones(len(random)), random]), hierarchy.observed)
        within = [covariate for covariate in hierarchy.labels.covariates.values() if covariate.within]
        # With one row for each level in a cluster, an effect for each is an effect for each row.
        within = [c for c in within if not (_is_pooled(c) and orders_rows(hierarchy, c))]
        tried, untried = candidates(hierarchy, (c for c in within if span.new(c.columns).any()))
        if not tried:
            raise Irrelevant("no covariate without a random slope varies within clusters")
        return _Slopes(fit, tried).anchored(fit, untried)

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        if isinstance(lead.test, NewIntercepts | Tastes):
            return (
                [(OwnTastes if isinstance(lead.test, Tastes) else OmittedGrouping)(fit, lead)]
                if lead.step[0] > 0
                else []
            )
        pooled = _is_pooled(fit.hierarchy.labels.covariates[str(lead.group.covariate)])
        return [(_CellEffects if pooled else _RandomSlope)(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength, 0)
        w = injection.within_clusters(fit, self.name, covariate)
        cluster = fit.hierarchy.cluster
        return injection.by_row(fit, lambda z, rng: z[cluster] + strength * w * rng.standard_normal(len(z))[cluster])
