"""Find which of a model's data give some values for its rows. Values decide, so any spelling of the model will do."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmcheck.graph.evaluate.program import Program
from pmcheck.graph.variables import Variables
from pmcheck.hierarchy.terms import same_column

MAX_WIDTH = 300
"""The columns of one matrix that are looked through."""


@dataclass(frozen=True, eq=False)
class RowValues:
    """A value for each row, flat and in the user's order, and how to make its graph from a `RowData`."""

    values: np.ndarray
    build: Callable[[Any], Variable]
    follows_data: bool = True
    """Whether `pm.set_data` would reach it."""
    is_index: bool = False

    def mapped(self, values: np.ndarray, function: Callable[[Variable], Variable]) -> RowValues:
        return RowValues(values, lambda data: function(self.build(data)), self.follows_data, self.is_index)


def agree(found: np.ndarray, wanted: np.ndarray) -> bool:
    """But for rounding, in any units and from any origin."""
    rounding = 64 * np.finfo(pytensor.config.floatX).eps * np.abs(wanted).max()
    return bool(np.abs(found - wanted).max() <= 1e-7 * np.ptp(wanted) + rounding)


def _rescaled(candidate: RowValues, wanted: np.ndarray) -> RowValues | None:
    x = candidate.values.astype(float)
    if not same_column(x, wanted, np.ones(len(x), dtype=bool)):
        return None
    centred = x - x.mean()
    slope = float(f"{centred @ (wanted - wanted.mean()) / (centred @ centred):.13g}")
    origin = float(x.mean() - wanted.mean() / slope)
    origin = round(origin) if abs(origin - round(origin)) < 1e-10 * x.std() else origin
    if not agree((x - origin) * slope, wanted):
        return None

    def rescale(variable: Variable) -> Variable:
        moved = variable - origin if origin else variable
        return moved if slope == 1 else moved * slope

    return candidate.mapped(wanted, rescale)


def _indicator(candidate: RowValues, wanted: np.ndarray) -> RowValues | None:
    """One level against the others, perhaps centred."""
    marked, low, high = wanted > wanted.min(), float(wanted.min()), float(wanted.max())
    level = candidate.values[marked.argmax()].item()
    if not agree(np.where(candidate.values == level, high, low), wanted):
        return None

    def indicate(variable: Variable) -> Variable:
        column = pt.eq(variable, np.asarray(level, dtype=variable.dtype)).astype(pytensor.config.floatX)
        column = column if np.isclose(high - low, 1, rtol=1e-12) else column * (high - low)
        return column + low if low else column

    return candidate.mapped(wanted, indicate)


def _same(candidate: RowValues, wanted: np.ndarray) -> RowValues | None:
    return candidate if agree(candidate.values, wanted) else None


def matches(wanted: np.ndarray, candidates: Sequence[RowValues]) -> Iterator[RowValues]:
    """The candidates that give the values as they are, in other units, or at one level: the most direct first."""
    wanted = np.asarray(wanted, dtype=float)
    for follows_data in (True, False):
        for way in (_same, _rescaled, _indicator):
            for candidate in candidates:
                if candidate.follows_data == follows_data and (found := way(candidate, wanted)):
                    yield found


def indexes_in(graphs: Sequence[Variable]) -> Iterator[tuple[Variable, Variable]]:
    """Each array of whole numbers by which the graphs index another, after that other."""
    for variable in ancestors(graphs):
        name = type(variable.owner.op).__name__ if variable.owner else ""
        if name.startswith("AdvancedSubtensor"):
            indexed, *given = variable.owner.inputs
            yield from ((indexed, v) for v in given if getattr(v, "ndim", 0) and "int" in v.dtype)


def _data_graphs(variables: Variables, roots: Sequence[Variable]) -> dict[Variable, bool]:
    """The arrays of the graphs that no random variable moves, and whether each reads a `pm.Data`."""
    data = set(variables.model.data_vars)
    state: dict[Variable, bool | None] = {v.value: None for v in (*variables.free, *variables.observed)}
    stack = list(roots)
    while stack:
        variable = stack[-1]
        inputs = variable.owner.inputs if variable.owner else []
        if missing := [v for v in inputs if v not in state]:
            stack += missing
            continue
        stack.pop()
        moves = "Random" in type(variable.type).__name__ or any(state[v] is None for v in inputs)
        state.setdefault(variable, None if moves else variable in data or any(state[v] for v in inputs))
    arrays = (v for v in state if isinstance(v.type, pt.TensorType) and v.ndim and state[v] is not None)
    return {v: bool(state[v]) for v in sorted(arrays, key=lambda v: not isinstance(v, SharedVariable))}


def _columns(values: np.ndarray, build: Callable[[Any], Variable], ndim: int) -> Iterator[tuple[np.ndarray, Any]]:
    if values.ndim <= ndim:
        yield values, build
    elif values.ndim == ndim + 1:
        for k in range(min(values.shape[-1], MAX_WIDTH)):
            yield values[..., k], lambda data, k=k: build(data)[..., k]


def _indexed(variable: Variable, index: RowValues, data: Any) -> Variable:
    return data.copy(variable)[index.build(data)]


def graph_candidates(variables: Variables, n_levels: Sequence[int], only_data: bool) -> list[RowValues]:
    """What the user's graph holds for each row, or for each cluster of a grouping with one of `n_levels` levels."""
    shape = variables.row_shape
    roots = [v.law for v in (*variables.observed, *variables.free)]
    data = [v for v in variables.model.data_vars if isinstance(v.type, pt.TensorType) and v.ndim]
    graphs = {} if only_data else _data_graphs(variables, roots)
    graphs |= {v: True for v in data if v not in graphs and (not only_data or v.name in variables.written.data)}
    indexes = {index for _, index in indexes_in(roots)}
    arrays = dict(zip(graphs, map(np.asarray, Program([], list(graphs))()), strict=True))
    found: list[RowValues] = []

    def add(values: np.ndarray, build: Callable[[Any], Variable], follows_data: bool, is_index: bool) -> None:
        for column, make in _columns(values, build, len(shape)):
            fits = column.size > 1 and all(n in (1, m) for n, m in zip(column.shape[::-1], shape[::-1], strict=False))
            if fits and column.dtype.kind in "fiub" and np.isfinite(column).all():
                whole = make if column.shape == shape else lambda data, make=make: data.broadcast(make(data))
                flat = np.broadcast_to(column, shape).ravel()
                found.append(RowValues(flat * 1, whole, follows_data, is_index and column.ndim == values.ndim))

    for variable, values in arrays.items():
        add(values, lambda data, v=variable: data.copy(v), graphs[variable], variable in indexes)  # type: ignore[misc]
    for index in [candidate for candidate in found if candidate.is_index]:
        for variable, values in arrays.items():
            if (
                len(values) in n_levels
                and values.shape != shape
                and 0 <= index.values.min() <= index.values.max() < len(values)
            ):
                follows_data = graphs[variable] or index.follows_data
                by_row = values[index.values.reshape(shape)]
                add(by_row, functools.partial(_indexed, variable, index), follows_data, variable in indexes)
    for along in () if only_data else np.indices(shape):  # effects that broadcast have no index
        add(np.asarray(along), lambda data, along=along: pt.constant(along), False, True)  # type: ignore[misc]
    return found
