"""The effects are correlated with a covariate (Mundlak 1978).

When visits are missed because of earlier responses, the likelihood is still right (Rubin 1976), but a cluster's means
over the visits that remain are outcomes. Then a covariate is represented by its value at the cluster's first visit,
which no response can have influenced. Time itself always is.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmcheck import policy
from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.scores import EffectByCovariate, candidates, counts_events, step_of
from pmcheck.causes.span import Span
from pmcheck.causes.terms import mean_span
from pmcheck.causes.time import time_covariate
from pmcheck.changes.change import Change, regressors
from pmcheck.changes.terms import AddClusterMean
from pmcheck.checks.base import Lead, Test, require_clusters
from pmcheck.errors import Irrelevant, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.covariates import Covariate, cluster_means, rows_that_use, varies
from pmcheck.hierarchy.mean import loadings
from pmcheck.integration.posterior import Posterior

_CANNOT = (
    ". Those are related to the effects, as under dropout. That is harmless if it depends only on responses that "
    "were seen, and these data cannot tell"
)
_FIRST = "value at the first visit"
_ADJUSTED = "cluster mean, given the cluster's size"
_DROPOUT = f"Clusters differ in the number or the times of their rows{_CANNOT}."
_UNSEEN = (
    "The clusters' visits go with their effects, as under dropout. An average effect is for a population in which all "
    "stay, so it can lie far from the responses that were seen, and it rests on the model. The coefficients need no "
    "such extrapolation."
)


def _pattern(fit: Fitted, time: Covariate | None) -> np.ndarray:
    """(clusters, k): each cluster's number of rows, and how long after its first visit they lie on average."""
    hierarchy = fit.hierarchy
    columns = [np.bincount(hierarchy.cluster, hierarchy.observed)]
    if time is not None:
        columns.append(cluster_means(hierarchy, time.values) - _at_first_visit(fit, time, time.values))
    return np.array([column for column in columns if varies(column, np.r_[0, column])]).reshape(-1, len(columns[0])).T


def _relation(fit: Fitted, pattern: np.ndarray) -> float:
    """The largest correlation of the pattern with a predicted effect, in standard errors."""
    effects = symptoms.by_cluster(fit.posterior, lambda part: part.expect(part.nodes.z))
    products = (pattern - pattern.mean(axis=0))[:, :, None] * effects[:, None]
    return float(np.abs(products.sum(axis=0) / np.sqrt((products**2).sum(axis=0) + 1e-300)).max(initial=0))


def beyond_dropout(fit: Fitted) -> list[str]:
    """A caution about average effects, if the clusters' visits clearly go with their effects."""
    time = time_covariate(fit.hierarchy)
    if fit.hierarchy.clusters.structure != "clustered" or time is None or counts_events(fit):
        return []
    return [_UNSEEN] * (_relation(fit, _pattern(fit, time)) > policy.CLEARLY_RELATED_VISITS)


def _at_first_visit(fit: Fitted, time: Covariate, columns: np.ndarray) -> np.ndarray:
    hierarchy = fit.hierarchy
    times = np.where(hierarchy.observed, time.values, np.inf)
    return cluster_means(
        hierarchy, columns, times == np.minimum.reduceat(times, hierarchy.clusters.start[:-1])[hierarchy.cluster]
    )


class _ClusterLevel(EffectByCovariate):
    degenerate = "the model already holds the cluster mean of every covariate"
    summaries: dict[str, str]
    """For each covariate, how a cluster's value was made, unless it is the plain mean."""


class _ClusterMean(Rival):
    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        assert isinstance(lead.test, _ClusterLevel)
        self.x = self.hierarchy.labels.covariates[str(self.covariate)]
        self.special = lead.test.summaries.get(self.x.name)
        self.label = self.summary = self.special or ("cluster mean" if self.x.within else "value")
        self.depends_on_responses = bool(self.special)
        self.by_cluster: np.ndarray = lead.group.detail
        self.step = step_of(self.by_cluster[:, 0])
        self.slope = self.slope_at(lead.group.place)
        self.multiplies = self.slope.values if self.slope else self.hierarchy.observed * 1.0
        self.added_columns = self.by_cluster[self.hierarchy.cluster] * self.multiplies[:, None]
        self.rough_size = self._size(lead.step)

    def changes(self) -> tuple[Change, ...]:
        hierarchy = self.hierarchy
        time = time_covariate(hierarchy) if self.special == _FIRST else None
        values = _at_first_visit(self.fit, time, self.x.columns) if time else cluster_means(hierarchy, self.x.columns)
        slopes = np.empty(0)
        if self.special == _ADJUSTED:
            sizes = np.bincount(hierarchy.cluster, hierarchy.observed)
            slopes = np.polyfit(sizes, values, 1)[0]
            values = values - np.outer(sizes, slopes)
        centres = zip(regressors(self.x, None), values.mean(axis=0).tolist(), strict=True)
        columns = tuple(dataclasses.replace(column, centre=centre) for column, centre in centres)
        mean = f"{hierarchy.grouping}_mean" if hierarchy.clusters.view else "mean"
        return (
            AddClusterMean(
                f"{self.covariate}_{mean if self.x.within else 'centred'}",
                hierarchy.grouping,
                columns,
                "first" if time else "adjusted" if self.special else "mean" if self.x.within else "value",
                self.unit,
                self.slope.name if self.slope else None,
                time.name if time else None,
                tuple(slopes.tolist()),
            ),
        )

    @property
    def meaning(self) -> str:  # type: ignore[override]
        return f"The coefficient of `{self.covariate}` is now its effect within clusters." * self.x.within

    def _size(self, shifts: np.ndarray) -> Size:
        shift = shifts[0] * self.step if len(shifts) == 1 else (self.by_cluster @ shifts).std()
        return {"shift": float(shift), "step": self.step}

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        slot = self.fit.posterior.cluster_slots[self.lead.group.place]
        loading = loadings(self.hierarchy, self.fit.theta, 0)[:, slot]
        sd = np.linalg.norm(loading[self.hierarchy.observed]) / np.linalg.norm(self.multiplies)
        return self._size(added / sd)

    def describe(self, size: Size) -> str:
        how = f"by {size['shift']:+.2f} standard deviations where its {self.summary} is higher by {size['step']:.3g}"
        if self.x.width > 1:
            how = f"with it by about {size['shift']:.2f} standard deviations"
        return f"The effects `{self.effect}` are correlated with `{self.covariate}`: they shift {how}."

    def advise(self, size: Size) -> str:
        within = f" in each `{self.hierarchy.grouping}`" if self.hierarchy.clusters.view else ""
        what = f"the {self.summary} of `{self.covariate}`{within}" if self.x.within else f"`{self.covariate}`"
        times = (
            "" if np.ptp(self.multiplies[self.hierarchy.observed]) == 0 else f", times what `{self.effect}` multiplies,"
        )
        return f"Add {what}{times} to the linear predictor, with a coefficient of its own."

    def symptom(self) -> Symptom:
        def means(posterior: Posterior) -> np.ndarray:
            return symptoms.by_cluster(posterior, lambda part: part.effect_moments[0, :, self.lead.group.place])

        column = int(np.abs(self.lead.step * self.by_cluster.std(axis=0)).argmax())
        level = f" = {self.x.labels[column]}" if self.x.levels else ""
        xlabel = f"{self.summary} of {self.covariate}{level}, centred"
        return symptoms.binned("Mean of the effects", xlabel, "mean, standardised", self.by_cluster[:, column], means)


@dataclass(frozen=True)
class Endogeneity(Cause):
    """The effects' mean depends on a covariate's cluster mean x̄: x̄ E[u] (Mundlak 1978).

    As a fault, the first standardised effect gains strength × x̄, with x̄ standardised.

    Examples
    --------
    >>> import pmcheck
    >>> pmcheck.checks.Endogeneity().name
    'endogeneity'
    """

    name: ClassVar[str] = "endogeneity"
    assumption = "that the effects are unrelated to the covariates"
    needs_predictor = False

    def bind(self, fit: Fitted) -> Test:
        require_clusters(fit)
        hierarchy = fit.hierarchy
        time = time_covariate(hierarchy)
        pattern = _pattern(fit, time)
        relation = _relation(fit, pattern)
        informative = relation > policy.RELATED_VISITS or counts_events(fit)
        span = mean_span(hierarchy)
        everyone = np.ones(hierarchy.n_clusters, dtype=bool)
        tried, untried = candidates(hierarchy, hierarchy.labels.covariates.values())
        columns, summaries = {}, {}
        for covariate in tried:
            used = rows_that_use(hierarchy, covariate.values)
            if 2 * used.sum() < hierarchy.observed.sum():
                continue  # the rows of a second response may exist because of the first, as under a hurdle
            values = means = cluster_means(hierarchy, covariate.columns, used)
            if not span.new(means[hierarchy.cluster]).any():
                continue
            if covariate.within and pattern.size and time is not None and (informative or covariate is time):
                values = _at_first_visit(fit, time, covariate.columns)
                summaries[covariate.name] = _FIRST
            elif covariate.within and pattern.size and informative:
                values = Span(np.column_stack([everyone, pattern]), everyone).residual(means)
                summaries[covariate.name] = _ADJUSTED
            if varies(values, covariate.values):
                columns[covariate.name] = values
        notes = [_DROPOUT] if relation > policy.CLEARLY_RELATED_VISITS else []
        if not columns:
            if summaries:
                raise NotApplicable(
                    f"cluster means differ only through the visits that were made{_CANNOT * len(notes)}"
                )
            raise Irrelevant("no covariate has a cluster mean that varies and that the model lacks")
        test = _ClusterLevel(fit, columns, 1)
        test.summaries = summaries
        test.notes = notes
        return test.anchored(fit, untried)

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        return [_ClusterMean(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength)
        x = injection.between_clusters(fit, self.name, covariate)
        return injection.by_cluster(fit, lambda z, rng: z + strength * x)
