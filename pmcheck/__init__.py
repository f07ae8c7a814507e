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
    from pmcheck.bayes.fit import Fit as Fit
    from pmcheck.bayes.fit import fit as fit
    from pmcheck.bayes.samples import marginal_log_likelihood as marginal_log_likelihood
    from pmcheck.comparison.caterpillar import plot_clusters as plot_clusters
    from pmcheck.comparison.comparing import compare as compare
    from pmcheck.comparison.plots import plot_densities as plot_densities
    from pmcheck.comparison.plots import plot_forest as plot_forest
    from pmcheck.comparison.plots import plot_gradients as plot_gradients
    from pmcheck.comparison.plots import plot_predicted_effects as plot_predicted_effects
    from pmcheck.components.testing import variance_components as variance_components
    from pmcheck.conclusions.contrasts import Difference as Difference
    from pmcheck.diagnostics.effects import plot_effects_qq as plot_effects_qq
    from pmcheck.diagnostics.gradient import plot_gradient as plot_gradient
    from pmcheck.diagnostics.influence import influence as influence
    from pmcheck.diagnostics.influence import plot_influence as plot_influence
    from pmcheck.diagnostics.means import plot_marginal_means as plot_marginal_means
    from pmcheck.diagnostics.quantile_plots import plot_residuals as plot_residuals
    from pmcheck.diagnostics.residual_plots import plot_lesaffre_verbeke as plot_lesaffre_verbeke
    from pmcheck.diagnostics.residual_plots import plot_mahalanobis as plot_mahalanobis
    from pmcheck.diagnostics.residual_plots import plot_mahalanobis_qq as plot_mahalanobis_qq
    from pmcheck.diagnostics.residual_plots import plot_marginal_residuals as plot_marginal_residuals
    from pmcheck.diagnostics.residual_plots import plot_profiles as plot_profiles
    from pmcheck.diagnostics.residual_plots import plot_residual_histogram as plot_residual_histogram
    from pmcheck.diagnostics.residual_plots import plot_residual_qq as plot_residual_qq
    from pmcheck.diagnostics.residuals import residuals as residuals
    from pmcheck.inputs.formulas.model import from_formula as from_formula
    from pmcheck.inputs.row_laws import row_law as row_law
    from pmcheck.inputs.tables.reading import read_table as read_table
    from pmcheck.studies.asymptotics import asymptotic_power as asymptotic_power
    from pmcheck.studies.asymptotics import limiting_estimates as limiting_estimates
    from pmcheck.studies.studying import study as study
    from pmcheck.verdict.answers.answering import sensitivity as sensitivity
    from pmcheck.verdict.checking import check as check
    from pmcheck.verdict.mending import mend as mend
    from pmcheck.verdict.report import Report as Report
    from pmcheck.verdict.widening import widen as widen

__version__ = "0.1.0"

# Each name is imported from its module on first use, so that `pmcheck --help` does not wait for PyMC.
_HOMES = {
    "checks": "checks",
    "from_formula": "inputs.formulas.model",
    "read_table": "inputs.tables.reading",
    "Fit": "bayes.fit",
    "Report": "verdict.report",
    "check": "verdict.checking",
    "mend": "verdict.mending",
    "sensitivity": "verdict.answers.answering",
    "widen": "verdict.widening",
    "row_law": "inputs.row_laws",
    "fit": "bayes.fit",
    "variance_components": "components.testing",
    "asymptotic_power": "studies.asymptotics",
    "limiting_estimates": "studies.asymptotics",
    "residuals": "diagnostics.residuals",
    "plot_residuals": "diagnostics.quantile_plots",
    "influence": "diagnostics.influence",
    "plot_influence": "diagnostics.influence",
    "plot_profiles": "diagnostics.residual_plots",
    "plot_lesaffre_verbeke": "diagnostics.residual_plots",
    "plot_residual_qq": "diagnostics.residual_plots",
    "plot_residual_histogram": "diagnostics.residual_plots",
    "plot_marginal_residuals": "diagnostics.residual_plots",
    "plot_mahalanobis": "diagnostics.residual_plots",
    "plot_mahalanobis_qq": "diagnostics.residual_plots",
    "plot_marginal_means": "diagnostics.means",
    "families": "families",
    "compare": "comparison.comparing",
    "marginal_log_likelihood": "bayes.samples",
    "Difference": "conclusions.contrasts",
    "plot_clusters": "comparison.caterpillar",
    "plot_densities": "comparison.plots",
    "plot_gradients": "comparison.plots",
    "plot_forest": "comparison.plots",
    "plot_predicted_effects": "comparison.plots",
    "plot_effects_qq": "diagnostics.effects",
    "plot_gradient": "diagnostics.gradient",
    "study": "studies.studying",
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
