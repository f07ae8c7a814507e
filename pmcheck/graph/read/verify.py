"""Confirm that a `Hierarchy` is the user's model, and refuse it if it is not."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph

from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.graph.evaluate.reference import ReferenceProgram
from pmcheck.graph.variables import Random, Variables, plain
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.kernels.expr import evaluate
from pmcheck.kernels.native import compile_kernel

TOLERANCE = 1e-6
"""On a log density, relative to its size. Constants that PyMC keeps in single precision are off by 1e-7."""
ATTEMPTS = 10
"""Random points at which the two densities may be compared. The first is usually enough."""
PARAMETER_SPREAD = 0.3
"""Of the first point about the start, in steps that move the channels by about one."""
LATENT_SPREAD = 0.5
"""Of the standardised effects at the first point."""
PARAMETER_SHRINKAGE = 0.6
LATENT_SHRINKAGE = 0.3
"""Far from the start PyMC's density may overflow where ours does not, so each attempt stays closer by these factors."""
SPAN_TOLERANCE = 1e-7
"""A column lies in the span of others if least squares leaves less than this share of it: rounding, and no more."""
CHANCE_PAIRS = 20
"""With this few pairs of successive rows, a covariate could equal the previous response by chance."""
GLANCE = 50
"""Rows that are compared before all are, which rules out most covariates at once."""


def channel_values(hierarchy: Hierarchy, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(channels, rows) at given values of all latents."""
    channels = np.zeros((hierarchy.n_channels, len(hierarchy.design)))
    for term, coefficient in enumerate(hierarchy.to_coefficients(theta)):
        slot = hierarchy.slot[term]
        latent = z[hierarchy.clusters.index[:, slot]] if slot >= 0 else 1
        channels[hierarchy.channel[term]] += coefficient * hierarchy.design[:, term] * latent
    return channels


def own_density(hierarchy: Hierarchy, theta: np.ndarray, z: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
    """Each row's log density by our reading, with the model's own responses or with `y`."""
    y = hierarchy.y if y is None else y
    if hierarchy.general:
        return hierarchy.general.densities(theta[:, None], z[:, None], y)[hierarchy.source_row, 0]
    channels = channel_values(hierarchy, theta, z)
    data = hierarchy.data if y is hierarchy.y else hierarchy.data_for(y)
    if hierarchy.correlation is None:
        kernel = compile_kernel((hierarchy.tail,), (), (*hierarchy.channels, *hierarchy.data_variables))
        return kernel.over(np.vstack([channels, data.T]))[0]
    values = np.array(evaluate(hierarchy.correlation.values, dict(zip(thetas(len(theta)), theta, strict=True))))
    density = np.zeros(len(hierarchy.design))
    for first in np.unique(hierarchy.correlation.partners[:, 0]):
        rows = hierarchy.correlation.partners[first][hierarchy.correlation.partners[first] >= 0]
        covariance = values[hierarchy.correlation.entry[rows, : len(rows)]]
        try:
            errors = data[rows, 0] - channels[0, rows]
            density[first] = scipy.stats.multivariate_normal.logpdf(errors, cov=covariance)
        except (ValueError, np.linalg.LinAlgError):
            density[first] = -np.inf
    return density


def _steps(hierarchy: Hierarchy) -> np.ndarray:
    """How far each parameter can move while the channels move by about one."""
    with np.errstate(all="ignore"):
        jacobian = np.nan_to_num(hierarchy.to_coefficients.derivatives(hierarchy.parameters.start)[1])
    return 1 / np.maximum(np.array([np.abs(column).max() for column in hierarchy.design.T]) @ np.abs(jacobian), 1)


def undefined_row(hierarchy: Hierarchy) -> int | None:
    """The first row, in the user's order, with a covariate that is missing or infinite."""
    rows = hierarchy.source_row[~np.isfinite(hierarchy.design).all(axis=1)]
    return int(rows.min()) if len(rows) else None


def _random_latents(hierarchy: Hierarchy, spread: float, rng: np.random.Generator) -> np.ndarray:
    """An effect that is not normal has a density in the hierarchy only where a row uses it, so the rest stay at 0."""
    effects = hierarchy.effects
    moving = np.repeat([effect.normal for effect in effects], [len(effect.level) for effect in effects])
    moving[hierarchy.clusters.index[hierarchy.clusters.index >= 0]] = True
    z = spread * moving * rng.normal(size=hierarchy.n_latents)
    z += hierarchy.general.latent_start if hierarchy.general else 0
    for effect in (e for e in effects if e.sums_to_zero):
        block = z[effect.offset : effect.offset + len(effect.level)].reshape(effect.shape)
        for axis in range(block.ndim):
            block -= block.mean(axis, keepdims=True)
    return z


def _comparisons(
    hierarchy: Hierarchy,
    variables: Variables,
    effects: Sequence[Random],
    graphs: Sequence[Variable],
    is_copy: bool,
) -> Iterator[bool | None]:
    """Whether the densities agree at each of some random points, or None where one is not finite.

    `graphs` are the model's log densities: those of the likelihood, and then one for each effect.
    """
    if is_copy:
        reference = ReferenceProgram(
            [v.value for v in variables.free],
            graphs,
            {v.value: pt.constant(v.start.astype(v.value.dtype)) for v in variables.observed},
        )
    else:
        reference = ReferenceProgram([variables.model.rvs_to_values[v.original] for v in variables.free], graphs)
    supplied = [v for v in effects if is_copy or v.sampled is not v.forward]  # `graphs` have no Jacobian for these
    unconstrain = ReferenceProgram(
        [v.value for v in variables.free],
        [*(v.value if is_copy else v.sampled for v in variables.free), *(v.log_jacobian for v in supplied)],
        {v.unconstrained: v.forward for v in supplied},
    )
    n_likelihoods = len(graphs) - len(effects)
    parameters = hierarchy.parameters
    rng = np.random.default_rng(0)
    steps = _steps(hierarchy)

    def densities(theta: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Ours and theirs, each as the log-likelihood and the effects' log density."""
        point = dict(zip(thetas(len(theta)), theta, strict=True))
        values = {b.name: np.reshape(evaluate(b.value.flat, point), b.value.shape) for b in parameters.blocks}
        values.update(zip((v.name for v in effects), hierarchy.simulator.effect_values(theta, z), strict=True))
        inputs = unconstrain(*(values.get(v.name, v.start) for v in variables.free))
        theirs = [np.sum(t) for t in [*reference(*inputs[: len(variables.free)]), *inputs[len(variables.free) :]]]
        ours = own_density(hierarchy, theta, z)
        return np.array(
            [
                [ours[hierarchy.observed].sum(), ours[~hierarchy.observed].sum() - 0.5 * z @ z],
                [sum(theirs[:n_likelihoods]), sum(theirs[n_likelihoods:])],
            ]
        )

    for attempt in range(ATTEMPTS):
        theta = parameters.start + PARAMETER_SPREAD * PARAMETER_SHRINKAGE**attempt * steps * rng.normal(size=len(steps))
        spread = LATENT_SPREAD * LATENT_SHRINKAGE**attempt * (steps.min() if attempt else 1)
        with np.errstate(all="ignore"):
            ours, theirs = densities(theta, _random_latents(hierarchy, spread, rng))
            ours_again, theirs_again = densities(theta, _random_latents(hierarchy, spread, rng))
            gap = ours - theirs
            gap_again = ours_again - theirs_again
            errors = np.array([gap[0], gap_again[0], gap[1] - gap_again[1]])  # the effects' is known up to a constant
        close = np.abs(errors) < TOLERANCE * (1 + np.abs(theirs[[0, 0, 1]]))
        yield bool(close.all()) if np.isfinite(errors).all() else None


def _agreement(comparisons: Iterable[bool | None]) -> bool | None:
    """One agreement is enough at the farthest point, and two nearer in. One disagreement may be PyMC's rounding."""
    outcomes = []
    for outcome in comparisons:
        outcomes.append(outcome)
        if outcomes.count(False) > 1:
            return False
        if outcomes == [True] or outcomes.count(True) > 1:
            return True
    return None if set(outcomes) == {None} else False


def _stabilised(graphs: Sequence[Variable]) -> list[Variable]:
    """With the rewrites that keep a compiled `logp` finite, such as that of log(erfc(x)). They take a while."""
    whole = FunctionGraph(outputs=graphs, copy_inputs=False)
    return rewrite_graph(whole, include=("canonicalize", "stabilize")).outputs


def _whole_logp(variables: Variables, effects: Sequence[Random], potentials: Sequence[str]) -> list[Variable]:
    model = variables.model
    terms = [
        *(v.original for v in variables.observed),
        *(model[name] for name in potentials),
        *(v.original for v in effects),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [plain(graph) for graph in model.logp(terms, sum=False)]


def same_density(
    hierarchy: Hierarchy, variables: Variables, effects: Sequence[Random], potentials: Sequence[str], is_copy: bool
) -> None:
    """Compare with the model's own `logp` at random points: the likelihood, and how the effects' density changes.

    A copy that pmcheck has built was put together from separate variables, so PyMC's density of each is its `logp`.
    That saves most of the time, which `model.logp` spends on rewriting the whole graph.
    """
    names = ", ".join(f"`{o.name}`" for o in variables.observed) or f"`{potentials[0]}`"
    if is_copy:
        graphs = [v.log_density for v in variables.observed] + [variables.potentials[name] for name in potentials]
        graphs += [v.log_density for v in effects]
        if _agreement(_comparisons(hierarchy, variables, effects, graphs, True)):
            return
    graphs = _whole_logp(variables, effects, potentials)
    agreed = _agreement(_comparisons(hierarchy, variables, effects, graphs, False))
    if agreed is None:
        agreed = _agreement(_comparisons(hierarchy, variables, effects, _stabilised(graphs), False))
    if agreed:
        return
    if agreed is None:
        raise DataError(
            f"The log density of {names} is not finite at the model's starting values. Some responses may lie "
            "outside their distribution's range; if not, give the parameters an `initval`."
            + " PyMC wraps whole numbers from 2³¹ round, so pass those as floats."
            * bool((hierarchy.y < -1e6).any())
        )
    raise UnsupportedModelError(
        f"pmcheck's reading of {names} and of {', '.join(f'`{v.name}`' for v in effects)} does not reproduce the "
        "model's own logp, so it gives no result for this model."
    )


def has_intercepts(hierarchy: Hierarchy) -> None:
    """A zero-sum effect equals an independent one only if a free coefficient can take up its mean."""
    for effect in (e for e in hierarchy.effects if e.sums_to_zero):
        for t in np.flatnonzero(np.isin(hierarchy.slot, effect.slots)):
            free = (
                np.array([bool(c.variables) for c in hierarchy.coefficients])
                & (hierarchy.slot < 0)
                & (hierarchy.channel == hierarchy.channel[t])
            )
            basis = hierarchy.design[:, free]
            column = hierarchy.design[:, t]
            rest = column - basis @ np.linalg.lstsq(basis, column)[0]
            if np.abs(rest).max() > SPAN_TOLERANCE * np.abs(column).max() or len(effect.shape) > 1 == len(effect.slots):
                raise UnsupportedModelError(
                    f"`{effect.name}` sums to zero and no free coefficient takes up its mean, so its clusters are not "
                    "independent. Add an intercept, or use pm.Normal."
                )


def why_unsimulable(hierarchy: Hierarchy, potentials: Sequence[str]) -> str | None:
    """Why draws from the graph would not follow the likelihood, as far as the graph itself shows it."""
    if potentials:
        return f"the potential `{potentials[0]}` is part of the likelihood, and a potential cannot be simulated"
    name = hierarchy.simulator.observed[0].name
    y = hierarchy.data[:, next(iter(hierarchy.response_index))] if hierarchy.response_index else hierarchy.y[:0]
    for column in (c for k, c in enumerate(hierarchy.data.T) if k not in hierarchy.response_index):
        finite = np.isfinite(column) & hierarchy.observed
        if len(y) and len(np.unique(column[finite])) > 2 and (column[finite] == y[finite]).all():
            return f"the bounds of `{name}` are taken from its observed values, so they have no model"
    follows = np.flatnonzero((hierarchy.cluster[1:] == hierarchy.cluster[:-1]) & hierarchy.observed[1:])
    if len(y) and len(follows) > CHANCE_PAIRS and np.ptp(y[follows]) > 0:
        for column in hierarchy.design.T:
            if (column[follows[:GLANCE] + 1] == y[follows[:GLANCE]]).all() and (
                column[follows + 1] == y[follows]
            ).all():
                return f"a covariate is the previous value of `{name}`, and it would not follow a simulated one"
    try:
        with np.errstate(all="ignore"):
            hierarchy.simulator.draw(
                hierarchy.parameters.start, np.zeros(hierarchy.n_latents), np.random.default_rng(0)
            )
    except NotImplementedError:
        return f"`{name}` has a density but no way to draw from it"
    except ValueError:  # the starting values are too extreme to draw from; the estimate will not be
        pass
    return None
