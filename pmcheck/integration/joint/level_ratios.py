"""What the data say about each level of one grouping, with the other effects integrated out.

As a level's effect moves, all others follow their conditional means. The level's own rows are taken exactly along that
line, and everything else by its curvature at the mode. For normal responses this is exact.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pmcheck.integration.joint.cells import Cells
from pmcheck.integration.joint.groupings import LevelPosterior


def _log_likelihoods(posterior: LevelPosterior, place: int, z: np.ndarray) -> np.ndarray:
    """log f(y | zₖ), up to a constant for each level. `z` is (levels, points)."""
    joint = posterior.joint
    hierarchy = posterior.hierarchy
    mode = joint.expansion.mode
    sample = posterior.sample
    rows = posterior.whole_rows
    assert hierarchy.clusters.latent_of is not None
    centres = posterior.by_unit(joint.laplace.by_latent(mode.z, 0.0))[:, place]
    sd = np.sqrt(posterior.by_unit(joint.variances)[:, place])
    holds = (
        hierarchy.clusters.index
        == hierarchy.clusters.latent_of[hierarchy.cluster, posterior.cluster_slots[place], None]
    ).T
    holds &= hierarchy.clusters.index.T >= 0
    moves = np.einsum("lsr,str,tr->lr", mode.loading[..., rows], joint.expansion.covariances[..., rows], holds)

    def own_rows(distance: np.ndarray) -> np.ndarray:
        inputs = mode.inputs[:, rows]
        inputs[: len(moves)] += moves * (distance / sd)[sample.unit]
        return sample.sum_rows(joint.laplace.density.newton.over(inputs)[0])

    distances = (z - centres[:, None]) / sd[:, None]
    step = 1e-2
    down, here, up = (own_rows(np.full(len(sd), move))[:, None] for move in (-step, 0.0, step))
    parabola = here + distances * (up - down) / (2 * step) + distances**2 * (up + down - 2 * here) / (2 * step**2)
    exact = np.column_stack([own_rows(distance) for distance in distances.T])
    return exact - parabola + (z * z - distances**2) / 2


def level_ratios(posterior: LevelPosterior, place: int, z: np.ndarray) -> np.ndarray:
    """f(y | zₖ = z) / f(y), shaped (levels, points), for the levels that have the effect."""
    joint = posterior.joint
    family = posterior.whole.integrator.family
    slot = posterior.cluster_slots[place]
    cells = Cells(posterior.by_unit(joint.means)[:, place], posterior.by_unit(joint.variances)[:, place])
    masses = cells.normal_masses
    if family and slot in family.slots:
        masses = cells.masses(family.law, posterior.theta[family.n_own :])
    marginal = special.logsumexp(_log_likelihoods(posterior, place, cells.middles) + np.log(masses), axis=1)
    logs = _log_likelihoods(posterior, place, np.tile(z, (len(marginal), 1))) - marginal[:, None]
    assert posterior.hierarchy.clusters.latent_of is not None
    return np.exp(logs[posterior.hierarchy.clusters.latent_of[:, slot] >= 0])
