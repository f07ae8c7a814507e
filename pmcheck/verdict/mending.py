"""`pmcheck.mend`: check, widen, and check again."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any

from pmcheck.bayes.fit import Fit, converged_fit
from pmcheck.causes.table import causes
from pmcheck.conclusions.contrasts import read_contrasts
from pmcheck.display import progress
from pmcheck.errors import DataError
from pmcheck.estimation.fitted import RandomSeed, seed_from
from pmcheck.families.base import require_whole
from pmcheck.verdict import takeaways
from pmcheck.verdict.checking import check, fit_or_reason
from pmcheck.verdict.extra_covariates import with_covariates
from pmcheck.verdict.mended import Mending, steps_table
from pmcheck.verdict.report import Report
from pmcheck.verdict.search import ModelSearch

MAX_STEPS = 50
DEFAULT_STEPS = 5


def _why_stopped(search: ModelSearch, max_steps: int) -> str:
    report, steps = search.report, len(search.steps)
    after = f" after {steps} step{'s' * (steps > 1)}" if steps else " as it is"
    if math.isnan(report.p_value):
        return f"The model{after} has no verdict, so nothing more can be mended."
    if not report.rejected:
        return f"The model passes{after}. That is no proof that it is right."
    why = "No finding has a sound wider model that has not been tried"
    if steps == max_steps:
        why = "That is max_steps"
    elif search.only_harmless_left:
        why = "What is left is harmless for the average effects"
    elif barred := [one.kind for one in report.findings if one.kind not in search.kinds]:
        why = f"It is flagged for {', '.join(dict.fromkeys(barred))}, which `allow` or `forbid` rules out"
    return f"The model is still misspecified{after}. {why}."


def _kinds(given: Any, argument: str) -> set[str]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Collection) or not all(isinstance(name, str) and name in causes() for name in names):
        raise DataError(f"{argument} takes the names of causes, not {given!r}. Choose from: {', '.join(causes())}.")
    return set(names)


def mend(
    model_or_fit: Any = None,
    max_steps: int = DEFAULT_STEPS,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    *,
    bootstrap: int | str | None = None,
    covariates: Any = None,
    cores: int | None = None,
    executor: Any = None,
    effects: Sequence[str] | str | None = None,
    allow: Sequence[str] | str | None = None,
    forbid: Sequence[str] | str | None = None,
    until: str = "passes",
    contrasts: Any = None,
    idata: Any = None,
) -> Mending:
    """Look for the simplest model that passes: take the best finding's wider model, check that, and repeat.

    Nothing is added to a model that passes. A step whose fit degenerates or fails is not taken, and one that a later
    step makes needless is dropped. The last p-value and the intervals of the mended model ignore the search.

    Parameters
    ----------
    model_or_fit : pymc.Model, bambi.Model or Fit, optional
        By default the model of the enclosing ``with`` block. It is not changed.
    max_steps : int
        The most changes to make.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
    bootstrap : "auto" or int, optional
        As for `check`. By default there are no refits.
    covariates, cores, executor, effects : optional
        As for `check`.
    allow, forbid : list of str, optional
        The only causes to follow, and causes never to follow, by name.
    until : {"passes", "harmless"}
        With "harmless", only findings that matter are followed.
    contrasts : str, Difference, list or dict, optional
        As for `check`. They join `impact`, and help to decide what matters.
    idata : InferenceData or DataTree, optional
        The model's posterior. A prior that the data contradict is then noted. Where `check` would read the draws alone,
        there is one step, and the new model has to be sampled before the next.

    Returns
    -------
    Mending
        With the `steps`, their `impact`, the last `report`, ``to_model()``, and that model's `code` and `equations`.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ trt + lbase + (1 | subject)", "models/data/epil.csv", "poisson")
    >>> mending = pmcheck.mend(model, max_steps=1, random_seed=1)
    >>> bool(mending.steps["loglik"].is_monotonic_increasing)
    True
    """
    require_whole(max_steps, "max_steps", 0, MAX_STEPS)
    if until not in ("passes", "harmless"):
        raise DataError(f'until must be "passes" or "harmless", not {until!r}.')
    kinds = _kinds(causes() if allow is None else allow, "allow") - _kinds(() if forbid is None else forbid, "forbid")
    seed = seed_from(random_seed)
    about_priors = []
    if idata is not None:
        from pmcheck.verdict.sampled.mending import one_step

        with progress.stage("Fitting", progressbar):
            chosen = fit_or_reason(model_or_fit, idata, effects)
        is_fitted = not isinstance(chosen, str)
        model_or_fit, effects = (chosen[0], None) if is_fitted else (model_or_fit, effects)
        given: dict[str, Any] = {"effects": effects, "contrasts": contrasts, "progressbar": progressbar}
        report = check(model_or_fit, None, 0, idata, covariates, seed, **given)
        if not is_fitted:
            return one_step(report, kinds | ({"prior"} if allow is None else set()), until == "harmless", max_steps)
        about_priors = [f"{one.description} {one.advice}" for one in report.findings if one.kind == "prior"]
    with progress.stage("Fitting", progressbar):
        fit = converged_fit(model_or_fit, effects)
    if covariates is not None:
        fit = Fit.of(with_covariates(fit, covariates))
    weights = read_contrasts(contrasts, fit)

    def checked(model: Fit) -> Report:
        options: dict[str, Any] = {
            "random_seed": seed,
            "cores": cores,
            "executor": executor,
            "progressbar": progressbar,
        }
        return check(model, None, bootstrap or 0, contrasts=contrasts if model is fit else None, **options)

    with progress.progress_bar("Models", max_steps + 1, progressbar) as advance:
        search = ModelSearch(fit, checked, kinds, weights, until == "harmless", seed)
        advance(1)
        while len(search.steps) < max_steps and search.advance():
            advance(1)
    findings = [step.finding for step in search.steps]
    rows: list[tuple[Any, ...]] = [(None, None, None, fit.loglik, search.first_p, math.nan)]
    for step, one in zip(search.steps, findings, strict=True):
        rows.append((one.kind, one.covariate, one.grouping, step.fit.loglik, step.p_value, one.gain))
    notes = [f"On step {k}: {' '.join(step.remarks)}" for k, step in enumerate(search.steps, 1) if step.remarks]
    formula = search.fit.hierarchy.labels.formula
    changes = takeaways.with_family_of([c for one in findings for c in one.weighed.rival.changes()], search.fit)
    stopped = _why_stopped(search, max_steps)
    return Mending(
        steps_table(rows),
        findings,
        search.report,
        formula.whole if formula else None,
        stopped,
        changes,
        (*notes, *search.notes, *about_priors),
        fit,
        weights,
    )
