"""The interval over every law of the effects, which the evidence page measures and `sensitivity` does not offer."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.evidence import every_law

AT_TWELVE_MONTHS = {"beta[treat]": 1.0, "beta[treat:month]": 12.0}


def test_toenails_interval_is_that_of_the_reference(toenail_fit):
    found = every_law.LawProfile(toenail_fit).interval(AT_TWELVE_MONTHS, 0.95)
    assert found == pytest.approx([-1.535, -2.99, -0.12], abs=0.005)


def test_so_is_the_likelihood_ratio_at_zero(toenail_fit, monkeypatch):
    """It needs a finer grid than the study's, which gives 4.41. Finer ones than this move it by under 0.005."""
    monkeypatch.setattr(every_law, "GRID", np.linspace(-8, 8, 729))
    upper = every_law.LawProfile(toenail_fit).interval(AT_TWELVE_MONTHS, stats.chi2.cdf(4.45, 1))[2]
    assert upper == pytest.approx(0, abs=0.005)
