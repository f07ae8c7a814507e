"""The information-matrix and gradient statistics on toenail, and the distributions that they are referred to."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmcheck
from pmcheck.calibration.pool import Pool, references
from pmcheck.checks import Gradient, Mimt
from pmcheck.checks.chisquare import log_sf, log_weighted_sf


@pytest.fixture(scope="module", params=["centred", "non-centred"])
def report(request, toenail_fit, formula_fit):
    fit = toenail_fit if request.param == "centred" else formula_fit("toenail", "y ~ treat*month + (1|id)", "bernoulli")
    return pmcheck.check(fit, ["set", "mimt", "gradient", "determinant_log"], 999, random_seed=1)


def test_toenail(report):
    assert report.n_replicates == 999 and report.n_failed == 0
    statistics = report.table.loc[["set", "mimt", "gradient"], "statistic"].to_numpy()
    assert statistics == pytest.approx([23.424, 10.605, 0.016910], rel=0.01)
    gradient, details = report.table.loc["gradient"], report.details["gradient"]
    assert gradient["p_published"] == pytest.approx(0.094, abs=0.001)
    assert gradient["p_value"] < 0.005 and details["p_large_sample"] < 0.005
    assert (details["T_star"], details["p_T_star"]) == pytest.approx((11.46, 0.043), rel=0.01)
    assert details["eigenvalues"].mean() == pytest.approx(0.001475, rel=0.01)


def test_statistics_follow_their_formulas(report):
    s, h = report.fit.scores, report.fit.hessians
    d = s[:, 0] * s[:, 2] + h[:, 0, 2]
    names = report.fit.summary(variances=True).index
    one = pmcheck.check(report.fit, [Mimt(entries=[(names[2], names[0])])], bootstrap=0)
    assert one.table.loc["mimt", "statistic"] == pytest.approx(stats.ttest_1samp(d, 0).statistic ** 2)
    log_ratio = np.log(np.linalg.det(s.T @ s) / np.linalg.det(-h.sum(axis=0)))
    assert report.table.loc["determinant_log", "statistic"] == pytest.approx(294 * log_ratio**2 / 10)


@pytest.mark.slow
def test_gradient_weights_of_a_balanced_gaussian_model():
    """With reliability ρ, the paper's Theorem 1 has the weights ρ and ρ². The true ones are ρ³, ρ⁴, …."""
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(size=3000), 2, size=(4, 3000))
    with pm.Model():
        pm.Normal("y", pm.Normal("b", pm.Flat("mu"), pm.HalfFlat("sd"), shape=3000), 2, observed=y)
        fit = pmcheck.fit()
    rho, test = fit.params["sd"] ** 2 / (fit.params["sd"] ** 2 + 1), Gradient(nodes=20_000).bind(fit)
    assert 3000 * test.eigenvalues(fit) == pytest.approx([rho, rho**2], rel=0.05)
    corrected = references({"gradient": test}, Pool(fit, rng))["gradient"].eigenvalues
    assert corrected.sum() == pytest.approx(rho**3 / (1 - rho), rel=0.15)
    assert corrected.max() == pytest.approx(rho**3, rel=0.2)


@pytest.mark.parametrize("df", [1, 2, 5, 40, 400])
@pytest.mark.parametrize("p", [0.999, 0.5, 0.05, 1e-8, 1e-100])
def test_equal_weights_give_chi_square(df, p):
    assert log_weighted_sf(3 * stats.chi2.isf(p, df), np.full(df, 3.0)) == pytest.approx(np.log(p), abs=1e-7)


@pytest.mark.parametrize("x", [1e-3, 0.5, 8, 90, 3000])
def test_paired_weights_give_a_sum_of_exponentials(x):
    expected = -x / 4 + np.log((2 - 0.3 * np.exp(x / 4 - x / 0.6)) / 1.7)
    assert log_weighted_sf(x, np.array([2, 2, 0.3, 0.3])) == pytest.approx(expected, abs=1e-7)
    assert log_sf(x, 2) == pytest.approx(-x / 2)


def test_shape_counts_the_skewness_whole_and_half_of_the_rest(toenail_fit, monkeypatch):
    monkeypatch.setattr("pmcheck.policy.MOST_FOR_WAVES", 0)
    test = pmcheck.checks.Shape().bind(toenail_fit)
    pool = Pool(toenail_fit, np.random.default_rng(0))
    reference = references({"shape": test}, pool)["shape"]
    residuals = pool.residuals(np.vstack(pool.indicators({"shape": test})["shape"]))[1]
    covariance = (residuals.T * pool.posterior.sample.count) @ residuals / pool.posterior.n_clusters
    e, n = reference.residual(test, toenail_fit.posterior), toenail_fit.n_clusters
    skewness, both = n * e[0] ** 2 / covariance[0, 0], n * e @ np.linalg.solve(covariance, e)
    assert reference.statistic(test, toenail_fit.posterior) == pytest.approx(skewness + (both - skewness) / 2)
    assert reference.draws.mean() == pytest.approx(1.5, abs=0.1)


def test_the_gradient_under_a_joint_t_law_has_no_p_value_without_refits(formula_fit, quick_check):
    fit = formula_fit("epil", "log(y + 1) ~ period + (period | subject)", re_family="t(5)")
    assert np.isnan(quick_check(fit, "gradient", small_pool=True).table.loc["gradient", "p_value"])


def test_few_simulated_clusters_are_as_many_as_the_dearest_model_gets(toenail_fit, monkeypatch):
    few = Pool(toenail_fit, np.random.default_rng(0), few=True).posterior.n_clusters
    assert few < Pool(toenail_fit, np.random.default_rng(0)).posterior.n_clusters
    monkeypatch.setattr("pmcheck.calibration.pool.MAX_WORK", 1)
    assert few == Pool(toenail_fit, np.random.default_rng(0)).posterior.n_clusters
