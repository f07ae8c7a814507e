"""pytensor's scalar operators as scalar expressions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
from scipy import special

from pmcheck.kernels.expr import ONE, External, Node, Polygamma, apply, log, switch, total

_ROOT_TWO = math.sqrt(2)


def _maximum(a: Node, b: Node) -> Node:
    return switch(apply("lt", a, b), b, a)


def _minimum(a: Node, b: Node) -> Node:
    return switch(apply("lt", b, a), b, a)


def _truncate(x: Node) -> Node:
    return switch(apply("lt", x, 0), -apply("floor", -x), apply("floor", x))


def _is_nan(x: Node) -> Node:
    return apply("not", apply("eq", x, x))


def _polygamma(order: Node, x: Node) -> Node:
    if order.op != "const":
        raise NotImplementedError("the order of a polygamma function must be one number")
    return apply(Polygamma(int(order.payload)), x)


_SAME = {
    "Neg": "neg", "TrueDiv": "div", "Pow": "pow", "Exp": "exp", "Log": "log", "Log1p": "log1p", "Expm1": "expm1",
    "Sqrt": "sqrt", "Abs": "abs", "Floor": "floor", "LT": "lt", "LE": "le", "EQ": "eq", "AND": "and", "OR": "or",
    "Invert": "not", "Switch": "switch", "Sigmoid": "sigmoid", "Softplus": "softplus", "Log1mexp": "log1mexp",
    "GammaLn": "gammaln",
}  # fmt: skip
_COMPOSED: dict[str, Any] = {
    "Add": lambda *x: total(x),
    "Mul": lambda *x: math.prod(x, start=ONE),
    "Sub": lambda a, b: a - b,
    "Sqr": lambda x: x * x,
    "Reciprocal": lambda x: 1 / x,
    "Identity": lambda x: x,
    "Second": lambda _, x: x,
    "GT": lambda a, b: apply("lt", b, a),
    "GE": lambda a, b: apply("le", b, a),
    "NEQ": lambda a, b: apply("not", apply("eq", a, b)),
    "IsNan": _is_nan,
    "IsInf": lambda x: apply("eq", apply("abs", x), math.inf),
    "Sign": lambda x: apply("lt", 0, x) - apply("lt", x, 0),
    "Ceil": lambda x: -apply("floor", -x),
    "Trunc": _truncate,
    "Maximum": _maximum,
    "ScalarMaximum": _maximum,
    "Minimum": _minimum,
    "ScalarMinimum": _minimum,
    "Clip": lambda x, low, high: switch(apply("lt", x, low), low, _minimum(x, high)),
    "Log2": lambda x: log(x) / math.log(2),
    "Log10": lambda x: log(x) / math.log(10),
    "Tanh": lambda x: apply("sigmoid", 2 * x) - apply("sigmoid", -2 * x),
    "Erfc": lambda x: 2 * apply("ndtr", -_ROOT_TWO * x),
    "Erf": lambda x: -1 + 2 * apply("ndtr", _ROOT_TWO * x),
    "Psi": lambda x: apply(Polygamma(0), x),
    "TriGamma": lambda x: apply(Polygamma(1), x),
    "PolyGamma": _polygamma,
}


@dataclass(frozen=True)
class UpperBeta(External):
    """1 minus the incomplete beta function, for which pytensor has no operator of its own."""

    name = "betaincc"

    @staticmethod
    def op(*inputs: Any) -> Any:
        return 1 - ps.betainc(*inputs)

    def __call__(self, *values: float) -> float:
        return float(special.betaincc(*values))


@dataclass(frozen=True)
class PytensorFunction(External):
    """Any other scalar operator. pytensor supplies its value and its gradient."""

    op: Any

    @property
    def name(self) -> str:  # type: ignore[override]
        spec = getattr(self.op, "nfunc_spec", None)
        return spec[0].rpartition(".")[2] if spec else ""

    def __call__(self, *values: float) -> float:
        with np.errstate(all="ignore"):
            return float(self.op.impl(*values))

    def complement(self, *args: Node) -> Node | None:
        if self.name == "betainc":
            return apply(UpperBeta(), *args)
        other = {"gammainc": ps.gammaincc, "gammaincc": ps.gammainc}.get(self.name)
        return None if other is None else apply(PytensorFunction(other), *args)


def scalar_node(node: Any, args: Sequence[Node]) -> Node:
    """What a scalar node computes, or an `Elemwise` node from one element of each input."""
    op = getattr(node.op, "scalar_op", node.op)
    name = type(op).__name__
    if name == "Cast":
        source = node.inputs[0].dtype
        target = node.outputs[0].dtype
        if target == "bool" and source != "bool":
            return apply("not", apply("eq", args[0], 0))
        return _truncate(args[0]) if source.startswith("float") and "int" in target else args[0]
    if name in _SAME:
        return apply(_SAME[name], *args)
    return _COMPOSED[name](*args) if name in _COMPOSED else apply(PytensorFunction(op), *args)
