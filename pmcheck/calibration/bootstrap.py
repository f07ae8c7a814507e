"""The parametric bootstrap: one refit for each replicate serves every check."""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, field

import numpy as np

from pmcheck import policy
from pmcheck.calibration.simulated import Null, Simulated
from pmcheck.checks.base import Test
from pmcheck.display import progress
from pmcheck.errors import DataError, NotApplicable, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.groupings import groupings

MAX_REPLICATES = 1_000_000
BATCH_WORK = 600_000
Measures = dict[str, np.ndarray]


def stream(seed: int, *key: int) -> np.random.Generator:
    """A random stream that depends on the seed and the key alone."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def count_replicates(bootstrap: int | str, fit: Fitted) -> int:
    """For "auto" the most that are made, by the problem's size."""
    if bootstrap == "auto":
        counts = [grouping.count for grouping in groupings(fit.hierarchy)]
        if len(counts) > 1 and min(counts) < policy.FEW_LEVELS_FOR_REFITS:
            return 0
        work = fit.work + 60 * len(fit.data)  # the gradient function
        hessians = len(fit.data.rows) * fit.n_params**2 / 40
        small, medium = policy.REFITS_BY_WORK
        return 999 if work + hessians <= small and fit.likelihood.cheap_hessian else 199 if work <= medium else 0
    if (
        not isinstance(bootstrap, int | np.integer)
        or isinstance(bootstrap, bool)
        or not 0 <= bootstrap <= MAX_REPLICATES
    ):
        raise DataError(f'bootstrap must be "auto" or a whole number from 0 to {MAX_REPLICATES:,}, not {bootstrap!r}.')
    return int(bootstrap)


def measured(test: Test, reference: Null | None, fit: Fitted) -> np.ndarray:
    """The test's statistic on a fit, and whatever it keeps beside it."""
    if test.measure is not None:
        return np.atleast_1d(np.asarray(test.measure(fit), dtype=float))
    return np.array([reference.statistic(test, fit.posterior) if reference else math.nan])


@dataclass(frozen=True, eq=False)
class Replicate:
    """Called with r, it simulates, refits and measures; the result is None if the refit failed."""

    fit: Fitted
    tests: dict[str, Test]
    references: dict[str, Null]
    seed: int
    thetas: np.ndarray | None = field(default=None)
    """Posterior draws to simulate from, in place of the estimate."""

    def _simulated(self, rng: np.random.Generator, theta: np.ndarray) -> np.ndarray | None:
        try:
            y = self.fit.integrator.simulate(theta, rng)
        except (UnsupportedModelError, np.linalg.LinAlgError):  # an extreme draw can leave a distribution's range
            return None
        return y if np.isfinite(y).all() else None

    def _fitted(self, y: np.ndarray | None) -> Fitted | None:
        try:
            other = None if y is None else self.fit.refit_flat(y)
        except (ValueError, np.linalg.LinAlgError):
            return None
        return other if other and other.converged else None

    def refit(self, rng: np.random.Generator, theta: np.ndarray) -> Fitted | None:
        return self._fitted(self._simulated(rng, theta))

    def _measure(self, name: str, fit: Fitted | None) -> np.ndarray:
        progress.tick()
        try:
            return measured(self.tests[name], self.references.get(name), fit) if fit else np.array([math.nan])
        except (NotApplicable, np.linalg.LinAlgError):
            return np.array([math.nan])

    def _together(self, numbers: Sequence[int], tests: dict[str, Test]) -> list[Measures | None]:
        rngs = [stream(self.seed, 1, r) for r in numbers]
        estimate = next((r.centre for r in self.references.values() if isinstance(r, Simulated)), self.fit.theta)
        thetas = [estimate if self.thetas is None else self.thetas[rng.integers(len(self.thetas))] for rng in rngs]
        responses = list(map(self._simulated, rngs, thetas))
        fits = {k: fit for k, fit in enumerate(map(self._fitted, responses)) if fit}
        if any(test.reads_posterior for test in tests.values()):
            for fit in fits.values():
                fit.marginal.prepare()
        drawn = {}
        if any(test.uncertain for test in tests.values()):
            spread = self.fit.covariance * (self.thetas is None)
            for k in fits:
                drawn[k] = self.refit(rngs[k], rngs[k].multivariate_normal(thetas[k], spread, check_valid="ignore"))
        results: dict[int, Measures] = {k: {} for k in fits}
        for name, test in tests.items():
            for k, result in results.items():
                result[name] = self._measure(name, drawn[k] if test.uncertain else fits[k])
        for fit in fits.values():
            fit.marginal.release()
        return [results.get(k) for k in range(len(numbers))]

    def many(self, numbers: Sequence[int], only: Container[str] | None = None) -> list[Measures | None]:
        """Small problems go through each step in batches, which keeps that step's code in the processor's cache."""
        tests = {name: test for name, test in self.tests.items() if only is None or name in only}
        kept = self.fit.work + len(self.fit.data) * self.fit.n_params**2 / 3  # the rows' nodes and the units' Hessians
        size = int(np.clip(BATCH_WORK / kept, 1, 25))
        batches = [numbers[k : k + size] for k in range(0, len(numbers), size)]
        with np.errstate(all="ignore"):
            return [result for batch in batches for result in self._together(batch, tests)]

    def __call__(self, r: int) -> Measures | None:
        return self.many([r])[0]


def count_larger(statistic: float, replicates: np.ndarray, extreme: int = 0) -> tuple[int, int]:
    """How many replicates are at least as large, and among how many. `extreme` more count as larger.

    There are none if no replicate has a value, since failures alone say nothing about the data.
    """
    valid = replicates[~np.isnan(replicates)]
    larger = int((valid >= statistic - 1e-9 * abs(statistic)).sum())
    return (larger + extreme, len(valid) + extreme) if len(valid) else (0, 0)


def bootstrap_p(statistic: float, replicates: np.ndarray, extreme: int = 0) -> float:
    """(1 + number at least as large) / (1 + replicates), or NaN without replicates."""
    larger, n = count_larger(statistic, replicates, extreme)
    return (1 + larger) / (1 + n) if n else math.nan
