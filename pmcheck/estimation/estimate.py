"""Fit a model from a cold start, and find out what the data leave undetermined."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from pmcheck.errors import UnsupportedModelError
from pmcheck.estimation.climbing import best_of_starts, climb, warmed
from pmcheck.estimation.objective import Objective
from pmcheck.estimation.optimise import Optimum
from pmcheck.estimation.sketched import is_plain
from pmcheck.graph.verify import own_density
from pmcheck.hierarchy.mean import loadings
from pmcheck.hierarchy.normal_form import thetas
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.posterior import scaled_inverse
from pmcheck.integration.quadrature import FewNodes, Quadrature
from pmcheck.integration.sample import Sample
from pmcheck.kernels.derivative import has_branches

PILOT = 2000
"""With over three times as many distinct clusters, a fit to this many finds the start and the node count."""
EDGE_CURVATURE = 1e-3
"""A bounded parameter with less curvature, which is a standard error of 30 in its logarithm, has run to its edge."""
INSIDE = 0.2
"""A refit starts where the log-likelihood is this far below the edge's, so that it has a slope to follow."""
INVOLVED = 0.2
"""A parameter is named in a flat direction if its weight there is this share of the largest."""
SINGULAR = 1e-9
"""On a unit diagonal, an eigenvalue of an exact Hessian below this is zero."""
SINGULAR_BY_DIFFERENCES = 1e-6
"""The same for a Hessian from differences, which has fewer correct digits."""
NO_FALL = 0.01
"""Two standard errors away the log-likelihood should fall by 2. A fall below this is none."""
NO_GAIN = 1e-4
"""A gain in log-likelihood that changes no reported figure."""
EDGE_ROUNDING = 0.1
"""The most log-likelihood that rounding error is believed to have added on the way to an edge."""
KINK = 0.25
"""Curvatures from the Hessian and from differences that disagree by this share show a kink."""
KINKED_REACH = 10
"""Over a kink the log-likelihood is rough on a small scale, so those differences are this many times as wide."""
WIDE = 5.0
"""Normal effects with a smaller standard deviation, in the predictor, have not run off."""
CERTAIN = 0.9
"""At a finite estimate some response is less probable than this, given the predicted effects."""
AMPLE_ERROR = 1e-3
"""A fixed rule is ample if its log-likelihood is this accurate, for each thousand clusters."""
SAME_PLACE = 0.1
"""A rule that was chosen within this squared distance of the estimate, in standard errors, is not chosen again."""
AMPLE_NODES = 8
"""With fewer nodes, posterior moments are not the derivatives of the rule's own log-likelihood."""


class NotSmooth(UnsupportedModelError):
    """The integrator's derivatives are not those of its log-likelihood."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A maximum, and the positions in θ of the parameters that are not ordinary there."""

    objective: Objective
    optimum: Optimum
    restart: np.ndarray
    """Where refits start: the estimate, moved off any boundary."""
    boundary: tuple[int, ...] = ()
    """The θ that have run to the edge of their range."""
    infinite: tuple[int, ...] = ()
    """The θ whose estimate does not exist, as under separation."""
    collinear: tuple[int, ...] = ()
    """The θ that can move together without changing the likelihood."""
    runs_off: bool = field(default=False, kw_only=True)
    """Whether the variance of the effects grows without bound."""
    same_as: Estimate | None = field(default=None, kw_only=True)
    """The normal estimate, if the effects that a family changes have no variance, which makes the two one model."""


def _diagnosed(objective: Objective, sample: Sample, optimum: Optimum) -> Estimate:
    """Probe the directions in which the objective should fall by about 2, and see where it does not."""
    theta = optimum.theta
    bounded = objective.integrator.parameters.bounded
    if optimum.sketched and is_plain(objective, sample, optimum):
        return Estimate(objective, optimum, theta)
    _, gradient, hessian = objective(theta, sample, True) if optimum.converged else (0, theta, None)
    optimum = dataclasses.replace(optimum, hessian=hessian)
    if hessian is None:
        return Estimate(objective, optimum, theta)
    if optimum.regular and (np.abs(hessian.diagonal()[bounded]) > EDGE_CURVATURE).all():  # noqa: SIM102
        # Under separation Newton's steps stay long while the gain vanishes. At a maximum they vanish with it.
        if (np.abs(scaled_inverse(hessian) @ gradient) < 20 * objective.integrator.steps(theta, sample)).all():
            return Estimate(objective, optimum, theta)
    edge = np.flatnonzero(bounded & (np.abs(hessian.diagonal()) < EDGE_CURVATURE) & hessian.any(axis=0))
    restart = theta.copy()
    for j in edge:
        inward = 1.0 if theta[j] < objective.integrator.parameters.start[j] else -1.0
        for sign in (inward, -inward):  # outwards, rounding error can look like a fall
            path = (theta + sign * distance * np.eye(len(theta))[j] for distance in np.arange(0.5, 25, 0.5))
            inside = next((point for point in path if objective.value(point, sample) < optimum.value - INSIDE), None)
            if inside is not None:
                restart[j] = inside[j]
                break
    rest = np.setdiff1d(np.arange(len(theta)), edge)
    scale = np.sqrt(np.maximum(np.abs(hessian.diagonal()[rest]), 1e-300))
    values, vectors = np.linalg.eigh(-hessian[np.ix_(rest, rest)] / scale / scale[:, None])
    collinear = set()
    infinite = set()
    for value, vector in [*zip(values, vectors.T, strict=True), *((1.0, axis) for axis in np.eye(len(rest)))]:
        involved = rest[np.abs(vector) > INVOLVED * np.abs(vector).max()]
        move = np.zeros(len(theta))
        move[rest] = vector / scale
        singular = value < (SINGULAR if objective.integrator.cheap_hessian else SINGULAR_BY_DIFFERENCES)
        length = 0.5 if singular else 2 / math.sqrt(value)
        drops = sorted(optimum.value - objective.value(theta + sign * length * move, sample) for sign in (1, -1))
        if singular or drops[1] < NO_FALL:
            collinear.update(involved)
        elif drops[0] < NO_FALL and not bounded[involved].all():
            infinite.update(involved[~bounded[involved]])
    if edge.size:  # a correlation has no meaning once one of its variances is zero
        fixed = objective.integrator.hierarchy.linear_parameters
        idle = {j for j in collinear | infinite if j not in fixed and hessian[j].any()}
        edge = np.array(sorted({*edge, *idle}))
        collinear = collinear - idle
        infinite = infinite - idle
    return Estimate(objective, optimum, restart, _ordered(edge), _ordered(infinite), _ordered(collinear))


def _ordered(positions: Iterable[int]) -> tuple[int, ...]:
    return tuple(map(int, sorted(positions)))


def _short_of_the_edge(found: Estimate, sample: Sample) -> Estimate:
    """A negative binomial's shape, say, has a likelihood that drowns in rounding error on its way to infinity. Such
    a parameter goes out from inside only until it gains next to nothing. An effect's scale is safe at zero."""
    hierarchy = found.objective.integrator.hierarchy
    theta = found.optimum.theta
    value = found.optimum.value
    scales = {
        variable
        for coefficient, slot in zip(hierarchy.coefficients, hierarchy.slot, strict=True)
        if slot >= 0
        for variable in coefficient.variables
    }
    for j in (j for j in found.boundary if j < len(hierarchy.parameters) and thetas(j + 1)[j] not in scales):
        point = theta.copy()
        before = -math.inf
        for place in np.arange(found.restart[j], theta[j], math.copysign(0.5, theta[j] - found.restart[j])):
            point[j] = place
            reached = found.objective.value(point, sample)
            if reached < before + NO_GAIN:
                if reached > value - EDGE_ROUNDING:
                    theta = point
                    value = reached
                break
            before = reached
    return dataclasses.replace(found, optimum=dataclasses.replace(found.optimum, theta=theta, value=value))


def _require_smooth(objective: Objective, sample: Sample, theta: np.ndarray) -> None:
    """Posterior moments give the Hessian only if the density has two derivatives.

    Many smooth densities branch for the sake of accuracy, so one that branches is compared with differences.
    """
    hierarchy = objective.integrator.hierarchy
    if not hierarchy.general and not has_branches(
        hierarchy.tail, hierarchy.channels[: hierarchy.n_latent_channels], ("abs", "floor", "lt", "le")
    ):
        return
    hessian = objective(theta, sample, True).hessian
    if hessian is None or not np.isfinite(hessian).all():
        return
    steps = np.minimum(0.1 / np.sqrt(np.abs(hessian.diagonal())), 500 * objective.integrator.steps(theta, sample))
    steps = steps * (KINKED_REACH if hierarchy.kinked else 1)
    sides = np.array(
        [objective.value(theta + move, sample) + objective.value(theta - move, sample) for move in np.diag(steps)]
    )
    differenced = sides - 2 * objective.value(theta, sample)
    claimed = hessian.diagonal() * steps**2
    if (np.isfinite(sides) & (np.abs(differenced - claimed) > KINK * np.abs(claimed) + 1e-3)).any():
        raise NotSmooth(
            f"The density of {hierarchy.observed_names} or of its effects has a "
            f"{'jump' if hierarchy.kinked else 'kink or a jump'}, so scores and Hessians would be wrong. "
            "Put a smooth function in its place, such as a sigmoid for a step."
        )


def _settled(objective: Objective, sample: Sample, optimum: Optimum) -> tuple[Objective, Optimum]:
    """Choose the node count at the estimate and refit, until the two agree."""
    for attempt in range(4):
        better = objective.integrator.refined(optimum.theta, sample)
        if better is objective.integrator or (attempt and (better.nodes or 0) < (objective.integrator.nodes or 0)):
            break
        objective = Objective(better, objective.estimator)
        before, optimum = optimum.theta, best_of_starts(objective, sample, optimum.theta)
        move = optimum.theta - before
        regular = optimum.converged and optimum.regular and not better.resolution
        if regular and optimum.hessian is not None and -move @ optimum.hessian @ move < SAME_PLACE:
            break
    return objective, optimum


def with_enough_nodes(found: Estimate, sample: Sample) -> Estimate:
    """A refit keeps the nodes of the fit that it came from. This adds more if its own estimate needs them."""
    integrator = found.objective.integrator
    better = integrator.refined(found.optimum.theta, sample)
    if (better.nodes or 0) <= (integrator.nodes or 0):
        return found
    objective = Objective(better, found.objective.estimator)
    optimum = climb(objective, sample, found.optimum.theta)
    return dataclasses.replace(found, objective=objective, optimum=optimum) if optimum.converged else found


def _piloted(objective: Objective, sample: Sample) -> tuple[Objective, np.ndarray | None]:
    """A start and a node count from some of very many clusters, unless those leave a parameter in doubt."""
    clusters = np.random.default_rng(0).choice(sample.n_clusters, PILOT, replace=False)
    try:
        pilot = _solve(objective, objective.integrator.sampler(sample.y, np.sort(clusters)), None)
    except UnsupportedModelError:
        return objective, None
    doubtful = pilot.boundary or pilot.infinite or pilot.collinear or not pilot.optimum.converged
    return (objective, None) if doubtful else (pilot.objective, pilot.optimum.theta)


def _runs_off(objective: Objective, sample: Sample, theta: np.ndarray) -> bool:
    """Whether the effects alone predict every discrete response, so that their variance has no finite estimate.

    A climb then ends wherever the integration's error first exceeds the gain, and seems to have converged.
    """
    hierarchy = objective.integrator.hierarchy
    observed = hierarchy.simulator.observed
    if objective.estimator != "ml" or not observed or any("float" in variable.dtype for variable in observed):
        return False
    if hierarchy.observed.all() and np.abs(loadings(hierarchy, theta, 0)[:, :-1]).max() < WIDE:
        return False
    z = objective.integrator.latent_modes(theta, sample)
    return bool((own_density(hierarchy, theta, z, sample.y[0])[hierarchy.observed] > math.log(CERTAIN)).all())


def _over_lengths(objective: Objective, sample: Sample, optimum: Optimum) -> Optimum:
    """A smooth term's likelihood is flat where its length scale is far too short or too long, and a climb stays there.
    So each of its parameters is moved over many orders of magnitude, and the best place is climbed from too."""
    hierarchy = objective.integrator.hierarchy
    slots = [slot for effect in hierarchy.effects if effect.smooth for slot in effect.slots]
    used = {
        v for term in np.flatnonzero(np.isin(hierarchy.slot, slots)) for v in hierarchy.coefficients[term].variables
    }
    own = [j for j, v in enumerate(thetas(len(hierarchy.parameters))) if v in used and hierarchy.parameters.bounded[j]]
    theta = optimum.theta.copy()
    theta[own] = hierarchy.parameters.start[own]
    for j in own * 2 if len(own) > 1 else ():
        line = theta + np.outer(np.arange(-9, 12.1, 1.5), np.eye(len(theta))[j])
        theta = max(line, key=lambda point: objective.value(point, sample))
    other = climb(objective, sample, theta) if len(own) > 1 else optimum
    return other if (other.converged, other.value) > (optimum.converged, optimum.value + NO_GAIN) else optimum


def _solve(objective: Objective, sample: Sample, start: np.ndarray | None) -> Estimate:
    """Climb, settle the node count, and diagnose the maximum."""
    if start is None and len(sample) > 3 * PILOT and getattr(objective.integrator, "adaptive", False):
        objective, start = _piloted(objective, sample)
    integrator = objective.integrator
    if start is None and getattr(integrator, "adaptive", False):
        # Too few nodes can keep Newton's method from settling, so the first climb only has to get close.
        rough = climb(objective, sample, warmed(objective, sample, integrator.parameters.start))
        integrator.confirm(rough.theta, sample)
        objective, rough = _settled(objective, sample, rough) if rough.value > -math.inf else (objective, rough)
        optimum = rough if rough.converged else best_of_starts(objective, sample)
    else:
        optimum = best_of_starts(objective, sample, start)
        objective, optimum = _settled(objective, sample, optimum)
    with np.errstate(all="ignore"):
        optimum = optimum if start is not None else _over_lengths(objective, sample, optimum)
        if optimum.value > -math.inf and _runs_off(objective, sample, optimum.theta):
            return Estimate(objective, dataclasses.replace(optimum, converged=False), optimum.theta, runs_off=True)
        estimate = _diagnosed(objective, sample, optimum)
        for _ in range(3):  # a scale that collapsed early may have a better maximum inside
            again = climb(objective, sample, estimate.restart) if estimate.boundary else estimate.optimum
            if not (again.converged and again.value > estimate.optimum.value + NO_GAIN):
                break
            objective, again = _settled(objective, sample, again)
            estimate = _diagnosed(objective, sample, again)
        objective.integrator.confirm(estimate.optimum.theta, sample)
        _require_smooth(objective, sample, estimate.restart)  # a kink's Hessian can pass for an infinite estimate's
        return _short_of_the_edge(estimate, sample)


def estimate(integrator: Integrator, sample: Sample, estimator: str, start: np.ndarray | None = None) -> Estimate:
    """Maximise by `estimator`: "ml", "map" or "reml"."""
    if type(integrator) is Quadrature and integrator.nodes and not integrator.adaptive:
        # A fixed node count: posterior moments serve if it proves ample, and otherwise the rule is differenced.
        hierarchy = integrator.hierarchy
        accurate = Quadrature(hierarchy) if hierarchy.n_slots <= 3 else integrator
        found = _solve(Objective(accurate, estimator), sample, start)
        start = found.optimum.theta
        errors = integrator.logliks(start, sample) - found.objective.integrator.logliks(start, sample)
        integrator.error = float(sample.count @ np.abs(errors))
        if integrator.error > AMPLE_ERROR * max(1, sample.n_clusters / 1000) or integrator.nodes < AMPLE_NODES:
            error = integrator.error
            integrator = FewNodes(hierarchy, integrator.nodes)
            integrator.error = error
    return _solve(Objective(integrator, estimator), sample, start)
