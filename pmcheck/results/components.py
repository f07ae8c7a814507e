"""The result of `pmcheck.variance_components`."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pmcheck.results import text
from pmcheck.results.files import plain

TITLE = "Score tests that variance components are zero (Lin 1997). A small p-value says that the effect is needed."


def html_page(lines: list[str], table: pd.DataFrame) -> str:
    """Some sentences and a table for a notebook, with users' names kept as text."""
    header, *rows = text.cells(table)
    body = "".join(
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in [("th", header), *(("td", row) for row in rows)]
    )
    words = "<br>".join(map(html.escape, lines))
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{words}</p><table>{body}</table></div>'


@dataclass(frozen=True, eq=False, repr=False)
class VarianceComponents:
    """Which random effects the data need.

    Attributes
    ----------
    table : pandas.DataFrame
        The rows `global` and `global_corrected` test that all variances are zero, and are χ² as published. The row of
        each random coefficient tests its variance with the others free, and is one-sided normal as published.
        The columns are those of `Report.table`.
    df : int
        The degrees of freedom of the global tests.
    skipped : dict
        For each effect without a test, the reason.
    replicates : pandas.DataFrame
        Each statistic in each bootstrap replicate, drawn under its own null hypothesis; missing where a refit failed.
    notes : tuple of str
    seed : int
        Pass it as `random_seed` to repeat the run.
    """

    table: pd.DataFrame
    df: int
    skipped: dict[str, str]
    replicates: pd.DataFrame
    notes: tuple[str, ...]
    seed: int

    def to_dict(self) -> dict[str, Any]:
        """The result in JSON's types, with None for a missing number."""
        fields = {"tests": self.table, "df": self.df, "skipped": self.skipped, "notes": self.notes, "seed": self.seed}
        return plain({"format": 1, **fields, "bootstrap": {"replicates": len(self.replicates)}})

    def _remarks(self) -> list[str]:
        return [*text.skipped_lines(self.skipped), *self.notes]

    def __repr__(self) -> str:
        remarks = text.paragraphs(self._remarks(), "  ")
        return "\n".join([*text.paragraphs([TITLE]), "", *text.table(self.table), "", *remarks]).rstrip()

    def _repr_html_(self) -> str:
        return html_page([TITLE, *self._remarks()], self.table)
