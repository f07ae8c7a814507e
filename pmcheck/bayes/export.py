"""A fit as a PyMC model, with its family in the graph."""

from __future__ import annotations

import itertools
import weakref
import zlib
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import floatX
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmcheck.bayes.draws import draw_all_latents, latent_places
from pmcheck.bayes.labelled import SHAPE, grouped
from pmcheck.errors import ConvergenceError, DataError
from pmcheck.estimation.climbing import ascend
from pmcheck.estimation.fitted import Fitted
from pmcheck.estimation.objective import Objective
from pmcheck.families.base import Law, etas, latents
from pmcheck.families.fixed import Tabulated
from pmcheck.families.mixture import MixtureLaw
from pmcheck.families.smooth import DensityLaw
from pmcheck.graph.rebuild import rebuilt, to_tensors
from pmcheck.hierarchy.parameters import thetas
from pmcheck.integration.effects_law import EffectsFamily
from pmcheck.kernels.derivative import LOG_ROOT_TWO_PI
from pmcheck.kernels.expr import evaluate

JUMPS = (-0.7, 0.7)
"""In standard deviations of the effect."""
MAX_GAP = 4.0
"""NUTS cannot carry an effect between components that are further apart than this many of their standard deviations."""

_EXPORTED: weakref.WeakKeyDictionary[pm.Model, tuple[Fitted, list[Any]]] = weakref.WeakKeyDictionary()
"""The fit behind each model with a family in its graph, so that such a model need not be read, and its contents."""


def _contents(model: pm.Model) -> list[Any]:
    """What a user can change in place and a fit depends on: the terms of the density, the data and the labels."""
    terms = [*dict.fromkeys(model.basic_RVs), *model.potentials]
    arrays = (v.get_value(borrow=True) for v in ancestors([*terms, *model.data_vars]) if isinstance(v, SharedVariable))
    data = [(a.shape, zlib.crc32(a.tobytes())) for a in arrays if isinstance(a, np.ndarray)]
    dims = {dim for term in terms for dim in model.named_vars_to_dims.get(term.name) or ()}
    labels = {dim: list(map(str, model.coords.get(dim) or ())) for dim in dims}
    return [[term.name for term in terms], data, labels]


def exported_fit(model: pm.Model) -> Fitted | None:
    """The fit whose `to_model` wrote a family into this model, or None for any other model."""
    if model not in _EXPORTED:
        return None
    fit, contents = _EXPORTED[model]
    if _contents(model) != contents:
        raise DataError(
            f"This model's data or variables have changed since to_model() wrote {fit.re_family} into it. "
            "Make the change in the original model, and fit that with re_family=."
        )
    return fit


def to_model(fit: Fitted) -> pm.Model:
    if fit.source is None:
        raise DataError("This fit came from another process without its model. Call to_model() on the original fit.")
    if not fit.converged:
        raise ConvergenceError("The fit did not converge, so it has no starting values to offer.")
    hierarchy = fit.hierarchy
    family = fit.integrator.family
    sample = fit.data
    theta = fit.estimate.restart
    if family and not isinstance(family.parameters.log_prior, str):
        theta = ascend(Objective(fit.likelihood, "map"), theta, 40, 1e-2).theta  # the priors hold back a runaway
    z = draw_all_latents(fit.likelihood, theta, np.random.default_rng(0))
    point = dict(zip(thetas(len(theta)), theta, strict=True))
    starts = {b.name: np.reshape(evaluate(b.value.flat, point), b.value.shape) for b in hierarchy.parameters.blocks}
    effects = dict(zip(hierarchy.effect_names, hierarchy.simulator.effect_values(theta, z), strict=True))
    starts |= {name: effects[name] for e in hierarchy.effects if e.law != "ZeroSumNormal" for name, _, _ in e.variables}
    starts = {name: np.asarray(values, dtype=fit.source[name].dtype) for name, values in starts.items()}
    if family is None:
        return rebuilt(fit.source, hierarchy, sample.y[0], starts, [], pt.vector)
    if taken := [name for name in fit.source.named_vars if name in _NAMES]:
        raise DataError(f"to_model needs the name `{taken[0]}`, which the model uses. Rename it.")
    replaced = [e.name for e in hierarchy.effects if set(e.slots) & set(family.slots)]
    model = rebuilt(fit.source, hierarchy, sample.y[0], starts, replaced, lambda: _latents(family, theta, z, replaced))
    _EXPORTED[model] = fit, _contents(model)
    return model


_NAMES = {SHAPE, "re_z", "re_normal", "re_base", "re_component", "re_density"}


def _latents(family: EffectsFamily, theta: np.ndarray, z: np.ndarray, replaced: list[str]) -> Variable:
    """Define the family's variables in the open model, and return the vector of all latents."""
    hierarchy = family.grouped
    law = family.law
    eta = theta[family.n_own :]
    places = latent_places(hierarchy)
    model = pm.modelcontext(None)
    start = floatX(np.where(places >= 0, z[places], 0.1))
    shape = pm.Normal(SHAPE, law.start, law.prior_sd, initval=floatX(eta)) if len(eta) else pt.zeros(1)
    known = {e: shape[j] for j, e in enumerate(etas(len(eta)))}
    for name, (labels, nodes) in grouped(law.reported(family.effect_names)).items():
        values = to_tensors(nodes, known)
        if labels:
            model.add_coord(f"{name}_dim", labels)
        pm.Deterministic(name, pt.stack(values) if labels else values[0], dims=f"{name}_dim" if labels else None)
    changed = start[:, family.slots]
    columns = list(family.slots)
    if isinstance(law, Tabulated):
        values = _through_table(law, changed)
    elif isinstance(law, DensityLaw) and law.has_zeros:
        values = _with_jumps(law, shape, changed)
    elif isinstance(law, MixtureLaw) and _apart(law, eta):
        values = _labelled(law, eta, shape, changed)
    else:
        values = _by_density(law, shape, changed)
    others = [s for e in hierarchy.effects if e.name in replaced for s in e.slots if s not in columns]
    if rest := [s for s in others if s in hierarchy.own_slots]:
        normal = pm.Normal("re_normal", shape=(len(start), len(rest)), initval=start[:, rest])
        values = pt.concatenate([values, normal], axis=1)
        columns = columns + rest
    index = np.zeros(hierarchy.n_latents + 1, dtype=int)
    flat = places[:, columns].ravel()
    index[flat] = np.arange(len(flat))
    return values.ravel()[index[:-1]]


def _through_table(law: Tabulated, start: np.ndarray) -> Variable:
    u = pm.Normal("re_base", shape=start.shape, initval=floatX(law.normal_scores(law.start, start).clip(-4, 4)))
    scores = law.scores[1:-1]
    values = pt.constant(law.values[1:-1])
    position = (u - scores[0]) / (scores[1] - scores[0])
    below = pt.clip(pt.floor(position), 0, len(scores) - 2).astype("int64")
    return pm.Deterministic("re_z", values[below] + (position - below) * (values[below + 1] - values[below]))


def _with_jumps(law: DensityLaw, shape: Variable, start: np.ndarray) -> Variable:
    """NUTS cannot carry an effect across a zero of its density. So the effect is a continuous part plus a discrete
    shift, of which only the sum has a law, and a Gibbs step on the shift jumps across."""
    shifts = np.vstack([np.zeros(law.dimensions), *(step * np.eye(law.dimensions) for step in JUMPS)])
    uniform = np.full(len(shifts), 1 / len(shifts))
    label = pm.Categorical("re_component", p=uniform, shape=len(start), initval=np.zeros(len(start), dtype=int))
    z = pm.Deterministic("re_z", pm.Flat("re_base", shape=start.shape, initval=start) + pt.constant(shifts)[label])
    known = {e: shape[j] for j, e in enumerate(etas(len(law.start)))}
    known |= {latent: z[:, i] for i, latent in enumerate(latents(law.dimensions))}
    pm.Potential("re_density", to_tensors([law.log_density], known)[0])
    return z


def _components(law: MixtureLaw, shape: Variable) -> list[Variable]:
    """The log weights, means and roots."""
    known = {e: shape.ravel()[j] for j, e in enumerate(etas(len(law.start)))}
    parts = np.array(law.log_weights), law.symbolic.means, law.symbolic.roots
    flat = iter(to_tensors([node for part in parts for node in part.flat], known))
    return [pt.stack(list(itertools.islice(flat, part.size))).reshape(part.shape) for part in parts]


def _apart(law: MixtureLaw, eta: np.ndarray) -> bool:
    _, means, roots = law.components(eta)
    if law.spread == "none" or (thinnest := np.linalg.svd(roots)[1].min(axis=1)).min() < 0.25 * thinnest.max():
        return True
    gaps = np.linalg.norm(np.linalg.solve(roots[1:], np.diff(means, axis=0)[..., None]), axis=(1, 2))
    return bool(gaps.max() > MAX_GAP)


def _labelled(law: MixtureLaw, eta: np.ndarray, shape: Variable, start: np.ndarray) -> Variable:
    """Each cluster gets a discrete label, which `pm.sample` updates by Gibbs steps between those of NUTS."""
    weights, means, roots = law.components(eta)
    log_weights, centres, spreads = _components(law, shape)
    v = np.linalg.inv(roots + 1e-6 * np.eye(law.dimensions)) @ (start.T - means[..., None])
    logs = np.log(weights / (np.linalg.det(roots) + 1e-300))[:, None] - 0.5 * (v * v).sum(axis=1)
    nearest = logs.argmax(axis=0)
    label = pm.Categorical("re_component", p=pt.exp(log_weights), shape=len(start), initval=nearest)
    if law.spread == "none":
        return pm.Deterministic("re_z", centres[label])
    base = pm.Normal("re_base", shape=start.shape, initval=floatX(v[nearest, :, np.arange(len(start))].clip(-4, 4)))
    return pm.Deterministic("re_z", centres[label] + (spreads[label] * base[:, None]).sum(axis=-1))


def _by_density(law: Law, shape: Variable, start: np.ndarray) -> Variable:
    d = law.dimensions
    m = len(law.start)

    def logp(value: Variable, shape: Variable, _: Variable) -> Variable:
        if isinstance(law, DensityLaw):
            known = {e: shape.ravel()[j] for j, e in enumerate(etas(m))}
            return to_tensors([law.log_density], known | {z: value[..., i] for i, z in enumerate(latents(d))})[0]
        assert isinstance(law, MixtureLaw)
        terms, means, roots = _components(law, shape)
        v: list[Variable] = []
        for i in range(d):
            earlier = sum(roots[:, i, j] * x for j, x in enumerate(v))
            v.append((value[..., i, None] - means[:, i] - earlier) / roots[:, i, i])
            terms = terms - 0.5 * v[i] ** 2 - pt.log(roots[:, i, i]) - LOG_ROOT_TWO_PI
        return pt.logsumexp(terms, axis=-1)

    def random(shape: np.ndarray, _: np.ndarray, rng: Any = None, size: Any = None) -> np.ndarray:
        return law.draw(np.ravel(shape)[:m], int(np.prod(size)), rng).T.reshape(*size, d)

    options = {"logp": logp, "random": random, "signature": "(m),(d)->(d)", "shape": start.shape, "initval": start}
    return pm.CustomDist("re_z", shape, np.zeros(d), class_name="Family", **options)
