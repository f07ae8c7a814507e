"""Move between a model's own variables, as a posterior holds them, and θ."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmcheck.graph.evaluate.program import Program
from pmcheck.graph.read.effects import used_variables
from pmcheck.graph.variables import Variables
from pmcheck.hierarchy.normal_form import Hierarchy


def _at_each(
    variables: Variables, program: Callable[..., list[np.ndarray]], values: Mapping[str, np.ndarray]
) -> list[list[np.ndarray]]:
    count = len(next(iter(values.values())))
    return [
        program(*(values[v.name][k] if v.name in values else v.start for v in variables.free)) for k in range(count)
    ]


def unconstrained(model: pm.Model, hierarchy: Hierarchy, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """(draws, p), from the draws of each parameter. A value outside its range gives NaN."""
    variables = Variables(model)
    forward = {v.name: v.forward for v in variables.free}
    program = Program([v.value for v in variables.free], [forward[b.name] for b in hierarchy.parameters.blocks])
    rows = [np.concatenate([np.ravel(x) for x in parts]) for parts in _at_each(variables, program, values)]
    return hierarchy.parameters.from_declared(np.array(rows))


def derived_values(model: pm.Model, values: Mapping[str, np.ndarray], max_size: float) -> dict[str, np.ndarray]:
    """The model's deterministics at each draw, leaving out those that are larger or need other variables."""
    variables = Variables(model)
    wanted = {}
    inputs = [v.value for v in variables.free]
    for name, graph in variables.deterministics.items():
        if all(v.name in values for v in variables.parents([graph])):
            try:
                (first,) = Program(inputs, [graph])(*(v.start for v in variables.free))
            except KeyError:  # it reads an observed variable
                continue
            if np.size(first) <= max_size:
                wanted[name] = graph
    drawn = _at_each(variables, Program(inputs, list(wanted.values())), values)
    return {name: np.array([row[k] for row in drawn]) for k, name in enumerate(wanted)}


def prior_draws(
    model: pm.Model, hierarchy: Hierarchy, values: Mapping[str, np.ndarray], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """What no data inform, from its law at each draw: variables that the likelihood does not read, missing responses,
    and the levels without rows of an effect that is not normal. A law without draws, as `pm.Flat`, is left out, and
    so are the parameters of a modelled covariate."""
    variables = Variables(model)
    informed = np.isin(np.arange(hierarchy.n_latents), hierarchy.clusters.index)
    empty = {
        name: ~informed[part].reshape(shape)
        for effect in hierarchy.effects
        for name, part, shape in effect.variables
        if not effect.normal and not informed[part].all()
    }
    known = dict(values)
    inputs = [v.value for v in variables.free]
    data = {v.value: pt.constant(v.start) for v in variables.observed}
    apart = used_variables(variables, [v.law for v in variables.observed if v.name in hierarchy.labels.held])
    for v in (v for v in variables.free if v not in apart):
        if (v.name not in values or v.name in empty) and all(u.name in known for u in variables.parents([v.law])):
            program = functools.partial(Program(inputs, [v.law], data), rng=rng)
            with contextlib.suppress(NotImplementedError):
                drawn = np.array([row[0] for row in _at_each(variables, program, known)])
                known[v.name] = np.where(empty[v.name], drawn, values[v.name]) if v.name in empty else drawn
    return known
