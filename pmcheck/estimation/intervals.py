"""Wald intervals that keep to a parameter's range."""

from __future__ import annotations

import numpy as np

from pmcheck.kernels.native import SmoothMap

ABSURD = 1e3
"""An interval that is this many times as wide as the plain one gives way to that."""


def names_a_spread(name: str) -> bool:
    return name.startswith(("var(", "re_sd")) or "_stds[" in name


def wald_intervals(
    view: SmoothMap, names: list[str], theta: np.ndarray, covariance: np.ndarray, se: np.ndarray, z: float,
    is_correlation: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """(2, quantities): `z` standard errors to either side of each function of θ in `view`."""
    values, jacobian, _ = view.derivatives(theta)
    ends = np.array([values - z * se, values + z * se])
    for row in np.flatnonzero(se > 0):  # moving θ, not the quantity itself, keeps the interval inside its range
        move = z * covariance @ jacobian[row] / se[row]
        curved = np.sort([view(theta - move)[row], view(theta + move)[row]])
        monotone = len(view.outputs[row].variables) == 1
        at_most_twice_as_wide = np.ptp(curved) < 4 * z * se[row]
        if np.ptp(curved) > ABSURD * z * se[row] and values[row] > 0:  # the logarithm of a scale near zero
            ends[0, row] = max(ends[0, row], 0)
        elif monotone or (curved[0] < values[row] < curved[1] and at_most_twice_as_wide):
            ends[:, row] = curved
        elif is_correlation[row]:  # by Fisher's transformation
            ends[:, row] = np.tanh(np.arctanh(values[row]) + np.array([-z, z]) * se[row] / (1 - values[row] ** 2))
        elif ends[0, row] < 0 < values[row] and names_a_spread(names[row]):
            ends[:, row] = values[row] * np.exp(np.array([-z, z]) * se[row] / values[row])
    return ends
