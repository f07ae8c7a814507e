"""Find the clusters from which effects each row depends on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmcheck.errors import UnsupportedModelError
from pmcheck.graph.variables import Random, element_labels
from pmcheck.hierarchy.groupings import by_key, determines
from pmcheck.hierarchy.normal_form import Effect
from pmcheck.limits import MAX_MEMBERSHIPS, MAX_SLOTS, MAX_SMOOTH_CELLS

BAMBI_GROUPING = "__factor_dim"
"""How Bambi ends the name of the dimension that indexes a grouping's levels."""


@dataclass(frozen=True)
class Grouping:
    """`index[row, slot]` is the latent that fills each slot of each row, or −1."""

    effects: tuple[Effect, ...]
    index: np.ndarray
    cluster: np.ndarray
    labels: list[str]
    latent_of: np.ndarray | None
    """For each cluster its latent in each slot, when every cluster has just one."""
    structure: str


def _split(
    variable: Random, rows: np.ndarray, elements: np.ndarray, by_axis: bool
) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
    """The axes that index clusters, and each element's level on those and its column on the others."""
    shape = variable.start.shape
    axes = range(len(shape))
    options = [tuple(axes), *(tuple(a for a in axes if a != left) for left in axes if len(shape) > 2)]
    options += [(a,) for a in sorted(axes, key=lambda a: -shape[a]) if shape[a] > 1]
    if by_axis and len(options) > 1:
        options = options[1:]
    if variable.kind.endswith("MvNormal"):
        options = [tuple(axes[:-1])]
    positions = np.indices(shape).reshape(len(shape), -1)

    def flat(chosen: Sequence[int]) -> np.ndarray:
        sizes = [shape[a] for a in chosen]
        return np.ravel_multi_index(tuple(positions[list(chosen)]), sizes) if chosen else 0 * positions[0]

    best = next((o for o in options if determines(rows, flat(o)[elements])), options[min(1, len(options) - 1)])
    return best, flat(best), flat([a for a in axes if a not in best])


def _ranked(n_rows: int, rows: np.ndarray, elements: np.ndarray) -> np.ndarray:
    """(rows, width): each row's elements side by side, padded with −1. `rows` is sorted."""
    counts = np.bincount(rows, minlength=n_rows)
    rank = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    block = np.full((n_rows, rank.max() + 1), -1)
    block[rows, rank] = elements
    return block


def _is_shared(block: np.ndarray, level: np.ndarray) -> bool:
    """Whether rows touch many of the levels, or runs of neighbours, as they touch a basis and not a few memberships."""
    levels = np.where(block >= 0, level[block], -1)
    count = (levels >= 0).sum(axis=1)
    lowest = np.where(levels >= 0, levels, level.max() + 1).min(axis=1)
    banded = (count >= 3) & (levels.max(axis=1) - lowest + 1 == count)
    most = np.median(count) > max((level.max() + 1) / 2, 1)
    return bool(count.max() > MAX_MEMBERSHIPS or banded.mean() > 0.6 or most)


def _require_usable(effects: Sequence[Effect], n_rows: int) -> None:
    smooth = [effect for effect in effects if effect.smooth]
    for effect in smooth:
        shared = (
            f"Each row depends on up to {len(effect.slots)} of the {len(effect.level)} elements of `{effect.name}`, as "
            "with a spline, a Gaussian process basis, a random walk or shrunken regression coefficients."
        )
        if len(smooth) == len(effects):
            raise UnsupportedModelError(f"{shared} These are not effects of clusters, and the model has no others.")
        if not effect.normal:
            others = [other.name for other in effects if not other.smooth]
            raise UnsupportedModelError(
                f"{shared} Such a term is integrated out only if it is normal. With effects={others} its elements "
                "are estimated as parameters."
            )
        if n_rows * sum(len(other.slots) for other in effects) ** 2 > MAX_SMOOTH_CELLS:
            most = math.isqrt(MAX_SMOOTH_CELLS // n_rows)
            raise UnsupportedModelError(
                f"{shared} With {n_rows:,} rows the limit is {most} in all. Use a smaller basis."
            )
    if (n_slots := sum(len(effect.slots) for effect in effects if not effect.smooth)) > MAX_SLOTS:
        names = ", ".join(f"`{effect.name}`" for effect in effects if not effect.smooth)
        raise UnsupportedModelError(f"Each row depends on {n_slots} effects ({names}). The limit is {MAX_SLOTS}.")


def _components(index: np.ndarray, level_of: np.ndarray) -> np.ndarray:
    """Number the sets of rows that share no level. A row without effects is a set of its own."""
    levels = np.where(index >= 0, level_of[index], -1)
    anchor = levels.max(axis=1)
    n = level_of.max() + 1
    rows, slots = np.nonzero((levels >= 0) & (levels != anchor[:, None]))
    graph = sparse.coo_array((np.ones(len(rows), dtype=bool), (anchor[rows], levels[rows, slots])), shape=(n, n))
    component = connected_components(graph, directed=False)[1][anchor].astype(np.int64)
    component[anchor < 0] = n + np.arange((anchor < 0).sum())
    used = np.bincount(component) > 0
    return (np.cumsum(used) - 1)[component]


def group(
    variables: Sequence[Random],
    n_rows: int,
    rows: np.ndarray,
    latents: np.ndarray,
    by_axis: bool,
) -> Grouping:
    """Arrange the (row, latent) pairs, where latents number the effects' elements end to end.

    Each element of a matrix of effects is a level of its own if rows allow that, unless `by_axis` is set.
    """
    n_latents = sum(v.start.size for v in variables)
    pairs = np.sort(rows * n_latents + latents)
    rows, latents = np.divmod(pairs[np.r_[True, pairs[1:] != pairs[:-1]]], n_latents)
    columns: list[np.ndarray] = []
    levels_of = []
    effects = []
    offset = n_levels = 0
    for variable in variables:
        size = variable.start.size
        own = (latents >= offset) & (latents < offset + size)
        at = rows[own]
        elements = latents[own] - offset
        axes, level, column = _split(variable, at, elements, by_axis)
        other = [labels for a, labels in enumerate(variable.labels) if a not in axes]
        names = element_labels(variable.name, other)
        blocks = {
            c: _ranked(n_rows, at[column[elements] == c], elements[column[elements] == c])
            for c in np.flatnonzero(np.bincount(column[elements])).tolist()
        }
        smooth = variable.kind == "RandomWalk" or any(b.shape[1] > 1 and _is_shared(b, level) for b in blocks.values())
        if smooth:
            axes, level, names = tuple(range(variable.start.ndim)), np.arange(size), [variable.name]
            blocks = {0: _ranked(n_rows, at, elements)}
        first_slot = len(columns)
        columns += [slot for block in blocks.values() for slot in np.where(block >= 0, block + offset, -1).T]
        slot_names = [names[c] for c, block in blocks.items() for _ in block.T]
        level_labels = variable.labels[axes[0]]
        if len(axes) > 1:
            level_labels = [name[1:-1] for name in element_labels("", [variable.labels[a] for a in axes])]
        slots = tuple(range(first_slot, len(columns)))
        effects.append(
            Effect(
                variable.name,
                variable.kind,
                variable.is_normal,
                variable.start.shape,
                offset,
                slots,
                tuple(slot_names),
                level,
                level_labels,
                str(variable.dims[axes[0]] or variable.name).removesuffix(BAMBI_GROUPING),
                smooth,
                variable.sums_to_zero,
            )
        )
        levels_of.append(level + n_levels)
        offset = offset + size
        n_levels = n_levels + math.prod(variable.start.shape[a] for a in axes)
    _require_usable(effects, n_rows)
    return _clustered(effects, np.column_stack(columns), np.concatenate(levels_of))


def _clustered(effects: Sequence[Effect], index: np.ndarray, level_of: np.ndarray) -> Grouping:
    """The clusters take their labels and their order from the first effect that has one level in each."""
    cluster = _components(index, level_of)
    n_clusters = cluster.max() + 1
    filled = index.T >= 0
    single = np.array([determines(cluster[f], column[f]) for column, f in zip(index.T, filled, strict=True)])
    single[[slot for effect in effects if effect.smooth for slot in effect.slots]] = False
    tops = [effect for effect in effects if effect.slots and single[list(effect.slots)].all()]
    latent_of = np.column_stack([by_key(cluster, column, n_clusters)[:-1] for column in index.T])
    labels = [f"cluster {k}" for k in range(n_clusters)]
    place = level_of.max() + 1 + np.arange(n_clusters)
    for effect in reversed(tops):
        found = latent_of[:, effect.slots].max(axis=1)
        place[found >= 0] = level_of[found[found >= 0]]
        for k, level in zip(np.flatnonzero(found >= 0), effect.level[found[found >= 0] - effect.offset], strict=True):
            labels[k] = effect.level_labels[level]
    order = np.argsort(place)
    structure = "clustered" if single.all() else "nested" if tops and n_clusters > 1 else "crossed"
    by_cluster = latent_of[order] if single.all() else None
    return Grouping(
        tuple(effects), index, np.argsort(order)[cluster], [labels[k] for k in order], by_cluster, structure
    )
