"""From a study's records to p-values and rejection rates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import special

from pmcheck.causes.table import report_weights
from pmcheck.studies.saved import Record
from pmcheck.studies.trials import REPORT

CALIBRATIONS = ("large-sample", "bootstrap", "warp-speed", "published", "extra")
RESAMPLES = 400
Key = tuple[str, str]
"""A check and a calibration."""


def wilson(rate: float, n: int, confidence: float = 0.95) -> tuple[float, float]:
    """The score interval for a proportion (Wilson 1927)."""
    shrink = special.ndtri(0.5 + confidence / 2) ** 2 / n
    half = np.sqrt(shrink * rate * (1 - rate) + shrink**2 / 4)
    low = (rate + shrink / 2 - half) / (1 + shrink)
    high = (rate + shrink / 2 + half) / (1 + shrink)
    return float(np.clip(low, 0, rate)), float(np.clip(high, rate, 1))


def pooled_p(statistics: np.ndarray, replicates: np.ndarray, own: bool = False) -> np.ndarray:
    """Each statistic's p-value among all data sets' replicates. With `own` it is one of them, and counts once."""
    null = np.sort(replicates[~np.isnan(replicates)])
    if not len(null):
        return np.full(len(statistics), np.nan)
    larger = len(null) - np.searchsorted(null, statistics - 1e-9 * np.abs(statistics))
    return np.where(np.isnan(statistics), np.nan, (1 - own + larger) / (1 - own + len(null)))


def warp_speed(pairs: Mapping[str, np.ndarray], weights: Mapping[str, float]) -> dict[str, np.ndarray]:
    """Bootstrap p-values from one replicate for each data set (Giacomini, Politis and White 2013).

    `pairs` holds each check's statistics and replicates, shaped (2, data sets). The report's p-value refers the
    smallest weighted p-value of a data set to those of the replicates.
    """
    found = {name: pooled_p(*pair) for name, pair in pairs.items()}
    if weights:
        data = np.fmin.reduce([found[name] / w for name, w in weights.items()])
        null = np.fmin.reduce([pooled_p(pairs[name][1], pairs[name][1], own=True) / w for name, w in weights.items()])
        found[REPORT] = pooled_p(-data, -null)
    return found


def _rate(p: np.ndarray, level: float) -> float:
    n = int((~np.isnan(p)).sum())
    return float((p <= level * (1 + 1e-12)).sum() / n) if n else np.nan


class Rejections:
    """The p-values of one truth's data sets, NaN where there is none."""

    def __init__(self, records: Sequence[Record], chosen: bool) -> None:
        values = [record.get("values", {}) for record in records]
        names = list(dict.fromkeys(name for v in sorted(values, key=len, reverse=True) for name in v))

        def column(name: str, key: str) -> np.ndarray:
            return np.array([v.get(name, {}).get(key, np.nan) for v in values], dtype=float)

        pairs = {name: np.array([column(name, "statistic"), column(name, "replicate")]) for name in names}
        self._pairs = {name: pair for name, pair in pairs.items() if not np.isnan(pair[1]).all()}
        self._weights = (
            report_weights(list(self._pairs), chosen) if "global" not in names else {}
        )  # components have no report
        warped = warp_speed(self._pairs, self._weights)
        self.p_values: dict[Key, np.ndarray] = {}
        for name in dict.fromkeys([REPORT, *names]):
            for how in CALIBRATIONS:
                p = warped.get(name) if how == "warp-speed" else column(name, how)
                if p is not None and not np.isnan(p).all():
                    self.p_values[name, how] = p

    def _resampled(self, level: float) -> dict[str, np.ndarray]:
        """The warp-speed critical value is itself estimated, so its intervals come from resampling the data sets."""
        if not self._pairs:
            return {}
        n = next(iter(self._pairs.values())).shape[1]
        rng = np.random.default_rng(0)
        rates: dict[str, list[float]] = {}
        for _ in range(RESAMPLES):
            picks = rng.integers(n, size=n)
            for name, p in warp_speed({k: pair[:, picks] for k, pair in self._pairs.items()}, self._weights).items():
                rates.setdefault(name, []).append(_rate(p, level))
        return {name: np.nanquantile(values, [0.025, 0.975]) for name, values in rates.items()}

    def rates(self, level: float) -> Iterator[tuple[Key, tuple[float, float, float, int]]]:
        """Each rejection rate, the ends of its 95% interval, and the number of data sets behind it."""
        resampled = self._resampled(level)
        for (name, how), p in self.p_values.items():
            rate = _rate(p, level)
            n = int((~np.isnan(p)).sum())
            lower, upper = wilson(rate, n)
            if how == "warp-speed":
                lower = min(lower, resampled[name][0])
                upper = max(upper, resampled[name][1])
            yield (name, how), (rate, float(lower), float(upper), n)
