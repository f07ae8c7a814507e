"""The marginal likelihood under a continuous family.

Nodes are placed in the law's base variable u, at each cluster's posterior mean and spread (Naylor and Smith 1982), and
carried to z. There they are held fixed, so η enters the scores through the law's density alone.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from pmcheck.families.base import WarpedLaw, etas, latents
from pmcheck.integration import loops
from pmcheck.integration.clusters.moments import exponential, integrate
from pmcheck.integration.clusters.quadrature import AtModes
from pmcheck.integration.densities import CompiledDensity, guarded
from pmcheck.integration.derivatives import Derivatives, in_theta, joined
from pmcheck.integration.effects_law import EffectsFamily
from pmcheck.integration.families.mixtures import log_sum
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.likelihood import MarginalLikelihood, Nodes
from pmcheck.integration.sample import Sample
from pmcheck.kernels.derivative import LOG_ROOT_TWO_PI, with_derivatives
from pmcheck.kernels.expr import substitute, total
from pmcheck.kernels.jit import Array, call_kernel, compiled
from pmcheck.kernels.native import Kernel, compile_kernel

MAX_CELLS = 250_000
"""The units × nodes that are placed at once, which keeps each array to a few megabytes."""
MAX_MOVES = 50
"""A rule that has not found its posterior after so many moves is at a hopeless trial point."""
OFF_CENTRE = 0.12
"""A rule is moved until the posterior's mean and covariance, in its units, are this close to 0 and I."""
NO_WEIGHT = 1e-30
"""Nodes with less posterior weight are dropped, since their derivatives may overflow."""


@compiled
def _law_at(kernel: int, eta: Array, z: Array, out: Array) -> None:
    for unit in range(len(z)):
        call_kernel(kernel, z.shape[2], eta, z[unit], out[unit], 0)


@functools.lru_cache(maxsize=32)
def _law_kernels(family: EffectsFamily) -> tuple[Kernel, ...]:
    """The log density of all slots: alone, and with two derivatives in η."""
    assert isinstance(family.law, WarpedLaw)
    eta = etas(len(family.law.start))
    z = latents(family.hierarchy.n_slots)
    (density,) = substitute([family.law.log_density], {z[i]: z[s] for i, s in enumerate(family.slots)})
    density -= total(0.5 * z[s] * z[s] + LOG_ROOT_TWO_PI for s in family.normal_slots)
    return tuple(compile_kernel(guarded(with_derivatives(density, of)), tuple(eta), tuple(z)) for of in ([], eta))


class FamilyQuadrature(MarginalLikelihood):
    cheap_hessian = True

    def __init__(self, integrator: Integrator, sample: Sample) -> None:
        super().__init__(integrator, sample)
        assert integrator.family is not None and isinstance(integrator.family.law, WarpedLaw)
        self.family = integrator.family
        self.law = integrator.family.law
        self.n_own = self.family.n_own
        self.density: CompiledDensity = integrator.density
        self._densities = _law_kernels(self.family)
        self._last = AtModes(self.density, sample)
        """Each unit's centre and root in u. At first they are those under normal effects."""

    @property
    def work(self) -> float:
        return 2 * super().work

    def _placed(self, theta: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """For some units at a time: the nodes z, the log-likelihoods and the posterior weights."""
        last, sample = self._last, self.sample
        eta = np.array(theta[self.n_own :])
        coefficients = self.hierarchy.to_coefficients(theta)
        if not last.roots.any():
            last(coefficients, dataclasses.replace(self.rule, spacing="hermite"))
            last.centres, last.roots = np.nan_to_num(last.centres).clip(-3, 3), np.nan_to_num(last.roots, nan=1.0)
        size = max(1, MAX_CELLS // len(self.rule.grid.sign))
        for first in range(0, len(sample), size):
            units = slice(first, min(first + size, len(sample)))
            with np.errstate(all="ignore"):
                z, logs = self._settle(coefficients, eta, np.arange(units.start, units.stop))
                density = np.empty((len(z), 1, z.shape[2]))
                _law_at(self._densities[0].address, eta, z, density)
                logliks, weights = log_sum(np.where(np.isnan(logs), -np.inf, logs + density[:, 0]).T)
            yield units, z, logliks, np.ascontiguousarray(np.where(weights > NO_WEIGHT, weights, 0).T)

    def _settle(self, coefficients: np.ndarray, eta: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move each unit's rule until it sits on the posterior. Returns z, and the log terms without the density."""
        hierarchy, sample, slots = self.hierarchy, self.sample, self.family.slots
        points, log_weight, _ = self.rule.grid
        q = self.hierarchy.n_slots
        centres, roots = self._last.centres, self._last.roots
        nodes = np.empty((len(units), q, len(log_weight)))
        logs = np.empty((len(units), len(log_weight)))
        squares = (points[:, None] * points).reshape(q * q, -1)
        moving = np.arange(len(units))
        out = np.empty((1, 1, len(log_weight)))
        for _ in range(MAX_MOVES):
            at = units[moving]
            root = roots[at]
            z = centres[at, :, None] + (root * points if q == 1 else root @ points)
            guide = -0.5 * (z * z).sum(axis=1)
            warped, extra = self.law.warp(eta, z.swapaxes(0, 1)[slots])
            z[:, slots] = warped.swapaxes(0, 1)
            totals = np.tile(log_weight, (len(at), 1))
            loops.at_nodes(
                self.density.value.address, sample.start[at], sample.start[at + 1], sample.design, sample.data,
                coefficients, self.density.layout, hierarchy.n_channels, hierarchy.n_latent_channels, z, out, totals,
            )  # fmt: skip
            volume = np.log(np.abs(root[:, 0, 0] if q == 1 else np.linalg.det(root))) + q * LOG_ROOT_TWO_PI
            nodes[moving] = z
            logs[moving] = totals + extra + volume[:, None]
            weights = log_sum((totals + guide).T)[1]
            mean = (points @ weights).T
            outer = mean[:, :, None] * mean[:, None]
            spread = (squares @ weights).T.reshape(-1, q, q) - outer
            off = np.maximum(np.abs(mean).max(axis=1), np.abs(spread - np.eye(q)).max(axis=(1, 2)))
            if not (again := (off > OFF_CENTRE) & (weights.sum(axis=0) > 0.5)).any():
                break
            moving, at, root, mean, outer = (each[again] for each in (moving, at, root, mean, outer))
            # A rule that missed the posterior widens towards it, and one that is too wide shrinks only so fast.
            spread = spread[again] + outer * (outer.trace(0, 1, 2) > 4)[:, None, None] / 2 + np.eye(q) / 40
            centres[at] = (centres[at] + (root @ mean[:, :, None])[:, :, 0]).clip(-40, 40)
            roots[at] = root @ np.linalg.cholesky(spread)
        else:  # do not let a hopeless trial point spoil the next one
            centres[units[moving]] = 0
            roots[units[moving]] = np.eye(q)
        return nodes, logs

    def logliks(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([logliks for _, _, logliks, _ in self._placed(theta)])

    def _in_coefficients(self, theta: np.ndarray) -> Iterator[Derivatives]:
        """In the terms' coefficients, followed by η."""
        hierarchy, sample, density = self.hierarchy, self.sample, self.density
        eta = np.array(theta[self.n_own :])
        coefficients = hierarchy.to_coefficients(theta)
        n_terms, n = len(coefficients), len(coefficients) + len(eta)
        for units, z, logliks, weights in self._placed(theta):
            law = np.empty((len(z), self._densities[1].n_outputs, z.shape[2]))
            _law_at(self._densities[1].address, eta, z, law)
            scores, hessians = np.zeros((len(z), n)), np.zeros((len(z), n, n))
            lower = n_terms + np.array(np.tril_indices(len(eta)))
            hessians[:, *lower] = np.vecdot(law[:, 1 + len(eta) :], weights[:, None])
            integrate(
                density.full.address, exponential().address, sample.start[units.start : units.stop + 1],
                sample.design, sample.data, coefficients, density.layout, density.groups, hierarchy.n_channels,
                hierarchy.n_latent_channels, self._last.centres, self._last.roots, *self.rule.grid, np.ones(len(z)),
                np.empty(len(z)), scores, hessians, np.empty((sample.longest, density.full.n_outputs, z.shape[2])),
                weights, 0, np.empty((0, 0, 0)), False, np.hstack([z, law[:, 1 : 1 + len(eta)]]),
            )  # fmt: skip
            yield logliks, scores, hessians

    def _chain(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivatives of (coefficients, η) in (θ, η)."""
        _, own, bent = self.hierarchy.to_coefficients.derivatives(theta[: self.n_own])
        n_terms, n_own = own.shape
        p = len(theta)
        jacobian = np.zeros((n_terms + p - n_own, p))
        curvature = np.zeros((n_terms + p - n_own, p, p))
        jacobian[:n_terms, :n_own] = own
        jacobian[n_terms:, n_own:] = np.eye(p - n_own)
        curvature[:n_terms, :n_own, :n_own] = bent
        return jacobian, curvature

    def derivatives(self, theta: np.ndarray) -> Derivatives:
        chain = self._chain(theta)
        return joined([in_theta(found, *chain) for found in self._in_coefficients(theta)])

    def nodes(self, theta: np.ndarray) -> Nodes:
        _, nodes, _, shares = zip(*self._placed(theta), strict=True)
        z = np.concatenate(nodes)
        weights = np.concatenate(shares)
        z = np.where(weights[:, None] > 0, z, 0.0)
        coefficients = self.hierarchy.to_coefficients(theta)
        rows = self.density.at_nodes(self.density.predictor, coefficients, self.sample, z, by_row=True)
        return Nodes(weights, z, rows[:, 1], rows[:, 2])
