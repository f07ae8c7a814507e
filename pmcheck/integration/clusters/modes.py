"""The compiled search for each unit's posterior mode, on which its quadrature rule is centred."""

from __future__ import annotations

import math

import numpy as np

from pmcheck.integration.densities import Channels
from pmcheck.integration.sample import Sample
from pmcheck.kernels.jit import Array, call_kernel, short_loops, step, unitwise
from pmcheck.kernels.native import Kernel, padded
from pmcheck.kernels.vectors import add_scaled, set_line, triple

SAME_PEAK = 0.05
"""Two searches whose log masses differ by less have found one peak, or two that serve equally well."""


@step
def _inverse_root(a: Array, ridge: float, root: Array) -> bool:
    """The upper triangle R with RR′ = (a + ridge × I)⁻¹, if that is positive definite. It reads a's lower triangle."""
    short_loops()
    for s in range(len(a)):
        rest = a[s, s] + ridge
        for k in range(len(a)):
            root[k, s] = k == s
        for r in range(s):
            along = 0.0
            for k in range(r + 1):
                along += a[s, k] * root[k, r]
            rest -= along * along
            for k in range(r + 1):
                root[k, s] -= along * root[k, r]
        if not rest > 0:
            return False
        for k in range(s + 1):
            root[k, s] /= math.sqrt(rest)
    return True


@unitwise
def _climb(
    kernel: int, start: Array, stop: Array, inputs: Array, loading: Array, tolerance: float, modes: Array, roots: Array,
    heights: Array, rows: Array, out: Array, ones: Array, work: Array,
) -> float:  # fmt: skip
    """Newton's method for each unit, from `modes`. It returns the largest squared length of one.

    The arrays after `heights` are room for the work.
    """
    short_loops()
    n_latent, q, _ = loading.shape
    trial, move, gradient, curvature, furthest = work[0], work[1], work[2], work[3:], 0.0
    set_line(ones, 1.0, 0.0, ones)
    for unit in range(len(modes)):
        first, last = start[unit], stop[unit]
        mode, root, loads, own = modes[unit], roots[unit], loading[:, :, first:last], inputs[:, first:last]
        for s in range(q):
            move[s] = mode[s]
            mode[s] = 0.0
            for r in range(q):
                root[s, r] = r == s
        best = -math.inf
        for _ in range(200):
            for j in range(len(own)):
                set_line(rows[j], 0.0, 1.0, own[j])
            value = 0.0
            for s in range(q):
                trial[s] = mode[s] + move[s]
                value -= 0.5 * trial[s] * trial[s]
                for c in range(n_latent):
                    add_scaled(rows[c], trial[s], loads[c, s])
            call_kernel(kernel, last - first, ones, rows, out)
            value += triple(out[0], ones, ones[: last - first])
            if not (value > -math.inf and value >= best - 1e-11 * (1 + abs(best))):
                set_line(move, 0.0, 0.3, move)
                if triple(move, move, ones) < 1e-28:
                    break
                continue
            best = value
            for s in range(q):
                mode[s] = trial[s]
                gradient[s] = -trial[s]
                move[s] = 0.0
                for c in range(n_latent):
                    gradient[s] += triple(out[1 + c], loads[c, s], ones)
                for r in range(s + 1):
                    entry = 1.0 * (r == s)
                    for c in range(n_latent):
                        for d in range(n_latent):
                            second = 1 + n_latent + (c * (c + 1) // 2 + d if c > d else d * (d + 1) // 2 + c)
                            entry -= triple(out[second], loads[c, s], loads[d, r])
                    curvature[s, r] = entry
            ridge = 0.0
            while not _inverse_root(curvature, ridge, root) and ridge < 1e30:
                ridge = 4 * ridge + 1
            decrement = 0.0
            for s in range(q):
                along = 0.0
                for r in range(s + 1):
                    along += root[r, s] * gradient[r]
                decrement += along * along
                for r in range(s + 1):
                    move[r] += root[r, s] * along
            if not decrement > tolerance:
                for s in range(q):
                    mode[s] = mode[s] + move[s] if decrement >= 0 else 0.0
                break
        heights[unit] = best
        furthest = max(furthest, triple(mode, mode, ones))
    return furthest


def find_modes(
    kernel: Kernel, sample: Sample, channels: Channels, tolerance: float, far: float, modes: Array, roots: Array
) -> None:
    """Move `modes` to the posteriors' peaks. `roots` gets upper-triangular square roots of the covariances.

    Heavy-tailed errors give an outlying row a small peak of its own. So a search that ends at least `far` from zero is
    made again from there, and the peak with more mass is kept.
    """
    q, n = modes.shape[1], padded(max(sample.longest, modes.shape[1]))
    room = np.zeros((len(channels.inputs), n)), np.empty((kernel.n_outputs, n)), np.zeros(n), np.empty((3 + q, q))
    start, stop, heights = sample.start[:-1], sample.start[1:], np.empty(len(modes))
    if _climb(kernel.address, start, stop, *channels, tolerance, modes, roots, heights, *room) >= far * far:
        units = np.flatnonzero(np.vecdot(modes, modes) >= far * far)
        mode, root, height = np.zeros((len(units), q)), roots[units], heights[units]
        _climb(kernel.address, start[units], stop[units], *channels, tolerance, mode, root, height, *room)
        widening = np.log(root.diagonal(0, 1, 2) / roots[units].diagonal(0, 1, 2)).sum(axis=1)
        better = height + widening > heights[units] + SAME_PEAK
        modes[units[better]], roots[units[better]] = mode[better], root[better]
