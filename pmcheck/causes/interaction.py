"""The effect of one covariate depends on another."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmcheck import policy
from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.scores import candidates, centred
from pmcheck.causes.span import Span
from pmcheck.causes.terms import AddedTerms, Addition, FixedTerms, mean_span, room_for
from pmcheck.changes.change import regressors
from pmcheck.checks.base import Lead, Test
from pmcheck.errors import DataError, Irrelevant, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.covariates import Covariate
from pmcheck.hierarchy.normal_form import Hierarchy


def _pairs(hierarchy: Hierarchy) -> dict[str, tuple[Covariate, Covariate]]:
    """By name, in the order of the formula."""
    return {f"{a.name}:{b.name}": (a, b) for a, b in itertools.combinations(hierarchy.labels.covariates.values(), 2)}


def _product(hierarchy: Hierarchy, first: Covariate, second: Covariate, span: Span) -> Addition | None:
    """The products of the centred columns, after any of the columns themselves that the model lacks."""
    left = centred(hierarchy, first.columns)
    right = centred(hierarchy, second.columns)
    products = (left[:, :, None] * right[:, None]).reshape(len(left), -1)
    labels = [f"{a}:{b}" for a in first.labels for b in second.labels]
    name = f"{first.name}:{second.name}"
    columns = np.hstack([left, right, products])
    lines = [regressors(covariate, hierarchy.observed) for covariate in (first, second)]
    terms = [*((column,) for line in lines for column in line), *itertools.product(*lines)]
    every = [*first.labels, *second.labels, *labels]
    addition = Addition(name, f"{first.name}_by_{second.name}", every, columns, terms).beyond(span)
    return addition if set(addition.labels) & set(labels) else None


class _Product(AddedTerms):
    label = "their product"

    @property
    def _pair(self) -> tuple[Covariate, Covariate]:
        return _pairs(self.hierarchy)[str(self.covariate)]

    def describe(self, size: Size) -> str:
        first, second = self._pair
        return (
            f"The effect of `{second.name}` depends on `{first.name}`: their product moves the predictor by up to "
            f"{size['departure']:.3g}."
        )

    def advise(self, size: Size) -> str:
        return f"Add the interaction `{self.covariate}` to the linear predictor."

    def symptom(self) -> Symptom:
        pattern = self.addition.columns @ self.lead.step
        xlabel = f"{self.covariate}, as a move in the predictor"
        return symptoms.residuals_by("Residuals along the product", xlabel, pattern, self.hierarchy.observed)


@dataclass(frozen=True)
class Interaction(Cause):
    """A missing product of two covariates x and w: Σ x w E[ℓ′].

    As a fault, the covariate is "x:w", and the predictor gains strength × x w standard deviations of the effects, with
    both standardised.

    Examples
    --------
    >>> import pmcheck
    >>> pmcheck.checks.Interaction().name
    'interaction'
    """

    name: ClassVar[str] = "interaction"
    assumption = "that covariates do not interact"
    about_rows = True
    in_mean = True

    def bind(self, fit: Fitted) -> Test:
        hierarchy = fit.hierarchy
        span = mean_span(hierarchy)
        tried, untried = candidates(hierarchy, hierarchy.labels.covariates.values())
        room = room_for(hierarchy)
        additions = []
        # The narrow pairs go first, so that a factor with many levels cannot use up the room.
        for name, (first, second) in sorted(_pairs(hierarchy).items(), key=lambda p: p[1][0].width * p[1][1].width):
            if first not in tried or second not in tried:
                continue
            if first.width * second.width > min(room, policy.MAX_LEVELS):
                untried.append(name)
            elif addition := _product(hierarchy, first, second, span):
                additions.append(addition)
                room -= len(addition.labels)
        if not additions:
            if untried:
                raise NotApplicable(f"its candidates have too many levels ({', '.join(untried)})")
            raise Irrelevant("no product of two covariates is missing")
        return FixedTerms(additions, span).anchored(fit, untried)

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        return [_Product(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength)
        pairs = _pairs(fit.hierarchy)
        pair = pairs.get(str(covariate)) or pairs.get(":".join(str(covariate).split(":")[::-1]))
        if pair is None:
            raise DataError(f"The fault `{self.name}` needs a covariate such as {next(iter(pairs), 'x:w')!r}.")
        first, second = (injection.standardised(covariate.values) for covariate in pair)
        return injection.by_column(fit, strength * injection.effect_sd(fit) * first * second)
