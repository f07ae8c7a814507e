"""The gradient plot (Verbeke and Molenberghs 2013)."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm

from pmcheck.causes.by_grouping import seen_by_name
from pmcheck.checks.gradient import GradientCurve, gradient_curve
from pmcheck.display.axes import given_or_new
from pmcheck.display.labels import for_plot
from pmcheck.errors import DataError, NotApplicable, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted


def plot_gradient(fit_or_report: Any, ax: Axes | None = None, *, grouping: str | None = None) -> Axes:
    """The gradient function, which stays near 1 if the effects' law is right and rises where it lacks mass.

    For one effect it has a pointwise 95% band, and is shaded where the data say little. A report with refits adds the
    envelope that holds 95% of the curves of correct models whole. For several effects it is a map over the first two.

    Parameters
    ----------
    fit_or_report : Fit or Report
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.
    grouping : str, optional
        For nested or crossed effects, the name of a grouping or of one of its effects. The curve is then that of one
        effect, with all others integrated out. By default the top level of a nested model, or the grouping by which a
        crossed table is sorted.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    On toenail the curve strays from 1, as in Drikvandi et al. 2017:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> ax = pmcheck.plot_gradient(pmcheck.fit(model))
    >>> effect, delta = ax.lines[0].get_data()
    >>> bool(delta.min() < 0.9 and delta.max() > 1.1)
    True
    """
    fit = getattr(fit_or_report, "fit", fit_or_report)
    if not isinstance(fit, Fitted):
        raise DataError("plot_gradient takes the result of pmcheck.fit or of pmcheck.check.")
    envelope = getattr(fit_or_report, "details", {}).get("gradient", {}).get("envelope")
    is_top = grouping is None and fit.hierarchy.clusters.structure == "nested" and fit.re_family == "normal"
    seen = fit if is_top else seen_by_name(fit, grouping)
    names = seen.posterior.effect_names
    try:
        with np.errstate(all="ignore"):
            curve = gradient_curve(seen, place=names.index(grouping) if grouping in names else 0)
    except NotApplicable as reason:
        raise UnsupportedModelError(f"There is no gradient plot: {reason}.") from None
    ax = given_or_new(ax)
    if len(curve.names) == 1:
        _line(ax, curve, envelope if seen is fit else None)
    else:
        _map(ax, curve)
    ax.set_xlabel(for_plot(f"effect {curve.names[0]}"))
    ax.set_title("Gradient function")
    return ax


def _line(ax: Axes, curve: GradientCurve, envelope: dict[str, np.ndarray] | None) -> None:
    x = curve.effect[0]
    half = 1.96 * curve.se
    (line,) = ax.plot(x, curve.delta, label="Δ")
    ax.fill_between(
        x, curve.delta - half, curve.delta + half, color=line.get_color(), alpha=0.2, lw=0, label="pointwise 95% band"
    )
    ax.axhline(1, color="0.4", lw=0.8)
    if envelope is not None:
        at = np.interp(envelope["z"], curve.z[0], x)
        ax.plot(at, envelope["lower"], "--", color="0.3", lw=1, label="95% of correct models")
        ax.plot(at, envelope["upper"], "--", color="0.3", lw=1)
    if curve.support is not None:
        low, high = np.sort(np.interp(curve.support, curve.z[0], x))
        ax.axvspan(x.min(), low, color="0.5", alpha=0.12, lw=0, label="little information")
        ax.axvspan(high, x.max(), color="0.5", alpha=0.12, lw=0)
    centre = np.abs(curve.z[0]) < 2.4
    reach = min(float((np.abs(curve.delta - 1) + half)[centre].max()) * 1.6 + 1e-3, 10)
    ax.set(xlim=(x.min(), x.max()), ylim=(max(1 - reach, 0), 1 + reach), ylabel="Δ (1 if the law is right)")
    ax.legend(loc="upper left", fontsize="small")


def _map(ax: Axes, curve: GradientCurve) -> None:
    side = int(np.sqrt(len(curve.delta)))
    x, y, delta, se = (values.reshape(side, side) for values in (*curve.effect[:2], curve.delta, curve.se))
    norm = TwoSlopeNorm(1, min(delta.min(), 0.99), max(np.quantile(delta, 0.99), 1.01))
    ax.figure.colorbar(ax.pcolormesh(x, y, delta, norm=norm, cmap="RdBu_r", shading="gouraud"), ax=ax, label="Δ")
    if (excess := (delta - 1) / np.maximum(se, 1e-12)).max() > 1.96:
        ax.contour(x, y, excess, levels=[1.96], colors="0.2", linewidths=1)
    ax.set_ylabel(for_plot(f"effect {curve.names[1]}"))
