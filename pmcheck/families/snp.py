"""The seminonparametric density P(u)² φ(u) of Zhang and Davidian, standardised."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.families.base import Family, Law, etas, latents, require_whole
from pmcheck.families.smooth import DensityLaw
from pmcheck.kernels.derivative import LOG_ROOT_TWO_PI
from pmcheck.kernels.expr import ONE, Node, apply, log, sqrt, total
from pmcheck.kernels.matrices import cholesky
from pmcheck.kernels.native import SmoothMap

MAX_COEFFICIENTS = 15
MAX_PROPOSALS = 1_000_000
"""That are held at once."""
FOLD = 12.0
"""How fast a sampler's prior fades beyond the half sphere that it keeps to. Any value gives the same posterior."""


class _SNP(DensityLaw):
    """P has the coefficients a, of length 1, in the orthonormal Hermite basis. η = 0 is the normal.

    P and −P are the same law, so a is a point of a sphere, and η its stereographic projection from (−1, 0, …).
    """

    prior_sd = 0.5
    has_zeros = True

    def __init__(self, order: int, dimensions: int) -> None:
        self.order = order
        self.dimensions = dimensions
        self.fewest_nodes = order + 2  # they integrate a polynomial of degree 2 × order + 2
        powers = [p for p in itertools.product(range(order + 1), repeat=dimensions) if sum(p) <= order]
        self.powers = np.array(sorted(powers, key=lambda p: (sum(p), p[::-1])))
        self.start = np.zeros(len(powers) - 1)
        # Row n holds the nth orthonormal polynomial in powers of u.
        self.basis = np.zeros((order + 1, order + 1))
        for n in range(order + 1):
            self.basis[n, : n + 1] = hermite_e.herme2poly(np.eye(n + 1)[n]) / math.sqrt(math.factorial(n))
        eta = etas(len(self.start))
        length = total(e * e for e in eta)
        self.coefficients = [(1 - length) / (1 + length), *(2 * e / (1 + length) for e in eta)]

        axes = np.eye(dimensions, dtype=int)
        mean = [self._moment(axis) for axis in axes]
        second = np.array([[self._moment(a + b) for b in axes] for a in axes], dtype=object)
        root = cholesky(second - np.outer(np.array(mean), np.array(mean)))
        u = [m + total(row * np.array(latents(dimensions))) for m, row in zip(mean, root, strict=True)]
        hermite = [[total(c * math.prod([x] * k, start=ONE) for k, c in enumerate(b)) for b in self.basis] for x in u]
        polynomial = total(
            math.prod((hermite[i][n] for i, n in enumerate(power)), start=a)
            for a, power in zip(self.coefficients, self.powers, strict=True)
        )
        normal = total(log(root[i, i]) - 0.5 * x * x - LOG_ROOT_TWO_PI for i, x in enumerate(u))
        self.log_density = 2 * log(sqrt(polynomial * polynomial + 1e-30)) + normal
        self._numbers = SmoothMap([*mean, *root.flat, *self.coefficients], eta)

    def _moment(self, exponents: np.ndarray) -> Node:
        """E[Π uᵢ^exponent]. Multiplying by u is a tridiagonal matrix in this basis."""
        ladder = np.diag(np.sqrt(np.arange(1, self.order + 3)), 1)
        form = np.ones((len(self.powers),) * 2)
        for exponent, column in zip(exponents, self.powers.T, strict=True):
            form *= np.linalg.matrix_power(ladder + ladder.T, exponent)[np.ix_(column, column)]
        a = self.coefficients
        return total((1 + (i != j)) * float(form[i, j]) * (a[i] * a[j]) for i, j in np.argwhere(np.tril(form)).tolist())

    def _parts(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean of u, the Cholesky factor of its covariance, and a."""
        d = self.dimensions
        numbers = self._numbers(eta)
        return numbers[:d], numbers[d : d + d * d].reshape(d, d), numbers[d + d * d :]

    def _names(self) -> list[str]:
        return [f"re_coefficient[{', '.join(map(str, power))}]" for power in self.powers]

    def reported(self, effects: Sequence[str]) -> dict[str, Node]:
        return dict(zip(self._names(), self.coefficients, strict=True))

    def canonical(self, effects: Sequence[str]) -> dict[str, Node]:
        return {f"re_shape[{j}]": e for j, e in enumerate(etas(len(self.start)))}

    def pack(self, coefficients: Any) -> np.ndarray:
        a = np.asarray(coefficients, dtype=float)
        if a.shape != (len(self.powers),) or not 0 < np.linalg.norm(a) < math.inf:
            raise DataError(f"This SNP density takes {len(self.powers)} coefficients, not all zero.")
        a = a / math.copysign(float(np.linalg.norm(a)), a[0])
        return a[1:] / (1 + a[0])

    def _pole(self, centre: np.ndarray) -> np.ndarray:
        """The coefficients at `centre`, with the first positive."""
        a = self._parts(centre)[2]
        return a * math.copysign(1, a[0])

    def folded_log_prior(self, eta: Sequence[Node], centre: np.ndarray) -> Node:
        """−P is at −η / |η|². The two get shares of their joint mass that add up to 1, so the fold has no edge."""
        length = total(e * e for e in eta) + 1e-100
        own = self.log_prior(eta)
        twin = self.log_prior([-e / length for e in eta]) - len(eta) * log(length)
        a = [(1 - length) / (1 + length), *(2 * e / (1 + length) for e in eta)]
        side = total(float(pole) * each for pole, each in zip(self._pole(centre), a, strict=True))
        return own + apply("softplus", twin - own) - apply("softplus", -FOLD * side)

    def folded(self, eta: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return eta if self._parts(eta)[2] @ self._pole(centre) >= 0 else -eta / (eta @ eta)

    def starts(self, rng: np.random.Generator) -> list[np.ndarray]:
        m = len(self.start)
        lattice = [[a] for a in np.tan(np.linspace(-1, 1, 10) * 0.72)] if m == 1 else []
        if m == 2:  # a spiral that covers the half sphere evenly
            turns = np.arange(24) * math.pi * (3 - math.sqrt(5))
            height = (np.arange(24) + 0.5) / 24
            lattice = list((np.sqrt((1 - height) / (1 + height)) * [np.cos(turns), np.sin(turns)]).T)
        drawn = [self.pack(rng.normal(size=m + 1) + k % 3 * np.eye(m + 1)[0]) for k in range(2 if m < 3 else 8 * m)]
        near = [sign * 0.1 * axis for axis in np.eye(m) for sign in (1, -1)]
        return [*map(np.array, lattice), *drawn, *near]

    def warp(self, eta: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, float]:
        mean, root, _ = self._parts(eta)
        z = np.linalg.inv(root) @ (u.reshape(len(u), -1) - mean[:, None])
        return z.reshape(u.shape), -float(np.log(root.diagonal()).sum())

    def _hermite(self, u: np.ndarray) -> np.ndarray:
        """(coefficients, points): the orthonormal polynomials at u, which is (dimensions, points)."""
        each = [self.basis @ np.vander(x, self.order + 1, increasing=True).T for x in u]
        return np.prod([values[column] for values, column in zip(each, self.powers.T, strict=True)], axis=0)

    def draw(self, eta: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """By rejection from a wider normal. P² is at most the polynomials' sum of squares, a function of |u| alone."""
        mean, root, a = self._parts(eta)
        d, variance = self.dimensions, 1 + 2 * self.order / self.dimensions

        def thinning(u: np.ndarray) -> np.ndarray:
            return np.exp((1 / variance - 1) * (u * u).sum(axis=0) / 2)

        line = np.outer(np.eye(d)[0], np.linspace(0, 8, 161))
        bound = 1.01 * ((self._hermite(line) ** 2).sum(axis=0) * thinning(line)).max()
        kept = np.empty((d, 0))
        while (missing := n - kept.shape[1]) > 0:
            u = math.sqrt(variance) * rng.standard_normal((d, min(20 + 3 * len(a) * missing, MAX_PROPOSALS)))
            kept = np.hstack([kept, u[:, bound * rng.random(u.shape[1]) < (a @ self._hermite(u)) ** 2 * thinning(u)]])
        return np.linalg.solve(root, kept[:, :n] - mean[:, None])

    def grid(self, eta: np.ndarray) -> np.ndarray:
        mean, root, _ = self._parts(eta)
        return (np.linspace(-9, 9, 2401) - mean[0]) / root[0, 0]

    def cdf(self, eta: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The later dimensions integrate out to a sum of squared polynomials, whose integrals are in closed form."""
        mean, root, a = self._parts(eta)
        i = len(z) - 1
        u = mean[: i + 1, None] + root[: i + 1, : i + 1] @ z.reshape(i + 1, -1)
        known = [self.basis @ np.vander(x, self.order + 1, increasing=True).T for x in u[:i]]
        polynomials: dict[tuple[int, ...], Any] = {}
        for coefficient, power in zip(a, self.powers, strict=True):
            factor = math.prod((values[n] for values, n in zip(known, power, strict=False)), start=coefficient)
            key = tuple(power[i + 1 :])
            polynomials[key] = polynomials.get(key, 0) + self.basis[power[i], :, None] * factor
        x = u[i]
        edge = np.exp(-0.5 * x * x - LOG_ROOT_TWO_PI)
        partial = [special.ndtr(x), -edge]
        whole = [1, 0]
        for k in range(2, 2 * self.order + 1):
            edge = edge * x
            partial.append((k - 1) * partial[k - 2] - edge)
            whole.append((k - 1) * whole[k - 2])
        below = np.zeros(len(x))
        mass = np.full(len(x), 1e-300)
        for j, k in np.ndindex(self.order + 1, self.order + 1):
            product = sum(p[j] * p[k] for p in polynomials.values())
            below = below + product * partial[j + k]
            mass = mass + product * whole[j + k]
        return (below / mass).reshape(z.shape[1:])


_law = functools.cache(_SNP)


@dataclass(frozen=True)
class SNP(Family):
    """A squared polynomial times the normal density, which can be skewed or have several modes.

    Parameters
    ----------
    order : int
        The polynomial's degree. `draw` and `pdf` take its `coefficients` in the orthonormal Hermite basis, in the
        order of `Fit.params`.
    effect : str or list of str, optional
        The effects whose law changes; by default all.

    Examples
    --------
    The polynomial u gives u²φ(u), which has two modes and variance 3. Standardised, it is √27 z²φ(√3 z):

    >>> from pmcheck import families
    >>> families.SNP(1).pdf([-1, 0, 1], coefficients=[0, 1]).round(3).tolist()
    [0.463, 0.0, 0.463]
    """

    order: int = 2

    def __post_init__(self) -> None:
        require_whole(self.order, "The order of snp", 1, 6)

    def _spelling(self) -> tuple[str, list[str]]:
        return "snp", [str(self.order)]

    def law(self, dimensions: int) -> Law:
        if (size := math.comb(self.order + dimensions, dimensions)) > MAX_COEFFICIENTS:
            raise UnsupportedModelError(
                f"{self.name} has {size} coefficients for {dimensions} effects, and the limit is {MAX_COEFFICIENTS}."
            )
        return _law(self.order, dimensions)
