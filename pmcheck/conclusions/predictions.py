"""`Fit.predict`: the user's own graph, run for each draw of the parameters and the effects."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pmcheck.conclusions.new_clusters import Latents, levels_needed
from pmcheck.conclusions.new_rows import NewRows, new_rows
from pmcheck.display import progress
from pmcheck.editing.rebuild import following_data
from pmcheck.errors import DataError, PmcheckError, UnsupportedModelError
from pmcheck.estimation.fitted import Fitted
from pmcheck.graph.evaluate.program import Program
from pmcheck.graph.read.anatomy import mean_of
from pmcheck.graph.read.layout import FlatVariables
from pmcheck.graph.variables import Variables
from pmcheck.inputs.laws import OWN_PREFIX
from pmcheck.inputs.serial_laws import TRANSITIONS, Transition, previous_rows

MAX_CELLS = 30_000_000
"""The draws times the rows that are held at once."""


class Draws(NamedTuple):
    """One θ, and rows of all latents that were drawn given it and the data."""

    theta: np.ndarray
    latents: np.ndarray


Rows = Callable[[Sequence[np.ndarray], np.random.Generator], np.ndarray]
"""From the inputs of the graph to a value for each row."""


@dataclass(frozen=True, eq=False)
class _History:
    """Under a serial law: the last fitted row of each cluster, followed by the new rows."""

    transition: Transition
    fitted: Program
    new: Program
    last: np.ndarray
    y: np.ndarray
    previous: np.ndarray

    @classmethod
    def of(cls, transition: Transition, fitted: Program, new: Program, inputs: Any, y: np.ndarray) -> _History:
        """A new row that is not later than its cluster's last one has no row before it."""
        (*_, old_cluster, old_time), (*_, cluster, time) = (np.broadcast_arrays(*p(*inputs)) for p in (fitted, new))
        order = np.lexsort((old_time, old_cluster))
        last = order[np.r_[np.diff(old_cluster[order]) != 0, True]]
        ends = np.full(int(max(cluster.max(), old_cluster.max())) + 1, -np.inf)
        ends[old_cluster[last].astype(int)] = old_time[last] if np.ptp(old_time) > 0 else -np.inf
        later = np.r_[np.ones(len(last), dtype=bool), time > ends[cluster.astype(int)]]
        clusters = np.where(later, np.r_[old_cluster[last], cluster], -1.0 - np.arange(len(later)))
        times = np.r_[old_time[last], time]
        previous = previous_rows(clusters, times)
        if np.ptp(old_time) > 0:  # rows of one time are alternatives, and follow the same row
            while (tied := (times[previous] == times) & (previous != np.arange(len(times)))).any():
                is_first = previous[previous] == previous
                previous = np.where(tied, np.where(is_first, np.arange(len(times)), previous[previous]), previous)
        return cls(transition, fitted, new, last, np.r_[y[last], np.full(len(cluster), np.nan)], previous)

    def rows(self, noisy: bool, inputs: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        old, new = (np.broadcast_arrays(*program(*inputs))[:-2] for program in (self.fitted, self.new))
        arguments = [np.r_[a[self.last], b] for a, b in zip(old, new, strict=True)]
        step = functools.partial(self.transition.draw, rng) if noisy else self.transition.mean
        return self.transition.continued(arguments, self.previous, self.y, step)[len(self.last) :]


class Predictions:
    """The means and the responses of some rows, as functions of the parameters and the effects."""

    def __init__(self, fit: Fitted, data: Any) -> None:
        if fit.source is None:
            raise DataError("This fit came from another process without its model. Call predict() on the original fit.")
        self.fit = fit
        hierarchy = fit.hierarchy
        held = hierarchy.labels.held
        if held and data is not None:
            raise UnsupportedModelError(
                f"New rows cannot set `{next(iter(held))}`, which is modelled. Make it pm.Data."
            )
        self.variables = variables = Variables(following_data(fit.source, hierarchy, fit.responses)).holding(held)
        if len(variables.observed) != 1:
            raise UnsupportedModelError(
                f"predict needs one observed variable, and the model has {len(variables.observed)}. Use "
                "pm.sample_posterior_predictive with sample() and to_model()."
            )
        self.observed = variables.observed[0]
        self.layout = FlatVariables(variables, [effect.name for effect in hierarchy.effects])
        shape = self.observed.start.shape
        labels, n_rows = hierarchy.labels.rows, len(fit.responses)
        fitted = NewRows({}, shape, labels if labels is not None and len(labels) == n_rows else pd.RangeIndex(n_rows))
        self.rows = fitted if data is None else new_rows(variables, data)
        self.needed = {} if data is None else levels_needed(variables, hierarchy, self.rows.values)
        self.latents = Latents(fit, self.needed, self.rows.shape)

    def _resized(self, law: Variable, shape: tuple[int, ...]) -> Variable:
        return change_dist_size(law, shape[: len(shape) - law.owner.op.ndim_supp])

    def _program(self, outputs: Sequence[Variable], rows: NewRows | None) -> Program:
        layout, model = self.layout, self.variables.model
        aliases = layout.aliases | layout.held
        aliases |= {total: pt.constant(np.zeros_like(self.variables.evaluate(total))) for total in layout.averages}
        for v in (v for v in layout.effects if v.name in self.needed and not v.is_normal and rows):
            size = self.needed[v.name]  # a law that the user declared is drawn from as it stands
            more = self._resized(v.law, self.rows.shape if size is None else (size - len(v.start),))
            aliases[v.value] = more if size is None else pt.concatenate([v.backward, more])
        if rows and rows.values:
            aliases |= {data: pt.constant(values) for data, values in rows.values.items()}
            dims = zip(self.observed.dims, rows.shape, strict=False)
            aliases |= {model.dim_lengths[dim]: pt.constant(n, dtype="int64") for dim, n in dims if dim}
        return Program(layout.inputs, outputs, aliases)

    def _inputs(self, theta: np.ndarray, known: np.ndarray, fresh: np.ndarray) -> list[np.ndarray]:
        declared = self.fit.hierarchy.parameters.as_declared(theta[: len(self.fit.hierarchy.parameters)])
        parameters = [declared[part].reshape(shape) for part, shape in self.layout.parameter_parts]
        return parameters + self.latents.arrays(known, fresh)

    def function(self, noisy: bool) -> Rows | None:
        """For the responses, or for their means. None if PyMC knows no mean of the law."""
        observed, rows = self.observed, self.rows
        transition = TRANSITIONS.get(observed.kind.removeprefix(OWN_PREFIX))
        if transition and rows.values:
            old, new = (self._program(observed.arguments, own) for own in (None, rows))
            zeros = np.zeros(self.fit.hierarchy.n_latents), np.zeros(self.latents.n_fresh)
            history = _History.of(transition, old, new, self._inputs(self.fit.theta, *zeros), self.fit.responses)
            return functools.partial(history.rows, noisy)
        law = self._resized(observed.law, rows.shape) if rows.values else observed.law
        grades = self.fit.hierarchy.labels.grades
        if (output := law if noisy else mean_of(law, grades)) is None:
            return None
        program = self._program([pt.constant(np.array(grades))[output] if grades and noisy else output], rows)
        return lambda inputs, rng: np.broadcast_to(program(*inputs, rng=rng)[0], rows.shape).ravel()

    def each(self, function: Rows, draws: Sequence[Draws], seed: int, evenly: bool = False) -> Iterator[np.ndarray]:
        effects_rng, rows_rng = np.random.default_rng(seed).spawn(2)
        for theta, latents in draws:
            fresh = self.latents.fresh(theta, len(latents), effects_rng, evenly)
            for own in progress.ticking(zip(latents, fresh, strict=True)):
                yield function(self._inputs(theta, *own), rows_rng)

    def table(self, centre: Sequence[Draws], spread: Sequence[Draws], noisy: bool, level: float, seed: int) -> Any:
        """The estimate is the mean over the `centre` draws, and the interval holds `level` of the `spread` draws."""
        try:
            means, responses = self.function(False), self.function(True) if noisy else None
            if (varying := responses or means) is None:
                raise UnsupportedModelError(f'PyMC knows no mean of `{self.observed.name}`. Use kind="response".')
            evenly = len(centre) == 1
            estimate = sum(self.each(means or varying, centre, seed, evenly)) / sum(len(own.latents) for own in centre)
            width = max(1, MAX_CELLS // sum(len(own.latents) for own in spread))
            ends = []
            for first in range(0, len(self.rows.index), width):
                drawn = np.array([row[first : first + width].copy() for row in self.each(varying, spread, seed)])
                method: Any = "median_unbiased" if drawn.dtype.kind == "f" and (drawn % 1).any() else "inverted_cdf"
                ends.append(np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0, method=method))
        except PmcheckError:
            raise
        except (IndexError, KeyError, TypeError, ValueError, AssertionError, NotImplementedError) as error:
            reason = str(error).partition("\n")[0] or "a shape differs"
            raise DataError(
                f"The model cannot be run for these rows ({reason}). Only random effects can take further levels, and "
                "then each pm.Data with a value for each cluster needs one for the new clusters too."
            ) from error
        lower, upper = np.hstack(ends)
        found = pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, self.rows.index, dtype=float)
        if self.rows.values and (undefined := found["estimate"].isna()).any():
            raise DataError(f"The model is undefined in new row {undefined.to_numpy().argmax() + 1}.")
        return found
