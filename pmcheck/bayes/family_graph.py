"""A family as variables of a PyMC model, and the values that those variables have at a posterior's draws."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmcheck.conclusions.clusters import component_logs
from pmcheck.editing.rebuild import to_tensors
from pmcheck.estimation.fitted import Fitted
from pmcheck.families.base import Law, etas, latents
from pmcheck.families.fixed import Tabulated
from pmcheck.families.mixture import MixtureLaw
from pmcheck.families.smooth import DensityLaw
from pmcheck.hierarchy.normal_form import Effect, Hierarchy
from pmcheck.integration.effects_law import EffectsFamily
from pmcheck.kernels.derivative import LOG_ROOT_TWO_PI
from pmcheck.kernels.expr import Node

JUMPS = (-0.7, 0.7)
"""In standard deviations of the effect."""
MAX_GAP = 4.0
"""NUTS cannot carry an effect between components that are further apart than this many of their standard deviations."""

SHAPE = "re_shape"
"""The variable that holds a family's η in a model or a posterior."""
NAMES = {SHAPE, "re_z", "re_normal", "re_base", "re_component"}


def grouped(reported: Mapping[str, Node]) -> dict[str, tuple[list[str], list[Node]]]:
    """From "name[label]" to each name's labels and expressions. A scalar has no labels."""
    groups: dict[str, tuple[list[str], list[Node]]] = {}
    for key, node in reported.items():
        name, _, label = key.partition("[")
        labels, nodes = groups.setdefault(name, ([], []))
        labels += [label[:-1]] if label else []
        nodes.append(node)
    return groups


def latent_places(hierarchy: Hierarchy) -> np.ndarray:
    """(clusters, slots): each latent's place. Levels without data follow the clusters, as clusters of their own."""
    assert hierarchy.clusters.latent_of is not None
    extra: dict[str, np.ndarray] = defaultdict(lambda: np.full(hierarchy.n_slots, -1))
    for effect in (effect for effect in hierarchy.effects if set(effect.slots) & set(hierarchy.own_slots)):
        for element in np.setdiff1d(np.arange(len(effect.level)), hierarchy.clusters.latent_of - effect.offset):
            rank = int((effect.level[:element] == effect.level[element]).sum())
            row = extra[effect.level_labels[effect.level[element]]]
            if rank < len(effect.slots):
                row[effect.slots[rank]] = effect.offset + element
    return np.vstack([hierarchy.clusters.latent_of, *extra.values()])


def replaced_effects(family: EffectsFamily) -> list[Effect]:
    return [effect for effect in family.hierarchy.effects if set(effect.slots) & set(family.slots)]


def _normal_slots(family: EffectsFamily) -> list[int]:
    """Those of the replaced effects that the family leaves normal."""
    slots = [slot for effect in replaced_effects(family) for slot in effect.slots]
    return [slot for slot in slots if slot not in family.slots and slot in family.grouped.own_slots]


def _form(fit: Fitted) -> str:
    """How the family is written, so that `pm.sample` can move through it."""
    family = fit.integrator.family
    assert family is not None
    law = family.law
    if isinstance(law, Tabulated):
        return "table"
    if isinstance(law, DensityLaw) and law.has_zeros:
        return "jumps"
    return "labels" if isinstance(law, MixtureLaw) and _apart(law, fit.estimate.restart[family.n_own :]) else "density"


def _labels_and_bases(law: MixtureLaw, eta: np.ndarray, z: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Each cluster's component, drawn given its effects, and the standard normal variables within that."""
    logs, v = component_logs(law, eta, z)
    label = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
    return [label, v[label, :, np.arange(len(z))]]


def family_draws(fit: Fitted, theta: np.ndarray, z: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The variables that `family_latents` defines but for `SHAPE`, from rows of θ and of all latents."""
    family = fit.integrator.family
    assert family is not None
    law, form = family.law, _form(fit)
    places = latent_places(family.grouped)
    by_cluster = np.where(places >= 0, z[:, places], 0.1)
    own = by_cluster[..., family.slots]
    values = {"re_z": own}
    if rest := _normal_slots(family):
        values["re_normal"] = by_cluster[..., rest]
    if form == "table":
        assert isinstance(law, Tabulated)
        values["re_base"] = np.interp(own, law.values[1:-1], law.scores[1:-1])
    elif form == "jumps":
        values["re_component"] = rng.integers(len(_shifts(law)), size=own.shape[:2])
        values["re_base"] = own - _shifts(law)[values["re_component"]]
    elif form == "labels":
        assert isinstance(law, MixtureLaw)
        each = (_labels_and_bases(law, eta, at, rng) for eta, at in zip(theta[:, family.n_own :], own, strict=True))
        labels, bases = map(np.array, zip(*each, strict=True))
        values |= {"re_component": labels} | ({} if law.spread == "none" else {"re_base": bases})
    return values


def family_latents(fit: Fitted) -> Variable:
    """Define the family's variables in the open model, and return the vector of all latents."""
    family = fit.integrator.family
    assert family is not None
    hierarchy, law = family.grouped, family.law
    places = latent_places(hierarchy)
    model = pm.modelcontext(None)
    shape = pm.Normal(SHAPE, law.start, law.prior_sd) if len(law.start) else pt.zeros(1)
    known = {e: shape[j] for j, e in enumerate(etas(len(law.start)))}
    for name, (labels, nodes) in grouped(law.reported(family.effect_names)).items():
        values = to_tensors(nodes, known)
        if labels:
            model.add_coord(f"{name}_dim", labels)
        pm.Deterministic(name, pt.stack(values) if labels else values[0], dims=f"{name}_dim" if labels else None)
    forms: dict[str, Any] = {"table": _through_table, "jumps": _with_jumps, "labels": _labelled, "density": _by_density}
    values = forms[_form(fit)](law, shape, len(places))
    if rest := _normal_slots(family):
        values = pt.concatenate([values, pm.Normal("re_normal", shape=(len(places), len(rest)))], axis=1)
    index = np.zeros(hierarchy.n_latents + 1, dtype=int)
    flat = places[:, [*family.slots, *rest]].ravel()
    index[flat] = np.arange(len(flat))
    return values.ravel()[index[:-1]]


def _through_table(law: Tabulated, _: Variable, n: int) -> Variable:
    u = pm.Normal("re_base", shape=(n, law.dimensions))
    scores = law.scores[1:-1]
    values = pt.constant(law.values[1:-1])
    position = (u - scores[0]) / (scores[1] - scores[0])
    below = pt.clip(pt.floor(position), 0, len(scores) - 2).astype("int64")
    return pm.Deterministic("re_z", values[below] + (position - below) * (values[below + 1] - values[below]))


def _shifts(law: Law) -> np.ndarray:
    return np.vstack([np.zeros(law.dimensions), *(step * np.eye(law.dimensions) for step in JUMPS)])


def _with_jumps(law: DensityLaw, shape: Variable, n: int) -> Variable:
    """NUTS cannot carry an effect across a zero of its density. So the effect is a continuous part plus a discrete
    shift, of which only the sum has the family's law, and a Gibbs step on the shift jumps across."""
    shifts = _shifts(law)
    shift = pt.constant(shifts)[pm.Categorical("re_component", p=np.full(len(shifts), 1 / len(shifts)), shape=n)]
    return pm.Deterministic("re_z", _by_density(law, shape, n, "re_base", shift) + shift)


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


def _labelled(law: MixtureLaw, shape: Variable, n: int) -> Variable:
    """Each cluster gets a discrete label, which `pm.sample` updates by Gibbs steps between those of NUTS."""
    log_weights, centres, spreads = _components(law, shape)
    label = pm.Categorical("re_component", p=pt.exp(log_weights), shape=n)
    if law.spread == "none":
        return pm.Deterministic("re_z", centres[label])
    base = pm.Normal("re_base", shape=(n, law.dimensions))
    return pm.Deterministic("re_z", centres[label] + (spreads[label] * base[:, None]).sum(axis=-1))


def _by_density(law: Law, shape: Variable, n: int, name: str = "re_z", shift: Variable | None = None) -> Variable:
    """A variable whose sum with `shift` has the law."""
    d = law.dimensions
    m = len(law.start)

    def logp(value: Variable, shape: Variable, shift: Variable) -> Variable:
        value = value + shift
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

    def random(shape: np.ndarray, shift: np.ndarray, rng: Any = None, size: Any = None) -> np.ndarray:
        return law.draw(np.ravel(shape)[:m], int(np.prod(size)), rng).T.reshape(*size, d) - shift

    options = {"logp": logp, "random": random, "signature": "(m),(d)->(d)", "shape": (n, d)}
    return pm.CustomDist(name, shape, np.zeros(d) if shift is None else shift, class_name="Family", **options)
