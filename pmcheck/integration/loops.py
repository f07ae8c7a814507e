"""The loops over clusters, rows and nodes. They take a model's tail as the address of its compiled kernel, so one
cached build of them serves every model.

`inputs` and `loading` are those of `Channels`. The caller makes all room for the work, such as `fixed` and `u` for the
kernel's inputs at one row.
"""

from __future__ import annotations

import numpy as np

from pmcheck.kernels.jit import Array, call_kernel, short_loops, step, unitwise
from pmcheck.kernels.vectors import add_scaled, inner, set_line

BLOCK = 128
"""So many rows of a design stay in the processor's cache while its columns are read in turn."""


@unitwise
def add_terms(
    design: Array, data: Array, coefficients: Array, groups: Array, group_of: Array, inputs: Array, loading: Array
) -> None:
    short_loops()
    for first in range(0, len(design), BLOCK):
        rows = range(np.uint64(first), np.uint64(min(first + BLOCK, len(design))))
        for t in range(len(coefficients)):
            channel, slot, coefficient = groups[0, group_of[t]], groups[1, group_of[t]], coefficients[t]
            total = loading[channel, slot] if slot < loading.shape[1] else inputs[channel]
            for row in rows:
                total[row] += coefficient * design[row, t]
        for d in range(data.shape[1]):
            for row in rows:
                inputs[len(inputs) - data.shape[1] + d, row] = data[row, d]


@step
def run_rows(
    kernel: int, first: int, last: int, inputs: Array, loading: Array, z: Array, fixed: Array, u: Array, out: Array,
    place: int, total: Array,
) -> None:  # fmt: skip
    """Run the kernel on some rows at the nodes `z`, and add their log densities to `total`.

    Their outputs go to `out` from `place` on, unless that has room for only one row's.
    """
    short_loops()
    for row in range(first, last):
        for j in range(len(fixed)):
            fixed[j] = inputs[len(u) + j, row]
        for c in range(len(u)):
            channel = u[c]
            set_line(channel, inputs[c, row], loading[c, 0, row], z[0])
            for s in range(1, loading.shape[1]):
                add_scaled(channel, loading[c, s, row], z[s])
        own = out[(place + row - first) * (len(out) > 1)]
        call_kernel(kernel, len(total), fixed, u, own)
        add_scaled(total, 1.0, own[0])


@unitwise
def at_nodes(
    kernel: int, start: Array, stop: Array, inputs: Array, loading: Array, z: Array, fixed: Array, u: Array, out: Array,
    totals: Array,
) -> None:  # fmt: skip
    """Evaluate rows at `z` (units or 1, slots, nodes)."""
    short_loops()
    for unit in range(len(totals)):
        first = start[unit]
        run_rows(kernel, first, stop[unit], inputs, loading, z[unit * (len(z) > 1)], fixed, u, out, first, totals[unit])


@unitwise
def weighted_sums(start: Array, weights: Array, values: Array, sums: Array) -> None:
    short_loops()
    for unit in range(len(sums)):
        for row in range(start[unit], start[unit + 1]):
            for a in range(weights.shape[1]):
                add_scaled(sums[unit, a], weights[row, a], values[row])


@unitwise
def row_means(unit: Array, values: Array, weights: Array, means: Array) -> None:
    """Over the nodes of `values` (rows, k, nodes), with the weights of each row's unit."""
    short_loops()
    for row in range(len(values)):
        for k in range(values.shape[1]):
            means[row, k] = inner(values[row, k], weights[unit[row]])


@unitwise
def row_lines(unit: Array, parts: Array, z: Array, lines: Array) -> None:
    """At the nodes `z` of each row's unit. `parts` has each row's slopes in the effects, and then its constant."""
    short_loops()
    for row in range(len(lines)):
        own = z[unit[row]]
        set_line(lines[row], parts[row, len(own)], parts[row, 0], own[0])
        for s in range(1, len(own)):
            add_scaled(lines[row], parts[row, s], own[s])
