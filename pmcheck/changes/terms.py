"""Changes that add fixed terms to the linear predictor, or bend it."""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmcheck.changes.change import Change, Regressor
from pmcheck.editing.editor import Editor
from pmcheck.editing.rows import operations
from pmcheck.errors import NotApplicable
from pmcheck.hierarchy.mean import additive_offset, offset_of
from pmcheck.inputs.formulas.specification import DataSource, FormulaText


@dataclass(frozen=True)
class AddTerms(Change):
    """Lines, a square or an interaction: a coefficient for each product of regressors."""

    kind = "terms"
    name: str
    terms: tuple[tuple[Regressor, ...], ...]
    unit: float
    origin: float = 0.0
    """What a formula subtracts before it squares. The square of a calendar year is a line but for its last digits."""

    @property
    def labels(self) -> list[str]:
        return ["square" if _is_square(term) else ":".join(part.label for part in term) for term in self.terms]

    @property
    def parts(self) -> set[frozenset[Any]]:
        """Each term, without its centres."""
        return {frozenset({len(term), *((part.covariate, part.level) for part in term)}) for term in self.terms}

    def edit(self, model: Editor) -> None:
        columns = [
            term[0].graph(model) ** 2
            if _is_square(term)
            else functools.reduce(operator.mul, (part.graph(model) for part in term))
            for term in self.terms
        ]
        model.add(model.linear(self.name, columns, self.labels, self.unit))

    def reword(self, formula: FormulaText) -> FormulaText | None:
        last = self.terms[-1]
        names = [formula.spelled(part.covariate) for part in last]
        has_lines = len(self.terms[0]) < len(last)
        if not _is_square(last):
            return formula.with_terms((" * " if has_lines else ":").join(names))
        base = f"({names[0]} {'-' if self.origin > 0 else '+'} {abs(self.origin):.15g})" if self.origin else names[0]
        return formula.with_terms(*names[:has_lines], f"I({base}^2)")

    def contains(self, other: Change) -> bool:
        return isinstance(other, AddTerms | AddClusterMean) and bool(other.parts) and other.parts <= self.parts


def _is_square(term: tuple[Regressor, ...]) -> bool:
    return len(term) == 2 and term[0] == term[1]


@dataclass(frozen=True)
class AddSpline(Change):
    """A natural cubic spline in u = (x − centre) / spread, straight beyond its first and last knots."""

    kind = "spline"
    x: Regressor
    spread: float
    knots: tuple[float, ...]
    """On the scale of u."""
    labels: tuple[str, ...]
    weights: tuple[tuple[float, ...], ...]
    """For each label, those of 1, of u, and of the cube of how far u lies above each knot."""
    unit: float

    def edit(self, model: Editor) -> None:
        name = f"{self.x.covariate}_spline{len(self.knots) - 1}"
        u = self.x.graph(model) / self.spread
        basis = operations.named(operations.spline(u, self.knots, 3, np.transpose(self.weights)), name)
        model.add(model.linear(name, [basis[..., k] for k in range(len(self.labels))], self.labels, self.unit))

    def reword(self, formula: FormulaText) -> FormulaText | None:
        name = formula.spelled(self.x.covariate)
        alone = formula.text.count(name) == 1  # the spline holds the line, so a plain term for it can go
        return formula.with_terms(f"ns({name}, {len(self.knots) - 1})", without=name if alone else None)

    def contains(self, other: Change) -> bool:
        if isinstance(other, AddTerms | AddClusterMean):
            return other.parts == {frozenset({1, (self.x.covariate, None)})}
        return super().contains(other) and len(getattr(other, "knots", ())) == len(self.knots)


def _multiplier(model: Editor, grouping: str, effect: str | None) -> Any:
    """What a random coefficient multiplies."""
    view = model.view(grouping)
    for column in view.columns:
        if column.name == effect:
            return model.column(f"{effect}_column", column.values, view)
    if effect is not None:
        raise NotApplicable(f"the model has no effect `{effect}`")
    return 1.0


def times_column(term: Any, model: Editor, grouping: str, effect: str | None) -> Any:
    """`term` times what a random coefficient multiplies."""
    column = _multiplier(model, grouping, effect)
    return term if isinstance(column, float) and column == 1 else term * column


@dataclass(frozen=True)
class AddClusterMean(Change):
    """The mean of an effect follows a summary of a covariate in its cluster (Mundlak 1978)."""

    kind = "cluster_mean"
    name: str
    grouping: str
    columns: tuple[Regressor, ...]
    """Their centres are those of the summaries."""
    summary: Literal["value", "mean", "first", "adjusted"]
    """The value of a covariate that is constant in clusters, its mean, its value at the first `time`, or its mean less
    `slopes` times the cluster's number of rows."""
    unit: float
    slope: str | None = None
    """The effect, if it is a random slope."""
    time: str | None = None
    slopes: tuple[float, ...] = ()

    @property
    def parts(self) -> set[frozenset[Any]]:
        """As for `AddTerms`, if it adds no more than plain terms."""
        is_plain = self.summary == "value" and self.slope is None
        return {frozenset({1, (column.covariate, column.level)}) for column in self.columns if is_plain}

    def _by_row(self, model: Editor, k: int) -> Any:
        column = self.columns[k]
        x = model.covariate(column.covariate, column.level)
        if self.summary == "value":
            return x
        grouping = model.grouping(self.grouping)
        index, size = grouping.index, operations.room_for(grouping.index, len(grouping.levels.levels))
        first = None if self.time is None else operations.at_first_time(model.covariate(self.time), index, size)
        own = operations.cluster_means(x, index, size, first)
        own = own - self.slopes[k] * operations.cluster_sums(1.0, index, size) if self.slopes else own
        return model.data.held(self.name + (f"_{column.level}" if column.level else ""), own, index)

    def edit(self, model: Editor) -> None:
        centred = (self._by_row(model, k) - column.centre for k, column in enumerate(self.columns))
        columns = [times_column(column, model, self.grouping, self.slope) for column in centred]
        model.add(model.linear(self.name, columns, [column.label for column in self.columns], self.unit))

    def reword(self, formula: FormulaText) -> FormulaText | None:
        name = formula.spelled(self.columns[0].covariate)
        grouping = formula.grouping(self.grouping)
        if self.slope is None and self.summary == "value":
            return formula.with_terms(name)
        is_plain = self.summary == "mean" and self.columns[0].level is None and len(grouping) == 1
        return formula.with_terms(f"ave({name}, {grouping[0]})") if self.slope is None and is_plain else None


@dataclass(frozen=True)
class FreeOffset(Change):
    """The offset becomes a covariate as well."""

    kind = "offset"
    centre: float
    unit: float

    def edit(self, model: Editor) -> None:
        if (offset := offset_of(model.hierarchy)) is None:
            raise NotApplicable("the model has no offset that varies")
        model.add(model.linear("offset_centred", [model.column("offset", offset) - self.centre], ["extra"], self.unit))

    def reword(self, formula: FormulaText) -> FormulaText | None:
        return formula.with_terms(f"I({' + '.join(formula.offsets)})") if formula.offsets else None


@dataclass(frozen=True)
class LogOffset(Change):
    """The offset is replaced by its logarithm."""

    kind = "log_offset"

    def edit(self, model: Editor) -> None:
        offset = additive_offset(model.hierarchy)
        if offset[model.hierarchy.observed].min() <= 0:
            raise NotApplicable("the offset is not positive")
        column = model.column("offset", offset)
        model.add(pt.log(column) - column)

    def reword(self, formula: FormulaText) -> FormulaText | None:
        return formula.with_logged_offset()


def _positions(labels: tuple[str, ...], among: Any, noun: str) -> list[int]:
    known = list(map(str, among))
    if missing := [label for label in labels if label not in known]:
        raise NotApplicable(f"the model has no {noun} `{missing[0]}`")
    return [known.index(label) for label in labels]


@dataclass(frozen=True)
class ShiftClusters(Change):
    """Some clusters get a shift of their own."""

    kind = "outlying_clusters"
    grouping: str
    clusters: tuple[str, ...]
    unit: float
    slope: str | None = None
    """The effect, if it is a random slope."""

    def edit(self, model: Editor) -> None:
        grouping, view = model.grouping(self.grouping), model.view(self.grouping)
        rows = view.in_users_order(view.cluster)
        codes = [
            grouping.levels.codes[rows == k][0] for k in _positions(self.clusters, view.clusters.labels, "cluster")
        ]
        marks = [pt.eq(grouping.index, int(code)).astype("float64") for code in codes]
        columns = [times_column(mark, model, self.grouping, self.slope) for mark in marks]
        model.add(model.linear("outlying_cluster", columns, self.clusters, self.unit))


@dataclass(frozen=True)
class ShiftRows(Change):
    """Some rows get a shift of their own. A `pm.Data` numbers them from 1, and is 0 in all other rows."""

    kind = "outlying_rows"
    rows: tuple[str, ...]
    """Their labels."""
    positions: tuple[int, ...]
    """They count only where labels repeat."""
    unit: float

    def edit(self, model: Editor) -> None:
        labels = model.hierarchy.labels.rows
        assert labels is not None
        in_place = all(
            0 <= k < len(labels) and str(labels[k]) == row for k, row in zip(self.positions, self.rows, strict=True)
        )
        numbers = np.zeros(len(labels))
        numbers[list(self.positions) if in_place else _positions(self.rows, labels, "row")] = 1 + np.arange(
            len(self.rows)
        )
        flags = pt.round(model.data.new("outlying_row", numbers, DataSource(", ".join(self.rows), "flags")))
        columns = (
            [flags] if len(self.rows) == 1 else [pt.eq(flags, k + 1).astype("float64") for k in range(len(self.rows))]
        )
        model.add(model.linear("outlying_row", columns, self.rows, self.unit))


def without_offset(model: Editor) -> Any:
    offset = model.column("offset", additive_offset(model.hierarchy))
    return model.predictor if isinstance(offset, float) and not offset else model.predictor - offset


@dataclass(frozen=True)
class BendLink(Change):
    """The predictor gains a hyperbola. That is Pregibon's square near the centre, and keeps the link monotone."""

    kind = "link"
    centre: float
    reach: float

    def bend(self, model: Editor, amount: Any) -> None:
        distance = without_offset(model) - self.centre
        model.add(amount * (pt.sqrt(self.reach**2 + distance**2) - self.reach))

    def edit(self, model: Editor) -> None:
        self.bend(model, pm.Uniform(model.name("bend"), -1, 1))
