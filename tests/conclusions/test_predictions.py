"""`Fit.predict` against lme4, and against the normal model's closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pmcheck

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")


@pytest.fixture(autouse=True)
def fewer_parameter_draws(monkeypatch):
    monkeypatch.setattr("pmcheck.bayes.predictive.THETAS", {"mean": 100, "response": 100})


def test_sleepstudy_is_lme4s(formula_fit):
    """predict(lmer(Reaction ~ Days + (Days | Subject), REML = FALSE), new, allow.new.levels = TRUE)."""
    fit = formula_fit("sleepstudy", "Reaction ~ Days + (Days | Subject)")
    new = pd.DataFrame({"Days": [0, 9, 4, 9], "Subject": [308, 308, 309, 999]}, index=list("abcd"))
    found = fit.predict(new, random_seed=0)
    assert found["estimate"].to_dict() == pytest.approx(
        {"a": 254.221, "b": 430.106, "c": 218.650, "d": 345.611}, abs=0.02
    )


@pytest.mark.slow
def test_cbpp_is_lme4s(formula_fit, dataset):
    """lme4 puts each herd at its mode, and ours averages over its posterior. That differs by the link's curvature."""
    fit = formula_fit("cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "binomial")
    data = dataset("cbpp")
    rates = fit.predict(random_seed=0)["estimate"] / data["size"]
    assert rates[:4].tolist() == pytest.approx([0.3087, 0.1421, 0.1263, 0.0843], abs=0.005)
    new = fit.predict(pd.DataFrame({"period": [1], "herd": [99], "size": [1000]}), random_seed=0)
    exact = stats.norm.expect(lambda z: special.expit(fit.params["beta[Intercept]"] + fit.params["sd_herd"] * z))
    assert new["estimate"].item() == pytest.approx(1000 * exact, rel=0.005)


def test_the_interval_for_a_new_clusters_row_is_the_normal_one(formula_fit):
    fit = formula_fit("penicillin", "diameter ~ 1 + (1 | plate)")
    found = fit.predict(pd.DataFrame({"plate": ["new"] * 2}), kind="response", random_seed=0).iloc[0]
    p = fit.summary()
    sd = np.sqrt((p.loc[["sd_plate", "sigma"], "estimate"] ** 2).sum() + p.loc["beta[Intercept]", "se"] ** 2)
    assert found["upper"] - found["lower"] == pytest.approx(2 * 1.96 * sd, rel=0.06)


def test_crossed_effects_are_known_or_new_each_on_their_own(formula_fit, dataset):
    """The design is balanced, so each effect is a shrunken mean."""
    data, fit = dataset("penicillin"), formula_fit("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)")
    found = fit.predict(pd.DataFrame({"plate": ["a", "new"], "sample": ["new", "A"]}), random_seed=0)["estimate"]
    mean, noise = data["diameter"].mean(), fit.params["sigma"] ** 2
    for estimate, (name, level) in zip(found, [("plate", "a"), ("sample", "A")], strict=True):
        own = data.loc[data[name] == level, "diameter"]
        share = 1 / (1 + noise / len(own) / fit.params[f"sd_{name}"] ** 2)
        assert estimate == pytest.approx(mean + share * (own.mean() - mean), abs=0.01)


@pytest.mark.slow
def test_a_row_after_the_last_follows_its_history(quick_check, formula_fit, dataset):
    fit = (
        quick_check(formula_fit("sleepstudy", "Reaction ~ Days + (1|Subject)"), "serial", True).findings[0].wider_fit()
    )
    found = fit.predict(pd.DataFrame({"Days": [10], "Subject": [308]}), random_seed=0)["estimate"].item()
    p, days = fit.params, np.arange(11)
    covariance = p["sd_Subject"] ** 2 + p["sigma"] ** 2 * p["rho"] ** np.abs(days - days[:, None])
    line = p["beta[Intercept]"] + p["beta[Days]"] * days
    residuals = dataset("sleepstudy")["Reaction"][:10] - line[:10]
    assert found == pytest.approx(line[10] + covariance[10, :10] @ np.linalg.solve(covariance[:10, :10], residuals))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"subject": [1], "lbase": [0.0]}, "trt"),
        ({"subject": [1], "lbase": [0.0], "trt": ["aspirin"]}, "'aspirin'.*no coefficient"),
        ({"subject": [1], "lbase": [np.nan], "trt": ["placebo"]}, "missing value|no complete|missing"),
    ],
)
def test_rows_that_the_model_cannot_take_are_refused(formula_fit, rows, message):
    with pytest.raises(pmcheck.DataError, match=message):
        formula_fit("epil", "y ~ trt + lbase + (1 | subject)", "poisson").predict(pd.DataFrame(rows))
