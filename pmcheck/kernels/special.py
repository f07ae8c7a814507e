"""Powers and the gamma and beta functions, complete or not, in operations that take many points at a time.

SciPy's take one number at a time, and a censored row needs them at every node. They still serve unusual arguments.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from scipy.special import bernoulli

from pmcheck.kernels.expr import ONE, ZERO, External, Node, apply, every, exp, log, switch, var, walk

LARGEST_SHAPE = 1000.0
"""Beyond this the factor in front of a fraction loses more than four digits to cancellation."""
SMALLEST_SHAPE = 0.01
"""Below this nearly all mass lies at an end, and the other tail is lost in the subtraction from one."""
LARGEST_ARGUMENT = 1e30
"""Up to here the products of a few terms cannot overflow."""
STIRLING_SHIFT = 8
"""From here on, seven terms of Stirling's series give 15 digits."""
_STIRLING = [float(bernoulli(14)[k]) / (k * (k - 1)) for k in range(14, 0, -2)]

TERM = var("term")
"""The number n of a continued fraction's term."""


def parameters(count: int) -> list[Node]:
    return [var("fraction", k) for k in range(count)]


@dataclass(frozen=True)
class Fraction(External):
    """b₀ + a₁ / (b₁ + a₂ / (b₂ + …)). Its arguments are b₀ and then the `parameters`. Only compiled code sums it."""

    numerator: Node
    """aₙ, in `TERM` and the `parameters`."""
    denominator: Node
    """bₙ, likewise."""


def _between(low: float, x: Node, high: float) -> Node:
    return every(apply("lt", low, x), apply("lt", x, high))


def _log_gamma(x: Node) -> Node:
    """By the recurrence and Stirling's series (DLMF 5.5.1 and 5.11.1), for a positive x."""
    top = x + STIRLING_SHIFT
    square = (1 / top) ** 2
    series = functools.reduce(lambda total, term: total * square + term, _STIRLING, ZERO) / top
    rungs = math.prod((x + k for k in range(STIRLING_SHIFT)), start=ONE)
    return (top - 0.5) * log(top) - top + 0.5 * math.log(2 * math.pi) + series - log(rungs)


def _gammaln(general: Node, x: Node) -> Node:
    """Its zeros stay exact, since a density may compare it with them."""
    is_zero = apply("or", apply("eq", x, 1), apply("eq", x, 2))
    return switch(_between(1e-300, x, LARGEST_ARGUMENT), switch(is_zero, 0, _log_gamma(x)), general)


def _power(general: Node, base: Node, exponent: Node) -> Node:
    usual = every(_between(1e-300, base, math.inf), _between(-math.inf, exponent, math.inf))
    return switch(usual, exp(exponent * log(base)), general)


def _wanted(tail: Node, is_upper: Node, upper: bool) -> Node:
    """The upper or the lower tail, from the one that was summed."""
    return switch(is_upper, tail, 1 - tail) if upper else switch(is_upper, 1 - tail, tail)


def _incomplete_gamma(general: Node, a: Node, x: Node, upper: bool) -> Node:
    """Each tail is xᵃe⁻ˣ / Γ(a) over a fraction with aₙ = n (p − nq) and bₙ = b₀ + n (1 + q).

    The lower has p = x, q = 0 and b₀ = a − x. The upper has p = a, q = 1 and b₀ = x − a + 1 (Legendre's fraction).
    """
    usual = every(_between(SMALLEST_SHAPE, a, LARGEST_SHAPE), _between(1e-300, x, LARGEST_ARGUMENT))
    above = apply("lt", a + 1, x)
    first = switch(above, x - a + 1, a - x)
    p, q, b = parameters(3)
    terms = Fraction(TERM * (p - TERM * q), b + TERM * (1 + q))
    fraction = apply(terms, switch(usual, first, math.nan), switch(above, a, x), above, first)
    tail = exp(a * log(x) - x - _log_gamma(a)) / fraction
    return switch(usual, _wanted(tail, above, upper), general)


def _incomplete_beta(general: Node, a: Node, b: Node, x: Node, upper: bool) -> Node:
    """The even part of the fraction in DLMF 8.17.22, for the tail in which it converges quickly."""
    usual = every(*(_between(SMALLEST_SHAPE, shape, LARGEST_SHAPE) for shape in (a, b)), _between(1e-300, x, 1))
    above = apply("lt", a + 1, x * (a + b + 2))

    def first(p: Node, q: Node, y: Node) -> Node:
        return 1 + p - (p + q) * y

    p, q, y = parameters(3)
    n = TERM
    inner = n * (q - n) * y / (p + 2 * n - 1)
    terms = Fraction(
        inner * (p + n - 1) * (p + q + n - 1) * y / (p + 2 * n - 1),
        n + inner + (p + n) * (first(p, q, y) + n * (2 - y)) / (p + 2 * n + 1),
    )
    p, q, y = switch(above, b, a), switch(above, a, b), switch(above, 1 - x, x)
    fraction = apply(terms, switch(usual, p * first(p, q, y) / (p + 1), math.nan), p, q, y)
    log_beta = _log_gamma(a) + _log_gamma(b) - _log_gamma(a + b)
    tail = exp(a * log(x) + b * apply("log1p", -x) - log_beta) / fraction
    return switch(usual, _wanted(tail, above, upper), general)


_FORMS: dict[str, Callable[..., Node]] = {
    "pow": _power,
    "gammaln": _gammaln,
    "gammainc": functools.partial(_incomplete_gamma, upper=False),
    "gammaincc": functools.partial(_incomplete_gamma, upper=True),
    "betainc": functools.partial(_incomplete_beta, upper=False),
    "betaincc": functools.partial(_incomplete_beta, upper=True),
}


def written_out(roots: Iterable[Node], varying: Iterable[Node]) -> list[Node]:
    """The same values for the compiler, with those functions written out where they depend on `varying`.

    The result is not differentiated, so a held value is its argument again.
    """
    roots = list(roots)
    moving = frozenset(varying)
    new: dict[Node, Node] = {}
    for node in walk(roots):
        args = tuple(new[a] for a in node.args)
        if node.op == "held":
            new[node] = args[0]
        elif node.op == "add" and node.args[1].op == "neg" and _holds(node.args[1].args[0], node.args[0]):
            new[node] = ZERO
        else:
            same = node if args == node.args else apply(node.op, *args)
            form = _FORMS.get(getattr(node.op, "name", node.op))
            new[node] = form(same, *args) if form and not moving.isdisjoint(same.variables) else same
    return [new[root] for root in roots]


def _holds(held: Node, x: Node) -> bool:
    return held.op == "held" and held.args[0] is x
