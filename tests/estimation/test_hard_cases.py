"""Awkward models and data get a right answer or a message that names the term."""

import copy
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import pmcheck
from pmcheck import UnsupportedModelError
from pmcheck.checks import Gradient

N = 30
G, X = np.repeat(np.arange(N), 6), np.tile(np.linspace(-1, 1, 6), N)
RNG = np.random.default_rng(0)
Y = 1 + X + RNG.normal(size=N)[G] + RNG.normal(size=len(G))
BINARY = RNG.binomial(1, special.expit(1.5 * (Y - 1)))


def effect(name="b", n=N):
    return pm.Normal(name, 0, pm.HalfNormal(f"{name}_sd", 2), shape=n)


def normal(mean, y=Y):
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)


def formula_fit(formula, family="gaussian", **columns):
    return pmcheck.fit(pmcheck.from_formula(formula, pd.DataFrame({"g": G, "x": X, "y": Y} | columns), family))


def gradient_statistic(log_conditional, sd):
    """The mean of (Δ − 1)² at 1000 quantiles, from each cluster's log-likelihood as a function of its effect."""
    grid, step = np.linspace(-8 * sd, 8 * sd, 8001, retstep=True)
    logliks = special.logsumexp(log_conditional(grid) + stats.norm.logpdf(grid, 0, sd), axis=1, b=step, keepdims=True)
    delta = np.exp(log_conditional(stats.norm.ppf((np.arange(1000) + 0.5) / 1000, 0, sd)) - logliks).mean(axis=0)
    return np.mean((delta - 1) ** 2)


def test_a_variance_of_zero(dataset):
    with (
        pytest.warns(pmcheck.BoundaryWarning, match="variance of `z_Batch` is estimated as zero"),
        pytest.warns(pmcheck.DataWarning, match="`z_Batch` has only 6 clusters"),
    ):
        fit = pmcheck.fit(pmcheck.from_formula("Yield ~ 1 + (1|Batch)", dataset("dyestuff2")))
    assert fit.converged and fit.estimator == "ml" and fit.params["sd_Batch"] < 0.01
    assert np.isnan(fit.summary().loc["sd_Batch", "se"])
    report = pmcheck.check(fit, bootstrap=39, random_seed=0, cores=1)
    assert report.n_failed == 0 and "estimated as zero" in report.skipped["gradient"]


def test_a_correlation_of_one():
    noise = RNG.normal(size=(N, 6))
    basis = np.column_stack([np.ones(6), X[:6]])
    noise -= noise @ basis @ np.linalg.pinv(basis)
    y = np.linspace(-2, 2, N)[G] * (1 + 0.5 * X) + noise.ravel()
    with pytest.warns(pmcheck.BoundaryWarning, match=r"correlation of `z_g\[Intercept\]` and `z_g\[x\]` .* \+1"):
        fit = formula_fit("y ~ x + (x|g)", y=y)
    assert fit.converged and pmcheck.check(fit, bootstrap=19, random_seed=0, cores=1).n_failed == 0


def test_separation_falls_back_to_the_priors():
    flag = (G < 8) * 1
    with pytest.warns(pmcheck.IdentifiabilityWarning) as caught:
        fit = formula_fit("y ~ x + flag + (1|g)", "bernoulli", y=np.maximum(BINARY, flag), flag=flag)
    assert "`beta[flag]` grows without bound" in str(caught[0].message)
    assert fit.estimator == "map" and fit.converged
    prior = fit.source["beta"]
    centres, scales = (value.eval() for value in prior.owner.op.dist_params(prior.owner))
    x, z = np.column_stack([np.ones(len(G)), X, flag]), np.linspace(-8, 8, 201)
    sign = 2 * np.maximum(BINARY, flag)[:, None] - 1

    def minus_log_posterior(beta):
        rows = special.log_expit(sign * ((x @ beta)[:, None] + fit.params["sd_g"] * z))
        logliks = special.logsumexp(rows.reshape(N, 6, -1).sum(axis=1) + stats.norm.logpdf(z), axis=1)
        return -logliks.sum() - stats.norm.logpdf(beta, centres, scales).sum()

    mode = optimize.minimize(minus_log_posterior, np.zeros(3)).x
    assert fit.params.filter(like="beta").to_numpy() == pytest.approx(mode, abs=5e-3)


def test_collinear_and_unused_parameters():
    with pm.Model() as model:
        pm.Normal("idle")
        normal(pm.Normal("a") + pm.Normal("first") * X + pm.Normal("second") * 2 * X + effect()[G])
    with pytest.warns(pmcheck.IdentifiabilityWarning) as caught:
        fit = pmcheck.fit(model)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "`idle`" in messages and "`first`, `second` (collinear" in messages
    assert fit.estimator == "map" and "idle" not in fit.params
    report = pmcheck.check(fit, ["mimt", "gradient"], bootstrap=0, random_seed=0)
    assert "`first`" in report.skipped["mimt"]
    means = (Y - fit.params["a"]).reshape(N, 6).mean(axis=1, keepdims=True)  # X sums to zero in each cluster
    expected = gradient_statistic(
        lambda b: stats.norm.logpdf(means, b, fit.params["sigma"] / 6**0.5), fit.params["b_sd"]
    )
    assert report.table.loc["gradient", "statistic"] == pytest.approx(expected, rel=1e-3)


def test_mostly_single_row_clusters():
    g = np.where(G < 10, G, 100 + np.arange(len(G)))
    with pytest.warns(pmcheck.DataWarning, match="120 of the 130 clusters of `z_g` have a single row"):
        fit = formula_fit("y ~ x + (1|g)", g=g)

    def minus_loglik(point):
        covariance = np.exp(point[2]) * (g[:, None] == g) + np.exp(point[3]) * np.eye(len(g))
        root = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
        return -stats.multivariate_normal.logpdf(Y, point[0] + point[1] * X, root)

    assert fit.converged and fit.loglik == pytest.approx(-optimize.minimize(minus_loglik, np.zeros(4)).fun, abs=1e-5)


def test_a_constant_response():
    with pm.Model(), pytest.raises(pmcheck.DataError, match="`y` is 1 in every row"):
        pm.Bernoulli("y", logit_p=effect()[G], observed=np.ones(len(G)))
        pmcheck.fit()


@pytest.mark.parametrize(("family", "y"), [("gaussian", Y), ("bernoulli", BINARY)])
@pytest.mark.parametrize("random", ["1", "x"])
@pytest.mark.filterwarnings("ignore::pmcheck.BoundaryWarning")
def test_a_covariate_with_an_sd_of_60000(family, y, random):
    large = formula_fit(f"y ~ x + ({random}|g)", family, y=y, x=60_000 * X / X.std())
    assert large.estimator == "ml"
    assert large.loglik == pytest.approx(formula_fit(f"y ~ x + ({random}|g)", family, y=y).loglik, abs=2e-3)


def test_unscaled_priors_and_a_large_response():
    with pm.Model():
        normal(pm.Normal("a") + pm.Normal("c") * 6e4 * X + effect()[G], 1e6 + 1e4 * Y)
        fit = pmcheck.fit()
    assert fit.loglik + len(Y) * np.log(1e4) == pytest.approx(formula_fit("y ~ x + (1|g)").loglik, abs=1e-4)


@pytest.mark.slow
def test_clusters_of_5000_rows():
    g = np.repeat(np.arange(12), 5000)
    b, x = RNG.normal(size=12), RNG.normal(size=len(g))
    y = RNG.poisson(np.exp(0.3 * x + b[g]))
    fit = formula_fit("y ~ x + (1|g)", "poisson", g=g, x=x, y=y)
    assert fit.params.to_numpy() == pytest.approx([b.mean(), 0.3, b.std()], abs=0.02)
    intercept, slope, sd = fit.params
    totals, exposures = np.bincount(g, y)[:, None], np.bincount(g, np.exp(intercept + slope * x))[:, None]
    expected = gradient_statistic(lambda b: totals * b - exposures * np.exp(b), sd)
    table = pmcheck.check(fit, ["gradient"], bootstrap=0, random_seed=0).table
    assert table.loc["gradient", "statistic"] == pytest.approx(expected, rel=1e-3)


def gaussian_process():
    covariance = pm.gp.cov.ExpQuad(1, pm.Gamma("length", 2, 1))
    normal(pm.gp.Latent(cov_func=covariance).prior("f", np.linspace(0, 5, N)[:, None])[G])


def spline():
    from scipy.interpolate import BSpline

    basis = BSpline.design_matrix(np.linspace(0, 0.99, len(Y)), np.r_[[0] * 3, np.linspace(0, 1, 18), [1] * 3], 3)
    normal(basis.toarray() @ effect("w", 20))


def imputed_covariate():
    with pytest.warns(pm.exceptions.ImputationWarning):
        normal(effect()[G] + pm.Normal("x", observed=np.where(G == 3, np.nan, X)))


REFUSED = {
    "no observed variable": lambda: effect(),
    "no random effect.*effects=\\['b'\\]": lambda: normal(pm.Normal("b", 0, 2, shape=N)[G]),
    "Gaussian process": gaussian_process,
    "`f` is one multivariate normal": lambda: normal(
        pm.MvNormal("f", np.zeros(N), pm.HalfNormal("s") * (1 + np.eye(N)))[G]
    ),
    "`walk`.*a random walk.*not effects of clusters": lambda: normal(
        pm.GaussianRandomWalk("walk", sigma=pm.HalfNormal("s"), init_dist=pm.Normal.dist(), shape=N)[G]
    ),
    "`b`.*a random walk.*not effects of clusters": lambda: normal(effect().cumsum()[G]),
    "`w`, as with a spline": spline,
    "`coefficients`, as with.*shrunken regression coefficients": lambda: normal(
        RNG.normal(size=(len(Y), 8)) @ effect("coefficients", 8)
    ),
    "`state` is a discrete latent": lambda: normal(effect()[G] + pm.Bernoulli("state", 0.5, shape=N)[G]),
    "`x` has missing values that PyMC imputes": imputed_covariate,
    "`b` sums to zero": lambda: normal(pm.ZeroSumNormal("b", pm.HalfNormal("s"), shape=N)[G]),
    "`y` has a kink.*one grouping": lambda: pm.Laplace(
        "y", effect()[G] + (pm.HalfNormal("t") * pm.Normal("c", shape=5))[np.arange(len(G)) % 5], 1, observed=Y
    ),
    "`w`.*only if it is normal": lambda: normal(
        effect()[G] + RNG.normal(size=(len(Y), 8)) @ pm.Laplace("w", 0, pm.HalfNormal("t"), shape=8)
    ),
    "the limit is 200": lambda: normal(effect()[G] + pm.Gamma("fixed", 2, 1, shape=300)[np.arange(len(G))]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(message):
    with pm.Model() as model:
        REFUSED[message]()
    with pytest.raises(UnsupportedModelError, match=message):
        pmcheck.fit(model)


def test_bad_data_and_arguments():
    with pm.Model() as missing:
        normal(effect()[G] + pm.Normal("c") * np.where(G == 2, np.nan, X))
    with pm.Model() as outside:
        pm.Poisson("y", pt.exp(effect()[G]), observed=np.where(G == 2, -1, G))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=effect()[G], observed=BINARY)
    for message, call in {
        "missing or infinite, first in row 12": lambda: pmcheck.fit(missing),
        "outside their distribution's range": lambda: pmcheck.fit(outside),
        "estimator must be": lambda: pmcheck.fit(model, estimator="mle"),
        "nodes must be": lambda: pmcheck.fit(model, nodes=0),
        "beyond the limits": lambda: pmcheck.fit(model, nodes=10**6),
        "REML needs normal responses": lambda: pmcheck.fit(model, estimator="reml"),
        "effects= names `c`": lambda: pmcheck.fit(model, effects=["c"]),
        "Choose from: gradient": lambda: pmcheck.check(model, tests=["gradeint"]),
        "bootstrap must be": lambda: pmcheck.check(model, bootstrap=-1),
        "cores must be": lambda: pmcheck.check(model, cores=0),
        "random_seed must be": lambda: pmcheck.check(model, random_seed=1.5),
    }.items():
        with pytest.raises(pmcheck.PmcheckError, match=message):
            call()


def test_effects_overrides_the_detection():
    with pm.Model():
        normal(pm.Normal("a") + pm.Normal("b", 0, 1, shape=N)[G] + np.vander(X, 4)[:, :3] @ effect("shrunk", 3))
        fit = pmcheck.fit(effects=["b"], estimator="map")
    assert fit.effects == ("b",) and "shrunk[0]" in fit.params and "b (30 levels)" in repr(fit)


def potential():
    pm.Potential("weighted", 2 * pm.logp(pm.Normal.dist(pm.Normal("a") + effect()[G], pm.HalfNormal("s")), Y))


def bounds_from_the_data():
    """Under pm.Censored the other rows would get bounds too, by Kaplan and Meier's estimate."""
    upper = np.where(np.arange(len(Y)) % 5 == 0, Y, np.inf)
    pm.TruncatedNormal("y", pm.Normal("a") + effect()[G], pm.HalfNormal("s"), upper=upper, observed=Y)


def wrong_random():
    def logp(y, mean):
        return pm.logp(pm.Normal.dist(mean, 1), y)

    def random(mean, rng=None, size=None):
        return rng.normal(mean, 2, size)

    pm.CustomDist("y", pm.Normal("a") + effect()[G], logp=logp, random=random, observed=Y)


UNFAITHFUL = {
    "potential": potential,
    "observed values": bounds_from_the_data,
    "do not follow its own density": wrong_random,
    "previous value": lambda: normal(pm.Normal("a") + effect()[G] + pm.Normal("lag") * np.r_[0, Y[:-1]] * (X > -1)),
}


@pytest.mark.parametrize("reason", [*UNFAITHFUL, "weighted"])
def test_what_cannot_be_simulated_is_never_bootstrapped(reason):
    if reason == "weighted":
        data = pd.DataFrame({"y": Y, "g": G, "w": 1 + G % 2})
        model = pytest.importorskip("bambi").Model("weighted(y, w) ~ 1 + (1|g)", data)
    else:
        with pm.Model() as model:
            UNFAITHFUL[reason]()
    report = pmcheck.check(model, bootstrap=99)
    assert report.fit.converged and report.n_replicates == 0 and np.isnan(report.p_value)
    assert report.table["p_value"].isna().all() and np.isfinite(report.table.loc["mimt", "p_published"])
    assert reason in " ".join(report.notes)


def test_the_model_is_unchanged_and_later_data_do_not_reach_the_fit():
    with pm.Model(coords={"g": range(N)}) as model:
        x, b = pm.Data("x", X), pm.Normal("b", 0, pm.HalfNormal("s", initval=0.5), dims="g")
        normal(pm.Deterministic("mean", b[G] + pm.Normal("c") * x))

    def snapshot():
        generators = [v.owner.inputs[0].get_value().bit_generator.state for v in model.basic_RVs]
        graph = pytensor.dprint([*model.basic_RVs, *model.deterministics], file="str")
        return copy.deepcopy((list(model.named_vars), graph, generators, x.get_value().tolist(), model.coords))

    before = snapshot()
    report = pmcheck.check(model, bootstrap=5, cores=1, covariates={"w": Y})
    pmcheck.compare(model, ["normal", "t"])
    report.fit.to_model()
    y = report.fit.simulate(0)
    assert snapshot() == before
    pm.set_data({"x": 0 * X}, model)
    assert (report.fit.simulate(0) == y).all()


@pytest.fixture(scope="module")
def invariants():
    def compute(data, random):
        fit = pmcheck.fit(pmcheck.from_formula(f"y ~ x + ({random}|g)", data, "poisson"))
        return fit.loglik, Gradient().bind(fit).measure(fit)[0]

    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(1.5 + 0.6 * rng.normal(size=N)[G] + 0.5 * X * rng.normal(size=N)[G]))
    data = pd.DataFrame({"g": G, "x": X, "y": y})
    return compute, data, {random: compute(data, random) for random in ("1", "x")}


@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10**6), power=st.floats(-4, 5), random=st.sampled_from(["1", "x"]))
@pytest.mark.slow
def test_order_labels_and_units_do_not_matter(invariants, seed, power, random):
    compute, data, expected = invariants
    labels = np.array([f"cluster {k}" for k in np.random.default_rng(seed).permutation(N)])
    changed = data.assign(g=labels[G], x=X * 10**power).sample(frac=1, random_state=seed)
    loglik, statistic = compute(changed, random)
    assert loglik == pytest.approx(expected[random][0], abs=1e-4)
    assert statistic == pytest.approx(expected[random][1], rel=1e-3)


@pytest.mark.parametrize(("nu", "degree", "resolved"), [(1.5, 2, True), (0.5, 1, False)])
def test_errors_with_very_heavy_tails_end_in_a_fit_that_owns_up_to_any_error(nu, degree, resolved):
    """Each cluster's posterior can have several modes, so the rule's scores may not follow its values to the top."""
    rng = np.random.default_rng(1)
    g, x = np.repeat(np.arange(40), 6), np.tile(np.linspace(-1.5, 1.5, 6), 40)
    curves = rng.normal([0.4, 0.15, -0.4], [0.9, 0.15, 0.15], (40, 3))[g, : degree + 1]
    terms = " + ".join(["x", "I(x^2)"][:degree])
    y = np.polynomial.polynomial.polyval(x, curves.T, tensor=False) + 0.1 * rng.standard_t(nu, len(g))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = formula_fit(f"y ~ {terms} + ({terms} || g)", "t", g=g, x=x, y=y)
    assert fit.converged and any("may be off by" in str(warning.message) for warning in caught) != resolved
    assert fit.params.filter(like="beta").to_numpy() == pytest.approx(curves.mean(axis=0), abs=0.05)


def test_a_refit_does_not_stay_at_a_scale_of_zero_with_the_wrong_sign_of_correlation(dataset):
    """A climb from the data's estimate ends there, 1.2 below the maximum that a cold start finds."""
    data, formula = dataset("sleepstudy"), "Reaction ~ Days + (Days | Subject)"
    fit = pmcheck.fit(pmcheck.from_formula(formula, data))
    y = fit.simulate(71)
    cold = pmcheck.fit(pmcheck.from_formula(formula, data.assign(Reaction=y)))
    assert fit.refit(y).loglik == pytest.approx(cold.loglik, abs=1e-3)
