"""What each estimator maximises: the marginal likelihood, plus the log prior for MAP or a determinant for REML."""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from pmcheck.errors import UnsupportedModelError
from pmcheck.hierarchy.normal_form import thetas
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.sample import Sample
from pmcheck.kernels.native import SmoothMap


class Evaluation(NamedTuple):
    value: float
    gradient: np.ndarray
    hessian: np.ndarray | None


class Objective:
    """`estimator` is "ml", "map" or "reml"."""

    def __init__(self, integrator: Integrator, estimator: str) -> None:
        self.integrator = integrator
        self.estimator = estimator
        hierarchy = integrator.hierarchy
        prior = integrator.parameters.log_prior
        if estimator == "map" and isinstance(prior, str):
            raise UnsupportedModelError(prior)
        if estimator == "reml" and not (integrator.name == "exact" and hierarchy.linear_parameters):
            raise UnsupportedModelError(
                "REML needs normal responses, normal effects and a mean that is linear in its coefficients. "
                'Use estimator="ml".'
            )

    @functools.cached_property
    def _prior(self) -> SmoothMap:
        parameters = self.integrator.parameters
        assert not isinstance(parameters.log_prior, str)
        return SmoothMap([parameters.log_prior], thetas(len(parameters)))

    @functools.cached_property
    def rougher(self) -> list[Objective]:
        return [Objective(integrator, self.estimator) for integrator in self.integrator.rougher]

    @property
    def sketch(self) -> Objective | None:
        cheaper = self.integrator.sketch
        return Objective(cheaper, self.estimator) if cheaper else None

    def log_prior(self, theta: np.ndarray) -> float:
        return float(self._prior(theta)[0]) if self.estimator == "map" else 0.0

    def _restriction(self, theta: np.ndarray, sample: Sample) -> float:
        """What integrating the fixed effects out adds to the log-likelihood: −½ log det(X′V⁻¹X / 2π)."""
        fixed = self.integrator.hierarchy.linear_parameters
        _, gradient, hessian = self.integrator.total(theta, sample, False)
        if hessian is None:  # the gradient is linear in the fixed effects, so long steps are exact
            steps = np.diag(1e4 * self.integrator.steps(theta, sample))[fixed]
            block = np.array([(self.integrator.total(theta + d, sample, False)[1] - gradient) / d.sum() for d in steps])
        else:
            block = hessian[fixed]
        sign, logdet = np.linalg.slogdet(-block[:, fixed] / (2 * math.pi))
        return -0.5 * logdet if sign > 0 else -math.inf

    def _restricted(self, theta: np.ndarray, sample: Sample, second: bool) -> Evaluation:
        steps = 10 * self.integrator.steps(theta, sample)
        moving = [j for j in range(len(theta)) if j not in self.integrator.hierarchy.linear_parameters]
        moves = np.diag(steps)
        centre = self._restriction(theta, sample)
        up, down = ({j: self._restriction(theta + sign * moves[j], sample) for j in moving} for sign in (1, -1))
        gradient = np.zeros(len(theta))
        hessian = np.zeros((len(theta), len(theta)))
        for j in moving:
            gradient[j] = (up[j] - down[j]) / (2 * steps[j])
            hessian[j, j] = (up[j] + down[j] - 2 * centre) / steps[j] ** 2
        for i, j in itertools.combinations(moving if second else (), 2):
            both = self._restriction(theta + moves[i] + moves[j], sample)
            hessian[i, j] = hessian[j, i] = (both - up[i] - up[j] + centre) / (steps[i] * steps[j])
        return Evaluation(centre, gradient, hessian)

    def value(self, theta: np.ndarray, sample: Sample) -> float:
        value = float(sample.count @ self.integrator.logliks(theta, sample)) + self.log_prior(theta)
        if self.estimator == "reml" and np.isfinite(value):
            value += self._restriction(theta, sample)
        return value if value < math.inf else -math.inf

    def __call__(self, theta: np.ndarray, sample: Sample, hessian: bool = False) -> Evaluation:
        value, gradient, second = self.integrator.total(theta, sample, hessian)
        if self.estimator != "ml" and np.isfinite(value):
            if self.estimator == "map":
                extra = Evaluation(*(part[0] for part in self._prior.derivatives(theta)))
            else:
                extra = self._restricted(theta, sample, second is not None)
            value = value + extra.value
            gradient = gradient + extra.gradient
            second = None if second is None else second + extra.hessian
        if not math.isfinite(value + gradient.dot(gradient) + (0 if second is None else np.vdot(second, second))):
            value = -math.inf
        return Evaluation(float(value), gradient, second)
