"""The report from a posterior's draws. NumPy samples these linear models exactly, which NUTS would take long to do."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmcheck
from benchmarks.evidence import draws

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
QUIET = {"random_seed": 0, "cores": 1, "progressbar": False}
GROUP, WEEK = np.repeat(np.arange(40), 5), np.tile(np.arange(5.0) - 2, 40)


def growth(effects=None, slope_sd=0.0, scale=1.0):
    """A model with a random intercept alone, and its posterior's values."""
    rng = np.random.default_rng(0)
    effects = rng.normal(size=40) if effects is None else effects
    y = effects[GROUP] + (0.5 + slope_sd * rng.normal(size=40))[GROUP] * WEEK + 0.7 * rng.normal(size=200)
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Normal("b") * pm.Data("week", WEEK)
        mean += pm.HalfNormal("tau", scale) * pm.Normal("z", shape=40)[GROUP]
        pm.Normal("y", mean, pm.HalfNormal("sigma", scale), observed=y)
    v, z, taus, sigmas = draws.exact_draws(y, np.column_stack([np.ones(200), WEEK]), GROUP, rng, width=scale)
    return model, {"a": v[:, 0], "b": v[:, 1], "z": z, "tau": taus, "sigma": sigmas}


def from_draws(model, values, **options):
    return pmcheck.check(model, idata=draws.posterior(values), **{"route": "draws"} | options, **QUIET)


@pytest.fixture(scope="module")
def sloped():
    model, values = growth(slope_sd=0.5)
    return model, values, from_draws(model, values)


@pytest.mark.parametrize("make", [draws.bym, draws.gaussian_process, draws.imputed], ids=lambda make: make.__name__)
def test_a_correct_model_that_cannot_be_integrated_gets_a_verdict(make):
    model, values = make(np.random.default_rng(0))
    report = from_draws(model, values, route="auto")
    assert report.fit.route == "draws" and "Route: 1,000 draws" in repr(report)
    assert report.p_value > 0.01 / 3 and "shape" in report.table.index


@pytest.mark.long
def test_few_clusters_give_no_tiny_p_values():
    """By Bonferroni's bound a valid test fails this once in 50 times."""
    p_values = [from_draws(*draws.eight_clusters(np.random.default_rng(seed))).p_value for seed in range(20)]
    assert min(p_values) * len(p_values) > 0.02


def test_a_refusal_without_draws_says_that_sampling_will_do():
    with pytest.raises(pmcheck.UnsupportedModelError, match="idata"):
        pmcheck.check(draws.bym(np.random.default_rng(0))[0], **QUIET)


@pytest.mark.parametrize("operation", [pmcheck.sensitivity, pmcheck.compare])
def test_what_needs_a_fit_does_not_ask_for_the_draws_that_it_was_given(operation):
    model, values = draws.bym(np.random.default_rng(0))
    with pytest.raises(pmcheck.UnsupportedModelError, match="`check` and `mend`") as refusal:
        operation(model, idata=draws.posterior(values), **QUIET)
    assert "sample it" not in str(refusal.value).lower()


def test_a_missing_slope_is_found_sized_and_mended(sloped):
    model, _, report = sloped
    first = report.findings[0]
    assert (first.kind, first.covariate) == ("slope", "week") and report.p_value < 0.001
    wider = pmcheck.fit(first.to_model())
    assert wider.loglik > pmcheck.fit(model).loglik + 30 and "week" in first.code
    assert report.matters is not False


def test_the_report_is_shown_and_saved(sloped):
    _, values, report = sloped
    saved = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert saved["p_value"] == report.p_value and "differs between" in report.to_html()
    assert report.impact.loc["b", ["estimate", "se"]].tolist() == pytest.approx(
        [values["b"].mean(), values["b"].std(ddof=1)]
    )
    assert all(ax.has_data() for ax in np.ravel(report.plot()))


@pytest.mark.slow
def test_skewed_effects_are_found_as_by_the_fit():
    model, values = growth(stats.zscore(stats.lognorm(0.9).ppf((np.arange(40) + 0.5) / 40)) * 1.5)
    kinds = [from_draws(model, values, route=route, bootstrap=0).findings[0].kind for route in ("draws", "fit")]
    assert set(kinds) <= {"shape", "outlier"}


def test_mend_takes_one_step_from_draws_and_asks_for_new_ones():
    rng = np.random.default_rng(0)
    model, values = draws.imputed(rng)
    covariates = {"hidden": values["u"].mean(axis=0) + 0.3 * rng.normal(size=30)}
    mending = pmcheck.mend(model, idata=draws.posterior(values), covariates=covariates, **QUIET)
    assert mending.steps["covariate"].tolist()[1:] == ["hidden"] and "needs sampling" in mending.stopped
    wider = mending.to_model()
    assert len(wider.free_RVs) == len(model.free_RVs) + 1 and "hidden" in repr(mending)


def test_a_prior_that_the_data_contradict_is_named_by_both_routes():
    model, values = growth(2.5 * stats.norm.ppf((np.arange(40) + 0.5) / 40), scale=0.2)
    for route in ("draws", "fit"):
        first = from_draws(model, values, route=route, bootstrap=0).findings[0]
        assert (first.kind, first.covariate) == ("prior", "tau")
    assert pm.draw(first.to_model()["tau"], 200, 0, mode="FAST_COMPILE").mean() > 2


def test_vague_priors_raise_no_alarm():
    model, values = growth(scale=1000.0)
    assert from_draws(model, values).table.loc["prior", "p_value"] > 0.05


@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda v: {name: x[:40] for name, x in v.items()}, pmcheck.ConvergenceError, "40 draws, too few"),
        (lambda v: v | {"b": v["b"] + (np.arange(1000) < 500)}, pmcheck.ConvergenceError, "`b` has an R-hat"),
        (lambda v: {name: x for name, x in v.items() if name != "z"}, pmcheck.DataError, "`z`"),
        (lambda v: {name: x[::25].repeat(25, axis=0) for name, x in v.items()}, pmcheck.PmcheckError, "draws|R-hat"),
    ],
    ids=["few", "unmixed", "missing", "sticky"],
)
def test_draws_that_cannot_be_trusted_give_no_p_value(sloped, spoil, error, message):
    with pytest.raises(error, match=message):
        from_draws(sloped[0], spoil(sloped[1]))


def test_the_log_prior_has_the_parameters_alone(sloped):
    idata = pmcheck.fit(sloped[0]).sample(50, 100, 1, **QUIET)
    assert set(idata["log_prior"].data_vars) == {"a", "b", "tau", "sigma"}
    assert idata["log_prior"]["tau"].to_numpy() == pytest.approx(stats.halfnorm.logpdf(idata["posterior"]["tau"]))
    if hasattr(az, "psense"):
        assert float(az.psense(idata, var_names="b", group="prior")["b"]) < 0.05


@pytest.mark.long
def test_a_comparison_starts_from_the_users_posterior():
    model, values = growth(np.tile([-1.3, 1.3], 20) + 0.2 * np.random.default_rng(1).normal(size=40))
    sizes = {"draws": 300, "tune": 300, "chains": 2}
    found = pmcheck.compare(model, ["normal", "mixture(2)"], idata=draws.posterior(values), loo=sizes, **QUIET)
    assert found.loo.index[0] == "mixture(2)"
    assert np.ravel(found.posteriors["normal"]["posterior"]["b"]) == pytest.approx(values["b"])


@pytest.mark.long
def test_bambis_posterior_is_read():
    bambi = pytest.importorskip("bambi")
    rng = np.random.default_rng(0)
    y = rng.normal(size=40)[GROUP] + 0.6 * rng.normal(size=40)[GROUP] * WEEK + rng.normal(size=200)
    model = bambi.Model("y ~ week + (1 | g)", pd.DataFrame({"y": y, "week": WEEK + 2, "g": GROUP}))
    idata = model.fit(700, 500, chains=2, **QUIET)
    first = pmcheck.check(model, idata=idata, route="draws", **QUIET).findings[0]
    assert (first.kind, first.covariate) == ("slope", "week")
