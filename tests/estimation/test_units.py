"""Nothing that we report depends on a response's unit, or on a covariate's unit or origin."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pmcheck
from pmcheck.errors import ConvergenceError
from pmcheck.graph.read import model as read
from pmcheck.verdict.wider import Widener

STRUCTURES = {
    "intercept": "(1 | g)",
    "slope": "(time | g)",
    "crossed": "(1 | g) + (1 | h)",
    "nested": "(1 | g) + (1 | g:half)",
    "crossed slope": "(time | g) + (1 | h)",
}
RESPONSES = {
    "gaussian": lambda rng, eta: eta + 0.7 * rng.normal(size=len(eta)),
    "t": lambda rng, eta: eta + 0.5 * rng.standard_t(4, len(eta)),
    "gamma": lambda rng, eta: np.exp(eta) * rng.gamma(5, 0.2, len(eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "bernoulli": lambda rng, eta: rng.binomial(1, special.expit(eta)),
    "ordinal": lambda rng, eta: np.digitize(eta + rng.logistic(size=len(eta)), [-1, 0.3, 1.5]),
}
ORIGINS = [2015, 1.7e9 / 86400, 20240101]
"""In steps of the covariate: calendar years, days as Unix times, and dates written as numbers."""
IN_COORDINATES = ["set", "mimt", "asest", "determinant_trace"]
"""Their papers define these on a matrix's diagonal, which changes with the parameters' origin."""


def table(family, structure, seed=0):
    """Forty clusters of up to eight rows."""
    rng = np.random.default_rng(seed)
    g, time = np.divmod(np.arange(320), 8)
    data = pd.DataFrame({"g": g, "time": time * 1.0, "half": time // 4, "arm": g % 2})
    data = data.assign(x=rng.normal(size=320), h=rng.integers(12, size=320))
    eta = 0.4 + 0.4 * data["x"] + 0.3 * data["arm"] - 0.08 * time + 0.9 * rng.normal(size=40)[g]
    eta += ("slope" in structure) * 0.35 * rng.normal(size=40)[g] * (time - 3.5)
    eta += ("crossed" in structure) * 0.6 * rng.normal(size=12)[data["h"]]
    eta += (structure == "nested") * 0.9 * rng.normal(size=80)[2 * g + data["half"]]
    return data.assign(y=RESPONSES[family](rng, eta)).sample(frac=0.9, random_state=rng)


def fit(formula, data, family="gaussian"):
    return pmcheck.fit(pmcheck.from_formula(formula, data, family, "log" if family == "gamma" else None))


def changes(family, seed):
    """Factors and shifts of the response and of time: both ends of the range, and one pair at random."""
    rng = np.random.default_rng(seed)
    factors = [(1e-9, 1e9), (1e9, 1e-9), 10 ** rng.uniform(-9, 9, 2)]
    for (a, c), origin, shift in zip(factors, rng.permutation(ORIGINS), rng.permutation([0, 0, 1e6]), strict=True):
        a = a if family in ("gaussian", "t", "gamma") else 1
        yield a, a * shift if family in ("gaussian", "t") else 0, c, c * origin


def assert_same(found, expected, response_factor, factors):
    """`factors` carry some coefficients back to the first units."""
    assert (found.converged, found.estimator, found.notes) == (True, "ml", expected.notes)
    assert found.loglik + len(found.responses) * np.log(response_factor) == pytest.approx(expected.loglik, abs=2e-3)
    ours, theirs = (each.summary().loc[list(factors), ["estimate", "se"]] for each in (found, expected))
    differences = (ours.mul(pd.Series(factors), axis=0) - theirs).div(theirs["se"], axis=0)
    assert (differences.abs() < 0.01).all(axis=None)


@pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
@pytest.mark.parametrize(("family", "structure"), list(itertools.product(RESPONSES, STRUCTURES))[::3])
def test_a_fit_is_the_same_in_any_unit_and_from_any_origin(family, structure):
    seed = [list(RESPONSES).index(family), list(STRUCTURES).index(structure)]
    data, formula = table(family, structure, seed), f"y ~ x + arm * time + {STRUCTURES[structure]}"
    expected = fit(formula, data, family)
    for a, b, c, d in changes(family, seed):
        found = fit(formula, data.assign(y=data["y"] * a + b, time=data["time"] * c + d), family)
        unit = 1 if family == "gamma" else a
        assert_same(found, expected, a, {"beta[x]": 1 / unit, "beta[time]": c / unit, "beta[arm:time]": c / unit})


@pytest.mark.parametrize("route", ["fast", "general"])
def test_so_is_a_model_that_is_written_by_hand(route, monkeypatch):
    monkeypatch.setattr(read, "compiles", lambda: route == "fast")
    data = table("gaussian", "slope")
    g, y, time = (data[name].to_numpy() for name in ("g", "y", "time"))

    def by_hand(y, time):
        with pm.Model() as model:
            root = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1.0))[0]
            u = pm.MvNormal("u", 0, chol=root, shape=(40, 2))
            pm.Normal("y", pm.Normal("a") + u[g, 0] + (pm.Normal("b") + u[g, 1]) * time, pm.HalfNormal("s"), observed=y)
        return pmcheck.fit(model)

    expected = by_hand(y, time)
    assert expected.route == route
    for a, c, d in [(1e-9, 1e9, 0), (1e5, 1, 20240101)]:
        assert_same(by_hand(a * y, c * time + d), expected, a, {"b": c / a})


@pytest.mark.parametrize(("family", "structure"), [("gaussian", "crossed"), ("poisson", "intercept")])
def test_a_verdict_is_the_same_and_its_advice_gains_what_it_says(family, structure, quick_check):
    data = table(family, structure)
    curve = 0.12 * (data["time"] - 3.5) ** 2
    data["y"] += curve if family == "gaussian" else np.random.default_rng(1).poisson(3 * curve)
    formula = f"y ~ x + arm + time + {STRUCTURES[structure]}"
    other = data.assign(y=data["y"] * (1e-7 if family == "gaussian" else 1), time=data["time"] * 86400 + 1.7e9)
    expected, found = (quick_check(fit(formula, each, family), small_pool=True) for each in (data, other))
    assert [(f.kind, f.covariate) for f in found.findings] == [(f.kind, f.covariate) for f in expected.findings]
    ours, theirs = (each.table["statistic"].drop(IN_COORDINATES, errors="ignore") for each in (found, expected))
    assert ours.to_dict() == pytest.approx(theirs.to_dict(), 0.01, 0.01)
    assert found.p_value == pytest.approx(expected.p_value, rel=0.01)
    first = found.findings[0]
    assert (first.kind, first.gain) == ("curve", pytest.approx(expected.findings[0].gain, abs=0.01))
    assert fit(first.formula, other, family).loglik - found.fit.loglik == pytest.approx(first.gain, abs=0.01)


def test_counts_beyond_32_bits_are_kept():
    data = table("gaussian", "intercept")
    data["y"] = (5.3e9 * np.exp(0.02 * data["y"])).astype("int64")
    found = fit("y ~ x + (1 | g)", data, "nbinom2")
    assert sorted(found.responses) == sorted(data["y"])
    on_the_log_scale = fit("log(y) ~ x + (1 | g)", data)  # with so small a spread, nearly the same model
    assert found.params.iloc[:2].tolist() == pytest.approx(on_the_log_scale.params.iloc[:2].tolist(), abs=2e-4)


def test_a_rival_whose_fit_failed_comes_after_those_that_were_fitted(monkeypatch, quick_check):
    data = table("gaussian", "slope")
    data["y"] += 0.8 * data["x"] * data["arm"]
    fitted = fit("y ~ x + arm + time + (1 | g)", data)
    assert quick_check(fitted, small_pool=True).findings[0].kind == "slope"
    rough = Widener.rough

    def failing(self, cause, rival):
        if cause.name == "slope":
            raise ConvergenceError("it did not converge")
        return rough(self, cause, rival)

    monkeypatch.setattr(Widener, "rough", failing)
    first = quick_check(fitted, small_pool=True).findings[0]
    assert first.kind != "slope" and first.gain > 3
