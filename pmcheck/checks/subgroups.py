"""The model for reconstructed data: one row for each subgroup, which says whether any response passed a threshold."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from pmcheck.errors import NotApplicable
from pmcheck.hierarchy.normal_form import Hierarchy, Labels
from pmcheck.hierarchy.rows import RESPONSE, RowLaw
from pmcheck.kernels.expr import NUMERIC, ZERO, Node, Operand, apply, exp, log, sqrt, substitute, switch, total, var

MAX_SIZE = 20
"""Rows in a subgroup. Each becomes a channel, and the cost grows with their square."""
MAX_SUMMANDS = 60


def partition(hierarchy: Hierarchy, key: np.ndarray, subgroups: int) -> np.ndarray:
    """Each row's subgroup, numbered through all clusters. `key` orders the observed rows; ties keep their order.

    Subgroup g of a cluster with n rows ends after row floor(gn / G). The row of an effect's density stays alone.
    """
    keys = np.zeros(len(hierarchy.cluster))
    keys[hierarchy.observed] = key
    order = np.lexsort((keys, ~hierarchy.observed, hierarchy.cluster))
    rank = np.arange(len(order)) - hierarchy.clusters.start[hierarchy.cluster]
    size = np.bincount(hierarchy.cluster, hierarchy.observed).astype(int)[hierarchy.cluster]
    within = np.where(rank < size, ((rank + 1) * subgroups - 1) // np.maximum(size, 1), subgroups + rank)
    group = np.empty(len(order), dtype=int)
    group[order] = np.cumsum((rank == 0) | (np.diff(within, prepend=-1) != 0)) - 1
    return group


def _log_sum(law: RowLaw, values: Sequence[Operand], weights: Sequence[Operand]) -> Node:
    terms = [substitute([law.tail], {RESPONSE: ZERO + y})[0] for y in values]
    if len(terms) == 1:
        return terms[0]
    return log(total(exp(term) * weight for weight, term in zip(weights, terms, strict=True)))


def _rule(support: str, centre: Any, spread: float, end: float, count: int) -> tuple[list[Any], list[Any]]:
    """Responses up to `end` and their weights, as expressions or as arrays like `centre`.

    It is Gauss-Legendre in w, where y, its logarithm or its logit is centre + spread × w / (1 − w²).
    """
    function = apply if isinstance(centre, Node) else lambda name, x: NUMERIC[name](x)
    reach = (end - centre) / spread
    half = 0.5 + reach / (1 + (1 + 4 * reach * reach) ** 0.5)
    values = []
    weights = []
    for point, weight in zip(*(array.tolist() for array in legendre.leggauss(count)), strict=True):
        w = half * (point + 1) - 1
        t = centre + spread * w / (1 - w * w)
        width = spread * weight * half * (1 + w * w) / (1 - w * w) ** 2
        if support != "real":  # far out there is no mass, and the density's derivatives would overflow
            t = t + function("softplus", centre - 60 - t)
        y = t if support == "real" else function("exp" if support == "positive" else "sigmoid", t)
        values.append(y)
        weights.append(width if support == "real" else width * y if support == "positive" else width * y * (1 - y))
    return values, weights


def _integrated(law: RowLaw, threshold: float, inputs: np.ndarray, y: np.ndarray) -> Node:
    """The shortest rule that is accurate at `inputs`. It follows the linear predictor if the link lets it."""
    support = law.support(inputs)
    t, end = map({"real": np.asarray, "positive": np.log, "unit": special.logit}[support], (y, threshold))
    inputs = inputs[:, :: 1 + inputs.shape[1] // 600]

    def below(slope: float, shift: float, spread: float, end: float, count: int) -> np.ndarray:
        values, weights = map(np.transpose, _rule(support, shift + slope * inputs[0], spread, end, count))
        return np.nansum(law.density(inputs, values) * weights, axis=1)

    found = []
    for slope, shift in ((1.0, 0.0), (-1.0, 0.0), (0.0, float(t.mean()))):
        for spread in (float(t.std()) * np.array([4, 2, 1, 0.4, 0.1])).tolist():
            if np.abs(below(slope, shift, spread, 1e6 * spread, 200) - 1).max() < 1e-4:
                exact = below(slope, shift, spread, end, 200)
                found += [
                    (count, slope, shift, spread)
                    for count in (12, 16, 24, 32, 48)
                    if np.abs(below(slope, shift, spread, end, count) - exact).max() < 1e-4
                ]
    if not found:
        raise NotApplicable("the probability that a response stays below the threshold cannot be integrated accurately")
    count, slope, shift, spread = min(found)
    value = _log_sum(law, *_rule(support, shift + slope * var("channel", 0), spread, float(end), count))
    return switch(apply("lt", value, -1e-12), value, -1e-12)


def log_below(law: RowLaw, threshold: float, inputs: np.ndarray, y: np.ndarray) -> Node:
    """log P(y ≤ threshold) for one row. Where it is an integral, its accuracy is confirmed at `inputs`."""
    if law.discrete:
        if not 0 <= threshold < MAX_SUMMANDS:
            raise NotApplicable(f"it needs a threshold from 0 to {MAX_SUMMANDS - 1} for counts, not {threshold:g}")
        if y.min() < 0:
            raise NotApplicable("it needs whole numbers that start at 0")
        values = range(math.floor(threshold) + 1)
        return _log_sum(law, values, [1] * len(values))
    if law.normal:
        mean, variance = law.normal_moments
        return apply("log_ndtr", (threshold - mean) / sqrt(variance))
    with np.errstate(all="ignore"):
        return _integrated(law, threshold, inputs, y)


def coarsened(hierarchy: Hierarchy, group: np.ndarray, below: Node, y: np.ndarray) -> Hierarchy:
    """The likelihood (3) of Huang 2009. Each member of a subgroup gets its own copy of the channels and the data."""
    order = np.argsort(group, kind="stable")
    sizes = np.bincount(group)
    width = int(sizes.max())
    if width > MAX_SIZE:
        raise NotApplicable(f"a subgroup would have {width} rows, and the limit is {MAX_SIZE}; ask for more subgroups")
    members = order[(np.cumsum(sizes) - sizes)[:, None] + np.minimum(np.arange(width), sizes[:, None] - 1)]
    first = members[:, 0]
    n_latent = hierarchy.n_latent_channels
    n_data = hierarchy.data.shape[1]
    channel = np.array(
        [
            [j * n_latent + c for c in range(n_latent)]
            + [
                width * n_latent + j * (hierarchy.n_channels - n_latent) + c
                for c in range(hierarchy.n_channels - n_latent)
            ]
            for j in range(width)
        ]
    )

    def member(node: Node, j: int) -> Node:
        names = {old: var("channel", int(c)) for old, c in zip(hierarchy.channels, channel[j], strict=True)}
        names |= {old: var("data", 2 + j * n_data + k) for k, old in enumerate(hierarchy.data_variables)}
        return substitute([node], names)[0]

    observed = hierarchy.observed[first]
    any_above = var("data", 0)
    size = var("data", 1)
    none = total(
        member(below, j) if j < sizes[observed].min() else switch(apply("lt", j, size), member(below, j), 0)
        for j in range(width)
    )
    tail = switch(any_above, apply("log1mexp", none), none)
    if not observed.all():
        tail = switch(size, tail, member(hierarchy.tail, 0))
    data = hierarchy.data_for(np.zeros(len(hierarchy.y)))[members].reshape(len(first), -1)
    channels = channel[:, hierarchy.channel].ravel()
    slots = np.tile(hierarchy.slot, width)
    terms = np.lexsort((slots, channels))
    assert hierarchy.clusters.latent_of is not None
    start = np.searchsorted(hierarchy.cluster[first], np.arange(hierarchy.n_clusters + 1))
    index = np.where(
        observed[:, None], hierarchy.clusters.latent_of[hierarchy.cluster[first]], hierarchy.clusters.index[first]
    )
    return dataclasses.replace(
        hierarchy,
        columns=tuple(dataclasses.replace(c, values=c.values[first]) for c in hierarchy.columns),
        density=tail,
        n_channels=width * hierarchy.n_channels,
        n_latent_channels=width * n_latent,
        coefficients=tuple(hierarchy.coefficients[t % len(hierarchy.coefficients)] for t in terms),
        channel=channels[terms].astype(np.int64),
        slot=slots[terms],
        design=np.ascontiguousarray(hierarchy.design[members].reshape(len(first), -1)[:, terms]),
        data=np.column_stack([y, sizes * observed, data]),
        response_index={0: np.where(observed, np.arange(len(first)), -1)},
        observed=observed,
        y=y,
        source_row=np.arange(len(first)),
        clusters=dataclasses.replace(hierarchy.clusters, start=start, index=index),
        labels=Labels(),
        unsimulable="its responses are reconstructed from those of another model",
    )
