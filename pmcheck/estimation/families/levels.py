"""Fit a family where a pass over the rows is dear: in a nested or crossed model, and on the general route."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy

from pmcheck.estimation.climbing import ascend
from pmcheck.estimation.diagnosis import Estimate
from pmcheck.estimation.families import mixture_starts
from pmcheck.estimation.families.search import LocalMaximum, lifted, source_of_starts
from pmcheck.estimation.objective import Objective
from pmcheck.families.base import Family
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.choose import family_integrator
from pmcheck.integration.effects_law import EffectsFamily, changed_slots
from pmcheck.integration.likelihood import MarginalLikelihood

STARTS_A_COMPONENT = 3
REACH = 4.0
"""While θ is held, η stays this near the law's own start, so that the joint climb does not begin on an edge."""


class LevelSearch:
    """The starts are tried at the normal fit's θ, where they cost next to nothing. The best is then climbed in full."""

    def __init__(self, hierarchy: Hierarchy, family: Family, estimator: str, nodes: int | str = "auto") -> None:
        slots = changed_slots(hierarchy, family)
        self.family = EffectsFamily(hierarchy, family, family.law(len(slots)), slots)
        self.integrator = family_integrator(self.family, nodes)
        self.estimator = estimator

    def _shape(self, likelihood: MarginalLikelihood, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        law = self.family.law
        if not len(law.start):
            return law.start
        rng = source_of_starts(law, rng)
        starts = law.starts(rng)
        if mixture := self.family.mixture:
            common = mixture.spread == "common"
            starts += [
                mixture.packed(mixture_starts.scattered(mixture.k, law.dimensions, common, rng))
                for _ in range(STARTS_A_COMPONENT * mixture.k)
            ]
        bounds = scipy.optimize.Bounds(law.start - REACH, law.start + REACH)
        gain = likelihood.shape_gain(theta)
        options = {"method": "L-BFGS-B", "bounds": bounds, "options": {"ftol": 1e-4, "eps": 1e-5, "maxiter": 30}}
        found = [
            scipy.optimize.minimize(lambda eta: -gain(eta), start.clip(bounds.lb, bounds.ub), **options)
            for start in starts
        ]
        return min(found, key=lambda each: np.nan_to_num(each.fun, nan=np.inf)).x

    def __call__(self, normal: Estimate, rng: np.random.Generator) -> LocalMaximum:
        theta = lifted(self.family.hierarchy, normal.optimum.theta, normal.restart, self.family.slots)
        objective = Objective(likelihood := self.integrator.on(normal.likelihood.sample), self.estimator)
        with np.errstate(all="ignore"):
            optimum = ascend(objective, np.r_[theta, self._shape(likelihood, theta, rng)], 60)
            objective = objective.of(likelihood.refined(optimum.theta))
            if objective.likelihood.rule.supersedes(likelihood.rule):
                optimum = ascend(objective, optimum.theta, 60)
            return LocalMaximum(objective, dataclasses.replace(optimum, value=objective.value(optimum.theta)))
