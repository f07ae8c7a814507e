"""Single rows: their channels, the law of their response, and values that the user gives for each."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import hermite_e
from scipy import special

from pmcheck.errors import DataError, NotApplicable
from pmcheck.hierarchy.covariates import covariate_named
from pmcheck.hierarchy.mean import loadings
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.kernels.derivative import derivative, has_branches, is_quadratic, with_derivatives
from pmcheck.kernels.expr import ONE, Node, substitute, var
from pmcheck.kernels.native import Kernel, compile_kernel

RESPONSE = var("response")
MAX_POINTS = 200_000
"""Rows × values of the response that are held at once."""
MAX_COUNT = 2**22
PROBED_ROWS = 50
HIDDEN_CURVATURE = 0.5
"""The share of the information that the second derivatives may miss. Under Laplace errors they miss it all."""


def response_index(hierarchy: Hierarchy) -> np.ndarray:
    """Each row's place in `y`, or −1 for the rows of an effect's density."""
    indices = list(hierarchy.response_index.values())
    if (
        not indices
        or (indices[0][hierarchy.observed] < 0).any()
        or any((other != indices[0]).any() for other in indices)
    ):
        raise NotApplicable("it needs rows that each hold one observed response")
    return indices[0]


def row_values(hierarchy: Hierarchy, given: Any, keyword: str) -> pd.Series:
    """A covariate by name, or one value for each response in the user's order, for the hierarchy's observed rows."""
    if isinstance(given, str):
        return pd.Series(covariate_named(hierarchy, given, keyword).values[hierarchy.observed], name=given)
    values = pd.Series(given if np.ndim(given) == 1 else np.ravel(given))
    if len(values) == hierarchy.simulator.n_cells:
        values = values.iloc[hierarchy.simulator.positions]
    if len(values) != len(hierarchy.y):
        raise DataError(f"{keyword} has {len(values)} values, but the model has {len(hierarchy.y)} rows.")
    if values.isna().any():
        raise DataError(f"{keyword} has missing values.")
    return values.iloc[response_index(hierarchy)[hierarchy.observed]].reset_index(drop=True)


def inputs_without_effects(
    hierarchy: Hierarchy, theta: np.ndarray, data: np.ndarray, design: np.ndarray | None = None
) -> np.ndarray:
    """The channels with every effect at its centre, and then the data: (inputs, rows)."""
    values = hierarchy.to_coefficients(theta[: len(hierarchy.parameters)]) * (hierarchy.slot < 0)
    by_channel = values * (hierarchy.channel == np.arange(hierarchy.n_channels)[:, None])
    return np.vstack([by_channel @ (hierarchy.design if design is None else design).T, data.T])


def row_derivatives(hierarchy: Hierarchy) -> Kernel:
    """From those inputs to the log density, its slopes in the channels, and the lower triangle of its curvatures."""
    outputs = with_derivatives(hierarchy.tail, hierarchy.channels)
    return compile_kernel(tuple(outputs), (), (*hierarchy.channels, *hierarchy.data_variables))


def channel_slopes(hierarchy: Hierarchy, theta: np.ndarray) -> np.ndarray:
    """The derivatives of those channels in θ: (rows, channels, parameters)."""
    jacobian = (
        hierarchy.to_coefficients.derivatives(theta[: len(hierarchy.parameters)])[1] * (hierarchy.slot < 0)[:, None]
    )
    return np.stack(
        [
            hierarchy.design[:, hierarchy.channel == c] @ jacobian[hierarchy.channel == c]
            for c in range(hierarchy.n_channels)
        ],
        axis=1,
    )


def mean_shifts(hierarchy: Hierarchy, theta: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each set of latents that sum to zero: those, and the move in θ that equals adding 1 to them all."""
    for slot in (slot for effect in hierarchy.effects if effect.sums_to_zero for slot in effect.slots):
        channel = hierarchy.channel[hierarchy.slot == slot][0]
        slopes = channel_slopes(hierarchy, theta)[:, channel]
        sizes = np.linalg.norm(slopes, axis=0).clip(1e-300)
        shift = np.linalg.lstsq(slopes / sizes, loadings(hierarchy, theta, channel)[:, slot])[0] / sizes
        latents = np.unique(hierarchy.clusters.index[:, slot])
        yield latents[latents >= 0], np.pad(shift, (0, len(theta) - len(shift)))


class RowLaw:
    """The law of a row's response given its channels, from the tail alone. `inputs` are (channels + data, rows)."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        hierarchy.require_rows()
        self.index = response_index(hierarchy)
        self._variables = (*hierarchy.channels, *hierarchy.data_variables, RESPONSE)
        self._response = hierarchy.n_channels + next(iter(hierarchy.response_index))
        (self.tail,) = substitute(
            [hierarchy.tail], {hierarchy.data_variables[k]: RESPONSE for k in hierarchy.response_index}
        )
        kinds = {"float" not in o.dtype for o in hierarchy.simulator.observed}
        if len(kinds) > 1:
            raise NotApplicable("it needs responses that are all discrete or all continuous")
        self.discrete = kinds.pop()
        self.normal = not self.discrete and is_quadratic(self.tail, [RESPONSE])

    def at(self, outputs: Sequence[Node], inputs: np.ndarray, y: Any = None) -> np.ndarray:
        """Expressions at the rows' own responses (outputs, rows), or at `y` (rows or 1, k): (outputs, rows, k)."""
        kernel = compile_kernel(tuple(outputs), (), self._variables)
        if y is None:
            return kernel.over(np.vstack([inputs, inputs[self._response]]))
        y = np.broadcast_to(y, (inputs.shape[1], np.shape(y)[-1]))
        return kernel.over(np.vstack([np.repeat(inputs, y.shape[1], axis=1), y.ravel()])).reshape(-1, *y.shape)

    def density(self, inputs: np.ndarray, y: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.exp(self.at([self.tail], inputs, y)[0]), posinf=0)

    def support(self, inputs: np.ndarray) -> str:
        """For a continuous response, "real", "positive" or "unit"."""
        negative, large = np.isfinite(self.at([self.tail], inputs[:, :50], [-0.5, 1.5])[0]).any(axis=0)
        return "real" if negative else "positive" if large else "unit"

    @functools.cached_property
    def normal_moments(self) -> tuple[Node, Node]:
        """The mean and the variance of normal errors, as expressions."""
        (slope,) = derivative([self.tail], RESPONSE)
        slope, curvature = substitute([slope, *derivative([slope], RESPONSE)], {RESPONSE: 0 * RESPONSE})
        return -slope / curvature, -1 / curvature

    def _continuous(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The trapezoid rule on a stretched grid, which is moved until it sits on each row's law."""
        support = self.support(inputs)
        y = inputs[self._response]
        steps = np.linspace(-6, 6, 121)
        with np.errstate(all="ignore"):
            centre = {"real": np.array, "positive": np.log, "unit": special.logit}[support](y)[:, None]
            spread = np.full_like(centre, centre.std() or 1.0)
            for _ in range(40):
                t = centre + spread * np.sinh(steps)
                y = t if support == "real" else np.exp(t) if support == "positive" else special.expit(t)
                slope = 1.0 if support == "real" else y if support == "positive" else y * (1 - y)
                width = 0.1 * spread * np.cosh(steps)
                weights = np.nan_to_num(self.density(inputs, y) * slope * width)
                share = (weights + 1e-300) / (weights + 1e-300).sum(axis=1, keepdims=True)
                middle = (share * t).sum(axis=1, keepdims=True)
                deviation = (share * (np.abs(t - middle) + width / 2)).sum(axis=1, keepdims=True)
                if (np.abs(middle - centre) + np.abs(deviation - spread) < 0.5 * spread).all():
                    break
                centre = middle
                spread = deviation
        return y, weights

    def _rules(self, inputs: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some rows, values of their responses, and the probabilities that those stand for."""
        rows = np.arange(inputs.shape[1])
        if self.discrete:
            low = 0
            mass = np.zeros(len(rows))
            while len(rows) and low < MAX_COUNT:
                y = np.arange(low, low + max(2, min(low, MAX_POINTS // len(rows))), dtype=float)[None]
                weights = self.density(inputs[:, rows], y)
                yield rows, y, weights
                mass[rows] += weights.sum(axis=1)
                done = (mass[rows] > 1 - 1e-12) | ((mass[rows] > 0.5) & (weights.max(axis=1) < 1e-15))
                low = low + y.size
                rows = rows[~done]
            return
        points, weights = hermite_e.hermegauss(5)
        for part in np.array_split(rows, 1 + len(rows) * (5 if self.normal else 121) // MAX_POINTS):
            if self.normal:
                mean, variance = self.at(self.normal_moments, inputs[:, part])[:, :, None]
                yield part, mean + np.sqrt(variance) * points, np.tile(weights / weights.sum(), (len(part), 1))
            else:
                yield part, *self._continuous(inputs[:, part])

    def products(self, outputs: Sequence[Node], inputs: np.ndarray) -> np.ndarray:
        """E[f f′] over each row's response, for the expressions f: (rows, outputs, outputs)."""
        if self.discrete and inputs[self._response].max() > MAX_COUNT / 2:
            raise NotApplicable(f"it sums over the counts, and the limit for those is {MAX_COUNT // 2:,}")
        mass = np.zeros(inputs.shape[1])
        total = np.zeros((inputs.shape[1], len(outputs), len(outputs)))
        for rows, y, weights in self._rules(inputs):
            values = np.where(weights > 1e-200, self.at(outputs, inputs[:, rows], y), 0).swapaxes(0, 1)
            total[rows] += (values * weights[:, None]) @ values.mT
            mass[rows] += weights.sum(axis=1)
        if not (np.abs(mass - 1) < 2e-3).all():
            raise NotApplicable(
                "it needs the moments of each row's response, and the density does not add up to 1 over the counts "
                "or over an interval, as happens with censoring, hurdles and weights"
            )
        return total


def has_kink(hierarchy: Hierarchy) -> bool:
    """Whether the law of the errors has one, as Laplace's has. Otherwise ℓ′² + ℓ″ has mean zero."""
    try:
        if not has_branches(hierarchy.tail, hierarchy.channels[:1]) or (law := RowLaw(hierarchy)).discrete:
            return False
        _, slope, curvature = with_derivatives(law.tail, hierarchy.channels[:1])
        inputs = inputs_without_effects(hierarchy, hierarchy.parameters.start, hierarchy.data)[:, hierarchy.observed]
        moments = law.products([ONE, slope, slope * slope + curvature], inputs[:, :PROBED_ROWS]).mean(axis=0)
    except NotApplicable:  # a fit will tell
        return False
    return bool(abs(moments[0, 2]) > HIDDEN_CURVATURE * moments[1, 1])
