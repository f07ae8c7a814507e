"""The result of `pmcheck.study`."""

from __future__ import annotations

import html
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pmcheck.display import text
from pmcheck.display.files import FORMAT, plain, versions
from pmcheck.display.labels import for_terminal
from pmcheck.studies.rates import Rejections
from pmcheck.studies.saved import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KEYS = ["truth", "check", "calibration"]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """How often each check rejected.

    Attributes
    ----------
    table : pandas.DataFrame
        Indexed by truth, check and calibration: the rejection `rate`, the `lower` and `upper` end of its 95% Monte
        Carlo interval, and the number `n` of data sets that gave that p-value. The check "report" is
        ``report.p_value``.
    p_values : pandas.DataFrame
        A row for each data set and a column for each row of `table`, with NaN where there is no p-value.
    failures : pandas.DataFrame
        For each truth, the `datasets` that could not be fitted and the bootstrap `refits` that failed. Rates leave
        those data sets out.
    findings : pandas.DataFrame
        For each truth, the share of fitted data sets whose report put each kind of finding first. It has no columns
        unless the study made whole reports, with `large_sample` and without the warp-speed method.
    notes : tuple of str
        Why data sets failed and checks were skipped.
    level : float
    n_datasets : int
        For each truth.
    seed : int
        Pass it as `random_seed` to repeat the run.

    Examples
    --------
    >>> import pmcheck
    >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
    >>> pmcheck.study(model, tests="white", n_datasets=5, cores=1).p_values.shape
    (5, 2)
    """

    table: pd.DataFrame
    p_values: pd.DataFrame
    failures: pd.DataFrame
    findings: pd.DataFrame
    notes: tuple[str, ...]
    level: float
    n_datasets: int
    seed: int

    def plot_uniformity(self, truth: str | None = None, checks: Sequence[str] | str | None = None) -> Figure:
        """The distribution function of each check's p-values, which follows the diagonal under a correct model.

        The band holds 95% of uniform samples of this size whole.

        Parameters
        ----------
        truth : str, optional
            By default the first.
        checks : list of str, optional
            By default all.

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> study = pmcheck.study(model, tests="white", n_datasets=5, random_seed=1, cores=1)
        >>> [ax.get_title() for ax in study.plot_uniformity().axes]
        ['report', 'white']
        """
        from pmcheck.studies.plots import plot_uniformity

        return plot_uniformity(self, truth, checks)

    def plot_power(
        self, checks: Sequence[str] | str | None = None, calibration: str | None = None, ax: Axes | None = None
    ) -> Axes:
        """Rejection rates with their intervals: a line across the truths, or for one truth a point for each check.

        Parameters
        ----------
        checks : list of str, optional
            By default all, or across several truths the report and the five that reject most often.
        calibration : str, optional
            By default the one that `pmcheck.check` would act on.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> study = pmcheck.study(model, tests="white", n_datasets=5, random_seed=1, cores=1)
        >>> study.plot_power().get_title()
        'Truth: fitted'
        """
        from pmcheck.studies.plots import plot_power

        return plot_power(self, checks, calibration, ax)

    def to_dict(self) -> dict[str, Any]:
        """The study in JSON's types, without the single p-values.

        Examples
        --------
        >>> import pmcheck
        >>> model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv")
        >>> study = pmcheck.study(model, tests="white", n_datasets=5, random_seed=1, cores=1)
        >>> study.to_dict()["n_datasets"]
        5
        """
        return {
            "format": FORMAT,
            "level": self.level,
            "n_datasets": self.n_datasets,
            "rates": plain(self.table.reset_index().to_dict("records")),
            "failures": plain(self.failures),
            "findings": plain(self.findings) if self.findings.size else {},
            "notes": list(self.notes),
            "seed": self.seed,
            "versions": versions(),
        }

    def _heading(self) -> str:
        return (
            f"Rejection rates at the {100 * self.level:g}% level with 95% Monte Carlo intervals, "
            f"from {self.n_datasets:,} data sets for each truth (seed {self.seed})."
        )

    def __repr__(self) -> str:
        lines = text.paragraphs([self._heading()])
        for truth, part in self.table.groupby("truth", sort=False):
            shown = part.droplevel("truth").reset_index("calibration")
            rounded = {name: shown[name].map("{:.3f}".format) for name in ("rate", "lower", "upper")}
            lines += ["", f"Truth: {for_terminal(str(truth))}", *text.table(shown.assign(**rounded))]
        if self.findings.size:
            lines += ["", "First finding", *text.table(self.findings.map("{:.3f}".format))]
        return "\n".join([*lines, "", *text.paragraphs(self.notes, "  ")]).rstrip()

    def _repr_html_(self) -> str:
        frames = [self.table, self.findings] if self.findings.size else [self.table]
        tables = "".join(frame.to_html(float_format="{:.3f}".format) for frame in frames)
        notes = "<br>".join(map(html.escape, self.notes))
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{self._heading()}</p>{tables}<p>{notes}</p></div>'


def _notes(truth: str, records: Sequence[Record]) -> list[str]:
    failed = Counter(record["failed"] for record in records if "failed" in record)
    notes = [f"{truth}: {n} of {len(records)} data sets are left out, because {why}." for why, n in failed.items()]
    skipped: dict[str, dict[str, list[str]]] = {}
    for record in records:
        for name, why in record.get("skipped", {}).items():
            skipped.setdefault(why, {}).setdefault(name, []).append(why)
    for why, names in skipped.items():
        notes.append(f"{truth}: skipped {', '.join(f'{k} {len(v)} times' for k, v in names.items())}: {why}.")
    if refits := sum(record.get("failed_refits", 0) for record in records):
        notes.append(f"{truth}: {refits} bootstrap refits failed.")
    return notes


def summarise(by_truth: Mapping[str, Sequence[Record]], chosen: bool, level: float, seed: int) -> Study:
    """`chosen` says that the user picked the checks."""
    rates = {}
    columns = {}
    failures = []
    findings = {}
    for truth, records in by_truth.items():
        tally = Rejections(records, chosen)
        rates.update({(truth, *key): row for key, row in tally.rates(level)})
        columns.update({(truth, *key): p for key, p in tally.p_values.items()})
        failures.append((sum("failed" in r for r in records), sum(r.get("failed_refits", 0) for r in records)))
        first = Counter(r["finding"] or "none" for r in records if "finding" in r)
        findings[truth] = {kind: n / first.total() for kind, n in sorted(first.items())}
    n_datasets = len(next(iter(by_truth.values())))
    # Levels in order of appearance keep the index sorted in pandas' eyes, so that `.loc` takes partial keys quietly.
    levels = [list(dict.fromkeys(key[j] for key in rates)) for j in range(3)]
    keys = sorted(rates, key=lambda key: [levels[j].index(key[j]) for j in range(3)])
    index = pd.MultiIndex(levels, [[levels[j].index(key[j]) for key in keys] for j in range(3)], names=KEYS)
    notes = [note for truth, records in by_truth.items() for note in _notes(truth, records)]
    if "warp-speed" in levels[2] and n_datasets * level < 10:
        notes.append(f"Warp-speed rates and intervals are rough with fewer than {10 / level:.0f} data sets.")
    truths = pd.Index(list(by_truth), name="truth")
    return Study(
        pd.DataFrame([rates[key] for key in keys], index, ["rate", "lower", "upper", "n"]),
        pd.DataFrame(np.reshape([columns[key] for key in keys], (len(keys), n_datasets)).T, columns=index),
        pd.DataFrame(failures, truths, ["datasets", "refits"]),
        pd.DataFrame(list(findings.values()), truths).fillna(0.0),
        tuple(notes),
        level,
        n_datasets,
        seed,
    )
