"""The figure that shows why a report reached its verdict."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pmcheck import policy
from pmcheck.calibration.bootstrap import stream
from pmcheck.causes.cause import Symptom
from pmcheck.causes.table import causes, report_weights
from pmcheck.checks.gradient import Gradient
from pmcheck.diagnostics.gradient import plot_gradient
from pmcheck.display.labels import for_plot, probability
from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.hierarchy.groupings import view_named
from pmcheck.verdict.findings import Finding
from pmcheck.verdict.funnel import plot_funnel

if TYPE_CHECKING:
    from pmcheck.verdict.report import Report

MAX_BARS = 15
MAX_RIVALS = 6
MAX_LETTERS = 30


def _evidence(report: Report, ax: Axes) -> None:
    p_values = report.table["p_value"].dropna()
    names = list(report_weights(p_values.index, False))
    sharp = [report.details[name]["p_large_sample"] for name in names]
    heights = [-math.log10(max(p_values[n] if math.isnan(p) else p, 1e-300)) for n, p in zip(names, sharp, strict=True)]
    first = report.findings[0].kind if report.findings else None
    ax.barh(names, heights, color=["C3" if name == first else "C0" for name in names])
    ax.axvline(-math.log10(policy.LEVEL), color="0.3", ls="--", lw=1)
    if max(heights) > 10:
        ax.set_xscale("symlog", linthresh=2)
        ax.xaxis.set_major_formatter("{x:g}")
    ax.invert_yaxis()
    ax.tick_params(axis="y", labelsize="small")
    ax.set(xlabel="−log₁₀ p (dashed: p = 0.05)", title="Evidence against the model")


def _short(label: Any) -> str:
    return for_plot(label if len(label) <= MAX_LETTERS else label[: MAX_LETTERS - 1] + "…")


def _rivals(report: Report, ax: Axes) -> None:
    """The wider models in the order of their rank, which allows for their parameters as the gain does not."""
    rivals = report.rivals.head(MAX_RIVALS)
    by_grouping = rivals["grouping"].nunique() > 1
    labels = []
    for rival in rivals.itertuples():
        about = " by ".join(filter(None, [rival.covariate, rival.grouping if by_grouping else None]))
        lines = f"{rival.kind}: {about}" if about else rival.kind, rival.wider_model
        labels.append("\n".join(map(_short, lines)))
    at = np.arange(len(rivals))
    bars = ax.barh(at, rivals["gain"], 0.6, color=["C3", *["C0"] * len(at)][: len(at)])
    ax.bar_label(bars, fmt="{:.1f}", padding=2, fontsize="small")
    ax.set_yticks(at, labels, fontsize="small")
    ax.margins(x=0.15)
    ax.set(ylim=(max(len(at), 3) - 0.5, -0.5), xlabel="gain in log-likelihood", title="Wider models, the best first")


def plot_symptom(finding: Finding, symptom: Symptom, seed: int, ax: Axes) -> None:
    data, replicates = finding.weighed.rival.fit.posterior.beside_replicates(stream(seed, 2))
    curves = np.array(list(map(symptom.curve, replicates)))
    middle = curves.mean(axis=0)
    spread = 2 * curves.std(axis=0, ddof=1)
    ax.fill_between(symptom.x, middle - spread, middle + spread, color="0.5", alpha=0.25, lw=0, label="under the model")
    ax.plot(symptom.x, np.mean(list(map(symptom.curve, data)), axis=0), "o-", color="C3", ms=4, label="data")
    ax.set(xlabel=for_plot(symptom.xlabel), ylabel=for_plot(symptom.ylabel), title=for_plot(symptom.title))
    if symptom.ticks:
        ax.set_xticks(symptom.x, map(for_plot, symptom.ticks), rotation=90 * (len(symptom.ticks) > 5), fontsize="small")
    ax.legend(fontsize="small")


def _impact(report: Report, ax: Axes) -> None:
    """The average effects, or the coefficients of a model that has none."""
    table = report.impact.dropna(subset="average")
    title = "Average effects and 95% intervals"
    if table.empty:
        table = report.impact.assign(average_shift=np.nan)
        title = "Fixed effects and 95% intervals"
    table = table[table.index.isin(table["average_shift"].abs().fillna(0).nlargest(MAX_BARS).index)]
    at = np.arange(len(table))
    ax.axvspan(-policy.SHIFT, policy.SHIFT, color="0.5", alpha=0.12, lw=0)
    ax.errorbar(0 * at, at - 0.12, xerr=1.96, fmt="o", color="C0", label="this model")
    if table["average_shift"].notna().any():
        widths = 1.96 * (table["wider_average_se"] / table["average_se"]).fillna(0)
        ax.errorbar(table["average_shift"], at + 0.12, xerr=widths, fmt="D", color="C3", label="wider model")
    elif table["se_ratio"].notna().any():
        ax.errorbar(0 * at, at + 0.12, xerr=1.96 * table["se_ratio"].fillna(0), fmt="o", color="C7", label="robust")
    ax.set_yticks(at, [for_plot(name) for name in table.index])
    ax.set(xlabel="standard errors from the estimate", title=title)
    ax.set_ylim(len(table) - 0.5, -0.5 - 0.2 * len(table))
    ax.legend(fontsize="small", ncols=2, loc="upper center", columnspacing=1, handletextpad=0.3)


def plot_path(steps: pd.DataFrame, ax: Axes) -> None:
    """Of a mending: what each step gained, and the p-value after it."""
    changes = zip(steps["kind"][1:], steps["covariate"][1:], strict=True)
    names = ["as given", *(kind + (f": {covariate}" if covariate else "") for kind, covariate in changes)]
    gains = steps["gain"].fillna(0)
    ax.barh(steps.index, gains, 0.6, gains.cumsum() - gains)
    labels = [f"{_short(name)}\np: {probability(p)}" for name, p in zip(names, steps["p_value"], strict=True)]
    ax.set_yticks(steps.index, labels, fontsize="small")
    ax.set(ylim=(max(len(steps), 3) - 0.5, -0.5), xlabel="gain in log-likelihood", title="The steps")


def _effect_shown(report: Report) -> str | None:
    """With several groupings, an effect that a finding concerns, or else the first that was checked."""
    hierarchy = report.fit.hierarchy
    named = [finding.effect for finding in report.findings if finding.effect in hierarchy.slot_names]
    if hierarchy.clusters.structure == "clustered" or (not named and Gradient.name in report.table.index):
        return None
    checked = [effect for name in report.table.index for effect in report.details[name].get("effects", ())]
    first = view_named(hierarchy, str(report.findings[0].grouping)) if report.findings else None
    concerned = [effect for effect in checked if view_named(hierarchy, effect) is first]
    return next(iter(named + concerned + checked), None)


def panels(report: Report) -> dict[str, Callable[[Axes], Any]]:
    """What there is to draw, by a line that describes it."""
    found: dict[str, Callable[[Axes], Any]] = {}
    if report.findings and report.findings[0].weighed.wider is not None:
        found["The wider models by their gain"] = functools.partial(_rivals, report)
    elif report.table["p_value"].notna().any():
        found["The evidence from each check"] = functools.partial(_evidence, report)
    if report.findings and (symptom := report.findings[0].symptom()):
        draw = functools.partial(plot_symptom, report.findings[0], symptom, report.seed)
        found["The first finding, beside data simulated from the model"] = draw
    checked = [cause for name, cause in causes().items() if name in report.table.index]
    related = [*report.table.index, *(name for cause in checked for name in cause.seconded_by(report.fit))]
    if report.fit.hierarchy.labels.known_errors:
        found["The funnel"] = functools.partial(plot_funnel, report.fit)
    elif Gradient.name in related and report.fit.route != "draws":
        found["The gradient function"] = functools.partial(plot_gradient, report, grouping=_effect_shown(report))
    if len(report.impact):
        found["The fixed effects"] = functools.partial(_impact, report)
    return found


def plot_report(report: Report, ax: Any = None) -> np.ndarray:
    drawers = list(panels(report).values())
    if not drawers:
        raise UnsupportedModelError("There is nothing to plot, since no check applies to this model.")
    if ax is None:
        rows, columns = (2, 2) if len(drawers) == 4 else (1, len(drawers))
        ax = plt.subplots(rows, columns, figsize=(4.8 * columns, 3.6 * rows), layout="constrained", squeeze=False)[1]
    axes = np.ravel(ax)
    if len(axes) < len(drawers):
        raise DataError(f"This report has {len(drawers)} panels, but ax holds {len(axes)} axes.")
    for draw, one in zip(drawers, axes, strict=False):
        draw(one)
    return axes
