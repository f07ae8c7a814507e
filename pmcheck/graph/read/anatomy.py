"""Find the parts of a likelihood that a wider model changes: its predictor, its law, its scale and its cut points."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pmcheck.compat import law_mean
from pmcheck.graph.evaluate.program import Program
from pmcheck.graph.read.tensors import Algebra, Tensor
from pmcheck.graph.read.verify import channel_values
from pmcheck.graph.variables import Random, Variables, arguments_of, kind_of
from pmcheck.hierarchy.normal_form import Hierarchy, Likelihood
from pmcheck.hierarchy.parameters import thetas
from pmcheck.hierarchy.terms import same_column
from pmcheck.inputs.censoring import censored_mean
from pmcheck.inputs.laws import OWN_PREFIX, untruncated
from pmcheck.kernels.expr import substitute

_SCALE_ARGUMENTS = {
    "Normal": [1], "LogNormal": [1], "Logistic": [1], "SkewNormal": [1], "TruncatedNormal": [1], "Gumbel": [1],
    "Cauchy": [1], "StudentT": [2], "NegativeBinomial": [0], "Gamma": [0], "Wald": [1], "Beta": [0, 1],
    "WeibullBeta": [-2], "BetaBinomial": [1, 2], f"{OWN_PREFIX}SerialNormal": [1], f"{OWN_PREFIX}SerialCount": [1],
    f"{OWN_PREFIX}SerialStudent": [1], f"{OWN_PREFIX}SerialLogNormal": [2],
}  # fmt: skip
"""For each law that has a scale or a dispersion, the arguments in which it stands."""
_TRIALS = {"Binomial": 0, "BetaBinomial": 0, f"{OWN_PREFIX}SerialBinomial": 1}


def base_law(law: Variable) -> Variable:
    """The distribution inside a censored, a zero-inflated or a zero-truncated one, or else the law itself."""
    if parts := untruncated(law):
        return parts[0]
    inner = [v for v in law.owner.inputs if v.owner and hasattr(v.owner.op, "ndim_supp") and hasattr(v.type, "shape")]
    inner = [v for v in inner if kind_of(v) != "DiracDelta"]
    return base_law(inner[0]) if len(inner) == 1 else law


def common_bounds(law: Variable) -> tuple[float, float] | None:
    """The floor and the ceiling of a censored law, if they are the same constants for all rows."""
    bounds = law.owner.inputs[1:3]
    if kind_of(law) != "Censored" or not all(isinstance(v, Constant) for v in ancestors(bounds) if v.owner is None):
        return None
    lower, upper = map(np.unique, Program([], bounds)())
    return (float(lower[0]), float(upper[0])) if len(lower) == len(upper) == 1 else None


def mean_of(law: Variable, grades: Sequence[float] = ()) -> Variable | None:
    """The mean of the response. Where each row has its own censoring time, it is that before censoring."""
    if (bounds := common_bounds(law)) and (mean := censored_mean(law.owner.inputs[0], *bounds)) is not None:
        return mean
    if kind_of(law) == "Hurdle" and (positive := mean_of(base_law(law))) is not None:
        return law.owner.inputs[1][..., 1] * positive
    for candidate in (law, base_law(law)):
        if kind_of(candidate).startswith(OWN_PREFIX):
            return arguments_of(candidate)[0]
        if kind_of(candidate) == "Categorical":
            (p,) = arguments_of(candidate)
            values = np.array(grades) if grades else pt.arange(p.shape[-1], dtype=p.dtype)
            return pt.dot(p, values) if p.ndim == 2 else (p * values).sum(axis=-1)
        try:
            return law_mean(candidate)
        except Exception:  # PyMC has several ways of saying that it knows none
            continue
    return None


def _positions(hierarchy: Hierarchy, variables: Sequence[Random]) -> tuple[int, ...]:
    blocks = [block for block in hierarchy.parameters.blocks if block.name in {v.name for v in variables}]
    return tuple(j for block in blocks for j in range(block.positions.start, block.positions.stop))


def _predictor_channel(hierarchy: Hierarchy, positions: Sequence[int]) -> int:
    """Channel 0, unless the fixed effects stand apart from the random ones, as in `frailty * exp(a + b * x)`.

    Only the parameters at `positions` count, which leaves out the terms of any zero inflation.
    """
    own_thetas = {thetas(len(hierarchy.parameters))[j] for j in positions}
    estimated = (hierarchy.slot < 0) & np.array([bool(c.variables & own_thetas) for c in hierarchy.coefficients])
    varying = np.array([np.ptp(column[hierarchy.observed]) > 0 for column in hierarchy.design.T], dtype=bool)
    if (estimated & varying & (hierarchy.channel < hierarchy.n_latent_channels)).any():
        return 0
    for channel in range(hierarchy.n_latent_channels, hierarchy.n_channels):
        own = estimated & (hierarchy.channel == channel)
        if (own & varying).any() and (own & ~varying).any():
            return channel
    return 0


def _affine_rows(graph: list[Variable], values: Mapping[Variable, Any], algebra: Algebra, shape: Any) -> list[Variable]:
    """The variables with one element for each row that sums and products alone build from effects and coefficients."""
    tensors = {v: values[v] for v in graph if isinstance(values.get(v), Tensor)}

    def bends(variable: Variable, tensor: Tensor) -> bool:
        """A basis's weights, times their spectral density, are affine once they are summed."""
        function = type(getattr(variable.owner and variable.owner.op, "scalar_op", None)).__name__
        return tensor.shape == shape or (algebra.has_latents(tensor) and function not in ("Mul", "NoneType"))

    bent = {v for v, t in tensors.items() if algebra.terms(t) is None and bends(v, t)}
    return [v for v, t in tensors.items() if t.shape == shape and v.owner and bent.isdisjoint(ancestors([v]))]


def _before_constants(variable: Variable, among: Sequence[Variable], variables: Variables) -> Variable:
    """Step back over a change of sign or a constant factor, which belong to the link: a probit divides by −√2."""
    while type(getattr(variable.owner.op, "scalar_op", None)).__name__ in ("Neg", "Mul", "TrueDiv"):
        moving = [v for v in variable.owner.inputs if variables.parents([v])]
        if len(moving) != 1 or moving[0] not in among:
            break
        variable = moving[0]
    return variable


def _rescaled(hierarchy: Hierarchy, factor: float) -> Hierarchy:
    """The same model, with the predictor's channel divided by a factor.

    The reader left the factor in each term's covariate, or where there is none in its coefficient.
    """
    channel = hierarchy.channels[hierarchy.predictor]
    own = hierarchy.channel == hierarchy.predictor
    plain = own & np.isin(np.abs(hierarchy.design), (0, 1)).all(axis=0)
    coefficients = tuple(
        c / abs(factor) if is_plain else c for c, is_plain in zip(hierarchy.coefficients, plain, strict=True)
    )
    design = hierarchy.design / np.where(plain, np.sign(factor), np.where(own, factor, 1.0))
    (tail,) = substitute([hierarchy.tail], {channel: factor * channel})
    return dataclasses.replace(hierarchy, coefficients=coefficients, design=design, density=tail)


def _located(
    graph: list[Variable], channel: np.ndarray, computed: Mapping[Variable, np.ndarray], variables: Variables
) -> tuple[int, float] | None:
    """The predictor's place in a law's graph, and the factor that takes it to the channel.

    It is the last match that the law reads only through itself, and not also through an earlier one.
    """
    everyone = np.ones(len(channel), dtype=bool)
    is_level = np.ptp(channel) == 0  # as for one of the groups in a loop

    def agrees(values: np.ndarray) -> bool:
        return np.allclose(values, channel) if is_level else same_column(values, channel, everyone)

    matches = [v for v, values in computed.items() if agrees(values)]
    for variable in sorted(matches, key=lambda v: -len(list(ancestors([v])))):
        around = set(ancestors(graph[:1], blockers=[variable])) - {variable}
        if around.isdisjoint(set(matches) & set(ancestors([variable]))):
            predictor = _before_constants(variable, matches, variables)
            covariance = np.ones((2, 2)) if is_level else np.cov(channel, computed[predictor])
            return graph.index(predictor), covariance[0, 1] / covariance[1, 1]
    return None


def with_anatomy(
    hierarchy: Hierarchy,
    variables: Variables,
    values: Mapping[Variable, Any],
    algebra: Algebra,
    evaluator: Callable[[Sequence[Variable]], Program],
) -> Hierarchy:
    """For observed variables with one kind of law. The predictor's channel then has the user's own sign and scale.

    `values` are the interpreter's, and `evaluator` makes a function of the parameters and the latents.
    """
    every = variables.observed
    bases = [base_law(v.law) for v in every]
    if len({(v.kind, kind_of(base)) for v, base in zip(every, bases, strict=True)}) != 1:
        return hierarchy
    in_base_law = _positions(hierarchy, variables.parents(bases))
    hierarchy = dataclasses.replace(hierarchy, predictor=_predictor_channel(hierarchy, in_base_law))
    theta = hierarchy.parameters.start + 0.01 * np.sin(1.0 + np.arange(len(hierarchy.parameters)))
    z = np.sin(2.0 + 1.7 * np.arange(hierarchy.n_latents))
    channel = hierarchy.in_users_order(channel_values(hierarchy, theta, z)[hierarchy.predictor])
    found = []
    for observed, own in zip(every, np.split(channel, np.cumsum([v.start.size for v in every])), strict=False):
        graph, shape = list(ancestors([observed.law])), observed.start.shape
        candidates = _affine_rows(graph, values, algebra, shape) or _affine_rows(graph, values, algebra, (1,))
        arrays = evaluator(candidates)(*hierarchy.simulator.inputs(theta, z))
        computed = {v: np.broadcast_to(array, shape).ravel() for v, array in zip(candidates, arrays, strict=True)}
        found.append(_located(graph, own, computed, variables))
    places, factors = zip(*found, strict=True) if all(found) else ((), (1.0,))
    if not np.allclose(factors, factors[0]):
        places = ()
    elif abs(factors[0] - 1) > 1e-6 and hierarchy.correlation is None:
        hierarchy = _rescaled(hierarchy, float(f"{factors[0]:.12g}"))
    each = [_likelihood(hierarchy, variables, v, places[k] if places else None) for k, v in enumerate(every)]
    first = each[0] if len(set(each)) == 1 else Likelihood(each[0].kind, each[0].wrapper)
    trials = None if each[0].trials is None else np.concatenate([own.trials for own in each if own.trials is not None])
    return dataclasses.replace(hierarchy, likelihood=dataclasses.replace(first, predictors=places, trials=trials))


def _likelihood(hierarchy: Hierarchy, variables: Variables, observed: Random, predictor: int | None) -> Likelihood:
    """`predictor` is the place of the linear predictor among the law's ancestors."""
    base = base_law(observed.law)
    kind = {"NegBinomial": "NegativeBinomial"}.get(kind_of(base), kind_of(base))  # pytensor's name, and PyMC's
    graph = list(ancestors([observed.law]))
    in_predictor = set(variables.parents([graph[predictor]])) if predictor is not None else set()
    arguments = arguments_of(base)
    effects = {*hierarchy.effect_names, *variables.held}

    def parameters(graphs: Sequence[Variable]) -> list[Random]:
        return [v for v in variables.parents(graphs) if v not in in_predictor and v.name not in effects]

    scales = [v for v in parameters([arguments[k] for k in _SCALE_ARGUMENTS.get(kind, [])]) if v.transformed]
    # A scale that already varies has the spread of its own effects beside it, which moves no fixed term.
    fixed = {v for c, slot in zip(hierarchy.coefficients, hierarchy.slot, strict=True) if slot < 0 for v in c.variables}
    scales = [v for v in scales if any(thetas(j + 1)[j] in fixed for j in _positions(hierarchy, [v]))]
    scales = sorted(scales, key=variables.free.index)[:1]
    spread = []
    if kind in ("Normal", "StudentT"):
        in_mean = variables.parents([arguments[-2]])
        spread = [v for v in parameters(arguments[-1:]) if v not in in_mean]
    count = (arguments[0].type.shape[-1] or variables.evaluate(arguments[0]).shape[-1]) if kind == "Categorical" else 0
    cutpoints = [v for v in parameters(arguments) if v.start.shape == (count - 1,)][:1] if count > 2 else []
    is_ordered = any("cut" in v.name for v in variables.parents(arguments)) or (cutpoints and predictor is not None)
    cutpoints = [] if predictor is None else cutpoints
    trials = arguments[_TRIALS[kind]] if kind in _TRIALS else None
    return Likelihood(
        kind=kind,
        wrapper=None if base is observed.law else observed.kind,
        scale_name=scales[0].name if scales else None,
        scale=_positions(hierarchy, scales),
        spread=_positions(hierarchy, spread),
        cutpoints_name=cutpoints[0].name if cutpoints else None,
        cutpoints=_positions(hierarchy, cutpoints),
        n_categories=count,
        is_nominal=count > 2 and not is_ordered,
        bounds=common_bounds(observed.law),
        trials=None if trials is None else np.broadcast_to(variables.evaluate(trials), observed.start.shape).ravel(),
    )
