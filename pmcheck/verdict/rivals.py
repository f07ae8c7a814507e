"""Scores screen, and fits decide: fit the wider models of the leading candidates, and rank them."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmcheck import policy
from pmcheck.calibration.run import Calibration
from pmcheck.causes.by_grouping import ByGrouping, seen_by
from pmcheck.causes.cause import Cause, Rival, Size
from pmcheck.causes.table import causes
from pmcheck.changes.change import is_nested
from pmcheck.checks.base import Group, Lead, Test
from pmcheck.checks.chisquare import log_sf
from pmcheck.display import progress
from pmcheck.errors import ConvergenceError, NotApplicable, PmcheckError
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.groupings import view_named
from pmcheck.verdict.wider import Widener


@dataclass(frozen=True, eq=False)
class Weighed:
    """A rival, with its fit if it has one."""

    cause: Cause
    rival: Rival
    evidence: float
    """−log of the likelihood ratio's p-value, allowing for its parameters and for the candidates of its kind.

    A rival that is not nested has its gain less its parameters: a wrong law gains g with a chance below exp(−g).
    """
    wider: Fitted | None = None
    gain: float = math.nan
    n_added: int = 0
    failure: str | None = None
    """Why its wider model could not be fitted, if that was tried."""
    broke_down: bool = False
    """Whether there is such a model, and its fit failed."""

    added: tuple[str, ...] = ()
    """The names of the parameters that it adds."""
    is_polished: bool = False

    @property
    def size(self) -> Size:
        size = self.rival.rough_size
        if self.wider is not None:
            own = [name for name in self.added if name in self.wider.hierarchy.parameters.reported]
            size = self.rival.fitted_size(self.wider, self.wider.params[own].to_numpy())
        return {name: float(value) for name, value in size.items()}

    @property
    def counts(self) -> bool:
        return self.evidence >= -math.log(policy.LEVEL)


def _promise(lead: Lead) -> float:
    """The evidence of a score, on the scale of `Weighed.evidence`."""
    return -(lead.log_p + lead.log_choices)


def _leads(fit: Fitted, found: Calibration, cause: Cause) -> list[Lead]:
    own = found.outcomes.get(cause.name)
    leads = own.reference.leads(own.test, fit.posterior) if own and own.reference else []
    leads = sorted(leads, key=_promise, reverse=True)
    for other in (found.outcomes[name] for name in cause.seconded_by(fit) if name in found.outcomes):
        # A check that knows no groupings speaks of the independent clusters.
        view = None if isinstance(other.test, ByGrouping) else view_named(fit.hierarchy, fit.hierarchy.grouping)
        alike = [lead for lead in leads if view is None or lead.view in (view, None)]
        first = alike[0] if alike else Lead(Test(), Group([]), np.empty(0), 0.0, 0.0, 0.0, view)
        if other.log_evidence + math.log(2) < first.log_p:  # two checks had a try
            seconded = dataclasses.replace(first, log_p=other.log_evidence + math.log(2))
            leads = sorted([seconded, *(lead for lead in leads if lead is not first)], key=_promise, reverse=True)
    return [lead for lead in leads[: policy.LEADS_OF_A_KIND] if _promise(lead) > -math.log(policy.SCREEN)]


def log_likelihood_ratio_p(gain: float, n_added: int) -> float:
    return log_sf(2 * max(gain, 0.0), max(n_added, 1))


def weighed_by(widener: Widener, cause: Cause, rival: Rival, wider: Fitted) -> Weighed:
    if not wider.converged:
        raise ConvergenceError("its fit did not converge")
    gain = widener.gain(wider) + rival.surplus(wider)
    if not math.isfinite(gain) or (gain < policy.NOT_MAXIMISED and rival.is_nested and rival.family is None):
        raise ConvergenceError("its fit did not converge")
    n_added = wider.n_params - widener.fit.n_params
    evidence = -log_likelihood_ratio_p(gain, n_added) if rival.is_nested else gain - n_added
    added = tuple(name for name in wider.parameters.reported if name not in widener.fit.parameters.reported)
    return Weighed(cause, rival, evidence - rival.log_choices, wider, gain, n_added, added=added)


def fitted(widener: Widener, cause: Cause, rival: Rival) -> Weighed:
    try:
        with progress.stage(f"Wider model: {cause.name}"):
            return weighed_by(widener, cause, rival, widener.rough(cause, rival))
    except (NotApplicable, PmcheckError, np.linalg.LinAlgError) as reason:
        broke_down = isinstance(reason, ConvergenceError | np.linalg.LinAlgError)
        return Weighed(cause, rival, _promise(rival.lead), failure=str(reason).rstrip("."), broke_down=broke_down)


def _discounted(weighed: list[Weighed]) -> Iterator[Weighed]:
    """A score overstates a large fault. One without a fit loses the share that the best fitted rival's score lost."""
    best = max((w for w in weighed if w.wider and w.rival.is_nested), key=lambda w: w.evidence, default=None)
    share = min(1.0, max(best.evidence, 0.0) / _promise(best.rival.lead)) if best and best.evidence > 0 else 1.0
    for one in weighed:
        evidence = min(one.evidence * share, one.rival.most_evidence)
        yield one if one.wider else dataclasses.replace(one, evidence=evidence)


def _rank(one: Weighed) -> tuple[bool, float]:
    """A fit that broke down has refuted nothing and confirmed nothing, so it goes after every fit that counts."""
    return one.broke_down or not one.counts, -one.evidence


def _stands_out(evidence: float) -> bool:
    return evidence > -math.log(policy.LEVEL / len(causes()))


def _beyond_those_nested(one: Weighed, weighed: list[Weighed]) -> Weighed:
    """A rival that does not clearly beat one that it contains keeps only the evidence for what it adds to that."""
    evidence = one.evidence
    for inner in (w for w in weighed if w.wider and one.wider and w.counts and w.n_added < one.n_added):
        if is_nested(inner.rival.changes(), one.rival.changes()):
            more = one.gain - inner.gain
            own = -log_likelihood_ratio_p(more, one.n_added - inner.n_added) - one.rival.log_choices
            is_slight = more < one.rival.least_share * inner.gain
            evidence = min(evidence, own) if own < -math.log(policy.LEVEL) or is_slight else evidence
    return dataclasses.replace(one, evidence=evidence)


def _plain_first(weighed: list[Weighed]) -> list[Weighed]:
    """Of rivals that the data barely tell apart, one that a statistician could interpret goes first."""
    fits = [one for one in weighed if one.counts and one.rival.is_plain and one.wider]
    tied = (one for one in fits if weighed[0].evidence - one.evidence < policy.INDISTINCT or one.rival.beats_patches)
    plain = next(tied, None)
    return weighed if plain is None or weighed[0].rival.is_plain else [plain, *(w for w in weighed if w is not plain)]


def _mean_first(weighed: list[Weighed], seed: int) -> list[Weighed]:
    """A wrong mean distorts every variance, and not the other way round. So if the best rival's wider model still
    lacks a term of the mean that is of like size, that term goes first."""
    best = weighed[0] if weighed else None
    term = next((one for one in weighed if one.cause.in_mean and one.wider), None)
    if (
        best is None
        or best.wider is None
        or term is None
        or term is best
        or not best.rival.is_nested
        or term.evidence < policy.LIKE_SIZE * best.evidence
    ):
        return weighed
    same_rows = len(best.wider.hierarchy.source_row) == len(term.rival.hierarchy.source_row)
    if same_rows and _stands_out(term.evidence):
        beside = fitted(Widener(best.wider, seed), term.cause, term.rival)
        if beside.wider and _stands_out(beside.evidence) and beside.evidence > policy.LIKE_SIZE * term.evidence:
            return [term, *(one for one in weighed if one is not term)]
    return weighed


def _label(cause: Cause, rival: Rival) -> Any:
    """A family that changes all of a cluster's effects is one rival, whichever of them led to it."""
    return cause.name, rival.covariate, rival.family or rival.effect, rival.grouping, rival.label


def weigh(widener: Widener, found: Calibration, always: bool = False) -> list[Weighed]:
    """Every lead's rivals, the best first; none unless the report rejects, or they are `always` wanted."""
    if not (found.rejected or always):
        return []
    leads = [(cause, lead) for cause in causes().values() for lead in _leads(found.fit, found, cause)]
    tried: dict[Any, Weighed] = {}
    most = policy.MAX_FITS if found.fit.work < policy.MUCH_WORK else policy.FEW_FITS
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for cause, lead in sorted(leads, key=lambda pair: -_promise(pair[1])):
            for rival in cause.rivals(seen_by(found.fit, lead.view), lead):
                if (label := _label(cause, rival)) in tried:
                    continue
                so_far = [w for w in tried.values() if w.wider and not (w.cause is cause and cause.replaces_law)]
                best = max((w.evidence for w in so_far), default=0)
                is_spent = sum(not w.cause.replaces_law for w in so_far) >= most
                if is_spent or policy.SCORE_SHORTFALL * (_promise(lead) + 1) < best:
                    tried[label] = Weighed(cause, rival, _promise(lead))
                    break
                tried[label] = fitted(widener, cause, rival)
                if policy.SCORE_SHORTFALL * (tried[label].evidence + 2) < best and not cause.replaces_law:
                    break  # its other forms will not make up for that
        weighed = list(_discounted(list(tried.values())))
        weighed = sorted((_beyond_those_nested(one, weighed) for one in weighed), key=_rank)
        return _mean_first(_plain_first(weighed), widener.seed)


def p_value_behind(one: Weighed, found: Calibration) -> float:
    names = one.cause.name, *one.cause.seconded_by(found.fit)
    return min(found.outcomes[name].p_value for name in names if name in found.outcomes)


def other_forms(one: Weighed, weighed: list[Weighed]) -> tuple[Weighed, ...]:
    return tuple(other for other in weighed if other.cause is one.cause and other is not one and other.counts)


def polished(widener: Widener, one: Weighed) -> Weighed:
    """The same rival, fitted as `pmcheck.fit` would fit it, where that can be afforded."""
    if one.wider is not None:
        label = f"Wider model: {one.cause.name}"
        with progress.stage(label), contextlib.suppress(NotApplicable, PmcheckError, np.linalg.LinAlgError):
            exact = weighed_by(widener, one.cause, one.rival, widener.exact(one.wider))
            return dataclasses.replace(exact, evidence=one.evidence, is_polished=True)
    return one


def _key(one: Weighed) -> Any:
    return one.cause.name, one.rival.covariate, one.rival.grouping if one.rival.hierarchy.clusters.view else None


def _is_new(one: Weighed, named: list[Weighed]) -> bool:
    """A kind is named once, or once for each grouping."""
    groupings = [other.rival.grouping for other in named if other.cause is one.cause]
    return not groupings or (one.rival.grouping is not None and not {None, one.rival.grouping} & set(groupings))


def _adds_nothing(one: Weighed, better: list[Weighed]) -> bool:
    """Whether it is a better rival again, by another route or with needless parameters."""
    return any(
        policy.NOT_MAXIMISED
        < one.gain - other.gain
        < (policy.ADDS_NOTHING if one.n_added > other.n_added else policy.SAME_GAIN)
        and (one.n_added > other.n_added or one.rival.covariate == other.rival.covariate)
        for other in better
        if one.n_added >= other.n_added and one.rival.is_nested and other.rival.is_nested
    )


def worth_naming(weighed: list[Weighed]) -> tuple[list[Weighed], bool]:
    """The best rival, one that is as good, and each other kind that stands out; and whether two are tied."""
    if not weighed or not weighed[0].counts:
        return [], False
    weighed = [one for k, one in enumerate(weighed) if not _adds_nothing(one, weighed[:k])]
    named = weighed[:1]
    runner_up = next((one for one in weighed if _key(one) != _key(named[0])), None)
    tied = runner_up is not None and abs(named[0].evidence - runner_up.evidence) < policy.INDISTINCT
    named += [runner_up] if runner_up and tied else []
    for one in weighed:
        if _stands_out(one.evidence) and _is_new(one, named):
            named.append(one)
    return named, tied
