"""Draws of θ and of the latents as the user's variables, with their dims and coords, in ArviZ's form."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pmcheck.display import progress
from pmcheck.estimation.fitted import Fitted
from pmcheck.graph.points import derived_values, prior_draws
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.inputs.formulas.specification import shifted_intercepts
from pmcheck.kernels.expr import Node, evaluate

SHAPE = "re_shape"
"""The variable that holds a family's η in a model or a posterior."""


def grouped(reported: Mapping[str, Node]) -> dict[str, tuple[list[str], list[Node]]]:
    """From "name[label]" to each name's labels and expressions. A scalar has no labels."""
    groups: dict[str, tuple[list[str], list[Node]]] = {}
    for key, node in reported.items():
        name, _, label = key.partition("[")
        labels, nodes = groups.setdefault(name, ([], []))
        labels += [label[:-1]] if label else []
        nodes.append(node)
    return groups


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


def posterior_dataset(
    fit: Fitted, theta: np.ndarray, latents: np.ndarray, chains: int, rng: np.random.Generator | None = None
) -> Any:
    """With `rng` it has all that `pm.sample` gives: what no data inform, and deterministics of any size."""
    hierarchy = fit.hierarchy
    family = fit.integrator.family
    n = len(theta)
    point = dict(zip(thetas(fit.n_params), theta.T, strict=True))

    def columns(nodes: Any) -> np.ndarray:
        return np.column_stack([np.broadcast_to(values, n) for values in evaluate(nodes, point)])

    values = {b.name: columns(b.value.flat).reshape(n, *b.value.shape) for b in hierarchy.parameters.blocks}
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
            values[name] = columns(family.in_theta(nodes))[:, slice(None) if labels else 0]
            dims[name] = [f"{name}_dim"]
            coords[f"{name}_dim"] = labels
    posterior = dataset(shifted_intercepts(values, hierarchy.labels.centring, -1), dims, coords, chains)
    return posterior.assign_attrs({"modeling_interface": "bambi"} if hierarchy.labels.centring else {})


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
