"""The alternative sandwich estimator test (Angel et al. 2024): d = diag(A⁻¹BA⁻¹ + A⁻¹) is zero under the model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pmcheck.checks.base import Check, Test
from pmcheck.checks.information import discrepancy_forms, require_information
from pmcheck.estimation.fitted import Fitted
from pmcheck.integration.marginal import MarginalPosterior
from pmcheck.kernels.symmetric import scaled_inverse


def sandwich_excess(posterior: MarginalPosterior) -> np.ndarray:
    """The sandwich variances less the model's own (eq. 3.4)."""
    inverse = posterior.inverse_information
    return (inverse @ posterior.outer_product @ inverse - inverse).diagonal()


class _Asest(Test):
    def __init__(self, fit: Fitted) -> None:
        self.inverse = fit.marginal.inverse_information
        self.diagonal = fit.marginal.information.diagonal()

    def indicators(self, posterior: MarginalPosterior) -> np.ndarray:  # type: ignore[override]
        return discrepancy_forms(posterior, self.inverse, self.inverse)

    def mean(self, posterior: MarginalPosterior) -> np.ndarray:  # type: ignore[override]
        """Each parameter is only rescaled. The refit's own A⁻¹ would mix them anew, and inflate its statistic."""
        back = self.inverse * np.sqrt(np.abs(self.diagonal / posterior.information.diagonal()))
        return (back @ (posterior.outer_product - posterior.information) @ back.T).diagonal()


class _AsestPublished(Test):
    def measure(self, fit: Fitted) -> float:  # type: ignore[override]
        """n d′ [∇d V ∇d′]⁻¹ d (eq. 3.9), as the squared length of the move ∇d⁻¹ d, which is better conditioned."""
        posterior = fit.marginal

        def excess(theta: np.ndarray) -> np.ndarray:
            return sandwich_excess(posterior.at(theta))

        steps = np.diag(10 * posterior.steps)
        gradient = np.column_stack(
            [(excess(posterior.theta + d) - excess(posterior.theta - d)) / (2 * d.sum()) for d in steps]
        )
        if not np.isfinite(gradient).all():
            return math.nan
        scale = np.abs(posterior.inverse_information.diagonal())
        move = np.linalg.lstsq(gradient * steps.diagonal() / scale[:, None], sandwich_excess(posterior) / scale)[0]
        pull = posterior.information @ posterior.basis.derivatives(posterior.theta)[1] @ steps @ move
        return float(posterior.n_clusters * pull @ scaled_inverse(posterior.outer_product) @ pull)

    def published(self, fit: Fitted, statistic: float) -> float:
        return float(special.chdtrc(fit.n_params, statistic))

    def details(self, fit: Fitted, replicates: np.ndarray) -> dict[str, Any]:
        return {"df": fit.n_params}


@dataclass(frozen=True)
class Asest(Check):
    """The indicator of Angel et al. 2024 (eq. 3.4), with its covariance from simulated clusters.

    Examples
    --------
    The subjects' slopes differ (a likelihood ratio of 42 in lme4), and a model without them is rejected:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> report = pmcheck.check(model, [pmcheck.checks.Asest()], bootstrap=0, random_seed=1)
    >>> report.rejected
    True
    """

    name: ClassVar[str] = "asest"

    def bind(self, fit: Fitted) -> Test:
        require_information(fit, fit.n_params + 2)
        return _Asest(fit)


@dataclass(frozen=True)
class AsestPublished(Check):
    """The statistic of Angel et al. 2024 as printed (eq. 3.9). Only the bootstrap gives it a valid p-value.

    Examples
    --------
    The paper refers it to χ² with one degree of freedom for each parameter. Without refits that is not acted on:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> report = pmcheck.check(model, [pmcheck.checks.AsestPublished()], bootstrap=0, random_seed=1)
    >>> report.details["asest_published"]["df"], report.table.loc["asest_published", "calibration"]
    (4, 'withheld')
    """

    name: ClassVar[str] = "asest_published"

    def bind(self, fit: Fitted) -> Test:
        require_information(fit, fit.n_params + 2)
        return _AsestPublished()
