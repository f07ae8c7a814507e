"""The effects of clusters that the fit has no rows of: how many new rows need, and draws from their fitted law."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import special

from pmcheck.editing.rows.matching import indexes_in
from pmcheck.errors import DataError
from pmcheck.estimation.fitted import Fitted
from pmcheck.graph.evaluate.program import Program
from pmcheck.graph.variables import Random, Variables
from pmcheck.hierarchy.normal_form import Effect, Hierarchy
from pmcheck.limits import MAX_ROWS

STRATUM = 20
"""For an even spread of draws, so many are made for each that is kept."""


def level_axis(effect: Effect) -> int:
    level = effect.level.reshape(effect.shape)
    return next((axis for axis in range(level.ndim) if np.ptp(level, axis=axis).any()), 0)


def levels_needed(
    variables: Variables, hierarchy: Hierarchy, values: Mapping[Variable, np.ndarray]
) -> dict[str, int | None]:
    """For each effect that the new values take beyond its levels, how many it needs. None, if it has one a row."""
    free = {v.name: v for v in variables.free}
    observed = variables.observed[0]
    effects = {free[effect.name]: effect for effect in hierarchy.group_effects if not effect.extras}
    needed: dict[str, int | None] = {}
    reached: set[Random] = set()
    for indexed, index in indexes_in([observed.law, *(v.law for v in effects)]):
        inside = [v for v in variables.parents([indexed]) if v in effects]
        reached.update(inside)
        if variables.parents([index]) or not (read := [v for v in ancestors([index]) if v in values]):
            continue
        before, now = (
            Program(read, [index])(*given)[0] for given in ([v.get_value() for v in read], map(values.get, read))
        )
        names = ", ".join(f"`{v.name}`" for v in read)
        if now.min() < 0 <= before.min():
            raise DataError(f"{names} makes a negative index. New clusters are numbered on from the last fitted one.")
        if now.max() > MAX_ROWS:
            raise DataError(f"{names} makes the index {now.max():,}. Number new clusters on from the last fitted one.")
        for v in inside:
            n_levels = v.start.shape[level_axis(effects[v])]
            by_cluster = [
                d for d in ancestors([indexed, v.law]) if d in values and d.ndim and len(d.get_value()) == n_levels
            ]
            longer = [len(values[d]) for d in by_cluster if n_levels != observed.start.size]
            if (size := max([int(now.max()) + 1, *longer, needed.get(v.name) or 0])) > n_levels > before.max():
                needed[v.name] = size
    return needed | {v.name: None for v in effects if v not in reached and v.start.shape == observed.start.shape}


class Latents:
    """Lays the latents out for each of the user's variables, with fresh draws for the levels that had no rows."""

    def __init__(self, fit: Fitted, needed: Mapping[str, int | None], shape: tuple[int, ...]) -> None:
        hierarchy = fit.hierarchy
        self.family = fit.integrator.family
        informed = np.isin(np.arange(hierarchy.n_latents), hierarchy.clusters.index)
        self.places: list[np.ndarray] = []
        """For each variable, the latent behind each element. Fresh ones follow those of the fit."""
        self.changed: dict[int, list[np.ndarray]] = {}
        """For each dimension of the family, the clusters that are fresh and their latents."""
        self.count = hierarchy.n_latents
        for effect in hierarchy.effects:
            for name, part, own in effect.variables:
                places = np.arange(part.start, part.stop)
                places = np.where(informed[part] | (not effect.normal) | effect.smooth, places, -1).reshape(own)
                if name in needed and (size := needed[name]) is not None:
                    more = [(0, (size - n) * (axis == level_axis(effect))) for axis, n in enumerate(own)]
                    places = np.pad(places, more, constant_values=-1) if effect.normal else places
                elif name in needed and effect.normal:
                    places = np.full(shape, -1)
                fresh = places < 0
                places[fresh] = self.count + np.arange(fresh.sum())
                self.count += int(fresh.sum())
                self.places.append(places)
                if self.family and fresh.any() and not effect.extras:
                    self._follow_family(effect, places, hierarchy.n_latents)
        self.n_fresh = self.count - hierarchy.n_latents

    def _follow_family(self, effect: Effect, places: np.ndarray, first: int) -> None:
        assert self.family is not None
        by_level = np.moveaxis(places, level_axis(effect), 0).reshape(places.shape[level_axis(effect)], -1)
        latent_of = self.family.grouped.clusters.latent_of
        assert latent_of is not None
        for dimension, slot in enumerate(self.family.slots):
            if slot in effect.slots:
                column = by_level[:, int(np.argwhere(by_level == latent_of[:, slot].max())[0, 1])]
                self.changed[dimension] = [np.flatnonzero(column >= first), column[column >= first] - first]

    def fresh(self, theta: np.ndarray, n: int, rng: np.random.Generator, evenly: bool = False) -> np.ndarray:
        """(n, fresh latents). Drawn `evenly`, their means over the n draws are nearly exact."""
        z = rng.standard_normal((n, self.n_fresh))
        if evenly:
            z = special.ndtri((z.argsort(axis=0) + 0.5) / n)
        if self.family and self.changed:
            clusters = np.unique(np.concatenate([own for own, _ in self.changed.values()]))
            eta = theta[self.family.n_own :]
            if evenly:
                pool = self.family.law.draw(eta, n * STRATUM, rng)
                pool = pool[:, pool[0].argsort()[STRATUM // 2 :: STRATUM]]
                drawn = (pool - pool.mean(axis=1, keepdims=True))[:, rng.random((n, len(clusters))).argsort(axis=0)]
            else:
                drawn = self.family.law.draw(eta, n * len(clusters), rng).reshape(-1, n, len(clusters))
            for dimension, (own, latents) in self.changed.items():
                z[:, latents] = drawn[dimension][:, np.searchsorted(clusters, own)]
        return z

    def arrays(self, known: np.ndarray, fresh: np.ndarray) -> list[np.ndarray]:
        z = np.concatenate([known, fresh])
        return [z[places] for places in self.places]
