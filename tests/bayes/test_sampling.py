"""`Fit.sample` against posteriors on a grid, PyMC's own densities, and what ArviZ and PyMC expect of its result."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pmcheck
from pmcheck import families
from pmcheck.bayes.target import target_of
from pmcheck.families.base import etas
from pmcheck.kernels.expr import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
RUN = {"cores": 1, "random_seed": 1}
SHORT = {"draws": 30, "tune": 20, "chains": 2} | RUN
N, ROWS = 12, 3
GROUP = np.repeat(np.arange(N), ROWS)
LABELS = [f"g{k}" for k in range(N)]


def responses(effects=None):
    rng = np.random.default_rng(3)
    return (rng.normal(1, 1, N) if effects is None else effects)[GROUP] + rng.normal(size=N * ROWS)


def one_way(y=None):
    """The errors' SD is known, and the priors are strong enough to matter."""
    with pm.Model(coords={"group": [*LABELS, "empty"]}) as model:
        tau = pm.Gamma("tau", 3, 2)
        b = pm.Normal("b", pm.Normal("mu", 0, 1), tau, dims="group")
        pm.Deterministic("variance", tau**2)
        pm.Normal(
            "y", pm.Deterministic("mean", b[pm.Data("index", GROUP)]), 1, observed=responses() if y is None else y
        )
    return model


@pytest.fixture(scope="module")
def sampled():
    model = one_way()
    return model, pmcheck.fit(model).sample(1000, 200, 2, **RUN)


def assert_mean(draws, expected, sd=None):
    """Within four Monte Carlo standard errors. Draws that miss a long tail understate their own, so pass a known SD."""
    draws = np.asarray(draws, dtype=float)
    error = (sd or draws.std()) / np.sqrt(float(np.ravel(az.ess(draws, method="mean"))[0]))
    assert abs(draws.mean() - expected) < 4 * error


def assert_moments(draws, weights, values, variances=0.0):
    mean = (weights * values).sum() / weights.sum()
    squares = (values - mean) ** 2
    second = (weights * (squares + variances)).sum() / weights.sum()
    fourth = (weights * (squares**2 + 6 * squares * variances + 3 * variances**2)).sum() / weights.sum()
    assert_mean(draws, mean, np.sqrt(second))
    assert_mean((draws - mean) ** 2, second, np.sqrt(fourth - second**2))


def test_normal_posterior_is_that_of_a_grid(sampled):
    posterior = sampled[1]["posterior"]
    means = responses().reshape(N, ROWS).mean(axis=1)
    mu, tau = np.meshgrid(np.linspace(-3, 4, 281), np.linspace(0.005, 6, 600))
    weights = stats.norm.pdf(mu) * stats.gamma.pdf(tau, 3, scale=0.5)
    weights *= stats.norm.pdf(means[:, None, None], mu, np.sqrt(tau**2 + 1 / ROWS)).prod(axis=0)
    assert_moments(posterior["mu"].values, weights, mu)
    assert_moments(posterior["tau"].values, weights, tau)
    variance = 1 / (ROWS + 1 / tau**2)
    assert_moments(posterior["b"].values[..., 0], weights, variance * (ROWS * means[0] + mu / tau**2), variance)
    assert_moments(posterior["b"].sel(group="empty").values, weights, mu, tau**2)


@pytest.mark.long
def test_mixture_posterior_is_that_of_importance_sampling_from_the_prior():
    y = responses(np.where(np.arange(N) < 4, 2.5, -0.5))
    posterior = pmcheck.fit(one_way(y), re_family="mixture(2)").sample(2500, 300, 2, **RUN)["posterior"]
    rng = np.random.default_rng(0)
    n = 300_000
    mu, tau, upper = rng.normal(size=n), rng.gamma(3, 0.5, n), special.expit(rng.normal(0, 1.5, n))
    shape = rng.normal(np.arcsinh(1.5), 1.5, n)
    within = tau / np.sqrt(1 + upper * (1 - upper) * np.sinh(shape) ** 2)
    centres = mu + within * np.sinh(shape) * np.array([-upper, 1 - upper])
    means = y.reshape(N, ROWS).mean(axis=1)
    terms = np.array([1 - upper, upper]) * stats.norm.pdf(means[:, None, None], centres, np.sqrt(within**2 + 1 / ROWS))
    weights = terms.sum(axis=1).prod(axis=0) * (shape > 0)
    assert_moments(posterior["mu"].values, weights, mu)
    assert_moments(posterior["tau"].values, weights, tau)
    assert_moments(posterior["re_weight"].values[..., 1], weights, upper)
    assert_moments(posterior["re_shape"].values[..., 1], weights, shape)
    variance = 1 / (ROWS + 1 / within**2)
    shares = weights * terms[0] / (terms[0].sum(axis=0) + 1e-300)
    assert_moments(posterior["b"].values[..., 0], shares, variance * (ROWS * means[0] + centres / within**2), variance)
    assert (np.diff(posterior["re_mean"].values) > 0).all()


def test_effects_keep_a_skewed_posterior():
    """A cluster of zeros says only that its effect is low. The priors pin the parameters at 0 and 3."""
    y = np.where(GROUP < 6, 0, np.arange(N * ROWS) % 2)
    with pm.Model() as model:
        b = pm.Normal("b", pm.Normal("mu", 0, 1e-3), pm.LogNormal("tau", np.log(3), 1e-3), shape=N)
        pm.Bernoulli("y", logit_p=b[GROUP], observed=y)
    draws = pmcheck.fit(model).sample(1000, 50, 1, **RUN)["posterior"]["b"].values[..., :6]
    grid = np.linspace(-20, 10, 3001)
    mass = np.cumsum(stats.norm.pdf(grid, 0, 3) * special.expit(-grid) ** ROWS)
    assert stats.kstest(draws.ravel(), lambda x: np.interp(x, grid + 0.005, mass / mass[-1])).pvalue > 1e-3


@pytest.mark.slow
def test_crossed_effects_follow_their_closed_form():
    rng = np.random.default_rng(0)
    item = np.tile(np.arange(ROWS), N)
    y = responses() + rng.normal(size=ROWS)[item]
    with pm.Model() as model:
        a = pm.Normal("a", 0, pm.LogNormal("sd_a", 0, 1e-3), shape=N)
        c = pm.Normal("c", 0, pm.LogNormal("sd_c", 0, 1e-3), shape=ROWS)
        pm.Normal("y", pm.Normal("mu") + a[GROUP] + c[item], 1, observed=y)
    idata = pmcheck.fit(model).sample(600, 100, 2, **RUN)
    design = np.column_stack([np.ones(len(y)), np.eye(N)[GROUP], np.eye(ROWS)[item]])
    covariance = np.linalg.inv(design.T @ design + np.eye(design.shape[1]))
    posterior = idata["posterior"]
    draws = np.concatenate([posterior["mu"].values[..., None], posterior["a"].values, posterior["c"].values], axis=2)
    for weights in (*np.eye(len(covariance))[[0, 1, -1]], design[0]):
        assert_moments(draws @ weights, np.ones(1), weights @ covariance @ design.T @ y, weights @ covariance @ weights)
    assert not hasattr(idata, "log_likelihood")


@pytest.mark.usefixtures("uncompiled")
def test_prior_with_jacobians_is_pymcs():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N * ROWS, 3))
    with pm.Model() as model:
        low = pm.HalfNormal("low")
        ordered = pm.distributions.transforms.ordered
        slopes = pm.Dirichlet("shares", [1, 2, 3]) * pm.Uniform("size", low, low + 2) + pm.ZeroSumNormal(
            "free", shape=3
        )
        cuts = pm.Normal("cuts", 0, 2, shape=2, transform=ordered, initval=[-1, 1])
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        b = pm.Normal("z", shape=(N, 2)) @ chol.T
        pm.Potential("penalty", -(low**2))
        mean = x @ slopes + b[GROUP, 0] + b[GROUP, 1] * x[:, 0] + cuts[GROUP % 2]
        pm.Normal("y", mean, pm.Beta("sigma", 2, 2), observed=responses())
    fit = pmcheck.fit(model, effects="z")
    target = target_of(fit)
    blocks = fit.parameters.blocks
    terms = [*(model[block.name] for block in blocks), model["penalty"]]
    logp = model.compile_fn(model.logp(terms), inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE")
    for theta in rng.normal(0, 0.5, (3, fit.n_params)):
        point = {model.rvs_to_values[model[b.name]].name: theta[b.positions].reshape(b.raw_shape) for b in blocks}
        prior = target.value(theta) - fit.data.count @ fit.likelihood.logliks(theta)
        assert prior == pytest.approx(float(logp(point | {"z": np.zeros((N, 2))})), abs=1e-6)


@pytest.mark.parametrize("family", ["mixture(3, separate)", "snp(2)"])
def test_gradient_is_the_slope_of_the_density(family):
    fit = pmcheck.fit(one_way(), re_family=family, nodes=48)
    target = target_of(fit)
    x = np.random.default_rng(0).normal(0, 0.4, fit.n_params)
    steps = 1e-5 * np.eye(len(x))
    slopes = [(target.value(x + step) - target.value(x - step)) / 2e-5 for step in steps]
    assert target.sloped(x)[1] == pytest.approx(slopes, abs=1e-4)


def test_folding_an_snp_prior_keeps_the_mass_of_each_law():
    law = families.SNP(2).law(1)
    centre = np.array([-0.7, 1.1])

    def masses(log_prior, eta):
        twin = -eta / (eta @ eta)
        own, other = (np.exp(evaluate([log_prior], dict(zip(etas(2), at, strict=True)))[0]) for at in (eta, twin))
        return own + other / (eta @ eta) ** 2

    z = np.linspace(-3, 3, 7)[None]
    for eta in np.random.default_rng(0).normal(0, 0.8, (10, 2)):
        assert masses(law.folded_log_prior(etas(2), centre), eta) == pytest.approx(masses(law.log_prior(etas(2)), eta))
        assert law.pdf(law.folded(eta, centre), z) == pytest.approx(law.pdf(eta, z))
        assert law.folded(eta, centre) == pytest.approx(law.folded(-eta / (eta @ eta), centre))


def test_result_has_the_form_of_pm_samples(sampled):
    idata = sampled[1]
    posterior = idata["posterior"]
    assert set(posterior.data_vars) == {"mu", "tau", "b", "variance", "mean"}
    assert posterior["b"].dims == ("chain", "draw", "group")
    assert posterior["variance"].values == pytest.approx(posterior["tau"].values ** 2)
    assert (posterior["mean"].values == posterior["b"].values[..., GROUP]).all()
    assert (idata["observed_data"]["y"].values == responses()).all()
    assert (idata["constant_data"]["index"].values == GROUP).all()
    assert {"diverging", "energy", "lp", "n_steps", "step_size", "tree_depth"} <= set(idata["sample_stats"].data_vars)
    assert posterior.attrs["integration"] == "exact"
    mu, tau = (float(posterior[name][1, 7]) for name in ("mu", "tau"))
    expected = stats.multivariate_normal(np.full(ROWS, mu), tau**2 + np.eye(ROWS)).logpdf(responses().reshape(N, ROWS))
    assert idata["log_likelihood"]["y"].sel(cluster=LABELS).values[1, 7] == pytest.approx(expected)


@pytest.mark.usefixtures("uncompiled")
def test_arviz_pymc_and_the_checks_take_it(sampled, tmp_path):
    model, idata = sampled
    assert az.summary(idata, var_names=["mu", "tau"])["r_hat"].astype(float).max() <= 1.01
    assert az.loo(idata).n_data_points == N
    few = idata.isel(draw=slice(200))
    replicated = pm.sample_posterior_predictive(few, model=model, random_seed=1, progressbar=False)
    errors = replicated["posterior_predictive"]["y"].values - few["posterior"]["mean"].values
    assert_mean((errors**2).mean(axis=2), 1.0)
    report = pmcheck.check(model, "gradient", bootstrap=0, idata=idata, cores=1)
    assert report.fit.loglik == pytest.approx(pmcheck.fit(one_way()).loglik)


@pytest.mark.slow
def test_a_familys_posterior_goes_with_its_fit():
    fit = pmcheck.fit(one_way(), re_family="snp(1)")
    idata = fit.sample(**SHORT)
    again = pmcheck.marginal_log_likelihood(fit, idata)["log_likelihood"]["y"].values
    assert again == pytest.approx(idata["log_likelihood"]["y"].values, abs=1e-3)
    with pytest.raises(pmcheck.DataError, match="re_shape"):
        pmcheck.check(one_way(), idata=idata)


@pytest.mark.slow
def test_draws_do_not_depend_on_the_cores():
    fit = pmcheck.fit(one_way(), re_family="t")
    one, two = (fit.sample(10, 70, 2, cores, 1)["posterior"]["b"].values for cores in (1, 2))
    assert (one == two).all()
    assert (one[0] != one[1]).all()


def test_effects_stay_inside_a_bounded_law():
    posterior = pmcheck.fit(one_way(), re_family="uniform").sample(**SHORT)["posterior"]
    assert float(abs((posterior["b"] - posterior["mu"]) / posterior["tau"]).max()) <= np.sqrt(3) + 1e-6


def test_what_no_data_inform_comes_from_its_law():
    with pm.Model() as model:
        b = pm.Normal("b", pm.Normal("mu"), pm.HalfNormal("tau"), shape=N)
        pm.Normal("later", b[0], 0.5)
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("y", b[GROUP], 1, observed=np.r_[np.nan, responses()[1:]])
    idata = pmcheck.fit(model).sample(300, 50, 2, **RUN)
    posterior = idata["posterior"]
    first = posterior["b"].values[..., 0]
    assert_mean((posterior["later"].values - first) ** 2, 0.25)
    assert_mean((posterior["y_unobserved"].values[..., 0] - first) ** 2, 1.0)
    assert (idata["observed_data"]["y_observed"].values == responses()[1:]).all()


def test_general_route_gives_the_fast_routes_draws(monkeypatch):
    fast = pmcheck.fit(one_way())
    monkeypatch.setattr("pmcheck.graph.read.model.compiles", lambda: False)
    general = pmcheck.fit(one_way())
    assert (fast.route, general.route) == ("fast", "general")
    first, second = (fit.sample(10, 0, 1, **RUN)["posterior"]["tau"].values for fit in (fast, general))
    assert second == pytest.approx(first, rel=0.02)


@pytest.mark.slow
def test_bambis_intercept_is_the_reported_one(dataset):
    """The design is balanced, so under Bambi's wide priors the mean is close to lme4's 251.41."""
    bambi = pytest.importorskip("bambi")
    model = bambi.Model("Reaction ~ Days + (1 | Subject)", dataset("sleepstudy"))
    idata = pmcheck.fit(model).sample(200, 100, 2, **RUN)
    assert_mean(idata["posterior"]["Intercept"].values, 251.41)
    again = pmcheck.marginal_log_likelihood(model, idata)["log_likelihood"]["Reaction"].values
    assert again == pytest.approx(idata["log_likelihood"]["Reaction"].values)


def test_laplaces_approximation_and_poor_mixing_are_told(formula_fit):
    fit = formula_fit("grouseticks", "TICKS ~ 1 + (1 | LOCATION) + (1 | BROOD)", "poisson")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata = fit.sample(10, 10, 2, **RUN)
    told = " ".join(str(each.message) for each in caught if each.category is pmcheck.ConvergenceWarning)
    assert "Laplace's approximation" in told
    assert "mix poorly" in told
    assert idata["posterior"].attrs["integration"] == "laplace"
    assert idata["log_likelihood"].sizes["cluster"] == 63


def test_refusals():
    model = one_way()
    fit = pmcheck.fit(model)
    for options in ({"draws": 0}, {"tune": -1}, {"chains": 1.5}, {"cores": 0}, {"target_accept": 1}):
        with pytest.raises(pmcheck.DataError, match=next(iter(options))):
            fit.sample(**options)
    with pytest.raises(pmcheck.UnsupportedModelError, match="NPMLE"):
        pmcheck.fit(model, re_family="npmle").sample()
    pm.set_data({"index": GROUP[::-1].copy()}, model=model)
    with pytest.raises(pmcheck.DataError, match="changed"):
        fit.sample()
    with pm.Model() as centred:
        b = pm.ZeroSumNormal("b", pm.HalfNormal("tau"), shape=N)
        pm.Normal("y", pm.Normal("mu") + b[GROUP], 1, observed=responses())
    with pytest.raises(pmcheck.UnsupportedModelError, match="sums to zero"):
        pmcheck.fit(centred).sample()


@pytest.mark.parametrize("bimodal", [False, True])
def test_qq_plot_of_a_posterior(bimodal):
    """Effects at the normal's quantiles stay inside the envelope, and two tight groups leave it."""
    scores = special.ndtri((np.arange(60) + 0.5) / 60)
    group = np.repeat(np.arange(60), 2)
    with pm.Model() as model:
        b = pm.Normal("b", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5), shape=60)
        y = 3 * (np.sign(scores) if bimodal else scores)[group] + np.tile([-0.3, 0.3], 60)
        pm.Normal("y", b[group], 0.5, observed=y)
    idata = pmcheck.fit(model).sample(100, 50, 2, **RUN)
    ax = pmcheck.plot_effects_qq(model, replicates=39, random_seed=1, idata=idata)
    assert ("outside the envelope" in ax.get_legend_handles_labels()[1]) == bimodal
    with pytest.raises(pmcheck.DataError, match="does not belong"):
        pmcheck.plot_effects_qq(pmcheck.fit(one_way()), idata=idata)
