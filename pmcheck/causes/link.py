"""The link is wrong, or the response needs another scale (Pregibon 1980)."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmcheck import policy
from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.scores import Directed
from pmcheck.changes.change import Change
from pmcheck.changes.terms import BendLink
from pmcheck.checks.base import Lead, Test
from pmcheck.errors import Irrelevant, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.mean import Predictor
from pmcheck.integration.posterior import Posterior

EDGE = 2.0
"""The size compares the predictor's steepness this many standard deviations above and below its centre."""


def _bend(predictor: Predictor) -> BendLink:
    return BendLink(predictor.centre, policy.BEND_REACH * predictor.sd)


def _linear_predictor(fit: Fitted) -> Predictor:
    hierarchy = fit.hierarchy
    if hierarchy.n_latent_channels > 1 or hierarchy.predictor or not hierarchy.observed.all():
        raise NotApplicable("it needs one linear predictor that holds the fixed and the normal random effects")
    predictor = Predictor(hierarchy, fit.theta)
    if len(np.unique(((predictor.fixed - predictor.centre) / predictor.sd).round(7))) < 3:
        raise Irrelevant("the fixed effects give fewer than three different means")
    return predictor


class _Square(Directed):
    """E[Σ η² ℓ′], with η standardised and without its offset."""

    degenerate = "the model can already bend its predictor"

    def __init__(self, predictor: Predictor) -> None:
        self.predictor = predictor

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        pulls = posterior.row_predictors(self.predictor)
        pulls *= pulls
        pulls *= posterior.row_slopes
        sums = posterior.sample.sum_rows(np.array([posterior.row_means(pulls), np.abs(posterior.row_information)]).T)
        return sums[:, :1], sums[:, 1:]


class _BentLink(Rival):
    label = "a bent link"
    depends_on_responses = True
    starts = (0.0,)
    is_plain = False
    meaning = "The coefficients now hold only at the centre of the predictor."

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.predictor = _linear_predictor(fit)
        self.added_columns = ((self.predictor.fixed - self.predictor.centre) ** 2)[:, None]
        self.rough_size = self.fitted_size(fit, np.clip(2 * policy.BEND_REACH * lead.step / self.predictor.sd, -1, 1))

    def changes(self) -> tuple[Change, ...]:
        return (_bend(self.predictor),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        slope = added[0] * EDGE / math.hypot(policy.BEND_REACH, EDGE)
        return {"steepness_ratio": float((1 + slope) / (1 - slope))}

    def describe(self, size: Size) -> str:
        return (
            f"The link does not fit: effects are {size['steepness_ratio']:.2g} times as strong where the predictor is "
            "high as where it is low."
        )

    def advise(self, size: Size) -> str:
        convex = size["steepness_ratio"] > 1
        kind = self.hierarchy.likelihood.kind
        if kind in ("Bernoulli", "Binomial", "Beta"):
            return f"Try an asymmetric link, such as the {'complementary log-log' if convex else 'log-log'}."
        if kind == "Categorical":
            return "Try an asymmetric link, such as the complementary log-log or the log-log."
        if self.hierarchy.likelihood.is_count:
            return "Try another link" + ("." if convex else ", such as the square root or the identity.")
        by_logarithm = convex and self.fit.responses.min() > 0
        return f"Try another link, or transform the response{', as by a logarithm' * bool(by_logarithm)}."

    def symptom(self) -> Symptom:
        title = "Residuals along the predictor"
        return symptoms.along_predictor(title, "mean residual", self.fit.posterior, symptoms.residuals)


@dataclass(frozen=True)
class Link(Cause):
    """The predictor η needs a bend: E[Σ η² ℓ′] (Pregibon 1980).

    As a fault, the predictor is bent so that far out it is 1 ± strength times as steep.

    Examples
    --------
    >>> import pmcheck
    >>> pmcheck.checks.Link().name
    'link'
    """

    name: ClassVar[str] = "link"
    assumption = "the link"
    about_rows = True
    takes_covariate = False

    def bind(self, fit: Fitted) -> Test:
        if fit.hierarchy.correlation is not None:
            raise NotApplicable("it needs rows that are independent given the effects")
        return _Square(_linear_predictor(fit)).anchored(fit)

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        return [_BentLink(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength, -1, 1)
        return injection.by_edit(fit, functools.partial(_bend(_linear_predictor(fit)).bend, amount=strength))
