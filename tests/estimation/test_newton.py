"""Newton's method on functions whose gradient is only approximate, as that of a coarse quadrature is."""

import numpy as np
import pytest

from pmcheck.estimation.newton import TOLERANCE, maximise
from pmcheck.estimation.objective import Evaluation

UNBOUNDED = np.zeros(1, dtype=bool)


def test_a_climb_does_not_creep_on_by_gains_far_below_the_resolution():
    """The value falls off a cliff at zero, which the gradient does not see. Short steps could near it for ever."""
    points = []

    def function(theta, needed):
        points.append(x := theta[0])
        return Evaluation(-0.5 * (x - 1) ** 2 - 100 * (x > 0), 1 - theta, -np.eye(1))

    top = maximise(function, np.array([-3.0]), UNBOUNDED, resolution=0.02)
    assert -0.02 < top.theta[0] <= 0
    assert not top.converged
    assert len(points) < 60


@pytest.mark.parametrize("resolution", [0, 0.02])
def test_a_step_that_is_far_too_long_is_still_shortened(resolution):
    def function(theta, needed):
        return Evaluation(-np.logaddexp(theta, -theta)[0], -np.tanh(theta), -np.diag(np.cosh(theta) ** -2))

    top = maximise(function, np.array([8.0]), UNBOUNDED, resolution=resolution)
    assert top.converged
    assert top.theta[0] ** 2 < max(resolution, TOLERANCE)  # the standard error is 1
