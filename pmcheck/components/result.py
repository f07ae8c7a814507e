"""The result of `pmcheck.variance_components`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pmcheck.display import text
from pmcheck.display.files import plain
from pmcheck.display.text import html_page

TITLE = "Score tests that variance components are zero (Lin 1997). A small p-value says that the effect is needed."


@dataclass(frozen=True, eq=False, repr=False)
class VarianceComponents:
    """Which random effects the data need.

    Attributes
    ----------
    table : pandas.DataFrame
        The rows `global` and `global_corrected` test that all variances are zero, and are χ² as published. The row of
        each random coefficient tests its variance with the others free, and is one-sided normal as published. The row
        `together` tests the subset that was chosen, and `notes` has its degrees of freedom.
        The columns are those of `Report.table`.
    df : int
        The degrees of freedom of the global tests.
    skipped : dict
        For each effect without a test, the reason.
    replicates : pandas.DataFrame
        Each statistic in each bootstrap replicate, drawn under its own null hypothesis; missing where a refit failed.
    notes : tuple of str
    seed : int
        Pass it as `random_seed` to repeat the run.

    Examples
    --------
    Two variances and a covariance make three degrees of freedom, and both effects are needed:

    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", "models/data/sleepstudy.csv")
    >>> result = pmcheck.variance_components(model, bootstrap=0)
    >>> result.df
    3
    >>> result.table.query("p_value < 0.001").index.tolist()
    ['global', 'global_corrected', 'z_Subject[Intercept]', 'z_Subject[Days]']
    """

    table: pd.DataFrame
    df: int
    skipped: dict[str, str]
    replicates: pd.DataFrame
    notes: tuple[str, ...]
    seed: int

    def to_dict(self) -> dict[str, Any]:
        """The result in JSON's types, with None for a missing number.

        Returns
        -------
        dict

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Yield ~ 1 + (1 | Batch)", "models/data/dyestuff2.csv")
        >>> result = pmcheck.variance_components(model, bootstrap=0)
        >>> round(result.to_dict()["tests"]["global"]["statistic"], 2)
        0.86
        """
        fields = {"tests": self.table, "df": self.df, "skipped": self.skipped, "notes": self.notes, "seed": self.seed}
        return plain({"format": 1, **fields, "bootstrap": {"replicates": len(self.replicates)}})

    def _remarks(self) -> list[str]:
        return [*text.skipped_lines(self.skipped), *self.notes]

    def __repr__(self) -> str:
        remarks = text.paragraphs(self._remarks(), "  ")
        return "\n".join([*text.paragraphs([TITLE]), "", *text.table(self.table), "", *remarks]).rstrip()

    def _repr_html_(self) -> str:
        return html_page([TITLE, *self._remarks()], self.table)
