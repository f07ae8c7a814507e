"""The rows' scale or dispersion depends on a covariate, on the mean, or on the cluster."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.scores import (
    Directed,
    RowScores,
    candidates,
    centred,
    consecutive,
    higher_by,
    private_terms,
    step_of,
)
from pmcheck.changes import faults, scales
from pmcheck.changes.change import Change, regressors
from pmcheck.checks.base import Group, Lead, Test, require_clusters
from pmcheck.errors import Irrelevant, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.covariates import Covariate
from pmcheck.hierarchy.mean import Predictor
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.posterior import Posterior
from pmcheck.kernels.derivative import gradient
from pmcheck.kernels.expr import total


def _require_scale(fit: Fitted) -> None:
    likelihood = fit.hierarchy.likelihood
    if likelihood.cutpoints and len(likelihood.predictors) == 1 and fit.hierarchy.n_latent_channels == 1:
        return
    if likelihood.kind in ("Bernoulli", "Binomial", "Poisson", "Categorical"):
        raise Irrelevant("the likelihood has no scale")
    if not likelihood.scale:
        raise NotApplicable("no one positive parameter sets the scale of the rows")
    if set(likelihood.scale) <= set(fit.estimate.boundary):
        raise NotApplicable(f"`{likelihood.scale_name}` is estimated on the edge of its range")


class _Discrimination:
    """Ordered categories have the scale of a latent error, which divides the predictor and the cut points alike."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        slopes = gradient(hierarchy.tail, hierarchy.channels)
        self.score = -total(u * slope for u, slope in zip(hierarchy.channels, slopes, strict=True))

    def together(self, posterior: Posterior) -> np.ndarray:
        return posterior.row_values([self.score])[:, 0]


class _Scales(Directed):
    """With s a row's score in the log scale: Σ x E[s], E[Σ η s], and E[Σ sⱼsₖ] over a cluster's pairs of rows.

    A group's `detail` is the class of its wider model.
    """

    degenerate = "the scale is already free in each of these ways"

    def __init__(self, fit: Fitted, covariates: list[Covariate]) -> None:
        hierarchy = fit.hierarchy
        self.covariates = {covariate.name: covariate for covariate in covariates}
        is_ordinal = bool(hierarchy.likelihood.cutpoints)
        self.scores = _Discrimination(hierarchy) if is_ordinal else RowScores(fit, hierarchy.likelihood.scale)
        self.shares_scale = np.ones(hierarchy.n_clusters)
        self.shares_scale[list(private_terms(hierarchy, hierarchy.likelihood.scale))] = 0
        self.x = centred(hierarchy, np.hstack([np.empty((len(hierarchy.design), 0)), *(c.columns for c in covariates)]))
        is_linear = hierarchy.n_latent_channels == 1 and not hierarchy.predictor and hierarchy.speaks_for_rows
        is_linear &= not is_ordinal
        self.predictor = Predictor(hierarchy, fit.theta) if is_linear else None
        *by_covariate, by_cluster, by_mean = consecutive([*(c.width for c in covariates), 1, 1])
        self.groups = [Group(at, c.name, detail=_ByCovariate) for at, c in zip(by_covariate, covariates, strict=True)]
        self.groups += [Group(by_cluster, detail=_ByCluster)] + [Group(by_mean, detail=_ByMean)] * is_linear

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        sample = posterior.sample
        scores = self.scores.together(posterior)
        pairs = posterior.expect(sample.sum_rows(scores) ** 2) - sample.sum_rows(posterior.row_means(scores**2))
        means = posterior.row_means(scores)[:, None]
        columns = [sample.sum_rows(self.x.take(sample.rows, axis=0) * means), pairs * self.shares_scale[sample.cluster]]
        if self.predictor is not None:
            columns.append(sample.sum_rows(posterior.row_means(scores * posterior.row_predictors(self.predictor))))
        indicators = np.column_stack(columns)
        return indicators, np.ones_like(indicators)


class _VaryingScale(Rival):
    """The user's scale is multiplied by an exponential."""

    @property
    def scale(self) -> str:
        return self.hierarchy.likelihood.scale_name or "scale"

    def _squares(self, posterior: Posterior) -> np.ndarray:
        return symptoms.residuals(posterior)[self.hierarchy.observed] ** 2


class _ByCovariate(_VaryingScale):
    label = "a scale that follows the covariate"

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        assert isinstance(lead.test, _Scales)
        self.x = lead.test.covariates[str(self.covariate)]
        self.step = step_of(self.x.values[self.hierarchy.observed])
        self.rough_size = self.fitted_size(fit, lead.step)

    def changes(self) -> tuple[Change, ...]:
        return (scales.ScaleByCovariate(regressors(self.x, self.hierarchy.observed)),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        log_ratio = added[0] * self.step if len(added) == 1 else np.ptp([0, *added])
        return {"ratio": math.exp(min(log_ratio, 50)), "step": self.step}

    def describe(self, size: Size) -> str:
        how = f"is {size['ratio']:.3g} times as large where {higher_by(self.x, self.step)}"
        if self.x.width > 1:
            how = f"differs between its levels by a factor of up to {size['ratio']:.3g}"
        return f"The spread of the rows depends on `{self.covariate}`: `{self.scale}` {how}."

    def advise(self, size: Size) -> str:
        if self.x.name not in self.hierarchy.labels.covariates | self.hierarchy.labels.in_tail:
            power = 2 * math.log(size["ratio"]) / self.step - 1
            return f"Look at the weights: a row's variance goes as its weight to the power {power:.2g}, and not -1."
        if self.x.levels:
            return f"Give each level of `{self.covariate}` a `{self.scale}` of its own."
        return f"Use {self.scale} * pm.math.exp(g * {self.covariate}) in the likelihood, with g free."

    def symptom(self) -> Symptom:
        x = self.x.values[self.hierarchy.observed]
        return symptoms.binned("Spread of the residuals", self.x.name, "mean square", x, self._squares, self.x.levels)


class _ByMean(_VaryingScale):
    label = "a scale that follows the mean"
    is_plain = False
    depends_on_responses = True

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.predictor = Predictor(self.hierarchy, fit.theta)
        self.rough_size = self.fitted_size(fit, lead.step)

    def changes(self) -> tuple[Change, ...]:
        return (scales.ScaleByMean(self.predictor.centre, self.predictor.sd),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        return {"ratio": math.exp(min(added[0], 50)), "step": self.predictor.sd}

    def describe(self, size: Size) -> str:
        return (
            f"The spread of the rows depends on their mean: `{self.scale}` is {size['ratio']:.3g} times as large where "
            f"the predictor is higher by {size['step']:.3g}."
        )

    def advise(self, size: Size) -> str:
        rises = self.hierarchy.has_normal_errors and size["ratio"] > 1 and self.fit.responses.min() > 0
        return f"Let `{self.scale}` depend on the mean" + (", or use pm.LogNormal or pm.Gamma." if rises else ".")

    def symptom(self) -> Symptom:
        return symptoms.along_predictor(
            "Spread of the residuals", "mean square", self.fit.posterior, lambda p: symptoms.residuals(p) ** 2
        )


class _ByCluster(_VaryingScale):
    label = "a scale for each cluster"
    concerns_clusters = True

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.rough_size = {"sd": math.sqrt(max(2 * lead.step[0], 0))}
        self.starts = [math.log(min(max(self.rough_size["sd"], 0.15), 0.5))]

    def changes(self) -> tuple[Change, ...]:
        return (scales.ScaleByCluster(self.hierarchy.grouping),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        return {"sd": float(added[0])}

    def describe(self, size: Size) -> str:
        return (
            f"The spread of the rows differs between the clusters of `{self.hierarchy.grouping}`: the logarithm of "
            f"`{self.scale}` has a standard deviation of about {size['sd']:.2g}."
        )

    def advise(self, size: Size) -> str:
        if self.hierarchy.likelihood.cutpoints:
            return "Divide the cut points and the predictor by a scale for each cluster, from a lognormal law."
        return f"Give each cluster its own `{self.scale}`, from a lognormal law."

    def symptom(self) -> Symptom:
        cluster = self.hierarchy.cluster[self.hierarchy.observed]

        def spreads(posterior: Posterior) -> np.ndarray:
            return np.sqrt(np.bincount(cluster, self._squares(posterior)) / np.bincount(cluster))

        return symptoms.quantiles("Clusters' own spreads", "root mean square residual", spreads)


@dataclass(frozen=True)
class ErrorVariance(Cause):
    """The rows' scale depends on a covariate x, on the mean, or on the cluster: Σ x E[∂ℓ / ∂ log scale], and the like.

    As a fault, the scale is multiplied by exp(strength × x), with x standardised. Without a covariate, x is a normal
    number for each cluster.

    Examples
    --------
    >>> import pmcheck
    >>> pmcheck.checks.ErrorVariance().name
    'error_variance'
    """

    name: ClassVar[str] = "error_variance"
    assumption = "that the rows have one scale"

    def bind(self, fit: Fitted) -> Test:
        _require_scale(fit)
        require_clusters(fit)
        hierarchy = fit.hierarchy
        covariates = hierarchy.labels.in_tail | hierarchy.labels.covariates
        if (weights := hierarchy.labels.formula and hierarchy.labels.formula.log_precisions) and np.ptp(weights[1]) > 0:
            covariates = {weights[0]: Covariate.from_table(hierarchy, *weights)} | covariates
        # A covariate that scales the cut points is a fault of the thresholds.
        by_covariate = hierarchy.speaks_for_rows and not hierarchy.likelihood.cutpoints
        tried, untried = candidates(hierarchy, covariates.values() if by_covariate else ())
        return _Scales(fit, tried).anchored(fit, untried)

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        is_too_alike = lead.group.detail is _ByCluster and lead.step[0] < 0
        return [] if is_too_alike else [lead.group.detail(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength)
        _require_scale(fit)
        if covariate is None:
            return injection.by_edit(fit, faults.random_scales(fit.hierarchy.grouping, strength))
        x = injection.standardised(injection.named(fit, self.name, covariate).values)
        return injection.by_edit(fit, faults.scaled_errors(np.exp(strength * x)))
