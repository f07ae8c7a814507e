"""The wider models that the directed checks point to, as changes to a `Hierarchy`.

Each appends its new parameters to θ. They are for fitting only: their simulator is still the narrow model's.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pmcheck.graph.hierarchy import Correlation, Effect, Hierarchy, thetas
from pmcheck.symbolic.derivative import with_derivatives
from pmcheck.symbolic.expr import ZERO, Node, apply, exp, log, substitute, total, var


class NewTerm(NamedTuple):
    channel: int
    slot: int
    coefficient: Node
    column: np.ndarray


def _new(h: Hierarchy, count: int) -> list[Node]:
    return thetas(len(h.parameters) + count)[len(h.parameters) :]


def _widened(
    h: Hierarchy, start: Sequence[float], terms: Sequence[NewTerm], bounded: bool = False, **changes: Any
) -> Hierarchy:
    added = {f"added parameter {k}": v for k, v in enumerate(_new(h, len(start)))}
    own = h.parameters
    prior = (
        own.log_prior if isinstance(own.log_prior, str) else own.log_prior - total(v * v / 200 for v in added.values())
    )
    parameters = dataclasses.replace(
        own,
        names=[*own.names, *added],
        start=np.r_[own.start, start],
        bounded=np.r_[own.bounded, [bounded] * len(start)],
        reported=own.reported | added,
        canonical=own.canonical | added,
        log_prior=prior,
    )
    every = sorted([*map(NewTerm, h.channel, h.slot, h.coefficients, h.design.T), *terms], key=lambda t: t[:2])
    return dataclasses.replace(
        h,
        parameters=parameters,
        columns=(),
        channel=np.array([t.channel for t in every], dtype=np.int64),
        slot=np.array([t.slot for t in every], dtype=np.int64),
        coefficients=tuple(t.coefficient for t in every),
        design=np.ascontiguousarray(np.column_stack([t.column for t in every])),
        unsimulable="it is a wider model made for comparison",
        **changes,
    )


def _loadings(h: Hierarchy, slot: int) -> list[NewTerm]:
    return [NewTerm(h.channel[t], slot, h.coefficients[t], h.design[:, t]) for t in np.flatnonzero(h.slot == slot)]


def effect_mean(h: Hierarchy, slot: int, x: np.ndarray) -> Hierarchy:
    """z becomes z + γx."""
    (gamma,) = _new(h, 1)
    return _widened(h, [0], [NewTerm(c, -1, gamma * f, x * column) for c, _, f, column in _loadings(h, slot)])


def effect_spread(h: Hierarchy, slot: int, x: np.ndarray) -> Hierarchy:
    """z becomes z exp(γx): exactly if x has few values, and otherwise by a series, so x should be standardised."""
    (gamma,), values = _new(h, 1), np.unique(x)
    factors = [(gamma**k / math.factorial(k), x**k) for k in range(1, 5)]
    if len(values) <= 4:
        factors = [(apply("expm1", gamma * float(v)), (x == v) * 1.0) for v in values]
    terms = [NewTerm(c, slot, f * g, column * part) for c, _, f, column in _loadings(h, slot) for g, part in factors]
    return _widened(h, [0], terms)


def _with_slot(h: Hierarchy, name: str, level: np.ndarray) -> dict[str, Any]:
    n = int(level.max()) + 1
    effect = Effect(name, "Normal", True, (n,), h.n_latents, (h.n_slots,), (name,), np.arange(n), [""] * n)
    return {"effects": (*h.effects, effect), "index": np.column_stack([h.index, h.n_latents + level])}


def random_slope(h: Hierarchy, w: np.ndarray, start: Sequence[float], with_mean: bool) -> Hierarchy:
    """The predictor gains w × Σ γₛ zₛ, over the present slots and a new one; `with_mean` adds a fixed slope last."""
    assert h.latent_of is not None
    slots = [*range(h.n_slots + 1), *[-1] * with_mean]
    terms = [NewTerm(0, slot, gamma, w) for slot, gamma in zip(slots, _new(h, len(slots)), strict=True)]
    latent_of = np.column_stack([h.latent_of, h.n_latents + np.arange(h.n_clusters)])
    return _widened(h, [*start, *[0.0] * with_mean], terms, latent_of=latent_of, **_with_slot(h, "slope", h.cluster))


def row_effects(h: Hierarchy, sd: float) -> Hierarchy:
    """The predictor gains γ z, with a z for each row."""
    term = NewTerm(0, h.n_slots, _new(h, 1)[0], h.observed * 1.0)
    return _widened(
        h, [sd], [term], structure="nested", latent_of=None, **_with_slot(h, "row", np.arange(len(h.design)))
    )


def _error_parts(h: Hierarchy) -> tuple[Node, Node]:
    """For normal errors: the residual over its variance, and the precision."""
    _, first, second = with_derivatives(h.tail, h.channels[:1])
    return first, -second


def student_errors(h: Hierarchy) -> Hierarchy:
    """Normal errors become Student t, with exp(γ) degrees of freedom."""
    (pull, precision), nu = _error_parts(h), exp(var("channel", h.n_channels))
    tail = apply("gammaln", (nu + 1) / 2) - apply("gammaln", nu / 2) + 0.5 * log(precision / (nu * math.pi))
    tail = tail - (nu + 1) / 2 * apply("log1p", pull * pull / (precision * nu))
    term = NewTerm(h.n_channels, -1, _new(h, 1)[0], np.ones(len(h.design)))
    return _widened(h, [2.0], [term], True, tail=tail, n_channels=h.n_channels + 1)


def autoregressive_errors(h: Hierarchy, position: np.ndarray) -> Hierarchy | None:
    """Normal errors with one variance become AR(1) in each row's `position`, with correlation tanh(γ / 2)."""
    mean, others, sizes = h.channel == 0, np.flatnonzero(h.channel > 0), np.diff(h.start)
    if h.n_latent_channels > 1 or h.data.shape[1] > 1 or np.ptp(h.design[:, others], axis=0).any() or sizes.max() > 60:
        return None
    values = {c: ZERO for c in h.channels[1:]}
    for t in others:
        values[h.channels[h.channel[t]]] += h.coefficients[t] * float(h.design[0, t])
    (variance,) = substitute([1 / _error_parts(h)[1]], values)
    rho = 2 * apply("sigmoid", _new(h, 1)[0]) - 1
    partners = h.start[h.cluster, None] + np.arange(sizes.max())
    partners = np.where(partners < h.start[h.cluster + 1, None], partners, -1)
    entry = np.where(partners >= 0, 1 + np.abs(position[:, None] - position[partners]), 0)
    correlation = Correlation(partners, entry, (ZERO, *(variance * rho**k for k in range(sizes.max()))))
    narrow = dataclasses.replace(
        h,
        channel=h.channel[mean],
        slot=h.slot[mean],
        design=h.design[:, mean],
        coefficients=tuple(c for c, kept in zip(h.coefficients, mean, strict=True) if kept),
    )
    return _widened(narrow, [0.5], [], True, correlation=correlation)
