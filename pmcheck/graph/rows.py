"""Cut a row-wise log density into channels, which are affine in the effects, and a tail of channels and data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pmcheck.graph.tensors import NONE, Algebra, Data, Linear, Response, Tensor, Term
from pmcheck.symbolic.expr import Node, substitute, total, var, walk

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
    data: list[Data | Response] = field(default_factory=list)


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


def cut(algebra: Algebra, name: str, density: Tensor, observed: bool = True) -> Rows:
    """Flatten a tensor of log densities. Leaves that differ only by their sign and an offset share a channel."""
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
        rows.latent.append(terms)
        return var("latent", len(rows.latent) - 1)

    def data(leaf: Data | Response) -> Node:
        (values,) = map(flat, vars(leaf).values())
        for k, known in enumerate(rows.data):
            if type(known) is type(leaf) and _equal(*vars(known).values(), values):  # type: ignore[call-arg]
                return var("data", k)
        rows.data.append(type(leaf)(values))
        return var("data", len(rows.data) - 1)

    new = {}
    for v in (v for v in walk([density.node]) if v.op == "var"):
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
