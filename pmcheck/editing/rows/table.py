"""The columns of a formula's design as graphs of the table's columns, with centres, knots and levels as in the fit."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmcheck.editing.rows import operations
from pmcheck.editing.rows.matching import MAX_WIDTH, RowValues
from pmcheck.errors import DataError, NotApplicable
from pmcheck.inputs.formulas.columns import Factor
from pmcheck.inputs.formulas.design import polynomial_trends
from pmcheck.inputs.formulas.expressions import evaluate, evaluate_labels, evaluate_numbers
from pmcheck.inputs.formulas.specification import FormulaTable
from pmcheck.inputs.formulas.syntax import Syntax
from pmcheck.inputs.formulas.terms import Term

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(pt, name) for name in ["log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "floor"]},
    "log": lambda x, base=None: pt.log(x) if base is None else pt.log(x) / pt.log(base),
    "qlogis": lambda x: pt.log(x / (1 - x)),
    "pmin": lambda x, y: pt.minimum(x, y),
    "pmax": lambda x, y: pt.maximum(x, y),
    "ifelse": lambda test, yes, no: pt.switch(test, yes, no),
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": operator.pow},
    **{"==": pt.eq, "!=": pt.neq, "<": pt.lt, "<=": pt.le, ">": pt.gt, ">=": pt.ge},
    "&": lambda a, b: pt.neq(a, 0) & pt.neq(b, 0),
    "|": lambda a, b: pt.neq(a, 0) | pt.neq(b, 0),
}
_RELABELLING = ("factor", "as.factor", "C", "ordered", "relevel", "I")


class UnseenLevel(DataError):
    """A numeric column that the formula takes for a factor has a new value."""


class TableColumns:
    """`data` is a `RowData`, which makes the `pm.Data` for a column of the table when it is first read."""

    def __init__(self, table: FormulaTable) -> None:
        self.table = table
        self.columns = table.columns
        parsed = table.parsed
        self.sides = [side for side in (parsed.mean, parsed.dispersion, parsed.zeros) if side]
        self._value = functools.cache(lambda node: evaluate(node, self.columns))

    def _codes(self, name: str, is_grouping: bool = False) -> RowValues:
        labels = self.columns.labels(name)
        return RowValues(labels.codes, lambda data: data.table_column(name, labels, is_grouping), True, is_grouping)

    def _key(self, node: Syntax) -> RowValues:
        """Numbers that tell the levels of a factor apart."""
        whole = node
        while node.is_call(*_RELABELLING) or node.kind == "brackets":
            node = node.args[0]
        if node.kind == "name" and self.columns.series(node.head).dtype.kind not in "iuf":
            return self._codes(node.head)
        numbers = self._numeric(node)
        levels = np.unique(numbers.values)
        if not self._is_factor(whole) or whole.is_call("I"):
            return numbers
        message = f"`{node.text}` has a level in a new row for which the model has no coefficient."
        return numbers.mapped(
            numbers.values,
            lambda x: operations.checked(x, pt.eq(x[:, None], levels).any(axis=1).all(), message, UnseenLevel),
        )

    def _is_factor(self, node: Syntax) -> bool:
        return node in self.table.parsed.variables() and isinstance(self._value(node), Factor)

    def _grouping(self, group: Term) -> RowValues:
        parts = []
        for node in group:
            while node.is_call(*_RELABELLING):
                node = node.args[0]
            if node.kind != "name":
                raise NotApplicable(f"`{node.text}` is a grouping that is computed")
            parts.append(self._codes(node.head, True))
        return functools.reduce(crossed, parts)

    def _numeric(self, node: Syntax) -> RowValues:
        return RowValues(evaluate_numbers(node, self.columns), lambda data: self._graph(node, data))

    def _graph(self, node: Syntax, data: Any) -> Variable:
        if not any(node.names()) or node.is_call("mean", "sd"):
            return pt.constant(evaluate_numbers(node, self.columns)[0])
        if node.kind == "name":
            return data.table_column(node.head, self.columns.numbers(node.head))
        if node.kind == "brackets" or node.is_call("I", "as.numeric", "offset"):
            return self._graph(node.args[0], data)
        if node.kind == "prefix":
            inner = self._graph(node.args[0], data)
            return {"+": inner, "-": -inner, "!": 1.0 * pt.eq(inner, 0)}[node.head]
        if node.is_infix("==", "!=") and node.args[1].kind == "string":
            labels = evaluate_labels(node.args[0], self.columns)
            same = self._level(node.args[0], labels.codes == labels.levels.index(node.args[1].head), data)
            return same if node.head == "==" else 1 - same
        if node.is_infix(*_OPERATORS):
            return _OPERATORS[node.head](*(self._graph(arg, data) for arg in node.args)).astype("float64")
        if node.is_call("dummy"):
            return self._level(node.args[0], evaluate_numbers(node, self.columns) > 0, data)
        if node.is_call("center", "scale"):
            x, scaled = (evaluate_numbers(each, self.columns) for each in (node.args[0], node))
            spread = x.std() / scaled.std()
            return (self._graph(node.args[0], data) - (x.mean() - scaled.mean() * spread)) / spread
        if node.is_call("ave"):
            grouping = self._grouping(node.args[1:])
            index = grouping.build(data)
            size = operations.room_for(index, int(grouping.values.max()) + 1)
            return data.held(node.text, operations.cluster_means(self._graph(node.args[0], data), index, size), index)
        if function := _FUNCTIONS.get(node.head.removeprefix("np.")):
            keywords = {arg.head: self._graph(arg.args[0], data) for arg in node.args if arg.kind == "keyword"}
            return function(*(self._graph(arg, data) for arg in node.args if arg.kind != "keyword"), **keywords)
        raise NotApplicable(f"pmcheck cannot compute `{node.text}` for other rows")

    def _level(self, node: Syntax, rows: np.ndarray, data: Any) -> Variable:
        key = self._key(node)
        return pt.eq(key.build(data), key.values[rows.argmax()]).astype("float64")

    def _basis(self, node: Syntax, data: Any) -> Variable:
        """The columns of `poly`, `ns` or `bs`."""
        columns = np.asarray(self._value(node)).reshape((len(self.columns), -1))
        x = evaluate_numbers(node.args[0], self.columns)
        options = {arg.head: arg.args[0] for arg in node.args if arg.kind == "keyword"}
        options |= dict(
            zip(["df", "knots", "degree"], (arg for arg in node.args[1:] if arg.kind != "keyword"), strict=False)
        )
        degree = columns.shape[1] if node.head == "poly" else 3
        if node.head == "bs" and "degree" in options:
            degree = int(evaluate_numbers(options["degree"], self.columns)[0])
        n_inner = columns.shape[1] - (1 if node.head == "ns" else degree)
        every = evaluate_numbers(node.args[0], self.columns.wherever_known(node.names())[0])
        knots = np.quantile(every, np.linspace(0, 1, n_inner + 2)[1:-1])
        if node.head != "poly" and (given := options.get("knots")):
            knots = np.array(
                [evaluate_numbers(k, self.columns)[0] for k in (given.args if given.is_call("c") else [given])]
            )
        knots = (np.r_[every.min(), knots, every.max()] if node.head == "ns" else knots) - x.mean()
        weights = operations.spline_weights(
            (x - x.mean()) / x.std(), columns, knots / x.std(), degree, node.head == "ns"
        )
        u = (self._graph(node.args[0], data) - x.mean()) / x.std()
        return operations.named(
            operations.spline(u, knots / x.std(), degree, weights), f"{node.head}_{node.args[0].text}"
        )

    def _coded(self, node: Syntax) -> list[RowValues]:
        """Every column that a variable can put into a design."""
        value = self._value(node)
        if node.is_call("poly", "ns", "bs"):
            columns = np.asarray(value).reshape((len(self.columns), -1)).T
            whole = functools.partial(self._basis, node)
            return [RowValues(x, lambda data, k=k: data.once(node, whole)[:, k]) for k, x in enumerate(columns)]  # type: ignore[misc]
        if not isinstance(value, Factor) and value.ndim == 1:
            return [self._numeric(node)]
        node = node.args[0] if node.is_call("dummy") else node
        labels = evaluate_labels(node, self.columns)
        levels = [
            RowValues(1.0 * rows, functools.partial(self._level, node, rows))
            for rows in labels.codes == np.arange(len(labels.levels))[:, None]
        ]
        trends = [trend for _, trend in polynomial_trends(len(levels))] if node.is_call("ordered") else []
        return levels + [weighted_sum(levels, trend) for trend in trends]

    @functools.cached_property
    def covariates(self) -> list[RowValues]:
        """What a wider model may read: each variable, offset and grouping."""
        found = []
        for node in dict.fromkeys(self.table.parsed.variables()):
            value = self._value(node)
            if isinstance(value, Factor):
                found.append(self._key(node))
            elif node.is_call("poly", "ns", "bs"):
                found.append(self._numeric(node.args[0]))
            elif value.ndim == 1:
                found.append(self._numeric(node))
        for side in self.sides:
            if offsets := [self._numeric(node) for node in side.offsets]:
                found += [weighted_sum(offsets, np.ones(len(offsets))), *offsets]
        found += [self._numeric(errors)] if (errors := self.table.parsed.errors) else []
        if self.table.weights:
            found.append(weights := self._numeric(self.table.weights))
            found.append(weights.mapped(weights.values**-0.5, lambda variable: variable**-0.5))
        for group in dict.fromkeys(term.group for side in self.sides for term in side.random):
            try:
                found.append(self._grouping(group))
            except NotApplicable:
                continue
        return found

    def trials(self) -> list[RowValues]:
        """By a column that holds them, if there is one, since new rows have no successes yet."""
        response = self.table.parsed.response
        if not response.is_call(*_COUNTED) or len(response.args) != 2:
            return []
        if not response.is_call("cbind"):  # Bambi's p(successes, trials)
            return [self._numeric(response.args[1])]
        alone = [Syntax("name", name, name) for name in response.args[1].names()]
        return [*map(self._numeric, alone), weighted_sum([self._numeric(arg) for arg in response.args], np.ones(2))]

    def responses(self) -> Iterator[RowValues]:
        node = self.table.parsed.response
        is_counted = node.kind == "call" and len(node.args) == 2 and node.head in _COUNTED
        node = node.args[0] if is_counted or node.is_call("censored") else node
        try:
            yield (numbers := self._key(node))
        except DataError:
            return
        if self.table.weights:
            counts = product([numbers, self._numeric(self.table.weights)])
            yield counts.mapped(counts.values.round(), pt.round)
        if node.kind == "name" or (node.is_call(*_RELABELLING) and (node := node.args[0]).kind == "name"):
            yield self._codes(node.head)

    @functools.cached_property
    def design(self) -> list[RowValues]:
        """Every column that the formula's model may hold."""
        predictors = [p for side in self.sides for p in (side.fixed, *(term.predictor for term in side.random))]
        found: list[RowValues] = []
        for term in dict.fromkeys(term for predictor in predictors for term in predictor.terms):
            codings = [self._coded(node) for node in term]
            if math.prod(map(len, codings)) <= 10 * MAX_WIDTH:
                found += map(product, itertools.product(*codings))
        return [*found, *self.covariates, *self.trials()]


_COUNTED = ("cbind", "p", "prop", "proportion")
"""Responses that give the successes first."""


def product(parts: Any) -> RowValues:
    values = functools.reduce(operator.mul, (part.values for part in parts))
    return RowValues(values, lambda data: functools.reduce(operator.mul, (part.build(data) for part in parts)))


def weighted_sum(parts: list[RowValues], weights: np.ndarray) -> RowValues:
    def build(data: Any) -> Variable:
        terms = [part.build(data) if w == 1 else w * part.build(data) for part, w in zip(parts, weights, strict=True)]
        return sum(terms[1:], terms[0])

    return RowValues(weights @ [part.values for part in parts], build, all(part.follows_data for part in parts))


def crossed(first: RowValues, second: RowValues) -> RowValues:
    """One grouping by another."""
    keys, codes = np.unique(first.values.astype(np.int64) * operations.CELL_STRIDE + second.values, return_inverse=True)
    return RowValues(codes, lambda data: operations.cells(first.build(data), second.build(data), keys), True, True)
