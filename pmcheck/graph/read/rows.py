"""Cut a row-wise log density into channels, which are affine in the effects, and a tail of channels and data."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pmcheck.graph.read.tensors import NONE, Algebra, Data, Linear, ResponseLeaf, Tensor, Term
from pmcheck.kernels.expr import ONE, Node, const, evaluate, substitute, total, var, walk

Terms = list[Term]


@dataclass
class Rows:
    """The rows of one observed variable or potential, or the densities of one effect that is not normal.

    The tail reads `var("latent", k)`, `var("fixed", k)` and `var("data", k)`. Arrays are flat or scalar.
    """

    name: str
    size: int
    observed: bool
    tail: Node
    latent: list[Terms] = field(default_factory=list)
    fixed: list[Terms] = field(default_factory=list)
    data: list[Data | ResponseLeaf] = field(default_factory=list)


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    return bool((a == b).all())


def _difference(terms: Sequence[Term], base: Sequence[Term], sign: float) -> Terms:
    """`terms − sign × base`, with matching terms cancelled."""
    rest = list(terms)
    for term in base:
        negated = term._replace(coefficient=-sign * term.coefficient)
        scaled = term._replace(coefficient=sign * term.coefficient)
        match = next((k for k, other in enumerate(rest) if all(map(_equal, other, scaled))), None)
        if match is None:
            rest.append(negated)
        else:
            del rest[match]
    return rest


class _Probe:
    """Sums of terms at one generic point, to see whether two of them move together with the latents."""

    def __init__(self, algebra: Algebra) -> None:
        self.algebra = algebra

    def value(self, node: Node) -> float:
        return float(evaluate([node], {v: 0.2 + 0.6 * math.sin(1 + v.payload[1]) ** 2 for v in node.variables})[0])

    def __call__(self, terms: Sequence[Term]) -> np.ndarray:
        result = np.zeros(1)
        for term in terms:
            used, inverse = np.unique(term.feature, return_inverse=True)
            features = np.array([self.value(self.algebra.features[k]) for k in used])[inverse]
            result = result + term.coefficient * features * np.where(
                term.latent < 0, 1, np.sin(2.1 * term.latent + 0.3)
            )
        return result

    def first_row(self, terms: Sequence[Term]) -> Node:
        return total(self.algebra.features[t.feature.flat[0]] * float(t.coefficient.flat[0]) for t in terms)

    def multiple(self, terms: Terms, base: Terms) -> Node | None:
        """The factor, the same in every row, that takes the effects in `base` to those in `terms`."""
        ours, theirs = ([t for t in side if (t.latent >= 0).all()] for side in (terms, base))
        if (
            not ours
            or len(ours) != len(theirs)
            or any((t.latent >= 0).any() for t in [*terms, *base] if (t.latent < 0).any())
        ):
            return None
        above = self.first_row(ours[:1])
        below = self.first_row(theirs[:1])
        if not (self.value(above) and self.value(below)):
            return None
        ratio = _quotient(above, below)
        return ratio if np.allclose(self(ours), self.value(ratio) * self(theirs), rtol=1e-11, atol=0) else None

    def remainder(self, terms: Terms, base: Terms, factor: Node) -> Terms:
        """`terms − factor × base`, which holds no effects."""
        scale = Term(np.array(-1.0), np.array(self.algebra.feature(factor)), NONE)
        rest = [t for t in [*terms, *(self.algebra.product(scale, t) for t in base)] if (t.latent < 0).all()]
        values = self(rest)
        if np.ptp(values) <= 1e-12 * sum(np.abs(self([t])).max() for t in rest):
            return [Term(np.array(1.0), np.array(self.algebra.feature(self.first_row(rest))), NONE)]
        return rest


def _quotient(above: Node, below: Node) -> Node:
    """With common factors cancelled, so that it stays finite as a scale goes to zero."""

    def factors(node: Node) -> list[Node]:
        if node.op == "neg":
            return [const(-1), *factors(node.args[0])]
        return [f for a in node.args for f in factors(a)] if node.op == "mul" else [node]

    top = Counter(factors(above))
    bottom = Counter(factors(below))
    return math.prod((top - bottom).elements(), start=ONE) / math.prod((bottom - top).elements(), start=ONE)


def cut(algebra: Algebra, name: str, density: Tensor, observed: bool = True) -> Rows:
    """Flatten a tensor of log densities. Leaves that differ only by a factor and an offset share a channel."""
    rows = Rows(name, math.prod(density.shape), observed, density.node)

    def flat(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, density.shape).ravel() if array.ndim else array

    def fixed(terms: Terms) -> Node:
        if all(term.coefficient.ndim == term.feature.ndim == 0 for term in terms):
            return total(algebra.features[int(term.feature)] * float(term.coefficient) for term in terms)
        for k, known in enumerate(rows.fixed):
            if not _difference(terms, known, 1):
                return var("fixed", k)
        rows.fixed.append(terms)
        return var("fixed", len(rows.fixed) - 1)

    def latent(terms: Terms) -> Node:
        for k, known in enumerate(rows.latent):
            for sign in (1, -1):
                rest = _difference(terms, known, sign)
                if all((term.latent < 0).all() for term in rest):
                    return sign * var("latent", k) + fixed(rest)
            if (factor := probe.multiple(terms, known)) is not None:
                return factor * var("latent", k) + fixed(probe.remainder(terms, known, factor))
        sign = -1 if all((t.coefficient <= 0).all() for t in terms if (t.latent >= 0).any()) else 1
        rows.latent.append([term._replace(coefficient=sign * term.coefficient) for term in terms])
        return sign * var("latent", len(rows.latent) - 1)

    def data(leaf: Data | ResponseLeaf) -> Node:
        (values,) = map(flat, vars(leaf).values())
        for k, known in enumerate(rows.data):
            if type(known) is type(leaf) and _equal(*vars(known).values(), values):  # type: ignore[call-arg]
                return var("data", k)
        rows.data.append(type(leaf)(values))
        return var("data", len(rows.data) - 1)

    def precedence(v: Node) -> tuple[int, int]:
        """The effect that was declared first has the first channel, and has it in its simplest multiple."""
        terms = [t for t in getattr(algebra.leaves[v], "terms", ()) if (t.latent >= 0).any()]
        earliest = min((int(t.latent[t.latent >= 0].min()) for t in terms), default=-1)
        return earliest, max((len(walk([algebra.features[t.feature.flat[0]]])) for t in terms), default=0)

    new = {}
    probe = _Probe(algebra)
    for v in sorted((v for v in walk([density.node]) if v.op == "var"), key=precedence):
        leaf = algebra.leaves[v]
        if isinstance(leaf, Linear):
            new[v] = (latent if leaf.has_latents else fixed)([Term(*map(flat, term)) for term in leaf.terms])
        else:
            new[v] = data(leaf)
    (rows.tail,) = substitute([density.node], new)

    # What is the same in every row was written into the tail; each parameter left there becomes a channel.
    shared = {}
    for v in (v for v in walk([rows.tail]) if v.op == "var" and v.payload[0] == "theta"):
        rows.fixed.append([Term(np.array(1.0), np.array(algebra.feature(v)), NONE)])
        shared[v] = var("fixed", len(rows.fixed) - 1)
    (rows.tail,) = substitute([rows.tail], shared)
    return rows
