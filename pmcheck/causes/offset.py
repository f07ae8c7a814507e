"""The offset's coefficient is not 1."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmcheck import policy
from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.dispersion import Dispersion
from pmcheck.causes.scores import centred, counts_events
from pmcheck.causes.terms import AddedTerms, Addition, FixedTerms, mean_span
from pmcheck.changes.change import Change
from pmcheck.changes.terms import FreeOffset, LogOffset
from pmcheck.checks.base import Lead, Test
from pmcheck.checks.chisquare import log_sf
from pmcheck.errors import Irrelevant
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.mean import additive_offset, offset_of


def _centred_offset(fit: Fitted) -> np.ndarray:
    offset = offset_of(fit.hierarchy)
    if offset is None:
        raise Irrelevant("the model has no offset that varies")
    return centred(fit.hierarchy, offset)


def _may_be_unlogged(fit: Fitted) -> bool:
    hierarchy = fit.hierarchy
    return bool(hierarchy.likelihood.is_count and additive_offset(hierarchy)[hierarchy.observed].min() > 0)


class _FreeOffset(AddedTerms):
    label = "a free coefficient"

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.most_evidence = -log_sf(lead.statistic, 1)  # without a fit, another check's word is not enough

    def changes(self) -> tuple[Change, ...]:
        offset = offset_of(self.hierarchy)
        assert offset is not None
        return (FreeOffset(float(offset[self.hierarchy.observed].mean()), self.unit),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        return {"coefficient": 1 + float(added[0])}

    def describe(self, size: Size) -> str:
        return f"The offset's coefficient is about {size['coefficient']:.2f}, where the model fixes it at 1."

    def advise(self, size: Size) -> str:
        return "Make the offset a covariate."

    def symptom(self) -> Symptom:
        offset = self.addition.columns[:, 0]
        return symptoms.residuals_by("Residuals along the offset", "offset, centred", offset, self.hierarchy.observed)


class _LoggedOffset(_FreeOffset):
    label = "its logarithm"
    is_nested = False
    rescales = True

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.added_columns = None

    def changes(self) -> tuple[Change, ...]:
        return (LogOffset(),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        return {}

    def describe(self, size: Size) -> str:
        return "The offset looks like an exposure that was never logged."

    def advise(self, size: Size) -> str:
        return "Put the logarithm of the exposure in the place of the offset."


@dataclass(frozen=True)
class Offset(Cause):
    """A free coefficient on the offset o: Σ o E[ℓ′].

    As a fault, the offset's coefficient is 1 + strength.

    Examples
    --------
    >>> import pmcheck
    >>> pmcheck.checks.Offset().name
    'offset'
    """

    name: ClassVar[str] = "offset"
    assumption = "that the offset's coefficient is 1"
    about_rows = True
    in_mean = True
    takes_covariate = False

    def bind(self, fit: Fitted) -> Test:
        span = mean_span(fit.hierarchy)
        addition = Addition(None, "offset_centred", ["extra"], _centred_offset(fit)[:, None]).beyond(span)
        if not addition.labels:
            raise Irrelevant("the offset is a covariate too")
        if counts_events(fit):
            raise Irrelevant("no row has more than one event, and a survival model's time at risk is an outcome")
        return FixedTerms([addition], span).anchored(fit)

    def seconded_by(self, fit: Fitted) -> tuple[str, ...]:
        is_wide = _may_be_unlogged(fit) and np.ptp(additive_offset(fit.hierarchy)) > policy.WIDE_OFFSET
        return (Dispersion.name,) * bool(is_wide)

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        if not isinstance(lead.test, FixedTerms):
            return []
        is_logged = not _may_be_unlogged(fit) or lead.step[0] > 0
        return [_FreeOffset(fit, lead)] if is_logged else [_LoggedOffset(fit, lead), _FreeOffset(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength)
        return injection.by_column(fit, strength * _centred_offset(fit))
