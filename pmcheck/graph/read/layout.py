"""A model's variables as three flat vectors: the parameters θ, the latents z and the responses y."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.graph.evaluate.batched import Batched
from pmcheck.graph.evaluate.program import Program
from pmcheck.graph.read.effects import centred_effects, find_effects, modelled_covariates, standardised, used_variables
from pmcheck.graph.read.interpreter import Interpreter
from pmcheck.graph.read.tensors import Algebra, ResponseLeaf, Tensor, Term
from pmcheck.graph.variables import Random, Variables
from pmcheck.kernels.expr import var
from pmcheck.limits import MAX_PARAMETERS, MAX_ROWS


def parts_of(shapes: Sequence[tuple[int, ...]]) -> list[tuple[slice, tuple[int, ...]]]:
    """Where each array lies once they are laid end to end, and its shape."""
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    return [(slice(a, b), shape) for a, b, shape in zip(ends, ends[1:], shapes, strict=False)]


def _end_to_end(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])


class FlatVariables:
    """Sorts the variables into parameters (`free`), `effects` and `observed`. `terms` are the likelihood's potentials.

    `aliases` gives each variable's value in terms of the `inputs`, which are the unconstrained parameters and latents.
    """

    def __init__(self, variables: Variables, names: Sequence[str] | str | None) -> None:
        if (n_rows := sum(v.start.size for v in variables.observed)) > MAX_ROWS:
            raise UnsupportedModelError(f"The model has {n_rows:,} rows. The limit is {MAX_ROWS:,}.")
        self.effects = find_effects(variables, names)
        if covariates := modelled_covariates(variables, self.effects):
            variables = variables.holding({**variables.held, **{v.name: v.start for v in covariates}})
        self.variables = variables
        self.observed = variables.observed
        self.terms = {
            name: graph
            for name, graph in variables.potentials.items()
            if set(variables.parents([graph])) & set(self.effects)
        }
        roots = [*(v.law for v in self.observed), *self.terms.values()]
        used = used_variables(variables, roots)
        self.effects = [v for v in self.effects if v in used]
        self.free = [v for v in used if v not in self.effects]
        self.unused = [v for v in variables.free if v not in used]
        starts = [self._start(v) for v in self.free]
        self.start = _end_to_end(starts)
        self._require_usable()
        self.y = _end_to_end([v.start for v in self.observed])
        self.latents = [v.value.type() if v.is_normal else v.unconstrained for v in self.effects]
        self.latent_start = _end_to_end(
            [np.zeros(v.start.shape) if v.is_normal else self._start(v) for v in self.effects]
        )
        self.inputs = [*(v.unconstrained for v in self.free), *self.latents]
        self.aliases = {v.value: v.backward for v in self.free} | {
            v.value: standardised(v, z) if v.is_normal else v.backward
            for v, z in zip(self.effects, self.latents, strict=True)
        }
        self.held = {v.value: pt.constant(v.start) for v in self.unused}
        self.averages = centred_effects(variables, self.effects, roots)
        self.parameter_parts = parts_of([start.shape for start in starts])
        self.latent_parts = parts_of([v.start.shape for v in self.effects])
        self.response_parts = parts_of([v.start.shape for v in self.observed])

    def _start(self, v: Random) -> np.ndarray:
        start = np.array(self.variables.evaluate(v.forward), dtype=float)
        return np.where(np.isfinite(start), start, 0.0)

    def _require_usable(self) -> None:
        for v in self.free:
            if above := set(self.variables.parents([v.law])) & set(self.effects):
                raise UnsupportedModelError(
                    f"The prior of `{v.name}` depends on the effect `{above.pop().name}`, but has no free scale of "
                    "its own. If it is an effect too, name both with effects=."
                )
        if len(self.start) > MAX_PARAMETERS:
            largest = max(self.free, key=lambda v: v.start.size)
            raise UnsupportedModelError(
                f"The model has {len(self.start)} parameters, and the limit is {MAX_PARAMETERS}. If `{largest.name}` "
                "is a random effect, name it with effects=."
            )
        for v in self.observed:
            if not np.isfinite(v.start).all():
                raise DataError(f"`{v.name}` has missing or infinite values in its data. Drop those rows.")
            if (errors := self.known_errors(v)) is not None and not (errors > 0).all():
                row = int(np.argmin(errors > 0))
                raise DataError(
                    f"The standard errors of `{v.name}` must be positive, but that of row {row} is {errors[row]:g}."
                )

    def known_errors(self, v: Random) -> np.ndarray | None:
        """The scale of each normal or t response, if no parameter has a part in it."""
        if v.kind not in ("Normal", "StudentT") or self.variables.parents(v.arguments[-1:]):
            return None
        return np.broadcast_to(self.variables.evaluate(v.arguments[-1]), v.start.shape).ravel()

    def interpreter(self) -> Interpreter:
        """A new one, for which the inputs and the responses are symbols."""
        algebra = Algebra([v.start.size for v in self.observed])
        interpreter = Interpreter(algebra, self.aliases)

        def places(part: slice, shape: tuple[int, ...]) -> np.ndarray:
            return np.arange(part.start, part.stop).reshape(shape)

        for v, (part, shape) in zip(self.free, self.parameter_parts, strict=True):
            nodes = np.array([var("theta", j) for j in range(part.start, part.stop)], dtype=object)
            interpreter.values[v.unconstrained] = algebra.from_nodes(nodes.reshape(shape))
        for z, (part, shape) in zip(self.latents, self.latent_parts, strict=True):
            interpreter.values[z] = algebra.linear([Term(np.array(1.0), np.array(0), places(part, shape))], shape)
        for v, (part, shape) in zip(self.observed, self.response_parts, strict=True):
            interpreter.values[v.value] = Tensor(algebra.leaf(ResponseLeaf(places(part, shape))), shape)
        interpreter.values.update({v.value: v.start for v in self.unused})
        interpreter.averages = set(self.averages)
        return interpreter

    def program(self, outputs: Sequence[Variable], drawn: Sequence[Random] = ()) -> Program:
        """Outputs as a function of the inputs. The `drawn` variables come from their laws."""
        return Program(self.inputs, outputs, self.aliases | self.held | {v.value: v.drawn_from for v in drawn})

    def over_draws(self, outputs: Sequence[Variable], data: dict[Variable, Variable] | None = None) -> Batched:
        """The same for many draws of the latents at once, with other values for any `data`."""
        varies = [False] * len(self.free) + [True] * len(self.latents)
        return Batched(self.inputs, outputs, varies, self.aliases | self.held | (data or {}))
