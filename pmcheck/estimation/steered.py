"""Climb a likelihood whose Hessian is dear by way of its cheaper form, and find out whether that can be trusted."""

from __future__ import annotations

import dataclasses

import numpy as np

from pmcheck.estimation.newton import LAST_STEP, Optimum, maximise
from pmcheck.estimation.objective import Evaluation, Objective
from pmcheck.kernels.symmetric import scaled_inverse

NEAR = 0.01
"""The decrement to which the cheaper form is climbed. Its maximum is further than that from the true one anyway."""
REACHED = 1e-3
"""Its Hessian is good to 3%, so a last step from this decrement leaves a thousandth of a standard error."""
RANKED = 0.5
"""From this decrement, the height of the top is known to 0.01 without going there."""
AT_EDGE = 1e-4
"""Towards an edge no last step is taken, and the curvature must fall far enough for the edge to be recognised."""
MAX_STEPS = 15
"""A good approximation leaves two or three to the likelihood itself, and a few more towards a boundary."""
FAITHFUL = 0.1
"""One that misses the logarithm of a scale by more than this has not got the Hessian right either."""
WEAK = 1.0
"""A bounded parameter with less curvature may be on its way to an edge."""
FLAT = 0.01
"""With less than this it has got there."""
WELL_DETERMINED = 1e-2
"""On a unit diagonal, an eigenvalue that even such a Hessian tells from zero."""
PLAIN_STEPS = 2500
"""A standard error of this many differencing steps is one half in the logarithm of a scale, or in the predictor."""


def steer(
    objective: Objective, cheaper: Objective, start: np.ndarray, hessian: np.ndarray | None, rough: bool
) -> Optimum:
    """The cheaper form takes all but the last steps, and lends those its Hessian.

    `rough` is as for `climb`. A result that is not marked as `steered` is only a start for a climb without it.
    """
    bounded = objective.parameters.bounded

    def steered(theta: np.ndarray, needed: bool) -> Evaluation:
        lent = cheaper(theta, True).hessian if needed else None
        return objective(theta)._replace(hessian=lent)

    near = maximise(cheaper, start, bounded, hessian, resolution=NEAR)
    if not near.converged or near.hessian is None or (lent := cheaper(near.theta, True).hessian) is None:
        return dataclasses.replace(near, theta=start)
    # Near an edge, narrow differences drown in rounding error. The climb's own long steps tell the curvature better.
    weak = bounded & (np.abs(lent.diagonal()) < WEAK)
    lent = np.where(weak | weak[:, None], np.diag(near.hessian.diagonal()), lent)
    short_step = (RANKED * np.abs(scaled_inverse(lent).diagonal()[bounded]) < LAST_STEP**2).all()  # or none is taken
    resolution = AT_EDGE if weak.any() else RANKED if rough and short_step else REACHED
    top = maximise(steered, near.theta, bounded, lent, MAX_STEPS, resolution=resolution)
    if not top.converged or top.hessian is None:
        return dataclasses.replace(top, theta=start)
    edge = bounded & (np.abs(top.hessian.diagonal()) < FLAT)
    # The cheaper form understates variances, and can lose a small one. The likelihood's slope then points back.
    lost = edge.any() and (objective(top.theta).gradient * (top.theta - start) < 0)[edge].any()
    strayed = weak | (np.abs(top.theta - near.theta) > FAITHFUL)
    if lost or strayed[bounded & ~edge].any():
        return dataclasses.replace(top, theta=np.where(edge, start, top.theta))
    return dataclasses.replace(top, regular=False, steered=True)


def is_plain(objective: Objective, optimum: Optimum) -> bool:
    """Whether even such a Hessian shows an ordinary maximum: every direction falls, and a standard error is a
    short way. Towards a boundary or under separation it is a long one."""
    if optimum.hessian is None or not (optimum.hessian.diagonal() < 0).all():
        return False
    scale = np.sqrt(-optimum.hessian.diagonal())
    if np.linalg.eigvalsh(-optimum.hessian / scale / scale[:, None])[0] < WELL_DETERMINED:
        return False
    errors = np.sqrt(scaled_inverse(-optimum.hessian).diagonal())
    return bool((errors < PLAIN_STEPS * objective.likelihood.steps(optimum.theta)).all())
