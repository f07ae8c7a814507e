"""The likelihood with every effect held at zero: a null hypothesis, and a start for a fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from pmcheck.hierarchy.normal_form import Hierarchy
from pmcheck.hierarchy.rows import inputs_without_effects, row_derivatives
from pmcheck.integration.clusters.graph_quadrature import GraphQuadrature, GraphRows
from pmcheck.integration.derivatives import summed_in_theta
from pmcheck.integration.integrator import Integrator
from pmcheck.integration.likelihood import MarginalLikelihood, Total
from pmcheck.integration.rules import Rule
from pmcheck.integration.sample import SampleBuilder


class WithoutEffects(MarginalLikelihood):
    cheap_hessian = True

    def _rows(self, theta: np.ndarray) -> np.ndarray:
        inputs = inputs_without_effects(self.hierarchy, theta, self.sample.data, self.sample.design)
        return row_derivatives(self.hierarchy).over(inputs) * self.hierarchy.observed[self.sample.rows]

    def logliks(self, theta: np.ndarray) -> np.ndarray:
        return self.sample.sum_rows(np.nan_to_num(self._rows(theta)[0], nan=-np.inf, neginf=-np.inf))

    def total(self, theta: np.ndarray, hessian: bool) -> Total:
        hierarchy, design, channel = self.hierarchy, self.sample.design, self.hierarchy.channel
        out = self._rows(theta) * self.sample.count[self.sample.unit]
        _, jacobian, curvature = hierarchy.to_coefficients.derivatives(theta)
        jacobian = jacobian * (hierarchy.slot < 0)[:, None]
        score = np.einsum("tr,rt->t", out[1 + channel], design) * (hierarchy.slot < 0)
        second = np.zeros((len(score),) * 2)
        for values, c, d in zip(out[1 + hierarchy.n_channels :], *np.tril_indices(hierarchy.n_channels), strict=True):
            block = design[:, channel == c].T @ (design[:, channel == d] * values[:, None])
            second[np.ix_(channel == c, channel == d)] = block
            second[np.ix_(channel == d, channel == c)] = block.T
        return float(out[0].sum()), *summed_in_theta(score, second, jacobian, curvature)


class GraphWithoutEffects(GraphQuadrature):
    """One node, which stays at the effects' start."""

    def adapt(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._origin, 0 * self._last.roots

    def _absorbed(self, theta: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        q = self.hierarchy.n_slots
        return np.zeros(len(theta), dtype=bool), [np.zeros((self.hierarchy.n_clusters, q, q + 1))] * len(moves)

    def _placed(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        z = self._origin[:, :, None]
        return z, np.zeros(1), self._densities(theta[None], z)[:, 0]

    def _densities(self, thetas: np.ndarray, z: np.ndarray, whole: bool = False, wanted: Any = None) -> np.ndarray:
        return super()._densities(thetas, z, False, wanted)


def without_effects(hierarchy: Hierarchy, samples: SampleBuilder | None = None) -> Integrator:
    samples = samples or SampleBuilder(hierarchy)
    if hierarchy.general:
        rule = Rule("quadrature", hierarchy.n_slots, 1)
        return Integrator(hierarchy, GraphRows(hierarchy), None, None, rule, GraphWithoutEffects, samples)
    return Integrator(hierarchy, None, None, None, Rule("exact", 0), WithoutEffects, samples)
