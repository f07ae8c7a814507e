"""Where to start, and by which cheaper approximations to climb to a maximum."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pmcheck.estimation.objective import Evaluation, Objective
from pmcheck.estimation.optimise import Function, Optimum, head_start, maximise
from pmcheck.estimation.sketched import by_sketch
from pmcheck.integration.sample import Sample

MAX_SCAN = 30
"""The steps of 1 by which a log scale may be moved from its start: thirteen orders of magnitude."""
CLEAR_GAIN = 100.0
"""A large model keeps a last step of the scan that gains this much."""
COARSE_GAIN = 0.02
"""A climb on a coarse rule ends at this gain, which is about that rule's own error. So does a rough one after it."""
ROUGH_GAIN = 0.0025
"""Any other rough climb ends here. With few nodes it would go on for many steps that only follow the rule's error."""


def _on(objective: Objective, sample: Sample) -> Function:
    return lambda theta, needed: objective(theta, sample, needed)


def climb(
    objective: Objective, sample: Sample, start: np.ndarray, hessian: np.ndarray | None = None, rough: bool = False
) -> Optimum:
    """`rough` says that the result only serves to rank models, which saves a step where steps are dear."""
    integrator = objective.integrator
    if integrator.sketch:
        if (top := by_sketch(objective, sample, start, hessian, rough)).sketched:
            return top
        start = top.theta
    resolution = max(integrator.resolution, ROUGH_GAIN * rough)
    if coarse := integrator.coarse:
        resolution = max(resolution, COARSE_GAIN * rough)
        function = _on(Objective(coarse, objective.estimator), sample)
        near = maximise(function, start, integrator.parameters.bounded, resolution=COARSE_GAIN).theta
        start = max(start, near, key=lambda theta: objective.value(theta, sample))
    return maximise(_on(objective, sample), start, integrator.parameters.bounded, hessian, resolution=resolution)


def climb_nearby(objective: Objective, sample: Sample, start: np.ndarray, hessian: np.ndarray | None) -> Optimum:
    """The same from a start that is within a few standard errors, as a refit's is."""
    if objective.integrator.sketch:
        return climb(objective, sample, start, hessian)
    bounded = objective.integrator.parameters.bounded
    near = objective.integrator.approach(start, sample) if objective.estimator == "ml" else start
    with np.errstate(all="ignore"):
        near, previous = head_start([_on(rough, sample) for rough in objective.rougher], near, bounded)
    return maximise(
        _on(objective, sample), near, bounded, hessian, previous=previous, resolution=objective.integrator.resolution
    )


def warmed(objective: Objective, sample: Sample, start: np.ndarray) -> np.ndarray:
    """Bring the scales to the right order of magnitude, and the other parameters near their values given those."""
    is_large = objective.sketch is not None  # so much data leave no doubt of a gain, and each further try is dear
    objective = objective.sketch or objective
    bounded = objective.integrator.parameters.bounded
    theta = start.copy()
    free = np.flatnonzero(~bounded)

    def scan() -> None:
        best = objective.value(theta, sample)
        for j in np.flatnonzero(bounded):
            for sign in (-1.0, 1.0):
                for _ in range(MAX_SCAN):
                    theta[j] += sign
                    value = objective.value(theta, sample)
                    far = value > best + 1 + 0.02 * abs(value) or (sign < 0 and best == -math.inf)
                    if far or (is_large and value > best + CLEAR_GAIN):
                        best = value
                    else:
                        theta[j] -= sign
                    if not far:
                        break
                if best == -math.inf:
                    theta[j] = start[j]
                if is_large and theta[j] < start[j] - 0.5:
                    break

    def part(values: np.ndarray, needed: bool) -> Evaluation:
        point = theta.copy()
        point[free] = values
        value, gradient, hessian = objective(point, sample, needed)
        return Evaluation(value, gradient[free], None if hessian is None else hessian[np.ix_(free, free)])

    with np.errstate(all="ignore"):
        if len(free) and objective.integrator.cheap_hessian:
            theta[free] = maximise(part, theta[free], bounded[free], limit=2).theta
        scan()
    return theta


def _starts(objective: Objective, sample: Sample, start: np.ndarray | None) -> Iterator[np.ndarray]:
    """The given start, the model's own, the posterior mode, and then three at random. Each is made only if needed."""
    parameters = objective.integrator.parameters
    if start is not None:
        yield start
    yield warmed(objective, sample, parameters.start)
    if objective.estimator != "map" and not isinstance(parameters.log_prior, str):
        yield climb(Objective(objective.integrator, "map"), sample, parameters.start).theta
    rng = np.random.default_rng(0)
    for _ in range(3):
        jitter = np.where(parameters.bounded, 1.0, 0.1 * np.abs(parameters.start)) * rng.normal(size=len(parameters))
        yield warmed(objective, sample, parameters.start + jitter)


def best_of_starts(objective: Objective, sample: Sample, start: np.ndarray | None = None) -> Optimum:
    """The first start that converges, or else the one that got highest."""
    tried = []
    for theta in _starts(objective, sample, start):
        sample.scratch.clear()
        tried.append(climb(objective, sample, theta))
        if tried[-1].converged:
            return tried[-1]
    return max(tried, key=lambda optimum: optimum.value)
