"""The loops over clusters, rows and nodes. They take a model's tail as the address of its compiled kernel, so one
cached build of them serves every model.

`layout` is an integer array with a column for each term: its channel, its slot (the number of slots for none), and
its group, which it shares with the terms that have the same channel and slot.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from pmcheck.kernels.expr import exp, var
from pmcheck.kernels.native import SIGNATURE, WIDTH, Kernel, compile_kernel

Array = np.ndarray
SAME_PEAK = 0.05
"""Two searches whose log masses differ by less have found one peak, or two that serve equally well."""
_OPTIONS = {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
WIDE = 16
"""With more terms than this, a unit's Hessian is one matrix product over its nodes and its rows."""


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile with numba, and keep the machine code on disk if there is a folder that can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # numba has found no such folder
        return numba.njit(**_OPTIONS, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """For a step that is taken for each unit and makes no array. Counting references would cost as much again."""
    return compiled(function, forceinline=True, _nrt=False)


@functools.cache
def exponential() -> Kernel:
    """For the nodes' weights, since numba's exp takes one number at a time."""
    x = var("log weight")
    return compile_kernel((exp(x),), (), (x,))


@intrinsic
def call_kernel(context: Any, address: Any, count: Any, fixed: Any, varying: Any, out: Any, offset: Any) -> Any:
    """Run a kernel on `count` points, with `count` as the stride, writing from `offset` in `out`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = [context.make_array(signature.args[k])(context, builder, args[k]).data for k in (2, 3, 4)]
        data[2] = builder.gep(data[2], [args[5]])
        builder.call(builder.inttoptr(args[0], SIGNATURE.as_pointer()), [args[1], args[1], *data])

    return numba.void(numba.int64, numba.int64, fixed, varying, out, numba.int64), generate


@inlined
def cholesky(a: Array, ridge: float, lower: Array) -> bool:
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
def _climb(
    kernel: int, n: int, n_latent: int, loading: Array, inputs: Array, out: Array, tolerance: float,
    work: Array, curvature: Array, lower: Array, mode: Array, root: Array,
) -> float:  # fmt: skip
    """Newton's method for one unit of `n` rows, from `mode`. Returns the log mass of the peak, by Laplace."""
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
def steady_hessian(
    design: Array, coefficients: Array, layout: Array, groups: Array, n_channels: int, n_latent: int,
    z: Array, weight: Array, out: Array, gradient: Array, hessian: Array,
) -> None:  # fmt: skip
    """Take most of the rule's error out of one unit's Hessian, by letting the nodes move with the posterior.

    Where rows pin the effects down, E[∂²ℓ] and Var[∂ℓ] are large and nearly cancel, which magnifies the error. A shift
    φ of all nodes leaves the exact integral as it is, so the rule's second derivatives in φ are pure error. They are
    added for φ = Aδ, with the A that makes the variance of the derivative along a step δ least: a control variate.

    `design` and `out` hold the unit's rows, and `gradient` the centred ∂ℓ of each term at each node.
    """
    q = len(z) - 1
    n_terms, n_nodes = gradient.shape
    pull = np.empty((q, n_nodes))  # ∂ℓ/∂φ
    loading = np.zeros((n_latent, q + 1))
    bends = np.zeros((groups.shape[1], n_latent))
    slopes = np.zeros(n_latent)
    mixed = np.zeros((q, n_terms + q))  # the second derivatives in φ and the terms, then in φ twice
    for s in range(q):
        mixed[s, n_terms + s] = -1.0
        for k in range(n_nodes):
            pull[s, k] = -z[s, k]
    for i in range(len(design)):
        loading[:] = 0.0
        for t in range(n_terms):
            if layout[0, t] < n_latent:
                loading[layout[0, t], layout[1, t]] += coefficients[t] * design[i, t]
        for c in range(n_latent):
            slopes[c] = _mean(weight, out[i, 1 + c], z[q])
            for g in range(groups.shape[1]):
                bends[g, c] = _mean(weight, out[i, _second(n_channels, c, groups[0, g])], z[groups[1, g]])
            for s in range(q):
                slope = loading[c, s]
                for k in range(n_nodes if slope else 0):
                    pull[s, k] += slope * out[i, 1 + c, k]
                for t in range(n_terms):
                    mixed[s, t] += slope * design[i, t] * bends[layout[2, t], c]
            for d in range(n_latent):
                bend = _mean(weight, out[i, _second(n_channels, c, d)], z[q])
                for s in range(q):
                    for r in range(q):
                        mixed[s, n_terms + r] += loading[c, s] * bend * loading[d, r]
        for t in range(n_terms):
            if layout[1, t] < q:
                mixed[layout[1, t], t] += design[i, t] * slopes[layout[0, t]]
    move = np.empty((q, n_terms))
    variance = np.empty((q, q))
    for s in range(q):
        pull[s] -= _mean(weight, pull[s], z[q])
    for s in range(q):
        for t in range(n_terms):
            move[s, t] = -_mean(weight, pull[s], gradient[t])
            mixed[s, t] -= move[s, t]
        for r in range(q):
            variance[s, r] = _mean(weight, pull[s], pull[r])
            mixed[s, n_terms + r] += variance[s, r]
    if not _solved(variance, move):
        return
    for t in range(n_terms):
        for v in range(t + 1):
            for s in range(q):
                hessian[t, v] += mixed[s, t] * move[s, v] + move[s, t] * mixed[s, v]
                for r in range(q):
                    hessian[t, v] += move[s, t] * mixed[s, n_terms + r] * move[r, v]


@compiled
def _mean(weight: Array, a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(weight)):
        total += weight[k] * a[k] * b[k]
    return total


@compiled
def _second(n_channels: int, c: int, d: int) -> int:
    """Where a kernel writes the second derivative in two channels."""
    return 1 + n_channels + max(c, d) * (max(c, d) + 1) // 2 + min(c, d)


@compiled
def _solved(a: Array, b: Array) -> bool:
    """Replace `b` by a⁻¹b, if `a` is positive definite."""
    q = len(a)
    lower = np.zeros((q, q))
    if not cholesky(a, 0.0, lower):
        return False
    for t in range(b.shape[1]):
        for s in range(q):
            for r in range(s):
                b[s, t] -= lower[s, r] * b[r, t]
            b[s, t] /= lower[s, s]
        for s in range(q - 1, -1, -1):
            for r in range(s + 1, q):
                b[s, t] -= lower[r, s] * b[r, t]
            b[s, t] /= lower[s, s]
    return True


@compiled
def integrate(
    kernel: int, exponential: int, start: Array, design: Array, data: Array, coefficients: Array, layout: Array,
    groups: Array, n_channels: int, n_latent: int, modes: Array, roots: Array, points: Array, log_weight: Array,
    sign: Array, count: Array, logliks: Array, scores: Array, hessians: Array, out: Array, weights: Array,
    predictor: int, slopes: Array, steady: bool,
) -> None:  # fmt: skip
    """Each unit's log-likelihood, and its score E[∂ℓ] and Hessian E[∂²ℓ] + Var[∂ℓ] in the terms' coefficients.

    Results are multiplied by `count` and added to `scores` and `hessians`, which have a row for each unit, one row
    for their sum, or none. `groups` holds each group's channel and slot. The kernel writes to `out`, which has room
    for one unit's rows. If `weights` has a row for each unit, it keeps the posterior weights, and `slopes`
    (2, rows, nodes) two derivatives in the channel `predictor`. With `steady`, Hessians go through `steady_hessian`.
    """
    q, n_nodes = points.shape
    n_terms = len(coefficients)
    n_groups = groups.shape[1]
    wanted = int(len(scores) > 0)
    keep = int(len(weights) > 0)
    loading = np.zeros((n_latent, q + 1))
    u = np.zeros((n_latent, n_nodes))
    z = np.ones((q + 1, n_nodes))
    fixed = np.zeros(n_channels - n_latent + data.shape[1])
    weight = np.zeros(n_nodes)
    gradient = np.zeros((n_terms, n_nodes))
    products = np.zeros((n_groups, n_groups, n_nodes))
    moments = np.zeros((n_groups, n_groups))
    hessian = np.zeros((n_terms, n_terms))
    wide = int(wanted and n_terms > WIDE)
    left = np.zeros((wide * (n_nodes + n_groups * np.diff(start).max()), n_terms))
    right = np.zeros_like(left)
    for unit in range(len(modes)):
        first = start[unit]
        last = start[unit + 1]
        log_volume = 0.0
        for s in range(q):
            log_volume += math.log(roots[unit, s, s])
        place_nodes(modes[unit], roots[unit], points, log_weight, z, weight)
        run_rows(kernel, first, last, design, data, coefficients, layout, z, loading, fixed, u, out, 0, wanted, weight)
        for i in range(keep * (last - first)):
            at = _second(n_channels, predictor, predictor)
            for k in range(n_nodes):
                slopes[0, first + i, k] = out[i, 1 + predictor, k]
                slopes[1, first + i, k] = out[i, at, k]
        top = -1e300
        mass = 0.0
        for k in range(n_nodes):
            top = max(top, weight[k])
        for k in range(n_nodes):
            weight[k] = weight[k] - top if weight[k] > top - 60 else -np.inf
        call_kernel(exponential, n_nodes, weight, weight, weight, 0)
        for k in range(n_nodes):
            weight[k] *= sign[k]
            mass += weight[k]
        logliks[unit] = top + math.log(mass) + log_volume if mass > 0 else -np.inf
        if not (wanted and mass > 0):
            continue
        for k in range(n_nodes):
            weight[k] /= mass
        for k in range(keep * n_nodes):
            weights[unit, k] = weight[k]
        for g in range(n_groups):
            for h in range(g + 1):
                a = groups[1, g]
                b = groups[1, h]
                for k in range(n_nodes):
                    products[g, h, k] = weight[k] * z[a, k] * z[b, k]
        for t in range(n_terms):
            for k in range(n_nodes):
                gradient[t, k] = 0.0
            for v in range(t + 1):
                hessian[t, v] = 0.0
        for i in range(last - first):
            row = first + i
            for g in range(n_groups):  # groups and terms are sorted by channel
                for h in range(g + 1):
                    at = 1 + n_channels + groups[0, g] * (groups[0, g] + 1) // 2 + groups[0, h]
                    value = 0.0
                    for k in range(n_nodes):
                        value += products[g, h, k] * out[i, at, k]
                    moments[g, h] = value
            for g in range(n_groups * wide):
                for v in range(n_terms):
                    h = layout[2, v]
                    left[n_nodes + (row - first) * n_groups + g, v] = design[row, v] if h == g else 0.0
                    right[n_nodes + (row - first) * n_groups + g, v] = design[row, v] * moments[max(g, h), min(g, h)]
            for t in range(n_terms):
                x = design[row, t]
                at = 1 + layout[0, t]
                g = layout[2, t]
                if x != 0:
                    for k in range(n_nodes):
                        gradient[t, k] += x * out[i, at, k]
                    for v in range(0 if wide else t + 1):
                        hessian[t, v] += x * design[row, v] * moments[g, layout[2, v]]
        place = min(unit, len(scores) - 1)
        for t in range(n_terms):
            s = layout[1, t]
            mean = 0.0
            for k in range(n_nodes):
                gradient[t, k] *= z[s, k]
                mean += weight[k] * gradient[t, k]
            for k in range(n_nodes):
                gradient[t, k] -= mean
            scores[place, t] += count[unit] * mean
        if wide:
            for k in range(n_nodes):
                for t in range(n_terms):
                    left[k, t] = weight[k] * gradient[t, k]
                    right[k, t] = gradient[t, k]
            used = n_nodes + (last - first) * n_groups
            hessian += left[:used].T @ right[:used]
        if steady:
            steady_hessian(
                design[first:last], coefficients, layout, groups, n_channels, n_latent, z, weight, out, gradient,
                hessian,
            )  # fmt: skip
        for t in range(n_terms):
            for v in range(t + 1):
                value = hessian[t, v]
                for k in range(0 if wide else n_nodes):
                    value += weight[k] * gradient[t, k] * gradient[v, k]
                hessians[place, t, v] += count[unit] * value
                hessians[place, v, t] = hessians[place, t, v]


@compiled
def weighted_sums(start: Array, weights: Array, values: Array, sums: Array) -> None:
    for unit in range(len(sums)):
        for row in range(start[unit], start[unit + 1]):
            for a in range(weights.shape[1]):
                for b in range(values.shape[1]):
                    sums[unit, a, b] += weights[row, a] * values[row, b]
