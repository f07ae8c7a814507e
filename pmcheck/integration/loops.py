"""The loops over clusters, rows and nodes. They take a model's tail as the address of its compiled kernel, so one
cached build of them serves every model.

`layout` is an integer array with a column for each term: its channel, its slot (the number of slots for none), and
its group, which it shares with the terms that have the same channel and slot.
"""

from __future__ import annotations

import math

import numpy as np

from pmcheck.kernels.jit import Array, call_kernel, compiled, inlined, short_loops


@inlined
def cholesky(a: Array, ridge: float, lower: Array) -> bool:
    short_loops()
    for i in range(len(a)):
        for j in range(i + 1):
            rest = a[i, j] + (ridge if i == j else 0.0)
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            if i == j and not rest > 0:
                return False
            lower[i, j] = math.sqrt(rest) if i == j else rest / lower[j, j]
    return True


@inlined
def run_rows(
    kernel: int, first: int, last: int, design: Array, data: Array, coefficients: Array, layout: Array,
    z: Array, loading: Array, fixed: Array, u: Array, out: Array, place: int, advance: int, total: Array,
) -> None:  # fmt: skip
    """Run the kernel on some rows at the nodes `z`, and add their log densities to `total`.

    Row `first + i` is written to `out[place + advance * i]`.
    """
    n_latent, width = loading.shape
    n_nodes = z.shape[1]
    n_fixed = len(fixed) - data.shape[1]
    for row in range(first, last):
        for c in range(n_latent):
            for s in range(width):
                loading[c, s] = 0.0
        for c in range(n_fixed):
            fixed[c] = 0.0
        for t in range(len(coefficients)):
            if layout[0, t] < n_latent:
                loading[layout[0, t], layout[1, t]] += coefficients[t] * design[row, t]
            else:
                fixed[layout[0, t] - n_latent] += coefficients[t] * design[row, t]
        for d in range(data.shape[1]):
            fixed[n_fixed + d] = data[row, d]
        for c in range(n_latent):
            offset = loading[c, width - 1]
            slope = loading[c, 0]
            for k in range(n_nodes):
                u[c, k] = offset + slope * z[0, k]
            for s in range(1, width - 1):
                slope = loading[c, s]
                for k in range(n_nodes):
                    u[c, k] += slope * z[s, k]
        at = place + advance * (row - first)
        call_kernel(kernel, n_nodes, fixed, u, out, at * out.shape[1] * n_nodes)
        for k in range(n_nodes):
            total[k] += out[at, 0, k]


@compiled
def at_nodes(
    kernel: int, start: Array, stop: Array, design: Array, data: Array, coefficients: Array, layout: Array,
    n_channels: int, n_latent: int, z: Array, out: Array, totals: Array,
) -> None:  # fmt: skip
    """Evaluate rows at `z` (units or 1, slots, nodes). `out` keeps every row's outputs, unless it has one row."""
    loading = np.zeros((n_latent, z.shape[1] + 1))
    u = np.zeros((n_latent, z.shape[2]))
    fixed = np.zeros(n_channels - n_latent + data.shape[1])
    keep = int(len(out) > 1)
    for unit in range(len(totals)):
        run_rows(
            kernel, start[unit], stop[unit], design, data, coefficients, layout, z[min(unit, len(z) - 1)],
            loading, fixed, u, out, keep * start[unit], keep, totals[unit],
        )  # fmt: skip


@inlined
def place_nodes(centre: Array, root: Array, points: Array, log_weight: Array, z: Array, weight: Array) -> None:
    """Carry a rule to z = centre + root × points, for an upper-triangular root. `weight` gets the log weights, times
    the normal density there."""
    q, n_nodes = points.shape
    for k in range(n_nodes):
        weight[k] = log_weight[k]
    for s in range(q):
        offset = centre[s]
        for k in range(n_nodes):
            z[s, k] = offset
        for r in range(s, q):
            slope = root[s, r]
            for k in range(n_nodes):
                z[s, k] += slope * points[r, k]
        for k in range(n_nodes):
            weight[k] -= 0.5 * z[s, k] * z[s, k]


@compiled
def weighted_sums(start: Array, weights: Array, values: Array, sums: Array) -> None:
    for unit in range(len(sums)):
        for row in range(start[unit], start[unit + 1]):
            for a in range(weights.shape[1]):
                for b in range(values.shape[1]):
                    sums[unit, a, b] += weights[row, a] * values[row, b]
