"""Covariates: what they are, and how they are looked up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pmcheck.errors import DataError
from pmcheck.inputs.formulas.columns import Factor

if TYPE_CHECKING:
    from pmcheck.hierarchy.normal_form import Hierarchy

ROUNDING = 1e-9
"""Differences below this share of a covariate's range are rounding error."""


@dataclass(frozen=True, eq=False)
class Covariate:
    """One of the user's terms: a number for each row, or a factor with all its levels. A product is not one."""

    name: str
    values: np.ndarray
    """For each row of the hierarchy. A factor has the position of its level."""
    levels: tuple[str, ...]
    """Empty unless it is a factor."""
    within: bool
    """Whether it varies within clusters."""

    @classmethod
    def of(cls, hierarchy: Hierarchy, name: str, values: np.ndarray, levels: tuple[str, ...] = ()) -> Covariate:
        values = np.where(hierarchy.observed, values, 0.0)
        spread = (values - cluster_means(hierarchy, values)[hierarchy.cluster])[hierarchy.observed]
        return cls(name, values, levels, varies(spread, values))

    @classmethod
    def from_table(cls, hierarchy: Hierarchy, name: str, value: np.ndarray | Factor) -> Covariate:
        """From a column in the user's order."""
        if isinstance(value, Factor):
            return cls.of(hierarchy, name, hierarchy.from_users_order(value.codes), tuple(value.levels))
        return cls.of(hierarchy, name, hierarchy.from_users_order(value))

    def column(self, hierarchy: Hierarchy) -> np.ndarray | Factor:
        """The way back."""
        values = hierarchy.in_users_order(self.values)
        return Factor(values.astype(int), list(self.levels)) if self.levels else values

    @property
    def width(self) -> int:
        return max(len(self.levels) - 1, 1)

    @property
    def columns(self) -> np.ndarray:
        """(rows, width): the numbers, or an indicator for each level but the first."""
        if not self.levels:
            return self.values[:, None]
        return (self.values[:, None] == np.arange(1, len(self.levels))).astype(float)

    @property
    def labels(self) -> list[str]:
        """Of the columns."""
        return list(self.levels[1:]) or [self.name]


def varies(values: np.ndarray, original: np.ndarray) -> bool:
    """Whether `values` differ by more than the rounding error of the covariate that they were computed from."""
    return bool(np.ptp(values, axis=0).max() > ROUNDING * np.ptp(original) > 0)


def cluster_means(hierarchy: Hierarchy, values: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """Along the first axis, over each cluster's observed rows, or over those that the mask `rows` keeps."""
    kept = (hierarchy.observed if rows is None else rows).astype(float)
    starts = hierarchy.clusters.start[:-1]
    return (np.add.reduceat(values.T * kept, starts, axis=-1) / np.add.reduceat(kept, starts).clip(1)).T


def rows_that_use(hierarchy: Hierarchy, values: np.ndarray) -> np.ndarray:
    """A mask of the rows of those observed variables in which a column is not all zero."""
    ends = np.cumsum([(observed.place >= 0).sum() for observed in hierarchy.simulator.observed])
    variable = np.searchsorted(ends, hierarchy.source_row, side="right")
    return np.isin(variable, variable[hierarchy.observed & (values != 0)]) & hierarchy.observed


def covariate_named(hierarchy: Hierarchy, name: str | None, keyword: str) -> Covariate:
    """A covariate, or else a single column of the mean under its coefficient's label."""
    if name in hierarchy.labels.covariates:
        return hierarchy.labels.covariates[name]
    if name in hierarchy.labels.mean_columns:
        return Covariate.of(hierarchy, name, hierarchy.labels.mean_columns[name])
    known = ", ".join(hierarchy.labels.covariates) or "none were found"
    raise DataError(f"There is no covariate {name!r} for {keyword}. Choose from: {known}. Add others with covariates=.")


def most_within(hierarchy: Hierarchy) -> str | None:
    """The column with the largest share of its variance within clusters. The first wins a tie."""
    shares = {}
    for name, covariate in hierarchy.labels.covariates.items():
        if covariate.within:
            values = covariate.values
            spread = values - cluster_means(hierarchy, values)[hierarchy.cluster]
            shares[name] = round(float(spread[hierarchy.observed].var() / values[hierarchy.observed].var()), 6)
    return max(shares, key=shares.__getitem__, default=None)
