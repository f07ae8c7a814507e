"""Each check's result, and the one p-value for all of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pmcheck.calibration.combine import smallest_p
from pmcheck.calibration.simulated import Null, Simulated
from pmcheck.causes.table import report_weights
from pmcheck.checks.base import Test


@dataclass(frozen=True, eq=False)
class Outcome:
    """One check's result."""

    test: Test
    reference: Null | None
    statistic: float
    log_p: float = math.nan
    """Without refits."""
    replicates: np.ndarray = field(default_factory=lambda: np.empty((0, 1)))
    p_bootstrap: float = math.nan
    n_counted: int = 0
    """The replicates that `p_bootstrap` rests on."""

    @property
    def blind_spots(self) -> list[str]:
        """What the check could have missed, where it can say."""
        return self.reference.blind_spots(self.test) if self.reference else []

    def log_tail(self, statistic: float) -> float:
        """A log p-value that goes on falling beyond the largest simulated statistic, or NaN."""
        if isinstance(self.reference, Simulated):
            beyond = statistic >= self.reference.draws.max()
            return self.reference.log_limit(statistic) if beyond else self.reference.log_p(statistic)
        if self.reference and (self.test.measure is None or self.test.euclidean):
            return self.reference.log_p(statistic * (self.reference.n_clusters if self.test.euclidean else 1))
        return math.nan

    @property
    def log_evidence(self) -> float:
        """A log p-value to rank by, also where only the bootstrap gives one to act on."""
        if isinstance(self.reference, Simulated):
            return min(self.log_p, self.log_tail(self.statistic))
        if not math.isnan(self.log_p) or self.reference is None:
            return self.log_p
        if not self.p_bootstrap <= 1.5 / (1 + self.n_counted):
            return math.log(self.p_bootstrap)
        return min(math.log(self.p_bootstrap), self.log_tail(self.statistic))

    @property
    def p_large_sample(self) -> float:
        p = math.exp(self.log_p)
        return round(p, 12) if isinstance(self.reference, Simulated) else p  # a rank can equal the level exactly

    @property
    def p_value(self) -> float:
        return self.p_large_sample if math.isnan(self.p_bootstrap) else self.p_bootstrap

    @property
    def calibration(self) -> str:
        if math.isnan(self.p_value):
            return "withheld"
        if not math.isnan(self.p_bootstrap):
            return "bootstrap"
        return "simulation" if isinstance(self.reference, Simulated) else "large-sample"


def _by_rank(outcomes: dict[str, Outcome], weights: dict[str, float], draws: dict[str, np.ndarray]) -> float:
    """The smallest weighted p-value of the data, among those of other data sets."""
    statistics = np.array([np.r_[outcomes[name].statistic, draws[name]] for name in weights]).T
    tie_breaks = np.full_like(statistics, np.nan)
    for k, name in enumerate(weights):
        top = int(np.nanargmax(statistics[:, k]))
        tie_breaks[top, k] = outcomes[name].log_tail(statistics[top, k])
    return smallest_p(statistics, np.array(list(weights.values())), tie_breaks)


def without_refits(outcomes: dict[str, Outcome], chosen: bool) -> float:
    """The checks that share simulated data are combined by their joint distribution, and any others by Bonferroni.

    Where the causes need whole data sets, the others' large-sample p-values count only if the user chose them.
    """
    valid = {name: o for name, o in outcomes.items() if not math.isnan(o.log_p)}
    whole = {name: o.reference.draws for name, o in valid.items() if isinstance(o.reference, Simulated)}
    if whole:
        p = _by_rank(valid, report_weights(whole, chosen), whole)
        others = {name: o for name, o in valid.items() if name not in whole and chosen}
        return min(1.0, 2 * p, 2 * without_refits(others, chosen)) if others else p
    weights = report_weights(valid, chosen)
    if not weights:
        return math.nan
    total = sum(weights.values())
    smallest = min(outcomes[name].log_p - math.log(w / total) for name, w in weights.items())
    joint = {name: reference.draws for name in weights if (reference := outcomes[name].reference)}
    bound = min(1.0, math.exp(smallest))
    if len(joint) < max(len(weights), 2) or bound < 0.005:
        return bound
    ranks = np.array([(-draws).argsort().argsort() + 1.0 for draws in joint.values()])
    null = (np.log(ranks / ranks.shape[1]).T - np.log([weights[name] / total for name in joint])).min(axis=1)
    return min(bound, float((1 + (null <= smallest).sum()) / (1 + len(null))))


def with_refits(outcomes: dict[str, Outcome], chosen: bool) -> float:
    weights = report_weights([name for name, o in outcomes.items() if not math.isnan(o.p_bootstrap)], chosen)
    replicates = {name: outcomes[name].replicates[:, 0] for name in weights}
    return _by_rank(outcomes, weights, replicates) if weights else math.nan
