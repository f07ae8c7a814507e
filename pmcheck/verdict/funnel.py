"""Estimates that grow with their known standard errors: a lopsided funnel (Egger et al. 1997)."""

from __future__ import annotations

from typing import Any

import numpy as np

from pmcheck.causes.curve import Curve
from pmcheck.causes.endogeneity import Endogeneity
from pmcheck.conclusions.averages import EXTREME, own_columns, projected_means
from pmcheck.display.labels import for_plot
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.mean import Predictor, fixed_effects, loadings
from pmcheck.verdict.rivals import Weighed


def precise_study(fit: Fitted, named: list[Weighed]) -> list[str]:
    """A sentence on the mean where the standard error is zero, if a finding adds a straight line in it."""
    hierarchy, errors = fit.hierarchy, fit.hierarchy.labels.known_errors
    for one in named if errors else ():
        assert errors is not None
        added = one.rival.added_columns
        is_line = isinstance(one.cause, Curve | Endogeneity) and added is not None and added.shape[1] == 1
        if is_line and added is not None and one.wider and one.rival.covariate == errors.name:
            own = [hierarchy.in_users_order(x) for x in own_columns(fit, fixed_effects(hierarchy)).values()]
            se = hierarchy.in_users_order(errors.values)
            line = one.rival.hierarchy.in_users_order(added[:, 0])
            basis = np.column_stack([np.ones(len(se)), line - line.mean() + se.mean(), *(x - x.mean() for x in own)])
            (mean,), ((variance,),) = projected_means(one.wider, np.linalg.pinv(basis, 1e-10)[:1], EXTREME)
            lower, upper = mean + 1.96 * np.sqrt(variance) * np.array([-1, 1])
            return [
                f"The funnel is lopsided, as when small studies are published selectively. A study with no sampling "
                f"error would find {mean:.3g} ({lower:.3g} to {upper:.3g}), which is an extrapolation."
            ]
    return []


def plot_funnel(fit: Fitted, ax: Any) -> None:
    """Each estimate, less what any moderators explain, against its standard error."""
    hierarchy, errors = fit.hierarchy, fit.hierarchy.labels.known_errors
    assert errors is not None
    predictor = Predictor(hierarchy, fit.theta)
    y = fit.responses - hierarchy.in_users_order(predictor.fixed + predictor.offset) + predictor.centre
    between = (loadings(hierarchy, fit.theta, hierarchy.predictor)[hierarchy.observed, :-1] ** 2).sum(axis=1).mean()
    se = np.linspace(0, 1.05 * errors.values.max())
    reach = 1.96 * np.sqrt(se**2 + between)
    ax.fill_betweenx(se, predictor.centre - reach, predictor.centre + reach, color="0.5", alpha=0.2, lw=0)
    ax.axvline(predictor.centre, color="0.3", lw=1, ls="--")
    ax.plot(y, hierarchy.in_users_order(errors.values), "o", color="C3", ms=4)
    ax.set(
        ylim=(se[-1], 0), xlabel="estimate (band: 95% under the model)", ylabel=for_plot(errors.name), title="Funnel"
    )
