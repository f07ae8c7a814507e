"""Other laws for the response: each against the same model from a formula, and their means against SciPy."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pmcheck
from benchmarks.evidence.verdicts import groupings, harm, spellings
from pmcheck.graph.evaluate.program import Program
from pmcheck.inputs.censoring import censored_mean

pytestmark = [pytest.mark.filterwarnings("ignore")]
LABELS = {"a ceiling": "censoring", "a hurdle": "hurdle gamma"}


def table(name):
    rng = np.random.default_rng([0, 1])  # another stream than the design's
    data = spellings.table("gaussian", {}, 70)
    eta = 0.3 * data["group"] + 0.5 * data["x"] + 0.8 * rng.normal(size=70)[data["id"]]
    return data.assign(y=(harm.LAWS[name][0] if name in harm.LAWS else harm.NORMAL[name])(eta.to_numpy(), rng) * 1.0)


CASES = [
    pytest.param(name, style, marks=[pytest.mark.exhaustive] * bool((k - s) % 3))
    for k, name in enumerate(harm.LAWS)
    for s, style in enumerate(spellings.STYLES)
]


@pytest.mark.parametrize(("name", "style"), CASES)
@pytest.mark.slow
def test_a_normal_model_gets_the_true_law(quick_check, monkeypatch, name, style):
    monkeypatch.setattr("pmcheck.bayes.predictive.DRAWS", 100)
    data = table(name)
    model = spellings.written(style, data)
    report = quick_check(model, ["response", "error_variance"] if name == "binomial" else "response")
    first = report.findings[0]
    assert first.weighed.rival.label == LABELS.get(name, name)
    _, left, family = harm.LAWS[name]
    zeros = ", ziformula = ~ group + w + t + x" * (name == "a hurdle")
    true = pmcheck.fit(pmcheck.from_formula(f"{left} ~ group + w + t + x + (1 | id), family = {family}{zeros}", data))
    rebuilt = pmcheck.fit(pmcheck.widen(model, json.loads(json.dumps(first.to_dict()))))
    assert (rebuilt.loglik, rebuilt.n_params) == (pytest.approx(true.loglik, abs=0.01), true.n_params)
    if style != "by hand":
        exec(first.code, names := {"data": data})
        assert pmcheck.fit(names["model"]).loglik == pytest.approx(true.loglik, abs=0.01)
    if style == "formula":
        assert pmcheck.fit(pmcheck.from_formula(first.formula, data)).loglik == pytest.approx(true.loglik, abs=0.01)
    # The mean response is the user's own under every law, so its average effects stay near those of least squares.
    assert report.impact["average_shift"].abs().max() < 2.5
    mode = pmcheck.fit(first.to_model(), estimator="map")
    assert mode.loglik > true.loglik - 0.5  # the new priors are weak
    assert mode.predict(idata=mode.to_arviz(10, 1, 0))["estimate"].mean() == pytest.approx(data["y"].mean(), rel=0.1)


@pytest.mark.parametrize(
    ("spelling", "unit"), [("precision", 1e-6), ("logarithm", 1e6), ("uniform", 1e-6), ("cholesky", 1e6)]
)
def test_the_new_priors_forget_the_old_unit(quick_check, spelling, unit):
    data = table("lognormal")
    x, g, y = data["x"].to_numpy() * 100, data["id"].to_numpy(), data["y"].to_numpy() * unit
    y = y * np.exp(0.003 * x * np.cos(g) * (spelling == "cholesky"))
    with pm.Model() as model:
        size = 30 * unit
        if spelling == "cholesky":
            chol = pm.LKJCholeskyCov("sd", n=2, eta=2, sd_dist=pm.HalfNormal.dist([size, size / 100]))[0]
            u = pm.Normal("u", shape=(70, 2)) @ chol.T
            effects = u[g, 0] + u[g, 1] * x
        else:
            sd = {
                "precision": lambda: pm.Gamma("sd", 1, size**2) ** -0.5,
                "logarithm": lambda: pm.math.exp(pm.Normal("sd", np.log(size), 1)),
                "uniform": lambda: pm.Uniform("sd", 0, 5 * size),
            }[spelling]()
            effects = pm.Normal("u", 0, sd, shape=70)[g]
        mean = pm.TruncatedNormal("a", size, size, lower=0) + pm.Normal("b", 0, size / 100) * x + effects
        pm.Normal("y", mean, pm.HalfNormal("sigma", size), observed=y)
    wider = quick_check(model, "response").findings[0].to_model()
    ml, mode = (pmcheck.fit(wider, estimator=estimator) for estimator in ("ml", "map"))
    assert ml.params["b"] == pytest.approx(0.0025, abs=0.001) and mode.loglik > ml.loglik - 0.5


def test_grades_are_not_patched_with_a_density_that_spikes_at_them(quick_check):
    """Skew-normal errors at their limit put a high density on the top grade, which is no probability."""
    assert quick_check(spellings.written("formula", table("ordinal"))).findings[0].weighed.rival.label == "ordinal"


@pytest.mark.parametrize("name", ["a ceiling", "a hurdle", "lognormal", "beta"])
def test_a_model_with_another_law_is_widened_again(quick_check, name):
    data = table(name)
    _, left, family = harm.LAWS[name]
    model = pmcheck.from_formula(f"{left} ~ t + (1 | id), family = {family}", data)
    first = quick_check(model, "curve", covariates=data[["x"]]).findings[0]
    wider = pmcheck.fit(pmcheck.from_formula(first.formula, data))
    assert first.gain > 5 and first.wider_fit().loglik == pytest.approx(wider.loglik, abs=0.01)


def test_crossed_counts_that_are_fitted_as_normal(quick_check):
    rng = np.random.default_rng(0)
    design = groupings.crossed(rng)
    y = groupings.responses(design, "poisson", {}, rng)
    first = quick_check(design.fit("gaussian", y), "response").findings[0]
    assert first.formula.endswith("family = poisson, link = log")
    assert first.weighed.wider.loglik == pytest.approx(design.fit("poisson", y).loglik, abs=0.01)


def test_counts_with_a_ceiling_keep_their_law(quick_check):
    data = table("Poisson")
    data["y"] = np.minimum(
        np.random.default_rng(1).poisson(np.exp(2.3 + 0.3 * data["x"] + 0.3 * np.sin(data["id"]))), 14
    )
    first = quick_check(pmcheck.from_formula("y ~ x + (1 | id)", data, "poisson"), "response").findings[0]
    assert first.formula == "censored(y, upper = 14) ~ x + (1 | id)"


@pytest.mark.parametrize("name", harm.NORMAL)
def test_a_normal_response_with_another_fault_keeps_its_law(quick_check, name):
    data = table(name)
    data["y"] += np.round(data["y"].std() * data["t"] * np.cos(data["id"]))
    assert quick_check(spellings.written("formula", data)).findings[0].kind == "slope"


def test_a_rare_event_that_is_fitted_as_normal_is_judged_by_its_chance(quick_check):
    """The normal density of these responses exceeds 1, so no probability could beat it."""
    data = table("Poisson")
    data["y"] = np.random.default_rng(0).binomial(1, special.expit(-4 + 1.5 * data["x"] + np.cos(data["id"])))
    report = quick_check(pmcheck.from_formula("y ~ x + (1 | id)", data), "response")
    assert report.fit.loglik > report.rivals["loglik"][0] and "family = binomial" in report.findings[0].formula


@pytest.mark.parametrize(
    ("law", "same", "bounds"),
    [
        (lambda: pm.Normal.dist(1.0, 2.0), stats.norm(1, 2), (0, 2)),
        (lambda: pm.StudentT.dist(4.0, mu=1.0, sigma=2.0), stats.t(4, 1, 2), (-np.inf, 2)),
        (lambda: pm.LogNormal.dist(0.5, 0.75), stats.lognorm(0.75, scale=np.exp(0.5)), (1, np.inf)),
        (lambda: pm.Gamma.dist(3.0, 2.0), stats.gamma(3, scale=0.5), (0.5, 2)),
        (lambda: pm.Beta.dist(3.0, 2.0), stats.beta(3, 2), (0.25, 0.75)),
        (lambda: pm.Poisson.dist(4.0), stats.poisson(4), (2, 5)),
        (lambda: pm.NegativeBinomial.dist(n=3.0, p=0.25), stats.nbinom(3, 0.25), (-np.inf, 7)),
    ],
)
def test_the_mean_of_a_censored_law(law, same, bounds):
    (mean,) = Program([], [censored_mean(law(), *map(float, bounds))])()
    assert mean == pytest.approx(same.expect(lambda y: np.clip(y, *bounds)), rel=1e-5)


def test_a_lognormal_formula_is_the_normal_one_of_the_logarithm():
    data = table("lognormal")
    ours = pmcheck.fit(pmcheck.from_formula("y ~ x + (1 | id)", data, "lognormal"))
    logged = pmcheck.fit(pmcheck.from_formula("log(y) ~ x + (1 | id)", data))
    assert ours.loglik == pytest.approx(logged.loglik - np.log(data["y"]).sum(), abs=1e-6)


@pytest.mark.parametrize(
    ("left", "family", "message"),
    [
        ("censored(y)", "gaussian", "Give numbers for its bounds"),
        ("censored(y, 3)", "gaussian", "Give numbers for its bounds"),
        ("censored(y, upper = x)", "gaussian", "Give numbers for its bounds"),
        ("censored(y, upper = 3)", "gaussian", "stay within its upper bound of 3"),
        ("censored(y, upper = 9)", "ordinal", "cannot be censored"),
    ],
)
def test_bad_censoring_is_refused(left, family, message):
    data = pd.DataFrame({"y": [1, 2, 5, 4], "x": [0, 1, 0, 1], "id": [0, 0, 1, 1]})
    with pytest.raises(pmcheck.DataError, match=message):
        pmcheck.from_formula(f"{left} ~ 1 + (1 | id)", data, family)


@pytest.mark.slow
def test_uneven_grades_get_an_ordinal_law_and_keep_their_own_scale(quick_check):
    data = table("ordinal")
    data["y"] = np.array([1, 2, 2.5, 7, 20])[data["y"].astype(int) - 1]
    first = quick_check(spellings.written("formula", data), "response").findings[0]
    assert first.weighed.rival.label == "ordinal"
    for fit in (first.wider_fit(), pmcheck.fit(pmcheck.from_formula(first.formula, data))):
        idata = fit.to_arviz(20, 1, 0)
        assert fit.predict(idata=idata)["estimate"].mean() == pytest.approx(data["y"].mean(), rel=0.1)
        assert set(fit.predict(data[:5], kind="response", idata=idata)["upper"]) <= set(data["y"])
