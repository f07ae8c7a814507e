"""Carry each unit's derivatives from the terms' coefficients to θ."""

from __future__ import annotations

import numpy as np

from pmcheck.integration.differences import Derivatives
from pmcheck.kernels.jit import Array, compiled


@compiled
def _congruence(matrices: Array, rows: Array, columns: Array, values: Array, out: Array) -> None:
    """J′MJ for symmetric matrices M and a J that is given by its nonzero entries. `out` may be `matrices`."""
    n = matrices.shape[1]
    p = out.shape[1]
    half = np.empty((p, n))
    turned = np.empty((n, p))
    for unit in range(len(matrices)):
        half[:] = 0.0
        for k in range(len(values)):
            source = matrices[unit, rows[k]]
            target = half[columns[k]]
            for j in range(n):
                target[j] += values[k] * source[j]
        for j in range(n):
            for i in range(p):
                turned[j, i] = half[i, j]
        out[unit] = 0.0
        for k in range(len(values)):
            source = turned[rows[k]]
            target = out[unit, columns[k]]
            for j in range(p):
                target[j] += values[k] * source[j]


def in_theta(found: Derivatives, jacobian: np.ndarray, curvature: np.ndarray) -> Derivatives:
    """Most coefficients are one θ each, so only the nonzero derivatives of the coefficients are used.

    The given Hessians may be overwritten.
    """
    logliks, scores, hessians = found
    n, p = jacobian.shape
    out = hessians if n == p else np.empty((len(scores), p, p))
    rows, columns = map(np.ascontiguousarray, jacobian.nonzero())
    _congruence(hessians, rows, columns, jacobian[rows, columns], out)
    curvature = curvature.reshape(n, -1)
    curved = np.flatnonzero(curvature.any(axis=0))
    out.reshape(len(scores), -1)[:, curved] += scores @ curvature[:, curved]
    return logliks, scores @ jacobian, out
