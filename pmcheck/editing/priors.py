"""Weak priors for the user's predictor once it stands under another link, where the user's own no longer apply.

Each variable gets the prior that a formula would give it. Its part is read from what it does to the predictor.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pmcheck.editing.copying import Copier, copy_prior
from pmcheck.editing.rows.data import Original
from pmcheck.errors import NotApplicable
from pmcheck.graph.variables import Random, Variables
from pmcheck.hierarchy.mean import loadings
from pmcheck.hierarchy.naming import effect_covariance
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import ParameterBlock, thetas
from pmcheck.inputs.formulas.design import Design, distinct
from pmcheck.inputs.formulas.priors import WIDTH, coefficient_means, coefficient_scales
from pmcheck.kernels.expr import evaluate

LOG_WIDTH = 1.5
"""Of the prior for the logarithm of a standard deviation, where the user's variable is another power of it."""


def copy_priors(original: Original, copier: Copier) -> None:
    """Missing responses are left out, since a change reaches only the rows that were observed."""
    variables = original.variables
    read = variables.parents([*(v.law for v in (*variables.free, *variables.observed)), *variables.potentials.values()])
    for variable in variables.free:
        if variable in read or not variable.name.endswith("_unobserved"):
            copy_prior(variable, copier)


@dataclasses.dataclass
class _Probe:
    """Moves one element of a variable at a time, from the point where every unconstrained value is `at`."""

    hierarchy: Hierarchy
    at: np.ndarray

    def _points(self, j: int) -> list[np.ndarray]:
        return [self.hierarchy.parameters.from_declared(self.at + h * np.eye(len(self.at))[j]) for h in range(3)]

    def values(self, block: ParameterBlock, j: int) -> np.ndarray:
        node = block.value.flat[j - block.positions.start]
        return np.array([evaluate([node], dict(zip(thetas(len(p)), p, strict=True)))[0] for p in self._points(j)])

    def spreads(self, j: int) -> np.ndarray:
        """(3, k): what the random coefficients that it moves add to the predictor's standard deviation."""
        hierarchy = self.hierarchy
        sizes = [np.sqrt(np.mean(c.values**2)) * (c.channel == hierarchy.predictor) for c in hierarchy.columns]
        spreads = np.sqrt([effect_covariance(hierarchy, p).diagonal() for p in self._points(j)]) * sizes
        return spreads[:, ~np.isclose(spreads[0], spreads[2], rtol=1e-9, atol=0)]

    def power(self, block: ParameterBlock, j: int, is_positive: bool) -> tuple[float, float] | None:
        """If it is a power of a standard deviation: that power's inverse, and its logarithm where the effect is 1."""
        spreads, values = np.log(self.spreads(j)), self.values(block, j)
        logs = np.log(values) if is_positive else values
        powers = np.diff(spreads, axis=0) / np.diff(logs)[:, None]
        if not powers.size or not np.allclose(powers, powers[0, 0], rtol=1e-6):
            return None
        return float(powers[0, 0]), float(logs[0] - spreads[0].max() / powers[0, 0])

    def column(self, block: ParameterBlock, j: int) -> np.ndarray | None:
        """(rows, slots + 1): what it multiplies, if the predictor is linear in it."""
        hierarchy = self.hierarchy
        parts = np.array([loadings(hierarchy, p, hierarchy.predictor)[hierarchy.observed] for p in self._points(j)])
        first, second = np.diff(parts, axis=0) / np.diff(self.values(block, j))[:, None, None]
        return first if first.any() and np.allclose(first, second, 1e-5, 1e-6 * np.abs(first).max()) else None


def _places(block: ParameterBlock) -> range:
    return range(block.positions.start, block.positions.stop)


def _behind(variables: Variables, graphs: Iterable[Any], replaced: Iterable[str]) -> list[Random]:
    """The free variables that the graphs read, and those that the priors of these read, unless they are replaced."""
    found = variables.parents(list(graphs))
    for variable in found:
        found += [v for v in variables.parents([variable.law]) if v not in found and variable.name not in replaced]
    return found


def _scale_prior(powers: np.ndarray, logs: np.ndarray, is_positive: bool) -> Any:
    if is_positive and np.allclose(powers, 1):
        return pm.HalfNormal.dist(np.exp(logs))
    return (pm.LogNormal if is_positive else pm.Normal).dist(logs, LOG_WIDTH / np.abs(powers))


def _coefficient_priors(columns: list[np.ndarray], level: float) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations. A regression on another effect has its size for a column."""
    matrix = np.column_stack([c[:, -1] if c[:, -1].any() else np.linalg.norm(c, axis=1) for c in columns])
    is_fixed = np.array([c[:, -1].any() for c in columns])
    means, scales = np.zeros(len(columns)), 1 / np.sqrt((matrix**2).mean(axis=0))
    is_one = np.isclose(matrix, 1).all(axis=0) & is_fixed
    order = np.argsort(~is_one, kind="stable")
    if len(order := order[is_fixed[order]]):
        design = Design(matrix[:, order], list(map(str, order)), bool(is_one.any()))
        means[order], scales[order] = coefficient_means(design, level), coefficient_scales(design, 1.0)
    return means, WIDTH * scales


def _intercept(columns: list[np.ndarray]) -> int | None:
    """The first coefficient that cut points would make redundant."""
    matrix = np.column_stack([column[:, -1] for column in columns])
    matrix = matrix / np.sqrt((matrix**2).mean(axis=0)).clip(1e-300)
    weights = np.linalg.lstsq(matrix, np.ones(len(matrix)))[0]
    constant = np.flatnonzero((np.ptp(matrix, axis=0) < 1e-9) & matrix.any(axis=0))
    spanned = np.flatnonzero((np.abs(weights) > 1e-6) & np.allclose(matrix @ weights, 1))
    return next(map(int, [*constant, *spanned]), None)


def _without(variable: Random, k: int, means: np.ndarray, scales: np.ndarray, copier: Copier) -> Any:
    """The variable with a zero for its element k, which it no longer has itself."""
    if variable.start.size == 1:
        return pt.zeros(variable.start.shape)
    if variable.start.ndim > 1:
        raise NotApplicable(f"cut points cannot take the place of an intercept inside `{variable.name}`")
    model = pm.modelcontext(None)
    dim = distinct([*model.coords, *copier.source.named_vars, f"{variable.dims[0] or variable.name}_slope"])[-1]
    model.add_coord(dim, np.delete(variable.labels[0], k).tolist())
    rest = pm.Normal(variable.name, np.delete(means, k), np.delete(scales, k), dims=dim)
    return pt.concatenate([rest[:k], pt.zeros(1), rest[k:]] if k else [pt.zeros(1), rest])


def weaken_priors(original: Original, copier: Copier, level: float | None) -> None:
    """Copy just the variables behind the predictor. It is now about `level`, or has cut points and no intercept."""
    variables, hierarchy = original.variables, original.hierarchy
    if len(hierarchy.likelihood.predictors) != 1:
        raise NotApplicable("no variable of the model holds a linear predictor for each row")
    predictor = list(ancestors([variables.observed[0].law]))[hierarchy.likelihood.predictors[0]]
    used = {v.name: v for v in _behind(variables, [predictor], ())}
    for v in (used[e.name] for e in hierarchy.effects if e.name in used and not e.normal):
        if variables.parents(v.arguments[-1:]):
            raise NotApplicable(f"the scale of `{v.name}`, which is declared as {v.kind}, needs a new prior by hand")
    probe = _Probe(hierarchy, np.zeros(len(hierarchy.parameters)))
    priors: dict[str, Any] = {}
    linear: dict[str, list[np.ndarray]] = {}
    blocks = [(block, used[block.name]) for block in hierarchy.parameters.blocks if block.name in used]
    for block, v in blocks:
        if v.kind == "LKJCholeskyCov":
            diagonal = [j for i in range(v.start.size) for j in _places(block)[i * (i + 3) // 2 :][:1]]
            sizes = [probe.spreads(j)[0].max() for j in diagonal]
            spread = [each for each in v.law.owner.inputs if isinstance(each.type, pt.TensorType)][-1]
            copier.copies[spread] = pm.HalfNormal.dist(1 / np.array(sizes))
            probe.at[diagonal] = -np.log(sizes)
        elif block.value.shape == block.raw_shape:
            found = [probe.power(block, j, v.transformed) for j in _places(block)]
            if all(found):
                powers, logs = np.moveaxis(np.reshape(np.array(found), (*v.start.shape, 2)), -1, 0)
                priors[v.name] = _scale_prior(powers, logs, v.transformed)
                probe.at[block.positions] = logs.ravel().clip(-20, 20) if v.kind != "Uniform" else 0
    for block, v in blocks:
        if v.name not in priors and v.kind != "LKJCholeskyCov" and block.value.shape == block.raw_shape:
            columns = [column for j in _places(block) if (column := probe.column(block, j)) is not None]
            linear |= {v.name: columns} if len(columns) == v.start.size else {}
    columns = [column for own in linear.values() for column in own]
    means, scales = _coefficient_priors(columns, level or 0.0) if columns else (np.empty(0), np.empty(0))
    dropped = _intercept(columns) if level is None and columns else None
    starts = dict(zip(linear, np.cumsum([0, *map(len, linear.values())]).tolist(), strict=False))
    kept = _behind(variables, [predictor], [*priors, *linear])
    for v in (v for v in variables.free if v in kept):
        if v.name in linear:
            own = slice(starts[v.name], starts[v.name] + v.start.size)
            if dropped is not None and own.start <= dropped < own.stop:
                copier.copies[v.value] = _without(v, dropped - own.start, means[own], scales[own], copier)
                continue
            priors[v.name] = pm.Normal.dist(means[own].reshape(v.start.shape), scales[own].reshape(v.start.shape))
        if v.name in priors:
            copier.copies[v.value] = pm.modelcontext(None).register_rv(priors[v.name], v.name, dims=copier.dims(v.name))
        else:
            copy_prior(v, copier, keeps_start=False)
