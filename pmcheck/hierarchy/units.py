"""The size of a large change in each channel and parameter. Steps and starts are measured in these, and never in the
user's units."""

from __future__ import annotations

import numpy as np

from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.rows import inputs_without_effects, row_derivatives

SAMPLED_ROWS = 2000
"""Enough for an order of magnitude."""
PLAUSIBLE = 10.0
"""An effect's scale starts within this factor of its channel's noise."""


def channel_noise(hierarchy: Hierarchy, theta: np.ndarray, design: np.ndarray, data: np.ndarray) -> np.ndarray:
    """For each channel, how far one row leaves it in doubt. Under the link of a discrete response that counts as 1."""
    if hierarchy.general or not hierarchy.is_continuous:
        return np.ones(hierarchy.n_channels)
    rows = slice(None, None, 1 + len(design) // SAMPLED_ROWS)
    inputs = inputs_without_effects(hierarchy, theta, data[rows], design[rows])
    with np.errstate(all="ignore"):
        if hierarchy.correlation is not None:  # its tail only names the mean and the response
            return np.full(hierarchy.n_channels, np.sqrt(np.mean((inputs[0] - data[rows, 0]) ** 2)))
        slopes = row_derivatives(hierarchy).over(inputs)[1 : 1 + hierarchy.n_channels]
        noise = np.mean(np.nan_to_num(slopes) ** 2, axis=1) ** -0.5
    return np.where((noise > 0) & (noise < np.inf), noise, 1.0)


def parameter_units(hierarchy: Hierarchy, theta: np.ndarray, design: np.ndarray, data: np.ndarray) -> np.ndarray:
    """How far each θ must move to move a channel by its noise and its effects' spread. For a bounded one it is 1."""
    values, jacobian, _ = hierarchy.to_coefficients.derivatives(theta[: len(hierarchy.parameters)])
    squares = (hierarchy.column_sizes * values) ** 2 * (hierarchy.slot >= 0) * hierarchy.is_continuous
    effects = np.bincount(hierarchy.channel, squares, hierarchy.n_channels)
    spread = np.sqrt(channel_noise(hierarchy, theta, design, data) ** 2 + effects)
    reach = (hierarchy.column_sizes / spread[hierarchy.channel]) @ np.abs(jacobian)
    return 1 / np.where(hierarchy.parameters.bounded | ~(reach > 0), 1.0, reach)


def with_plausible_scales(hierarchy: Hierarchy, theta: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Move each logarithm of an effect's scale that is far from the noise. Out there the likelihood is flat."""
    _, jacobian, curvature = hierarchy.to_coefficients.derivatives(theta)
    is_log = np.isclose(np.einsum("tjj->tj", curvature), jacobian, atol=0).all(axis=0)
    sizes = hierarchy.column_sizes / noise[hierarchy.channel]
    reach = np.linalg.norm(sizes[:, None] * jacobian, axis=0)
    of_effects = is_log & (reach > 0) & ~jacobian[hierarchy.slot < 0].any(axis=0)
    excess = np.log(np.where(of_effects, reach, 1.0))
    return theta - excess * (np.abs(excess) > np.log(PLAUSIBLE))
