"""The compiled sums over a unit's nodes that give its log-likelihood, score and Hessian."""

from __future__ import annotations

import functools
import math

import numpy as np

from pmcheck.integration.loops import cholesky, place_nodes, run_rows
from pmcheck.kernels.expr import exp, var
from pmcheck.kernels.jit import Array, call_kernel, compiled, inlined, short_loops
from pmcheck.kernels.native import Kernel, compile_kernel

WIDE = 16
"""With more terms than this, a unit's Hessian is one matrix product over its nodes and its rows."""


@functools.cache
def exponential() -> Kernel:
    """For the nodes' weights, since numba's exp takes one number at a time."""
    x = var("log weight")
    return compile_kernel((exp(x),), (), (x,))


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
    pull = np.zeros((q, n_nodes))  # ∂ℓ/∂φ
    loading = np.zeros((n_latent, q + 1))
    bends = np.zeros((groups.shape[1], n_latent))
    slopes = np.zeros(n_latent)
    mixed = np.zeros((q, n_terms + q))  # the second derivatives in φ and the terms, then in φ twice
    for s in range(q):
        mixed[s, n_terms + s] = -1.0
        for k in range(n_nodes):
            pull[s, k] = -z[s, k]
    for i in range(len(design)):
        for c in range(n_latent):
            for s in range(q + 1):
                loading[c, s] = 0.0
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
    move = np.zeros((q, n_terms))
    variance = np.zeros((q, q))
    for s in range(q):
        mean = _mean(weight, pull[s], z[q])
        for k in range(n_nodes):
            pull[s, k] -= mean
    for s in range(q):
        for t in range(n_terms):
            move[s, t] = -_mean(weight, pull[s], gradient[t])
            mixed[s, t] -= move[s, t]
        for r in range(q):
            variance[s, r] = _mean(weight, pull[s], pull[r])
            mixed[s, n_terms + r] += variance[s, r]
    if not _solved(variance, move, np.zeros((q, q))):
        return
    for t in range(n_terms):
        for v in range(t + 1):
            for s in range(q):
                hessian[t, v] += mixed[s, t] * move[s, v] + move[s, t] * mixed[s, v]
                for r in range(q):
                    hessian[t, v] += move[s, t] * mixed[s, n_terms + r] * move[r, v]


@inlined
def _mean(weight: Array, a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(weight)):
        total += weight[k] * a[k] * b[k]
    return total


@inlined
def _second(n_channels: int, c: int, d: int) -> int:
    """Where a kernel writes the second derivative in two channels."""
    return 1 + n_channels + max(c, d) * (max(c, d) + 1) // 2 + min(c, d)


@inlined
def _solved(a: Array, b: Array, lower: Array) -> bool:
    """Replace `b` by a⁻¹b, if `a` is positive definite."""
    short_loops()
    q = len(a)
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
    predictor: int, slopes: Array, steady: bool, given: Array,
) -> None:  # fmt: skip
    """Each unit's log-likelihood, and its score E[∂ℓ] and Hessian E[∂²ℓ] + Var[∂ℓ] in the terms' coefficients.

    Results are multiplied by `count` and added to `scores` and `hessians`, which have a row for each unit, one row
    for their sum, or none. `groups` holds each group's channel and slot. The kernel writes to `out`, which has room
    for one unit's rows. If `weights` has a row for each unit, it keeps the posterior weights, and `slopes`
    (2, rows, nodes) two derivatives in the channel `predictor`. With `steady`, Hessians go through `steady_hessian`.

    A law that is not normal brings its own rule: `weights` then holds the posterior weights, and `given` (units, slots
    + shape parameters, nodes) the nodes, followed by the scores of the law's density, which count as further terms.
    """
    q, n_nodes = points.shape
    n_terms = len(coefficients)
    n_groups = groups.shape[1]
    wanted = int(len(scores) > 0)
    keep = int(slopes.size > 0)
    n_all = n_terms + (given.shape[1] - q if len(given) else 0)
    loading = np.zeros((n_latent, q + 1))
    u = np.zeros((n_latent, n_nodes))
    z = np.zeros((q + 1, n_nodes))
    for k in range(n_nodes):
        z[q, k] = 1.0
    fixed = np.zeros(n_channels - n_latent + data.shape[1])
    weight = np.zeros(n_nodes)
    gradient = np.zeros((n_all, n_nodes))
    products = np.zeros((n_groups, n_groups, n_nodes))
    moments = np.zeros((n_groups, n_groups))
    hessian = np.zeros((n_all, n_all))
    wide = int(wanted and n_terms > WIDE and n_all == n_terms)
    left = np.zeros((wide * (n_nodes + n_groups * len(out)), n_terms))
    right = np.zeros(left.shape)
    for unit in range(len(logliks)):
        first = start[unit]
        last = start[unit + 1]
        log_volume = 0.0
        if len(given):
            for k in range(n_nodes):
                for s in range(q):
                    z[s, k] = given[unit, s, k]
                for t in range(n_terms, n_all):
                    gradient[t, k] = given[unit, q + t - n_terms, k]
        else:
            for s in range(q):
                log_volume += math.log(roots[unit, s, s])
            place_nodes(modes[unit], roots[unit], points, log_weight, z, weight)
        run_rows(
            kernel, first, last, design, data, coefficients, layout, z, loading, fixed, u, out, np.int64(0), wanted,
            weight,
        )  # fmt: skip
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
            weight[k] = weights[unit, k] if len(given) else weight[k] * sign[k]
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
        for t in range(n_all):
            s = layout[1, t] if t < n_terms else q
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
            product = left[:used].T @ right[:used]
            for t in range(n_terms):
                for v in range(t + 1):
                    hessian[t, v] = product[t, v]
        if steady:
            steady_hessian(
                design[first:last], coefficients, layout, groups, n_channels, n_latent, z, weight, out, gradient,
                hessian,
            )  # fmt: skip
        for t in range(n_all):
            for v in range(t + 1):
                value = hessian[t, v]
                for k in range(0 if wide else n_nodes):
                    value += weight[k] * gradient[t, k] * gradient[v, k]
                hessians[place, t, v] += count[unit] * value
                hessians[place, v, t] = hessians[place, t, v]
