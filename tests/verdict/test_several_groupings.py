"""The verdict for nested and crossed effects, few clusters and approximate likelihoods."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pmcheck
from benchmarks.evidence.verdicts import groupings
from pmcheck.verdict.extra_covariates import with_covariates

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.DataWarning", "ignore::pmcheck.BoundaryWarning")


def check(model, *tests, **options):
    return pmcheck.check(model, *tests, bootstrap=0, random_seed=1, **options)


def faulty(make, family, faults):
    design = make(np.random.default_rng(2))
    return design, design.data.assign(y=groupings.responses(design, family, faults, np.random.default_rng(3)))


def assert_confirmed(report, data=None, family="gaussian", **options):
    """The first finding's gain is that of its model and of its formula, over the user's by the same approximation."""
    first = report.findings[0]
    alike = pmcheck.fit(report.fit.source, nodes=1) if report.fit.integration == "quadrature" else report.fit
    wanted = pytest.approx(alike.loglik + first.gain, abs=0.02)
    assert pmcheck.fit(first.to_model()).loglik == wanted
    if data is not None:
        assert pmcheck.fit(pmcheck.from_formula(first.formula, data, family, **options)).loglik == wanted


@pytest.mark.parametrize(
    ("make", "family", "kind", "side", "strength", "has_formula"),
    [
        (groupings.crossed, "gaussian", "slope", "outer", 0.8, True),
        (groupings.crossed, "bernoulli", "slope", "inner", 1.5, True),
        (groupings.crossed, "gaussian", "heteroscedastic", "inner", 1.0, False),
        (groupings.crossed, "poisson", "endogeneity", "inner", 1.5, True),
        (groupings.crossed, "poisson", "dispersion", None, 1.2, False),
        (groupings.crossed, "gaussian", "outlier", "inner", 12.0, False),
        (groupings.schools, "poisson", "zeros", None, 0.2, False),
        (groupings.sites, "gaussian", "slope", "outer", 1.5, True),
        (groupings.sites, "bernoulli", "curve", None, 0.9, True),
    ],
)
@pytest.mark.slow
def test_a_strong_fault_is_named_with_its_grouping(make, family, kind, side, strength, has_formula):
    design, data = faulty(make, family, {(kind, side): strength})
    report = check(pmcheck.from_formula(design.formula(), data, family))
    first = report.findings[0]
    assert (first.kind, first.covariate, first.grouping) == design.finding(kind, side)
    assert report.matters is not None
    assert report.rivals["grouping"].iloc[0] == first.grouping
    assert_confirmed(report, data if has_formula else None, family)
    assert len(report.plot()) >= 3


@pytest.mark.slow
def test_two_kinds_of_classroom_get_a_mixture_for_that_grouping_alone():
    design, data = faulty(groupings.schools, "gaussian", {})
    data["y"] += 250 * np.random.default_rng(0).integers(2, size=200)[design.codes("classroom")]
    report = check(pmcheck.from_formula(design.formula(), data))
    first = report.findings[0]
    assert (first.kind, first.grouping) == ("shape", "classroom")
    assert "re_family=\"mixture(2, effect='z_classroom')\"" in first.advice
    assert report.matters is not None
    again = check(first.to_model(), ["shape", "slope"])
    assert again.fit.loglik == pytest.approx(report.fit.loglik + first.gain)
    assert again.details["slope"]["groupings"] == ["classroom", "school"]
    assert again.table["p_value"].min() > 0.01


@pytest.mark.slow
def test_grouseticks_gains_what_an_effect_for_each_row_gains_in_lme4():
    formula = "TICKS ~ factor(YEAR) + cHEIGHT + (1 | LOCATION/BROOD)"
    report = check(pmcheck.from_formula(formula, "models/data/grouseticks.csv", "poisson"))
    assert report.findings[0].kind == "dispersion"
    assert report.fit.loglik + report.findings[0].gain == pytest.approx(-890.27, abs=3)
    assert set(report.table.loc[["slope", "serial", "dispersion"], "calibration"]) == {"simulation"}
    assert pickle.loads(pickle.dumps(report)).to_html().count("<img") == 4


def test_a_slope_in_a_nested_formula_is_written_out():
    _, data = faulty(groupings.sites, "gaussian", {("slope", "outer"): 1.5})
    report = check(pmcheck.from_formula("y ~ task + dose + age + (1 | site/subject)", data), "slope")
    assert report.findings[0].formula == "y ~ task + dose + age + (dose | site) + (1 | site:subject)"
    assert_confirmed(report, data)


@pytest.mark.slow
def test_the_order_of_the_rows_does_not_change_the_finding():
    design, data = faulty(groupings.crossed, "poisson", {("slope", "outer"): 1.0})
    first, second = (
        check(pmcheck.from_formula(design.formula(), table, "poisson")).findings[0]
        for table in (data, data.sample(frac=1, random_state=0))
    )
    assert (first.kind, first.grouping) == (second.kind, second.grouping) == ("slope", "item")
    assert first.gain == pytest.approx(second.gain, abs=1e-3)


@pytest.mark.slow
def test_mend_takes_one_slope_for_each_grouping():
    design, data = faulty(groupings.crossed, "gaussian", {("slope", "outer"): 0.8, ("slope", "inner"): 0.8})
    mending = pmcheck.mend(pmcheck.from_formula(design.formula(), data), max_steps=2, random_seed=1)
    assert sorted(mending.steps["grouping"][1:]) == ["item", "subject"]
    assert mending.formula == "y ~ task + dose + age + size + (dose | subject) + (dose | item)"
    assert mending.steps["loglik"].iloc[-1] == pytest.approx(
        pmcheck.fit(pmcheck.from_formula(mending.formula, data)).loglik, abs=0.02
    )
    assert mending.report.table.loc["slope", "p_value"] > 0.01


def test_one_grouping_by_another_is_a_candidate():
    rng = np.random.default_rng(0)
    worker, machine = np.divmod(np.repeat(np.arange(120), 3), 10)
    y = rng.normal(size=12)[worker] + rng.normal(size=10)[machine] + rng.normal(size=120)[worker * 10 + machine]
    data = pd.DataFrame({"worker": worker, "machine": machine, "y": y + rng.normal(size=360)})
    data = data.sample(frac=1, random_state=0)
    report = check(pmcheck.from_formula("y ~ 1 + (1 | worker) + (1 | machine)", data))
    first = report.findings[0]
    assert (first.kind, first.grouping) == ("slope", "worker:machine")
    assert first.size["sd"] == pytest.approx(1, abs=0.25)
    assert_confirmed(report, data)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
@pytest.mark.slow
def test_a_grouping_that_the_model_omits_is_found_among_the_covariates(family):
    _, data = faulty(groupings.crossed, family, {})
    model = pmcheck.from_formula("y ~ task + dose + age + size + (1 | subject)", data, family)
    report = check(model, covariates=data[["item"]])
    first = report.findings[0]
    assert (first.kind, first.grouping) == ("slope", "item")
    assert first.formula == "y ~ task + dose + age + size + (1 | subject) + (1 | item)"
    assert_confirmed(report, data, family)
    again = pmcheck.mend(model, max_steps=1, random_seed=1, covariates={"item_id": pd.factorize(data["item"])[0] + 700})
    assert again.report.details["shape"]["groupings"] == ["subject", "item_id"]


def memberships(square, skewed=False):
    rng = np.random.default_rng(4)
    first = rng.integers(60, size=900)
    second = (first + rng.integers(1, 60, size=900)) % 60
    weight, x = rng.uniform(0.5, 1, 900), rng.normal(size=900)
    u = rng.gamma(0.4, size=60) * 2.5 if skewed else rng.normal(size=60)
    y = x + square * x**2 + weight * u[first] + (1 - weight) * u[second] + rng.normal(size=900)
    with pm.Model(coords={"school": range(60)}) as model:
        effect = pm.Normal("u", 0, pm.HalfNormal("tau", 2), dims="school")
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * pm.Data("x", x)
        pm.Normal("y", mean + weight * effect[first] + (1 - weight) * effect[second], pm.HalfNormal("s", 2), observed=y)
    return model


@pytest.mark.parametrize(("square", "skewed", "found"), [(0.3, False, ("curve", None)), (0, True, ("shape", "school"))])
@pytest.mark.usefixtures("uncompiled")
def test_multiple_membership(square, skewed, found):
    report = check(memberships(square, skewed))
    assert (report.findings[0].kind, report.findings[0].grouping) == found
    assert_confirmed(report)
    exported = report.findings[0].to_model()
    assert np.isfinite(exported.compile_logp()(exported.initial_point()))


@pytest.mark.slow
def test_a_design_that_is_nested_but_for_two_rows_names_them():
    design, data = faulty(groupings.schools, "gaussian", {("slope", "inner"): 1.0})
    data.index += 1000
    rows = [data.index[data["classroom"].map(data["classroom"].value_counts()) >= 4][k] for k in (0, 300)]
    data.loc[rows, "school"] = "s39"
    report = check(pmcheck.from_formula(design.formula(), data), "slope")
    assert f"`classroom` is nested in `school` but for rows {rows[0]}, {rows[1]}," in " ".join(report.notes)
    assert report.findings[0].grouping == "classroom"
    assert_confirmed(report, data)


def test_three_sites_do_not_stop_the_checks_of_their_subjects():
    _, data = faulty(groupings.sites, "gaussian", {})
    report = check(pmcheck.from_formula("y ~ task + dose + age + (1 | site/subject)", data[data["site"] < "s03"]))
    assert report.details["shape"]["groupings"] == ["subject:site"]
    assert report.table.loc[["shape", "slope", "curve"], "p_value"].notna().all()
    assert any(note.startswith("`site` was not checked for shape") for note in report.notes)


@pytest.mark.slow
def test_laplaces_error_does_not_pass_for_a_fault():
    """In 1,500 binary pairs with a large variance, it misses the effects' spread by many standard errors."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(1500), 2), "x": rng.normal(size=3000)})

    def truth(rng):
        return rng.binomial(1, special.expit(0.5 + data["x"] + 2 * rng.normal(size=1500)[data["id"]]))

    fit = pmcheck.fit(pmcheck.from_formula("y ~ x + (1 | id)", data.assign(y=truth(rng)), "bernoulli"), nodes=1)
    assert fit.params["sd_id"] < 1.7
    p = [check(fit.refit(truth(rng)), ["shape", "link"]).p_value for _ in range(6)]
    assert stats.combine_pvalues(p).pvalue > 0.01


@pytest.mark.long
def test_p_values_without_refits_are_uniform_with_six_clusters():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(6), 45), "x": rng.normal(size=270)})
    data["y"] = data["x"] + 2 * rng.normal(size=6)[data["id"]] + rng.normal(size=270)
    model = pmcheck.from_formula("y ~ x + (1 | id)", data)
    study = pmcheck.study(model, tests=["shape", "slope"], n_datasets=60, bootstrap="warp", random_seed=1, cores=1)
    for name in ("shape", "slope"):
        assert stats.kstest(study.p_values["fitted", name, "large-sample"].dropna(), "uniform").pvalue > 0.01


@pytest.mark.parametrize("grouping", ["subject", "item"])
def test_study_puts_a_fault_into_the_chosen_grouping(grouping, tmp_path):
    design, data = faulty(groupings.crossed, "gaussian", {})
    fit = pmcheck.fit(pmcheck.from_formula(design.formula(), data))
    options = {"covariate": "dose", "strength": 1.0, "tests": "slope", "n_datasets": 2, "cores": 1, "random_seed": 1}
    pmcheck.study(fit, "slope", grouping=grouping, save=tmp_path / "s.jsonl", **options)
    chunks = pd.read_json(tmp_path / "s.jsonl", lines=True)["records"].dropna()
    assert [record["grouping"] for chunk in chunks for record in chunk] == [grouping] * 2
    with pytest.raises(pmcheck.DataError, match="Choose from: subject, item"):
        pmcheck.study(fit, "slope", grouping="school", **options)


def test_plots_of_each_grouping_show_only_the_one_that_is_wrong():
    design, data = faulty(groupings.crossed, "gaussian", {})
    subject = design.codes("subject")
    data["y"] += 250 * (subject % 2)
    fit = pmcheck.fit(pmcheck.from_formula(design.formula(), data))
    for grouping, wrong, levels in (("subject", True, 60), ("item", False, 20)):
        ax = pmcheck.plot_effects_qq(fit, replicates=39, random_seed=1, grouping=grouping)
        assert sum(len(points.get_offsets()) for points in ax.collections[1:]) == levels
        assert ("outside the envelope" in ax.get_legend_handles_labels()[1]) == wrong
    ax = pmcheck.plot_gradient(fit, grouping="subject")
    effect, delta = ax.lines[0].get_data()
    assert ax.get_xlabel() == "effect z_subject"
    assert delta[np.abs(effect).argmin()] < 0.3 < 1.5 < delta[np.abs(effect - 125).argmin()]


def test_a_family_without_variance_is_checked_as_the_normal_by_check_and_by_study():
    model = pmcheck.from_formula("Yield ~ 1 + (1 | Batch)", "models/data/dyestuff2.csv")
    family, normal = pmcheck.fit(model, re_family="t"), pmcheck.fit(model)
    tests = ["dispersion", "white"]
    expected = check(normal, tests).table
    pd.testing.assert_frame_equal(check(family, tests).table, expected)
    pd.testing.assert_frame_equal(check(family, tests, idata=family.to_arviz(50, 2, random_seed=1)).table, expected)
    y = normal.hierarchy.y
    options = {"tests": tests, "n_datasets": 1, "random_seed": 1, "cores": 1}
    found, wanted = (pmcheck.study(fit, lambda rng: y, **options).p_values for fit in (family, normal))
    pd.testing.assert_frame_equal(found, wanted, atol=2e-3)


def test_a_series_finds_its_grouping_by_its_labels_or_is_refused():
    rng = np.random.default_rng(0)
    subject, item = np.divmod(np.arange(100), 10)
    values = pd.Series(rng.normal(size=10), [f"i{k}" for k in range(10)])
    data = pd.DataFrame({"subject": subject, "item": values.index[item], "y": rng.normal(size=100)})
    fit = pmcheck.fit(pmcheck.from_formula("y ~ (1 | subject) + (1 | item)", data))
    found = with_covariates(fit, {"size": values[::-1]}).hierarchy
    assert found.labels.covariates["size"].column(found) == pytest.approx(values.to_numpy()[item])
    for given, message in [
        (values.to_numpy(), "could belong to"),
        (values.add_prefix("j"), "each label of a grouping"),
    ]:
        with pytest.raises(pmcheck.DataError, match=message):
            with_covariates(fit, {"size": given})
