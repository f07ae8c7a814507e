"""Plots of a comparison of families."""

from __future__ import annotations

import functools
import math
import textwrap
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from pmcheck.diagnostics.gradient import plot_gradient
from pmcheck.display.axes import given_or_new
from pmcheck.display.labels import for_plot
from pmcheck.display.pages import Panels
from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.groupings import own_views
from pmcheck.hierarchy.naming import loading_matrix
from pmcheck.integration.marginal import MarginalPosterior

if TYPE_CHECKING:
    from pmcheck.comparison.result import Comparison
POINT_MASS = 0.02
"""A component narrower than this share of the normal's standard deviation falls between the grid's points."""
OFF_THE_SCALE = 0.005
"""Less mass than this outside the axes would be printed as 0%."""
MAX_QUANTITIES = 12
"""A forest plot shows this many by default, in four rows of three."""

MAX_PANELS = 5
"""Of estimates, on a page."""


def _fits(comparison: Any) -> dict[str, Fitted]:
    if not isinstance(getattr(comparison, "normal", None), Fitted):
        raise DataError(f"This plot takes the result of pmcheck.compare, not {type(comparison).__name__}.")
    if not comparison.fits:
        raise UnsupportedModelError("No other family could be fitted, so there is nothing to plot.")
    return comparison.fits


def choose_column(fit: Fitted, effect: str | None) -> int:
    """Which of the model's random coefficients; by default the first."""
    names = [column.name for column in fit.hierarchy.columns]
    found = [k for k, name in enumerate(names) if effect in (None, name) or name.endswith(f"[{effect}]")]
    if not found:
        raise DataError(f"`{effect}` is not a normal effect of this model. Those are: {', '.join(names) or 'none'}.")
    return found[0]


def _scale(fit: Fitted, normal: Fitted, column: int) -> tuple[float, np.ndarray]:
    """A family's effect is `offset + loading @ z`, measured from the normal fit's mean.

    The offset keeps the laws in register when a component drags the mean away.
    """
    hierarchy = fit.hierarchy
    moved = hierarchy.to_coefficients(fit.theta) - hierarchy.to_coefficients(normal.theta)
    fixed = (hierarchy.slot < 0) & (hierarchy.channel == hierarchy.columns[column].channel)
    x = hierarchy.columns[column].values
    offset = float(x @ (hierarchy.design[:, fixed] @ moved[fixed]) / (x @ x))
    return offset, loading_matrix(hierarchy, fit.theta)[column]


def _predicted(fit: Fitted, normal: Fitted, column: int) -> np.ndarray:
    offset, loading = _scale(fit, normal, column)
    if fit.hierarchy.clusters.structure != "clustered":
        slot = fit.hierarchy.columns[column].slot
        view = next(view for view in own_views(fit.hierarchy) if slot in view.own_slots)
        return offset + np.append(fit.likelihood.predicted_latents(fit.theta), 0.0)[view.clusters.latent_of] @ loading
    means = [part.nodes.expect(part.nodes.z) for part in fit.posterior.pieces()]
    return offset + np.concatenate(means)[fit.data.unit_of] @ loading


def _label(normal: Fitted, column: int) -> str:
    return for_plot(f"effect {normal.hierarchy.columns[column].name}, from the normal fit's mean")


def _density(fit: Fitted, loading: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The density of `loading @ z` on an even grid."""
    family = fit.integrator.family
    sd = max(float(np.linalg.norm(loading)), 1e-9)
    if family is None or not loading[family.slots].any():
        return np.exp(-0.5 * (x / sd) ** 2) / sd / math.sqrt(2 * math.pi)
    if len(family.slots) == 1 and not loading[family.normal_slots].any():
        return family.law.pdf(fit.theta[family.n_own :], x[None] / math.copysign(sd, loading.sum())) / sd
    draws = family.draw_effects(fit.theta, 60_000, np.random.default_rng(0)) @ loading
    step = x[1] - x[0]
    counts = np.histogram(draws, np.r_[x - step / 2, x[-1] + step / 2])[0]
    return ndimage.gaussian_filter1d(counts / len(draws) / step, 5.0)


def _components(fit: Fitted, loading: np.ndarray) -> tuple[np.ndarray, ...]:
    """The weights, means and standard deviations of `loading @ z` under a mixture."""
    family = fit.integrator.family
    assert family is not None and family.mixture is not None
    weights, means, roots = family.mixture.components(fit.theta[family.n_own :])
    own = loading[family.slots]
    rest = loading[family.normal_slots]
    return weights, means @ own, np.sqrt(((own @ roots) ** 2).sum(axis=1) + rest @ rest)


def plot_densities(comparison: Comparison, effect: str | None = None, ax: Axes | None = None) -> Axes:
    """Each family's fitted density of one effect. A point mass is a stem, labelled with its weight.

    Parameters
    ----------
    comparison : Comparison
    effect : str, optional
        By default the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    The normal curve peaks at 1 / √(2π × 16.13), where 16.13 is lme4's variance:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> comparison = pmcheck.compare(model, ["normal", "t(5)"], random_seed=1)
    >>> normal, student = pmcheck.plot_densities(comparison).lines
    >>> round(float(normal.get_ydata().max()), 3)
    0.099
    """
    fits = _fits(comparison)
    normal = comparison.normal
    column = choose_column(normal, effect)
    ax = given_or_new(ax)
    sd = max(float(np.linalg.norm(loading_matrix(normal.hierarchy, normal.estimate.restart)[column])), 1e-9)
    x = np.linspace(-3.6 * sd, 3.6 * sd, 601)
    for k, (name, fit) in enumerate(fits.items()):
        offset, loading = _scale(fit, normal, column)
        colour = f"C{k}"
        if not fit.likelihood.mixture:
            ax.plot(x, _density(fit, loading, x - offset), color=colour, label=for_plot(name))
            continue
        density = np.zeros(len(x))
        outside = 0.0
        for weight, mean, spread in zip(*_components(fit, loading), strict=True):
            outside += weight * (abs(offset + mean) > x[-1])
            if spread > POINT_MASS * sd:
                density += weight * np.exp(-0.5 * ((x - offset - mean) / spread) ** 2) / spread / math.sqrt(2 * math.pi)
            elif abs(offset + mean) < x[-1]:
                top = 0.9 * weight
                where = ax.get_xaxis_transform()
                ax.plot([offset + mean] * 2, [0, top], "-o", markevery=[1], ms=4, color=colour, transform=where)
                ax.text(offset + mean, top + 0.02, f"{weight:.2f}", color=colour, ha="center", size=8, transform=where)
        label = for_plot(name) + (f" ({outside:.0%} off the scale)" if outside > OFF_THE_SCALE else "")
        ax.plot(x, density if density.any() else np.full(len(x), np.nan), color=colour, label=label)
    ax.set(xlim=(x[0], x[-1]), ylim=(0, None), xlabel=_label(normal, column), ylabel="density", title="Fitted laws")
    ax.legend(fontsize="small")
    return ax


def _gradient_of_points(ax: Axes, posterior: MarginalPosterior) -> None:
    """The NPMLE's gradient function, which touches 1 at its points and is nowhere higher."""
    assert posterior.likelihood.mixture is not None
    points = posterior.likelihood.mixture.components(posterior.theta).means
    z = np.linspace(points.min() - 0.5, points.max() + 0.5, 401)
    total = sum(
        part.sample.count @ np.exp(part.conditional(z[None, None]).T - part.logliks).T
        for part in posterior.parts(20_000)
    )
    ax.plot(z * loading_matrix(posterior.hierarchy, posterior.theta)[0, 0], total / posterior.n_clusters)
    ax.axhline(1, color="0.4", lw=0.8)
    ax.set(xlabel=for_plot(f"effect {posterior.hierarchy.columns[0].name}"), ylim=(0.5, 1.5))


def plot_gradients(comparison: Comparison) -> Figure:
    """Each family's gradient function, side by side. It stays near 1 under a law that fits.

    Parameters
    ----------
    comparison : Comparison

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> comparison = pmcheck.compare(model, ["normal", "t(5)"], random_seed=1)
    >>> figure = pmcheck.plot_gradients(comparison)
    >>> [ax.get_title().split(",")[0] for ax in figure.axes]
    ['normal', 't(5)']
    """
    fits = _fits(comparison)
    single = comparison.normal.hierarchy.n_slots == 1
    width = min(len(fits), 2 if len(fits) == 4 else 3)
    height = math.ceil(len(fits) / width)
    figure, axes = plt.subplots(height, width, figsize=(4 * width, 3.2 * height), squeeze=False, layout="constrained")
    for ax, (name, fit) in zip(axes.flat, fits.items(), strict=False):
        family = fit.integrator.family
        p = comparison.table.loc[name, "p_gradient"]
        try:
            if single and family and family.is_discrete:
                _gradient_of_points(ax, fit.marginal)
            else:
                plot_gradient(fit, ax)
        except UnsupportedModelError as reason:
            ax.text(0.5, 0.5, for_plot(textwrap.fill(str(reason), 36)), ha="center", transform=ax.transAxes)
            ax.set_axis_off()
        ax.set_title(for_plot(name) + ("" if math.isnan(p) else ", p < 0.001" if p < 1e-3 else f", p = {p:.3f}"))
        if ax is not axes.flat[0] and (legend := ax.get_legend()):
            legend.remove()
    used = axes.flat[: len(fits)]
    for ax in used if single else ():
        ax.set_ylim(*used[0].get_ylim())
    for ax in axes.flat[len(fits) :]:
        ax.remove()
    return figure


def plot_forest(comparison: Comparison, quantities: list[str] | str | None = None, figure: Any = None) -> Any:
    """Each fixed effect and contrast under each family, with 95% intervals. A line marks the normal's estimate.

    Parameters
    ----------
    comparison : Comparison
    quantities : list of str, optional
        By default the contrasts and fixed effects, up to 12 of them.
    figure : matplotlib.figure.Figure or SubFigure, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure or SubFigure

    Examples
    --------
    The line stands at lme4's estimate:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> comparison = pmcheck.compare(model, ["normal", "t(5)"], random_seed=1)
    >>> (ax,) = pmcheck.plot_forest(comparison, "beta[month]").axes
    >>> round(float(ax.lines[-1].get_xdata()[0]), 3)
    -0.404
    """
    fits = _fits(comparison)
    known = list(comparison.sensitivity.index.unique("quantity"))
    shown = (
        known[-MAX_QUANTITIES:]
        if quantities is None
        else [quantities]
        if isinstance(quantities, str)
        else list(quantities)
    )
    if not shown or not set(shown) <= set(known):
        raise DataError(f"quantities must be among: {', '.join(known) or 'none, as the model has no fixed effect'}.")
    width = min(len(shown), 2 if len(shown) == 4 else 3)
    height = math.ceil(len(shown) / width)
    size = 1 + 2.6 * width, (1 + 0.25 * len(fits)) * height
    figure = plt.figure(figsize=size, layout="constrained") if figure is None else figure
    axes = figure.subplots(height, width, sharey=True, squeeze=False)
    for ax, quantity in zip(axes.flat, shown, strict=False):
        rows = comparison.sensitivity.loc[quantity]
        for k, (estimate, se) in enumerate(zip(rows["estimate"], rows["se"], strict=True)):
            if math.isnan(estimate):
                ax.text(
                    0.5,
                    k,
                    "not determined",
                    color=f"C{k}",
                    ha="center",
                    va="center",
                    size=8,
                    transform=ax.get_yaxis_transform(),
                )
            else:
                ax.errorbar(estimate, k, xerr=1.96 * np.nan_to_num(se), fmt="o", color=f"C{k}")
        for name in (name for name, fit in fits.items() if fit is comparison.normal):
            ax.axvline(rows.loc[name, "estimate"], color="0.6", lw=0.8, zorder=0)
        ax.set_title(for_plot(quantity), fontsize="medium")
    axes.flat[0].set_yticks(range(len(fits)), list(map(for_plot, fits)))
    axes.flat[0].set_ylim(len(fits) - 0.5, -0.5)
    for ax in axes.flat[len(shown) :]:
        ax.remove()
    return figure


def plot_predicted_effects(
    comparison: Comparison,
    first: str | None = None,
    second: str | None = None,
    effect: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each cluster's predicted effect, its posterior mean, under one family against another.

    Parameters
    ----------
    comparison : Comparison
    first, second : str, optional
        Rows of the comparison's table. By default the normal, and the other family with the lowest AIC.
    effect : str, optional
        By default the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    One point for each of the 294 patients:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> comparison = pmcheck.compare(model, ["normal", "t(5)"], random_seed=1)
    >>> ax = pmcheck.plot_predicted_effects(comparison)
    >>> ax.get_xlabel(), ax.get_ylabel(), len(ax.collections[0].get_offsets())
    ('under normal', 'under t(5)', 294)
    """
    fits = _fits(comparison)
    normal = comparison.normal
    fits = {"normal": normal} | fits
    first = first or "normal"
    second = second or min((name for name in fits if name != first), key=lambda name: fits[name].aic, default=first)
    if first not in fits or second not in fits:
        raise DataError(f"The families to plot must be among: {', '.join(fits)}.")
    column = choose_column(normal, effect)
    ax = given_or_new(ax)
    x, y = (_predicted(fits[name], normal, column) for name in (first, second))
    ax.scatter(x, y, s=14, alpha=0.6, lw=0)
    ax.axline((0, 0), slope=1, color="0.4", lw=0.8)
    ax.set(xlabel=for_plot(f"under {first}"), ylabel=for_plot(f"under {second}"))
    ax.set_title(f"Predicted {_label(normal, column)}", fontsize="medium")
    return ax


def plot_comparison(comparison: Comparison) -> Figure:
    _fits(comparison)
    figure = plt.figure(figsize=(12.5, 4.8), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[2, 3])[0]
    plot_densities(comparison, ax=left.subplots())
    if len(comparison.sensitivity):
        plot_forest(comparison, figure=right)
    return figure


def panels(comparison: Comparison) -> Panels:
    """For a page: the laws, and the estimates of the quantities that move most."""

    def forest(quantity: str, ax: Axes) -> None:
        figure = ax.figure
        ax.remove()
        plot_forest(comparison, quantity, figure)

    if not comparison.fits:
        return {}
    shifts = comparison.sensitivity["shift"].abs().groupby("quantity", sort=False).max().fillna(0)
    forests = {
        f"The estimates of {name}": functools.partial(forest, name) for name in shifts.nlargest(MAX_PANELS).index
    }
    return {"The fitted laws": functools.partial(plot_densities, comparison, None), **forests}
