"""Read a multivariate normal likelihood whose covariance is block diagonal, such as AR(1) errors within clusters."""

from __future__ import annotations

import math

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmcheck.graph.read.interpreter import Interpreter
from pmcheck.graph.read.rows import Rows, cut
from pmcheck.graph.read.tensors import Tensor, Unreadable
from pmcheck.graph.variables import Random
from pmcheck.hierarchy.normal_form import ErrorCorrelation, Hierarchy
from pmcheck.kernels.expr import ZERO
from pmcheck.limits import MAX_BLOCK


def correlated_rows(v: Random, interpreter: Interpreter) -> tuple[Rows, ErrorCorrelation]:
    """One row for each response, and the covariances between rows in the user's order."""
    algebra = interpreter.algebra
    shape = v.start.shape
    mean, spread = v.arguments[-2:]
    residual = interpreter.tensor(v.value).node - interpreter.tensor(mean).node
    rows = cut(algebra, v.name, Tensor(-0.5 * residual * residual, shape))
    if len(rows.latent) != 1 or rows.fixed or len(rows.data) != 1 or algebra.terms(interpreter.tensor(mean)) is None:
        raise Unreadable("it has correlated errors, and a mean that is not linear in the effects and the coefficients")
    if math.prod(shape) * shape[-1] > 30_000_000:
        raise Unreadable("it has too large a covariance matrix (give it one row for each cluster)")

    nodes = algebra.to_nodes(interpreter.tensor(pt.linalg.inv(spread) if v.kind.startswith("Precision") else spread))
    values = {ZERO: 0}
    entry: np.ndarray = np.array([values.setdefault(node, len(values)) for node in nodes.flat]).reshape(nodes.shape)
    width = shape[-1]
    entry = np.broadcast_to(entry, (*shape, width)).reshape(-1, width)
    row, column = np.nonzero(entry)
    links = sparse.coo_array((np.ones(len(row)), (row, row - row % width + column)), shape=(len(entry),) * 2)
    block = connected_components(links, directed=False)[1]
    sizes = np.bincount(block)
    if sizes.max() > MAX_BLOCK:
        raise Unreadable(
            f"it has {sizes.max()} responses that are correlated with each other, and the limit is {MAX_BLOCK}"
        )
    order = np.argsort(block, kind="stable")
    members = np.full((len(sizes), sizes.max()), -1)
    members[block[order], np.arange(len(order)) - np.searchsorted(block[order], block[order])] = order
    partners = members[block]
    entries = np.where(partners >= 0, np.take_along_axis(entry, partners % width, axis=1), 0)
    return rows, ErrorCorrelation(partners, entries, tuple(values))


def sorted_correlation(correlation: ErrorCorrelation | None, hierarchy: Hierarchy) -> ErrorCorrelation | None:
    """The same covariances, between the rows as the hierarchy orders them."""
    if correlation is None:
        return None
    partners = correlation.partners[hierarchy.source_row]
    partners = np.where(partners >= 0, np.argsort(hierarchy.source_row)[partners], -1)
    return ErrorCorrelation(partners, correlation.entry[hierarchy.source_row], correlation.values)
