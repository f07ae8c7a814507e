"""A response that is recorded at a floor or a ceiling whenever it lies beyond: its mean, and its bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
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


def _completed(y: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Draw each uncensored row's bound from the Kaplan–Meier law of the bounds, given that it lies above the row."""
    is_censored = np.isfinite(upper)
    if is_censored.all() or not is_censored.any() or (upper != y)[is_censored].any():
        return upper
    times, counts = np.unique(y[is_censored], return_counts=True)
    at_risk = len(y) - np.searchsorted(np.sort(y), times, "right") + counts
    survival = np.r_[1, np.cumprod(1 - counts / at_risk)]
    levels = survival[np.searchsorted(times, y, "right")] * np.random.default_rng(0).random(y.shape)
    drawn = np.r_[times, np.inf][np.searchsorted(-survival[1:], -levels)]
    return np.where(is_censored, upper, np.where(drawn > y, drawn, np.inf))


def with_all_bounds(law: Variable, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Variable:
    """A censored law that has bounds only where they were reached, with one for every row.

    The likelihood is the same, but new responses are then censored as the data were, provided that censoring is
    independent of the responses and the covariates (Davison and Hinkley 1997).
    """
    given = [np.broadcast_to(bound, y.shape).ravel() * 1.0 for bound in (lower, upper)]
    whole = [-_completed(-y.ravel(), -given[0]), _completed(y.ravel(), given[1])]
    inputs = list(law.owner.inputs)
    for k, (old, new) in enumerate(zip(given, whole, strict=True), 1):
        if not np.array_equal(old, new) and inputs[k].ndim == y.ndim:
            inputs[k] = pt.constant(new.reshape(y.shape), dtype=inputs[k].dtype)
    return law if inputs == law.owner.inputs else law.owner.op(*inputs)
