"""A private copy of a model's variables, cut apart so that each can be given a value of our choosing."""

from __future__ import annotations

import copy
import dataclasses
import functools
import gc
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV

from pmcheck.compat import default_transform, support_point
from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.graph.evaluate.program import Program
from pmcheck.graph.masks import masked_before_link
from pmcheck.inputs.censoring import with_all_bounds
from pmcheck.inputs.formulas.specification import specification_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def builds_graphs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Spare a function a fifth of its time. pytensor would note the stack at which each variable is made, and Python's
    collector would search the many short-lived graphs for cycles again and again."""

    @functools.wraps(function)
    def quicker(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            with pytensor.config.change_flags(traceback__limit=0):
                return function(*args, **kwargs)
        finally:
            if was_collecting:
                gc.enable()

    return quicker


def is_labelled(variable: Variable) -> bool:
    """Whether the variable comes from `pymc.dims`."""
    return hasattr(variable.type, "dims")


def plain(variable: Variable) -> Variable:
    """The same quantity as an ordinary tensor graph."""
    if not any(map(is_labelled, ancestors([variable]))):
        return variable
    # Left to itself, PyMC 5's pytensor would copy the inputs too, and they would no longer be the model's variables.
    graph = FunctionGraph(outputs=[variable.values if is_labelled(variable) else variable], copy_inputs=False)
    (lowered,) = rewrite_graph(graph, ("lower_xtensor",)).outputs
    while lowered.owner and type(lowered.owner.op).__name__ in ("TensorFromXTensor", "XTensorFromTensor"):
        lowered = lowered.owner.inputs[0]
    return lowered


def _like(tensor: Variable, original: Variable) -> Variable:
    if not is_labelled(original):
        return tensor
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=original.type.dims)


def kind_of(law: Variable) -> str:
    """A distribution's name, such as "Poisson"."""
    return type(law.owner.op).__name__.strip("_").removesuffix("RV")


def arguments_of(law: Variable) -> list[Variable]:
    """A distribution's own parameters."""
    node = law.owner
    return list(node.op.dist_params(node)) if hasattr(node.op, "rng_fn") else list(node.inputs)


def with_inputs(node: Apply, inputs: list[Variable], strict: bool = True) -> list[Variable]:
    """The outputs of a copy of a node. pytensor would infer a random variable's shape anew, which is slow, even where
    its size and the types of its parameters are the same."""
    if hasattr(node.op, "rng_fn") and [v.type for v in inputs] == [v.type for v in node.inputs]:
        size = node.inputs.index(node.op.size_param(node))
        if inputs[size] is node.inputs[size] or not any(node.outputs[-1].type.shape):
            other = node.clone()
            other.inputs = inputs
            return other.outputs
    return node.clone_with_new_inputs(inputs, strict).outputs


@dataclass(eq=False)
class Random:
    """One random variable. Every other graph of the copy reads it through `value`."""

    name: str
    value: Variable
    law: Variable
    """Its distribution, in terms of the other variables' `value`."""
    original: Variable
    unconstrained: Variable
    backward: Variable
    """`value` as a function of `unconstrained`."""
    forward: Variable
    sampled: Variable
    """`forward` by the model's own transform. It differs where the user has switched the default one off."""
    log_jacobian: Variable
    transformed: bool
    start: np.ndarray
    """The data of an observed variable, or a starting value for a free one."""
    labels: list[list[str]]
    """The labels along each axis of a free variable."""
    dims: Sequence[str | None]
    sums_to_zero: bool = False
    """By its law, or because the model subtracts its mean."""
    joins: Random | None = None
    """For a scalar, the array of effects of which it is one more element."""
    completed: Variable | None = None
    """A censored law with a bound for every row, from which new responses are drawn."""

    @property
    def drawn_from(self) -> Variable:
        return self.law if self.completed is None else self.completed

    @property
    def is_normal(self) -> bool:
        """Whether it is a function of standard normal variables that `effects.standardised` knows."""
        return self.kind in ("Normal", "ZeroSumNormal", "MvNormal", "PrecisionMvNormal", "LogNormal", "RandomWalk")

    @property
    def kind(self) -> str:
        return kind_of(self.law)

    @property
    def arguments(self) -> list[Variable]:
        return arguments_of(self.law)

    @functools.cached_property
    def log_density(self) -> Variable:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pm.logp(self.drawn_from, self.value, warn_rvs=False)


def element_labels(name: str, labels: Sequence[Sequence[str]]) -> list[str]:
    """Labels such as `beta[treat]`, as ArviZ writes them."""
    if not labels:
        return [name]
    shape = [len(axis) for axis in labels]
    return [f"{name}[{', '.join(a[k] for a, k in zip(labels, at, strict=True))}]" for at in np.ndindex(*shape)]


def _passed_guards(graphs: Sequence[Variable]) -> dict[Variable, Variable]:
    """Run the checks of `rows/guards.py`, which raise for stale data, and give what each stands in front of."""
    guards = [v for v in ancestors(graphs) if v.owner and getattr(v.owner.op, "exc_type", None) is DataError]
    Program([], guards)
    passed = {}
    for guard in guards:
        passed[guard] = guard
        while passed[guard] in guards:
            passed[guard] = passed[guard].owner.inputs[0]
    return passed


class Variables:
    """The free and observed variables, potentials and deterministics of a model. The model is only read."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.written = specification_of(model)
        # PyMC 5's sample_posterior_predictive lists the model's observed variables once more each time it runs.
        order = list(model.named_vars)  # a missing response may read an observed covariate
        originals = sorted({*model.free_RVs, *model.observed_RVs}, key=lambda rv: order.index(rv.name))
        values = [pt.TensorType(rv.dtype, rv.type.shape)(rv.name) for rv in originals]
        cuts = {rv: _like(value, rv) for rv, value in zip(originals, values, strict=True)}
        others = [*model.potentials, *model.deterministics]
        cuts |= _passed_guards([*originals, *others]) if self.written.checksum is not None else {}
        copies = iter(clone_replace([*(i for rv in originals for i in rv.owner.inputs), *others], cuts))
        self.held: Mapping[str, np.ndarray] = {}
        self.free: list[Random] = []
        self.observed: list[Random] = []
        for rv, value in zip(originals, values, strict=True):
            law = with_inputs(rv.owner, [next(copies) for _ in rv.owner.inputs])[rv.index]
            try:
                (self.free if rv in model.free_RVs else self.observed).append(self._random(rv, value, law))
            except (KeyError, NotImplementedError, TypeError, AssertionError) as error:
                raise UnsupportedModelError(f"`{rv.name}` has a distribution that pmcheck cannot read.") from error
        for v in (v for v in self.observed if v.kind == "Censored" and "float" in v.value.dtype):
            if not self.parents(bounds := v.law.owner.inputs[1:3]):
                v.completed = with_all_bounds(v.law, v.start, *map(self.evaluate, bounds))
        self.potentials = {v.name: plain(next(copies)) for v in model.potentials}
        self.deterministics = {v.name: plain(next(copies)) for v in model.deterministics}

    def holding(self, held: Mapping[str, np.ndarray]) -> Variables:
        """With some variables fixed at these values. They count as free and unused, even if they were observed."""
        other = copy.copy(self)
        vars(other).pop("_by_value", None)
        order = list(self.model.named_vars)
        free = sorted([*self.free, *(v for v in self.observed if v.name in held)], key=lambda v: order.index(v.name))
        other.free = [dataclasses.replace(v, start=held[v.name]) if v.name in held else v for v in free]
        other.observed = [v for v in self.observed if v.name not in held]
        other.held = held
        return other

    @property
    def row_shape(self) -> tuple[int, ...]:
        """That of the observed variable. The rows of several stand end to end."""
        return self.observed[0].start.shape if len(self.observed) == 1 else (sum(v.start.size for v in self.observed),)

    @property
    def row_dims(self) -> Sequence[str | None] | None:
        return self.model.named_vars_to_dims.get(self.observed[0].name) if len(self.observed) == 1 else None

    def evaluate(self, graph: Variable) -> np.ndarray:
        """A graph at the starting values and the data."""
        known = [*self.free, *self.observed]
        return np.asarray(Program([v.value for v in known], [graph])(*(v.start for v in known))[0])

    def _support_point(self, law: Variable) -> np.ndarray:
        """Most variables are normal, and PyMC would take longer to build the graph of their mean than this takes."""
        if type(law.owner.op) is not NormalRV:
            return self.evaluate(support_point(law))
        known = [*self.free, *self.observed]
        size, mean, sd = Program([v.value for v in known], law.owner.inputs[1:])(*(v.start for v in known))
        return np.broadcast_to(mean, np.broadcast(mean, sd).shape if size is None else size)

    def axis_labels(self, name: str, shape: tuple[int, ...]) -> list[list[str]]:
        dims = self.model.named_vars_to_dims.get(name) or [None] * len(shape)
        coords = [self.model.coords.get(dim) for dim in dims]
        return [
            list(map(str, c if c is not None and len(c) == n else range(n))) for c, n in zip(coords, shape, strict=True)
        ]

    def _random(self, rv: Variable, value: Variable, law: Variable) -> Random:
        model = self.model
        transform = own = model.rvs_to_transforms.get(rv)
        given = model.rvs_to_values[rv]
        if own is None and rv in model.free_RVs and kind_of(rv) != "ZeroSumNormal" and not is_labelled(rv):
            transform = default_transform(rv.owner.op, rv)  # a transform is no part of the model, but its range is
        raw = pt.TensorType(given.dtype, given.type.shape if transform is own else (None,) * given.ndim)(
            f"{rv.name}_raw"
        )
        backward = raw
        forward = value
        jacobian = pt.constant(0.0)
        if transform is not None:
            inputs = law.owner.inputs
            backward = plain(transform.backward(_like(raw, given), *inputs))
            forward = plain(transform.forward(_like(value, rv), *inputs))
            jacobian = plain(transform.log_jac_det(_like(raw, given), *inputs))
        law = plain(law)
        if rv in model.observed_RVs:
            start = self.evaluate(plain(given))
            if rv.name.endswith("_observed"):
                law = masked_before_link(law, self.evaluate)
        else:
            start = self._support_point(law)
            chosen = model.rvs_to_initial_values.get(rv)
            if chosen is not None and not isinstance(chosen, str | Variable):
                start = np.broadcast_to(chosen, start.shape)
        start = np.array(start, dtype=rv.dtype if "int" in rv.dtype else float)
        labels = [] if rv in model.observed_RVs else self.axis_labels(rv.name, start.shape)
        dims = model.named_vars_to_dims.get(rv.name) or [None] * start.ndim
        sampled = forward if transform is own else value
        transformed = transform is not None
        return Random(
            rv.name,
            value,
            law,
            rv,
            raw,
            backward,
            forward,
            sampled,
            jacobian,
            transformed,
            start,
            labels,
            dims,
            kind_of(law) == "ZeroSumNormal",
        )

    @functools.cached_property
    def _by_value(self) -> dict[Variable, Random]:
        return {v.value: v for v in self.free}

    def parents(self, graphs: Sequence[Variable]) -> list[Random]:
        """The free variables whose values, and not just whose shapes, the graphs read."""
        shapes = [v for v in ancestors(graphs) if v.owner and type(v.owner.op).__name__ in ("Shape", "Shape_i")]
        return [self._by_value[v] for v in ancestors(graphs, blockers=shapes) if v in self._by_value]

    def columns(self) -> dict[str, np.ndarray]:
        """The numeric `pm.Data` of the model, by name."""
        found = {v.name: self.evaluate(plain(v)) for v in self.model.data_vars if v.ndim == 1}
        return {name: values for name, values in found.items() if values.dtype.kind in "fiub"}

    def cell_labels(self, name: str, size: int) -> pd.Index:
        """The coords of a variable's elements, or else their numbers."""
        coords = [self.model.coords.get(dim) for dim in self.model.named_vars_to_dims.get(name) or [None]]
        if any(labels is None for labels in coords) or math.prod(map(len, coords)) != size:
            return pd.RangeIndex(size)
        return pd.Index(list(coords[0])) if len(coords) == 1 else pd.MultiIndex.from_product(coords).to_flat_index()
