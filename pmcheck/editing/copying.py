"""Copy a model, piece by piece, into the one that is open."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pmcheck.graph.variables import Random, Variables, is_labelled, with_inputs


def _reached(changes: Mapping[Variable, Variable], graphs: list[Variable]) -> set[Variable]:
    reached = set(changes)
    for node in toposort(graphs, blockers=changes):
        if not reached.isdisjoint(node.inputs):
            reached.update(node.outputs)
    return reached


class Copier:
    """Copies graphs into the model that is open. No data container or random state is shared with the original.

    `copies` gives some variables their copies beforehand. One may have an element for each row in place of a scalar.
    """

    def __init__(self, source: pm.Model, copies: Mapping[Variable, Variable] | None = None) -> None:
        self.source = source
        self.copies = dict(copies or {})

    def dims(self, name: str) -> Any:
        return self.source.named_vars_to_dims.get(name)

    def _leaf(self, variable: Variable) -> Variable:
        if not isinstance(variable, SharedVariable):
            return variable
        if variable.name in self.source.named_vars and not is_labelled(variable):
            return pm.Data(variable.name, variable.get_value(), dims=self.dims(variable.name)).astype(variable.dtype)
        for name, length in self.source.dim_lengths.items():
            if variable is length:
                return pm.modelcontext(None).dim_lengths[name]
        fresh = variable.clone()
        fresh.container = copy.deepcopy(variable.container)
        return fresh

    def _outputs(self, node: Any) -> list[Variable]:
        inputs = [self.copies[v] for v in node.inputs]
        if [getattr(v, "ndim", 0) for v in inputs] != [getattr(v, "ndim", 0) for v in node.inputs]:
            name = type(node.op).__name__
            if name in ("DimShuffle", "Subtensor") and all(node.inputs[0].type.broadcastable):  # it shaped one number
                return inputs[:1]
            if name == "CheckParameterValue":
                return [node.op(inputs[0], *map(pt.all, inputs[1:]))]
        outputs = with_inputs(node, inputs, strict=False)
        for old, new in zip(node.outputs, outputs, strict=True):  # an input of another shape makes the node anew
            vars(new.tag).update(vars(old.tag))
        return outputs

    def changed(self, changes: Mapping[Variable, Variable]) -> Copier:
        """A copier with further changes. It shares those copies made so far that the changes do not reach."""
        reached = _reached(changes, list(self.copies))
        return Copier(self.source, {v: copy for v, copy in self.copies.items() if v not in reached} | dict(changes))

    def with_changes(self, changes: Mapping[Variable, Variable], graph: Variable) -> Copier:
        """The same, once this one has copied every part of `graph` that the changes do not reach."""
        reached = _reached(changes, [graph])
        for variable in ancestors([graph], blockers=changes):
            if variable not in reached and variable is not graph:
                self(variable)
        return self.changed(changes)

    def __call__(self, graph: Variable) -> Variable:
        stack = [graph]
        while stack:
            variable = stack[-1]
            if variable in self.copies:
                stack.pop()
            elif variable.owner is None:
                self.copies[variable] = self._leaf(variable)
            elif missing := [v for v in variable.owner.inputs if v not in self.copies]:
                stack += missing
            else:
                self.copies.update(zip(variable.owner.outputs, self._outputs(variable.owner), strict=True))
        return self.copies[graph]


def copy_data(variables: Variables) -> Copier:
    """Copy the coords and the `pm.Data`."""
    source = variables.model
    copier = Copier(source)
    for name, length in source.dim_lengths.items():
        labels = source.coords[name]
        pm.modelcontext(None).add_coord(
            name, labels, length=int(variables.evaluate(length)) if labels is None else None
        )
    for data in source.named_vars.values():
        if isinstance(data, SharedVariable):  # checks look for covariates among those that the model does not use
            copier(data)
    return copier


def copy_prior(variable: Random, copier: Copier, name: str | None = None, keeps_start: bool = True) -> Variable:
    """Copy a free variable, with its transform and any starting value."""
    source = copier.source
    options = {"dims": copier.dims(variable.name)}
    if variable.original in source.observed_RVs:  # one that the reading holds
        options["observed"] = variable.start
    elif not is_labelled(variable.original):
        options["default_transform"] = source.rvs_to_transforms[variable.original]
    start = source.rvs_to_initial_values.get(variable.original)
    options["initval"] = start if keeps_start and not isinstance(start, Variable) else None
    new = pm.modelcontext(None).register_rv(copier(variable.law), name or variable.name, **options)
    copier.copies[variable.value] = new
    return new


def finish_copy(
    variables: Variables, y: np.ndarray, copier: Copier, in_law: Mapping[Variable, Variable] | None = None
) -> None:
    """Copy the observed variables into the open model, with the responses `y`, and then whatever is derived.

    The changes `in_law` reach the likelihood alone. Whatever reads a variable that was not copied is left out.
    """
    ends = np.cumsum([variable.start.size for variable in variables.observed])
    for variable, part in zip(variables.observed, np.split(y, ends), strict=False):
        responses = part.reshape(variable.start.shape)  # as floats, since PyMC would cut whole numbers to 32 bits
        given = variables.model.rvs_to_values[variable.original]
        held = [v for v in ancestors([given]) if isinstance(v, SharedVariable) and v.name in variables.model.named_vars]
        if len(held) == 1 and np.array_equal(held[0].get_value(), variable.start):  # so that `set_data` reaches them
            data = pm.modelcontext(None)[held[0].name]
            data.set_value(responses.astype(data.dtype))
            responses = data
        law = (copier.with_changes(in_law, variable.law) if in_law else copier)(variable.law)
        copier.copies[variable.value] = pm.modelcontext(None).register_rv(
            law, variable.name, observed=responses, dims=copier.dims(variable.name)
        )
    left_out = {variable.value for variable in variables.free} - copier.copies.keys()
    for declare, graphs in ((pm.Deterministic, variables.deterministics), (pm.Potential, variables.potentials)):
        for name, graph in graphs.items():
            if left_out.isdisjoint(ancestors([graph])) and name not in pm.modelcontext(None).named_vars:
                declare(name, copier(graph), dims=copier.dims(name))
