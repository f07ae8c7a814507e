"""What the data leave undetermined in a family's fit, and how to refit it."""

from __future__ import annotations

import dataclasses

import numpy as np

from pmcheck import policy
from pmcheck.estimation.climbing import ascend
from pmcheck.estimation.diagnosis import Estimate
from pmcheck.estimation.families.mixture_starts import Rebase
from pmcheck.estimation.newton import Optimum
from pmcheck.estimation.objective import Objective
from pmcheck.estimation.starts import best_of_starts
from pmcheck.families.mixture import Components
from pmcheck.hierarchy.units import parameter_units
from pmcheck.integration.families.mixtures import MixtureQuadrature
from pmcheck.integration.likelihood import MarginalLikelihood
from pmcheck.kernels.symmetric import scaled_inverse

NO_LOSS = 2e-3
"""A change that costs less log-likelihood than this is one that the data cannot see."""
EMPTY = 0.02
"""A component that expects fewer clusters than this is empty."""
APART = 0.5
"""Only a component this many standard deviations from the others can be running away from them."""
FAR_WIDER = 10
"""Only a component this many times as wide as the others can be spreading out without end."""
COINCIDENT = 0.05
"""Components coincide if their means and spreads differ by less than this share of the spread."""
MOVED = 1e-4
"""A parameter that changes by this share of its unit, as a component is sent further away, follows that component."""
THINNING = 1e-4
"""A variance has collapsed if the data cannot see it being multiplied by this."""
RESTART_LOSS = 0.3
"""Refits start from a collapsed component made as wide as this loss of log-likelihood allows."""
NO_SPREAD = 5e-3
"""Standardised effects whose posterior means all lie within this range have learnt nothing from the data."""


def flat_parameters(hessian: np.ndarray, bounded: np.ndarray) -> tuple[int, ...]:
    """Bounded parameters that must be held for the rest to have a regular information, the family's own first."""
    held = list(np.flatnonzero(bounded & (np.abs(hessian.diagonal()) < policy.EDGE_CURVATURE)))
    free = np.flatnonzero(~bounded)
    profile = -hessian - hessian[:, free] @ scaled_inverse(-hessian[np.ix_(free, free)]) @ hessian[free]
    while len(rest := np.setdiff1d(np.flatnonzero(bounded), held)):
        values, vectors = np.linalg.eigh(profile[np.ix_(rest, rest)])
        if values[0] > policy.FLAT:
            break
        held.append(rest[np.abs(vectors[:, 0]) > 0.5 * np.abs(vectors[:, 0]).max()][-1])
    return tuple(sorted(map(int, held)))


def _components(
    likelihood: MixtureQuadrature, theta: np.ndarray, any_held: bool
) -> tuple[list[str], set[int], np.ndarray]:
    """Probe each component. Returns notes, the θ that follow a runaway, and a start for refits."""
    family, law, sample = likelihood.family, likelihood.law, likelihood.sample
    own = theta[: family.n_own]
    units = parameter_units(likelihood.hierarchy, own, sample.design, sample.data)
    given = likelihood.components(theta)
    rebase = Rebase(family.hierarchy, family.slots)
    weights, means, roots = given

    def value(other: Components) -> float:
        return float(sample.count @ likelihood.under(theta, other)[0])

    def unseen(other: Components) -> bool:
        return value(other) > top - NO_LOSS

    top = value(given)
    notes = []
    lost = set()
    dimensions = law.dimensions
    idle = [j for j in range(law.k) if weights[j] * sample.n_clusters < EMPTY]
    notes += [f"Component {j} is empty, so fewer components fit as well." for j in idle]
    live = [j for j in range(law.k) if j not in idle]
    gone: set[int] = set()
    for j in live:
        rest = given.take([i for i in range(law.k) if i != j])
        further = means.copy()
        wide = roots.copy()
        further[j] = 2 * means[j] - rest.weights @ rest.means
        wide[j] = 2 * roots[j]
        side = "" if dimensions > 1 else "+" if further[j, 0] > means[j, 0] else "−"
        escapes = {}
        if np.abs(further - means).max() > APART:
            escapes[f"runs off to {side}infinity"] = given._replace(means=further)
        if held := any_held and np.abs(roots[j]).max() > np.abs(rest.roots).max():
            description = "spreads out to infinity, and is held at a width that can be integrated"
            escapes = {description: Components(weights, further, wide)}
        elif law.spread == "separate" and np.abs(roots[j]).max() > FAR_WIDER * np.abs(rest.roots).max():
            escapes["spreads out to infinity"] = Components(weights, further, wide)
        nearest = min(np.abs(rest.means - means[j]).max(axis=1) + np.abs(rest.roots - roots[j]).max(axis=(1, 2)))
        if nearest < COINCIDENT * np.abs(roots[j]).max() + 1e-6:
            notes.append("Two components coincide, so fewer components fit as well.")
        elif how := next((how for how, other in escapes.items() if held or unseen(other)), None):
            gone.add(j)
            notes.append(
                f"Component {j} (weight {weights[j]:.2g}) {how}, so the effects' mean and variance are not determined."
            )
            mean, covariance = escapes[how].moments()
            moved = rebase(own, mean, np.linalg.cholesky(covariance))
            lost.update(np.flatnonzero(np.abs(moved - own) > MOVED * units).tolist())
            lost.update(range(family.n_own + law.k - 1, len(theta)))
    wider = roots.copy()
    sharing_a_spread = {"none": [], "common": [list(range(law.k))], "separate": [[j] for j in live if j not in gone]}
    for group in sharing_a_spread[law.spread]:
        values, vectors = np.linalg.eigh(roots[group[0]] @ roots[group[0]].T)
        thin = roots.copy()
        thin[group] = np.linalg.cholesky(vectors * np.r_[values[0] * THINNING, values[1:]].clip(1e-12) @ vectors.T)
        if unseen(given._replace(roots=thin)):
            who = "The components collapse" if law.spread == "common" else f"Component {group[0]} collapses"
            notes.append(
                f"{who}: {'the' if dimensions == 1 else 'in one direction the'} variance is estimated as zero."
            )
            for floor in 0.4 / 2.0 ** np.arange(8):
                wider[group] = np.linalg.cholesky(vectors * np.maximum(values, floor**2) @ vectors.T)
                if value(given._replace(roots=wider)) > top - RESTART_LOSS:
                    break
    restart = theta if (wider == roots).all() else rebase.start(law, theta, given._replace(roots=wider))
    return list(dict.fromkeys(notes)), lost, restart


def has_no_spread(likelihood: MarginalLikelihood, theta: np.ndarray) -> bool:
    """Whether the data say nothing about the changed effects, which leaves each as its law had it."""
    z = likelihood.predicted_latents(theta)
    by_slot = likelihood.hierarchy.clusters.index[:, likelihood.integrator.changed_slots].T
    return all(np.ptp(z[latents[latents >= 0]]) < NO_SPREAD for latents in by_slot)


def diagnosed(objective: Objective, optimum: Optimum, normal: Estimate) -> tuple[Estimate, list[str]]:
    """The record of a family's fit, and notes on what is degenerate. What the normal fit left open stays so."""
    likelihood = objective.likelihood
    family = likelihood.integrator.family
    assert family is not None
    theta, n_own, law = optimum.theta, family.n_own, family.law
    lost = set[int]()
    with np.errstate(all="ignore"):
        hessian = objective(theta, True).hessian
        if not optimum.converged or hessian is None or not np.isfinite(hessian).all():
            return Estimate(objective, dataclasses.replace(optimum, converged=False), theta), []
        notes = law.trouble(theta[n_own:])
        restart = theta.copy()
        same_as = normal if has_no_spread(likelihood, theta) else None
        if same_as:
            notes = ["The effects' variance is estimated as zero, so their law is not determined."]
            objective = dataclasses.replace(objective, held=tuple(range(n_own, len(theta))))
            theta = np.r_[normal.optimum.theta, law.start]
            optimum = dataclasses.replace(optimum, theta=theta, value=objective.value(theta))
            restart = np.r_[normal.restart, law.start]
            hessian = objective(theta, True).hessian
            assert hessian is not None
        elif likelihood.mixture:
            notes, lost, restart = _components(likelihood.mixture, theta, bool(objective.held))
    edge = flat_parameters(hessian, family.parameters.bounded)
    restart = np.r_[restart[:n_own], law.inside(restart[n_own:]) if edge else restart[n_own:]]
    for j in set(edge) & set(normal.boundary):
        restart[j] = normal.restart[j]
    infinite = tuple(sorted({*lost, *normal.infinite}))
    optimum = dataclasses.replace(optimum, hessian=hessian)
    return Estimate(objective.afresh(), optimum, restart, edge, infinite, normal.collinear, same_as=same_as), notes


def refitted(objective: Objective, start: np.ndarray, restart: np.ndarray) -> Estimate:
    """Climb from `start`, and only if that fails from elsewhere. The number of points or components stays."""
    family = objective.likelihood.integrator.family
    assert family is not None
    own, eta = np.split(start, [family.n_own])
    tried = [ascend(objective, np.r_[own, other]) for other in family.law.restarts(eta)]
    for again in (tried[0].theta, np.r_[own, family.law.start]):
        if not any(optimum.converged for optimum in tried):
            tried.append(ascend(objective := objective.afresh(), again))
    if not any(optimum.converged for optimum in tried) and objective.likelihood.cheap_hessian:
        tried.append(best_of_starts(objective.afresh())[1])
    optimum = max(tried, key=lambda climb: (climb.converged, climb.value))
    edge: tuple[int, ...] = ()
    if optimum.converged and not optimum.regular and optimum.hessian is not None:
        edge = flat_parameters(optimum.hessian, family.parameters.bounded)
    return Estimate(objective, optimum, optimum.theta if optimum.converged and not edge else restart, edge)
