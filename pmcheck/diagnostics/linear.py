"""Residuals of a linear mixed model (Singer, Rocha and Nobre 2017), as Angel et al. 2024 plot them.

With V = ZΓZ′ + R, C = (X′V⁻¹X)⁻¹, Q = V⁻¹ − V⁻¹XCX′V⁻¹ and S = V − XCX′, only the clusters' own blocks are formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pmcheck.checks.base import require_clusters
from pmcheck.display import progress
from pmcheck.errors import NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.hierarchy.rows import RowLaw, channel_slopes, inputs_without_effects, response_index
from pmcheck.kernels.native import SmoothMap
from pmcheck.kernels.symmetric import scaled_inverse

MAX_CLUSTER_ROWS = 4000
"""A cluster needs several dense matrices of rows × rows, and at this size each takes 128 MB."""
LEVEL = 0.975
"""The χ² quantile beyond which a Mahalanobis distance is flagged."""
MAX_CELLS = 1_000_000
"""The entries of such matrices that are held at once for small clusters."""
FORCED_TO_ZERO = 1e-9
"""A residual that keeps less than this share of its variance is one that the fit forces to zero."""
UNINFORMED = 1e-6
"""A standardised effect whose prediction has less variance than this adds no degree of freedom."""
SINGULAR = 1e-12
"""An eigenvalue of S below this share of the largest covariance is rounding error."""


class _Blocks(NamedTuple):
    """Clusters with the same number of rows."""

    clusters: np.ndarray
    rows: np.ndarray
    errors: np.ndarray
    """R."""
    marginal: np.ndarray
    """V."""
    loading: np.ndarray
    """Z times a root of Γ."""


def _mean_and_variance(hierarchy: Hierarchy, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's mean without effects, that mean's slope in the linear predictor, and its error's variance."""
    inputs = inputs_without_effects(hierarchy, theta, hierarchy.data)
    if hierarchy.correlation is not None:
        return inputs[0], np.ones(len(hierarchy.design)), np.empty(0)
    if not (hierarchy.has_normal_errors and hierarchy.observed.all() and hierarchy.n_latent_channels == 1):
        raise NotApplicable("they need normal errors, and normal effects that enter the mean linearly")
    law = RowLaw(hierarchy)
    mean, variance = law.at(law.normal_moments, inputs)
    step = 1 + np.abs(inputs[0]).max()
    inputs[0] += step
    return mean, (law.at(law.normal_moments, inputs)[0] - mean) / step, variance


def _blocks(hierarchy: Hierarchy, theta: np.ndarray, slope: np.ndarray, variance: np.ndarray) -> Iterator[_Blocks]:
    theta = theta[: len(hierarchy.parameters)]
    sizes = np.diff(hierarchy.clusters.start)
    if sizes.max() > MAX_CLUSTER_ROWS:
        raise NotApplicable(f"a cluster has {sizes.max():,} rows, and the limit is {MAX_CLUSTER_ROWS:,}")
    by_slot = hierarchy.to_coefficients(theta)[:, None] * (hierarchy.slot[:, None] == np.arange(hierarchy.n_slots))
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for clusters in np.array_split(alike, min(len(alike), 1 + len(alike) * size * size // MAX_CELLS)):
            progress.tick()
            rows = hierarchy.clusters.start[clusters, None] + np.arange(size)
            if hierarchy.correlation is None:
                errors = variance[rows][:, :, None] * np.eye(size)
            else:
                values = SmoothMap(hierarchy.correlation.values, thetas(len(theta)))(theta)
                partners = hierarchy.correlation.partners[rows]
                errors = np.zeros((len(clusters), size, size + 1))
                places = np.where(partners >= 0, partners - rows[:, :1, None], size)
                np.put_along_axis(errors, places, values[hierarchy.correlation.entry[rows]], axis=2)
                errors = errors[:, :, :size]
            loading = slope[rows][:, :, None] * (hierarchy.design[rows] @ by_slot)
            index = hierarchy.clusters.index[rows]
            marginal = errors.copy()
            for slot, other in np.ndindex(hierarchy.n_slots, hierarchy.n_slots):
                shared = index[:, :, None, slot] == index[:, None, :, other]
                marginal += shared * loading[:, :, None, slot] * loading[:, None, :, other]
            yield _Blocks(clusters, rows, errors, marginal, loading)


def _whitened(covariance: np.ndarray, x: np.ndarray, floor: Any) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric inverse root of each covariance times x, and its rank."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > floor
    scaled = np.where(kept, 1 / np.sqrt(np.where(kept, values, 1)), 0)[:, :, None] * (vectors.mT @ x)
    return (vectors @ scaled)[:, :, 0], kept.sum(axis=1)


def _standardised(residual: np.ndarray, covariance: np.ndarray, full: np.ndarray) -> np.ndarray:
    variance = np.diagonal(covariance, axis1=1, axis2=2)
    free = variance > FORCED_TO_ZERO * np.diagonal(full, axis1=1, axis2=2)
    return residual[:, :, 0] / np.sqrt(np.where(free, variance, np.nan))


def innovations(hierarchy: Hierarchy, theta: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each row's standardised error of prediction from its cluster's earlier rows: L⁻¹(y − Xβ), where LL′ = V."""
    mean, slope, variance = _mean_and_variance(hierarchy, theta)
    errors = y[response_index(hierarchy)] - mean
    for block in _blocks(hierarchy, theta, slope, variance):
        errors[block.rows] = np.linalg.solve(np.linalg.cholesky(block.marginal), errors[block.rows, None])[:, :, 0]
    return errors


class LinearMixedModel(NamedTuple):
    """Columns for the hierarchy's rows, and for its clusters."""

    rows: dict[str, np.ndarray]
    clusters: dict[str, np.ndarray]
    fence: float


def linear_residuals(fit: Fitted) -> LinearMixedModel:
    require_clusters(fit, 2)
    hierarchy = fit.hierarchy
    index = response_index(fit.hierarchy)
    mean, slope, variance = _mean_and_variance(hierarchy, fit.theta)
    y = fit.responses[index]
    x = slope[:, None] * channel_slopes(hierarchy, fit.theta)[:, 0]
    information = sum(
        (x[block.rows].mT @ np.linalg.solve(block.marginal, x[block.rows])).sum(axis=0)
        for block in _blocks(hierarchy, fit.theta, slope, variance)
    )
    beta_covariance = scaled_inverse(np.asarray(information))
    by_row = np.empty((3, len(y)))
    by_cluster = np.empty((3, hierarchy.n_clusters))
    for block in _blocks(hierarchy, fit.theta, slope, variance):
        inverse = np.linalg.inv(block.marginal)
        marginal = (y - mean)[block.rows][:, :, None]
        hat = x[block.rows] @ beta_covariance @ x[block.rows].mT
        q = inverse - inverse @ hat @ inverse
        s = block.marginal - hat
        conditional = block.errors @ inverse @ marginal
        by_row[:, block.rows] = (
            conditional[:, :, 0],
            _standardised(marginal, s, block.marginal),
            _standardised(conditional, block.errors @ q @ block.errors, block.errors),
        )
        loading = block.loading[:, :, fit.posterior.cluster_slots]
        effect_spread = loading.mT @ q @ loading
        effect, rank = _whitened(effect_spread, loading.mT @ inverse @ marginal, UNINFORMED)
        whitened = _whitened(s, marginal, SINGULAR * np.abs(block.marginal).max())[0]
        size = block.rows.shape[1]
        lesaffre_verbeke = np.linalg.norm(np.eye(size) - whitened[:, :, None] * whitened[:, None], axis=(1, 2)) / size
        by_cluster[:, block.clusters] = (effect**2).sum(axis=1), rank, lesaffre_verbeke
    rows = {
        "fitted_marginal": mean,
        "fitted_conditional": y - by_row[0],
        "marginal": y - mean,
        "conditional": by_row[0],
        "marginal_standardised": by_row[1],
        "conditional_standardised": by_row[2],
    }
    distance, df, lesaffre_verbeke = by_cluster
    low, high = np.quantile(lesaffre_verbeke, [0.25, 0.75])
    fence = float(high + 1.5 * (high - low))
    clusters = {
        "mahalanobis": distance,
        "df": df.astype(int),
        "lesaffre_verbeke": lesaffre_verbeke,
        "outlying": distance > special.chdtri(df.clip(1), 1 - LEVEL),
        "poor_covariance": lesaffre_verbeke > fence,
    }
    return LinearMixedModel(rows, clusters, fence)
