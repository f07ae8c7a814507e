"""Run a pytensor graph with NumPy, without compiling it and without touching it."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.basic import BernoulliRV, BetaRV, CategoricalRV, NormalRV, StudentTRV
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pmcheck.compat import CheckParameterValue, MeasurableOp, MethodNotDefined, core_node
from pmcheck.graph.evaluate.scans import run_scan
from pmcheck.inputs.laws import COUNTS
from pmcheck.kernels.expr import NUMERIC

Runner = tuple[Callable[..., Sequence[Any]], list[int], list[int], list[int]]
RELABELLING = {"TensorFromXTensor", "XTensorFromTensor", "XRNGToRNG", "RNGToXRNG"}
SHAPES = ("Shape", "Shape_i")
UNCHANGED = {
    "ViewOp", "DeepCopyOp", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "Unbroadcast", "CheckAndRaise",
    "Assert", "DisconnectedGrad", "ZeroGrad", "SpecifyAssumptions", *RELABELLING,
}  # fmt: skip
"""Operators whose value is their first input."""


def _clip(x: Any, low: Any, high: Any) -> Any:
    """Where the bounds cross, pytensor takes the lower and NumPy the upper. Left censoring is clip(x, lower, x)."""
    return np.where(x < low, low, np.minimum(x, high))


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "Clip": _clip,
    "Add": lambda *x: functools.reduce(np.add, x),
    "Mul": lambda *x: functools.reduce(np.multiply, x),
    "Second": lambda x, y: np.broadcast_to(y, np.broadcast_shapes(np.shape(x), np.shape(y))),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Reciprocal": np.reciprocal,
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),  # three times as quick as SciPy's
    "Softplus": NUMERIC["softplus"],
    "Log1mexp": NUMERIC["log1mexp"],
}


def _bernoulli(rng: np.random.Generator, p: np.ndarray, size: tuple[int, ...] | None) -> np.ndarray:
    """By inversion from the likelier outcome, as NumPy's binomial does. That takes no number for a chance of zero."""
    if not (np.size(p) and np.min(p) > 0 and np.max(p) <= 1):
        return rng.binomial(1, p, size)
    levels = rng.random(np.shape(p) if size is None else size)
    return np.where(p <= 0.5, levels > 1 - p, levels <= p)


def _categorical(rng: np.random.Generator, p: np.ndarray, size: tuple[int, ...] | None) -> np.ndarray:
    levels = rng.uniform(size=p.shape[:-1] if size is None else size)
    return (p.cumsum(axis=-1) < np.expand_dims(levels, -1)).sum(axis=-1)


def _normal(rng: np.random.Generator, mean: np.ndarray, sd: np.ndarray, size: tuple[int, ...] | None) -> np.ndarray:
    if not np.size(sd) or not np.min(sd) > 0:
        return np.asarray(rng.normal(mean, sd, size))
    return mean + sd * rng.standard_normal(np.broadcast_shapes(np.shape(mean), np.shape(sd)) if size is None else size)


def _student(rng: np.random.Generator, nu: Any, centre: Any, scale: Any, size: tuple[int, ...] | None) -> np.ndarray:
    if not np.all(scale >= 0):
        raise ValueError("scale < 0")
    return centre + scale * rng.standard_t(nu, np.broadcast(nu, centre, scale).shape if size is None else size)


_QUICKER_DRAWS: dict[type, Callable[..., Any]] = {
    BernoulliRV: _bernoulli,
    CategoricalRV: _categorical,
    NormalRV: _normal,
    StudentTRV: _student,
    BetaRV: lambda rng, a, b, size: rng.beta(a, b, size).clip(1e-300, np.nextafter(1, 0)),
}
"""The same numbers as pytensor's, which goes through scipy.stats or row by row, and rounds a beta variable to 0 or 1,
where it has no density."""


def _is_zero_truncated(node: Any) -> bool:
    if type(node.op).__name__ != "TruncatedRV" or _base_kind(node) not in COUNTS:
        return False
    if not all(isinstance(v, Constant) for v in ancestors(node.inputs[-2:]) if v.owner is None):
        return False
    lower, upper = Program([], node.inputs[-2:])()
    return bool(np.all(lower == 1) and np.all(upper == np.inf))


def _base_kind(node: Any) -> str:
    return type(node.op.base_rv_op).__name__.removesuffix("RV")


def _positive_counts(node: Any) -> Callable[..., Sequence[Any]]:
    """PyMC draws them by rejection, which fails where a mean is near zero."""

    def draw(rng: Any, size: Any, *parameters: Any) -> list[Any]:
        shape = np.broadcast_shapes(() if size is None else tuple(size), *map(np.shape, parameters))
        values = COUNTS[_base_kind(node)].positive(rng, *(np.broadcast_to(each, shape) for each in parameters[:-2]))
        return [values if hasattr(output, "dtype") else rng for output in node.outputs]

    return draw


def leaf_value(variable: Variable) -> Any:
    """The present value of a constant or of `pm.Data`, copied so that later changes do not reach it."""
    return copy.deepcopy(variable.data) if isinstance(variable, Constant) else variable.get_value()


def inner_graph(op: Any, inputs: Sequence[Variable] | None = None) -> tuple[list[Variable], list[Variable]]:
    """A copy of the graph that an operator wraps, as its inputs and outputs. By default the inputs are new."""
    inputs = [v.type() for v in op.inner_inputs] if inputs is None else list(inputs)
    copies = dict(zip(op.inner_inputs, inputs, strict=True))
    for inner in op.fgraph.toposort():
        outputs = Apply(inner.op, [copies.get(v, v) for v in inner.inputs], [v.type() for v in inner.outputs]).outputs
        copies.update(zip(inner.outputs, outputs, strict=True))
    return inputs, [copies.get(v, v) for v in op.inner_outputs]


def flags_behind(flag: Variable) -> list[Variable]:
    """The elementwise conditions that PyMC has reduced to a single flag."""
    name = type(flag.owner.op).__name__ if flag.owner else ""
    if name in ("ScalarFromTensor", "MakeVector", "DimShuffle") or (name == "All" and not flag.ndim):
        return [condition for parent in flag.owner.inputs for condition in flags_behind(parent)]
    return [flag]


def elementwise(node: Any) -> Callable[..., Sequence[Any]]:
    """An `Elemwise` node with one output, for arrays of any shapes that broadcast."""
    scalar = node.op.scalar_op
    dtype = node.outputs[0].dtype
    named = _ELEMENTWISE.get(type(scalar).__name__)
    spec = getattr(scalar, "nfunc_spec", None)
    if named is None and spec and spec[1:] == (len(node.inputs), 1):
        named = getattr(special if spec[0].startswith("scipy") else np, spec[0].rpartition(".")[2], None)
    function = named or np.vectorize(scalar.impl, otypes=[dtype])
    if dtype.startswith("float"):  # NumPy would take the logarithm of a small integer in half precision
        return lambda *x: [np.asarray(function(*(np.asarray(v, dtype=float) for v in x)), dtype=float)]
    return lambda *x: [np.asarray(function(*x), dtype=dtype)]


def runner(node: Any) -> Callable[..., Sequence[Any]]:
    """A function from the values of a node's inputs to those of its outputs."""
    op = node.op
    if type(op).__name__ in RELABELLING:
        return lambda value: [value]
    if isinstance(op, CheckParameterValue):
        return lambda value, *conditions: [value if all(conditions) else np.full_like(value, -np.inf, dtype=float)]
    if isinstance(op, RandomVariable):
        sample = _QUICKER_DRAWS.get(type(op), op.rng_fn)

        def draw(rng: Any, size: Any, *parameters: Any) -> list[Any]:
            values = sample(rng, *parameters, None if size is None else tuple(size))
            return [rng, np.asarray(values, dtype=node.outputs[1].dtype)]

        return draw
    if _is_zero_truncated(node):
        return _positive_counts(node)
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        return elementwise(node)
    if type(op).__name__ == "Scan" and not op.info.n_mit_mot:
        step = Program(*inner_graph(op))
        return lambda *values: run_scan(op, step, values)
    return performer(node)


def _compiled(node: Any) -> Callable[..., Sequence[Any]]:
    """By pytensor's own linker. A loop runs in Python, since compiling it would take longer than it saves."""
    op = node.op
    inputs = [variable.type() for variable in node.inputs]
    if type(op).__name__ == "Scan":
        mode = "FAST_COMPILE"
        outputs = type(op)(*inner_graph(op), op.info, mode=mode).make_node(*inputs).outputs
    else:
        mode = None
        outputs = Apply(op, inputs, [variable.type() for variable in node.outputs]).outputs
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore", allow_input_downcast=True)


def _looped(node: Any) -> Callable[..., Sequence[Any]]:
    """A `Blockwise`, one block at a time. Its own loop compiles the inner operator, and mistakes a scalar index."""
    core = performer(core_node(node.op, node.inputs))
    n_axes = node.op.batch_ndim(node)

    def run(*values: Any) -> list[Any]:
        batch = np.broadcast_shapes(*(np.shape(value)[:n_axes] for value in values))
        arrays = [np.broadcast_to(value, batch + np.shape(value)[n_axes:]) for value in values]
        results = [core(*(array[at] for array in arrays)) for at in np.ndindex(batch)]
        return [np.reshape(blocks, batch + np.shape(blocks[0])) for blocks in zip(*results, strict=True)]

    return run


def performer(node: Any) -> Callable[..., Sequence[Any]]:
    """The same by the operator's own implementation: the one in Python, if it has one."""
    name = type(node.op).__name__
    if name == "IfElse":
        return lambda condition, *values: values[: node.op.n_outs] if condition else values[node.op.n_outs :]
    if name == "AllocEmpty":
        return lambda *shape: [np.zeros([int(n) for n in shape], dtype=node.outputs[0].dtype)]
    if name == "Scan":
        return _compiled(node)
    if name == "Blockwise" and not (node.op.gufunc_spec or getattr(node.op.core_op, "gufunc_spec", None)):
        return _looped(node)
    own = copy.copy(node)  # some operators keep scratch data on the node
    own.tag = copy.copy(node.tag)
    compiled: list[Callable[..., Sequence[Any]]] = []

    def perform(*values: Any) -> Sequence[Any]:
        storage: list[list[Any]] = [[None] for _ in own.outputs]
        try:
            own.op.perform(own, list(values), storage)
        except (MethodNotDefined, NotImplementedError):
            if isinstance(node.op, MeasurableOp):  # a law that has no way to draw
                raise
            compiled[:] = compiled or [_compiled(node)]
            return compiled[0](*values)
        return [cell[0] for cell in storage]

    return perform


class Program:
    """`outputs` as a function of `inputs`. `aliases` defines further free variables in terms of those."""

    @classmethod
    def runner(cls, node: Any) -> Callable[..., Sequence[Any]]:
        return runner(node)

    @staticmethod
    def expanded(node: Any) -> Sequence[Variable] | None:
        """Graphs to run in place of a node."""
        is_wrapper = isinstance(node.op, OpFromGraph) and not _is_zero_truncated(node)
        return inner_graph(node.op, node.inputs)[1] if is_wrapper else None

    def _runner_for(self, node: Any, sources: Sequence[int]) -> Callable[..., Sequence[Any]]:
        return self.runner(node)

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        aliases: Mapping[Variable, Variable] | None = None,
    ) -> None:
        self._n_inputs = len(inputs)
        self._values: list[Any] = [None] * (1 + len(inputs))  # the first is the random generator
        self._steps: list[tuple[Any, list[int], list[int]]] = []
        slots = {variable: k + 1 for k, variable in enumerate(inputs)}
        moving = set(range(len(self._values)))
        links = dict(aliases or {})

        def store(value: Any) -> int:
            self._values.append(value)
            return len(self._values) - 1

        stack = list(reversed(outputs))
        while stack:
            variable = stack[-1]
            node = variable.owner
            if node is not None and variable not in links and (expanded := self.expanded(node)):
                links.update(zip(node.outputs, expanded, strict=True))
            parents = [links[variable]] if variable in links else node.inputs if node else []
            if variable not in slots and (missing := [p for p in parents if p not in slots]):
                stack.extend(reversed(missing))
                continue
            stack.pop()
            if variable in slots:
                continue
            if variable in links:
                slots[variable] = slots[links[variable]]
            elif node is None and "Random" in type(variable.type).__name__:
                slots[variable] = 0
            elif isinstance(variable, Constant | SharedVariable):
                slots[variable] = store(leaf_value(variable))
            elif node is None:
                raise KeyError(variable)
            else:
                sources = [slots[p] for p in parents]
                if moving.intersection(sources):
                    targets = [store(None) for _ in node.outputs]
                    moving.update(targets)
                    self._steps.append((node, sources, targets))
                else:
                    with np.errstate(all="ignore"):
                        targets = [store(v) for v in self.runner(node)(*(self._values[s] for s in sources))]
                slots.update(zip(node.outputs, targets, strict=True))
        self._outputs = [slots[variable] for variable in outputs]
        self._draws = 0 in slots.values()

    def __getstate__(self) -> bytes:
        """A `CustomDist` brings a class of its own, which plain pickling cannot look up."""
        return cloudpickle.dumps({key: value for key, value in self.__dict__.items() if key != "_runners"})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    @functools.cached_property
    def _runners(self) -> list[Runner]:
        """Each step's function, the slots that it reads and writes, and those that no later step reads."""
        last = {slot: k for k, (_, sources, _) in enumerate(self._steps) for slot in sources}
        return [
            (
                self._runner_for(node, sources),
                sources,
                targets,
                [s for s in sources if last[s] == k and s not in self._outputs],
            )
            for k, (node, sources, targets) in enumerate(self._steps)
        ]

    def __call__(self, *inputs: Any, rng: np.random.Generator | None = None) -> list[Any]:
        """Without `rng` the draws are arbitrary, which serves graphs that only take a shape from one."""
        return self._run(self._runners, self._start(inputs, rng))

    def _start(self, inputs: Sequence[Any], rng: np.random.Generator | None) -> list[Any]:
        if rng is None and self._draws:
            rng = np.random.default_rng(0)
        return [rng, *inputs, *self._values[1 + self._n_inputs :]]

    def _run(self, runners: Sequence[Runner], values: list[Any]) -> list[Any]:
        with np.errstate(all="ignore"):
            for run, sources, targets, spent in runners:
                for target, value in zip(targets, run(*[values[s] for s in sources]), strict=True):
                    values[target] = value
                for slot in spent:
                    values[slot] = None
        return [values[slot] for slot in self._outputs]

    def partial(self, *leading: Any) -> Callable[..., list[Any]]:
        """A function of the remaining inputs. What depends on the `leading` ones alone is computed once."""
        first = 1 + len(leading)
        moving = {0, *range(first, 1 + self._n_inputs)}
        once, each_time = [], []
        for run, sources, targets, spent in self._runners:
            if moving.isdisjoint(sources):
                once.append((run, sources, targets, list[int]()))
            else:
                moving.update(targets)
                each_time.append((run, sources, targets, spent))
        known = self._start([*leading, *[None] * (1 + self._n_inputs - first)], None)
        self._run(once, known)

        def finish(*inputs: Any, rng: np.random.Generator | None = None) -> list[Any]:
            return self._run(each_time, [rng or known[0], *known[1:first], *inputs, *known[1 + self._n_inputs :]])

        return finish
