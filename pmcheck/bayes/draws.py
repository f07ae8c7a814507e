"""Draws of the effects given the data, and Laplace draws of a whole fit in ArviZ's form."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pmcheck.bayes.labelled import data_groups, inference_data, posterior_dataset
from pmcheck.display import progress
from pmcheck.errors import ConvergenceError
from pmcheck.estimation.fitted import Fitted
from pmcheck.families.base import require_whole
from pmcheck.hierarchy.rows import mean_shifts
from pmcheck.integration.likelihood import MarginalLikelihood


def spread_out(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]


def _picked(weights: np.ndarray, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Indices along the last axis, drawn in proportion to the weights."""
    cumulative = weights.clip(0).cumsum(axis=-1)
    return (cumulative[..., :-1] < rng.random((*size, 1)) * cumulative[..., -1:]).sum(axis=-1)


def draw_effects(likelihood: MarginalLikelihood, theta: np.ndarray, rng: np.random.Generator, n: int = 1) -> np.ndarray:
    """(n, clusters, cluster slots): standardised effects, given each cluster's data.

    A draw is a node of the posterior, blurred so that the mean and covariance stay. Where the posterior is normal, or a
    mixture of normals, the blur takes over and the draw is exact.
    """
    integrator, sample, rule = likelihood.integrator, likelihood.sample, likelihood.rule
    k = likelihood.mixture.law.k if likelihood.mixture else 1
    z = np.empty((n, sample.n_clusters, len(integrator.cluster_slots)))
    blur = 1.0 if rule.name == "exact" else min(1.0, 1.4 / math.sqrt(rule.nodes or 1))
    for units, part in likelihood.parts(int(2e6 * len(sample.rows) / likelihood.work) + 1):
        given = part.nodes(theta)
        weights = given.weights.reshape(len(part.sample), k, -1)
        nodes = given.z.reshape(len(part.sample), z.shape[2], k, -1).swapaxes(1, 2)
        shares = weights.sum(axis=2)
        weights = weights / np.maximum(shares, 1e-300)[..., None]
        mean = (nodes @ weights[..., None])[..., 0]
        centred = nodes - mean[..., None]
        values, vectors = np.linalg.eigh((centred * weights[:, :, None]) @ centred.swapaxes(2, 3))
        roots = vectors * np.sqrt(values.clip(0))[:, :, None]
        clusters = np.flatnonzero((sample.unit_of >= units.start) & (sample.unit_of < units.stop))
        unit = sample.unit_of[clusters] - units.start
        for draw in z:
            j = _picked(shares[unit], unit.shape, rng)
            node = centred[unit, j, :, _picked(weights[unit, j], unit.shape, rng)]
            noise = (roots[unit, j] @ rng.standard_normal((*node.shape, 1)))[..., 0]
            draw[clusters] = mean[unit, j] + math.sqrt(1 - blur**2) * node + blur * noise
    if family := integrator.family:  # the blur must not carry an effect over its law's edge
        low, high = family.law.support
        own = z[..., family.slots]
        z[..., family.slots] = (2 * own.clip(low, high) - own).clip(low, high)
    return z


def draw_all_latents(likelihood: MarginalLikelihood, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw of every latent given the data. For nested or crossed effects it is from their Laplace approximation."""
    hierarchy = likelihood.hierarchy
    z = rng.standard_normal(hierarchy.n_latents + 1)
    if likelihood.posterior_latents and hierarchy.clusters.structure != "clustered":
        return likelihood.posterior_latents(theta, z)
    z[hierarchy.clusters.latent_of] = draw_effects(likelihood, theta, rng)[0]
    return z[:-1]


def normal_draws(fit: Fitted, noise: np.ndarray) -> np.ndarray:
    """Rows of θ from the Laplace approximation, given standard normal `noise` of that shape."""
    if not fit.converged or not np.isfinite(fit.covariance).all():
        raise ConvergenceError("The fit did not converge, so it has no Laplace approximation.")
    scale = np.sqrt(np.abs(fit.covariance.diagonal())) + 1e-300
    spectrum, vectors = np.linalg.eigh(fit.covariance / scale / scale[:, None])
    return fit.theta + noise @ (vectors * np.sqrt(spectrum.clip(0))).T * scale


def to_arviz(fit: Fitted, draws: int, chains: int, seed: int) -> Any:
    require_whole(draws, "draws", 1, 1_000_000)
    require_whole(chains, "chains", 1, 100)
    rng = np.random.default_rng(seed)
    theta = normal_draws(fit, rng.standard_normal((draws * chains, fit.n_params)))
    likelihood = fit.likelihood.afresh()
    with np.errstate(all="ignore"):
        latents = np.array([draw_all_latents(likelihood, at, rng) for at in progress.ticking(theta)])
    for at, z in zip(theta, latents, strict=True):
        for own, shift in mean_shifts(fit.hierarchy, at.copy()):  # the mean of effects that sum to zero
            at += z[own].mean() * shift
            z[own] -= z[own].mean()
    return inference_data({"posterior": posterior_dataset(fit, theta, latents, chains), **data_groups(fit)})
