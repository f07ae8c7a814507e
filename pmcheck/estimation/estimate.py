"""Fit a model from a cold start, with as many nodes as it needs."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from pmcheck.errors import UnsupportedModelError
from pmcheck.estimation.climbing import climb
from pmcheck.estimation.diagnosis import NO_GAIN, Estimate, diagnosed, require_smooth, runs_off, short_of_the_edge
from pmcheck.estimation.newton import Optimum
from pmcheck.estimation.objective import Objective
from pmcheck.estimation.starts import best_of_starts, mirrored, warmed
from pmcheck.hierarchy.parameters import thetas
from pmcheck.integration.choose import MAX_SLOTS, differenced, quadrature_integrator

PILOT = 2000
"""With over three times as many distinct clusters, a fit to this many finds the start and the node count."""
AMPLE_ERROR = 1e-3
"""A fixed rule is ample if its log-likelihood is this accurate, for each thousand clusters."""
SAME_PLACE = 0.5
"""A rule that was chosen within this squared distance of the estimate, in standard errors, is not chosen again."""
AMPLE_NODES = 8
"""With fewer nodes, posterior moments are not the derivatives of the rule's own log-likelihood."""


def _settled(objective: Objective, optimum: Optimum, is_rough: bool = False) -> tuple[Objective, Optimum]:
    """Choose the node count at the estimate and refit, until the two agree. A rough estimate is always refitted."""
    for attempt in range(4):
        rule = objective.likelihood.rule
        better = objective.likelihood.refined(optimum.theta)
        if attempt and (better.rule.nodes or 0) < (rule.nodes or 0):
            break
        if not (better.rule.supersedes(rule) or (is_rough and not attempt)):
            return objective.of(better), optimum
        before = optimum.theta
        objective, optimum = best_of_starts(objective.of(better), before)
        move = optimum.theta - before
        regular = optimum.converged and optimum.regular and not better.rule.resolution
        if regular and optimum.hessian is not None and -move @ optimum.hessian @ move < SAME_PLACE:
            break
    return objective, optimum


def with_enough_nodes(found: Estimate) -> Estimate:
    """A refit keeps the nodes of the fit that it came from. This adds more if its own estimate needs them."""
    better = found.likelihood.refined(found.optimum.theta)
    if (better.rule.nodes or 0) <= (found.likelihood.rule.nodes or 0):
        return found
    optimum = climb(found.objective.of(better), found.optimum.theta)
    return dataclasses.replace(found.of(better), optimum=optimum) if optimum.converged else found


def _piloted(objective: Objective) -> tuple[Objective, np.ndarray | None]:
    """A start and a node count from some of very many clusters, unless those leave a parameter in doubt."""
    likelihood = objective.likelihood
    clusters = likelihood.sample.subset(PILOT, np.random.default_rng(0))
    try:
        pilot = _solve(objective.of(likelihood.integrator.given(likelihood.sample.y, clusters)), None)
    except UnsupportedModelError:
        return objective, None
    doubtful = pilot.boundary or pilot.infinite or pilot.collinear or not pilot.optimum.converged
    return (objective, None) if doubtful else (objective.of(likelihood.by(pilot.likelihood.rule)), pilot.optimum.theta)


def _over_lengths(objective: Objective, optimum: Optimum) -> Optimum:
    """A smooth term's likelihood is flat where its length scale is far too short or too long, and a climb stays there.
    So each of its parameters is moved over many orders of magnitude, and the best place is climbed from too."""
    hierarchy = objective.likelihood.hierarchy
    slots = [slot for effect in hierarchy.effects if effect.smooth for slot in effect.slots]
    used = {
        v for term in np.flatnonzero(np.isin(hierarchy.slot, slots)) for v in hierarchy.coefficients[term].variables
    }
    own = [j for j, v in enumerate(thetas(len(hierarchy.parameters))) if v in used and hierarchy.parameters.bounded[j]]
    theta = optimum.theta.copy()
    theta[own] = hierarchy.parameters.start[own]
    for j in own * 2 if len(own) > 1 else ():
        line = theta + np.outer(np.arange(-9, 12.1, 1.5), np.eye(len(theta))[j])
        theta = max(line, key=objective.value)
    other = climb(objective, theta) if len(own) > 1 else optimum
    return other if (other.converged, other.value) > (optimum.converged, optimum.value + NO_GAIN) else optimum


def _solve(objective: Objective, start: np.ndarray | None) -> Estimate:
    """Climb, settle the node count, and diagnose the maximum."""
    chooses_nodes = bool(objective.likelihood.rule.ladder)
    if start is None and chooses_nodes and len(objective.likelihood.sample) > 3 * PILOT:
        objective, start = _piloted(objective)
    if start is None and chooses_nodes:
        # Too few nodes can keep Newton's method from settling, so the first climb only has to get close.
        rough = climb(objective, warmed(objective, objective.parameters.start))
        objective.likelihood.confirm(rough.theta)
        objective, rough = _settled(objective, rough) if rough.value > -math.inf else (objective, rough)
        objective, optimum = (objective, rough) if rough.converged else best_of_starts(objective.afresh())
    else:
        objective, optimum = _settled(*best_of_starts(objective, start))
    with np.errstate(all="ignore"):
        optimum = optimum if start is not None else _over_lengths(objective, optimum)
    return _finished(objective, optimum)


def from_rough(rough: Estimate) -> Estimate:
    """Go on from a climb that only served to rank models."""
    return _finished(*_settled(rough.objective, rough.optimum, is_rough=True))


def _finished(objective: Objective, optimum: Optimum) -> Estimate:
    with np.errstate(all="ignore"):
        if optimum.value > -math.inf and runs_off(objective, optimum.theta):
            return Estimate(objective, dataclasses.replace(optimum, converged=False), optimum.theta, runs_off=True)
        estimate = diagnosed(objective, optimum)
        for _ in range(3):  # a scale that collapsed early may have a better maximum inside
            again = climb(objective, estimate.restart) if estimate.boundary else estimate.optimum
            again = mirrored(objective, again, estimate.boundary, estimate.restart) if estimate.boundary else again
            if not (again.converged and again.value > estimate.optimum.value + NO_GAIN):
                break
            objective, again = _settled(objective, again)
            estimate = diagnosed(objective, again)
        objective.likelihood.confirm(estimate.optimum.theta)
        require_smooth(objective, estimate.restart)  # a kink's Hessian can pass for an infinite estimate's
        return short_of_the_edge(estimate)


def estimate(objective: Objective, start: np.ndarray | None = None) -> Estimate:
    likelihood = objective.likelihood
    integrator, sample, rule = likelihood.integrator, likelihood.sample, likelihood.rule
    hierarchy = likelihood.hierarchy
    is_fixed = rule.name == "quadrature" and rule.accurate and not rule.ladder
    if is_fixed and not (integrator.family or hierarchy.general or hierarchy.kinked):
        # A fixed node count: posterior moments serve if it proves ample, and otherwise the rule is differenced.
        accurate = quadrature_integrator(hierarchy).on(sample) if hierarchy.n_slots <= MAX_SLOTS else likelihood
        found = _solve(objective.of(accurate), start)
        start = found.optimum.theta
        error = float(sample.count @ np.abs(likelihood.logliks(start) - found.likelihood.logliks(start)))
        integrator = integrator.by(dataclasses.replace(rule, error=error))
        ample = error <= AMPLE_ERROR * max(1, sample.n_clusters / 1000) and (rule.nodes or 0) >= AMPLE_NODES
        likelihood = (integrator if ample else differenced(integrator)).on(sample)
    return _solve(objective.of(likelihood), start)
