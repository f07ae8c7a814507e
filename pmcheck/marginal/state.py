"""A model, a sample and parameter values together: what every check reads."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmcheck.graph.hierarchy import Hierarchy
from pmcheck.marginal.integrator import Derivatives, Integrator, Posterior
from pmcheck.marginal.sample import Sample


def scaled_inverse(matrix: np.ndarray, tolerance: float = 1e-10) -> np.ndarray:
    """A generalised inverse of a symmetric matrix that does not depend on the units of its rows."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.outer(*[np.where(scale > 0, scale, 1.0)] * 2)
    values, vectors = np.linalg.eigh(matrix / scale)
    kept = np.abs(values) > tolerance
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T / scale


@dataclass(frozen=True, eq=False)
class State:
    """Arrays have one entry for each unit of the sample. Scores and Hessians are in the canonical parameters."""

    integrator: Integrator
    theta: np.ndarray
    sample: Sample
    memo: dict[str, Any] = field(default_factory=dict)
    """What several checks derive from the same state."""

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self.integrator, self.theta, self.sample)

    @property
    def hierarchy(self) -> Hierarchy:
        return self.integrator.hierarchy

    @property
    def n_clusters(self) -> int:
        return self.sample.n_clusters

    @functools.cached_property
    def unconstrained(self) -> Derivatives:
        """Log-likelihoods, scores and Hessians in θ."""
        return self.integrator.derivatives(self.theta, self.sample)

    @functools.cached_property
    def logliks(self) -> np.ndarray:
        if "unconstrained" in self.__dict__:
            return self.unconstrained[0]
        return self.integrator.logliks(self.theta, self.sample)

    @functools.cached_property
    def _change(self) -> tuple[np.ndarray, np.ndarray]:
        """∂θ/∂ψ, and the second derivatives of ψ in θ."""
        _, jacobian, curvature = self.integrator.parameters.to_canonical.derivatives(self.theta)
        try:
            return np.linalg.inv(jacobian), curvature
        except np.linalg.LinAlgError:
            return np.linalg.pinv(jacobian), curvature

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """(units, p)."""
        if "unconstrained" in self.__dict__ or self.integrator.cheap_hessian:
            return self.unconstrained[1] @ self._change[0]
        return self.integrator.scores(self.theta, self.sample)[1] @ self._change[0]

    @functools.cached_property
    def mean_score(self) -> np.ndarray:
        return self.sample.mean(self.scores)

    @functools.cached_property
    def hessians(self) -> np.ndarray:
        """(units, p, p)."""
        hessians, (inverse, curvature) = self.unconstrained[2], self._change
        bent = (self.scores @ curvature.reshape(len(inverse), -1)).reshape(hessians.shape)
        return inverse.T @ (hessians - bent) @ inverse

    @functools.cached_property
    def information(self) -> np.ndarray:
        """J, minus the mean Hessian."""
        return -self.sample.mean(self.hessians)

    @functools.cached_property
    def inverse_information(self) -> np.ndarray:
        return scaled_inverse(self.information)

    @functools.cached_property
    def outer_product(self) -> np.ndarray:
        """B, the mean of the scores' outer products."""
        return (self.scores.T * self.sample.count) @ self.scores / self.n_clusters

    @functools.cached_property
    def posterior(self) -> Posterior:
        """It takes rows × nodes of memory: go through `parts` where the sample may be large."""
        return self.integrator.posterior(self.theta, self.sample)

    def prepare(self) -> None:
        """Say that both the derivatives and the posterior will be read."""
        if both := self.integrator.derivatives_and_posterior(self.theta, self.sample):
            self.__dict__["unconstrained"], self.__dict__["posterior"] = both

    def parts(self, max_rows: int) -> Iterator[State]:
        """Consecutive units in pieces, in order."""
        for units, sample in self.sample.parts(max_rows):
            part = self if sample is self.sample else State(self.integrator, self.theta, sample)
            if part is not self and "unconstrained" in self.__dict__:
                part.__dict__["unconstrained"] = tuple(array[units] for array in self.unconstrained)
            yield part
