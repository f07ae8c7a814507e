"""The mean structure of a model: the columns of its predictor, its offset, and its loadings."""

from __future__ import annotations

import numpy as np

from pmcheck.hierarchy.normal_form import Hierarchy


def _fixed_terms(hierarchy: Hierarchy, estimated: bool) -> np.ndarray:
    has_parameter = np.array([bool(coefficient.variables) for coefficient in hierarchy.coefficients])
    return (hierarchy.slot < 0) & (hierarchy.channel == hierarchy.predictor) & (has_parameter == estimated)


def fixed_columns(hierarchy: Hierarchy) -> np.ndarray:
    """(rows, k): the columns of the predictor whose coefficients are estimated."""
    return hierarchy.design[:, _fixed_terms(hierarchy, True)]


def effect_columns(hierarchy: Hierarchy) -> np.ndarray:
    """(rows, k): the columns that random coefficients multiply."""
    return np.reshape([column.values for column in hierarchy.columns], (-1, len(hierarchy.design))).T


def additive_offset(hierarchy: Hierarchy) -> np.ndarray:
    """For each row, the part of the predictor that has no coefficient to estimate."""
    terms = np.flatnonzero(_fixed_terms(hierarchy, False))
    return hierarchy.design[:, terms] @ np.array([hierarchy.coefficients[term].payload for term in terms], dtype=float)


def offset_of(hierarchy: Hierarchy) -> np.ndarray | None:
    """The offset, if it varies. An exposure that multiplies the mean of a count is one, on the log scale."""
    total = additive_offset(hierarchy)
    if hierarchy.likelihood.is_count:
        for k, column in enumerate(hierarchy.data.T):
            if k not in hierarchy.response_index and (column[hierarchy.observed] > 0).all():
                total = total + np.log(np.where(hierarchy.observed, column, 1.0))
    return total if np.ptp(total[hierarchy.observed]) > 0 else None


def by_slot(hierarchy: Hierarchy, coefficients: np.ndarray, channel: int, design: np.ndarray) -> np.ndarray:
    """(rows, slots + 1): a channel is this times each row's z followed by 1."""
    weights = np.zeros((len(coefficients), hierarchy.n_slots + 1))
    weights[np.arange(len(coefficients)), hierarchy.slot] = coefficients * (hierarchy.channel == channel)
    return design.dot(weights)


def loadings(hierarchy: Hierarchy, theta: np.ndarray, channel: int, design: np.ndarray | None = None) -> np.ndarray:
    """The same at θ, and by default for the hierarchy's own rows."""
    coefficients = hierarchy.to_coefficients(theta[: len(hierarchy.parameters)])
    return by_slot(hierarchy, coefficients, channel, hierarchy.design if design is None else design)


def coefficient_loadings(hierarchy: Hierarchy, theta: np.ndarray, columns: np.ndarray, channel: int) -> np.ndarray:
    """(columns, own slots): the random coefficients of these columns in a channel are this matrix times z.

    The columns are in the user's order.
    """
    by_slot = hierarchy.in_users_order(loadings(hierarchy, theta, channel))[:, hierarchy.own_slots]
    sizes = np.linalg.norm(columns, axis=0)
    return np.linalg.lstsq(columns / sizes, by_slot, 1e-13)[0] / sizes[:, None]


class Predictor:
    """The linear predictor without its offset, and its `centre` and `sd` over rows and effects, at one estimate."""

    def __init__(self, hierarchy: Hierarchy, theta: np.ndarray) -> None:
        parts = loadings(hierarchy, theta, hierarchy.predictor)
        self.offset = additive_offset(hierarchy)
        self.fixed = parts[:, -1] - self.offset
        self.centre = float(self.fixed[hierarchy.observed].mean())
        variance = self.fixed[hierarchy.observed].var() + (parts[hierarchy.observed, :-1] ** 2).sum(axis=1).mean()
        self.sd = max(float(np.sqrt(variance)), 1e-100)
        self.origin = self.offset + self.centre
        """For each row, where the standardised predictor is zero."""
