"""Run a pytensor graph at many points at once. Each array that differs between the points has one more, last axis.

Most of pytensor's operators do not mind that axis. Any other, such as a user's own, is called once for each point.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from scipy import special

from pmcheck.compat import CheckParameterValue
from pmcheck.graph.evaluate.program import SHAPES, UNCHANGED, Program, elementwise, flags_behind, inner_graph, runner
from pmcheck.graph.evaluate.scans import run_scan

Run = Callable[..., Sequence[Any]]
_REDUCTIONS = {
    "Add": np.add, "Mul": np.multiply, "AND": np.logical_and, "OR": np.logical_or,
    "Maximum": np.maximum, "Minimum": np.minimum,
}  # fmt: skip


def _lifted(values: Sequence[Any], varies: Sequence[bool]) -> list[Any]:
    """With an axis of length one for the arrays that are the same at every point."""
    return [value if moving else np.asarray(value)[..., None] for value, moving in zip(values, varies, strict=True)]


def _spread(values: Sequence[Any], varies: Sequence[bool], n_points: int) -> list[Any]:
    lifted = _lifted(values, varies)
    return [v if v.shape[-1] == n_points else np.broadcast_to(v, (*v.shape[:-1], n_points)) for v in lifted]


def _count(values: Sequence[Any], varies: Sequence[bool]) -> int:
    return max(value.shape[-1] for value, moving in zip(values, varies, strict=True) if moving)


def _checked(value: Any, *conditions: Any) -> list[Any]:
    """An invalid parameter makes its own element impossible, where PyMC's check would spoil every cluster."""
    for condition in conditions:
        if not condition.all():
            while condition.ndim > value.ndim or any(
                n not in (1, m) for n, m in zip(condition.shape[-2::-1], value.shape[-2::-1], strict=False)
            ):
                condition = condition.all(axis=-2)
            value = np.where(condition, value, -np.inf)
    return [value]


def _product(a: Any, b: Any, varies: Sequence[bool], ndims: Sequence[int]) -> Any:
    """Of vectors, matrices, or stacks of matrices."""
    if ndims[1] == 1 and not varies[0]:
        return a @ b
    a, b = (np.moveaxis(x, -1, 0) for x in _lifted([a, b], varies))
    if max(ndims) > 2:
        return np.moveaxis(a @ b, 0, -1)
    result = (a[:, None] if ndims[0] == 1 else a) @ (b[..., None] if ndims[1] == 1 else b)
    return np.moveaxis(result[:, 0 if ndims[0] == 1 else slice(None), 0 if ndims[1] == 1 else slice(None)], 0, -1)


def _along_longest(function: Run, values: Sequence[Any]) -> Sequence[Any]:
    """NumPy's inner loop runs over the last axis, which for one point and a few categories is far too short."""
    if values[0].ndim > 2 and max(value.shape[-1] for value in values) == 1:
        return [result.T for result in function(*(value.T for value in values))]
    return function(*values)


def _own_axes(axis: Any, ndim: int) -> tuple[int, ...]:
    return tuple(range(ndim)) if axis is None else tuple(int(a) % ndim for a in np.atleast_1d(axis))


def _on_first(node: Any) -> Run | None:
    """For an operator of which only the first input varies."""
    op = node.op
    name = type(op).__name__
    ndim = getattr(node.inputs[0], "ndim", 0)
    if name in SHAPES:
        return lambda x: [np.array(x.shape[:-1] if name == "Shape" else x.shape[op.i], dtype="int64")]
    if name == "DimShuffle":
        kept = [axis for axis in op.new_order if axis != "x"]
        order = [*kept, *(axis for axis in range(ndim) if axis not in kept), ndim]
        return lambda x: [x.transpose(order).reshape([1 if a == "x" else x.shape[a] for a in [*op.new_order, ndim]])]
    if isinstance(op, CAReduce) and (ufunc := _REDUCTIONS.get(type(op.scalar_op).__name__.removeprefix("Scalar"))):
        return lambda x: [ufunc.reduce(x, _own_axes(op.axis, ndim))]
    if name in ("Softmax", "LogSoftmax"):
        function = special.softmax if name == "Softmax" else special.log_softmax
        return lambda x: [function(x, _own_axes(op.axis, ndim))]
    if name == "CumOp" and op.axis is not None:
        return lambda x: [(np.cumsum if op.mode == "add" else np.cumprod)(x, op.axis % ndim)]
    if name == "Reshape":
        return lambda x, shape: [x.reshape(*shape, x.shape[-1])]
    if name == "Alloc":
        return lambda x, *shape: [np.broadcast_to(x, (*map(int, shape), x.shape[-1]))]
    return runner(node) if name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1") else None


def _scan(node: Any, varies: Sequence[bool]) -> Run | None:
    """Every state is taken to vary."""
    op = node.op
    info = op.info
    if info.as_while or info.n_mit_mot or info.n_untraced_sit_sot or varies[0]:
        return None
    flags = list(varies)
    n_past = sum(map(len, [*info.mit_sot_in_slices, *info.sit_sot_in_slices]))
    inner = [*op.outer_seqs(flags), *[True] * n_past, *op.outer_non_seqs(flags)]
    step = Batched(*inner_graph(op), inner)
    states = slice(1 + info.n_seqs, 1 + info.n_seqs + info.n_mit_sot + info.n_sit_sot)

    def run(*given: Any) -> list[Any]:
        values = list(given)
        values[states] = _spread(values[states], varies[states], _count(given, varies))
        return run_scan(op, step, values)

    return run


def _together(node: Any, varies: Sequence[bool]) -> Run | None:
    """A function for all points at once, if there is one."""
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    name = type(op).__name__
    if isinstance(op, CheckParameterValue):
        return lambda *values: _checked(
            *_spread(values[:1], varies[:1], _count(values, varies)), *_lifted(values, varies)[1:]
        )
    if name in UNCHANGED and varies[0]:
        return lambda value, *_: [value]
    if name in ("Dot", "Dot22", "BatchedDot") and all(hasattr(v.type, "broadcastable") for v in node.inputs):
        dense = not any("Sparse" in type(v.type).__name__ for v in node.inputs)
        return (lambda a, b: [_product(a, b, varies, [v.ndim for v in node.inputs])]) if dense else None
    if op is not node.op:
        return None
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        function = elementwise(node)
        return lambda *values: _along_longest(function, _lifted(values, varies))
    if name == "Scan":
        return _scan(node, varies)
    if name == "MakeVector":
        return lambda *values: [np.stack(_spread(values, varies, _count(values, varies)))]
    if name == "Join":
        first = int(not hasattr(op, "axis"))  # PyMC 5 gives the axis as an input
        return lambda *values: [
            np.concatenate(
                _spread(values[first:], varies[first:], _count(values, varies)),
                int(values[0] if first else op.axis) % node.outputs[0].ndim,
            )
        ]
    if name in ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1") and not any(varies[2:]):
        return _update(node, varies)
    return None if any(varies[1:]) else _on_first(node)


def _update(node: Any, varies: Sequence[bool]) -> Run:
    """The operator itself says which elements it changes, by selecting their positions."""
    op = node.op
    run = runner(node)

    def update(*values: Any) -> Sequence[Any]:
        x, y = _spread(values[:2], varies[:2], _count(values, varies))
        dtype = node.outputs[0].dtype
        if op.set_instead_of_inc:
            sources = np.arange(1, 1 + y[..., 0].size).reshape(y.shape[:-1])
            (source,) = run(np.zeros(x.shape[:-1], dtype=int), sources, *values[2:])
            result = x.astype(float if "float" in dtype else dtype)
            result[source > 0] = y.reshape(-1, y.shape[-1])[source[source > 0] - 1]
            return [result]
        return run(x.astype(float if "float" in dtype else dtype), y, *values[2:])

    return update


def _one_by_one(node: Any, varies: Sequence[bool]) -> Run:
    """An operator that fails at a point, as a solver may far out in the tails, gives NaN there.

    Neighbouring points often differ only in what it does not read, such as the effects. They share one call.
    """
    run = runner(node)

    def each(*values: Any) -> list[Any]:
        results: dict[int, Sequence[Any]] = {}
        failure = None
        n_points = _count(values, varies)
        repeats = np.arange(n_points) > 0
        for v in itertools.compress(values, varies):
            repeats[1:] &= (v[..., 1:] == v[..., :-1]).all(axis=tuple(range(v.ndim - 1)))
        for k in range(n_points):
            if repeats[k] and k - 1 in results:
                results[k] = results[k - 1]
                continue
            try:
                results[k] = run(
                    *(np.array(v[..., k]) if moving else v for v, moving in zip(values, varies, strict=True))
                )
            except (ArithmeticError, ValueError) as error:
                failure = error
        if not results:
            raise FloatingPointError(f"{node.op} failed: {failure}") from failure
        blanks = [np.full(np.shape(value), np.nan) for value in next(iter(results.values()))]
        return [np.stack([results.get(k, blanks)[j] for k in range(n_points)], axis=-1) for j in range(len(blanks))]

    return each


class Batched(Program):
    """A `Program` of which some inputs, and every output, have a last axis for the points."""

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        varies: Sequence[bool],
        aliases: Mapping[Variable, Variable] | None = None,
    ) -> None:
        super().__init__(inputs, outputs, aliases)
        self._varies = list(varies)
        self._varying = {1 + k for k, moving in enumerate(varies) if moving}
        for node, sources, targets in self._steps:
            if self._varying.intersection(sources) and type(node.op).__name__ not in SHAPES:
                self._varying.update(targets)

    @staticmethod
    def expanded(node: Any) -> Sequence[Variable] | None:
        if isinstance(node.op, CheckParameterValue):
            conditions = [condition for flag in node.inputs[1:] for condition in flags_behind(flag)]
            if conditions != node.inputs[1:]:
                return Apply(node.op, [node.inputs[0], *conditions], [node.outputs[0].type()]).outputs
        return Program.expanded(node)

    @classmethod
    def runner(cls, node: Any) -> Run:
        if isinstance(node.op, CheckParameterValue):
            return lambda *values: [_checked(*_lifted(values, [False] * len(values)))[0][..., 0]]
        return super().runner(node)

    def _runner_for(self, node: Any, sources: Sequence[int]) -> Run:
        varies = [source in self._varying for source in sources]
        return (_together(node, varies) or _one_by_one(node, varies)) if any(varies) else self.runner(node)

    @functools.cached_property
    def _outputs_vary(self) -> list[bool]:
        return [slot in self._varying for slot in self._outputs]

    def __call__(self, *inputs: Any, rng: np.random.Generator | None = None) -> list[Any]:
        return self._at_every_point(super().__call__(*inputs, rng=rng), inputs)

    def partial(self, *leading: Any) -> Callable[..., list[Any]]:
        finish = super().partial(*leading)
        return lambda *inputs: self._at_every_point(finish(*inputs), [*leading, *inputs])

    def _at_every_point(self, results: list[Any], inputs: Sequence[Any]) -> list[Any]:
        if all(self._outputs_vary):
            return results
        return _spread(results, self._outputs_vary, _count(inputs, self._varies))
