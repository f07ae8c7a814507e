"""What the causes that add fixed terms to the predictor share: the score Σ x E[ℓ′], and the wider model."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pmcheck import policy
from pmcheck.causes.cause import Rival, Size
from pmcheck.causes.scores import Directed, consecutive
from pmcheck.causes.span import Span
from pmcheck.changes.change import Change, Regressor
from pmcheck.changes.terms import AddTerms
from pmcheck.checks.base import Group, Lead
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.mean import fixed_columns
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.posterior import Posterior

MAX_CELLS = 40_000_000
"""The columns that one cause tries times the rows, which keeps them under half a gigabyte."""


@dataclass(frozen=True, eq=False)
class Addition:
    """Columns that the predictor may lack."""

    covariate: str | None
    name: str
    """For its variables in the wider model."""
    labels: list[str]
    columns: np.ndarray
    terms: Sequence[tuple[Regressor, ...]] = ()
    """What each column is the product of, if it is one."""

    def beyond(self, span: Span) -> Addition:
        """Only the columns that the model does not have."""
        new = span.new(self.columns)
        labels, terms = list(itertools.compress(self.labels, new)), list(itertools.compress(self.terms, new))
        return Addition(self.covariate, self.name, labels, self.columns[:, new], terms)


def mean_span(hierarchy: Hierarchy) -> Span:
    """What the fixed effects can already fit. A constant is counted, since cut points or a mean effect supply one."""
    return Span(np.column_stack([np.ones(len(hierarchy.design)), fixed_columns(hierarchy)]), hierarchy.observed)


def room_for(hierarchy: Hierarchy) -> int:
    """How many columns a cause may try."""
    return min(policy.MAX_TRIED_COLUMNS, MAX_CELLS // len(hierarchy.design))


class FixedTerms(Directed):
    """A group's `detail` is its `Addition`."""

    def __init__(self, additions: Sequence[Addition], span: Span) -> None:
        self.x = span.residual(np.hstack([addition.columns for addition in additions]))
        self.squares = self.x**2
        places = consecutive(len(addition.labels) for addition in additions)
        self.groups = [Group(columns, a.covariate, detail=a) for columns, a in zip(places, additions, strict=True)]

    def indicators(self, posterior: Posterior) -> np.ndarray:  # type: ignore[override]
        sample = posterior.sample
        return sparse.csr_array((posterior.row_scores, sample.rows, sample.start), (len(sample), len(self.x))) @ self.x

    def _means(self, posterior: Posterior) -> np.ndarray:
        """One matrix product serves all candidates, since no cluster's own sums are needed."""
        weights = np.zeros((2, len(self.x)))
        for part in posterior.pieces():
            count = part.sample.count[part.sample.unit]
            np.add.at(weights[0], part.sample.rows, count * part.row_scores)
            np.add.at(weights[1], part.sample.rows, count * np.abs(part.row_information))
        return np.array([weights[0] @ self.x, weights[1] @ self.squares]) / posterior.n_clusters


class AddedTerms(Rival):
    """The size is how far the new part of the predictor reaches, and its coefficient if there is just one."""

    def __init__(self, fit: Fitted, lead: Lead) -> None:
        super().__init__(fit, lead)
        self.addition: Addition = lead.group.detail
        self.added_columns = self.addition.columns
        self.rough_size = self.fitted_size(fit, lead.step)

    def changes(self) -> tuple[Change, ...]:
        return (AddTerms(self.addition.name, tuple(self.addition.terms), self.unit),)

    def fitted_size(self, wider: Fitted, added: np.ndarray) -> Size:
        departure = mean_span(self.hierarchy).residual(self.addition.columns) @ added
        return {"departure": float(np.abs(departure).max())} | ({"coefficient": added[0]} if len(added) == 1 else {})
