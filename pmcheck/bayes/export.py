"""A fit as a PyMC model, with its family in the graph."""

from __future__ import annotations

import dataclasses
import zlib
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from pmcheck.bayes.draws import draw_all_latents
from pmcheck.bayes.family_graph import NAMES, SHAPE, family_draws, family_latents, replaced_effects
from pmcheck.editing.rebuild import handed_out
from pmcheck.errors import ConvergenceError, DataError
from pmcheck.estimation.climbing import ascend
from pmcheck.estimation.fitted import Fitted
from pmcheck.estimation.objective import Objective
from pmcheck.hierarchy.parameters import thetas
from pmcheck.inputs.formulas.specification import attach, specification_of
from pmcheck.kernels.expr import evaluate


def _contents(model: pm.Model) -> list[Any]:
    """What a user can change in place and a fit depends on: the terms of the density, the data and the labels."""
    terms = [*dict.fromkeys(model.basic_RVs), *model.potentials]
    arrays = (v.get_value(borrow=True) for v in ancestors([*terms, *model.data_vars]) if isinstance(v, SharedVariable))
    data = {(a.shape, zlib.crc32(a.tobytes())) for a in arrays if isinstance(a, np.ndarray)}
    dims = {dim for term in terms for dim in model.named_vars_to_dims.get(term.name) or ()}
    labels = {dim: list(map(str, model.coords.get(dim) or ())) for dim in dims}
    return [{(term.name, term in model.free_RVs) for term in terms}, data, labels]


def exported_fit(model: pm.Model) -> Fitted | None:
    """The fit whose `to_model` wrote a family into this model, or None for any other model."""
    if (known := specification_of(model).family) is None:
        return None
    fit, contents = known
    if _contents(model) != contents:
        raise DataError(
            f"This model's data or variables have changed since to_model() wrote {fit.re_family} into it. "
            "Make the change in the original model, and fit that with re_family=."
        )
    return fit


def to_model(fit: Fitted) -> pm.Model:
    if fit.source is None:
        raise DataError("This fit came from another process without its model. Call to_model() on the original fit.")
    if not fit.converged:
        raise ConvergenceError("The fit did not converge, so it has no starting values to offer.")
    hierarchy = fit.hierarchy
    family = fit.integrator.family
    theta = fit.estimate.restart
    if family and not isinstance(family.parameters.log_prior, str):
        theta = ascend(Objective(fit.likelihood, "map"), theta, 40, 1e-2).theta  # the priors hold back a runaway
    point = dict(zip(thetas(len(theta)), theta, strict=True))
    starts = {b.name: np.reshape(evaluate(b.value.flat, point), b.value.shape) for b in hierarchy.parameters.blocks}
    rng = np.random.default_rng(0)
    z = draw_all_latents(fit.likelihood, theta, rng)
    effects = dict(zip(hierarchy.effect_names, hierarchy.simulator.effect_values(theta, z), strict=True))
    starts |= {name: effects[name] for e in hierarchy.effects if e.law != "ZeroSumNormal" for name, _, _ in e.variables}
    starts = {name: np.asarray(values, dtype=fit.source[name].dtype) for name, values in starts.items()}
    if family is None:
        return handed_out(fit.source, hierarchy, fit.responses, starts)
    if taken := [name for name in fit.source.named_vars if name in NAMES]:
        raise DataError(f"to_model needs the name `{taken[0]}`, which the model uses. Rename it.")
    replaced = [effect.name for effect in replaced_effects(family)]
    model = handed_out(fit.source, hierarchy, fit.responses, starts, replaced, lambda: family_latents(fit))
    drawn = family_draws(fit, theta[None], z[None], rng)
    own = {SHAPE: theta[family.n_own :]} | {name: values[0] for name, values in drawn.items()}
    for variable in (variable for variable in model.free_RVs if variable.name in own):
        model.rvs_to_initial_values[variable] = own[variable.name].astype(variable.dtype)
    attach(model, dataclasses.replace(specification_of(model), family=(fit, _contents(model))), reads_data=True)
    return model
