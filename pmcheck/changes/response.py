"""Changes that give the response another law altogether, or a floor and a ceiling."""

from __future__ import annotations

import dataclasses
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmcheck.changes.change import Change, Regressor, linear
from pmcheck.changes.laws import NO_SUCH_MODEL
from pmcheck.editing.copying import Copier
from pmcheck.editing.editor import Editor
from pmcheck.editing.priors import weaken_priors
from pmcheck.editing.rows.data import Original
from pmcheck.errors import NotApplicable
from pmcheck.hierarchy.mean import additive_offset
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.inputs.formulas.likelihoods import CAN_BE_CENSORED, ResponseFamily, choose
from pmcheck.inputs.formulas.priors import predictor_scale
from pmcheck.inputs.formulas.responses import ResponseValues, graded
from pmcheck.inputs.formulas.specification import FormulaText
from pmcheck.limits import MAX_CATEGORIES

CENSORABLE = ("Normal", "StudentT", "LogNormal", "Gamma", "Beta", "Poisson", "NegativeBinomial")


def _censored(response: str, lower: float | None, upper: float | None) -> str:
    given = {"lower": lower, "upper": upper}
    bounds = [f"{side} = {bound!r}".removesuffix(".0") for side, bound in given.items() if bound is not None]
    return f"censored({response}, {', '.join(bounds)})" if bounds else response


@dataclass(frozen=True)
class Censor(Change):
    """A value beyond a bound is recorded as that bound (Tobin 1958)."""

    kind = "censoring"
    lower: float | None
    upper: float | None

    def edit(self, model: Editor) -> None:
        likelihood = model.hierarchy.likelihood
        if likelihood.kind not in CENSORABLE or (likelihood.wrapper and not likelihood.bounds):
            raise NotApplicable(NO_SUCH_MODEL)
        model.replace_likelihood(pm.Censored.dist(model.law, self.lower, self.upper))

    def reword(self, formula: FormulaText) -> FormulaText | None:
        if formula.family is None or formula.family.name not in CAN_BE_CENSORED or "|" in formula.response:
            return None
        return formula.with_response(_censored(formula.response, self.lower, self.upper))


@dataclass(frozen=True)
class ReplaceLaw(Change):
    """The predictor stands under another family and link, as in `from_formula`. All else of the old law goes."""

    kind = "response_law"
    family: str
    link: str
    trials: int | None = None
    lower: float | None = None
    upper: float | None = None
    zero_terms: tuple[Regressor, ...] = ()
    """What the log odds of a hurdle's zero depend on."""

    @property
    def law(self) -> ResponseFamily:
        return choose(self.family, self.link)

    def _response(self, hierarchy: Hierarchy) -> ResponseValues:
        y, bounds = hierarchy.y, (self.lower, self.upper)
        if not self.law.likelihood.has_cutpoints:
            return ResponseValues("y", y, None if self.trials is None else np.full(len(y), self.trials), bounds=bounds)
        if len(np.unique(y)) > MAX_CATEGORIES:
            raise NotApplicable("the response has too many values to be grades")
        return graded("y", y)

    def declare_priors(self, original: Original, copier: Copier) -> None:
        hierarchy, level = original.hierarchy, None
        if not self.law.likelihood.has_cutpoints:
            level = predictor_scale(self._response(hierarchy), self.law.link)[0]
            level -= float(additive_offset(hierarchy)[hierarchy.observed].mean())
        weaken_priors(original, copier, level)

    def edit(self, model: Editor) -> None:
        response = self._response(model.hierarchy)

        def spread(name: str, prior: Any) -> Any:
            return pm.modelcontext(None).register_rv(prior, model.name(name))

        def psi() -> Any:
            if not self.zero_terms:
                return pm.Beta(model.name("psi"), 1, 1)
            return pt.sigmoid(-(pm.Normal(model.name("b_zero"), 0, 2.5) + linear(model, "zero_by", self.zero_terms, 1)))

        in_graph = dataclasses.replace(response, trials=None if self.trials is None else np.array(self.trials))
        model.replace_likelihood(self.law.law(model.predictor, in_graph, spread, psi))
        model.responses, model.grades = response.values.astype(float), response.grades

    def reword(self, formula: FormulaText) -> FormulaText | None:
        if formula.family is None or formula.log_precisions:
            return None
        response = formula.response
        whole = response if re.fullmatch(r"[\w.]+|`[^`]+`", response) else f"({response})"
        left = f"cbind({response}, {self.trials} - {whole})" if self.trials else response
        terms = dict.fromkeys(formula.spelled(term.covariate) for term in self.zero_terms)
        return formula.with_response(_censored(left, self.lower, self.upper)).with_law(self.law, terms)

    def contains(self, other: Change) -> bool:
        as_poisson = dataclasses.replace(self, family=self.family.replace("negativebinomial", "poisson"))
        return other in (self, as_poisson)
