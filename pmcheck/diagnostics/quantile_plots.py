"""Quantile residuals against anything, with simultaneous bands."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from pmcheck.causes.time import time_covariate
from pmcheck.diagnostics.bands import Band, mean_band, qq_band, quartile_band
from pmcheck.diagnostics.points import GUIDE, MANY_POINTS, MAX_TICKS, label_ticks, mark
from pmcheck.diagnostics.residuals import Residuals, residuals
from pmcheck.display import progress
from pmcheck.display.axes import given_or_new
from pmcheck.display.labels import for_plot
from pmcheck.errors import DataError
from pmcheck.estimation.fitted import RandomSeed
from pmcheck.hierarchy.covariates import covariate_named
from pmcheck.hierarchy.groupings import own_views, view_named

BIN_ROWS = 100
"""With fewer rows in a bin, the bands of its three quartiles merge."""
BINS = (4, 10)
"""The fewest and the most."""
MAX_LEVELS = 12
"""A factor with more levels shows the mean of each, and not its quartiles."""
SKEWED = 10
"""Positive fitted values go on a logarithmic axis if the largest is this many times their first decile."""
BAND: dict[str, Any] = {"color": "C0", "alpha": 0.22, "lw": 0}
BAND_LABEL = "simultaneous 95% band"


def _given(found: Residuals, given: Any) -> pd.Series:
    """A Series with the rows' labels is aligned. Anything else is taken in the order of the data."""
    index = found.rows.index
    values = pd.Series(given if np.ndim(given) == 1 else np.ravel(given))
    hierarchy = found.source.hierarchy
    n_cells = sum(observed.place.size for observed in hierarchy.simulator.observed)
    # A model that was written by hand has forgotten its table's index, and its rows' numbers are not those labels.
    only_numbered = (
        hierarchy.labels.formula is None
        and len(values) == n_cells
        and index.equals(pd.Index(hierarchy.simulator.positions))
    )
    if isinstance(given, pd.Series) and not only_numbered and given.index.is_unique and index.isin(given.index).all():
        values = values.loc[index]
    elif len(values) == n_cells:
        values = values.iloc[hierarchy.simulator.positions]
    if len(values) != len(index):
        raise DataError(
            f"against has {len(values)} values, but the model has {len(index)} rows. "
            "If rows were dropped, pass a Series with the table's index."
        )
    return values.reset_index(drop=True)


def _axis(found: Residuals, against: Any) -> pd.Series:
    """A named value for each row. Levels are categorical."""
    hierarchy = found.source.hierarchy
    if not isinstance(against, str):
        values = _given(found, against)
        values = values.rename("x") if values.name is None else values
        numeric = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
        return values.astype(float if numeric else "category")
    if against not in hierarchy.labels.covariates:
        if against == "fitted":
            name = "fitted_marginal" if "fitted_marginal" in found.rows else "predictor"
            label = "linear predictor" if name == "predictor" else "fitted mean"
            return pd.Series(found.rows[name].to_numpy(), name=f"{label}, without the effects")
        if against == "time":
            if covariate := time_covariate(own_views(hierarchy)[0]):
                return _axis(found, covariate.name)
            earlier = found.rows.groupby(["cluster", *found.rows.columns.intersection(["variable"])]).cumcount()
            return pd.Series(earlier.to_numpy() + 1.0, name="row within cluster")
        if against == "cluster":
            return pd.Series(pd.Categorical(found.rows["cluster"], found.clusters.index.unique()), name="cluster")
        if view := view_named(hierarchy, against):
            labels = np.array(view.clusters.labels, dtype=object)[view.in_users_order(view.cluster)]
            return pd.Series(pd.Categorical(labels, list(dict.fromkeys(view.clusters.labels))), name=against)
        if against not in hierarchy.labels.mean_columns:
            groupings = [view.grouping for view in own_views(hierarchy)]
            known = dict.fromkeys(["fitted", "normal", "time", "cluster", *hierarchy.labels.covariates, *groupings])
            raise DataError(f"against cannot be {against!r}. Choose from {', '.join(known)}, or pass the values.")
    covariate = covariate_named(hierarchy, against, "against")
    codes = hierarchy.in_users_order(covariate.values)
    levels = list(covariate.levels)
    return pd.Series(pd.Categorical.from_codes(codes.astype(int), levels) if levels else codes, name=against)


def _rows_of(found: Residuals, variable: str | None) -> np.ndarray:
    names = [observed.name for observed in found.source.hierarchy.simulator.observed]
    if variable is not None and variable not in names:
        raise DataError(f"There is no observed variable {variable!r}. Choose from: {', '.join(names)}.")
    if variable is None or len(names) == 1:
        return np.arange(len(found.rows))
    return np.flatnonzero(found.rows["variable"] == variable)


def _bins(x: np.ndarray) -> np.ndarray:
    """Of about equal size, and numbered from 0. Equal values stay together."""
    values, code, counts = np.unique(x, return_inverse=True, return_counts=True)
    count = np.clip(len(x) // BIN_ROWS, *BINS)
    if len(values) <= count:
        return code
    middles = (np.cumsum(counts) - counts / 2) / len(x)
    return np.unique(np.floor(middles * count), return_inverse=True)[1][code]


def _is_skewed(values: pd.Series) -> bool:
    return values.min() > 0 and values.max() > SKEWED * values.quantile(0.1) and values.nunique() > BINS[1]


def _draw_quartiles(ax: Axes, found: Residuals, rows: np.ndarray, axis: pd.Series) -> Band:
    is_factor = isinstance(axis.dtype, pd.CategoricalDtype)
    x = (axis.cat.codes + 1 if is_factor else axis).to_numpy(dtype=float)
    code = axis.cat.codes.to_numpy() if is_factor else _bins(x)
    centres = pd.Series(x).groupby(code).median().to_numpy()
    band = quartile_band(found.quantiles, [rows[code == k] for k in range(len(centres))])
    values, lower, upper = special.ndtr([band.values, band.lower, band.upper])
    apart = is_factor or len(centres) <= 2
    gap = np.diff(centres).min() if len(centres) > 1 else 1.0
    if len(distinct := np.unique(x)) <= MAX_TICKS:
        x = x + np.diff(distinct).min(initial=gap) * np.random.default_rng(0).uniform(-0.25, 0.25, len(x))
    many = len(x) > MANY_POINTS
    quantiles = found.rows["quantile"].to_numpy()[rows]
    ax.scatter(x, quantiles, s=2 if many else 7, color="0.5", alpha=0.25 if many else 0.4, lw=0, rasterized=many)
    at = centres[:, None] + apart * gap * np.array([-0.17, 0, 0.17])
    for k, colour in enumerate(("C2", "C0", "C4")):
        label, line = (BAND_LABEL, "quartiles") if k == 1 else (None, None)
        style: dict[str, Any] = BAND | {"color": colour, "label": label}
        if apart:
            ax.bar(at[:, k], upper[:, k] - lower[:, k], 0.15 * gap, lower[:, k], **style)
        else:
            ax.fill_between(centres, lower[:, k], upper[:, k], **style)
        ax.plot(at[:, k], values[:, k], "o" if apart else "o-", color=colour, ms=4, lw=1.2, label=line)
    ax.plot(at[band.outside], values[band.outside], "o", color="C1", ms=7)
    if is_factor:
        label_ticks(ax, axis.cat.categories)
    elif apart and len(distinct) == len(centres):
        ax.set_xticks(centres)
    ax.set(ylim=(-0.02, 1.02), yticks=[0, 0.25, 0.5, 0.75, 1], ylabel="quantile residual")
    return band


def _draw_means(ax: Axes, found: Residuals, rows: np.ndarray, axis: pd.Series) -> Band:
    """Each mean is in units of its own limit, so that levels of all sizes share one band."""
    labels = axis.cat.categories
    band = mean_band(found.quantiles, rows, axis.cat.codes.to_numpy())
    scaled = (2 * band.values - band.lower - band.upper) / (band.upper - band.lower)
    ax.axhspan(-1, 1, label=BAND_LABEL, **BAND | {"alpha": 0.12})
    ax.axhline(0, **GUIDE)
    mark(ax, np.arange(1, len(labels) + 1), scaled, band.outside, labels)
    if len(labels) <= MAX_TICKS:
        label_ticks(ax, labels)
    ax.set_ylabel("mean normal score, over its limit")
    return band


def _draw_qq(ax: Axes, found: Residuals, rows: np.ndarray) -> Band:
    expected, band = qq_band(found.quantiles, rows)
    ax.fill_between(expected, band.lower, band.upper, label=BAND_LABEL, **BAND)
    ax.plot(expected[[0, -1]], expected[[0, -1]], **GUIDE)
    for chosen, colour in ((~band.outside, "C0"), (band.outside, "C1")):
        ax.scatter(expected[chosen], band.values[chosen], s=10, color=colour, lw=0)
    ax.set(xlabel="normal quantile", ylabel="normal score of the quantile residual")
    return band


def draw(ax: Axes, found: Residuals, against: Any, variable: str | None = None) -> Band:
    rows = _rows_of(found, variable)
    hierarchy = found.source.hierarchy
    word = against if isinstance(against, str) and against not in hierarchy.labels.covariates else None
    if word == "normal":
        return _draw_qq(ax, found, rows)
    axis = _axis(found, against).iloc[rows]
    is_factor = isinstance(axis.dtype, pd.CategoricalDtype)
    if axis.isna().any() or not (is_factor or np.isfinite(axis).all()):
        raise DataError("against has missing or infinite values.")
    ax.set_xlabel(for_plot(axis.name))
    if is_factor:
        axis = axis.cat.remove_unused_categories()
        if len(axis.cat.categories) > MAX_LEVELS or word == "cluster":
            return _draw_means(ax, found, rows, axis)
    elif word == "fitted" and _is_skewed(axis):
        ax.set_xscale("log")
    return _draw_quartiles(ax, found, rows, axis)


def plot_residuals(
    fit: Any,
    against: Any = "fitted",
    ax: Axes | None = None,
    *,
    variable: str | None = None,
    random_seed: RandomSeed = 0,
    progressbar: bool = True,
) -> Axes:
    """Quantile residuals against the fitted value, a covariate, time or cluster, with a simultaneous 95% band.

    The quartiles in each bin should lie near 0.25, 0.5 and 0.75. Clusters, and factors with more than 12 levels, show
    each level's mean instead. Under a correct model, one plot in twenty has a point outside its band.

    Parameters
    ----------
    fit : Fit, Report or Residuals
        For several plots, or for the marginal kind, pass the result of `pmcheck.residuals`.
    against : str or array
        "fitted", "time", "cluster", the name of a covariate or a grouping, or one value for each row. A Series is
        aligned by its index. "normal" gives a Q-Q plot. A covariate goes before a word that is also its name.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.
    variable : str, optional
        One of several observed variables; by default all.
    random_seed : int or numpy.random.Generator, optional
        For the residuals, unless they are given.
    progressbar : bool

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    Seizure counts vary more than a Poisson law allows:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ lbase * trt + (1 | subject)", "models/data/epil.csv", "poisson")
    >>> pmcheck.plot_residuals(pmcheck.fit(model), "normal").get_title()
    'Sequential residuals: outside the band'
    """
    found = residuals(fit, random_seed=random_seed, progressbar=progressbar)
    ax = given_or_new(ax)
    with progress.stage("Bands", progressbar):
        band = draw(ax, found, against, variable)
    of = "" if variable is None else f" of {for_plot(variable)}"
    ax.set_title(f"{found.kind.capitalize()} residuals{of}: {'outside' if band.outside.any() else 'within'} the band")
    ax.legend(fontsize="small", loc="upper left", ncols=2)
    if ax.get_ylabel() == "quantile residual":
        ax.set_ylim(-0.02, 1.13)
    else:
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.1 * (high - low))
    return ax
