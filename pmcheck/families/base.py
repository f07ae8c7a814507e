"""What a family is. A `Family` holds options; for a number of effects it gives a `Law`, which does the arithmetic."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from pmcheck.errors import DataError
from pmcheck.kernels.derivative import LOG_ROOT_TWO_PI
from pmcheck.kernels.expr import ZERO, Node, Operand, exp, total, var


def etas(n: int) -> list[Node]:
    """The variables that stand for a law's unconstrained parameters."""
    return [var("eta", j) for j in range(n)]


def latents(n: int) -> list[Node]:
    return [var("z", j) for j in range(n)]


def sinh(x: Node) -> Node:
    return 0.5 * (exp(x) - exp(-x))


def solve_lower(lower: np.ndarray, right: Sequence[Operand]) -> list[Node]:
    solution: list[Node] = []
    for i, value in enumerate(right):
        solution.append((value - total(lower[i, j] * x for j, x in enumerate(solution))) / lower[i, i])
    return solution


def require_whole(value: object, what: str, low: int, high: int) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or not low <= int(value) <= high:
        raise DataError(f"{what} must be a whole number from {low} to {high}, not {value!r}.")


def require_between(value: object, what: str, low: float, high: float = math.inf) -> None:
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not low < float(value) < high:
        limit = "" if high == math.inf else f" and below {high:g}"
        raise DataError(f"{what} must be a number above {low:g}{limit}, not {value!r}.")


def _score(probability: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(probability, 1e-15, 1 - 1e-15))


class Law:
    """The law of `dimensions` uncorrelated effects with mean 0 and variance 1, given unconstrained parameters η.

    Arrays of effects have the dimensions on their first axis.
    """

    dimensions: int
    start: np.ndarray = np.empty(0)
    support: tuple[float, float] = (-math.inf, math.inf)
    prior_sd = 1.5
    """Each η has a normal prior around `start`, for the posterior and for `Fit.to_model`."""
    fewest_nodes = 6
    """For each effect, with which a cluster of normal rows gets nearly the right likelihood and scores."""
    gaps: Sequence[int] = ()
    """The η that are positive where a mixture's components are in ascending order."""

    def log_prior(self, eta: Sequence[Node]) -> Node:
        scaled = [(e - float(at)) / self.prior_sd for e, at in zip(eta, self.start, strict=True)]
        return total(-0.5 * x * x - LOG_ROOT_TWO_PI - math.log(self.prior_sd) for x in scaled)

    def folded_log_prior(self, eta: Sequence[Node], centre: np.ndarray) -> Node:
        """Where two η give one law, the prior with the mass of both moved to the one on the side of `centre`."""
        return self.log_prior(eta)

    def folded(self, eta: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """The η on that side which gives the same law."""
        return eta

    def reported(self, effects: Sequence[str]) -> dict[str, Node]:
        """What users see of η."""
        return {}

    def canonical(self, effects: Sequence[str]) -> dict[str, Node]:
        """One quantity for each η."""
        return self.reported(effects)

    def pack(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """η from the parameters that users know."""
        if args or kwargs:
            raise DataError(f"This family has no free parameter, but was given {', '.join(kwargs)}.")
        return self.start

    def starts(self, rng: np.random.Generator) -> list[np.ndarray]:
        return [self.start]

    def restarts(self, eta: np.ndarray) -> list[np.ndarray]:
        """Where a refit starts."""
        return [eta]

    def inside(self, eta: np.ndarray) -> np.ndarray:
        """A nearby η that is not on the edge of its range."""
        return eta

    def trouble(self, eta: np.ndarray) -> list[str]:
        """What is degenerate about an estimate."""
        return []

    def pdf(self, eta: np.ndarray, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def cdf(self, eta: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The distribution function of the last of some leading dimensions, given those before it."""
        raise NotImplementedError

    def grid(self, eta: np.ndarray) -> np.ndarray:
        """Points between which the first dimension's normal score is close to linear."""
        return np.linspace(-9, 9, 3601)

    def _table(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = self.grid(eta)
        return z, np.maximum.accumulate(_score(self.cdf(eta, z[None])))

    def normal_scores(self, eta: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Independent standard normal variables, one dimension after another (Rosenblatt's transformation)."""
        later = [_score(self.cdf(eta, z[: i + 1])) for i in range(1, len(z))]
        return np.array([np.interp(z[0], *self._table(eta)), *later])

    def from_scores(self, eta: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The inverse of `normal_scores`."""
        grid, scores = self._table(eta)
        z = np.zeros(u.shape)
        levels = special.ndtr(u)
        z[0] = np.interp(u[0], scores, grid)
        for i in range(1, len(z)):
            at = np.zeros(u.shape[1:])
            for step in 3 / 2.0 ** np.arange(22):  # bisection in asinh z
                at += np.where(self.cdf(eta, z[: i + 1]) < levels[i], step, -step)
                z[i] = np.sinh(at)
        return z

    def draw(self, eta: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        return self.from_scores(eta, rng.standard_normal((self.dimensions, n)))


class WarpedLaw(Law):
    """A law that is integrated in a base variable u, in which it is roughly standard normal."""

    log_density: Node = ZERO
    """An expression in `latents` and `etas`."""

    def warp(self, eta: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """z(u), and what must be added to `log_density` there to give the log density of u."""
        raise NotImplementedError


@dataclass(frozen=True)
class Family:
    """A law for standardised random effects. Pass one, or its name, as `re_family`.

    Parameters
    ----------
    effect : str or list of str, optional
        The effects whose law changes; the others stay normal. By default all change.

    Examples
    --------
    >>> from pmcheck import families
    >>> family = families.StudentT(5, effect="Days")
    >>> isinstance(family, families.Family), family.name
    (True, "t(5, effect='Days')")
    """

    effect: str | Sequence[str] | None = field(default=None, kw_only=True)

    def law(self, dimensions: int) -> Law:
        """Internal."""
        raise NotImplementedError

    def _spelling(self) -> tuple[str, list[str]]:
        return type(self).__name__.lower(), []

    @property
    def effects(self) -> list[str]:
        """Internal: `effect` as a list."""
        return list(map(str, self.effect)) if isinstance(self.effect, list | tuple) else [str(self.effect)]

    @property
    def name(self) -> str:
        """Such as "mixture(3)"."""
        head, options = self._spelling()
        if self.effect is not None:
            options = [*options, f"effect={self.effect!r}"]
        return f"{head}({', '.join(options)})" if options else head

    def _at(self, dimensions: int, parameters: dict[str, Any]) -> tuple[Law, np.ndarray]:
        require_whole(dimensions, "dimensions", 1, 10)
        law = self.law(dimensions)
        signature = inspect.signature(law.pack)
        try:
            signature.bind(**parameters)
        except TypeError:
            raise DataError(f"{self.name} takes the parameters {', '.join(signature.parameters)}.") from None
        return law, law.pack(**parameters)

    def draw(self, size: int | tuple[int, int], random_seed: Any = None, **parameters: Any) -> np.ndarray:
        """Draw standardised effects.

        Parameters
        ----------
        size : int or (int, int)
            The number of clusters, or of clusters and of effects for each.
        random_seed : int or numpy.random.Generator, optional
        **parameters
            The family's free parameters, as its own documentation lists them.

        Returns
        -------
        numpy.ndarray
            Of the shape `size`.

        Examples
        --------
        Two points with the weights 1/5 and 4/5 have mean 0 and variance 1 at −2 and 1/2:

        >>> from pmcheck import families
        >>> z = families.NPMLE().draw(100, random_seed=1, weights=[1, 4], means=[0, 1])
        >>> sorted(set(z.round(6).tolist()))
        [-2.0, 0.5]
        """
        n, dimensions = size if isinstance(size, tuple) else (size, 1)
        require_whole(n, "size", 0, 10**9)
        law, eta = self._at(dimensions, parameters)
        z = law.draw(eta, n, np.random.default_rng(random_seed))
        return z.T if isinstance(size, tuple) else z[0]

    def pdf(self, z: Any, **parameters: Any) -> np.ndarray:
        """The density of the standardised effects.

        Parameters
        ----------
        z : array
            Shaped (points,) or (points, effects).
        **parameters
            The family's free parameters, as for `draw`.

        Returns
        -------
        numpy.ndarray
            One value for each point.

        Examples
        --------
        With 3 degrees of freedom the standardised t has the density 2 / π(1 + z²)²:

        >>> from pmcheck import families
        >>> families.StudentT().pdf([0, 1], df=3).round(3).tolist()
        [0.637, 0.159]
        """
        points = np.atleast_2d(np.asarray(z, dtype=float).T)
        law, eta = self._at(len(points), parameters)
        return law.pdf(eta, points)
