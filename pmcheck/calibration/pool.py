"""Null distributions without refits, from clusters simulated at the estimate.

An indicator m is regressed on the score s over the simulated clusters. What is left, m − Γ′s, has the same null
distribution at any consistent estimate as at the truth.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from pmcheck import policy
from pmcheck.calibration.extremes import Extremes
from pmcheck.checks.base import Group, Lead, Test
from pmcheck.checks.chisquare import log_sf, log_weighted_sf
from pmcheck.display import progress
from pmcheck.errors import NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.integration.marginal import MarginalPosterior
from pmcheck.integration.posterior import Posterior
from pmcheck.kernels.symmetric import scaled_inverse

CLUSTERS = 16_000
MAX_ROWS = 2_000_000
MAX_WORK = 1.5e7
"""Row densities for one pass over the simulated clusters, each counted once for each channel that effects move. To keep
to it, as few as a sixth of the clusters are drawn."""
SIMULATED_ERROR = 2.5e-4
"""The mean error allowed in a simulated cluster's log-likelihood. Errors add up over the data's clusters, but a
simulated cluster's only has to be small beside its spread: this adds under 1% to an indicator's variance."""
FEWEST_POINTS = 200
"""Fewer would save little, and give wrong posterior moments of high degree."""
DRAWS = 3999
TAIL = 20
"""Beyond the draws' largest `TAIL`, a p-value follows the χ² tail from there."""


class Pool:
    """Simulated clusters on the observed design, and made-up data sets that are drawn from them.

    `few` asks for no more than the dearest model gets.
    """

    def __init__(self, fit: Fitted, rng: np.random.Generator, few: bool = False) -> None:
        posterior = fit.marginal
        hierarchy = fit.hierarchy
        n = hierarchy.n_clusters
        work = fit.work / len(posterior.sample) * max(1, hierarchy.n_latent_channels)
        clusters = min(CLUSTERS, max(CLUSTERS / 6, 0 if few else MAX_WORK / work))
        copies = max(1, min(math.ceil(clusters / n), MAX_ROWS // len(hierarchy.design)))
        y = np.array([posterior.simulate(rng) for _ in progress.ticking(range(copies))])
        kept = np.sort(rng.choice(n, 2 * CLUSTERS, replace=False)) if n > 2 * CLUSTERS else None
        rule = fit.likelihood.rule
        if rule.on_lattice and not fit.integrator.family:
            enough = fit.likelihood.refined(fit.theta, SIMULATED_ERROR * fit.data.n_clusters, FEWEST_POINTS).rule
            rule = min(rule, enough, key=lambda each: each.nodes or 0)
        self.posterior = MarginalPosterior(fit.integrator.by(rule).given(y, kept), fit.theta)
        self.n_clusters = n
        self.rng = rng

    def indicators(self, tests: dict[str, Test]) -> dict[str, list[np.ndarray]]:
        """Those of each test that has any, in pieces. The scores are kept from the same pass, and the Hessians not.

        A Euclidean test has hundreds, of which only the main directions count, so single precision serves.
        """
        wanted = {name: test.indicators for name, test in tests.items() if test.indicators is not None}
        found: dict[str, list[np.ndarray]] = {name: [] for name in wanted}
        scores = []
        logliks = []
        for part in self.posterior.pieces():
            if any(tests[name].reads_posterior for name in wanted):
                part.prepare()
            scores.append(part.scores)
            logliks.append(part.logliks)
            for name, indicators in wanted.items():
                progress.tick()
                found[name].append(indicators(part).astype(np.float32 if tests[name].euclidean else float, copy=False))
        self.scores = np.vstack(scores)
        self.logliks = np.concatenate(logliks)
        return found

    @functools.cached_property
    def _outer_product(self) -> np.ndarray:
        return (self.scores.T * self.posterior.sample.count) @ self.scores / self.posterior.n_clusters

    @functools.cached_property
    def _score_inverse(self) -> np.ndarray:
        return scaled_inverse(self._outer_product)

    def follows_likelihood(self) -> bool:
        """Scores have mean zero only if the draws come from the density that was fitted."""
        mean = self.posterior.sample.mean(self.scores)
        n = self.posterior.n_clusters
        finite = np.isfinite(self.logliks).all()
        return bool(finite and log_sf(n * mean @ self._score_inverse @ mean, len(mean)) > policy.UNFAITHFUL_SCORES)

    def is_biased(self, whitened: np.ndarray) -> bool:
        """Whether uncorrelated indicators with a mean square of one have a mean that is clearly not zero."""
        mean = self.posterior.sample.mean(whitened)
        n = self.posterior.n_clusters
        return self.posterior.accurate and log_sf(n * mean @ mean, len(mean)) < policy.BIASED_INDICATORS

    def residuals(self, indicators: np.ndarray, known: Sequence[int] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Γ, and m − Γ′s for each unit."""
        scores = self.scores
        sample = self.posterior.sample
        inverse = self._score_inverse
        if len(known):
            estimated = ~np.isin(np.arange(len(inverse)), known)
            inverse = scaled_inverse(self._outer_product * np.outer(estimated, estimated))
        regression = inverse @ ((scores.T * sample.count).astype(indicators.dtype) @ indicators) / sample.n_clusters
        fitted = np.matmul(scores, regression, dtype=indicators.dtype)
        return regression, np.subtract(indicators, fitted, out=fitted)

    @functools.cached_property
    def unfitted(self) -> np.ndarray:
        """One less each cluster's leverage in the regression on the scores."""
        leverage = np.vecdot(self.scores @ self._score_inverse, self.scores) / self.posterior.n_clusters
        return 1 - leverage.clip(0, policy.SIMULATED_LEVERAGE)

    def left_out(self, whitened: np.ndarray) -> np.ndarray:
        """Each cluster's residuals as if it had no part in Γ or in the covariance, since the data's clusters have none.

        Otherwise a rare cluster would be fitted closely here and not in the data, and p-values would be too small.
        """
        rest = self.unfitted - np.vecdot(whitened, whitened) / self.posterior.n_clusters
        return whitened / np.sqrt(self.unfitted * rest.clip(1 - policy.SIMULATED_LEVERAGE))[:, None]

    @functools.cached_property
    def _picks(self) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
        """The clusters of each batch, the batches of each made-up data set, and as many of those as the data fill.

        Past 1000 clusters, more would only bring their sum closer to normal.

        Clusters are first dealt into small batches, each one equally often, and a data set is a sample of batches.
        That takes up to eight times fewer additions than a sample of clusters.
        """
        size = min(max(self.n_clusters, policy.CLUSTERS_A_PARAMETER * len(self.posterior.theta)), 1000)
        sample = self.posterior.sample
        batch = max(1, int(math.sqrt(size * DRAWS / max(sample.n_clusters, CLUSTERS))))
        deck = np.tile(sample.unit_of, math.ceil(CLUSTERS / sample.n_clusters))
        batches = np.column_stack([self.rng.permutation(deck) for _ in range(batch)])
        data_sets = self.rng.integers(len(deck), size=(DRAWS, round(size / batch)))
        own = data_sets[:, : max(1, round(self.n_clusters / batch))]
        return _adding(batches, len(sample)), _adding(data_sets, len(deck)), _adding(own, len(deck))

    def sums(self, residuals: np.ndarray, thinned: bool = True) -> np.ndarray:
        """Draws of √N times the mean, from the same data sets for every test. The residuals must be of size 1.

        `thinned` tails allow for the estimate's move towards an outlying cluster. A few parameters cannot follow it in
        the many directions of a Euclidean test.
        """
        batches, padded, own = self._picks
        data_sets = padded if thinned else own
        centred = np.subtract(residuals, self.posterior.sample.mean(residuals), dtype=np.float32)  # twice as quick
        return (data_sets @ (batches @ centred)).astype(float)


def _adding(picked: np.ndarray, among: int) -> sparse.csr_array:
    """The matrix that adds up each row's picks, over the root of their number."""
    n, size = picked.shape
    weights = np.full(picked.size, 1 / math.sqrt(size), np.float32)
    return sparse.csr_array((weights, picked.ravel(), np.arange(n + 1) * size), shape=(n, among))


@dataclass(frozen=True, eq=False)
class Block:
    """One group's indicators, with the map that makes them independent with unit variance under the model."""

    group: Group
    whitening: np.ndarray
    weights: np.ndarray
    """Of the whitened indicators' squares."""

    def log_limit(self, statistic: float) -> float:
        equal = (self.weights == 1).all()
        return log_sf(statistic, len(self.weights)) if equal else log_weighted_sf(statistic, self.weights)


def handicaps(blocks: Sequence[Block]) -> np.ndarray:
    """What is taken from the root of each block's χ², so that many degrees of freedom do not win by themselves."""
    roots = np.sqrt(special.chdtri([len(block.weights) for block in blocks], policy.LEVELLED_AT))
    return roots - roots.min()


def levelled(statistics: np.ndarray, handicaps: np.ndarray) -> np.ndarray:
    """The largest, over the last axis."""
    return np.maximum(np.sqrt(statistics) - handicaps, 0).max(axis=-1) ** 2


def log_levelled_limit(statistic: float, blocks: Sequence[Block]) -> float:
    """Bonferroni's bound on the log p-value of that largest, in the normal limit."""
    own = (math.sqrt(statistic) + handicaps(blocks)) ** 2
    return min(0.0, float(np.logaddexp.reduce(list(map(Block.log_limit, blocks, own.tolist())))))


def block_of(group: Group, whitening: np.ndarray) -> Block:
    if group.weights is None or whitening.shape[1] < len(group.weights):
        return Block(group, whitening, np.ones(whitening.shape[1]))
    rotation = np.linalg.qr(np.linalg.inv(whitening))[0]  # so that each direction adds one more indicator
    return Block(group, whitening @ rotation, np.array(group.weights))


def whitened_blocks(test: Test, residuals: np.ndarray, spread: np.ndarray, tolerance: float) -> list[Block]:
    """One for each group that the scores leave anything of.

    The residuals' cross-products are their covariance, and `spread` is each indicator's own standard deviation.
    """
    blocks = []
    for group in test.groups or [Group(range(len(spread)))]:
        columns = list(group.columns)
        scale = np.where(spread[columns] > 0, spread[columns], np.inf)  # an entry can vanish exactly
        scaled = residuals[:, columns] / scale
        values, vectors = np.linalg.eigh(scaled.T @ scaled)
        if (kept := values > tolerance).any():
            blocks.append(block_of(group, vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]))
    return blocks


@dataclass(frozen=True, eq=False)
class Reference:
    """Turns a fit's indicators into a statistic, and knows that statistic's distribution under the model."""

    regression: np.ndarray
    blocks: list[Block]
    draws: np.ndarray
    n_clusters: int
    eigenvalues: np.ndarray | None = None
    """For a Euclidean test, the weights of its χ²₁ terms."""
    centre: np.ndarray | float = 0.0
    """The residual's mean under the model, where an approximation moves it from zero."""

    def residual(self, test: Test, posterior: Posterior) -> np.ndarray:
        return test.mean(posterior) - posterior.mean_score.dot(self.regression) - self.centre

    def by_group(self, residual: np.ndarray, n: int) -> np.ndarray:
        if self.eigenvalues is not None:
            return np.array([n * np.mean(residual**2)])
        whitening, starts = self._side_by_side
        return n * np.add.reduceat(np.square(residual.dot(whitening)), starts)

    @functools.cached_property
    def _side_by_side(self) -> tuple[np.ndarray, np.ndarray]:
        """All blocks' whitenings as one matrix, and the column where each starts."""
        picks = np.eye(self.regression.shape[1])
        parts = [picks[:, list(b.group.columns)] @ b.whitening * np.sqrt(b.weights) for b in self.blocks]
        return np.hstack(parts), np.cumsum([0] + [part.shape[1] for part in parts[:-1]])

    @functools.cached_property
    def _handicaps(self) -> np.ndarray:
        return handicaps(self.blocks)

    def leads(self, test: Test, posterior: Posterior) -> list[Lead]:
        """One for each group that the scores leave anything of."""
        residual = self.residual(test, posterior)
        found = []
        for block, statistic in zip(self.blocks, self.by_group(residual, posterior.n_clusters).tolist(), strict=False):
            step = block.whitening @ block.whitening.T @ residual[list(block.group.columns)]
            found.append(
                Lead(test, block.group, step, statistic, block.log_limit(statistic), math.log(len(self.blocks)))
            )
        return found

    def blind_spots(self, test: Test) -> list[str]:
        """What the test could have missed, by the standard errors of its first group's Newton step."""
        errors = [np.sqrt((block.whitening**2).sum(axis=1) / self.n_clusters) for block in self.blocks[:1]]
        return list(filter(None, map(test.blind_spot, errors)))

    def statistic(self, test: Test, posterior: Posterior) -> float:
        statistics = self.by_group(self.residual(test, posterior), posterior.n_clusters)
        return float(statistics[0] if len(statistics) == 1 else levelled(statistics, self._handicaps))

    def log_limit(self, statistic: float) -> float:
        """The log p-value in the normal limit; for several groups, Bonferroni's bound on it."""
        if self.eigenvalues is not None:
            return log_weighted_sf(statistic, self.eigenvalues)
        return log_levelled_limit(statistic, self.blocks)

    def log_p(self, statistic: float) -> float:
        larger = int((self.draws >= statistic).sum())
        if larger >= TAIL:
            return math.log((1 + larger) / (1 + len(self.draws)))
        edge = float(np.sort(self.draws)[-TAIL])
        beyond = math.log((1 + TAIL) / (1 + len(self.draws))) + self.log_limit(statistic) - self.log_limit(edge)
        return (
            max(beyond, math.log(larger / (1 + len(self.draws))))
            if larger
            else min(beyond, -math.log(1 + len(self.draws)))
        )


def references(tests: dict[str, Test], pool: Pool) -> dict[str, Reference | Extremes | NotApplicable] | None:
    """A reference for each test that has indicators, or the reason why it can have none.

    None if the simulated clusters do not follow the likelihood.
    """
    parts = pool.indicators(tests)
    if pool.posterior.accurate and not pool.follows_likelihood():
        return None
    found: dict[str, Reference | Extremes | NotApplicable] = {}
    for name in list(parts):
        progress.tick()
        try:
            found[name] = _reference(tests[name], np.vstack(parts.pop(name)), pool)
        except NotApplicable as reason:
            found[name] = reason
    return found


def _reference(test: Test, indicators: np.ndarray, pool: Pool) -> Reference | Extremes:
    if not np.isfinite(indicators).all():
        raise NotApplicable("its indicators are not finite for some simulated clusters")
    if test.largest:
        return Extremes.of(indicators[pool.posterior.sample.unit_of], pool.n_clusters, DRAWS, pool.rng.spawn(1)[0])
    centre = np.zeros(indicators.shape[1])
    if approximate := list(test.approximate):
        centre[approximate] = pool.posterior.sample.mean(indicators[:, approximate])
        indicators = indicators - centre
    root_weight = np.sqrt(pool.posterior.sample.count / pool.posterior.n_clusters)[:, None]
    regression, residuals = pool.residuals(indicators, test.known)
    if approximate:  # the scores' true mean is zero, so theirs here is error, and can far exceed what they leave
        error = pool.posterior.sample.mean(residuals[:, approximate])
        centre[approximate] += error
        residuals[:, approximate] -= error
    if test.euclidean:
        k = indicators.shape[1]
        weighted = root_weight.astype(residuals.dtype) * residuals
        values, vectors = np.linalg.eigh((weighted.T @ weighted).astype(float))
        kept = np.cumsum(values) > 1e-4 * values.sum()
        values = values[kept]
        vectors = vectors[:, kept]
        if not values.sum() > 1e-14 * k:
            raise NotApplicable(test.degenerate)
        directions = np.matmul(residuals, vectors / np.sqrt(values), dtype=np.float32)
        directions /= pool.unfitted[:, None].astype(np.float32)
        draws = pool.sums(directions, thinned=False) ** 2 @ values / k
        return Reference(regression, [], draws, pool.n_clusters, values / k)
    spread = np.sqrt(pool.posterior.sample.mean(indicators**2))
    blocks = whitened_blocks(test, root_weight * residuals, spread, policy.RANK_TOLERANCE)
    if not blocks:
        raise NotApplicable(test.degenerate)
    whitened = [residuals[:, list(block.group.columns)] @ block.whitening for block in blocks]
    if any(map(pool.is_biased, whitened)):
        raise NotApplicable("its indicators do not have mean zero in data simulated from this model")
    squares = pool.sums(np.hstack(list(map(pool.left_out, whitened)))) ** 2 * np.concatenate(
        [block.weights for block in blocks]
    )
    draws = np.add.reduceat(squares, np.cumsum([0] + [len(block.weights) for block in blocks[:-1]]), axis=1)
    return Reference(regression, blocks, levelled(draws, handicaps(blocks)), pool.n_clusters, centre=centre)
