"""Models as people write them, each against another spelling or a closed form."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmcheck
from pmcheck.inputs.censoring import with_all_bounds

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
N, ROWS = 10, 6
G = np.repeat(np.arange(N), ROWS)
RNG = np.random.default_rng(5)
X = RNG.normal(size=len(G))
Y = 1 + 0.5 * X + 1.5 * RNG.normal(size=N)[G] + RNG.normal(size=len(G))


def one_way(y):
    """The maximum likelihood estimates of the variances within and between balanced groups."""
    table = y.reshape(N, ROWS)
    within = table.var(axis=1, ddof=1).mean()
    return within, table.mean(axis=1).var() - within / ROWS


def test_groups_in_a_loop_have_the_one_way_layouts_estimates():
    with pm.Model():
        centre, between, within = pm.Normal("centre"), pm.HalfNormal("between"), pm.HalfNormal("within")
        for k in range(N):
            pm.Normal(f"rows_{k}", pm.Normal(f"group_{k}", centre, between), within, observed=Y[k == G])
        fit = pmcheck.fit()
    assert fit.n_clusters == N
    assert (fit.params[["within", "between"]] ** 2).tolist() == pytest.approx(one_way(Y), rel=1e-4)


def test_an_intercept_beside_effects_that_sum_to_zero_is_known_as_well_as_a_mean_is():
    with pm.Model():
        effects = pm.ZeroSumNormal("u", pm.HalfNormal("between"), shape=N)
        pm.Normal("y", pm.Normal("a") + effects[G], pm.HalfNormal("within"), observed=Y)
        fit = pmcheck.fit()
    assert fit.summary().se["a"] == pytest.approx(np.sqrt(one_way(Y)[0] / len(Y)), rel=1e-3)


def test_a_coefficient_that_is_overwritten_changes_nothing():
    def loglik(coefficients):
        with pm.Model():
            beta, u = coefficients(), pm.Normal("u", 0, pm.HalfNormal("sd"), shape=N)
            pm.Normal("y", beta[0] * X + beta[1] + u[G], pm.HalfNormal("sigma"), observed=Y)
            fit = pmcheck.fit()
        assert fit.estimator == "ml"
        return fit.loglik

    overwritten = loglik(lambda: pt.set_subtensor(pm.Normal("beta", shape=2)[0], 1))
    assert overwritten == pytest.approx(loglik(lambda: [1, pm.Normal("beta")]), abs=1e-6)


@pytest.mark.parametrize("shared", [True, False])
def test_rows_that_were_not_censored_get_bounds_as_the_others_have(shared):
    rng = np.random.default_rng(0)
    times, ends = rng.exponential(size=4000), np.full(4000, 1.5) if shared else rng.exponential(2, 4000)
    y, upper = np.minimum(times, ends), np.where(times > ends, ends, np.inf)
    law = with_all_bounds(pm.Censored.dist(pm.Exponential.dist(1), None, upper), y, np.array(-np.inf), upper)
    bounds = law.owner.inputs[2].data
    assert (bounds >= y).all() and (bounds == y).tolist() == (times > ends).tolist()
    assert np.exp(-bounds).mean() == pytest.approx(np.exp(-1.5) if shared else 1 / 3, abs=0.02)  # the share censored


def test_pymcs_hurdle_poisson_has_the_likelihood_of_its_formula():
    y = np.random.default_rng(0).poisson(np.exp(0.4 * Y)) * (X > -0.7)
    with pm.Model():
        rate = pt.exp(pm.Normal("u", pm.Normal("a"), pm.HalfNormal("sd"), shape=N))
        pm.HurdlePoisson("y", pm.Beta("psi", 1, 1), rate[G], observed=y)
        fit = pmcheck.fit()
    p, z = fit.params, np.linspace(-7, 7, 281)
    rates = np.exp(p["a"] + p["sd"] * z)
    rows = np.log(p["psi"]) + stats.poisson.logpmf(y[:, None], rates) - np.log(-np.expm1(-rates))
    rows[y == 0] = np.log1p(-p["psi"])
    clusters = special.logsumexp(rows.reshape(N, ROWS, -1).sum(axis=1) + stats.norm.logpdf(z), axis=1, b=z[1] - z[0])
    assert fit.loglik == pytest.approx(clusters.sum(), abs=1e-3)
    assert fit.hierarchy.unsimulable is None
