"""Observed against fitted marginal means, by time and group (Alonso et al. 2010, Figure 1)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pmcheck.diagnostics.residuals import fit_of
from pmcheck.display import progress
from pmcheck.display.axes import given_or_new
from pmcheck.display.labels import for_plot
from pmcheck.errors import DataError, NotApplicable, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted, RandomSeed, seed_from
from pmcheck.hierarchy.covariates import most_within
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.rows import response_index, row_values

MAX_TIMES = 15
MAX_GROUPS = 10


def response_name(hierarchy: Hierarchy) -> str:
    return ", ".join(o.name for o in hierarchy.simulator.observed)


def times(hierarchy: Hierarchy, time: Any) -> tuple[np.ndarray, str]:
    """A number for each observed row, and what to call it."""
    time = most_within(hierarchy) if time is None else time
    if time is None:
        return (np.arange(len(hierarchy.cluster)) - hierarchy.clusters.start[hierarchy.cluster] + 1.0)[
            hierarchy.observed
        ], "row within cluster"
    values = row_values(hierarchy, time, "time")
    if not pd.api.types.is_numeric_dtype(values) or not np.isfinite(values).all():
        raise DataError("time must hold finite numbers.")
    return values.to_numpy(dtype=float), "time" if values.name is None else str(values.name)


def _groups(hierarchy: Hierarchy, group: Any) -> pd.Series:
    if group is None:
        few = (c.name for c in hierarchy.labels.covariates.values() if not c.within and len(np.unique(c.values)) <= 4)
        group = next(few, False)
    values = pd.Series(np.zeros(hierarchy.observed.sum())) if group is False else row_values(hierarchy, group, "group")
    if (
        isinstance(group, str)
        and group in hierarchy.labels.covariates
        and (levels := hierarchy.labels.covariates[group].levels)
    ):
        values = values.map(dict(enumerate(levels)))
    if values.nunique() > MAX_GROUPS:
        raise DataError(f"group has {values.nunique()} different values, and the plot can show {MAX_GROUPS}.")
    return values


def marginal_means(fit: Fitted, time: np.ndarray, group: pd.Series, seed: int) -> pd.DataFrame:
    """For each group and time, the observed mean, and the mean and 95% range of it over simulated data sets."""
    hierarchy = fit.hierarchy
    posterior = fit.posterior
    rng = np.random.default_rng(seed)
    index = response_index(hierarchy)[hierarchy.observed]
    binned = time if len(np.unique(time)) <= MAX_TIMES else pd.qcut(time, 10, labels=False, duplicates="drop")
    cells = pd.DataFrame(
        {"group": group, "bin": binned, "time": time, "observed": posterior.sample.y[0][index]}
    ).groupby(["group", "bin"], observed=True)
    table = cells.mean()
    cell = cells.ngroup().to_numpy()
    sizes = cells.size().to_numpy()
    draws = int(np.clip(math.ceil(5_000_000 / len(index)), 200, 2000))
    means = np.array([np.bincount(cell, posterior.whole.simulate(rng)[index]) for _ in progress.ticking(range(draws))])
    table["fitted"] = means.mean(axis=0) / sizes
    table["lower"], table["upper"] = np.quantile(means, [0.025, 0.975], axis=0) / sizes
    return table


def plot_marginal_means(
    fit: Any,
    time: Any = None,
    group: Any = None,
    ax: Axes | None = None,
    random_seed: RandomSeed = 0,
    *,
    progressbar: bool = True,
) -> Axes:
    """Observed means by time and group, against the fitted ones with the effects integrated out.

    The integral is by simulation from the fit, which also gives a band for 95% of the observed means of a correct
    model. More than 15 different times are put into deciles.

    Parameters
    ----------
    fit : Fit or Report
    time : str or array, optional
        A covariate's name, or one value for each row. By default the covariate that varies most within clusters.
    group : str, array or False, optional
        Likewise. By default the first covariate of the clusters that has at most four values; False for none.
    ax : matplotlib.axes.Axes, optional
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> pmcheck.plot_marginal_means(pmcheck.fit(model)).get_xlabel()
    'month'
    """
    fit = fit_of(fit)
    hierarchy = fit.hierarchy
    try:
        if hierarchy.unsimulable:
            raise NotApplicable(hierarchy.unsimulable)
        x, name = times(hierarchy, time)
        groups = _groups(hierarchy, group)
        with progress.stage("Simulating", progressbar):
            table = marginal_means(fit, x, groups, seed_from(random_seed))
    except NotApplicable as reason:
        raise UnsupportedModelError(f"There are no marginal means: {reason}.") from None
    ax = given_or_new(ax)
    key = {
        "observed": Line2D([], [], color="0.3", marker="o", ls=""),
        "fitted, with 95% band": Line2D([], [], color="0.3"),
    }
    handles = list(key.values())
    labels = list(key)
    for k, (value, part) in enumerate(table.groupby(level="group", observed=True)):
        (line,) = ax.plot(part["time"], part["fitted"], color=f"C{k}")
        ax.fill_between(part["time"], part["lower"], part["upper"], color=f"C{k}", alpha=0.15, lw=0)
        ax.plot(part["time"], part["observed"], "o", color=f"C{k}")
        if groups.nunique() > 1:
            shown = f"{value:g}" if isinstance(value, float) else value
            handles.append(line)
            labels.append(for_plot(f"{'group' if groups.name is None else groups.name} = {shown}"))
    ax.legend(handles, labels, fontsize="small")
    ax.set(xlabel=for_plot(name), ylabel=for_plot(f"mean of {response_name(hierarchy)}"), title="Marginal means")
    return ax
