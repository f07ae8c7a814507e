"""Points and weights for a standard normal vector, before they are centred and scaled for each cluster."""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pmcheck.kernels.native import padded


class Grid(NamedTuple):
    """∫ f(x) dx / (2π)^(q/2) ≈ Σ sign × exp(log_weight) × f(x). Padding has the sign 0."""

    points: np.ndarray
    """(dimensions, points)."""
    log_weight: np.ndarray
    sign: np.ndarray


def padded_grid(points: np.ndarray, log_weight: np.ndarray, sign: np.ndarray) -> Grid:
    extra = (0, padded(len(sign)) - len(sign))
    return Grid(
        np.ascontiguousarray(np.pad(points.T, ((0, 0), extra))),
        np.pad(log_weight, extra, constant_values=-np.inf),
        np.pad(sign, extra),
    )


def moments_at(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's mean and covariance in a rule's own units, from its posterior weights (units, points)."""
    mean, q = weights @ points.T, len(points)
    squares = weights @ (points[:, None] * points).reshape(q * q, -1).T
    return mean, squares.reshape(-1, q, q) - mean[:, :, None] * mean[:, None]


def upper_root(covariances: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covariances[:, ::-1, ::-1])[:, ::-1, ::-1]


def _product(x: np.ndarray, log_weight: np.ndarray, dimensions: int) -> Grid:
    index = np.array(list(itertools.product(range(len(x)), repeat=dimensions)))
    return padded_grid(x[index], (log_weight[index] - 0.5 * math.log(2 * math.pi)).sum(axis=1), np.ones(len(index)))


@functools.cache
def product_grid(nodes: int, dimensions: int, heavy_tails: bool = False) -> Grid:
    """Gauss–Hermite; or for `heavy_tails` the trapezoid rule in asinh(x), which reaches much further out."""
    if heavy_tails:
        t, step = np.linspace(-1, 1, nodes, retstep=True)
        reach = 0.72 * math.log(nodes) + 0.2 + nodes / 100
        x = 1.5 * np.sinh(reach * t)
        log_weight = np.log(1.5 * reach * step * np.cosh(reach * t))
    else:
        x, weight = special.roots_hermitenorm(nodes)
        x = x[weight > 0]
        weight = weight[weight > 0]
        log_weight = np.log(weight) + x * x / 2
    return _product(x, log_weight, dimensions)


@functools.cache
def stretched_grid(nodes: int, dimensions: int) -> Grid:
    """The trapezoid rule in asinh(x / 3). It spends fewer nodes than Gauss–Hermite far out in the tails."""
    reach = math.asinh((3.5 + 0.9 * math.sqrt(nodes)) / 3)
    t, step = np.linspace(-reach, reach, nodes, retstep=True)
    return _product(3 * np.sinh(t), np.log(3 * step * np.cosh(t)), dimensions)


@functools.cache
def even_grid(nodes: int, dimensions: int, reach: float) -> Grid:
    """The trapezoid rule, whose error stays small where the integrand has a kink."""
    x, step = np.linspace(-reach, reach, nodes, retstep=True)
    return _product(x, np.full(nodes, math.log(step)), dimensions)


@functools.cache
def polar_grid(rings: int) -> Grid:
    """In two dimensions: the centre and some regular polygons, exact for polynomials of degree 4 × rings + 1."""
    half_squares, masses = special.roots_genlaguerre(rings, 1)
    sides = 4 * rings + 2
    points = np.r_[0, np.outer(np.sqrt(2 * half_squares), np.exp(2j * np.pi * np.arange(sides) / sides)).ravel()]
    weight = np.repeat(masses / half_squares / sides, sides)
    log_weight = np.log(np.r_[1 - weight.sum(), weight]) + np.abs(points) ** 2 / 2
    return padded_grid(np.c_[points.real, points.imag], log_weight, np.ones(len(points)))


@functools.cache
def fifth_degree_grid(dimensions: int) -> Grid:
    """Exact for polynomials of degree five, with 2q² + 1 points (McNamee and Stenger 1967), or for q = 2 with seven.

    A Gaussian model's score is quadratic in z, so this gives its scores and Hessians without error.
    """
    if (q := dimensions) == 2:
        return polar_grid(1)
    axes = math.sqrt(3) * np.vstack([np.eye(dimensions), -np.eye(dimensions)])
    pairs = [a + b for a, b in itertools.combinations(axes, 2) if a @ b == 0]
    points = np.vstack([np.zeros(q), axes, *pairs])
    weight = np.r_[1 + (q * q - 7 * q) / 18, np.full(2 * q, (4 - q) / 18), np.full(len(pairs), 1 / 36)]
    points = points[weight != 0]
    weight = weight[weight != 0]
    return padded_grid(points, np.log(np.abs(weight)) + (points**2).sum(axis=1) / 2, np.sign(weight))
