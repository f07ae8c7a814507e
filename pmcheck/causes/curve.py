"""The effect of a covariate is not a straight line, or the model lacks the covariate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmcheck import policy
from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.scores import candidates, centred
from pmcheck.causes.span import Span
from pmcheck.causes.terms import AddedTerms, Addition, FixedTerms, mean_span
from pmcheck.changes.change import Change, regressors
from pmcheck.changes.terms import AddSpline, AddTerms
from pmcheck.checks.base import Lead, Test
from pmcheck.editing.rows.operations import spline_weights
from pmcheck.errors import Irrelevant
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.covariates import Covariate
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.inputs.formulas.expressions import natural_spline

FAR_ORIGIN = 30
"""A covariate whose mean is this many standard deviations from zero is centred before a formula squares it."""


def _shapes(hierarchy: Hierarchy, covariate: Covariate, span: Span) -> Iterator[Addition]:
    """A missing covariate of the clusters shows as a correlation with the effects, and is tested as that."""
    name = covariate.name
    line = centred(hierarchy, covariate.columns)
    lines = [(column,) for column in regressors(covariate, hierarchy.observed)]
    if covariate.within:
        yield Addition(name, f"{name}_centred", covariate.labels, line, lines).beyond(span)
    count = 0 if covariate.levels else len(np.unique(covariate.values[hierarchy.observed]))
    if count > 2:
        columns, terms = np.column_stack([line, line**2]), [lines[0], lines[0] * 2]
        square = Addition(name, f"{name}_squared", [name, "square"], columns, terms).beyond(span)
        if "square" in square.labels:
            yield square
    for df in policy.SPLINE_DF if count >= policy.SPLINE_VALUES else ():
        basis = np.zeros((len(line), df))
        try:
            basis[hierarchy.observed] = natural_spline(covariate.values[hierarchy.observed], df)
        except ValueError:  # so many rows share a value that knots coincide
            continue
        # Each bend loses its own straight part, so that the user's coefficient keeps its meaning.
        bends = Span(np.column_stack([np.ones(len(line)), line]), hierarchy.observed).residual(basis[:, 1:])
        labels = [name, *(f"bend {k}" for k in range(1, df))]
        spline = Addition(name, f"{name}_spline{df}", labels, np.column_stack([line, bends])).beyond(span)
        if set(spline.labels) - {name}:
            yield spline
        return


class _Bend(AddedTerms):
    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.label = {"centred": "the missing term", "squared": "its square"}.get(self._form, "a natural spline")

    @property
    def _form(self) -> str:
        return self.addition.name.rpartition("_")[2]

    def changes(self) -> tuple[Change, ...]:
        addition, observed = self.addition, self.hierarchy.observed
        covariate = self.hierarchy.labels.covariates[str(self.covariate)]
        values = covariate.values[observed]
        if self._form.startswith("spline"):
            (x,) = regressors(covariate, observed)
            u = (values - x.centre) / values.std()
            knots = np.quantile(u, np.linspace(0, 1, int(self._form.removeprefix("spline")) + 1))
            weights = tuple(map(tuple, spline_weights(u, addition.columns[observed], knots, 3, True).T.tolist()))
            return (
                AddSpline(x, float(values.std()), tuple(knots.tolist()), tuple(addition.labels), weights, self.unit),
            )
        is_far = abs(values.mean()) >= FAR_ORIGIN * values.std() and self._form == "squared"
        origin = round(float(values.mean()), -math.floor(math.log10(values.std()))) if is_far else 0.0
        return (AddTerms(addition.name, tuple(addition.terms), self.unit, origin),)

    def describe(self, size: Size) -> str:
        if self._form == "centred":
            return f"The model lacks `{self.covariate}`, which moves the predictor by up to {size['departure']:.3g}."
        return (
            f"The effect of `{self.covariate}` is curved: the predictor departs from the model's by up to "
            f"{size['departure']:.3g}."
        )

    def advise(self, size: Size) -> str:
        what = {"centred": "", "squared": "the square of "}.get(self._form, "a natural spline in ")
        return f"Add {what}`{self.covariate}` to the linear predictor."

    def symptom(self) -> Symptom:
        x = self.hierarchy.labels.covariates[str(self.covariate)]
        return symptoms.residuals_by(f"Residuals along {x.name}", x.name, x.values, self.hierarchy.observed, x.levels)


@dataclass(frozen=True)
class Curve(Cause):
    """A bend in a covariate x: Σ b(x) E[ℓ′], where b is its square or a natural spline.

    As a fault, the predictor gains strength × (x² − 1) standard deviations of the effects, with x standardised.

    Examples
    --------
    >>> import pmcheck
    >>> pmcheck.checks.Curve().name
    'curve'
    """

    name: ClassVar[str] = "curve"
    assumption = "that covariates act in straight lines"
    about_rows = True
    in_mean = True

    def bind(self, fit: Fitted) -> Test:
        hierarchy = fit.hierarchy
        span = mean_span(hierarchy)
        tried, untried = candidates(
            hierarchy, (c for c in hierarchy.labels.covariates.values() if not c.levels or c.within)
        )
        additions = [shape for covariate in tried for shape in _shapes(hierarchy, covariate, span) if shape.labels]
        if not additions:
            raise Irrelevant("no covariate has more values than the model has coefficients for it")
        return FixedTerms(additions, span).anchored(
            fit, [n for n in untried if not hierarchy.labels.covariates[n].levels]
        )

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        return [_Bend(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength)
        x = injection.standardised(injection.named(fit, self.name, covariate).values)
        return injection.by_column(fit, strength * injection.effect_sd(fit) * (x**2 - 1))
