"""The offset's coefficient is not 1."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pmcheck import policy
from pmcheck.causes import injection, symptoms
from pmcheck.causes.cause import Cause, Rival, Size, Symptom, Truth
from pmcheck.causes.scores import centred, counts_events
from pmcheck.causes.terms import AddedTerms, Addition, FixedTerms, mean_span
from pmcheck.changes.change import Change
from pmcheck.changes.terms import FreeOffset
from pmcheck.checks.base import Lead, Test
from pmcheck.errors import Irrelevant
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.mean import offset_of


def _centred_offset(fit: Fitted) -> np.ndarray:
    offset = offset_of(fit.hierarchy)
    if offset is None:
        raise Irrelevant("the model has no offset that varies")
    return centred(fit.hierarchy, offset)


class _FreeOffset(AddedTerms):
    label = "a free coefficient"

    def changes(self) -> tuple[Change, ...]:
        offset = offset_of(self.hierarchy)
        assert offset is not None
        return (FreeOffset(float(offset[self.hierarchy.observed].mean()), self.unit),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        return {"coefficient": 1 + float(added[0])}

    def describe(self, size: Size) -> str:
        return f"The offset's coefficient is about {size['coefficient']:.2f}, where the model fixes it at 1."

    def advise(self, size: Size) -> str:
        offset = offset_of(self.hierarchy)
        assert offset is not None
        unlogged = (
            self.hierarchy.likelihood.is_count and size["coefficient"] < policy.UNLOGGED_OFFSET and offset.min() > 0
        )
        return "Make the offset a covariate." + " Check that it is the logarithm of the exposure." * bool(unlogged)

    def symptom(self) -> Symptom:
        offset = self.addition.columns[:, 0]
        return symptoms.residuals_by("Residuals along the offset", "offset, centred", offset, self.hierarchy.observed)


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

    def rivals(self, fit: Fitted, lead: Lead) -> list[Rival]:
        return [_FreeOffset(fit, lead)]

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        injection.require_strength(self.name, strength)
        return injection.by_column(fit, strength * _centred_offset(fit))
