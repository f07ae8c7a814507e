"""`pmcheck.row_law`: every law of the rows that PyMC lacks, by name."""

from __future__ import annotations

import functools
import re
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pmcheck.errors import DataError
from pmcheck.inputs.laws import OWN_PREFIX, kind_and_arguments, own_law, plain_counts, truncated
from pmcheck.inputs.serial_laws import TRANSITIONS

MAX_REDRAWS = 1000
"""A row that is still zero after so many draws has so small a mean that, given a count, the count is 1."""


def _tempered_terms(xp: Any, counts: np.ndarray, rate: Any, nu: Any) -> Any:
    """The logarithms of the Conway–Maxwell–Poisson weights, along a new last axis."""
    return nu[..., None] * (counts * xp.log(rate)[..., None] - special.gammaln(counts + 1))


def _tempered_logp(counts: np.ndarray, y: Any, mean: Any, rate: Any, nu: Any) -> Any:
    own = nu * (y * pt.log(rate) - pt.gammaln(y + 1))
    return -pt.log(pt.exp(_tempered_terms(pt, counts, rate, nu) - own[..., None]).sum(axis=-1))


def _tempered_random(counts: np.ndarray, mean: Any, rate: Any, nu: Any, rng: np.random.Generator, size: Any) -> Any:
    terms = _tempered_terms(np, counts, np.broadcast_to(rate, size), np.broadcast_to(nu, size))
    return (terms + rng.gumbel(size=terms.shape)).argmax(axis=-1)


def _tempered(limit: int, rate: Any, nu: Any) -> Any:
    counts = np.arange(float(limit))
    mean = pt.special.softmax(_tempered_terms(pt, counts, rate, pt.atleast_1d(nu)), axis=-1) @ counts
    logp, random = (functools.partial(function, counts) for function in (_tempered_logp, _tempered_random))
    return own_law(f"ConwayMaxwellPoisson{limit}", [mean, rate, nu], logp, random, "int64")


def _kept_mass(op: Any, kept: Any, arguments: Any) -> Any:
    """What is left of a law when only a share of its zeros are kept."""
    return 1 - (1 - kept) * pt.exp(pm.logp(op(*arguments), 0))


def _thinned_logp(op: Any, y: Any, mean: Any, kept: Any, *arguments: Any) -> Any:
    own = pm.logp(op(*arguments), y) + pt.switch(pt.eq(y, 0), pt.log(kept), 0)
    return own - pt.log(_kept_mass(op, kept, arguments))


def _thinned_random(op: Any, mean: Any, kept: Any, *arguments: Any, rng: np.random.Generator, size: Any) -> Any:
    kept, *flat = (np.broadcast_to(argument, size).ravel() for argument in (kept, *arguments))
    y = np.ones(len(kept), dtype=int)
    rows = np.arange(len(y))
    for _ in range(MAX_REDRAWS):
        drawn = op.rng_fn(rng, *(argument[rows] for argument in flat), (len(rows),))
        accepted = (drawn > 0) | (rng.random(len(rows)) < kept[rows])
        y[rows[accepted]] = drawn[accepted]
        if not len(rows := rows[~accepted]):
            break
    return y.reshape(size)


def _thinned(kind: str, kept: Any, *arguments: Any) -> Any:
    law, mean = plain_counts(kind, *arguments)
    op = law.owner.op
    logp, random = (functools.partial(function, op) for function in (_thinned_logp, _thinned_random))
    return own_law(f"FewZeros{kind}", [mean / _kept_mass(op, kept, arguments), kept, *arguments], logp, random, "int64")


def name_and_parameters(law: Any) -> tuple[str, list[Any]]:
    """What `row_law` takes to make one of pmcheck's own laws."""
    kind, arguments = kind_and_arguments(law)
    name = kind.removeprefix(OWN_PREFIX)
    starts_with_mean = name in TRANSITIONS and TRANSITIONS[name].first_mean is None
    return name, arguments if starts_with_mean else arguments[1:]


def row_law(name: str, *parameters: Any) -> Any:
    """A law for the rows that PyMC lacks, as the scripts of `Mending.code` use it.

    Parameters
    ----------
    name : str
        "SerialNormal" takes the mean, the standard deviation, the correlation, the cluster and the time of each row.
        "SerialStudent" has nu after the second, and "SerialLogNormal" is for the logarithm. "SerialCount" takes the
        negative binomial's alpha for the second, and "SerialBinomial" the trials, the chance and a coefficient for the
        first three. "ConwayMaxwellPoisson40", on the counts below 40, takes the rate and nu.
        "Truncated", "Hurdle" or "FewZeros" can stand before "Poisson" (mu), "NegBinomial" (n, p) or "Binomial" (n, p).
        A hurdle first takes the chance of a count above zero, and "FewZeros" the share of the zeros that are kept.
    *parameters
        Numbers, arrays or variables of a model.

    Returns
    -------
    TensorVariable
        As from ``pm.Normal.dist``. ``model.register_rv(law, "y", observed=y)`` makes it the likelihood.

    Examples
    --------
    Without its zero, a Poisson law of mean 1 gives the count 1 the chance 1 / (e − 1):

    >>> import pmcheck, pymc as pm
    >>> round(float(pm.math.exp(pm.logp(pmcheck.row_law("TruncatedPoisson", 1.0), 1)).eval(mode="FAST_COMPILE")), 3)
    0.582
    """
    first, *rest = map(pt.as_tensor, parameters)
    if name in TRANSITIONS:
        mean = TRANSITIONS[name].first_mean
        return TRANSITIONS[name](*[mean(first, rest[0])] if mean else [], first, *rest)
    if match := re.fullmatch(r"ConwayMaxwellPoisson([0-9]{1,3})", name):
        return _tempered(int(match[1]), first, *rest)
    if match := re.fullmatch(r"FewZeros(Poisson|NegBinomial|Binomial|BetaBinomial)", name):
        return _thinned(match[1], first, *rest)
    if match := re.fullmatch(r"Truncated(Poisson|NegBinomial|Binomial)", name):
        return truncated(plain_counts(match[1], first, *rest)[0])
    if match := re.fullmatch(r"Hurdle(Poisson|NegBinomial|Binomial)", name):
        return truncated(plain_counts(match[1], *rest)[0], first)
    raise DataError(f"There is no law called {name!r}. help(pmcheck.row_law) lists them.")
