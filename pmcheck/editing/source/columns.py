"""The lines of a script that take a model's data from the DataFrame `data`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pmcheck.inputs.formulas.specification import DataSource, FormulaTable
from pmcheck.inputs.tables.cells import MISSING
from pmcheck.policy import MAX_LEVELS


def _header(table: FormulaTable, column: str) -> Any:
    """The table's own spelling."""
    return _literal(table.columns.series(column).name) if column in table.columns else column


def _literal(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if type(value) in (str, int, float, bool) else str(value)


def complete_rows(table: FormulaTable) -> list[str]:
    columns = table.columns
    if len(columns) == columns.n_given:
        return []
    names = [
        name for name in dict.fromkeys([*table.parsed.columns(), *(table.weights.names() if table.weights else ())])
    ]
    has_text = any(columns.series(name).dtype.kind not in "biuf" for name in names)
    blanks = f".replace({sorted(MISSING)!r}, np.nan)" * has_text
    return [f"data = data{blanks}.dropna(subset={[_header(table, name) for name in names]!r})"]


def numbers(table: FormulaTable, source: DataSource) -> str:
    column = f"data[{_header(table, source.column)!r}]"
    kind = table.columns.series(source.column).dtype.kind if source.column in table.columns else "f"
    if kind in "mM":
        since = column if kind == "m" else f"(pd.to_datetime({column}, utc=True) - pd.Timestamp(0, tz='UTC'))"
        column = f"({since} / pd.Timedelta(days=1))"
    return f"{column}.to_numpy(float)"


def categories(table: FormulaTable, source: DataSource) -> str:
    """A `pd.Categorical` whose codes are the model's."""
    column = f"data[{_header(table, source.column)!r}]"
    if source.column not in table.columns:  # it was given beside the model, so only its labels are known
        is_text = not any(level in ("TRUE", "FALSE") or level.lstrip("-")[:1].isdigit() for level in source.levels)
        listed = f", categories={list(source.levels)!r}" * (is_text and len(source.levels) <= MAX_LEVELS)
        return f"pd.Categorical({column}{listed})"
    series, codes = table.columns.series(source.column), table.columns.labels(source.column).codes
    if source.is_grouping and np.array_equal(pd.Categorical(series).codes, codes):
        return f"pd.Categorical({column})"
    levels = series.iloc[np.unique(codes, return_index=True)[1]]
    if any(_literal(level) != level for level in levels.tolist()):
        column, levels = f"{column}.astype(str)", levels.astype(str)
    return f"pd.Categorical({column}, categories={list(map(_literal, levels.tolist()))!r})"
