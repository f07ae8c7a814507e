"""Laws without a free parameter: z = F⁻¹(Φ(u)), standardised."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import special

from pmcheck.errors import DataError
from pmcheck.families.base import Family, Law, WarpedLaw, require_between
from pmcheck.families.from_pymc import ScalarLaw, is_pymc_law
from pmcheck.kernels.derivative import LOG_ROOT_TWO_PI

REACH = 8.0
SCORES = np.linspace(-REACH, REACH, 16001)


class Tabulated(WarpedLaw):
    """Independent effects, from their quantiles at `SCORES`."""

    def __init__(self, quantiles: np.ndarray, dimensions: int, name: str) -> None:
        weights = np.exp(-0.5 * SCORES**2) / np.exp(-0.5 * SCORES**2).sum()
        squares = weights * (quantiles - weights @ quantiles) ** 2
        if not 0 < squares.sum() < math.inf or squares[np.abs(SCORES) > REACH - 0.5].sum() > 0.01 * squares.sum():
            raise DataError(f"The family {name} has no finite variance, or tails too heavy to standardise.")
        z = np.maximum.accumulate((quantiles - weights @ quantiles) / math.sqrt(squares.sum()))
        self.dimensions = dimensions
        # Straight lines carry the table on to any score that a cluster can reach.
        self.scores = np.r_[-REACH - 100, SCORES, REACH + 100]
        self.values = np.r_[z[0] - 1e3 * (z[100] - z[0]), z, z[-1] + 1e3 * (z[-1] - z[-101])]
        self.support = self.values[1], self.values[-2]

    def from_scores(self, eta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.interp(u, self.scores, self.values)

    def normal_scores(self, eta: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.interp(z, self.values[1:-1], SCORES)

    def cdf(self, eta: np.ndarray, z: np.ndarray) -> np.ndarray:
        return special.ndtr(self.normal_scores(eta, z)[-1])

    def warp(self, eta: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.from_scores(eta, u), -(0.5 * u * u + LOG_ROOT_TWO_PI).sum(axis=0)

    def pdf(self, eta: np.ndarray, z: np.ndarray) -> np.ndarray:
        slope = np.gradient(self.values[1:-1], SCORES)
        kept = slope > 1e-7
        density = scipy.stats.norm.pdf(SCORES[kept]) / slope[kept]
        return np.interp(z, self.values[1:-1][kept], density, left=0, right=0).prod(axis=0)


def _from_scipy(lower: Callable[..., Any], upper: Callable[..., Any]) -> np.ndarray:
    u = SCORES[::20]
    with np.errstate(all="ignore"):
        x = np.r_[lower(special.ndtr(u[u <= 0])), upper(special.ndtr(-u[u > 0]))]
    kept = np.isfinite(x)
    if x.shape != u.shape or not kept[np.abs(u) < 6].all():
        raise DataError("The distribution for the effects must have valid parameters and finite quantiles.")
    return scipy.interpolate.CubicSpline(u[kept], x[kept])(SCORES.clip(u[kept][0], u[kept][-1]))


def _edge(law: ScalarLaw, inside: float, step: float) -> float:
    """Where the support ends on one side, if it does so within reach."""
    outside = inside + 50 * step
    if np.isfinite(law.logp(np.array([outside]))[0]):
        return math.copysign(math.inf, step)
    for _ in range(12):
        points = np.linspace(inside, outside, 1001)
        last = max(int(np.isfinite(law.logp(points)).argmin()), 1)
        inside = points[last - 1]
        outside = points[last]
    return float(inside)


def _from_pymc(law: ScalarLaw) -> np.ndarray:
    """Integrate the density from both ends, on a scale that stretches the support over the whole line."""
    draws = np.quantile(law.draws(2000), [0, 0.25, 0.5, 0.75, 1])
    if not (np.isfinite(draws).all() and (spread := draws[3] - draws[1]) > 0):
        raise DataError("The distribution for the effects must have valid parameters and finite quantiles.")
    low = _edge(law, draws[0], -spread)
    high = _edge(law, draws[-1], spread)
    t = np.sinh(np.linspace(-6, 6, 400_001)) / 2
    if math.isfinite(low) and math.isfinite(high):
        ends = low + (high - low) * special.expit(t)
    elif math.isfinite(low) or math.isfinite(high):
        ends = low + (draws[2] - low) * np.exp(t) if math.isfinite(low) else high - (high - draws[2]) * np.exp(-t)
    else:
        ends = draws[2] + spread * np.sinh(t)
    mass = np.nan_to_num(np.exp(law.logp((ends[1:] + ends[:-1]) / 2)) * np.diff(ends), posinf=0)
    if abs(mass.sum() - 1) > 1e-3:
        raise DataError(f"The density of the distribution for the effects integrates to {mass.sum():.4g}, not to 1.")
    below = np.r_[0, mass.cumsum()] / mass.sum()
    above = np.r_[mass[::-1].cumsum()[::-1], 0] / mass.sum()
    u = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    return np.interp(SCORES, u[np.isfinite(u)], ends[np.isfinite(u)])


@dataclass(frozen=True)
class _Fixed(Family):
    def _quantiles(self) -> np.ndarray:
        raise NotImplementedError

    @functools.cached_property
    def _tabulated(self) -> np.ndarray:
        return self._quantiles()

    def law(self, dimensions: int) -> Law:
        return Tabulated(self._tabulated, dimensions, self.name)


@dataclass(frozen=True)
class Normal(_Fixed):
    """Normal effects.

    Parameters
    ----------
    effect : str or list of str, optional
        The effects whose law changes; by default all.

    Examples
    --------
    The density is exp(−z² / 2) / √(2π):

    >>> from pmcheck import families
    >>> families.Normal().pdf([0, 1]).round(3).tolist()
    [0.399, 0.242]
    """

    def _quantiles(self) -> np.ndarray:
        return SCORES


@dataclass(frozen=True)
class Uniform(_Fixed):
    """Uniform effects.

    Parameters
    ----------
    effect : str or list of str, optional
        The effects whose law changes; by default all.

    Examples
    --------
    The density is 1 / √12 between −√3 and √3:

    >>> from pmcheck import families
    >>> families.Uniform().pdf([0, 1, 2]).round(3).tolist()
    [0.289, 0.289, 0.0]
    """

    def _quantiles(self) -> np.ndarray:
        return special.ndtr(SCORES)


@dataclass(frozen=True)
class Exponential(_Fixed):
    """Exponential effects, with skewness 2.

    Parameters
    ----------
    effect : str or list of str, optional
        The effects whose law changes; by default all.

    Examples
    --------
    The density is exp(−z − 1) above −1:

    >>> from pmcheck import families
    >>> families.Exponential().pdf([-2, 0, 1]).round(3).tolist()
    [0.0, 0.368, 0.135]
    """

    def _quantiles(self) -> np.ndarray:
        return -special.log_ndtr(-SCORES)


@dataclass(frozen=True)
class ChiSquare(_Fixed):
    """χ² effects.

    Parameters
    ----------
    df : float
        The degrees of freedom. The skewness is √(8 / df).
    effect : str or list of str, optional
        The effects whose law changes; by default all.

    Examples
    --------
    With two degrees of freedom it is the exponential, exp(−z − 1):

    >>> from pmcheck import families
    >>> families.ChiSquare(2).pdf([0, 1]).round(3).tolist()
    [0.368, 0.135]
    """

    df: float = 5

    def __post_init__(self) -> None:
        require_between(self.df, "The degrees of freedom of chisquare", 0.1)

    def _spelling(self) -> tuple[str, list[str]]:
        return "chisquare", [f"{self.df:g}"]

    def _quantiles(self) -> np.ndarray:
        return _from_scipy(scipy.stats.chi2(self.df).ppf, scipy.stats.chi2(self.df).isf)


@dataclass(frozen=True)
class LogNormal(_Fixed):
    """Lognormal effects.

    Parameters
    ----------
    sigma : float
        The standard deviation of the logarithm, below 2.5.
    effect : str or list of str, optional
        The effects whose law changes; by default all.

    Examples
    --------
    At its mean the density is √(exp(σ²) − 1) φ(σ / 2) / σ:

    >>> from pmcheck import families
    >>> families.LogNormal(0.5).pdf([0]).round(3).tolist()
    [0.412]
    """

    sigma: float = 1

    def __post_init__(self) -> None:
        require_between(self.sigma, "The sigma of lognormal", 0, 2.5)

    def _spelling(self) -> tuple[str, list[str]]:
        return "lognormal", [f"{self.sigma:g}"]

    def _quantiles(self) -> np.ndarray:
        return np.expm1(self.sigma * SCORES)


@dataclass(frozen=True)
class Distribution(_Fixed):
    """The shape of any continuous distribution with a finite variance.

    Parameters
    ----------
    distribution : SciPy or PyMC distribution
        Such as ``scipy.stats.gumbel_r()`` or ``pm.Laplace.dist(0, 1)``. Its location and scale do not matter.
    effect : str or list of str, optional
        The effects whose law changes; by default all.

    Examples
    --------
    The standardised logistic density peaks at π / √48:

    >>> from scipy import stats
    >>> from pmcheck import families
    >>> families.Distribution(stats.logistic(10, 3)).pdf([0]).round(3).tolist()
    [0.453]
    """

    distribution: Any

    def __post_init__(self) -> None:
        self.law(1)

    def _spelling(self) -> tuple[str, list[str]]:
        given = self.distribution
        if is_pymc_law(given):
            return ScalarLaw(given).spelling()
        if not hasattr(given, "ppf"):
            return str(given), []
        options = [*map(str, getattr(given, "args", ())), *(f"{k}={v}" for k, v in getattr(given, "kwds", {}).items())]
        return getattr(given, "dist", given).name, options

    def _quantiles(self) -> np.ndarray:
        given = self.distribution
        if is_pymc_law(given):
            return _from_pymc(ScalarLaw(given))
        old = isinstance(getattr(given, "dist", given), scipy.stats.rv_continuous)
        if not old and not (hasattr(given, "iccdf") and not any("Discrete" in c.__name__ for c in type(given).__mro__)):
            raise DataError(
                "re_family must be a name, an object from pmcheck.families, or a continuous distribution such as "
                f"scipy.stats.gumbel_r() or pm.Laplace.dist(0, 1), not {type(given).__name__}."
            )
        try:
            variance = given.var() if old else given.variance()
        except TypeError:
            raise DataError(f"Give {given.name} its shape parameters, as in scipy.stats.gamma(3).") from None
        if np.ndim(variance) or not np.isfinite(variance):
            raise DataError(f"The family {self.name} must be one distribution with a finite variance.")
        return _from_scipy(given.ppf, given.isf) if old else _from_scipy(given.icdf, given.iccdf)
