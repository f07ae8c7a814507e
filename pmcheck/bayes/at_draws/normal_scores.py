"""Carry draws of a variable, through its own law given its parents, to the scale where that law is standard normal."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy import special

from pmcheck.graph.evaluate.batched import Batched
from pmcheck.graph.evaluate.program import Program
from pmcheck.graph.read.effects import square_root
from pmcheck.graph.variables import Random, Variables

FARTHEST = 8.2
"""A distribution function rounds to 1 beyond this normal score."""
COPIES = 60
"""Of a law without a distribution function. A draw's rank among them stands in for it."""


class AtDraws:
    """A model's graphs at draws of all its free variables. Every array has the draws on its first axis."""

    def __init__(self, variables: Variables, values: Mapping[str, np.ndarray]) -> None:
        self.variables = variables
        self.values = values
        self.count = len(next(iter(values.values())))

    def part(self, draws: slice | np.ndarray) -> AtDraws:
        return AtDraws(self.variables, {name: values[draws] for name, values in self.values.items()})

    def __call__(
        self, graphs: Sequence[Variable], more: Mapping[Variable, np.ndarray] | None = None
    ) -> list[np.ndarray]:
        """`more` has draws for further inputs."""
        every = [*self.variables.free, *self.variables.observed]
        fixed = {v.value: v.start for v in every if v.name not in self.values}
        drawn = {v.value: self.values[v.name] for v in every if v.name in self.values} | dict(more or {})
        program = Batched([*fixed, *drawn], graphs, [False] * len(fixed) + [True] * len(drawn))
        results = program(*fixed.values(), *(np.moveaxis(values, 0, -1) for values in drawn.values()))
        return [np.moveaxis(result, -1, 0) for result in results]

    def drawn(self, laws: Sequence[Variable], rng: np.random.Generator) -> list[np.ndarray]:
        """One new value of each law at each draw."""
        every = [*self.variables.free, *self.variables.observed]
        program = Program([v.value for v in every], laws)
        rows = (
            program(*(self.values[v.name][k] if v.name in self.values else v.start for v in every), rng=rng)
            for k in range(self.count)
        )
        return [np.array(each) for each in zip(*rows, strict=True)]


def by_distribution_function(at: AtDraws, law: Variable, value: Variable) -> np.ndarray:
    """Raises `NotImplementedError` for a law that has none."""
    with warnings.catch_warnings(action="ignore"):
        (logs,) = at([pm.logcdf(law, value, warn_rvs=False)])
    return special.ndtri_exp(np.minimum(logs, 0)).clip(-FARTHEST, FARTHEST)


def _by_rank(at: AtDraws, v: Random, rng: np.random.Generator) -> np.ndarray:
    own = at.values[v.name]
    below = sum(at.drawn([v.law], rng)[0] < own for _ in range(COPIES))
    return special.ndtri((below + rng.random(own.shape)) / (COPIES + 1))


def _dirichlet(shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each share of what the earlier ones have left is an independent beta variable."""
    left, rest = (np.cumsum(x[..., ::-1], axis=-1)[..., ::-1] for x in (shares, weights))
    levels = special.betainc(weights[..., :-1], rest[..., 1:], (shares / left)[..., :-1])
    return special.ndtri(levels).clip(-FARTHEST, FARTHEST)


def normal_scores(at: AtDraws, v: Random, rng: np.random.Generator) -> np.ndarray:
    """For a normal variable they are the z of `effects.standardised`. Raises `NotImplementedError` for a joint law
    that is not known here."""
    own = at.values[v.name]
    if v.kind in ("Normal", "LogNormal"):
        mean, scale = at(v.arguments[-2:])
        return ((np.log(own) if v.kind == "LogNormal" else own) - mean) / scale
    if v.kind == "ZeroSumNormal":
        return at([v.value / v.law.owner.inputs[2]])[0]
    if v.kind in ("MvNormal", "PrecisionMvNormal"):
        mean, spread = v.arguments[-2:]
        mean, root = at([mean, square_root(spread if v.kind == "MvNormal" else pm.math.matrix_inverse(spread))])
        return (np.linalg.inv(root) @ (own - mean)[..., None])[..., 0]
    if v.kind == "Dirichlet":
        return _dirichlet(own, np.broadcast_to(at(v.arguments[-1:])[0], own.shape))
    if getattr(v.law.owner.op, "ndim_supp", 0):
        raise NotImplementedError(v.kind)
    try:
        return by_distribution_function(at, v.law, v.value)
    except NotImplementedError:
        return _by_rank(at, v, rng)
