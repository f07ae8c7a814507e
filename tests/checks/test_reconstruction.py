import contextlib
import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pmcheck
from benchmarks.evidence.designs import sizes
from models import indonesia
from pmcheck.checks import Reconstruction
from pmcheck.errors import NotApplicable

TABLE_4 = {
    "Intercept": (
        [[-2.569, -0.043, -0.094, 0.894], [-1.885, -0.038, -0.377, 0.896], [3.20, 1.08, -2.66, 0.01]],
        [[0.33, 0.02, 0.10, 0.45], [0.40, 0.02, 0.16, 0.59]],
        (3.24, 0.013),
    ),
    "season": (
        [[-2.075, -0.044, -0.287, 0.124], [-1.465, -0.038, -0.589, 0.178], [2.34, 1.24, -2.06, 0.66]],
        [[0.27, 0.02, 0.14, 0.07], [0.39, 0.02, 0.21, 0.12]],
        (2.08, 0.085),
    ),
}


def run(fit, check="reconstruction", bootstrap=0):
    return pmcheck.check(fit, [check], bootstrap=bootstrap, random_seed=0, cores=1)


@pytest.fixture(scope="module")
def fit():
    return pmcheck.fit(indonesia.model())


@pytest.mark.parametrize("random", TABLE_4)
def test_huang_table_4(random):
    estimates, errors, test = TABLE_4[random]
    report = run(indonesia.model(random), Reconstruction(order_by=indonesia.table()["season"], subgroups=2))
    found = report.details["reconstruction"]["estimates"]
    assert pytest.approx(np.array(estimates), abs=0.01) == found[["observed", "reconstructed", "t"]].to_numpy().T
    assert pytest.approx(np.array(errors), abs=0.01) == found[["observed_se", "reconstructed_se"]].to_numpy().T
    assert report.table.loc["reconstruction", "statistic"] == pytest.approx(test[0], abs=0.01)
    assert report.table.loc["reconstruction", "p_published"] == pytest.approx(test[1], abs=0.001)


def test_default_order_and_bootstrap(fit):
    report = run(fit, bootstrap=19)
    assert report.details["reconstruction"]["order_by"] == "season"
    assert report.table.loc["reconstruction", "statistic"] == pytest.approx(3.24, abs=0.01)
    assert report.replicates["reconstruction"].notna().sum() >= 17


def test_order_by_follows_the_users_rows():
    data = indonesia.table()
    data = data.assign(key=data["season"] + np.arange(len(data)) / 1e4).sample(frac=1, random_state=0)
    model = pmcheck.from_formula("y ~ bslage + season + (1 | id)", data, "bernoulli")
    assert run(model, Reconstruction(data["key"])).table["statistic"].item() == pytest.approx(3.24, abs=0.01)


@pytest.fixture(scope="module")
def design():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(150), 6), "x": np.tile(np.linspace(-1, 1, 6), 150)})
    return data.assign(eta=0.5 + 0.4 * data["x"] + 0.6 * rng.standard_normal(150)[data["id"]])


LAWS = {
    "poisson": ("log", lambda eta, p: stats.poisson(np.exp(eta))),
    "gaussian": ("identity", lambda eta, p: stats.norm(eta, p["sigma"])),
    "gamma": ("log", lambda eta, p: stats.gamma(p["alpha"], scale=np.exp(eta) / p["alpha"])),
    "t": ("identity", lambda eta, p: stats.t(p["nu"], eta, p["sigma"])),
}


@pytest.mark.parametrize("family", LAWS)
@pytest.mark.long
def test_thresholds_give_the_likelihood_of_the_distribution_function(design, family):
    link, law = LAWS[family]
    data = design.assign(y=law(design["eta"], {"sigma": 1, "alpha": 2, "nu": 4}).rvs(random_state=1))
    fit = pmcheck.fit(pmcheck.from_formula("y ~ x + (1 | id)", data, family, link))
    test, p = Reconstruction(subgroups=3).bind(fit), fit.params
    variance = fit.summary(variances=True)["estimate"].filter(regex=r"var\(.*id").item()
    z = np.linspace(-8, 8, 401)
    eta = p["beta[Intercept]"] + p["beta[x]"] * data["x"].to_numpy()[:6, None] + np.sqrt(variance) * z
    none = law(eta, p).cdf(test.threshold).reshape(3, 2, -1).prod(axis=1)
    above = data["y"].to_numpy().reshape(150, 3, 2).max(axis=2) > test.threshold
    expected = np.log(np.where(above[:, :, None], 1 - none, none).prod(axis=1) @ stats.norm.pdf(z) * 0.04)

    second = test.integrator.given(test.responses(fit.hierarchy.y))
    assert second.logliks(fit.theta)[second.sample.unit_of] == pytest.approx(expected, abs=1e-3)
    maxima = data["y"].to_numpy().reshape(150, 3, 2).max(axis=2)
    most_even = min(abs((maxima > threshold).mean() - 0.5) for threshold in np.unique(maxima))
    assert abs(above.mean() - 0.5) == pytest.approx(most_even, abs=1 / 450)
    assert len(test.names) == 3  # a dispersion is held


def test_a_declared_law_for_the_effects(design):
    y = np.random.default_rng(1).random(900) < special.expit(3 * design["eta"] - 2)
    with pm.Model() as model:
        b = pm.StudentT("b", nu=5, sigma=pm.HalfNormal("s", 3), shape=150)
        pm.Bernoulli("y", logit_p=pm.Normal("a") + pm.Normal("c") * design["x"].values + b[design["id"]], observed=y)
    fit = pmcheck.fit(model)
    test, p, z = Reconstruction(subgroups=3).bind(fit), fit.params, stats.t.ppf((np.arange(4000) + 0.5) / 4000, 5)
    none = special.expit(-p["a"] - p["c"] * design["x"].values[:6, None] - p["s"] * z).reshape(3, 2, -1).prod(axis=1)
    above = y.to_numpy().reshape(150, 3, 2).any(axis=2)
    expected = np.log(np.where(above[:, :, None], 1 - none, none).prod(axis=1).mean(axis=1))
    second = test.integrator.given(test.responses(fit.hierarchy.y))
    assert second.logliks(fit.theta)[second.sample.unit_of] == pytest.approx(expected, abs=1e-3)


def test_the_second_fit_keeps_the_family():
    fit = pmcheck.fit(indonesia.model("season"), re_family="uniform")
    test = Reconstruction().bind(fit)
    assert test.integrator.family_name == fit.re_family != "normal"
    assert pickle.loads(pickle.dumps(test)).measure(fit) == pytest.approx(test.measure(fit))


def test_indicators_are_the_scores_of_the_reconstructed_data(toenail_fit, dataset):
    """Against differences of Huang's likelihood (3) on a dense grid."""
    data = dataset("toenail")
    b = np.linspace(-36, 36, 361)
    x = np.column_stack([np.ones(len(data)), data["treat"], data["month"], data["treat"] * data["month"]])
    patients = data.groupby("id", sort=False)
    later = patients.cumcount() >= patients["y"].transform("size") // 2
    subgroups = np.flatnonzero(np.diff(2 * patients.ngroup() + later, prepend=-1))
    clusters = np.flatnonzero(np.diff(patients.ngroup().to_numpy()[subgroups], prepend=-1))
    any_infected = np.maximum.reduceat(data["y"].to_numpy(), subgroups)[:, None]

    def logliks(psi):
        none = np.add.reduceat(special.log_expit(-(x @ psi[:4])[:, None] - b), subgroups)
        given_b = np.multiply.reduceat(np.where(any_infected, -np.expm1(none), np.exp(none)), clusters)
        return np.log(given_b @ stats.norm.pdf(b, 0, np.sqrt(psi[4])))

    psi = toenail_fit.summary(variances=True)["estimate"].to_numpy()
    expected = np.column_stack([(logliks(psi + step) - logliks(psi - step)) / 2e-5 for step in 1e-5 * np.eye(5)])
    test = Reconstruction().bind(toenail_fit)
    test.integrator = test.integrator.by(test.integrator.rule.with_nodes(100))  # so that only the formula matters
    found = test.indicators(toenail_fit.posterior)[toenail_fit.data.unit_of]
    assert np.abs((found - expected) / expected.std(axis=0)).max() < 1e-3
    shuffled = Reconstruction(np.random.default_rng(0).random(1908), subgroups=3).bind(toenail_fit)
    assert shuffled.indicators is None  # clusters that are stored once would be split in different ways


@pytest.mark.parametrize(
    ("check", "reason"),
    [(Reconstruction(subgroups=6), "nothing is coarsened"), (Reconstruction(threshold=1), "no subgroup")],
)
def test_skipped_with_a_reason(fit, check, reason):
    report = pmcheck.check(fit, [check, "shape"], bootstrap=0, random_seed=0)
    assert reason in report.skipped["reconstruction"]
    assert list(report.table.index) == ["shape"]


def test_one_subgroup_does_not_identify_a_balanced_design(design):
    data = design.assign(y=np.random.default_rng(1).random(900) < special.expit(2 * design["eta"] - 3))
    model = pmcheck.from_formula("y ~ x + (1 | id)", data, "bernoulli")
    assert "do not identify" in run(model, Reconstruction(subgroups=1)).skipped["reconstruction"]


def test_bad_options(fit):
    for options in ({"subgroups": 0}, {"subgroups": 2.5}, {"threshold": np.nan}, {"threshold": "high"}):
        with pytest.raises(pmcheck.DataError, match=next(iter(options))):
            Reconstruction(**options)
    for order_by in ("weekday", [1, 2, 3], np.full(len(fit.hierarchy.y), np.nan)):
        with pytest.raises(pmcheck.DataError, match="order_by"):
            run(fit, Reconstruction(order_by))


@pytest.mark.slow
def test_a_replicate_has_a_statistic_only_if_it_would_be_checked_as_data():
    small = sizes.optional("bernoulli", 30)["model_or_fit"]
    refits = [refit for refit in (small.refit(small.simulate(seed)) for seed in range(40)) if refit.converged]
    tests = []
    for refit in refits:
        with contextlib.suppress(NotApplicable):
            tests.append(Reconstruction().bind(refit))
    contrasts = [tests[0].contrast(refit) for refit in refits]
    identified = [c is not None and c.identified for c in contrasts]
    assert any(c is not None and not c.identified for c in contrasts) and any(identified)
    assert [np.isfinite(tests[0].measure(refit)) for refit in refits] == identified


def test_few_clusters_keep_the_p_value_without_refits(formula_fit):
    fit = formula_fit("epil", "y ~ lbase + period + (1 | subject)", "poisson")
    report = pmcheck.check(fit, ["reconstruction", "shape"], bootstrap=19, random_seed=1, cores=1)
    assert report.table["calibration"].tolist() == ["large-sample", "bootstrap"]
    assert list(report.replicates) == ["shape"]
    assert "The bootstrap p-value of `reconstruction` is withheld" in " ".join(report.notes)
    assert report.p_value == pytest.approx(min(1, 2 * report.table["p_value"].min()))
