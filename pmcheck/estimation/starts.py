"""Where a fit starts. A model's own start is in the user's units, and may be out by many orders of magnitude."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pmcheck.estimation.climbing import climb
from pmcheck.estimation.diagnosis import NO_GAIN
from pmcheck.estimation.newton import Optimum, maximise_some
from pmcheck.estimation.objective import Objective
from pmcheck.hierarchy.parameters import thetas
from pmcheck.hierarchy.units import channel_noise, with_plausible_scales
from pmcheck.integration.likelihood import MarginalLikelihood
from pmcheck.integration.without_effects import without_effects

MAX_SCAN = 30
"""The steps of 1 by which a log scale may be moved from its start: thirteen orders of magnitude."""
CLEAR_GAIN = 100.0
"""A large model keeps a last step of the scan that gains this much."""
FAR_GAIN = 0.02
"""For each row. While a step of the scan gains more, the scale is far out."""
FAR_START = 0.5
"""For each row. A start that is this far below the fit without effects gives way to it."""
LENGTHS = 10.0 ** np.arange(-20, 20, 0.5)
"""Of the standardised effects by which a channel's noise is probed."""


def _scanned(objective: Objective, start: np.ndarray, scales: np.ndarray, is_large: bool = False) -> np.ndarray:
    """Bring each of some bounded θ to the right order of magnitude."""
    theta = start.copy()
    sample = objective.likelihood.sample
    far_gain = 1 + FAR_GAIN * (sample.count @ np.diff(sample.start))
    best = objective.value(theta)
    for j in np.flatnonzero(scales):
        for sign in (-1.0, 1.0):
            for _ in range(MAX_SCAN):
                theta[j] += sign
                value = objective.value(theta)
                far = value > best + far_gain or (sign < 0 and best == -math.inf)
                if far or (is_large and value > best + CLEAR_GAIN):
                    best = value
                else:
                    theta[j] -= sign
                if not far:
                    break
            if best == -math.inf:
                theta[j] = start[j]
            if is_large and theta[j] < start[j] - 0.5:
                break
    return theta


def _probed_noise(likelihood: MarginalLikelihood, theta: np.ndarray) -> np.ndarray:
    """`channel_noise` for rows without derivatives: how far effects must move a channel to cost each row a half."""
    hierarchy, sample = likelihood.hierarchy, likelihood.sample
    moves = hierarchy.column_sizes * np.abs(hierarchy.to_coefficients(theta))
    noise = np.full(hierarchy.n_channels, np.nan)
    for slot, axis in enumerate(np.eye(hierarchy.n_slots)):
        values = sample.count @ likelihood.conditional(theta, np.outer(axis, np.r_[0, LENGTHS, -LENGTHS])[None])
        felt = np.abs(values[1:].reshape(2, -1).mean(axis=0) - values[0]) > len(hierarchy.cluster) / 2
        if felt.any() and np.isfinite(values[0]):
            term = np.argmax(moves * (hierarchy.slot == slot))
            np.fmin.at(noise, hierarchy.channel[term], moves[term] * LENGTHS[felt.argmax()])
    return np.where(noise > 0, noise, 1.0)


def _in_the_datas_units(objective: Objective, start: np.ndarray) -> np.ndarray:
    """The fit without effects, as for a generalised linear model, and effects of about the size of its residuals."""
    likelihood = objective.likelihood
    hierarchy, sample = likelihood.hierarchy, likelihood.sample
    bounded = hierarchy.parameters.bounded
    theta = start[: len(bounded)]
    fixed = hierarchy.to_coefficients.derivatives(theta + 0.1)[1][hierarchy.slot < 0].any(axis=0)
    fixed |= hierarchy.general.direct if hierarchy.general else False
    noise = None
    if hierarchy.is_continuous and hierarchy.correlation is None and fixed.any():
        plain = Objective(without_effects(hierarchy, likelihood.integrator.samples).on(sample), "ml")
        found = _scanned(plain, theta, fixed & bounded)
        for _ in range(2):  # the mean and the scale of the errors each need the other
            found = maximise_some(plain, found, np.flatnonzero(fixed & ~bounded), bounded, 5).theta
            found = _scanned(plain, found, fixed & bounded)
        if plain.value(found) > plain.value(theta) + FAR_START * len(sample.rows):
            theta = found
        noise = _probed_noise(plain.likelihood, theta) if hierarchy.general else None
    if noise is None:
        noise = channel_noise(hierarchy, theta, sample.design, sample.data)
    return np.r_[with_plausible_scales(hierarchy, theta, noise), start[len(bounded) :]]


def warmed(objective: Objective, start: np.ndarray) -> np.ndarray:
    """Bring the scales to the right order of magnitude, and the other parameters near their values given those."""
    cheap_hessian = objective.likelihood.cheap_hessian
    cheaper = None if cheap_hessian else objective.cheaper  # so much data leave no doubt of a gain
    bounded = objective.parameters.bounded
    with np.errstate(all="ignore"):
        theta = _in_the_datas_units(objective, start)
        if cheap_hessian and not bounded.all():
            theta = maximise_some(objective, theta, np.flatnonzero(~bounded), bounded, 2).theta
        return _scanned(cheaper or objective, theta, bounded, cheaper is not None)


def _starts(objective: Objective, start: np.ndarray | None) -> Iterator[np.ndarray]:
    """The given start, the model's own, the posterior mode, and then three at random. Each is made only if needed."""
    parameters = objective.parameters
    if start is not None:
        yield start
    yield warmed(objective.afresh(), parameters.start)
    if objective.estimator != "map" and not isinstance(parameters.log_prior, str):
        yield climb(Objective(objective.likelihood.afresh(), "map"), parameters.start).theta
    rng = np.random.default_rng(0)
    for _ in range(3):
        jitter = np.where(parameters.bounded, 1.0, 0.1 * np.abs(parameters.start)) * rng.normal(size=len(parameters))
        yield warmed(objective.afresh(), parameters.start + jitter)


def best_of_starts(objective: Objective, start: np.ndarray | None = None) -> tuple[Objective, Optimum]:
    """The first start that converges, or else the one that got highest. A failed climb leaves no modes to the next."""
    tried: list[tuple[Objective, Optimum]] = []
    for theta in _starts(objective, start):
        objective = objective.afresh() if tried else objective
        tried.append((objective, climb(objective, theta)))
        if tried[-1][1].converged:
            return tried[-1]
    return max(tried, key=lambda pair: pair[1].value)


def mirrored(objective: Objective, optimum: Optimum, edge: Sequence[int], inside: np.ndarray) -> Optimum:
    """With an effect's scale at zero, the sign of its correlations is free, and the other sign may lead back inside."""
    hierarchy, variables = objective.likelihood.hierarchy, thetas(len(inside))
    terms = list(zip(hierarchy.coefficients, hierarchy.slot, strict=True))
    slots = {slot for c, slot in terms if slot >= 0 and any(variables[j] in c.variables for j in edge)}
    own = [{slot for c, slot in terms if v in c.variables} for v in variables]
    flipped = np.array([bool(each) and each <= slots for each in own]) & ~objective.parameters.bounded
    if not flipped.any():
        return optimum
    start = np.where(np.isin(np.arange(len(inside)), edge), inside, np.where(flipped, -1, 1) * optimum.theta)
    other = climb(objective, start)
    return other if other.converged and other.value > optimum.value + NO_GAIN else optimum
