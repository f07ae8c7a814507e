"""The result of `pmcheck.check`."""

from __future__ import annotations

import importlib.metadata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.calibration.run import LEVEL
from pmcheck.marginal.fit import Fit
from pmcheck.results import text
from pmcheck.results.files import PathLike, plain, write_whole
from pmcheck.results.findings import Finding

FORMAT = 1
COLUMNS = ["statistic", "p_value", "calibration", "p_published"]


def versions() -> dict[str, str]:
    def version(name: str) -> str:
        try:
            return importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            return "unknown"

    return {name: version(name) for name in ("pmcheck", "pymc", "pytensor", "numpy", "scipy")}


def fit_record(fit: Fit) -> dict[str, Any]:
    """A fit in JSON's types."""
    names = "loglik aic converged estimator integration nodes re_family effects n_clusters params notes"
    return plain({name: getattr(fit, name) for name in names.split()} | {"summary": fit.summary()})


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What the checks found.

    Attributes
    ----------
    verdict : str
        What is wrong, whether it matters and what to do, in a few lines.
    findings : list of Finding
        The likeliest cause first. Empty unless `p_value` is 0.05 or less.
    impact : pandas.DataFrame
        For each fixed effect its `estimate` and `se`, its `wider_estimate` under the model that the first finding
        points to, that `shift` in standard errors, and `se_ratio`, the sandwich over the model-based standard error.
    matters : bool or None
        Whether the departure could change a conclusion about a fixed effect. None if there is none, or if not known.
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
        The refits that were tried, and those that failed.
    notes : tuple of str
    seed : int
        Pass it as `random_seed` to repeat the run.
    fit : Fit
    """

    fit: Fit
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

    @property
    def rejected(self) -> bool:
        """Whether `p_value` is 0.05 or less."""
        return self.p_value <= LEVEL

    def plot(self, ax: Any = None) -> np.ndarray:
        """One figure: the evidence, the first finding, the gradient function and the fixed effects.

        `ax` is an array of up to four axes to draw in. The axes are returned.
        """
        from pmcheck.results.plots.report import plot_report

        return plot_report(self, ax)

    def to_html(self, path: PathLike | None = None) -> str:
        """One self-contained page with the plots, the seed and the versions. It is also written to `path`."""
        from pmcheck.results.html import render

        page = render(self, True, versions())
        if path is not None:
            write_whole(path, page)
        return page

    def _repr_html_(self) -> str:
        from pmcheck.results.html import render

        return render(self, False, {})

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's types, with None for a missing number."""
        return {
            "format": FORMAT,
            "p_value": plain(self.p_value),
            "verdict": self.verdict,
            "findings": plain(self.findings),
            "matters": self.matters,
            "impact": plain(self.impact),
            "fit": fit_record(self.fit),
            "tests": plain(self.table),
            "skipped": dict(self.skipped),
            "details": plain(self.details),
            "bootstrap": {"replicates": self.n_replicates, "failed": self.n_failed},
            "notes": list(self.notes),
            "seed": self.seed,
            "versions": versions(),
        }

    def __repr__(self) -> str:
        return text.report(self)
