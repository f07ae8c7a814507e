"""Wider models for ordered and unordered categories, against the same models written by hand."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmcheck

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
N = 40
PERSON = np.repeat(np.arange(N), 15)


@pytest.mark.slow
def test_raters_who_differ_in_spread_get_a_scale_each(quick_check):
    rng = np.random.default_rng(0)
    grades = np.digitize(
        rng.normal(size=N)[PERSON] + rng.lognormal(0, 0.9, N)[PERSON] * rng.logistic(size=600), [-1, 1]
    )

    def model(scale):
        with pm.Model() as model:
            cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
            eta, own = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=N)[PERSON], scale()
            if own is not None:
                eta, cuts = eta / own, cuts / own[:, None]
            pm.OrderedLogistic("y", eta, cuts, observed=grades, compute_p=False)
        return model

    first = quick_check(pmcheck.fit(model(lambda: None)), "error_variance", small_pool=True).findings[0]
    by_hand = model(lambda: pt.exp(pm.HalfNormal("spread") * pm.Normal("w", shape=N))[PERSON])
    assert pmcheck.fit(first.to_model()).loglik == pytest.approx(pmcheck.fit(by_hand).loglik, abs=0.02)


@pytest.mark.slow
def test_people_with_tastes_of_their_own_get_an_intercept_for_each_category(quick_check):
    rng = np.random.default_rng(0)
    cost = rng.normal(size=(600, 3))
    utility = rng.normal(-1, 0.5, N)[PERSON, None] * cost + rng.normal(0, 1.2, (N, 3))[PERSON]
    chosen = (utility + rng.gumbel(size=(600, 3))).argmax(axis=1)

    def model(tastes):
        with pm.Model() as model:
            slope = pm.Normal("slope", pm.Normal("b"), pm.HalfNormal("sd"), shape=N)
            pm.Categorical("y", logit_p=slope[PERSON, None] * cost + tastes(), observed=chosen)
        return model

    report = quick_check(pmcheck.fit(model(lambda: 0)), "slope", small_pool=True)
    by_hand = model(lambda: pm.Normal("taste", 0, pm.HalfNormal("spread"), shape=(N, 3))[PERSON])
    wider = pmcheck.fit(report.findings[0].to_model(), nodes=1)
    assert wider.loglik == pytest.approx(pmcheck.fit(by_hand, nodes=1).loglik, abs=0.01)
    assert report.impact["average"].isna().all()  # the categories' codes have no mean
