"""Put graphs of `pm.Data` in the place of the constants that a model holds for its rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pmcheck.editing.rows.data import RowData
from pmcheck.editing.rows.matching import RowValues, indexes_in, matches
from pmcheck.graph.variables import Variables, arguments_of


def row_constants(variables: Variables) -> list[Constant]:
    """Those with a value or a row of values for each row."""
    shape = variables.observed[0].start.shape
    graphs = [variables.observed[0].law, *variables.deterministics.values()]
    arrays = (v for v in ancestors(graphs) if isinstance(v, Constant) and isinstance(v.type, pt.TensorType))
    return [v for v in arrays if v.data.shape[: len(shape)] == shape and v.ndim <= len(shape) + 1]


def columns_of(constant: Constant, n_rows: int) -> np.ndarray:
    return np.reshape(constant.data, (n_rows, -1)).T


def _copies(data: RowData) -> Iterator[RowValues]:
    """The `pm.Data` that stand for the user's constants, and their squares."""
    model = pm.modelcontext(None)
    for name, source in data.sources.items():
        if source.origin == "copied":
            own = RowValues(model[name].get_value().ravel(), lambda _, name=name: model[name])  # type: ignore[misc]
            yield own
            yield own.mapped(own.values.astype(float) ** 2, pt.square)


def _column(data: RowData, values: np.ndarray, candidates: list[RowValues]) -> Variable | None:
    if np.ptp(values * 1.0) > 0:
        return data.built(matches(values, [c for c in candidates if not c.is_index]), values)
    if not data.original.table:
        return None
    (dim,) = data.copy.dims(data.original.variables.observed[0].name)
    return pt.full((pm.modelcontext(None).dim_lengths[dim],), values[0].item(), dtype="float64")


def replace_constants(data: RowData) -> None:
    """For a formula or a Bambi model all of them, and otherwise those that a change has copied into a `pm.Data`."""
    variables, table = data.original.variables, data.original.table
    observed = variables.observed[0]
    candidates = table.design if table else list(_copies(data))
    graphs = [observed.law, *variables.deterministics.values()]
    indexes = {index for _, index in indexes_in(graphs)}
    laws = [v for v in ancestors(graphs) if v.owner and hasattr(v.owner.op, "ndim_supp") and hasattr(v, "ndim")]
    whole_numbers = {argument for law in laws for argument in arguments_of(law)}
    for constant in row_constants(variables) if candidates else ():
        columns = columns_of(constant, observed.start.size)
        if constant in indexes:
            graph = data.known_index(columns[0], candidates) if len(columns) == 1 else None
        else:
            found = [_column(data, column, candidates) for column in columns]
            if all(column is None for column in found) or (table and any(column is None for column in found)):
                continue
            kept = (pt.constant(column.reshape(observed.start.shape)) for column in columns)
            found = [old if new is None else new for new, old in zip(found, kept, strict=True)]
            graph = found[0] if constant.ndim == observed.start.ndim else pt.stack(found, axis=-1)
            is_count = constant in whole_numbers and "int" in constant.dtype
            graph = pt.round(graph).astype("int64") if is_count else graph
        if graph is not None:
            data.copy.copies[constant] = graph
