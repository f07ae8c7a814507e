"""Find the clusters of a model that is only evaluated, by moving one latent at a time and seeing which rows change."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmcheck.display.progress import tick
from pmcheck.graph.read.tensors import Unreadable
from pmcheck.hierarchy.normal_form import points_at_once
from pmcheck.limits import MAX_GENERAL_SLOTS

Densities = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""From θ and the latents, with a column for each point, and the responses, to (rows, points)."""
NO_CHANGE = 1e-9
"""Relative to a row's log density. A shared constant that cancels, as in a stable softmax, leaves less than this."""
JITTERS = (0.3, 1e-3, 1e-6)
"""Near the start a coefficient of zero may hide an effect, and further out a saturated link. So all are tried."""
MOSTLY_LINKED = 0.7
"""If this share of a variable's rows depend on effects, the others join their neighbours' clusters."""


def _changes(densities: Densities, theta: np.ndarray, z: np.ndarray, y: np.ndarray) -> sparse.coo_array:
    """(rows, latents). It stops early at a row that depends on too many."""
    here = densities(theta[:, None], z[:, None], y)
    found: list[np.ndarray] = []
    counts = np.zeros(len(here))
    first = 0
    while first < len(z) and counts.max() <= MAX_GENERAL_SLOTS:
        moved = np.arange(first, min(len(z), first + min(points_at_once(len(here)), first + 8)))
        points = np.repeat(z[:, None], len(moved), axis=1)
        points[moved, np.arange(len(moved))] *= -1.3
        there = densities(np.repeat(theta[:, None], len(moved), axis=1), points, y)
        changed = np.isfinite(here) & ~np.isclose(there, here, rtol=NO_CHANGE, atol=NO_CHANGE)
        counts += changed.sum(axis=1)
        found.append(np.argwhere(changed) + np.array([0, first]))
        first += len(moved)
        tick()
    rows, latents = np.vstack(found).T
    return sparse.coo_array((np.ones(len(rows)), (rows, latents)), shape=(len(here), len(z)))


def _with_neighbours(cluster: np.ndarray) -> np.ndarray:
    """A first trial, say, depends on no effect. It joins the next row along the axis on which clusters change least."""
    if not cluster.ndim or (cluster >= 0).mean() < MOSTLY_LINKED:
        return cluster
    axes = [axis for axis in range(cluster.ndim) if cluster.shape[axis] > 1] or [0]
    for axis in sorted(axes, key=lambda axis: (np.diff(cluster, axis=axis) != 0).sum() / cluster.size):
        for _ in range(2):  # backwards, and then forwards
            cluster = np.flip(cluster, axis)
            places = np.where(cluster >= 0, np.indices(cluster.shape)[axis], 0)
            cluster = np.take_along_axis(cluster, np.maximum.accumulate(places, axis), axis)
    return cluster


def probed_clusters(
    densities: Densities,
    start: np.ndarray,
    latents: np.ndarray,
    responses: Sequence[np.ndarray],
    shapes: Sequence[tuple[int, ...]],
    names: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The cluster of each row and of each latent, or −1. It probes around `start` and `latents`.

    The rows come in arrays of the given `shapes`. Which effects a row reads can depend on its response, as under a
    hurdle, so there are several sets of `responses`. `names` has each latent's variable.
    """
    rng = np.random.default_rng(0)
    links = None
    for jitter, y in [*((jitter, responses[0]) for jitter in JITTERS), *((JITTERS[1], y) for y in responses[1:])]:
        theta = start + jitter * rng.normal(size=len(start))
        z = jitter**0.25 * rng.choice([-1, 1], len(latents)) * rng.uniform(0.5, 1.5, len(latents))
        with contextlib.suppress(FloatingPointError):  # an operator fails out there
            found = _changes(lambda theta, z, y: densities(theta, latents[:, None] + z, y), theta, z, y).tocsr()
            links = found if links is None else links + found
    if links is None or not links.nnz:
        raise Unreadable("its log density is not finite near the starting values, or does not move with the effects")
    graph = sparse.block_array([[None, links], [links.T, None]])
    component = connected_components(graph, directed=False)[1]
    component[np.bincount(component)[component] == 1] = -1
    of_row, of_latent = np.split(component, [len(component) - len(z)])
    sizes = np.bincount(of_latent[of_latent >= 0])
    if sizes.max() > MAX_GENERAL_SLOTS:
        linked = ", ".join(f"`{name}`" for name in dict.fromkeys(names[of_latent == sizes.argmax()]))
        raise Unreadable(
            f"it needs independent clusters with at most {MAX_GENERAL_SLOTS} effects each, and the rows link more "
            f"elements of {linked}"
        )
    parts = np.split(of_row, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    filled = [_with_neighbours(part.reshape(shape)).ravel() for part, shape in zip(parts, shapes, strict=True)]
    return np.concatenate(filled), of_latent
