"""`pmcheck.mend`: check, widen, and check again."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pmcheck.bayes.fit import Fit, converged_fit
from pmcheck.changes.change import Change
from pmcheck.changes.saved import to_records
from pmcheck.display import progress, text
from pmcheck.display.files import FORMAT, PathLike, plain, versions
from pmcheck.display.pages import Page, Section
from pmcheck.errors import PmcheckError
from pmcheck.estimation.fitted import RandomSeed, seed_from
from pmcheck.families.base import require_whole
from pmcheck.verdict import takeaways
from pmcheck.verdict.checking import check
from pmcheck.verdict.extra_covariates import with_covariates
from pmcheck.verdict.findings import Finding
from pmcheck.verdict.report import Report

MAX_STEPS = 50
CAVEAT = "The last p-value, and any interval from the mended model, ignore that it was found by a search."


@dataclass(frozen=True, eq=False, repr=False)
class Mending:
    """The path from the user's model to one that passes, or as far as it got.

    Attributes
    ----------
    steps : pandas.DataFrame
        The `kind`, `covariate` and `grouping` of each change, and the `loglik` and the report's `p_value` after it. The
        first row is the user's model.
    findings : list of Finding
        The finding behind each change.
    report : Report
        Of the last model.
    formula : str or None
        Of the last model, if one can say it, in the form of `Finding.formula`. Another law for the effects is in
        `findings`.
    stopped : str
        Why there is no further step.
    changes : tuple
        What turns the user's model into the last one, for `widen`.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> print(pmcheck.mend(model, max_steps=1, random_seed=1).steps["loglik"][0].round(2))
    -897.04
    """

    steps: pd.DataFrame
    findings: list[Finding]
    report: Report
    formula: str | None
    stopped: str
    changes: tuple[Change, ...]
    first: Fit
    """Internal: the fit of the user's model."""

    @functools.cached_property
    def code(self) -> str:
        """The last model as PyMC source.

        For a formula or a Bambi model it is a script that builds `model` from a DataFrame `data`. For a model that was
        written by hand, it is the lines to add and to replace.
        """
        return takeaways.code_of(self.first, self.report.fit)

    @functools.cached_property
    def equations(self) -> str:
        """The last model in symbols, with any centring and its priors, one equation a line."""
        return takeaways.equations_of(self.report.fit)

    def to_model(self) -> Any:
        """The last model, with the user's names, coords, data and priors, ready for ``pm.sample``.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> "rho" in pmcheck.mend(model, max_steps=1, random_seed=1).to_model().named_vars
        True
        """
        return Fit.of(self.report.fit).to_model()

    def to_dict(self) -> dict[str, Any]:
        """The path and the last report in JSON's types, with None for a missing number.

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> len(pmcheck.mend(model, max_steps=0, random_seed=1).to_dict()["steps"])
        1
        """
        return {
            "format": FORMAT,
            "steps": plain(self.steps.to_dict("records")),
            "findings": [finding.to_dict() for finding in self.findings],
            "formula": self.formula,
            "stopped": self.stopped,
            "changes": to_records(self.changes),
            "model": takeaways.model_record(self.first),
            "report": self.report.to_dict(),
            "versions": versions(),
        }

    def to_html(self, path: PathLike | None = None) -> str:
        """One self-contained page with the steps, the symptom behind each, and the last model with its source.

        Parameters
        ----------
        path : path, optional
            Where to write it as well.

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> pmcheck.mend(model, max_steps=0, random_seed=1).to_html()[:15]
        '<!DOCTYPE html>'
        """
        from pmcheck.verdict import html, plots

        lines, steps = self._views()
        n_steps = len(self.findings)
        formula = [f"As a formula: `{self.formula}`"] if self.formula and n_steps else []
        sections = [
            Section("Steps", steps, lines[1 : 1 + n_steps]),
            Section("The last model", html.estimates(self.report), self.report.verdict.splitlines()),
            *self._written_out(),
            Section("Its checks", self.report.table, self.report.remarks()),
        ]
        panels = {"The gain of each step": functools.partial(plots.plot_path, self.steps)} if n_steps else {}
        for number, finding in enumerate(self.findings, 1):
            if symptom := finding.symptom():
                draw = functools.partial(plots.plot_symptom, finding, symptom, self.report.seed)
                panels[f"The symptom behind step {number}"] = draw
        page = Page([lines[0], *formula, *lines[1 + n_steps :]], html.tone(self.report), sections)
        return page.whole("mending", "Mending the model", panels or plots.panels(self.report), self.report.seed, path)

    def _written_out(self) -> list[Section]:
        try:
            return [Section("Its equations", code=self.equations), Section("Its PyMC source", code=self.code)]
        except PmcheckError as reason:
            return [Section("Its PyMC source", lines=[str(reason)])]

    def _views(self) -> tuple[list[str], pd.DataFrame]:
        lines = [self.stopped]
        for number, finding in enumerate(self.findings, 1):
            lines.append(f"Step {number}: {finding.description} {finding.advice}")
        lines += [CAVEAT] * bool(self.findings)
        return lines, self.steps.assign(loglik=self.steps["loglik"].map("{:.2f}".format))

    def __repr__(self) -> str:
        lines, steps = self._views()
        return "\n".join([*text.paragraphs(lines, "  "), "", *text.table(steps)])

    def _repr_html_(self) -> str:
        return text.html_page(*self._views())


def _change(finding: Finding) -> tuple[str, str | None, str | None]:
    return finding.kind, finding.covariate, finding.grouping


def _next_step(report: Report, taken: Sequence[Finding]) -> tuple[Finding, Fit] | None:
    """The best finding that has not been followed yet, and whose wider model keeps all that was gained."""
    part = report.findings[0].weighed.rival.includes if report.findings else None
    for finding in sorted(report.findings, key=lambda finding: finding.kind != part):
        if _change(finding) in map(_change, taken):
            continue
        try:
            wider = finding.wider_fit()
        except PmcheckError:
            continue
        if wider.converged and wider.loglik > finding.widener.fit.loglik:
            return finding, wider
    return None


def _why_stopped(report: Report, steps: int, max_steps: int) -> str:
    after = f" after {steps} step{'s' * (steps > 1)}" if steps else " as it is"
    if math.isnan(report.p_value):
        return f"The model{after} has no verdict, so nothing more can be mended."
    if not report.rejected:
        return f"The model passes{after}. That is no proof that it is right."
    why = "That is max_steps" if steps == max_steps else "No finding has a wider model that has not been tried"
    return f"The model is still misspecified{after}. {why}."


def mend(
    model_or_fit: Any = None,
    max_steps: int = 5,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    *,
    bootstrap: int | str | None = None,
    covariates: Any = None,
    cores: int | None = None,
    executor: Any = None,
    effects: Sequence[str] | str | None = None,
) -> Mending:
    """Check a model, take the wider model of its best finding, and repeat until it passes.

    Nothing is added to a model that passes, and no step is undone or repeated. The last p-value and the intervals of
    the mended model ignore the search.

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

    Returns
    -------
    Mending
        With the `steps`, the last `report`, ``to_model()``, and that model's `code` and `equations`.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("y ~ trt + lbase + (1 | subject)", "models/data/epil.csv", "poisson")
    >>> mending = pmcheck.mend(model, max_steps=1, random_seed=1)
    >>> bool(mending.steps["loglik"].is_monotonic_increasing)
    True
    """
    require_whole(max_steps, "max_steps", 0, MAX_STEPS)
    seed = seed_from(random_seed)
    with progress.stage("Fitting", progressbar):
        fit = converged_fit(model_or_fit, effects)
    if covariates is not None:
        fit = Fit.of(with_covariates(fit, covariates))
    first = fit
    taken: list[Finding] = []
    rows = []
    with progress.progress_bar("Models", max_steps + 1, progressbar) as advance:
        while True:
            report = check(
                fit, None, bootstrap or 0, random_seed=seed, cores=cores, executor=executor, progressbar=progressbar
            )
            change = _change(taken[-1]) if taken else (None, None, None)
            rows.append([*change, fit.loglik, report.p_value])
            advance(1)
            step = _next_step(report, taken) if len(taken) < max_steps else None
            if step is None:
                break
            taken.append(step[0])
            fit = dataclasses.replace(step[1], origin=fit.origin)
    steps = pd.DataFrame(rows, columns=["kind", "covariate", "grouping", "loglik", "p_value"], dtype=object)
    steps = steps.astype({"loglik": float, "p_value": float}).rename_axis("step")
    stopped = _why_stopped(report, len(taken), max_steps)
    formula = fit.hierarchy.labels.formula
    changes = takeaways.with_family_of([change for step in taken for change in step.weighed.rival.changes()], fit)
    return Mending(steps, taken, report, formula.whole if formula else None, stopped, changes, first)
