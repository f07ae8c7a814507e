"""The response has the wrong law altogether: skewed amounts, counts, scores or proportions that are fitted as normal.

The values that the response takes say which other laws are possible. Those are not nested in the user's, and are
ranked by AIC on the scale of the response.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from pmcheck import policy
from pmcheck.causes import injection, symptoms
from pmcheck.causes.by_grouping import seen_by_name
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.dispersion import Dispersion
from pmcheck.causes.error_variance import ErrorVariance
from pmcheck.causes.link import Link
from pmcheck.causes.scores import Directed
from pmcheck.causes.terms import mean_span
from pmcheck.changes.change import Change, regressors
from pmcheck.changes.response import CENSORABLE, Censor, ReplaceLaw
from pmcheck.checks.base import Group, Lead, Test
from pmcheck.errors import Irrelevant, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.mean import offset_of
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.integration.families.mixtures import log_sum
from pmcheck.integration.posterior import Posterior
from pmcheck.kernels.derivative import with_derivatives
from pmcheck.kernels.expr import substitute

_LAWS = {
    "lognormal": ("LogNormal", "log", "pm.LogNormal, whose mu is the predictor"),
    "gamma": ("Gamma", "log", "pm.Gamma with a log link"),
    "beta": ("Beta", "logit", "pm.Beta with a logit link"),
    "poisson": ("Poisson", "log", "pm.Poisson with a log link"),
    "negativebinomial": ("NegativeBinomial", "log", "pm.NegativeBinomial with a log link"),
    "binomial": ("Binomial", "logit", "pm.Binomial with a logit link"),
    "ordinal": ("Categorical", "logit", "pm.OrderedLogistic, with cut points in place of the intercept"),
    "hurdle_lognormal": ("LogNormal", "log", "pm.HurdleLogNormal, whose mu is the predictor"),
    "hurdle_gamma": ("Gamma", "log", "pm.HurdleGamma with a log link"),
}
"""For each of a formula's families: PyMC's name for its law, its link, and what to write."""
_IN_WORDS = {"negativebinomial": "negative binomial", "poisson": "Poisson"}


class _Values:
    """What the responses are like."""

    def __init__(self, y: np.ndarray) -> None:
        self.y = y
        self.levels, counts = np.unique(y, return_counts=True)
        self.step = float(np.diff(self.levels).min())
        """The precision with which they were recorded, as far as they show it."""
        self.are_counts = self.step == 1 and self.levels[0] >= 0 and not (self.levels % 1).any()
        gaps = np.diff(self.levels)
        self.are_grades = 2 < len(self.levels) <= policy.MAX_GRADES and np.allclose(gaps, self.step, 1e-6, 0)
        are_few = 2 < len(self.levels) <= min(2 * policy.MAX_GRADES, len(y) / policy.ROWS_A_GRADE)
        is_rounded = np.allclose(gaps / self.step, np.round(gaps / self.step)) and np.median(gaps) < 1.5 * self.step
        self.are_uneven_grades = are_few and not is_rounded
        self.floor, self.ceiling = (
            float(self.levels[end]) if counts[end] >= policy.MIN_PILE and counts[end] > counts[inner] else None
            for end, inner in ((0, 1), (-1, -2))
        )
        sides = (self.floor, gaps[: policy.MAX_GRADES]), (self.ceiling, gaps[-policy.MAX_GRADES :])
        near = [own.min() for pile, own in sides if pile is not None]
        self.precision = float(min(near, default=self.step))
        """The same beside any pile. That of a square root, say, is far coarser near zero."""
        top = self.levels[-1]
        has_maximum = top <= policy.MAX_TRIALS and (counts[-1] >= policy.MIN_PILE or top % 5 == 0)
        self.trials = int(top) if self.are_counts and has_maximum else None

    @property
    def could_be_poisson(self) -> bool:
        """Covariates and effects only add to a count's variance, so it cannot lie clearly below the mean."""
        return bool(special.chdtr(len(self.y) - 1, len(self.y) * self.y.var() / self.y.mean()) > policy.TOO_REGULAR)

    def in_words(self, law: str) -> str:
        """What allows that law."""
        counts = dict.fromkeys(("poisson", "negativebinomial"), "is a whole number from 0")
        others = {"ordinal": f"has only {len(self.levels)} grades", "beta": "lies between 0 and 1"}
        return (counts | others | {"binomial": f"is a whole number from 0 to {self.trials}"}).get(law, "is positive")


def _own_column(hierarchy: Hierarchy) -> int:
    """The data column that holds each row's own response."""
    for k, index in hierarchy.response_index.items():
        if (index == hierarchy.source_row)[hierarchy.observed].all():
            return k
    raise NotApplicable("it needs rows that each hold one response")


def _candidate_laws(hierarchy: Hierarchy, values: _Values) -> Iterator[ReplaceLaw]:
    def law(family: str, **options: object) -> ReplaceLaw:
        return ReplaceLaw(family, _LAWS[family][1], **options)  # type: ignore[arg-type]

    least, greatest = values.levels[[0, -1]]
    is_discrete = not hierarchy.is_continuous
    if len(values.levels) == 2:
        yield from [law("binomial", trials=1)] * (values.trials == 1)
        return
    if values.are_counts:
        ceiling = None if values.are_grades else values.ceiling
        is_new = not hierarchy.likelihood.is_count  # overdispersion is another cause
        is_new &= ceiling is not None or values.could_be_poisson
        yield from [law("poisson", upper=ceiling), law("negativebinomial", upper=ceiling)] * is_new
        yield from [law("binomial", trials=values.trials)] * bool(values.trials)
    if values.are_grades or values.are_uneven_grades:
        yield law("ordinal")
    if values.are_grades:
        return
    if least > 0 and not is_discrete:
        yield from [law("beta")] * bool(greatest < 1 and values.floor is None and values.ceiling is None)
        yield from (law(family, lower=values.floor, upper=values.ceiling) for family in ("lognormal", "gamma"))
    elif values.floor == 0 and not is_discrete and np.median(values.y[values.y > 0]) > policy.MAX_GRADES * values.step:
        span = mean_span(hierarchy)
        in_mean = [c for c in hierarchy.labels.covariates.values() if not span.new(c.columns).any()]
        terms = tuple(column for c in in_mean for column in regressors(c, hierarchy.observed))
        yield from (law(family, zero_terms=terms) for family in ("hurdle_lognormal", "hurdle_gamma"))


def _has_other_means(hierarchy: Hierarchy) -> bool:
    """Whether the predictor is the whole of the mean, so that it could stand under another link."""
    likelihood, formula = hierarchy.likelihood, hierarchy.labels.formula
    is_weighted = bool(formula and formula.log_precisions) or (likelihood.kind == "Normal" and not likelihood.spread)
    if len(likelihood.predictors) != 1 or hierarchy.predictor or is_weighted or offset_of(hierarchy) is not None:
        return False
    scales = {thetas(len(hierarchy.parameters))[j] for j in (*likelihood.scale, *likelihood.spread)}
    beside = (
        (hierarchy.channel > 0) & (hierarchy.slot < 0) & [not c.variables <= scales for c in hierarchy.coefficients]
    )
    data = np.delete(hierarchy.data, list(hierarchy.response_index), axis=1)
    varies = np.ptp(np.hstack([data, hierarchy.design[:, beside]])[hierarchy.observed], axis=0).any()
    return likelihood.is_sequential or not varies


def _other_laws(hierarchy: Hierarchy, values: _Values) -> list[Censor | ReplaceLaw]:
    likelihood = hierarchy.likelihood
    floor = values.floor if hierarchy.is_continuous else None  # too many zeros are another cause
    own = tuple(bound if math.isfinite(bound) else None for bound in likelihood.bounds or (math.inf, math.inf))
    bounds = tuple(
        pile if pile is not None else bound for pile, bound in zip((floor, values.ceiling), own, strict=True)
    )
    can_be_censored = likelihood.kind in CENSORABLE and (likelihood.bounds or not likelihood.wrapper)
    found: list[Censor | ReplaceLaw] = []
    if can_be_censored and bounds != own and len(values.levels) > 2 and not values.are_grades:
        found.append(Censor(*bounds))
    if _has_other_means(hierarchy) and (likelihood.wrapper != "Censored" or likelihood.bounds):
        for law in _candidate_laws(hierarchy, values):
            same_zeros = law.family.startswith("hurdle") == (likelihood.wrapper == "Hurdle")
            found += [law] * (_LAWS[law.family][0] != likelihood.kind or not same_zeros)
    return found


class _SkewAndPiles(Directed):
    """E[Σ (ℓ‴ + 3ℓ′ℓ″ + ℓ′³)], which is the errors' skewness if they are normal; and the rows at each pile."""

    def __init__(self, fit: Fitted, values: _Values, laws: list[Censor | ReplaceLaw]) -> None:
        hierarchy = fit.hierarchy
        predictor = [hierarchy.channels[hierarchy.predictor]]
        _, first, second = with_derivatives(hierarchy.tail, predictor)
        self.skew = with_derivatives(second, predictor)[1] + first * (3 * second + first * first)
        self.laws = laws
        self.column = _own_column(hierarchy)
        self.reach = max(values.step / 2, policy.PILE_WIDTH * float(values.y.std()))
        is_plain = hierarchy.is_continuous and hierarchy.likelihood.wrapper is None
        censored = hierarchy.likelihood.bounds or ()
        piles = (values.floor if is_plain else None, values.ceiling)
        self.piles = [pile for pile in piles if pile is not None and pile not in censored]
        self.approximate = range(1, 1 + len(self.piles))
        self.groups = [Group([k]) for k in range(1 + len(self.piles))]

    def terms(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        sample = posterior.sample
        skew = posterior.row_means(posterior.row_values([self.skew])[:, 0])
        piled = np.abs(sample.data[:, [self.column]] - self.piles) < self.reach
        variance = sample.sum_rows(np.abs(posterior.row_information[:, None]) ** 3)
        indicators = sample.sum_rows(np.column_stack([skew, piled]))
        return indicators, np.column_stack([variance, np.ones((len(sample), len(self.piles)))])


def _as_probability(fit: Fitted, values: _Values) -> float:
    """What turns a log-likelihood into the log probability of the responses as they were recorded.

    A density stands for the interval of one step around its value. So a pile among otherwise untied values counts
    heavily against a law that has only a density for it.
    """
    hierarchy = fit.hierarchy
    likelihood = hierarchy.likelihood
    if not hierarchy.is_continuous:
        return 0.0
    exact = likelihood.bounds or [0.0] * (likelihood.wrapper == "Hurdle")
    total = float((~np.isin(values.y, exact)).sum()) * math.log(values.precision)
    if likelihood.wrapper or values.step < policy.COARSE * values.y.std():
        return total
    y = hierarchy.data_variables[_own_column(hierarchy)]
    offsets, weights = special.roots_legendre(7)
    moved = [substitute([hierarchy.tail], {y: y + float(t) * values.step / 2})[0] - hierarchy.tail for t in offsets]

    def log_ratios(part: Posterior) -> np.ndarray:
        logs = part.row_values(moved).swapaxes(0, 1) + np.log(weights / 2)[:, None, None]
        return part.row_means(log_sum(logs)[0])

    posterior = (
        fit.posterior if fit.view or hierarchy.clusters.structure == "clustered" else seen_by_name(fit, None).posterior
    )
    return total + float(symptoms.by_row(posterior, log_ratios)[posterior.hierarchy.observed].sum())


class _OtherLaw(Rival):
    is_nested = False
    depends_on_responses = True

    def __init__(self, fit: Fitted, lead: Lead, change: Censor | ReplaceLaw, values: _Values, n_laws: int) -> None:
        super().__init__(fit, lead)
        self.change, self.values = change, values
        self.log_choices = math.log(n_laws)
        self.bounds = {side: at for side, at in (("lower", change.lower), ("upper", change.upper)) if at is not None}
        self.law = change.family if isinstance(change, ReplaceLaw) else ""
        self.rescales = bool(self.law)
        self.beats_patches = values.are_grades or self.law == "ordinal"  # their densities can spike at a grade
        name = _IN_WORDS.get(self.law, self.law.replace("_", " "))
        self.label = f"censored {name}".strip() if self.bounds and name else name or "censoring"
        piles = [0.0] if self.law.startswith("hurdle") else list(self.bounds.values())
        self.rough_size = {"share": float(np.isin(values.y, piles).mean())} if piles else {}
        if not piles and not values.are_grades:
            self.most_evidence = 0.0  # only its fit can say that this law is better
        scale = f"now on the {_LAWS[self.law][1]} scale" if self.law else "still on the scale of the response"
        part = " before censoring" * bool(self.bounds) + " where it is not zero" * self.law.startswith("hurdle")
        self.meaning = f"The coefficients are {scale}" + f", and describe the response{part}" * bool(part) + "."
        if piles and self.hierarchy.is_continuous:
            self.meaning += " Its log-likelihood holds chances where the other has densities, so go by the `gain`."

    def changes(self) -> tuple[Change, ...]:
        return (self.change,)

    @functools.cached_property
    def _own(self) -> float:
        return _as_probability(self.fit, self.values)

    def surplus(self, wider: Fitted) -> float:
        return _as_probability(wider, self.values) - self._own

    def describe(self, size: Size) -> str:
        places = {"lower": "its floor", "upper": "its ceiling"}
        if "share" not in size:
            article = "an" if self.law == "ordinal" else "a"
            what = self.values.in_words(self.law)
            return f"The response {what}, and follows {article} {self.label} law more closely."
        at = " or ".join(f"{places[side]} of {bound:g}" for side, bound in self.bounds.items()) or "zero"
        return f"The response piles up at {at}, where {size['share']:.1%} of the rows lie."

    def advise(self, size: Size) -> str:
        bounds = ", ".join(f"{side}={bound:g}" for side, bound in self.bounds.items())
        if not isinstance(self.change, ReplaceLaw):
            return f"If values beyond that were recorded there, wrap the likelihood in pm.Censored with {bounds}."
        how = f", inside pm.Censored with {bounds}" * bool(bounds) + f" and n={self.change.trials}" * bool(
            self.change.trials
        )
        how += ", and let the chance of a zero depend on the covariates" * bool(self.change.zero_terms)
        how += " and the grades numbered from 0" * (self.law == "ordinal")
        return (
            f"Use {_LAWS[self.law][2]}{how}. The predictor is then on another scale, so the wider model has weak "
            "priors in place of those for its coefficients and standard deviations."
        )

    def symptom(self) -> Symptom:
        return symptoms.quantiles("The responses", "response", lambda posterior: posterior.sample.y[0])


@dataclass(frozen=True)
class Response(Cause):
    """The response needs another law: the rows' skewness, and the number that lie at the least or the greatest value.

    As a fault, the share of the responses that the strength gives is recorded at a ceiling.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ trt + lbase + (1 | subject)", "models/data/epil.csv")
    >>> pmcheck.check(model, pmcheck.checks.Response(), bootstrap=0).findings[0].formula
    'y ~ trt + lbase + (1 | subject), family = negativebinomial, link = log'
    """

    name: ClassVar[str] = "response"
    assumption = "the response's law"
    about_rows = True
    takes_covariate = False
    replaces_law = True

    def bind(self, fit: Fitted) -> Test:
        hierarchy = fit.hierarchy
        is_categorical = hierarchy.likelihood.kind in (None, "Bernoulli", "Categorical")
        if is_categorical or hierarchy.likelihood.trials is not None or len(hierarchy.simulator.observed) > 1:
            raise Irrelevant("the response is categorical or counts successes, or there are several")
        values = _Values(fit.responses)
        if not (laws := _other_laws(hierarchy, values)):
            raise Irrelevant("the response's values allow no other law that pmcheck can write into this model")
        hierarchy.require_rows()
        hierarchy.require_smooth()
        return _SkewAndPiles(fit, values, laws).anchored(fit)

    def seconded_by(self, fit: Fitted) -> tuple[str, ...]:
        return Dispersion.name, ErrorVariance.name, Link.name

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        if not isinstance(lead.test, _SkewAndPiles):
            return []
        values = _Values(fit.responses)
        return [_OtherLaw(fit, lead, law, values, len(lead.test.laws)) for law in lead.test.laws]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength, 0, 0.9)

        def draw(rng: np.random.Generator) -> np.ndarray:
            y = fit.marginal.simulate(rng)
            return np.minimum(y, np.quantile(y, 1 - strength, method="higher"))

        return draw
