"""Check the random effects of a PyMC model: what is wrong, whether it matters, and what to use instead."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from pmcheck.errors import (
    BoundaryWarning,
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    IdentifiabilityWarning,
    PmcheckError,
    PmcheckWarning,
    UnsupportedModelError,
)

if TYPE_CHECKING:
    from pmcheck import checks as checks
    from pmcheck import families as families
    from pmcheck.inputs.formulas import from_formula as from_formula
    from pmcheck.inputs.tables import read_table as read_table
    from pmcheck.marginal.fit import Fit as Fit
    from pmcheck.results.plots.effects import plot_effects_qq as plot_effects_qq
    from pmcheck.results.plots.families import plot_densities as plot_densities
    from pmcheck.results.plots.families import plot_forest as plot_forest
    from pmcheck.results.plots.families import plot_gradients as plot_gradients
    from pmcheck.results.plots.families import plot_predicted_effects as plot_predicted_effects
    from pmcheck.results.plots.gradient import plot_gradient as plot_gradient
    from pmcheck.results.plots.means import plot_marginal_means as plot_marginal_means
    from pmcheck.results.plots.residuals import plot_lesaffre_verbeke as plot_lesaffre_verbeke
    from pmcheck.results.plots.residuals import plot_mahalanobis as plot_mahalanobis
    from pmcheck.results.plots.residuals import plot_mahalanobis_qq as plot_mahalanobis_qq
    from pmcheck.results.plots.residuals import plot_marginal_residuals as plot_marginal_residuals
    from pmcheck.results.plots.residuals import plot_profiles as plot_profiles
    from pmcheck.results.plots.residuals import plot_residual_histogram as plot_residual_histogram
    from pmcheck.results.plots.residuals import plot_residual_qq as plot_residual_qq
    from pmcheck.results.report import Report as Report
    from pmcheck.results.residuals import residuals as residuals
    from pmcheck.workflow.asymptotics import asymptotic_power as asymptotic_power
    from pmcheck.workflow.asymptotics import limiting_estimates as limiting_estimates
    from pmcheck.workflow.checking import check as check
    from pmcheck.workflow.comparing import compare as compare
    from pmcheck.workflow.components import variance_components as variance_components
    from pmcheck.workflow.fitting import fit as fit
    from pmcheck.workflow.posterior import marginal_log_likelihood as marginal_log_likelihood
    from pmcheck.workflow.studying import study as study

__version__ = "0.1.0"

# Each name is imported from its module on first use, so that `pmcheck --help` does not wait for PyMC.
_HOMES = {
    "checks": "checks",
    "from_formula": "inputs.formulas",
    "read_table": "inputs.tables",
    "Fit": "marginal.fit",
    "Report": "results.report",
    "check": "workflow.checking",
    "fit": "workflow.fitting",
    "variance_components": "workflow.components",
    "asymptotic_power": "workflow.asymptotics",
    "limiting_estimates": "workflow.asymptotics",
    "residuals": "results.residuals",
    "plot_profiles": "results.plots.residuals",
    "plot_lesaffre_verbeke": "results.plots.residuals",
    "plot_residual_qq": "results.plots.residuals",
    "plot_residual_histogram": "results.plots.residuals",
    "plot_marginal_residuals": "results.plots.residuals",
    "plot_mahalanobis": "results.plots.residuals",
    "plot_mahalanobis_qq": "results.plots.residuals",
    "plot_marginal_means": "results.plots.means",
    "families": "families",
    "compare": "workflow.comparing",
    "marginal_log_likelihood": "workflow.posterior",
    "plot_densities": "results.plots.families",
    "plot_gradients": "results.plots.families",
    "plot_forest": "results.plots.families",
    "plot_predicted_effects": "results.plots.families",
    "plot_effects_qq": "results.plots.effects",
    "plot_gradient": "results.plots.gradient",
    "study": "workflow.studying",
}

__all__ = [
    "BoundaryWarning",
    "ConvergenceError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "IdentifiabilityWarning",
    "PmcheckError",
    "PmcheckWarning",
    "UnsupportedModelError",
]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pmcheck' has no attribute {name!r}")
    module = importlib.import_module(f"pmcheck.{_HOMES[name]}")
    return module if _HOMES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return sorted(__all__)
