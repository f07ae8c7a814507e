"""Draws of θ and of the latents as the user's variables, with their dims and coords, in ArviZ's form."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmcheck.bayes.at_draws.normal_scores import AtDraws
from pmcheck.bayes.at_draws.points import derived_values, prior_draws
from pmcheck.bayes.family_graph import SHAPE, family_draws, grouped
from pmcheck.display import progress
from pmcheck.estimation.fitted import Fitted
from pmcheck.families.base import etas
from pmcheck.graph.variables import Variables
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.inputs.formulas.specification import CENTRED, data_checksum, shifted_intercepts
from pmcheck.kernels.expr import evaluate


def inference_data(groups: Mapping[str, Any]) -> Any:
    """xarray datasets in the container of the installed ArviZ."""
    import arviz
    import xarray

    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)


def dataset(values: Mapping[str, np.ndarray], dims: Mapping[str, Any], coords: Mapping[str, Any], chains: int) -> Any:
    """Each array has the draws on its first axis, chain after chain. With no chains, the arrays are data."""
    import xarray

    arrays = {}
    axes: dict[str, np.ndarray] = {}
    for name, array in values.items():
        shape = array.shape[bool(chains) :]
        given = dims.get(name) or ()
        own = [(given[k] if len(given) == len(shape) else None) or f"{name}_dim_{k}" for k in range(len(shape))]
        arrays[name] = (["chain", "draw", *own], array.reshape(chains, -1, *shape)) if chains else (own, array)
        if chains:
            axes |= {"chain": np.arange(chains), "draw": np.arange(len(array) // chains)}
        for dim, size in zip(own, shape, strict=True):
            labels = coords.get(dim)
            axes[dim] = np.arange(size) if labels is None else _axis(labels)
    return xarray.Dataset(arrays, axes, {"inference_library": "pmcheck"})


def _axis(labels: Any) -> np.ndarray:
    array = np.asarray(labels)
    return array if array.ndim == 1 else np.fromiter(labels, dtype=object)  # the tuples of a MultiIndex


def _at(nodes: Any, point: Mapping[Any, np.ndarray]) -> np.ndarray:
    """Expressions in θ at each draw, (draws, expressions)."""
    return np.column_stack(
        [np.broadcast_to(values, len(next(iter(point.values())))) for values in evaluate(nodes, point)]
    )


def posterior_dataset(
    fit: Fitted, theta: np.ndarray, latents: np.ndarray, chains: int, rng: np.random.Generator | None = None
) -> Any:
    """With `rng` it has all that `pm.sample` gives: what no data inform, and deterministics of any size."""
    hierarchy = fit.hierarchy
    family = fit.integrator.family
    n = len(theta)
    point = dict(zip(thetas(fit.n_params), theta.T, strict=True))

    values = {b.name: _at(b.value.flat, point).reshape(n, *b.value.shape) for b in hierarchy.parameters.blocks}
    effects = [hierarchy.simulator.effect_values(*at) for at in progress.ticking(zip(theta, latents, strict=True))]
    values |= dict(zip(hierarchy.effect_names, map(np.array, zip(*effects, strict=True)), strict=True))
    dims: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    if fit.source is not None:
        if rng is not None:
            values |= prior_draws(fit.source, hierarchy, values, rng)
        whole = rng is not None and fit.origin is None  # Bambi leaves out what has a value for each row
        values |= derived_values(fit.source, values, math.inf if whole else max(hierarchy.n_latents, fit.n_params**2))
        dims = dict(fit.source.named_vars_to_dims)
        coords = dict(fit.source.coords)
    if family and fit.n_params > family.n_own:
        values[SHAPE] = theta[:, family.n_own :]
        for name, (labels, nodes) in grouped(family.law.reported(family.effect_names)).items():
            values[name] = _at(family.in_theta(nodes), point)[:, slice(None) if labels else 0]
            dims[name] = [f"{name}_dim"]
            coords[f"{name}_dim"] = labels
    centring = {name: terms for name, terms in hierarchy.labels.centring.items() if not name.endswith(CENTRED)}
    values = shifted_intercepts(values, centring, -1) | {name + CENTRED: values[name] for name in centring}
    dims |= {name + CENTRED: dims.get(name) for name in centring}
    if family:
        values |= family_draws(fit, theta, latents, rng or np.random.default_rng(0))
    posterior = dataset(values, dims, coords, chains)
    return posterior.assign_attrs({"modeling_interface": "bambi"} if hierarchy.labels.centring else {})


def log_prior_dataset(fit: Fitted, theta: np.ndarray, chains: int) -> Any:
    """Of the parameters alone, each summed over its elements. The effects' law is a part of the likelihood."""
    point = dict(zip(thetas(fit.n_params), theta.T, strict=True))
    values = {
        b.name: _at(b.value.flat, point).reshape(len(theta), *b.value.shape) for b in fit.hierarchy.parameters.blocks
    }
    at = AtDraws(Variables(fit.source), values)
    graphs = {v.name: v.log_density for v in at.variables.free if v.name in values} | at.variables.potentials
    graphs = {name: g for name, g in graphs.items() if all(v.name in values for v in at.variables.parents([g]))}
    logs = {
        name: each.reshape(len(theta), -1).sum(axis=1)
        for name, each in zip(graphs, at(list(graphs.values())), strict=True)
    }
    if (family := fit.integrator.family) and fit.n_params > family.n_own:
        logs[SHAPE] = _at(family.in_theta([family.law.log_prior(etas(len(family.law.start)))]), point)[:, 0]
    return dataset(logs, {}, {}, chains)


def log_likelihood_dataset(hierarchy: Hierarchy, logliks: np.ndarray, posterior: Any) -> Any:
    """From (draws, clusters), chain after chain."""
    import xarray

    dim = "cluster" if "cluster" not in posterior.dims else "re_cluster"
    distinct = len(set(hierarchy.clusters.labels)) == hierarchy.n_clusters
    labels = hierarchy.clusters.labels if distinct else np.arange(hierarchy.n_clusters)
    coords = {"chain": posterior["chain"].values, "draw": posterior["draw"].values, dim: labels}
    name = hierarchy.simulator.observed[0].name if len(hierarchy.simulator.observed) == 1 else "marginal"
    array = logliks.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    return xarray.Dataset({name: (list(coords), array)}, coords)


def data_groups(fit: Fitted) -> dict[str, Any]:
    """`observed_data` and `constant_data`. Without the second, PyMC 5 takes every `pm.Data` for changed."""
    simulator = fit.hierarchy.simulator
    source = fit.source
    dims, coords = ({}, {}) if source is None else (source.named_vars_to_dims, source.coords)
    observed = {}
    for o in simulator.observed:  # PyMC splits a variable that has missing values
        whole = (o.place >= 0).all()
        values = fit.responses[o.place if whole else o.place[o.place >= 0]]
        observed[o.name if whole else f"{o.name}_observed"] = values.astype(o.dtype)
    groups = {"observed_data": observed}
    if source is not None and data_checksum(source) == fit.hierarchy.labels.checksum:
        from pmcheck.compat import find_constants

        groups["constant_data"] = {name: np.asarray(values) for name, values in find_constants(source).items()}
    return {name: dataset(values, dims, coords, 0) for name, values in groups.items() if values}
