"""Build the copy of a model that users get: its rows follow its `pm.Data`, and its effects may follow a family."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmcheck.compat import OptionalStarts
from pmcheck.editing.copying import Copier, copy_data, copy_prior, finish_copy
from pmcheck.editing.rows.constants import replace_constants
from pmcheck.editing.rows.data import Original, RowData
from pmcheck.editing.rows.guards import guard_data
from pmcheck.errors import DataError
from pmcheck.graph.read.effects import standardised
from pmcheck.graph.variables import Variables, builds_graphs
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.inputs.formulas.specification import CENTRED, attach, data_checksum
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


def require_same_data(source: pm.Model, hierarchy: Hierarchy) -> None:
    if data_checksum(source) != hierarchy.labels.checksum:
        raise DataError("The model's data have changed since it was fitted. Fit it again.")


@builds_graphs
def following_data(source: pm.Model, hierarchy: Hierarchy, y: np.ndarray) -> pm.Model:
    """The model with the responses `y`. Those constants of its rows that pmcheck can compute read `pm.Data`."""
    require_same_data(source, hierarchy)
    variables = Variables(source).holding(hierarchy.labels.held)
    written = hierarchy.written(variables.written)
    with outside_any_model(), pm.Model() as model:
        copier = copy_data(variables)
        if len(variables.observed) == 1:
            data = RowData(Original(variables, hierarchy), copier)
            replace_constants(data)
            written = dataclasses.replace(written, data=data.sources)
        responses = {v.value for v in variables.observed}
        for variable in variables.free:  # the responses come last, so a missing one that reads another is left out
            if not (variable.name.endswith("_unobserved") and responses & set(ancestors([variable.law]))):
                copy_prior(variable, copier)
        finish_copy(variables, y, copier)
    attach(model, written, reads_data=True)
    return model


def _report_intercepts(centring: Mapping[str, Mapping[str, np.ndarray]], copier: Copier) -> None:
    """Give the names of Bambi's intercepts the meaning that they have in its posteriors."""
    model = pm.modelcontext(None)
    for name, terms in centring.items():
        value = model[name + CENTRED]
        for slopes, means in terms.items():
            value = value - (means @ model[slopes].reshape((len(means), -1))).reshape(value.shape, ndim=value.ndim)
        pm.Deterministic(name, value, dims=copier.dims(name))


def _repeated(start: np.ndarray, dims: Sequence[str | None]) -> Any:
    """An effect's starting values, for however many levels `pm.set_data` may give it."""
    for axis, dim in enumerate(dims):
        if dim is not None:
            places = pt.arange(pm.modelcontext(None).dim_lengths[dim]) % pt.shape(start)[axis]
            start = pt.take(start, places, axis=axis)
    return start


@builds_graphs
def handed_out(
    source: pm.Model,
    hierarchy: Hierarchy,
    y: np.ndarray,
    starts: Mapping[str, np.ndarray],
    replaced: Sequence[str] = (),
    latents: Callable[[], Variable] = pt.vector,
) -> pm.Model:
    """The model with the responses `y`, for the user. The `replaced` effects become functions of the vector of all
    latents, which `latents` defines inside the new model."""
    variables = Variables(following_data(source, hierarchy, y)).holding(hierarchy.labels.held)
    written = variables.written
    renamed = {name: terms for name, terms in written.centring.items() if not name.endswith(CENTRED)}
    places = {name: place for e in hierarchy.effects if e.name in replaced for name, *place in e.variables}
    all_latents = functools.cache(latents)
    with outside_any_model(), pm.Model() as model:
        copier = copy_data(variables)
        guard_data(variables, copier)
        for variable in variables.free:
            if variable.name in places:
                part, shape = places[variable.name]
                z = variable.value.type()
                copier.copies[z] = pt.specify_shape(all_latents()[part].reshape(shape), shape)
                value = copier(standardised(variable, z))
                copier.copies[variable.value] = pm.Deterministic(variable.name, value, dims=copier.dims(variable.name))
            else:
                new = copy_prior(variable, copier, variable.name + CENTRED * (variable.name in renamed))
                if (start := starts.get(variable.name)) is not None:
                    is_effect = variable.name in hierarchy.effect_names
                    model.rvs_to_initial_values[new] = _repeated(start, variable.dims) if is_effect else start
        _report_intercepts(renamed, copier)
        finish_copy(variables, y, copier)
    model.rvs_to_initial_values = OptionalStarts(model.rvs_to_initial_values)
    centring = {name + CENTRED * (name in renamed): terms for name, terms in written.centring.items()}
    attach(model, dataclasses.replace(written, centring=centring), reads_data=True)
    return model
