"""Decide which free variables are random effects, and write the normal ones as `location + scale @ z`."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors

from pmcheck.errors import DataError, DataWarning, UnsupportedModelError
from pmcheck.graph.evaluate.program import Program
from pmcheck.graph.refusals import INSTEAD
from pmcheck.graph.variables import Random, Variables, arguments_of
from pmcheck.limits import MAX_PARAMETERS
from pmcheck.policy import MIN_CLUSTERS

MIN_LEVELS = 8
"""An array of scales or means that has a free spread of its own is an effect if it has this many elements."""
MANY_LEVELS = 30
"""With this many, an array with a standard normal law is taken for an effect, and not for coefficients."""


def _operation(variable: Variable) -> str:
    op = variable.owner.op if variable.owner else None
    return type(getattr(op, "scalar_op", None) or getattr(op, "core_op", None) or op).__name__


def _unwrapped(variable: Variable) -> Variable:
    while _operation(variable) in ("DimShuffle", "ViewOp", "SpecifyShape", "SpecifyAssumptions"):
        variable = variable.owner.inputs[0]
    return variable


def square_root(covariance: Variable) -> Variable:
    """A matrix L with L @ L.T equal to the covariance: the user's own, if they gave one."""
    product = _unwrapped(covariance)
    if _operation(product) == "Dot":
        left, right = product.owner.inputs
        if left is not right and _unwrapped(left) is _unwrapped(right) and left.ndim == 2:
            return left
    return pt.linalg.cholesky(covariance)


def standardised(effect: Random, z: Variable) -> Variable:
    """A normal effect as a function of a standard normal array."""
    if effect.kind == "ZeroSumNormal":
        return effect.law.owner.inputs[2] * z
    if effect.kind == "RandomWalk":
        first, steps = (arguments_of(law)[-2:] for law in effect.arguments[:2])
        mean, scale = (pt.moveaxis(v, 0, -1) if v.ndim == z.ndim else pt.shape_padright(v) for v in steps)  # time first
        parts = [(first[0] + first[1] * z[..., 0]).reshape(z[..., :1].shape, ndim=z.ndim), mean + scale * z[..., 1:]]
        return pt.concatenate(parts, axis=-1).cumsum(axis=-1)
    mean, spread = effect.arguments[-2:]
    if effect.kind in ("Normal", "LogNormal"):
        return mean + spread * z if effect.kind == "Normal" else pt.exp(mean + spread * z)
    root = square_root(pt.linalg.inv(spread) if effect.kind == "PrecisionMvNormal" else spread)
    return mean + (root * z[..., None, :]).sum(-1)


def _spread(variable: Random) -> list[Variable]:
    if variable.kind == "RandomWalk":
        return variable.arguments[1:2]
    if variable.is_normal:
        return [variable.law.owner.inputs[2] if variable.kind == "ZeroSumNormal" else variable.arguments[-1]]
    return variable.arguments


def _average_in(variables: Variables, difference: Variable) -> Variable | None:
    """In `x − mean(x)`, the sum that makes the mean."""
    x, mean = difference.owner.inputs
    between = list(ancestors([mean], blockers=[x]))
    sums = [v for v in between if v.owner and type(v.owner.op).__name__ == "Sum" and v.owner.inputs[0] is x]
    if len(sums) != 1:
        return None
    values = np.sin(np.arange(1.0, 1 + variables.evaluate(x).size)).reshape(variables.evaluate(x).shape)
    try:
        (taken,) = Program([x], [mean])(values)
    except KeyError:  # it reads other variables too
        return None
    return sums[0] if np.allclose(values - taken, values - values.mean(sums[0].owner.op.axis, keepdims=True)) else None


def centred_effects(variables: Variables, effects: Sequence[Random], roots: Sequence[Variable]) -> list[Variable]:
    """Mark the normal effects whose mean is subtracted as summing to zero, and return the sums in those means."""
    averages = []
    for difference in (v for v in ancestors([*roots, *(v.law for v in effects)]) if _operation(v) == "Sub"):
        if (average := _average_in(variables, difference)) is not None:
            inside = [v for v in variables.parents([average]) if v in effects]
            if (
                len(inside) == 1
                and inside[0].kind == "Normal"
                and variables.evaluate(difference).size == inside[0].start.size
            ):
                inside[0].sums_to_zero = True
                averages.append(average)
    return averages


def _scales(variables: Variables, z: Random, readers: dict[Variable, list[Variable]], size: int) -> list[Random]:
    """The free variables with fewer than `size` elements that multiply `z` before anything is added to it."""
    if z.transformed and z.kind != "ZeroSumNormal":
        return []
    if z.kind in ("Normal", "MvNormal") and variables.evaluate(z.arguments[0]).any():
        return []
    found: list[Random] = []
    stack = [z.value]
    while stack:
        source = stack.pop()
        for reader in readers[source]:
            name = _operation(reader)
            others = [v for v in reader.owner.inputs if v is not source]
            if name in ("Mul", "TrueDiv", "Dot"):
                parents = [p for p in variables.parents(others) if p is not z]
                if name == "TrueDiv" and reader.owner.inputs[0] is not source:
                    continue
                found += [p for p in parents if p.start.size < size]
                # A design matrix with few columns makes `z` a set of coefficients, whatever scales the product.
                if not parents and (name != "Dot" or z.start.size > 4):
                    stack.append(reader)
            elif (
                (name == "Sub" and _average_in(variables, reader) is not None)
                or name in ("DimShuffle", "Reshape", "ViewOp", "SpecifyShape", "Cast", "Identity", "Neg", "CumOp")
                or (name.endswith(("Subtensor", "Subtensor1", "FromXTensor", "FromTensor")) and "Inc" not in name)
            ):
                stack.append(reader)
    return found


def used_variables(variables: Variables, roots: Sequence[Variable]) -> list[Random]:
    """The free variables that the roots depend on, through any number of others."""
    found: set[Random] = set()
    while fresh := [p for p in variables.parents(roots) if p not in found and p.name not in variables.held]:
        found.update(fresh)
        roots = [v.law for v in fresh]
    return [v for v in variables.free if v in found]


def readers_of(graphs: Sequence[Variable]) -> dict[Variable, list[Variable]]:
    readers: dict[Variable, list[Variable]] = defaultdict(list)
    for variable in ancestors(graphs):
        for parent in variable.owner.inputs if variable.owner else ():
            readers[parent].append(variable)
    return readers


def _governors(variables: Variables, v: Random, readers: dict[Variable, list[Variable]], size: int) -> list[Random]:
    return [p for p in variables.parents(_spread(v)) if p.start.size < size] or _scales(variables, v, readers, size)


def _is_coefficients(v: Random, readers: dict[Variable, list[Variable]]) -> bool:
    return any(_operation(r) == "Dot" for near in [v.value, *readers[v.value]] for r in readers[near])


def _has_fixed_scale(variables: Variables, v: Random, readers: dict[Variable, list[Variable]], crowded: bool) -> bool:
    """Whether an array is an effect although no parameter governs it, as the abilities in an item response model are.

    `crowded` says that the model has too many parameters otherwise.
    """
    if v.kind != "Normal" or v.transformed or v.start.size < MANY_LEVELS or variables.parents(_spread(v)):
        return False
    return not _is_coefficients(v, readers) and (crowded or bool((variables.evaluate(_spread(v)[0]) <= 1).all()))


def _detect(
    variables: Variables, readers: dict[Variable, list[Variable]], candidates: Sequence[Random]
) -> list[Random]:
    arrays = [v for v in candidates if v.start.size > 1 and not v.kind.startswith("LKJ")]
    governors = {v: _governors(variables, v, readers, v.start.size) for v in arrays}
    hyper = {p for parents in governors.values() for p in parents if not p.is_normal or p.kind == "LogNormal"}
    found = [v for v in arrays if governors[v] and (v not in hyper or v.start.size >= MIN_LEVELS)]
    crowded = sum(v.start.size for v in candidates if v not in found) > MAX_PARAMETERS
    fixed = [v for v in arrays if found and v not in found and _has_fixed_scale(variables, v, readers, crowded)]
    for v in fixed:
        message = f"`{v.name}` has a fixed scale, and is taken as a random effect. effects= overrides that."
        warnings.warn(message, DataWarning, stacklevel=7)
    return [v for v in arrays if v in found or v in fixed or v.kind == "RandomWalk"]


def _is_one_more(
    variables: Variables, scalar: Random, array: Random, readers: dict[Variable, list[Variable]], size: int
) -> bool:
    """Whether a scalar has the array's law and its scale, and stands in other rows than the array does."""
    if scalar.start.ndim or array.start.ndim > 1 or scalar.kind != array.kind:
        return False
    ours, theirs = ([_unwrapped(a) for a in v.arguments] for v in (scalar, array))
    for a, b in zip(ours, theirs, strict=True):
        if not (
            equal_computations([a], [b])
            if variables.parents([a, b])
            else (variables.evaluate(a) == variables.evaluate(b)).all()
        ):
            return False
    governors = [set(_governors(variables, v, readers, size)) for v in (scalar, array)]
    laws = [v.law for v in variables.observed]
    joined = [v for v in ancestors(laws) if _operation(v) == "Join" and {scalar, array} <= set(variables.parents([v]))]
    together = any({scalar.value, array.value} <= set(ancestors([law], blockers=joined)) for law in laws)
    return bool(governors[0]) and governors[0] == governors[1] and not together


def _in_loops(variables: Variables, scalars: list[Random], readers: dict[Variable, list[Variable]]) -> list[Random]:
    """The first of each set of scalars that a loop has given one law with a free scale. The others join it."""
    scalars = [v for v in scalars if not v.start.ndim and _governors(variables, v, readers, 2)]
    firsts = []
    while scalars:
        first, *scalars = scalars
        alike = [v for v in scalars if _is_one_more(variables, v, first, readers, 2)]
        if len(alike) + 1 >= MIN_CLUSTERS:
            firsts.append(first)
            scalars = [v for v in scalars if v not in alike]
    return firsts


def detected_effects(variables: Variables, names: Sequence[str] | str | None) -> list[Random]:
    """The arrays whose spread a shared free parameter governs, or those named. Each is followed by its scalars."""
    roots = [*(v.law for v in variables.observed), *variables.potentials.values()]
    candidates = used_variables(variables, roots)
    readers = readers_of([*roots, *(v.law for v in candidates)])
    arrays = _detect(variables, readers, candidates) if names is None else [v for v in candidates if v.start.size > 1]
    alone = [v for v in candidates if not any(_is_one_more(variables, v, a, readers, a.start.size) for a in arrays)]
    looped = _in_loops(variables, alone, readers)
    effects = [*arrays, *looped] if names is None else _named(variables, candidates, names, looped)
    if not effects:
        by_size = sorted(candidates, key=lambda v: v.start.size)
        large = [v.name for v in by_size if v.start.size > 4 and not _is_coefficients(v, readers)]
        hint = f" To treat a fixed-scale array as one, pass effects={large[-1:]}." if large else ""
        among = ", ".join(f"`{v.name}`" for v in candidates) or "its variables"
        raise UnsupportedModelError(
            f"The model has no random effect: no array among {among} has a spread that a shared free parameter "
            f"governs.{hint}"
        )
    others = [v for v in candidates if v not in effects]
    for v in others:
        v.joins = next((a for a in effects if _is_one_more(variables, v, a, readers, max(a.start.size, 2))), None)
    return [v for array in effects for v in [array, *(v for v in others if v.joins is array)]]


def find_effects(variables: Variables, names: Sequence[str] | str | None) -> list[Random]:
    """The random effects, which must be such that they can be integrated out."""
    effects = detected_effects(variables, names)
    for v in effects:
        if v.kind in ("MvNormal", "PrecisionMvNormal") and np.prod(v.start.shape[:-1]) == 1:
            raise UnsupportedModelError(
                f"`{v.name}` is one multivariate normal over all its elements, as a Gaussian process is, so they are "
                f"not effects of independent clusters. {INSTEAD}"
            )
        if not v.is_normal and getattr(v.law.owner.op, "ndim_supp", 0) > 0:
            raise UnsupportedModelError(f"`{v.name}` is a multivariate effect that is not normal ({v.kind}).")
        if v.is_normal and v.kind != "ZeroSumNormal" and v.transformed != (v.kind == "LogNormal"):
            raise UnsupportedModelError(f"`{v.name}` has a transform that changes its law, so it is not exchangeable.")
    return effects


def modelled_covariates(variables: Variables, effects: Sequence[Random]) -> list[Random]:
    """The observed variables that others read, and that share no effect and no parameter with the rest.

    The likelihood factorises, so the rest can be fitted given their values.
    """
    graphs = [*(v.law for v in variables.observed), *variables.potentials.values()]
    read = set(ancestors([*graphs, *(v.law for v in used_variables(variables, graphs))]))
    behind = {v: set(used_variables(variables, [v.law])) for v in variables.observed if v.value in read}
    found = [v for v in behind if behind[v].isdisjoint(effects)]
    while found:
        rest = used_variables(variables, [g for g in graphs if all(g is not v.law for v in found)])
        if len(apart := [v for v in found if behind[v].isdisjoint(rest)]) == len(found):
            break
        found = apart
    return found


def _named(
    variables: Variables, candidates: Sequence[Random], names: Sequence[str] | str, looped: Sequence[Random]
) -> list[Random]:
    chosen: set[Random] = set()
    for name in [names] if isinstance(names, str | Variable) else names:
        name = getattr(name, "name", name)
        matches = [v for v in candidates if v.name == name]
        if name in variables.deterministics:
            parents = variables.parents([variables.deterministics[name]])
            matches = sorted(parents, key=lambda v: v.start.size)[-1:]
        if not matches or (matches[0].start.size < 2 and matches[0] not in looped):
            arrays = ", ".join(f"`{v.name}`" for v in candidates if v.start.size > 1) or "none"
            raise DataError(
                f"effects= names `{name}`, which is not an array that the likelihood uses. Those are: {arrays}."
            )
        chosen.update(matches)
    return [v for v in candidates if v in chosen]
