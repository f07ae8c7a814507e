"""The pieces from which causes build their symptom plots."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from pmcheck.causes.cause import Symptom
from pmcheck.integration.posterior import Posterior

NORMAL_SCORES = np.linspace(-2.5, 2.5, 21)
"""Where a Q-Q plot has its points."""
BINS = 8

Values = Callable[[Posterior], np.ndarray]


def by_row(posterior: Posterior, values: Values) -> np.ndarray:
    """Values for the rows of each piece, in the hierarchy's order."""
    hierarchy = posterior.hierarchy
    sample = posterior.sample
    position = np.arange(len(hierarchy.cluster)) - hierarchy.clusters.start[hierarchy.cluster]
    rows = sample.start[sample.unit_of][hierarchy.cluster] + position
    return np.concatenate([values(part) for part in posterior.pieces()])[rows]


def by_cluster(posterior: Posterior, values: Values) -> np.ndarray:
    """Values for the units of each piece, by cluster."""
    return np.concatenate([values(part) for part in posterior.pieces()])[posterior.sample.unit_of]


def residuals(posterior: Posterior) -> np.ndarray:
    """E[ℓ′] / √E[−ℓ″] for each row, which is Pearson's residual under a canonical link."""
    return by_row(posterior, lambda part: part.row_scores / np.sqrt(np.abs(part.row_information) + 1e-300))


def binned(title: str, xlabel: str, ylabel: str, x: np.ndarray, values: Values, levels: Sequence[str] = ()) -> Symptom:
    """The mean of `values` in bins of x, or at each level of a factor."""
    edges = np.unique(x)
    if len(edges) > BINS and not levels:
        edges = np.unique(np.quantile(x, np.arange(BINS) / BINS, method="lower"))
    bins = np.searchsorted(edges, x, side="right") - 1
    sizes = np.bincount(bins)

    def curve(posterior: Posterior) -> np.ndarray:
        return np.bincount(bins, values(posterior)) / sizes

    ticks = [levels[int(edge)] for edge in edges] if levels else ()
    return Symptom(title, xlabel, ylabel, np.bincount(bins, x) / sizes, curve, ticks)


def residuals_by(title: str, xlabel: str, x: np.ndarray, observed: np.ndarray, levels: Sequence[str] = ()) -> Symptom:
    return binned(title, xlabel, "mean residual", x[observed], lambda p: residuals(p)[observed], levels)


def along_predictor(title: str, ylabel: str, data: Posterior, values: Values) -> Symptom:
    """The mean of `values` in equal groups of rows, by each data set's own predictor with its predicted effects."""
    observed = data.hierarchy.observed

    def fitted(posterior: Posterior) -> np.ndarray:
        return by_row(posterior, lambda part: part.row_means(part.row_predictors()))

    def grouped(posterior: Posterior, of: Values) -> np.ndarray:
        ordered = of(posterior)[observed][np.argsort(fitted(posterior)[observed], kind="stable")]
        return np.array([group.mean() for group in np.array_split(ordered, BINS)])

    return Symptom(title, "fitted predictor", ylabel, grouped(data, fitted), lambda other: grouped(other, values))


def quantiles(title: str, ylabel: str, values: Values) -> Symptom:
    """A normal Q-Q plot."""

    def curve(posterior: Posterior) -> np.ndarray:
        return np.quantile(values(posterior), special.ndtr(NORMAL_SCORES))

    return Symptom(title, "normal quantile", ylabel, NORMAL_SCORES, curve)
