"""Population-average effects: the mean response with the effects integrated out, regressed on the user's columns.

They are linear summaries of that mean, which is taken for one trial or one unit of exposure.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import special

from pmcheck.display import progress
from pmcheck.errors import UnsupportedModelError
from pmcheck.estimation.fitted import Fitted
from pmcheck.hierarchy.groupings import groupings
from pmcheck.hierarchy.mean import offset_of
from pmcheck.hierarchy.parameters import thetas
from pmcheck.hierarchy.rows import channel_slopes
from pmcheck.hierarchy.simulator import Simulator
from pmcheck.kernels.native import SmoothMap

Function = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From θ and rows of latents to some averages over those."""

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


def _n_draws(fit: Fitted) -> int:
    return 2 * int(np.clip(MAX_MEANS / (len(fit.responses) * fit.n_params), 2, STRATA) // 2)


def projected(fit: Fitted, projector: np.ndarray, simulator: Simulator | None = None) -> Function:
    """`projector` times each row's mean response, on the user's own scale."""
    means = (simulator or fit.hierarchy.simulator).average
    return lambda theta, latents: projector @ means(theta, latents)


def linearised(fit: Fitted, at: Function, extreme: float) -> tuple[np.ndarray, np.ndarray]:
    """Some averages over the effects' law at the estimate, and their Jacobian in θ."""
    hierarchy = fit.hierarchy
    draws = _n_draws(fit)
    levels = _levels(_shape(fit), draws, extreme)
    own = _latents(fit, fit.theta, levels)
    means = centre = at(fit.theta, own)
    if fit.n_params > len(hierarchy.parameters) and np.isfinite(fit.covariance).all():
        scale = np.sqrt(np.abs(fit.covariance.diagonal())) + 1e-150
        values, vectors = np.linalg.eigh(fit.covariance / scale / scale[:, None])
        lengths, vectors = SWING * np.sqrt(values[values > 1e-12]), vectors[:, values > 1e-12]
        moves = (vectors * lengths).T * scale
        up, down = ([at(t, _latents(fit, t, levels)) for t in fit.theta + sign * moves] for sign in (1, -1))
        return means, np.subtract(up, down).T / (2 * lengths) @ vectors.T / scale * (fit.covariance.diagonal() != 0)
    fewest = min((grouping.count for grouping in groupings(hierarchy)), default=1)
    if (enough := 2 * max(math.ceil(FOR_ERRORS / fewest / 2), 2)) < draws:
        levels = _levels(_shape(fit), enough, extreme)
        own = _latents(fit, fit.theta, levels)
        centre = at(fit.theta, own)
    slopes = np.zeros((len(centre), fit.n_params))
    for j, move in enumerate(fit.marginal.steps):
        if fit.covariance[j, j] != 0:
            theta = fit.theta + move * (np.arange(fit.n_params) == j)
            latents = own if hierarchy.observed.all() else _latents(fit, theta, levels)
            slopes[:, j] = (at(theta, latents) - centre) / move
    return means, slopes


def averaged(fit: Fitted, at: Function, extreme: float) -> tuple[np.ndarray, np.ndarray]:
    """The same with their covariance, by the delta method."""
    means, slopes = linearised(fit, at, extreme)
    return means, slopes @ (fit.covariance - fit.constrained) @ slopes.T


def projected_means(fit: Fitted, projector: np.ndarray, extreme: float) -> tuple[np.ndarray, np.ndarray]:
    """`projector` times the population-average response of each row, and its covariance."""
    return averaged(fit, projected(fit, projector), extreme)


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
    in_predictor = slopes.any(axis=0) & ~np.isin(np.arange(len(theta)), hierarchy.likelihood.cutpoints)
    names = [name for name in names if jacobian[name].any() and in_predictor[jacobian[name] != 0].all()]
    matrix = np.reshape([jacobian[name] for name in names], (-1, len(theta)))
    if len(names) != matrix.any(axis=0).sum():  # as where coefficients sum to zero
        names = [name for name in names if np.count_nonzero(jacobian[name]) == 1]
        return {name: slopes @ (jacobian[name] != 0) / jacobian[name].sum() for name in names}
    used = matrix.any(axis=0)  # Bambi reports another intercept than it samples
    return dict(zip(names, np.linalg.solve(matrix[:, used].T, slopes[:, used].T), strict=True))


def has_average(fit: Fitted) -> bool:
    """Whether the mean of each row is known, and means something. That of unordered categories' codes does not."""
    hierarchy = fit.hierarchy
    likelihood = hierarchy.likelihood
    is_unknown = likelihood.kind == "Categorical" and not likelihood.n_categories
    has_rows = hierarchy.observed.sum() == len(fit.responses)
    return bool(hierarchy.simulator.means and has_rows and not (likelihood.is_nominal or is_unknown))


def exposure(fit: Fitted) -> np.ndarray | None:
    """Each response's trials, or the exposure of a count."""
    hierarchy = fit.hierarchy
    if (trials := hierarchy.likelihood.trials) is not None:
        return np.maximum(trials, 1)
    offset = offset_of(hierarchy)
    is_rate = any(word in str(hierarchy.likelihood.kind) for word in ("Poisson", "NegativeBinomial", "Count"))
    return np.exp(hierarchy.in_users_order(offset)) if is_rate and offset is not None else None


class Regression:
    """Of each response's mean on the user's columns, a constant and any further ones that are `held` at their average.

    Those are in the user's order, as are any that are held `at_zero` and the mask of rows that are `left_out`. The
    means are first divided by `per`.
    """

    def __init__(
        self,
        fit: Fitted,
        own: Iterable[np.ndarray],
        per: np.ndarray | None,
        held: Sequence[np.ndarray] = (),
        left_out: np.ndarray | None = None,
        at_zero: Sequence[np.ndarray] = (),
    ) -> None:
        hierarchy = fit.hierarchy
        if (offset := offset_of(hierarchy)) is not None and (per is None or hierarchy.likelihood.trials is not None):
            held = [hierarchy.in_users_order(offset), *held]
        centred = (part - part.mean(axis=0) for part in held)
        basis = np.column_stack([*map(hierarchy.in_users_order, own), *centred, *at_zero])
        if np.abs(basis @ np.linalg.lstsq(basis, np.ones(len(basis)))[0] - 1).max() > 1e-6:
            basis = np.column_stack([basis, np.ones(len(basis))])
        if left_out is not None:
            basis[left_out] = 0
        sizes = np.linalg.norm(basis, axis=0).clip(1e-300)
        self.basis = basis
        self.projector = np.linalg.pinv(basis / sizes, 1e-9) / sizes[:, None] / (1 if per is None else per)


def draws_of(fit: Fitted, at: Function, theta: np.ndarray, extreme: float = EXTREME) -> np.ndarray:
    """Some averages over the effects' law, at each row of θ."""
    levels = _levels(_shape(fit), _n_draws(fit), extreme)
    latents = _latents(fit, theta[0], levels)
    found = []
    for row in progress.ticking(theta):
        latents = _latents(fit, row, levels) if fit.n_params > len(fit.hierarchy.parameters) else latents
        found.append(at(row, latents))
    probes = theta[:: max(1, len(theta) // 200)]
    if extreme == EXTREME and sum(not _has_mean(fit, row) for row in probes) > RUNAWAY * len(probes):
        raise UnsupportedModelError(
            "The population's mean response rests on the far tail of the effects, and may not exist, as with "
            "heavy tails under a log link. Compare the coefficients."
        )
    return np.array(found)
