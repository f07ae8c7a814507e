"""The distribution of a weighted sum of χ²₁ variables."""

from __future__ import annotations

import math

import numpy as np
from scipy import integrate, optimize, special


def log_weighted_sf(x: float, weights: np.ndarray) -> float:
    """log P(Σ wₖ χ²₁ > x) for positive weights, by Imhof's (1961) inversion of the characteristic function.

    His integral runs along the imaginary axis, where a small probability is the difference of two numbers near ½.
    This path crosses the real axis at the saddle point and then bends right, so the integrand neither cancels nor
    oscillates for long, and the relative error is the same far into the tail.
    """
    weights = np.asarray(weights, dtype=float)
    if x <= 0 or not (weights > 0).any():
        return 0.0 if x <= 0 else -math.inf
    x, w = x / weights.max(), weights[weights > 0] / weights.max()

    def exponent(s: complex) -> complex:
        return complex(-0.5 * np.log(1 - 2 * w * s).sum() - s * x - np.log(s))

    def slope(s: float) -> float:
        return float((w / (1 - 2 * w * s)).sum() - x - 1 / s)

    if slope(0.5 - 1e-15) < 0:
        return -x / 2
    c = optimize.brentq(slope, 1e-12, 0.5 - 1e-15, xtol=1e-16)
    width = 1 / math.sqrt((2 * (w / (1 - 2 * w * c)) ** 2).sum() + 1 / c**2)
    top, bend = exponent(c).real, min(0.25, 1 / math.sqrt(len(w)))

    def integrand(v: float) -> float:
        t, dt = math.sinh(v), math.cosh(v)
        s = c + width * complex(bend * (dt - 1), t)
        return float((np.exp(exponent(s) - top) * complex(bend * t, dt)).imag)

    area = integrate.quad(integrand, 0, 45, points=(1, 2, 4, 8, 16), limit=400, epsabs=1e-11, epsrel=1e-10)[0]
    return min(0.0, top + math.log(width * area / math.pi))


def log_sf(x: float, df: int) -> float:
    """log P(χ²_df > x), also where the probability itself underflows."""
    p = special.chdtrc(df, x)
    return math.log(p) if p > 1e-300 else log_weighted_sf(x, np.ones(df))
