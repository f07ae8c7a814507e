"""Run checks on a fit and give each a p-value."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmcheck import parallel, policy
from pmcheck.calibration.bootstrap import Replicate, measured, stream
from pmcheck.calibration.outcomes import Outcome, without_refits
from pmcheck.calibration.pool import Pool, references
from pmcheck.calibration.refits import refit
from pmcheck.calibration.sequential import looks
from pmcheck.calibration.simulated import Null, Simulated, simulated_references
from pmcheck.causes.by_grouping import ByGrouping, bind_by_grouping, needs_whole_data_sets
from pmcheck.causes.cause import Cause
from pmcheck.causes.scores import Directed, counts_events
from pmcheck.checks.base import Check, Test
from pmcheck.display import progress
from pmcheck.errors import Irrelevant, NotApplicable
from pmcheck.estimation.estimate import with_enough_nodes
from pmcheck.estimation.families.degenerate import NO_LOSS, has_no_spread
from pmcheck.estimation.fitted import Fitted
from pmcheck.estimation.fitting import with_family
from pmcheck.hierarchy.normal_form import NO_PREDICTOR

MIN_REPLICATES = 19
MAX_LISTED = 8
"""A note names this many untried candidates, and counts the rest."""
COLUMNS = ["statistic", "p_value", "calibration", "p_published"]
"""Of every table of tests."""
UNFAITHFUL = "draws from the model do not follow its own density"


@dataclass(frozen=True, eq=False)
class Calibration:
    fit: Fitted
    """As it was checked, with the nodes that it needs."""
    outcomes: dict[str, Outcome]
    skipped: dict[str, str]
    irrelevant: set[str]
    """Those of `skipped` whose assumption the model does not make."""
    p_value: float
    p_without_refits: float
    n_replicates: int
    n_failed: int
    notes: list[str]

    @property
    def rejected(self) -> bool:
        return self.p_value <= policy.LEVEL

    @property
    def gaps(self) -> dict[tuple[str, str], list[str]]:
        """For a grouping and a reason, the checks that tested other groupings but not that one."""
        found: dict[tuple[str, str], list[str]] = {}
        for name, outcome in self.outcomes.items():
            for gap in outcome.test.gaps.items() if isinstance(outcome.test, ByGrouping) else ():
                found.setdefault(gap, []).append(name)
        return found


def _accurate(fit: Fitted) -> Fitted:
    return dataclasses.replace(fit, estimate=with_enough_nodes(fit.estimate))


def bind_checks(fit: Fitted, checks: Sequence[Check]) -> tuple[dict[str, Test], dict[str, str], set[str]]:
    """The tests, the reason for each check that gives none, and which of those are irrelevant."""
    tests: dict[str, Test] = {}
    reasons = {}
    whole = needs_whole_data_sets(fit)
    for check in checks:
        progress.tick()
        try:
            if fit.hierarchy.general and isinstance(check, Cause) and check.needs_predictor:
                raise NotApplicable(NO_PREDICTOR)
            tests[check.name] = bind_by_grouping(check, fit) if whole and isinstance(check, Cause) else check.bind(fit)
        except NotApplicable as reason:
            reasons[check.name] = reason
    irrelevant = {name for name, reason in reasons.items() if isinstance(reason, Irrelevant)}
    return tests, {name: str(reason) for name, reason in reasons.items()}, irrelevant


def notes_on(tests: dict[str, Test]) -> list[str]:
    notes = [note for test in tests.values() for note in test.notes]
    for name, test in tests.items():
        if test.untried:
            listed = ", ".join(f"`{candidate}`" for candidate in test.untried[:MAX_LISTED])
            more = f" and {len(test.untried) - MAX_LISTED} more" * (len(test.untried) > MAX_LISTED)
            notes.append(f"`{name}` did not try {listed}{more}: there are too many candidates or levels.")
    return notes


def null_distributions(
    fit: Fitted, tests: dict[str, Test], seed: int, skipped: dict[str, str], few_clusters: bool = False
) -> tuple[dict[str, Null], str | None]:
    """Also the reason, if there is one, why simulated responses cannot be trusted."""
    if fit.hierarchy.unsimulable or not tests:
        return {}, fit.hierarchy.unsimulable
    every: dict[str, Null | NotApplicable] = {}
    whole = {name: test for name, test in tests.items() if isinstance(test, ByGrouping)}
    if len(whole) < len(tests) and fit.hierarchy.clusters.structure != "crossed":
        pool = Pool(fit, stream(seed, 0), few_clusters)
        # A frail cluster is soon out of risk. Simulated ones keep the observed times, and so say more than real ones.
        for test in tests.values() if counts_events(fit) else ():
            if isinstance(test, Directed):
                test.rescale_to(pool.posterior)
        if (pooled := references(tests, pool)) is None:
            return {}, UNFAITHFUL
        every |= pooled
    if whole:
        if (simulated := simulated_references(whole, fit, stream(seed, 3))) is None:
            return {}, UNFAITHFUL
        every |= simulated
    usable = {}
    for name, found in every.items():
        if not isinstance(found, NotApplicable):
            usable[name] = found
        elif tests[name].measure is None:
            skipped[name] = str(found)
    return usable, None


def calibrate(
    fit: Fitted,
    checks: Sequence[Check],
    n_replicates: int,
    seed: int,
    chosen: bool = False,
    thetas: np.ndarray | None = None,
    cores: int | None = 1,
    executor: Any = None,
    progressbar: bool = False,
    stop_early: bool = False,
    few_clusters: bool = False,
) -> Calibration:
    """`chosen` says that the user picked the checks. `thetas` are posterior draws for the replicates.

    With `few_clusters` simulated the p-values are rough, and near the level somewhat too small.
    """
    outcomes: dict[str, Outcome] = {}
    with parallel.one_thread(), np.errstate(all="ignore"):
        fit = _accurate(fit)
        tests, skipped, irrelevant = bind_checks(fit, checks)
        notes = notes_on(tests)
        # One of the papers' tests that gets no p-value without refits needs no reference.
        wanted = {
            name: test
            for name, test in tests.items()
            if n_replicates or test.measure is None or (fit.marginal.accurate and not test.needs_refits)
        }
        with progress.stage("Simulating"):
            usable, unfaithful = null_distributions(fit, wanted, seed, skipped, few_clusters)
        for name, test in tests.items():
            progress.tick()
            if name in skipped:
                continue
            reference = usable.get(name)
            values = measured(test, reference, fit)
            if math.isnan(values[0]):
                skipped[name] = (
                    f"it needs simulated data, and {unfaithful}" if unfaithful else "its statistic is undefined here"
                )
                continue
            log_p = float(np.log(test.large_sample(fit, values[0])))
            if reference and (fit.marginal.accurate or isinstance(reference, Simulated)) and not test.needs_refits:
                log_p = reference.log_p(values[0] if test.measure is None else reference.statistic(test, fit.posterior))
            outcomes[name] = Outcome(test, reference, float(values[0]), log_p, np.empty((0, len(values))))
    p_value = without = without_refits(outcomes, chosen)
    n_failed = 0
    if unfaithful:
        n_replicates = 0
        if tests:
            notes.append(f"P-values that need simulated data are withheld: {unfaithful}.")
    misled = {name: o.test.refits_mislead for name, o in outcomes.items() if o.test.refits_mislead and n_replicates}
    notes += [f"The bootstrap p-value of `{name}` is withheld: {reason}." for name, reason in misled.items()]
    refitted = {name: outcome for name, outcome in outcomes.items() if name not in misled}
    if not refitted:
        n_replicates = 0
    if n_replicates:
        job = Replicate(fit, {name: o.test for name, o in refitted.items()}, usable, seed, thetas)
        with parallel.in_rounds(job, n_replicates, "Refits", cores, executor, progressbar) as run:
            refits = refit(refitted, chosen, looks(n_replicates) if stop_early else [n_replicates], run)
        outcomes |= refits.outcomes
        notes += refits.notes
        n_replicates, n_failed = refits.n_replicates, refits.n_failed
        if not math.isnan(refits.p_value):
            p_value = refits.p_value
            if chosen and (others := {name: outcomes[name] for name in misled if not math.isnan(outcomes[name].log_p)}):
                p_value = min(1.0, 2 * p_value, 2 * without_refits(others, chosen))
        if n_replicates < MIN_REPLICATES:
            notes.append(f"With {n_replicates} refits no p-value can fall below {1 / (1 + n_replicates):.2g}.")
    elif not (unfaithful or misled) and (missing := [name for name, o in outcomes.items() if math.isnan(o.log_p)]):
        why = "" if fit.marginal.accurate else ", because the likelihood is only approximated"
        notes.append(f"Only a bootstrap gives valid p-values for {', '.join(missing)}{why}.")
    return Calibration(fit, outcomes, skipped, irrelevant, p_value, without, n_replicates, n_failed, notes)


def as_checked(fit: Fitted) -> Fitted:
    """The normal fit in place of a family's that has become the normal, or whose effects have no variance. The scores
    of the family's parameters would be only the quadrature's error, and spoil the checks."""
    family = fit.integrator.family
    normal = fit.estimate.same_as
    if normal is None:
        if family is None or (fit.converged and not fit.estimate.boundary):
            return fit
        plain = with_family(fit, "normal")  # a refit has not been compared with it
        theta = np.r_[plain.theta, family.law.start]
        is_limit = fit.converged and fit.n_params > plain.n_params and abs(fit.loglik - plain.loglik) < policy.SAME_GAIN
        if not is_limit and (fit.loglik > plain.loglik + NO_LOSS or not has_no_spread(fit.likelihood, theta)):
            return fit
        normal = plain.estimate
    notes = *fit.notes, f"The normal fit is then the same model as {fit.re_family}, and is checked in its place."
    return dataclasses.replace(fit, estimate=normal.of(normal.likelihood.afresh()), notes=notes)
