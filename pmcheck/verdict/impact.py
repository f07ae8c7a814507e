"""Whether a fault matters, judged by quantities that mean the same in the user's model and in the wider one.

Under a nonlinear link every coefficient rescales when a wider model adds variance. So each model's mean response is
taken with the random effects integrated out, and regressed on the user's own columns. Those slopes are the average
effects: in units of the response, and equal to the coefficients in a linear model.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmcheck import policy
from pmcheck.causes.cause import Rival
from pmcheck.comparison.averages import Regression, own_columns, projected_means, tail_left_out
from pmcheck.conclusions.contrasts import Weights, estimated
from pmcheck.errors import PmcheckError
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.mean import fixed_effects


@dataclass(frozen=True, eq=False)
class Impact:
    table: pd.DataFrame
    known: bool = False
    """Whether there is a wider model to compare with."""
    mean_move: float = 0.0
    """If the rival changes the mean enough to matter, the most that a row's average response moves."""

    @property
    def moved(self) -> pd.Series:
        change = (self.table["wider_average"] - self.table["average"]).abs()
        return (self.table["average_shift"].abs() >= policy.SHIFT) & (
            change >= policy.RELATIVE_SHIFT * self.table["average"].abs()
        )

    @property
    def se_ratios(self) -> pd.Series:
        return self.table["wider_average_se"] / self.table["average_se"]

    @property
    def misjudged(self) -> pd.Series:
        return (self.se_ratios > policy.SE_RATIO) | (self.se_ratios < 1 / policy.SE_RATIO)

    @property
    def matters(self) -> bool | None:
        if self.table.empty:
            return False
        return bool(self.moved.any() or self.misjudged.any() or self.mean_move) if self.known else None


def _coefficients(fit: Fitted, wider: Fitted | None, quantities: Mapping[str, Weights]) -> pd.DataFrame:
    rows = {}
    robust = fit.summary()
    for name, weights in quantities.items():
        value, se = estimated(fit, weights)
        shared = wider is not None and set(weights) <= set(wider.parameters.reported)
        other = estimated(wider, weights)[0] if wider and shared else np.nan
        if name in robust.index:
            value, se = robust.loc[name, ["estimate", "se"]]
        ratio = robust.loc[name, "sandwich_se"] / se if name in robust.index else np.nan
        rows[name] = value, se, other, (other - value) / se, ratio
    columns = ["estimate", "se", "wider_estimate", "shift", "se_ratio"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="fixed effect"), columns, dtype=float)


def _mean_move(regression: Regression, before: np.ndarray, covariance: np.ndarray, after: np.ndarray) -> float:
    """By the same rule as for one effect, over the rows: their typical move beside their typical standard error."""
    move = regression.basis @ (after - before)
    variance = np.vecdot(regression.basis @ covariance, regression.basis).mean()
    typical = np.sqrt(np.mean(move**2))
    matters = (
        typical >= policy.SHIFT * np.sqrt(variance)
        and typical >= policy.RELATIVE_SHIFT * (regression.basis @ before).std()
    )
    return float(np.abs(move).max()) if matters else 0.0


def _is_quotable(wider: Fitted | None) -> bool:
    return wider is not None and wider.converged and bool(np.isfinite(wider.covariance).all())


def impact_of(fit: Fitted, rival: Rival | None, wider: Fitted | None, contrasts: Mapping[str, Weights]) -> Impact:
    """The fixed effects and the user's contrasts, under the user's model and under the wider one."""
    names = fixed_effects(fit.hierarchy)
    quantities = {name: {name: 1.0} for name in names} | dict(contrasts)
    wider = wider and dataclasses.replace(wider, rough_errors=True)
    wider = wider if _is_quotable(wider) else None
    table = _coefficients(fit, wider, quantities)
    table[["average", "average_se", "wider_average", "wider_average_se"]] = np.nan
    own = own_columns(fit, names)
    mean_move = 0.0
    models = {"average": fit} | ({"wider_average": wider} if wider else {})
    has_means = all(model.hierarchy.simulator.means for model in models.values())
    if own and has_means and fit.hierarchy.observed.sum() == len(fit.responses):
        regression = Regression(fit, list(own.values()), rival if wider else None)
        covered = [name for name, weights in quantities.items() if set(weights) <= set(own)]
        weights = np.array([[quantities[name].get(column, 0.0) for column in own] for name in covered])
        try:
            extreme = tail_left_out(models.values())
            found = {column: projected_means(model, regression.projector, extreme) for column, model in models.items()}
        except PmcheckError:  # a law without quantiles
            found = {}
        for column, (values, covariance) in found.items():
            table.loc[covered, column] = weights @ values[: len(own)]
            table.loc[covered, f"{column}_se"] = np.sqrt(
                np.vecdot(weights @ covariance[: len(own), : len(own)], weights)
            )
        if len(found) > 1 and rival is not None and rival.added_columns is not None:
            mean_move = _mean_move(regression, *found["average"], found["wider_average"][0])
    if (
        wider
        and not fit.hierarchy.likelihood.is_count
        and fit.hierarchy.likelihood.kind in ("Normal", "StudentT", None)
    ):
        # The parameters of a nonlinear mean have no column. With errors that only add to it, they keep their meaning.
        for name in table.index[table["average"].isna() & table["wider_estimate"].notna()]:
            table.loc[name, ["average", "average_se"]] = table.loc[name, ["estimate", "se"]].to_numpy()
            table.loc[name, ["wider_average", "wider_average_se"]] = estimated(wider, quantities[name])
    table["average_shift"] = (table["wider_average"] - table["average"]) / table["average_se"]
    return Impact(table, bool(table["average_shift"].notna().any()), mean_move)
