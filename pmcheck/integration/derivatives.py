"""Gradients and Hessians: the chain rule, and central differences from values on one set of points."""

from __future__ import annotations

import functools

import numpy as np
from scipy import sparse

Derivatives = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Values, gradients and Hessians."""
DENSE_WORK = 30
"""With more parameters the chain rule skips the Jacobian's zeros, since most coefficients are one θ each."""


def joined(pieces: list[Derivatives]) -> Derivatives:
    """Those of consecutive units, end to end."""
    values, gradients, hessians = pieces[0] if len(pieces) == 1 else map(np.concatenate, zip(*pieces, strict=True))
    return values, gradients, hessians


def in_theta(found: Derivatives, jacobian: np.ndarray, curvature: np.ndarray) -> Derivatives:
    """Carry each unit's derivatives from the terms' coefficients to θ."""
    logliks, scores, hessians = found
    n, p = jacobian.shape
    right = sparse.csc_array(jacobian) if p > DENSE_WORK else jacobian
    half = (hessians.reshape(-1, n) @ right).reshape(-1, n, p)
    out = np.ascontiguousarray(half.mT.reshape(-1, n) @ right).reshape(len(scores), p * p)
    curvature = curvature.reshape(n, -1)
    curved = np.flatnonzero(curvature.any(axis=0))
    out[:, curved] += scores @ curvature[:, curved]
    return logliks, scores @ jacobian, out.reshape(-1, p, p)


def summed_in_theta(
    score: np.ndarray, hessian: np.ndarray, jacobian: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same for their sums."""
    bent = score.dot(curvature.reshape(len(score), -1)).reshape(curvature.shape[1:])
    return score.dot(jacobian), jacobian.T.dot(hessian).dot(jacobian) + bent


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
