"""Crossed designs large and sparse enough to be fitted by way of a cheaper likelihood, against dense algebra."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pmcheck
from pmcheck.estimation.climbing import climb
from pmcheck.integration.joint import system

FORMULA = "y ~ x + (1 | a) + (1 | b)"


def crossed(seed, rows=3000, sd=0.6, nested=0.0, binary=False):
    rng = np.random.default_rng(seed)
    a = rng.integers(420, size=rows)
    b = np.where(rng.random(rows) < nested, a * 300 // 420, rng.integers(300, size=rows))
    x = rng.normal(size=rows)
    eta = 0.3 * x + 0.8 * rng.normal(size=420)[a] + sd * rng.normal(size=300)[b]
    y = rng.binomial(1, special.expit(eta)) if binary else eta + rng.normal(size=rows)
    return pd.DataFrame({"a": a, "b": b, "x": x, "y": y})


def test_likelihood_and_slopes_of_a_crossed_model_are_those_of_one_normal_vector():
    data = crossed(0, rows=900)
    fit = pmcheck.fit(pmcheck.from_formula(FORMULA, data))
    assert fit.likelihood.cheaper is not None
    params = fit.params
    alike = {g: np.equal.outer(*[data[g].to_numpy()] * 2) for g in "ab"}
    covariance = params["sigma"] ** 2 * np.eye(len(data)) + sum(params[f"sd_{g}"] ** 2 * alike[g] for g in "ab")
    residuals = (data["y"] - params["beta[Intercept]"] - params["beta[x]"] * data["x"]).to_numpy()
    law = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(covariance)))
    assert fit.loglik == pytest.approx(law.logpdf(residuals), abs=1e-5)
    precision = np.linalg.inv(covariance)
    for same in alike.values():  # the likelihood equations of the variances
        assert residuals @ precision @ same @ precision @ residuals == pytest.approx((precision * same).sum(), rel=1e-4)


@pytest.mark.filterwarnings("ignore::pmcheck.BoundaryWarning")
@pytest.mark.parametrize(
    ("options", "steered"),
    [
        ({}, True),
        ({"binary": True}, True),
        ({"sd": 0.0}, None),
        ({"sd": 0.12}, None),
        ({"nested": 0.85}, False),
    ],
    ids=["normal", "binary", "no variance", "small variance", "nearly nested"],
)
def test_cheaper_likelihood_does_not_change_the_fit(monkeypatch, options, steered):
    model = pmcheck.from_formula(FORMULA, crossed(1, **options), "bernoulli" if "binary" in options else "gaussian")
    fit = pmcheck.fit(model)
    assert fit.likelihood.cheaper is not None
    monkeypatch.setattr(system, "DEAR_FACTOR", np.inf)
    direct = pmcheck.fit(model)
    assert direct.likelihood.cheaper is None
    assert steered is None or fit.estimate.optimum.steered == steered
    assert fit.notes == direct.notes
    assert fit.loglik == pytest.approx(direct.loglik, abs=1e-3)
    errors = direct.summary()["se"].dropna()
    assert ((fit.params - direct.params).abs() / errors).max() < 0.01
    np.testing.assert_allclose(fit.summary()["se"].dropna(), errors, rtol=1e-3)
    np.testing.assert_allclose(dataclasses.replace(fit, rough_errors=True).summary()["se"].dropna(), errors, rtol=0.03)


def test_rough_climb_finds_the_height_of_the_top():
    fit = pmcheck.fit(pmcheck.from_formula(FORMULA, crossed(1)))
    top = climb(fit.estimate.objective, fit.theta + 0.2, rough=True)
    assert top.steered
    assert top.value == pytest.approx(fit.loglik, abs=0.01)


def test_factor_that_is_kept_between_data_sets_serves_only_its_own_variances():
    fit = pmcheck.fit(pmcheck.from_formula(FORMULA, crossed(2, rows=900)))
    y = fit.simulate(0)
    again = pmcheck.fit(pmcheck.from_formula(FORMULA, crossed(2, rows=900).assign(y=y)))
    assert fit.refit(y).loglik == pytest.approx(again.loglik, abs=1e-5)
