"""Null distributions from whole simulated data sets, without refits.

They serve where rows do not fall into many independent clusters, or the likelihood is only approximated. Each data set
goes through the same approximation as the data, at the same estimate. Its indicators are summed, centred, and
regressed on its scores, which stands in for a refit. The p-value is the data's rank among them.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pmcheck import policy
from pmcheck.calibration.datasets import DataSets, by_data_set, total_scores
from pmcheck.calibration.extremes import Extremes, Tail
from pmcheck.calibration.pool import Block, Reference, handicaps, levelled, log_levelled_limit, whitened_blocks
from pmcheck.causes.by_grouping import ByGrouping
from pmcheck.checks.base import GROUPINGS, Lead, Test
from pmcheck.display import progress
from pmcheck.errors import NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.marginal import MarginalPosterior
from pmcheck.integration.posterior import Posterior

COUNTS = ((250, 999), (20_000, 199), (math.inf, 99))
"""Up to so many rows, so many data sets. The smallest p-value is one over their number plus one."""
PER_COLUMN = 5
"""Data sets for each score and each indicator of a group, whose covariance they must estimate."""


@dataclass(frozen=True, eq=False)
class Simulated:
    """Turns a cause's indicators in all groupings into one statistic, and holds that of each simulated data set."""

    parts: dict[int, Reference | Extremes]
    """By the place of the grouping among the test's parts."""
    draws: np.ndarray
    centre: np.ndarray
    """The θ that the data sets were drawn at."""

    @functools.cached_property
    def _blocks(self) -> list[Block]:
        return [block for part in self.parts.values() if isinstance(part, Reference) for block in part.blocks]

    def statistic(self, test: Test, posterior: Posterior) -> float:
        assert isinstance(test, ByGrouping)
        values = []
        for k, part in self.parts.items():
            view, own = test.parts[k]
            seen = posterior.whole.seen_by(view)
            if isinstance(part, Extremes):
                values.append(part.statistic(own, seen) - math.log(part.n_clusters))
            else:
                values += part.by_group(part.residual(own, seen), seen.n_clusters).tolist()
        return float(np.max(values) if test.largest else levelled(np.array(values), handicaps(self._blocks)))

    def leads(self, test: Test, posterior: Posterior) -> list[Lead]:
        assert isinstance(test, ByGrouping)
        found = []
        for k, part in self.parts.items():
            view, own = test.parts[k]
            found += [dataclasses.replace(lead, view=view) for lead in part.leads(own, posterior.whole.seen_by(view))]
        return [dataclasses.replace(lead, log_choices=math.log(len(found))) for lead in found]

    def blind_spots(self, test: Test) -> list[str]:
        assert isinstance(test, ByGrouping)
        named: dict[str, list[str]] = {}
        for k, part in self.parts.items():
            view, own = test.parts[k]
            for line in part.blind_spots(own):
                named.setdefault(line, []).append(f"`{view.grouping}`")
        return [line.replace(GROUPINGS, " or ".join(names)) for line, names in named.items()]

    def log_limit(self, statistic: float) -> float:
        """In the large-sample limit. It serves to rank what lies beyond all simulated data sets, not as a p-value."""
        if self._blocks:
            return log_levelled_limit(statistic, self._blocks)
        n_tails = sum(len(part.tails) for part in self.parts.values() if isinstance(part, Extremes))
        return min(0.0, math.log(n_tails) - statistic)

    def log_p(self, statistic: float) -> float:
        return math.log((1 + (self.draws >= statistic - 1e-9 * abs(statistic)).sum()) / (1 + len(self.draws)))


Null = Reference | Extremes | Simulated
"""What turns a test's indicators into a statistic with a known distribution."""


class _Regression:
    """Of the data sets' totals on a constant and their scores."""

    def __init__(self, scores: np.ndarray, known: Sequence[int]) -> None:
        self.mean = scores.mean(axis=0)
        centred = (scores - self.mean) * ~np.isin(np.arange(scores.shape[1]), known)
        sizes = np.linalg.norm(centred, axis=0) + 1e-300
        basis, values, vectors = np.linalg.svd(centred / sizes, full_matrices=False)
        kept = values > 1e-6
        self.basis = basis[:, kept]
        self.to_coefficients = vectors[kept].T / values[kept] / sizes[:, None]
        self.freedom = len(scores) - 1 - int(kept.sum())
        self.leverage = 1 / len(scores) + (self.basis**2).sum(axis=1)

    def leverage_of(self, score: np.ndarray) -> float:
        return 1 / len(self.basis) + float((((score - self.mean) @ self.to_coefficients) ** 2).sum())


def _by_sums(test: Test, totals: np.ndarray, scores: np.ndarray, data: Posterior) -> tuple[Reference, np.ndarray]:
    """A reference for the data, and each block's χ² in each data set as if it had been left out of that reference."""
    n = data.n_clusters
    fitted = _Regression(scores, test.known)
    centred = totals - totals.mean(axis=0)
    regression = fitted.to_coefficients @ (fitted.basis.T @ centred)
    residuals = (centred - fitted.basis @ (fitted.basis.T @ centred)) / math.sqrt(fitted.freedom)
    spread = np.linalg.norm(centred, axis=0) / math.sqrt(len(totals))
    spread[spread < 1e-9 * np.abs(totals).max(axis=0)] = 0
    # The data lie outside the regression, which adds to the variance of their residual.
    inflation = math.sqrt((1 + fitted.leverage_of(n * data.mean_score)) / n)
    tolerance = policy.RANK_TOLERANCE if data.whole.accurate and data.whole is data else policy.APPROXIMATION_ERROR
    blocks = whitened_blocks(test, residuals * inflation, spread * inflation, tolerance)
    draws = []
    for block in blocks:
        squares = (residuals[:, list(block.group.columns)] * inflation @ block.whitening) ** 2
        left = np.maximum(1 - fitted.leverage - squares.sum(axis=1), 1e-12)
        draws.append((fitted.freedom - 1) * (squares @ block.weights) / left)
    centre = (totals.mean(axis=0) - fitted.mean @ regression) / n
    return Reference(regression, blocks, np.empty(0), n, centre=centre), np.reshape(draws, (-1, len(totals))).T


def _by_maxima(indicators: np.ndarray) -> tuple[Extremes, np.ndarray]:
    """`indicators` is (data sets, clusters, k)."""
    n = indicators.shape[1]
    tails = [Tail.of(column.ravel()) for column in indicators.T]
    draws = [-tail(largest) - math.log(n) for tail, largest in zip(tails, indicators.max(axis=1).T, strict=True)]
    return Extremes(tails, np.empty(0), n), np.column_stack(draws)


def _count(fit: Fitted, tests: dict[str, ByGrouping]) -> int:
    parts = [own for test in tests.values() for _, own in test.parts]
    widest = max((len(group.columns) for own in parts for group in own.groups), default=1)
    wanted = next(count for rows, count in COUNTS if len(fit.hierarchy.design) <= rows)
    return max(wanted, min(PER_COLUMN * (fit.n_params + widest), COUNTS[0][1]))


def _measured(stack: MarginalPosterior, tests: Iterable[ByGrouping]) -> dict[Test, np.ndarray]:
    """For each part of each test. All the parts that share a view read one piece of it before the next is made."""
    by_view: dict[Hierarchy, list[Test]] = {}
    for view, own in (part for test in tests for part in test.parts):
        by_view.setdefault(view, []).append(own)
    found = {}
    for view, readers in by_view.items():
        seen = stack.seen_by(view)
        indicators: dict[Test, list[np.ndarray]] = {own: [] for own in readers}
        for piece in seen.pieces():
            for own in progress.ticking(readers):
                assert own.indicators is not None
                indicators[own].append(own.indicators(piece))
        for own, pieces in indicators.items():
            values = by_data_set(seen, np.vstack(pieces))
            found[own] = values if own.largest else values.sum(axis=1)
    return found


def _combined(test: ByGrouping, values: list[np.ndarray], scores: np.ndarray, fit: Fitted, at: np.ndarray) -> Simulated:
    if not all(np.isfinite(each).all() for each in values):
        raise NotApplicable("its indicators are not finite for some simulated data sets")
    parts: dict[int, Reference | Extremes] = {}
    draws = []
    for k, ((view, own), each) in enumerate(zip(test.parts, values, strict=True)):
        part, drawn = _by_maxima(each) if test.largest else _by_sums(own, each, scores, fit.marginal.seen_by(view))
        if drawn.size:
            parts[k] = part
            draws.append(drawn)
    if not parts:
        raise NotApplicable(test.degenerate)
    if test.largest:
        return Simulated(parts, np.hstack(draws).max(axis=1), at)
    blocks = [block for part in parts.values() if isinstance(part, Reference) for block in part.blocks]
    return Simulated(parts, levelled(np.hstack(draws), handicaps(blocks)), at)


def simulated_references(
    tests: dict[str, ByGrouping], fit: Fitted, rng: np.random.Generator
) -> dict[str, Simulated | NotApplicable] | None:
    """A reference for each test, or the reason why it can have none. None if the draws cannot be trusted."""
    count = _count(fit, tests)
    scores = []
    values = []
    try:
        data_sets = DataSets(fit, rng)
        for stack in data_sets.stacks(count):
            scores.append(total_scores(stack))
            values.append(_measured(stack, tests.values()))
    except NotApplicable as reason:
        return dict.fromkeys(tests, reason)
    except np.linalg.LinAlgError:
        return dict.fromkeys(tests, NotApplicable("the effects have no mode in some simulated data sets"))
    stacked = np.vstack(scores)[:count]
    if not np.isfinite(stacked).all() or not data_sets.follow_likelihood(stacked):
        return None
    found: dict[str, Simulated | NotApplicable] = {}
    for name, test in tests.items():
        progress.tick()
        by_part = [np.concatenate([each.pop(own) for each in values])[:count] for _, own in test.parts]
        try:
            found[name] = _combined(test, by_part, stacked, fit, data_sets.centre)
        except NotApplicable as reason:
            found[name] = reason
    return found
