"""Average effects, differences and deterministics, against closed forms and Gauss-Hermite sums."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pmcheck
from pmcheck import Difference

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)


def impact(quick_check, model, contrasts=None):
    return quick_check(model, "shape", contrasts=contrasts).impact


@pytest.fixture(scope="module")
def arms():
    """One rate in both arms, and five times the trials in one."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(np.arange(40), 4), "arm": np.tile([0, 0, 1, 1], 40), "x": rng.normal(size=160)})
    data["n"] = np.where(data["arm"], 100, 20)
    return data.assign(k=rng.binomial(data["n"], special.expit(rng.normal(-1, 0.5, 40)[data["g"]])))


def test_a_rate_is_for_one_unit_of_exposure(quick_check, arms):
    fit = pmcheck.fit(pmcheck.from_formula("k ~ arm + offset(log(n)) + (1 | g)", arms, "poisson"))
    p = fit.params
    exact = np.exp(p["beta[Intercept]"] + p["sd_g"] ** 2 / 2) * np.expm1(p["beta[arm]"])
    found = impact(quick_check, fit, Difference("arm"))
    assert found.loc[["beta[arm]", "difference in arm"], "average"].tolist() == pytest.approx([exact, exact], abs=2e-4)
    assert found.loc["difference in arm", "average_se"] == pytest.approx(found.loc["beta[arm]", "average_se"], rel=0.02)
    with pytest.raises(pmcheck.DataError, match="one unit of exposure"):
        impact(quick_check, fit, Difference("n"))


def test_a_difference_is_the_models_own_risk_difference(quick_check, formula_fit):
    fit = formula_fit("toenail", "y ~ treat * month + (1 | id)", "bernoulli")
    p = fit.params

    def risk(treat):
        eta = p["beta[Intercept]"] + 6 * p["beta[month]"] + treat * (p["beta[treat]"] + 6 * p["beta[treat:month]"])
        return np.average(special.expit(eta + p["sd_id"] * NODES), weights=WEIGHTS)

    found = impact(quick_check, fit, [Difference("treat", at={"month": 6})])
    assert found.loc["difference in treat, month = 6", "average"] == pytest.approx(risk(1) - risk(0), abs=5e-4)


def test_a_factors_levels_go_by_their_labels_in_each_model_of_a_comparison(formula_fit):
    fit = formula_fit("epil", "y ~ trt + lbase + (1 | subject)", "poisson")
    asked = {"back": Difference("trt", {"lbase": 0}, ("progabide", "placebo"))}
    p, found = fit.params, pmcheck.compare(fit, ["normal", "uniform"], asked, random_seed=0).sensitivity.loc["back"]
    exact = -np.exp(p["beta[Intercept]"] + p["sd_subject"] ** 2 / 2) * np.expm1(p["beta[trtprogabide]"])
    assert found.loc["normal", "estimate"] == pytest.approx(exact, rel=0.005) and found["se"].gt(0).all()


def by_hand(data, precomputed=False):
    with pm.Model() as model:
        arm, x, b = pm.Data("arm", data["arm"]), pm.Data("x", data["x"]), pm.Normal("b", 0, 5, shape=4)
        product = (data["arm"] * data["x"]).to_numpy() if precomputed else arm * x
        u = pm.Normal("u", 0, pm.HalfNormal("sd", 5), shape=40)
        mean = pm.Deterministic("mean", b[0] + b[1] * arm + b[2] * x + b[3] * product + u[data["g"].to_numpy()])
        pm.Deterministic("ratio", pm.math.exp(b[1]))
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=data["k"] / data["n"])
    return model


def test_a_hand_written_model_and_its_deterministic(quick_check, arms):
    found = impact(quick_check, by_hand(arms), {"a": Difference("arm", {"x": 2}), "b": "b[1] + 2 * b[3]", "c": "ratio"})
    columns = ["average", "average_se"]
    assert found.loc["a", columns].tolist() == pytest.approx(found.loc["b", ["estimate", "se"]].tolist(), rel=1e-3)
    estimate, se = found.loc["b[1]", ["estimate", "se"]]
    assert found.loc["c", columns].tolist() == pytest.approx([np.exp(estimate), np.exp(estimate) * se], rel=1e-3)


@pytest.mark.parametrize(
    ("asked", "precomputed", "message"),
    [
        (Difference("arm"), True, "computed from `arm`"),
        (Difference("x"), False, "between="),
        (Difference("age"), False, "cannot set `age`"),
        (Difference("arm", {"x": "high"}), False, "must be a number"),
        ("mean", False, "must be one number"),
    ],
)
def test_a_contrast_that_cannot_be_computed_is_refused(quick_check, arms, asked, precomputed, message):
    with pytest.raises(pmcheck.DataError, match=message):
        impact(quick_check, by_hand(arms, precomputed), asked)


def test_bambis_intercept_has_the_average_of_a_formulas(quick_check, arms):
    bambi = pytest.importorskip("bambi")
    data = arms.assign(x=arms["x"] + 3, y=arms["k"] // 5)
    models = (
        pmcheck.from_formula("y ~ x + (1 | g)", data, "poisson"),
        bambi.Model("y ~ x + (1 | g)", data, family="poisson"),
    )
    ours, theirs = (sorted(impact(quick_check, model)["average"]) for model in models)
    assert theirs == pytest.approx(ours, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_correlations_interval_stays_within_its_range(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(np.arange(40), 6), "t": np.tile(np.arange(6), 40)})
    data["y"] = rng.normal(0, 1, 40)[data["id"]] * (1 - 0.3 * data["t"]) + rng.normal(size=240)
    row = pmcheck.fit(pmcheck.from_formula("y ~ t + (t | id)", data)).summary().loc["chol_id_corr[1, 0]"]
    assert (
        np.isnan(row["se"]) if row["estimate"] < -0.9995 else -1 <= row["lower"] < row["estimate"] < row["upper"] <= 1
    )
