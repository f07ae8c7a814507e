"""What each estimator maximises: the marginal likelihood, plus the log prior for MAP or a determinant for REML."""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pmcheck.errors import UnsupportedModelError
from pmcheck.hierarchy.parameters import Parameters
from pmcheck.integration.likelihood import MarginalLikelihood


class Evaluation(NamedTuple):
    value: float
    gradient: np.ndarray
    hessian: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Objective:
    likelihood: MarginalLikelihood
    estimator: str
    """One of "ml", "map" and "reml"."""
    held: tuple[int, ...] = ()
    """The θ in which the likelihood is given no derivatives, so that no climb moves them."""

    def __post_init__(self) -> None:
        likelihood = self.likelihood
        if self.estimator == "map" and isinstance(prior := likelihood.integrator.parameters.log_prior, str):
            raise UnsupportedModelError(prior)
        if self.estimator == "reml" and not (
            likelihood.rule.name == "exact" and likelihood.hierarchy.linear_parameters
        ):
            raise UnsupportedModelError(
                "REML needs normal responses, normal effects and a mean that is linear in its coefficients. "
                'Use estimator="ml".'
            )

    @property
    def parameters(self) -> Parameters:
        return self.likelihood.integrator.parameters

    def of(self, likelihood: MarginalLikelihood) -> Self:
        """The same estimator for other data, or under another rule."""
        return dataclasses.replace(self, likelihood=likelihood)

    def afresh(self) -> Self:
        return self.of(self.likelihood.afresh())

    @property
    def cheaper(self) -> Self | None:
        cheaper = self.likelihood.cheaper
        return self.of(cheaper) if cheaper else None

    def log_prior(self, theta: np.ndarray) -> float:
        return float(self.parameters.to_log_prior(theta)[0]) if self.estimator == "map" else 0.0

    def _restriction(self, theta: np.ndarray) -> float:
        """What integrating the fixed effects out adds to the log-likelihood: −½ log det(X′V⁻¹X / 2π)."""
        fixed = self.likelihood.hierarchy.linear_parameters
        _, gradient, hessian = self.likelihood.total(theta, False)
        if hessian is None:  # the gradient is linear in the fixed effects, so long steps are exact
            steps = np.diag(1e4 * self.likelihood.steps(theta))[fixed]
            block = np.array([(self.likelihood.total(theta + d, False)[1] - gradient) / d.sum() for d in steps])
        else:
            block = hessian[fixed]
        sign, logdet = np.linalg.slogdet(-block[:, fixed] / (2 * math.pi))
        return -0.5 * logdet if sign > 0 else -math.inf

    def _restricted(self, theta: np.ndarray, second: bool) -> Evaluation:
        steps = 10 * self.likelihood.steps(theta)
        moving = [j for j in range(len(theta)) if j not in self.likelihood.hierarchy.linear_parameters]
        moves = np.diag(steps)
        centre = self._restriction(theta)
        up, down = ({j: self._restriction(theta + sign * moves[j]) for j in moving} for sign in (1, -1))
        gradient = np.zeros(len(theta))
        hessian = np.zeros((len(theta), len(theta)))
        for j in moving:
            gradient[j] = (up[j] - down[j]) / (2 * steps[j])
            hessian[j, j] = (up[j] + down[j] - 2 * centre) / steps[j] ** 2
        for i, j in itertools.combinations(moving if second else (), 2):
            both = self._restriction(theta + moves[i] + moves[j])
            hessian[i, j] = hessian[j, i] = (both - up[i] - up[j] + centre) / (steps[i] * steps[j])
        return Evaluation(centre, gradient, hessian)

    def value(self, theta: np.ndarray) -> float:
        value = float(self.likelihood.sample.count @ self.likelihood.logliks(theta)) + self.log_prior(theta)
        if self.estimator == "reml" and np.isfinite(value):
            value += self._restriction(theta)
        return value if value < math.inf else -math.inf

    def __call__(self, theta: np.ndarray, hessian: bool = False) -> Evaluation:
        value, gradient, second = self.likelihood.total(theta, hessian)
        if self.held:
            free = ~np.isin(np.arange(len(theta)), self.held)
            gradient, second = gradient * free, None if second is None else second * free * free[:, None]
        if self.estimator != "ml" and np.isfinite(value):
            if self.estimator == "map":
                extra = Evaluation(*(part[0] for part in self.parameters.to_log_prior.derivatives(theta)))
            else:
                extra = self._restricted(theta, second is not None)
            value = value + extra.value
            gradient = gradient + extra.gradient
            second = None if second is None else second + extra.hessian
        if not math.isfinite(value + gradient.dot(gradient) + (0 if second is None else np.vdot(second, second))):
            value = -math.inf
        return Evaluation(float(value), gradient, second)
