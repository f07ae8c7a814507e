"""One step of mending from a posterior's draws. The next needs the new model's own posterior."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from pmcheck.errors import UnsupportedModelError
from pmcheck.verdict.impact import Impact
from pmcheck.verdict.mended import Mending, steps_table
from pmcheck.verdict.report import Report
from pmcheck.verdict.sampled.fit import UnfittedFinding


@dataclass(frozen=True, eq=False, repr=False)
class UnfinishedMending(Mending):
    """Its `report` is still that of the user's model."""

    @functools.cached_property
    def _impact(self) -> Impact:
        is_first = bool(self.findings) and self.findings[0] is self.report.findings[0]
        return Impact(self.report.impact, is_first and self.report.matters is not None, of_posterior=True)

    @functools.cached_property
    def code(self) -> str:
        return self.findings[0].code if self.findings else "# The lines of your model stay as they are.\n"

    @functools.cached_property
    def equations(self) -> str:
        raise UnsupportedModelError("There are no equations for a model that was checked from its draws. See `code`.")

    def to_model(self) -> Any:
        return self.findings[0].to_model() if self.findings else self.report.fit.source.copy()

    def _conclusion(self) -> str:
        return super()._conclusion() if self._impact.known else "Whether the conclusions move shows once it is sampled."


def _can_be_built(finding: UnfittedFinding) -> bool:
    try:
        return bool(finding.wider())
    except UnsupportedModelError:
        return False


def one_step(report: Report, kinds: Collection[str], only_harmful: bool, max_steps: int) -> Mending:
    wanted = [one for one in report.findings if isinstance(one, UnfittedFinding) and one.kind in kinds]
    is_harmless = only_harmful and report.matters is False
    taken = next(filter(_can_be_built, wanted), None) if max_steps and not is_harmless else None
    rows: list[tuple[Any, ...]] = [(None, None, None, math.nan, report.p_value, math.nan)]
    if taken:
        rows.append((taken.kind, taken.covariate, taken.grouping, math.nan, math.nan, math.nan))
        stopped = "The model took 1 step, and needs sampling: sample to_model(), and mend that with its own posterior."
    elif report.rejected:
        why = "What is left is harmless" if is_harmless else "No finding that is allowed has a wider model"
        stopped = f"The model is still misspecified as it is. {why if max_steps else 'That is max_steps'}."
    else:
        stopped = report.verdict.splitlines()[0]
    findings: list[Any] = [taken] if taken else []
    formula, changes = (taken.formula, taken.changes) if taken else (None, ())
    return UnfinishedMending(steps_table(rows), findings, report, formula, stopped, changes, (), report.fit, {})
