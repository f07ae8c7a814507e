"""Fit a family from many starts, and say what is degenerate about the result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pmcheck.estimation.climbing import ascend
from pmcheck.estimation.diagnosis import Estimate
from pmcheck.estimation.families import mixture_starts
from pmcheck.estimation.families.shapes import reweighted
from pmcheck.estimation.newton import Optimum, maximise
from pmcheck.estimation.objective import Objective
from pmcheck.families.base import Family, Law
from pmcheck.families.mixture import Components, MixtureLaw, Spread, mixture_law
from pmcheck.hierarchy.naming import loading_matrix
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.choose import MIN_FAMILY_NODES, family_integrator, quadrature_integrator
from pmcheck.integration.effects_law import EffectsFamily, changed_slots
from pmcheck.integration.families.mixtures import MixtureQuadrature
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.likelihood import MarginalLikelihood
from pmcheck.integration.sample import Sample

SCREENED = 600
"""Starts are tried on a subset of about this many distinct clusters, and only the best go on to all."""
MANY_STARTS = 20
"""With more, several effects and normal rows, twice as many are first tried at the normal fit's θ, and the best of
those with few nodes. Under other rows θ moves too far with the law, and so coarse a rule leads away from the top."""
SHORTLIST = 12
"""So many distinct maxima of a cheap likelihood are looked at again by a better one."""
FIRST_STEPS = 4
"""A family that is only to be ranked gives each start this many. In trials, a mixture that gained enough to count
then ended within 1.2 of the full search, and in about nine of ten within 0.4."""
RANKING_ERROR = 0.3
"""In the log-likelihood by which maxima are ranked. It is a bound, and the clusters' errors mostly cancel."""
MAX_POINTS = 40
"""The most points in an NPMLE. Real data need far fewer, so this only ends a search that has gone wrong."""
DISTINCT = 0.02
"""Rough climbs that end closer than this in log-likelihood have found the same maximum."""
ROUGH_STEPS = 25
"""The steps that each start is given, which is enough to rank the starts."""
ROUGH_TOLERANCE = 2e-3
"""The decrement at which such a climb may stop: a tenth of what tells two maxima apart."""
CONTENDER = 3
"""A rough maximum that is further than this below the best will not overtake it when polished."""
WORTH_MERGING = 0.05
"""Two points are merged and refitted only if merging alone costs less log-likelihood than this."""
POINT_GAIN = 4e-4
"""A new point stays if it gains this much log-likelihood."""
POINT_LOSS = 2e-4
"""A merger stays if it loses less than this. Being below `POINT_GAIN`, it cannot undo an addition."""
COLLAPSED = 0.1
"""A standard deviation below this share of its value where refits start is zero."""
MIN_SPREAD = 0.05
"""Added to each standard deviation of a parent mixture, so that a collapsed component can grow again."""
MIN_WEIGHT = 1e-4
"""The least weight in a parent mixture, so that an empty component can fill again."""

_CLIMBED: WeakKeyDictionary[Sample, dict[Hashable, list[Optimum]]] = WeakKeyDictionary()
"""A mixture's search begins with that of each smaller one, and often those have been fitted too."""


class LocalMaximum(NamedTuple):
    objective: Objective
    optimum: Optimum


def _best(candidates: Sequence[LocalMaximum], count: int) -> list[LocalMaximum]:
    """The highest distinct maxima."""
    kept: list[LocalMaximum] = []
    for candidate in sorted(candidates, key=lambda each: -each.optimum.value):
        value = candidate.optimum.value
        if not kept or -math.inf < value < kept[-1].optimum.value - DISTINCT:
            kept.append(candidate)
    return kept[:count]


def _reranked(found: Sequence[LocalMaximum]) -> tuple[Objective, LocalMaximum]:
    """A better rule, and the best maximum by it. A climb follows its own rule's error, and may lead by that alone."""
    distinct = _best(found, SHORTLIST)
    objective, top = distinct[0]
    objective = objective.of(objective.likelihood.refined(top.theta, RANKING_ERROR))
    return objective, max(distinct, key=lambda each: objective.value(each.optimum.theta))


def lifted(hierarchy: Hierarchy, theta: np.ndarray, restart: np.ndarray, slots: Sequence[int]) -> np.ndarray:
    """The normal estimate, unless a variance of zero in these slots would leave the family nothing to shape."""
    here, inside = (np.abs(loading_matrix(hierarchy, at)[:, slots]).max(axis=0, initial=0) for at in (theta, restart))
    return restart if (here < COLLAPSED * inside).any() else theta


def source_of_starts(law: Law, rng: np.random.Generator) -> np.random.Generator:
    """Separate covariances have too many maxima for any search to find the same one from every seed, so their starts
    are the same whatever the seed."""
    many_maxima = isinstance(law, MixtureLaw) and law.spread == "separate" and law.dimensions > 1
    return np.random.default_rng(0) if many_maxima else rng


class Search:
    """One family on one hierarchy. It keeps what it compiles, so it serves any number of data sets.

    `rough` says that the fit only serves to rank models. That saves work where quadrature is over several effects.
    """

    def __init__(
        self, hierarchy: Hierarchy, family: Family, estimator: str, nodes: int | str = "auto", rough: bool = False
    ) -> None:
        self.slots = changed_slots(hierarchy, family)
        self.hierarchy = hierarchy
        self.estimator = estimator
        self.nodes = nodes
        self.law = family.law(len(self.slots))
        self.family = EffectsFamily(hierarchy, family, self.law, self.slots)
        self.rebase = mixture_starts.Rebase(hierarchy, self.slots)
        self._normal = quadrature_integrator(hierarchy, MIN_FAMILY_NODES)
        self.integrator = family_integrator(self.family, nodes, self._normal)
        self.rough = rough and hierarchy.n_slots > 1 and bool(self.integrator.rule.ladder)
        self._mixtures: dict[tuple[int, Spread], Integrator] = {}
        if own := self.family.mixture:
            self._mixtures[own.k, own.spread] = self.integrator

    def mixture(self, k: int, spread: Spread, sample: Sample) -> MixtureQuadrature:
        if (k, spread) not in self._mixtures:
            family = dataclasses.replace(self.family, law=mixture_law(k, len(self.slots), spread))
            self._mixtures[k, spread] = family_integrator(family, self.nodes, self._normal)
        likelihood = self._mixtures[k, spread].on(sample).mixture
        assert likelihood is not None
        return likelihood

    def _tried(
        self, likelihood: MarginalLikelihood, starts: Sequence[np.ndarray], steps: int = ROUGH_STEPS
    ) -> list[LocalMaximum]:
        objective, steps = Objective(likelihood, self.estimator), FIRST_STEPS if self.rough else steps
        integrator, known = likelihood.integrator, _CLIMBED.setdefault(likelihood.sample, {})
        assert integrator.family is not None
        key = integrator.family.law, *self.slots, integrator.rule, self.estimator, steps, np.array(starts).tobytes()
        if key not in known:
            known[key] = [ascend(objective, start, steps, ROUGH_TOLERANCE) for start in starts]
        return [LocalMaximum(objective, optimum) for optimum in known[key]]

    def _ranked(self, found: Sequence[LocalMaximum]) -> LocalMaximum:
        """Only the best start goes on. The rule's resolution marks the result as rough."""
        objective, best = _reranked(found)
        rule = dataclasses.replace(objective.likelihood.rule, resolution=DISTINCT)
        return self._polished(LocalMaximum(objective.of(objective.likelihood.by(rule)), best.optimum), RANKING_ERROR)

    def _neared(self, candidate: LocalMaximum) -> LocalMaximum:
        """Where a lattice is needed, most steps are taken on a smaller one. Several starts often meet there."""
        objective, optimum = candidate
        if objective.likelihood.rule.spacing != "lattice":
            return candidate
        needed = objective.likelihood.refined(optimum.theta)
        if not (needed.rule.on_lattice and (coarse := needed.rule.halved())):
            return candidate
        objective = objective.of(needed.by(dataclasses.replace(coarse, resolution=ROUGH_TOLERANCE)))
        return LocalMaximum(candidate.objective, ascend(objective, optimum.theta, ROUGH_STEPS))

    def _polished(self, candidate: LocalMaximum, tolerance: float | None = None) -> LocalMaximum:
        """Climb to the top, with as many nodes as it takes there."""
        objective, optimum = dataclasses.replace(candidate.objective, estimator=self.estimator), candidate.optimum
        for attempt in range(4):
            likelihood = objective.likelihood
            better = likelihood.refined(optimum.theta, tolerance)
            if attempt and (better.rule.nodes or 0) <= (likelihood.rule.nodes or 0):
                objective = objective.of(likelihood.by(dataclasses.replace(likelihood.rule, error=better.rule.error)))
                break
            objective = objective.of(better)
            optimum = ascend(objective, optimum.theta)
        return LocalMaximum(objective, optimum)

    def _smooth(self, theta: np.ndarray, sample: Sample, rng: np.random.Generator) -> list[LocalMaximum]:
        starts = [np.r_[theta, eta] for eta in self.law.starts(rng)]
        if len(starts) == 1:  # a law with an edge has several maxima, with the edge at different clusters
            dimensions = len(self.slots)
            starts += [
                np.r_[self.rebase(theta, np.zeros(dimensions), scale * np.eye(dimensions)), self.law.start]
                for scale in (0.6, 1.6)
            ]
        likelihood = self.integrator.on(sample)
        if len(starts) > MANY_STARTS and self.hierarchy.n_slots > 1 and self.hierarchy.is_gaussian:
            gain, bounded = reweighted(self.family, theta, sample), np.ones(len(self.law.start), dtype=bool)
            etas = np.unique([*(start[len(theta) :] for start in starts), *self.law.starts(rng)], axis=0)
            held = [maximise(gain, eta, bounded, limit=ROUGH_STEPS, resolution=DISTINCT) for eta in etas]
            shapes = _best([LocalMaximum(Objective(likelihood, "ml"), optimum) for optimum in held], SHORTLIST)
            starts = [np.r_[theta, shape.optimum.theta] for shape in shapes]
            coarse = self._tried(
                likelihood.by(likelihood.rule.with_nodes(self.law.fewest_nodes)), starts, 2 * FIRST_STEPS
            )
            starts = [candidate.optimum.theta for candidate in _best(coarse, 5)]
            likelihood = likelihood.by(likelihood.rule.with_nodes(self.law.fewest_nodes + 2))
        return self._tried(likelihood, starts)

    def _mixed(self, theta: np.ndarray, sample: Sample, rng: np.random.Generator) -> list[LocalMaximum]:
        """Add one component at a time: by splitting one, where the gradient function peaks, and at random."""
        assert isinstance(self.law, MixtureLaw)
        dimensions = len(self.slots)
        normal = [(theta, Components(np.ones(1), np.zeros((1, dimensions)), np.eye(dimensions)[None]))]
        parents: dict[Spread, list[tuple[np.ndarray, Components]]] = {"common": normal, "separate": normal}
        for n_components in range(2, self.law.k + 1):
            for spread in dict.fromkeys(("common", self.law.spread)):
                likelihood = self.mixture(n_components, spread, sample)
                common = spread == "common"
                if self.rough:
                    likelihood = likelihood.by(likelihood.rule.with_nodes(likelihood.rule.ladder[1]))
                # More parameters have more local maxima.
                n_random = 2 * dimensions * (n_components - 1) * (1 if common else 4 * dimensions)
                given = [
                    (theta, mixture_starts.scattered(n_components, dimensions, common, rng)) for _ in range(n_random)
                ]
                given += [] if common else parents["common"]
                for at, parent in parents[spread]:
                    given += [(at, child) for child in mixture_starts.splits(parent, common)]
                    logliks = likelihood.under(at, parent)[0]
                    for _, weight, mean in mixture_starts.additions(likelihood, at, logliks, parent, 3):
                        given.append((at, mixture_starts.joined(parent, max(weight, 0.01), mean, parent.roots[0])))
                found = self._tried(likelihood, [self.rebase.start(likelihood.law, *pair) for pair in given])
                tops = [candidate.optimum.theta for candidate in _best(found, 2)]
                parents[spread] = [(at, _widened(likelihood.components(at))) for at in tops]
        return found

    def _points(self, theta: np.ndarray, sample: Sample) -> LocalMaximum:
        """Add a point where the gradient function is largest and refit, until it nowhere exceeds 1."""

        def fitted(at: np.ndarray, given: Components) -> LocalMaximum:
            likelihood = self.mixture(len(given.weights), "none", sample)
            objective = Objective(likelihood, "ml")
            return LocalMaximum(objective, ascend(objective, self.rebase.start(likelihood.law, at, given), 60, 1e-4))

        def parts(candidate: LocalMaximum) -> tuple[MixtureQuadrature, np.ndarray, Components]:
            likelihood = candidate.objective.likelihood.mixture
            assert likelihood is not None
            return likelihood, candidate.optimum.theta, likelihood.components(candidate.optimum.theta)

        def pruned(candidate: LocalMaximum) -> LocalMaximum:
            """Merge neighbours for as long as that costs nothing."""
            likelihood, at, given = parts(candidate)
            if len(given.weights) < 3:
                return candidate
            merged = [_merged(given, j) for j in range(len(given.weights) - 1)]
            values = [sample.count @ likelihood.under(at, other)[0] for other in merged]
            if max(values) > candidate.optimum.value - WORTH_MERGING:
                fewer = fitted(at, merged[int(np.argmax(values))])
                if fewer.optimum.value > candidate.optimum.value - POINT_LOSS:
                    return pruned(fewer)
            return candidate

        def grown(here: LocalMaximum) -> LocalMaximum:
            for _ in range(2 * MAX_POINTS):
                likelihood, at, given = parts(here)
                places = mixture_starts.additions(likelihood, at, likelihood.logliks(at), given, 3)
                for gain, weight, mean in places if len(given.weights) < MAX_POINTS else ():
                    if gain > 1e-6 and np.abs(given.means - mean).min() > 1e-6:
                        wider = fitted(at, mixture_starts.joined(given, weight, mean, given.roots[0]))
                        if wider.optimum.value > here.optimum.value + POINT_GAIN:
                            here = pruned(wider)
                            break
                else:
                    break
            return here

        found = []
        for n_points in (3, 6):  # Gauss–Hermite points resemble the normal fit
            means, weights = np.polynomial.hermite_e.hermegauss(n_points)
            first = fitted(theta, Components(weights / weights.sum(), means[:, None], np.zeros((n_points, 1, 1))))
            found.append(grown(pruned(first)))
        return _best(found, 1)[0]

    def __call__(self, normal: Estimate, rng: np.random.Generator) -> LocalMaximum:
        """The best maximum, starting from the fit with normal effects."""
        theta = lifted(self.hierarchy, normal.optimum.theta, normal.restart, range(self.hierarchy.n_slots))
        rng = source_of_starts(self.law, rng)
        part = sample = normal.likelihood.sample
        if len(sample) > 1.5 * SCREENED:
            part = self.integrator.samples(sample.y, sample.subset(SCREENED, rng))
        with np.errstate(all="ignore"):
            if not isinstance(self.law, MixtureLaw):
                found = self._smooth(theta, part, rng)
            elif self.law.spread == "none":
                found = [self._points(theta, sample)]
            else:
                found = self._mixed(theta, part, rng)
            if part is not sample and len(found) > 1:
                starts = [
                    np.r_[candidate.optimum.theta[: len(theta)], self.law.inside(candidate.optimum.theta[len(theta) :])]
                    for candidate in _best(found, 3)
                ]
                found = self._tried(self.integrator.on(sample), starts)
            return self._ranked(found) if self.rough else self._chosen(found)

    def _chosen(self, found: Sequence[LocalMaximum]) -> LocalMaximum:
        """Polish the best few. One whose integral cannot be trusted is the last resort."""
        top = max(each.optimum.value for each in found)
        best = [one for one in _best(found, 3) if one.optimum.value >= top - CONTENDER]
        if best[0].objective.likelihood.rule.ladder and len(_best(found, 4)) > len(best):
            other = _reranked(found)[1]
            best += [other] * all(other is not one for one in best)
        near = [self._neared(self._restrained(one)) for one in best]
        polished = [self._polished(candidate) for candidate in _best(near, 3)]
        return max(
            polished,
            key=lambda each: (
                each.optimum.value - 2 * each.objective.likelihood.rule.error - (not each.optimum.converged)
            ),
        )

    def _restrained(self, candidate: LocalMaximum) -> LocalMaximum:
        """A component that spreads out without end cannot be integrated. Hold it at a width that can."""
        likelihood = candidate.objective.likelihood.mixture
        theta = candidate.optimum.theta
        if not (likelihood and likelihood.law.spread == "separate" and likelihood.rule.ladder):
            return candidate
        for attempt in range(2):
            if (finer := likelihood.refined(theta)).rule.error > 10 * likelihood.tolerance:
                break
            if attempt:
                return LocalMaximum(candidate.objective, dataclasses.replace(candidate.optimum, theta=theta))
            theta = ascend(Objective(finer, self.estimator), theta, ROUGH_STEPS).theta
        law = likelihood.law
        weights, means, roots = likelihood.components(theta)
        widest = int(np.abs(roots).max(axis=(1, 2)).argmax())
        rest = Components(weights, means, roots).take(np.arange(law.k) != widest)
        centre, spread = rest.moments()
        for ratio in (8.0, 4.0, 2.0):
            factor = min(1.0, ratio * math.sqrt(spread.max()) / np.abs(roots[widest]).max())
            narrower = mixture_starts.joined(
                rest, weights[widest], centre + factor * (means[widest] - centre), factor * roots[widest]
            )
            start = self.rebase.start(law, theta, narrower)
            if likelihood.refined(start).rule.error < 5 * likelihood.tolerance:
                break
        held = tuple(range(self.family.n_own + (law.k - 1) * (1 + law.dimensions), len(start)))
        return LocalMaximum(
            Objective(likelihood, self.estimator, held), dataclasses.replace(candidate.optimum, theta=start)
        )


def _widened(given: Components) -> Components:
    """A component that has collapsed would stay so in every later climb."""
    covariances = given.roots @ given.roots.swapaxes(1, 2) + MIN_SPREAD**2 * np.eye(given.means.shape[1])
    return Components(np.maximum(given.weights, MIN_WEIGHT), given.means, np.linalg.cholesky(covariances)).take(
        slice(None)
    )


def _merged(given: Components, j: int) -> Components:
    order = np.argsort(given.means[:, 0])
    pair = order[j : j + 2]
    rest = np.delete(order, [j, j + 1])
    mean = given.weights[pair] @ given.means[pair] / given.weights[pair].sum()
    return mixture_starts.joined(given.take(rest), given.weights[pair].sum(), mean, given.roots[0])
