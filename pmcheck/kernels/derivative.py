"""Derivatives of scalar expressions, from `pytensor.grad`.

An expression is carried to a scalar pytensor graph, differentiated there, and carried back through the constructors of
`expr`, which restore its stable forms. Only the part that depends on the variables travels. The rest is held, as
inputs of the graph, so one call of `pytensor.grad` serves every expression of the same shape.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable

from pmcheck.compat import MethodNotDefined
from pmcheck.kernels.expr import ONE, ZERO, Node, Polygamma, apply, exp, log, substitute, switch, var, walk
from pmcheck.kernels.from_pytensor import Graph

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
STEPS = frozenset({"floor", "lt", "le", "eq", "and", "or", "not"})
"""Operations that are constant between their jumps."""
_FLAT = STEPS | {"held"}
RELATIVE_STEP = 2e-3
"""Of a difference. Near the sixth root of the machine's precision, which suits a second one of fourth order."""
SMALLEST_SCALE = 1e-8
"""Keeps that step away from zero where the argument is zero."""
REMEMBERED = 4096
"""Gradients that are kept. A fit and its checks ask for a few hundred."""

Shape = tuple[tuple[Any, tuple[int, ...]], ...]
"""Each operation of an expression with the positions of its arguments, among the inputs and then the operations."""


def _normal_cdf(x: Variable) -> Variable:
    return ps.erfc(x * np.float64(-math.sqrt(0.5))) * 0.5


def _product(a: Variable, b: Variable) -> Variable:
    """The gradient of pytensor's scalar `mul` is wrong if one variable is both of its factors."""
    return ps.sqr(a) if a is b else ps.mul(a, b)


_ARITHMETIC: dict[Any, Callable[..., Variable]] = {
    "add": ps.add,
    "mul": _product,
    "neg": ps.neg,
    "switch": ps.switch,
    "abs": lambda x: ps.switch(ps.lt(x, 0), -x, x),  # one-sided at zero, so that |x|² keeps its curvature there
}
"""Operations that are carried as they are. A function travels as its tangent instead, with slopes that pytensor
derives once. All rows of a Hessian then share those slopes, which makes its kernel shorter."""

_FUNCTIONS: dict[Any, Callable[..., Variable]] = {
    "div": ps.true_div, "pow": ps.pow, "sqrt": ps.sqrt, "exp": ps.exp, "log": ps.log, "log1p": ps.log1p,
    "expm1": ps.expm1, "sigmoid": ps.sigmoid, "softplus": ps.softplus, "gammaln": ps.gammaln, "ndtr": _normal_cdf,
}  # fmt: skip

_LOG_PROBABILITIES: dict[Any, Callable[..., Variable]] = {
    "log_ndtr": lambda x: ps.log(_normal_cdf(x)),
    "log1mexp": lambda x: ps.log(1 - ps.exp(x)),
}
"""Far in the tail, their slopes are ratios of two numbers that both underflow."""


def _pytensor_gradient(output: Variable, inputs: Sequence[Variable]) -> list[Variable]:
    return pytensor.grad(output, list(inputs), disconnected_inputs="ignore", add_names=False)


def _sign_and_log(product: Node) -> tuple[float, Node]:
    """A product of probabilities, exponentials and constants as its sign and the logarithm of its size."""
    if product.op in ("mul", "div"):
        (first_sign, first), (second_sign, second) = map(_sign_and_log, product.args)
        return first_sign * second_sign, first + second if product.op == "mul" else first - second
    if product.op == "neg" and product.args[0].op != "expm1":
        sign, size = _sign_and_log(product.args[0])
        return -sign, size
    return 1.0, log(product)


def _differenced(op: Any, operands: Sequence[Node], x: Node) -> Node:
    """The slope in `x` of the polynomial through five points around it.

    The points are held, so its own derivatives are that polynomial's and need no further values. The first two are
    fourth-order central differences.
    """
    centre = apply("held", x)
    size = apply("abs", centre)
    step = RELATIVE_STEP * switch(apply("lt", size, 1), size + SMALLEST_SCALE, apply("sqrt", size))

    def at(steps: int) -> Node:
        return apply(op, *(centre + steps * step if operand is x else operand for operand in operands))

    near, far = (at(k) - at(-k) for k in (1, 2))
    near_bend, far_bend = (at(k) + at(-k) - 2 * at(0) for k in (1, 2))
    first = (8 * near - far) / 12
    second = (16 * near_bend - far_bend) / 12
    third = (far - 2 * near) / 2
    fourth = far_bend - 4 * near_bend
    t = (x - centre) / step
    return (first + t * (second + t * (third / 2 + t * fourth / 6))) / step


@functools.cache
def _general_slope(op: Any, operands: tuple[Node, ...], index: int) -> Node:
    """pytensor's derivative of one operation in a form that is safe to compile, or else a difference."""
    distinct = {operand: ps.float64() for operand in operands}
    inputs = [distinct[operand] for operand in operands]
    if isinstance(op, Polygamma):
        output = ps.polygamma(op.order, *inputs)
    elif isinstance(op, str):
        output = (_FUNCTIONS | _LOG_PROBABILITIES)[op](*inputs)
    else:
        output = op.op(*inputs)
    try:
        (slope,) = Graph([*distinct.values()], _pytensor_gradient(output, [inputs[index]])).expressions([*distinct])
    except (NotImplementedError, NullTypeGradError, MethodNotDefined):
        return _differenced(op, operands, operands[index])
    if op in _LOG_PROBABILITIES:
        sign, size = _sign_and_log(slope)
        return sign * exp(size)
    if op == "pow" and index == 0 and len(distinct) > 1:
        return switch(apply("eq", operands[1], 0), 0, slope)  # else 0 × ∞ where the base is zero too
    return slope


def _slope(node: Node, index: int) -> Node:
    """In one argument, wherever it stands: Student's t gives the incomplete beta function one shape twice."""
    operands = tuple(var("argument", node.args.index(a)) for a in node.args)
    return substitute([_general_slope(node.op, operands, index)], dict(zip(operands, node.args, strict=True)))[0]


@functools.lru_cache(maxsize=REMEMBERED)
def _differentiated(shape: Shape, n_inputs: int, n_variables: int) -> Graph:
    """The gradient of the last operation in the first inputs, as a function of all inputs and operations."""
    values = [ps.float64() for _ in range(n_inputs)]
    for op, positions in shape:
        args = [values[k] for k in positions]
        if op == "tangent":
            values.append(functools.reduce(ps.add, map(ps.mul, args[::2], args[1::2])))
        else:
            values.append(_ARITHMETIC[op](*args))
    return Graph(values, _pytensor_gradient(values[-1], values[:n_variables]))


def _moving(root: Node, variables: Sequence[Node]) -> list[Node]:
    """The operations through which the variables move `root` smoothly, arguments first."""
    moving = dict.fromkeys(variables)
    wanted = frozenset(variables)
    for node in walk([root], enter=lambda node: node.op not in _FLAT and not wanted.isdisjoint(node.variables)):
        if node.op not in _FLAT and any(a in moving for a in node.args[node.op == "switch" :]):
            moving[node] = None
    return list(moving)[len(variables) :]


def _carried(node: Node, moving: Container[Node]) -> tuple[Any, Sequence[Node]]:
    """The operation and the arguments that stand for a node in pytensor."""
    if node.op in _ARITHMETIC:
        return node.op, node.args
    args = [a for a in dict.fromkeys(node.args) if a in moving]
    return "tangent", [part for a in args for part in (_slope(node, node.args.index(a)), a)]


@functools.lru_cache(maxsize=REMEMBERED)
def _gradient(root: Node, variables: tuple[Node, ...]) -> Mapping[Node, Node]:
    if root in variables:
        return {root: ONE}
    operations = _moving(root, variables)
    if root not in operations:
        return {}
    moving = {*variables, *operations}
    carried = [_carried(node, moving) for node in operations]

    # Slopes are always held, even one that is also a moving part of the expression, as cosh x is beside sinh x.
    def is_held(op: Any, k: int, arg: Node) -> bool:
        return arg not in moving or (op == "tangent" and k % 2 == 0)

    held = list(dict.fromkeys(a for op, args in carried for k, a in enumerate(args) if is_held(op, k, a)))
    nodes = [*variables, *held, *operations]
    held_at = {node: len(variables) + k for k, node in enumerate(held)}
    moving_at = {node: k for k, node in enumerate(variables)}
    moving_at |= {node: len(variables) + len(held) + k for k, node in enumerate(operations)}
    shape = tuple(
        (op, tuple((held_at if is_held(op, k, a) else moving_at)[a] for k, a in enumerate(args)))
        for op, args in carried
    )
    graph = _differentiated(shape, len(variables) + len(held), len(variables))
    return dict(zip(variables, graph.expressions(nodes), strict=True))


def gradient(root: Node, variables: Sequence[Node]) -> list[Node]:
    """The derivative of `root` in each variable. One that is zero by its structure is `ZERO`."""
    used = tuple(v for v in dict.fromkeys(variables) if v in root.variables)
    found = _gradient(root, used) if used else {}
    return [found.get(v, ZERO) for v in variables]


def derivative(roots: Iterable[Node], variable: Node) -> list[Node]:
    """The derivative of each root in `variable`."""
    return [gradient(root, [variable])[0] for root in roots]


def with_derivatives(root: Node, variables: Sequence[Node]) -> list[Node]:
    """The value, the gradient, and the Hessian's lower triangle row by row."""
    first = gradient(root, variables)
    second = [entry for i, slope in enumerate(first) for entry in gradient(slope, variables[: i + 1])]
    return [root, *first, *second]


def across_kinks(root: Node, variables: Sequence[Node], widths: Mapping[Node, float]) -> list[Node]:
    """The same for a log density, but with differences of the given widths in some variables.

    It is the density that is differenced, and not its logarithm. A shifted density still integrates to one, so ℓ′ and
    ℓ′² + ℓ″ keep their mean of zero whatever the width.
    """
    held = var("held")
    ratio = exp(root - held)

    def at(node: Node, variable: Node, steps: int) -> Node:
        return substitute([node], {variable: variable + steps * widths[variable]})[0]

    def slope(node: Node, variable: Node) -> Node:
        if variable not in widths:
            return gradient(node, [variable])[0]
        return (at(node, variable, 1) - at(node, variable, -1)) / (2 * widths[variable])

    first = {variable: slope(ratio if variable in widths else root, variable) for variable in variables}

    def second(a: Node, b: Node) -> Node:
        if a not in widths:
            return second(b, a) if b in widths else slope(first[a], b)
        bend = (at(ratio, a, 1) + at(ratio, a, -1) - 2) / widths[a] ** 2 if a is b else slope(slope(ratio, b), a)
        return bend - first[a] * first[b]

    seconds = [second(a, b) for i, a in enumerate(variables) for b in variables[: i + 1]]
    return substitute([root, *first.values(), *seconds], {held: root})


def has_branches(root: Node, variables: Sequence[Node], ops: Container[str] = STEPS | {"abs"}) -> bool:
    """Whether `root` takes an absolute value of, or compares, anything that depends on `variables`."""
    return any(node.op in ops and not node.variables.isdisjoint(variables) for node in walk([root]))


def is_quadratic(root: Node, variables: Sequence[Node]) -> bool:
    """Whether `root` is a polynomial of degree two or less in `variables`, with no branch on them."""
    if has_branches(root, variables):
        return False
    second = with_derivatives(root, variables)[1 + len(variables) :]
    return all(entry.variables.isdisjoint(variables) for entry in second)
