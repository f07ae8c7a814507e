"""The marginal posterior as a density on all of ℝᵖ, and its local maxima."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmcheck.errors import ConvergenceError, UnsupportedModelError
from pmcheck.estimation.families import mixture_starts
from pmcheck.estimation.fitted import Fitted
from pmcheck.estimation.newton import maximise
from pmcheck.estimation.objective import Evaluation, Objective
from pmcheck.families.mixture import MixtureLaw
from pmcheck.hierarchy.parameters import thetas
from pmcheck.integration.likelihood import MarginalLikelihood
from pmcheck.kernels.derivative import gradient
from pmcheck.kernels.expr import apply, total
from pmcheck.kernels.native import SmoothMap, compile_kernel

MIN_GAP = 0.05
"""Between the components of a start, so that it lies inside the ordered region."""
STARTS_A_COMPONENT = 4
MAX_STARTS = 30
FEW_STARTS = 4
"""For nested or crossed effects and the general route, where a climb is dear."""
CLIMB_STEPS = 40
CLIMB_TOLERANCE = 1e-2
"""A maximum only places a chain's start and a first proposal, so a tenth of a standard deviation is near enough."""
NEGLIGIBLE = 8.0
"""A maximum whose log mass, by Laplace's approximation, is this far below the best one's is dropped."""
WIDEST = 2.0
"""The standard deviation that a bounded parameter is given where the density is flat."""
FAILURES = (ArithmeticError, ValueError)
"""What a likelihood can raise at a hopeless point. The second includes NumPy's `LinAlgError`."""


class Target:
    """The log density of x, which is θ except that each gap between a mixture's components is softplus(x)."""

    def __init__(self, likelihood: MarginalLikelihood, centre: np.ndarray) -> None:
        self.likelihood = likelihood
        self.family = family = likelihood.integrator.family
        own = likelihood.hierarchy.parameters
        if isinstance(own.log_prior, str) or isinstance(own.log_jacobian, str):
            why = own.log_prior if isinstance(own.log_prior, str) else own.log_jacobian
            raise UnsupportedModelError(f"{why} Sample fit.to_model() with pm.sample instead.")
        self.centre = centre
        """The θ whose side is kept where two give the same law."""
        x = thetas(len(centre))
        prior = own.log_prior + own.log_jacobian
        self.gaps = np.empty(0, dtype=int)
        if family:
            self.gaps = len(own) + np.array(family.law.gaps, dtype=int)
            theta = [apply("softplus", each) if j in self.gaps else each for j, each in enumerate(x)]
            prior += family.law.folded_log_prior(theta[len(own) :], centre[len(own) :])
            prior -= total(apply("softplus", -x[j]) for j in self.gaps)
        self._bent_prior = SmoothMap([prior], x)
        self._sloped_prior = compile_kernel((prior, *gradient(prior, x)), tuple(x))

    def of(self, likelihood: MarginalLikelihood) -> Target:
        """The same under another rule, or with modes of its own."""
        other = copy.copy(self)
        other.likelihood = likelihood
        vars(other).pop("_sloped", None)
        return other

    def afresh(self) -> Target:
        return self.of(self.likelihood.afresh())

    def theta(self, x: np.ndarray) -> np.ndarray:
        if not len(self.gaps):
            return x
        theta = x.copy()
        theta[..., self.gaps] = np.logaddexp(0, x[..., self.gaps])
        return theta

    def position(self, theta: np.ndarray) -> np.ndarray:
        """The x of a θ whose components are in order."""
        x = self.folded(theta)
        x[self.gaps] = np.log(np.expm1(x[self.gaps].clip(MIN_GAP, 30)))
        return x

    def folded(self, theta: np.ndarray) -> np.ndarray:
        if self.family is None:
            return theta.copy()
        n_own = self.family.n_own
        return np.r_[theta[:n_own], self.family.law.folded(theta[n_own:], self.centre[n_own:])]

    def value(self, x: np.ndarray) -> float:
        value = self._sloped_prior.at(x)[0]
        try:
            value += self.likelihood.sample.count @ self.likelihood.logliks(self.theta(x)) if value > -math.inf else 0
        except FAILURES:
            return -math.inf
        return float(value) if value < math.inf else -math.inf

    @functools.cached_property
    def _sloped(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        return self.likelihood.for_sampler(self.centre)

    def sloped(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient, and no more, since NUTS spends its time here."""
        prior = self._sloped_prior.at(x)
        theta = self.theta(x)
        try:
            value, slope = self._sloped(theta)
        except FAILURES:
            return -math.inf, np.zeros(len(x))
        if len(self.gaps):
            slope = slope.copy()
            slope[self.gaps] *= -np.expm1(-theta[self.gaps])
        value += prior[0]
        slope = slope + prior[1:]
        return (float(value), slope) if math.isfinite(value + slope @ slope) else (-math.inf, np.zeros(len(x)))

    def __call__(self, x: np.ndarray, hessian: bool = False) -> Evaluation:
        theta = self.theta(x)
        value, slope, second = Objective(self.likelihood, "ml")(theta, True)
        assert second is not None
        stretch = np.ones(len(x))
        stretch[self.gaps] = -np.expm1(-theta[self.gaps])
        prior = Evaluation(*(part[0] for part in self._bent_prior.derivatives(x)))
        second = second * stretch * stretch[:, None] + np.diag(slope * stretch * (1 - stretch)) + prior.hessian
        value = value + prior.value if np.isfinite(second).all() and prior.value < math.inf else -math.inf
        return Evaluation(value, slope * stretch + prior.gradient, second)


def target_of(fit: Fitted) -> Target:
    for effect in (e for e in fit.hierarchy.effects if e.sums_to_zero):
        raise UnsupportedModelError(
            f"`{effect.name}` sums to zero, and pmcheck integrates it as if it did not. That leaves the estimates "
            "alone, but not the intercept's posterior. Use pm.sample, or drop the constraint."
        )
    if fit.integrator.family and fit.integrator.family.is_discrete:
        raise UnsupportedModelError(
            "The NPMLE has as many points as the data ask for, so it has no prior. Sample a mixture instead."
        )
    return Target(fit.likelihood.afresh(), fit.estimate.restart)


class Peak(NamedTuple):
    """A local maximum, with the normal approximation there."""

    x: np.ndarray
    root: np.ndarray
    """Of the covariance."""
    log_mass: float


def _starts(fit: Fitted, rng: np.random.Generator) -> list[np.ndarray]:
    family = fit.integrator.family
    restart = fit.estimate.restart
    if family is None:
        return [restart]
    law = family.law
    own = restart[: family.n_own]
    shapes = law.starts(rng)
    if isinstance(law, MixtureLaw):
        fitted = law.components(restart[family.n_own :])
        nudged = fitted.means.copy()
        nudged[:, 0] *= -1e-3  # the other order, for components that differ in a later effect
        restart = np.r_[own, law.packed(fitted)]
        shapes += [law.packed(fitted._replace(means=nudged))] * (law.dimensions > 1)
        common = law.spread == "common"
        shapes += [
            law.packed(mixture_starts.scattered(law.k, law.dimensions, common, rng))
            for _ in range(STARTS_A_COMPONENT * law.k)
        ]
    if fit.estimate.infinite:  # a component has run off, and taken the effects' mean and variance with it
        own = own.copy()
        lost = [j for j in fit.estimate.infinite if j < len(own)]
        own[lost] = fit.hierarchy.parameters.start[lost]
    cheap = fit.hierarchy.clusters.structure == "clustered" and not fit.hierarchy.general
    return [restart, *(np.r_[own, eta] for eta in shapes[: MAX_STARTS if cheap else FEW_STARTS] if len(eta))]


def _root(hessian: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Of a covariance that is proper even where the climb stopped short of a maximum."""
    information = np.diag(bounded / WIDEST**2) - hessian
    scale = 1 / np.sqrt(np.where(information.diagonal() != 0, np.abs(information.diagonal()), 1))
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    return scale[:, None] * np.linalg.cholesky(vectors / np.abs(values).clip(1e-9) @ vectors.T)


def find_peaks(target: Target, fit: Fitted, rng: np.random.Generator) -> list[Peak]:
    """The distinct maxima that hold some of the posterior, the heaviest first."""
    found: list[Peak] = []
    resolution = max(CLIMB_TOLERANCE, fit.likelihood.rule.resolution)
    for start in [*_starts(fit, rng), None]:
        if start is None and found:
            break
        target = target.afresh()
        x = target.position(fit.parameters.start if start is None else start)  # the last resort
        with contextlib.suppress(*FAILURES):
            top = maximise(target, x, fit.parameters.bounded, None, CLIMB_STEPS, resolution=resolution, on_ridge=True)
            if math.isfinite(target.value(top.theta)) and top.hessian is not None:
                root = _root(top.hessian, fit.parameters.bounded)
                found.append(Peak(top.theta, root, top.value + np.log(root.diagonal()).sum()))
    if not found:
        raise ConvergenceError("The posterior is zero at the estimate and at the model's start. Check the priors.")
    found.sort(key=lambda peak: -peak.log_mass)
    kept: list[Peak] = []
    for peak in found:
        is_new = all(np.linalg.norm(np.linalg.solve(other.root, peak.x - other.x)) > 1 for other in kept)
        if is_new and peak.log_mass > found[0].log_mass - NEGLIGIBLE:
            kept.append(peak)
    return kept
