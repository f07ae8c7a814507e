"""`sensitivity`, against Student's interval on the clusters' own estimates and against simulated truths."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmcheck
from pmcheck.bayes.draws import spread_out
from pmcheck.bayes.samples import fit_with_posterior
from pmcheck.conclusions import robust

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
QUIET = {"random_seed": 0, "cores": 1, "progressbar": False}
ENDS = ["lower", "upper"]


def trial(rng, clusters=40, slope_sd=0.0):
    g, week = np.repeat(np.arange(clusters), 5), np.tile(np.arange(5.0), clusters)
    slopes = 0.5 + slope_sd * rng.normal(size=clusters)
    y = 1.5 * rng.normal(size=clusters)[g] + slopes[g] * week + 2 * (g % 2) + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "week": week, "arm": g % 2, "g": g})


def students(data, response, covariate, cluster):
    slopes = [np.polyfit(part[covariate], part[response], 1)[0] for _, part in data.groupby(cluster)]
    return list(stats.ttest_1samp(slopes, 0).confidence_interval())


@pytest.fixture(scope="module")
def with_slopes():
    data = trial(np.random.default_rng(0), slope_sd=1.0).rename(columns={"arm": "<b>arm</b>"})
    model = pmcheck.from_formula("y ~ week + `<b>arm</b>` + (1 | g)", data)
    return data, pmcheck.sensitivity(
        model, {"weeks": pmcheck.Difference("week", between=(0, 4))}, re_families="t", **QUIET
    )


def test_a_missing_slope_leaves_the_robust_interval_exact(with_slopes):
    data, found = with_slopes
    exact, week = students(data, "y", "week", "g"), found.table.loc["beta[week]"]
    assert week.loc["robust", ENDS].tolist() == pytest.approx(exact, abs=1e-3)
    assert week.loc["mended", ENDS].tolist() == pytest.approx(exact, abs=0.01)
    assert np.ptp(week.loc["as written", ENDS]) < 0.7 * np.ptp(exact)
    assert week["passes"][["as written", "mended"]].tolist() == [False, True]
    assert found.overall.loc["beta[week]", ENDS].tolist() == pytest.approx(exact, abs=0.01)
    assert found.overall.loc["weeks"].tolist() == pytest.approx((4 * found.overall.loc["beta[week]"]).tolist(), 1e-3)
    assert found.verdict.startswith("The model as written fails its check.")


def test_the_result_is_saved_and_drawn_with_the_users_text_as_text(with_slopes, tmp_path):
    _, found = with_slopes
    saved = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert saved["overall"]["weeks"]["lower"] == found.overall.loc["weeks", "lower"]
    page = found.to_html(tmp_path / "answers.html")
    assert "&lt;b&gt;arm" in page and "<b>arm" not in page + found._repr_html_()
    (ax,) = found.plot("weeks")
    assert [line.get_xdata()[0] for line in ax.lines[:2]] == found.table.loc["weeks", "estimate"].tolist()[:2]
    with pytest.raises(pmcheck.DataError, match="no quantity 'month'"):
        found.plot("month")


def test_sleepstudy_has_the_exact_interval_whatever_the_unit(dataset):
    data = dataset("sleepstudy").assign(Reaction=lambda d: d.Reaction * 1e6, Days=lambda d: d.Days + 2020)
    fit = pmcheck.fit(pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", data))
    errors = robust.sandwich_errors(fit, np.eye(fit.n_params)[[1]] / fit.theta[1] * fit.params["beta[Days]"])
    assert errors.freedom == pytest.approx([17])
    assert errors.half_widths(0.95) / 1e6 == pytest.approx([(13.729 - 7.206) / 2], abs=0.002)


def test_a_conclusion_that_rests_on_a_fault_is_said_to_depend_on_the_model():
    """The dose does nothing, but the clusters that get more of it do better."""
    rng = np.random.default_rng(0)
    g, level = np.repeat(np.arange(80), 3), rng.normal(size=80)
    data = pd.DataFrame({"g": g, "dose": level[g] + 0.5 * rng.normal(size=240)})
    data["y"] = (1.5 * level + 0.7 * rng.normal(size=80))[g] + rng.normal(size=240)
    found = pmcheck.sensitivity(pmcheck.from_formula("y ~ dose + (1 | g)", data), re_families="normal", **QUIET)
    assert found.table.loc[("beta[dose]", "robust"), "lower"] > 0
    assert found.overall.loc["beta[dose]", "lower"] < 0 < found.overall.loc["beta[dose]", "upper"]
    assert "`beta[dose]` depends on the model: as written it is above zero" in found.verdict
    assert found.clusters.empty  # beside the dose's mean an effect is another quantity


@pytest.mark.slow
def test_the_clusters_that_move_under_a_mixture_are_named():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(120), 3)
    effects = 5 * (rng.random(120) < 0.3) + 0.3 * rng.normal(size=120)
    data = pd.DataFrame({"g": [f"site {k}" for k in g], "y": effects[g] + 1.5 * rng.normal(size=360)})
    found = pmcheck.sensitivity(pmcheck.from_formula("y ~ 1 + (1 | g)", data), re_families="mixture(2)", **QUIET)
    moved = found.clusters.droplevel("effect").dropna()
    truth = (effects - effects.mean())[[int(label.split()[1]) for label in moved.index]]
    assert len(moved) > 5 and f"`{found.clusters.index[0][0]}`" in found.verdict
    assert np.median(abs(moved["other_estimate"] - truth)) < np.median(abs(moved["estimate"] - truth)) / 2


@pytest.mark.long
def test_a_rivals_row_is_that_of_its_full_fit(toenail_fit):
    found = pmcheck.sensitivity(toenail_fit, re_families="normal", **QUIET)
    row = next(name for name in found.models.index if name.startswith("slope: month"))
    wider = pmcheck.check(toenail_fit, bootstrap=0, **QUIET).findings[0].wider_fit()
    assert found.models.loc[row, "loglik"] == pytest.approx(wider.loglik, abs=0.02)


@pytest.mark.long
def test_a_posterior_keeps_its_own_interval_beside_the_robust_one(monkeypatch):
    monkeypatch.setattr("pmcheck.verdict.answers.models.MAX_RIVALS", 0)
    # A second step would set the steepest cluster aside, and Student's interval is that of all.
    monkeypatch.setattr("pmcheck.verdict.answers.models.DEFAULT_STEPS", 1)
    data = trial(np.random.default_rng(1), slope_sd=1.0)
    model = pmcheck.from_formula("y ~ week + arm + (1 | g)", data)
    idata = pmcheck.fit(model).sample(500, 300, 2, **QUIET)
    week = pmcheck.sensitivity(model, idata=idata, re_families="normal", **QUIET).table.loc["beta[week]"]
    draws = idata.posterior["beta"].to_numpy()[..., 1]
    assert week.loc["as written", ENDS].tolist() == pytest.approx(np.quantile(draws, [0.025, 0.975]), abs=1e-4)
    for row in ("robust", "mended"):
        assert week.loc[row, ENDS].tolist() == pytest.approx(students(data, "y", "week", "g"), abs=0.08)


@pytest.mark.long
def test_toenail_has_the_reference_jackknife(toenail_fit):
    """The interaction's posterior SD and jackknife error are from importance sampling, with 82,000 effective draws."""
    fit, thetas = fit_with_posterior(toenail_fit, toenail_fit.sample(1000, 400, 2, **QUIET), None)
    thetas, last = spread_out(thetas, 2000), fit.params.index.get_loc("beta[treat:month]")
    draws = thetas[:, [last]] / fit.theta[last] * fit.params.iloc[last]
    assert draws.std() == pytest.approx(0.0728, rel=0.1)
    assert robust.jackknife(fit, thetas, draws) == pytest.approx([0.140], rel=0.15)


def test_the_winner_of_a_comparison_is_said_to_stand_in_for_another_fault(dataset):
    fit = pmcheck.fit(pmcheck.from_formula("CD4 ~ obstime + prevOI + (1 | patient)", dataset("aids")))
    assert any("stand" in note for note in pmcheck.compare(fit, ["normal", "mixture(2)"], **QUIET).notes)


@pytest.mark.parametrize(("options", "message"), [({"level": 95}, "level"), ({"contrasts": "beta[z]"}, "beta\\[z\\]")])
def test_bad_options_are_named(toenail_fit, options, message):
    with pytest.raises(pmcheck.DataError, match=message):
        pmcheck.sensitivity(toenail_fit, **options)


@pytest.mark.slow
def test_a_family_for_all_effects_is_fitted_once(quick_check):
    model = pmcheck.from_formula("y ~ week + arm + (week | g)", trial(np.random.default_rng(1), slope_sd=1.0))
    families = quick_check(model).rivals.query("kind == 'shape'")["wider_model"]
    assert len(families) > 1 and families.is_unique
