"""Adaptive quadrature over normal effects, cluster by cluster. For a Gaussian model the same loops are exact."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pmcheck.integration import lattice
from pmcheck.integration.clusters.kinks import AcrossKinks
from pmcheck.integration.clusters.modes import find_modes
from pmcheck.integration.clusters.moments import NONE, Results, integrate
from pmcheck.integration.densities import Channels, CompiledDensity
from pmcheck.integration.derivatives import Derivatives, in_theta, joined, summed_in_theta
from pmcheck.integration.grids import polar_grid, product_grid
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.likelihood import PIECE_SIZE, MarginalLikelihood, Nodes, Total
from pmcheck.integration.rules import Rule
from pmcheck.integration.sample import Sample

FAR_MODE = 3.0
"""Few clusters' effects lie more standard deviations out, so a search that ends there is checked by another."""
SMALL_WORK = 40_000
"""With fewer row densities, most of a step's time is not at the nodes, so half of them would save nothing."""


class AtModes:
    """Places each unit's nodes at its posterior mode, or for a lattice at its mean. It keeps where they last were."""

    def __init__(self, density: CompiledDensity, sample: Sample) -> None:
        q = density.hierarchy.n_slots
        self.density = density
        self.sample = sample
        self.centres = np.zeros((len(sample), q))
        self.roots = np.zeros((len(sample), q, q))

    def __call__(self, channels: Channels, rule: Rule) -> tuple[np.ndarray, np.ndarray, CompiledDensity]:
        """The centres (units, slots), roots of the covariances, and the density that gives derivatives there."""
        density, sample, placed = self.density, self.sample, (self.centres, self.roots)
        hierarchy = density.hierarchy
        # Differences of a coarse rule move with the modes, so those must then be exact.
        tolerance, far = (math.inf, math.inf) if hierarchy.is_gaussian else (1e-5 if rule.accurate else 1e-22, FAR_MODE)
        if rule.on_lattice:  # beside so many nodes a fresh search costs little, and makes them depend on θ alone
            z = lattice.scouts(rule.nodes, rule.dimensions)
            heights = channels.at_nodes(density.value, sample.start[:-1], sample.start[1:], z[None])
            self.centres[:] = z.T[(heights - 0.5 * (z * z).sum(axis=0)).argmax(axis=1)]
            far = 0.0
        find_modes(density.newton, sample, channels, tolerance, far, *placed)
        for grid in lattice.pilot_grids(rule.nodes, rule.dimensions) if rule.on_lattice else ():
            weights = np.zeros((len(sample), len(grid.sign)))
            integrate(density, sample, channels, grid, placed, weights=weights)
            lattice.moved_to_moments(grid.points, weights, *placed)
        return *placed, density


class Quadrature(MarginalLikelihood):
    """Scores and Hessians are posterior moments at nodes that are held fixed."""

    cheap_hessian = True

    def __init__(self, integrator: Integrator, sample: Sample) -> None:
        super().__init__(integrator, sample)
        self.density: CompiledDensity = integrator.density
        self.place = (AcrossKinks if self.rule.spacing == "even" else AtModes)(self.density, sample)

    @property
    def cheaper(self) -> Quadrature | None:
        rule = self.rule.halved() if self.work > SMALL_WORK else None
        return self.by(rule) if rule else None

    def in_coefficients(self, coefficients: np.ndarray, results: Results = "each", **kept: Any) -> Derivatives:
        """Derivatives in the terms' coefficients."""
        channels = self.density.channels(coefficients, self.sample)
        centres, roots, density = self.place(channels, self.rule)
        steadied = coefficients if self.rule.on_lattice and results != "scores" else NONE[0]
        return integrate(
            density, self.sample, channels, self.rule.grid, (centres, roots), results, steadied=steadied, **kept
        )

    def logliks(self, theta: np.ndarray) -> np.ndarray:
        return self.in_coefficients(self.hierarchy.to_coefficients(theta), None)[0]

    def derivatives(self, theta: np.ndarray) -> Derivatives:
        coefficients, jacobian, curvature = self.hierarchy.to_coefficients.derivatives(theta)
        parts = self.parts(len(self.sample.rows) * 5_000_000 // (len(self.sample) * len(coefficients) ** 2))
        return joined([in_theta(part.in_coefficients(coefficients), jacobian, curvature) for _, part in parts])

    def derivatives_and_nodes(self, theta: np.ndarray) -> tuple[Derivatives, Nodes] | None:
        hierarchy, sample, grid = self.hierarchy, self.sample, self.rule.grid
        too_large = len(sample.rows) * max(len(grid.sign), len(hierarchy.coefficients) ** 2) > 2 * PIECE_SIZE
        if too_large or not self.rule.nodes or hierarchy.kinked or not hierarchy.observed.all():
            return None
        coefficients, jacobian, curvature = hierarchy.to_coefficients.derivatives(theta)
        slopes = np.empty((2, len(sample.rows), len(grid.sign)))
        weights = np.zeros((len(sample), len(grid.sign)))
        found = self.in_coefficients(coefficients, weights=weights, slopes=slopes)
        nodes = Nodes(weights, self.place.centres[:, :, None] + self.place.roots @ grid.points, *slopes)
        return in_theta(found, jacobian, curvature), nodes

    def total(self, theta: np.ndarray, hessian: bool) -> Total:
        coefficients, jacobian, curvature = self.hierarchy.to_coefficients.derivatives(theta)
        logliks, (s,), (h,) = self.in_coefficients(coefficients, "summed")
        return self.sample.count.dot(logliks), *summed_in_theta(s, h, jacobian, curvature)

    def nodes(self, theta: np.ndarray) -> Nodes:
        channels = self.density.channels(self.hierarchy.to_coefficients(theta), self.sample)
        centres, roots, density = self.place(channels, self.rule)
        # Posterior moments of degree eight are wanted here, which the rule for a Gaussian likelihood does not give.
        q = self.hierarchy.n_slots
        grid = self.rule.grid
        if not self.rule.nodes and q <= 4:
            grid = polar_grid(2) if q == 2 else product_grid({1: 8, 3: 5, 4: 4}[q], q)
        z = centres[:, :, None] + roots @ grid.points
        rows = channels.at_nodes(density.predictor, self.sample.start[:-1], self.sample.start[1:], z, by_row=True)
        totals = self.sample.sum_rows(rows[:, 0]) + grid.log_weight - 0.5 * (z * z).sum(axis=1)
        weights = grid.sign * np.exp(totals - totals.max(axis=1, keepdims=True))
        rows[~self.hierarchy.observed[self.sample.rows]] = 0
        return Nodes(weights / weights.sum(axis=1, keepdims=True), z, rows[:, 1], rows[:, 2])


class DifferencedQuadrature(MarginalLikelihood):
    """For a node count that the user fixed too low for posterior moments: the approximation itself is differenced."""

    def __init__(self, integrator: Integrator, sample: Sample) -> None:
        super().__init__(integrator, sample)
        self._values = Quadrature(integrator, sample)

    def logliks(self, theta: np.ndarray) -> np.ndarray:
        return self._values.logliks(theta)

    def nodes(self, theta: np.ndarray) -> Nodes:
        return self._values.nodes(theta)
