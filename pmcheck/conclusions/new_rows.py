"""From what the user gives for new rows to values for the model's `pm.Data`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmcheck.editing.rows.constants import row_constants
from pmcheck.editing.rows.guards import row_data
from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.graph.variables import Variables
from pmcheck.inputs.formulas.columns import Columns
from pmcheck.inputs.formulas.specification import DataSource
from pmcheck.inputs.tables.reading import read_table


@dataclass(frozen=True, eq=False)
class NewRows:
    values: dict[Variable, np.ndarray]
    """By `pm.Data`."""
    shape: tuple[int, ...]
    index: pd.Index


def _listed(names: Any) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _unseen(column: str, level: object, known: Any) -> DataError:
    return DataError(
        f"`{column}` is {level!r} in a new row, but the model has no coefficient for that. Its levels are "
        f"{', '.join(list(map(str, known))[:20])}."
    )


def _codes(columns: Columns, source: DataSource) -> np.ndarray:
    """Labels that the fit has not seen are numbered on from its last."""
    labels = columns.labels(source.column)
    unseen = sorted(set(labels.levels) - set(source.levels))
    if unseen and not source.is_grouping:
        raise _unseen(source.column, unseen[0], source.levels)
    position = {level: k for k, level in enumerate((*source.levels, *unseen))}
    return np.array([position[level] for level in labels.levels])[labels.codes]


def _from_table(given: Any, sources: Mapping[str, DataSource]) -> dict[str, np.ndarray]:
    names = list(dict.fromkeys(source.column for source in sources.values()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the rows that would be dropped
        columns = Columns(given, names)
    if len(columns) < len(given):
        first = np.setdiff1d(np.arange(len(given)), columns.kept)[0]
        raise DataError(f"New row {first + 1} has a missing value in one of {_listed(names)}. Fill it in or drop it.")
    values = {}
    for name, source in sources.items():
        values[name] = _codes(columns, source) if source.levels else columns.numbers(source.column)
    return values


def _as_table(data: Any) -> pd.DataFrame:
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    try:
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise DataError(f"The new rows do not form a table: {error}.") from None


def _checked(variable: Variable, given: Any, source: DataSource | None) -> np.ndarray:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"`{variable.name}` takes numbers, as its pm.Data does.") from None
    if values.ndim != variable.ndim or not values.size:
        raise DataError(f"`{variable.name}` needs {variable.ndim} dimensions and some values, not {values.shape}.")
    if not np.isfinite(values).all():
        raise DataError(f"`{variable.name}` has a missing or infinite value.")
    if source and source.levels and not source.is_grouping and not np.isin(values, range(len(source.levels))).all():
        raise DataError(f"`{variable.name}` holds the position of a level, from 0 to {len(source.levels) - 1}.")
    is_whole = "float" not in variable.dtype
    if is_whole and (values != values.round()).any():
        raise DataError(f"`{variable.name}` holds whole numbers in the model, so it cannot take fractions.")
    return values.astype(np.int64) if is_whole else values


def new_rows(variables: Variables, data: Any) -> NewRows:
    """Every `pm.Data` of the rows that the likelihood reads must be given, so that none stays stale."""
    written, model, observed = variables.written, variables.model, variables.observed[0]
    read = set(ancestors([observed.law]))
    if any(constant in read and np.ptp(constant.data * 1.0) > 0 for constant in row_constants(variables)):
        raise UnsupportedModelError(
            "pmcheck cannot compute every term of this formula for new rows. Add such terms to the table as columns."
            if written.table
            else f"`{observed.name}` reads arrays of its rows that are constants, so it cannot take new rows. Wrap "
            "the covariates and the clusters' index in pm.Data, drop rows without a response, and fit it again."
        )
    needed = [variable.name for variable in row_data(variables)]
    flags = [name for name in needed if name in written.data and written.data[name].origin == "flags"]
    needed = [name for name in needed if name not in flags]
    if written.table:
        data = _as_table(data)
        given = _from_table(data, {name: written.data[name] for name in needed})
    elif isinstance(data, Mapping | pd.DataFrame):
        known = [variable.name for variable in model.data_vars]
        given = {name: data[name] for name in data if name in known}
        if isinstance(data, Mapping) and (unknown := [name for name in data if name not in known]):
            raise DataError(f"The model has no pm.Data called {_listed(unknown)}. It has {_listed(known)}.")
        if missing := [name for name in needed if name not in given]:
            raise DataError(f"The new rows lack {_listed(missing)}. They need values for all of {_listed(needed)}.")
    else:
        raise DataError(f"data must give values for the model's pm.Data by name: {_listed(needed)}.")
    if not needed:
        raise UnsupportedModelError(
            f"`{observed.name}` reads no pm.Data with a value for each row, so it has no new rows."
        )
    values = {model[name]: _checked(model[name], own, written.data.get(name)) for name, own in given.items()}
    shapes = {name: values[model[name]].shape[: observed.start.ndim] for name in needed}
    if len(set(shapes.values())) > 1:
        raise DataError(f"The new rows differ in number: {', '.join(f'{s[0]} in `{n}`' for n, s in shapes.items())}.")
    shape = shapes[needed[0]]
    values = {model[name]: np.zeros(shape) for name in flags} | values  # a new row is not one of the outlying ones
    has_index = isinstance(data, pd.DataFrame) and len(shape) == 1
    return NewRows(values, shape, data.index if has_index else pd.RangeIndex(int(np.prod(shape))))
