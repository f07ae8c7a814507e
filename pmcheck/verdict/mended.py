"""The result of `pmcheck.mend`."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmcheck import parallel
from pmcheck.bayes.fit import Fit
from pmcheck.causes.endogeneity import beyond_dropout
from pmcheck.changes.change import Change
from pmcheck.changes.saved import to_records
from pmcheck.conclusions.contrasts import Quantity
from pmcheck.display import text
from pmcheck.display.files import FORMAT, PathLike, plain, versions
from pmcheck.display.pages import Page, Section
from pmcheck.errors import PmcheckError
from pmcheck.estimation.fitted import Fitted
from pmcheck.verdict import takeaways
from pmcheck.verdict.findings import Finding
from pmcheck.verdict.impact import Impact, impact_of
from pmcheck.verdict.repeats import repeated_rows
from pmcheck.verdict.report import Report
from pmcheck.verdict.wider import Widener

_IMPACT = {
    "average": "written", "average_se": "written_se", "wider_average": "mended", "wider_average_se": "mended_se",
    "average_shift": "shift",
}  # fmt: skip
CAVEAT = (
    "The last p-value, and any interval from the mended model, ignore that it was found by a search. "
    "pmcheck.sensitivity allows for that."
)


@dataclass(frozen=True, eq=False, repr=False)
class Mending:
    """The path from the user's model to one that passes, or as far as it got.

    Attributes
    ----------
    steps : pandas.DataFrame
        The `kind`, `covariate` and `grouping` of each change that was kept, the `loglik` and the report's `p_value`
        after it, and its `gain`. The first row is the user's model. A model that was never checked, since an earlier
        step was dropped later, has no p-value.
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
    notes : tuple of str
        What a step means for the coefficients and the random effects, any ties, and the steps that were not kept.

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
    notes: tuple[str, ...]
    first: Fitted
    """Internal: the fit of the user's model."""
    contrasts: dict[str, Quantity]
    """Internal."""

    @functools.cached_property
    def _impact(self) -> Impact:
        first = Widener(self.first, self.report.seed).fit if self.findings else self.first
        with parallel.one_thread(), np.errstate(all="ignore"):
            return impact_of(first, [one.weighed.rival for one in self.findings], self.report.fit, self.contrasts)

    @property
    def impact(self) -> pd.DataFrame:
        """Each average effect and contrast, as `written` and as `mended`.

        Beside them are `written_se` and `mended_se`, and the `shift` between them in units of the first.
        """
        return self._impact.table[list(_IMPACT)].rename(columns=_IMPACT).dropna(how="all")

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
        >>> "sd_Subject_Days" in pmcheck.mend(model, max_steps=1, random_seed=1).to_model().named_vars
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
            "notes": list(self.notes),
            "impact": plain(self.impact),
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
        from pmcheck.verdict.views import html, plots

        lines, steps = self._views()
        n_steps = len(self.findings)
        formula = [f"As a formula: `{self.formula}`"] if self.formula and n_steps else []
        sections = [
            Section("Steps", steps, lines[1 : 1 + n_steps]),
            Section("Average effects", self.impact if n_steps else None),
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
        lines += [*self.notes, *repeated_rows(self.first)]
        if self.findings:
            moved = self._impact.moved.any() and not self._impact.of_posterior
            lines += [self._conclusion(), *(beyond_dropout(self.report.fit) if moved else ()), CAVEAT]
        shown = {name: self.steps[name].map("{:.2f}".format).replace("nan", "") for name in ("loglik", "gain")}
        return lines, self.steps.assign(**shown)

    def _conclusion(self) -> str:
        impact = self._impact
        if impact.matters:
            return f"The conclusions moved: over all the steps {'; '.join(impact.harms())}."
        if impact.matters is None or impact.table.empty:
            return "Whether the conclusions moved is not known, since the two models have no effect in common."
        return f"The conclusions hold: over all the steps {impact.bound()}."

    def __repr__(self) -> str:
        lines, steps = self._views()
        lines = text.paragraphs(lines, "  ")
        if self.findings and len(self.impact):
            lines += ["", *text.table(self.impact.rename_axis("average effect"))]
        return "\n".join([*lines, "", *text.table(steps)])

    def _repr_html_(self) -> str:
        return text.html_page(*self._views())


def steps_table(rows: Sequence[tuple[Any, ...]]) -> pd.DataFrame:
    numbers = dict.fromkeys(("loglik", "p_value", "gain"), float)
    steps = pd.DataFrame(rows, columns=["kind", "covariate", "grouping", *numbers], dtype=object)
    return steps.astype(numbers).rename_axis("step")
