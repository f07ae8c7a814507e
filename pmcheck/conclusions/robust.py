"""Standard errors that need independent clusters and little else, with degrees of freedom for few of them.

For a fit they are the sandwich with the correction of Bell and McCaffrey (2002). For a posterior they are the
infinitesimal jackknife of Giordano and Broderick (2023).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from pmcheck.display import progress
from pmcheck.estimation.fitted import Fitted

MAX_CELLS = 5e6
"""Units × parameters². Beyond this, clusters are so many that none has leverage to speak of."""
WHOLE_LEVERAGE = 1 - 1e-6
"""A cluster with this much alone fixes a coefficient, and has no residual in it."""


class Errors(NamedTuple):
    """One of each for each quantity."""

    se: np.ndarray
    freedom: np.ndarray

    def half_widths(self, level: float) -> np.ndarray:
        return special.stdtrit(self.freedom, 0.5 + level / 2) * self.se


def has_independent_clusters(fit: Fitted) -> bool:
    is_tied = any(effect.sums_to_zero for effect in fit.hierarchy.effects)
    return fit.hierarchy.clusters.structure != "crossed" and fit.n_clusters > 2 and not is_tied


def _leverages(fit: Fitted, block: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A root R of the coefficients' covariance, and the eigenvalues and vectors of each unit's R′IR. These add to 1."""
    information = -fit.marginal.unconstrained[2][:, block][:, :, block]
    scale = np.sqrt(np.abs(np.einsum("u,ujj->j", fit.data.count, information))) + 1e-150
    values, vectors = np.linalg.eigh(np.tensordot(fit.data.count, information, 1) / scale / scale[:, None])
    root = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]) / scale[:, None]
    leverages, axes = np.linalg.eigh(root.T @ information @ root)
    return root, leverages.clip(0), axes


def _freedom(count: np.ndarray, leverages: np.ndarray, axes: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """Satterthwaite's. `pulls` (units, k, quantities) weight each unit's score, along its own axes."""
    shared = axes @ (leverages[..., None] * pulls)
    lengths = (shared**2).sum(axis=1)
    variances = (leverages[..., None] * pulls**2).sum(axis=1) - lengths
    between = (np.einsum("u,ujq,ukq->jkq", count, shared, shared) ** 2).sum(axis=(0, 1)) - count @ lengths**2
    return (count @ variances) ** 2 / (count @ variances**2 + between + 1e-300)


def _sandwich(fit: Fitted, jacobian: np.ndarray) -> tuple[Errors, np.ndarray]:
    """Also the standard errors without any correction."""
    count, n = fit.data.count, fit.n_clusters
    raw = fit.marginal.unconstrained_scores
    scores = raw * np.sqrt(n / (n - 1))
    freedom = np.full(len(jacobian), n - 1.0)
    block = fit.hierarchy.linear_parameters
    if block and len(count) * fit.n_params**2 <= MAX_CELLS:
        root, leverages, axes = _leverages(fit, block)
        stretch = np.where(leverages < WHOLE_LEVERAGE, np.abs(1 - leverages).clip(1e-9) ** -0.5, 0.0)
        along = np.einsum("uj,ujk->uk", raw[:, block] @ root, axes)
        back = np.linalg.pinv(root / (sizes := np.linalg.norm(root, axis=1, keepdims=True) + 1e-300)) / sizes.T
        scores[:, block] = np.einsum("ujk,uk->uj", axes, stretch * along) @ back
        wanted = root.T @ jacobian[:, block].T
        wanted = wanted / (np.linalg.norm(wanted, axis=0) + 1e-300)
        own = _freedom(count, leverages, axes, stretch[..., None] * (axes.mT @ wanted))
        freedom = np.where(own > 0, own.clip(1, n - 1), freedom)
    corrected, plain = (np.sqrt(count @ (each @ fit.covariance @ jacobian.T) ** 2) for each in (scores, raw))
    return Errors(corrected, freedom), plain


def sandwich_errors(fit: Fitted, jacobian: np.ndarray) -> Errors:
    """Of the quantities with this Jacobian in θ. Without independent clusters they are the model's own."""
    if has_independent_clusters(fit):
        return _sandwich(fit, jacobian)[0]
    return Errors(
        np.sqrt(np.vecdot(jacobian @ (fit.covariance - fit.constrained), jacobian)), np.full(len(jacobian), np.inf)
    )


def jackknife(fit: Fitted, thetas: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The standard errors of the posterior means of `draws` (draws, quantities), which were computed at `thetas`."""
    likelihood = fit.likelihood.afresh()
    influence = np.zeros((len(fit.data), draws.shape[1]))
    for theta, deviation in progress.ticking(zip(thetas, draws - draws.mean(axis=0), strict=True)):
        influence += np.outer(likelihood.logliks(theta), deviation / len(draws))
    return np.sqrt(fit.data.count @ (influence - fit.data.mean(influence)) ** 2)


def jackknife_errors(fit: Fitted, jacobian: np.ndarray, thetas: np.ndarray, draws: np.ndarray) -> Errors:
    """With the sandwich's correction. They are at least the posterior's, since the jackknife takes a prior as true."""
    spread = draws.std(axis=0)
    if not has_independent_clusters(fit):
        return Errors(spread, np.full(len(spread), np.inf))
    corrected, plain = _sandwich(fit, jacobian)
    errors = jackknife(fit, thetas, draws) * np.where(plain > 0, corrected.se / (plain + 1e-300), 1)
    least = spread * special.ndtri(0.975) / special.stdtrit(corrected.freedom, 0.975)
    return Errors(np.maximum(errors, least), corrected.freedom)
