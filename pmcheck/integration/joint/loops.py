"""Loops between the latents and the rows, for Laplace's approximation. Rows are the last axis of every array.

`index` is (slots, rows) and `loading` is (latent channels, slots, rows).
"""

from __future__ import annotations

import numpy as np

from pmcheck.kernels.jit import Array, compiled


@compiled
def to_channels(index: Array, loading: Array, z: Array, offset: Array, channels: Array) -> None:
    """Write the offset plus what the latents add into the first of `channels`."""
    for channel in range(len(loading)):
        for row in range(index.shape[1]):
            channels[channel, row] = offset[channel, row]
        for slot in range(len(index)):
            for row in range(index.shape[1]):
                channels[channel, row] += loading[channel, slot, row] * z[np.uint64(index[slot, row])]


@compiled
def at_nodes(rows: Array, centres: Array, moves: Array) -> Array:
    """(inputs, rows, nodes) for some rows: their `centres` plus each of the `moves`, and then minus each.

    `centres` is (inputs, rows) and `moves` is (pairs, latent channels, rows).
    """
    n_pairs, n_latent, _ = moves.shape
    inputs = np.empty((len(centres), len(rows), 2 * n_pairs))
    for k in range(len(centres)):
        for pair in range(n_pairs):
            for place in range(len(rows)):
                row = np.uint64(rows[place])
                centre = centres[k, row]
                move = moves[pair, k, row] if k < n_latent else 0.0
                inputs[k, place, pair] = centre + move
                inputs[k, place, n_pairs + pair] = centre - move
    return inputs


@compiled
def to_latents(index: Array, loading: Array, slopes: Array, first: int, n_latents: int) -> Array:
    """The transpose: from slopes in the latent channels, which start at `slopes[first]`, to slopes in the latents."""
    sums = np.zeros(n_latents)
    n_rows = index.shape[1]
    for channel in range(len(loading)):
        for slot in range(len(index)):
            run = 0.0
            for row in range(n_rows):
                run += loading[channel, slot, row] * slopes[first + channel, row]
                if row + 1 == n_rows or index[slot, row + 1] != index[slot, row]:
                    sums[np.uint64(index[slot, row])] += run
                    run = 0.0
    return sums


@compiled
def weighted(loading: Array, derivatives: Array) -> Array:
    """−ℓ″ times the loading. `derivatives` holds ℓ, its slopes, and the lower triangle of ℓ″."""
    n_latent, n_slots, n_rows = loading.shape
    products = np.zeros(loading.shape)
    for i in range(n_latent):
        for j in range(n_latent):
            second = 1 + n_latent + max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
            for slot in range(n_slots):
                for row in range(n_rows):
                    products[i, slot, row] -= derivatives[second, row] * loading[j, slot, row]
    return products


@compiled
def term_scores(
    start: Array, index: Array, design: Array, channel: Array, slot: Array, z: Array, shift: Array,
    on_channel: Array, derivatives: Array, spread: Array,
) -> Array:  # fmt: skip
    """(units, terms): the slopes of Laplace's approximation in the terms' coefficients.

    `derivatives` holds ℓ, its slopes in all channels, and for each latent channel the slopes of those.
    """
    n_channels = len(on_channel)
    scores = np.zeros((len(start) - 1, len(channel)))
    for unit in range(len(scores)):
        rows = range(np.uint64(start[unit]), np.uint64(start[unit + 1]))
        for term in range(len(channel)):
            c, s = channel[term], slot[term]
            total = 0.0
            if s < 0:
                for row in rows:
                    total += design[row, term] * on_channel[c, row]
            else:
                for row in rows:
                    at = np.uint64(index[s, row])
                    total += design[row, term] * (on_channel[c, row] * z[at] + derivatives[1 + c, row] * shift[at])
                for m in range(len(spread)):
                    for row in rows:
                        total += design[row, term] * derivatives[1 + (1 + m) * n_channels + c, row] * spread[m, s, row]
            scores[unit, term] = total
    return scores
