"""The compiled sums over a unit's nodes that give its log-likelihood, score and Hessian."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from pmcheck.integration.densities import Channels, CompiledDensity
from pmcheck.integration.derivatives import Derivatives
from pmcheck.integration.grids import Grid
from pmcheck.integration.loops import run_rows
from pmcheck.integration.sample import Sample
from pmcheck.kernels.jit import Array, short_loops, step, unitwise
from pmcheck.kernels.vectors import add_scaled, add_square, highest, set_line, set_product, to_weights, triple

Results = Literal["each", "scores", "summed"] | None
"""Which derivatives are wanted: both for each unit, only the first, one row for their sums over clusters, or none."""
NONE = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))
"""What stands for an array that is not given, by its dimensions."""


@step
def _steady(
    loading: Array, columns: Array, group_of: Array, bends: Array, weight: Array, gradient: Array, hessian: Array
) -> None:
    """Take most of the rule's error out of one unit's Hessian, by letting the nodes move with the posterior.

    Where rows pin the effects down, E[∂²ℓ] and Var[∂ℓ] are large and nearly cancel, which magnifies the error. A shift
    φ of all nodes leaves the exact integral as it is, so the rule's second derivatives in φ are pure error. They are
    added for φ = Aδ, with the A that makes the variance of the derivative along a step δ least: a control variate.

    φ follows the terms in `gradient` and `hessian`, which still lacks the rows' part of E[∂²ℓ] for it.
    """
    short_loops()
    n, move = len(columns), hessian[-1]
    for p in range(n, len(gradient)):
        hessian[p, p] -= 1
        for c in range(len(loading)):
            own, bend = loading[c, p - n], bends[group_of[n + c]]
            for t in range(n):
                hessian[p, t] += triple(own, columns[t], bend[group_of[t]])
            for t in range(n, p + 1):
                for d in range(len(loading)):
                    hessian[p, t] += triple(own, loading[d, t - n], bend[group_of[n + d]])
    for p in range(len(gradient) - 1, n - 1, -1):  # regress on one φ after another
        pull = gradient[p]
        variance = triple(weight, pull, pull)
        for t in range(p * (variance > 0)):
            move[t] = -triple(weight, pull, gradient[t]) / variance
            if t >= n:
                add_scaled(gradient[t], move[t], pull)
            add_scaled(hessian[t, : t + 1], move[t], hessian[p])
            add_scaled(hessian[t, : t + 1], hessian[p, t] + move[t] * hessian[p, p], move)


@unitwise
def _integrate(
    kernel: int, start: Array, design: Array, groups: Array, group_of: Array, n_channels: int, predictor: int,
    inputs: Array, loading: Array, points: Array, log_weight: Array, sign: Array, centres: Array, roots: Array,
    given: Array, steadied: Array, count: Array, logliks: Array, scores: Array, hessians: Array, weights: Array,
    slopes: Array, fixed: Array, u: Array, out: Array, nodes: Array, gradient: Array, columns: Array,
    bends: Array, hessian: Array,
) -> None:  # fmt: skip
    """The arrays from `fixed` on are room for one unit's work. `gradient` gets each term's ∂ℓ at each node, `columns`
    its design, and `bends` each row's E[∂²ℓ] for each pair of groups. `hessian` has two spare rows."""
    short_loops()
    q, n_terms, has_second = len(points), len(columns), len(hessians) > 0
    z, weighted = nodes[0], nodes[1]  # each ends with no slot, which gives ones and the weights
    ones, weight = z[q], weighted[q]
    set_line(ones, 1.0, 0.0, sign)
    for unit in range(len(logliks)):
        first, last = start[unit], start[unit + 1]
        log_volume = 0.0
        set_line(weight, 0.0, 1.0, log_weight)
        for s in range(q):
            if len(given):
                set_line(z[s], 0.0, 1.0, given[s, unit])
                continue
            log_volume += math.log(roots[unit, s, s])
            set_line(z[s], centres[unit, s], roots[unit, s, s], points[s])
            for r in range(s + 1, q):
                add_scaled(z[s], roots[unit, s, r], points[r])
            add_square(weight, -0.5, z[s])
        run_rows(kernel, first, last, inputs, loading, z, fixed, u, out, np.int64(0), weight)
        top = highest(weight)
        to_weights(weight, top, sign)
        if len(given):
            set_line(weight, 0.0, 1.0, weights[unit])
        mass = triple(weight, ones, ones)
        logliks[unit] = top + math.log(mass) + log_volume if mass > 0 else -math.inf
        if not mass > 0:
            continue
        set_line(weight, 0.0, 1 / mass, weight)
        if len(weights):
            set_line(weights[unit], 0.0, 1.0, weight)
        if not len(scores):
            continue
        for s in range(q):
            set_product(weighted[s], 0.0, weight, z[s])
        for t in range(len(gradient)):  # at first without the slot's z
            if t < n_terms:
                set_line(gradient[t], 0.0, 0.0, ones)
            elif len(given):
                set_line(gradient[t], 0.0, 1.0, given[q + t - n_terms, unit])
            else:
                set_line(gradient[t], 0.0, -1.0, z[t - n_terms])
        for i in range(last - first):
            own = out[i]
            for g in range(groups.shape[1] * has_second):  # they are sorted by channel
                c = groups[0, g]
                for h in range(g + 1):
                    second = own[1 + n_channels + c * (c + 1) // 2 + groups[0, h]]
                    bends[g, h, i] = bends[h, g, i] = triple(second, weighted[groups[1, g]], z[groups[1, h]])
            for t in range(n_terms):
                x = columns[t, i] = design[first + i, t]
                if x != 0:
                    add_scaled(gradient[t], x, own[1 + groups[0, group_of[t]]])
            if len(slopes):
                set_line(slopes[0, first + i], 0.0, 1.0, own[1 + predictor])
                set_line(slopes[1, first + i], 0.0, 1.0, own[1 + n_channels + predictor * (predictor + 3) // 2])
        place, rows = unit * (len(scores) > 1), columns[:, : last - first]
        for t in range(len(gradient)):
            term = gradient[t]
            s = groups[1, group_of[t]] if t < n_terms else q
            if s < q and len(steadied):
                add_scaled(gradient[n_terms + s], steadied[t], term)
                hessian[-2, t] = triple(term, weight, ones)  # φ also moves the z that the term multiplies
            mean = triple(term, weight, z[s])
            set_product(term, -mean, term, z[s])
            for v in range((t + 1) * has_second):
                entry = triple(weight, term, gradient[v])
                if t < n_terms:
                    entry += triple(rows[t], rows[v], bends[group_of[t], group_of[v]])
                elif len(steadied) and v < n_terms and groups[1, group_of[v]] == t - n_terms:
                    entry += hessian[-2, v]
                hessian[t, v] = entry
            if t < scores.shape[1]:
                scores[place, t] += count[unit] * mean
        if len(steadied):
            _steady(loading[:, :, first:last], columns, group_of, bends, weight, gradient, hessian)
        for t in range(scores.shape[1] * has_second):
            for v in range(t + 1):
                hessians[place, v, t] = hessians[place, t, v] = hessians[place, t, v] + count[unit] * hessian[t, v]


def integrate(
    density: CompiledDensity, sample: Sample, channels: Channels, grid: Grid, placed: tuple[Array, Array],
    results: Results = None, weights: Array = NONE[1], slopes: Array = NONE[2], steadied: Array = NONE[0],
    given: Array = NONE[2],
) -> Derivatives:  # fmt: skip
    """Each unit's log-likelihood, and its score E[∂ℓ] and Hessian E[∂²ℓ] + Var[∂ℓ] in the terms' coefficients.

    The nodes are z = centre + root × points, for the upper-triangular roots that are `placed`. Any `weights` (units,
    nodes) get the posterior's, and any `slopes` (2, rows, nodes) two derivatives in the predictor. With the
    coefficients as `steadied`, Hessians go through `_steady`.

    A law that is not normal brings its own rule: `weights` then holds the posterior weights, and `given` (slots +
    shape parameters, units, nodes) the nodes, followed by the scores of the law's density, which are further terms.
    """
    (q, n_nodes), n_terms, n_groups = grid.points.shape, sample.design.shape[1], density.groups.shape[1]
    n = n_terms + (len(given) - q if len(given) else 0)
    n_all = n + (q if len(steadied) else 0)
    kernel, longest = (density.full, sample.longest) if results else (density.value, 1)
    count, rows = (sample.count, 1) if results == "summed" else (np.ones(len(sample)), len(sample) * bool(results))
    found = np.empty(len(sample)), np.zeros((rows, n)), np.zeros((rows * (results != "scores"), n, n))
    room = (
        np.empty((longest, kernel.n_outputs, n_nodes)), np.empty((2, q + 1, n_nodes)), np.empty((n_all, n_nodes)),
        np.empty((n_terms, longest)), np.empty((n_groups, n_groups, longest)), np.empty((n_all + 2, n_all)),
    )  # fmt: skip
    _integrate(
        kernel.address, sample.start, sample.design, density.groups, density.group_of, density.hierarchy.n_channels,
        density.hierarchy.predictor, *channels, *grid, *placed, given, steadied, count, *found, weights, slopes,
        *channels.room(n_nodes), *room,
    )  # fmt: skip
    return found
