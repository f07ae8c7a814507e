"""Values for the rows, as graphs in the copy of a model that is being built."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmcheck.editing.copying import Copier
from pmcheck.editing.rows import operations
from pmcheck.editing.rows.matching import RowValues, agree, graph_candidates, matches
from pmcheck.editing.rows.table import TableColumns, weighted_sum
from pmcheck.errors import NotApplicable
from pmcheck.graph.evaluate.program import Program
from pmcheck.graph.variables import Variables
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.inputs.formulas.columns import Factor
from pmcheck.inputs.formulas.design import distinct
from pmcheck.inputs.formulas.specification import DataSource


def evaluated(graph: Variable) -> np.ndarray:
    """A graph of data alone."""
    return np.asarray(Program([], [graph])()[0])


class Original:
    """A model that copies are made of. Any number of them share what is found out about its data."""

    def __init__(self, variables: Variables, hierarchy: Hierarchy) -> None:
        self.variables = variables
        self.hierarchy = hierarchy
        self.table = TableColumns(table) if (table := variables.written.table) and self._is_whole(table) else None

    def _is_whole(self, table: Any) -> bool:
        return [v.start.shape for v in self.variables.observed] == [(len(table.columns),)]

    @functools.cached_property
    def candidates(self) -> list[RowValues]:
        n_levels = [len(effect.level_labels) for effect in self.hierarchy.effects]
        own = graph_candidates(self.variables, n_levels, only_data=self.table is not None)
        return [*self.table.covariates, *own] if self.table else own


class RowData:
    """It reads the user's own data where they give the values, and otherwise adds a `pm.Data` to the open model.

    Values are flat, and in the user's order.
    """

    def __init__(self, original: Original, copier: Copier, left_out: Collection[str] = ()) -> None:
        self._left_out = left_out
        """The variables that the copy does without, whose names are free."""
        self.original = original
        self.copy = copier
        self.sources = dict(original.variables.written.data)
        """Of each `pm.Data` that pmcheck has made."""
        self._model = pm.modelcontext(None)
        self._shape, self._dims = original.variables.row_shape, original.variables.row_dims
        self._made: dict[Hashable, Variable] = {}

    @property
    def taken(self) -> set[str]:
        theirs = self.original.variables.model.named_vars.keys() - self._left_out
        return {*self._model.named_vars, *self._model.coords, *theirs}

    def name(self, wanted: str) -> str:
        """A name that PyMC takes and that the model does not use."""
        return distinct([*self.taken, "chain", "draw", re.sub(r"\W+", "_", wanted).strip("_") or "x"])[-1]

    def once(self, key: Hashable, build: Callable[[RowData], Variable]) -> Variable:
        if key not in self._made:
            self._made[key] = build(self)
        return self._made[key]

    def broadcast(self, variable: Variable) -> Variable:
        return pt.broadcast_to(variable, self._shape)

    def new(self, wanted: str, values: np.ndarray, source: DataSource) -> Variable:
        """The `pm.Data` of this source, which is made if the model has none."""
        name = next((name for name, known in self.sources.items() if known == source), None)
        if name is None:
            name = self.name(f"{wanted}_data" if wanted in self.taken else wanted)
            self.sources[name] = source
            # Floats, since PyMC cuts whole numbers to 32 bits, and since a guard marks the last digit of given data.
            shaped = values.reshape(self._shape).astype(int if source.levels and source.origin != "given" else float)
            pm.Data(name, shaped, dims=self._dims)
        data = self._model[name]
        return pt.round(data).astype("int64") if source.levels and "int" not in data.dtype else data

    def table_column(self, column: str, values: np.ndarray | Factor, is_grouping: bool = False) -> Variable:
        if isinstance(values, Factor):
            return self.new(
                f"{column}_idx", values.codes, DataSource(column, "table", tuple(values.levels), is_grouping)
            )
        return self.new(column, values, DataSource(column, "table"))

    def held(self, wanted: str, own: Variable, index: Variable) -> Variable:
        """For each row, a value of its cluster. It stays as in the fit, and only new clusters get their `own`."""
        source = DataSource(wanted, "held")
        name = next((name for name, known in self.sources.items() if known == source), None) or self.name(wanted)
        if name not in self.sources:
            self.sources[name] = source
            pm.Data(name, evaluated(own))
        return operations.holding(own, self._model[name], np.unique(evaluated(index)))[index]

    def built(self, found: Iterable[RowValues], wanted: np.ndarray) -> Variable | None:
        """The first of these whose graph can be made, and does give the values."""
        for candidate in found:
            try:
                graph = candidate.build(self)
            except NotApplicable:
                continue
            if agree(evaluated(graph).ravel(), np.asarray(wanted, dtype=float)):
                return graph
        return None

    def _found(self, wanted: np.ndarray, candidates: Sequence[RowValues]) -> tuple[Variable | None, bool]:
        """A graph that follows the model's data if there is one, and whether the model holds the values at all."""
        is_constant = False
        for candidate in matches(wanted, candidates):
            is_constant = not candidate.follows_data
            if is_constant:
                break
            if (graph := self.built([candidate], wanted)) is not None:
                return graph, True
        return None, is_constant

    def numbers(self, name: str, values: np.ndarray) -> Variable:
        candidates = sorted(self.original.candidates, key=lambda candidate: candidate.is_index)
        graph, is_held = self._found(values, candidates)
        if graph is None and not is_held:
            logs = [c.mapped(np.log(c.values), pt.log) for c in candidates if c.values.min() > 0 and not c.is_index]
            graph, is_held = self._found(values, logs)
        return self.new(name, values, DataSource(name, "copied" if is_held else "given")) if graph is None else graph

    def codes(self, name: str, labels: Factor, is_grouping: bool = False) -> Variable:
        """Each row's position among a factor's levels."""
        candidates = sorted(self.original.candidates, key=lambda candidate: candidate.is_index)
        exact = [c for c in candidates if c.follows_data and np.array_equal(c.values, labels.codes)]
        graph, is_held = self.built(exact, labels.codes), False
        if graph is None and not is_grouping:
            levels = [next(matches(labels.codes == k, candidates), None) for k in range(1, len(labels.levels))]
            if is_held := all(levels):
                total = weighted_sum([level for level in levels if level], np.arange(1.0, len(labels.levels)))
                graph = self.built([total] * total.follows_data, labels.codes)
        if graph is None:
            source = DataSource(name, "copied" if is_held else "given", tuple(labels.levels), is_grouping)
            return self.new(f"{name}_idx", labels.codes, source)
        return graph if "int" in graph.dtype else pt.round(graph).astype("int64")

    def indicator(self, name: str, labels: Factor, level: int) -> Variable:
        candidates = sorted(self.original.candidates, key=lambda candidate: candidate.is_index)
        graph = self._found(1.0 * (labels.codes == level), candidates)[0]
        return pt.eq(self.codes(name, labels), level).astype("float64") if graph is None else graph

    def known_index(self, wanted: np.ndarray, candidates: Sequence[RowValues]) -> Variable | None:
        indexes = sorted((c for c in candidates if c.is_index), key=lambda candidate: not candidate.follows_data)
        found = [index for index in indexes if np.array_equal(index.values, wanted)]
        for index in () if found else indexes:
            numbers = np.zeros(index.values.max() + 1, dtype=int)
            numbers[index.values] = wanted
            if np.array_equal(numbers[index.values], wanted) and len(np.unique(wanted)) == len(np.unique(index.values)):
                found.append(index.mapped(wanted, functools.partial(operations.renumbered, numbers=numbers)))
        return self.built(found, wanted)

    def index(self, name: str, labels: Factor) -> Variable:
        """Each row's cluster, by the user's own index: a constant, if theirs is one."""
        graph = self.known_index(labels.codes, self.original.candidates)
        return self.codes(name, labels, is_grouping=True) if graph is None else graph
