"""Answer the four questions of an `Integrator` for a hierarchy, and refuse what no method can do."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.integration.clusters.correlated_errors import CorrelatedErrors, CorrelatedRows
from pmcheck.integration.clusters.graph_quadrature import GraphQuadrature, GraphRows
from pmcheck.integration.clusters.kinks import even_rule
from pmcheck.integration.clusters.quadrature import DifferencedQuadrature, Quadrature
from pmcheck.integration.densities import CompiledDensity
from pmcheck.integration.effects_law import EffectsFamily, changed_slots
from pmcheck.integration.families.continuous import FamilyQuadrature
from pmcheck.integration.families.levels import FamilyLaplace
from pmcheck.integration.families.mixtures import ComponentModel, MixtureQuadrature
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.joint.laplace import Laplace
from pmcheck.integration.joint.system import JointSystem
from pmcheck.integration.rules import LADDERS, MAX_POINTS, Rule, quadrature_rule
from pmcheck.integration.sample import SampleBuilder

MAX_SLOTS = 3
"""The most effects of a cluster that get quadrature unless the user asks."""
MIN_GENERAL_NODES = 4
"""With fewer, the posterior moments that give the general route's Hessians are wrong."""
MIN_FAMILY_NODES = 6
"""Fewer nodes cannot follow a law that is not normal."""
LEVELS_RESOLUTION = 4e-3
"""The gain in log-likelihood that is lost in the error of a family's integrals over the levels of a joint system."""


def _count(hierarchy: Hierarchy, nodes: int | str) -> int | None:
    """The user's `nodes` as a count, or None for "auto"."""
    nodes = 1 if nodes == "laplace" else nodes
    if nodes == "auto":
        return None
    if not isinstance(nodes, int | np.integer) or isinstance(nodes, bool) or nodes < 1:
        raise DataError(f'nodes must be "auto" or a positive whole number, not {nodes!r}.')
    if hierarchy.general and nodes < MIN_GENERAL_NODES:
        raise UnsupportedModelError(f'The general route needs at least {MIN_GENERAL_NODES} nodes, or nodes="auto".')
    return int(nodes)


def _within_limits(hierarchy: Hierarchy, nodes: int | None) -> int | None:
    if hierarchy.clusters.structure != "clustered" and not hierarchy.kinked:
        raise UnsupportedModelError(
            f"The effects are {hierarchy.clusters.structure}, so only Laplace's approximation (nodes=1) applies."
        )
    if nodes and (nodes > 384 or nodes**hierarchy.n_slots > MAX_POINTS):
        raise UnsupportedModelError(
            f"nodes={nodes} in {hierarchy.n_slots} dimensions is beyond the limits of 384 nodes "
            f"and {MAX_POINTS:,} points."
        )
    return nodes


def laplace_integrator(hierarchy: Hierarchy) -> Integrator:
    q = hierarchy.n_slots
    rule = Rule("exact", q) if hierarchy.is_gaussian else Rule("laplace", q, 1, accurate=False)
    density, system = CompiledDensity(hierarchy), JointSystem(hierarchy)
    return Integrator(hierarchy, density, system, None, rule, Laplace, SampleBuilder(hierarchy))


def quadrature_integrator(hierarchy: Hierarchy, nodes: int | None = None) -> Integrator:
    """For independent clusters with normal effects. The rule is exact if the model is Gaussian."""
    q = hierarchy.n_slots
    if hierarchy.kinked:
        rule = even_rule(hierarchy, nodes)
    elif hierarchy.is_gaussian:
        rule = Rule("exact", q)
    else:
        rule = quadrature_rule(q, nodes, not hierarchy.observed.all(), not hierarchy.general)
    if hierarchy.general:
        return Integrator(hierarchy, GraphRows(hierarchy), None, None, rule, GraphQuadrature, SampleBuilder(hierarchy))
    return Integrator(hierarchy, CompiledDensity(hierarchy), None, None, rule, Quadrature, SampleBuilder(hierarchy))


def differenced(integrator: Integrator) -> Integrator:
    """For a fixed count of nodes that is too low for posterior moments."""
    rule = dataclasses.replace(integrator.rule, accurate=False)
    return dataclasses.replace(integrator, rule=rule, method=DifferencedQuadrature)


def choose_integrator(hierarchy: Hierarchy, nodes: int | str = "auto") -> Integrator:
    """For normal effects. `nodes` is "auto", or a count for each dimension, where 1 or "laplace" is Laplace's."""
    count = _count(hierarchy, nodes)
    if hierarchy.correlation is not None:
        rows, rule = CorrelatedRows(hierarchy), Rule("exact", hierarchy.n_slots)
        return Integrator(hierarchy, rows, None, None, rule, CorrelatedErrors, SampleBuilder(hierarchy))
    if not (hierarchy.kinked or hierarchy.general):
        short = count is None and hierarchy.n_slots <= MAX_SLOTS
        if hierarchy.clusters.structure == "clustered" and (hierarchy.is_gaussian or short):
            return quadrature_integrator(hierarchy)
        if count in (None, 1) or hierarchy.is_gaussian:
            return laplace_integrator(hierarchy)
    return quadrature_integrator(hierarchy, _within_limits(hierarchy, count))


def _for_levels(family: EffectsFamily, count: int | None) -> Integrator:
    hierarchy = family.hierarchy
    if count not in (None, 1):
        _within_limits(hierarchy, count)
    if family.is_discrete:
        structure = hierarchy.clusters.structure
        raise UnsupportedModelError(f"{family.name} needs one grouping, but the effects are {structure}.")
    rule = Rule("laplace", hierarchy.n_slots, 1, accurate=False, resolution=LEVELS_RESOLUTION)
    return dataclasses.replace(laplace_integrator(hierarchy), family=family, rule=rule, method=FamilyLaplace)


def _for_graph(family: EffectsFamily, count: int | None) -> Integrator:
    hierarchy = family.hierarchy
    if family.is_discrete:
        raise UnsupportedModelError(f"{family.name} has no density, which the general route needs.")
    if np.isfinite(family.law.support).any():
        raise UnsupportedModelError(f"{family.name} has an edge, which the general route cannot integrate up to.")
    if hierarchy.n_slots > MAX_SLOTS:
        raise UnsupportedModelError(
            f"{family.name} takes up to {MAX_SLOTS} effects a cluster, not {hierarchy.n_slots}."
        )
    rule = quadrature_rule(hierarchy.n_slots, _within_limits(hierarchy, count), heavy_tails=True)
    return dataclasses.replace(quadrature_integrator(hierarchy), family=family, rule=rule)


def family_integrator(family: EffectsFamily, nodes: int | str = "auto", normal: Integrator | None = None) -> Integrator:
    """`normal` is the same hierarchy's `quadrature_integrator`, whose compiled density several families can share."""
    hierarchy = family.hierarchy
    q = hierarchy.n_slots
    count = _count(hierarchy, nodes)
    if hierarchy.clusters.structure != "clustered":
        return _for_levels(family, count)
    if hierarchy.general:
        return _for_graph(family, count)
    if count and count < MIN_FAMILY_NODES:
        raise DataError(f'{family.name} needs at least {MIN_FAMILY_NODES} nodes, or nodes="auto", not {nodes!r}.')
    closed_form = family.mixture is not None and hierarchy.is_gaussian
    if q > MAX_SLOTS and not closed_form:
        raise UnsupportedModelError(
            f"{family.name} needs quadrature, which takes up to {MAX_SLOTS} effects a cluster, not {q}."
        )
    if closed_form or (family.is_discrete and not family.normal_slots):
        rule = Rule("exact", q)
    else:
        rule = quadrature_rule(q, _within_limits(hierarchy, count))
    integrator = dataclasses.replace(normal or quadrature_integrator(hierarchy), family=family)
    if family.mixture:
        method = functools.partial(MixtureQuadrature, model=ComponentModel(family))
        return dataclasses.replace(integrator, rule=rule, method=method)
    rule = dataclasses.replace(rule, nodes=count or LADDERS[q][5 - q], spacing="stretched")
    return dataclasses.replace(integrator, rule=rule, method=FamilyQuadrature)


def with_same_family(integrator: Integrator, hierarchy: Hierarchy) -> Integrator:
    """The same family of effects for a changed hierarchy. Any slots that it has gained stay normal."""
    if (family := integrator.family) is None:
        return choose_integrator(hierarchy, 1 if integrator.rule.name == "laplace" else "auto")
    if hierarchy.clusters.structure == "clustered":
        changed_slots(hierarchy, family.asked)
        slots = family.slots
    else:
        slots = changed_slots(hierarchy, dataclasses.replace(family.asked, effect=family.effect_names))
    return family_integrator(dataclasses.replace(family, hierarchy=hierarchy, slots=slots))
