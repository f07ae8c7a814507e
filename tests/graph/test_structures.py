"""Structures that people write, each against another spelling, a closed form or SciPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, interpolate, optimize, special, stats

import pmcheck
from models import beyond_rows

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
N = 25
RNG = np.random.default_rng(3)
G = np.repeat(np.arange(N), RNG.integers(4, 9, N))
X = RNG.normal(size=len(G))
DAY = RNG.integers(20, size=len(G))
Y = 3 + 0.5 * X + RNG.normal(size=N)[G] + 2 * np.sin(DAY / 3) + 0.7 * RNG.normal(size=len(G))


def line():
    return pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * X


def intercepts():
    return (pm.HalfNormal("sd", 2) * pm.Normal("z", shape=N))[G]


def fitted(mean, **options):
    with pm.Model():
        pm.Normal("y", mean(), pm.HalfNormal("sigma", 2), observed=Y)
        return pmcheck.fit(**options)


def checked(fit, tests=None):
    return pmcheck.check(fit, tests, bootstrap=0, random_seed=1)


@pytest.mark.parametrize("centre", [lambda u: u - u.mean(), lambda u: u - pt.sum(u) / N])
@pytest.mark.parametrize("scaled_first", [True, False])
def test_effects_with_their_mean_subtracted_are_read_as_summing_to_zero(centre, scaled_first):
    def mean():
        sd, z = pm.HalfNormal("sd", 2), pm.Normal("z", shape=N)
        return line() + (centre(sd * z) if scaled_first else sd * centre(z))[G]

    fit, right = fitted(mean), fitted(lambda: line() + pm.ZeroSumNormal("z", pm.HalfNormal("sd", 2), shape=N)[G])
    assert fit.n_clusters == N
    pd.testing.assert_series_equal(fit.params.sort_index(), right.params.sort_index(), atol=1e-3)


def test_they_are_refused_without_an_intercept_to_take_up_the_mean():
    with pytest.raises(pmcheck.UnsupportedModelError, match="`u` sums to zero"):
        fitted(lambda: ((u := pm.Normal("u", 0, pm.HalfNormal("sd"), shape=N)) - u.mean())[G])


@pytest.mark.parametrize("centred", [True, False])
def test_one_more_cluster_as_a_scalar_is_one_of_the_effects(centred):
    last = G == N - 1
    with pm.Model():
        mean, sd, sigma = line(), pm.HalfNormal("sd", 2), pm.HalfNormal("sigma", 2)
        u, new = (pm.Normal(name, 0, sd if centred else 1, shape=shape) for name, shape in (("u", N - 1), ("new", ())))
        scale = 1 if centred else sd
        pm.Normal("y", mean[~last] + (scale * u)[G[~last]], sigma, observed=Y[~last])
        pm.Normal("y_new", mean[last] + scale * new, sigma, observed=Y[last])
        fit = pmcheck.fit()
    right = fitted(lambda: line() + intercepts())
    assert fit.effects == ("u", "new")
    assert fit.loglik == pytest.approx(right.loglik, abs=1e-4)
    assert checked(fit, "gradient").table["statistic"].item() == pytest.approx(
        checked(right, "gradient").table["statistic"].item(), rel=1e-3
    )
    assert fit.to_arviz(5, 1, random_seed=1).posterior["new"].shape == (1, 5)
    assert pmcheck.fit(pmcheck.fit(fit.to_model(), re_family="t(5)").to_model()).loglik == pytest.approx(
        pmcheck.fit(right.to_model(), re_family="t(5)").loglik, abs=0.01
    )


def test_a_coefficient_that_shares_the_effects_prior_stays_a_parameter():
    def mean():
        sd = pm.HalfNormal("sd", 2)
        return pm.Normal("a", 0, 5) + pm.Normal("b", 0, sd) * X + pm.Normal("u", 0, sd, shape=N)[G]

    assert fitted(mean).effects == ("u",)


def test_gamma_within_gamma_is_integrated_at_both_levels():
    """The inner level has a closed form, the negative binomial. Counts are large, where Laplace's error is small."""
    rng = np.random.default_rng(0)
    team = np.repeat(np.arange(12), 10)
    y = rng.poisson(200 * rng.gamma(30, rng.gamma(15, 1 / 15, 12)[team] / 30))
    with pm.Model():
        shapes = pm.Gamma("k", 2, 0.1, shape=2)
        top = pm.Gamma("team", shapes[0], shapes[0], shape=12)
        pm.Poisson("y", pm.LogNormal("m", 5, 1) * pm.Gamma("player", shapes[1], shapes[1] / top[team]), observed=y)
        fit = pmcheck.fit()
    outer, inner, m = fit.params[["k[0]", "k[1]", "m"]]
    grid = np.linspace(0.05, 4, 2000)[:, None]
    rows = stats.nbinom.logpmf(y, inner, inner / (inner + m * grid)).reshape(-1, 12, 10).sum(axis=2)
    right = special.logsumexp(rows + stats.gamma.logpdf(grid, outer, scale=1 / outer), axis=0) + np.log(
        grid[1] - grid[0]
    )
    assert fit.effects == ("team", "player")
    assert fit.loglik == pytest.approx(right.sum(), abs=0.1)
    assert np.isfinite(checked(fit).p_value)


def marginal(fit, smooth):
    """The log density of the responses as one multivariate normal."""
    p = fit.params
    covariance = smooth + p["sd"] ** 2 * np.equal.outer(G, G) + p["sigma"] ** 2 * np.eye(len(G))
    return stats.multivariate_normal.logpdf(Y, p["a"] + p["b"] * X, covariance)


def test_many_standard_normal_elements_beside_an_effect_are_an_effect_too():
    item = np.arange(len(G)) % 35
    with pytest.warns(pmcheck.DataWarning, match="`item` has a fixed scale"):
        fit = fitted(lambda: line() + intercepts() + pm.Normal("item", shape=35)[item])
    assert fit.loglik == pytest.approx(marginal(fit, np.equal.outer(item, item)), abs=1e-5)
    assert fitted(lambda: line() + intercepts() + pm.Normal("item", 0, 10, shape=35)[item]).effects == ("z",)


BASIS = interpolate.BSpline.design_matrix(DAY, np.r_[[0] * 3, np.linspace(0, 20, 8), [20] * 3], 3).toarray()
STEPS = np.minimum.outer(DAY, DAY)


def hsgp():
    kernel = pm.HalfNormal("tau", 2) ** 2 * pm.gp.cov.ExpQuad(1, pm.LogNormal("ell", 0, 2))
    return pm.gp.HSGP([24], c=3.0, cov_func=kernel).prior("f", DAY[:, None].astype(float))


SMOOTH = {
    "spline": (
        lambda: BASIS @ pm.Normal("f", 0, pm.HalfNormal("tau", 2), shape=10),
        lambda p: p.tau**2 * BASIS @ BASIS.T,
    ),
    "walk": (
        lambda: pm.GaussianRandomWalk("f", 0, pm.HalfNormal("tau"), init_dist=pm.Normal.dist(0, 2), shape=20)[DAY],
        lambda p: 4 + p.tau**2 * STEPS,
    ),
    "cumulative sum": (
        lambda: (pm.Normal("f", shape=20).cumsum() * pm.HalfNormal("tau"))[DAY],
        lambda p: p.tau**2 * (1 + STEPS),
    ),
    "hsgp": (hsgp, lambda p: p.tau**2 * np.exp(-0.5 * (np.subtract.outer(DAY, DAY) / p.ell) ** 2)),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_term_is_integrated_out_and_only_the_group_effects_are_tested(name):
    term, covariance = SMOOTH[name]
    fit = fitted(lambda: line() + intercepts() + term())
    assert fit.params["sigma"] == pytest.approx(0.7, abs=0.1)
    # The basis only approximates the Gaussian process.
    assert fit.loglik == pytest.approx(marginal(fit, covariance(fit.params)), abs=0.01 if name == "hsgp" else 1e-5)
    assert checked(fit, "shape").details["shape"]["effects"] == ["z"]


def test_each_cluster_may_have_a_walk_of_its_own():
    visit = np.arange(len(G)) - np.searchsorted(G, G)

    def mean():
        walk = pm.GaussianRandomWalk("f", 0, pm.HalfNormal("tau"), init_dist=pm.Normal.dist(0, 0.1), shape=(N, 8))
        return line() + intercepts() + walk[G, visit]

    fit = fitted(mean)
    walks = np.equal.outer(G, G) * (0.01 + fit.params["tau"] ** 2 * np.minimum.outer(visit, visit))
    assert fit.loglik == pytest.approx(marginal(fit, walks), abs=1e-5)
    assert checked(fit, ["shape", "gradient"]).details["shape"]["effects"] == ["z"]


def test_a_smooth_term_alone_is_no_random_effect():
    with pytest.raises(pmcheck.UnsupportedModelError, match=r"`f`.*not effects of clusters"):
        fitted(lambda: line() + SMOOTH["spline"][0]())


@pytest.mark.slow
def test_a_fault_beside_bambis_hsgp_is_found_and_its_gain_is_real():
    pytest.importorskip("bambi")
    model = beyond_rows.seasons(np.random.default_rng(0), slopes=0.3 * np.random.default_rng(1).normal(size=40))
    report = checked(pmcheck.fit(model))
    first = report.findings[0]
    assert (first.kind, first.covariate, first.grouping) == ("slope", "rain", "site")
    assert pmcheck.fit(first.to_model()).loglik - report.fit.loglik == pytest.approx(first.gain, abs=0.01)


def kinked(y, quantile=0.5):
    with pm.Model() as model:
        pm.AsymmetricLaplace("y", mu=line() + intercepts(), b=pm.HalfNormal("rate", 5), q=quantile, observed=y)
    return model


@pytest.mark.parametrize("quantile", [0.5, 0.8])
def test_quantile_regression_has_the_likelihood_and_the_curvature_of_piecewise_integration(quantile):
    fit = pmcheck.fit(kinked(Y, quantile))
    kappa = np.sqrt(quantile / (1 - quantile))

    def loglik(p):
        total = 0.0
        for k in range(N):
            kinks = (Y - p["a"] - p["b"] * X)[k == G]
            ends = np.sort(np.r_[kinks, np.linspace(-10, 10, 21)])
            u = ends[:-1, None] + np.diff(ends)[:, None] * np.linspace(0, 1, 17)
            rows = stats.laplace_asymmetric.logpdf(kinks - u[..., None], kappa, scale=1 / p["rate"]).sum(axis=-1)
            total += np.log(integrate.simpson(np.exp(rows) * stats.norm.pdf(u, 0, p["sd"]), x=u).sum())
        return total

    assert fit.converged
    top = loglik(fit.params)
    assert fit.loglik == pytest.approx(top, abs=0.01)
    slope = fit.parameters.names.index("b")
    step = 0.5 / np.sqrt(np.linalg.inv(fit.covariance)[slope, slope])  # half a standard error, which loses 1/8
    losses = [top - loglik(fit.params + sign * step * (fit.params.index == "b")) for sign in (1, -1)]
    np.testing.assert_allclose(losses, 1 / 8, atol=0.02)


def test_a_kink_whose_hessian_is_flat_is_not_taken_for_an_infinite_estimate():
    model = beyond_rows.quantile(np.random.default_rng([2307370415, 37]))  # one data set in forty is like this
    fit = pmcheck.fit(model, estimator="ml")
    assert fit.converged
    assert not fit.notes
    errors = fit.summary()["se"]
    assert (np.abs(fit.params[["a", "b"]] - [100, 0.8]) < 3 * errors[["a", "b"]]).all()


@pytest.mark.slow
@pytest.mark.parametrize("number", range(25, 29))
def test_the_curvature_across_a_kink_does_not_depend_on_where_it_falls_between_nodes(number):
    model = beyond_rows.quantile(np.random.default_rng([2307370415, number]))
    fit = pmcheck.fit(model, estimator="ml")
    # Half a standard error in any one parameter loses 1/8. The log-likelihood itself uses no differences.
    steps = np.diag(0.5 / np.sqrt(np.linalg.inv(fit.covariance).diagonal()))
    sides = np.array([[fit.likelihood.logliks(fit.theta + sign * step).sum() for step in steps] for sign in (1, -1)])
    np.testing.assert_allclose(fit.loglik - sides.mean(axis=0), 1 / 8, rtol=0.1)


def test_a_kinked_model_gets_a_verdict_but_no_test_that_needs_its_second_derivative():
    rng = np.random.default_rng(0)
    model = kinked(3 + rng.normal(size=N)[G] + 1.5 * rng.normal(size=N)[G] * X + rng.laplace(0, 0.5, len(G)))
    report = checked(model)
    assert report.findings[0].kind == "slope"
    assert "kink" in report.skipped["dispersion"]
    for call in (pmcheck.variance_components, lambda model: pmcheck.fit(model, re_family="t")):
        with pytest.raises(pmcheck.UnsupportedModelError, match="kink"):
            call(model)


def test_a_broken_stick_with_a_random_break_has_the_likelihood_of_a_dense_grid():
    rng = np.random.default_rng(0)
    y = 2 * np.maximum(DAY - rng.normal(10, 2, N)[G], 0) + rng.normal(size=len(G))
    with pm.Model():
        breaks = pm.Normal("breaks", pm.Normal("centre", 10, 3), pm.HalfNormal("sd", 3), shape=N)
        pm.Normal("y", pm.Normal("b", 1, 2) * pt.maximum(DAY - breaks[G], 0), pm.HalfNormal("sigma"), observed=y)
        fit = pmcheck.fit()
    p, grid = fit.params, np.arange(-5, 25, 0.01)[:, None]
    rows = stats.norm.logpdf(y, p["b"] * np.maximum(DAY - grid, 0), p["sigma"]) @ np.eye(N)[G]
    right = special.logsumexp(rows + stats.norm.logpdf(grid, p["centre"], p["sd"]), axis=0) + np.log(0.01)
    assert fit.converged
    assert fit.loglik == pytest.approx(right.sum(), abs=0.02)


def test_a_probit_links_constant_is_no_part_of_a_variance():
    data = pd.DataFrame({"g": G, "x": X, "y": Y + 2 * np.sin(G) * X > 3})
    fit = pmcheck.fit(pmcheck.from_formula("y ~ x + (x || g)", data, "bernoulli", link="probit"))
    variances = fit.summary(variances=True)["estimate"].filter(like="var(")
    np.testing.assert_allclose(np.sort(variances), np.sort(fit.params.filter(like="sd") ** 2), rtol=1e-6)


@pytest.mark.parametrize("nodes", ["auto", 1, 25])
def test_a_variance_that_runs_off_has_not_converged(nodes):
    model = pmcheck.from_formula("y ~ x + (1 | g)", pd.DataFrame({"g": G, "x": X, "y": G % 3 == 0}), "bernoulli")
    fit = pmcheck.fit(model, estimator="ml", nodes=nodes)
    assert not fit.converged
    assert any("keeps rising as their variance grows" in note for note in fit.notes)
    assert pmcheck.fit(model, nodes=nodes).estimator == "map"


def test_a_link_that_is_undefined_at_the_priors_centre_gets_a_start():
    y = np.random.default_rng(0).poisson(Y.clip(0) + 20)

    def fit(centre):
        with pm.Model():
            pm.Poisson("y", pm.Normal("a", centre, 50) + intercepts(), observed=y)
            return pmcheck.fit()

    assert fit(0).loglik == pytest.approx(fit(20).loglik, abs=1e-3)


def test_a_declared_effect_without_its_transform_stays_in_its_range():
    y = np.random.default_rng(0).binomial(30, np.random.default_rng(1).beta(3, 6, N))
    with pm.Model():
        a, b = (pm.HalfNormal(name, 10, default_transform=None) for name in "ab")
        pm.Binomial("y", 30, pm.Beta("p", a, b, shape=N, default_transform=None), observed=y)
        fit = pmcheck.fit()
    best = optimize.minimize(lambda t: -stats.betabinom.logpmf(y, 30, *np.exp(t)).sum(), [1, 2])
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)


def test_nested_clusters_keep_the_order_of_the_top_level():
    data = pd.DataFrame({"g": G, "x": X, "y": Y, "b": (7 * G) % N * 2 + np.arange(len(G)) % 2})
    nested, plain = (pmcheck.fit(pmcheck.from_formula(f"y ~ x + (1 | {g})", data)) for g in ("g/b", "g"))
    assert nested.hierarchy.clusters.labels == plain.hierarchy.clusters.labels


def test_bambis_intercept_is_that_of_the_predictors_as_given():
    """It is lme4's, in the fit and in its draws. The draws lead back to the same fit."""
    bambi = pytest.importorskip("bambi")
    model = bambi.Model("Reaction ~ Days + (1 | Subject)", pd.read_csv("models/data/sleepstudy.csv"))
    fit = pmcheck.fit(model)
    assert fit.params["Intercept"] == pytest.approx(251.405, abs=0.01)
    idata = fit.to_arviz(200, 1, random_seed=1)
    assert float(idata.posterior["Intercept"].mean()) == pytest.approx(251.405, abs=3)
    assert pmcheck.check(model, "shape", idata=idata, bootstrap=0).fit.loglik == pytest.approx(fit.loglik, abs=1e-3)


def test_an_imputed_covariate_is_named_though_responses_are_missing_too():
    with pm.Model():
        x = pm.Normal("x", pm.Normal("m"), 1, observed=np.where(DAY == 0, np.nan, X))
        pm.Normal("y", pm.Normal("b") * x + intercepts(), 1, observed=np.where(DAY == 1, np.nan, Y))
        with pytest.raises(pmcheck.UnsupportedModelError, match="`x` has missing values"):
            pmcheck.fit()


def test_set_data_reaches_the_responses_of_an_exported_model():
    with pm.Model():
        pm.Normal("y", line() + intercepts(), pm.HalfNormal("sigma", 2), observed=pm.Data("responses", Y))
        fit = pmcheck.fit()
    exported = fit.to_model()
    pm.set_data({"responses": 2 * Y}, model=exported)
    assert pmcheck.fit(exported).loglik == pytest.approx(fit.loglik - len(Y) * np.log(2), abs=1e-3)


def test_how_many_rows_pass_a_hurdle_is_not_taken_for_endogeneity():
    """A player's successes grow with their effect, and only a success has a value."""
    rng = np.random.default_rng(0)
    player = np.repeat(np.arange(80), 12)
    skill, effort = rng.normal(size=80)[player], rng.normal(5, 1, len(player))
    won = rng.random(len(player)) < special.expit(1.5 * skill - 0.5)
    with pm.Model():
        z = pm.Normal("z", shape=80)[player]
        pm.Bernoulli("won", logit_p=pm.Normal("a") + pm.HalfNormal("sd") * z, observed=won)
        mean = pm.Normal("b") * effort[won] + pm.HalfNormal("tau") * z[won]
        pm.Normal("value", mean, pm.HalfNormal("sigma"), observed=rng.normal(effort + 0.5 * skill)[won])
        assert "endogeneity" in checked(pmcheck.fit()).skipped


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("dims", [None, "visit"])
def test_an_outlying_row_keeps_its_label_when_responses_before_it_are_missing(dims):
    y = np.where(np.arange(len(Y)) % 10 == 3, np.nan, Y) + 30 * (np.arange(len(Y)) == 100)
    with pm.Model(coords={"visit": [f"v{k}" for k in range(len(Y))]}):
        pm.Normal("y", line() + intercepts(), pm.HalfNormal("sigma"), observed=y, dims=dims)
        assert list(checked(pmcheck.fit(), "outlier").findings[0].rows) == ["v100" if dims else 100]
