"""Fits by lme4 1.1-31, nlme 3.1-162 and glmmTMB 1.1.5."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pmcheck
from benchmarks.speed import scale
from models import orange, sleepstudy_ar1, theoph

# data, formula, family, link, options, log-likelihood, fixed effects
REFERENCE = {
    "sleepstudy": (
        "sleepstudy",
        "Reaction ~ Days + (Days|Subject)",
        "gaussian",
        None,
        {},
        -875.9696722,
        [251.4051, 10.46729],
    ),
    "sleepstudy_reml": (
        "sleepstudy",
        "Reaction ~ Days + (Days|Subject)",
        "gaussian",
        None,
        {"estimator": "reml"},
        -871.814136,
        [251.4051, 10.46729],
    ),
    "sleepstudy_independent": (
        "sleepstudy",
        "Reaction ~ Days + (Days||Subject)",
        "gaussian",
        None,
        {},
        -876.0016276,
        [251.4051, 10.46729],
    ),
    "sleepstudy_intercept": (
        "sleepstudy",
        "Reaction ~ Days + (1|Subject)",
        "gaussian",
        None,
        {},
        -897.0393215,
        [251.4051, 10.46729],
    ),
    "penicillin": (
        "penicillin",
        "diameter ~ 1 + (1|plate) + (1|sample)",
        "gaussian",
        None,
        {},
        -166.0941743,
        [22.97222],
    ),
    "pastes": ("pastes", "strength ~ 1 + (1|batch/cask)", "gaussian", None, {}, -123.9972329, [60.05333]),
    "dyestuff2": ("dyestuff2", "Yield ~ 1 + (1|Batch)", "gaussian", None, {}, -81.4365183, [5.6656]),
    "framingham": (
        "framingham_cholesterol",
        "cholst ~ sex + age + year + (year|newid)",
        "gaussian",
        None,
        {},
        -4968.784034,
        [145.60077, -6.3033, 1.83739, 2.8168],
    ),
    "schoolgirls": ("schoolgirls", "height ~ age + (age|child)", "gaussian", None, {}, -169.4818651, [82.524, 5.7165]),
    "radon": (
        "radon",
        "log_radon ~ floor + uranium + (1|county)",
        "gaussian",
        None,
        {},
        -1061.408447,
        [1.46427, -0.66644, 0.7232],
    ),
    "aids": (
        "aids",
        "CD4 ~ obstime*drug + (obstime|patient)",
        "gaussian",
        None,
        {},
        -3559.7187673,
        [6.95136, -0.15977, 0.48202, 0.02094],
    ),
    "pbc2": ("pbc2", "serChol ~ year + (1|id)", "gaussian", None, {}, -7141.524569, [356.90859, -6.80408]),
    "toenail": (
        "toenail",
        "y ~ treat*month + (1|id)",
        "bernoulli",
        None,
        {},
        -623.9074364,
        [-1.63073, -0.11461, -0.40431, -0.16135],
    ),
    "toenail_probit": (
        "toenail",
        "y ~ treat*month + (1|id)",
        "bernoulli",
        "probit",
        {},
        -635.9558578,
        [-0.9193, -0.07863, -0.19613, -0.07728],
    ),
    "toenail_cloglog": (
        "toenail",
        "y ~ treat*month + (1|id)",
        "bernoulli",
        "cloglog",
        {},
        -612.6532015,
        [-1.77404, -0.0986, -0.33697, -0.12838],
    ),
    "cbpp": (
        "cbpp",
        "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)",
        "binomial",
        None,
        {},
        -91.983369,
        [-1.39923, -0.9914, -1.12782, -1.57947],
    ),
    "epil": (
        "epil",
        "y ~ lbase*trt + lage + V4 + (1|subject)",
        "poisson",
        None,
        {},
        -665.40657,
        [1.83276, 0.88341, -0.33426, 0.48057, -0.15977, 0.33878],
    ),
    "salamander": (
        "salamander_mating",
        "y ~ ws_female*ws_male + (1|female) + (1|male)",
        "bernoulli",
        None,
        {"nodes": 1},
        -209.2766063,
        [1.00821, -2.90416, -0.70203, 3.58839],
    ),
    "grouseticks": (
        "grouseticks",
        "TICKS ~ factor(YEAR) + cHEIGHT + (1|BROOD) + (1|INDEX) + (1|LOCATION)",
        "poisson",
        None,
        {"nodes": 1},
        -890.2713535,
        [0.37279, 1.1804, -0.97869, -0.02376],
    ),
    "nimh": (
        "schizophrenia_nimh",
        "imps79b ~ drug*sqrt(week) + (1|id)",
        "bernoulli",
        None,
        {},
        -624.8666298,
        [5.38707, -0.02471, -1.49986, -1.01481],
    ),
    "salamander_counts": (
        "salamander_counts",
        "count ~ mined + spp + (1|site)",
        "negativebinomial",
        None,
        {"nodes": 1},
        -826.2022,
        [],
    ),
    "insteval": ("insteval", "y ~ service + (1|s) + (1|d)", "gaussian", None, {}, -118865.3, [3.28328, -0.09114]),
    "verbagg": (
        "verbagg",
        "r2 ~ Anger + Gender + btype + situ + (1|id) + (1|item)",
        "bernoulli",
        None,
        {"nodes": 1},
        -4075.70025,
        [],
    ),
}

# The variances and covariances of the effects and the errors, in ascending order.
VARIANCES = {
    "sleepstudy": [11.0554, 32.6822, 565.515, 654.941],
    "sleepstudy_reml": [9.60433, 35.0717, 612.09, 654.941],
    "sleepstudy_independent": [33.6331, 584.25, 653.116],
    "sleepstudy_intercept": [954.528, 1296.87],
    "penicillin": [0.302425, 0.714992, 3.13519],
    "pastes": [0.678, 1.19916, 8.43367],
    "dyestuff2": [0.0, 13.3461],
    "framingham": [3.80469, 12.3833, 434.16, 1193.18],
    "schoolgirls": [-0.0681128, 0.272661, 0.475817, 6.63727],
    "radon": [0.0212668, 0.574985],
    "aids": [-0.122075, 0.0296843, 3.06289, 20.9603],
    "pbc2": [11616.1, 21659.6],
    "toenail": [16.1313],
    "toenail_probit": [4.49376],
    "toenail_cloglog": [10.5157],
    "cbpp": [0.41928],
    "epil": [0.252393],
    "salamander": [1.04097, 1.17433],
    "grouseticks": [0.279547, 0.293231, 0.562545],
    "nimh": [4.47832],
    "salamander_counts": [0.294434],
    "insteval": [0.105637, 0.271205, 1.3866],
    "verbagg": [0.245269, 1.79436],
}


@pytest.mark.parametrize("name", REFERENCE)
def test_formula(name, formula_fit):
    *model, options, loglik, fixed = REFERENCE[name]
    fit = formula_fit(*model, **options)
    assert fit.converged and fit.estimator == options.get("estimator", "ml")
    assert fit.loglik == pytest.approx(loglik, abs=0.05 if "nodes" in options or name == "insteval" else 0.005)
    if fixed:
        beta = fit.summary().filter(like="beta", axis=0)
        assert (np.abs(beta["estimate"] - fixed) < 0.01 * beta["se"]).all()
        assert beta["estimate"].to_numpy() == pytest.approx(fixed, rel=2e-3, abs=1e-3)  # whatever our errors are
    variances = fit.summary(variances=True)["estimate"].filter(regex=r"^(var|cov)\(")
    assert sorted(variances) == pytest.approx(VARIANCES[name], rel=0.01, abs=1e-4)


@pytest.mark.filterwarnings("ignore::pmcheck.DataWarning")
def test_orange():
    fit = pmcheck.fit(orange.model())
    assert fit.integration == "exact"
    assert fit.loglik == pytest.approx(-131.57188, abs=0.005)
    assert fit.params[["A", "m", "s"]].to_numpy() == pytest.approx([192.05279, 727.90447, 348.07213], rel=1e-4)


def test_theoph_against_a_dense_grid(dataset):
    fit, total = pmcheck.fit(theoph.model()), 0
    p, z = fit.params, np.linspace(-5, 5, 301)
    ke, ka = np.exp(p["log_ke"]), np.exp(p["mu_ka"] + p["sd_ka"] * z)[:, None, None]
    cl = np.exp(p["mu_cl"] + p["sd_cl"] * z)[:, None]
    for _, rows in dataset("theoph").groupby("Subject"):
        dose, time, conc = rows[["Dose", "Time", "conc"]].to_numpy().T
        mean = dose * ke * ka / (cl * (ka - ke)) * (np.exp(-ke * time) - np.exp(-ka * time))
        joint = (
            stats.norm.logpdf(conc, mean, p["sigma"]).sum(axis=2) + stats.norm.logpdf(z) + stats.norm.logpdf(z)[:, None]
        )
        total += special.logsumexp(joint) + 2 * np.log(z[1] - z[0])
    assert fit.loglik == pytest.approx(total, abs=1e-3)
    assert p[["log_ke", "mu_ka", "mu_cl"]].to_numpy() == pytest.approx([-2.455, 0.466, -3.227], abs=0.03)  # nlme


def long_ar1(table):
    subject, days = pd.factorize(table["Subject"])[0], table["Days"].to_numpy()
    with pm.Model() as model:
        mean = pm.Normal("b", pm.Flat("intercept"), pm.HalfNormal("sd", 50), shape=18)[subject] + pm.Flat("Days") * days
        correlation = pm.Uniform("rho", -1, 1) ** np.abs(days[:, None] - days) * (subject[:, None] == subject)
        pm.MvNormal("y", mean, cov=pm.HalfNormal("sigma", 50) ** 2 * correlation, observed=table["Reaction"])
    return model


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.slow
def test_autoregressive_errors(layout, dataset):
    shuffled = dataset("sleepstudy").sample(frac=1, random_state=0)
    fit = pmcheck.fit(sleepstudy_ar1.model() if layout == "wide" else long_ar1(shuffled))
    assert fit.loglik == pytest.approx(-872.41504, abs=0.005)
    assert fit.params[["intercept", "Days", "rho"]].to_numpy() == pytest.approx(
        [252.78857, 10.466884, 0.641424], rel=1e-3
    )
    assert fit.params[["sd", "sigma"]].to_numpy() ** 2 == pytest.approx([949.90441, 1367.61301], rel=2e-3)
    report = pmcheck.check(fit, bootstrap=9, random_seed=0, cores=1)
    assert report.n_failed == 0 and "serial" in report.skipped
    # By nlme's estimates, a subject's weighted mean residual is normal around its effect.
    days = np.arange(10)
    weights = np.linalg.solve(1367.61301 * 0.641424 ** np.abs(days[:, None] - days), np.ones(10))
    residuals = dataset("sleepstudy")["Reaction"].to_numpy().reshape(18, 10) - 252.78857 - 10.466884 * days
    means, error = (residuals @ weights / weights.sum())[:, None], 1 / weights.sum()
    b = stats.norm.ppf((np.arange(1000) + 0.5) / 1000, 0, np.sqrt(949.90441))
    delta = (stats.norm.pdf(means, b, np.sqrt(error)) / stats.norm.pdf(means, 0, np.sqrt(error + 949.90441))).mean(
        axis=0
    )
    assert report.table.loc["gradient", "statistic"] == pytest.approx(np.mean((delta - 1) ** 2), rel=0.01)


@pytest.mark.parametrize(("nodes", "deviance"), [(25, 1247.851), (50, 1247.815)])
def test_fixed_node_counts(nodes, deviance, formula_fit):
    fit = formula_fit("toenail", "y ~ treat*month + (1|id)", "bernoulli", nodes=nodes)
    assert fit.nodes == nodes and -2 * fit.loglik == pytest.approx(deviance, abs=0.005)


def test_laplace_on_toenail(formula_fit):
    fit = formula_fit("toenail", "y ~ treat*month + (1|id)", "bernoulli", nodes=1)
    assert fit.integration == "laplace" and -2 * fit.loglik == pytest.approx(1252.6, abs=0.1)


def test_a_pilot_fit_to_some_of_many_clusters_changes_nothing(monkeypatch):
    model = pmcheck.from_formula(scale.FORMULA, scale.continuous(700), "bernoulli")
    whole = pmcheck.fit(model)
    monkeypatch.setattr("pmcheck.estimation.estimate.PILOT", 100)
    piloted = pmcheck.fit(model)
    assert piloted.nodes == whole.nodes and piloted.loglik == pytest.approx(whole.loglik, abs=1e-4)
    assert ((piloted.params - whole.params) / whole.summary()["se"]).abs().max() < 0.002
