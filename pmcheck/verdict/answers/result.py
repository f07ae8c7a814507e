"""The result of `pmcheck.sensitivity`."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.display import text
from pmcheck.display.files import FORMAT, PathLike, plain, versions
from pmcheck.display.labels import for_plot
from pmcheck.display.pages import Page, Section
from pmcheck.errors import DataError

MAX_PANELS = 12
SHOWN_CLUSTERS = 20
ABOUT_ROWS = (
    "The row `as written` has the model's own interval, and all others are robust. An average effect is a linear "
    "summary of the mean response over the population of clusters."
)


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The same quantities under every model that was tried.

    Attributes
    ----------
    verdict : str
        Which conclusions hold, and which depend on what.
    table : pandas.DataFrame
        By quantity and model: `estimate`, `lower`, `upper`, and whether that model `passes` its own check.
    overall : pandas.DataFrame
        By quantity: the `estimate` of the simplest model that passes, and from `lower` to `upper` the span of the
        robust intervals of all that pass, but for families that fit no better than the normal. If none does,
        it has the mended model's estimate and spans them all.
    clusters : pandas.DataFrame
        Those whose effect or rank depends on the model: their `estimate`, `sd` and `rank` as written, the `model` that
        moves them most, their `other_estimate` and `other_rank` there, and that `shift` in posterior standard
        deviations.
    models : pandas.DataFrame
        For each model its `loglik`, `n_params` and the `p_value` of its check.
    level : float
    notes : tuple of str
    seed : int
        Pass it as `random_seed` to repeat the run.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Yield ~ 1 + (1 | Batch)", "models/data/dyestuff2.csv")
    >>> list(pmcheck.sensitivity(model, re_families="normal", random_seed=1).table.index.unique("model"))
    ['as written', 'robust']
    """

    verdict: str
    table: pd.DataFrame
    overall: pd.DataFrame
    clusters: pd.DataFrame
    models: pd.DataFrame
    level: float
    notes: tuple[str, ...]
    seed: int

    def _forest(self, quantity: str, ax: Any) -> None:
        rows = self.table.loc[quantity]
        if quantity in self.overall.index:
            ax.axvspan(*self.overall.loc[quantity, ["lower", "upper"]], color="C0", alpha=0.15, lw=0)
        for k, row in enumerate(rows.itertuples()):
            colour = "C0" if row.passes else "0.5"
            ax.hlines(k, row.lower, row.upper, color=colour)
            ax.plot(row.estimate, k, "o" if row.passes else "x", color=colour)
        low, high = ax.get_xlim()
        if low < 0 < high:
            ax.axvline(0, color="0.3", lw=1, ls="--")
        ax.set_yticks(range(len(rows)), [for_plot(name.partition(",")[0][:30]) for name in rows.index], size="small")
        ax.locator_params(axis="x", nbins=4)
        ax.set(ylim=(len(rows) - 0.5, -0.5), title=for_plot(quantity), xlabel="×: fails its check; band: overall")

    def plot(self, quantities: list[str] | str | None = None) -> np.ndarray:
        """A forest plot for each quantity. The axes are returned.

        Parameters
        ----------
        quantities : list of str, optional
            By default the last twelve, which include the contrasts.

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Yield ~ 1 + (1 | Batch)", "models/data/dyestuff2.csv")
        >>> found = pmcheck.sensitivity(model, re_families="normal", random_seed=1)
        >>> found.plot()[0].get_title()
        'beta[Intercept]'
        """
        import matplotlib.pyplot as plt

        known = list(self.table.index.unique("quantity"))
        chosen = [quantities] if isinstance(quantities, str) else quantities or known[-MAX_PANELS:]
        if unknown := [name for name in chosen if name not in known]:
            raise DataError(f"There is no quantity {unknown[0]!r}. Choose from: {', '.join(known)}.")
        columns = min(len(chosen), 2)
        rows = -(-len(chosen) // columns)
        size = 5 * columns, rows * (1.2 + 0.22 * len(self.table.index.unique("model")))
        figure = plt.figure(figsize=size, layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(chosen))]
        for name, ax in zip(chosen, axes, strict=True):
            self._forest(name, ax)
        return np.array(axes)

    def to_dict(self) -> dict[str, Any]:
        """The result in JSON's types, with None for a missing number.

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Yield ~ 1 + (1 | Batch)", "models/data/dyestuff2.csv")
        >>> found = pmcheck.sensitivity(model, re_families="normal", random_seed=1)
        >>> round(found.to_dict()["overall"]["beta[Intercept]"]["estimate"], 3)
        5.666
        """
        return {
            "format": FORMAT,
            "verdict": self.verdict,
            "table": {name: plain(self.table.loc[name]) for name in self.table.index.unique("quantity")},
            "overall": plain(self.overall),
            "clusters": plain(self.clusters.reset_index().to_dict("records")),
            "models": plain(self.models),
            "level": self.level,
            "notes": list(self.notes),
            "seed": self.seed,
            "versions": versions(),
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        """As they are shown, by quantity."""
        shown = self.table.assign(passes=self.table["passes"].map({True: "yes", False: "no"}))
        return {name: shown.loc[name].rename_axis(name) for name in shown.index.unique("quantity")}

    def _page(self) -> Page:
        moved = self.clusters.head(SHOWN_CLUSTERS).reset_index("effect")
        sections = [
            Section("Overall", self.overall, [f"Intervals are at {self.level:.0%}. {ABOUT_ROWS}"]),
            *(Section(name, table) for name, table in self._tables().items()),
            Section("The clusters that depend most on the model", moved),
            Section("Models", self.models, self.notes),
        ]
        return Page(self.verdict.splitlines(), "", sections)

    def to_html(self, path: PathLike | None = None) -> str:
        """One self-contained page with the verdict, the forest plots and the tables.

        Parameters
        ----------
        path : path, optional
            Where to write it as well.

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Yield ~ 1 + (1 | Batch)", "models/data/dyestuff2.csv")
        >>> found = pmcheck.sensitivity(model, re_families="normal", random_seed=1)
        >>> found.to_html()[:15]
        '<!DOCTYPE html>'
        """
        names = self.table.index.unique("quantity")[-MAX_PANELS:]
        panels = {f"{name} under each model": functools.partial(self._forest, name) for name in names}
        return self._page().whole("sensitivity", "The answer under each model", panels, self.seed, path)

    def _repr_html_(self) -> str:
        return self._page().fragment()

    def __repr__(self) -> str:
        lines = text.paragraphs(self.verdict.splitlines(), "  ")
        for table in self._tables().values():
            lines += ["", *text.table(table)]
        return "\n".join([*lines, "", *text.paragraphs([ABOUT_ROWS, *self.notes], "  ")])
