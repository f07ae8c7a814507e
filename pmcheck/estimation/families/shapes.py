"""What a continuous law gains over the normal while θ is held, without a pass over the rows."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from pmcheck.estimation.newton import Function
from pmcheck.estimation.objective import Evaluation
from pmcheck.integration.choose import quadrature_integrator
from pmcheck.integration.effects_law import EffectsFamily
from pmcheck.integration.families.continuous import law_kernels
from pmcheck.integration.sample import Sample

GRIDS = {2: (10, 0.3), 3: (6, 0.4)}
"""By the number of effects: the nodes for each, and the spacing in standard deviations to which they are rounded, so
that clusters share them. With fewer nodes, climbs follow the rule's error past the best maximum."""
NO_WEIGHT = 1e-6


def reweighted(family: EffectsFamily, theta: np.ndarray, sample: Sample) -> Function:
    """Σ log E[g(z; η) / φ(z)] up to a constant, over each cluster's posterior under normal effects."""
    count, spacing = GRIDS[family.hierarchy.n_slots]
    normal = quadrature_integrator(family.hierarchy)
    nodes = normal.by(normal.rule.with_nodes(count)).on(sample).nodes(theta)
    unit, node = np.nonzero(nodes.weights > NO_WEIGHT)
    cells, cell = np.unique(np.round(nodes.z[unit, :, node] / spacing), axis=0, return_inverse=True)
    z = np.ascontiguousarray(spacing * cells.T)
    posteriors = sparse.csr_array((nodes.weights[unit, node], (unit, cell)), (len(sample), len(cells)))
    by_cell, log_normal = posteriors.T.tocsr(), -0.5 * (z * z).sum(axis=0)
    kernel, size = law_kernels(family)[1], len(family.law.start)
    lower = np.tril_indices(size)

    def gain(eta: np.ndarray, _: bool) -> Evaluation:
        values = kernel.over(z, eta)
        ratios, slopes, bends = np.exp(values[0] - log_normal), values[1 : 1 + size], values[1 + size :]
        sums = (posteriors @ np.vstack([ratios, slopes * ratios]).T).T
        means, scores = sums[0], sums[1:] / sums[0]
        weights = ratios * (by_cell @ (sample.count / means))
        hessian = (slopes * weights) @ slopes.T - (scores * sample.count) @ scores.T
        hessian[lower] += bends @ weights
        hessian[lower[::-1]] = hessian[lower]
        value = float(sample.count @ np.log(means))
        return Evaluation(value if math.isfinite(value + hessian.sum()) else -math.inf, scores @ sample.count, hessian)

    return gain
