"""A model with several groupings, seen through each of them in turn.

A view is the same hierarchy with its rows sorted by one grouping's levels, which then stand where the clusters stood.
So a cause is written once, for clusters. The levels of a view are not independent of each other.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pmcheck import policy
from pmcheck.hierarchy.covariates import Covariate
from pmcheck.hierarchy.normal_form import Clusters, Effect, Hierarchy, View

NO_LEVEL = "(none)"
"""The label of the rows that a grouping does not reach."""


@dataclass(frozen=True, eq=False)
class Levels:
    """One grouping: each row's level, or −1, and the effects that have those levels."""

    name: str
    of_row: np.ndarray
    labels: list[str]
    effects: tuple[Effect, ...] = ()

    @property
    def count(self) -> int:
        return int(np.count_nonzero(np.bincount(self.of_row[self.of_row >= 0])))


def _slot_levels(hierarchy: Hierarchy, effect: Effect) -> np.ndarray:
    """(rows, the effect's slots)."""
    latents = hierarchy.clusters.index[:, effect.slots]
    return np.where(latents >= 0, effect.level[np.maximum(latents - effect.offset, 0)], -1)


def _row_levels(hierarchy: Hierarchy, effect: Effect) -> np.ndarray:
    """A row with several memberships goes to the one with most weight. Equal ones take turns."""
    levels = _slot_levels(hierarchy, effect)
    if levels.shape[1] == 1:
        return levels[:, 0]
    rows = np.arange(len(levels))
    weights = np.column_stack([np.abs(hierarchy.design[:, hierarchy.slot == s]).sum(axis=1) for s in effect.slots])
    weights[rows, rows % len(effect.slots)] *= 1 + 1e-9
    return levels[rows, np.where(levels >= 0, weights, -1).argmax(axis=1)]


def by_key(keys: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """One of the values of each key below `size`, and then −1, which is also what a key without values gets."""
    table = np.full(size + 1, -1)
    known = (keys >= 0) & (values >= 0)
    table[keys[known]] = values[known]
    return table


def determines(keys: np.ndarray, values: np.ndarray) -> bool:
    """Whether all rows with one key have one value."""
    return bool((by_key(keys, values, keys.max(initial=0) + 1)[keys] == values).all())


def _same_levels(grouping: Levels, other: np.ndarray) -> bool:
    """Whether `other` names the grouping's levels one to one, in all the rows that it reaches."""
    ours, theirs = grouping.of_row[other >= 0], other[other >= 0]
    return bool(ours.min() >= 0) and determines(ours, theirs) and determines(theirs, ours)


def groupings(hierarchy: Hierarchy) -> list[Levels]:
    """Effects that divide the rows alike share a grouping, under the name of the first."""
    if hierarchy.clusters.structure == "clustered":
        return [Levels(hierarchy.grouping, hierarchy.cluster, hierarchy.clusters.labels, hierarchy.effects)]
    by_row = {effect: _row_levels(hierarchy, effect) for effect in hierarchy.group_effects if effect.slots}
    by_row = {effect: levels for effect, levels in by_row.items() if levels[hierarchy.observed].max() >= 0}
    found: list[Levels] = []
    for effect in sorted(by_row, key=lambda effect: (by_row[effect][hierarchy.observed] < 0).sum()):
        levels = np.where(hierarchy.observed, by_row[effect], -1)
        for k, known in enumerate(found):
            if len(effect.level_labels) <= len(known.labels) and _same_levels(known, levels):
                renamed = by_key(levels, known.of_row, len(effect.level_labels))[by_row[effect]]
                of_row = np.where(known.of_row >= 0, known.of_row, renamed)  # for the rows of its own density
                found[k] = dataclasses.replace(known, of_row=of_row, effects=(*known.effects, effect))
                break
        else:
            name = effect.name if effect.grouping in [known.name for known in found] else effect.grouping
            found.append(Levels(name, by_row[effect], effect.level_labels, (effect,)))
    return sorted(found, key=lambda grouping: grouping.effects[0].offset)


def stray_rows(hierarchy: Hierarchy, inner: Levels, outer: Levels) -> np.ndarray:
    """A mask of the rows that are not in the outer level where most rows of their inner level are."""
    known = hierarchy.observed & (inner.of_row >= 0) & (outer.of_row >= 0)
    pairs, counts = np.unique(inner.of_row[known] * len(outer.labels) + outer.of_row[known], return_counts=True)
    parent = by_key(*np.divmod(pairs[np.argsort(counts, kind="stable")], len(outer.labels)), len(inner.labels))
    return known & (parent[inner.of_row] != outer.of_row)


def nearly_nested(hierarchy: Hierarchy) -> Iterator[tuple[Levels, Levels, np.ndarray]]:
    """The pairs of groupings that a few rows keep from being nested, with a mask of those rows."""
    for pair in itertools.combinations(groupings(hierarchy), 2):
        outer, inner = sorted(pair, key=lambda grouping: grouping.count)
        stray = stray_rows(hierarchy, inner, outer)
        with_company = (hierarchy.observed & (inner.of_row >= 0)).sum() - inner.count
        if 0 < stray.sum() <= policy.STRAY_ROWS * with_company:
            yield inner, outer, stray


def reordered(hierarchy: Hierarchy, rows: np.ndarray, cluster: np.ndarray, labels: list[str]) -> Hierarchy:
    """The same model with its rows in another order, and these clusters. It is for reading, not for fitting."""
    order = slice(None) if np.array_equal(rows, np.arange(len(hierarchy.design))) else rows  # a slice copies nothing
    start = np.r_[0, np.cumsum(np.bincount(cluster))]
    moved = dataclasses.replace(
        hierarchy,
        columns=tuple(dataclasses.replace(column, values=column.values[order]) for column in hierarchy.columns),
        design=hierarchy.design[order],
        data=hierarchy.data[order],
        response_index={column: index[order] for column, index in hierarchy.response_index.items()},
        observed=hierarchy.observed[order],
        source_row=hierarchy.source_row[order],
        clusters=Clusters("regrouped", start, labels, hierarchy.clusters.index[order], None),
    )

    def follow(covariates: dict[str, Covariate]) -> dict[str, Covariate]:
        return {name: Covariate.of(moved, name, c.values[order], c.levels) for name, c in covariates.items()}

    own = hierarchy.labels
    return moved.relabelled(
        covariates=follow(own.covariates),
        omitted=follow(own.omitted),
        in_tail=follow(own.in_tail),
        mean_columns={name: values[order] for name, values in own.mean_columns.items()},
    )


def _view(hierarchy: Hierarchy, grouping: Levels, speaks_for_rows: bool, parts: tuple[str, ...] = ()) -> Hierarchy:
    seen = np.isin(grouping.of_row, grouping.of_row[hierarchy.observed])
    of_row = np.where(seen, grouping.of_row, grouping.of_row[hierarchy.observed][0])  # a density row without data
    levels, cluster = np.unique(of_row, return_inverse=True)
    latent_of = np.full((len(levels), hierarchy.n_slots), -1)
    slots = []
    for effect in grouping.effects:
        own = by_key(np.where(hierarchy.observed, cluster, -1), _row_levels(hierarchy, effect), len(levels))[:-1]
        by_slot = _slot_levels(hierarchy, effect)
        for name in dict.fromkeys(effect.slot_names):  # the memberships of one effect share a name
            alike = [k for k, other in enumerate(effect.slot_names) if other == name]
            latents = hierarchy.clusters.index[:, [effect.slots[k] for k in alike]]
            slots.append(effect.slots[alike[0]])
            latent_of[:, slots[-1]] = by_key(by_slot[:, alike], latents, len(effect.level_labels))[own]
    rows = np.lexsort((hierarchy.source_row, cluster))
    labels = [grouping.labels[level] if level >= 0 else NO_LEVEL for level in levels]
    moved = reordered(hierarchy, rows, cluster, labels)
    view = View(grouping.name, tuple(sorted(slots)), rows, speaks_for_rows, parts or (grouping.name,))
    return dataclasses.replace(
        moved,
        columns=tuple(column for column in moved.columns if set(column.loadings) <= set(slots)),
        clusters=dataclasses.replace(moved.clusters, latent_of=latent_of, view=view),
    )


def _fitness_for_rows(hierarchy: Hierarchy, grouping: Levels) -> tuple[bool, bool, bool, int]:
    """Rows are best followed within the finest grouping by which the table was kept, as a subject's trials are."""
    levels = hierarchy.in_users_order(grouping.of_row)
    together = (levels[1:] == levels[:-1]).mean() > policy.KEPT_TOGETHER
    return grouping.count >= policy.MIN_CLUSTERS, grouping.count < 0.75 * len(levels), bool(together), grouping.count


def _cells(hierarchy: Hierarchy, first: Levels, second: Levels) -> Levels | None:
    """One grouping by another, unless that is one of the two, or each row."""
    rows = hierarchy.observed & (first.of_row >= 0) & (second.of_row >= 0)
    keys, cell, sizes = np.unique(
        first.of_row[rows] * len(second.labels) + second.of_row[rows], return_inverse=True, return_counts=True
    )
    if not rows[hierarchy.observed].all() or (sizes[cell] > 1).mean() < policy.MIN_REPLICATED:
        return None
    if min(stray_rows(hierarchy, *pair).mean() for pair in ((first, second), (second, first))) <= policy.STRAY_ROWS:
        return None
    of_row = np.full(len(rows), -1)
    of_row[rows] = cell
    labels = [
        f"{first.labels[a]}:{second.labels[b]}" for a, b in zip(*np.divmod(keys, len(second.labels)), strict=True)
    ]
    return Levels(f"{first.name}:{second.name}", of_row, labels)


def _views(hierarchy: Hierarchy) -> Iterator[Hierarchy]:
    own = groupings(hierarchy)
    if hierarchy.clusters.structure != "clustered":
        first = max(own, key=lambda grouping: _fitness_for_rows(hierarchy, grouping))
        for grouping in sorted(own, key=lambda grouping: grouping is not first):
            yield _view(hierarchy, grouping, grouping is first)
    known = list(own)

    def is_new(grouping: Levels) -> bool:
        return not any(_same_levels(other, grouping.of_row) for other in known)

    for name, covariate in hierarchy.labels.omitted.items():
        grouping = Levels(name, np.where(hierarchy.observed, covariate.values, -1).astype(int), list(covariate.levels))
        if is_new(grouping) and grouping.count < (1 - policy.MIN_REPLICATED / 2) * hierarchy.observed.sum():
            known.append(grouping)
            yield _view(hierarchy, grouping, False)
    for pair in itertools.combinations(list(known), 2):
        if (cells := _cells(hierarchy, *pair)) and is_new(cells):
            known.append(cells)
            yield _view(hierarchy, cells, False, (pair[0].name, pair[1].name))


def _all_views(hierarchy: Hierarchy) -> list[Hierarchy]:
    has_views = not (hierarchy.clusters.view or hierarchy.correlation or hierarchy.general or hierarchy.kinked)
    if has_views and not hierarchy.views:
        hierarchy.views.extend(list(_views(hierarchy)))
    return hierarchy.views


def own_views(hierarchy: Hierarchy) -> list[Hierarchy]:
    """One for each grouping, and first the one that speaks for the rows. A clustered model is its own only view."""
    return [view for view in _all_views(hierarchy) if view.own_slots] or [hierarchy]


def omitted_views(hierarchy: Hierarchy) -> list[Hierarchy]:
    """One for each grouping that has no effect in the model: those that the user gave, and one grouping by another."""
    return [view for view in _all_views(hierarchy) if not view.own_slots]


def view_named(hierarchy: Hierarchy, name: str) -> Hierarchy | None:
    """By the name of a grouping, or of one of its effects."""
    for view in own_views(hierarchy):
        effects = [effect for effect in view.effects if set(effect.slots) & set(view.own_slots)]
        if name == view.grouping or any(name in (e.name, e.grouping, *e.slot_names) for e in effects):
            return view
    return None
