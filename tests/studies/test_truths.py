"""Each truth has the moments that docs/reference/studies.md gives it. No check of pmcheck's is asked."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pmcheck
from pmcheck.causes.table import causes
from pmcheck.studies import truths

N, TIMES = 4000, np.array([-1.5, -0.5, 0.5, 1.5]) / np.sqrt(1.25)


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.repeat(np.arange(N), 4), "t": np.tile(TIMES, N)})
    d = d.assign(x=d.g % 2 * 2 - 1.0, y=2 * rng.normal(size=N)[d.g] + 0.3 * rng.normal(size=4 * N))
    d = d.sample(frac=1, random_state=0)
    return d, pmcheck.fit(pmcheck.from_formula("y ~ x + t + (1 | g)", d))


def with_fault(fit, name, covariate=None, strength=0.6):
    return truths.with_fault(fit, causes()[name], strength, covariate)


def effects(case, truth):
    """Responses in units of the effect's SD, shaped (10, clusters, times), and the errors' covariance."""
    d, fit = case
    rng, p = np.random.default_rng(1), fit.params
    mean = (p["beta[Intercept]"] + p["beta[x]"] * d.x + p["beta[t]"] * d.t).to_numpy()
    sd = p.filter(like="sd_g").item()
    y = np.array([(truth(rng) - mean)[np.lexsort((d.t, d.g))].reshape(N, 4) for _ in range(10)])
    return y / sd, np.eye(4) * (p["sigma"] / sd) ** 2


@pytest.mark.parametrize(
    ("fault", "covariate", "expected"),
    [
        ("slope", "t", 1 + 0.36 * np.outer(TIMES, TIMES)),
        ("dispersion", None, 1 + 0.36 * np.eye(4)),
        ("serial", "t", 0.4 ** np.abs(np.subtract.outer(range(4), range(4)))),
    ],
)
def test_faults_within_clusters(case, fault, covariate, expected):
    y, noise = effects(case, with_fault(case[1], fault, covariate))
    np.testing.assert_allclose(np.cov(y.reshape(-1, 4).T), expected + noise, atol=0.05)


def test_faults_between_clusters(case):
    y, _ = effects(case, with_fault(case[1], "endogeneity", "x"))
    assert [y[:, 0::2].mean(), y[:, 1::2].mean()] == pytest.approx([-0.6, 0.6], abs=0.03)
    y, noise = effects(case, with_fault(case[1], "heteroscedastic", "x"))
    variances = np.array([y[:, 0::2].var(), y[:, 1::2].var()]) - noise[0, 0]
    np.testing.assert_allclose(variances, np.exp([-1.2, 1.2]) / np.cosh(1.2), rtol=0.04)


@pytest.mark.parametrize(
    ("fault", "covariate", "expected"),
    [("curve", "t", 0.6 * np.outer([1, 1], TIMES**2 - 1)), ("interaction", "x:t", 0.6 * np.outer([-1, 1], TIMES))],
)
def test_faults_in_the_mean(case, fault, covariate, expected):
    y, _ = effects(case, with_fault(case[1], fault, covariate))
    np.testing.assert_allclose(y.reshape(-1, 2, 4).mean(axis=0), expected, atol=0.03)


def test_faults_in_the_errors(case):
    y, noise = effects(case, with_fault(case[1], "error_variance", "x"))
    within = y.var(axis=2, ddof=1) / noise[0, 0]
    assert [within[:, 0::2].mean(), within[:, 1::2].mean()] == pytest.approx(np.exp([-1.2, 1.2]), rel=0.03)
    y, noise = effects(case, with_fault(case[1], "error_variance"))
    logs = np.log(y.var(axis=2, ddof=1) / noise[0, 0])  # 2 s e, and the log of a χ² on 3 degrees of freedom over 3
    expected = [special.digamma(1.5) - np.log(1.5), 1.2**2 + special.polygamma(1, 1.5)]
    assert [logs.mean(), logs.var()] == pytest.approx(expected, rel=0.04, abs=0.03)


def test_one_cluster_is_an_outlier(case):
    means = np.sort(effects(case, with_fault(case[1], "outlier", strength=1.2))[0].mean(axis=2))
    assert means[:, -1] == pytest.approx(12, abs=0.3) and (means[:, -2] < 6).all()


def small_fit(formula, family, draw):
    """500 clusters of four rows, with the responses that `draw` makes from the generator, an effect and the table."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.repeat(np.arange(500), 4), "t": np.tile(TIMES, 500)})
    return pmcheck.fit(pmcheck.from_formula(formula, d.assign(y=draw(rng, rng.normal(size=500)[d.g], d)), family))


def by_cluster(truth, n=80):
    rng = np.random.default_rng(1)
    return np.array([truth(rng) for _ in range(n)]).reshape(-1, 4)


def test_two_effects_become_correlated():
    fit = small_fit("y ~ t + (t || g)", "gaussian", lambda rng, b, d: rng.normal(b + rng.normal(size=500)[d.g] * d.t))
    first, second = fit.params.filter(like="sd_g")
    y = by_cluster(with_fault(fit, "correlation"))
    assert np.cov(y.mean(axis=1), y @ TIMES / 4)[0, 1] == pytest.approx(0.6 * first * second, abs=0.03)


def test_a_bent_link_is_a_hyperbola_with_the_strength_as_its_slope():
    """The errors are so small that the responses without the fault, from the same stream, are the predictor."""
    fit = small_fit("y ~ t + (1 | g)", "gaussian", lambda rng, b, d: rng.normal(b + d.t, 1e-3))
    straight, bent = (by_cluster(with_fault(fit, "link", strength=s), 1).ravel() for s in (0, 0.6))

    def hyperbola(eta, slope, centre, reach):
        return eta + slope * (np.hypot(reach, eta - centre) - reach)

    slope, centre, _ = optimize.curve_fit(hyperbola, straight, bent)[0]
    assert (slope, centre) == pytest.approx((0.6, fit.params["beta[Intercept]"]), abs=0.01)


def test_faults_in_counts():
    fit = small_fit("y ~ offset(t) + (1 | g)", "poisson", lambda rng, b, d: rng.poisson(np.exp(4 + d.t + 0.3 * b)))
    mean = np.exp(fit.params["beta[Intercept]"] + fit.params["sd_g"] ** 2 / 2)
    assert by_cluster(with_fault(fit, "offset")).mean(axis=0) == pytest.approx(mean * np.exp(1.6 * TIMES), rel=0.01)
    y = by_cluster(with_fault(fit, "zeros"))
    assert (y == 0).mean() == pytest.approx(0.6, abs=0.005)
    assert y.mean(axis=0) == pytest.approx(0.4 * mean * np.exp(TIMES), rel=0.03)


def test_cut_points_spread_with_a_covariate():
    fit = small_fit("y ~ t + (1 | g)", "ordinal", lambda rng, b, d: np.digitize(rng.logistic(b + d.t), [-1, 0.5, 1]))
    p, z = fit.params, stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    cuts = p.filter(like="cutpoints").to_numpy()
    moved = cuts.mean() + np.outer(np.exp(0.6 * TIMES), cuts - cuts.mean()) - p["beta[t]"] * TIMES[:, None]
    below = by_cluster(with_fault(fit, "thresholds", "t"))[..., None] <= np.arange(3)
    np.testing.assert_allclose(below.mean(axis=0), special.expit(moved[..., None] - p["sd_g"] * z).mean(-1), atol=0.01)


@pytest.mark.parametrize(
    ("make", "skewness"),
    [
        (lambda fit: truths.from_family(stats.gamma(4, 9, 3), fit), 1),
        (lambda fit: truths.from_family("exponential", fit), 2),
        (lambda fit: with_fault(fit, "shape", strength=-1.5), -1.5),
    ],
)
def test_a_law_lends_only_its_shape(case, make, skewness):
    b = effects(case, make(case[1]))[0].mean(axis=2).ravel()
    assert [b.mean(), b.var(), stats.skew(b)] == pytest.approx([0, 1, skewness], rel=0.08, abs=0.03)


def test_a_model_without_data_is_drawn_forward(case):
    with pm.Model() as model:
        pm.Normal("y", 5 + pm.Normal("b", 0, 3, shape=N)[case[0].g.to_numpy()], 4)
    truth = truths.from_generative(model, case[1])
    y = truth(np.random.default_rng(0))
    assert [y.mean(), y.std()] == pytest.approx([5, 5], abs=0.2)
    np.testing.assert_array_equal(y, truth(np.random.default_rng(0)))
