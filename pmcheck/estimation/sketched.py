"""Climb a dear likelihood by way of its sketch, and find out whether the sketch can be trusted."""

from __future__ import annotations

import dataclasses

import numpy as np

from pmcheck.estimation.objective import Evaluation, Objective
from pmcheck.estimation.optimise import Optimum, maximise
from pmcheck.integration.posterior import scaled_inverse
from pmcheck.integration.sample import Sample

NEAR = 0.01
"""The Newton decrement to which a sketch is climbed. Its maximum is further than that from the true one anyway."""
REACHED = 1e-4
"""A hundredth of a standard error. A sketch's Hessian is good to some per cent, and the last step leaves only those."""
MAX_STEPS = 15
"""A good sketch leaves two or three to the likelihood itself, and a few more towards a boundary."""
FAITHFUL = 0.1
"""A sketch that misses the logarithm of a scale by more than this has not got the Hessian right either."""
WEAK = 1.0
"""A bounded parameter with less curvature may be on its way to an edge."""
WELL_DETERMINED = 1e-2
"""On a unit diagonal, an eigenvalue that even a sketch's Hessian tells from zero."""
PLAIN_STEPS = 2500
"""A standard error of this many differencing steps is one half in the logarithm of a scale, or in the predictor."""


def by_sketch(objective: Objective, sample: Sample, start: np.ndarray, hessian: np.ndarray | None) -> Optimum:
    """The sketch takes all but the last steps, and lends those its Hessian.

    If the result is not marked as `sketched`, it is only a start for a climb without the sketch.
    """
    sketch = objective.sketch
    assert sketch is not None
    bounded = objective.integrator.parameters.bounded

    def steered(theta: np.ndarray, needed: bool) -> Evaluation:
        lent = sketch(theta, sample, True).hessian if needed else None
        return objective(theta, sample)._replace(hessian=lent)

    near = maximise(lambda theta, needed: sketch(theta, sample, needed), start, bounded, hessian, resolution=NEAR)
    top = maximise(steered, near.theta, bounded, limit=MAX_STEPS * near.converged, resolution=REACHED)
    if not top.converged or top.hessian is None:
        return dataclasses.replace(top, theta=start)
    weak = bounded & (np.abs(top.hessian.diagonal()) < WEAK)
    # The sketch understates variances, and can lose a small one. The likelihood's slope then points back.
    lost = weak.any() and (objective(top.theta, sample).gradient * (top.theta - start) < 0)[weak].any()
    if lost or (np.abs(top.theta - near.theta) > FAITHFUL)[bounded & ~weak].any():
        return dataclasses.replace(top, theta=np.where(weak, start, top.theta))
    return dataclasses.replace(top, regular=False, sketched=True)


def is_plain(objective: Objective, sample: Sample, optimum: Optimum) -> bool:
    """Whether even a sketch's Hessian shows an ordinary maximum: every direction falls, and a standard error is a
    short way. Towards a boundary or under separation it is a long one."""
    if optimum.hessian is None or not (optimum.hessian.diagonal() < 0).all():
        return False
    scale = np.sqrt(-optimum.hessian.diagonal())
    if np.linalg.eigvalsh(-optimum.hessian / scale / scale[:, None])[0] < WELL_DETERMINED:
        return False
    errors = np.sqrt(scaled_inverse(-optimum.hessian).diagonal())
    return bool((errors < PLAIN_STEPS * objective.integrator.steps(optimum.theta, sample)).all())
