"""The interval over every law of the effects, which the evidence page measures and `sensitivity` does not offer."""

import pytest

from benchmarks.evidence.every_law import LawProfile


def test_toenails_effect_at_twelve_months_is_that_of_a_grid_of_243_points(toenail_fit):
    profile, weights = LawProfile(toenail_fit), {"beta[treat]": 1.0, "beta[treat:month]": 12.0}
    assert profile.interval(weights, 0.95) == pytest.approx([-1.535, -2.99, -0.12], abs=0.005)
