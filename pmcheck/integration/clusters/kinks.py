"""Nodes for a density with a kink, such as that of Laplace errors or of a broken stick.

The integral over the effects is smooth, but the integrand has no curvature except at the kink, where it is infinite.
So the nodes are many and evenly spaced, they are placed by the posterior's moments, and derivatives in a channel with a
kink are differences over a few nodes. The log-likelihood uses the density itself.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from pmcheck.errors import UnsupportedModelError
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.densities import Channels, CompiledDensity
from pmcheck.integration.grids import moments_at, upper_root
from pmcheck.integration.rules import EVEN_REACH, Rule
from pmcheck.integration.sample import Sample

NODES = {1: 320, 2: 48, 3: 20}
"""For each effect, by their number."""
COARSE = {1: 48, 2: 16, 3: 10}
"""The nodes that find the posterior's moments."""
RESOLUTIONS = {1: 1e-4, 2: 5e-3, 3: 2e-2}
"""The gain in log-likelihood below which each grid's own error decides where a climb goes."""
MOVED = 0.25
"""The nodes stay put until the posterior has moved by this many standard deviations, so that climbs can settle."""
WIDTHS = {1: 2.5, 2: 1.5, 3: 1.5}
"""Of a difference, in gaps between nodes. A narrower one depends on where the kink falls between two nodes. With
several effects the kink crosses the grid at a slant, which evens that out."""


def even_rule(hierarchy: Hierarchy, nodes: int | None) -> Rule:
    q = hierarchy.n_slots
    if hierarchy.clusters.structure != "clustered" or q not in NODES or (nodes or np.inf) < COARSE[q]:
        raise UnsupportedModelError(
            f"The density of {hierarchy.observed_names} has a kink, which needs many nodes. That is possible for "
            f"one grouping with up to {max(NODES)} effects. Kinks come from abs(), maximum() and clip(), and from "
            "a Laplace law, for which Student's t can stand."
        )
    return Rule("quadrature", q, nodes or NODES[q], "even", resolution=RESOLUTIONS[q])


@functools.lru_cache(maxsize=32)
def _differenced(hierarchy: Hierarchy, widths: tuple[float, ...]) -> CompiledDensity:
    return CompiledDensity(hierarchy, widths)


class AcrossKinks:
    """Places each unit's nodes at its posterior mean. It keeps where they last were."""

    def __init__(self, density: CompiledDensity, sample: Sample) -> None:
        q = density.hierarchy.n_slots
        self.density = density
        self.sample = sample
        self.centres = np.zeros((len(sample), q))
        self.roots = np.tile(np.eye(q), (len(sample), 1, 1))
        self._log_widths = np.full(density.hierarchy.n_latent_channels, np.inf)

    def __call__(self, channels: Channels, rule: Rule) -> tuple[np.ndarray, np.ndarray, CompiledDensity]:
        """The centres, upper triangular roots of the covariances, and the density that gives derivatives there.

        Each latent channel's width is a power of two, which changes only when it is far out.
        """
        hierarchy, sample = self.density.hierarchy, self.sample
        self._move(channels, rule.with_nodes(COARSE[rule.dimensions]))
        moves = np.einsum("csr,rst->crt", channels.loading, self.roots[sample.unit])
        spreads = np.linalg.norm(moves, axis=2).mean(axis=1)
        gap = 2 * EVEN_REACH[rule.dimensions] / (rule.nodes or 1)
        wanted = np.log2(WIDTHS[rule.dimensions] * gap * spreads.clip(1e-100))
        self._log_widths = np.where(np.abs(wanted - self._log_widths) < 0.75, self._log_widths, np.round(wanted))
        return self.centres, self.roots, _differenced(hierarchy, tuple((2.0**self._log_widths).tolist()))

    def _move(self, channels: Channels, coarse: Rule) -> None:
        means, roots, grid, q = self.centres, self.roots, coarse.grid, coarse.dimensions
        gap = 2 * EVEN_REACH[q] / COARSE[q]
        for _ in range(60):
            z = means[:, :, None] + roots @ grid.points
            logs = channels.at_nodes(self.density.value, self.sample.start[:-1], self.sample.start[1:], z)
            weights = np.nan_to_num(special.softmax(logs + grid.log_weight - 0.5 * (z * z).sum(axis=1), axis=1))
            shift, spread = moments_at(grid.points, weights)
            spread += np.eye(q) * gap**2 / 12
            change = np.linalg.cholesky(spread)
            moved = (np.abs(shift).max(axis=1) > MOVED) | (np.abs(change - np.eye(q)).max(axis=(1, 2)) > MOVED)
            if not (moved := moved & weights.any(axis=1)).any():
                break
            means[moved] += (roots @ shift[:, :, None])[moved, :, 0]
            roots[moved] = roots[moved] @ upper_root(spread[moved])
