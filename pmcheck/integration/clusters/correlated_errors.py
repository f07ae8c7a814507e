"""The closed form for normal effects with errors that are correlated within a cluster."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pmcheck.errors import UnsupportedModelError
from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.parameters import thetas
from pmcheck.integration.grids import fifth_degree_grid, product_grid
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.likelihood import MarginalLikelihood, Nodes
from pmcheck.integration.sample import Sample
from pmcheck.kernels.native import SmoothMap


class Batch(NamedTuple):
    """Units with the same number of rows."""

    units: np.ndarray
    design: np.ndarray
    """(units, rows, terms)."""
    y: np.ndarray
    entry: np.ndarray
    """(units, rows, rows): which of the errors' covariances stands in each cell."""


def _log_normal(residuals: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Of residuals shaped (units, rows, nodes)."""
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return np.full(residuals.shape[::2], -np.inf)
    constant = np.log(np.diagonal(root, axis1=1, axis2=2) * math.sqrt(2 * math.pi)).sum(axis=1)
    return -0.5 * (np.linalg.solve(root, residuals) ** 2).sum(axis=1) - constant[:, None]


class CorrelatedRows:
    """The rows of a cluster have one joint density."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        assert hierarchy.correlation is not None
        if hierarchy.clusters.structure != "clustered":
            raise UnsupportedModelError("Correlated errors need independent clusters, not crossed or nested effects.")
        self.correlation = hierarchy.correlation
        self.to_covariances = SmoothMap(self.correlation.values, thetas(len(hierarchy.parameters)))
        self._slots = (hierarchy.slot[:, None] == np.arange(hierarchy.n_slots)).astype(float)

    def batches(self, sample: Sample) -> Iterator[Batch]:
        sizes = np.diff(sample.start)
        for n in np.unique(sizes):
            alike = np.flatnonzero(sizes == n)
            for units in np.array_split(alike, 1 + len(alike) * n * n // 500_000):
                at = sample.start[units, None] + np.arange(n)
                rows = sample.rows[at]
                partners = self.correlation.partners[rows]
                entry = np.zeros((len(units), n, n + 1), dtype=int)
                columns = np.where(partners >= 0, partners - rows[:, :1, None], n)
                np.put_along_axis(entry, columns, self.correlation.entry[rows], axis=2)
                yield Batch(units, sample.design[at], sample.data[at, 0], entry[:, :, :n])

    def moments(self, batch: Batch, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals from the mean (units, rows, 1), and the effects' loadings (units, rows, slots)."""
        mean = batch.design @ np.where(self.hierarchy.slot < 0, coefficients, 0)
        return (batch.y - mean)[:, :, None], batch.design @ (coefficients[:, None] * self._slots)


class CorrelatedErrors(MarginalLikelihood):
    def __init__(self, integrator: Integrator, sample: Sample) -> None:
        super().__init__(integrator, sample)
        self.rows: CorrelatedRows = integrator.density

    def logliks(self, theta: np.ndarray) -> np.ndarray:
        coefficients = self.hierarchy.to_coefficients(theta)
        covariances = self.rows.to_covariances(theta)
        logliks = np.empty(len(self.sample))
        for batch in self.rows.batches(self.sample):
            residual, loading = self.rows.moments(batch, coefficients)
            logliks[batch.units] = _log_normal(residual, loading @ loading.mT + covariances[batch.entry])[:, 0]
        return logliks

    def scores(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coefficients, jacobian, _ = self.hierarchy.to_coefficients.derivatives(theta)
        covariances, covariance_jacobian, _ = self.rows.to_covariances.derivatives(theta)
        logliks = np.empty(len(self.sample))
        scores = np.zeros((len(self.sample), len(theta)))
        for batch in self.rows.batches(self.sample):
            residual, loading = self.rows.moments(batch, coefficients)
            marginal = loading @ loading.mT + covariances[batch.entry]
            logliks[batch.units] = _log_normal(residual, marginal)[:, 0]
            if np.isfinite(logliks[batch.units]).all():
                precision = np.linalg.inv(marginal)
                whitened = precision @ residual
                excess = whitened @ whitened.mT - precision
                by_slot = np.concatenate([excess @ loading, whitened], axis=2)[:, :, self.hierarchy.slot]
                scores[batch.units] = (by_slot * batch.design).sum(axis=1) @ jacobian
                scores[batch.units] += 0.5 * np.einsum("uij,uijp->up", excess, covariance_jacobian[batch.entry])
        return logliks, scores

    def conditional(self, theta: np.ndarray, z: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
        coefficients = self.held_coefficients(theta, held)
        covariances = self.rows.to_covariances(theta)
        out = np.empty((len(self.sample), z.shape[2]))
        for batch in self.rows.batches(self.sample):
            residual, loading = self.rows.moments(batch, coefficients)
            nodes = z if len(z) == 1 else z[batch.units]
            out[batch.units] = _log_normal(residual - loading @ nodes, covariances[batch.entry])
        return out

    def nodes(self, theta: np.ndarray) -> Nodes:
        coefficients = self.hierarchy.to_coefficients(theta)
        covariances = self.rows.to_covariances(theta)
        q = self.hierarchy.n_slots
        grid = product_grid(5, q) if q <= 3 else fifth_degree_grid(q)
        z = np.empty((len(self.sample), *grid.points.shape))
        for batch in self.rows.batches(self.sample):
            residual, loading = self.rows.moments(batch, coefficients)
            weighted = np.linalg.solve(covariances[batch.entry], loading).mT
            covariance = np.linalg.inv(np.eye(q) + weighted @ loading)
            z[batch.units] = covariance @ weighted @ residual + np.linalg.cholesky(covariance) @ grid.points
        weights = grid.sign * np.exp(grid.log_weight - 0.5 * (grid.points**2).sum(axis=0))
        return Nodes(np.tile(weights, (len(self.sample), 1)), z)
