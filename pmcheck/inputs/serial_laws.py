"""Laws in which each row is drawn given the row before it in its cluster, so that they need no further effects.

Normal, t and lognormal errors become AR(1). Counts get a gamma effect for each row, whose mean follows the previous
row's (Zeger and Qaqish 1988). The logit of a binary or binomial row gains a multiple of the previous row's residual.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pmcheck.inputs.laws import own_law

NUMPY = SimpleNamespace(log=np.log, exp=np.exp, sqrt=np.sqrt, sigmoid=special.expit)


def _normal(xp: Any, now: list[Any], before: list[Any], y_before: Any, rho: Any) -> tuple[Any, Any]:
    (mean, sd), (mean_before, sd_before) = now, before
    return mean + rho * sd * (y_before - mean_before) / sd_before, sd * xp.sqrt(1 - rho * rho)


def _student(xp: Any, now: list[Any], before: list[Any], y_before: Any, rho: Any) -> tuple[Any, ...]:
    return *_normal(xp, now[:2], before[:2], y_before, rho), now[2]


def _lognormal(xp: Any, now: list[Any], before: list[Any], y_before: Any, rho: Any) -> tuple[Any, Any]:
    return _normal(xp, now[1:], before[1:], xp.log(y_before), rho)


def _count(xp: Any, now: list[Any], before: list[Any], y_before: Any, rho: Any) -> tuple[Any, Any]:
    (mean, alpha), (mean_before, _) = now, before
    return mean * xp.exp(rho * (xp.log(alpha + y_before) - xp.log(alpha + mean_before))), alpha


def _binomial(xp: Any, now: list[Any], before: list[Any], y_before: Any, gamma: Any) -> tuple[Any, Any]:
    (_, trials, p), (_, trials_before, p_before) = now, before
    return trials, xp.sigmoid(xp.log(p) - xp.log(1 - p) + gamma * (y_before / trials_before - p_before))


def previous_rows(cluster: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The row before each in its cluster. A first row gets itself, and rows of one time keep their order."""
    order = np.lexsort((time, cluster))
    previous = np.arange(len(order))
    follows = np.diff(cluster[order]) == 0
    previous[order[1:][follows]] = order[:-1][follows]
    return previous


def _previous_in_graph(cluster: Any, time: Any) -> Any:
    by_time = pt.argsort(time, kind="mergesort")
    order = by_time[pt.argsort(cluster[by_time], kind="mergesort")]
    before = pt.concatenate([order[:1], order[:-1]])
    return pt.switch(pt.eq(cluster[before], cluster[order]), before, order)[pt.argsort(order)]


@dataclass(frozen=True)
class Transition:
    """A row's law given the row before it. `given` works on pytensor's variables and on NumPy's arrays.

    The law's arguments are those of a first row, with its mean in front, then the dependence, the cluster and the time.
    """

    name: str
    given: Callable[..., tuple[Any, ...]]
    law: Callable[..., Any]
    draw: Callable[..., np.ndarray]
    mean: Callable[..., np.ndarray]
    dtype: str
    first_mean: Callable[..., Any] | None = None
    """From a first row's parameters, unless the first of them is its mean."""

    def __call__(self, *arguments: Any) -> Any:
        return own_law(self.name, arguments, self.logp, self.random, self.dtype)

    def logp(self, y: Any, *arguments: Any) -> Any:
        *now, dependence, cluster, time = arguments
        previous = _previous_in_graph(cluster.ravel(), pt.fill(cluster, time).ravel())
        follows = pt.neq(previous, pt.arange(previous.shape[0]))
        if y.ndim > 1:
            previous, follows = previous.reshape(cluster.shape), follows.reshape(cluster.shape)
        before = [pt.fill(cluster, argument).ravel()[previous] for argument in now]
        return pm.logp(self.law(*self.given(pt, now, before, y.ravel()[previous], dependence * follows)), y)

    def continued(
        self, arguments: list[np.ndarray], previous: np.ndarray, y: np.ndarray, step: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """Fill the NaN of `y` in turn. `step` makes responses from the parameters of their law."""
        *now, dependence = arguments
        first = previous == np.arange(len(y))
        waiting = np.isnan(y)
        y = np.where(waiting, 1.0, y)
        while len(rows := np.flatnonzero(waiting & (first | ~waiting[previous]))):
            last = previous[rows]
            here, before = [a[rows] for a in now], [a[last] for a in now]
            y[rows] = step(*self.given(NUMPY, here, before, y[last], dependence[rows] * ~first[rows]))
            waiting[rows] = False
        return y

    def random(self, *arguments: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
        size = np.broadcast_shapes(*map(np.shape, arguments)) if size is None else size
        *own, cluster, time = (np.broadcast_to(argument, size).ravel() for argument in arguments)
        blank = np.full(len(cluster), np.nan)
        return self.continued(own, previous_rows(cluster, time), blank, lambda *a: self.draw(rng, *a)).reshape(size)


TRANSITIONS = {
    transition.name: transition
    for transition in [
        Transition(
            "SerialNormal", _normal, pm.Normal.dist, np.random.Generator.normal, lambda mean, _: mean, "float64"
        ),
        Transition(
            "SerialBinomial",
            _binomial,
            pm.Binomial.dist,
            lambda rng, n, p: rng.binomial(n.astype(int), p),
            np.multiply,
            "int64",
            operator.mul,
        ),
        Transition(
            "SerialStudent",
            _student,
            lambda mean, sd, nu: pm.StudentT.dist(nu, mu=mean, sigma=sd),
            lambda rng, mean, sd, nu: mean + sd * rng.standard_t(nu),
            lambda mean, *_: mean,
            "float64",
        ),
        Transition(
            "SerialLogNormal",
            _lognormal,
            pm.LogNormal.dist,
            np.random.Generator.lognormal,
            lambda mu, sigma: np.exp(mu + sigma**2 / 2),
            "float64",
            lambda mu, sigma: pt.exp(mu + sigma**2 / 2),
        ),
        Transition(
            "SerialCount",
            _count,
            lambda mean, alpha: pm.NegativeBinomial.dist(mu=mean, alpha=alpha),
            lambda rng, mean, alpha: rng.negative_binomial(alpha, alpha / (alpha + mean)),
            lambda mean, _: mean,
            "int64",
        ),
    ]
}
