"""The value of each quantity that a user names, at an estimate or over draws."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmcheck.conclusions import averages
from pmcheck.conclusions.contrasts import Derived, Difference, Quantity, fixed_effects, weighted_sum
from pmcheck.editing.rebuild import following_data
from pmcheck.editing.rows.constants import columns_of, row_constants
from pmcheck.editing.rows.guards import row_data
from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted
from pmcheck.graph.read.anatomy import mean_of
from pmcheck.graph.read.layout import FlatVariables
from pmcheck.graph.variables import Variables

SAME = 1 - 1e-9
"""Two columns with this correlation are one."""


def _is_multiple(column: np.ndarray, other: np.ndarray) -> bool:
    return np.ptp(other) > 0 and np.ptp(column) > 0 and abs(np.corrcoef(column, other)[0, 1]) > SAME


class _Rows:
    """The fitted rows, with some of their covariates set to other values."""

    def __init__(self, fit: Fitted) -> None:
        self.fit = fit
        model = following_data(fit.source, fit.hierarchy, fit.responses)
        self.variables = Variables(model).holding(fit.hierarchy.labels.held)
        self.sources = self.variables.written.data
        self.data = {getattr(self.sources.get(v.name), "column", v.name): v for v in row_data(self.variables)}

    def _variable(self, name: str) -> Variable:
        if name not in self.data or self.data[name].get_value().size != len(self.fit.responses):
            known = ", ".join(f"`{name}`" for name in self.data) or "none"
            raise DataError(
                f"A Difference cannot set `{name}`. It takes a column of a formula's table, or a pm.Data with one "
                f"value for each row. This model has: {known}."
            )
        data = self.data[name]
        own = data.get_value().ravel() * 1.0
        per, table = averages.exposure(self.fit), self.variables.written.table
        in_offset = table and any(name in offset.names() for offset in table.parsed.mean.offsets)
        if per is not None and (in_offset or np.allclose(own, per) or np.allclose(own, np.log(per))):
            raise DataError(f"A Difference is for one trial or one unit of exposure, so it cannot set `{name}`.")
        held = [] if table else [v.get_value() for v in self.data.values() if v is not data]
        held += [constant.data for constant in row_constants(self.variables)]
        others = [column * 1.0 for array in held for column in columns_of(pt.constant(array), len(own))]
        if any(_is_multiple(column, own * by) for column in others for by in (1, own, *others) if by is not column):
            raise DataError(
                f"The model holds a column that was computed from `{name}`, and would not follow it. Write that as a "
                "function of the pm.Data."
            )
        return data

    def _code(self, name: str, value: Any) -> float:
        levels = getattr(self.sources.get(self.data[name].name), "levels", ())
        if levels and str(value) in levels:
            return levels.index(str(value))
        if levels or not isinstance(value, int | float | np.number) or not math.isfinite(value):
            wanted = f"one of {', '.join(levels[:20])}" if levels else "a number"
            raise DataError(f"A Difference sets `{name}` to {value!r}, but it must be {wanted}.")
        if "float" not in self.data[name].dtype and float(value) % 1:
            raise DataError(f"`{name}` holds whole numbers in the model, so a Difference cannot set it to {value}.")
        return float(value)

    def function(self, asked: Difference) -> averages.Function:
        hierarchy, observed = self.fit.hierarchy, self.variables.observed[0]
        data = self._variable(asked.covariate)
        held = {self._variable(name): self._code(name, value) for name, value in (asked.at or {}).items()}
        if asked.between is not None:
            pair = [self._code(asked.covariate, value) for value in asked.between]
        elif len(pair := np.unique(data.get_value().round(12)).tolist()) != 2:
            raise DataError(f"`{asked.covariate}` has {len(pair)} values. Say which two with between=(first, second).")
        per = averages.exposure(self.fit)
        weights = np.full((1, len(self.fit.responses)), 1 / len(self.fit.responses)) / (1 if per is None else per)
        layout = FlatVariables(self.variables, [effect.name for effect in hierarchy.effects])
        mean = pt.broadcast_to(mean_of(observed.law, hierarchy.labels.grades), observed.start.shape)

        def mean_at(value: float) -> averages.Function:
            values = {v: pt.constant(np.full_like(v.get_value(), x)) for v, x in (held | {data: value}).items()}
            simulator = dataclasses.replace(hierarchy.simulator, graded=layout.over_draws([mean], values))
            return averages.projected(self.fit, weights, simulator)

        first, second = map(mean_at, pair)
        return lambda theta, latents: second(theta, latents) - first(theta, latents)


def _deterministic(fit: Fitted, name: str) -> averages.Function:
    variables, hierarchy = Variables(fit.source), fit.hierarchy
    graph = variables.deterministics[name]
    if any(v.name in hierarchy.effect_names for v in variables.parents([graph])) or variables.evaluate(graph).size != 1:
        raise DataError(f"The contrast `{name}` must be one number, which depends on the parameters and on no effect.")
    program = FlatVariables(variables, [effect.name for effect in hierarchy.effects]).program([graph])
    return lambda theta, latents: np.ravel(program(*hierarchy.simulator.inputs(theta, latents[0]))[0])


def function_of(fit: Fitted, quantity: Quantity) -> averages.Function:
    """It gives the quantity as an array of one number."""
    if isinstance(quantity, dict):
        weights = np.array([[quantity.get(name, 0.0) for name in fit.parameters.reported]])
        return lambda theta, latents: weights[:, weights[0] != 0] @ fit.parameters.to_reported(theta)[weights[0] != 0]
    if fit.source is None:
        raise DataError("This fit came from another process without its model, so it takes only sums as contrasts.")
    if isinstance(quantity, Derived):
        return _deterministic(fit, quantity.name)
    if not averages.has_average(fit) or len(fit.hierarchy.simulator.observed) != 1:
        raise UnsupportedModelError("A Difference needs one observed variable, whose mean is known and is a quantity.")
    return _Rows(fit).function(quantity)


def require_computable(fit: Fitted, quantities: Mapping[str, Quantity]) -> None:
    """Refuse a contrast before the work, and not after it."""
    for quantity in quantities.values():
        if not isinstance(quantity, dict):
            function_of(fit, quantity)


def is_in(fit: Fitted, quantity: Quantity) -> bool:
    """A wider model may have lost a parameter or a deterministic."""
    if isinstance(quantity, Derived):
        return quantity.name in getattr(fit.source, "named_vars", ())
    return isinstance(quantity, Difference) or set(quantity) <= set(fit.parameters.reported)


def estimated(fit: Fitted, quantity: Quantity, beside: tuple[Fitted, ...] = ()) -> tuple[float, float]:
    """With its standard error. If this fit or one `beside` it has no mean, a difference leaves out the far tails."""
    if isinstance(quantity, dict):
        return weighted_sum(fit, quantity)
    function = function_of(fit, quantity)
    extreme = averages.tail_left_out([fit, *beside]) if isinstance(quantity, Difference) else averages.EXTREME
    values, covariance = averages.averaged(fit, function, extreme)
    if fit.estimate.infinite and fit.estimator != "map":
        return float(values[0]), math.nan
    return float(values[0]), math.sqrt(covariance[0, 0]) if covariance[0, 0] > 0 else math.nan


def average_draws(
    normal: Fitted, fit: Fitted, theta: np.ndarray, quantities: Mapping[str, Quantity]
) -> dict[str, np.ndarray]:
    """At each row of `fit`'s θ. A sum of coefficients gives its average effect, by the columns of the `normal` fit."""
    own = averages.own_columns(normal, fixed_effects(fit.hierarchy))
    if not own or not averages.has_average(fit):
        return {}
    projector = averages.Regression(normal, own.values(), averages.exposure(normal)).projector[: len(own)]
    slopes = averages.draws_of(fit, averages.projected(fit, projector), theta)
    found = {}
    for name, quantity in quantities.items():
        if not isinstance(quantity, dict):
            found[name] = averages.draws_of(fit, function_of(fit, quantity), theta)[:, 0]
        elif set(quantity) <= set(own):
            found[name] = slopes @ [quantity.get(column, 0.0) for column in own]
    return found
