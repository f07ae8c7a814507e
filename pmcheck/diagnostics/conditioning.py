"""A nested or crossed model given one draw of some of its effects, which leaves independent clusters.

A draw given the data is, together with the data, a draw from the model. So given it, the rows follow their law.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from pmcheck.hierarchy.groupings import Levels, groupings, reordered
from pmcheck.hierarchy.normal_form import Clusters, Hierarchy, Labels
from pmcheck.integration.integrator import Integrator

MAX_SLOTS = 3
"""The most effects that quadrature takes."""
LONG = 200
"""Following clusters row by row costs the square of their length. Longer ones say much about their effects."""
AFFORDABLE = 2_000_000
"""A sum of squared lengths that costs little, however long the clusters."""


def too_long(sizes: np.ndarray) -> bool:
    return bool(sizes @ sizes > max(AFFORDABLE, LONG * sizes.sum()))


def _slots(grouping: Levels) -> list[int]:
    return sorted(slot for effect in grouping.effects for slot in effect.slots)


def _can_stay(integrator: Integrator, grouping: Levels) -> bool:
    """Whether each level has one short vector of normal effects, which no other level's rows share."""
    hierarchy = integrator.hierarchy
    slots = _slots(grouping)
    if set(slots) & set(integrator.changed_slots) or not all(effect.normal for effect in grouping.effects):
        return False
    levels = grouping.of_row[hierarchy.observed]
    latents = hierarchy.clusters.index[hierarchy.observed][:, slots]
    places = (levels[:, None] * len(slots) + np.arange(len(slots)))[latents >= 0]
    latents = latents[latents >= 0]
    one_to_one = (
        len(np.unique(places * hierarchy.n_latents + latents)) == len(np.unique(places)) == len(np.unique(latents))
    )
    short = len(slots) <= MAX_SLOTS or hierarchy.is_gaussian
    return one_to_one and short and not too_long(np.bincount(levels[levels >= 0]))


def finest_grouping(integrator: Integrator) -> Levels | None:
    """The one that is integrated out. Its levels have the fewest rows, so a normal draw would suit them least."""
    able = [grouping for grouping in groupings(integrator.hierarchy) if _can_stay(integrator, grouping)]
    return max(able, key=lambda grouping: grouping.count, default=None)


@dataclass(frozen=True, eq=False)
class Conditioned:
    """The observed rows by the levels of the grouping that stays. Without one, each row is a cluster."""

    hierarchy: Hierarchy
    latents: np.ndarray
    """(rows, terms): the drawn latent that multiplies each cell of the design, or −1."""

    @classmethod
    def of(cls, hierarchy: Hierarchy, grouping: Levels | None) -> Conditioned:
        slots = _slots(grouping) if grouping else []
        rows = np.flatnonzero(hierarchy.observed)
        levels = grouping.of_row[rows] if grouping else np.full(len(rows), -1)
        cluster = np.unique(np.where(levels >= 0, levels, -1 - rows), return_inverse=True)[1]
        order = np.lexsort((hierarchy.source_row[rows], cluster))
        rows, cluster = rows[order], cluster[order]
        width = max(len(slots), 1)
        latent_of = np.arange((cluster[-1] + 1) * width).reshape(-1, width)
        places = np.full(hierarchy.n_slots + 1, -1)
        places[slots] = np.arange(len(slots))
        moved = reordered(dataclasses.replace(hierarchy, columns=(), labels=Labels()), rows, cluster, [])
        clusters = Clusters("clustered", moved.clusters.start, [], latent_of[cluster], latent_of)
        clustered = dataclasses.replace(moved, slot=places[hierarchy.slot], clusters=clusters)
        drawn = (hierarchy.slot >= 0) & (clustered.slot < 0)
        return cls(clustered, np.where(drawn, hierarchy.clusters.index[rows][:, hierarchy.slot], -1))

    def given(self, z: np.ndarray) -> Hierarchy:
        return dataclasses.replace(self.hierarchy, design=self.hierarchy.design * np.r_[z, 1.0][self.latents])
