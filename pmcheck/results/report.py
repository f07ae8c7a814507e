"""The result of `pmcheck.check`."""

from __future__ import annotations

import importlib.metadata
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pmcheck.marginal.fit import Fit
from pmcheck.results import text
from pmcheck.results.files import plain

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

    def to_dict(self) -> dict[str, Any]:
        """The report in JSON's types, with None for a missing number."""
        return {
            "format": FORMAT,
            "p_value": plain(self.p_value),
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
