"""The search of `mend`: take the best step, drop any earlier one that it makes needless, and check again."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmcheck import parallel, policy
from pmcheck.bayes.fit import Fit
from pmcheck.causes.by_grouping import needs_whole_data_sets, seen_by_name
from pmcheck.causes.cause import Rival
from pmcheck.causes.table import causes
from pmcheck.checks.base import Group, Lead
from pmcheck.conclusions.contrasts import Quantity
from pmcheck.conclusions.quantities import is_in
from pmcheck.errors import NotApplicable, PmcheckError
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.mean import Predictor
from pmcheck.hierarchy.naming import effect_covariance, loading_matrix
from pmcheck.hierarchy.parameters import thetas
from pmcheck.verdict import rivals
from pmcheck.verdict.findings import Finding, finding
from pmcheck.verdict.impact import impact_of
from pmcheck.verdict.report import Report
from pmcheck.verdict.wider import Widener


@dataclass(frozen=True, eq=False)
class Step:
    finding: Finding
    fit: Fit
    """Of the model after it."""
    remarks: tuple[str, ...] = ()
    p_value: float = math.nan
    """Of that model's report. NaN if an earlier step was dropped after it was checked."""


class NotTaken(Exception):
    """Why a step is no mending."""


def _label(one: Finding) -> Any:
    return one.kind, one.covariate, one.grouping, one.weighed.rival.label


def _in_words(one: Finding) -> str:
    return f"{one.kind} ({one.weighed.rival.label}{f', `{one.covariate}`' * bool(one.covariate)})"


def _briefly(reason: Exception) -> str:
    return str(reason).partition(". ")[0].rstrip(".") or type(reason).__name__


def _take(one: Finding, origin: Any) -> Step:
    """Raises `NotTaken` unless its wider model has a sound fit."""
    rival, widener = one.weighed.rival, one.widener
    wider = dataclasses.replace(one.wider_fit(), origin=origin)
    weighed = rivals.weighed_by(widener, one.weighed.cause, rival, wider)
    if not weighed.gain - min(weighed.n_added, 0) > 0:
        raise NotTaken("it gains nothing")
    found, known = wider.estimate, widener.fit.estimate
    edge = () if rival.may_end_on_edge else found.boundary
    lost = {thetas(wider.n_params)[j] for j in (*edge, *found.infinite, *found.collinear)}
    if ran := [name for name in weighed.added if wider.parameters.reported[name].variables & lost]:
        raise NotTaken(f"`{ran[0]}` runs to the edge of its range")
    if rival.correlates and _dimensions(wider) < _dimensions(widener.fit):
        raise NotTaken("the effects become perfectly correlated")
    if found.runs_off or (found.infinite and not known.infinite):
        raise NotTaken("its estimate does not exist")
    return Step(one, wider, (*filter(None, [rival.meaning]), *_removed_effects(widener.fit, wider)))


def _dimensions(fit: Fitted) -> int:
    """The rank of the random coefficients' correlation matrix."""
    root = loading_matrix(fit.hierarchy, fit.theta)
    root = root / np.linalg.norm(root, axis=1, keepdims=True).clip(1e-300)
    return int(np.linalg.matrix_rank(root, math.sqrt(1 - policy.UNIT_CORRELATION)))


def _shares(fit: Fitted) -> dict[str, float]:
    """What each random coefficient adds to the predictor's variance, as a share if that has the response's unit."""
    hierarchy = fit.hierarchy
    whole = Predictor(hierarchy, fit.theta).sd ** 2 if hierarchy.is_continuous else 1.0
    variances = effect_covariance(hierarchy, fit.theta).diagonal()
    return {c.name: v * np.mean(c.values**2) / whole for c, v in zip(hierarchy.columns, variances, strict=True)}


def _removed_effects(before: Fitted, after: Fitted) -> Iterator[str]:
    now = _shares(after)
    for name, share in _shares(before).items():
        if now.get(name, math.inf) < policy.REMOVED < share:
            yield f"It removes the random effect `{name}`, whose variance is now estimated as zero."


def _is_clearly_needed(step: Step, fit: Fitted) -> bool:
    """By a Wald test. No change is 0 for most parameters, and 1 for a chance or a power."""
    summary = fit.summary().reindex(list(step.finding.weighed.added))
    free = set(itertools.compress(fit.parameters.names, ~fit.parameters.bounded))
    from_zero, from_one = summary["estimate"].abs(), (summary["estimate"] - 1).abs()
    distance = from_zero.where(summary.index.isin(free), np.minimum(from_zero, from_one))
    return bool((distance / summary["se"] > policy.CLEARLY_NEEDED).any())


@dataclass
class ModelSearch:
    first: Fit
    check: Callable[[Fit], Report]
    kinds: Collection[str]
    """The causes that it may follow."""
    contrasts: Mapping[str, Quantity]
    only_harmful: bool
    seed: int

    def __post_init__(self) -> None:
        self.report = self.check(self.first)
        self.first_p = self.report.p_value
        self.steps: list[Step] = []
        self.notes: list[str] = []
        """On steps that were passed over or dropped."""
        self.only_harmless_left = False
        self._tried: set[Any] = set()
        self._sketches: dict[tuple[Fitted, Rival], Fitted] = {}
        """Each later step asks again how the path fares without an earlier one."""

    @property
    def fit(self) -> Fit:
        return self.steps[-1].fit if self.steps else self.first

    def _matters(self, one: Finding) -> bool:
        fit = one.widener.fit
        contrasts = {name: own for name, own in self.contrasts.items() if is_in(fit, own)}
        return impact_of(fit, [one.weighed.rival], one.weighed.wider, contrasts).matters is not False

    def _other_law(self) -> Iterator[Finding]:
        """A law that does better than the patches of the user's law together, though with them the model passes."""
        fit, widener = self.fit, Widener(self.fit, self.seed)
        seen = seen_by_name(fit, None) if needs_whole_data_sets(fit) else fit
        for cause in (cause for cause in causes().values() if cause.replaces_law and cause.name in self.kinds):
            with contextlib.suppress(NotApplicable):
                lead = Lead(cause.bind(seen), Group([]), np.empty(0), 0.0, 0.0, 0.0)
                fits = [rivals.fitted(widener, cause, rival) for rival in cause.rivals(seen, lead)]
                for one in sorted((w for w in fits if w.wider and w.gain > w.n_added), key=lambda w: -w.evidence):
                    yield finding(one, widener, math.nan)

    def _candidates(self) -> Iterator[Finding]:
        findings = self.report.findings
        part = findings[0].weighed.rival.includes if findings else None
        wanted = [one for one in sorted(findings, key=lambda one: one.kind != part) if one.kind in self.kinds]
        self.only_harmless_left = self.only_harmful and bool(wanted)
        forms = [(one, form) for one in wanted for form in (one.weighed, *one.other_forms)]
        if forms and not (first := forms[0][1]).rival.is_plain:  # if it is needed, it will be found again
            plain = [
                pair
                for pair in forms
                if pair[1].rival.is_plain and pair[1].evidence >= policy.LIKE_SIZE * first.evidence
            ]
            forms = sorted(plain, key=lambda pair: -pair[1].evidence) + forms
        for one, form in forms:
            if not self.only_harmful or self._matters(one):
                self.only_harmless_left = False
                yield one if form is one.weighed else finding(form, one.widener, one.p_value)
        if any(not step.finding.weighed.rival.is_plain for step in self.steps):
            yield from self._other_law()

    def _does_as_well(self, fit: Fitted, whole: Fitted) -> bool:
        loss, n_fewer = Widener(fit, self.seed).gain(whole), whole.n_params - fit.n_params
        same_law = fit.hierarchy.likelihood.bounds == whole.hierarchy.likelihood.bounds
        return same_law and rivals.log_likelihood_ratio_p(loss, n_fewer) > math.log(policy.LEVEL)

    def _sketched(self, base: Fitted, steps: Sequence[Step]) -> Fitted:
        """The last fit of `_replayed`, at a third of the cost, since no prior is read."""
        for step in steps:
            widener, one = Widener(base, self.seed), step.finding.weighed
            if (base, one.rival) not in self._sketches:
                self._sketches[base, one.rival] = widener.rough(one.cause, one.rival)
            base = self._sketches[base, one.rival]
        return widener.exact(base)

    def _replayed(self, base: Fit, steps: Sequence[Step]) -> list[Step]:
        """The same changes to another model."""
        found: list[Step] = []
        for step in steps:
            widener, one = Widener(found[-1].fit if found else base, self.seed), step.finding.weighed
            wider = Fit.of(dataclasses.replace(widener.final(one.cause, one.rival, None), origin=self.first.origin))
            again = finding(rivals.weighed_by(widener, one.cause, one.rival, wider), widener, step.finding.p_value)
            found.append(Step(again, wider, step.remarks))
        return found

    def _pruned(self, steps: list[Step]) -> tuple[list[Step], list[Step]]:
        """The steps that the last model still needs, and the others."""
        dropped: list[Step] = []
        for k in reversed(range(len(steps) - 1)):
            own, whole = steps[k].finding.weighed, steps[-1].fit
            is_replaced = any(step.finding.weighed.cause is own.cause for step in steps[k + 1 :])
            if not is_replaced and (not own.rival.is_nested or _is_clearly_needed(steps[k], whole)):
                continue
            with contextlib.suppress(NotApplicable, PmcheckError, np.linalg.LinAlgError):
                base, later = steps[k - 1].fit if k else self.first, steps[k + 1 :]
                if self._does_as_well(self._sketched(base, later), whole):
                    steps, dropped = [*steps[:k], *self._replayed(base, later)], [*dropped, steps[k]]
        return steps, dropped

    def _in_turn(self) -> Iterator[Finding]:
        """The candidates that have not been tried. One that is not plain and removes an effect waits for the others."""
        waiting = []
        for one in self._candidates():
            if (
                not one.weighed.rival.is_plain
                and one.weighed.wider
                and any(_removed_effects(one.widener.fit, one.weighed.wider))
            ):
                waiting.append(one)
            elif one.changes and _label(one) not in self._tried:
                yield one
        yield from (one for one in waiting if _label(one) not in self._tried)

    def _tries(self, one: Finding) -> bool:
        self._tried.add(_label(one))
        try:
            steps, dropped = self._pruned([*self.steps, self._with_any_tie(_take(one, self.first.origin))])
            report = self.check(steps[-1].fit)
        except Exception as reason:  # whatever it was, the steps so far are of use
            self.notes.append(f"The step {_in_words(one)} was not taken: {_briefly(reason)}.")
            return False
        self.steps, self.report = [*steps[:-1], dataclasses.replace(steps[-1], p_value=report.p_value)], report
        self.notes += [
            f"The step {_in_words(own.finding)} was dropped, since {_in_words(one)} made it needless."
            for own in dropped
        ]
        return True

    def advance(self) -> bool:
        """Take one step if there is one. Whatever fails leaves the path as it was."""
        with parallel.one_thread(), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return any(map(self._tries, self._in_turn()))
            except Exception as reason:
                self.notes.append(f"The search for a further step broke down: {_briefly(reason)}.")
                return False

    def _with_any_tie(self, step: Step) -> Step:
        own = step.finding.weighed
        others = (one for one in self.report.findings if one.kind != own.cause.name and one.weighed.wider)
        tied = [one for one in others if abs(one.weighed.evidence - own.evidence) < policy.INDISTINCT]
        tie = [f"It was a tie: the data do not tell this from {_in_words(one)}." for one in tied[:1]]
        return dataclasses.replace(step, remarks=(*tie, *step.remarks))
