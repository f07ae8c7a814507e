"""The alternative sandwich estimator test (Angel et al. 2024): d = diag(A⁻¹BA⁻¹ + A⁻¹) is zero under the model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pmcheck.checks.base import Check, Test
from pmcheck.checks.information import discrepancies, require_information
from pmcheck.marginal.fit import Fit
from pmcheck.marginal.state import State, scaled_inverse


def sandwich_excess(state: State) -> np.ndarray:
    """The sandwich variances less the model's own (eq. 3.4)."""
    inverse = state.inverse_information
    return (inverse @ state.outer_product @ inverse - inverse).diagonal()


class _Asest(Test):
    def __init__(self, fit: Fit) -> None:
        self.inverse, self.diagonal = fit.state.inverse_information, fit.state.information.diagonal()

    def indicators(self, state: State) -> np.ndarray:  # type: ignore[override]
        return np.einsum("uij,ij->ui", self.inverse @ discrepancies(state), self.inverse)

    def mean(self, state: State) -> np.ndarray:
        """Each parameter is only rescaled. The refit's own A⁻¹ would mix them anew, and inflate its statistic."""
        back = self.inverse * np.sqrt(np.abs(self.diagonal / state.information.diagonal()))
        return (back @ (state.outer_product - state.information) @ back.T).diagonal()


class _AsestPublished(Test):
    def measure(self, fit: Fit) -> float:  # type: ignore[override]
        """n d′ [∇d V ∇d′]⁻¹ d (eq. 3.9), as the squared length of the move ∇d⁻¹ d, which is better conditioned."""
        state, integrator = fit.state, fit.state.integrator

        def excess(theta: np.ndarray) -> np.ndarray:
            return sandwich_excess(State(integrator, theta, state.sample))

        steps = np.diag(10 * integrator.steps(state.theta, state.sample))
        gradient = np.column_stack([(excess(state.theta + d) - excess(state.theta - d)) / (2 * d.sum()) for d in steps])
        if not np.isfinite(gradient).all():
            return math.nan
        scale = np.abs(state.inverse_information.diagonal())
        move = np.linalg.lstsq(gradient * steps.diagonal() / scale[:, None], sandwich_excess(state) / scale)[0]
        pull = state.information @ integrator.parameters.to_canonical.derivatives(state.theta)[1] @ steps @ move
        return float(state.n_clusters * pull @ scaled_inverse(state.outer_product) @ pull)

    def published(self, fit: Fit, statistic: float) -> float:
        return float(special.chdtrc(fit.n_params, statistic))

    def details(self, fit: Fit, replicates: np.ndarray) -> dict[str, Any]:
        return {"df": fit.n_params}


@dataclass(frozen=True)
class Asest(Check):
    """The indicator of Angel et al. 2024 (eq. 3.4), with its covariance from simulated clusters."""

    name: ClassVar[str] = "asest"

    def bind(self, fit: Fit) -> Test:
        require_information(fit, fit.n_params + 2)
        return _Asest(fit)


@dataclass(frozen=True)
class AsestPublished(Check):
    """The statistic of Angel et al. 2024 as printed (eq. 3.9). Only the bootstrap gives it a valid p-value."""

    name: ClassVar[str] = "asest_published"

    def bind(self, fit: Fit) -> Test:
        require_information(fit, fit.n_params + 2)
        return _AsestPublished()
