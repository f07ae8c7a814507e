import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pmcheck
from models import indonesia, schizophrenia


def run(fit, bootstrap=0):
    return pmcheck.check(fit, "conditional", bootstrap=bootstrap, random_seed=0, cores=1)


def estimates(fit):
    return run(fit).details["conditional"]["estimates"]


def test_toenail_matches_clogit(toenail_fit):
    report = run(toenail_fit)
    found = report.details["conditional"]["estimates"]
    assert list(found.index) == ["beta[month]", "beta[treat:month]"]
    assert found["conditional"].tolist() == pytest.approx([-0.39123, -0.12621], abs=2e-5)
    assert found["conditional_se"].tolist() == pytest.approx([0.04844, 0.07804], abs=2e-5)
    assert found["marginal_se"].tolist() == pytest.approx([0.0460, 0.0719], abs=2e-4)


def test_replicates_follow_chi_square_on_two_coefficients(toenail_fit):
    replicates = run(toenail_fit, 99).replicates["conditional"]
    for level in 0.25, 0.5, 0.75:
        low, high = stats.binom.interval(0.999, 99, level)
        assert low <= (replicates < stats.chi2.ppf(level, 2)).sum() <= high


@pytest.mark.usefixtures("small_pools")
def test_binomial_counts_equal_their_trials(dataset):
    herds = dataset("cbpp")
    cows = herds.loc[herds.index.repeat(herds["size"])]
    cows = cows.assign(y=1 * (cows.groupby(level=0).cumcount() < cows["incidence"])).reset_index()
    grouped = estimates(
        pmcheck.from_formula("cbind(incidence, size - incidence) ~ period + (1 | herd)", herds, "binomial")
    )
    single = estimates(pmcheck.from_formula("y ~ period + (1 | herd)", cows, "bernoulli"))
    pd.testing.assert_frame_equal(grouped, single, atol=1e-4)


def test_counts_are_multinomial_given_their_total():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 4))
    y = rng.poisson(np.exp(1 + 0.3 * x + rng.normal(size=(40, 1))))
    data = pd.DataFrame({"id": np.repeat(np.arange(40), 4), "x": x.ravel(), "y": y.ravel()})
    expected = optimize.minimize_scalar(lambda beta: -(y * special.log_softmax(beta * x, axis=1)).sum()).x
    found = estimates(pmcheck.from_formula("y ~ x + (1 | id)", data, "poisson"))
    assert found["conditional"].item() == pytest.approx(expected, abs=1e-6)


def test_a_covariate_that_follows_the_effect_is_seen():
    rng = np.random.default_rng(0)
    b = np.repeat(rng.normal(size=200), 5)
    data = pd.DataFrame({"id": np.repeat(np.arange(200), 5), "x": b + rng.normal(size=1000)})
    data["y"] = rng.random(1000) < special.expit(2 * b)
    assert run(pmcheck.from_formula("y ~ x + (1 | id)", data, "bernoulli")).p_value < 0.001


def test_every_within_cluster_term_of_alonsos_model_is_compared(dataset):
    found = estimates(schizophrenia.model(dataset("schizophrenia_nimh")))
    assert list(found.index) == ["beta[early]", "beta[drug:early]", "beta[late]", "beta[late^2]"]


def test_a_covariate_that_varies_in_one_cluster_is_left_out():
    assert list(estimates(indonesia.model()).index) == ["beta[season]"]  # one child has two baseline ages


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (("toenail", "y ~ treat + (1 | id)", "bernoulli"), "no covariate varies"),
        (("toenail", "y ~ month + (1 | id)", "bernoulli", "probit"), "logit link"),
        (("epil", "y ~ period + (0 + period | subject)", "poisson"), "random intercept"),
        (("epil", "y ~ period + (1 | subject)", "poisson"), "coincide"),
    ],
)
def test_skipped_with_a_reason(formula_fit, model, reason):
    assert reason in run(formula_fit(*model)).skipped["conditional"]
