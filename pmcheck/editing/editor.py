"""Widen a copy of the user's model. A change says what to add, in PyMC's own terms, and this puts it into the graph."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmcheck.editing.copying import Copier, copy_data, finish_copy
from pmcheck.editing.priors import copy_priors
from pmcheck.editing.rebuild import require_same_data
from pmcheck.editing.rows import operations
from pmcheck.editing.rows.data import Original, RowData, evaluated
from pmcheck.editing.rows.stacked import Stacked
from pmcheck.errors import DataError, NotApplicable
from pmcheck.graph.read.anatomy import base_law, mean_of
from pmcheck.graph.variables import Random, Variables, arguments_of, builds_graphs
from pmcheck.hierarchy.covariates import Covariate
from pmcheck.hierarchy.groupings import view_named
from pmcheck.hierarchy.normal_form import Effect, Hierarchy
from pmcheck.inputs.formulas.columns import Factor
from pmcheck.inputs.formulas.design import distinct
from pmcheck.inputs.formulas.specification import FormulaText, attach
from pmcheck.inputs.laws import truncated, untruncated
from pmcheck.inputs.models import outside_any_model

PRIOR_WIDTH = 2.5
"""An added coefficient's prior lets it move the predictor by this many units, as a formula's priors do."""


@dataclass(frozen=True, eq=False)
class GroupingIndex:
    """The levels that a new effect has, and each row's place among them."""

    name: str
    levels: Factor
    index: Variable


def _operation(variable: Variable) -> str:
    op = variable.owner.op if variable.owner else None
    return type(getattr(op, "scalar_op", op)).__name__


class Editor:
    """An open model that holds the user's priors. Covariates, groupings and effects go by the user's names.

    `given` are values for the rows, in the user's order, that go by a name but are no covariate.
    """

    def __init__(
        self, original: Original, hierarchy: Hierarchy, copier: Copier, given: Mapping[str, np.ndarray]
    ) -> None:
        self.hierarchy = hierarchy
        self.effects: list[str] = []
        """The random effects that have been added."""
        self._variables = original.variables
        if not self._variables.observed or hierarchy.observed.sum() != len(hierarchy.y):
            raise NotApplicable("the likelihood has a potential, or rows with several responses")
        laws = [v.law for v in (*self._variables.free, *self._variables.observed)]
        if read := {v.value for v in self._variables.observed} & set(ancestors(laws)):
            raise NotApplicable(f"`{read.pop().name}` is a response, and also a covariate of another")
        self._rows = Stacked(self._variables)
        self.data = RowData(original, copier, [v.name for v in self._variables.free if v.value not in copier.copies])
        self.name = self.data.name
        self._given = given
        self._priors = copier
        self._dims: dict[str, str] = {}
        self.responses = hierarchy.y
        self.grades = hierarchy.labels.grades
        """What a change of law may recode."""
        self.changes: dict[Variable, Variable] = {}
        """What takes the place of some variables of the user's graph."""
        self.changes_in_law: dict[Variable, Variable] = {}
        """The same for the likelihood alone."""

    def _free(self, name: str | None) -> Random:
        for variable in self._variables.free:
            if variable.name == name:
                return variable
        raise NotApplicable("the likelihood has no scale or cut points of its own to change")

    def rows(self, values: np.ndarray) -> np.ndarray:
        """Values for the hierarchy's rows, shaped as the observed variable is. No new data reach them."""
        return self.hierarchy.in_users_order(values).reshape(*self._variables.row_shape, *values.shape[1:])

    def _column(self, name: str, among: Mapping[str, Covariate]) -> np.ndarray | Factor:
        formula = self.hierarchy.labels.formula
        given = dict([formula.log_precisions] if formula and formula.log_precisions else []) | dict(self._given)
        if name not in among and name not in given:
            raise NotApplicable(f"the model has no covariate `{name}`. Give it with covariates=")
        return among[name].column(self.hierarchy) if name in among else given[name]

    def covariate(self, name: str, level: str | None = None) -> Variable:
        """Its numbers, the indicator of one of its levels, or for a whole factor each row's position among them."""
        column = self._column(name, self.hierarchy.labels.in_tail | self.hierarchy.labels.covariates)
        if level is not None and level not in getattr(column, "levels", ()):
            raise NotApplicable(f"`{name}` has no level `{level}`")
        if not isinstance(column, Factor):
            return self.data.once(("numbers", name), lambda data: data.numbers(name, column))
        if level is None:
            return self.data.codes(name, column)
        return self.data.indicator(name, column, column.levels.index(level))

    def column(self, name: str, values: np.ndarray, hierarchy: Hierarchy | None = None) -> Any:
        """Values that the model holds for the rows of the hierarchy, or of one of its views. A number, if all are."""
        values = (hierarchy or self.hierarchy).in_users_order(values)
        return self.data.numbers(name, values) if np.ptp(values) > 0 else float(values[0])

    def dim(self, wanted: str, labels: Sequence[str]) -> str:
        name = wanted if re.fullmatch(r"[\w:]+", wanted) and wanted not in self.data.taken else self.name(wanted)
        pm.modelcontext(None).add_coord(name, distinct(list(labels)))
        return name

    def linear(self, name: str, columns: Sequence[Variable], labels: Sequence[str], unit: float) -> Variable:
        """Columns times new coefficients `b_<name>`. `unit` is a large change in the sum, and scales their priors."""
        matrix = pt.stack(columns, axis=-1)
        spread = PRIOR_WIDTH * unit / np.sqrt((evaluated(matrix).reshape(-1, len(labels)) ** 2).mean(axis=0))
        coefficient = self.name(f"b_{name}")
        if len(labels) == 1:
            return pm.Normal(coefficient, 0, spread[0]) * columns[0]
        return matrix @ pm.Normal(coefficient, 0, spread, dims=self.dim(f"{name}_term", labels))

    def view(self, grouping: str) -> Hierarchy:
        if (view := view_named(self.hierarchy, grouping)) is None:
            raise NotApplicable(f"the model has no grouping `{grouping}`")
        return view

    def grouping(self, name: str) -> GroupingIndex:
        """One of the model's own, with all the levels of the user's effect if that reaches every row."""
        view = self.view(name)
        levels = Factor(view.in_users_order(view.cluster), view.clusters.labels)
        latent_of = view.clusters.latent_of
        for slot in view.own_slots:
            effect = _effect_in(view, slot)
            if latent_of is not None and not effect.smooth and (latent_of[:, slot] >= 0).all():
                own = Factor(effect.level[_elements(view, slot)], effect.level_labels)
                if len(np.unique(own.codes)) == view.n_clusters:
                    levels = own
                    break
        return GroupingIndex(name, levels, self.data.once(("index", name), lambda data: data.index(name, levels)))

    def factor(self, name: str) -> GroupingIndex:
        """A factor among the covariates, as a grouping."""
        labels = self.hierarchy.labels
        levels = self._column(name, labels.covariates | labels.omitted)
        if not isinstance(levels, Factor):
            raise NotApplicable(f"`{name}` is not a factor")
        return GroupingIndex(name, levels, self.data.codes(name, levels, is_grouping=name not in labels.covariates))

    def effect(self, name: str, **size: Any) -> Variable:
        """A new standard normal random effect, with `dims` or a `shape`."""
        self.effects.append(self.name(name))
        return pm.Normal(self.effects[-1], **size)

    def cluster_effect(self, name: str, grouping: GroupingIndex) -> Variable:
        """For each row, its cluster's element of a new standard normal variable."""
        if grouping.name not in self._dims:
            coords, labels = pm.modelcontext(None).coords, grouping.levels.levels
            dims = [dim for v in self._variables.free if v.name in self.hierarchy.effect_names for dim in v.dims]
            own = [dim for dim in (grouping.name, *dims) if dim and list(map(str, coords.get(dim) or ())) == labels]
            is_known = view_named(self.hierarchy, grouping.name) is not None
            wanted = f"{grouping.name}_cluster" if is_known else grouping.name
            self._dims[grouping.name] = own[0] if own and is_known else self.dim(wanted, labels)
        return self.effect(name, dims=self._dims[grouping.name])[grouping.index]

    def row_effect(self, name: str) -> Variable:
        """A new standard normal variable for each row. Its size reads the data, so that new rows draw it anew."""
        index = self.grouping(self.hierarchy.grouping).index
        return self.effect(name, shape=index.shape, dims=self._variables.row_dims)

    def _centre_and_deviation(self, slot: int) -> tuple[Random, Variable | None, Variable]:
        effect = _effect_in(self.hierarchy, slot)
        variable = self._free(effect.name)
        if not effect.normal or effect.law == "LogNormal":
            raise NotApplicable(f"`{effect.name}` is declared as {effect.law}")
        if effect.extras:
            raise NotApplicable(f"`{effect.extras[0]}` stands apart from the other elements of `{effect.name}`")
        mean = None if effect.law == "ZeroSumNormal" else variable.arguments[-2]
        if mean is None or not (self._variables.parents([mean]) or self._variables.evaluate(mean).any()):
            return variable, None, self._priors(variable.value)
        return variable, self._priors(mean), self._priors(variable.value) - self._priors(mean)

    def _places(self, view: Hierarchy, slot: int, variable: Random) -> list[Any]:
        """Along each axis of the variable in a slot, the one place that the rows use, or their index."""
        along = np.unravel_index(_elements(view, slot), variable.start.shape)
        return [
            self.data.index(view.grouping, Factor(places, labels)) if np.ptp(places) else int(places[0])
            for places, labels in zip(along, variable.labels, strict=True)
        ]

    def deviation(self, view: Hierarchy, slot: int) -> Variable:
        """For each row, the user's variable behind a slot, less its mean."""
        variable, _, deviation = self._centre_and_deviation(slot)
        return deviation[tuple(self._places(view, slot, variable))]

    def size_of(self, view: Hierarchy, slot: int, unit: float) -> float:
        """A large `deviation`: 1 for a standardised effect, and else one that moves the predictor by `unit`."""
        effect = _effect_in(view, slot)
        variable = self._free(effect.name)
        spread = variable.law.owner.inputs[2] if effect.law == "ZeroSumNormal" else variable.arguments[-1]
        if not self._variables.parents([spread]):
            return 1.0
        own = [column.values for column in view.columns if column.slot == slot]
        return unit / float(np.sqrt(np.mean(own[0] ** 2))) if own else unit

    def scale_effect(self, view: Hierarchy, slot: int, x: Variable, factor: Callable[[Variable], Variable]) -> None:
        """Multiply the deviations in a slot by `factor` of each cluster's `x`, which is given for the rows."""
        variable, centre, deviation = self._centre_and_deviation(slot)
        if any(variable in self._variables.parents([other.law]) for other in self._variables.free):
            raise NotApplicable(f"other effects are centred on `{variable.name}`")
        places = self._places(view, slot, variable)
        axes = [axis for axis, place in enumerate(places) if not isinstance(place, int)]
        if len(axes) != 1 or len(places) > 2:
            raise NotApplicable(f"the clusters do not lie along one axis of `{variable.name}`")
        (axis,) = axes
        by_cluster = operations.cluster_means(x, places[axis], deviation.shape[axis])
        factors = operations.named(factor(operations.named(by_cluster, f"{view.grouping}_value")), "spread")
        if len(places) == 1:
            scaled = deviation * factors
        else:
            parts = [deviation[:, k] if axis == 0 else deviation[k] for k in range(variable.start.shape[1 - axis])]
            parts[places[1 - axis]] *= factors
            scaled = pt.stack(parts, axis=1 - axis)
        self.changes[variable.value] = scaled if centre is None else centre + scaled

    @functools.cached_property
    def _predictors(self) -> list[Variable]:
        """One for each observed variable."""
        if not (places := self.hierarchy.likelihood.predictors):
            raise NotApplicable("no variable of the model holds a linear predictor for each row")
        return [list(ancestors([law]))[place] for law, place in zip(self._rows.laws, places, strict=True)]

    def _terms(self, predictor: Variable) -> Variable:
        """Where terms are added: inside any deterministic of the user's that lacks only the predictor's offset."""
        found = inner = predictor
        while _operation(inner) in ("ViewOp", "Identity", "Add") and len(self._predictors) == 1:
            moving = [v for v in inner.owner.inputs if self._variables.parents([v])]
            if len(moving) != 1 or moving[0].type.broadcastable != inner.type.broadcastable:
                break
            is_named = _operation(inner) != "Add" or moving[0] in self._named
            inner = moving[0]
            found = inner if is_named else found
        return found

    @property
    def _named(self) -> set[Variable]:
        return {graph.owner.inputs[0] for graph in self._variables.deterministics.values() if graph.owner}

    def _with_terms(self, predictor: Variable) -> Variable:
        if (terms := self._terms(predictor)) not in self.changes:
            return self._priors(predictor)
        return self._priors.with_changes({terms: self.changes[terms]}, predictor)(predictor)

    @property
    def predictor(self) -> Variable:
        """The linear predictor, with whatever has been added so far."""
        return self._rows.joined(map(self._with_terms, self._predictors))

    def add(self, term: Any) -> None:
        """Add to the linear predictor. Rates and chances that have none get the term on the log or the logit scale."""
        likelihood = self.hierarchy.likelihood
        if not likelihood.predictors and likelihood.kind in ("Poisson", "Bernoulli", "Binomial"):
            for law, own in zip(self._rows.laws, self._rows.split(term), strict=True):
                mean = arguments_of(base_law(law))[-1]
                before = self.changes_in_law[mean] if mean in self.changes_in_law else self._priors(mean)
                moved = before * pt.exp(own)
                self.changes_in_law[mean] = moved if likelihood.is_count else moved / (1 - before + moved)
            return
        if len(set(self._predictors)) < len(self._predictors):
            raise NotApplicable("several observed variables share one linear predictor")
        for terms, own in zip(map(self._terms, self._predictors), self._rows.split(term), strict=True):
            self.changes[terms] = (self.changes[terms] if terms in self.changes else self._priors(terms)) + own

    def scale_errors(self, factor: Any) -> None:
        """Multiply the likelihood's scale or dispersion by a factor for each row."""
        scale = self._free(self.hierarchy.likelihood.scale_name)
        for k, (law, own) in enumerate(zip(self._rows.laws, self._rows.split(factor), strict=True)):
            targets = [scale.value]
            if scale.start.ndim:
                readers = [v for v in ancestors([law]) if v.owner and scale.value in v.owner.inputs]
                targets = [v for v in readers if "Subtensor" in type(v.owner.op).__name__]
            if not targets:
                raise NotApplicable(f"`{scale.name}` does not reach the rows by an index")
            changes = {target: self._priors(target) * own for target in targets}
            if self.hierarchy.likelihood.predictors:  # where an effect's scale is a multiple of it
                changes[self._predictors[k]] = self._with_terms(self._predictors[k])
            self.changes_in_law[law] = self._priors.with_changes(changes, law)(law)

    @property
    def cutpoints(self) -> Variable:
        return self._priors(self._free(self.hierarchy.likelihood.cutpoints_name).value)

    def ordinal_start(self) -> list[np.ndarray]:
        """The predictor, the cut points and the categories' probabilities, at the model's starting values."""
        cutpoints = self._free(self.hierarchy.likelihood.cutpoints_name).value
        probabilities = arguments_of(base_law(self._rows.laws[0]))[0]
        return [self._variables.evaluate(graph) for graph in (self._predictors[0], cutpoints, probabilities)]

    @property
    def law(self) -> Variable:
        """The distribution of the rows, inside any censoring or zero inflation."""
        return self._priors(base_law(self._rows.only_law))

    @property
    def arguments(self) -> list[Variable]:
        """Those of `law`, as PyMC's operator takes them."""
        each = (arguments_of(self._priors(base_law(law))) for law in self._rows.laws)
        return [self._rows.joined(parts) for parts in zip(*each, strict=True)]

    def mean_without_scale(self) -> Variable:
        """The mean of `law`, for a new law that has no use for the old one's dispersion."""
        scale = self._free(self.hierarchy.likelihood.scale_name)
        roots = {old: new for old, new in self._priors.copies.items() if old.owner is None}
        copier = Copier(self._variables.model, roots | {scale.value: pt.constant(np.ones(scale.start.shape))})
        return copier(mean_of(base_law(self._rows.only_law)))

    def replace_law(self, law: Variable) -> None:
        """Put another `pm.Distribution.dist(...)` in the place of `law`."""
        for whole, new in zip(self._rows.laws, self._rows.split_law(law), strict=True):
            old = base_law(whole)
            if parts := untruncated(whole):
                old, new = whole, truncated(new, None if parts[1] is None else self._priors(parts[1]))
            self.changes_in_law[old] = self._sized(new, old)

    def _sized(self, law: Variable, like: Variable) -> Variable:
        size = like.owner.op.size_param(like.owner)
        is_given = isinstance(getattr(size, "type", None), pt.TensorType)
        return change_dist_size(law, self._priors(size)) if is_given else law

    def replace_likelihood(self, law: Variable) -> None:
        """The same for the whole of the rows' distribution, with any censoring or zero inflation."""
        self.changes_in_law[self._rows.only_law] = self._sized(law, self._rows.only_law)


def _effect_in(hierarchy: Hierarchy, slot: int) -> Effect:
    return next(effect for effect in hierarchy.effects if slot in effect.slots)


def _elements(view: Hierarchy, slot: int) -> np.ndarray:
    """Which element of its effect each of the user's rows has in a slot."""
    effect = _effect_in(view, slot)
    latent_of = view.clusters.latent_of
    latents = view.in_users_order(view.clusters.index[:, slot] if latent_of is None else latent_of[view.cluster, slot])
    if (latents < 0).any():
        raise NotApplicable(f"some rows have no element of `{effect.name}`")
    return latents - effect.offset


@builds_graphs
def editable(source: pm.Model | None, hierarchy: Hierarchy, y: np.ndarray | None = None) -> Original:
    """The model's variables and data, which any number of edits can share. `y` are the responses of a refit."""
    if source is None:
        raise NotApplicable("the fit came from another process without its model")
    variables = Variables(source).holding(hierarchy.labels.held)
    return Original(variables, hierarchy if y is None else dataclasses.replace(hierarchy, y=y))


@builds_graphs
def edited(
    original: Original,
    edit: Callable[[Editor], None],
    formula: FormulaText | None = None,
    given: Mapping[str, np.ndarray] | None = None,
    declare_priors: Callable[[Original, Copier], None] = copy_priors,
) -> tuple[pm.Model, list[str]]:
    """A copy of the model, changed by `edit`, and the names of all its effects. `formula` says it, if one can."""
    variables, hierarchy = original.variables, original.hierarchy
    require_same_data(variables.model, hierarchy)
    with outside_any_model(), pm.Model() as model:
        priors = copy_data(variables)
        declare_priors(original, priors)
        editor = Editor(original, hierarchy, priors, given or {})
        try:
            edit(editor)
            finish_copy(variables, editor.responses, priors.changed(editor.changes), editor.changes_in_law)
        except (DataError, NotApplicable):
            raise
        except (TypeError, ValueError) as error:  # pytensor refuses a graph whose shapes do not allow the change
            raise NotApplicable(f"the model's graph does not take the change ({error})") from error
    written = hierarchy.written(variables.written)
    attach(model, dataclasses.replace(written, formula=formula, data=editor.data.sources, grades=editor.grades), True)
    return model, [*(effect.name for effect in hierarchy.effects if effect.name in model.named_vars), *editor.effects]
