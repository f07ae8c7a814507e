"""How one model's effects are integrated out: an answer to each of four questions. `choose.py` gives the answers."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from pmcheck.errors import UnsupportedModelError
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import Parameters
from pmcheck.integration.effects_law import EffectsFamily
from pmcheck.integration.rules import Rule
from pmcheck.integration.sample import Sample, SampleBuilder

if TYPE_CHECKING:
    from pmcheck.integration.joint.system import JointSystem
    from pmcheck.integration.likelihood import MarginalLikelihood

MAX_REDRAWS = 50
DECLARED_POINTS = 24001
"""Of the grid on which a law that is not normal is inverted. The user's own graph gets a tenth as many."""


@dataclass(frozen=True, eq=False)
class Integrator:
    """It holds what is compiled or arranged once for a model, and nothing of any one data set."""

    hierarchy: Hierarchy
    density: Any
    """How a row's density is evaluated: a `CompiledDensity`, the user's graph as `GraphRows`, or `CorrelatedRows`."""
    system: JointSystem | None
    """How the effects are tied together: in one sparse system, or else in independent clusters."""
    family: EffectsFamily | None
    """What law they have, if not the normal."""
    rule: Rule
    """Which rule averages over them."""
    method: Callable[[Integrator, Sample], MarginalLikelihood]
    """The arithmetic that suits those four."""
    samples: SampleBuilder

    def on(self, sample: Sample) -> MarginalLikelihood:
        return self.method(self, sample)

    def given(self, y: np.ndarray, clusters: np.ndarray | None = None) -> MarginalLikelihood:
        """`y` is one data set or a stack of them. `clusters` keeps only some, numbered through the stack."""
        return self.on(self.samples(y, clusters))

    def by(self, rule: Rule) -> Integrator:
        return dataclasses.replace(self, rule=rule)

    def relabelled(self, **labels: Any) -> Integrator:
        """Clusters that were alike may differ in a new covariate, so samples are made afresh."""
        hierarchy = self.hierarchy.relabelled(**labels)
        family = self.family and dataclasses.replace(self.family, hierarchy=hierarchy)
        return dataclasses.replace(self, hierarchy=hierarchy, family=family, samples=SampleBuilder(hierarchy))

    @property
    def parameters(self) -> Parameters:
        """The hierarchy's parameters, followed by any of the family's."""
        return (self.family or self.hierarchy).parameters

    @property
    def family_name(self) -> str:
        return self.family.name if self.family else "normal"

    @property
    def changed_slots(self) -> list[int]:
        """Those whose normal law the family replaces."""
        return self.family.slots if self.family else []

    @property
    def cluster_slots(self) -> list[int]:
        """The slots whose effect is one value for a whole cluster."""
        return self.system.cluster_slots if self.system else list(range(self.hierarchy.n_slots))

    def quantiles(self, theta: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Map points of the unit cube (cluster slots, nodes) to the fitted law of z."""
        hierarchy = self.hierarchy
        z = special.ndtri(levels)
        if hierarchy.clusters.structure != "clustered":
            if not hierarchy.observed.all():
                raise UnsupportedModelError("it needs normal effects in a nested model")
        elif family := self.family:
            z[family.slots] = family.law.from_scores(theta[family.n_own :], z[family.slots])
        else:
            for effect, slot in ((e, slot) for e in hierarchy.effects if not e.normal for slot in e.slots):
                grid = (
                    np.sinh(np.linspace(-12, 12, DECLARED_POINTS // 10 + 1 if hierarchy.general else DECLARED_POINTS))
                    / 4
                )
                mass = np.exp(self.density.declared_law(theta, effect, slot, grid) - grid**2 / 2) * np.gradient(grid)
                z[slot] = np.interp(levels[slot], (np.cumsum(mass) - mass / 2) / mass.sum(), grid)
        return z

    def normal_scores(self, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Carry `z` (units, cluster slots, nodes) to the scale on which its fitted law is standard normal."""
        if (family := self.family) and not self.system:
            u = np.array(z)
            changed = z[:, family.slots].swapaxes(0, 1)
            u[:, family.slots] = family.law.normal_scores(theta[family.n_own :], changed).swapaxes(0, 1)
            return u
        if self.hierarchy.observed.all():
            return z
        scores = np.linspace(-6, 6, 2401)
        grid = self.quantiles(theta, np.tile(special.ndtr(scores), (z.shape[1], 1)))
        return np.stack([np.interp(z[:, s], grid[s], scores) for s in range(len(grid))], axis=1)

    def draw_latents(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.family.draw_latents(theta, rng) if self.family else rng.standard_normal(self.hierarchy.n_latents)

    def simulate(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Flat responses from new effects."""
        simulator = self.hierarchy.simulator
        for _ in range(MAX_REDRAWS):
            with contextlib.suppress(ValueError):  # a heavy tail can give a Poisson mean of 10¹⁹
                return simulator.draw(theta, self.draw_latents(theta, rng), rng)
        if self.family is None:
            raise UnsupportedModelError(self.hierarchy.outside_range)
        raise UnsupportedModelError(f"Under {self.family.name} the effects are too extreme for responses to be drawn.")
