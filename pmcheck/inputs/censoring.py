"""The mean of a response that is recorded at a floor or a ceiling whenever it lies beyond."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmcheck.compat import law_mean
from pmcheck.inputs.laws import kind_and_arguments


def _cdf(law: Variable, bound: Any) -> Any:
    return pt.exp(pm.logcdf(law, bound, warn_rvs=False))


def _normal(bound: float, mu: Any, sigma: Any) -> Any:
    z = (bound - mu) / sigma
    return mu * _cdf(pm.Normal.dist(), z) - sigma * pt.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _student(bound: float, nu: Any, mu: Any, sigma: Any) -> Any:
    z, law = (bound - mu) / sigma, pm.StudentT.dist(nu)
    return mu * _cdf(law, z) - sigma * (nu + z**2) / (nu - 1) * pt.exp(pm.logp(law, z, warn_rvs=False))


_MEANS_BELOW: dict[str, Callable[..., Any]] = {
    "Normal": _normal,
    "StudentT": _student,
    "LogNormal": lambda b, mu, sigma: pt.exp(mu + sigma**2 / 2) * _cdf(pm.LogNormal.dist(mu + sigma**2, sigma), b),
    "Gamma": lambda b, shape, scale: shape * scale * _cdf(pm.Gamma.dist(shape + 1, 1 / scale), b),
    "Beta": lambda b, alpha, beta: alpha / (alpha + beta) * _cdf(pm.Beta.dist(alpha + 1, beta), b),
    "Poisson": lambda b, mu: mu * _cdf(pm.Poisson.dist(mu), b - 1),
    "NegBinomial": lambda b, n, p: n * (1 - p) / p * _cdf(pm.NegativeBinomial.dist(n=n + 1, p=p), b - 1),
}
"""E[Y 1{Y ≤ b}], from b and the arguments of the law's operator. For a positive law it is by size bias."""


def censored_mean(law: Variable, lower: float, upper: float) -> Variable | None:
    """Of `law` once it is clipped. None for a law without a closed form."""
    kind, arguments = kind_and_arguments(law)
    if kind not in _MEANS_BELOW:
        return None
    below = _MEANS_BELOW[kind]
    mean = law_mean(law) if upper == math.inf else below(upper, *arguments) + upper * (1 - _cdf(law, upper))
    return mean if lower == -math.inf else mean - below(lower, *arguments) + lower * _cdf(law, lower)
