"""Evaluate a pytensor graph on symbolic tensors, so that it becomes one expression for all rows."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from scipy import sparse

from pmcheck.graph.evaluate.program import UNCHANGED, flags_behind, inner_graph, leaf_value, runner
from pmcheck.graph.read.tensors import Algebra, Data, Tensor, Unreadable, squash
from pmcheck.kernels import matrices
from pmcheck.kernels.expr import ONE, Node, apply, const, switch, total
from pmcheck.kernels.scalar_ops import scalar_node
from pmcheck.limits import MAX_CATEGORIES, MAX_MATRIX

MAX_DENSE_CELLS = 50_000_000
"""Of a sparse matrix that is written out in full, which then takes 400 MB."""
DISTANT_BOUND = 1e30
"""Stands for an infinite bound: no density reaches it, and its powers in a derivative are still finite."""
_SELECTING = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "ExtractDiag", "Repeat", "Split"}
_SELECTING |= {"JoinDims", "SplitDims"}
_UPDATING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1", "FillDiagonal"}
_REDUCTIONS: dict[str, Callable[[Node, Node], Node]] = {
    "Mul": lambda a, b: a * b,
    "AND": lambda a, b: apply("and", a, b),
    "OR": lambda a, b: apply("or", a, b),
    "Maximum": lambda a, b: switch(apply("lt", a, b), b, a),
    "Minimum": lambda a, b: switch(apply("lt", b, a), b, a),
}


def _positions(shape: tuple[int, ...], offset: int = 0) -> np.ndarray:
    return np.arange(offset, offset + math.prod(shape)).reshape(shape)


def _end_to_end(sources: Sequence[Tensor]) -> list[np.ndarray]:
    """The positions of each source's elements, with the sources laid end to end."""
    offsets = np.cumsum([0] + [math.prod(source.shape) for source in sources]).tolist()
    return [_positions(source.shape, offset) for source, offset in zip(sources, offsets, strict=False)]


def rescalings(variable: Variable) -> Iterator[Variable]:
    """The variable and those before it, for as long as each is just the previous one times a number."""
    while type(getattr(variable.owner and variable.owner.op, "scalar_op", None)).__name__ in ("Neg", "Mul", "TrueDiv"):
        is_number = [
            all(v.type.broadcastable) and all(isinstance(r, Constant) for r in graph_inputs([v]))
            for v in variable.owner.inputs
        ]
        if is_number.count(False) != 1:
            return
        yield variable
        variable = variable.owner.inputs[is_number.index(False)]


class Interpreter:
    """Values are NumPy arrays where they are known and `Tensor`s where they are not.

    `aliases` defines variables in terms of others. Variables in `sealed` belong to a density's own formula, and are
    left as expressions of the distribution's parameters. Those in `averages` are sums over effects that sum to zero.
    """

    def __init__(self, algebra: Algebra, aliases: Mapping[Variable, Variable]) -> None:
        self.algebra = algebra
        self.values: dict[Variable, Any] = {}
        self.aliases = dict(aliases)
        self.sealed: set[Variable] = set()
        self.averages: set[Variable] = set()

    def tensor(self, variable: Variable) -> Tensor:
        return self._lift(self.value(variable))

    def _lift(self, value: Any) -> Tensor:
        return value if isinstance(value, Tensor) else self.algebra.data(value)

    def value(self, variable: Variable) -> Any:
        if variable not in self.values:
            node = variable.owner
            if variable in self.aliases:
                self.values[variable] = self.value(self.aliases[variable])
            elif isinstance(variable, Constant | SharedVariable):
                self.values[variable] = leaf_value(variable)
            elif node is None or hasattr(node.op, "ndim_supp"):
                raise Unreadable("it depends on a random quantity that is not a variable of the model")
            else:
                with np.errstate(all="ignore"):
                    self.values.update(zip(node.outputs, self._apply(node), strict=True))
        return self.values[variable]

    def _apply(self, node: Any) -> Sequence[Any]:
        op = node.op
        name = type(node.op).__name__
        if name == "CheckParameterValue":
            return [self._checked(node)]
        if isinstance(op, OpFromGraph):
            return [self.value(v) for v in inner_graph(op, node.inputs)[1]]
        if (
            name == "Shape"
            and getattr((law := node.inputs[0].owner) and law.op, "ndim_supp", None) == 0
            and hasattr(law.op, "rng_fn")
        ):
            size = self.value(law.op.size_param(law))  # PyMC 5's mixtures ask this of their components
            shapes = [self.value(v).shape for v in law.op.dist_params(law)]
            return [np.array(np.broadcast_shapes(*shapes) if size is None else size, dtype="int64")]
        if name in UNCHANGED:
            return [self.value(node.inputs[0])]
        if type(getattr(op, "scalar_op", None)).__name__ in ("Erf", "Erfc"):  # a probit's −√2 is no part of an effect
            self.sealed.update(rescalings(node.inputs[0]))
        values = [self.value(v) for v in node.inputs]
        if not any(isinstance(v, Tensor) for v in values):
            return runner(node)(*values)
        if any(map(sparse.issparse, values)):
            if name not in ("Dot", "StructuredDot") or max(math.prod(v.shape) for v in values) > MAX_DENSE_CELLS:
                raise Unreadable("it uses a sparse matrix")
            return [self._dot(*(self._lift(v.toarray() if sparse.issparse(v) else v) for v in values))]
        x = values[0]
        sealed = node.outputs[0] in self.sealed
        if isinstance(op, Elemwise):
            return [self._elementwise(node, values, sealed)]
        if node.outputs[0] in self.averages:
            return [self._reduce(op, self.algebra.without_latents(x), sealed)]
        if isinstance(op, CAReduce):
            return [self._reduce(op, x, sealed)]
        if name in ("Shape", "Shape_i"):
            return [np.array(x.shape if name == "Shape" else x.shape[op.i], dtype="int64")]
        if name == "DimShuffle":
            return [self._shuffle(x, op.new_order)]
        if name == "Alloc":
            return [Tensor(x.node, tuple(int(n) for n in values[1:]))]
        core = op.core_op if isinstance(op, Blockwise) else op
        if type(core).__name__ in _SELECTING:
            return self._select(node, values)
        if name in _UPDATING:
            return [self._update(node, values)]
        if name in ("Join", "MakeVector"):
            return [self._join(node, values)]
        if name == "IfElse":
            return [
                self._either(self._lift(x), *pair) for pair in zip(values[1:], values[1 + op.n_outs :], strict=False)
            ]
        if name == "SortOp":
            return [self._sort(x, int(values[1] if len(values) > 1 else op.axis))]
        if name == "CumOp":
            return [self._cumulative(op, x)]
        if name in ("Softmax", "LogSoftmax"):
            return [self._softmax(op, x, name == "LogSoftmax")]
        if type(core).__name__ == "BlockDiagonal":
            return [self._block_diagonal(node, values)]
        return [self._matrix(core, [self._lift(v) for v in values])]

    def _elementwise(self, node: Any, values: list[Any], sealed: bool) -> Tensor:
        if type(node.op.scalar_op).__name__ in ("Add", "Sub"):
            # An infinite bound less a mean would make derivatives ∞ × 0. A very distant one gives the same density.
            values = [
                v if isinstance(v, Tensor) else np.where(np.isinf(v) & sealed, np.sign(v * 1.0) * DISTANT_BOUND, v)
                for v in values
            ]
        tensors = [self._lift(v) for v in values]
        if type(node.op.scalar_op).__name__ == "Switch" and not isinstance(values[0], Tensor) and not sealed:
            return self.algebra.choose(np.asarray(values[0] == 0, dtype=int), tensors[1:])
        if type(node.op.scalar_op).__name__ == "Add" and not sealed:
            # PyMC flattens the sums inside a censored law. A predictor must stay whole beside a term that bends it.
            affine = [t for t in tensors if self.algebra.terms(t) is not None]
            if 1 < len(affine) < len(tensors):
                others = [t for t in tensors if self.algebra.terms(t) is None]
                tensors = [self.algebra.combine(lambda *x: total(x), affine), *others]
        return self.algebra.combine(lambda *args: scalar_node(node, args), tensors, sealed)

    def _checked(self, node: Any) -> Tensor:
        """An invalid parameter makes its own element impossible, where PyMC's check would spoil them all."""
        value = self.tensor(node.inputs[0])
        valid = ONE
        for condition in (self.tensor(c) for flag in node.inputs[1:] for c in flags_behind(flag)):
            while len(condition.shape) > len(value.shape) or any(
                n not in (1, m) for n, m in zip(condition.shape[::-1], value.shape[::-1], strict=False)
            ):
                parts = self.algebra.unstack(condition, len(condition.shape) - 1)
                condition = Tensor(functools.reduce(_REDUCTIONS["AND"], [p.node for p in parts], ONE), parts[0].shape)
            valid = apply("and", valid, condition.node)
        return Tensor(switch(valid, value.node, -math.inf), value.shape)

    def _reduce(self, op: Any, x: Tensor, sealed: bool) -> Tensor:
        name = type(op.scalar_op).__name__.removeprefix("Scalar")
        for axis in sorted(range(len(x.shape)) if op.axis is None else op.axis, reverse=True):
            if name == "Add":
                x = self.algebra.sum(x, axis, sealed)
            elif name in _REDUCTIONS:
                parts = self.algebra.unstack(x, axis)
                x = self.algebra.combine(lambda *v: functools.reduce(_REDUCTIONS[name], v), parts, sealed)
            else:
                raise Unreadable(f"it uses the reduction {op}")
        return x

    def _shuffle(self, x: Tensor, order: Sequence[Any]) -> Tensor:
        kept = [axis for axis in order if axis != "x"]
        shape = tuple(1 if axis == "x" else x.shape[axis] for axis in order)
        if list(order[len(order) - len(x.shape) :]) == list(range(len(x.shape))):
            return Tensor(x.node, shape)
        axes = kept + [axis for axis in range(len(x.shape)) if axis not in kept]
        return self.algebra.rearrange(
            x, lambda a: a.transpose(axes).reshape([1 if axis == "x" else a.shape[axis] for axis in order]), shape
        )

    def _select(self, node: Any, values: list[Any]) -> list[Tensor]:
        x = self._lift(values[0])
        unknown = [k for k, v in enumerate(values) if k and isinstance(v, Tensor)]
        if not unknown:
            return [self.algebra.gather(x, np.asarray(i)) for i in runner(node)(_positions(x.shape), *values[1:])]
        # The response picks the element, as in a categorical density: try each value that it can take.
        k = unknown[0]
        index = values[unknown[0]]
        if len(unknown) > 1 or self.algebra.has_latents(index) or not self.algebra.has_responses(index):
            raise Unreadable("it indexes an array by a parameter or an effect")
        result = const(math.nan)
        for choice in range(MAX_CATEGORIES + 1):
            try:
                (option,) = self._select(node, [*values[:k], np.full(index.shape, choice), *values[k + 1 :]])
            except IndexError:
                return [Tensor(result, option.shape)]
            result = switch(apply("eq", index.node, choice), option.node, result)
        raise Unreadable(f"it has more than {MAX_CATEGORIES} categories")

    def _assemble(self, sources: Sequence[Tensor], positions: np.ndarray) -> Tensor:
        """Elements picked from the sources laid end to end."""
        ends = np.cumsum([math.prod(source.shape) for source in sources])
        which = np.searchsorted(ends, positions, side="right")
        options = []
        for k, source in enumerate(sources):
            size = math.prod(source.shape)
            index = np.asarray(np.clip(positions - (ends[k] - size), 0, size - 1))
            options.append(self.algebra.gather(source, index) if size else Tensor(ONE, positions.shape))
        return self.algebra.choose(squash(np.asarray(which)), options)

    def _join(self, node: Any, values: list[Any]) -> Tensor:
        has_axis = type(node.op).__name__ == "Join" and not hasattr(node.op, "axis")
        sources = [self._lift(v) for v in values[has_axis:]]
        return self._assemble(sources, runner(node)(*values[:has_axis], *_end_to_end(sources))[0].astype(int))

    def _block_diagonal(self, node: Any, values: list[Any]) -> Tensor:
        """The operator fills in zeros between the blocks, so position 0 holds the number 0."""
        sources = [self._lift(v) for v in [0.0, *values]]
        return self._assemble(sources, runner(node)(*_end_to_end(sources)[1:])[0].astype(int))

    def _update(self, node: Any, values: list[Any]) -> Tensor:
        x = self._lift(values[0])
        y = self._lift(values[1])
        if any(isinstance(v, Tensor) for v in values[2:]):
            raise Unreadable("it indexes an array by a parameter, an effect or a response")
        run = runner(node)
        size = math.prod(x.shape)
        if getattr(node.op, "set_instead_of_inc", True):
            return self._assemble([x, y], run(_positions(x.shape), _positions(y.shape, size), *values[2:])[0])
        zeros = np.zeros(x.shape, dtype=int)
        if run(zeros.copy(), np.ones(y.shape, dtype=int), *values[2:])[0].max(initial=0) > 1:
            raise Unreadable("it adds several rows into one element")
        added = self._assemble([self._lift(0.0), y], run(zeros, _positions(y.shape, 1), *values[2:])[0])
        return self.algebra.combine(lambda a, b: a + b, [x, added])

    def _either(self, condition: Tensor, *branches: Any) -> Tensor:
        if branches[0].shape != branches[1].shape:
            raise Unreadable("it chooses between arrays of different shapes")
        return self.algebra.combine(switch, [condition, *map(self._lift, branches)])

    def _stack(self, parts: Sequence[Tensor], axis: int) -> Tensor:
        size = math.prod(parts[0].shape)
        return self._assemble(parts, np.stack([_positions(p.shape, k * size) for k, p in enumerate(parts)], axis))

    def _sort(self, x: Tensor, axis: int) -> Tensor:
        """By exchanges between neighbours, which are the same whatever the values."""
        axis %= len(x.shape)
        if x.shape[axis] > MAX_MATRIX:
            raise Unreadable(f"it sorts {x.shape[axis]} values")
        parts = self.algebra.unstack(x, axis)
        for sweep in range(len(parts)):
            for k in range(sweep % 2, len(parts) - 1, 2):
                pair = parts[k : k + 2]
                parts[k : k + 2] = [self.algebra.combine(_REDUCTIONS[end], pair) for end in ("Minimum", "Maximum")]
        return self._stack(parts, axis)

    def _cumulative(self, op: Any, x: Tensor) -> Tensor:
        if op.axis is None:
            x = self.algebra.gather(x, _positions(x.shape).ravel())
        axis = (op.axis or 0) % len(x.shape)
        if self.algebra.has_latents(x) and x.shape[axis] > MAX_MATRIX:
            if op.mode != "add" or self.algebra.terms(x) is None:
                raise Unreadable(f"it accumulates {x.shape[axis]} values that depend on the effects")
            last = [*(a for a in range(len(x.shape)) if a != axis), axis]
            sums = self._dot(self._shuffle(x, last), self._lift(np.tri(x.shape[axis]).T))
            return self._shuffle(sums, np.argsort(last).tolist())
        parts = self.algebra.unstack(x, axis)
        for k in range(1, len(parts)):
            parts[k] = self.algebra.combine(lambda a, b: a + b if op.mode == "add" else a * b, parts[k - 1 : k + 1])
        return self._stack(parts, axis)

    def _softmax(self, op: Any, x: Tensor, logarithm: bool) -> Tensor:
        axes = range(len(x.shape)) if op.axis is None else np.atleast_1d(op.axis) % len(x.shape)
        bottom = raised = Tensor(apply("exp", x.node), x.shape)
        for axis in sorted(axes, reverse=True):
            bottom = self.algebra.sum(bottom, axis, sealed=True)
        remaining = iter(range(len(bottom.shape)))
        bottom = self._shuffle(bottom, ["x" if axis in axes else next(remaining) for axis in range(len(x.shape))])
        node = x.node - apply("log", bottom.node) if logarithm else raised.node / bottom.node
        return self.algebra.settle(Tensor(node, x.shape))

    def _dot(self, a: Tensor, b: Tensor) -> Tensor:
        a_axes = len(a.shape)
        b_axes = len(b.shape)
        if a_axes > 1 and b_axes > 1:
            a = self._shuffle(a, [*range(a_axes), "x"])
            b = self._shuffle(b, [*range(b_axes - 2), "x", b_axes - 2, b_axes - 1])
        elif b_axes > 1:
            a = self._shuffle(a, [0, "x"])
        product = self.algebra.combine(lambda x, y: x * y, [a, b])
        return self.algebra.sum(product, len(product.shape) - (2 if b_axes > 1 else 1))

    def _matrix(self, op: Any, tensors: list[Tensor]) -> Tensor:
        name = type(op).__name__
        if name in ("Dot", "Dot22", "BatchedDot"):
            return self._dot(*tensors)
        operations = {"Cholesky": matrices.cholesky, "Det": matrices.determinant, "PosDefMatrix": matrices.is_positive}
        inverses = ("MatrixInverse", "Solve", "SolveTriangular")
        if name not in operations and name not in inverses:
            raise Unreadable(f"it uses the operator {name}")
        matrix = tensors[0]
        if matrix.shape[-1] > MAX_MATRIX and not isinstance(self.algebra.leaves.get(matrix.node), Data):
            raise Unreadable(
                f"it factorises a {matrix.shape[-1]} × {matrix.shape[-1]} covariance matrix, as a Gaussian process "
                "does (pm.gp.HSGP, a spline or a Gaussian random walk can take its place)"
            )
        nodes = self.algebra.to_nodes(matrix)
        if name == "SolveTriangular":
            used = np.tri(len(nodes.T), dtype=bool)
            nodes = np.where(used if op.lower else used.T, nodes, np.array(const(0), dtype=object))
        result = matrices.batched(operations.get(name, matrices.inverse), nodes)
        if name == "Cholesky" and not op.lower:
            result = result.swapaxes(-1, -2)
        solved = self.algebra.from_nodes(result)
        if len(tensors) == 1:
            return solved
        if op.b_ndim == 2:
            return self._dot(solved, tensors[1])
        column = self._dot(solved, self._shuffle(tensors[1], [*range(len(tensors[1].shape)), "x"]))
        return self._shuffle(column, range(len(column.shape) - 1))
