"""Bootstrap p-values for the checks and for the report, from a fixed number of refits or from as many as they need."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pmcheck import policy
from pmcheck.calibration.bootstrap import Measures, count_larger
from pmcheck.calibration.outcomes import Outcome, with_refits
from pmcheck.calibration.sequential import Tally, clearly_above
from pmcheck.causes.table import report_weights


@dataclass(frozen=True, eq=False)
class Refits:
    outcomes: dict[str, Outcome]
    p_value: float
    """The report's; NaN if no check that enters it has replicates."""
    n_replicates: int
    """Those that served every check. Any further ones served only the checks that were still near the level."""
    n_failed: int
    notes: list[str]


def _extreme(results: Sequence[Measures | None]) -> int:
    failed = sum(result is None for result in results)
    return failed if failed > policy.MAX_FAILED * len(results) else 0


def _stacked(results: Sequence[Measures | None], name: str, width: int) -> np.ndarray:
    rows = [r[name] if len(r[name]) == width else np.full(width, np.nan) for r in results if r]
    return np.array(rows).reshape(len(rows), width)


def _notes(outcomes: dict[str, Outcome], results: Sequence[Measures | None]) -> list[str]:
    notes = []
    if failed := sum(result is None for result in results):
        counted = "They count as more extreme than the data" if _extreme(results) else "They are left out"
        counted = counted if failed < len(results) else "So there are no bootstrap p-values"
        notes.append(f"{failed} of {len(results)} refits failed, also from a cold start. {counted}.")
    for name, outcome in outcomes.items():
        if undefined := int(np.isnan(outcome.replicates[:, 0]).sum()):
            of = len(outcome.replicates)
            notes.append(f"`{name}` was undefined in {undefined} of {of} refits, which its p-value leaves out.")
    return notes


def _is_settled(report: Tally, outcomes: dict[str, Outcome], chosen: bool) -> bool:
    """Among few replicates a second rank may yet turn out to be a p-value that rejects. So for a pass, each check must
    also be clearly above its own share of the level."""
    if report.settled or not report.sizes:
        return True
    weights = report_weights([name for name, o in outcomes.items() if o.n_counted], chosen)
    counts = [(report.larger, report.sizes[-1], policy.LEVEL)]
    for name, weight in weights.items():
        larger, n = count_larger(outcomes[name].statistic, outcomes[name].replicates[:, 0])
        counts.append((larger, n, policy.LEVEL * weight / sum(weights.values())))
    return all(clearly_above(*count, policy.REPORT_RISK) for count in counts)


def refit(
    outcomes: dict[str, Outcome], chosen: bool, looks: Sequence[int], run: Callable[..., list[Measures | None]]
) -> Refits:
    """Every check is computed until the report's p-value is settled, and then those in it whose own is not.

    `run` makes the replicates with some numbers, for all checks or for those that it is given.
    """
    outcomes = dict(outcomes)
    tallies = {name: Tally(policy.LEVEL, policy.CHECK_RISK) for name in outcomes}
    report = Tally(policy.LEVEL, policy.REPORT_RISK, stops_above=False)
    results: list[Measures | None] = []
    shared: list[Measures | None] = []
    for n in looks:
        for_all = not results or not _is_settled(report, outcomes, chosen)
        unsettled = [
            name for name in report_weights(outcomes, chosen) if tallies[name].sizes and not tallies[name].settled
        ]
        if not (for_all or unsettled):
            break
        results = results + run(range(len(results), n), None if for_all else frozenset(unsettled))
        extreme = _extreme(results)
        for name in outcomes if for_all else unsettled:
            outcome = outcomes[name]
            tally = tallies[name]
            replicates = _stacked(results, name, outcome.replicates.shape[1])
            tally.look(*count_larger(outcome.statistic, replicates[:, 0], extreme))
            outcomes[name] = dataclasses.replace(
                outcome,
                replicates=replicates if for_all else outcome.replicates,
                p_bootstrap=tally.p_value,
                n_counted=tally.sizes[-1] if tally.sizes else 0,
            )
        if for_all:
            shared = results
            if not math.isnan(p := with_refits(outcomes, chosen)):
                converged = sum(result is not None for result in results)
                report.look(round(p * (1 + converged)) - 1 + extreme, converged + extreme)
    n_failed = sum(result is None for result in shared)
    return Refits(outcomes, report.p_value, len(shared), n_failed, _notes(outcomes, results))
