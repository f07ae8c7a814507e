"""Recover the papers' parameters and the random coefficients from the terms of a `Hierarchy`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pmcheck.hierarchy.groupings import groupings
from pmcheck.hierarchy.normal_form import Column, Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.kernels.derivative import derivative
from pmcheck.kernels.expr import ZERO, Node, evaluate, total


def _is_same(a: np.ndarray, b: np.ndarray) -> bool:
    """But for rounding, as where one covariate was centred twice."""
    return bool(np.abs(a - b).max() <= 1e-13 * np.abs(a).max())


def random_columns(hierarchy: Hierarchy) -> tuple[Column, ...]:
    """Gather the terms that multiply the same covariate with effects of the same grouping."""
    effect_of = {s: e for e in hierarchy.effects for s in e.slots}
    names = {s: name for e in hierarchy.effects for s, name in zip(e.slots, e.slot_names, strict=True)}
    grouping_of = {s: grouping for grouping in groupings(hierarchy) for e in grouping.effects for s in e.slots}
    groups: list[list[int]] = []
    for t in np.flatnonzero(hierarchy.slot >= 0):
        if not effect_of[hierarchy.slot[t]].normal or effect_of[hierarchy.slot[t]].smooth:
            continue
        for terms in groups:
            other = terms[0]
            slot, other_slot = hierarchy.slot[t], hierarchy.slot[other]
            memberships = slot != other_slot and names[slot] == names[other_slot]
            together = hierarchy.clusters.structure == "clustered" or (
                grouping_of.get(slot, slot) == grouping_of.get(other_slot, other_slot) and not memberships
            )
            if (
                together
                and hierarchy.channel[t] == hierarchy.channel[other]
                and _is_same(hierarchy.design[:, t], hierarchy.design[:, other])
            ):
                terms.append(int(t))
                break
        else:
            groups.append([int(t)])
    slots = [set(hierarchy.slot[terms].tolist()) for terms in groups]
    columns: list[Column] = []
    for terms, used in zip(groups, slots, strict=True):
        loadings = {
            int(s): total(hierarchy.coefficients[t] for t in terms if hierarchy.slot[t] == s)
            for s in hierarchy.slot[terms]
        }
        own = max(used.difference(*(other for other in slots if len(other) == 1 and other != used)) or used)
        name = names[own]
        repeats = sum(c.name.rstrip("′") == name for c in columns)
        channel, values = int(hierarchy.channel[terms[0]]), hierarchy.design[:, terms[0]]
        columns.append(Column(name + "′" * repeats, channel, values, loadings, own))
    return tuple(columns)


def covariance(a: Column, b: Column) -> Node:
    return total(loading * b.loadings[s] for s, loading in a.loadings.items() if s in b.loadings)


def loading_matrix(hierarchy: Hierarchy, theta: np.ndarray) -> np.ndarray:
    """(columns, slots): the random coefficients are this matrix times z."""
    point = dict(zip(thetas(len(theta)), theta, strict=True))
    nodes = [column.loadings.get(s, ZERO) for column in hierarchy.columns for s in range(hierarchy.n_slots)]
    return np.array(evaluate(nodes, point), dtype=float).reshape(len(hierarchy.columns), hierarchy.n_slots)


def effect_covariance(hierarchy: Hierarchy, theta: np.ndarray) -> np.ndarray:
    """The covariance of the random coefficients, in the order of `h.columns`."""
    loading = loading_matrix(hierarchy, theta)
    return loading @ loading.T


def _one_to_one(nodes: Sequence[Node], variables: Sequence[Node], point: Mapping[Node, float]) -> bool:
    jacobian = np.array([evaluate(derivative(nodes, v), point) for v in variables], dtype=float)
    if len(nodes) != len(variables) or not np.isfinite(jacobian).all() or not np.abs(jacobian).max(axis=0).all():
        return False
    return bool(np.linalg.matrix_rank(jacobian / np.abs(jacobian).max(axis=0), tol=1e-9) == len(variables))


def canonical(hierarchy: Hierarchy, residual_scales: Mapping[str, Node]) -> dict[str, Node]:
    """The parameters with variances and covariances in place of scales, for each set where that is one to one."""
    variables = thetas(len(hierarchy.parameters))
    point = {v: 0.3 + 0.5 * np.sin(1.0 + j) ** 2 for j, v in enumerate(variables)}
    entries: dict[Node, str] = {}
    for i, a in enumerate(hierarchy.columns):
        for b in hierarchy.columns[: i + 1]:
            if (entry := covariance(a, b)).variables:
                entries.setdefault(entry, f"var({a.name})" if a is b else f"cov({b.name}, {a.name})")
    errors = {scale * scale: f"var({name})" for name, scale in residual_scales.items() if scale.variables}
    result = list(hierarchy.parameters.canonical.items())
    taken: set[int] = set()
    # An effect's scale may be written as a multiple of the errors', so both sets are tried together first.
    for candidates in ({**entries, **errors}, entries, errors):
        used = [j for j, v in enumerate(variables) if any(v in node.variables for node in candidates)]
        if used and taken.isdisjoint(used) and _one_to_one(list(candidates), [variables[j] for j in used], point):
            taken.update(used)
            for j, (node, name) in zip(used, candidates.items(), strict=True):
                result[j] = name, node
    return dict(result)
