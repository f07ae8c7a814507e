"""The compiled search for each unit's posterior mode, on which its quadrature rule is centred."""

from __future__ import annotations

import math

import numpy as np

from pmcheck.integration.loops import cholesky
from pmcheck.kernels.jit import Array, call_kernel, compiled, inlined, short_loops
from pmcheck.kernels.native import WIDTH

SAME_PEAK = 0.05
"""Two searches whose log masses differ by less have found one peak, or two that serve equally well."""


@inlined
def _climb(
    kernel: int, n: int, n_latent: int, loading: Array, inputs: Array, out: Array, tolerance: float,
    work: Array, curvature: Array, lower: Array, mode: Array, root: Array,
) -> float:  # fmt: skip
    """Newton's method for one unit of `n` rows, from `mode`. Returns the log mass of the peak, by Laplace."""
    short_loops()
    q = len(mode)
    stride = (n + WIDTH - 1) // WIDTH * WIDTH
    for s in range(q):  # work holds the trial point, the step and the gradient
        work[0, s] = mode[s]
        work[1, s] = mode[s]
        mode[s] = 0.0
        for r in range(q):
            root[s, r] = 1.0 if r == s else 0.0
    best = -np.inf
    for _ in range(200):
        for c in range(n_latent):
            for i in range(n):
                u = loading[c * (q + 1) + q, i]
                for s in range(q):
                    u += loading[c * (q + 1) + s, i] * work[0, s]
                inputs[c * stride + i] = u
        call_kernel(kernel, stride, inputs, inputs, out, 0)
        value = 0.0
        for i in range(n):
            value += out[i]
        for s in range(q):
            value -= 0.5 * work[0, s] ** 2
        if not (value > -np.inf and value >= best - 1e-11 * (1 + abs(best))):
            size = 0.0
            for s in range(q):
                work[1, s] *= 0.3
                work[0, s] = mode[s] + work[1, s]
                size += abs(work[1, s])
            if size < 1e-14:
                break
            continue
        best = value
        for s in range(q):
            mode[s] = work[0, s]
            gradient = -work[0, s]
            for c in range(n_latent):
                for i in range(n):
                    gradient += out[(1 + c) * stride + i] * loading[c * (q + 1) + s, i]
            work[2, s] = gradient
            for r in range(s + 1):
                entry = 1.0 if r == s else 0.0
                for c in range(n_latent):
                    for d in range(n_latent):
                        at = (1 + n_latent + max(c, d) * (max(c, d) + 1) // 2 + min(c, d)) * stride
                        for i in range(n):
                            entry -= out[at + i] * loading[c * (q + 1) + s, i] * loading[d * (q + 1) + r, i]
                curvature[s, r] = entry
        ridge = 0.0
        while not cholesky(curvature, ridge, lower) and ridge < 1e30:
            ridge = 4 * ridge + 1
        for s in range(q):
            for r in range(s, -1, -1):
                rest = 1.0 if r == s else 0.0
                for k in range(r + 1, s + 1):
                    rest -= lower[k, r] * root[k, s]
                root[r, s] = rest / lower[r, r]
            work[1, s] = 0.0
        decrement = 0.0
        for s in range(q):
            along = 0.0
            for r in range(s + 1):
                along += root[r, s] * work[2, r]
            decrement += along * along
            for r in range(s + 1):
                work[1, r] += root[r, s] * along
        for s in range(q):
            work[0, s] += work[1, s]
        if not decrement > tolerance:
            for s in range(q):
                mode[s] = work[0, s] if decrement >= 0 else 0.0
            break
    volume = 1.0
    for s in range(q):
        volume *= root[s, s]
    return best + math.log(volume)


@compiled
def find_modes(
    kernel: int, start: Array, design: Array, data: Array, coefficients: Array, layout: Array,
    n_channels: int, n_latent: int, tolerance: float, far: float, modes: Array, roots: Array,
) -> None:  # fmt: skip
    """Newton's method for each unit, from `modes`. `roots` gets upper-triangular square roots of the covariances.

    Heavy-tailed errors give an outlying row a small peak of its own. So a search that ends at least `far` from zero is
    made again from there, and the peak with more mass is kept.
    """
    short_loops()
    q = modes.shape[1]
    longest = 0
    for unit in range(len(modes)):
        longest = max(longest, start[unit + 1] - start[unit] + WIDTH)
    inputs = np.zeros((n_channels + data.shape[1]) * longest)
    out = np.zeros((1 + n_latent * (n_latent + 3) // 2) * longest)
    loading = np.zeros((n_latent * (q + 1), longest))
    work = np.zeros((3, q))
    curvature = np.zeros((q, q))
    lower = np.zeros((q, q))
    mode = np.zeros(q)
    root = np.zeros((q, q))
    for unit in range(len(modes)):
        first = start[unit]
        n = start[unit + 1] - start[unit]
        stride = (n + WIDTH - 1) // WIDTH * WIDTH
        for i in range(n):
            for c in range(n_latent * (q + 1)):
                loading[c, i] = 0.0
            for c in range(n_latent, n_channels):
                inputs[c * stride + i] = 0.0
            for t in range(len(coefficients)):
                if layout[0, t] < n_latent:
                    loading[layout[0, t] * (q + 1) + layout[1, t], i] += coefficients[t] * design[first + i, t]
                else:
                    inputs[layout[0, t] * stride + i] += coefficients[t] * design[first + i, t]
            for d in range(data.shape[1]):
                inputs[(n_channels + d) * stride + i] = data[first + i, d]
        best = -np.inf
        for again in range(2):
            for s in range(q):
                mode[s] = 0.0 if again else modes[unit, s]
            mass = _climb(kernel, n, n_latent, loading, inputs, out, tolerance, work, curvature, lower, mode, root)
            if again and not mass > best + SAME_PEAK:
                break
            best = mass
            distance = 0.0
            for s in range(q):
                modes[unit, s] = mode[s]
                distance += mode[s] ** 2
                for r in range(q):
                    roots[unit, s, r] = root[s, r]
            if distance < far * far:
                break
