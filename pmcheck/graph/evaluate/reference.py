"""Evaluate the model's own `logp` for `verify`, with none of the arithmetic that reading a model uses.

If the two shared a table of operators, one wrong entry would give both the same wrong number. Here each operator is
the function that pytensor itself names or implements. Compiling the graph would do as well, but takes seconds.
"""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pmcheck.compat import CheckParameterValue
from pmcheck.graph.evaluate.program import RELABELLING, Program, performer

_ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda shaped, x: np.broadcast_arrays(shaped, x)[1],
    "Reciprocal": np.reciprocal,
    "Clip": lambda x, low, high: np.select([x < low, x > high], [low, high], x),
    "Softplus": lambda x: -special.log_expit(-x),
    "Log1mexp": lambda x: special.log_expit(np.log(np.expm1(-x))),
}
"""pytensor implements these for one number at a time, which would take seconds for a million rows."""


def _function(scalar_op: Any, n_inputs: int) -> Callable[..., Any]:
    if type(scalar_op).__name__ in _ON_ARRAYS:
        return _ON_ARRAYS[type(scalar_op).__name__]
    if not (spec := getattr(scalar_op, "nfunc_spec", None)):
        return np.vectorize(scalar_op.impl, otypes=[float])
    module, _, name = spec[0].rpartition(".")
    function = getattr(importlib.import_module(module or "numpy"), name)
    return function if n_inputs == spec[1] else lambda *terms: functools.reduce(function, terms)


def _checked(value: Any, *conditions: Any) -> list[Any]:
    return [np.where(all(conditions), value, -np.inf)]


class ReferenceProgram(Program):
    """A `Program` whose operators are pytensor's own, in double precision whatever `floatX` is."""

    @classmethod
    def runner(cls, node: Any) -> Callable[..., Sequence[Any]]:
        if type(node.op).__name__ in RELABELLING:
            return lambda value: [value]
        if isinstance(node.op, CheckParameterValue):
            return _checked
        if not isinstance(node.op, Elemwise) or len(node.outputs) > 1:
            return performer(node)
        function = _function(node.op.scalar_op, len(node.inputs))
        dtype = node.outputs[0].dtype
        if dtype.startswith("float"):
            return lambda *values: [np.asarray(function(*(np.asarray(v, dtype=float) for v in values)), dtype=float)]
        return lambda *values: [np.asarray(function(*values), dtype=dtype)]
