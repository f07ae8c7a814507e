"""Read a multivariate normal likelihood whose covariance is block diagonal, such as AR(1) errors within clusters."""

from __future__ import annotations

import math

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmcheck.errors import UnsupportedModelError
from pmcheck.graph.read.interpreter import Interpreter
from pmcheck.graph.read.rows import Rows, cut
from pmcheck.graph.read.tensors import Tensor, Unreadable
from pmcheck.graph.variables import Random, Variables
from pmcheck.hierarchy.normal_form import ErrorCorrelation, Hierarchy
from pmcheck.kernels.expr import ZERO
from pmcheck.limits import MAX_BLOCK


def _blocks(links: sparse.coo_array, name: str) -> np.ndarray:
    block = connected_components(links, directed=False)[1]
    if (size := np.bincount(block).max()) > MAX_BLOCK:
        raise UnsupportedModelError(
            f"`{name}` has {size} responses that are correlated with each other, and the limit is {MAX_BLOCK}."
        )
    return block


def correlated_rows(v: Random, interpreter: Interpreter, variables: Variables) -> tuple[Rows, ErrorCorrelation]:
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

    if spread.ndim == 2:  # at the start, since the symbols take seconds
        _blocks(sparse.coo_array(variables.evaluate(spread) != 0), v.name)
    nodes = algebra.to_nodes(interpreter.tensor(pt.linalg.inv(spread) if v.kind.startswith("Precision") else spread))
    values = {ZERO: 0}
    entry: np.ndarray = np.array([values.setdefault(node, len(values)) for node in nodes.flat]).reshape(nodes.shape)
    width = shape[-1]
    entry = np.broadcast_to(entry, (*shape, width)).reshape(-1, width)
    row, column = np.nonzero(entry)
    links = sparse.coo_array((np.ones(len(row)), (row, row - row % width + column)), shape=(len(entry),) * 2)
    block = _blocks(links, v.name)
    sizes = np.bincount(block)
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
