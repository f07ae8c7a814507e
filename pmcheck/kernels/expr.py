"""Scalar expressions whose constructors fold constants and choose numerically stable forms.

Equal expressions are the same object, so common subexpressions are shared without a search.
Truth values are the numbers 0 and 1.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import special


class Node:
    """One operation and its arguments. Build nodes with `apply`, `const`, `var` and Python's operators."""

    __slots__ = ("__weakref__", "args", "op", "payload", "serial", "variables")
    op: Any
    args: tuple[Node, ...]
    payload: Any
    serial: int
    variables: frozenset[Node]
    __array_priority__ = 100

    def __reduce__(self) -> tuple[Any, ...]:
        return _intern, (self.op, self.args, self.payload)

    def __repr__(self) -> str:
        return str(self.payload) if not self.args else f"{self.op}({', '.join(map(repr, self.args))})"

    def __add__(self, other: Operand) -> Node:
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> Node:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Node:
        return apply("add", self, apply("neg", other))

    def __rsub__(self, other: Operand) -> Node:
        return apply("add", other, -self)

    def __mul__(self, other: Operand) -> Node:
        return apply("mul", self, other)

    def __rmul__(self, other: Operand) -> Node:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Node:
        return apply("div", other, self)

    def __pow__(self, other: Operand) -> Node:
        return apply("pow", self, other)

    def __neg__(self) -> Node:
        return apply("neg", self)


Operand = Node | float


class External:
    """A function outside the built-in operations, used as a node's `op`. Subclasses must be hashable by value."""

    name: str = ""
    """Its name in NumPy or `scipy.special`, if it has one; otherwise compiled code calls back into Python."""

    def __call__(self, *values: float) -> float:
        raise NotImplementedError

    def complement(self, *args: Node) -> Node | None:
        """1 minus its value, where it is a probability that has a form for that."""
        return None


@dataclass(frozen=True)
class Polygamma(External):
    """The digamma function for order 0, the trigamma function for order 1, and so on."""

    order: int

    def __call__(self, *values: float) -> float:
        return float(special.polygamma(self.order, *values))


_TABLE: WeakValueDictionary[Hashable, Node] = WeakValueDictionary()
_SERIAL = itertools.count()


def _intern(op: Any, args: tuple[Node, ...], payload: Any = None) -> Node:
    key = (op, tuple(a.serial for a in args), repr(payload) if op == "const" else payload)
    node = _TABLE.get(key)
    if node is None:
        node = Node()
        node.op = op
        node.args = args
        node.payload = payload
        node.serial = next(_SERIAL)
        node.variables = frozenset([node]) if op == "var" else frozenset().union(*(a.variables for a in args))
        _TABLE[key] = node
    return node


def const(value: float) -> Node:
    return _intern("const", (), float(value) + 0.0)


def var(*name: Hashable) -> Node:
    return _intern("var", (), name)


ZERO = const(0)
ONE = const(1)

NUMERIC: dict[str, Callable[..., Any]] = {
    "add": np.add, "mul": np.multiply, "neg": np.negative, "div": np.divide, "pow": np.power,
    "exp": np.exp, "log": np.log, "log1p": np.log1p, "expm1": np.expm1, "sqrt": np.sqrt,
    "abs": np.abs, "floor": np.floor, "lt": np.less, "le": np.less_equal, "eq": np.equal,
    "and": np.logical_and, "or": np.logical_or, "not": np.logical_not, "switch": np.where,
    "sigmoid": special.expit, "softplus": lambda x: np.logaddexp(0, x),
    "log1mexp": lambda x: np.where(x < -math.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "ndtr": special.ndtr, "log_ndtr": special.log_ndtr, "gammaln": special.gammaln,
    "held": np.positive,  # its argument, which derivatives take for a constant
}  # fmt: skip


def apply(op: Any, *operands: Operand) -> Node:
    """The node for `op(*operands)`, simplified. `op` is a key of `NUMERIC` or an `External`."""
    args = tuple(a if isinstance(a, Node) else const(a) for a in operands)
    if all(a.op == "const" for a in args):
        with np.errstate(all="ignore"):
            return const(NUMERIC.get(op, op)(*(np.float64(a.payload) for a in args)))
    rule = _RULES.get(op)
    return (rule(*args) if rule else None) or _intern(op, args)


def exp(x: Operand) -> Node:
    return apply("exp", x)


def log(x: Operand) -> Node:
    return apply("log", x)


def sqrt(x: Operand) -> Node:
    return apply("sqrt", x)


def switch(condition: Operand, if_true: Operand, if_false: Operand) -> Node:
    return apply("switch", condition, if_true, if_false)


def total(terms: Iterable[Operand]) -> Node:
    result = ZERO
    for term in terms:
        result = result + term
    return result


def every(*conditions: Node) -> Node:
    return functools.reduce(lambda a, b: apply("and", a, b), conditions, ONE)


def _complement(p: Node) -> Node | None:
    """1 − p, where a form without cancellation is known."""
    if p.op in ("sigmoid", "ndtr"):
        return apply(p.op, -p.args[0])
    if p.op == "exp":
        return -apply("expm1", p.args[0])
    if p.op == "neg" and p.args[0].op == "expm1":
        return exp(p.args[0].args[0])
    if p.op == "add" and p.args[0] is ONE:
        return -p.args[1]
    return p.op.complement(*p.args) if isinstance(p.op, External) else None


def _add(a: Node, b: Node) -> Node | None:
    if b.op == "const":
        return b + a
    if a is ZERO:
        return b
    if a is ONE and b.op == "neg":
        return _complement(b.args[0])
    if a.op == "const" and b.op == "add" and b.args[0].op == "const":
        return (a + b.args[0]) + b.args[1]
    if a.op == "neg" and a.args[0].op == b.op == "softplus" and a.args[0].args[0] is -b.args[0]:  # logit of a sigmoid
        return b.args[0]
    return None


def _mul(a: Node, b: Node) -> Node | None:
    if b.op == "const":
        return b * a
    if a is ZERO or a is ONE:
        return b if a is ONE else a
    if a.op == "neg" or b.op == "neg":
        return -(a.args[0] * b) if a.op == "neg" else -(a * b.args[0])
    if a.op == "const":
        if a.payload < 0:
            return -(-a * b)
        if b.op == "mul" and b.args[0].op == "const":
            return (a * b.args[0]) * b.args[1]
    return None


def _div(a: Node, b: Node) -> Node | None:
    if a is ZERO:
        return a
    if b.op == "const" and b is not ZERO:
        return a * (1 / b.payload)
    if b.op == "exp":
        return a * exp(-b.args[0])
    if b.op == "add" and b.args[0] is ONE and b.args[1].op == "exp":
        return a * apply("sigmoid", -b.args[1].args[0])
    # One reciprocal serves every quotient, and leaves the loop when its argument is fixed.
    return None if a is ONE else a * (ONE / b)


def _pow(a: Node, b: Node) -> Node | None:
    if b.op != "const":
        return exp(a.args[0] * b) if a.op == "exp" else None
    if b.payload in (-1, -2, -0.5):
        return ONE / a ** (-b.payload)
    if b.payload in (0, 1, 2, 3, 4):
        return math.prod([a] * int(b.payload), start=ONE)
    return sqrt(a) if b.payload == 0.5 else None


def _log(x: Node) -> Node | None:
    if x.op == "exp":
        return x.args[0]
    if x.op == "sigmoid":
        return -apply("softplus", -x.args[0])
    if x.op == "ndtr":
        return apply("log_ndtr", x.args[0])
    if x.op == "neg" and x.args[0].op == "expm1":
        return apply("log1mexp", x.args[0].args[0])
    if x.op == "mul" and any(a.op in ("exp", "sigmoid", "ndtr") for a in x.args):
        return log(x.args[0]) + log(x.args[1])
    if x.op == "add" and x.args[0] is ONE:
        return apply("log1p", x.args[1])
    if x.op == "add" and all(a.op == "exp" for a in x.args):  # PyMC 5's mixtures, which underflow far from the mode
        a, b = (term.args[0] for term in x.args)
        return switch(apply("lt", a, b), b + apply("softplus", a - b), a + apply("softplus", b - a))
    return None


def _log1p(x: Node) -> Node | None:
    if x.op == "exp":
        return apply("softplus", x.args[0])
    complement = _complement(x.args[0]) if x.op == "neg" else None
    return None if complement is None else log(complement)


def _log1mexp(x: Node) -> Node | None:
    """A censored row's upper tail, which PyMC takes from the logarithm of the lower and so loses far out."""
    if x.op == "switch" and any(branch.op == "const" for branch in x.args[1:]):
        return switch(x.args[0], *(apply("log1mexp", branch) for branch in x.args[1:]))
    complement = _complement(x.args[0]) if x.op == "log" else None
    return None if complement is None else log(complement)


def _sqrt(x: Node) -> Node | None:
    """An exponential factor comes out, since the root of its underflow would have no derivative."""
    factors = [x]
    while any(factor.op == "mul" for factor in factors):
        factors = [part for factor in factors for part in (factor.args if factor.op == "mul" else [factor])]
    if not (exponents := [factor.args[0] for factor in factors if factor.op == "exp"]):
        return None
    return sqrt(math.prod((factor for factor in factors if factor.op != "exp"), start=ONE)) * exp(
        0.5 * total(exponents)
    )


def _switch(condition: Node, a: Node, b: Node) -> Node | None:
    if condition.op == "const":
        return b if condition is ZERO else a
    if condition.op == "not":
        return switch(condition.args[0], b, a)
    return a if a is b else None


def _and(a: Node, b: Node) -> Node | None:
    if b.op == "const":
        return apply("and", b, a)
    return ZERO if a is ZERO else b if a is b or a.op == "const" else None


def _or(a: Node, b: Node) -> Node | None:
    if b.op == "const":
        return apply("or", b, a)
    return b if a is ZERO or a is b else ONE if a.op == "const" else None


def _le(a: Node, b: Node) -> Node | None:
    """Bounds that a link function keeps by construction."""
    probability = ("sigmoid", "ndtr")
    return ONE if (a is ZERO and b.op in ("exp", *probability)) or (b is ONE and a.op in probability) else None


_RULES: dict[Any, Callable[..., Node | None]] = {
    "add": _add, "mul": _mul, "div": _div, "pow": _pow, "log": _log, "log1p": _log1p,
    "switch": _switch, "and": _and, "or": _or, "le": _le, "sqrt": _sqrt, "log1mexp": _log1mexp,
    "neg": lambda x: x.args[0] if x.op == "neg" else None,
    "abs": lambda x: apply("abs", x.args[0]) if x.op == "neg" else x if x.op == "exp" else None,
}  # fmt: skip


def walk(roots: Iterable[Node], enter: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node under `roots`, arguments first, in an order that depends on their structure alone.

    With `enter`, the arguments of a node are visited only if it says so.
    """
    seen: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            seen[node] = None
        elif node not in seen:
            stack.append((node, True))
            if enter is None or enter(node):
                stack.extend((a, False) for a in reversed(node.args))
    return list(seen)


def substitute(roots: Iterable[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    roots = list(roots)
    new = dict(replacements)
    for node in walk(roots):
        if node not in new:
            args = tuple(new[a] for a in node.args)
            new[node] = node if args == node.args else apply(node.op, *args)
    return [new[root] for root in roots]


def evaluate(roots: Iterable[Node], values: Mapping[Node, Any]) -> list[Any]:
    """Evaluate with NumPy, for one-off use. `native.Kernel` is the fast way."""
    roots = list(roots)
    known = dict(values)
    with np.errstate(all="ignore"):
        for node in walk(roots):
            if node.op == "const":
                known[node] = np.float64(node.payload)
            elif node not in known:
                function = NUMERIC.get(node.op) or np.vectorize(node.op, otypes=[float])
                known[node] = np.asarray(function(*(known[a] for a in node.args)), dtype=float)
    return [known[root] for root in roots]
