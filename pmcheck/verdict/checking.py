"""`pmcheck.check`."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmcheck import parallel
from pmcheck.bayes.fit import Fit, converged_fit
from pmcheck.calibration.bootstrap import count_replicates
from pmcheck.calibration.run import Calibration, as_checked, calibrate
from pmcheck.causes.table import choose_checks
from pmcheck.checks.base import Check
from pmcheck.conclusions.contrasts import Quantity, read_contrasts
from pmcheck.conclusions.quantities import require_computable
from pmcheck.display import progress
from pmcheck.errors import ConvergenceError, ConvergenceWarning, DataError, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted, RandomSeed, seed_from
from pmcheck.inputs.models import resolve_model
from pmcheck.verdict import rivals, words
from pmcheck.verdict.extra_covariates import with_covariates
from pmcheck.verdict.findings import finding
from pmcheck.verdict.funnel import precise_study
from pmcheck.verdict.impact import impact_of
from pmcheck.verdict.repeats import repeated_rows
from pmcheck.verdict.report import Report, report_of
from pmcheck.verdict.wider import Widener


def check(
    model_or_fit: Any = None,
    tests: Sequence[str | Check] | str | Check | None = None,
    bootstrap: int | str = "auto",
    idata: Any = None,
    covariates: Any = None,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    *,
    effects: Sequence[str] | str | None = None,
    contrasts: Any = None,
    route: str = "auto",
) -> Report:
    """Check the random effects of a model.

    Parameters
    ----------
    model_or_fit : pymc.Model, bambi.Model or Fit, optional
        By default the model of the enclosing ``with`` block.
    tests : list of str or of objects from `pmcheck.checks`, optional
        By default every check that needs no second fit.
    bootstrap : "auto" or int
        The number of refits. "auto" makes up to 999, up to 199 or none, by the size of the problem, and stops once
        the report's p-value and those that enter it are clearly above or below 0.05. With 0, p-values come from
        large-sample theory, or for nested and crossed effects and few clusters from data sets that are simulated but
        not refitted.
    idata : InferenceData or DataTree, optional
        The model's posterior. The priors are then checked too, and any model with exchangeable effects gets a verdict.
        A fit starts from it, and each replicate is simulated from one of its draws.
    covariates : DataFrame or dict of arrays, optional
        More candidates for the directed checks, with one value for each row or each cluster. A factor or an id with
        five levels or more is also tried as a grouping that the model omits.
    random_seed : int or numpy.random.Generator, optional
    cores : int, optional
        By default all. The result does not depend on it.
    executor : distributed.Client or concurrent.futures.Executor, optional
        Where to run the refits, in place of local cores.
    progressbar : bool
    effects : list of str, optional
        The variables to integrate out, in place of those detected.
    contrasts : str, Difference, list or dict, optional
        The quantities that you care about, as for `compare`. They join `report.impact`, and help to decide `matters`.
    route : {"auto", "fit", "draws"}
        With `idata`. "auto" reads the draws alone if the effects cannot be integrated out, or if the likelihood leaves
        them undetermined or without variance.

    Returns
    -------
    Report
        With the `verdict`, one `p_value`, the `findings`, their `rivals` and their `impact`.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ treat * month + (1 | id)", "models/data/toenail.csv", "bernoulli")
    >>> pmcheck.check(model, "gradient", bootstrap=0, random_seed=1).table["statistic"].round(4).item()
    0.0169
    """
    checks = choose_checks(tests)
    if route not in ("auto", "fit", "draws") or (route == "draws" and idata is None):
        raise DataError(f'route must be "auto", "fit", or with idata "draws"; not {route!r}.')
    seed = seed_from(random_seed)
    parallel.count_cores(cores)
    with progress.stage("Checking", progressbar):
        thetas = None
        if idata is not None:
            from pmcheck.verdict.sampled.checking import check_draws, with_priors_of_fit

            chosen = fit_or_reason(model_or_fit, idata, effects, route)
            if isinstance(chosen, str):
                options = {"effects": effects, "covariates": covariates, "contrasts": contrasts}
                model = model_or_fit.origin or model_or_fit.source if isinstance(model_or_fit, Fitted) else model_or_fit
                with parallel.one_thread(), np.errstate(all="ignore"):
                    return check_draws(model, idata, checks, tests is not None, chosen, seed, options)
            model_or_fit, thetas = chosen
        fit: Fitted = converged_fit(model_or_fit, effects if idata is None else None)
        fit = as_checked(fit)
        thetas = None if thetas is None else thetas[:, : fit.n_params]
        if covariates is not None:
            fit = with_covariates(fit, covariates)
        weights = read_contrasts(contrasts, fit)
        require_computable(fit, weights)
        # The search for each cluster's mode starts from the last one found. Starting afresh makes the run repeatable.
        given = fit
        fit = dataclasses.replace(fit, estimate=fit.estimate.of(fit.likelihood.afresh()))
        most = count_replicates(bootstrap, fit)
        found = calibrate(
            fit, checks, most, seed, tests is not None, thetas, cores, executor, progressbar, bootstrap == "auto"
        )
        if found.n_failed:
            warnings.warn(f"{found.n_failed} of {found.n_replicates} refits failed.", ConvergenceWarning, stacklevel=2)
        with parallel.one_thread(), np.errstate(all="ignore"):
            report = dataclasses.replace(report_on(fit, found, seed, weights), fit=Fit.of(given))
            return report if idata is None or tests is not None else with_priors_of_fit(report, idata)


def fit_or_reason(
    model_or_fit: Any, idata: Any, effects: Sequence[str] | str | None, route: str = "auto"
) -> tuple[Fitted, np.ndarray] | str:
    """The fit with the posterior's draws of θ, or else why those draws are read without one."""
    from pmcheck.bayes.samples import fit_with_posterior  # most checks have no posterior

    if route == "draws":
        return "that was asked for"
    if route == "fit" or isinstance(model_or_fit, Fitted):
        return fit_with_posterior(model_or_fit, idata, effects)
    resolve_model(model_or_fit)
    try:
        with warnings.catch_warnings(record=True) as caught:
            fit, thetas = fit_with_posterior(model_or_fit, idata, effects)
    except (UnsupportedModelError, ConvergenceError):
        return "the effects cannot be integrated out"
    found = fit.estimate
    if not fit.converged or fit.estimator == "map" or found.collinear or found.infinite:
        return "the likelihood alone does not determine the model"
    if found.boundary and any(note.startswith("The variance of") for note in fit.notes):
        return "the likelihood alone puts a variance at zero"
    if fit.hierarchy.clusters.structure != "clustered" and not all(e.normal for e in fit.hierarchy.effects):
        return "a fit cannot check effects that are not normal beside other groupings"
    for warning in caught:
        warnings.warn(warning.message, stacklevel=3)
    return fit, thetas


def report_on(fit: Fitted, found: Calibration, seed: int, contrasts: dict[str, Quantity]) -> Report:
    widener = Widener(found.fit, seed)
    weighed = rivals.weigh(widener, found)
    weighed[:1] = [rivals.polished(widener, best) if best.counts else best for best in weighed[:1]]
    named, tied = rivals.worth_naming(weighed)
    findings = [
        finding(one, widener, rivals.p_value_behind(one, found), rivals.other_forms(one, weighed)) for one in named
    ]
    impact = impact_of(fit, [one.rival for one in named[:1]], named[0].wider if named else None, contrasts)
    verdict = words.verdict(found, findings, tied, impact)
    return report_of(
        fit,
        found,
        seed,
        "\n".join([verdict, *precise_study(fit, named), *repeated_rows(fit)]),
        findings,
        impact,
        weighed,
    )
