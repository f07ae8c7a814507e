"""The models that a question is put to: as written, under other families, with each likely fault mended, and mended."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmcheck import families, policy
from pmcheck.bayes.fit import Fit
from pmcheck.calibration.run import Calibration, as_checked, calibrate
from pmcheck.causes.cause import Rival
from pmcheck.causes.table import causes, choose_checks, report_weights
from pmcheck.comparison.comparing import converged_family, for_each_effect
from pmcheck.display import progress
from pmcheck.errors import NotApplicable, PmcheckError
from pmcheck.estimation.fitted import Fitted
from pmcheck.estimation.fitting import with_family
from pmcheck.verdict import rivals
from pmcheck.verdict.checking import report_on
from pmcheck.verdict.mending import DEFAULT_STEPS
from pmcheck.verdict.report import Report
from pmcheck.verdict.search import ModelSearch
from pmcheck.verdict.wider import Widener

WRITTEN = "as written"
MENDED = "mended"
MAX_RIVALS = 5


@dataclass(frozen=True, eq=False)
class Candidate:
    name: str
    fit: Fitted
    check: Callable[[], float]
    """It gives the p-value of the model's own check, without refits."""
    rivals: tuple[Rival, ...] = ()
    """What it changes in the user's model."""
    is_needless: bool = False
    """Whether it is a family that fits no better than chance would have it, and so only adds noise."""

    @functools.cached_property
    def p_value(self) -> float:
        return self.check()

    @property
    def passes(self) -> bool:
        return self.p_value > policy.LEVEL

    @property
    def rescales(self) -> bool:
        return any(rival.rescales for rival in self.rivals)

    @property
    def explains_effects(self) -> bool:
        """Whether it adds a covariate of the clusters, so that its effects are only what is left of the user's."""
        added = [(r.added_columns, r.hierarchy.cluster) for r in self.rivals if r.added_columns is not None]
        return any((pd.DataFrame(x).groupby(cluster).nunique() == 1).all().any() for x, cluster in added)

    @property
    def keeps_graph(self) -> bool:
        """Whether no more than the law of the effects has changed."""
        return all(rival.family for rival in self.rivals)


def _checked(fit: Fitted, seed: int) -> Calibration:
    """By the checks that enter a report's p-value."""
    checks = choose_checks(None)
    counted = report_weights([check.name for check in checks], False)
    return calibrate(as_checked(fit), [check for check in checks if check.name in counted], 0, seed)


def _label(one: rivals.Weighed) -> str:
    rival = one.rival
    about = [rival.covariate, rival.hierarchy.clusters.view and rival.grouping != rival.covariate and rival.grouping]
    return f"{one.cause.name}: " + ", ".join(str(part) for part in (*about, rival.label) if part)


class Candidates:
    """`needs_priors` says that the models will be sampled."""

    def __init__(
        self, fit: Fitted, wanted: Mapping[str, families.Family], seed: int, needs_priors: bool = False
    ) -> None:
        self.widener = Widener(fit, seed)
        self.fit = self.widener.fit
        self.wanted = for_each_effect(dict(wanted), self.fit.hierarchy)
        self.seed = seed
        self.needs_priors = needs_priors
        self.notes: list[str] = []
        with progress.stage("Checking"):
            self._calibration = _checked(self.fit, seed)
        self.written = Candidate(WRITTEN, self.fit, lambda: self._calibration.p_value)

    def _report(self, fit: Fit) -> Report:
        found = self._calibration if fit.estimate is self.fit.estimate else _checked(fit, self.seed)
        return dataclasses.replace(report_on(found.fit, found, self.seed, {}), fit=fit)

    @functools.cached_property
    def mended(self) -> Candidate:
        """The model as written, if that passes or has no step."""
        if not self._calibration.rejected:
            return self.written
        search = ModelSearch(Fit.of(self.fit), self._report, causes(), {}, False, self.seed)
        while len(search.steps) < DEFAULT_STEPS and search.advance():
            progress.tick()
        if not (findings := [step.finding for step in search.steps]):
            return self.written
        self.notes.append(f"The mended model has {'; '.join(_label(one.weighed) for one in findings)}.")
        steps = tuple(one.weighed.rival for one in findings)
        return Candidate(MENDED, search.report.fit, lambda: search.report.p_value, steps)

    @contextlib.contextmanager
    def _trying(self, name: str) -> Iterator[None]:
        try:
            with progress.stage(name):
                yield
        except (PmcheckError, NotApplicable, np.linalg.LinAlgError) as reason:
            self.notes.append(f"`{name}` could not be fitted and checked: {str(reason).rstrip('.')}.")

    def _p_value(self, name: str, fit: Fitted) -> float:
        with self._trying(name):
            return self.written.p_value if fit is self.fit else _checked(fit, self.seed).p_value
        return math.nan

    def others(self) -> list[Candidate]:
        """Each family, and each wider model that fits clearly better, even if the report does not reject."""
        found = []
        normal = functools.cache(lambda: with_family(self.fit, "normal"))
        for name, family in self.wanted.items():
            if family.name != self.fit.re_family:
                with self._trying(name):
                    fit = converged_family(normal(), family, self.seed)
                    gain, n_added = fit.loglik - self.fit.loglik, fit.n_params - self.fit.n_params
                    fit = self.fit if abs(gain) < policy.SAME_GAIN else fit
                    is_needless = rivals.log_likelihood_ratio_p(gain, n_added) > math.log(policy.LEVEL)
                    found.append(Candidate(name, fit, functools.partial(self._p_value, name, fit), (), is_needless))
        fitted = {one.fit.re_family for one in found}
        weighed = rivals.weigh(self.widener, self._calibration, always=True)
        for one in [w for w in weighed if w.wider and w.counts and w.rival.family not in fitted][:MAX_RIVALS]:
            assert one.wider is not None
            with self._trying(_label(one)):
                fit = (
                    self.widener.final(one.cause, one.rival, one.wider)
                    if self.needs_priors
                    else self.widener.exact(one.wider)
                )
                if fit.converged:
                    found.append(
                        Candidate(_label(one), fit, functools.partial(self._p_value, _label(one), fit), (one.rival,))
                    )
        return found
