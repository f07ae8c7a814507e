"""Checks and wider models for forms that formulas do not make."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pmcheck

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
GROUP = np.repeat(np.arange(40), 12)


def test_a_scale_for_each_cluster_is_not_taken_for_scales_that_differ(quick_check):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(size=40)[GROUP], rng.lognormal(0, 0.3, 40)[GROUP])
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("a"), pm.HalfNormal("tau"), shape=40)
        pm.Normal("y", level[GROUP], pm.HalfNormal("sigma", shape=40)[GROUP], observed=y)
    assert not quick_check(model, "error_variance").p_value < 0.01


def test_a_fixed_slope_for_each_cluster_leaves_no_random_slope_to_test(quick_check):
    rng = np.random.default_rng(0)
    x = rng.normal(size=480)
    y = rng.normal(rng.normal(size=40)[GROUP] + rng.normal(size=40)[GROUP] * x)
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("a"), pm.HalfNormal("tau"), shape=40)
        pm.Normal("y", level[GROUP] + pm.Normal("b", 0, 5, shape=40)[GROUP] * x, pm.HalfNormal("sigma"), observed=y)
    assert "slope of its own" in quick_check(model, "slope").skipped["slope"]


def test_a_slope_has_its_size_where_no_variable_holds_the_predictor(quick_check):
    rng = np.random.default_rng(0)
    x = rng.normal(size=480)
    y = rng.poisson(np.exp(1 + rng.normal(0, 0.5, 40)[GROUP] + rng.normal(0, 0.4, 40)[GROUP] * x))
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("a"), pm.HalfNormal("tau"), shape=40)
        rates = pm.math.exp(pm.math.concatenate([level[GROUP] + pm.Normal("b") * x, [0.0]]))
        pm.Poisson("y", rates[:-1], observed=y)
    assert quick_check(model, "slope").findings[0].size["sd"] == pytest.approx(0.4, abs=0.15)


def test_a_wide_table_has_the_serial_model_of_its_long_form(quick_check):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(40, 1)) + rng.normal(size=(40, 12)).cumsum(axis=1)

    def finding(responses, index):
        with pm.Model() as model:
            level = pm.Normal("level", pm.Normal("a"), pm.HalfNormal("tau"), shape=40)
            pm.Normal("y", level[index], pm.HalfNormal("sigma"), observed=responses)
        return quick_check(model, "serial").findings[0]

    wide = finding(y, np.arange(40)[:, None])
    assert wide.gain == pytest.approx(finding(y.ravel(), GROUP).gain)
    assert wide.wider_fit().simulate(random_seed=0).shape == (40, 12)


@pytest.mark.slow
def test_normal_effects_above_beta_effects_get_a_verdict(quick_check):
    rng = np.random.default_rng(0)
    team = np.repeat(np.arange(10), 12)
    centre = special.expit(rng.normal(-1, 0.5, 10))[team]
    with pm.Model() as model:
        mean = pm.math.invlogit(pm.Normal("level", pm.Normal("a"), pm.HalfNormal("tau"), shape=10))[team]
        rate = pm.Beta("rate", mu=mean, nu=pm.Gamma("nu", 2, 0.05))
        pm.Binomial("y", 50, rate, observed=rng.binomial(50, rng.beta(30 * centre, 30 * (1 - centre))))
    report = quick_check(model)
    assert report.p_value > 0.01 and "idata=" in report.skipped["shape"]
    assert not report.fit.notes and "()" not in repr(report)


def test_a_model_without_any_coefficient_is_fitted():
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(size=40)[GROUP])
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.HalfNormal("tau"), shape=40)
        pm.Normal("y", level[GROUP], pm.HalfNormal("sigma"), observed=y)
    within = y.reshape(40, 12).var(axis=1, ddof=1).mean()
    assert pmcheck.fit(model).params["sigma"] == pytest.approx(np.sqrt(within), rel=1e-4)
