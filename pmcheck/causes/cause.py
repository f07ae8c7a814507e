"""What a cause is: a check whose rejection points to wider models, with the words, plot and fault that go with it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pmcheck.changes.change import Change
from pmcheck.checks.base import Check, Lead
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.groupings import view_named
from pmcheck.hierarchy.mean import loadings
from pmcheck.hierarchy.normal_form import Column, Hierarchy
from pmcheck.integration.posterior import Posterior

Size = dict[str, float]
"""The numbers in a description, by name."""
Truth = Callable[[np.random.Generator], np.ndarray]
"""From a random stream to flat responses."""


@dataclass(frozen=True, eq=False)
class Symptom:
    """A curve that shows a fault to the eye. It is drawn for the data, and for data simulated from the model."""

    title: str
    xlabel: str
    ylabel: str
    x: np.ndarray
    curve: Callable[[Posterior], np.ndarray]
    """Its height at each x, for one data set."""
    ticks: Sequence[str] = ()
    """Labels for x, where it counts the levels of a factor."""


class Rival:
    """One wider model that a lead points to. It is some `changes` to the user's model."""

    label: str
    """A few words that tell it from the cause's other wider models."""
    rough_size: Size
    """From one Newton step, for when it is not fitted."""
    family: str | None = None
    """Its name, if another family is the change."""
    starts: Sequence[float] = ()
    """Where the search starts for each bounded parameter that the changes add, unconstrained. Others start at 0."""
    depends_on_responses = False
    """Whether the changes would differ for other responses on the same design."""
    added_columns: np.ndarray | None = None
    """(rows, k): what it adds to the mean. Average effects hold these fixed."""
    left_out: np.ndarray | None = None
    """A mask of the rows that it sets aside. Average effects are taken over the others."""
    includes: str | None = None
    """Another cause whose wider model is a part of this one. `mend` takes that smaller step first."""
    is_nested = True
    """Whether the user's model is a special case of it. Otherwise it is ranked by AIC."""
    rescales = False
    """Whether the coefficients come to stand on another scale. Its fit then starts afresh."""
    meaning = ""
    """A sentence on what the coefficients mean under it, if that changes."""
    is_plain = True
    """Whether a statistician could interpret it. In a tie it goes before one that is not."""
    beats_patches = False
    """Whether it goes before any rival that is not plain, whose gain cannot be set against its own."""
    may_end_on_edge = False
    """Whether it is still a sound model if a parameter that it adds runs to the edge of its range."""
    correlates = False
    """Whether it ties effects together, and is then no sound model if they become perfectly correlated."""
    least_share = 0.0
    """What it must add to the gain of a rival that it contains, as a share of that, to go before it."""
    most_evidence = math.inf
    """What it counts for at most, if it has no wider model."""
    concerns_clusters = False
    """Whether it is about the grouping, though about none of the present effects."""
    clusters: Sequence[Any] = ()
    rows: Sequence[Any] = ()
    """The labels of any clusters and rows that it singles out."""

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        self.fit = fit
        self.hierarchy = fit.hierarchy
        self.lead = lead
        self.covariate = lead.group.covariate
        self.effect = lead.group.effect
        self.log_choices = lead.log_choices
        """The logarithm of the number of candidates that it was picked from."""

    @property
    def grouping(self) -> str | None:
        """The user's name for the clusters, if it concerns them."""
        return self.hierarchy.grouping if self.effect or self.concerns_clusters else None

    def changes(self) -> tuple[Change, ...]:
        """Empty if there is no such model."""
        return ()

    @property
    def given(self) -> dict[str, np.ndarray]:
        """Values for the user's rows that the changes name, and that are no covariate."""
        return {}

    @property
    def unit(self) -> float:
        """The size of a large change in the predictor: at least 1 under a link, and else the response's spread."""
        hierarchy = self.hierarchy
        if hierarchy.has_normal_errors:
            return float(self.fit.responses.std())
        parts = loadings(hierarchy, self.fit.theta, hierarchy.predictor)[hierarchy.observed]
        spread = float(np.sqrt(parts[:, -1].var() + (parts[:, :-1] ** 2).sum(axis=1).mean()))
        return spread if hierarchy.is_continuous and spread else max(spread, 1.0)

    def slope_at(self, place: int) -> Column | None:
        """The random coefficient in a cluster slot, unless that is an intercept."""
        slot = self.fit.posterior.cluster_slots[place]
        own = [column for column in self.hierarchy.columns if column.slot == slot]
        return own[0] if own and (own[0].values[self.hierarchy.observed] != 1).any() else None

    def view_of(self, wider: Fitted) -> Hierarchy:
        """The wider model, seen by the same grouping."""
        return view_named(wider.hierarchy, self.hierarchy.grouping) or wider.hierarchy

    def surplus(self, wider: Fitted) -> float:
        """What the gain needs beside the two log-likelihoods, if those do not measure the responses alike."""
        return 0.0

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        """`added` holds the estimates of the parameters that the changes made, in order."""
        return self.rough_size

    def describe(self, size: Size) -> str:
        """What is wrong, in plain terms."""
        raise NotImplementedError

    def advise(self, size: Size) -> str:
        """The change to make."""
        raise NotImplementedError

    def for_clusters(self, wider: Fitted) -> str:
        """A sentence on what it changes for the clusters themselves, if that is its main consequence."""
        return ""

    def symptom(self) -> Symptom | None:
        return None


class Cause(Check):
    """`bind` gives the scores, with a `Group` for each candidate."""

    assumption: ClassVar[str]
    """What it tests. It completes "Not tested: ..."."""
    weight: ClassVar[float] = 1.0
    """Its share of the report's p-value."""
    in_mean: ClassVar[bool] = False
    """Whether it adds fixed terms. Such a fault is mended before one of like size in the variances."""
    about_rows: ClassVar[bool] = False
    """Whether it is the same whichever grouping the rows are seen by. Otherwise it is tested for each."""
    needs_predictor: ClassVar[bool] = True
    """Whether it reads each row's linear predictor, which the general route does not have."""
    tries_omitted_groupings: ClassVar[bool] = False
    takes_covariate: ClassVar[bool] = True
    """Whether its fault does."""

    replaces_law: ClassVar[bool] = False
    """Whether its rivals are other laws for the response. None says anything about the next, so all are fitted."""

    def seconded_by(self, fit: Fitted) -> tuple[str, ...]:
        """Other checks whose rejection makes its wider models worth a fit."""
        return ()

    def rivals(self, fit: Fitted, lead: Lead) -> Iterable[Rival]:
        """The wider models for one candidate, the likeliest first."""
        raise NotImplementedError

    def fault(self, fit: Fitted, strength: float, covariate: str | None) -> Truth:
        """The fit with this fault added. Raises `DataError` for a wrong argument, or `NotApplicable`."""
        raise NotImplementedError
