"""What the data leave undetermined at a maximum: edges, infinite estimates, collinearity, and kinks."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from pmcheck import policy
from pmcheck.errors import UnsupportedModelError
from pmcheck.estimation.newton import Optimum
from pmcheck.estimation.objective import Objective
from pmcheck.estimation.steered import is_plain
from pmcheck.graph.read.verify import own_density
from pmcheck.hierarchy.mean import loadings
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.integration.likelihood import MarginalLikelihood
from pmcheck.integration.marginal import MarginalPosterior
from pmcheck.kernels.derivative import has_branches
from pmcheck.kernels.symmetric import scaled_inverse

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
    known_hessian: np.ndarray | None = field(default=None, kw_only=True)
    """At the estimate itself, if the diagnosis has computed it."""
    same_as: Estimate | None = field(default=None, kw_only=True)
    """The normal estimate, if the effects that a family changes have no variance, which makes the two one model."""

    @property
    def likelihood(self) -> MarginalLikelihood:
        return self.objective.likelihood

    @functools.cached_property
    def posterior(self) -> MarginalPosterior:
        return MarginalPosterior(self.likelihood, self.optimum.theta)

    @functools.cached_property
    def hessian(self) -> np.ndarray | None:
        return self.objective(self.optimum.theta, True).hessian if self.known_hessian is None else self.known_hessian

    def of(self, likelihood: MarginalLikelihood) -> Estimate:
        """The same estimate, with an equal likelihood in the place of its own."""
        return dataclasses.replace(self, objective=self.objective.of(likelihood), known_hessian=None)


def diagnosed(objective: Objective, optimum: Optimum) -> Estimate:
    """Probe the directions in which the objective should fall by about 2, and see where it does not."""
    theta = optimum.theta
    bounded = objective.parameters.bounded
    if optimum.steered and is_plain(objective, optimum):
        return Estimate(objective, optimum, theta)
    _, gradient, hessian = objective(theta, True) if optimum.converged else (0, theta, None)
    optimum = dataclasses.replace(optimum, hessian=hessian)
    if hessian is None:
        return Estimate(objective, optimum, theta)
    unread = objective.likelihood.hierarchy.idle_parameters if objective.estimator != "map" else []
    bounded = bounded & ~np.isin(np.arange(len(theta)), unread)
    variances = np.maximum(np.abs(scaled_inverse(hessian).diagonal()), 1 / np.abs(hessian.diagonal()).clip(1e-300))
    if optimum.regular and (variances[bounded] < 1 / policy.EDGE_CURVATURE).all():  # noqa: SIM102
        # Under separation Newton's steps stay long while the gain vanishes. At a maximum they vanish with it.
        if (np.abs(scaled_inverse(hessian) @ gradient) < 20 * objective.likelihood.steps(theta)).all():
            return Estimate(objective, optimum, theta, known_hessian=hessian)
    edge = np.flatnonzero(bounded & (np.abs(hessian.diagonal()) < policy.EDGE_CURVATURE) & hessian.any(axis=0))
    restart = theta.copy()
    for j in edge:
        inward = 1.0 if theta[j] < objective.parameters.start[j] else -1.0
        for sign in (inward, -inward):  # outwards, rounding error can look like a fall
            path = (theta + sign * distance * np.eye(len(theta))[j] for distance in np.arange(0.5, 25, 0.5))
            inside = next((point for point in path if objective.value(point) < optimum.value - INSIDE), None)
            if inside is not None:
                restart[j] = inside[j]
                break
    rest = np.setdiff1d(np.arange(len(theta)), [*edge, *unread])
    scale = np.sqrt(np.maximum(np.abs(hessian.diagonal()[rest]), 1e-300))
    values, vectors = np.linalg.eigh(-hessian[np.ix_(rest, rest)] / scale / scale[:, None])
    collinear = set()
    infinite = set()
    for value, vector in [*zip(values, vectors.T, strict=True), *((1.0, axis) for axis in np.eye(len(rest)))]:
        involved = rest[np.abs(vector) > INVOLVED * np.abs(vector).max()]
        move = np.zeros(len(theta))
        move[rest] = vector / scale
        singular = value < (SINGULAR if objective.likelihood.cheap_hessian else SINGULAR_BY_DIFFERENCES)
        singular |= (move[bounded] ** 2 * policy.EDGE_CURVATURE > value).any()
        length = 0.5 if singular else 2 / math.sqrt(value)
        drops = sorted(optimum.value - objective.value(theta + sign * length * move) for sign in (1, -1))
        if singular or drops[1] < NO_FALL:
            collinear.update(involved)
        elif drops[0] < NO_FALL and not bounded[involved].all():
            infinite.update(involved[~bounded[involved]])
    if edge.size:  # a correlation has no meaning once one of its variances is zero
        fixed = objective.likelihood.hierarchy.linear_parameters
        idle = {j for j in collinear | infinite if j not in fixed and hessian[j].any()}
        edge = np.array(sorted({*edge, *idle}))
        collinear = collinear - idle
        infinite = infinite - idle
    return Estimate(objective, optimum, restart, _ordered(edge), _ordered(infinite), _ordered(collinear))


def _ordered(positions: Iterable[int]) -> tuple[int, ...]:
    return tuple(map(int, sorted(positions)))


def short_of_the_edge(found: Estimate) -> Estimate:
    """A negative binomial's shape, say, has a likelihood that drowns in rounding error on its way to infinity. Such
    a parameter goes out from inside only until it gains next to nothing. An effect's scale is safe at zero."""
    hierarchy = found.objective.likelihood.hierarchy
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
            reached = found.objective.value(point)
            if reached < before + NO_GAIN:
                if reached > value - EDGE_ROUNDING:
                    theta = point
                    value = reached
                break
            before = reached
    return dataclasses.replace(found, optimum=dataclasses.replace(found.optimum, theta=theta, value=value))


def require_open_link(hierarchy: Hierarchy, theta: np.ndarray) -> None:
    """An identity, inverse or log link can carry a mean out of its range, where the density ends in a wall."""
    if not hierarchy.general and hierarchy.observed.all():
        own = theta[: len(hierarchy.parameters)]
        centre, *far = (own_density(hierarchy, own, np.full(hierarchy.n_latents, z)) for z in (0.0, -WIDE, WIDE))
        if (np.isfinite(centre) & ~np.isfinite(far).all(axis=0)).any():
            raise UnsupportedModelError(hierarchy.outside_range)


def require_smooth(objective: Objective, theta: np.ndarray) -> None:
    """Posterior moments give the Hessian only if the density has two derivatives.

    Many smooth densities branch for the sake of accuracy, so one that branches is compared with differences.
    """
    hierarchy = objective.likelihood.hierarchy
    if not hierarchy.general and not has_branches(
        hierarchy.tail, hierarchy.channels[: hierarchy.n_latent_channels], ("abs", "floor", "lt", "le")
    ):
        return
    hessian = objective(theta, True).hessian
    if hessian is None or not np.isfinite(hessian).all():
        return
    steps = np.minimum(0.1 / np.sqrt(np.abs(hessian.diagonal())), 500 * objective.likelihood.steps(theta))
    steps = steps * (KINKED_REACH if hierarchy.kinked else 1)
    sides = np.array([objective.value(theta + move) + objective.value(theta - move) for move in np.diag(steps)])
    differenced = sides - 2 * objective.value(theta)
    claimed = hessian.diagonal() * steps**2
    if (np.isfinite(sides) & (np.abs(differenced - claimed) > KINK * np.abs(claimed) + 1e-3)).any():
        require_open_link(hierarchy, theta)
        raise NotSmooth(
            f"The density of {hierarchy.observed_names} or of its effects has a "
            f"{'jump' if hierarchy.kinked else 'kink or a jump'}, so scores and Hessians would be wrong. "
            "Put a smooth function in its place, such as a sigmoid for a step."
        )


def runs_off(objective: Objective, theta: np.ndarray) -> bool:
    """Whether the effects alone predict every discrete response, so that their variance has no finite estimate.

    A climb then ends wherever the integration's error first exceeds the gain, and seems to have converged.
    """
    hierarchy = objective.likelihood.hierarchy
    if objective.estimator != "ml" or not hierarchy.simulator.observed or hierarchy.is_continuous:
        return False
    if hierarchy.observed.all() and np.abs(loadings(hierarchy, theta, 0)[:, :-1]).max() < WIDE:
        return False
    z = (objective.cheaper or objective).likelihood.predicted_latents(theta)
    return bool(
        (
            own_density(hierarchy, theta, z, objective.likelihood.sample.y[0])[hierarchy.observed] > math.log(CERTAIN)
        ).all()
    )
