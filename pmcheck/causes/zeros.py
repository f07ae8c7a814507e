"""The counts have more zeros than the likelihood allows, or fewer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pmcheck import policy
from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.scores import Directed, counts_events, is_binary
from pmcheck.changes import laws
from pmcheck.changes.change import Change
from pmcheck.checks.base import Lead, Test
from pmcheck.errors import Irrelevant, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.mean import Predictor
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.posterior import Posterior
from pmcheck.kernels.expr import ZERO, apply, exp, substitute

_COUNTS = ("Poisson", "NegativeBinomial", "Binomial", "BetaBinomial")


def _require_counts(fit: Fitted) -> None:
    likelihood = fit.hierarchy.likelihood
    if likelihood.kind not in _COUNTS or (is_binary(fit) and not counts_events(fit)):
        raise Irrelevant("the response is not a plain count")
    if likelihood.wrapper is not None:
        raise Irrelevant("the model has its own treatment of some counts")
    if counts_events(fit):
        raise NotApplicable("no row has more than one event, as in a survival model")


class _Zeros(Directed):
    """E[Σ (1{y = 0} − f(0)) / (f(0) + c)]."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        responses = [hierarchy.data_variables[k] for k in hierarchy.response_index]
        self.chance = exp(substitute([hierarchy.tail], dict.fromkeys(responses, ZERO))[0])
        self.excess = apply("eq", responses[0], 0) - self.chance

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        weight = 1 / (self.chance + policy.TYPICAL_EXCESS_ZEROS)
        values = posterior.row_values([self.excess * weight, self.chance * (1 - self.chance) * weight**2])
        sums = posterior.sample.sum_rows(posterior.row_means(values))
        return sums[:, :1], sums[:, 1:]


class _OtherZeros(Rival):
    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        assert isinstance(lead.test, _Zeros)
        self.test = lead.test
        self.kind = str(self.hierarchy.likelihood.kind)
        chances = symptoms.by_row(fit.posterior, lambda part: self._expected(part, self.test.chance))
        self.rough_size = {"observed": float((fit.responses == 0).mean()), "expected": float(chances.mean())}

    @staticmethod
    def _expected(posterior: Posterior, expression: Any) -> np.ndarray:
        return posterior.row_means(posterior.row_values([expression])[:, 0])

    def _shares(self, size: Size) -> str:
        return f"{size['observed']:.1%} of the rows are zero, where the model expects {size['expected']:.1%}"

    def symptom(self) -> Symptom:
        def excess(posterior: Posterior) -> np.ndarray:
            return symptoms.by_row(posterior, lambda part: self._expected(part, self.test.excess))

        x = Predictor(self.hierarchy, self.fit.theta).fixed
        return symptoms.binned("Zeros beyond those expected", "fixed part of the predictor", "share of rows", x, excess)


class _Inflated(_OtherZeros):
    label = "zero inflation"
    meaning = "The coefficients now describe the rows that are not among the further zeros."
    starts = (float(special.logit(1 - policy.TYPICAL_EXCESS_ZEROS)),)

    def changes(self) -> tuple[Change, ...]:
        return (laws.InflateZeros(),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        return self.rough_size | {"inflation": 1 - float(added[0])}

    def describe(self, size: Size) -> str:
        extra = (
            f" About {size['inflation']:.0%} of the rows are zero whatever their mean." if "inflation" in size else ""
        )
        return f"There are too many zeros: {self._shares(size)}.{extra}"

    def advise(self, size: Size) -> str:
        law = "pm.Mixture with pm.DiracDelta.dist(0)" if self.kind == "BetaBinomial" else f"pm.ZeroInflated{self.kind}"
        return f"Use {law}, or a hurdle if zeros arise in a process of their own."


class _Thinned(_OtherZeros):
    """Only a share of the zeros are seen. If the data have none, that share is 0 and the law is truncated."""

    starts = (0.0,)

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.truncated = self.rough_size["observed"] == 0
        self.label = "truncation at zero" if self.truncated else "fewer zeros"

    def changes(self) -> tuple[Change, ...]:
        return (laws.TruncateZeros() if self.truncated else laws.ThinZeros(),)

    def describe(self, size: Size) -> str:
        if self.truncated:
            return f"No count is zero, where the model expects {size['expected']:.1%} of them to be."
        return f"There are too few zeros: {self._shares(size)}."

    def advise(self, size: Size) -> str:
        if self.truncated:
            return f"If a zero cannot be recorded, use pm.Truncated with pm.{self.kind}.dist and lower=1."
        return "Give the zeros a probability of their own, as a hurdle model does, and look for zeros that were lost."


@dataclass(frozen=True)
class Zeros(Cause):
    """More zeros than the likelihood allows, or fewer: E[Σ (1{y = 0} − f(0)) / (f(0) + 0.1)].

    As a fault, each row is set to zero with the strength as its probability.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("count ~ mined + (1 | site)", "models/data/salamander_counts.csv", "poisson")
    >>> "ZeroInflatedPoisson" in pmcheck.check(model, pmcheck.checks.Zeros(), bootstrap=0).findings[0].advice
    True
    """

    name: ClassVar[str] = "zeros"
    assumption = "the share of zeros"
    about_rows = True
    takes_covariate = False

    def bind(self, fit: Fitted) -> Test:
        _require_counts(fit)
        return _Zeros(fit.hierarchy).anchored(fit)

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        return [(_Inflated if lead.step[0] > 0 else _Thinned)(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength, 0, 1)
        _require_counts(fit)
        return lambda rng: fit.marginal.simulate(rng) * (rng.random(len(fit.responses)) >= strength)
