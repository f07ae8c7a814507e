"""Climb to a maximum from one start, with most steps on a cheaper form of the likelihood where there is one."""

from __future__ import annotations

import math

import numpy as np

from pmcheck.estimation.newton import Optimum, maximise
from pmcheck.estimation.objective import Objective
from pmcheck.estimation.steered import steer

ROUGH_GAIN = 0.0025
"""A rough climb ends at this gain. With few nodes it would go on for many steps that only follow the rule's error."""
WITHIN_A_STEP = 0.5
"""After a Newton step with a smaller decrement, the full rule mostly needs just one more."""
CHEAP_STEPS = 25
"""A coarse rule that has not settled by then is following its own error."""


def climb(objective: Objective, start: np.ndarray, hessian: np.ndarray | None = None, rough: bool = False) -> Optimum:
    """`rough` says that the result only serves to rank models, which saves a step where steps are dear."""
    likelihood = objective.likelihood
    bounded = objective.parameters.bounded
    if likelihood.integrator.family:
        return ascend(objective, start)
    resolution = max(likelihood.rule.resolution, ROUGH_GAIN * rough)
    previous = math.inf
    if (cheaper := objective.cheaper) and not likelihood.cheap_hessian:
        if (top := steer(objective, cheaper, start, hessian, rough)).steered:
            return top
        start = top.theta
    elif cheaper:
        coarse = cheaper.likelihood.rule.resolution
        near = maximise(cheaper, start, bounded, limit=CHEAP_STEPS, resolution=max(coarse, WITHIN_A_STEP))
        if near.converged and near.decrement < math.inf:
            start, previous = near.theta, near.decrement
        else:
            start = max(start, near.theta, key=objective.value)
        resolution = max(resolution, coarse * (rough and likelihood.rule.on_lattice))
    return maximise(objective, start, bounded, hessian, previous=previous, resolution=resolution)


def ascend(objective: Objective, start: np.ndarray, limit: int = 150, tolerance: float = 1e-6) -> Optimum:
    """Along a family's ridges for at most `limit` steps, until the Newton decrement is below `tolerance`."""
    resolution = max(tolerance, objective.likelihood.rule.resolution)
    return maximise(objective, start, objective.parameters.bounded, limit=limit, resolution=resolution, on_ridge=True)
