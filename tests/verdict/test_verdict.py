"""The report names the cause, sizes it, and says whether it matters."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pmcheck
from benchmarks.evidence.verdicts import faults, incomplete
from pmcheck.causes.table import causes
from pmcheck.verdict.impact import impact_of

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")


def clinic(family, strengths, clusters=200, seed=0):
    rng = np.random.default_rng(seed)
    design = faults.clinic(clusters, rng)
    return design, faults.responses(design, family, strengths, rng)


CASES = [
    ("gaussian", "shape", 2.5),
    ("poisson", "heteroscedastic", 0.6),
    ("gaussian", "endogeneity", 1),
    ("bernoulli", "slope", 1.3),
    ("gaussian", "correlation", 0.9),
    ("gaussian", "serial", 0.5),
    ("poisson", "serial", 1.3),
    ("gaussian", "dispersion", 0.25),
    ("poisson", "zeros", 0.2),
    ("gaussian", "error_variance", 0.3),
    ("gaussian", "outlier", 10),
    ("poisson", "curve", 0.2),
    ("bernoulli", "interaction", 0.6),
    ("gaussian", "link", 0.4),
    ("poisson", "offset", 0.6),
    ("ordinal", "thresholds", 0.4),
    ("gaussian", "response", 0.3),
]


@pytest.mark.parametrize(("family", "fault", "strength"), CASES)
def test_each_fault_is_named_first(quick_check, family, fault, strength):
    design, y = clinic(family, {fault: strength})
    report = quick_check(design.fit(family, y, fault))
    first = report.findings[0]
    assert (first.kind, first.covariate) == (fault, design.covariate(fault)) == tuple(report.rivals.iloc[0, :2])
    assert first.advice in report.verdict and first.gain == report.rivals["gain"][0]
    assert report.impact["average_shift"].dropna().size == 6 - (family == "ordinal") and report.matters is not None
    assert len({ax.get_title() for ax in report.plot()}) == 4 - (fault == "shape")


def test_every_cause_has_a_case_here():
    assert {fault for _, fault, _ in CASES} == set(causes())


@pytest.mark.parametrize(
    ("family", "fault", "strength", "size", "truth", "parameter"),
    [
        ("gaussian", "serial", 0.5, "correlation", 0.5, "rho"),
        ("gaussian", "dispersion", 0.25, "df", 4, "nu"),
        ("poisson", "dispersion", 1, "alpha", 4, "alpha"),
        ("poisson", "zeros", 0.2, "inflation", 0.2, "psi"),
        ("poisson", "offset", 0.6, "coefficient", 1.6, "b_offset_centred"),
    ],
)
def test_sizes_are_the_truth_within_their_standard_errors(quick_check, family, fault, strength, size, truth, parameter):
    design, y = clinic(family, {fault: strength})
    first = quick_check(design.fit(family, y), fault).findings[0]
    assert first.size[size] == pytest.approx(truth, abs=3 * pmcheck.fit(first.to_model()).summary()["se"][parameter])


def test_sleepstudy_lacks_a_slope_on_days(quick_check, formula_fit):
    """lme4 gives the slope's variance, both log-likelihoods, and both standard errors."""
    report = quick_check(formula_fit("sleepstudy", "Reaction ~ Days + (1|Subject)"), "slope")
    first = report.findings[0]
    assert (first.covariate, first.grouping) == ("Days", "Subject") and report.matters
    assert first.size["sd"] == pytest.approx(32.6821856**0.5, rel=1e-3)
    assert first.gain == pytest.approx(897.0393 - 875.9697, abs=1e-3)
    days = report.impact.loc["beta[Days]", ["average", "average_se", "wider_average", "wider_average_se"]]
    assert days.tolist() == pytest.approx([10.467, 0.8017, 10.467, 1.5022], rel=1e-3)
    assert "the standard error of the average effect of `beta[Days]` is 1.87 times as large" in report.verdict


def test_toenails_average_effects_do_not_rescale_with_the_coefficients(quick_check, toenail_fit, dataset):
    report = quick_check(toenail_fit, "slope", contrasts={"at 12 months": "beta[treat] + 12 * beta[treat:month]"})
    data, z = dataset("toenail"), np.linspace(-8, 8, 801)
    x = np.column_stack([np.ones(len(data)), data["treat"], data["month"], data["treat"] * data["month"]])
    *beta, variance = toenail_fit.summary(variances=True)["estimate"]
    means = special.expit((x @ beta)[:, None] + variance**0.5 * z) @ stats.norm.pdf(z) * (z[1] - z[0])
    expected = np.linalg.lstsq(x, means)[0]
    impact = report.impact
    errors = (impact["average"] - np.r_[expected, expected[1] + 12 * expected[3]]) / impact["average_se"]
    assert errors.abs().max() < 0.1
    assert abs(impact["shift"]["beta[month]"]) > 9 and impact["average_shift"].abs().max() < 1


@pytest.mark.parametrize("seed", range(3))
def test_heavy_tails_under_a_log_link_have_the_average_effect_that_the_data_show(seed):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(200), 5)
    x = rng.normal(size=len(g))
    effects = 0.3 * stats.t.ppf((np.arange(200) + 0.5) / 200, 2.5)
    table = pd.DataFrame({"g": g, "x": x, "y": rng.poisson(np.exp(1.5 + 0.3 * x + effects[g]))})
    model = pmcheck.from_formula("y ~ x + (1 | g)", table, family="poisson")
    report = pmcheck.check(model, tests=["shape"], bootstrap=0, random_seed=1)
    assert report.rivals["wider_model"].iloc[0] == "t"
    slope = 0.3 * np.exp(1.5 + 0.3**2 / 2) * np.exp(effects).mean()  # Stein's lemma, over these clusters
    assert report.impact.loc["beta[x]", "wider_average"] == pytest.approx(slope, rel=0.2)


def test_endogeneity_matters_since_the_effect_within_clusters_is_another(quick_check):
    design, y = clinic("gaussian", {"endogeneity": 2})
    report = quick_check(design.fit("gaussian", y), "endogeneity")
    dose = report.impact.loc["beta[dose]"]
    truth = 9 * 0.5 / design.data["dose"].std(ddof=0)
    assert report.matters and dose["wider_average"] == pytest.approx(truth, abs=3 * dose["wider_average_se"])
    assert dose["wider_average"] == pytest.approx(dose["wider_estimate"]) and dose["average_shift"] < 0


@pytest.mark.slow
def test_a_slight_skew_in_20000_clusters_is_real_and_harmless():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(20_000), 4)
    data = pd.DataFrame({"g": g, "x": g % 2, "t": np.tile(np.arange(4), 20_000)})
    skewed = (rng.gamma(44, size=20_000) - 44) / 44**0.5  # skewness 0.3
    data["y"] = rng.normal(1 + 0.5 * data["x"] + 0.2 * data["t"] + skewed[g])
    report = pmcheck.check(pmcheck.from_formula("y ~ x + t + (1|g)", data), random_seed=0)
    error = (6 / 20_000 / 0.8**3) ** 0.5  # of the skewness, at a reliability of 0.8
    assert report.findings[0].kind == "shape" and report.findings[0].size["skewness"] == pytest.approx(
        0.3, abs=3 * error
    )
    assert report.matters is False and "real but harmless" in report.verdict


@pytest.mark.slow
def test_a_level_that_only_its_prior_fixes_does_not_decide(quick_check):
    rng = np.random.default_rng(1)
    unit, level = np.repeat(np.arange(150), 6), np.tile(np.arange(3), 300)
    y = rng.exponential(1, 150)[unit] + level / 2 + rng.normal(0, 0.7, 900)
    with pm.Model() as model:
        u = pm.Normal("u", pm.Normal("a"), pm.Exponential("sd", 1), shape=150)
        pm.Normal("y", u[unit] + pm.Normal("b", 0, 0.5, shape=3)[level], pm.Exponential("sigma", 1), observed=y)
    report = quick_check(model)
    assert report.findings[0].kind == "shape" and report.matters is False


def test_a_model_without_average_effects_gets_whole_sentences(quick_check):
    y = np.random.default_rng(1).binomial(30, np.tile([0.1, 0.5], 75))
    with pm.Model() as model:
        pm.Binomial("y", 30, pm.Beta("p", pm.HalfNormal("a", 10), pm.HalfNormal("b", 10), shape=150), observed=y)
    report = quick_check(model)
    assert "`p` are not distributed as Beta" in report.verdict and ": ." not in report.verdict
    with pytest.raises(pmcheck.UnsupportedModelError, match="Beta"):
        report.findings[0].to_model()


def test_a_pass_is_not_called_proof_and_says_what_was_not_tested(quick_check, formula_fit):
    report = quick_check(formula_fit("schoolgirls", "height ~ age + (age|child)"), "shape")
    assert report.findings == [] and report.matters is None and report.rivals.empty
    assert all(words in report.verdict for words in ("no proof", "little information", "Only shape was tested"))
    assert (
        "Not tested: the law of the effects." in quick_check(formula_fit("dyestuff2", "Yield ~ 1 + (1|Batch)")).verdict
    )


def test_causes_that_the_data_cannot_tell_apart(quick_check, formula_fit):
    """With one covariate, a bend in it and a bend in the link are nearly the same model."""
    report = quick_check(formula_fit("schoolgirls", "height ~ age + (age|child)"))
    assert [finding.kind for finding in report.findings[:2]] == ["curve", "link"]
    assert "do not tell this from another cause, link" in report.verdict


@pytest.mark.slow
def test_a_fault_in_the_mean_goes_before_one_of_like_size_in_the_variance(quick_check, formula_fit):
    fit = formula_fit("schizophrenia_nimh", "imps79 ~ drug * week + (week | id)")
    report = quick_check(fit, ["curve", "error_variance"])
    assert (
        list(report.rivals["kind"][:2]) == ["curve", "error_variance"]
        and report.rivals["gain"][1] > report.rivals["gain"][0]
    )


def test_a_rival_must_beat_one_that_it_contains(quick_check, formula_fit):
    """A product or a square holds the omitted line, and a serial model for counts holds the negative binomial."""
    rng = np.random.default_rng(0)
    design = faults.trial(40, rng)
    data = design.data.assign(y=faults.responses(design, "gaussian", {}, rng) + 9 * design.data["w"])
    report = quick_check(pmcheck.from_formula("y ~ group + t + x + (1 | id)", data), covariates=data[["w"]])
    assert report.findings[0].formula == "y ~ group + t + x + w + (1 | id)"
    assert not {"interaction", "curve"} & {finding.kind for finding in report.findings}
    sorted_counts = formula_fit("salamander_counts", "count ~ spp + mined + (1 | site)", "poisson")
    assert quick_check(sorted_counts, ["serial", "dispersion"]).findings[0].kind == "dispersion"


def test_rows_that_were_entered_twice_are_named(quick_check):
    design, y = clinic("gaussian", {})
    data = design.data.assign(y=y.round(1))
    for table, repeated in [(data, False), (pd.concat([data, data.iloc[:40]], ignore_index=True), True)]:
        verdict = quick_check(pmcheck.from_formula(design.formula("gaussian"), table), "link").verdict
        assert ("40 rows, such as" in verdict and "entered twice" in verdict) == repeated


def test_an_exposure_without_its_log_gets_one(quick_check):
    design, y = clinic("poisson", {})
    model = pmcheck.from_formula(
        "y ~ dose + offset(minutes) + (1 | patient)",
        design.data.assign(y=y, minutes=6 * design.data["hours"]),
        "poisson",
    )
    assert quick_check(model).findings[0].formula == "y ~ dose + offset(log(minutes)) + (1 | patient)"


@pytest.mark.slow
def test_outliers_are_named_by_the_users_labels(quick_check):
    design, y = clinic("poisson", {})
    data = design.data.assign(y=y).set_axis([f"row {k}" for k in range(len(y))])
    data.loc["row 5", "age"] = np.nan
    data.loc["row 70", "y"] += 60
    first = quick_check(pmcheck.from_formula(design.formula("poisson"), data, "poisson")).findings[0]
    assert (first.kind, first.rows, first.clusters) == ("outlier", ["row 70"], [])
    design, y = clinic("gaussian", {})
    first = quick_check(design.fit("gaussian", y + 90 * (design.data["patient"] == "P0017"))).findings[0]
    assert (first.kind, first.clusters, first.grouping) == ("outlier", ["P0017"], "patient")


def test_the_verdict_does_not_depend_on_units_labels_or_the_order_of_rows(quick_check):
    design, y = clinic("gaussian", {"interaction": 0.3, "slope": 0.4}, 80)
    data = design.data.assign(y=y)
    other = data.assign(
        y=y / 1000, week=7 * data["week"] + 3, arm=data["arm"].str[::-1], patient=data["patient"].str[::-1]
    )
    first, second = (
        quick_check(pmcheck.from_formula(design.formula("gaussian"), table)).rivals.head(2)
        for table in (data, other.sort_values("y"))
    )
    assert first[["kind", "covariate"]].equals(second[["kind", "covariate"]])
    assert first["gain"].tolist() == pytest.approx(second["gain"].tolist(), abs=1e-3)


def test_serial_correlation_that_rests_on_the_order_of_rows_says_so(quick_check):
    design, y = clinic("gaussian", {"serial": 0.6})
    data = design.data.assign(y=y).sort_values(["patient", "week"])
    fit = pmcheck.fit(pmcheck.from_formula("y ~ arm + age + (1 | patient)", data))
    by_rows, by_series = (quick_check(fit, check) for check in ("serial", pmcheck.checks.Serial(data["week"])))
    assert "order of the rows" in by_rows.verdict and "order of the rows" not in by_series.verdict
    assert by_series.findings[0].covariate == "week" and by_series.findings[0].gain == by_rows.findings[0].gain
    by_response = pmcheck.from_formula("y ~ arm + age + (1 | patient)", data.sort_values("y"))
    assert "order of their responses" in quick_check(by_response, "serial").skipped["serial"]


@pytest.mark.slow
def test_a_factor_is_one_candidate_and_what_is_left_untried_is_noted(quick_check):
    design, y = clinic("gaussian", {"slope": 0.8})
    data = design.data.assign(y=y, site=[f"s{k % 32}" for k in design.codes])
    report = quick_check(pmcheck.from_formula("y ~ site + arm + week + (1 | patient)", data), list(causes()))
    assert (report.findings[0].kind, report.findings[0].covariate) == ("slope", "week")
    assert any("did not try `site:arm`" in note for note in report.notes)


def test_a_slope_on_a_factor(quick_check):
    rng, g = np.random.default_rng(2), np.repeat(np.arange(60), 10)
    for levels, term in ((3, "(f | g)"), (5, "(1 | g) + (1 | g:f)")):
        f = rng.integers(levels, size=600)
        y = rng.normal(rng.normal(size=60)[g] + rng.normal(size=(60, levels))[g, f])
        data = pd.DataFrame({"g": g, "f": [f"level {k}" for k in f], "y": y})
        fit = pmcheck.fit(pmcheck.from_formula("y ~ f + (1 | g)", data))
        first = quick_check(fit).findings[0]
        assert (first.kind, first.covariate, first.formula) == ("slope", "f", f"y ~ f + {term}")
        assert first.gain == pytest.approx(
            pmcheck.fit(pmcheck.from_formula(first.formula, data)).loglik - fit.loglik, abs=0.01
        )


@pytest.mark.parametrize("make", [incomplete.dropout, incomplete.missed_visits, incomplete.frailty])
def test_rows_that_depend_on_earlier_responses_are_no_endogeneity(quick_check, make):
    """The cluster means of time would give p-values that vanish."""
    reports = [quick_check(make(np.random.default_rng(seed)), "endogeneity") for seed in range(8)]
    assert stats.combine_pvalues([report.p_value for report in reports]).pvalue > 0.001
    assert any("dropout" in note for report in reports for note in report.notes)


def test_real_endogeneity_is_found_under_dropout(quick_check):
    rng = np.random.default_rng(3)
    design = faults.trial(400, rng)
    y = faults.responses(design, "gaussian", {"endogeneity": 1}, rng)
    leaves = (rng.random(len(y)) < special.expit((y - 140) / 8)).reshape(-1, 6)
    data = design.data.assign(y=y)[(leaves.cumsum(axis=1) - leaves == 0).ravel()]
    first = quick_check(pmcheck.from_formula(design.formula("gaussian"), data)).findings[0]
    assert (first.kind, first.covariate) == ("endogeneity", "x") and "first visit" in first.advice


@pytest.mark.slow
def test_covariates_that_the_model_left_out(quick_check):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(200), 5)
    site = pd.Series(rng.choice(["north", "south"], 200))
    b = rng.normal(size=200) * np.where(site == "south", 2, 0.7)
    data = pd.DataFrame({"g": g, "y": rng.poisson(np.exp(0.4 * b[g] + 1)).astype(float)})
    data.loc[3, "y"] = np.nan
    fit = pmcheck.fit(pmcheck.from_formula("y ~ 1 + (1|g)", data, "poisson"))
    assert "heteroscedastic" in quick_check(fit).skipped
    forms = site.to_numpy(), site[::-1], site.to_numpy()[g], np.delete(site.to_numpy()[g], 3)
    reports = [quick_check(fit, covariates={"site": values}) for values in forms]
    assert all(r.table.equals(reports[0].table) for r in reports)
    first = reports[0].findings[0]
    assert (first.kind, first.covariate) == ("heteroscedastic", "site") and "south and not north" in first.description
    for bad, message in (
        ({"site": site[:7]}, "`site` has shape"),
        ({"w": g * np.nan}, "`w` is missing"),
        ([1], "must be"),
    ):
        with pytest.raises(pmcheck.DataError, match=message):
            quick_check(fit, covariates=bad)


def test_a_term_that_the_model_left_out(quick_check):
    design, y = clinic("gaussian", {})
    model = pmcheck.from_formula("y ~ arm + age + week + (1 | patient)", design.data.assign(y=y))
    first = quick_check(model, covariates=design.data[["dose"]]).findings[0]
    assert first.formula == "y ~ arm + age + week + dose + (1 | patient)" and "lacks `dose`" in first.description


@pytest.mark.parametrize("re_family", ["normal", "t", "mixture(2)"])
@pytest.mark.slow
def test_vector_effects_under_other_families(quick_check, re_family):
    rng = np.random.default_rng(2)
    data = faults.trial(300, rng, 8).data
    g, spread = data["id"].to_numpy(), np.where(data["group"], 1.5, 0.5)
    intercept = rng.normal(size=300) if re_family == "normal" else rng.standard_t(8, 300)
    data["y"] = rng.normal(intercept[g] + spread * rng.normal(size=300)[g] * data["t"])
    fit = pmcheck.fit(pmcheck.from_formula("y ~ group + t + (t|id)", data), re_family=re_family)
    first = quick_check(fit, covariates={"x": data["x"]}).findings[0]
    assert (first.kind, first.covariate, first.effect) == ("heteroscedastic", "group", "z_id[t]")


def test_a_dispersion_is_no_fixed_effect(quick_check, formula_fit):
    report = quick_check(formula_fit("epil", "y ~ lbase + (1|subject)", "negativebinomial"), "shape")
    assert list(report.impact.index) == ["beta[Intercept]", "beta[lbase]"]


@pytest.mark.parametrize(("bend", "first"), [(0, "dispersion"), (0.5, "curve")])
def test_light_tails_are_named_after_any_fault_that_can_be_mended(bend, first):
    """The bend is in a covariate of the clusters, so that it leaves the errors as they are."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(100), 20)
    w = rng.normal(size=100)[g]
    y = w + bend * w**2 + rng.normal(size=100)[g] + rng.uniform(-2, 2, len(g))
    model = pmcheck.from_formula("y ~ w + (1 | g)", pd.DataFrame({"y": y, "w": w, "g": g}))
    findings = pmcheck.check(model, bootstrap=0, random_seed=1).findings
    assert findings[0].kind == first
    assert "tails are light" in next(finding for finding in findings if finding.kind == "dispersion").advice


@pytest.mark.slow
def test_a_spread_that_follows_time_is_named_where_time_is_only_inside_a_nonlinear_mean():
    rng = np.random.default_rng(0)
    g, time = np.repeat(np.arange(40), 8), np.tile([0.25, 0.5, 1, 2, 3, 5, 8, 12], 40)
    size, rate = np.exp(rng.normal([2, -1.2], 0.3, (40, 2)))[g].T
    y = rng.normal(size * np.exp(-rate * time), 0.3 * np.exp(-0.12 * time))
    with pm.Model() as model:
        size, rate = (
            pm.math.exp(pm.Normal(name, pm.Normal(f"mean_{name}", 0, 3), pm.HalfNormal(f"sd_{name}"), shape=40))[g]
            for name in ("size", "rate")
        )
        pm.Normal("y", size * pm.math.exp(-rate * pm.Data("time", time)), pm.HalfNormal("sigma"), observed=y)
    first = pmcheck.check(model, bootstrap=0, random_seed=1).findings[0]
    assert (first.kind, first.covariate) == ("error_variance", "time")
    assert "exp(g * time)" in first.advice


def test_a_mixture_knows_an_average_trend_about_as_well_as_the_normal_law_does(toenail_fit):
    """The population's trend rests on the same counts by month, whatever the law of the intercepts."""
    mixture = pmcheck.fit(toenail_fit.source, re_family="mixture(3)", random_seed=1)
    normal, mixed = (impact_of(fit, None, None, {}).table["average_se"] for fit in (toenail_fit, mixture))
    assert mixed["beta[month]"] == pytest.approx(normal["beta[month]"], rel=0.15)


@pytest.mark.slow
def test_a_family_that_was_ranked_roughly_is_handed_over_as_its_own_fit():
    rng = np.random.default_rng(0)
    group, time = np.repeat(np.arange(100), 6), rng.normal(size=600)
    effects = 0.3 * rng.normal(size=(100, 2)) + np.outer(rng.random(100) < 0.4, [2, 0.5])
    counts = rng.poisson(np.exp(effects[group, 0] + effects[group, 1] * time))
    model = pmcheck.from_formula("y ~ t + (t | g)", pd.DataFrame({"y": counts, "t": time, "g": group}), "poisson")
    report = pmcheck.check(model, "shape", bootstrap=0, random_seed=1)
    (first,) = report.findings
    for form in (first.weighed, *first.other_forms):
        own = pmcheck.fit(model, re_family=form.rival.family, random_seed=1)
        assert form.gain == pytest.approx(own.loglik - report.fit.loglik, abs=1)
        assert first.widener.final(form.cause, form.rival, form.wider).loglik == pytest.approx(own.loglik, abs=1e-3)
    assert first.gain == pytest.approx(first.wider_fit().loglik - report.fit.loglik, abs=1e-6)
