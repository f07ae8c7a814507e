"""The rule for posteriors that are far from normal: a lattice, placed at each one's mean and covariance.

Gauss–Hermite at the mode is best while few nodes do. Under heavy-tailed errors, though, the curvature at the mode says
little about the spread, and in three dimensions half of a product rule lies in corners without mass. The trapezoid rule
converges geometrically for a smooth integrand, and fastest on the lattice whose dual packs spheres most densely.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from pmcheck.integration.grids import Grid, moments_at, padded_grid, upper_root
from pmcheck.kernels.derivative import LOG_ROOT_TWO_PI

BASES = {
    1: np.eye(1),
    2: np.array([[1, 0], [0.5, math.sqrt(0.75)]]),
    3: np.array([[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0.5]]),
}
"""By the number of dimensions: evenly spaced, hexagonal and body-centred cubic."""
FEWEST = {2: 10, 3: 8}
"""By the number of dimensions, the nodes for each from which a lattice beats Gauss–Hermite."""
LADDERS = {2: (4, 6, 8, 12, 16, 22, 30, 42, 60), 3: (3, 4, 6, 8, 10, 12, 15, 19, 24, 30)}
"""Each rung has about twice the points of the last, and a tenth of its error."""
CORE = 2.0
"""Points are evenly spaced within about this many standard deviations, and further out in proportion to the radius."""
PILOT_SHARE = 0.16
"""Of a rule's points, for the smaller one that finds the moments."""
TWO_PILOTS = 3000
"""A posterior that needs more points is so unlike its mode that a second pilot is placed by the first."""
SCOUTED = 4.0
"""The standard deviations within which nearly every cluster's effects lie."""
KEPT_SPREAD = 0.05
"""This share of a pilot's own covariance is added to the one it finds, which a single heavy node would make zero."""


def _reach(nodes: int, dimensions: int) -> float:
    """The radius at which the mass left out and the error of the spacing were about equal, for Student t, logistic,
    Poisson and nonlinear models."""
    return (1.04 + 0.2 * dimensions) * nodes**0.65


def _ball(count: float, dimensions: int, reach: float, core: float) -> Grid:
    """About `count` points x = core × sinh(r) × t / r, for those t of the lattice with r = |t| up to a bound."""
    basis = BASES[dimensions]
    bound = math.asinh(reach / core)
    cell = (math.sqrt(math.pi) * bound) ** dimensions / math.gamma(dimensions / 2 + 1) / count
    step = (cell / np.linalg.det(basis)) ** (1 / dimensions)
    most = math.ceil(2 * bound / step)
    t = (np.indices([2 * most + 1] * dimensions).reshape(dimensions, -1).T - most) @ basis * step
    t = t[np.linalg.norm(t, axis=1) <= bound]
    r = np.linalg.norm(t, axis=1).clip(1e-100)
    stretch = core * np.sinh(r) / r
    volume = cell * core * np.cosh(r) * stretch ** (dimensions - 1)
    return padded_grid(t * stretch[:, None], np.log(volume) - dimensions * LOG_ROOT_TWO_PI, np.ones(len(t)))


@functools.cache
def lattice_grid(nodes: int, dimensions: int) -> Grid:
    """With about as many points as the product rule of that many nodes."""
    return _ball(nodes**dimensions, dimensions, _reach(nodes, dimensions), CORE)


@functools.cache
def pilot_grids(nodes: int, dimensions: int) -> tuple[Grid, ...]:
    """They reach further than the rule that they place, to see any second mode.

    Their number is fixed, so that the nodes, and with them the log-likelihood, move smoothly with the parameters.
    """
    points = nodes**dimensions
    pilot = _ball(PILOT_SHARE * points, dimensions, 1.5 * _reach(nodes, dimensions), CORE / 2)
    return (pilot,) * (1 + (points > TWO_PILOTS))


@functools.cache
def scouts(nodes: int, dimensions: int) -> np.ndarray:
    """(dimensions, points) that cover the effects' own law. The search for a mode starts from the highest."""
    return _ball(PILOT_SHARE * nodes**dimensions, dimensions, SCOUTED, CORE).points


def moved_to_moments(points: np.ndarray, weights: np.ndarray, centres: np.ndarray, roots: np.ndarray) -> None:
    """Replace each unit's centre and upper-triangular root by the posterior's, as the rule placed there sees them."""
    mean, spread = moments_at(points, weights)
    spread[~weights.any(axis=1)] = (1 - KEPT_SPREAD) * np.eye(len(points))
    centres += np.vecdot(roots, mean[:, None])
    roots[:] = roots @ upper_root(spread + KEPT_SPREAD * np.eye(len(points)))
