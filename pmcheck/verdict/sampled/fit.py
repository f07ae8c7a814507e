"""What a report from draws has in the place of a fit, and of the wider models' fits."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.causes.cause import Cause, Rival
from pmcheck.changes.laws import NO_SUCH_MODEL
from pmcheck.display.files import plain
from pmcheck.editing.editor import editable
from pmcheck.editing.rebuild import handed_out
from pmcheck.editing.source.listing import Listing
from pmcheck.errors import NotApplicable, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted
from pmcheck.graph.variables import Variables
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.inputs.formulas.specification import data_checksum
from pmcheck.integration.draws import DrawsPosterior
from pmcheck.integration.posterior import Posterior
from pmcheck.verdict.findings import Finding
from pmcheck.verdict.wider import Widener, applied

NEEDS_SAMPLING = "the wider model has to be sampled"


@dataclass(frozen=True, eq=False, repr=False)
class SampledFit(Fitted):
    """The model at its posterior mean. It is for reading, and has no likelihood of its own."""

    pooled: DrawsPosterior = field(kw_only=True)
    draws: pd.DataFrame = field(kw_only=True)
    """Of the parameters, by label."""
    reason: str = field(kw_only=True)
    """Why the draws were read."""
    is_read: bool = field(kw_only=True)
    """Whether the hierarchy is the user's model, and not a stand-in for its effects."""

    route = "draws"
    estimator = "posterior"
    integration = "draws"
    loglik = aic = bic = math.nan

    @functools.cached_property
    def posterior(self) -> Posterior:
        return self.pooled.seen_by(self.view)

    @property
    def params(self) -> pd.Series:
        return self.draws.mean().rename("estimate")

    def summary(self, variances: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Posterior means, standard deviations and central intervals."""
        ends = self.draws.quantile([0.5 - level / 2, 0.5 + level / 2]).T.set_axis(["lower", "upper"], axis=1)
        return pd.concat([self.params, self.draws.std().rename("se"), ends], axis=1)

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise UnsupportedModelError("This report was made from a posterior's draws, so there is no fit to go on with.")

    simulate = refit = _refuse
    scores = hessians = property(_refuse)

    def record(self) -> dict[str, Any]:
        return super().record() | {"nodes": None, "draws": plain(len(self.draws))}

    def describe(self) -> list[str]:
        effects = self.describe_effects()
        return [
            effects if self.is_read else effects.rpartition(";")[0] + ".",
            f"Route: {len(self.draws):,} draws of the posterior, because {self.reason}.",
        ]


class Unfitted(Widener):
    """Its rivals are ranked by their scores alone."""

    def rough(self, cause: Cause, rival: Rival) -> Fitted:
        raise NotApplicable(NEEDS_SAMPLING)


def redeclared(fit: Fitted, changes: Sequence[Any], given: Any = None) -> tuple[Any, Hierarchy, np.ndarray]:
    """The user's model with the changes, and as much of a reading as a copy or a listing needs."""
    if not getattr(fit, "is_read", True):
        raise NotApplicable(NO_SUCH_MODEL)
    hierarchy = fit.likelihood.hierarchy
    model, _ = applied(editable(fit.source, hierarchy), changes, given)
    y = np.concatenate([v.start.ravel() for v in Variables(model).holding(hierarchy.labels.held).observed])
    return model, hierarchy.relabelled(checksum=data_checksum(model)), y * 1.0


@dataclass(frozen=True, repr=False)
class UnfittedFinding(Finding):
    """Its wider model is built, and left to the user to sample."""

    def wider(self) -> tuple[Any, Hierarchy, np.ndarray]:
        try:
            return redeclared(self.widener.fit, self.changes, self.weighed.rival.given)
        except NotApplicable as reason:
            raise UnsupportedModelError(f"There is no wider model for `{self.kind}`: {reason}. {self.advice}") from None

    def to_model(self) -> Any:
        return handed_out(*self.wider(), {})

    @functools.cached_property
    def code(self) -> str:
        fit, listing = self.widener.fit, Listing(*self.wider())
        return (
            listing.script()
            if listing.has_table
            else listing.changed_from(Listing(fit.source, fit.hierarchy, fit.responses))
        )
