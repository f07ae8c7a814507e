"""Row-wise laws that PyMC lacks, and laws of counts with their zeros inflated or taken out.

`pm.Truncated` draws counts by rejection, which fails for a row whose mean is near zero, and it knows no mean.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmcheck.errors import NotApplicable

OWN_PREFIX = "Pmcheck"
"""Starts the name of each law that pmcheck defines. The first argument of such a law is its mean."""


def own_law(
    name: str, arguments: Sequence[Any], logp: Callable[..., Any], random: Callable[..., Any], dtype: str
) -> Variable:
    """A row-wise law that PyMC lacks. Its first argument must be its mean."""
    return pm.CustomDist.dist(*arguments, logp=logp, random=random, dtype=dtype, class_name=f"{OWN_PREFIX}{name}")


def inflated(law: Variable, psi: Any) -> Variable:
    """`law` with the probability `psi`, and otherwise zero: the graph of PyMC's own zero-inflated laws."""
    return pm.Mixture.dist(pt.stack([1 - psi, psi], axis=-1), [pm.DiracDelta.dist(0), law])


def _rest_of_interval(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    """The share of a unit interval that follows the first event of a Poisson process, given that there is one."""
    rate = rate.clip(1e-300)
    return (1 + np.log1p(rng.random(rate.shape) * np.expm1(-rate)) / rate).clip(1e-300)


def _positive_poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return 1 + rng.poisson(mean * _rest_of_interval(rng, mean))


def _positive_negative_binomial(rng: np.random.Generator, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The law is that of a Poisson process whose events each add a logarithmic count."""
    first = rng.logseries((1 - p).clip(1e-300, np.nextafter(1, 0)))
    return first + rng.negative_binomial((n * _rest_of_interval(rng, -n * np.log(p))).clip(1e-300), p)


def _positive_binomial(rng: np.random.Generator, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    """A trial succeeds if its part of the interval has an event."""
    later = np.floor(n * _rest_of_interval(rng, -n * np.log1p(-p))).clip(0, np.maximum(n - 1, 0))
    return 1 + rng.binomial(later.astype(np.int64), p)


@dataclass(frozen=True)
class _Counts:
    """Each function takes the arguments of pytensor's operator for the law."""

    law: Callable[..., Variable]
    mean: Callable[..., Any]
    log_chance_of_zero: Callable[..., Any]
    positive: Callable[..., np.ndarray]
    """Exact draws, given that they are not zero."""


COUNTS = {
    "Poisson": _Counts(lambda mean: pm.Poisson.dist(mean), lambda mean: mean, lambda mean: -mean, _positive_poisson),
    "NegBinomial": _Counts(
        lambda n, p: pm.NegativeBinomial.dist(n=n, p=p),
        lambda n, p: n * (1 - p) / p,
        lambda n, p: n * pt.log(p),
        _positive_negative_binomial,
    ),
    "Binomial": _Counts(
        lambda n, p: pm.Binomial.dist(n, p), lambda n, p: n * p, lambda n, p: n * pt.log1p(-p), _positive_binomial
    ),
}


def _truncated_logp(kind: str, y: Any, mean: Any, *arguments: Any) -> Any:
    counts = COUNTS[kind]
    positive = pm.logp(counts.law(*arguments), y) - pt.log1mexp(counts.log_chance_of_zero(*arguments))
    return pt.switch(y > 0, positive, -np.inf)


def _truncated_random(kind: str, mean: Any, *arguments: Any, rng: np.random.Generator, size: Any) -> Any:
    return COUNTS[kind].positive(rng, *(np.broadcast_to(argument, size) for argument in arguments))


def _hurdle_logp(kind: str, y: Any, mean: Any, psi: Any, *arguments: Any) -> Any:
    return pt.switch(pt.eq(y, 0), pt.log1p(-psi), pt.log(psi) + _truncated_logp(kind, y, mean, *arguments))


def _hurdle_random(kind: str, mean: Any, psi: Any, *arguments: Any, rng: np.random.Generator, size: Any) -> Any:
    return _truncated_random(kind, mean, *arguments, rng=rng, size=size) * (rng.random(size) < psi)


def kind_and_arguments(law: Variable) -> tuple[str, list[Variable]]:
    operator = law.owner.op
    arguments = list(operator.dist_params(law.owner)) if hasattr(operator, "rng_fn") else []
    return type(operator).__name__.removesuffix("RV"), arguments


def truncated(law: Variable, psi: Any = None) -> Variable:
    """A law of counts without its zero. With `psi`, a hurdle: zero has the probability 1 − psi."""
    kind, arguments = kind_and_arguments(law)
    if kind not in COUNTS:
        raise NotApplicable(f"pmcheck has no {kind} law without zeros")
    mean = COUNTS[kind].mean(*arguments) / -pt.expm1(COUNTS[kind].log_chance_of_zero(*arguments))
    if psi is None:
        name, leading, functions = "Truncated", [mean], (_truncated_logp, _truncated_random)
    else:
        name, leading, functions = "Hurdle", [psi * mean, psi], (_hurdle_logp, _hurdle_random)  # type: ignore[assignment]
    logp, random = (functools.partial(function, kind) for function in functions)
    return own_law(name + kind, [*leading, *arguments], logp, random, "int64")


def untruncated(law: Variable) -> tuple[Variable, Variable | None] | None:
    """What was given to `truncated`, if that made this law."""
    name, arguments = kind_and_arguments(law)
    if (kind := name.removeprefix(f"{OWN_PREFIX}Truncated")) != name:
        return COUNTS[kind].law(*arguments[1:]), None
    if (kind := name.removeprefix(f"{OWN_PREFIX}Hurdle")) != name:
        return COUNTS[kind].law(*arguments[2:]), arguments[1]
    return None


def plain_counts(kind: str, *arguments: Any) -> tuple[Variable, Any]:
    """A law of counts and its mean, from pytensor's name for its operator and that operator's arguments."""
    if kind == "BetaBinomial":
        n, alpha, beta = arguments
        return pm.BetaBinomial.dist(n=n, alpha=alpha, beta=beta), n * alpha / (alpha + beta)
    return COUNTS[kind].law(*arguments), COUNTS[kind].mean(*arguments)
