"""The interval of a sum of coefficients over every law of one effect: the profile of the nonparametric likelihood.

The law is any set of weights on a fine grid. Its best weights come from the constrained Newton method of Wang (2007).
It covers too rarely to be offered in pmcheck itself.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import optimize, special

from pmcheck.conclusions.contrasts import Weights
from pmcheck.errors import NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.parameters import thetas
from pmcheck.hierarchy.rows import channel_slopes

GRID = np.linspace(-8, 8, 243)
"""In standard deviations of the fitted normal law."""
MAX_WORK = 1e7
"""Rows × points × parameters, which each step of a search costs."""
REACH = 12.0
"""An end that lies this many of the normal fit's standard errors away is not determined."""
STEP = 1e-5
SETTLED = 1e-6
"""The most that the log-likelihood may still gain by other weights."""


def best_weights(densities: np.ndarray, count: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Those that maximise Σ count × log(densities @ weights), from a start. `densities` is (units, points)."""
    weights = weights if (densities @ weights > 1e-8).all() else 0.99 * weights + 0.01 / len(weights)
    for _ in range(200):
        mixed = densities @ weights
        ratios = densities / mixed[:, None]
        gradient = count @ ratios - count.sum()
        if gradient.max() < SETTLED:
            break
        around = np.pad(gradient, 1, constant_values=-np.inf)
        used = (weights > 0) | ((gradient > 0) & (gradient >= around[:-2]) & (gradient >= around[2:]))
        system = np.vstack([np.sqrt(count)[:, None] * (ratios[:, used] - 2), np.ones(used.sum())])
        target = np.zeros(len(weights))
        target[used] = optimize.nnls(system, np.r_[np.zeros(len(count)), 1], maxiter=50 * len(weights))[0]
        trials = (weights + 0.5**k * (target / target.sum() - weights) for k in range(30))
        better = next((w for w in trials if count @ np.log(densities @ w / mixed) > 1e-3 * SETTLED), None)
        if better is None:
            break
        weights = better
    return weights


class LawProfile:
    """The log-likelihood under the best law, as a function of x: the other parameters, in their standard errors.

    The grid takes the place of the effect's own location and scale. Raises `NotApplicable` for any other model than
    one normal effect for each independent cluster.
    """

    def __init__(self, fit: Fitted) -> None:
        hierarchy = fit.hierarchy
        is_plain = hierarchy.observed.all() and fit.re_family == "normal" and len(hierarchy.columns) == 1
        if not (is_plain and hierarchy.clusters.structure == "clustered" and hierarchy.n_slots == 1):
            raise NotApplicable("it needs one normal effect for each cluster")
        hierarchy.require_rows()
        if fit.estimator != "ml" or fit.estimate.boundary:
            raise NotApplicable("the normal fit is not an ordinary maximum")
        if len(fit.data.rows) * len(GRID) * fit.n_params > MAX_WORK:
            raise NotApplicable("the model is too large")
        if np.median(1 - fit.posterior.reliability) < (GRID[1] - GRID[0]) ** 2:
            raise NotApplicable("each cluster's effect is known more finely than the grid")
        (column,) = hierarchy.columns
        slopes = channel_slopes(hierarchy, fit.theta)[:, column.channel]
        rest = slopes - np.outer(column.values, column.values @ slopes / (column.values @ column.values))
        is_location = np.abs(rest).max(axis=0) < 1e-9 * np.abs(slopes).max(axis=0)
        is_scale = [any(v in node.variables for node in column.loadings.values()) for v in thetas(fit.n_params)]
        self.fit = fit
        self.held = is_location | is_scale
        self.root = np.zeros((fit.n_params, int((~self.held).sum())))
        self.root[~self.held] = np.linalg.cholesky(fit.covariance[np.ix_(~self.held, ~self.held)])
        self._weights = special.softmax(-(GRID**2) / 2)
        self._at = functools.lru_cache(maxsize=4)(self._evaluated)

    def _logs(self, x: np.ndarray) -> np.ndarray:
        return self.fit.likelihood.conditional(self.fit.theta + self.root @ x, GRID[None, None]).clip(-1e100)

    def _evaluated(self, point: tuple[float, ...]) -> tuple[float, np.ndarray]:
        x, count = np.array(point), self.fit.data.count
        logs = self._logs(x)
        top = logs.max(axis=1)
        densities = np.exp(logs - top[:, None])
        self._weights = weights = best_weights(densities, count, self._weights)
        mixed = densities @ weights
        used = weights > 0
        shares = (count / mixed)[:, None] * densities[:, used] * weights[used]
        moved = (self.fit.theta + self.root @ (x + STEP * axis) for axis in np.eye(len(x)))
        others = (self.fit.likelihood.conditional(theta, GRID[None, None, used]).clip(-1e100) for theta in moved)
        gradient = [(shares * (other - logs[:, used])).sum() / STEP for other in others]
        return float(count @ (top + np.log(mixed))) - self.fit.loglik, np.array(gradient)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Its gain over the normal fit, and its gradient."""
        return self._at(tuple(x))

    @functools.cached_property
    def top(self) -> np.ndarray:
        start = np.zeros(self.root.shape[1])
        return optimize.minimize(lambda x: tuple(-part for part in self(x)), start, jac=True, tol=2e-3).x

    def interval(self, weights: Weights, level: float) -> tuple[float, float, float]:
        """The estimate and the ends. All are NaN for a sum that the law's own location or scale is a part of."""
        parameters = self.fit.parameters
        values, jacobian, curvature = parameters.to_reported.derivatives(self.fit.theta)
        vector = np.array([weights.get(name, 0.0) for name in parameters.reported])
        slope = vector @ jacobian
        if slope[self.held].any() or curvature[vector != 0].any():
            return np.nan, np.nan, np.nan
        direction = slope @ self.root
        size = np.linalg.norm(direction)
        drop = special.chdtri(1, 1 - level) / 2
        floor = self(self.top)[0] - drop
        inside = {"type": "ineq", "fun": lambda x: self(x)[0] - floor, "jac": lambda x: self(x)[1]}
        points = [self.top]
        for sign in (-1, 1):
            towards = sign * direction / size
            found = optimize.minimize(
                lambda x, towards=towards: (-towards @ x, -towards),
                self.top + np.sqrt(2 * drop) * towards,
                jac=True,
                method="SLSQP",
                bounds=[(-REACH, REACH)] * len(towards),
                constraints=inside,
                tol=1e-4,
            )
            if not found.success or np.abs(found.x).max() > 0.99 * REACH:
                return np.nan, np.nan, np.nan
            points.append(found.x)
        estimate, lower, upper = vector @ values + np.array(points) @ direction
        return float(estimate), float(lower), float(upper)
