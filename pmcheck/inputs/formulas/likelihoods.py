"""The response families and links that a formula can ask for, as PyMC distributions."""

import dataclasses
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pmcheck.errors import DataError
from pmcheck.inputs import laws
from pmcheck.inputs.formulas import responses
from pmcheck.inputs.formulas.columns import Columns
from pmcheck.inputs.formulas.responses import ResponseValues, Weights
from pmcheck.inputs.formulas.syntax import Syntax

ROW = "row"
PARAMETER_NAMES = ("sigma", "alpha", "kappa", "nu", "phi", "psi", "cutpoints")


@dataclass(frozen=True)
class LinkFunction:
    """``forward`` takes a mean to the linear predictor's scale, and ``mean`` builds the way back."""

    name: str
    forward: Callable[[Any], Any]
    mean: Callable[[Any], Any]


_LINKS = {
    link.name: link
    for link in [
        LinkFunction("identity", lambda mu: mu, lambda eta: eta),
        LinkFunction("log", np.log, pt.exp),
        LinkFunction("inverse", lambda mu: 1 / mu, pt.reciprocal),
        LinkFunction("sqrt", np.sqrt, pt.square),
        LinkFunction("logit", special.logit, pt.sigmoid),
        # erfc and expm1 keep small probabilities from rounding to zero.
        LinkFunction("probit", special.ndtri, lambda eta: pt.erfc(-eta / np.sqrt(2)) / 2),
        LinkFunction("cloglog", lambda p: np.log(-np.log1p(-p)), lambda eta: -pt.expm1(-pt.exp(eta))),
        LinkFunction("loglog", lambda p: -np.log(-np.log(p)), lambda eta: pt.exp(-pt.exp(-eta))),
    ]
}

Spread = Callable[[str, Any], Any]
"""From the name and the prior of a family's dispersion parameter to its value in each row."""


def _sigma(y: ResponseValues, spread: Spread) -> Any:
    if y.errors is not None:
        return y.errors
    if y.precisions is None:
        return spread("sigma", pm.HalfNormal.dist(y.values.std()))
    typical = np.exp(np.log(y.precisions).mean() / 2)
    return spread("sigma", pm.HalfNormal.dist(y.values.std() * typical)) * y.precisions**-0.5


def _gaussian(eta: Any, link: LinkFunction, y: ResponseValues, spread: Spread) -> Any:
    return pm.Normal.dist(link.mean(eta), _sigma(y, spread))


def _student(eta: Any, link: LinkFunction, y: ResponseValues, spread: Spread) -> Any:
    return pm.StudentT.dist(mu=link.mean(eta), sigma=_sigma(y, spread), nu=pm.Gamma("nu", 2, 0.1))


def _binomial(eta: Any, link: LinkFunction, y: ResponseValues, spread: Spread) -> Any:
    chance = {"logit_p": eta} if link.name == "logit" else {"p": link.mean(eta)}
    return pm.Bernoulli.dist(**chance) if y.trials is None else pm.Binomial.dist(y.trials, **chance)


def _beta_binomial(eta: Any, link: LinkFunction, y: ResponseValues, spread: Spread) -> Any:
    mean = link.mean(eta)
    kappa = spread("kappa", pm.LogNormal.dist(2, 2))
    return pm.BetaBinomial.dist(n=y.trials, alpha=mean * kappa, beta=(1 - mean) * kappa)


def _poisson(eta: Any, link: LinkFunction, y: ResponseValues, spread: Spread) -> Any:
    return pm.Poisson.dist(link.mean(eta))


def _negative_binomial(eta: Any, link: LinkFunction, y: ResponseValues, spread: Spread) -> Any:
    return pm.NegativeBinomial.dist(mu=link.mean(eta), alpha=spread("alpha", pm.LogNormal.dist(0, 2)))


def _linear_negative_binomial(eta: Any, link: LinkFunction, y: ResponseValues, spread: Spread) -> Any:
    """The variance is the mean times 1 + phi."""
    phi = spread("phi", pm.LogNormal.dist(0, 2))
    return pm.NegativeBinomial.dist(n=link.mean(eta) / phi, p=1 / (1 + phi))


def _gamma(eta: Any, link: LinkFunction, y: ResponseValues, spread: Spread) -> Any:
    alpha = spread("alpha", pm.LogNormal.dist(0, 2))
    return pm.Gamma.dist(alpha, alpha / link.mean(eta))


def _lognormal(eta: Any, link: LinkFunction, y: ResponseValues, spread: Spread) -> Any:
    """The predictor is the mean of the logarithm."""
    return pm.LogNormal.dist(eta, spread("sigma", pm.HalfNormal.dist(np.log(y.values[y.values > 0]).std())))


def _beta(eta: Any, link: LinkFunction, y: ResponseValues, spread: Spread) -> Any:
    mean = link.mean(eta)
    kappa = spread("kappa", pm.LogNormal.dist(1, 2))
    return pm.Beta.dist(mean * kappa, (1 - mean) * kappa)


def ordinal_law(cutpoints: Any, eta: Any, link: LinkFunction) -> Any:
    """The probability of each category, along the last axis. The cut points may differ between rows."""
    below = link.mean(cutpoints - eta[..., None])
    edge = pt.zeros_like(eta)[..., None]
    return pt.concatenate([below, edge + 1], axis=-1) - pt.concatenate([edge, below], axis=-1)


def cumulative_link(eta: np.ndarray, cutpoints: np.ndarray, probabilities: np.ndarray) -> LinkFunction | None:
    """The link under which `ordinal_law` gives these probabilities, if there is one."""
    with np.errstate(all="ignore"):
        below = probabilities.cumsum(axis=-1)[..., :-1]
        inside = (below > 1e-6) & (below < 1 - 1e-6)
        for link in (_LINKS[name] for name in _UNIT):
            if inside.any() and np.allclose(
                link.forward(below)[inside], (cutpoints - eta[..., None])[inside], atol=1e-6
            ):
                return link
    return None


def _ordinal(eta: Any, link: LinkFunction, y: ResponseValues, spread: Spread) -> Any:
    """P(y ≤ k) = F(cutpoint k − eta). The prior means are in order, so they serve as the starting point."""
    shares = np.bincount(y.values).cumsum()[:-1] / len(y.values)
    cutpoints = pm.Normal("cutpoints", link.forward(shares), 10, transform=pm.distributions.transforms.ordered)
    return pm.Categorical.dist(p=ordinal_law(cutpoints, eta, link))


INFLATED = "zero_inflated_"
TRUNCATED = "truncated_"
HURDLE = "hurdle_"
"""What may stand before a family's name, to say how it treats zeros."""


@dataclass(frozen=True)
class ResponseLaw:
    """How to read a family's response and build its distribution. The first link is the default."""

    read: Callable[[Syntax, Columns], ResponseValues]
    build: Callable[[Any, LinkFunction, ResponseValues, Spread], Any]
    links: tuple[str, ...]
    zeros: tuple[str, ...] = ()
    read_weighted: Callable[[Syntax, Columns, Weights], ResponseValues] | None = None
    has_dispersion: bool = True
    has_cutpoints: bool = False


_UNIT = ("logit", "probit", "cloglog", "loglog")
_GAUSSIAN = ResponseLaw(responses.real, _gaussian, ("identity", "log", "inverse"), (), responses.with_precisions)
_COUNTS = ResponseLaw(responses.count, _poisson, ("log", "identity", "sqrt"), (INFLATED, TRUNCATED, HURDLE))
_TRIALS = ResponseLaw(
    responses.successes, _binomial, (*_UNIT, "log", "identity"), _COUNTS.zeros, responses.shares_of_trials
)
_LIKELIHOODS = {
    "gaussian": _GAUSSIAN,
    "t": dataclasses.replace(_GAUSSIAN, build=_student),
    "binomial": dataclasses.replace(_TRIALS, has_dispersion=False),
    "betabinomial": dataclasses.replace(_TRIALS, build=_beta_binomial, zeros=(INFLATED,)),
    "poisson": dataclasses.replace(_COUNTS, has_dispersion=False),
    "negativebinomial": dataclasses.replace(_COUNTS, build=_negative_binomial),
    "nbinom1": dataclasses.replace(_COUNTS, build=_linear_negative_binomial),
    "gamma": ResponseLaw(responses.positive, _gamma, ("inverse", "log", "identity"), (HURDLE,)),
    "lognormal": ResponseLaw(responses.positive, _lognormal, ("log",), (HURDLE,)),
    "beta": ResponseLaw(responses.proportion, _beta, _UNIT),
    "ordinal": ResponseLaw(responses.grade, _ordinal, _UNIT, has_dispersion=False, has_cutpoints=True),
}
CAN_BE_CENSORED = ("gaussian", "t", "lognormal", "gamma", "beta", "poisson", "negativebinomial")
_ALIASES = {
    "normal": "gaussian",
    "studentt": "t",
    "tfamily": "t",
    "bernoulli": "binomial",
    "negbin": "negativebinomial",
    "nbinom2": "negativebinomial",
    "zigamma": "gamma",
    "betafamily": "beta",
    "cumulative": "ordinal",
}
_SHORT = {"zip": f"{INFLATED}poisson", "zinb": f"{INFLATED}negativebinomial"}


@dataclass(frozen=True)
class ResponseFamily:
    """A likelihood, its link, and its treatment of zeros."""

    base: str
    link_name: str
    zeros: str = ""

    @property
    def name(self) -> str:
        return self.zeros + self.base

    @property
    def likelihood(self) -> ResponseLaw:
        return _LIKELIHOODS[self.base]

    @property
    def link(self) -> LinkFunction:
        return _LINKS[self.link_name]

    @property
    def exists(self) -> bool:
        return self.zeros in ("", *self.likelihood.zeros) and self.link_name in self.likelihood.links

    def with_ziformula(self) -> "ResponseFamily":
        """As in glmmTMB: a law that has zeros of its own is inflated, and any other gets a hurdle."""
        if not self.likelihood.zeros:
            takers = ", ".join(name for name, likelihood in _LIKELIHOODS.items() if likelihood.zeros)
            raise DataError(f"The {self.name} family takes no ziformula. These do: {takers}.")
        return dataclasses.replace(
            self, zeros=HURDLE if self.zeros == TRUNCATED else self.zeros or self.likelihood.zeros[0]
        )

    def response(self, node: Syntax, columns: Columns, weights: Weights | None) -> ResponseValues:
        likelihood = self.likelihood
        if node.is_call("censored"):
            if self.name not in CAN_BE_CENSORED:
                raise DataError(f"The {self.name} family cannot be censored. These can: {', '.join(CAN_BE_CENSORED)}.")
            return responses.censored(node, columns, lambda inner: self.response(inner, columns, weights))
        if weights is None:
            positive_part = self.zeros and likelihood.read is responses.positive
            response = (responses.positive_or_zero if positive_part else likelihood.read)(node, columns)
        elif likelihood.read_weighted:
            response = likelihood.read_weighted(node, columns, weights)
        else:
            raise DataError(
                f"The {self.name} family takes no weights: they are precisions for gaussian and t, and trials for "
                "binomial and betabinomial. For an exposure write offset(log(t)), and for frequencies repeat the rows."
            )
        several = response.trials is not None and response.trials.max() > 1
        if likelihood.read is responses.successes and not several and (self.zeros or likelihood.has_dispersion):
            raise DataError(
                f"The {self.name} family needs several trials in a row. Write cbind(successes, failures), or give a "
                "proportion with the trials as weights."
            )
        if self.zeros == TRUNCATED:
            responses.require_no_zeros(response, node, columns)
        elif self.zeros == HURDLE and response.values.all():
            raise DataError(f"`{node.text}` is never zero, so it has no hurdle. Counts can take a truncated family.")
        return response

    def law(self, eta: Any, response: ResponseValues, spread: Spread, psi: Callable[[], Any]) -> Any:
        """The distribution of the rows. `psi` makes the chance that a row is not one of the further zeros."""
        law = self.likelihood.build(eta, self.link, response, spread)
        if response.bounds != (None, None):
            return pm.Censored.dist(law, *response.bounds)
        if self.zeros == INFLATED:
            return laws.inflated(law, psi())
        if self.zeros and self.base == "lognormal":
            mu, sigma = law.owner.op.dist_params(law.owner)
            return pm.HurdleLogNormal.dist(psi(), mu=mu, sigma=sigma)
        if self.zeros and self.base == "gamma":
            shape, scale = law.owner.op.dist_params(law.owner)
            return pm.HurdleGamma.dist(psi(), alpha=shape, beta=1 / scale)
        return laws.truncated(law, psi() if self.zeros == HURDLE else None) if self.zeros else law


def choose(family: str, link: str | None) -> ResponseFamily:
    """Look up a family and its link, by our names or glmmTMB's. Case and punctuation do not matter."""
    wanted = _bare(_SHORT.get(_bare(family), family))
    zeros = next((prefix for prefix in (INFLATED, TRUNCATED, HURDLE) if wanted.startswith(_bare(prefix))), "")
    base = wanted.removeprefix(_bare(zeros))
    base = _ALIASES.get(base, base)
    if base not in _LIKELIHOODS or zeros not in ("", *_LIKELIHOODS[base].zeros):
        raise DataError(
            f"Unknown family {family!r}. Choose from: bernoulli, {', '.join(_LIKELIHOODS)}. Those for counts may have "
            f"{INFLATED}, {TRUNCATED} or {HURDLE} in front."
        )
    links = _LIKELIHOODS[base].links
    if link is not None and _bare(link) not in links:
        raise DataError(f"The {family} family has no link {link!r}. Choose from: {', '.join(links)}.")
    return ResponseFamily(base, links[0] if link is None else _bare(link), zeros)


def _bare(name: object) -> str:
    return re.sub(r"[-_. ]", "", str(name).lower())
