"""Changes that add random effects, or change the covariance or the law of those that a model has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmcheck.changes.change import Change, Regressor
from pmcheck.changes.terms import times_column
from pmcheck.editing.editor import Editor, GroupingIndex
from pmcheck.editing.rows import operations
from pmcheck.editing.rows.data import evaluated
from pmcheck.errors import NotApplicable
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.inputs.formulas.columns import Factor
from pmcheck.inputs.formulas.specification import FormulaText


def _slot(view: Hierarchy, effect: str) -> int:
    for slot in view.own_slots:
        if view.slot_names[slot] == effect:
            return slot
    raise NotApplicable(f"the model has no effect `{effect}`")


def _crossed(first: GroupingIndex, second: GroupingIndex) -> GroupingIndex:
    keys = first.levels.codes.astype(np.int64) * operations.CELL_STRIDE + second.levels.codes
    keys, codes = np.unique(keys, return_inverse=True)
    pairs = zip(*np.divmod(keys, operations.CELL_STRIDE), strict=True)
    levels = Factor(codes, [f"{first.levels.levels[a]}:{second.levels.levels[b]}" for a, b in pairs])
    index = operations.named(operations.cells(first.index, second.index, keys), f"{first.name}_{second.name}_idx")
    return GroupingIndex(f"{first.name}:{second.name}", levels, index)


@dataclass(frozen=True)
class AddGrouping(Change):
    """A normal intercept for each level of a factor, or for each pair of levels."""

    kind = "grouping"
    name: str
    parts: tuple[str, ...]
    factors: tuple[str, ...]
    """Those parts that are not groupings of the model yet."""
    unit: float

    def edit(self, model: Editor) -> None:
        first, *second = (model.factor(part) if part in self.factors else model.grouping(part) for part in self.parts)
        grouping = _crossed(first, *second) if second else first
        z = model.cluster_effect(f"z_{self.name}", GroupingIndex(self.name, grouping.levels, grouping.index))
        model.add(pm.HalfNormal(model.name(f"sd_{self.name}"), self.unit) * z)

    def reword(self, formula: FormulaText) -> FormulaText | None:
        spelled = [[formula.spelled(part)] if part in self.factors else formula.grouping(part) for part in self.parts]
        return formula.with_grouping(column for part in spelled for column in part) if all(spelled) else None

    def contains(self, other: Change) -> bool:
        return isinstance(other, AddGrouping) and set(other.parts) == set(self.parts)


@dataclass(frozen=True)
class AddTastes(Change):
    """A normal intercept for each cluster and each unordered category, all with one variance."""

    kind = "tastes"
    grouping: str
    n_categories: int

    def edit(self, model: Editor) -> None:
        if model.hierarchy.likelihood.kind != "Categorical":
            raise NotApplicable("the response is not categorical")
        grouping, name = model.grouping(self.grouping), f"{self.grouping}_category"
        dims = (
            model.dim(f"{self.grouping}_cluster", grouping.levels.levels),
            model.dim("category", list(map(str, range(self.n_categories)))),
        )
        tastes = pm.HalfNormal(model.name(f"sd_{name}"), 1) * model.effect(f"z_{name}", dims=dims)
        odds = model.arguments[0] * pt.exp(tastes[grouping.index])
        model.replace_law(pm.Categorical.dist(p=odds / odds.sum(axis=-1, keepdims=True)))


@dataclass(frozen=True)
class AddSlope(Change):
    """Each new slope is a regression on the effects before it, plus one of its own, which allows any covariance."""

    kind = "slope"
    grouping: str
    columns: tuple[Regressor, ...]
    unit: float

    def edit(self, model: Editor) -> None:
        view = model.view(self.grouping)
        normal = [slot for e in view.effects if e.normal and e.law != "LogNormal" for slot in e.slots]
        earlier = {view.slot_names[slot]: model.deviation(view, slot) for slot in normal if slot in view.own_slots}
        sizes = {
            view.slot_names[slot]: model.size_of(view, slot, self.unit) for slot in normal if slot in view.own_slots
        }
        for column in self.columns:
            name = f"{self.grouping}_{column.covariate}" + (f"_{column.level}" if len(self.columns) > 1 else "")
            x = column.graph(model)
            scale = self.unit / evaluated(x).std()
            z = model.cluster_effect(f"z_{name}", model.grouping(self.grouping))
            slope = pm.HalfNormal(model.name(f"sd_{name}"), scale) * z
            for other, deviation in earlier.items():
                slope += pm.Normal(model.name(f"{name}_on_{other}"), 0, scale / sizes.get(other, 1.0)) * deviation
            model.add(operations.named(slope, f"slope_{column.covariate}") * x)
            earlier[f"z_{name}"] = z

    def reword(self, formula: FormulaText) -> FormulaText | None:
        return formula.with_slope(self.columns[0].covariate, self.grouping)


@dataclass(frozen=True)
class Correlate(Change):
    """The second effect gains a regression on the first."""

    kind = "correlation"
    grouping: str
    first: str
    second: str
    unit: float
    only_pair: bool
    """Whether the grouping has no third effect, which a formula would correlate as well."""

    def edit(self, model: Editor) -> None:
        view = model.view(self.grouping)
        columns = {f"{column.name}′": column for column in view.columns}  # as earlier releases saved a scale's name
        columns |= {column.name: column for column in view.columns}
        if missing := [name for name in (self.first, self.second) if name not in columns]:
            raise NotApplicable(f"the model has no effect `{missing[0]}`")
        if columns[self.second].channel != view.predictor:
            raise NotApplicable(f"`{self.second}` is not a term of the linear predictor")
        slot = columns[self.first].slot
        deviation = model.deviation(view, slot)
        scale = self.unit / np.sqrt(np.mean(columns[self.second].values ** 2)) / model.size_of(view, slot, self.unit)
        gamma = pm.Normal(model.name(f"{self.second}_on_{self.first}"), 0, scale)
        model.add(times_column(gamma * deviation, model, self.grouping, self.second))

    def reword(self, formula: FormulaText) -> FormulaText | None:
        return formula.correlated(self.grouping) if self.only_pair else None


@dataclass(frozen=True)
class ScaleEffect(Change):
    """An effect is multiplied by exp(γ (x − centre) / step), or by a factor for each level but the first."""

    kind = "effect_scale"
    grouping: str
    effect: str
    x: Regressor
    step: float
    levels: tuple[str, ...] = ()
    """Of a factor, or one name for the higher of two values. Then (x − centre) / step numbers them from 0."""

    def edit(self, model: Editor) -> None:
        view = model.view(self.grouping)
        name = model.name(f"b_log_sd_{self.x.covariate}")
        x = self.x.graph(model) if self.step == 1 else self.x.graph(model) / self.step
        if self.levels:
            gamma = pm.Normal(name, dims=model.dim(f"{self.x.covariate}_level", self.levels))
            factors = pt.exp(pt.concatenate([pt.zeros(1), gamma]))
            model.scale_effect(view, _slot(view, self.effect), x, lambda own: factors[pt.round(own).astype("int64")])
        else:
            gamma = pm.Normal(name)
            model.scale_effect(view, _slot(view, self.effect), x, lambda own: pt.exp(gamma * own))


@dataclass(frozen=True)
class ChangeFamily(Change):
    """Some effects follow another law than the normal. It is applied by fitting, after all edits of the graph."""

    kind = "family"
    family: str
    effects: tuple[str, ...] = ()
    """Those that it changes, if they are known. Effects that other changes add stay normal."""
    estimate: tuple[tuple[str, float], ...] = ()
    """Where a fit starts, since a mixture's likelihood has several peaks: each unconstrained parameter by name."""

    def reword(self, formula: FormulaText) -> FormulaText:
        return formula

    def contains(self, other: Change) -> bool:
        return isinstance(other, ChangeFamily) and (self.family, self.effects) == (other.family, other.effects)
