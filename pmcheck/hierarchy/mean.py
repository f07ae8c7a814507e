"""The mean structure of a model: its fixed effects, the columns of its predictor, and its offset."""

from __future__ import annotations

import numpy as np

from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.kernels.expr import Node

COLLINEAR = 1e-7
"""A column of which less than this share is left by others lies in their span."""
ROUNDING = 1e-12
"""Or less than this share of its size before centring."""


def fixed_effects(hierarchy: Hierarchy) -> list[str]:
    """The reported parameters that describe the mean: those with no part in the effects' or the errors' scale."""
    parameters = hierarchy.parameters
    variables = thetas(len(parameters))
    variances = [node for name, node in parameters.canonical.items() if name.startswith(("var(", "cov("))]
    scales = {variable for node in variances for variable in node.variables}
    scales.update(variables[j] for j in (*hierarchy.likelihood.scale, *hierarchy.likelihood.spread))
    in_mean: set[Node] = set()
    elsewhere: set[Node] = set()
    for term in np.flatnonzero(hierarchy.slot < 0):
        in_predictor = hierarchy.channel[term] < hierarchy.n_latent_channels
        moves_mean = in_predictor or np.ptp(hierarchy.design[hierarchy.observed, term]) > 0
        (in_mean if moves_mean else elsewhere).update(hierarchy.coefficients[term].variables)
    unbounded = {variable for variable, bounded in zip(variables, parameters.bounded, strict=True) if not bounded}
    cutpoints = {variables[j] for j in hierarchy.likelihood.cutpoints}
    wanted = (
        ((in_mean - elsewhere) | unbounded | cutpoints) - scales - {variables[j] for j in hierarchy.idle_parameters}
    )
    return [name for name, node in parameters.reported.items() if node.variables <= wanted]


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


class Span:
    """The space of some columns, over the observed rows. Beside a constant, a column's origin plays no part."""

    def __init__(self, columns: np.ndarray, observed: np.ndarray) -> None:
        self.observed = observed[:, None]
        own = columns[observed]
        is_constant = (np.ptp(own, axis=0) == 0) & own.any(axis=0)
        self._centres = bool(is_constant.any())
        columns = np.where(is_constant, self.observed, self._centred(columns))
        basis, sizes, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0).clip(1e-300), full_matrices=False)
        self.basis = basis[:, sizes > COLLINEAR]

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        means = columns[self.observed[:, 0]].mean(axis=0) if self._centres else 0
        return (columns - means) * self.observed

    def residual(self, columns: np.ndarray) -> np.ndarray:
        columns = self._centred(columns)
        return columns - self.basis @ (self.basis.T @ columns)

    def new(self, columns: np.ndarray) -> np.ndarray:
        """Which columns add a direction, each given those before it."""
        rest = self.residual(columns)
        kept = np.zeros(columns.shape[1], dtype=bool)
        rounding = ROUNDING * np.linalg.norm(columns * self.observed, axis=0)
        for k, size in enumerate(np.linalg.norm(self._centred(columns), axis=0)):
            length = np.linalg.norm(rest[:, k])
            kept[k] = length > max(10 * COLLINEAR * size, rounding[k])
            if kept[k]:
                direction = rest[:, k] / length
                rest -= np.outer(direction, direction @ rest)
        return kept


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
