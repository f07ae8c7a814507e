"""Bind a cause to each grouping that it concerns, where a model's null distribution has to be simulated whole."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmcheck import policy
from pmcheck.causes.cause import Cause
from pmcheck.checks.base import Test
from pmcheck.errors import DataError, Irrelevant, NotApplicable
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.groupings import omitted_views, own_views, view_named
from pmcheck.hierarchy.normal_form import Hierarchy


def needs_whole_data_sets(fit: Fitted) -> bool:
    """Whether clusters that are simulated one by one would not give the causes' null distributions."""
    hierarchy = fit.hierarchy
    simple = hierarchy.clusters.structure == "clustered" and not omitted_views(hierarchy)
    return not (simple and fit.marginal.accurate and hierarchy.n_clusters >= policy.ENOUGH_CLUSTERS)


def seen_by(fit: Fitted, view: Hierarchy | None) -> Fitted:
    """The fit with a view's levels as its clusters. It is for reading, and cannot be refitted."""
    return dataclasses.replace(fit, view=view) if view and view.clusters.view else fit


def seen_by_name(fit: Fitted, name: str | None) -> Fitted:
    """By a grouping or one of its effects. By default the one under another family, or else that of the rows."""
    views = own_views(fit.hierarchy)
    if name is None:
        return seen_by(fit, fit.integrator.family.grouped if fit.integrator.family else views[0])
    if (view := view_named(fit.hierarchy, name)) is None:
        raise DataError(f"There is no grouping {name!r}. Choose from: {', '.join(view.grouping for view in views)}.")
    return seen_by(fit, view)


class ByGrouping(Test):
    """One cause's tests, each with the view that it reads. The statistic is the largest of theirs."""

    def __init__(self, parts: Sequence[tuple[Hierarchy, Test]], gaps: dict[str, str]) -> None:
        self.parts = parts
        self.gaps = gaps
        """For each grouping that could not be tested, the reason."""
        self.largest = parts[0][1].largest
        self.degenerate = parts[0][1].degenerate
        self.untried = list(dict.fromkeys(name for _, test in parts for name in test.untried))
        self.notes = list(dict.fromkeys(note for _, test in parts for note in test.notes))

    def details(self, fit: Fitted, replicates: np.ndarray) -> dict[str, Any]:
        effects = [group.effect for _, test in self.parts for group in test.groups if group.effect]
        return {"groupings": [view.grouping for view, _ in self.parts], "effects": list(dict.fromkeys(effects))}


def bind_by_grouping(cause: Cause, fit: Fitted) -> ByGrouping:
    """Raises the first grouping's reason if the cause applies to none."""
    own = own_views(fit.hierarchy)
    views = own[:1] if cause.about_rows else own + omitted_views(fit.hierarchy) * cause.tries_omitted_groupings
    parts = []
    reasons: dict[str, NotApplicable] = {}
    for view in views:
        try:
            parts.append((view, cause.bind(seen_by(fit, view))))
        except NotApplicable as reason:
            reasons[view.grouping] = reason
    gaps = {name: reason for name, reason in reasons.items() if not isinstance(reason, Irrelevant)}
    if not parts:
        raise next(iter((gaps or reasons).values()))
    return ByGrouping(parts, {name: str(reason) for name, reason in gaps.items()})
