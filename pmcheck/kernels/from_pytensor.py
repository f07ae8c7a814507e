"""Carry a gradient back from a scalar pytensor graph to expressions, and simplify it on the way.

pytensor passes a zero down the branch of a `switch` that is not taken, and multiplies it by that branch's derivatives.
Those are often infinite just there, which is why the density has the switch, and 0 × ∞ is undefined. So each product
is formed first and set to zero afterwards.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scalar.basic import ScalarOp

from pmcheck.compat import ScalarInnerGraphOp
from pmcheck.kernels.expr import ONE, ZERO, Node, apply, const, every, switch
from pmcheck.kernels.scalar_ops import scalar_node


class _Masked(NamedTuple):
    """`value` where all the conditions hold, and zero elsewhere, whatever `value` is there."""

    value: Node
    conditions: tuple[Node, ...] = ()
    applied: tuple[Node, ...] = ()
    """Conditions outside which `value` is zero already. They matter again once it is multiplied."""

    def node(self) -> Node:
        return switch(every(*(c for c in self.conditions if c not in self.applied)), self.value, ZERO)

    def given(self, known: Sequence[Node]) -> _Masked:
        return self._replace(conditions=tuple(c for c in self.conditions if c not in known))


def _where(conditions: Sequence[Node], value: Node) -> _Masked:
    if value is ZERO or ZERO in conditions:
        return _Masked(ZERO)
    return _Masked(value, tuple(c for c in dict.fromkeys(conditions) if c.op != "const"))


def _only_if(condition: Node, x: _Masked) -> _Masked:
    return _where([*x.conditions, condition], x.value)._replace(applied=x.applied)


def _split(node: Node) -> tuple[float, Node]:
    """A constant factor, and the rest."""
    if node.op == "neg":
        factor, rest = _split(node.args[0])
        return -factor, rest
    if node.op == "mul" and node.args[0].op == "const":
        return node.args[0].payload, node.args[1]
    return (node.payload, ONE) if node.op == "const" else (1.0, node)


def _product(a: _Masked, b: _Masked) -> _Masked:
    """Constant factors move to the front, where they merge, so that products that differ by one are shared."""
    first_factor, first = _split(a.value)
    second_factor, second = _split(b.value)
    product = _where(a.conditions + b.conditions, first_factor * second_factor * (first * second))
    return product._replace(applied=a.applied + b.applied) if ONE in (first, second) else product


def _sum(a: _Masked, b: _Masked) -> _Masked:
    if a.value is ZERO or b.value is ZERO:
        return b if a.value is ZERO else a
    shared = [c for c in a.conditions if c in b.conditions]
    a = a.given(shared)
    b = b.given(shared)
    if not a.conditions and not b.conditions and a.value is -b.value:
        return _Masked(ZERO)
    if not a.conditions or not b.conditions:
        return _where(shared, a.node() + b.node())
    either = apply("or", every(*a.conditions), every(*b.conditions))
    for taken, other in ((a, b), (b, a)):
        for condition in taken.conditions:
            if (opposite := apply("not", condition)) in other.conditions:  # the two branches of one switch
                value = switch(condition, taken.given([condition]).node(), other.given([opposite]).node())
                if len(a.conditions) == len(b.conditions) == 1:
                    return _where(shared, value)
                return _where([*shared, either], value)._replace(applied=(either,))
    return _where([*shared, either], a.node() + b.node())._replace(applied=(either,))


def _quotient(above: _Masked, below: Node) -> _Masked:
    if below.op == "mul" and below.args[0] is below.args[1]:  # the reciprocal is at hand, and its square may overflow
        return _where(above.conditions, above.value / below.args[0] / below.args[0])
    return _where(above.conditions, above.value / below)


def _operation(node: Any, args: Sequence[_Masked]) -> _Masked:
    match type(node.op).__name__:
        case "Add":
            return functools.reduce(_sum, args)
        case "Mul":
            return functools.reduce(_product, args)
        case "Neg":
            return args[0]._replace(value=-args[0].value)
        case "TrueDiv":
            return _quotient(args[0], args[1].node())
        case "Switch" if args[2].value is ZERO:
            return _only_if(args[0].node(), args[1])
        case "Switch" if args[1].value is ZERO:
            return _only_if(apply("not", args[0].node()), args[2])
    return _Masked(scalar_node(node, [a.node() for a in args]))


class Graph:
    """Outputs of a scalar pytensor graph as a function of some of its variables.

    Raises `NotImplementedError` for a graph with a loop, such as the series that pytensor sums for the derivatives of
    the incomplete beta and gamma functions in their shapes.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._inputs = inputs
        self._outputs = outputs
        self._steps = list(toposort(outputs, blockers=inputs))
        for node in self._steps:
            if not isinstance(node.op, ScalarOp) or isinstance(node.op, ScalarInnerGraphOp):
                raise NotImplementedError(f"{node.op} is not a scalar operation")
        used = [*outputs, *(v for node in self._steps for v in node.inputs)]
        self._constants = {v: _Masked(const(v.data)) for v in used if isinstance(v, Constant)}

    def expressions(self, inputs: Sequence[Node]) -> list[Node]:
        known = self._constants | {v: _Masked(node) for v, node in zip(self._inputs, inputs, strict=True)}
        for node in self._steps:
            known[node.outputs[0]] = _operation(node, [known[v] for v in node.inputs])
        return [known[v].node() for v in self._outputs]
