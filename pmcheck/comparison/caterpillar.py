"""The clusters' effects in order, with the families side by side."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pmcheck.bayes.fit import Fit, converged_fit
from pmcheck.comparison.result import Comparison
from pmcheck.display.axes import given_or_new
from pmcheck.display.labels import for_plot
from pmcheck.errors import DataError
from pmcheck.estimation.fitted import RandomSeed, seed_from

MAX_LABELS = 40


def plot_clusters(
    result: Any, effect: str | None = None, ax: Axes | None = None, *, random_seed: RandomSeed = 0
) -> Axes:
    """A caterpillar plot: each cluster's effect with its 95% interval, in the order of the first family's estimates.

    Parameters
    ----------
    result : Comparison, Fit or pymc.Model
        A comparison gives one series for each family.
    effect : str, optional
        As in `Fit.cluster_effects`, or what stands in its brackets. By default the first.
    ax : matplotlib.axes.Axes, optional
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> pmcheck.plot_clusters(model).get_xticklabels()[0].get_text()
    '309'
    """
    fits = result.fits if isinstance(result, Comparison) else {(fit := converged_fit(result)).re_family: fit}
    tables = {name: Fit.of(fit).cluster_effects(random_seed=seed_from(random_seed)) for name, fit in fits.items()}
    names = [name for table in tables.values() for name in table.index.unique("effect")]
    chosen = next((name for name in names if effect in (None, name) or name.endswith(f"[{effect}]")), None)
    if chosen is None:
        raise DataError(f"There is no effect {effect!r}. Choose from: {', '.join(dict.fromkeys(names))}.")
    ax = given_or_new(ax)
    order = next(iter(tables.values())).xs(chosen, level="effect")["estimate"].sort_values().index
    for k, (name, table) in enumerate(tables.items()):
        rows = table.xs(chosen, level="effect").loc[order]
        x = np.arange(len(order)) + 0.6 * ((k + 0.5) / len(tables) - 0.5)
        (dots,) = ax.plot(x, rows["estimate"], "o", ms=3, label=for_plot(name))
        ax.vlines(x, rows["lower"], rows["upper"], color=dots.get_color(), alpha=0.5, lw=1)
    ax.axhline(0, color="0.3", lw=1, ls="--")
    if len(order) <= MAX_LABELS:
        ax.set_xticks(range(len(order)), map(for_plot, order), rotation=90, fontsize="small")
    ax.set(xlabel="cluster, in order", ylabel=for_plot(f"effect {chosen}"), title="The clusters' effects")
    ax.legend(fontsize="small")
    return ax
