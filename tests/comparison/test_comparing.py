"""`pmcheck.compare`, its views and its plots."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pmcheck

NAMES = ["normal", "mixture(2)", "mixture(3)", "snp(2)", "npmle"]


@pytest.fixture(scope="module")
def toenail(toenail_fit):
    contrasts = {"at 12": "treat + 12 * beta[treat:month]", "weights": {"beta[treat]": 1, "treat:month": 12}}
    return pmcheck.compare(toenail_fit, NAMES, contrasts, random_seed=1)


def test_the_table(toenail):
    table = toenail.table
    assert list(table.index) == NAMES
    np.testing.assert_allclose(-2 * table["loglik"], [1247.815, 1242.36, 1217.61, 1223.05, 1216.71], atol=0.02)
    assert list(table["n_params"][:4]) == [5, 7, 9, 7]
    np.testing.assert_allclose(table["bic"], -2 * table["loglik"] + np.log(294) * table["n_params"])
    np.testing.assert_allclose(np.diff(np.log(table["weight"])), -np.diff(table["aic"]) / 2)
    assert table["weight"].sum() == pytest.approx(1)
    assert table.loc["normal", "p_gradient"] < 0.01 and table.loc["mixture(3)", "p_gradient"] > 0.05


def test_the_sensitivity_table(toenail):
    rows, params = toenail.sensitivity.loc["at 12"], toenail.fits["mixture(3)"].params
    np.testing.assert_allclose(rows.loc["normal"], [-2.05, 0.885, 0], atol=3e-3)
    value = params["beta[treat]"] + 12 * params["beta[treat:month]"]
    np.testing.assert_allclose(
        rows.loc["mixture(3)", ["estimate", "shift"]], [value, (value + 2.05) / 0.885], atol=5e-3
    )
    assert rows.loc["mixture(3)", "shift"] > 0.5
    pd.testing.assert_frame_equal(rows, toenail.sensitivity.loc["weights"])
    assert toenail.sensitivity.loc[("beta[Intercept]", "mixture(2)")].isna().all()


@pytest.mark.long
def test_the_bootstrap_likelihood_ratio_test(toenail_fit):
    found = pmcheck.compare(toenail_fit, ["normal", "t", "snp(1)"], bootstrap=19, random_seed=1, cores=1)
    assert np.isnan(found.table.loc["normal", "p_lrt"])
    # The t's statistic is 0.07, and half its null law is a point at zero. That of snp(1) is 1247.815 − 1240.67.
    for name, p in {"t": stats.chi2.sf(0.07, 1) / 2, "snp(1)": stats.chi2.sf(7.145, 1)}.items():
        low, high = stats.binom.interval(0.99, 19, p)
        assert low <= round(20 * found.table.loc[name, "p_lrt"] - 1) <= high, name


@pytest.mark.slow
def test_a_family_that_fails_keeps_its_row_and_names_stay_text(dataset):
    data = dataset("sleepstudy")
    data["shift"] = np.where(data.Days > 4, "a", r"<b>$\x$")
    fit = pmcheck.fit(pmcheck.from_formula("Reaction ~ Days + shift + (Days | Subject)", data, "gaussian"), "reml")
    found = pmcheck.compare(fit, ["npmle", "mixture(2)"], {r"<i>$\y$": "Days"}, random_seed=1)
    assert np.isnan(found.table.loc["npmle", "loglik"]) and "effect=" in found.failed["npmle"]
    assert found.normal.estimator == "ml" and found.table.loc["mixture(2)", "weight"] == 1
    assert "<i>" not in found._repr_html_() and r"<i>$\y$" in repr(found)
    record = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert record["format"] == 1 and record["families"]["npmle"]["loglik"] is None
    found.plot().canvas.draw()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"re_families": []}, "empty"),
        ({"re_families": ["t", "t"]}, "twice"),
        ({"re_families": ["t", "gauss"]}, "Unknown"),
        ({"contrasts": "treat * month"}, "Cannot read"),
        ({"contrasts": {"c": {"age": 1}}}, "The parameters are"),
        ({"bootstrap": -1}, "bootstrap"),
    ],
)
def test_bad_options_are_refused(toenail_fit, options, message):
    with pytest.raises(pmcheck.DataError, match=message):
        pmcheck.compare(toenail_fit, **options)


def test_plots_show_the_fits(toenail):
    curves = {line.get_label(): line.get_xydata() for line in pmcheck.plot_densities(toenail).lines}
    for name in "normal", "mixture(3)", "snp(2)":
        assert np.trapezoid(curves[name][:, 1], curves[name][:, 0]) == pytest.approx(1, abs=0.01)
    assert [ax.get_title().split(",")[0] for ax in pmcheck.plot_gradients(toenail).axes] == NAMES
    (forest,) = pmcheck.plot_forest(toenail, "at 12").axes
    shown = [bar.lines[0].get_xdata()[0] for bar in forest.containers]
    np.testing.assert_allclose(shown, toenail.sensitivity.loc["at 12", "estimate"])
    b, density = curves["normal"].T
    np.testing.assert_allclose(density, stats.norm.pdf(b, 0, np.sqrt(16.1312717)), rtol=5e-3)  # lme4's variance


def test_predicted_effects_are_posterior_means_on_a_dense_grid(toenail, dataset):
    data = dataset("toenail")
    x = np.column_stack([np.ones(len(data)), data["treat"], data["month"], data["treat"] * data["month"]])
    z = np.linspace(-8, 8, 1601)

    def posterior_means(beta, sd, density):
        rows = special.log_expit((2 * data["y"].to_numpy() - 1)[:, None] * ((x @ beta)[:, None] + sd * z))
        weights = np.exp(np.add.reduceat(rows, np.flatnonzero(data["id"].diff() != 0))) * density
        return sd * (weights @ z) / weights.sum(axis=1)

    lme4 = np.array([-1.6307253, -0.1146123, -0.4043137, -0.1613536])
    params = toenail.fits["mixture(3)"].params
    beta, weights, means = (params.filter(like=key).to_numpy() for key in ("beta", "re_weight", "re_mean"))
    mixture = stats.norm.pdf(z[:, None], means, params["re_sd"]) @ weights
    points = np.asarray(pmcheck.plot_predicted_effects(toenail, second="mixture(3)").collections[0].get_offsets())
    np.testing.assert_allclose(points[:, 0], posterior_means(lme4, np.sqrt(16.1312717), stats.norm.pdf(z)), atol=5e-3)
    shift = (x @ (beta - lme4)).mean()  # both are measured from the normal fit's mean
    np.testing.assert_allclose(points[:, 1], shift + posterior_means(beta, params["sigma"], mixture), atol=5e-3)


@pytest.mark.slow
def test_the_qq_plot_flags_a_wrong_law_only(toenail_fit):
    def flagged(fit):
        ax = pmcheck.plot_effects_qq(fit, replicates=39, random_seed=1)
        return "outside the envelope" in ax.get_legend_handles_labels()[1]

    assert flagged(toenail_fit)
    assert sum(flagged(toenail_fit.refit(toenail_fit.simulate(seed))) for seed in range(3)) <= 1
