"""Estimates that grow with their known standard errors: a lopsided funnel (Egger et al. 1997)."""

from __future__ import annotations

from typing import Any

import numpy as np

from pmcheck.causes.cause import Rival
from pmcheck.conclusions.averages import EXTREME, own_columns, projected_means
from pmcheck.conclusions.contrasts import fixed_effects
from pmcheck.display.labels import for_plot
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.mean import Predictor, loadings
from pmcheck.verdict.rivals import Weighed


def added_errors(fit: Fitted, rival: Rival) -> np.ndarray | None:
    """The known standard errors, or their means by study, if the rival adds a straight line in them."""
    errors, added = fit.hierarchy.labels.known_errors, rival.added_columns
    if errors is None or rival.covariate != errors.name or added is None or added.shape[1] != 1:
        return None
    se, line = fit.hierarchy.in_users_order(errors.values), rival.hierarchy.in_users_order(added[:, 0])
    line = line - line.mean()
    return line + se.mean() if np.isclose(line @ se, line @ line, 1e-6, 0) else None


def precise_study(fit: Fitted, named: list[Weighed]) -> list[str]:
    """A sentence on the mean where the standard error is zero."""
    hierarchy = fit.hierarchy
    for one in named:
        if one.wider and (se := added_errors(fit, one.rival)) is not None:
            own = [hierarchy.in_users_order(x) for x in own_columns(fit, fixed_effects(hierarchy)).values()]
            basis = np.column_stack([np.ones(len(se)), se, *(x - x.mean() for x in own)])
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
