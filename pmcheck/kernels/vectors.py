"""Operations on whole vectors, for compiled loops. Each runs over the length of its shortest vector.

numba would take seconds to vectorise these loops itself. A vector's elements must lie side by side in memory.
"""

from __future__ import annotations

import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from pmcheck.kernels.emit import DOUBLE, INT, Emitter
from pmcheck.kernels.expr import Node, apply, exp, switch
from pmcheck.kernels.native import WIDTH, counting

Formula = Callable[..., Node]
NO_WEIGHT = -60.0
"""A node whose log weight is so far below the highest gets none, which keeps subnormal numbers out of the sums."""


def _loops(
    builder: ir.IRBuilder, count: Any, operands: list[Any], formula: Formula, join: Formula | None, start: float
) -> Any:
    """Over many elements at a time, and then over the rest one by one."""
    at, total = INT(0), Emitter(builder, WIDTH).number(start)
    for emitter in Emitter(builder, WIDTH), Emitter(builder, 1):
        while total.type != emitter.real:
            half = Emitter(builder, total.type.count // 2)
            total = half.of(join or operator.add, *half.split(total))
        with counting(builder, at, builder.sub(count, INT(emitter.width - 1)), emitter.width, total) as (at, total):
            values = [emitter.spread(x) if x.type == DOUBLE else emitter.load(x, at) for x in operands]
            value = emitter.of(formula, *values)
            if not join:
                emitter.store(value, operands[0], at)
            total.add_incoming(emitter.of(join, total, value) if join else total, builder.block)
    return total


def _operation(formula: Formula, join: Formula | None = None, start: float = 0.0) -> Any:
    """The formula's values replace its first vector; or else they are joined into one number, from `start`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(signature.args, args, strict=True)
        given = [x if kind == numba.float64 else context.make_array(kind)(context, builder, x) for kind, x in pairs]
        lengths = (x.nitems for x in given if not isinstance(x, ir.Value))
        count = functools.reduce(lambda a, b: builder.select(builder.icmp_signed("<", a, b), a, b), lengths)
        return _loops(builder, count, [x if isinstance(x, ir.Value) else x.data for x in given], formula, join, start)

    def typed(context: Any, *kinds: Any) -> Any:
        return numba.float64(*kinds), generate

    own = list(inspect.signature(formula).parameters.values())
    typed.__signature__ = inspect.Signature([own[0].replace(name="context"), *own])  # type: ignore[attr-defined]
    return intrinsic(typed)


set_line = _operation(lambda y, a, b, x: a + b * x)
set_product = _operation(lambda y, a, u, v: a + u * v)
add_scaled = _operation(lambda y, a, x: y + a * x)
add_square = _operation(lambda y, a, x: y + a * x * x)
to_weights = _operation(lambda y, top, sign: sign * switch(apply("lt", NO_WEIGHT, y - top), exp(y - top), 0))
inner = _operation(lambda u, v: u * v, operator.add)
triple = _operation(lambda u, v, w: u * v * w, operator.add)
highest = _operation(lambda x: x, lambda a, b: switch(apply("lt", a, b), b, a), -math.inf)
