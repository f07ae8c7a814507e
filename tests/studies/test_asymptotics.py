import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pmcheck
from pmcheck.checks import Reconstruction

N = 2000
X, TIME = np.repeat([0, 1], N // 2)[:, None], np.linspace(0, 1, 8)
MEAN = -2 + X + 0.5 * TIME - 0.25 * X * TIME
EFFECTS = {
    "I": lambda rng: 3 * (rng.gamma(1, size=(N, 1)) - 1),
    "II": lambda rng: np.where(X, 0.5, 3) * rng.normal(size=(N, 1)),
    "III": lambda rng: 0.5 * rng.normal(size=(N, 1)) + 2 * rng.normal(size=(N, 1)) * TIME,
    "V": lambda rng: 3 * rng.normal(size=(N, 1)),
}
TABLE_1 = {
    "I": [-2.70, 1.03, 0.48, -0.23, 3.16],
    "II": [-1.48, 0.27, 0.39, -0.10, 1.58],
    "III": [-2.31, 1.15, 1.22, -0.60, 1.02],
    "V": [-2.00, 1.00, 0.50, -0.25, 3.00],
}

RECONSTRUCTED = {
    "I": [-2.61, 0.91, 0.44, -0.19, 2.34],
    "II": [-1.85, 1.08, 0.32, 0.06, 1.52],
    "III": [-1.99, 1.17, 0.50, -0.76, 0.84],
    "V": TABLE_1["V"],
}


def truth(case):
    return lambda rng: 1 * (rng.random((N, 8)) < special.expit(MEAN + EFFECTS[case](rng))).ravel()


@pytest.fixture(scope="module")
def fit():
    data = pd.DataFrame({"id": np.repeat(np.arange(N), 8), "x": np.repeat(X, 8), "t": np.tile(TIME, N)})
    data["y"] = truth("V")(np.random.default_rng(0))
    return pmcheck.fit(pmcheck.from_formula("y ~ x * t + (1 | id)", data, "bernoulli"))


@pytest.mark.parametrize("case", TABLE_1)
@pytest.mark.slow
def test_huang_table_1(fit, case):
    found = pmcheck.limiting_estimates(fit, truth(case), Reconstruction(), draws=2_000_000, random_seed=0)
    assert found["limit"].tolist() == pytest.approx(TABLE_1[case], abs=0.02)
    assert found["reconstructed"].tolist() == pytest.approx(RECONSTRUCTED[case], abs=0.02)
    assert found["mc_se"].max() < 0.01


def test_a_skewed_law_biases_the_two_fits_differently(fit):
    found = pmcheck.limiting_estimates(fit, stats.gamma(1), Reconstruction(subgroups=4), 200_000, random_seed=0)
    assert found["bias"].iloc[0] == pytest.approx(-0.70, abs=0.1)
    assert found["reconstructed"].iloc[-1] < found["limit"].iloc[-1] - 0.1


def test_a_normal_model_is_consistent_under_any_law(formula_fit):
    fit = formula_fit("sleepstudy", "Reaction ~ Days + (1 | Subject)")
    found = pmcheck.limiting_estimates(fit, stats.uniform(), draws=20_000, random_seed=0)
    assert (found["bias"].abs() < 4 * found["mc_se"]).all()


def test_power_is_the_level_under_the_model_and_grows_otherwise(fit):
    assert pmcheck.asymptotic_power(fit, fit, 100, random_seed=0)["power"].tolist() == pytest.approx(
        [0.05] * 2, abs=0.003
    )
    found = pmcheck.asymptotic_power(fit, truth("II"), [100, 1000], "mimt", random_seed=0).loc["mimt"]
    assert found["power"].is_monotonic_increasing
    rng, test = np.random.default_rng(1), pmcheck.checks.Mimt().bind(fit)
    statistics = [test.measure(fit.refit(truth("II")(rng))) for _ in range(20)]
    assert np.mean(statistics) == pytest.approx(5 + 2 * found.loc[1000, "noncentrality"], rel=0.15)


def test_bad_arguments(fit):
    for options, word in [
        ({"truth": "gamma"}, "truth"),
        ({"truth": stats.gamma}, "frozen"),
        ({"truth": stats.cauchy()}, "variance"),
        ({"truth": lambda rng: np.zeros(3)}, "shape"),
        ({"draws": 10}, "draws"),
        ({"tests": "white"}, "white"),
        ({"n_clusters": 0}, "n_clusters"),
        ({"alpha": 5.0}, "alpha"),
    ]:
        with pytest.raises(pmcheck.DataError, match=word):
            pmcheck.asymptotic_power(fit, **{"truth": stats.norm()} | options)
