"""Features where they meet: likelihood × structure × family of the effects × operation.

Each cell works, or is refused for a reason that the manual gives. The data are drawn from the model that is fitted,
except that every third model lacks a square, so that there is something to mend. The ten cells of a model share its fit
and results, so run them in one process, in order.
"""

import functools
import html
import itertools
import json
import re
import warnings
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pmcheck

pytestmark = pytest.mark.usefixtures("small_pools")

CLUSTERS, ROWS, TRIALS = 36, 6, 8
QUIET = {"random_seed": 0, "cores": 1, "progressbar": False}


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr("pmcheck.bayes.predictive.DRAWS", 400)
    monkeypatch.setattr("pmcheck.bayes.predictive.THETAS", {"mean": 40, "response": 20})


def truncated(law, rng):
    return law.ppf(law.cdf(0) + law.sf(0) * rng.uniform(size=law.mean().shape))


def beta(eta, kappa, rng):
    return rng.beta(special.expit(eta) * kappa, special.expit(-eta) * kappa)


def gamma(eta, shape, rng):
    return rng.gamma(shape, np.exp(eta) / shape)


def kept(eta, rng):
    return rng.uniform(size=len(eta)) < 0.75


COUNTED = f"cbind(y, {TRIALS} - y)"
# The left side, the family, and a draw given the predictor and a factor on the rows' dispersion.
LIKELIHOODS = {
    "gaussian": ("y", "gaussian", lambda eta, s, rng: rng.normal(eta, 0.6 * s)),
    "bernoulli": ("y", "bernoulli", lambda eta, s, rng: rng.binomial(1, special.expit(2 * eta))),
    "poisson": ("y", "poisson", lambda eta, s, rng: rng.poisson(np.exp(1 + eta))),
    "t": ("y", "t", lambda eta, s, rng: eta + 0.5 * s * rng.standard_t(4, len(eta))),
    "beta": ("y", "beta", lambda eta, s, rng: beta(1 + eta, 20 * s, rng)),
    "gamma": ("y", 'Gamma(link = "log")', lambda eta, s, rng: gamma(eta, 5 * s, rng)),
    "probit": (COUNTED, 'binomial(link = "probit")', lambda eta, s, rng: rng.binomial(TRIALS, special.ndtr(eta))),
    "ordinal": ("y", "ordinal", lambda eta, s, rng: np.digitize(rng.logistic(2 * eta), [-1.5, 0, 1.5])),
    "zip": ("y", "zero_inflated_poisson", lambda eta, s, rng: kept(eta, rng) * rng.poisson(np.exp(1.5 + eta))),
    "nbinom2": ("y", "negativebinomial", lambda eta, s, rng: rng.poisson(gamma(1.5 + eta, 4 * s, rng))),
    "lognormal": ("y", "lognormal", lambda eta, s, rng: rng.lognormal(eta, 0.5 * s)),
    "censored": ("censored(y, lower = -0.7)", "gaussian", lambda eta, s, rng: rng.normal(eta, 0.6 * s).clip(-0.7)),
    "betabinomial": (COUNTED, "betabinomial", lambda eta, s, rng: rng.binomial(TRIALS, beta(1.5 * eta, 8 * s, rng))),
    "hurdle_gamma": ("y", 'hurdle_gamma(link = "log")', lambda eta, s, rng: kept(eta, rng) * gamma(eta, 5 * s, rng)),
    "truncated": ("y", "truncated_poisson", lambda eta, s, rng: truncated(stats.poisson(np.exp(1 + eta)), rng)),
}
# The formula's effects, the one that the family changes if not all, and what the effects add to the predictor beside
# the intercepts u of `id`.
STRUCTURES = {
    "intercept": ("(1 | id)", None, lambda d, u, v: 0),
    "slope": ("(x | id)", None, lambda d, u, v: 0.5 * d.x * (0.3 * u + v)[d.id]),
    "nested": ("(1 | id) + (1 | site)", "id", lambda d, u, v: 0.6 * v[d.site]),
    "crossed": ("(1 | id) + (1 | item)", "id", lambda d, u, v: 0.5 * v[d["item"]]),
    "independent": ("(x || id)", "Intercept", lambda d, u, v: 0.5 * d.x * v[d.id]),
    "scale": ("(1 | id), dispformula = ~ (1 | id)", "z_id", lambda d, u, v: 0),
}
FAMILIES = {
    "normal": lambda rng: rng.normal(size=CLUSTERS),
    "t": lambda rng: rng.standard_t(5, CLUSTERS) * np.sqrt(3 / 5),
    "mixture(2)": lambda rng: rng.normal(rng.choice([-0.9, 0.9], CLUSTERS), np.sqrt(0.19)),
    "skewnormal": lambda rng: stats.zscore(stats.skewnorm(4).rvs(CLUSTERS, random_state=rng)),
    "snp(1)": lambda rng: rng.choice([-1, 1], CLUSTERS) * np.sqrt(rng.chisquare(3, CLUSTERS) / 3),
    "exponential": lambda rng: rng.exponential(size=CLUSTERS) - 1,
    "npmle": lambda rng: rng.choice([-1, 0, 1], CLUSTERS) * np.sqrt(1.5),
}


@dataclass(frozen=True)
class Case:
    likelihood: str
    structure: str
    family: str
    curved: bool = False

    def __str__(self):
        return f"{self.likelihood}-{self.structure}-{self.family}" + "-curved" * self.curved


CASES = [
    Case("betabinomial", "intercept", "normal"),
    Case("censored", "intercept", "npmle"),
    Case("ordinal", "intercept", "exponential"),
    Case("bernoulli", "intercept", "snp(1)", curved=True),
    Case("probit", "intercept", "skewnormal"),
    Case("censored", "slope", "t"),
    Case("zip", "slope", "normal"),
    Case("lognormal", "slope", "mixture(2)", curved=True),
    Case("gamma", "slope", "skewnormal", curved=True),
    Case("hurdle_gamma", "slope", "snp(1)"),
    Case("poisson", "nested", "mixture(2)", curved=True),
    Case("betabinomial", "nested", "t", curved=True),
    Case("nbinom2", "nested", "normal"),
    Case("ordinal", "nested", "snp(1)"),
    Case("bernoulli", "nested", "exponential"),
    Case("hurdle_gamma", "crossed", "skewnormal"),
    Case("truncated", "crossed", "mixture(2)"),
    Case("gamma", "crossed", "t"),
    Case("beta", "crossed", "normal", curved=True),
    Case("t", "crossed", "npmle"),
    Case("gaussian", "independent", "snp(1)"),
    Case("poisson", "independent", "skewnormal", curved=True),
    Case("zip", "independent", "mixture(2)", curved=True),
    Case("truncated", "independent", "t"),
    Case("probit", "independent", "normal"),
    Case("gaussian", "scale", "exponential"),
    Case("beta", "scale", "snp(1)", curved=True),
    Case("lognormal", "scale", "normal"),
    Case("nbinom2", "scale", "mixture(2)"),
    Case("t", "scale", "t", curved=True),
]


def table(case):
    rng = np.random.default_rng(zlib.crc32(str(case).encode()))
    cluster = np.repeat(np.arange(CLUSTERS), ROWS)
    items = np.concatenate([rng.choice(12, ROWS, replace=False) for _ in range(CLUSTERS)])
    d = pd.DataFrame({"id": cluster, "site": cluster // 3, "item": items, "arm": cluster % 2})
    d["x"] = rng.uniform(-1.5, 1.5, len(d))
    u, v = (FAMILIES[name](rng) for name in (case.family, case.family if case.structure == "slope" else "normal"))
    eta = 0.4 * d.x + 0.3 * d.arm + 0.6 * u[d.id] + STRUCTURES[case.structure][2](d, u, v)
    eta -= 0.8 * case.curved * (d.x**2 - 0.75)
    spread = np.exp(0.5 * v[d.id]) if case.structure == "scale" else 1.0
    return d.assign(y=LIKELIHOODS[case.likelihood][2](eta.to_numpy(), spread, rng))


class Results:
    """One model, and what has been computed from it."""

    def __init__(self, case):
        left, family, _ = LIKELIHOODS[case.likelihood]
        self.case = case
        self.data = table(case)
        formula = f"{left} ~ x + arm + {STRUCTURES[case.structure][0]}, family = {family}"
        self.model = pmcheck.from_formula(formula, self.data)
        self.family = case.family
        if (effect := STRUCTURES[case.structure][1]) and case.family != "normal":
            name, _, order = case.family.rstrip(")").partition("(")
            self.family = f"{name}({order}{', ' * bool(order)}effect={effect!r})"

    @functools.cached_property
    def fit(self):
        return pmcheck.fit(self.model, re_family=self.family, random_seed=0, progressbar=False)

    @functools.cached_property
    def report(self):
        return pmcheck.check(self.fit, bootstrap=0, **QUIET)

    @functools.cached_property
    def mending(self):
        return pmcheck.mend(self.fit, max_steps=1, **QUIET)

    @functools.cached_property
    def comparison(self):
        return pmcheck.compare(self.model, list(dict.fromkeys(["normal", self.family])), **QUIET)

    @functools.cached_property
    def sensitivity(self):
        return pmcheck.sensitivity(self.fit, re_families=[self.family], **QUIET)

    def pages(self):
        """The report, and whichever other results the earlier cells have made."""
        return [
            self.report,
            *(vars(self)[name] for name in ("mending", "comparison", "sensitivity") if name in vars(self)),
        ]


results = functools.lru_cache(maxsize=1)(Results)


def are_probabilities(values):
    return bool(np.all((np.asarray(values, float) >= 0) & (np.asarray(values, float) <= 1)))


def are_intervals(frame):
    ends = frame[["lower", "estimate", "upper"]].to_numpy(float)
    return len(ends) > 0 and np.isfinite(ends).all() and (np.diff(ends) >= 0).all()


def check(found):
    report = found.report
    assert found.fit.converged and report.verdict and 0 < report.p_value <= 1
    assert are_probabilities(report.table.p_value.dropna())
    if found.case.curved:
        assert ("curve", "x") in [(finding.kind, finding.covariate) for finding in report.findings]
    else:
        assert report.p_value > 0.01 / len(CASES)  # all the correct models together fail this once in a hundred


def mend(found):
    mending = found.mending
    assert mending.stopped and mending.code and mending.equations
    assert mending.steps.loglik.iloc[0] == pytest.approx(found.fit.loglik, abs=0.01)
    assert (np.diff(mending.steps.loglik) > 0).all()
    assert mending.report.fit.loglik == pytest.approx(mending.steps.loglik.iloc[-1], abs=0.01)
    if found.case.curved:
        assert mending.steps.kind.iloc[-1] == "curve"


def compare(found):
    comparison = found.comparison
    loglik = comparison.table.loglik
    assert found.fit.loglik == pytest.approx(loglik.iloc[-1], abs=0.1)
    assert comparison.table.weight.sum() == pytest.approx(1)
    if found.case.family != "exponential":  # the others contain the normal law
        assert loglik.iloc[-1] > loglik.iloc[0] - 0.1


def sample(found):
    posterior = found.fit.sample(draws=40, tune=60, chains=1, **QUIET).posterior
    assert all(np.isfinite(posterior[name]).all() for name in posterior.data_vars)
    slope = posterior["beta"].to_numpy()[0, :, -2]
    estimate, se = found.fit.summary().loc["beta[x]", ["estimate", "se"]]
    assert abs(slope.mean() - estimate) < 2 * se and se / 3 < slope.std() < 3 * se


def predict(found):
    fitted = found.fit.predict(random_seed=0)
    assert are_intervals(fitted) and np.corrcoef(fitted.estimate, found.data.y)[0, 1] > 0.3
    rows = found.data.iloc[[0, 50, 100]].drop(columns="y")
    again = found.fit.predict(rows, random_seed=0)
    assert (abs(again.estimate - fitted.estimate[rows.index]) < 0.1 * (again.upper - again.lower)).all()
    assert are_intervals(found.fit.predict(rows.assign(id=999), kind="response", random_seed=0))


def residuals(found):
    rows = pmcheck.residuals(found.fit, progressbar=False).rows
    assert rows.observed.tolist() == pytest.approx(found.data.y.tolist())
    assert are_probabilities(rows["quantile"])
    assert found.case.curved or stats.kstest(rows["quantile"], "uniform").pvalue > 0.01 / len(CASES)


def influence(found):
    clusters = pmcheck.influence(found.fit, refits=1, bootstrap=2, progressbar=False)
    assert len(clusters) == found.data["site" if found.case.structure == "nested" else "id"].nunique()
    assert np.isfinite(clusters.cooks_distance).all() and (clusters.cooks_distance >= 0).all()
    assert are_probabilities(clusters.p_value)
    one_step = clusters["beta[x]"][~clusters.refitted]
    se = found.fit.summary().loc["beta[x]", "se"]
    assert se / 3 < np.sqrt((clusters["beta[x]"] ** 2).sum()) < 3 * se and one_step.notna().all()  # the jackknife


def sensitivity(found):
    answer = found.sensitivity
    assert answer.verdict and are_intervals(answer.table) and are_intervals(answer.overall)
    assert are_probabilities(answer.models.p_value.dropna())


def to_html(found):
    pages = [result.to_html() for result in found.pages()]
    assert all(page.rstrip().endswith("</html>") and not re.search(r">\s*nan\s*<", page, re.I) for page in pages)
    assert found.report.verdict.split(".")[0].split("`")[0] in html.unescape(pages[0])


def to_json(found):
    saved = [result.to_dict() for result in found.pages()]
    assert json.loads(json.dumps(saved, allow_nan=False)) == saved
    assert {each["format"] for each in saved} == {1} and saved[0]["p_value"] == found.report.p_value


OPERATIONS = [check, mend, compare, sample, predict, residuals, influence, sensitivity, to_html, to_json]


def refusal(case, operation):
    """What the message must say, if the manual refuses this cell."""
    if case.family == "npmle" and (case.structure != "intercept" or operation in (sample, sensitivity)):
        return "NPMLE|npmle"
    if case.structure == "crossed" and operation is influence:
        return "crossed"
    if case.structure == "nested" and case.family != "normal" and operation is influence:
        return "needs normal effects in a nested model"
    return None


def run(case, operation):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmcheck.PmcheckWarning)
        if (reason := refusal(case, operation)) is None:
            return operation(results(case))
        with pytest.raises(pmcheck.PmcheckError, match=reason):
            operation(results(case))


IN_CI = [Case("probit", "intercept", "skewnormal")]
CELLS = [
    pytest.param(*cell, marks=pytest.mark.long if cell[0] in IN_CI else pytest.mark.exhaustive)
    for cell in itertools.product(CASES, OPERATIONS)
]


@pytest.mark.parametrize(("case", "operation"), CELLS, ids=lambda x: getattr(x, "__name__", str(x)))
def test_every_cell(case, operation):
    run(case, operation)
