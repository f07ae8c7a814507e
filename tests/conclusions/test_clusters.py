"""The clusters' table, against lme4 and the normal model's closed forms."""

import numpy as np
import pandas as pd
import pytest

import pmcheck
from benchmarks.evidence.verdicts import spellings

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")


def test_sleepstudy_has_lme4s_effects(formula_fit):
    table = formula_fit("sleepstudy", "Reaction ~ Days + (Days | Subject)").cluster_effects(random_seed=0)
    assert table.loc["308", "estimate"].tolist() == pytest.approx([2.8158, 9.0755], abs=0.002)
    assert table["rank"].groupby("effect").sum().tolist() == pytest.approx([171, 171])
    assert ((table["rank_lower"] <= table["rank"]) & (table["rank"] <= table["rank_upper"])).all()


def test_crossed_effects_have_the_posterior_of_the_mixed_model_equations(formula_fit, dataset):
    """Those allow for the mean's uncertainty, which is most of a sample's."""
    data, fit = dataset("penicillin"), formula_fit("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)")
    design = np.column_stack([np.ones(144), pd.get_dummies(data["plate"]), pd.get_dummies(data["sample"])]) * 1.0
    p = fit.params
    prior = np.r_[0, np.full(24, p["sd_plate"] ** -2), np.full(6, p["sd_sample"] ** -2)]
    covariance = np.linalg.inv(design.T @ design / p["sigma"] ** 2 + np.diag(prior))
    table = fit.cluster_effects("sample", random_seed=0)
    assert table["estimate"].to_numpy() == pytest.approx(
        (covariance @ design.T @ data["diameter"])[-6:] / p["sigma"] ** 2, abs=1e-3
    )
    assert table["sd"].to_numpy() == pytest.approx(np.sqrt(covariance.diagonal()[-6:]), rel=0.15)
    with pytest.raises(pmcheck.DataError, match="no grouping 'dish'"):
        fit.cluster_effects("dish")


def test_an_effect_whose_scale_varies_is_given_as_it_enters_the_predictor(quick_check):
    data = spellings.table("gaussian", {"heteroscedastic": 0.9})
    fit = quick_check(spellings.written("formula", data), "heteroscedastic").findings[0].wider_fit()
    p = fit.params
    fixed = p["beta[Intercept]"] + sum(p[f"beta[{name}]"] * data[name] for name in ("group", "w", "t", "x"))
    variance = (p["sd_id"] * np.exp(p["b_log_sd_w"] * (data["w"] - data["w"].mean()) / data["w"].std(ddof=0))) ** 2
    exact = ((data["y"] - fixed) * variance / (variance + p["sigma"] ** 2 / 6)).groupby(data["id"]).mean()
    assert fit.cluster_effects(random_seed=0)["estimate"].to_numpy() == pytest.approx(exact.to_numpy(), abs=0.02)


@pytest.mark.slow
def test_two_groups_are_told_apart_and_the_verdict_speaks_of_the_clusters(quick_check):
    rng = np.random.default_rng(5)
    g, upper = np.repeat(np.arange(50), 6), rng.random(50) < 0.4
    data = pd.DataFrame({"g": g, "y": (3 * upper + rng.normal(0, 0.3, 50))[g] + rng.normal(size=300)})
    report = quick_check(pmcheck.from_formula("y ~ 1 + (1 | g)", data))
    assert report.findings[0].kind == "shape" and "For the clusters it matters" in report.verdict
    comparison = pmcheck.compare(report.fit, ["normal", "mixture(2)"], random_seed=0)
    table = comparison.fits["mixture(2)"].cluster_effects(random_seed=0)
    assert ((table["component_1"] > 0.5) == upper).all()
    assert table[["component_0", "component_1"]].sum(axis=1).to_numpy() == pytest.approx(1)
    dots = pmcheck.plot_clusters(comparison).lines
    assert dots[1].get_label() == "mixture(2)" and sorted(dots[1].get_ydata()) == sorted(table["estimate"])
