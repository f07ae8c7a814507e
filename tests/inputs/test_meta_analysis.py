"""Meta-analyses agree with R's metafor, whose values r/meta_analysis.R has written."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmcheck
from models import bcg

METAFOR = json.loads((Path(__file__).parent / "r" / "meta_analysis.json").read_text("utf-8"))
TRIALS = pd.read_csv(Path(bcg.__file__).parent / "data" / "bcg.csv")
LOPSIDED = pd.DataFrame({name: METAFOR["lopsided"][name] for name in ("log_rr", "se")}).reset_index(names="trial")
NEW_TRIALS = pd.DataFrame({"trial": [f"new {k}" for k in range(16)], "se": 0.1})


def fitted(terms="1", data=TRIALS, **options):
    return pmcheck.fit(pmcheck.from_formula(f"log_rr | se(se) ~ {terms} + (1 | trial)", data), **options)


def predicted(fit, **options):
    """For a new trial. One interval's ends have a Monte Carlo error of about 0.025, so this averages several."""
    return fit.predict(NEW_TRIALS, random_seed=1, **options).mean().to_numpy()


@pytest.fixture(scope="module")
def pooled():
    return fitted()


@pytest.mark.parametrize(("terms", "case"), [("1", "pooled"), ("latitude", "latitude")])
def test_maximum_likelihood(terms, case):
    fit, expected = fitted(terms), METAFOR[case]
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    assert fit.params.to_numpy() == pytest.approx(np.append(expected["beta"], expected["tau"]), rel=1e-3)


def test_standard_errors_given_the_heterogeneity():
    """metafor takes tau as known, and the fit's own standard errors allow for its estimation."""
    fit = fitted("latitude")
    information = -fit.hessians.sum(axis=0)[:2, :2]
    assert np.sqrt(np.diag(np.linalg.inv(information))) == pytest.approx(METAFOR["latitude"]["se"], rel=1e-3)
    assert (fit.summary()["se"].iloc[:2] > METAFOR["latitude"]["se"]).all()


def test_reml():
    """metafor's restricted likelihood has the further constant log|X'X| / 2, which lme4's and ours lack."""
    fit, expected = fitted(estimator="reml"), METAFOR["reml"]
    assert fit.params.to_numpy() == pytest.approx([expected["beta"], expected["tau"]], rel=1e-3)
    assert fit.loglik + np.log(len(TRIALS)) / 2 == pytest.approx(expected["loglik"], abs=1e-5)


def test_the_example_model_is_the_same():
    fit, expected = pmcheck.fit(bcg.model()), METAFOR["pooled"]
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    assert fit.params[["mu", "tau"]].to_numpy() == pytest.approx([expected["beta"], expected["tau"]], rel=1e-3)


def test_each_trials_shrunken_effect(pooled):
    assert pooled.predict(random_seed=1)["estimate"].to_numpy() == pytest.approx(METAFOR["shrunk"], abs=1e-3)


def test_the_prediction_interval_given_the_heterogeneity(pooled):
    idata = pooled.to_arviz(1000, 4, random_seed=1)
    idata.posterior["sd_trial"].values[:] = pooled.params["sd_trial"]
    assert predicted(pooled, idata=idata) == pytest.approx(METAFOR["new_trial"], abs=0.025)


def test_the_default_prediction_interval_lies_between_metafors_normal_and_t_intervals(pooled):
    (estimate, *normal), (_, *by_t) = METAFOR["new_trial"], METAFOR["new_trial_by_t"]
    mean, lower, upper = predicted(pooled)
    assert mean == pytest.approx(estimate, abs=1e-3)
    assert by_t[0] < lower < normal[0] and normal[1] < upper < by_t[1]


def test_a_symmetric_funnel_passes(pooled):
    """`endogeneity` is the score test of the slope of which regtest makes a Wald test, so they agree only roughly."""
    expected, wider = METAFOR["funnel"], fitted("se")
    assert wider.params["beta[se]"] == pytest.approx(expected["slope"], rel=1e-3)
    assert stats.chi2.sf(2 * (wider.loglik - pooled.loglik), 1) == pytest.approx(expected["p_ratio"], abs=1e-4)
    report = pmcheck.check(pooled, "endogeneity", bootstrap=0, random_seed=1)
    assert report.p_value == pytest.approx(expected["p_wald"], abs=0.1)


def test_a_lopsided_funnel_is_found_with_the_effect_of_a_precise_study():
    expected = METAFOR["lopsided"]
    report = pmcheck.check(fitted(data=LOPSIDED), bootstrap=0, random_seed=1)
    assert report.rejected and report.findings[0].covariate == "se"
    assert report.findings[0].gain == pytest.approx(expected["gain"], abs=1e-3)
    printed = re.search(r"no sampling error would find (\S+) \((\S+) to (\S+)\)", report.verdict).groups()
    estimate, *ends = map(float, printed)
    assert estimate == pytest.approx(expected["limit"][0], abs=5e-4)
    assert report.impact.loc["beta[Intercept]", "wider_average"] == pytest.approx(expected["limit"][0], abs=5e-4)
    assert np.ptp(ends) == pytest.approx(np.ptp(expected["limit"][1:]), rel=0.05)  # metafor takes tau as known
