"""Simulate data sets, analyse each, and keep one plain record of it."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import pmcheck
from pmcheck import parallel, policy
from pmcheck.calibration.bootstrap import Replicate, bootstrap_p, measured, stream
from pmcheck.calibration.run import as_checked, bind_checks, calibrate, null_distributions
from pmcheck.causes.cause import Truth
from pmcheck.checks.base import Check, Test
from pmcheck.display import progress
from pmcheck.errors import ConvergenceError, DataError, PmcheckError
from pmcheck.estimation.estimate import estimate
from pmcheck.estimation.fitted import Fitted
from pmcheck.studies.saved import Record, Saved
from pmcheck.verdict import rivals
from pmcheck.verdict.wider import Cache, Widener

REPORT = "report"
WARP = "warp"
CHUNK = 20
METHOD = 4
"""Rises whenever the same responses would give other values. A record without it is of method 1."""
Values = dict[str, dict[str, float]]
"""For each check, some of "statistic", "replicate", and p-values under the name of their calibration."""


def checksum(values: np.ndarray) -> float:
    """A weighted sum. Unlike a hash, it can be compared across machines whose last digits differ."""
    flat = np.nan_to_num(np.ravel(values), posinf=0, neginf=0)
    return float((flat * np.cos(np.arange(len(flat)))).sum())


def refitted(fit: Fitted, y: np.ndarray) -> Fitted | str:
    """A fit to new responses with its own node count and diagnosis, as a user would get; or why there is none."""
    try:
        objective = fit.estimate.objective.of(fit.integrator.given(y))
        if fit.estimate.same_as:  # other responses may have a variance, and so a shape
            objective = dataclasses.replace(objective, held=())
        found = estimate(objective, fit.estimate.restart)
        other = as_checked(type(fit)(found, (), fit.source))
    except PmcheckError as error:
        return f"the fit was refused ({str(error).rstrip('.')})"
    if not other.converged:
        return "the fit did not converge"
    if other.estimate.infinite and fit.estimator != "map":
        return "the estimate does not exist (separation)"
    return other


@dataclass(frozen=True, eq=False)
class Trial:
    """Called with k, it simulates data set k // truths from truth k % truths, and returns the record."""

    fit: Fitted
    truths: dict[str, Truth]
    checks: Sequence[Check]
    chosen: bool
    bootstrap: int | str
    large_sample: bool
    extra: Callable[[Fitted], Mapping[str, float]] | None
    components: Callable[[np.ndarray, int], Record] | None
    """The variance component tests, from the responses and a seed. They replace the checks."""
    seed: int
    wider_models: Cache = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"wider_models": {}}

    def _stream(self, k: int, purpose: int) -> np.random.Generator:
        """It follows the truth's label, so a truth gets the same data sets whatever else is studied beside it."""
        number, place = divmod(k, len(self.truths))
        return stream(self.seed, 2, zlib.crc32(list(self.truths)[place].encode()), number, purpose)

    def responses(self, k: int) -> np.ndarray:
        return list(self.truths.values())[k % len(self.truths)](self._stream(k, 0))

    def describe(self) -> dict[str, Any]:
        """What must agree before saved records are used, in JSON's types."""
        fit = self.fit
        hierarchy = self.fit.hierarchy
        return {
            "pmcheck": pmcheck.__version__,
            "parameters": list(fit.parameters.names),
            "shape": [len(hierarchy.y), hierarchy.n_clusters],
            "fit": [fit.estimator, fit.integration, fit.re_family],
            "truths": list(self.truths),
            "checks": [check.name for check in self.checks] + ["variance_components"] * bool(self.components),
            "chosen": self.chosen,
            "bootstrap": self.bootstrap,
            "large_sample": self.large_sample,
            "extra": self.extra is not None,
        }

    def __call__(self, k: int) -> Record:
        y = self.responses(k)
        seed = int(self._stream(k, 1).integers(2**63))
        return {"dataset": k, "checksum": checksum(y), "method": METHOD} | self.analysed(y, seed)

    def analysed(self, y: np.ndarray, seed: int) -> Record:
        """What becomes of one set of responses, in JSON's types."""
        with np.errstate(all="ignore"):
            try:
                record = self._analysed(y, seed)
            except np.linalg.LinAlgError:
                record = {"failed": "a matrix was singular"}
        if "values" in record:
            record["values"] = {name: _for_json(values) for name, values in record["values"].items()}
        return record

    def _analysed(self, y: np.ndarray, seed: int) -> Record:
        if np.ptp(y) == 0:
            return {"failed": "the responses were all equal"}
        if self.components:
            try:
                return self.components(y, seed)
            except ConvergenceError:
                return {"failed": "the fit without effects did not converge"}
        fit = refitted(self.fit, y)
        if isinstance(fit, str):
            return {"failed": fit}
        record = self._calibrated(fit, seed) if self.large_sample and self.checks else self._uncalibrated(fit, seed)
        if self.extra:
            for name, p in _p_values(self.extra(fit)).items():
                record["values"].setdefault(name, {})["extra"] = p
        return record

    @property
    def _n_replicates(self) -> int:
        return 1 if self.bootstrap == WARP else int(self.bootstrap)

    def _values(self, test: Test, fit: Fitted, statistic: float, replicates: np.ndarray, p: float) -> dict[str, float]:
        values = {"statistic": statistic, "published": test.published(fit, statistic)}
        if self.bootstrap != WARP:
            return values | {"bootstrap": p}
        return values | {"replicate": replicates[0] if len(replicates) else math.nan}

    def _calibrated(self, fit: Fitted, seed: int) -> Record:
        """Exactly what `pmcheck.check` does."""
        found = calibrate(fit, self.checks, self._n_replicates, seed, self.chosen)
        values = {REPORT: {"large-sample": found.p_without_refits}}
        if self.bootstrap != WARP and found.n_failed < found.n_replicates:
            values[REPORT]["bootstrap"] = found.p_value
        for name, o in found.outcomes.items():
            values[name] = self._values(o.test, fit, o.statistic, o.replicates[:, 0], o.p_bootstrap)
            values[name]["large-sample"] = o.p_large_sample
        skipped = {name: why for name, why in found.skipped.items() if self.chosen or name not in found.irrelevant}
        record: Record = {"values": values, "skipped": skipped, "failed_refits": found.n_failed}
        if self.bootstrap != WARP:
            named, _ = rivals.worth_naming(rivals.weigh(Widener(found.fit, seed, self.wider_models), found))
            record["finding"] = named[0].cause.name if named else None
            record["covariate"] = named[0].rival.covariate if named else None
            record["grouping"] = named[0].rival.grouping if named else None
        return record

    def _uncalibrated(self, fit: Fitted, seed: int) -> Record:
        """Published and bootstrap p-values alone. Clusters are simulated only for the statistics that need them."""
        tests, skipped, _ = bind_checks(fit, self.checks)
        scaled, _ = null_distributions(fit, {name: t for name, t in tests.items() if t.measure is None}, seed, skipped)
        statistics = {name: float(measured(test, scaled.get(name), fit)[0]) for name, test in tests.items()}
        for name in [name for name, statistic in statistics.items() if math.isnan(statistic)]:
            skipped.setdefault(name, "its statistic is undefined here")
            del tests[name]
        refitted = {name: test for name, test in tests.items() if not test.refits_mislead}
        n = self._n_replicates if refitted else 0
        results = [result for result in Replicate(fit, refitted, scaled, seed).many(range(n)) if result]
        failed = n - len(results)
        values = {}
        for name, test in tests.items():
            replicates = np.array([result[name][0] for result in results if name in refitted])
            p = bootstrap_p(statistics[name], replicates, failed if failed > policy.MAX_FAILED * n else 0)
            values[name] = self._values(test, fit, statistics[name], replicates, p)
        return {"values": values, "skipped": skipped, "failed_refits": failed}


def _p_values(given: Any) -> dict[str, float]:
    try:
        found = {str(name): float(p) for name, p in dict(given).items()}
    except (TypeError, ValueError):
        raise DataError(f"extra must return a dictionary of p-values, not {given!r}.") from None
    if wrong := [name for name, p in found.items() if p < 0 or p > 1]:
        raise DataError(f"extra gave {found[wrong[0]]!r} for `{wrong[0]}`, which is no p-value.")
    return found


def _for_json(values: Mapping[str, float]) -> dict[str, float]:
    """JSON has no NaN, so a missing number is left out, and an infinite one becomes the largest finite one."""
    return {key: float(np.nan_to_num(value)) for key, value in values.items() if not math.isnan(value)}


def _same_values(ours: Values, theirs: Values) -> bool:
    return {name: set(values) for name, values in ours.items()} == {n: set(v) for n, v in theirs.items()} and all(
        math.isclose(value, theirs[name][key], rel_tol=1e-4, abs_tol=1e-9)
        for name, values in ours.items()
        for key, value in values.items()
    )


def _confirm(trial: Trial, saved: Saved) -> None:
    """Functions cannot be compared, but their output can: draw every saved data set again, and analyse one again."""
    for k, record in saved.records.items():
        progress.tick()
        y = trial.responses(k)
        if abs(checksum(y) - record["checksum"]) > 1e-7 * (np.linalg.norm(y) + 1e-300):
            raise saved.refuse("its simulated responses differ from this design's")
    comparable = [k for k in sorted(saved.records) if saved.records[k].get("method") == METHOD]
    if not comparable:
        return
    probe = max(comparable, key=lambda k: sum(map(len, saved.records[k].get("values", {}).values())))
    if not _same_values(trial(probe).get("values", {}), saved.records[probe].get("values", {})):
        raise saved.refuse("the same responses gave other results, so the model or the checks differ")


def run_study(
    trial: Trial, n_datasets: int, saved: Saved | None, cores: int | None, executor: Any, progressbar: bool
) -> list[Record]:
    """The records of all data sets in order, from the file where it has them."""
    total = n_datasets * len(trial.truths)
    done = dict(saved.records) if saved else {}

    def keep(records: list[Record]) -> None:
        if saved:
            saved.add(records)
        done.update({record["dataset"]: record for record in records})
        advance(len(records))

    with progress.progress_bar("Data sets", total, progressbar) as advance:
        with parallel.one_thread():  # one data set runs here, so that forked workers inherit what it compiles
            first = None if done else trial(0)
            if saved:
                saved.begin(trial.seed, trial.describe())
                if done:
                    _confirm(trial, saved)
        advance(sum(k < total for k in done))
        if first:
            keep([first])
        left = [k for k in range(total) if k not in done]
        size = CHUNK if trial.bootstrap == WARP else CHUNK * 10 // max(10, int(trial.bootstrap))
        size = max(1, min(size, len(left) // (4 * parallel.count_cores(cores))))
        chunks = [left[k : k + size] for k in range(0, len(left), size)]
        with contextlib.closing(parallel.run_chunks(trial, chunks, cores, executor)) as finished:
            for _, records in finished:
                keep(records)
    return [done[k] for k in range(total)]
