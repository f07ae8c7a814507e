"""Gradients and Hessians by central differences, from values on one set of points."""

from __future__ import annotations

import functools

import numpy as np

Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Values, gradients and Hessians."""


@functools.cache
def stencil(n: int) -> np.ndarray:
    """(points, n), in steps: the centre, each axis upwards, each downwards, and then each pair of axes likewise."""
    axes = np.eye(n)
    first, second = np.triu_indices(n, 1)
    pairs = axes[first] + axes[second]
    return np.vstack([np.zeros(n), axes, -axes, pairs, -pairs])


def from_stencil(values: np.ndarray, steps: np.ndarray) -> Derivatives:
    """Values, gradients and Hessians, from `values` shaped (units, points)."""
    n = len(steps)
    first, second = np.triu_indices(n, 1)
    up, down, both_up, both_down = np.split(values[:, 1:] - values[:, :1], [n, 2 * n, 2 * n + len(first)], axis=1)
    bends = up + down
    hessians = bends[:, :, None] * np.eye(n)
    hessians[:, first, second] = hessians[:, second, first] = (
        both_up + both_down - bends[:, first] - bends[:, second]
    ) / 2
    return values[:, 0], (up - down) / (2 * steps), hessians / np.outer(steps, steps)
