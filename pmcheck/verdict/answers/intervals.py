"""Each quantity of the user's model, with its intervals, under any of the candidate models."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from pmcheck.bayes.draws import spread_out
from pmcheck.conclusions import averages, robust
from pmcheck.conclusions.contrasts import Difference, Quantity, fixed_effects, weighted_sum
from pmcheck.conclusions.quantities import function_of, is_in
from pmcheck.errors import PmcheckError
from pmcheck.estimation.fitted import Fitted
from pmcheck.verdict.answers.models import Candidate
from pmcheck.verdict.impact import regression_for

COLUMNS = ["estimate", "lower", "upper"]
MOST_DRAWS = 1000
"""Of a posterior. Each takes the mean of every row many times."""


class Questions:
    """The average effects of the user's fit, any fixed effects that have none, and the `contrasts`."""

    def __init__(self, fit: Fitted, contrasts: Mapping[str, Quantity], level: float) -> None:
        names = fixed_effects(fit.hierarchy)
        self.fit = fit
        self.level = level
        self.columns = averages.own_columns(fit, names) if averages.has_average(fit) else {}
        cutpoints = {fit.parameters.names[j] for j in fit.hierarchy.likelihood.cutpoints}
        self.averaged = [name for name in self.columns if name not in contrasts]
        self.others = {name: {name: 1.0} for name in names if name not in {*self.columns, *cutpoints}} | dict(contrasts)
        self.names = [*self.averaged, *self.others]

    @property
    def intercepts(self) -> list[str]:
        return [name for name in self.averaged if np.ptp(self.columns[name][self.fit.hierarchy.observed]) == 0]

    def _function(self, model: Candidate) -> tuple[list[str], averages.Function]:
        """Those quantities that mean the same in this model."""
        fit, names, functions = model.fit, [], []
        if self.averaged and fit.hierarchy.simulator.means:
            projector = regression_for(self.fit, self.columns, model.rivals, fit).projector
            names += self.averaged
            functions.append(averages.projected(fit, projector[[list(self.columns).index(n) for n in names]]))
        for name, quantity in self.others.items():
            if is_in(fit, quantity) and (isinstance(quantity, Difference) or not model.rescales):
                with contextlib.suppress(PmcheckError):  # a wider law may have no mean to take a difference of
                    functions.append(function_of(fit, quantity))
                    names.append(name)
        return names, lambda theta, latents: np.concatenate([np.empty(0), *(f(theta, latents) for f in functions)])

    def intervals(self, model: Candidate, thetas: np.ndarray | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The model's own and the robust ones, by quantity. `thetas` are draws from its posterior."""
        fit, ends = model.fit, np.array([0, -1, 1])
        names, function = self._function(model)
        extreme = averages.tail_left_out([fit])
        values, jacobian = averages.linearised(fit, function, extreme)
        if thetas is None:
            se = np.sqrt(np.vecdot(jacobian @ (fit.covariance - fit.constrained), jacobian))
            own = values[:, None] + np.outer(special.ndtri(0.5 + self.level / 2) * se, ends)
            errors = robust.sandwich_errors(fit, jacobian)
            values = np.where([self._is_determined(fit, name) for name in names] & (se > 0), values, np.nan)
        else:
            thetas = spread_out(thetas, MOST_DRAWS)
            draws = averages.draws_of(fit, function, thetas, extreme)
            own = np.quantile(draws, 0.5 + ends * self.level / 2, axis=0).T
            errors, values = robust.jackknife_errors(fit, jacobian, thetas, draws), own[:, 0]
        wide = values[:, None] + np.outer(errors.half_widths(self.level), ends)
        known = np.isfinite(wide).all(axis=1)
        return pd.DataFrame(own, names, COLUMNS)[known], pd.DataFrame(wide, names, COLUMNS)[known]

    def _is_determined(self, fit: Fitted, name: str) -> bool:
        quantity = self.others.get(name)
        return not isinstance(quantity, dict) or not np.isnan(weighted_sum(fit, quantity)[0])
