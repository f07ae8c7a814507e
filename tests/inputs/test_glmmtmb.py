"""Weights, further formulas and families, against lme4 and glmmTMB. r/likelihoods.R made the reference values."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from typer.testing import CliRunner

import pmcheck
from pmcheck import DataError, DataWarning, from_formula
from pmcheck.cli import app
from pmcheck.graph.evaluate.program import Program
from pmcheck.inputs import laws

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.BoundaryWarning")

COUNTS = pd.read_csv("models/data/salamander_counts.csv")
HERDS = pd.read_csv("models/data/cbpp.csv")
SLEEP = pd.read_csv("models/data/sleepstudy.csv").iloc[lambda table: (table.index + 1) % 7 != 0]
NOISE = np.random.default_rng(0).normal(size=(2, len(SLEEP)))
UNEVEN = SLEEP.assign(w=np.exp(NOISE[0]), y=SLEEP.Subject % 5 + NOISE[1] * 2.0 ** (SLEEP.Subject % 3))
TABLES = {
    "sleepstudy": SLEEP,
    "cbpp": HERDS,
    "salamander_counts": COUNTS,
    "positive_counts": COUNTS[COUNTS["count"] > 0],
}
CASES = json.loads((Path(__file__).parent / "r" / "likelihoods.json").read_text())
DAYS = "Reaction ~ Days + (1 | Subject)"
SITES = "count ~ mined + (1 | site)"


def named(fit, name):
    return fit.params[fit.params.index.str.startswith(f"{name}[")].tolist()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"])
def test_the_likelihood_and_the_coefficients_are_rs(case):
    options = {"lmer": {}, "reml": {"estimator": "reml"}}.get(case["by"], {"nodes": 1})
    fit = pmcheck.fit(from_formula(case["formula"], TABLES[case["table"]]), **options)
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)
    assert named(fit, "beta") == pytest.approx(case["beta"], abs=1e-3)
    if "psi" in fit.params:
        assert np.log(1 / fit.params["psi"] - 1) == pytest.approx(case["beta_zi"][0], abs=1e-3)
    else:
        assert named(fit, "beta_zi") == pytest.approx(case["beta_zi"], abs=1e-3)
    slopes = np.diff(case["beta_disp"]) if "~0 +" in case["formula"] else case["beta_disp"][1:]
    assert named(fit, "beta_disp") == pytest.approx(slopes, abs=1e-3)
    assert fit.hierarchy.unsimulable is None


def test_weights_may_be_a_name_an_expression_or_numbers_and_drop_their_missing_rows():
    data = SLEEP.assign(**{"n/2": np.where(SLEEP.index == 3, np.nan, 1.0 + SLEEP.Days)})
    expected = pmcheck.fit(from_formula(DAYS, data.drop(3), weights="1 + Days")).loglik
    for weights in ("n/2", "7 * `n/2`", data["n/2"], data["n/2"].tolist()):
        with pytest.warns(DataWarning, match="Dropped 1 of"):
            assert pmcheck.fit(from_formula(DAYS, data, weights=weights)).loglik == pytest.approx(expected)


def test_rounded_proportions_give_their_counts():
    data = HERDS.assign(share=(HERDS.incidence / HERDS["size"]).round(2))
    model = from_formula("share ~ period + (1 | herd)", data, "binomial", weights="size")
    assert model.rvs_to_values[model["share"]].data.tolist() == HERDS.incidence.tolist()


def test_simulated_rows_have_the_variance_that_their_weights_say():
    fit = pmcheck.fit(from_formula(DAYS, SLEEP, weights="4^(Days > 4)"))
    draws = np.array([fit.simulate(random_seed=seed) for seed in range(300)])
    steps = np.diff(draws).var(axis=0)  # the subject's effect cancels between one day and the next
    day = np.where(np.diff(SLEEP.Days) == 1, SLEEP.Days[:-1], np.nan)
    assert steps[day < 4].mean() == pytest.approx(2 * fit.params["sigma"] ** 2, rel=0.05)
    assert steps[day > 4].mean() == pytest.approx(2 * fit.params["sigma"] ** 2 / 4, rel=0.05)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (lambda: pm.Poisson.dist(1e-9), stats.poisson(1e-9)),
        (lambda: pm.Poisson.dist(2.5), stats.poisson(2.5)),
        (lambda: pm.NegativeBinomial.dist(n=1e-6, p=0.3), stats.nbinom(1e-6, 0.3)),
        (lambda: pm.NegativeBinomial.dist(n=2.5, p=0.6), stats.nbinom(2.5, 0.6)),
        (lambda: pm.Binomial.dist(7, 0.2), stats.binom(7, 0.2)),
    ],
)
def test_counts_past_a_hurdle_are_drawn_from_their_law_however_rare_they_are(law, reference):
    hurdle = pm.distributions.shape_utils.change_dist_size(laws.truncated(law(), 0.8), (40_000,))
    draws, mean = Program([], [hurdle, hurdle.owner.inputs[2]])(rng=np.random.default_rng(0))
    expected = [0.2, *(0.8 * reference.pmf(np.arange(1, 6)) / reference.sf(0))]
    assert np.bincount(draws, minlength=6)[:6] / len(draws) == pytest.approx(expected, abs=0.01)
    assert np.ravel(mean)[0] == pytest.approx(0.8 * reference.mean() / reference.sf(0), rel=1e-5)


@pytest.mark.parametrize(
    ("table", "formula", "message"),
    [
        (SLEEP, f"{DAYS}, weights = Days", "Weights must be positive, but `Days` is 0 in row 1"),
        (SLEEP, f"{DAYS}, weights = Dayz", "no column `Dayz`"),
        (SLEEP, f"{DAYS}, REML = FALSE", "followed by `REML = FALSE`"),
        (SLEEP, f"{DAYS}, dispformula = y ~ Days", "dispformula must be a formula without a response"),
        (SLEEP, f"{DAYS}, dispformula = ~ 0 + Days", "needs an intercept"),
        (SLEEP, f"{DAYS}, dispformula = ~ 0", "needs an intercept"),
        (SLEEP, f"{DAYS}, dispformula = ~ Days +", "In dispformula: The formula ends"),
        (SLEEP, f"{DAYS}, dispformula = ~ Reaction", "on both sides"),
        (SLEEP, f"{DAYS}, dispformula = ~ log(Reaction)", "on both sides"),
        (SLEEP, f"{DAYS}, ziformula = ~ 1", "gaussian family takes no ziformula"),
        (SLEEP, f"{DAYS}, family = hurdle_gamma", "never zero"),
        (SLEEP, f"{DAYS}, family = truncated_gamma", "Unknown family"),
        (SLEEP, f"{DAYS}, family = Gamma(log), link = inverse", "Give one link"),
        (COUNTS, f"{SITES}, family = poisson, weights = sample", "poisson family takes no weights"),
        (COUNTS, f"{SITES}, family = poisson, dispformula = ~ mined", "has no dispersion"),
        (COUNTS, f"{SITES}, family = truncated_poisson", "above zero, unless there is a ziformula"),
        (COUNTS, f"{SITES}, family = zip, ziformula = ~ 0", "allows no further zeros"),
        (COUNTS, "count > 0 ~ (1 | site), family = betabinomial", "several trials"),
        (COUNTS, "count > 0 ~ (1 | site), family = binomial, ziformula = ~ 1", "several trials"),
        (COUNTS, "count > 0 ~ (1 | site), family = binomial, weights = sample", "count repeated rows"),
        (HERDS, "incidence ~ (1 | herd), family = binomial, weights = size", "be a proportion"),
        (HERDS, "incidence / size ~ (1 | herd), family = binomial, weights = size + 1", "whole number of successes"),
        (HERDS, "incidence / size ~ (1 | herd), family = binomial", "trials as weights"),
        (HERDS, "cbind(incidence, size) ~ (1 | herd), family = binomial, weights = size", "takes no weights"),
    ],
)
def test_a_refusal_names_its_cause(table, formula, message):
    with pytest.raises(DataError, match=message):
        from_formula(formula, table)


@pytest.mark.parametrize(("weights", "message"), [([1, 2], "each of the"), (SLEEP.Reaction[::-1], "another index")])
def test_weights_that_may_belong_to_other_rows_are_refused(weights, message):
    with pytest.raises(DataError, match=message):
        from_formula(DAYS, SLEEP, weights=weights)


@pytest.mark.parametrize(
    ("table", "formula", "options", "kind", "change"),
    [
        (HERDS, "incidence / size ~ 1 | herd", {"family": "binomial(probit)", "weights": "size"}, "dispersion",
         "family = betabinomial, link = probit"),
        (HERDS, "cbind(incidence, size - incidence) ~ 1 | herd", {"family": "binomial"}, "zeros",
         "(1 | herd), ziformula = ~ 1"),
        (COUNTS, SITES, {"family": "truncated_poisson", "ziformula": "~ ."}, "dispersion",
         "family = hurdle_negativebinomial, ziformula = ~ mined + (1 | site)"),
        (COUNTS, "count ~ 1 | site", {"family": "poisson", "ziformula": "~ mined"}, "dispersion",
         "family = zero_inflated_negativebinomial"),
        (TABLES["positive_counts"], SITES, {"family": "nbinom2"}, "zeros", "family = truncated_negativebinomial"),
        (UNEVEN, DAYS, {"weights": "w^2"}, "error_variance", "dispformula = ~ log(w^2)"),
        (SLEEP, DAYS, {"dispformula": "~ offset(-Days / 4)"}, "error_variance", "~ offset(-Days / 4) + Days"),
        (SLEEP.rename(columns={"Days": "h/24"}), "Reaction ~ log(`h/24` + 1) + (1 | Subject)", {"dispformula": "~ 1"},
         "slope", "(log(`h/24` + 1) | Subject)"),
        (UNEVEN, "y ~ Days + (1 | Subject)", {}, "error_variance", "dispformula = ~ (1 | Subject)"),
    ],
)  # fmt: skip
def test_the_advice_pasted_into_the_same_call_gives_the_gain(quick_check, table, formula, options, kind, change):
    fit = pmcheck.fit(from_formula(formula, table, **options))
    first = quick_check(fit, kind).findings[0]
    pasted = first.advice.partition("As a formula: ")[2]
    assert pasted == first.formula and pasted.endswith(change)
    wider = pmcheck.fit(from_formula(pasted, table, **options))
    assert wider.loglik - fit.loglik == pytest.approx(first.gain, abs=0.02)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ DOY + (1 | site)", {"family": "hurdle_poisson", "ziformula": "~ 1 + (1 | site)"}),
        ("count ~ 1 | site", {"family": "poisson", "ziformula": "~ DOY"}),
        ("count ~ (DOY | site)", {"dispformula": "~ (1 | site)"}),
    ],
)
def test_the_checks_read_the_predictor_of_the_mean(formula, options):
    from pmcheck.graph.read.model import read_model
    from pmcheck.hierarchy.mean import loadings

    hierarchy = read_model(from_formula(formula, COUNTS, **options))
    theta = 1.0 * (np.array(hierarchy.parameters.names) == "beta[Intercept]")
    assert loadings(hierarchy, theta, hierarchy.predictor)[:, -1] == pytest.approx(1)


def test_the_dispersions_terms_are_no_fixed_effects(quick_check):
    report = quick_check(from_formula(DAYS, SLEEP, dispformula="~ Days"), "slope")
    assert list(report.impact.index) == ["beta[Intercept]", "beta[Days]"]


@pytest.mark.parametrize("name", ["row", "ward/bed", "sigma"])
def test_a_grouping_keeps_its_name_where_its_dimension_cannot(quick_check, name):
    model = from_formula(f"Reaction ~ Days + (1 | `{name}`)", SLEEP.rename(columns={"Subject": name}))
    first = quick_check(model, "slope").findings[0]
    assert first.grouping == name and f"`{name}`" in first.description
    assert first.wider_fit().hierarchy.grouping == name


@pytest.mark.slow
def test_the_command_line_takes_flags_and_a_findings_formula():
    def run(formula):
        flags = ["--family", "poisson", "--ziformula", "~ mined", "--test", "dispersion", "--bootstrap", "0"]
        command = ["check", "models/data/salamander_counts.csv", "--formula", formula, *flags, "--json", "-"]
        return json.loads(CliRunner().invoke(app, [*command, "--seed", "1", "--cores", "1"]).stdout)

    before = run(SITES)
    first = before["findings"][0]
    assert run(first["formula"])["fit"]["loglik"] - before["fit"]["loglik"] == pytest.approx(first["gain"], abs=0.02)
