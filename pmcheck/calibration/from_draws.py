"""Null distributions from a posterior's draws alone.

If the data come from the model, so does a posterior draw with them. A cause's score at a draw, as if the effects were
observed, is turned into a normal score T by its law in copies of the draws. The posterior mean of T is the marginal
score (Fisher's identity). Its variance over data sets, the share of the information that the data hold, has two
estimates: 1 less the posterior variance of T (Louis 1982), and the outer product of the clusters' posterior means.
Where a score is large by chance the first comes out low and the second high, so a mean of the two is taken.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg, special

from pmcheck import policy
from pmcheck.calibration.pool import Block, Reference, block_of, handicaps, levelled
from pmcheck.calibration.simulated import Simulated
from pmcheck.causes.by_grouping import ByGrouping
from pmcheck.checks.base import GROUPINGS, Group, Lead, Test
from pmcheck.checks.chisquare import log_sf
from pmcheck.display import progress
from pmcheck.errors import ConvergenceError, NotApplicable
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.draws import DrawsPosterior
from pmcheck.integration.posterior import Posterior

KNOTS = np.linspace(-1.65, 1.65, 7)
"""The normal scores at which the copies' law is read. Beyond them its tails are taken as exponential."""
NULL_DRAWS = 9999


@dataclass(eq=False)
class Totals:
    """One test's indicators in one grouping: their sum or their largest, for each draw and for its copy."""

    view: Hierarchy
    test: Test
    drawn: list[np.ndarray] = field(default_factory=list)
    copied: list[np.ndarray] = field(default_factory=list)
    by_cluster: Any = 0.0
    """(2, clusters, k): the indicators' sums over the draws, and over the copies."""
    products: Any = 0.0
    """(2, k, k): those of their products, over the clusters too."""

    def add(self, draws: Posterior, copies: Posterior) -> None:
        assert self.test.indicators is not None
        flat = np.array([self.test.indicators(draws), self.test.indicators(copies)])
        values = flat.reshape(2, len(draws.sample.y), self.view.n_clusters, -1)
        for found, own in zip((self.drawn, self.copied), values, strict=True):
            found.append(own.max(axis=1) if self.test.largest else own.sum(axis=1))
        self.by_cluster += values.sum(axis=1)
        self.products += flat.mT @ flat


def _normalised(values: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """The normal quantile of each value's rank among the copies, smoothed."""
    points, first = np.unique(np.quantile(copies, special.ndtr(KNOTS)), return_inverse=True)
    scores = np.interp(values, points, np.bincount(first, KNOTS) / np.bincount(first))
    for sign, end in ((-1, points[0]), (1, points[-1])):
        excess = sign * (copies - end)
        scale = max(excess[excess > 0].mean() if (excess > 0).any() else 0, 0.1 * copies.std())
        beyond = sign * (values - end) > 0
        tail = special.log_ndtr(-sign * scores[beyond]) - sign * (values[beyond] - end) / scale
        scores[beyond] = -sign * special.ndtri_exp(tail)
    return scores


def mixing(draws: np.ndarray, chains: int) -> tuple[np.ndarray, np.ndarray]:
    """Each column's effective sample size and R-hat. The chains stand one after another."""
    import arviz
    import xarray

    moving = np.ptp(draws, axis=0) > 0
    sizes, r_hats = np.full(draws.shape[1], float(len(draws))), np.ones(draws.shape[1])
    if moving.any():
        own = xarray.Dataset({"x": (("chain", "draw", "k"), draws[:, moving].reshape(chains, -1, moving.sum()))})
        with warnings.catch_warnings(action="ignore"):
            sizes[moving] = arviz.ess(own, method="mean")["x"].values
            r_hats[moving] = arviz.rhat(own, method="split")["x"].values if chains > 1 else 1
    return sizes, r_hats


@dataclass(frozen=True, eq=False)
class Direction:
    """One group of a test, as the draws show it."""

    block: Block
    lead: Lead
    drawn: np.ndarray
    copied: np.ndarray
    """(draws, k): the normal scores, in units where their posterior mean is standard normal under the model."""
    scores: np.ndarray
    """(draws, k): the scores themselves, less their mean."""
    root: np.ndarray
    """Of the inverse of the scores' marginal information."""
    one_sided: bool

    def statistic(self, z: np.ndarray) -> np.ndarray:
        return (z.clip(0) if self.one_sided else z) ** 2 @ self.block.weights


def _spectral(matrix: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


def _information(own: Totals, columns: list[int], unit: np.ndarray, scores: np.ndarray, ess: float) -> np.ndarray:
    """The share, for a sum over clusters. `unit` gives the copies' sums unit variance.

    The posterior variance is added up cluster by cluster, which leaves it little Monte Carlo error. A covariance
    between clusters, as through a field, counts only where it clearly raises the share. One that lowers it would leave
    a difference near zero, which is all noise.
    """
    means = own.by_cluster[..., columns] @ unit / len(scores)
    within, whole = unit.T @ own.products[:, columns][..., columns] @ unit / len(scores) - means.mT @ means
    chance = policy.CHANCE_COVARIANCE * math.sqrt(2 * unit.shape[1] / ess)
    between = _spectral(np.atleast_2d(np.cov((scores @ unit).T)) - within, lambda v: (v + chance).clip(max=0))
    outer = (means[0] - means[1]).T @ (means[0] - means[1])
    outer = _spectral(outer - between, lambda v: v.clip(0, policy.MOST_OUTER))
    louis = _spectral(whole - within - between, lambda v: v.clip(0, 1))
    return policy.OUTER_WEIGHT * outer + (1 - policy.OUTER_WEIGHT) * louis


def _direction(
    own: Totals, group: Group, raw: list[np.ndarray], normal: list[np.ndarray], ess: float
) -> Direction | None:
    (scores, copies), (drawn, copied) = ([each[:, list(group.columns)] for each in pair] for pair in (raw, normal))
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(copied.T)))
    if not (kept := values > policy.APPROXIMATION_ERROR).any():
        return None
    drawn, copied = drawn - copied.mean(axis=0), copied - copied.mean(axis=0)
    unit = vectors[:, kept] / np.sqrt(values[kept])
    sizes = copies.std(axis=0).clip(1e-300)
    if own.test.largest:
        louis = max(1 - (drawn @ unit).var(), 0)
        information = np.array([[max(louis, (louis + policy.SHARE_OF_LARGEST) / 2)]])
    else:
        information = _information(own, list(group.columns), (copied.std(axis=0) / sizes)[:, None] * unit, scores, ess)
    shares, axes = np.linalg.eigh(information)
    shares = shares.clip(policy.LEAST_SHARE) * (1 + policy.LOST_CLUSTERS / own.view.n_clusters)
    block = block_of(group, unit @ axes / np.sqrt(shares))
    block = Block(group, np.abs(block.whitening), block.weights) if own.test.largest else block
    z = drawn.mean(axis=0) @ block.whitening
    statistic = float((z.clip(0) if own.test.largest else z) ** 2 @ block.weights)
    is_far = bool((scores.var(axis=0) > policy.FAR_VARIANCE * sizes**2).any())
    share = 1.0 if is_far else shares.mean()  # a large fault leaves at most the mean of the shares to be trusted
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov((copies / sizes).T)))
    natural = (vectors / np.sqrt(np.where(values > policy.APPROXIMATION_ERROR, values, np.inf) * share)) / sizes[
        :, None
    ]
    step = natural @ natural.T @ (scores.mean(axis=0) - copies.mean(axis=0))
    means = drawn.mean(axis=0) @ unit @ axes
    trusted = np.maximum(shares, np.minimum(policy.TYPICAL_SHARE, (means / policy.TRUSTED_SCORE) ** 2))
    ranked = block_of(group, unit @ axes / np.sqrt(trusted))
    log_p = block.log_limit(min(statistic, float((drawn.mean(axis=0) @ ranked.whitening) ** 2 @ ranked.weights)))
    if own.test.largest:
        distances = own.by_cluster[0, :, group.columns[0]] / len(drawn)
        step = np.array([log_sf(x, 1) for x in distances]) + math.log(len(distances))
        log_p += policy.INDISTINCT - math.log(2)  # many faults leave one cluster far out, so it loses a tie
    lead = Lead(own.test, group, step, statistic, log_p, 0.0, own.view)
    whitened = drawn @ block.whitening, copied @ block.whitening
    return Direction(block, lead, *whitened, scores - scores.mean(axis=0), natural, own.test.largest)


def _directions(own: Totals, chains: int, name: str) -> list[Direction]:
    raw = [np.vstack(own.drawn), np.vstack(own.copied)]
    if not all(np.isfinite(each).all() for each in raw):
        raise NotApplicable("its scores are not finite at some draws")
    moving = raw[1].std(axis=0) > 1e-9 * np.abs(raw[1]).max(axis=0)
    normal = [np.zeros_like(each) for each in raw]
    for each, found in zip(raw, normal, strict=True):
        for k in np.flatnonzero(moving):
            found[:, k] = _normalised(each[:, k], raw[1][:, k])
    sizes, r_hats = mixing(normal[0], chains)
    matters = normal[0].std(axis=0) > policy.SETTLED_SCORE
    if (matters & ((sizes < policy.FEWEST_EFFECTIVE) | (r_hats > policy.WORST_R_HAT))).any():
        raise ConvergenceError(
            f"The chains mix too poorly for a verdict: the score of `{name}` has {sizes[matters].min():.0f} effective "
            f"draws and an R-hat of {r_hats[matters].max():.2f}. It needs {policy.FEWEST_EFFECTIVE}, and at most "
            f"{policy.WORST_R_HAT}. Sample longer, or write the effects in their other (centred or non-centred) form."
        )
    groups = own.test.groups or [Group(range(raw[0].shape[1]))]
    return list(filter(None, (_direction(own, g, raw, normal, sizes[list(g.columns)].min()) for g in groups)))


@dataclass(frozen=True, eq=False)
class FromDraws(Simulated):
    """Its `draws` are of the statistic in the normal limit, jointly with those of the other tests."""

    directions: list[Direction]

    @property
    def observed(self) -> float:
        return float(levelled(np.array([each.lead.statistic for each in self.directions]), handicaps(self._blocks)))

    def leads(self, test: Test, posterior: Posterior) -> list[Lead]:
        choices = math.log(len(self.directions))
        return [replace(each.lead, log_choices=choices) for each in self.directions]

    def blind_spots(self, test: Test) -> list[str]:
        first = self.directions[0]
        line = first.lead.test.blind_spot(np.linalg.norm(first.root, axis=1))
        return [line.replace(GROUPINGS, f"`{first.lead.view.grouping}`")] if line and first.lead.view else []


def _joint_null(directions: list[Direction], rng: np.random.Generator) -> dict[Direction, np.ndarray]:
    """The same formula with covariance matrices. Its noise is taken out by making the result a correlation matrix."""
    drawn, copied = (np.hstack([getattr(each, side) for each in directions]) for side in ("drawn", "copied"))
    own = linalg.block_diag(*(np.ones((len(each.block.weights),) * 2) for each in directions)) > 0
    between = np.atleast_2d(np.cov(copied.T) - np.cov(drawn.T)).clip(-1, 1)
    values, vectors = np.linalg.eigh(np.where(own, np.eye(len(own)), between))
    z = rng.standard_normal((NULL_DRAWS, len(values))) @ (vectors * np.sqrt(values.clip(1e-6))).T
    parts = np.split(z, np.cumsum([len(each.block.weights) for each in directions])[:-1], axis=1)
    roots = (np.linalg.cholesky(part.T @ part / NULL_DRAWS) for part in parts)
    return {
        each: each.statistic(np.linalg.solve(r, z.T).T) for each, r, z in zip(directions, roots, parts, strict=True)
    }


def references_from_draws(
    tests: dict[str, ByGrouping],
    batches: Iterable[tuple[DrawsPosterior, DrawsPosterior]],
    chains: int,
    rng: np.random.Generator,
) -> dict[str, FromDraws | NotApplicable]:
    """For each test its reference, or why it has none. Each batch is some draws in order, and their copies."""
    totals = {name: [Totals(*part) for part in test.parts] for name, test in tests.items()}
    for pair in batches:
        seen: dict[Hierarchy, list[DrawsPosterior]] = {}
        for own in progress.ticking(own for each in totals.values() for own in each):
            own.add(*(seen.get(own.view) or seen.setdefault(own.view, [each.seen_by(own.view) for each in pair])))
    found: dict[str, FromDraws | NotApplicable] = {}
    directions = {}
    for name, each in totals.items():
        try:
            directions[name] = [direction for own in each for direction in _directions(own, chains, name)]
            found[name] = NotApplicable(tests[name].degenerate)
        except NotApplicable as reason:
            found[name] = reason
    every = [direction for each in directions.values() for direction in each]
    null = _joint_null(every, rng) if every else {}
    for name, own_directions in ((name, each) for name, each in directions.items() if each):
        blocks = [direction.block for direction in own_directions]
        draws = levelled(np.column_stack([null[direction] for direction in own_directions]), handicaps(blocks))
        found[name] = FromDraws({0: Reference(np.empty(0), blocks, np.empty(0), 0)}, draws, np.empty(0), own_directions)
    return found
