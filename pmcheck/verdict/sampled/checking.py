"""The report on a model from its posterior's draws."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmcheck import policy
from pmcheck.bayes.at_draws.conditional import GivenFields
from pmcheck.bayes.draws import spread_out
from pmcheck.bayes.samples import UsersDraws, read_draws
from pmcheck.calibration.bootstrap import stream
from pmcheck.calibration.from_draws import FromDraws, mixing, references_from_draws
from pmcheck.calibration.outcomes import Outcome, without_refits
from pmcheck.calibration.run import Calibration, notes_on
from pmcheck.causes.by_grouping import ByGrouping, bind_by_grouping
from pmcheck.causes.cause import Cause
from pmcheck.causes.endogeneity import Endogeneity
from pmcheck.checks.base import Check
from pmcheck.conclusions.contrasts import Derived, fixed_effects, read_contrasts
from pmcheck.display import progress
from pmcheck.errors import ConvergenceError, DataError, Irrelevant, NotApplicable, UnsupportedModelError
from pmcheck.estimation.diagnosis import Estimate
from pmcheck.estimation.fitted import Fitted
from pmcheck.estimation.newton import Optimum
from pmcheck.estimation.objective import Objective
from pmcheck.graph.variables import Random, element_labels
from pmcheck.hierarchy.groupings import own_views
from pmcheck.inputs.models import resolve_model
from pmcheck.integration.choose import choose_integrator
from pmcheck.integration.draws import NO_ROWS, DrawsPosterior
from pmcheck.verdict import rivals, words
from pmcheck.verdict.extra_covariates import given_covariates
from pmcheck.verdict.findings import finding
from pmcheck.verdict.impact import Impact
from pmcheck.verdict.report import Report, report_of
from pmcheck.verdict.sampled.fit import SampledFit, Unfitted, UnfittedFinding
from pmcheck.verdict.sampled.impact import compared, tilted
from pmcheck.verdict.sampled.prior import Prior, weighed_prior, worst_conflict

MOST_DRAWS = 4000
FEWEST_DRAWS = 1000
ROWS_TIMES_DRAWS = 2e7
"""A large model's draws are thinned further."""
BATCH = 200_000
"""Rows × draws that are held at once."""
POOLED = 200
"""The most draws that stand for the whole posterior, in choosing what to test and in plots."""
DIVERGED = 0.01, 0.1
"""The shares of divergent draws beyond which there is a note, and no verdict."""


def _table(draws: UsersDraws, variables: Sequence[Random]) -> pd.DataFrame:
    columns: dict[str, np.ndarray] = {}
    for v in (v for v in variables if v.name in draws.reported):
        columns |= dict(
            zip(element_labels(v.name, v.labels), draws.reported[v.name].reshape(draws.at.count, -1).T, strict=True)
        )
    return pd.DataFrame(columns, range(draws.at.count))


def _require_converged(draws: UsersDraws, parameters: pd.DataFrame) -> None:
    if draws.at.count < 2 * policy.FEWEST_EFFECTIVE:
        raise ConvergenceError(
            f"The posterior has {draws.at.count} draws, too few for a verdict. Sample 1,000 or more."
        )
    if draws.diverged > DIVERGED[1]:
        raise ConvergenceError(
            f"{draws.diverged:.0%} of the draws diverged, so they are not the posterior. Raise `target_accept`, or "
            "write the effects in non-centred form."
        )
    r_hats = mixing(parameters.to_numpy(), draws.chains)[1]
    if (r_hats > policy.WORST_R_HAT).any():
        raise ConvergenceError(
            f"The chains have not converged: `{parameters.columns[r_hats.argmax()]}` has an R-hat of "
            f"{r_hats.max():.2f}. Sample longer, or write the effects in their other (centred or non-centred) form. "
            "If the model has a mixture, give its components an order."
        )


def _quantities(
    draws: UsersDraws, table: pd.DataFrame, fixed: Sequence[str], contrasts: Any, fit: Fitted
) -> pd.DataFrame:
    found = {name: table[name] for name in fixed if name in table}
    for name, quantity in read_contrasts(contrasts, fit, list(table)).items():
        if isinstance(quantity, dict):
            found[name] = table[list(quantity)] @ list(quantity.values())
        elif isinstance(quantity, Derived):
            (values,) = draws.at([draws.at.variables.deterministics[quantity.name]])
            if values.size != len(table):
                raise DataError(f"The contrast `{name}` must be one number.")
            found[name] = values.ravel()
        else:
            raise UnsupportedModelError("From draws, a contrast is a sum of parameters or a pm.Deterministic's name.")
    return pd.DataFrame(found, table.index)


def _sampled_fit(given: GivenFields, table: pd.DataFrame, reason: str, origin: Any, seed: int) -> SampledFit:
    hierarchy = given.hierarchy
    theta = given.thetas(given.at).mean(axis=0)
    likelihood = choose_integrator(hierarchy).given(hierarchy.y)
    estimate = Estimate(Objective(likelihood, "ml"), Optimum(theta, np.nan, True), theta)
    few = spread_out(np.arange(given.at.count), int(np.clip(5 * BATCH / len(hierarchy.design), 4, POOLED)))
    own, copies = given.completed(few, stream(seed, 4))
    pooled = DrawsPosterior(estimate.posterior, hierarchy, own, True, copies)
    source = given.at.variables.model
    return SampledFit(estimate, (), source, origin, pooled=pooled, draws=table, reason=reason, is_read=given.is_read)


def _calibrated(
    fit: SampledFit, given: GivenFields, draws: UsersDraws, checks: Sequence[Check], chosen: bool, seed: int
) -> Calibration:
    tests: dict[str, ByGrouping] = {}
    reasons: dict[str, NotApplicable] = {}
    for check in progress.ticking(check for check in checks if chosen or isinstance(check, Cause)):
        try:
            if not isinstance(check, Cause):
                raise NotApplicable("it needs each cluster's likelihood, with the effects integrated out")
            if check.needs_predictor and not given.has_rows:
                raise NotApplicable(NO_ROWS)
            tests[check.name] = bind_by_grouping(check, fit)
        except NotApplicable as reason:
            reasons[check.name] = reason
    hierarchy, rng = fit.hierarchy, stream(seed, 0)

    def batches() -> Iterator[tuple[DrawsPosterior, DrawsPosterior]]:
        size = max(1, BATCH // len(hierarchy.design))
        for first in range(0, given.at.count, size):
            own, copies = given.completed(slice(first, first + size), rng)
            yield (
                DrawsPosterior(fit.marginal, hierarchy, own, False),
                DrawsPosterior(fit.marginal, hierarchy, copies, False),
            )

    outcomes = {}
    for name, null in references_from_draws(tests, batches(), draws.chains, rng).items():
        if isinstance(null, NotApplicable):
            reasons[name] = null
        else:
            outcomes[name] = Outcome(tests[name], null, null.observed, null.log_p(null.observed))
    notes = notes_on(dict(tests))
    if draws.diverged > DIVERGED[0]:
        notes.append(f"{draws.diverged:.1%} of the draws diverged, so they may miss a part of the posterior.")
    seen = {slot for view in own_views(hierarchy) for slot in view.own_slots}
    unchecked = [v.name for v in given.fields if v not in given.parameters and v.name in draws.reported]
    unchecked += [effect.name for effect in hierarchy.effects if seen.isdisjoint(effect.slots)]
    if fields := ", ".join(f"`{name}`" for name in unchecked):
        notes.append(f"The law of {fields} is taken as it is, and is not checked.")
    p_value = without_refits(outcomes, chosen)
    irrelevant = {name for name, reason in reasons.items() if isinstance(reason, Irrelevant)}
    return Calibration(
        fit, outcomes, {name: str(why) for name, why in reasons.items()}, irrelevant, p_value, p_value, 0, 0, notes
    )


def _impact(found: Calibration, first: rivals.Weighed, quantities: pd.DataFrame, chains: int) -> Impact:
    """An outlier has no score to tilt by, and another law for the response puts the coefficients on another scale."""
    null, lead = getattr(found.outcomes.get(first.cause.name), "reference", None), first.rival.lead
    own = [each for each in null.directions if each.lead.group is lead.group] if isinstance(null, FromDraws) else []
    own = own or (null.directions if isinstance(null, FromDraws) and len(null.directions) == 1 else [])
    if not own or own[0].one_sided or first.cause.replaces_law or quantities.empty:
        return compared(quantities)
    impact = tilted(quantities, own[0].scores @ own[0].lead.step, chains, own[0])
    is_linear = first.cause.in_mean or isinstance(first.cause, Endogeneity)
    is_too_far = not is_linear and (impact.table["shift"].abs() > policy.FIRST_ORDER_REACH).any()
    return compared(quantities) if is_too_far else impact


def with_prior_checked(
    report: Report, draws: UsersDraws, parameters: Sequence[Random], quantities: pd.DataFrame
) -> Report:
    """A contradicted prior comes first, since it distorts whatever else the draws show."""
    fit, found = report.fit, worst_conflict(draws.at, parameters, stream(report.seed, 5))
    if found is None:
        return report
    conflict, p_value = found
    table = report.table.copy()
    table.loc[Prior.name] = conflict.z**2, p_value, "large-sample", np.nan
    details = report.details | {Prior.name: {"parameter": conflict.label, "p_large_sample": p_value, "refits": 0}}
    report = dataclasses.replace(report, table=table, details=details)
    if p_value > policy.PRIOR_WEIGHT * policy.LEVEL:
        return report
    first = UnfittedFinding(**vars(finding(weighed_prior(fit, conflict, p_value), Unfitted(fit, report.seed), p_value)))
    if fit.estimator == "ml" and len(quantities.columns) and set(quantities) <= set(report.impact.index):
        impact = compared(quantities, *report.impact.loc[quantities.columns, ["estimate", "se"]].to_numpy().T)
    else:
        impact = (
            tilted(quantities, -conflict.log_density, draws.chains) if len(quantities.columns) else compared(quantities)
        )
    overall = float(np.fmin(report.p_value, p_value / policy.PRIOR_WEIGHT))
    consequence = words.consequence(impact, first).replace("under the wider model", "without that prior")
    lines = [
        f"The model is misspecified ({words.p_in_words(overall)}). {first.description}",
        consequence,
        f"Advice: {first.advice}",
    ]
    if report.findings:
        kinds = ", ".join(dict.fromkeys(one.kind for one in report.findings))
        lines.append(f"Also flagged: {kinds}. {report.findings[0].description}")
    findings = [first, *report.findings]
    return dataclasses.replace(
        report,
        p_value=overall,
        verdict="\n".join(lines),
        findings=findings,
        impact=impact.table,
        matters=impact.matters,
    )


def with_priors_of_fit(report: Report, idata: Any) -> Report:
    """The same for a report that was made from a fit."""
    fit = report.fit
    names = [block.name for block in fit.hierarchy.parameters.blocks]
    draws = read_draws(idata, fit.source, fit.origin, FEWEST_DRAWS, names)
    parameters = [v for v in draws.at.variables.free if v.name in names]
    table = _table(draws, parameters)
    return with_prior_checked(report, draws, parameters, table[[name for name in report.impact.index if name in table]])


def check_draws(
    model: Any, idata: Any, checks: Sequence[Check], chosen: bool, reason: str, seed: int, options: dict[str, Any]
) -> Report:
    """`options` has the `effects`, the `covariates` and the `contrasts`."""
    source, unsimulable = resolve_model(model)
    origin = None if model is None or model is source else model
    n_rows = sum(np.size(getattr(source.rvs_to_values[v], "data", 1)) for v in source.observed_RVs)
    draws = read_draws(idata, source, origin, int(np.clip(ROWS_TIMES_DRAWS / (n_rows + 1), FEWEST_DRAWS, MOST_DRAWS)))
    given = GivenFields(draws.at, options["effects"], unsimulable)
    table = _table(draws, given.parameters)
    _require_converged(draws, table)
    if options["covariates"] is not None:
        given.hierarchy = given.hierarchy.relabelled(**given_covariates(given.hierarchy, source, options["covariates"]))
    fit = _sampled_fit(given, table, reason, origin, seed)
    unbounded = _table(draws, [v for v in given.parameters if not v.transformed])
    quantities = _quantities(
        draws, table, fixed_effects(fit.hierarchy) if given.is_read else list(unbounded), options["contrasts"], fit
    )
    found = _calibrated(fit, given, draws, checks, chosen, seed)
    widener = Unfitted(fit, seed)
    weighed = rivals.weigh(widener, found)
    named, tied = rivals.worth_naming(weighed)
    findings = [UnfittedFinding(**vars(finding(one, widener, rivals.p_value_behind(one, found)))) for one in named]
    impact = _impact(found, named[0], quantities, draws.chains) if named else compared(quantities)
    report = report_of(fit, found, seed, words.verdict(found, findings, tied, impact), list(findings), impact, weighed)
    parameters = [v for v in given.parameters if v.name in draws.reported]
    return report if chosen else with_prior_checked(report, draws, parameters, quantities)
