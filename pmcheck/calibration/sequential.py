"""Stop a bootstrap once it is clear on which side of the level its p-value lies (Besag and Clifford 1991; Gandy 2009).

The share of larger replicates is no valid p-value after a stop that it has itself decided. So the outcomes are put in
order, with an earlier stop below the level as more extreme than any later outcome, and the p-value is the chance of one
at least as extreme. Under the model the number of larger replicates grows as in Pólya's urn, which gives that exactly.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from pmcheck import policy

BETWEEN_LOOKS = 100
"""The bootstrap may stop after 99 refits, after 199, and so on."""


def looks(most: int) -> list[int]:
    return [*range(BETWEEN_LOOKS - 1, most, BETWEEN_LOOKS), most]


def clearly_above(larger: Any, n: int, level: float, risk: float) -> Any:
    return special.bdtrc(larger - 1, n, level) <= risk


def _further(chances: np.ndarray, n: int) -> np.ndarray:
    """From the chances of each count among some replicates to those among n."""
    before = len(chances) - 1
    more = np.arange(n - before + 1)
    after = np.zeros(n + 1)
    for k in np.flatnonzero(chances):
        ways = special.betaln(k + more + 1, n - k - more + 1) - special.betaln(more + 1, more[::-1] + 1)
        after[k + more] += chances[k] * np.exp(ways - special.betaln(k + 1, before - k + 1)) / len(more)
    return after


@functools.lru_cache(maxsize=64)
def _sides(n: int, level: float, risk: float, stops_above: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each count among n, whether it is clearly below the level, and whether clearly above."""
    counts = np.arange(n + 1)
    below = (special.bdtr(counts, n, level) <= risk) & (n >= policy.LEAST_TO_REJECT)
    return below, clearly_above(counts, n, level, risk) & stops_above


@functools.lru_cache(maxsize=64)
def _p_values(sizes: tuple[int, ...], level: float, risk: float, stops_above: bool) -> np.ndarray:
    """For each count at the last of these looks. Most checks share theirs."""
    chances = np.ones(1)
    stopped_below = 0.0
    for n in sizes[:-1]:
        chances = _further(chances, n)
        below, above = _sides(n, level, risk, stops_above)
        stopped_below += chances[below].sum()
        chances[below | above] = 0
    return stopped_below + _further(chances, sizes[-1]).cumsum()


@dataclass
class Tally:
    """The replicates that were at least as large as one statistic, up to the look that settled it."""

    level: float
    risk: float
    """At one look, the chance of stopping on a given side when the p-value is exactly at the level."""
    stops_above: bool = True
    larger: int = 0
    sizes: list[int] = field(default_factory=list)
    """The number of replicates at each look."""

    @property
    def _rule(self) -> tuple[float, float, bool]:
        return self.level, self.risk, self.stops_above

    @property
    def settled(self) -> bool:
        return bool(self.sizes) and any(side[self.larger] for side in _sides(self.sizes[-1], *self._rule))

    def look(self, larger: int, n: int) -> None:
        if n and not self.settled:
            self.larger = larger
            self.sizes = [*(size for size in self.sizes if size < n), n]

    @property
    def p_value(self) -> float:
        """After a single look it is (1 + larger) / (1 + replicates). It is NaN without replicates."""
        if len(self.sizes) < 2:
            return (1 + self.larger) / (1 + self.sizes[0]) if self.sizes else math.nan
        p = _p_values(tuple(self.sizes), *self._rule)[self.larger]
        return max(round(float(p), 10), 1 / (1 + self.sizes[-1]))  # it can equal the level exactly
