"""Build a copy of the user's model in which the standardised effects come from somewhere else."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmcheck.errors import DataError
from pmcheck.graph.read.effects import standardised
from pmcheck.graph.variables import Variables, is_labelled
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.inputs.formulas.specification import WRITTEN
from pmcheck.inputs.models import outside_any_model
from pmcheck.kernels.expr import Node, walk

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "div": pt.true_div, "log_ndtr": lambda x: pm.logcdf(pm.Normal.dist(), x), "softplus": pt.softplus,
}  # fmt: skip


def to_tensors(nodes: Sequence[Node], values: Mapping[Node, Variable]) -> list[Variable]:
    """Expressions as pytensor graphs."""
    known = dict(values)
    for node in walk(nodes):
        if node.op == "const":
            known[node] = pt.constant(node.payload, dtype="float64")
        elif node not in known:
            known[node] = (_OPERATIONS.get(node.op) or getattr(pt, node.op))(*(known[a] for a in node.args))
    return [known[node] for node in nodes]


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
        if any(getattr(new, "ndim", 0) > getattr(old, "ndim", 0) for new, old in zip(inputs, node.inputs, strict=True)):
            name = type(node.op).__name__
            if name == "DimShuffle" and inputs[0].ndim == node.outputs[0].ndim:  # it only made a scalar broadcast
                return inputs
            if name == "CheckParameterValue":
                return [node.op(inputs[0], *map(pt.all, inputs[1:]))]
        return node.clone_with_new_inputs(inputs, False).outputs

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


def copy_priors(
    variables: Variables,
    hierarchy: Hierarchy,
    starts: Mapping[str, np.ndarray] | None = None,
    replaced: Sequence[str] = (),
    latents: Callable[[], Variable] = pt.vector,
) -> Copier:
    """Copy the coords, data and free variables into the open model. The arguments are as for `rebuilt`."""
    if variables.checksum() != hierarchy.labels.checksum:
        raise DataError("The model's data have changed since it was fitted. Fit it again.")
    source = variables.model
    model = pm.modelcontext(None)
    copier = Copier(source)
    for name, length in source.dim_lengths.items():
        labels = source.coords[name]
        model.add_coord(name, labels, length=int(variables.evaluate(length)) if labels is None else None)
    for data in source.named_vars.values():
        if isinstance(data, SharedVariable):  # checks look for covariates among those that the model does not use
            copier(data)
    places = {name: place for e in hierarchy.effects if e.name in replaced for name, *place in e.variables}
    all_latents = functools.cache(latents)
    for variable in variables.free:
        options = {"dims": copier.dims(variable.name)}
        if variable.name in places:
            part, shape = places[variable.name]
            z = variable.value.type()
            copier.copies[z] = pt.specify_shape(all_latents()[part].reshape(shape), shape)
            new = pm.Deterministic(variable.name, copier(standardised(variable, z)), **options)
        else:
            if not is_labelled(variable.original):
                options["default_transform"] = source.rvs_to_transforms[variable.original]
            start = source.rvs_to_initial_values.get(variable.original) if starts is None else starts.get(variable.name)
            start = None if isinstance(start, Variable) else start
            new = model.register_rv(copier(variable.law), variable.name, initval=start, **options)
        copier.copies[variable.value] = new
    return copier


def finish_copy(variables: Variables, y: np.ndarray, copier: Copier, law_copier: Copier) -> None:
    """Copy the observed variables into the open model, with the responses `y`, and then whatever is derived."""
    ends = np.cumsum([variable.start.size for variable in variables.observed])
    for variable, part in zip(variables.observed, np.split(y, ends), strict=False):
        responses = part.reshape(variable.start.shape)  # as floats, since PyMC would cut whole numbers to 32 bits
        given = variables.model.rvs_to_values[variable.original]
        held = [v for v in ancestors([given]) if isinstance(v, SharedVariable) and v.name in variables.model.named_vars]
        if len(held) == 1 and np.array_equal(held[0].get_value(), variable.start):  # so that `set_data` reaches them
            data = pm.modelcontext(None)[held[0].name]
            data.set_value(responses.astype(data.dtype))
            responses = data
        copier.copies[variable.value] = law_copier.copies[variable.value] = pm.modelcontext(None).register_rv(
            law_copier(variable.law), variable.name, observed=responses, dims=copier.dims(variable.name)
        )
    for name, graph in variables.deterministics.items():
        pm.Deterministic(name, copier(graph), dims=copier.dims(name))
    for name, graph in variables.potentials.items():
        pm.Potential(name, copier(graph), dims=copier.dims(name))


def rebuilt(
    source: pm.Model,
    hierarchy: Hierarchy,
    y: np.ndarray,
    starts: Mapping[str, np.ndarray],
    replaced: Sequence[str],
    latents: Callable[[], Variable],
) -> pm.Model:
    """The model with the responses `y`. The `replaced` effects become functions of the vector of all latents, which
    `latents` defines inside the new model."""
    variables = Variables(source)
    with outside_any_model(), pm.Model() as model:
        copier = copy_priors(variables, hierarchy, starts, replaced, latents)
        finish_copy(variables, y, copier, copier)
    WRITTEN[model] = hierarchy.written()
    return model
