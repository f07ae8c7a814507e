"""Checks in the graph of a model that users get, which raise where `pm.set_data` has left some of its data stale."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmcheck.editing.copying import Copier
from pmcheck.editing.rows.constants import columns_of, row_constants
from pmcheck.editing.rows.matching import RowValues, indexes_in, matches
from pmcheck.editing.rows.operations import checked
from pmcheck.graph.variables import Variables
from pmcheck.inputs.formulas.columns import Factor


def row_data(variables: Variables) -> list[Variable]:
    """The `pm.Data` with a value for each row, on which the likelihood depends."""
    observed = variables.observed[0]
    shape = observed.start.shape
    read = set(ancestors([observed.law]))
    return [v for v in variables.model.data_vars if v in read and v.get_value(borrow=True).shape[: len(shape)] == shape]


def _unchanged(data: Iterable[Variable]) -> Variable:
    conditions = [pt.constant(np.True_)]
    for variable in data:
        own = variable.get_value().ravel()
        now = variable.ravel()
        conditions += [pt.eq(now.shape[0], len(own)), pt.eq(now[pt.arange(len(own)) % now.shape[0]], own).all()]
    return functools.reduce(operator.and_, conditions)


def _mark(data: Variable) -> None:
    """Lower the last digit of the first value, so that even the same values, once they are set, count as new."""
    values = data.get_value()
    values.flat[0] -= np.finfo(values.dtype).eps * max(abs(values.flat[0]), np.ptp(values))
    data.set_value(values)


def _is_explained(constant: Variable, variables: Variables, others: Sequence[RowValues]) -> bool:
    """Whether each column is level, or one of the `others`, and so was not computed from anything else."""
    columns = columns_of(constant, variables.observed[0].start.size)
    return all(np.ptp(column * 1.0) == 0 or any(matches(column, others)) for column in columns)


def _guard_constants(variables: Variables, copier: Copier) -> None:
    """A constant may have been computed from a column that is now a `pm.Data`. Then that must stay as it is."""
    written, model = variables.written, pm.modelcontext(None)
    sources = {name: source for name, source in written.data.items() if source.origin in ("table", "copied")}
    copied = {source.column for source in sources.values()}
    others = [
        RowValues(values.codes if isinstance(values, Factor) else values, pt.constant)
        for name, values in written.covariates.items()
        if name not in copied and not written.table
    ]
    indexes = set() if written.table else {index for _, index in indexes_in([variables.observed[0].law])}
    message = (
        f"Some constants of this model may have been computed from {', '.join(f'`{name}`' for name in sources)}, and "
        "would not follow new values. Write them as functions of pm.Data in the original model."
    )
    for constant in row_constants(variables) if sources else ():
        if constant not in indexes and not _is_explained(constant, variables, others):
            copier.copies[constant] = checked(constant, _unchanged(model[name] for name in sources), message)


def guard_data(variables: Variables, copier: Copier) -> None:
    """Have the copier put the guards in, once it has copied the data."""
    if len(variables.observed) != 1 or not variables.written.data:
        return
    model, sources = pm.modelcontext(None), variables.written.data
    read = {data.name: data for data in row_data(variables)}
    apart = [name for name in read if name in sources and sources[name].origin in ("given", "flags")]
    for name in apart:
        _mark(model[name])
    for name, source in ((name, sources[name]) for name in read if name in sources):
        graph = data = model[name]
        if name in apart:
            is_current = _unchanged(model[other] for other in read if other not in apart) | ~_unchanged([data])
            message = f"The rows have changed, but `{name}` has not been set. Give it to pm.set_data as well."
            graph = checked(graph, is_current, message)
        if source.levels and not source.is_grouping:
            message = f"`{name}` holds the position of a level, from 0 to {len(source.levels) - 1}."
            graph = checked(graph, ((data > -0.5) & (data < len(source.levels) - 0.5)).all(), message)
        copier.copies[read[name]] = graph
    _guard_constants(variables, copier)
