"""Starting points for a mixture, from the fit that has one component fewer."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy
from scipy import special

from pmcheck.families.mixture import Components, MixtureLaw
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.families.mixtures import MixtureQuadrature

REBASE_ROWS = 5000
"""About this many rows stand for the design. The result is only a start."""
SPLIT_APART = 0.75
"""A split puts this much of a component's standard deviation between the two halves."""
SPLIT_WITHIN = 0.66
"""What it leaves within each half: √(1 − 0.75²), so that the variance stays."""
MAX_LOG_RATIO = 300
"""A ratio of likelihoods is capped here, so that even its square does not overflow."""
MAX_CELLS = 2_000_000
"""The units × points that are held at once, which is 16 MB."""
DISTINCT_PLACES = 1.5
"""New points for several effects must be this many standard deviations apart, or they would climb to one maximum."""


class Rebase:
    """Finds the θ under which a standardised z acts as `mean + root @ z` did, as nearly as the model allows."""

    def __init__(self, hierarchy: Hierarchy, slots: list[int]) -> None:
        self.hierarchy = hierarchy
        self.slots = slots
        rows = hierarchy.design[:: max(1, len(hierarchy.design) // REBASE_ROWS)]
        self.design = np.linalg.qr(rows / np.sqrt(len(rows)), mode="r")
        self.places = np.zeros((hierarchy.n_channels, hierarchy.n_slots + 1, 1, len(hierarchy.slot)))
        self.places[hierarchy.channel, hierarchy.slot, 0, np.arange(len(hierarchy.slot))] = 1

    def __call__(self, theta: np.ndarray, mean: np.ndarray, root: np.ndarray) -> np.ndarray:
        hierarchy = self.hierarchy
        basis = self.places * self.design
        change = np.eye(hierarchy.n_slots + 1)
        change[np.ix_(self.slots, self.slots)] = root
        change[self.slots, -1] = mean
        target = np.einsum("csr,st->ctr", basis @ hierarchy.to_coefficients(theta), change).ravel()
        basis = basis.reshape(len(target), -1)
        # The solver's tolerances are absolute, so it is given moves and misses in units of the effects' spread.
        spread = np.linalg.norm((self.places * self.design)[:, :-1] @ hierarchy.to_coefficients(theta)) + 1e-300
        reach = np.linalg.norm(basis @ hierarchy.to_coefficients.derivatives(theta)[1], axis=0) / spread
        units = 1 / np.where(hierarchy.parameters.bounded | (reach == 0), 1.0, reach)
        with np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(
                lambda x: (basis @ hierarchy.to_coefficients(theta + units * x) - target) / spread,
                np.zeros(len(theta)),
                lambda x: basis @ hierarchy.to_coefficients.derivatives(theta + units * x)[1] * units / spread,
                x_scale="jac",
                max_nfev=60,
            )
        return theta + units * found.x

    def start(self, law: MixtureLaw, theta: np.ndarray, given: Components) -> np.ndarray:
        """θ and η for components that are not standardised."""
        mean, covariance = given.moments()
        return np.r_[
            self(theta[: len(self.hierarchy.parameters)], mean, np.linalg.cholesky(covariance)), law.packed(given)
        ]


def joined(given: Components, weight: float, mean: np.ndarray, root: np.ndarray) -> Components:
    """The mixture with one more component."""
    weights = np.r_[(1 - weight) * given.weights, weight]
    return Components(weights, np.vstack([given.means, mean]), np.concatenate([given.roots, root[None]]))


def splits(given: Components, common: bool) -> Iterator[Components]:
    """Each component cut in two, along each axis."""
    n_components, dimensions = given.means.shape
    shares = (0.5, 0.12, 0.88) if n_components == 1 else (0.5,)
    for j, axis, share in (
        (j, axis, share) for j in range(n_components) for axis in range(dimensions) for share in shares
    ):
        weights, means, roots = (np.concatenate([part, part[j : j + 1]]) for part in given)
        gap = SPLIT_APART * roots[j, :, axis] / np.sqrt(share * (1 - share))
        if not gap.any() or abs(gap[axis]) < 0.1:
            gap = 0.3 * np.eye(dimensions)[axis]
        weights[[j, n_components]] *= share, 1 - share
        means[j], means[n_components] = means[j] - (1 - share) * gap, means[j] + share * gap
        roots[slice(None) if common else [j, n_components], :, axis] *= SPLIT_WITHIN
        yield Components(weights, means, roots)
    for j in range(0 if common else n_components):
        wide = joined(given, 0.2 * given.weights[j], given.means[j] + 0.01, 2 * given.roots[j])
        yield wide._replace(roots=0.8 * wide.roots)


def scattered(n_components: int, dimensions: int, common: bool, rng: np.random.Generator) -> Components:
    """A mixture at random, on about the standardised scale."""
    shape = 1 if common else n_components, dimensions, dimensions
    roots = (np.eye(dimensions) + np.tril(rng.normal(size=shape), -1)) * rng.uniform(0.15, 0.8, shape[:2])[:, None]
    return Components(
        rng.dirichlet(np.full(n_components, 2.0)),
        rng.normal(size=(n_components, dimensions)),
        roots * np.ones((n_components, 1, 1)),
    )


def ratios(likelihood: MixtureQuadrature, theta: np.ndarray, logliks: np.ndarray, points: np.ndarray) -> np.ndarray:
    """f(y | z) / f(y), shaped (points, units), with any normal effects integrated out."""
    if likelihood.family.normal_slots:
        given = Components(np.ones(len(points)), points, np.zeros((*points.shape, points.shape[1])))
        logs = likelihood.component_logliks(theta, given)
    else:
        logs = likelihood.conditional(theta, points.T[None]).T
    return np.exp(np.minimum(logs - logliks, MAX_LOG_RATIO))


def additions(
    likelihood: MixtureQuadrature, theta: np.ndarray, logliks: np.ndarray, given: Components, count: int
) -> list[tuple[float, float, np.ndarray]]:
    """Where a new point would raise the likelihood most: its gain, its weight and its place, the best first."""
    dimensions = given.means.shape[1]
    if dimensions == 1:
        low = min(given.means.min() - 1.5, -4)
        high = max(given.means.max() + 1.5, 4)
        bulk = np.linspace(low, high, 81 if likelihood.family.normal_slots else 401)
        points = np.r_[low - np.array([16, 8, 4, 2, 1]), bulk, high + np.array([1, 2, 4, 8, 16])][:, None]
    else:
        points = 1.7 * special.ndtri(scipy.stats.qmc.Sobol(dimensions, scramble=False).random_base2(8) + 0.5 / 256)
    shares = np.array([0.2, 0.06, 0.02, 0.005, 1e-3, 2e-4, 3e-5])
    gains = np.zeros((len(shares), len(points)))
    sample = likelihood.sample
    for units, part in likelihood.parts(len(sample.rows) * MAX_CELLS // (len(sample) * len(points))):
        excess = ratios(part, theta, logliks[units], points) - 1
        gains += [np.log1p(share * excess) @ part.sample.count for share in shares]
    found: list[tuple[float, float, np.ndarray]] = []
    best = np.nan_to_num(gains.max(axis=0), nan=-np.inf)
    # Of the places that do equally well, the nearest is taken.
    best = best - 1e-5 * np.abs(best) * np.abs(points).sum(axis=1)
    peaks = (
        (best >= np.r_[-np.inf, best[:-1]]) & (best >= np.r_[best[1:], -np.inf]) if dimensions == 1 else best > -np.inf
    )
    for at in np.flatnonzero(peaks)[np.argsort(-best[peaks])]:
        if len(found) < count and all(
            dimensions == 1 or np.linalg.norm(points[at] - other) > DISTINCT_PLACES for _, _, other in found
        ):
            found.append((float(best[at]), float(shares[gains[:, at].argmax()]), points[at]))
    return found
