"""`compare(loo=True)` against exact leave-one-cluster-out on a grid, and average effects in closed form."""

import json

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pmcheck

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
N, ROWS = 40, 4
GROUP = np.repeat(np.arange(N), ROWS)
RUN = {"cores": 1, "random_seed": 1}


@pytest.mark.long
def test_elpd_is_that_of_exact_deletion_and_finds_two_groups():
    y = np.where(GROUP % 2, 2.0, -2.0) + np.random.default_rng(0).normal(size=N * ROWS)
    with pm.Model() as model:
        b = pm.Normal("b", pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 3), shape=N)
        pm.Normal("y", b[GROUP], 1, observed=y)
    found = pmcheck.compare(
        model, ["normal", "mixture(2)", "npmle"], loo={"draws": 400, "tune": 100, "chains": 2}, **RUN
    )
    mu, tau = (axis.ravel() for axis in np.meshgrid(np.linspace(-2, 2, 81), np.linspace(1, 4.5, 71)))
    rows = y.reshape(N, ROWS)
    logliks = stats.norm.logpdf(rows.mean(axis=1)[:, None], mu, np.sqrt(tau**2 + 1 / ROWS))
    within = stats.norm.logpdf(rows, rows.mean(axis=1, keepdims=True)).sum(axis=1) + np.log(2 * np.pi / ROWS) / 2
    logs = logliks.sum(axis=0) + stats.norm.logpdf(mu, 0, 2) + stats.norm.logpdf(tau, 0, 3)
    exact = within + special.logsumexp(logs) - special.logsumexp(logs - logliks, axis=1)
    table = found.loo
    assert list(table.index) == list(found.posteriors)[::-1] == ["mixture(2)", "normal"]
    assert table.loc["normal", "elpd"] == pytest.approx(exact.sum(), abs=0.25)  # four Monte Carlo errors
    assert table.loc["normal", "se"] == pytest.approx(np.sqrt(N * exact.var()), rel=0.05)
    assert table["elpd_diff"].tolist() == pytest.approx([0, np.ptp(table["elpd"])])
    assert table.loc["normal", "elpd_diff"] > 3 * table.loc["normal", "dse"]
    assert table["weight"].tolist() == pytest.approx([1, 0], abs=0.02)
    assert any(note.startswith("npmle was not sampled") for note in found.notes)
    assert json.loads(json.dumps(found.to_dict()))["loo"]["normal"]["elpd"] == table.loc["normal", "elpd"]
    assert "elpd_diff" in repr(found)
    assert "elpd_diff" in found._repr_html_()


def test_average_effect_is_the_lognormal_means_difference():
    rng = np.random.default_rng(0)
    x = np.arange(N * ROWS) % 2
    with pm.Model() as model:
        b = pm.Normal("b", pm.Normal("mu", 0, 2), pm.HalfNormal("tau"), shape=N)
        y = rng.poisson(np.exp(1 + 0.5 * x + rng.normal(0, 0.6, N)[GROUP]))
        pm.Poisson("y", pm.math.exp(b[GROUP] + pm.Normal("slope") * x), observed=y)
    found = pmcheck.compare(model, "normal", {"twice": "2 * slope"}, loo={"draws": 100, "tune": 50, "chains": 2}, **RUN)
    mu, tau, slope = (found.posteriors["normal"]["posterior"][name].values for name in ("mu", "tau", "slope"))
    expected = np.quantile(np.exp(mu + tau**2 / 2) * np.expm1(slope), [0.5, 0.025, 0.975])
    assert found.averages.loc[("slope", "normal")].tolist() == pytest.approx(expected, rel=0.02)
    assert found.averages.loc[("twice", "normal")].tolist() == pytest.approx(2 * expected, rel=0.02)


@pytest.mark.slow
def test_heavy_tails_under_a_log_link_have_no_average_effects():
    rng = np.random.default_rng(0)
    x = np.arange(N * ROWS) % 2
    effects = 0.4 * stats.t.ppf((np.arange(N) + 0.5) / N, 2.5)
    with pm.Model() as model:
        b = pm.Normal("b", pm.Normal("mu", 0, 2), pm.HalfNormal("tau"), shape=N)
        y = rng.poisson(np.exp(1 + 0.5 * x + effects[GROUP]))
        pm.Poisson("y", pm.math.exp(b[GROUP] + pm.Normal("slope") * x), observed=y)
    found = pmcheck.compare(model, ["normal", "t(3)"], loo={"draws": 100, "tune": 50, "chains": 2}, **RUN)
    assert set(found.averages.index.get_level_values("family")) == {"normal"}  # E exp(t) is infinite
    assert any(note.startswith("t(3) has no average effects") for note in found.notes)


def test_default_samples_nothing_and_bad_requests_are_refused(formula_fit):
    fit = formula_fit("sleepstudy", "Reaction ~ Days + (1 | Subject)")
    found = pmcheck.compare(fit, "normal", **RUN)
    assert (found.loo, found.averages, found.posteriors) == (None, None, {})
    for loo in ("yes", {"steps": 3}, {"draws": 0}, {"draws": 5}):
        with pytest.raises(pmcheck.DataError, match=r"loo|draws"):
            pmcheck.compare(fit, loo=loo)
    with pytest.raises(pmcheck.UnsupportedModelError, match="crossed"):
        pmcheck.compare(formula_fit("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)"), loo=True)


@pytest.mark.long
def test_separate_covariances_do_not_depend_on_the_seed(formula_fit):
    formula = "Reaction ~ Days + (Days | Subject)"
    first, second = (
        formula_fit("sleepstudy", formula, re_family="mixture(3, separate)", random_seed=seed) for seed in (1, 2)
    )
    assert first.params.equals(second.params)
