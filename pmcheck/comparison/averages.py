"""Population-average effects: the mean response with the effects integrated out, regressed on the user's columns."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping

import numpy as np
from scipy import special

from pmcheck.causes.cause import Rival
from pmcheck.conclusions.contrasts import Weights
from pmcheck.display import progress
from pmcheck.errors import UnsupportedModelError
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.groupings import groupings
from pmcheck.hierarchy.mean import fixed_effects, offset_of
from pmcheck.hierarchy.parameters import thetas
from pmcheck.hierarchy.rows import channel_slopes
from pmcheck.kernels.native import SmoothMap

STRATA = 32
"""Draws of each cluster's effects, in opposite pairs. Their error is under a fifth of a standard error."""
FOR_ERRORS = 10_000
"""Draws of a grouping's effects in all, which are enough to give a standard error to about 1%."""
SWING = 0.25
"""Under a family, slopes are taken over this many standard errors either way. A mixture's quantiles leap from one
component to the next, so that a short step would measure only the one or two draws that are in mid-leap."""
MAX_MEANS = 2e7
"""Rows × draws × parameters, which a large model keeps to by taking fewer draws."""
EXTREME = 1e-4
"""Draws stay this far inside the law."""
FAR = 1e-8
FAR_SHARE = 0.05
"""A mean is of no use if the share FAR of the clusters, the outermost, adds this share of a median cluster's."""
RUNAWAY = 0.025
"""The share of a posterior, one tail of a 95% interval, that may be without a mean."""


@functools.lru_cache(maxsize=4)
def _levels(shape: tuple[int, int], draws: int, extreme: float = EXTREME) -> np.ndarray:
    """(draws, slots, clusters): a Latin hypercube for each cluster. The first slot's is the same in any model."""
    slots = []
    for slot in range(shape[0]):
        rng = np.random.default_rng(slot)
        strata = rng.permuted(np.tile(np.arange(draws // 2)[:, None], shape[1]), axis=0)
        slots.append((strata + rng.random(strata.shape)) / (draws // 2))
    half = np.stack(slots, axis=1).clip(extreme, 1 - extreme)
    return np.concatenate([half, 1 - half])


def _shape(fit: Fitted) -> tuple[int, int]:
    hierarchy = fit.hierarchy
    return (
        (1, hierarchy.n_latents) if hierarchy.clusters.latent_of is None else (hierarchy.n_slots, hierarchy.n_clusters)
    )


def _latents(fit: Fitted, theta: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The effects at these levels of their law."""
    hierarchy = fit.hierarchy
    if hierarchy.clusters.latent_of is None:
        latents = special.ndtri(levels[:, 0])
        if family := fit.integrator.family:
            scores = latents[None, :, family.latents]
            latents[:, family.latents] = family.law.from_scores(theta[family.n_own :], scores)[0]
        return latents
    z = fit.integrator.quantiles(theta, levels.swapaxes(0, 1).reshape(hierarchy.n_slots, -1))
    latents = np.zeros((len(levels), hierarchy.n_latents + 1))  # −1 marks a cluster without one
    latents[:, hierarchy.clusters.latent_of] = z.reshape(hierarchy.n_slots, len(levels), -1).transpose(1, 2, 0)
    return latents[:, :-1]


def _has_mean(fit: Fitted, theta: np.ndarray) -> bool:
    """Heavy tails under a log link give none. Each effect in turn goes far out, with the others at their medians."""
    n_slots, width = _shape(fit)
    family = fit.integrator.family
    moved = np.ones(width, bool)
    if fit.hierarchy.clusters.latent_of is None:  # only a family's own grouping can have heavy tails
        moved = np.isin(np.arange(width), family.latents if family else [])
    shifts = (0.5 - FAR) * np.vstack([np.zeros(n_slots), np.eye(n_slots), -np.eye(n_slots)])
    with np.errstate(all="ignore"):
        latents = _latents(fit, theta, 0.5 + shifts[:, :, None] * moved)
        central, *far = (np.abs(fit.hierarchy.simulator.mean(theta, z)).sum() for z in latents)
    return not (FAR * np.array(far) > FAR_SHARE * central).any()


def tail_left_out(fits: Iterable[Fitted]) -> float:
    """If one of the fits has no mean, all keep to the effects that a study of this size would meet."""
    sizes = [
        len(fit.integrator.family.latents) if fit.integrator.family else fit.hierarchy.n_clusters
        for fit in fits
        if not _has_mean(fit, fit.theta)
    ]
    return max(EXTREME, 0.5 / (min(sizes) + 1)) if sizes else EXTREME


def projected_means(fit: Fitted, projector: np.ndarray, extreme: float) -> tuple[np.ndarray, np.ndarray]:
    """`projector` times the population-average response of each row, and its covariance by the delta method."""
    hierarchy = fit.hierarchy
    draws = 2 * int(np.clip(MAX_MEANS / (projector.shape[1] * fit.n_params), 2, STRATA) // 2)
    levels = _levels(_shape(fit), draws, extreme)

    def at(theta: np.ndarray, latents: np.ndarray) -> np.ndarray:
        return projector @ hierarchy.simulator.average(theta, latents)

    own = _latents(fit, fit.theta, levels)
    means = centre = at(fit.theta, own)
    if fit.n_params > len(hierarchy.parameters) and np.isfinite(fit.covariance).all():
        values, vectors = np.linalg.eigh(fit.covariance)
        moves = SWING * (vectors * np.sqrt(values.clip(0))).T
        up, down = ([at(t, _latents(fit, t, levels)) for t in fit.theta + sign * moves] for sign in (1, -1))
        changes = np.subtract(up, down) / (2 * SWING)
        return means, changes.T @ changes
    fewest = min((grouping.count for grouping in groupings(hierarchy)), default=1)
    if (enough := 2 * max(math.ceil(FOR_ERRORS / fewest / 2), 2)) < draws:
        levels = _levels(_shape(fit), enough, extreme)
        own = _latents(fit, fit.theta, levels)
        centre = at(fit.theta, own)
    slopes = np.zeros((len(centre), fit.n_params))
    for j, step in enumerate(fit.marginal.steps):
        if fit.covariance[j, j] != 0:
            theta = fit.theta + step * (np.arange(fit.n_params) == j)
            latents = own if hierarchy.observed.all() else _latents(fit, theta, levels)
            slopes[:, j] = (at(theta, latents) - centre) / step
    return means, slopes @ fit.covariance @ slopes.T


def own_columns(fit: Fitted, names: list[str]) -> dict[str, np.ndarray]:
    """For each fixed effect of the linear predictor, the column that it multiplies."""
    hierarchy = fit.hierarchy
    theta = fit.theta[: len(hierarchy.parameters)]
    parameters = hierarchy.parameters
    slopes = channel_slopes(hierarchy, theta)[:, hierarchy.predictor]
    reported = parameters.to_reported.derivatives(theta)[1]
    if parameters.declared:  # in the user's own θ, where each coefficient has its own column
        back = SmoothMap(parameters.inverse, thetas(len(theta))).derivatives(parameters.as_declared(theta))[1]
        sizes = np.abs(reported) @ np.abs(back)
        slopes, reported = slopes @ back, np.where(np.abs(reported @ back) > 1e-12 * sizes, reported @ back, 0)
    jacobian = dict(zip(parameters.reported, reported, strict=True))
    columns = {}
    for name in names:
        j, *others = np.flatnonzero(jacobian[name]).tolist() or [-1, -1]
        if not others and j not in hierarchy.likelihood.cutpoints and slopes[:, j].any():
            columns[name] = slopes[:, j] / jacobian[name][j]
    return columns


class Regression:
    """Of a value for each response on the user's columns, a constant, the offset and whatever the rival adds."""

    def __init__(self, fit: Fitted, own: list[np.ndarray], rival: Rival | None) -> None:
        hierarchy = fit.hierarchy
        held = [hierarchy.in_users_order(offset) for offset in [offset_of(hierarchy)] if offset is not None]
        if rival is not None and rival.added_columns is not None:
            held.append(rival.hierarchy.in_users_order(rival.added_columns))
        basis = np.column_stack([*map(hierarchy.in_users_order, own), *(part - part.mean(axis=0) for part in held)])
        if np.abs(basis @ np.linalg.lstsq(basis, np.ones(len(basis)))[0] - 1).max() > 1e-6:
            basis = np.column_stack([basis, np.ones(len(basis))])
        if rival is not None and rival.left_out is not None:
            basis[rival.hierarchy.in_users_order(rival.left_out)] = 0
        sizes = np.linalg.norm(basis, axis=0).clip(1e-300)
        self.basis = basis
        self.projector = np.linalg.pinv(basis / sizes, 1e-9) / sizes[:, None]


def average_draws(
    normal: Fitted, fit: Fitted, theta: np.ndarray, quantities: Mapping[str, Weights]
) -> dict[str, np.ndarray]:
    """At each row of `fit`'s θ, the average effect of each quantity that has columns in the `normal` fit."""
    hierarchy = fit.hierarchy
    own = own_columns(normal, fixed_effects(hierarchy))
    if not own or not hierarchy.simulator.means or hierarchy.observed.sum() != len(fit.responses):
        return {}
    projector = Regression(normal, list(own.values()), None).projector[: len(own)]
    draws = 2 * int(np.clip(MAX_MEANS / (projector.shape[1] * fit.n_params), 2, STRATA) // 2)
    levels = _levels(_shape(fit), draws)
    latents = _latents(fit, theta[0], levels)
    slopes = []
    runaways = 0
    for row in progress.ticking(theta):
        latents = _latents(fit, row, levels) if fit.n_params > len(hierarchy.parameters) else latents
        slopes.append(projector @ hierarchy.simulator.average(row, latents))
        runaways += not _has_mean(fit, row)
    if runaways > RUNAWAY * len(theta):
        raise UnsupportedModelError(
            "The population's mean response rests on the far tail of the effects, and may not exist, as with "
            "heavy tails under a log link. Compare the coefficients."
        )
    return {
        name: np.array(slopes) @ [weights.get(column, 0.0) for column in own]
        for name, weights in quantities.items()
        if set(weights) <= set(own)
    }
