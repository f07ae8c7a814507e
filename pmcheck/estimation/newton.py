"""Newton's method, made safe for variances that go to zero, for parameters on very different scales, and for ridges.

When one component of a mixture moves away, say, the effects' mean and variance must follow it to keep the others in
place. A straight step then leaves the ridge, and shortening it makes for hundreds of steps. It is pulled back instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pmcheck.display import progress
from pmcheck.estimation.objective import Evaluation
from pmcheck.kernels.symmetric import eigen

Function = Callable[[np.ndarray, bool], Evaluation]
TOLERANCE = 3e-7
"""For the Newton decrement, which is the squared distance to the maximum in standard errors."""
MAX_STEP = 2.0
"""The furthest that one step moves the logarithm of a scale, or any other bounded parameter."""
SINGULAR = 1e-9
"""On a unit diagonal, a curvature below this is rounding error, and would give an endless step."""
UPWARD = -1e-4
"""On a unit diagonal, a curvature below this marks a saddle. Above it the direction may be merely flat."""
QUADRATIC = 0.02
"""A step that cuts the decrement to this share shows quadratic convergence. Towards a boundary the share is 1/e."""
LAST_DECREMENT_FLOOR = 2e-5
"""After a quadratic step, one more from this decrement is sure to be within the tolerance."""
LAST_DECREMENT_CEILING = 3e-3
"""A last step is not evaluated, so it may be at most a twentieth of a standard error long: the root of this."""
LAST_STEP = 0.1
"""Nor may it move a bounded parameter further than this, as it would on the way to a boundary."""
SUFFICIENT_GAIN = 1e-4
"""The share of its predicted gain that a step must realise (Armijo's condition)."""
SHORTENING = 0.3
"""What a step that fails is multiplied by."""
MAX_SHORTENINGS = 25
"""By then a step is 1e-13 of its first length, and is lost in rounding."""
NEAR_TOP = 0.05
"""A decrement at which the gain that is left can be as small as the quadrature's error."""
QUADRATURE_ERROR = 0.01
"""The most log-likelihood that a step near the top may seem to lose."""
PROGRESS = 0.7
"""Such a step counts if it cuts the decrement to this share."""
STUCK_TOLERANCE = 1e-4
"""Where no step gains, being within a hundredth of a standard error counts as convergence."""
STUCK_RESOLUTIONS = 20
"""Or, for a rough function, within this many times its resolution."""
EXPONENTIAL_GAIN = 0.61
"""A Newton step realises 1/2 of gradient × step on a parabola, and 1 − 1/e = 0.63 on an exponential."""
MAX_REACH = 8
"""The most that a step along an exponential is stretched."""
NEGLIGIBLE_GAIN = 1e-8
"""A step is not stretched for less than this, which is far below the tolerance."""
ROUNDING = 1e-13
"""A change in the log-likelihood that is only rounding error."""
REFRESH = 25
"""After so many steps the BFGS approximation is replaced by a true Hessian, before its errors pile up."""
STALL = 2e-5
"""A climb has arrived when four steps in a row gain less than this together."""
GOOD_GAIN = 0.2
"""A step that realises this share of its predicted gain is still on the ridge."""
LOST = 10
"""A step that loses this much log-likelihood is too far from the ridge to be pulled back."""
DAMPING = 2e-3
"""This share of each curvature is added when pulling back, so that the move is across the ridge and not along it."""
STRAIGHT = 2e-3
"""On a ridge, a last step that moves a bounded parameter further than this is taken only if it gains."""
RIDGE_TOLERANCE = 5e-3
"""The decrement that may be left where a climb on a ridge gets no further: less than a tenth of a standard error."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a climb ended."""

    theta: np.ndarray
    value: float
    converged: bool
    hessian: np.ndarray | None = None
    """At the last point evaluated; approximate where the function gives none."""
    regular: bool = True
    """False if convergence was only linear, as it is towards a boundary or along a flat direction."""
    steered: bool = False
    """Whether the Hessian is that of a cheaper form of the function, which has proved close to it."""
    decrement: float = math.inf
    """Of the last step, where that was a regular one."""


def _direction(information: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, float]:
    """The Newton step with every curvature taken as downward, and the least curvature on a unit diagonal."""
    factor, step, failed = lapack.dposv(information, gradient)
    pivots = zip(factor.diagonal().tolist(), information.diagonal().tolist(), strict=True)
    if not failed and all(pivot * pivot > SINGULAR * entry for pivot, entry in pivots):
        return step, 1.0
    scale = np.sqrt(np.abs(information.diagonal()))
    scale = np.where(scale > 1e-150, scale, 1.0)
    values, vectors = eigen(information / scale / scale[:, None])
    step = vectors @ (vectors.T @ (gradient / scale) / np.maximum(np.abs(values), SINGULAR)) / scale
    return step, min(values[0], 0.0)


def _furthest(step: np.ndarray, bounded: np.ndarray) -> float:
    """On a few numbers Python's own functions are quicker than NumPy's, and a small model's refit feels it."""
    return max(map(abs, step[bounded].tolist()), default=0.0)


def _limited(step: np.ndarray, information: np.ndarray, gradient: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """The step, with a ridge on each bounded parameter that it moves too far, so that the others still move fully."""
    if not _furthest(step, bounded) > MAX_STEP:
        return step
    ridge = np.zeros(len(step))
    floor = np.abs(gradient) / MAX_STEP + 0.01 * np.abs(information.diagonal()) + 1e-8
    for _ in range(6):
        ridge = np.where(bounded & (np.abs(step) > MAX_STEP), 5 * ridge + floor, ridge)
        step = _direction(information + np.diag(ridge), gradient)[0]
        if not _furthest(step, bounded) > MAX_STEP:
            return step
    return step * MAX_STEP / _furthest(step, bounded)


def _updated(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray | None:
    """The BFGS update, or None where the curvature along the step has the wrong sign."""
    bent = hessian.dot(step)
    found, expected = step.dot(change), step.dot(bent)
    if found >= 0 or expected >= 0:
        return None
    return hessian - bent[:, None] * bent / expected + change[:, None] * change / found


def _tries(gain: float, resolution: float) -> int:
    """How many lengths of a step are tried. One that promises far less than the function's error could only gain by
    that error, and a climb that took such steps would creep on for ever."""
    if not (resolution > 0 and 0 < gain < math.inf):
        return MAX_SHORTENINGS
    visible = math.log(resolution / STUCK_RESOLUTIONS / gain, SHORTENING)
    return min(max(1 + math.floor(visible), 2), MAX_SHORTENINGS)


def _pulled_back(
    function: Function, here: Evaluation, theta: np.ndarray, step: np.ndarray, trial: Evaluation, bounded: np.ndarray
) -> tuple[np.ndarray, Evaluation]:
    """A step that gains too little, after at most two corrections across the ridge."""
    wanted = here.value + GOOD_GAIN * (here.gradient @ step)
    for _ in range(2):
        if trial.value > wanted or not trial.value > here.value - LOST or trial.hessian is None or here.hessian is None:
            break
        information = np.diag(DAMPING * np.abs(here.hessian.diagonal())) - trial.hessian
        back = _limited(_direction(information, trial.gradient)[0], information, trial.gradient, bounded)
        if trial.value + trial.gradient @ back < here.value:
            break
        if not (corrected := function(theta + step + back, False)).value > trial.value:
            break
        step, trial = step + back, corrected
    return step, trial


def _stretched(
    function: Function, here: Evaluation, theta: np.ndarray, step: np.ndarray, trial: Evaluation, bounded: np.ndarray,
    concave: bool,
) -> tuple[np.ndarray, Evaluation]:  # fmt: skip
    """On the way to or from a boundary the function is exponential in θ, and Newton's steps are too short."""
    gain = float(here.gradient.dot(step))
    reach = 1
    while trial.value - here.value > EXPONENTIAL_GAIN * gain and reach < MAX_REACH:
        if (concave and gain * math.exp(-2 * reach) < NEGLIGIBLE_GAIN) or _furthest(step, bounded) > MAX_STEP:
            break
        if not (further := function(theta + 2 * step, False)).value > trial.value:
            break
        step, trial, reach = 2 * step, further, 2 * reach
    return step, trial


def _gain_left(gradient: np.ndarray, information: np.ndarray, bounded: np.ndarray) -> float:
    """The decrement, other than along directions that are all but flat."""
    damped = information + np.diag(np.abs(information.diagonal()) * 1e-3 + 1e-2 * bounded)
    return float(gradient @ _direction(damped, gradient)[0])


def maximise(
    function: Function,
    start: np.ndarray,
    bounded: np.ndarray,
    hessian: np.ndarray | None = None,
    limit: int = 200,
    previous: float = math.inf,
    resolution: float = 0.0,
    on_ridge: bool = False,
) -> Optimum:
    """Climb from `start`. `function(theta, hessian_needed)` may leave the Hessian out; `hessian` then seeds BFGS.

    `previous` is the decrement of a Newton step that led to `start`. A decrement below `resolution` is lost in the
    function's own error. `on_ridge` says that the top may be a curved and nearly flat ridge, as a family's is: then no
    step is trusted further than it was tried, and a climb that stalls has arrived.
    """
    theta = start
    values: list[float] = []
    length = 1.0
    with np.errstate(all="ignore"):
        here = function(theta, hessian is None)
        for iteration in range(limit if here.value > -math.inf else 0):
            progress.tick()
            if here.hessian is None and hessian is None:
                here = function(theta, True)
            fresh = here.hessian is not None
            hessian = here.hessian if fresh else hessian
            if hessian is None or here.value == -math.inf:
                break
            information = -hessian
            newton, curvature = _direction(information, here.gradient)
            decrement = float(here.gradient.dot(newton))
            quadratic = fresh and curvature > 0 and decrement < QUADRATIC * previous
            # Under quadratic convergence one more step leaves decrement³ / previous², so it need not be evaluated.
            enough = max(TOLERANCE, resolution)
            if quadratic and previous < math.inf and not on_ridge:
                sure = min(max(LAST_DECREMENT_FLOOR, (TOLERANCE * previous**2) ** (1 / 3)), LAST_DECREMENT_CEILING)
                enough = max(enough, sure)
            if curvature > UPWARD and decrement < enough:
                takes_last = curvature > 0 and _furthest(newton, bounded) < LAST_STEP
                if takes_last and on_ridge and _furthest(newton, bounded) > STRAIGHT:
                    takes_last = function(theta + newton, False).value > here.value
                if not takes_last:
                    return Optimum(
                        theta, here.value, True, hessian, quadratic and _furthest(newton, bounded) < LAST_STEP
                    )
                return Optimum(
                    theta + newton, here.value + decrement / 2, True, hessian, quadratic, decrement=decrement
                )
            values.append(here.value)
            stalled = on_ridge and len(values) > 4 and here.value - values[-5] < max(STALL, resolution)
            whole = _limited(newton, information, here.gradient, bounded)
            gain = float(here.gradient.dot(whole))
            length = min(1.0, length / SHORTENING) if on_ridge else 1.0
            for _ in range(0 if stalled else _tries(gain * length, resolution)):
                progress.tick()
                step = length * whole
                trial = function(theta + step, False)
                step, trial = _pulled_back(function, here, theta, step, trial, bounded)
                if trial.value > here.value + SUFFICIENT_GAIN * gain * length:
                    break
                # Close to the top, the quadrature's error can exceed the gain. There the gradient decides.
                near = decrement < NEAR_TOP and trial.value > here.value - QUADRATURE_ERROR
                if near and trial.gradient @ _direction(information, trial.gradient)[0] < PROGRESS * decrement:
                    values.clear()
                    break
                length *= SHORTENING
            else:
                if not fresh:
                    hessian = None
                    continue
                left = _gain_left(here.gradient, information, bounded) if on_ridge else decrement
                allowed = max(RIDGE_TOLERANCE if on_ridge else STUCK_TOLERANCE, STUCK_RESOLUTIONS * resolution)
                return Optimum(theta, here.value, left < allowed, hessian, False)
            if fresh and not on_ridge:
                if length == 1:
                    step, trial = _stretched(function, here, theta, step, trial, bounded, curvature >= 0)
                elif trial.value - here.value < resolution and decrement < STUCK_RESOLUTIONS * resolution:
                    return Optimum(theta + step, trial.value, True, trial.hessian, False)
            if trial.hessian is None:
                trusted = curvature >= 0 and iteration % REFRESH < REFRESH - 1
                hessian = _updated(hessian, step, trial.gradient - here.gradient) if trusted else None
            if curvature <= UPWARD and decrement < ROUNDING and trial.value - here.value < ROUNDING:
                return Optimum(theta, here.value, True, hessian, False)  # flat, to rounding error
            theta = theta + step
            here = trial
            previous = decrement
    return Optimum(theta, here.value, False, hessian, False)


def maximise_some(function: Function, start: np.ndarray, free: np.ndarray, bounded: np.ndarray, limit: int) -> Optimum:
    """The same in the θ at the positions `free`, with the others as they start. The result has no Hessian."""

    def whole(values: np.ndarray) -> np.ndarray:
        theta = start.copy()
        theta[free] = values
        return theta

    def part(values: np.ndarray, needed: bool) -> Evaluation:
        value, gradient, hessian = function(whole(values), needed)
        return Evaluation(value, gradient[free], None if hessian is None else hessian[np.ix_(free, free)])

    if not len(free):
        return Optimum(start, function(start, False).value, True)
    found = maximise(part, start[free], bounded[free], limit=limit)
    return Optimum(whole(found.theta), found.value, found.converged)
