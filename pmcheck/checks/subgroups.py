"""The model for reconstructed data: one row for each subgroup, which says whether any response passed a threshold."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from pmcheck.checks.base import NotApplicable
from pmcheck.checks.rows import RESPONSE, RowLaw
from pmcheck.graph.hierarchy import Hierarchy
from pmcheck.symbolic.expr import Node, apply, const, exp, log, sqrt, substitute, switch, total, var

MAX_SIZE = 20
"""Rows in a subgroup. Each becomes a channel, and the cost grows with their square."""
MAX_SUMMANDS = 60


def partition(h: Hierarchy, key: np.ndarray, subgroups: int) -> np.ndarray:
    """Each row's subgroup, numbered through all clusters. `key` orders the observed rows; ties keep their order.

    Subgroup g of a cluster with n rows ends after row floor(gn / G). The row of an effect's density stays alone.
    """
    keys = np.zeros(len(h.cluster))
    keys[h.observed] = key
    order = np.lexsort((keys, ~h.observed, h.cluster))
    rank = np.arange(len(order)) - h.start[h.cluster]
    size = np.bincount(h.cluster, h.observed).astype(int)[h.cluster]
    within = np.where(rank < size, ((rank + 1) * subgroups - 1) // np.maximum(size, 1), subgroups + rank)
    group = np.empty(len(order), dtype=int)
    group[order] = np.cumsum((rank == 0) | (np.diff(within, prepend=-1) != 0)) - 1
    return group


def _log_sum(law: RowLaw, values: np.ndarray, weights: np.ndarray) -> Node:
    terms = [substitute([law.tail], {RESPONSE: const(y)})[0] for y in values]
    if len(terms) == 1:
        return terms[0]
    return log(total(float(weight) * exp(term) for weight, term in zip(weights, terms, strict=True)))


def log_below(law: RowLaw, threshold: float, inputs: np.ndarray, spread: float) -> Node:
    """log P(y ≤ threshold) for one row. Where it is an integral, its accuracy is confirmed at `inputs`."""
    if law.discrete:
        if not 0 <= threshold < MAX_SUMMANDS:
            raise NotApplicable(f"it needs a threshold from 0 to {MAX_SUMMANDS - 1} for counts, not {threshold:g}")
        values = np.arange(math.floor(threshold) + 1)
        return _log_sum(law, values, np.ones(len(values)))
    if law.normal:
        mean, variance = law.normal_moments
        return apply("log_ndtr", (threshold - mean) / sqrt(variance))
    real = law.support(inputs) == "real"

    def integral(count: int) -> Node:
        """A double exponential rule over (−∞, threshold) or (0, threshold)."""
        steps = np.linspace(-2.6, 2.6, count)
        t = np.exp((1.5 if real else 2.5) * np.sinh(steps))
        dt = t * (1.5 if real else 2.5) * np.cosh(steps) * (steps[1] - steps[0])
        if real:
            return _log_sum(law, threshold - spread * t, spread * dt)
        return _log_sum(law, threshold * t / (1 + t), threshold * dt / (1 + t) ** 2)

    rules = [integral(count) for count in (21, 31, 45, 61, 181)]
    *found, exact = np.exp(law.at(rules, inputs))
    for rule, values in zip(rules, found, strict=False):
        if np.abs(values - exact).max() < 2e-4:
            return rule
    raise NotApplicable("the probability that a response stays below the threshold cannot be integrated accurately")


def coarsened(h: Hierarchy, group: np.ndarray, below: Node, y: np.ndarray) -> Hierarchy:
    """The likelihood (3) of Huang 2009. Each member of a subgroup gets its own copy of the channels and the data."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    width = int(sizes.max())
    if width > MAX_SIZE:
        raise NotApplicable(f"a subgroup would have {width} rows, and the limit is {MAX_SIZE}; ask for more subgroups")
    members = order[(np.cumsum(sizes) - sizes)[:, None] + np.minimum(np.arange(width), sizes[:, None] - 1)]
    first, n_latent, n_data = members[:, 0], h.n_latent_channels, h.data.shape[1]
    channel = np.array(
        [
            [j * n_latent + c for c in range(n_latent)]
            + [width * n_latent + j * (h.n_channels - n_latent) + c for c in range(h.n_channels - n_latent)]
            for j in range(width)
        ]
    )

    def member(node: Node, j: int) -> Node:
        names = {old: var("channel", int(c)) for old, c in zip(h.channels, channel[j], strict=True)}
        names |= {old: var("data", 2 + j * n_data + k) for k, old in enumerate(h.data_variables)}
        return substitute([node], names)[0]

    observed, any_above, size = h.observed[first], var("data", 0), var("data", 1)
    none = total(
        member(below, j) if j < sizes[observed].min() else switch(apply("lt", j, size), member(below, j), 0)
        for j in range(width)
    )
    tail = switch(any_above, apply("log1mexp", none), none)
    if not observed.all():
        tail = switch(size, tail, member(h.tail, 0))
    data = h.data_for(np.zeros(len(h.y)))[members].reshape(len(first), -1)
    channels, slots = channel[:, h.channel].ravel(), np.tile(h.slot, width)
    terms = np.lexsort((slots, channels))
    assert h.latent_of is not None
    return dataclasses.replace(
        h,
        columns=tuple(dataclasses.replace(c, term=int(np.argsort(terms)[c.term])) for c in h.columns),
        tail=tail,
        n_channels=width * h.n_channels,
        n_latent_channels=width * n_latent,
        coefficients=tuple(h.coefficients[t % len(h.coefficients)] for t in terms),
        channel=channels[terms].astype(np.int64),
        slot=slots[terms],
        design=np.ascontiguousarray(h.design[members].reshape(len(first), -1)[:, terms]),
        data=np.column_stack([y, sizes * observed, data]),
        response_index={0: np.where(observed, np.arange(len(first)), -1)},
        observed=observed,
        y=y,
        source_row=np.arange(len(first)),
        start=np.searchsorted(h.cluster[first], np.arange(h.n_clusters + 1)),
        index=np.where(observed[:, None], h.latent_of[h.cluster[first]], h.index[first]),
        covariates={},
        unsimulable="its responses are reconstructed from those of another model",
    )
