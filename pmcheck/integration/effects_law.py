"""What law the effects have, where it is not the normal: a family, in some of the user's slots."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.families.base import Family, Law, etas
from pmcheck.families.mixture import MixtureLaw
from pmcheck.hierarchy.groupings import own_views
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import Parameters, thetas
from pmcheck.kernels.expr import Node, substitute
from pmcheck.kernels.forward_mode import ForwardModeMap
from pmcheck.kernels.native import SmoothMap


@dataclass(frozen=True, eq=False)
class _WithShape(Parameters):
    @functools.cached_property
    def to_reported(self) -> SmoothMap:
        return ForwardModeMap(list(self.reported.values()), thetas(len(self)))


def changed_slots(hierarchy: Hierarchy, family: Family) -> list[int]:
    """The slots whose law the family replaces. It refuses a model in which that cannot be done."""
    if hierarchy.correlation is not None:
        raise UnsupportedModelError(f"{family.name} needs rows that are independent given the effects.")
    if hierarchy.kinked:
        raise UnsupportedModelError(f"{family.name} needs a density without a kink.")
    for effect in (e for e in hierarchy.effects if not e.normal):
        raise UnsupportedModelError(
            f"A family replaces a normal law, but `{effect.name}` is declared as {effect.law}. Declare it normal."
        )
    names = hierarchy.slot_names
    views = own_views(hierarchy)
    offered = sorted(slot for view in views for slot in view.own_slots)  # of several memberships, the first
    chosen = set(offered if family.effect is None else ())
    for wanted in family.effects if family.effect is not None else ():
        found = [s for s, name in enumerate(names) if name == wanted]
        found = found or [s for e in hierarchy.effects if e.name == wanted for s in e.slots]
        found = found or [s for s, n in enumerate(names) if n.endswith(f"[{wanted}]") or n.startswith(f"{wanted}|")]
        found = found or [s for view in views if view.grouping == wanted for s in view.own_slots]
        if not found:
            raise DataError(f"`{wanted}` is not an effect of this model. Its effects are {', '.join(names)}.")
        chosen.update(set(found) & set(offered))
    if not chosen:
        raise DataError(f"effect= names no effect. The model's effects are {', '.join(names)}.")
    if hierarchy.clusters.structure != "clustered" and len(chosen) > 1:
        example = dataclasses.replace(family, effect=names[min(chosen)]).name
        raise UnsupportedModelError(
            f"The effects are {hierarchy.clusters.structure}, so a family can change only one of them. Choose from "
            f'{", ".join(names[slot] for slot in offered)}, as in "{example}".'
        )
    return sorted(chosen)


@dataclass(frozen=True, eq=False)
class EffectsFamily:
    """Its `parameters` are the hierarchy's θ followed by the law's η."""

    hierarchy: Hierarchy
    asked: Family
    law: Law
    slots: list[int]
    """Those whose normal law it replaces."""

    @property
    def name(self) -> str:
        return self.asked.name

    @property
    def n_own(self) -> int:
        """Where η starts."""
        return len(self.hierarchy.parameters)

    @property
    def normal_slots(self) -> list[int]:
        return [s for s in range(self.hierarchy.n_slots) if s not in self.slots]

    @property
    def mixture(self) -> MixtureLaw | None:
        return self.law if isinstance(self.law, MixtureLaw) else None

    @property
    def is_discrete(self) -> bool:
        return self.mixture is not None and self.mixture.spread == "none"

    @property
    def grouped(self) -> Hierarchy:
        """The model, seen by the grouping whose law is changed."""
        return next(view for view in own_views(self.hierarchy) if self.slots[0] in view.own_slots)

    @functools.cached_property
    def latents(self) -> np.ndarray:
        """Those of the first changed effect, over all its memberships."""
        names = self.hierarchy.slot_names
        index = self.hierarchy.clusters.index[:, [s for s, name in enumerate(names) if name == names[self.slots[0]]]]
        return np.unique(index[index >= 0])

    def in_theta(self, nodes: list[Node]) -> list[Node]:
        """Expressions in η, with η in its place after θ."""
        m = len(self.law.start)
        return substitute(nodes, dict(zip(etas(m), thetas(self.n_own + m)[self.n_own :], strict=True)))

    @property
    def effect_names(self) -> list[str]:
        return [self.hierarchy.slot_names[s] for s in self.slots]

    @functools.cached_property
    def parameters(self) -> Parameters:
        own = self.hierarchy.parameters
        law = self.law
        reported, canonical = (
            dict(zip(view, self.in_theta(list(view.values())), strict=True))
            for view in (law.reported(self.effect_names), law.canonical(self.effect_names))
        )
        if clash := set(reported) & set(own.reported) or set(canonical) & set(own.canonical):
            raise DataError(f"The family {self.name} needs the name `{min(clash)}`, which the model uses. Rename it.")
        (prior,) = self.in_theta([law.log_prior(etas(len(law.start)))])
        return _WithShape(
            [*own.names, *canonical],
            np.r_[own.start, law.start],
            np.r_[own.bounded, np.ones(len(law.start), dtype=bool)],
            own.blocks,
            own.reported | reported,
            own.canonical | canonical,
            own.log_prior if isinstance(own.log_prior, str) else own.log_prior + prior,
            own.log_jacobian,
            own.natural and (*own.natural, *canonical.values()),
        )

    def draw_effects(self, theta: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """(n, slots)."""
        z = rng.standard_normal((n, self.hierarchy.n_slots))
        z[:, self.slots] = self.law.draw(theta[self.n_own :], n, rng).T
        return z

    def draw_latents(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        hierarchy = self.hierarchy
        if hierarchy.clusters.latent_of is None:
            z = rng.standard_normal(hierarchy.n_latents)
            z[self.latents] = self.law.draw(theta[self.n_own :], len(self.latents), rng)[0]
            return z
        z = rng.standard_normal(hierarchy.n_latents + 1)
        z[hierarchy.clusters.latent_of] = self.draw_effects(theta, hierarchy.n_clusters, rng)
        return z[:-1]
