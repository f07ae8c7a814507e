"""Widen a copy of the user's model. A cause says what to add, in PyMC's own terms, and this puts it into the graph."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmcheck.errors import NotApplicable
from pmcheck.graph.read.anatomy import base_law, mean_of
from pmcheck.graph.rebuild import Copier, copy_priors, finish_copy
from pmcheck.graph.variables import Random, Variables, arguments_of, builds_graphs
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.inputs.formulas.design import distinct
from pmcheck.inputs.formulas.specification import WRITTEN, FormulaText
from pmcheck.inputs.laws import truncated, untruncated
from pmcheck.inputs.models import outside_any_model

PRIOR_WIDTH = 2.5
"""An added coefficient's prior lets it move the predictor by this many units, as a formula's priors do."""


class Editor:
    """An open model that holds the user's priors. Arrays of rows are given in the hierarchy's order.

    `unit` is the size of a large change in the predictor, which scales the priors of what is added.
    """

    def __init__(self, variables: Variables, hierarchy: Hierarchy, copier: Copier, unit: float) -> None:
        self.hierarchy = hierarchy
        self.unit = unit
        self.effects: list[str] = []
        """The random effects that have been added."""
        self._variables = variables
        self._priors = copier
        self._changes: dict[Variable, Variable] = {}
        self._changes_in_law: dict[Variable, Variable] = {}

    @property
    def _observed(self) -> Random:
        if len(self._variables.observed) != 1 or self.hierarchy.observed.sum() != len(self.hierarchy.y):
            raise NotApplicable("the model has several likelihood terms, or rows with several responses")
        return self._variables.observed[0]

    def _free(self, name: str | None) -> Random:
        return next(variable for variable in self._variables.free if variable.name == name)

    @property
    def _taken(self) -> set[str]:
        model = pm.modelcontext(None)
        return {*model.named_vars, *model.coords, *self._variables.model.named_vars}

    def name(self, wanted: str) -> str:
        """A name that PyMC takes and that the model does not use."""
        return distinct([*self._taken, re.sub(r"\W+", "_", wanted).strip("_")])[-1]

    def rows(self, values: np.ndarray) -> np.ndarray:
        """Values for the hierarchy's rows, shaped as the observed variable is."""
        return self.hierarchy.in_users_order(values).reshape(*self._observed.start.shape, *values.shape[1:])

    def dim(self, wanted: str, labels: Sequence[str]) -> str:
        model = pm.modelcontext(None)
        name = wanted if re.fullmatch(r"[\w:]+", wanted) and wanted not in self._taken else self.name(wanted)
        model.add_coord(name, distinct(list(labels)))
        return name

    def linear(self, name: str, columns: np.ndarray, labels: Sequence[str], unit: float | None = None) -> Variable:
        """Columns times new coefficients `b_<name>`. The columns are kept as `pm.Data`."""
        size = np.sqrt((columns[self.hierarchy.observed] ** 2).mean(axis=0))
        spread = PRIOR_WIDTH * (unit or self.unit) / size
        coefficient = self.name(f"b_{name}")
        if len(labels) == 1:
            return pm.Normal(coefficient, 0, spread[0]) * pm.Data(self.name(name), self.rows(columns[:, 0]))
        coefficients = pm.Normal(coefficient, 0, spread, dims=self.dim(f"{name}_term", labels))
        return pm.Data(self.name(name), self.rows(columns)) @ coefficients

    @functools.cached_property
    def _cluster_dim(self) -> str:
        own = pm.modelcontext(None).coords.get(self.hierarchy.grouping) or ()
        if list(map(str, own)) == self.hierarchy.clusters.labels:
            return self.hierarchy.grouping
        if not self.hierarchy.own_slots:  # an omitted grouping brings its own name
            return self.dim(self.hierarchy.grouping, self.hierarchy.clusters.labels)
        return self.dim(f"{self.hierarchy.grouping}_cluster", self.hierarchy.clusters.labels)

    def effect(self, name: str, **size: Any) -> Variable:
        """A new standard normal random effect, with `dims` or a `shape`."""
        self.effects.append(self.name(name))
        return pm.Normal(self.effects[-1], **size)

    def cluster_effect(self, name: str) -> Variable:
        """For each row, its cluster's element of a new standard normal variable."""
        return self.effect(name, dims=self._cluster_dim)[pt.constant(self.rows(self.hierarchy.cluster))]

    def _centre_and_deviation(self, slot: int) -> tuple[Random, Variable | None, Variable]:
        effect = next(effect for effect in self.hierarchy.effects if slot in effect.slots)
        variable = self._free(effect.name)
        if not effect.normal or effect.law == "LogNormal":
            raise NotApplicable(f"`{effect.name}` is declared as {effect.law}")
        if effect.extras:
            raise NotApplicable(f"`{effect.extras[0]}` stands apart from the other elements of `{effect.name}`")
        mean = None if effect.law == "ZeroSumNormal" else variable.arguments[-2]
        if mean is None or not (self._variables.parents([mean]) or self._variables.evaluate(mean).any()):
            return variable, None, self._priors(variable.value)
        return variable, self._priors(mean), self._priors(variable.value) - self._priors(mean)

    def _elements(self, slot: int) -> np.ndarray:
        """Which element of its effect each row has in a slot."""
        effect = next(effect for effect in self.hierarchy.effects if slot in effect.slots)
        latents = self.hierarchy.clusters.index[:, slot]
        if self.hierarchy.clusters.latent_of is not None:
            latents = self.hierarchy.clusters.latent_of[self.hierarchy.cluster, slot]
        if (latents < 0).any():
            raise NotApplicable(f"some rows have no element of `{effect.name}`")
        return latents - effect.offset

    def deviation(self, slot: int) -> Variable:
        """For each row, the user's variable behind a slot, less its mean."""
        return self._centre_and_deviation(slot)[2].ravel()[pt.constant(self.rows(self._elements(slot)))]

    def scale_effect(self, slot: int, factor: Callable[[np.ndarray], Variable]) -> None:
        """Multiply the deviations in a slot by `factor(rows)`, which gets one row of the hierarchy for each."""
        variable, centre, deviation = self._centre_and_deviation(slot)
        if any(variable in self._variables.parents([other.law]) for other in self._variables.free):
            raise NotApplicable(f"other effects are centred on `{variable.name}`")
        elements, rows = np.unique(self._elements(slot), return_index=True)
        which = np.zeros(variable.start.size, dtype=int)
        which[elements] = 1 + np.arange(len(elements))
        factors = pt.concatenate([pt.ones(1), factor(rows)])[pt.constant(which.reshape(variable.start.shape))]
        self._changes[variable.value] = deviation * factors if centre is None else centre + deviation * factors

    @functools.cached_property
    def _predictor(self) -> Variable:
        graph = list(ancestors([self._observed.law]))
        if self.hierarchy.likelihood.predictor is None:
            raise NotApplicable("no variable of the model holds a linear predictor for each row")
        return graph[self.hierarchy.likelihood.predictor]

    @property
    def predictor(self) -> Variable:
        """The linear predictor, with whatever has been added so far."""
        return self._changes[self._predictor] if self._predictor in self._changes else self._priors(self._predictor)

    def add(self, term: Any) -> None:
        """Add to the linear predictor."""
        self._changes[self._predictor] = self.predictor + term

    def scale_errors(self, factor: Any) -> None:
        """Multiply the likelihood's scale or dispersion by a factor for each row."""
        scale = self._free(self.hierarchy.likelihood.scale_name)
        targets = [scale.value]
        if scale.start.ndim:
            readers = [v for v in ancestors([self._observed.law]) if v.owner and scale.value in v.owner.inputs]
            targets = [v for v in readers if "Subtensor" in type(v.owner.op).__name__]
        if not targets:
            raise NotApplicable(f"`{scale.name}` does not reach the rows by an index")
        if self.hierarchy.likelihood.predictor is not None:
            self._changes_in_law[self._predictor] = self.predictor  # where an effect's scale is a multiple of it
        self._changes_in_law |= {target: self._priors(target) * factor for target in targets}

    @property
    def cutpoints(self) -> Variable:
        return self._priors(self._free(self.hierarchy.likelihood.cutpoints_name).value)

    def ordinal_start(self) -> list[np.ndarray]:
        """The predictor, the cut points and the categories' probabilities, at the model's starting values."""
        cutpoints = self._free(self.hierarchy.likelihood.cutpoints_name).value
        probabilities = arguments_of(base_law(self._observed.law))[0]
        return [self._variables.evaluate(graph) for graph in (self._predictor, cutpoints, probabilities)]

    @property
    def law(self) -> Variable:
        """The distribution of the rows, inside any censoring or zero inflation."""
        return self._priors(base_law(self._observed.law))

    @property
    def arguments(self) -> list[Variable]:
        """Those of `law`, as PyMC's operator takes them."""
        return arguments_of(self.law)

    def mean_without_scale(self) -> Variable:
        """The mean of `law`, for a new law that has no use for the old one's dispersion."""
        scale = self._free(self.hierarchy.likelihood.scale_name)
        roots = {old: new for old, new in self._priors.copies.items() if old.owner is None}
        copier = Copier(self._variables.model, roots | {scale.value: pt.constant(np.ones(scale.start.shape))})
        return copier(mean_of(base_law(self._observed.law)))

    def replace_law(self, law: Variable) -> None:
        """Put another `pm.Distribution.dist(...)` in the place of `law`."""
        shape = self._observed.start.shape
        old = base_law(self._observed.law)
        if parts := untruncated(self._observed.law):
            old = self._observed.law
            law = truncated(law, None if parts[1] is None else self._priors(parts[1]))
        self._changes_in_law[old] = change_dist_size(law, shape)


@builds_graphs
def editable(source: pm.Model | None) -> Variables:
    """The model's variables, which any number of edits can share."""
    if source is None:
        raise NotApplicable("the fit came from another process without its model")
    return Variables(source)


@builds_graphs
def edited(
    variables: Variables,
    hierarchy: Hierarchy,
    edit: Callable[[Editor], None],
    unit: float,
    formula: FormulaText | None = None,
) -> tuple[pm.Model, list[str]]:
    """A copy of the model, changed by `edit`, and the names of all its effects. `formula` says it, if one can."""
    source = variables.model
    with outside_any_model(), pm.Model() as model:
        priors = copy_priors(variables, hierarchy)
        registered = dict(priors.copies)
        editor = Editor(variables, hierarchy, priors, unit)
        edit(editor)
        roots = {old: new for old, new in registered.items() if old.owner is None} | editor._changes
        finish_copy(variables, hierarchy.y, Copier(source, roots), Copier(source, roots | editor._changes_in_law))
    WRITTEN[model] = dataclasses.replace(hierarchy.written(), formula=formula)
    return model, [*(effect.name for effect in hierarchy.effects), *editor.effects]
