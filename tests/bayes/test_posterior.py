"""The bridge to PyMC's samplers and ArviZ."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import pmcheck
from pmcheck.bayes.labelled import inference_data
from pmcheck.bayes.samples import fit_with_posterior
from pmcheck.estimation.fitting import with_family
from pmcheck.graph.evaluate.program import Program

RNG = np.random.default_rng(0)
Y = 1 + 1.5 * RNG.normal(size=(25, 1)) + RNG.normal(size=(25, 4))
MEANS = Y.mean(axis=1)
GRID = np.linspace(-12, 12, 1201)


def small(y=Y, noise=1.0):
    with pm.Model(coords={"group": [f"g{k}" for k in range(len(y))]}) as model:
        mu, tau = pm.Normal("mu", 0, 5, initval=0.5), pm.HalfNormal("tau", 3)
        b = pm.Deterministic("b", tau * pm.Normal("z", dims="group"), dims="group")
        pm.Normal("y", mu + b[:, None], pm.Data("noise", noise), observed=y)
    return model


def posterior_of(**values):
    return inference_data(
        {"posterior": xr.Dataset({k: (["chain", "draw"], np.reshape(v, (4, -1))) for k, v in values.items()})}
    )


def on_a_grid(noise):
    """Draws from the posterior on a grid, their log-likelihoods, and each cluster's exact leave-one-out log density."""
    mu, tau = np.reshape(np.meshgrid(np.linspace(-2, 4, 300), np.linspace(0.3, 4, 300)), (2, -1))
    means = MEANS[:, None]
    within = stats.norm.logpdf(Y, means, noise).sum(axis=1, keepdims=True) + 0.5 * np.log(2 * np.pi * noise**2 / 4)
    logliks = within + stats.norm.logpdf(means, mu, np.sqrt(tau**2 + noise**2 / 4))
    joint = logliks.sum(axis=0) + stats.norm.logpdf(mu, 0, 5) + stats.norm.logpdf(tau, 0, 3)
    picks = np.random.default_rng(1).choice(len(mu), 4000, p=special.softmax(joint))
    loo = special.logsumexp(joint) - special.logsumexp(joint - logliks, axis=1)
    return posterior_of(mu=mu[picks], tau=tau[picks]), logliks[:, picks].T, loo


@pytest.fixture(scope="module")
def exact():
    return on_a_grid(1.0)


def test_clusterwise_loo_is_exact_leave_one_cluster_out(exact):
    idata, logliks, loo = exact
    result = pmcheck.marginal_log_likelihood(small(), idata)
    ours = result["log_likelihood"]["y"]
    np.testing.assert_allclose(ours.values.reshape(4000, 25), logliks, atol=1e-8)
    assert list(ours["cluster"].values[:2]) == ["g0", "g1"]
    found = az.loo(result, pointwise=True)
    np.testing.assert_allclose(found.elpd_i if hasattr(found, "elpd_i") else found.loo_i, loo, atol=0.05)


def test_arviz_compares_models_by_their_exact_difference_in_loo(exact):
    noisy = on_a_grid(1.5)
    results = {
        "too noisy": pmcheck.marginal_log_likelihood(small(noise=1.5), noisy[0]),
        "right": pmcheck.marginal_log_likelihood(small(), exact[0]),
    }
    table = az.compare(results) if az.__version__.startswith("0.") else az.compare(results, round_to="none")
    differences = exact[2] - noisy[2]
    assert list(table.index) == ["right", "too noisy"]
    assert abs(table.loc["too noisy", "elpd_diff"]) == pytest.approx(differences.sum(), abs=0.15)
    assert table.loc["too noisy", "dse"] == pytest.approx(np.sqrt(25 * differences.var()), rel=0.03)


def test_check_starts_from_a_posterior(exact):
    report = pmcheck.check(small(), ["shape"], 19, idata=exact[0], random_seed=1, cores=1)
    expected = [MEANS.mean(), np.sqrt(MEANS.var() - 1 / 4)]
    assert report.fit.params[["mu", "tau"]].tolist() == pytest.approx(expected, abs=1e-4)


def test_a_foreign_posterior_is_refused(exact):
    ones = np.ones(8)
    for model, idata, message in [
        (small(), posterior_of(mu=ones), "no draws of `tau`"),
        (small(), posterior_of(mu=ones, tau=-ones), "outside its range"),
        (small(Y + 8), exact[0], "below the top"),
        (small(Y[:20]), pmcheck.fit(small()).to_arviz(5), "shape"),
        (pmcheck.fit(small(), re_family="snp(1)"), exact[0], "to_model"),
        (small(), {"posterior": 1}, "result of pm.sample"),
    ]:
        with pytest.raises(pmcheck.DataError, match=message):
            fit_with_posterior(model, idata)


def test_the_posterior_of_a_larger_model_is_refused_by_name(exact):
    """The draws of `mu` and `tau` are right, so only the further names give it away."""
    own = exact[0]["posterior"]
    mu, tau = own["mu"].values, own["tau"].values
    for given in small(), pmcheck.fit(small()):
        for name in ("slope", "noise", "re_shape"):  # a term, a constant that was estimated, and a family
            with pytest.raises(pmcheck.DataError, match=f"does not belong.*`{name}`"):
                fit_with_posterior(given, posterior_of(mu=mu, tau=tau, **{name: tau}))
        _, rows = fit_with_posterior(given, posterior_of(mu=mu, tau=tau, tau_log__=np.log(tau)))
        np.testing.assert_allclose(rows, np.column_stack([mu.ravel(), np.log(tau).ravel()]))


def assert_normal(draws, mean, sd):
    """The first four Hermite moments are zero, to within four Monte Carlo standard errors."""
    z = np.ravel((draws - mean) / sd)
    for order in range(1, 5):
        assert abs(special.eval_hermitenorm(order, z).mean()) < 4 * np.sqrt(special.factorial(order) / len(z)), order


def test_laplace_draws_follow_the_closed_form():
    fit = pmcheck.fit(small())
    idata = fit.to_arviz(random_seed=1)
    assert {"mu", "tau", "b[g3]", "z[g3]"} <= set(az.summary(idata).index)
    mu, tau, b = (idata["posterior"][name].values.reshape(1000, -1) for name in ("mu", "tau", "b"))
    total = MEANS.var()  # the estimate of τ² + 1/4, whose standard error is total × √(2 / 25)
    assert_normal(mu, MEANS.mean(), np.sqrt(total / 25))
    assert_normal(np.log(tau), np.log(total - 1 / 4) / 2, total * np.sqrt(2 / 25) / (2 * (total - 1 / 4)))
    variance = 1 / (4 + tau**-2)
    assert_normal(b, 4 * variance * (MEANS - mu), np.sqrt(variance))


def test_laplace_draws_of_a_family_are_laws_of_that_family(toenail_fit):
    """The coefficients of an SNP density lie on the unit sphere, and the draws can be read back."""
    fit = with_family(toenail_fit, "snp(2)")
    idata = fit.to_arviz(25, random_seed=1)
    coefficients = idata["posterior"]["re_coefficient"].values
    assert coefficients.shape == (4, 25, 3)
    np.testing.assert_allclose(np.linalg.norm(coefficients, axis=2), 1)
    beta = idata["posterior"]["beta"].values.reshape(100, 4)
    np.testing.assert_allclose(fit_with_posterior(fit, idata)[1][:, :4], beta)


def test_laplace_draws_of_crossed_effects_follow_the_dense_posterior(formula_fit, dataset):
    data = dataset("penicillin")
    fit = formula_fit("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)")
    idata = fit.to_arviz(25, random_seed=1)
    names = "beta", "sigma", "sd_plate", "sd_sample", "z_plate", "z_sample"
    draws = [idata["posterior"][name].values.reshape(100, -1) for name in names]
    plates, samples = (
        data[name].to_numpy(str)[:, None] == idata["posterior"][name].values.astype(str) for name in ("plate", "sample")
    )
    whitened = []
    for mean, sigma, sd_plate, sd_sample, z_plate, z_sample in zip(*draws, strict=True):
        design = np.hstack([sd_plate * plates, sd_sample * samples]) / sigma
        precision = design.T @ design + np.eye(30)
        centre = np.linalg.solve(precision, design.T @ (data["diameter"].to_numpy() - mean) / sigma)
        whitened.append((np.r_[z_plate, z_sample] - centre) @ np.linalg.cholesky(precision))
    assert_normal(np.array(whitened), 0, 1)
    with pytest.raises(pmcheck.UnsupportedModelError, match="crossed"):
        pmcheck.marginal_log_likelihood(fit, idata)


def values_at_start(model, graphs):
    starts = Program([], [pt.as_tensor(model.rvs_to_initial_values[v]) for v in model.free_RVs])()
    return Program(model.free_RVs, graphs)(*starts)


def standardised(law):
    return lambda z: law.std() * law.pdf(law.mean() + law.std() * z)


def density_of(name, params):
    """A family's density, from its reported parameters and SciPy alone."""
    if name in ("t", "t(5)"):
        return standardised(stats.t(params.get("re_df", 5)))
    if name == "skewnormal":
        return standardised(stats.skewnorm(params["re_alpha"]))
    if name == "mixture(2)":
        return lambda z: stats.norm.pdf(z[..., None], params["re_mean"], params["re_sd"]) @ params["re_weight"]

    def base(u):
        a = params["re_coefficient"]
        return (a[0] + a[1] * u + a[2] * (u * u - 1) / np.sqrt(2)) ** 2 * stats.norm.pdf(u)

    mean = np.average(GRID, weights=base(GRID))
    sd = np.sqrt(np.average((GRID - mean) ** 2, weights=base(GRID)))
    return lambda z: sd * base(mean + sd * z)


@pytest.mark.parametrize("name", ["t", "t(5)", "skewnormal", "exponential", "snp(2)", "mixture(2)", "npmle"])
def test_to_model_keeps_the_users_model_and_has_the_family(name):
    source = small()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmcheck.PmcheckWarning)
        fit = pmcheck.fit(source, re_family=name)
    model = fit.to_model()
    assert set(source.named_vars) < set(model.named_vars) and model.named_vars_to_dims["b"][0] == "group"
    assert model["noise"] is not source["noise"] and len(source.free_RVs) == 3
    z, b, tau = values_at_start(model, [model["re_z"], model["b"], model["tau"]])
    np.testing.assert_allclose(b, tau * z[:, 0])
    # The start explains the data: around it the rows are about as close as their noise of 1 allows.
    assert stats.chi2.sf(((Y - fit.params["mu"] - b[:, None]) ** 2).sum(), Y.size) > 0.01
    # The priors hold the start back from the estimate, so the family's parameters are read from the model.
    reported = sorted({label.partition("[")[0] for label in fit.params.index if label.startswith("re_")})
    params = dict(zip(reported, values_at_start(model, [model[label] for label in reported]), strict=True))
    if name == "exponential":
        base = model.rvs_to_initial_values[model["re_base"]]
        np.testing.assert_allclose(z, stats.expon.ppf(stats.norm.cdf(base)) - 1, atol=1e-4)
    elif name == "npmle":
        labels = model.rvs_to_initial_values[model["re_component"]]
        np.testing.assert_allclose(z[:, 0], params["re_mean"][labels])
        (logp,) = values_at_start(model, [pm.logp(model["re_component"], labels, warn_rvs=False)])
        np.testing.assert_allclose(np.exp(logp), params["re_weight"][labels])
    else:
        own = model["re_base" if name == "snp(2)" else "re_z"]  # a density with zeros is crossed by a discrete shift
        (logp,) = values_at_start(model, [pm.logp(own, model.rvs_to_initial_values[own], warn_rvs=False)])
        np.testing.assert_allclose(np.exp(logp), density_of(name, params)(z[:, 0]), rtol=1e-6)


@pytest.mark.parametrize("name", ["normal", "mixture(2)", "t(effect=Days)"])
def test_to_model_with_correlated_effects_keeps_each_subjects_line(formula_fit, dataset, name):
    """At the start each subject's line is a plausible draw from its posterior under lme4's estimates."""
    normal = formula_fit("sleepstudy", "Reaction ~ Days + (Days | Subject)")
    model = with_family(normal, name).to_model()
    assert set(normal.source.named_vars) <= set(model.named_vars)
    (observed,) = model.observed_RVs
    mean, sd = values_at_start(model, observed.owner.op.dist_params(observed.owner))
    x = np.column_stack([np.ones(10), np.arange(10)])
    lines = np.linalg.lstsq(x, mean.reshape(18, 10).T)[0].T
    np.testing.assert_allclose(lines @ x.T, mean.reshape(18, 10))
    beta, error = np.array([251.4051, 10.46729]), 654.9411
    precision = x.T @ x / error + np.linalg.inv([[565.5152, 11.05537], [11.05537, 32.68219]])
    y = dataset("sleepstudy")["Reaction"].to_numpy().reshape(18, 10)
    distance = lines - beta - (y - x @ beta) @ x / error @ np.linalg.inv(precision)
    assert np.sum(distance @ precision * distance) < stats.chi2.ppf(0.999, 36)
    within = 1e-4 if name == "normal" else 1 / np.sqrt(2 * 144)  # another family may move it by a standard error
    assert np.ravel(sd)[0] == pytest.approx(np.sqrt(error), rel=within)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.long
def test_nuts_on_the_model_gives_the_posterior_under_the_family():
    fit = pmcheck.fit(small(), re_family="t(5)")
    with fit.to_model() as model:
        idata = pm.sample(500, tune=200, chains=1, random_seed=1, progressbar=False, compute_convergence_checks=False)
    assert fit_with_posterior(model, idata)[0] is fit
    mu, tau = np.reshape(np.meshgrid(np.linspace(-1, 3, 41), np.linspace(0.4, 4, 46)), (2, -1))
    effects = standardised(stats.t(5))((GRID[:, None] - mu) / tau) / tau
    logliks = np.log(stats.norm.pdf(MEANS[:, None], GRID, 1 / 2) @ effects)
    weights = special.softmax(logliks.sum(axis=0) + stats.norm.logpdf(mu, 0, 5) + stats.norm.logpdf(tau, 0, 3))
    for name, values in {"mu": mu, "tau": tau}.items():
        draws = idata["posterior"][name].values
        assert draws.mean() == pytest.approx(weights @ values, abs=4 * np.asarray(az.mcse(draws)).item()), name


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.long
def test_bambis_own_posterior_gives_the_dense_normal_likelihood(dataset):
    """Bambi samples a centred intercept but reports the usual one, and leaves the standardised effects out."""
    bambi = pytest.importorskip("bambi")
    data = dataset("sleepstudy")
    model = bambi.Model("Reaction ~ Days + (1 | Subject)", data)
    idata = model.fit(20, 50, chains=1, random_seed=1, progressbar=False, compute_convergence_checks=False)
    draws = [idata["posterior"][name].values.ravel() for name in ("Intercept", "Days", "1|Subject_sigma", "sigma")]
    y = data["Reaction"].to_numpy().reshape(18, 10)
    expected = [
        stats.multivariate_normal.logpdf(y, intercept + slope * np.arange(10), sd**2 + sigma**2 * np.eye(10))
        for intercept, slope, sd, sigma in zip(*draws, strict=True)
    ]
    model.predict(idata)  # it adds the mean of each row to the posterior
    for given in model, pmcheck.fit(model):
        (found,) = pmcheck.marginal_log_likelihood(given, idata)["log_likelihood"].data_vars.values()
        np.testing.assert_allclose(found.values[0], expected, rtol=1e-8)
    model.build()  # a new PyMC model, which pmcheck has not seen as Bambi's
    with pytest.raises(pmcheck.DataError, match="Pass the Bambi model"):
        pmcheck.marginal_log_likelihood(model.backend.model, idata)
