"""Stack the rows of all observed variables into the arrays of a `Hierarchy`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pmcheck.errors import UnsupportedModelError
from pmcheck.graph.read.grouping import BAMBI_GROUPING, Grouping, group
from pmcheck.graph.read.rows import Rows
from pmcheck.graph.read.tensors import ResponseLeaf, Term
from pmcheck.graph.variables import Random
from pmcheck.hierarchy.normal_form import Clusters
from pmcheck.kernels.expr import Node, apply, substitute, switch, var
from pmcheck.limits import MAX_CELLS, MAX_COLUMNS

Pairs = tuple[np.ndarray, np.ndarray]
"""Rows, and a latent that each depends on."""


def _terms(blocks: Sequence[Rows], n_latent: int) -> Iterator[tuple[np.ndarray, int, Term]]:
    """Each term with its rows and its channel."""
    offset = 0
    for block in blocks:
        rows = np.arange(offset, offset + block.size)
        for channel, terms in [*enumerate(block.latent), *enumerate(block.fixed, n_latent)]:
            for term in terms:
                yield rows, channel, term
        offset += block.size


def _with_extras(effects: Sequence[Random]) -> list[Random]:
    """Each array with the scalars that join it, which follow it among the latents, as its last elements."""
    merged = []
    for v in (v for v in effects if v.joins is None):
        if extras := [other.name for other in effects if other.joins is v]:
            first = v.labels[0] if v.labels else [v.name]
            v = dataclasses.replace(
                v, dims=v.dims or [None], start=np.zeros(v.start.size + len(extras)), labels=[[*first, *extras]]
            )
        merged.append(v)
    return merged


def _pairs(blocks: Sequence[Rows], nonzero: bool) -> Pairs:
    """Each row with each latent in its terms, or only with those that no covariate of zero cancels."""
    rows = [np.empty(0, dtype=int)]
    latents = [np.empty(0, dtype=int)]
    for at, _, term in _terms(blocks, 0):
        if term.latent.ndim or term.latent >= 0:
            kept = np.broadcast_to((term.latent >= 0) & ((term.coefficient != 0) | (not nonzero)), at.shape)
            rows.append(at[kept])
            latents.append(np.broadcast_to(term.latent, at.shape)[kept])
    return np.concatenate(rows), np.concatenate(latents)


def _grouping(
    blocks: Sequence[Rows], effects: Sequence[Random], links: np.ndarray | None, given: Pairs | None
) -> Grouping:
    """Rows keep an effect that a covariate of zero cancels, unless that alone would join clusters."""
    tried: list[Grouping] = []
    variables = _with_extras(effects)
    for nonzero in (False, True):
        rows, latents = given or _pairs(blocks, nonzero)
        if not len(rows):
            raise UnsupportedModelError(f"No observed variable depends on `{effects[0].name}`.")
        arguments = variables, sum(block.size for block in blocks), rows, latents
        found = group(*arguments, by_axis=False)
        matrices = [v for v in effects if v.start.ndim > 1]
        named_axis = any(str(dim).endswith(BAMBI_GROUPING) for v in matrices for dim in v.dims)
        if matrices and (found.structure == "nested" or named_axis):
            vectors = group(*arguments, by_axis=True)  # a few cells in each cluster make one short vector
            found = vectors if vectors.structure == "clustered" and vectors.index.shape[1] <= 6 else found
        tried.append(found)
        if found.structure == "clustered":
            break
    else:
        found = tried[0] if tried[0].index.shape == found.index.shape else found
    if (
        links is not None
        and (found.cluster != np.where(links >= 0, found.cluster[links], found.cluster[:, None]).T).any()
    ):
        raise UnsupportedModelError(f"The covariance of `{blocks[0].name}` links rows of different clusters.")
    extras = [tuple(v.name for v in effects if v.joins and v.joins.name == effect.name) for effect in found.effects]
    named = [dataclasses.replace(effect, extras=own) for effect, own in zip(found.effects, extras, strict=True)]
    return dataclasses.replace(found, effects=tuple(named))


def _design(blocks: Sequence[Rows], n_latent: int, index: np.ndarray) -> dict[tuple[int, int, int], np.ndarray]:
    """A column for each channel, slot and feature."""
    columns: dict[tuple[int, int, int], np.ndarray] = {}
    for rows, channel, term in _terms(blocks, n_latent):
        slot = np.array(-1)
        weight = term.coefficient
        if term.latent.ndim or term.latent >= 0:
            matches = index[rows] == term.latent.reshape(-1, 1)
            slot = np.where(term.latent >= 0, matches.argmax(axis=1), -1)
            weight = np.where((term.latent < 0) | matches.any(axis=1), weight, 0.0)
        keys = term.feature * (index.shape[1] + 1) + slot + 1
        for key in np.flatnonzero(np.bincount(np.ravel(keys))):
            values = np.where(keys == key, weight, 0.0)
            if values.any():
                feature, place = divmod(int(key), index.shape[1] + 1)
                column = columns.setdefault((channel, place - 1, feature), np.zeros(len(index)))
                column[rows[0] : rows[-1] + 1] += values
            if len(columns) > min(MAX_COLUMNS, MAX_CELLS // len(index)):
                raise UnsupportedModelError(
                    f"The model needs more than {len(columns) - 1} design columns for its {len(index)} rows. "
                    f"The limits are {MAX_COLUMNS} columns and {MAX_CELLS:,} cells."
                )
    return {key: columns[key] for key in sorted(columns, key=lambda key: key[:2]) if columns[key].any()}


def assemble(
    blocks: Sequence[Rows],
    effects: Sequence[Random],
    features: Sequence[Node],
    y: np.ndarray,
    links: np.ndarray | None = None,
    pairs: Pairs | None = None,
) -> dict[str, Any]:
    """The fields of a `Hierarchy` that describe rows and clusters.

    `links` lists rows with correlated errors. `pairs` make the clusters, where the blocks' terms do not show them.
    """
    grouping = _grouping(blocks, effects, links, pairs)
    order = np.argsort(grouping.cluster, kind="stable")
    n_latent = max(len(block.latent) for block in blocks)
    n_fixed = max(len(block.fixed) for block in blocks)
    n_data = max(len(block.data) for block in blocks)
    columns = _design(blocks, n_latent, grouping.index)
    design = np.empty((len(order), len(columns)))
    for t, column in enumerate(columns.values()):
        design[:, t] = column[order]

    names = {var("latent", k): var("channel", k) for k in range(n_latent)}
    names |= {var("fixed", k): var("channel", n_latent + k) for k in range(n_fixed)}
    tails = substitute([block.tail for block in blocks], names)
    *others, tail = dict.fromkeys(tails)
    for k, other in enumerate(others):
        tail = switch(apply("eq", var("data", n_data), k), other, tail)
    data = np.zeros((len(order), n_data + bool(others)))
    source = np.repeat(np.arange(len(blocks)), [block.size for block in blocks])
    responses: dict[int, np.ndarray] = {}
    for k, block in enumerate(blocks):
        if others:
            data[source == k, n_data] = [*others, tails[k]].index(tails[k])
        for place, leaf in enumerate(block.data):
            if isinstance(leaf, ResponseLeaf):
                responses.setdefault(place, np.full(len(order), -1))[source == k] = leaf.index
            data[source == k, place] = y[leaf.index] if isinstance(leaf, ResponseLeaf) else leaf.values
    start = np.r_[0, np.cumsum(np.bincount(grouping.cluster))]
    return {
        "effects": grouping.effects,
        "density": tail,
        "n_channels": n_latent + n_fixed,
        "n_latent_channels": n_latent,
        "coefficients": tuple(features[key[2]] for key in columns),
        "channel": np.array([key[0] for key in columns], dtype=np.int64),
        "slot": np.array([key[1] for key in columns], dtype=np.int64),
        "design": design,
        "data": data[order],
        "response_index": {column: index[order] for column, index in responses.items()},
        "observed": np.array([block.observed for block in blocks])[source[order]],
        "y": y,
        "source_row": order,
        "clusters": Clusters(grouping.structure, start, grouping.labels, grouping.index[order], grouping.latent_of),
    }
