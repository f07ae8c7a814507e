import numpy as np
import pytest
from scipy import stats

import pmcheck


def test_statistic_matches_the_normal_closed_form(dataset, formula_fit):
    fit = formula_fit("sleepstudy", "Reaction ~ Days + (1 | Subject)")
    p, y = fit.summary(variances=True)["estimate"], dataset("sleepstudy")["Reaction"].to_numpy().reshape(18, 10)
    means = y.mean(axis=1)[:, None] - p["beta[Intercept]"] - 4.5 * p["beta[Days]"]
    error, effect = p.filter(like="errors").item() / 10, p.filter(like="Subject").item()
    grid = np.linspace(means.min(), means.max(), 2000)
    delta = (stats.norm.pdf(means, grid, error**0.5) / stats.norm.pdf(means, 0, (error + effect) ** 0.5)).mean(axis=0)
    found = pmcheck.check(fit, "efendi", bootstrap=0, random_seed=0).table.loc["efendi"]
    assert found["statistic"] == pytest.approx(np.abs(delta - 1).mean(), rel=0.02)
    assert found["calibration"] == "withheld"


def test_toenail_is_rejected(toenail_fit):
    assert pmcheck.check(toenail_fit, "efendi", bootstrap=39, random_seed=0, cores=1).p_value <= 0.1


def test_several_effects_are_skipped(formula_fit):
    fit = formula_fit("sleepstudy", "Reaction ~ Days + (Days | Subject)")
    assert "one effect" in pmcheck.check(fit, "efendi", bootstrap=0).skipped["efendi"]
