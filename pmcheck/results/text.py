"""Results as plain text."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from pmcheck.results.labels import for_terminal, number, probability

if TYPE_CHECKING:
    from pmcheck.results.report import Report

WIDTH = 100


def cells(table: pd.DataFrame) -> list[list[str]]:
    """A header and the rows, as text. Columns whose name starts with `p_` hold probabilities."""

    def cell(column: str, value: object) -> str:
        if not isinstance(value, float):
            return "" if value is None else str(value)
        return probability(value) if column.startswith("p_") else number(value)

    header = [str(table.index.name or ""), *map(str, table.columns)]
    rows = zip(table.index, table.itertuples(index=False), strict=True)
    return [header, *([str(label), *map(cell, header[1:], row)] for label, row in rows)]


def table(frame: pd.DataFrame) -> list[str]:
    rows = [[for_terminal(cell) for cell in row] for row in cells(frame)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]


def paragraphs(texts: Sequence[str], indent: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)
    return [line for text in texts for line in wrapper.wrap(for_terminal(text))]


def skipped_lines(skipped: dict[str, str]) -> list[str]:
    """One sentence for each reason."""
    by_reason: dict[str, list[str]] = {}
    for name, reason in skipped.items():
        by_reason.setdefault(reason, []).append(name)
    return [f"Skipped {', '.join(names)}: {reason}." for reason, names in by_reason.items()]


def remarks(result: Report) -> list[str]:
    """What follows the table of checks."""
    how = f"{result.n_replicates} bootstrap refits" if result.n_replicates else "No refits"
    lines = [*result.fit.describe(), *skipped_lines(result.skipped), *result.notes]
    return [*lines, f"{how}; seed {result.seed}."] if len(result.table) else lines


def report(result: Report) -> str:
    lines = paragraphs(result.verdict.splitlines(), "  ")
    if len(result.table):
        lines += ["", *table(result.table)]
    return "\n".join([*lines, "", *paragraphs(remarks(result), "  ")])
