"""The cut points of an ordinal response depend on a covariate, so its odds are not proportional."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.scores import Directed, RowScores, candidates, centred, consecutive, higher_by, step_of
from pmcheck.causes.terms import mean_span
from pmcheck.changes import faults
from pmcheck.changes.change import Change, regressors
from pmcheck.changes.scales import MoveCutpoints
from pmcheck.checks.base import Group, Lead, Test
from pmcheck.errors import Irrelevant
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.covariates import Covariate
from pmcheck.integration.posterior import Posterior


def _require_cutpoints(fit: Fitted) -> None:
    if not fit.hierarchy.likelihood.cutpoints:
        raise Irrelevant("the response is not ordinal with free cut points")


class _CutScores(Directed):
    """Σ x E[∂ℓ / ∂ cut], for each cut point."""

    def __init__(self, fit: Fitted, covariates: list[Covariate]) -> None:
        cutpoints = fit.hierarchy.likelihood.cutpoints
        self.scores = RowScores(fit, cutpoints)
        self.x = centred(fit.hierarchy, np.hstack([covariate.columns for covariate in covariates]))
        places = consecutive(covariate.width * len(cutpoints) for covariate in covariates)
        self.groups = [Group(at, covariate.name) for at, covariate in zip(places, covariates, strict=True)]

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        sample = posterior.sample
        indicators = sample.weighted_sums(self.x[sample.rows], self.scores.expected(posterior)).reshape(len(sample), -1)
        return indicators, np.ones_like(indicators)


class _MovingCutpoints(Rival):
    label = "gaps between cut points that vary"

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.x = self.hierarchy.labels.covariates[str(self.covariate)]
        self.step = step_of(self.x.columns[self.hierarchy.observed, 0])
        self.n_cuts = len(self.hierarchy.likelihood.cutpoints)
        self.is_new = bool(mean_span(self.hierarchy).new(self.x.columns).any())
        self.rough_size = {}

    def changes(self) -> tuple[Change, ...]:
        return (MoveCutpoints(regressors(self.x, self.hierarchy.observed), self.is_new, self.unit),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        slopes = added[self.is_new * self.x.width :]
        if not slopes.size:
            return {}
        return {"ratio": float(np.exp(slopes[np.abs(slopes).argmax()] * self.step)), "step": self.step}

    def describe(self, size: Size) -> str:
        where = f"where {higher_by(self.x, self.step)}" if self.x.width == 1 else "at one level as at the first"
        how = f": a gap between them is {size['ratio']:.3g} times as wide {where}" if size else ""
        return f"The cut points depend on `{self.covariate}`, so its odds are not proportional{how}."

    def advise(self, size: Size) -> str:
        return f"Let each gap between the cut points depend on `{self.covariate}`, on the log scale."

    def symptom(self) -> Symptom:
        def inner(posterior: Posterior) -> np.ndarray:
            y = posterior.sample.y[0]
            return self.hierarchy.from_users_order((y > 0) & (y < self.n_cuts))

        title = "Responses between the extremes"
        return symptoms.binned(title, self.x.name, "share of rows", self.x.values, inner, self.x.levels)


@dataclass(frozen=True)
class Thresholds(Cause):
    """An ordinal response's cut points depend on a covariate x: Σ x E[∂ℓ / ∂ cut].

    As a fault, the cut points' distances from their mean are multiplied by exp(strength × x), with x standardised.

    Examples
    --------
    >>> import pmcheck
    >>> pmcheck.checks.Thresholds().name
    'thresholds'
    """

    name: ClassVar[str] = "thresholds"
    assumption = "proportional odds"
    about_rows = True

    def bind(self, fit: Fitted) -> Test:
        _require_cutpoints(fit)
        tried, untried = candidates(fit.hierarchy, fit.hierarchy.labels.covariates.values())
        if not tried:
            raise Irrelevant("the model has no covariate")
        return _CutScores(fit, tried).anchored(fit, untried)

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        return [_MovingCutpoints(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength)
        _require_cutpoints(fit)
        growth = np.expm1(strength * injection.standardised(injection.named(fit, self.name, covariate).values))
        return injection.by_edit(fit, faults.spread_cutpoints(growth))
