"""Newton's method, made safe for variances that go to zero and for parameters on very different scales."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pmcheck.marginal.objective import Evaluation

Function = Callable[[np.ndarray, bool], Evaluation]
MAX_STEP = 2.0
"""The furthest that one step moves the logarithm of a scale, or any other bounded parameter."""


@dataclass(frozen=True, eq=False)
class Optimum:
    theta: np.ndarray
    value: float
    converged: bool
    iterations: int
    hessian: np.ndarray | None = None
    """At the last point evaluated; approximate where the function gives none."""
    regular: bool = True
    """False if convergence was only linear, as it is towards a boundary or along a flat direction."""


def _direction(information: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, float]:
    """The Newton step with every curvature taken as downward, and the least curvature on a unit diagonal."""
    factor, step, failed = lapack.dposv(information, gradient)
    if not failed and (factor.diagonal() ** 2 > 1e-9 * information.diagonal()).all():
        return step, 1.0
    scale = np.sqrt(np.abs(information.diagonal()))
    scale = np.where(scale > 1e-150, scale, 1.0)
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    return vectors @ (vectors.T @ (gradient / scale) / np.maximum(np.abs(values), 1e-9)) / scale, min(values[0], 0.0)


def _limited(step: np.ndarray, information: np.ndarray, gradient: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    ridge = np.zeros(len(step))
    for _ in range(6):
        far = bounded & (np.abs(step) > MAX_STEP)
        if not far.any():
            return step
        floor = np.abs(gradient) / MAX_STEP + 0.01 * np.abs(information.diagonal()) + 1e-8
        ridge = np.where(far, 5 * ridge + floor, ridge)
        step = _direction(information + np.diag(ridge), gradient)[0]
    return step * min(1.0, MAX_STEP / np.abs(step[bounded]).max())


def _updated(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray | None:
    """The BFGS update, or None where the curvature along the step has the wrong sign."""
    bent = hessian @ step
    if step @ change >= 0 or step @ bent >= 0:
        return None
    return hessian - np.outer(bent, bent) / (step @ bent) + np.outer(change, change) / (step @ change)


def maximise(
    function: Function, start: np.ndarray, bounded: np.ndarray, hessian: np.ndarray | None = None, limit: int = 200
) -> Optimum:
    """Climb from `start`. `function(theta, hessian_needed)` may leave the Hessian out; `hessian` then seeds BFGS."""
    theta, previous, iteration = start, math.inf, 0
    with np.errstate(all="ignore"):
        here = function(theta, hessian is None)
        for iteration in range(limit if here.value > -math.inf else 0):
            if here.hessian is None and hessian is None:
                here = function(theta, True)
            fresh = here.hessian is not None
            hessian = here.hessian if fresh else hessian
            if hessian is None or here.value == -math.inf:
                break
            information = -hessian
            newton, least = _direction(information, here.gradient)
            decrement = here.gradient @ newton
            quick = fresh and decrement < 0.02 * previous
            if least > -1e-4 and decrement < (2e-5 if quick and least > 0 and iteration else 3e-7):
                last = newton if np.abs(newton[bounded]).max(initial=0) < 0.1 and least > 0 else 0 * newton
                return Optimum(
                    theta + last, here.value + here.gradient @ last / 2, True, iteration, hessian, quick and least > 0
                )
            step = _limited(newton, information, here.gradient, bounded)
            gain = here.gradient @ step
            for shortened in range(25):  # noqa: B007
                trial = function(theta + step, False)
                if trial.value > here.value + 1e-4 * (here.gradient @ step):
                    break
                # Close to the top, the quadrature's error can exceed the gain. There the gradient decides.
                near = decrement < 0.05 and trial.value > here.value - 0.01
                if near and trial.gradient @ _direction(information, trial.gradient)[0] < 0.7 * decrement:
                    break
                step = step * 0.3
            else:
                if fresh:
                    return Optimum(theta, here.value, decrement < 1e-4, iteration, hessian, False)
                hessian = None
                continue
            # On the way to or from a boundary the function is exponential in θ, and Newton's steps are too short.
            reach = 1
            while fresh and not shortened and trial.value - here.value > 0.61 * gain and reach < 8:
                if (least >= 0 and gain * math.exp(-2 * reach) < 1e-8) or np.abs(step[bounded]).max(
                    initial=0
                ) > MAX_STEP:
                    break
                further = function(theta + 2 * step, False)
                if not further.value > trial.value:
                    break
                trial, step, reach = further, 2 * step, 2 * reach
            if trial.hessian is None:
                hessian = (
                    _updated(hessian, step, trial.gradient - here.gradient)
                    if least >= 0 and iteration % 25 < 24
                    else None
                )
            if least <= -1e-4 and decrement < 1e-13 and trial.value - here.value < 1e-13:
                return Optimum(theta, here.value, True, iteration, hessian, False)  # flat, to rounding error
            theta, here, previous = theta + step, trial, decrement
    return Optimum(theta, here.value, False, iteration, hessian, False)
