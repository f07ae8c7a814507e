"""Whether a fault matters, judged by quantities that mean the same in the user's model and in the wider one.

Under a nonlinear link every coefficient rescales when a wider model adds variance. So each model's mean response is
taken with the random effects integrated out, and regressed on the user's own columns. Those slopes are the average
effects: in units of the response, and equal to the coefficients in a linear model.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmcheck import policy
from pmcheck.causes.cause import Rival
from pmcheck.conclusions.averages import Regression, exposure, has_average, own_columns, projected_means, tail_left_out
from pmcheck.conclusions.contrasts import Difference, Quantity, fixed_effects
from pmcheck.conclusions.quantities import estimated, is_in
from pmcheck.errors import PmcheckError
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.mean import offset_of
from pmcheck.verdict.funnel import added_errors


@dataclass(frozen=True, eq=False)
class Impact:
    table: pd.DataFrame
    known: bool = False
    """Whether there is a wider model to compare with."""
    mean_move: float = 0.0
    """If the rival changes the mean enough to matter, the most that a row's average response moves."""
    of_posterior: bool = False
    """Whether the averages are posterior means of coefficients."""
    as_asked: frozenset[str] = frozenset()
    """The differences and deterministics, which are no average effects."""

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

    def _called(self, name: str) -> str:
        return f"`{name}`" if self.of_posterior or name in self.as_asked else f"the average effect of `{name}`"

    def harms(self) -> list[str]:
        """In words, the largest change of each kind that matters."""
        table = self.table
        facts = [f"the average response of some rows moves by {self.mean_move:.2g}"] * bool(self.mean_move)
        if self.moved.any():
            name = table.loc[self.moved, "average_shift"].abs().idxmax()
            before, after, shift = table.loc[name, ["average", "wider_average", "average_shift"]]
            what = self._called(name) + " on the response" * (name not in self.as_asked)
            what = f"the posterior mean of `{name}`" if self.of_posterior else what
            facts.append(f"{what} moves from {before:.3g} to {after:.3g}, by {abs(shift):.1f} standard errors")
        if self.misjudged.any():
            name = np.log(self.se_ratios[self.misjudged]).abs().idxmax()
            spread = "posterior standard deviation" if self.of_posterior else "standard error"
            facts.append(f"the {spread} of {self._called(name)} is {self.se_ratios[name]:.2f} times as large")
        return facts

    def bound(self) -> str:
        """In words, how little changes."""
        shift = max(self.table["average_shift"].abs().max(), 0.01)
        gap = max((self.se_ratios - 1).abs().max(), 0.01)
        if self.of_posterior:
            return "no posterior mean or standard deviation moves enough to matter"
        return (
            f"no average effect moves by more than {shift:.2f} standard errors, and no standard error by more than "
            f"{gap:.0%}"
        )

    @property
    def matters(self) -> bool | None:
        if self.table.empty:
            return False
        return bool(self.moved.any() or self.misjudged.any() or self.mean_move) if self.known else None


def _coefficients(fit: Fitted, wider: Fitted | None, quantities: Mapping[str, Quantity]) -> dict[str, np.ndarray]:
    rows = []
    summary = fit.summary().to_dict("index")
    for name, quantity in quantities.items():
        value, se = estimated(fit, quantity, (wider,) if wider else ())
        other = other_se = np.nan
        if wider and is_in(wider, quantity):
            with contextlib.suppress(PmcheckError):  # a wider law may have no mean to take a difference of
                other, other_se = estimated(wider, quantity, (fit,))
        own = summary.get(name, {"estimate": value, "se": se, "sandwich_se": np.nan})
        rows.append((own["estimate"], own["se"], own["sandwich_se"], other, other_se))
    value, se, robust, other, other_se = np.reshape(rows, (-1, 5)).T
    with np.errstate(all="ignore"):
        shift, ratio = (other - value) / se, robust / se
    return {
        "estimate": value,
        "se": se,
        "wider_estimate": other,
        "shift": shift,
        "se_ratio": ratio,
        "wider_se": other_se,
    }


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


def regression_for(
    fit: Fitted, own: Mapping[str, np.ndarray], rivals: Sequence[Rival], wider: Fitted | None
) -> Regression:
    """What the rivals add to the mean is held at its average, and rows that they set aside are left out.

    Known standard errors are held at zero, since the average over biased studies is not the effect.
    """
    errors = [added_errors(fit, rival) for rival in rivals]
    others = [rival for rival, column in zip(rivals, errors, strict=True) if column is None]
    held = [r.hierarchy.in_users_order(r.added_columns) for r in others if r.added_columns is not None]
    masks = [r.hierarchy.in_users_order(r.left_out) for r in rivals if r.left_out is not None]
    per = exposure(fit)
    if wider and per is not None and fit.hierarchy.likelihood.is_count and (theirs := exposure(wider)) is not None:
        per = theirs if offset_of(wider.hierarchy) is not None else per  # it may have mended the offset
    left_out = np.any(masks, axis=0) if masks else None
    return Regression(fit, own.values(), per, held, left_out, [column for column in errors if column is not None])


def impact_of(fit: Fitted, rivals: Sequence[Rival], wider: Fitted | None, contrasts: Mapping[str, Quantity]) -> Impact:
    """The fixed effects and the user's contrasts, under the user's model and under the one that the rivals give."""
    names = fixed_effects(fit.hierarchy)
    quantities = {name: {name: 1.0} for name in names} | dict(contrasts)
    wider = wider and dataclasses.replace(wider, rough_errors=True)
    wider = wider if _is_quotable(wider) else None
    rivals = rivals if wider else ()
    table = _coefficients(fit, wider, quantities)
    errors = table.pop("wider_se")
    is_difference = np.array([isinstance(quantity, Difference) for quantity in quantities.values()], dtype=bool)
    if rescaled := any(rival.rescales for rival in rivals):
        table["shift"][~is_difference] = np.nan
    for column in "average", "average_se", "wider_average", "wider_average_se":
        table[column] = np.full(len(quantities), np.nan)
    own = own_columns(fit, names)
    mean_move = 0.0
    models = {"average": fit} | ({"wider_average": wider} if wider and wider.hierarchy.simulator.means else {})
    if own and has_average(fit):
        regression = regression_for(fit, own, rivals, wider)
        sums = {k: q for k, q in enumerate(quantities.values()) if isinstance(q, dict) and set(q) <= set(own)}
        covered = list(sums)
        weights = np.array([[each.get(column, 0.0) for column in own] for each in sums.values()])
        try:
            extreme = tail_left_out(models.values())
            found = {column: projected_means(model, regression.projector, extreme) for column, model in models.items()}
        except PmcheckError:  # a law without quantiles
            found = {}
        for column, (values, covariance) in found.items():
            table[column][covered] = weights @ values[: len(own)]
            table[f"{column}_se"][covered] = np.sqrt(np.vecdot(weights @ covariance[: len(own), : len(own)], weights))
        if len(found) > 1 and any(rival.added_columns is not None for rival in rivals):
            mean_move = _mean_move(regression, *found["average"], found["wider_average"][0])
    # The parameters of a nonlinear mean have no column. With errors that only add to it, they keep their meaning.
    is_additive = fit.hierarchy.likelihood.kind in ("Normal", "StudentT", None)
    as_they_are = np.isnan(table["average"]) & ~np.isnan(table["wider_estimate"]) & is_additive
    as_they_are |= np.array([not isinstance(quantity, dict) for quantity in quantities.values()], dtype=bool)
    np.copyto(table["average"], table["estimate"], where=as_they_are)
    np.copyto(table["average_se"], table["se"], where=as_they_are)
    as_they_are &= is_difference | (not rescaled)
    np.copyto(table["wider_average"], table["wider_estimate"], where=as_they_are)
    np.copyto(table["wider_average_se"], errors, where=as_they_are)
    frame = pd.DataFrame(table, pd.Index(list(quantities), name="fixed effect"))
    frame["average_shift"] = (frame["wider_average"] - frame["average"]) / frame["average_se"]
    as_asked = frozenset(name for name, quantity in quantities.items() if not isinstance(quantity, dict))
    return Impact(frame, bool(frame["average_shift"].notna().any()), mean_move, as_asked=as_asked)
