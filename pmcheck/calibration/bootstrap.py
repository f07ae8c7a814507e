"""The parametric bootstrap: one refit for each replicate serves every check."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pmcheck.calibration.pool import Reference
from pmcheck.checks.base import NotApplicable, Test
from pmcheck.errors import DataError
from pmcheck.marginal.fit import Fit

MAX_REPLICATES = 1_000_000


def stream(seed: int, *key: int) -> np.random.Generator:
    """A random stream that depends on the seed and the key alone."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def count_replicates(bootstrap: int | str, fit: Fit) -> int:
    """For "auto", by the size of the problem: large samples need no refits, and could not afford them."""
    if bootstrap == "auto":
        work = fit.state.integrator.work(fit.state.sample) + 60 * len(fit.state.sample)  # the gradient function
        return 999 if work <= 100_000 else 199 if work <= 500_000 or not fit.state.integrator.accurate else 0
    if (
        not isinstance(bootstrap, int | np.integer)
        or isinstance(bootstrap, bool)
        or not 0 <= bootstrap <= MAX_REPLICATES
    ):
        raise DataError(f'bootstrap must be "auto" or a whole number from 0 to {MAX_REPLICATES:,}, not {bootstrap!r}.')
    return int(bootstrap)


def measured(test: Test, reference: Reference | None, fit: Fit) -> np.ndarray:
    """The test's statistic on a fit, and whatever it keeps beside it."""
    if test.measure is not None:
        return np.atleast_1d(np.asarray(test.measure(fit), dtype=float))
    return np.array([reference.statistic(test, fit.state) if reference else math.nan])


@dataclass(frozen=True, eq=False)
class Replicate:
    """Called with r, it simulates, refits and measures; the result is None if the refit failed."""

    fit: Fit
    tests: dict[str, Test]
    references: dict[str, Reference]
    seed: int
    thetas: np.ndarray | None = field(default=None)
    """Posterior draws to simulate from, in place of the estimate."""

    def refit(self, rng: np.random.Generator, theta: np.ndarray) -> Fit | None:
        try:
            y = self.fit.state.integrator.simulate(theta, rng)
            other = self.fit.refit_flat(y) if np.isfinite(y).all() else None
        except (ValueError, np.linalg.LinAlgError):  # an extreme draw can leave a distribution's range
            return None
        return other if other and other.converged else None

    def _measure(self, name: str, fit: Fit | None) -> np.ndarray:
        try:
            return measured(self.tests[name], self.references.get(name), fit) if fit else np.array([math.nan])
        except (NotApplicable, np.linalg.LinAlgError):
            return np.array([math.nan])

    def __call__(self, r: int) -> dict[str, np.ndarray] | None:
        rng, theta = stream(self.seed, 1, r), self.fit.state.theta
        if self.thetas is not None:
            theta = self.thetas[rng.integers(len(self.thetas))]
        with np.errstate(all="ignore"):
            fits = {False: self.refit(rng, theta)}
            if fits[False] is None:
                return None
            if any(test.uncertain for test in self.tests.values()):
                spread = self.fit.covariance * (self.thetas is None)
                fits[True] = self.refit(rng, rng.multivariate_normal(theta, spread, check_valid="ignore"))
            return {name: self._measure(name, fits[test.uncertain]) for name, test in self.tests.items()}


def bootstrap_p(statistic: float, replicates: np.ndarray, extreme: int = 0) -> float:
    """(1 + number at least as large) / (1 + replicates). `extreme` more replicates count as larger."""
    valid = replicates[~np.isnan(replicates)]
    larger = int((valid >= statistic - 1e-9 * abs(statistic)).sum())
    return (1 + larger + extreme) / (1 + len(valid) + extreme)
