"""Scores, Hessians and standard errors."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pmcheck

TOENAIL = "toenail", "y ~ treat*month + (1|id)", "bernoulli"


@pytest.fixture(params=["centred", "non-centred"])
def toenail(request, toenail_fit, formula_fit):
    return toenail_fit if request.param == "centred" else formula_fit(*TOENAIL)


def differences(function, point, steps):
    return np.stack([(function(point + d) - function(point - d)) / (2 * d.sum()) for d in np.diag(steps)], axis=-1)


def test_toenail_estimates_and_standard_errors(toenail):
    summary = toenail.summary(variances=True)
    assert -2 * toenail.loglik == pytest.approx(1247.815, abs=0.005)
    assert summary["estimate"].to_numpy() == pytest.approx([-1.6307, -0.1146, -0.4043, -0.1614, 16.131], rel=5e-4)
    assert summary["se"].to_numpy() == pytest.approx([0.4356, 0.5854, 0.0460, 0.0719, 3.064], rel=1e-3)
    assert summary["sandwich_se"].to_numpy() == pytest.approx([0.4662, 0.6630, 0.0747, 0.1370, 4.039], rel=1e-3)


@pytest.mark.slow
def test_scores_and_hessians_against_a_dense_grid(toenail_fit, dataset):
    data, b = dataset("toenail"), np.linspace(-36, 36, 361)
    x = np.column_stack([np.ones(len(data)), data["treat"], data["month"], data["treat"] * data["month"]])
    starts, sign = np.flatnonzero(data["id"].diff() != 0), 2 * data["y"].to_numpy()[:, None] - 1

    def logliks(psi):
        rows = np.add.reduceat(special.log_expit(sign * ((x @ psi[:4])[:, None] + b)), starts)
        return special.logsumexp(rows + stats.norm.logpdf(b, 0, np.sqrt(psi[4])), axis=1, b=b[1] - b[0])

    psi, steps = toenail_fit.summary(variances=True)["estimate"].to_numpy(), [1e-3, 1e-3, 1e-4, 1e-4, 1e-2]
    scores = differences(logliks, psi, steps)
    hessians = differences(lambda point: differences(logliks, point, steps), psi, steps)
    assert np.abs((toenail_fit.scores - scores) / scores.std(axis=0)).max() < 1e-3
    assert np.abs((toenail_fit.hessians - hessians) / hessians.std(axis=0)).max() < 1e-2


def test_gaussian_derivatives_against_the_dense_normal(formula_fit, dataset):
    fit, data = formula_fit("sleepstudy", "Reaction ~ Days + (Days|Subject)"), dataset("sleepstudy")
    x, y = np.column_stack([np.ones(10), np.arange(10)]), data["Reaction"].to_numpy().reshape(18, 10)

    def logliks(psi):
        covariance = x @ np.array([[psi[2], psi[3]], [psi[3], psi[4]]]) @ x.T + psi[5] * np.eye(10)
        return stats.multivariate_normal.logpdf(y, x @ psi[:2], covariance)

    psi = fit.summary(variances=True)["estimate"].to_numpy()
    steps = np.full(6, 0.01)
    np.testing.assert_allclose(fit.scores, differences(logliks, psi, steps), rtol=1e-5, atol=1e-9)
    hessians = differences(lambda point: differences(logliks, point, steps), psi, steps)
    np.testing.assert_allclose(fit.hessians, hessians, rtol=1e-3, atol=1e-9)

    # The optimiser sums from cross products and not from rows, away from the estimate and on the unconstrained scale.
    def total(theta):
        return logliks(fit.parameters.to_canonical(theta)).sum()

    theta, steps = fit.theta + 0.3, np.full(6, 1e-3)
    value, gradient, hessian = fit.likelihood.total(theta, True)
    assert value == pytest.approx(total(theta), rel=1e-12)
    np.testing.assert_allclose(gradient, differences(total, theta, steps), rtol=1e-5, atol=1e-8)
    fine, coarse = (
        differences(lambda point, h=h: differences(total, point, h), theta, h) for h in (2 * steps, 4 * steps)
    )
    curvature = fine + (fine - coarse) / 3  # Richardson's extrapolation
    np.testing.assert_allclose(hessian, curvature, rtol=1e-5, atol=1e-6)


def test_sparse_laplace_against_dense_matrices():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"a": rng.integers(450, size=1500), "b": rng.integers(20, size=1500), "x": rng.normal(size=1500)}
    )
    data["y"] = rng.poisson(np.exp(0.5 * rng.normal(size=450)[data["a"]] + 0.3 * rng.normal(size=20)[data["b"]]))
    for rows in (data, data[data["a"] < 60]):  # with a dense block, and all sparse
        fit = pmcheck.fit(pmcheck.from_formula("y ~ x + (1|a) + (1|b)", rows, "poisson"))
        p, y = fit.params, rows["y"].to_numpy()
        z = np.hstack([pd.get_dummies(rows[g]).to_numpy(float) * p[f"sd_{g}"] for g in "ab"])
        offset, u = p.iloc[0] + p.iloc[1] * rows["x"].to_numpy(), np.zeros(z.shape[1])
        for _ in range(12):
            mean = np.exp(offset + z @ u)
            precision = (z.T * mean) @ z + np.eye(len(u))
            u = u + np.linalg.solve(precision, z.T @ (y - mean) - u)
        dense = stats.poisson.logpmf(y, mean).sum() - u @ u / 2 - np.linalg.slogdet(precision)[1] / 2
        assert fit.loglik == pytest.approx(dense, abs=1e-5)
        likelihood, theta = fit.likelihood, fit.theta + 0.1
        slopes = differences(lambda t, own=likelihood: own.logliks(t).sum(), theta, np.full(4, 1e-4))
        np.testing.assert_allclose(likelihood.total(theta, False)[1], slopes, rtol=1e-5, atol=1e-4)


def test_nested_clusters_are_the_top_level(formula_fit, dataset):
    fit = formula_fit("pastes", "strength ~ 1 + (1|batch/cask)")
    y = dataset("pastes")["strength"].to_numpy().reshape(10, 6)
    estimates = fit.summary(variances=True)["estimate"]

    def logliks(psi):
        named = pd.Series(psi, estimates.index)
        casks = named.filter(like="cask").item() * np.kron(np.eye(3), np.ones((2, 2)))
        covariance = named["var(z_batch)"] + casks + named.filter(like="errors").item() * np.eye(6)
        return stats.multivariate_normal.logpdf(y - named["beta[Intercept]"], cov=covariance)

    expected = differences(logliks, estimates.to_numpy(), np.full(4, 1e-4))
    np.testing.assert_allclose(fit.scores, expected, rtol=1e-4, atol=1e-7)
    report = pmcheck.check(fit, ["shape", "gradient", "white", "serial"], bootstrap=19, random_seed=0, cores=1)
    assert {"shape", "gradient", "white"} <= set(report.table.dropna(subset="p_value").index)
    assert "too few rows" in report.skipped["serial"]  # a cask has two


def test_crossed_models_fit_simulate_and_skip_cluster_checks(formula_fit, dataset):
    fit = formula_fit("penicillin", "diameter ~ 1 + (1|plate) + (1|sample)")
    assert fit.summary()["sandwich_se"].isna().all()
    doubled = fit.refit(2 * dataset("penicillin")["diameter"])
    assert doubled.converged and doubled.loglik == pytest.approx(-166.0941743 - 144 * np.log(2), abs=1e-4)
    # Simulated tables have the mean squares that lme4's variances imply, to within four standard errors.
    tables = np.array([fit.simulate(seed) for seed in range(200)]).reshape(200, 24, 6)
    for means, expected in (
        (tables.mean(axis=2), 0.7149924 + 0.3024254 / 6),
        (tables.mean(axis=1), 3.1351889 + 0.3024254 / 24),
    ):
        df = 200 * (means.shape[1] - 1)
        assert means.var(axis=1, ddof=1).mean() == pytest.approx(expected, rel=4 * np.sqrt(2 / df))
    report = pmcheck.check(fit, ["mimt"])
    assert np.isnan(report.p_value) and "crossed" in report.skipped["mimt"]


def test_posterior_mode_uses_the_priors_without_jacobians():
    rng = np.random.default_rng(1)
    y = rng.normal(2 + rng.normal(size=12), size=(4, 12))
    with pm.Model():
        pm.Normal("y", pm.Normal("b", pm.Normal("mu", 0, 0.5), pm.Gamma("sd", 3, 2), shape=12), 1, observed=y)
        fit = pmcheck.fit(estimator="map")

    def loglik(p):
        return stats.multivariate_normal.logpdf(y.T - p[0], cov=np.eye(4) + p[1] ** 2).sum()

    def posterior(p):
        return loglik(p) + stats.norm.logpdf(p[0], 0, 0.5) + stats.gamma.logpdf(p[1], 3, scale=0.5)

    assert np.abs(differences(posterior, fit.params.to_numpy(), [1e-5, 1e-5])).max() < 1e-3
    assert fit.loglik == pytest.approx(loglik(fit.params.to_numpy()), abs=1e-4)


def test_refit_equals_a_fresh_fit_and_compiles_nothing(formula_fit, dataset):
    from pmcheck.kernels.native import compile_kernel

    fit = formula_fit(*TOENAIL)
    y, compiled = fit.simulate(random_seed=3), compile_kernel.cache_info().misses
    other = fit.refit(y)
    assert compile_kernel.cache_info().misses == compiled
    assert y.shape == (1908,) and y.dtype.kind == "i" and (y == fit.simulate(random_seed=3)).all()
    fresh = pmcheck.fit(pmcheck.from_formula(TOENAIL[1], dataset("toenail").assign(y=y), "bernoulli"))
    assert other.loglik == pytest.approx(fresh.loglik, abs=2e-3)
    for bad, message in ((y[:-1], "shape"), (y + 0.5, "whole numbers"), (y * np.nan, "missing")):
        with pytest.raises(pmcheck.DataError, match=message):
            fit.refit(bad)
    assert not fit.refit(y + 2).converged and "DID NOT CONVERGE" in repr(fit.refit(y + 2))


def test_a_wide_model_has_the_derivatives_of_its_own_log_likelihood():
    """Twenty columns, a random slope and a dispersion: several channels and slots, in clusters of unequal size."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(40), rng.integers(4, 14, 40))
    x = pd.DataFrame(rng.normal(3, 1, (len(g), 20))).add_prefix("x")
    mean = np.exp(1 + 0.6 * rng.normal(size=40)[g] + 0.4 * rng.normal(size=40)[g] * (x["x0"] - 3))
    data = x.assign(y=rng.negative_binomial(4, 4 / (4 + mean)), g=g)
    posterior = pmcheck.fit(pmcheck.from_formula(f"y ~ {'+'.join(x)} + (x0|g)", data, "negativebinomial")).posterior
    _, scores, hessians = posterior.unconstrained
    theta, steps = posterior.theta, posterior.steps
    size = np.sqrt(np.abs(hessians).mean(axis=0).diagonal())
    by_logliks = differences(lambda point: posterior.at(point).logliks, theta, steps)
    by_scores = differences(lambda point: posterior.at(point).unconstrained[1], theta, steps)
    assert np.abs((scores - by_logliks) / size).max() < 1e-3
    assert np.abs((hessians - by_scores) / np.outer(size, size)).max() < 1e-2

    left, right = rng.normal(size=(2, len(theta), 3))
    forms = np.einsum("ik,uij,jk->uk", left, posterior.hessians, right)
    assert posterior.hessian_forms(left, right) == pytest.approx(forms)
    assert posterior.hessian_traces(left @ left.T) == pytest.approx(np.tensordot(posterior.hessians, left @ left.T))
    assert posterior.information == pytest.approx(-posterior.sample.mean(posterior.hessians))
