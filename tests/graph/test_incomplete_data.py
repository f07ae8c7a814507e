"""Missing responses and modelled covariates. The complete rows, with the covariate as data, are the reference."""

import numpy as np
import pymc as pm
import pytest

import pmcheck
from benchmarks.evidence import draws

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning", "ignore::pymc.exceptions.ImputationWarning")
GROUP = np.repeat(np.arange(20), 8)
SEEN = np.arange(160) % 9 != 4


def counts(rows=slice(None), modelled=False, missing=False):
    """The data have a random slope, which the model lacks."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=160)
    y = rng.poisson(np.exp(1 + rng.normal(0, 0.5, 20)[GROUP] + rng.normal(0.3, 0.5, 20)[GROUP] * x))
    with pm.Model() as model:
        x = pm.Normal("x", pm.Normal("centre"), pm.HalfNormal("spread"), observed=x) if modelled else x[rows]
        eta = pm.Normal("a") + pm.Normal("b") * x + pm.HalfNormal("tau") * pm.Normal("z", shape=20)[GROUP[rows]]
        pm.Poisson("y", pm.math.exp(eta), observed=np.where(SEEN, y, np.nan) if missing else y[rows])
    return model


@pytest.fixture(scope="module")
def incomplete():
    return pmcheck.fit(counts(modelled=True, missing=True))


@pytest.mark.slow
def test_missing_responses_beside_a_modelled_covariate_give_the_complete_rows_verdict(incomplete, quick_check):
    complete = pmcheck.fit(counts(SEEN))
    assert incomplete.loglik == pytest.approx(complete.loglik)
    assert "`x`" in incomplete.notes[0]
    ours, theirs = (quick_check(fit, "slope").findings[0] for fit in (incomplete, complete))
    assert ours.size == pytest.approx(theirs.size, rel=1e-3) and ours.gain == pytest.approx(theirs.gain, rel=1e-3)
    wider = ours.to_model()
    assert [v.name for v in wider.observed_RVs] == ["x", "y_observed"]
    assert "y_unobserved" not in wider.named_vars  # it would follow the narrower model
    assert incomplete.predict().shape == complete.predict().shape


def test_the_parameters_of_a_modelled_covariate_are_not_drawn_from_their_prior(incomplete):
    drawn = set(incomplete.sample(20, chains=1, cores=1, random_seed=0, progressbar=False)["posterior"].data_vars)
    assert "y_unobserved" in drawn and drawn.isdisjoint({"centre", "spread"})


def test_a_covariate_that_shares_a_parameter_with_the_response_stays_in_the_likelihood():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        x = pm.Normal("x", 0, sigma, observed=rng.normal(size=160))
        level = pm.Normal("level", 0, pm.HalfNormal("tau"), shape=20)
        pm.Normal("y", level[GROUP] + pm.Normal("b") * x, sigma, observed=rng.normal(rng.normal(size=20)[GROUP]))
    assert len(pmcheck.fit(model).responses) == 320


def test_an_imputed_covariate_beside_missing_responses_gets_a_verdict_from_draws():
    rng = np.random.default_rng(0)
    x = np.where(np.arange(160) == 4, np.nan, rng.normal(size=160))
    y = np.where(SEEN, rng.normal(size=20)[GROUP] + 0.5 * np.nan_to_num(x) + rng.normal(size=160), np.nan)
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Normal("b") * pm.Normal("x", observed=x)
        mean += pm.HalfNormal("tau") * pm.Normal("z", shape=20)[GROUP]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    with pytest.raises(pmcheck.UnsupportedModelError, match="idata=idata"):
        pmcheck.check(model)
    v, z, taus, sigmas = draws.exact_draws(y[SEEN], np.column_stack([np.ones(160), x])[SEEN], GROUP[SEEN], rng)
    values = {"a": v[:, 0], "b": v[:, 1], "z": z, "tau": taus, "sigma": sigmas}
    idata = draws.posterior(values | {"x_unobserved": rng.normal(size=(len(z), 1))})  # its response is missing too
    report = pmcheck.check(model, idata=idata, random_seed=0, progressbar=False)
    assert report.fit.route == "draws" and report.p_value > 0.01 and "slope" in report.table.index


def test_a_precision_can_vary_in_a_wide_table_with_missing_cells(quick_check):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(20, 1)) + rng.lognormal(0, 0.7, (20, 1)) * rng.normal(size=(20, 8))
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("a"), pm.HalfNormal("tau"), shape=(20, 1))
        pm.Normal("y", level, tau=pm.Gamma("precision", 1, 1), observed=np.where(SEEN.reshape(20, 8), y, np.nan))
    finding = quick_check(model, "error_variance").findings[0]
    assert finding.gain > 10 and "z_log_precision_level" in finding.to_model().named_vars


def test_rows_that_are_missing_for_their_value_are_not_held_against_their_law():
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(size=20)[GROUP])
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.HalfNormal("tau") * pm.Normal("z", shape=20)[GROUP]
        whole = pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=np.where(SEEN, y, np.nan))
        pm.Bernoulli("missing", logit_p=0.01 * whole - 2, observed=~SEEN)
    v, z, taus, sigmas = draws.exact_draws(y[SEEN], np.ones((SEEN.sum(), 1)), GROUP[SEEN], rng)
    unseen = rng.normal(v + taus[:, None] * z[:, GROUP[~SEEN]], sigmas[:, None])
    idata = draws.posterior({"a": v[:, 0], "z": z, "tau": taus, "sigma": sigmas, "y_unobserved": unseen})
    report = pmcheck.check(model, idata=idata, random_seed=0, progressbar=False)
    assert "shape" in report.table.index and "dispersion" in report.skipped


def test_a_mediator_with_effects_of_its_own_is_copied_but_not_widened(quick_check):
    rng = np.random.default_rng(0)
    x = rng.normal(rng.normal(size=20)[GROUP])
    y = rng.normal(size=20)[GROUP] + x + rng.exponential(1, 160) ** 2
    with pm.Model() as model:
        u, v = (pm.Normal(name, 0, pm.HalfNormal(f"sd_{name}"), shape=20)[GROUP] for name in "uv")
        mean = v + pm.Normal("b") * pm.Normal("x", u, pm.HalfNormal("spread"), observed=x)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=np.where(SEEN, y, np.nan))
    report = quick_check(model, "dispersion")
    assert pmcheck.fit(report.fit.to_model()).loglik == pytest.approx(report.fit.loglik)
    with pytest.raises(pmcheck.UnsupportedModelError, match="`x` is a response, and also a covariate"):
        report.findings[0].to_model()
