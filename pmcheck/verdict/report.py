"""The result of `pmcheck.check`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmcheck import policy
from pmcheck.calibration.run import COLUMNS, Calibration
from pmcheck.display import text
from pmcheck.display.files import FORMAT, PathLike, plain, versions
from pmcheck.display.labels import probability
from pmcheck.estimation.fitted import Fitted
from pmcheck.verdict.findings import Finding
from pmcheck.verdict.impact import Impact
from pmcheck.verdict.rivals import Weighed
from pmcheck.verdict.words import gaps

SHOWN_RIVALS = 5
SHOWN_CHECKS = 8
"""More checks than this are printed as two lists of p-values, and not as their table."""


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What the checks found.

    Attributes
    ----------
    verdict : str
        What is wrong, whether it matters and what to do, in a few lines.
    findings : list of Finding
        The likeliest cause first. Empty unless `p_value` is 0.05 or less.
    rivals : pandas.DataFrame
        The wider models that were fitted, the best first: `kind`, `covariate`, `grouping`, `wider_model`, the
        `parameters` that it adds, its `loglik` and `gain`, and the `evidence` by which they are ranked.
    impact : pandas.DataFrame
        For each fixed effect its `estimate` and `se`, its `wider_estimate` under the first finding's wider model, that
        `shift` in standard errors, and `se_ratio`, the sandwich over the model-based standard error. Then its
        population-average effect on the response, which means the same in both models: `average`, `average_se`,
        `wider_average`, `wider_average_se` and `average_shift`.
    matters : bool or None
        Whether the first finding changes an average effect or its standard error. None without one, or if not known.
    table : pandas.DataFrame
        For each check its `statistic`, the `p_value` to act on, how that was obtained (`calibration`), and
        `p_published`, by the paper's own reference distribution.
    p_value : float
        One p-value for the whole report.
    skipped : dict
        For each check that does not apply, the reason.
    details : dict
        Further results of some checks, by name.
    replicates : pandas.DataFrame
        Each check's statistic in each bootstrap refit that converged.
    n_replicates, n_failed : int
        The refits that were tried for all checks, and those that failed. ``details[name]["refits"]`` is the number
        behind one check's p-value, which differs if the bootstrap stopped early.
    notes : tuple of str
        Remarks on the data and on what could not be tried.
    seed : int
        Pass it as `random_seed` to repeat the run.
    fit : Fit
        The fit that was checked. If its `route` is "draws" nothing was fitted, and it has only the posterior's
        `params` and `summary()`.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> report = pmcheck.check(model, ["shape", "slope"], bootstrap=0, random_seed=1)
    >>> report.rejected, report.findings[0].kind, report.matters
    (True, 'slope', True)
    """

    fit: Fitted
    table: pd.DataFrame
    p_value: float
    skipped: dict[str, str]
    details: dict[str, dict[str, Any]]
    replicates: pd.DataFrame
    n_replicates: int
    n_failed: int
    notes: tuple[str, ...]
    seed: int
    verdict: str
    findings: list[Finding]
    impact: pd.DataFrame
    matters: bool | None
    rivals: pd.DataFrame
    irrelevant: frozenset[str]
    """Internal: those of `skipped` whose assumption the model does not make."""

    @property
    def rejected(self) -> bool:
        """Whether `p_value` is 0.05 or less."""
        return self.p_value <= policy.LEVEL

    def plot(self, ax: Any = None) -> np.ndarray:
        """One figure: the rivals or else the evidence, the first finding, the gradient function and the fixed effects.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Up to four axes to draw in. They are returned.

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> report = pmcheck.check(model, "slope", bootstrap=0, random_seed=1)
        >>> report.plot()[1].get_title()
        "Clusters' own slopes on Days"
        """
        from pmcheck.verdict.views.plots import plot_report

        return plot_report(self, ax)

    def to_html(self, path: PathLike | None = None) -> str:
        """One self-contained page with the plots, the seed and the versions.

        Parameters
        ----------
        path : path, optional
            Where to write it as well.

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> report = pmcheck.check(model, "slope", bootstrap=0, random_seed=1)
        >>> report.to_html()[:15]
        '<!DOCTYPE html>'
        """
        from pmcheck.verdict.views.html import report_page
        from pmcheck.verdict.views.plots import panels

        return report_page(self, True).whole("report", "Check of the random effects", panels(self), self.seed, path)

    def _repr_html_(self) -> str:
        from pmcheck.verdict.views.html import report_page

        return report_page(self, False).fragment()

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's types, with None for a missing number.

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> report = pmcheck.check(model, "slope", bootstrap=0, random_seed=1)
        >>> report.to_dict()["findings"][0]["covariate"]
        'Days'
        """
        return {
            "format": FORMAT,
            "p_value": plain(self.p_value),
            "verdict": self.verdict,
            "findings": [finding.to_dict() for finding in self.findings],
            "rivals": plain(self.rivals.to_dict("records")),
            "matters": self.matters,
            "impact": plain(self.impact),
            "fit": self.fit.record(),
            "tests": plain(self.table),
            "skipped": dict(self.skipped),
            "details": plain(self.details),
            "bootstrap": {"replicates": self.n_replicates, "failed": self.n_failed},
            "notes": list(self.notes),
            "seed": self.seed,
            "versions": versions(),
        }

    def leading_rivals(self) -> pd.DataFrame:
        """Internal: the best few, as they are shown."""
        shown = self.rivals.head(SHOWN_RIVALS).set_index("kind").rename_axis("rival")
        has_one_grouping = (
            self.fit.hierarchy.clusters.structure == "clustered" and not self.fit.hierarchy.labels.omitted
        )
        shown = shown.drop(columns=["loglik", *["grouping"] * has_one_grouping])
        return shown.assign(**{column: shown[column].map("{:.1f}".format) for column in ("gain", "evidence")})

    def remarks(self) -> list[str]:
        """Internal: what follows the table of checks."""
        how = f"{self.n_replicates} bootstrap refits" if self.n_replicates else "No refits"
        if near := [f"`{name}`" for name, found in self.details.items() if found.get("refits", 0) > self.n_replicates]:
            how += f", and up to {max(found['refits'] for found in self.details.values())} for {', '.join(near)}"
        untested = {name: reason for name, reason in self.skipped.items() if name not in self.irrelevant}
        moot = [name for name in self.skipped if name in self.irrelevant]
        lines = [*self.fit.describe(), *text.skipped_lines(untested)]
        lines += [f"Nothing to test in this model for {', '.join(moot)}."] * bool(moot) + list(self.notes)
        return [*lines, f"{how}; seed {self.seed}."] if len(self.table) else lines

    def _p_values(self) -> list[str]:
        p_values = self.table["p_value"]
        low = p_values <= policy.LEVEL
        lists = {
            f"Checks at or below {policy.LEVEL}": p_values[low],
            "Checks passed": p_values[p_values > policy.LEVEL],
        }
        return [
            f"{title}: {', '.join(f'{name} ({probability(p)})' for name, p in found.items())}."
            for title, found in lists.items()
            if len(found)
        ]

    def __repr__(self) -> str:
        lines = text.paragraphs(self.verdict.splitlines(), "  ")
        if len(self.rivals):
            lines += ["", *text.table(self.leading_rivals())]
        if len(self.table) > SHOWN_CHECKS:
            lines += ["", *text.paragraphs(self._p_values(), "  ")]
        elif len(self.table):
            lines += ["", *text.table(self.table)]
        return "\n".join([*lines, "", *text.paragraphs(self.remarks(), "  ")])


def report_of(
    fit: Fitted,
    found: Calibration,
    seed: int,
    verdict: str,
    findings: list[Finding],
    impact: Impact,
    weighed: Sequence[Weighed],
) -> Report:
    outcomes = found.outcomes
    rows = [(o.statistic, o.p_value, o.calibration, o.test.published(fit, o.statistic)) for o in outcomes.values()]
    table = pd.DataFrame(rows, index=pd.Index(list(outcomes), name="check"), columns=COLUMNS)
    details = {
        name: o.test.details(fit, o.replicates) | {"p_large_sample": o.p_large_sample, "refits": o.n_counted}
        for name, o in outcomes.items()
    }
    apart = [name for name, o in outcomes.items() if found.n_replicates and o.test.refits_mislead]
    replicates = pd.DataFrame({name: o.replicates[:, 0] for name, o in outcomes.items() if name not in apart})
    return Report(
        fit=fit,
        table=table,
        p_value=found.p_value,
        skipped=found.skipped,
        details=details,
        replicates=replicates,
        n_replicates=found.n_replicates,
        n_failed=found.n_failed,
        notes=(*fit.notes, *found.notes, *gaps(found)),
        seed=seed,
        verdict=verdict,
        findings=findings,
        impact=impact.table,
        matters=impact.matters if findings else None,
        rivals=_rivals_table(weighed),
        irrelevant=frozenset(found.irrelevant),
    )


def _rivals_table(weighed: Sequence[Weighed]) -> pd.DataFrame:
    rows = [
        (
            *(one.cause.name, one.rival.covariate, one.rival.grouping, one.rival.label),
            *(one.n_added, one.wider.loglik, one.gain, one.evidence),
        )
        for one in weighed
        if one.wider is not None
    ]
    types = {"parameters": int, "loglik": float, "gain": float, "evidence": float}
    table = pd.DataFrame(rows, columns=["kind", "covariate", "grouping", "wider_model", *types], dtype=object)
    return table.astype(types).rename_axis("rank")
