"""Newton's method, made safe for variances that go to zero and for parameters on very different scales."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pmcheck.display import progress
from pmcheck.estimation.objective import Evaluation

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
MAX_HEAD_STEP = 0.5
"""A head start has no line search, so it moves a bounded parameter only as far as a parabola can be trusted."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a climb ended."""

    theta: np.ndarray
    value: float
    converged: bool
    iterations: int
    hessian: np.ndarray | None = None
    """At the last point evaluated; approximate where the function gives none."""
    regular: bool = True
    """False if convergence was only linear, as it is towards a boundary or along a flat direction."""
    sketched: bool = False
    """Whether the Hessian is that of a sketch of the function, which has proved close to it."""


def _direction(information: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, float]:
    """The Newton step with every curvature taken as downward, and the least curvature on a unit diagonal."""
    factor, step, failed = lapack.dposv(information, gradient)
    pivots = zip(factor.diagonal().tolist(), information.diagonal().tolist(), strict=True)
    if not failed and all(pivot * pivot > SINGULAR * entry for pivot, entry in pivots):
        return step, 1.0
    scale = np.sqrt(np.abs(information.diagonal()))
    scale = np.where(scale > 1e-150, scale, 1.0)
    values, vectors, failed = lapack.dsyev(information / scale / scale[:, None])
    if failed:
        raise np.linalg.LinAlgError("The curvature has no eigenvalues.")
    return vectors @ (vectors.T @ (gradient / scale) / np.maximum(np.abs(values), SINGULAR)) / scale, min(
        values[0], 0.0
    )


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


def head_start(functions: Iterable[Function], theta: np.ndarray, bounded: np.ndarray) -> tuple[np.ndarray, float]:
    """A Newton step on each of some approximations, while the steps are short and shrink; and the last decrement."""
    before = theta
    previous = math.inf
    for function in functions:
        progress.tick()
        value, gradient, hessian = function(theta, True)
        if hessian is None or value == -math.inf:
            return before, math.inf
        step, curvature = _direction(-hessian, gradient)
        decrement = float(gradient.dot(step))
        plausible = 25 + 2 * len(theta)  # a refit's first decrement is about χ², with one degree for each parameter
        shrinking = decrement < min(0.5 * previous, plausible)
        if not (curvature > 0 and shrinking and _furthest(step, bounded) < MAX_HEAD_STEP):
            return before, math.inf
        before = theta
        theta = theta + step
        previous = decrement
    return theta, previous


def maximise(
    function: Function,
    start: np.ndarray,
    bounded: np.ndarray,
    hessian: np.ndarray | None = None,
    limit: int = 200,
    previous: float = math.inf,
    resolution: float = 0.0,
) -> Optimum:
    """Climb from `start`. `function(theta, hessian_needed)` may leave the Hessian out; `hessian` then seeds BFGS.

    `previous` is the decrement of a Newton step that led to `start`. A decrement below `resolution` is lost in the
    function's own error.
    """
    theta = start
    iteration = 0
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
            quadratic = fresh and decrement < QUADRATIC * previous
            # Under quadratic convergence one more step leaves decrement³ / previous², so it need not be evaluated.
            enough = TOLERANCE
            if quadratic and curvature > 0 and previous < math.inf:
                enough = min(max(LAST_DECREMENT_FLOOR, (TOLERANCE * previous**2) ** (1 / 3)), LAST_DECREMENT_CEILING)
            if curvature > UPWARD and decrement < max(enough, resolution):
                last = newton if _furthest(newton, bounded) < LAST_STEP and curvature > 0 else 0 * newton
                top = here.value + here.gradient @ last / 2
                return Optimum(theta + last, top, True, iteration, hessian, regular=quadratic and curvature > 0)
            step = _limited(newton, information, here.gradient, bounded)
            gain = float(here.gradient.dot(step))
            for shortened in range(_tries(gain, resolution)):
                progress.tick()
                trial = function(theta + step, False)
                if trial.value > here.value + SUFFICIENT_GAIN * gain * SHORTENING**shortened:
                    break
                # Close to the top, the quadrature's error can exceed the gain. There the gradient decides.
                near = decrement < NEAR_TOP and trial.value > here.value - QUADRATURE_ERROR
                if near and trial.gradient @ _direction(information, trial.gradient)[0] < PROGRESS * decrement:
                    break
                step = step * SHORTENING
            else:
                if fresh:
                    return Optimum(
                        theta,
                        here.value,
                        decrement < max(STUCK_TOLERANCE, STUCK_RESOLUTIONS * resolution),
                        iteration,
                        hessian,
                        False,
                    )
                hessian = None
                continue
            if (
                fresh
                and trial.value - here.value < resolution
                and decrement < STUCK_RESOLUTIONS * resolution
                and shortened
            ):
                return Optimum(theta + step, trial.value, True, iteration, trial.hessian, False)
            # On the way to or from a boundary the function is exponential in θ, and Newton's steps are too short.
            reach = 1
            while fresh and not shortened and trial.value - here.value > EXPONENTIAL_GAIN * gain and reach < MAX_REACH:
                if (curvature >= 0 and gain * math.exp(-2 * reach) < NEGLIGIBLE_GAIN) or _furthest(
                    step, bounded
                ) > MAX_STEP:
                    break
                further = function(theta + 2 * step, False)
                if not further.value > trial.value:
                    break
                trial = further
                step = 2 * step
                reach = 2 * reach
            if trial.hessian is None:
                trusted = curvature >= 0 and iteration % REFRESH < REFRESH - 1
                hessian = _updated(hessian, step, trial.gradient - here.gradient) if trusted else None
            if curvature <= UPWARD and decrement < ROUNDING and trial.value - here.value < ROUNDING:
                return Optimum(theta, here.value, True, iteration, hessian, False)  # flat, to rounding error
            theta = theta + step
            here = trial
            previous = decrement
    return Optimum(theta, here.value, False, iteration, hessian, False)
