"""Rows vary more, or less, than the likelihood allows. Normal errors have a free variance, so there it is their law."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from pmcheck import policy
from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.scores import Directed, counts_events, is_binary
from pmcheck.causes.shape import hermite_size
from pmcheck.changes import laws
from pmcheck.changes.change import Change
from pmcheck.checks.base import Group, Lead, Test
from pmcheck.errors import Irrelevant, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.posterior import Posterior
from pmcheck.kernels.derivative import is_quadratic, with_derivatives
from pmcheck.kernels.expr import ZERO, Node, sqrt, substitute

MAX_TEMPERED_COUNT = 30
"""The Conway–Maxwell–Poisson law is a sum over the counts, so it is fitted only to small ones."""


def _curvature_needs_response(fit: Fitted) -> bool:
    hierarchy = fit.hierarchy
    curvature = with_derivatives(hierarchy.tail, [hierarchy.channels[hierarchy.predictor]])[2]
    responses = [hierarchy.data_variables[k] for k in hierarchy.response_index]
    (next_count,) = substitute([curvature], {y: y + 1 for y in responses})
    values = next(fit.posterior.pieces()).row_values([curvature, next_count])
    return not np.allclose(values[:, 0], values[:, 1], rtol=1e-6, atol=1e-6)


class _Excess(Directed):
    """E[Σ (ℓ′² + ℓ″) w]. The weight w must not depend on the response, so it is 1 unless ℓ″ is free of it."""

    degenerate = "a free dispersion, or an effect for each row, already takes up what it looks for"

    def __init__(self, fit: Fitted) -> None:
        hierarchy = fit.hierarchy
        self.weighted = hierarchy.likelihood.kind == "Poisson" and not _curvature_needs_response(fit)
        # A dispersion that has run to its edge takes up no further shortfall, so it counts as known.
        self.known = [j for j in hierarchy.likelihood.scale if j in fit.estimate.boundary]

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        curvatures = posterior.row_curvatures
        excess = posterior.row_slopes**2 + curvatures
        information = posterior.row_information
        if self.weighted:
            excess /= 1 - policy.TYPICAL_ROW_VARIANCE * curvatures
            information = information / (1 + policy.TYPICAL_ROW_VARIANCE * information)
        sums = posterior.sample.sum_rows(np.column_stack([posterior.row_means(excess), information**2]))
        return sums[:, :1], sums[:, 1:]

    def mean(self, posterior: Posterior) -> np.ndarray:
        """If the data's dispersion is on its edge, only refits with the same are like them."""
        curvatures = posterior.whole.unconstrained_hessian[self.known, self.known] if self.known else 0
        return super().mean(posterior) * (math.nan if np.max(np.abs(curvatures)) > policy.FLAT else 1)


def _standardised_error(hierarchy: Hierarchy) -> Node | None:
    """(y − mean) / sd as an expression, if a row's response is normal given the effects."""
    own = [
        k for k, index in hierarchy.response_index.items() if (index == hierarchy.source_row)[hierarchy.observed].all()
    ]
    if not own or not is_quadratic(hierarchy.tail, [hierarchy.data_variables[own[0]]]):
        return None
    _, slope, curvature = with_derivatives(hierarchy.tail, [hierarchy.data_variables[own[0]]])
    return -slope / sqrt(-curvature) if curvature is not ZERO else None


class _ErrorMoments(Directed):
    """The third and fourth Hermite moments of the standardised errors."""

    def __init__(self, error: Node) -> None:
        square = error * error
        self.moments = [error * (square - 3), square * (square - 6) + 3]
        self.groups = [Group([0, 1])]

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        sums = posterior.sample.sum_rows(posterior.row_means(posterior.row_values(self.moments)))
        return sums, np.ones_like(sums)


class _RowLaw(Rival):
    def symptom(self) -> Symptom:
        observed = self.hierarchy.observed
        return symptoms.quantiles(
            "Residuals of the rows", "standardised residual", lambda p: symptoms.residuals(p)[observed]
        )


def _moments_in_words(size: Size) -> str:
    return (
        f"The errors are not normal (skewness about {size['skewness']:.2f}, excess kurtosis about "
        f"{size['kurtosis']:.2f})."
    )


class _OtherErrors(_RowLaw):
    def __init__(self, fit: Fitted, lead: Lead, skewed: bool) -> None:
        super().__init__(fit, lead)
        self.skewed = skewed
        self.label = "skew-normal errors" if skewed else "Student t errors"
        self.rough_size = hermite_size(lead.step)
        self.starts = [1.5] if skewed else [2.0]
        self.depends_on_responses = skewed
        self.is_plain = not skewed

    def changes(self) -> tuple[Change, ...]:
        if self.hierarchy.likelihood.kind not in (("Normal",) if self.skewed else laws.StudentErrors.takes):
            return ()
        return (laws.SkewErrors(bool(self.rough_size["skewness"] >= 0)) if self.skewed else laws.StudentErrors(),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        return self.rough_size | {"slant" if self.skewed else "df": float(added[0])}

    def describe(self, size: Size) -> str:
        if "df" in size:
            return f"The errors are not normal: their tails are those of a t with {size['df']:.2g} degrees of freedom."
        return _moments_in_words(size)

    def advise(self, size: Size) -> str:
        if self.skewed:
            return "Use pm.SkewNormal for the rows, or transform the response."
        return "Use pm.StudentT for the rows."


class _LightTails(_RowLaw):
    """No t law has them, so there is nothing to fit."""

    label = "light tails"
    most_evidence = policy.LIGHT_TAILS_EVIDENCE

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.rough_size = hermite_size(lead.step)

    def describe(self, size: Size) -> str:
        return _moments_in_words(size)

    def advise(self, size: Size) -> str:
        return "Their tails are light. Look for a bounded or rounded response, or for a missing factor."


class _MoreVariable(_RowLaw):
    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.kind = self.hierarchy.likelihood.kind
        self.label = {"Poisson": "negative binomial", "Binomial": "beta-binomial"}.get(str(self.kind), "row effects")
        sd = math.sqrt(2 * lead.step[0])
        self.rough_size = {"sd": sd}
        log_sd = math.log(min(max(sd, 0.2), 1))
        self.starts = [{"Poisson": -2 * log_sd, "Binomial": 1.5 - 2 * log_sd}.get(str(self.kind), log_sd)]

    def changes(self) -> tuple[Change, ...]:
        if self.kind in ("Poisson", "Binomial"):
            return (laws.NegativeBinomialRows() if self.kind == "Poisson" else laws.BetaBinomialRows(),)
        return (laws.AddRowEffects(self.unit),) if self.kind in ("NegativeBinomial", "Gamma", "Beta") else ()

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        """As the standard deviation of a normal effect on the scale of the log or the logit."""
        if self.kind == "Poisson":
            return {"sd": math.sqrt(math.log1p(1 / added[0])), "alpha": float(added[0])}
        if self.kind == "Binomial":
            return {"sd": math.sqrt(2 * special.polygamma(1, added[0] / 2)), "kappa": float(added[0])}
        return {"sd": float(added[0])}

    def describe(self, size: Size) -> str:
        return f"Rows vary more than the likelihood allows, as if each had an effect with SD {size['sd']:.2g}."

    def advise(self, size: Size) -> str:
        if self.kind == "Poisson" and self.hierarchy.likelihood.wrapper == "Mixture":
            return "Use pm.ZeroInflatedNegativeBinomial."
        if self.kind == "Poisson" and self.hierarchy.likelihood.wrapper:
            return "Put pm.NegativeBinomial in the place of pm.Poisson, or add a normal effect for each row."
        if self.kind == "Categorical":
            return "Try a link with heavier tails, or let the scale of the responses differ between clusters."
        law = {"Poisson": "pm.NegativeBinomial", "Binomial": "pm.BetaBinomial"}
        if self.kind in law:
            return f"Use {law[self.kind]}, or add a normal effect for each row."
        return "Add a normal effect for each row to the predictor, or use a law with a heavier tail."


class _LessVariable(_RowLaw):
    label = "Conway–Maxwell–Poisson"
    depends_on_responses = True
    starts = (0.3,)

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        likelihood = self.hierarchy.likelihood
        on_edge = bool(set(likelihood.scale) & set(fit.estimate.boundary))
        self.is_poisson = likelihood.kind == "Poisson" or (likelihood.kind == "NegativeBinomial" and on_edge)
        self.has_dispersion = bool(likelihood.scale) and not on_edge
        self.rough_size = {"variance": 2 * float(lead.step[0])}

    def changes(self) -> tuple[Change, ...]:
        largest = int(self.fit.responses.max())
        if not self.is_poisson or self.hierarchy.likelihood.wrapper or largest > MAX_TEMPERED_COUNT:
            return ()
        return (laws.TemperCounts(largest + 4 * math.isqrt(largest) + 3),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        return self.rough_size | {"variance_ratio": 1 / float(added[0])}

    def describe(self, size: Size) -> str:
        if self.has_dispersion:
            return "The rows have a shorter tail than the likelihood gives them at their variance."
        ratio = (
            f": their variance is about {size['variance_ratio']:.2g} times their mean"
            if "variance_ratio" in size
            else ""
        )
        return f"Rows vary less than the likelihood says{ratio}."

    def advise(self, size: Size) -> str:
        if self.is_poisson:
            return (
                "Use a Conway–Maxwell–Poisson law, or pm.Binomial if the counts have a ceiling. Look for repeated rows."
            )
        return "Look for repeated or rounded rows, or use a law with lighter tails."


@dataclass(frozen=True)
class Dispersion(Cause):
    """Rows vary too much or too little: E[Σ(ℓ′² + ℓ″)]; for normal errors, their skewness and tails.

    As a fault, the first standardised effect gains strength × e, with a normal e for each row.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ trt + lbase + (1 | subject)", "models/data/epil.csv", "poisson")
    >>> "NegativeBinomial" in pmcheck.check(model, pmcheck.checks.Dispersion(), bootstrap=0).findings[0].advice
    True
    """

    name: ClassVar[str] = "dispersion"
    assumption = "how much the rows vary"
    about_rows = True
    takes_covariate = False

    def bind(self, fit: Fitted) -> Test:
        if counts_events(fit):
            raise NotApplicable("no row has more than one event, as in a survival model")
        if is_binary(fit):
            raise Irrelevant("a binary row cannot be overdispersed")
        fit.hierarchy.require_smooth()
        error = _standardised_error(fit.hierarchy)
        return (_Excess(fit) if error is None else _ErrorMoments(error)).anchored(fit)

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        if not isinstance(lead.test, _ErrorMoments):
            return [(_MoreVariable if lead.step[0] > 0 else _LessVariable)(fit, lead)]
        size = hermite_size(lead.step)
        skewed = size["skewness"] ** 2 / 6 > size["kurtosis"] ** 2 / 24  # each as its share of the statistic
        if size["kurtosis"] < 0:
            return [_OtherErrors(fit, lead, True) if skewed else _LightTails(fit, lead)]
        return [_OtherErrors(fit, lead, form) for form in dict.fromkeys([skewed, False])]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength, 0)
        cluster = fit.hierarchy.cluster
        return injection.by_row(fit, lambda z, rng: z[cluster] + strength * rng.standard_normal(len(cluster)))
