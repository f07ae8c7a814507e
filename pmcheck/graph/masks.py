"""PyMC picks the rows that are not missing after the link. Picked before it, they have a linear predictor."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

_AFFINE = ("Add", "Sub", "Mul", "TrueDiv", "Neg", "Identity", "Cast")


def _operator(variable: Variable) -> str:
    return type(variable.owner.op).__name__ if variable.owner else ""


def _bends(variable: Variable) -> bool:
    """Whether a function that is not affine is among the elementwise steps that end here."""
    if _operator(variable) not in ("Elemwise", "ViewOp"):
        return False
    function = getattr(variable.owner.op, "scalar_op", None)
    return (function is not None and type(function).__name__ not in _AFFINE) or any(map(_bends, variable.owner.inputs))


def _picked_earlier(argument: Variable, evaluate: Callable[[Variable], np.ndarray]) -> Variable:
    if not _operator(argument).startswith("AdvancedSubtensor"):
        return argument
    whole, *mask = argument.owner.inputs
    inner = whole.owner.inputs[0] if _operator(whole) == "Alloc" else whole
    if not _bends(inner):
        return argument
    shape = evaluate(whole).shape

    @functools.cache
    def picked(variable: Variable) -> Variable:
        if all(variable.type.broadcastable):
            return variable.dimshuffle(["x"] * argument.ndim)
        if _bends(variable):
            return variable.owner.op(*map(picked, variable.owner.inputs))
        is_whole = evaluate(variable).shape == shape
        return argument.owner.op(variable if is_whole else pt.broadcast_to(variable, shape), *mask)

    return picked(inner)


def masked_before_link(law: Variable, evaluate: Callable[[Variable], np.ndarray]) -> Variable:
    """The same law, for the observed part of a variable with missing values."""
    if not hasattr(law.owner.op, "rng_fn") or law.owner.op.ndim_supp:
        return law
    inputs = [_picked_earlier(argument, evaluate) for argument in law.owner.inputs]
    return law.owner.clone_with_new_inputs(inputs, strict=False).outputs[law.index]
