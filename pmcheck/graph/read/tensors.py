"""Symbolic tensors: one scalar expression for all elements, over leaves that hold an array each.

A leaf is data, an index into the responses, or a sum of terms `coefficient × feature × latent`, where a feature is a
function of the parameters alone. Indexing, reshaping and stacking act on the leaves' arrays, so the cost of reading a
model grows with its rows only as NumPy's does.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmcheck.kernels.expr import ONE, ZERO, Node, apply, const, evaluate, substitute, switch, total, var, walk
from pmcheck.limits import MAX_PARAMETERS

MAX_TERMS = 1000
"""In one row's sum. Each becomes a column of the design, with a number for every row."""
MAX_DISTINCT = 20_000
"""Entries of a matrix that each get an expression of their own. They are built one by one in Python."""
MAX_FEATURES = MAX_PARAMETERS
"""Elements of a function of the parameters that become features. A model has no more parameters than this."""
FEW_WEIGHTS = 4
"""More fractional weights than this are taken for a covariate, whose values must stay in the data."""
SPARSE_ROWS = 4
"""A matrix of weights with more rows than this is taken for a design, and is worth searching for zeros."""
NONE = np.array(-1)


class Unreadable(Exception):
    """Part of the graph is beyond the reader. The caller adds the name of the variable."""


READING_ERRORS = Unreadable, NotImplementedError, RecursionError, ValueError, TypeError, LookupError
"""What an operator may raise when it is given symbols in place of numbers."""


class Term(NamedTuple):
    """Three arrays that broadcast together. Feature 0 is the constant 1, and latent −1 is none."""

    coefficient: np.ndarray
    feature: np.ndarray
    latent: np.ndarray


@dataclass(frozen=True, eq=False)
class Data:
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class ResponseLeaf:
    index: np.ndarray


@dataclass(frozen=True, eq=False)
class Linear:
    terms: tuple[Term, ...]

    @functools.cached_property
    def has_latents(self) -> bool:
        return any((term.latent >= 0).any() for term in self.terms)


Leaf = Data | ResponseLeaf | Linear


@dataclass(frozen=True)
class Tensor:
    node: Node
    shape: tuple[int, ...]


def squash(array: np.ndarray) -> np.ndarray:
    """Shrink every axis along which the array is constant."""
    for axis, length in enumerate(array.shape):
        if length > 1:
            first = array.take([0], axis)
            if (array.take([-1], axis) == first).all() and (array == first).all():
                array = first
    return array.reshape(()) if array.size == 1 else array


def _arrays(leaf: Leaf) -> list[np.ndarray]:
    if isinstance(leaf, Linear):
        return [array for term in leaf.terms for array in term]
    return [leaf.values if isinstance(leaf, Data) else leaf.index]


class Algebra:
    """The leaves and features of one model, and arithmetic on tensors made of them."""

    def __init__(self, data_sizes: Sequence[int]) -> None:
        self.leaves: dict[Node, Leaf] = {}
        self.features: list[Node] = [ONE]
        self._feature_ids: dict[Node, int] = {ONE: 0}
        self._data_sizes = set(data_sizes)

    def leaf(self, leaf: Leaf) -> Node:
        if isinstance(leaf, Linear):
            leaf = self._tidy(leaf.terms)
        if isinstance(leaf, Data):
            leaf = Data(squash(leaf.values))
            if leaf.values.ndim == 0:
                return const(float(leaf.values))
        node = var("leaf", len(self.leaves))
        self.leaves[node] = leaf
        return node

    def _absorbed(self, term: Term) -> Term:
        """A constant factor belongs to the feature, so that coefficients hold covariates alone."""
        size = abs(float(term.coefficient)) if term.coefficient.ndim == 0 else 1.0
        if size == 1 or term.feature.size > MAX_TERMS or not term.feature.all():
            return term
        ids = [self.feature(self.features[k] * size) for k in term.feature.flat]
        return Term(term.coefficient / size, np.reshape(ids, term.feature.shape), term.latent)

    def _tidy(self, terms: Sequence[Term]) -> Linear | Data:
        merged: dict[object, Term] = {}
        for k, term in enumerate(terms):
            term = Term(*map(squash, term))
            key = (int(term.feature), int(term.latent)) if term.feature.ndim == term.latent.ndim == 0 else k
            if key in merged:
                term = term._replace(coefficient=merged[key].coefficient + term.coefficient)
            merged[key] = term
        kept = tuple(self._absorbed(term) for term in merged.values() if term.coefficient.any())
        if len(kept) > MAX_TERMS:
            raise Unreadable(f"it adds up more than {MAX_TERMS} terms in each row")
        if all(not term.feature.any() and (term.latent < 0).all() for term in kept):
            return Data(np.asarray(sum(term.coefficient for term in kept), dtype=float))
        return Linear(kept)

    def data(self, values: np.ndarray) -> Tensor:
        return Tensor(self.leaf(Data(np.asarray(values, dtype=float))), np.shape(values))

    def linear(self, terms: Sequence[Term], shape: tuple[int, ...]) -> Tensor:
        return Tensor(self.leaf(Linear(tuple(terms))), shape)

    def feature(self, node: Node) -> int:
        if node not in self._feature_ids:
            self._feature_ids[node] = len(self.features)
            self.features.append(node)
        return self._feature_ids[node]

    def terms(self, tensor: Tensor) -> tuple[Term, ...] | None:
        """The tensor as a sum of terms, if it is one."""
        leaf = Data(np.array(tensor.node.payload)) if tensor.node.op == "const" else self.leaves.get(tensor.node)
        if isinstance(leaf, Data):
            return (Term(leaf.values, np.array(0), NONE),)
        return leaf.terms if isinstance(leaf, Linear) else None

    def has_latents(self, tensor: Tensor) -> bool:
        return any(isinstance(leaf := self.leaves[v], Linear) and leaf.has_latents for v in tensor.node.variables)

    def has_responses(self, tensor: Tensor) -> bool:
        return any(isinstance(self.leaves[v], ResponseLeaf) for v in tensor.node.variables)

    def without_latents(self, tensor: Tensor) -> Tensor:
        """A sum of terms, with every latent at zero."""
        if (terms := self.terms(tensor)) is None:
            raise Unreadable("it subtracts the mean of a function of its effects that is not linear")
        return self.linear(
            [Term(np.where(t.latent < 0, t.coefficient, 0.0), t.feature, NONE) for t in terms], tensor.shape
        )

    def _compact_shape(self, tensor: Tensor) -> tuple[int, ...]:
        return np.broadcast_shapes(*(a.shape for v in tensor.node.variables for a in _arrays(self.leaves[v])))

    def to_nodes(self, tensor: Tensor) -> np.ndarray:
        """Each element of a function of the parameters, as an expression of its own."""
        if self.has_latents(tensor) or self.has_responses(tensor):
            raise Unreadable("it has a matrix that depends on the random effects or on the responses")
        shape = self._compact_shape(tensor)
        leaves = {v: self.leaves[v] for v in walk([tensor.node]) if v.op == "var"}
        columns = [np.broadcast_to(a, shape).ravel() for leaf in leaves.values() for a in _arrays(leaf)]
        rows = np.column_stack(columns or [np.zeros(1)])
        distinct, inverse = np.unique(rows, axis=0, return_inverse=True) if shape else (rows, np.zeros(1, int))
        if len(distinct) > MAX_DISTINCT:
            raise Unreadable("it has a matrix with too many distinct entries, as a Gaussian process has")
        nodes = np.empty(len(distinct), dtype=object)
        for k, row in enumerate(distinct):
            numbers = iter(row)
            values = {}
            for v, leaf in leaves.items():
                if isinstance(leaf, Linear):
                    triples = [(next(numbers), next(numbers), next(numbers)) for _ in leaf.terms]
                    values[v] = total(self.features[int(f)] * c for c, f, _ in triples)
                else:
                    values[v] = const(next(numbers))
            (nodes[k],) = substitute([tensor.node], values)
        return np.broadcast_to(nodes[inverse.ravel()].reshape(shape), tensor.shape)

    def from_nodes(self, nodes: np.ndarray) -> Tensor:
        def each(function: Callable[[Node], float], dtype: type) -> np.ndarray:
            return np.array([function(node) for node in nodes.flat], dtype=dtype).reshape(nodes.shape)

        coefficient = each(lambda node: node.payload if node.op == "const" else 1.0, float)
        feature = each(lambda node: 0 if node.op == "const" else self.feature(node), int)
        return self.linear([Term(coefficient, feature, NONE)], nodes.shape)

    def settle(self, tensor: Tensor) -> Tensor:
        """Turn a small function of the parameters into features. Anything with an element for each row stays."""
        if self.has_latents(tensor) or self.has_responses(tensor):
            return tensor
        shape = self._compact_shape(tensor)
        size = math.prod(shape)
        weights = [t.coefficient for v in tensor.node.variables for t in getattr(self.leaves[v], "terms", ())]
        has_covariate = (w.size > FEW_WEIGHTS and (w != np.round(w)).any() for w in weights)
        if size > MAX_FEATURES or size in self._data_sizes or any(has_covariate):
            return tensor
        return Tensor(self.from_nodes(self.to_nodes(Tensor(tensor.node, shape))).node, tensor.shape)

    def combine(self, function: Callable[..., Node], tensors: Sequence[Tensor], sealed: bool = False) -> Tensor:
        """Apply a scalar function. Unless `sealed`, affine results are kept as sums of terms."""
        shape = np.broadcast_shapes(*(t.shape for t in tensors))
        node = function(*(t.node for t in tensors))
        leaves = {v: self.leaves[v] for v in node.variables}
        if node.args and all(isinstance(leaf, Data) for leaf in leaves.values()):
            (values,) = evaluate([node], {v: _arrays(leaf)[0] for v, leaf in leaves.items()})
            return Tensor(self.data(values).node, shape)
        if sealed or not node.args:
            return Tensor(node, shape)
        terms = self._affine(node, shape)
        return self.settle(Tensor(node, shape)) if terms is None else self.linear(terms, shape)

    def _affine(self, node: Node, shape: tuple[int, ...]) -> Sequence[Term] | None:
        if not node.args:
            return self.terms(Tensor(node, shape))
        if node.op == "div":  # a reciprocal: of data, of a small function of the parameters, or not affine
            below = self.leaves.get(node.args[1])
            if isinstance(below, Data):
                with np.errstate(divide="ignore"):
                    return self.terms(self.data(1 / below.values))
            return self.terms(self.settle(Tensor(node, shape)))
        if node.op not in ("add", "mul", "neg"):
            return None
        parts = [self._affine(a, shape) for a in node.args]
        first = parts[0]
        last = parts[-1]
        if first is None or last is None:
            return None
        if node.op == "neg":
            return [term._replace(coefficient=-term.coefficient) for term in first]
        if node.op == "add":
            return [*first, *last]
        for scale, other in ((first, last), (last, first)):
            if len(scale) > 1:
                scale = self.terms(self.settle(self.linear(scale, shape))) or scale
            if len(scale) == 1 and (scale[0].latent < 0).all():
                return [self.product(scale[0], term) for term in other]
        return None

    def product(self, scale: Term, term: Term) -> Term:
        if not scale.feature.any() or not term.feature.any():
            return Term(scale.coefficient * term.coefficient, scale.feature + term.feature, term.latent)
        n = len(self.features)
        pairs = np.asarray(scale.feature * n + term.feature)
        distinct, inverse = np.unique(pairs, return_inverse=True)
        ids = np.array([self.feature(self.features[k // n] * self.features[k % n]) for k in distinct])
        return Term(scale.coefficient * term.coefficient, np.asarray(ids[inverse]).reshape(pairs.shape), term.latent)

    def rearrange(self, tensor: Tensor, move: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> Tensor:
        """Apply `move` to every array of the tensor, each padded to the tensor's number of axes."""

        def moved(array: np.ndarray) -> np.ndarray:
            if array.ndim == 0:
                return array
            return np.asarray(move(array.reshape((1,) * (len(tensor.shape) - array.ndim) + array.shape)))

        new = {}
        for v in (v for v in walk([tensor.node]) if v.op == "var"):
            leaf = self.leaves[v]
            if any(array.ndim for array in _arrays(leaf)):
                if isinstance(leaf, Linear):
                    new[v] = self.leaf(Linear(tuple(Term(*map(moved, term)) for term in leaf.terms)))
                else:
                    new[v] = self.leaf(type(leaf)(moved(_arrays(leaf)[0])))
        return Tensor(substitute([tensor.node], new)[0], shape)

    def gather(self, tensor: Tensor, index: np.ndarray) -> Tensor:
        """The elements at the given flat positions."""
        if not tensor.shape:
            return Tensor(tensor.node, index.shape)
        if not index.size:
            return Tensor(ZERO, index.shape)
        places = [squash(np.asarray(p)) for p in np.unravel_index(index, tensor.shape)]
        return self.rearrange(
            tensor, lambda a: a[tuple(p if n > 1 else 0 for p, n in zip(places, a.shape, strict=True))], index.shape
        )

    def unstack(self, tensor: Tensor, axis: int) -> list[Tensor]:
        if tensor.shape[axis] > MAX_TERMS:
            raise Unreadable(f"it combines {tensor.shape[axis]} elements that depend on the parameters into each row")
        shape = tensor.shape[:axis] + tensor.shape[axis + 1 :]
        return [
            self.rearrange(tensor, functools.partial(_slice, k=k, axis=axis), shape) for k in range(tensor.shape[axis])
        ]

    def choose(self, which: np.ndarray, options: Sequence[Tensor]) -> Tensor:
        """For each element, that of the option that `which` names."""
        shape = np.broadcast_shapes(which.shape, *(option.shape for option in options))
        used = [(which == k, option) for k, option in enumerate(options) if (which == k).any()]
        sums = [self.terms(option) for _, option in used]
        if all(terms is not None for terms in sums):
            masked = [_masked(t, mask) for (mask, _), terms in zip(used, sums, strict=True) for t in terms or ()]
            return self.linear(masked, shape)
        *others, node = self._sharing_leaves(used)
        for (mask, _), other in zip(used, others, strict=False):
            node = switch(self.data(mask).node, other, node)
        return Tensor(node, shape)

    def _sharing_leaves(self, options: Sequence[tuple[np.ndarray, Tensor]]) -> list[Node]:
        """Each option is used only under its mask, and elsewhere must neither link rows nor give them covariates. So
        the options' first sums become one sum, their second sums another, and so on."""
        merged: dict[tuple[bool, int], list[Term]] = defaultdict(list)
        keys: list[dict[Node, tuple[bool, int]]] = []
        for mask, option in options:
            keys.append({})
            for v in walk([option.node]) if len(options) > 1 else ():
                leaf = self.leaves.get(v)
                if isinstance(leaf, Linear) and (leaf.has_latents or any(t.coefficient.ndim for t in leaf.terms)):
                    key = keys[-1][v] = leaf.has_latents, sum(kind == leaf.has_latents for kind, _ in keys[-1].values())
                    merged[key] += [_masked(term, mask) for term in leaf.terms]
        leaves = {key: self.leaf(Linear(tuple(terms))) for key, terms in merged.items()}
        pairs = zip(options, keys, strict=True)
        return [substitute([option.node], {v: leaves[key] for v, key in own.items()})[0] for (_, option), own in pairs]

    def _redone(self, tensor: Tensor) -> Tensor:
        """Built anew, step by step. One slice of a product may be affine where the whole was not, as the weight of one
        basis function is, with its spectral density."""
        new: dict[Node, Tensor] = {}
        for node in walk([tensor.node]):
            if node.args:
                new[node] = self.combine(functools.partial(apply, node.op), [new[a] for a in node.args])
            else:
                new[node] = Tensor(node, self._compact_shape(Tensor(node, ())))
        return Tensor(new[tensor.node].node, tensor.shape)

    def sum(self, tensor: Tensor, axis: int, sealed: bool = False) -> Tensor:
        terms = self.terms(tensor)
        shape = tensor.shape[:axis] + tensor.shape[axis + 1 :]
        if terms is None:
            parts = self.unstack(tensor, axis)
            if parts and not sealed and self.has_latents(tensor) and self.terms(self._redone(parts[0])) is not None:
                sums = [self.terms(self._redone(part)) for part in parts]
                if all(terms is not None for terms in sums):
                    return self.linear([term for terms in sums for term in terms or ()], shape)
            return self.combine(lambda *x: total(x), parts, sealed) if parts else Tensor(ZERO, shape)
        return self.linear([piece for term in terms for piece in _spread(term, tensor.shape, axis)], shape)


def _masked(term: Term, mask: np.ndarray) -> Term:
    return Term(np.where(mask, term.coefficient, 0.0), term.feature, np.where(mask, term.latent, -1))


def _slice(array: np.ndarray, k: int, axis: int) -> np.ndarray:
    return np.array(np.moveaxis(array, axis, 0)[k if array.shape[axis] > 1 else 0], order="C")


def _spread(term: Term, shape: tuple[int, ...], axis: int) -> list[Term]:
    """A term summed along an axis. A sparse one, such as an indicator matrix times effects, keeps its non-zeros."""
    arrays = [a.reshape((1,) * (len(shape) - a.ndim) + a.shape) for a in term]
    weight = arrays[0]
    length = shape[axis]
    if arrays[1].shape[axis] == arrays[2].shape[axis] == 1:
        summed = weight.sum(axis) * (length // weight.shape[axis])
        return [Term(np.asarray(summed), _slice(arrays[1], 0, axis), _slice(arrays[2], 0, axis))]
    count = int(np.count_nonzero(weight, axis).max()) if weight.shape[axis] > 1 else length
    if count > MAX_TERMS:
        raise Unreadable(f"it adds up {count} parameters or effects in each row")
    if count < length and arrays[2].shape[axis] > 1 and weight.size > SPARSE_ROWS * length:
        order = np.argsort(weight == 0, axis, kind="stable").take(range(count), axis)
        arrays = [np.take_along_axis(a, order, axis) if a.shape[axis] > 1 else a for a in arrays]
        arrays[2] = np.where(arrays[0] != 0, arrays[2], -1)
        length = count
    return [Term(*(_slice(a, k, axis) for a in arrays)) for k in range(length)]
