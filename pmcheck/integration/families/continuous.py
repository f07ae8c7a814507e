"""The marginal likelihood under a continuous family.

Nodes are placed in the law's base variable u, at each cluster's posterior mean and spread (Naylor and Smith 1982), and
carried to z. There they are held fixed, so η enters the scores through the law's density alone.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pmcheck.families.base import WarpedLaw, etas, latents
from pmcheck.integration.clusters.moments import Results, integrate
from pmcheck.integration.clusters.quadrature import AtModes
from pmcheck.integration.densities import Channels, CompiledDensity, guarded
from pmcheck.integration.derivatives import Derivatives, in_theta, joined, summed_in_theta
from pmcheck.integration.effects_law import EffectsFamily
from pmcheck.integration.families.mixtures import log_sum
from pmcheck.integration.grids import moments_at, upper_root
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.likelihood import MarginalLikelihood, Nodes, Total
from pmcheck.integration.sample import Sample
from pmcheck.kernels.derivative import LOG_ROOT_TWO_PI, with_derivatives
from pmcheck.kernels.expr import substitute, total
from pmcheck.kernels.native import Kernel, compile_kernel

MAX_CELLS = 250_000
"""The units × nodes that are placed at once, which keeps each array to a few megabytes."""
MAX_MOVES = 50
"""A rule that has not found its posterior after so many moves is at a hopeless trial point."""
OFF_CENTRE = 0.12
"""A rule is moved until the posterior's mean and covariance, in its units, are this close to 0 and I."""
NO_WEIGHT = 1e-30
"""Nodes with less posterior weight are dropped, since their derivatives may overflow."""


class _Placed(NamedTuple):
    sample: Sample
    channels: Channels
    z: np.ndarray
    """(slots, units, nodes)."""
    logliks: np.ndarray
    weights: np.ndarray


def _law_at(kernel: Kernel, eta: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(outputs, units, nodes)."""
    return kernel.over(z.reshape(len(z), -1), eta).reshape(-1, *z.shape[1:])


@functools.lru_cache(maxsize=32)
def law_kernels(family: EffectsFamily) -> tuple[Kernel, ...]:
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
        self._densities = law_kernels(self.family)
        self._last = AtModes(self.density, sample)
        """Each unit's centre and root in u. At first they are those under normal effects."""

    @property
    def work(self) -> float:
        return 2 * super().work

    def _placed(self, theta: np.ndarray) -> Iterator[_Placed]:
        """For some units at a time."""
        last, sample = self._last, self.sample
        eta = theta[self.n_own :]
        coefficients = self.hierarchy.to_coefficients(theta)
        if not last.roots.any():
            last(self.density.channels(coefficients, sample), dataclasses.replace(self.rule, spacing="hermite"))
            last.centres, last.roots = np.nan_to_num(last.centres).clip(-3, 3), np.nan_to_num(last.roots, nan=1.0)
        for units, part in sample.parts(len(sample.rows) * MAX_CELLS // (len(sample) * len(self.rule.grid.sign))):
            channels = self.density.channels(coefficients, part)
            with np.errstate(all="ignore"):
                z, logs = self._settle(channels, part.start, eta, last.centres[units], last.roots[units])
                logs += _law_at(self._densities[0], eta, z)[0]
                logliks, weights = log_sum(np.where(np.isnan(logs), -np.inf, logs).T)
            yield _Placed(part, channels, z, logliks, np.ascontiguousarray(np.where(weights > NO_WEIGHT, weights, 0).T))

    def _settle(
        self, channels: Channels, start: np.ndarray, eta: np.ndarray, centres: np.ndarray, roots: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move each unit's rule until it sits on the posterior. Returns z, and the log terms without the density."""
        points, log_weight, _ = self.rule.grid
        q, slots = len(points), self.family.slots
        nodes = np.empty((q, len(centres), len(log_weight)))
        logs = np.empty((len(centres), len(log_weight)))
        at = np.arange(len(centres))
        for _ in range(MAX_MOVES):
            root = roots[at]
            z = root.swapaxes(0, 1) @ points + centres[at].T[:, :, None]
            guide = -0.5 * np.einsum("suk,suk->uk", z, z)
            z[slots], extra = self.law.warp(eta, z[slots])
            totals = channels.at_nodes(self.density.value, start[at], start[at + 1], z.swapaxes(0, 1)) + log_weight
            volume = np.log(root.diagonal(0, 1, 2)).sum(axis=1) + q * LOG_ROOT_TWO_PI
            nodes[:, at] = z
            logs[at] = totals + (extra + volume[:, None])
            weights = log_sum((totals + guide).T)[1].T
            mean, spread = moments_at(points, weights)
            off = np.maximum(np.abs(mean).max(axis=1), np.abs(spread - np.eye(q)).max(axis=(1, 2)))
            if not (again := (off > OFF_CENTRE) & (weights.sum(axis=1) > 0.5)).any():
                break
            at, root, mean = at[again], root[again], mean[again]
            # A rule that missed the posterior widens towards it, and one that is too wide shrinks only so fast.
            missed = mean * (np.vecdot(mean, mean) > 4)[:, None]
            spread = spread[again] + missed[:, :, None] * missed[:, None] / 2 + np.eye(q) / 40
            centres[at] = (centres[at] + np.vecdot(root, mean[:, None])).clip(-40, 40)
            roots[at] = root @ upper_root(spread)
        else:  # do not let a hopeless trial point spoil the next one
            centres[at], roots[at] = 0, np.eye(q)
        return nodes, logs

    def logliks(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([placed.logliks for placed in self._placed(theta)])

    def _in_coefficients(self, theta: np.ndarray, results: Results) -> Iterator[Derivatives]:
        """In the terms' coefficients, followed by η."""
        eta, placed = theta[self.n_own :], (self._last.centres, self._last.roots)
        lower = np.array(np.tril_indices(len(eta))) - len(eta)
        for part, channels, z, logliks, weights in self._placed(theta):
            slopes, bends = np.split(_law_at(self._densities[1], eta, z)[1:], [len(eta)])
            given = np.concatenate([z, slopes])
            _, scores, hessians = integrate(
                self.density, part, channels, self.rule.grid, placed, results, weights, given=given
            )
            bends = np.vecdot(bends, weights).T
            hessians[:, *lower] += bends if results == "each" else part.count @ bends
            hessians[:, *lower[::-1]] = hessians[:, *lower]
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
        return joined([in_theta(found, *chain) for found in self._in_coefficients(theta, "each")])

    def total(self, theta: np.ndarray, hessian: bool) -> Total:
        logliks, scores, hessians = joined(list(self._in_coefficients(theta, "summed")))
        return self.sample.count @ logliks, *summed_in_theta(
            scores.sum(axis=0), hessians.sum(axis=0), *self._chain(theta)
        )

    def nodes(self, theta: np.ndarray) -> Nodes:
        _, _, nodes, _, shares = zip(*self._placed(theta), strict=True)
        z = np.hstack(nodes).swapaxes(0, 1)
        weights = np.concatenate(shares)
        z = np.where(weights[:, None] > 0, z, 0.0)
        coefficients = self.hierarchy.to_coefficients(theta)
        rows = self.density.at_nodes(self.density.predictor, coefficients, self.sample, z, by_row=True)
        return Nodes(weights, z, rows[:, 1], rows[:, 2])
