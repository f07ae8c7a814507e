"""Fits with other families, against published values and integrals on a dense grid."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pmcheck
from pmcheck import families
from pmcheck.estimation.families.search import RANKING_ERROR
from pmcheck.estimation.families.shapes import reweighted
from pmcheck.estimation.fitting import search_for, with_family

# The lowest −2 log L that an independent dense-grid program found.
TOENAIL = {
    "t(5)": 1248.82,
    "uniform": 1259.89,
    "chisquare(5)": 1255.32,
    "exponential": 1263.36,
    "lognormal(1)": 1276.30,
    "mixture(2)": 1242.36,
    "mixture(3)": 1217.61,
    "snp(1)": 1240.67,
    "snp(2)": 1223.05,
    "npmle": 1216.71,
}
FIXED = {
    "t(5)": stats.t(5),
    "uniform": stats.uniform(),
    "chisquare(5)": stats.chi2(5),
    "exponential": stats.expon(),
    "lognormal(1)": stats.lognorm(1),
}


@pytest.fixture(scope="module")
def toenail(toenail_fit):
    return functools.cache(lambda name: with_family(toenail_fit, name))


def grid_of(name, params):
    """Points and masses of a fitted law, from its reported parameters and SciPy alone."""
    u, step = np.linspace(-7.5, 7.5, 3001, retstep=True)
    mass = stats.norm.pdf(u) * step
    if name.startswith("snp"):
        a = params.filter(like="re_coefficient")
        mass = (
            mass * sum(c * special.eval_hermitenorm(n, u) / special.factorial(n) ** 0.5 for n, c in enumerate(a)) ** 2
        )
        return (u - mass @ u) / np.sqrt(mass @ u**2 - (mass @ u) ** 2), mass
    if name.startswith(("mixture", "npmle")):
        weights, means, sds = (params.filter(like=f"re_{key}").to_numpy() for key in ("weight", "mean", "sd"))
        return (means[:, None] + np.outer(sds if len(sds) else 0, u)).ravel(), np.outer(weights, mass).ravel()
    law = FIXED.get(name) or (stats.t(params["re_df"]) if name == "t" else stats.skewnorm(params["re_alpha"]))
    if name == "skewnormal":
        return (u - law.mean()) / law.std(), law.pdf(u) * step
    return (law.ppf(special.ndtr(u)) - law.mean()) / law.std(), mass


@pytest.mark.parametrize("name", TOENAIL)
@pytest.mark.long
def test_toenail_reaches_the_best_known_maximum_whatever_the_seed(toenail_fit, name):
    for seed in range(5):
        fit = with_family(toenail_fit, name, seed)
        assert fit.converged
        assert -2 * fit.loglik == pytest.approx(TOENAIL[name], abs=0.02)


@pytest.mark.parametrize("name", [*TOENAIL, "t", "skewnormal", "mixture(2, separate)"])
def test_toenail_agrees_with_a_dense_grid(toenail, dataset, name):
    fit, data = toenail(name), dataset("toenail")
    z, mass = grid_of(name, fit.params)
    assert [mass.sum(), mass @ z, mass @ z**2] == pytest.approx([1, 0, 1], abs=1e-4)
    mean = np.column_stack([np.ones(len(data)), data.treat, data.month, data.treat * data.month]) @ fit.params.iloc[:4]
    rows = special.log_expit((2 * data.y.to_numpy() - 1)[:, None] * (mean[:, None] + fit.params["sigma"] * z))
    clusters = np.add.reduceat(rows, np.flatnonzero(data.id.diff() != 0))
    assert fit.loglik == pytest.approx(np.log(np.exp(clusters) @ mass).sum(), abs=5e-3)
    assert fit.loglik <= toenail("npmle").loglik + 1e-3


def test_toenail_mixture_has_the_known_estimates(toenail):
    p = toenail("mixture(3)").params
    np.testing.assert_allclose(p.filter(like="re_weight"), [0.603, 0.351, 0.046], atol=2e-3)
    np.testing.assert_allclose(p["sigma"] * p.filter(like="re_mean"), [-2.26, 2.64, 9.54], atol=0.02)
    assert (p["sigma"] * p["re_sd"]) ** 2 == pytest.approx(0.23, abs=0.01)
    assert not toenail("mixture(3)").notes


def test_degenerate_components_are_reported(toenail_fit, toenail):
    with pytest.warns(pmcheck.BoundaryWarning, match="Component 0 .* runs off to −infinity"):
        fit = pmcheck.fit(toenail_fit.source, re_family="mixture(2)")
    se = fit.summary()["se"]
    assert se[["beta[Intercept]", "sigma"]].isna().all() and se[["beta[treat]", "re_weight[0]"]].notna().all()
    assert "spreads out to infinity" in toenail("mixture(2, separate)").notes[0]


def test_the_gradient_function_of_the_npmle_nowhere_exceeds_one(toenail):
    posterior = toenail("npmle").posterior
    logs = posterior.conditional(np.linspace(-6, 6, 2001)[None, None])
    assert posterior.sample.mean(np.exp(logs - posterior.logliks[:, None])).max() == pytest.approx(1, abs=2e-3)


@pytest.fixture(scope="module")
def slopes(formula_fit):
    return formula_fit("sleepstudy", "Reaction ~ Days + (Days | Subject)")


@pytest.mark.parametrize(
    ("vector", "name"),
    [(False, name) for name in ("t", "skewnormal", "exponential", "snp(2)", "mixture(3)", "npmle")]
    + [(True, name) for name in ("t", "snp(1)", "mixture(2, separate)", "mixture(2, effect=Days)", "t(effect=Days)")],
)
def test_scores_and_hessians_are_derivatives_of_the_likelihood(toenail, slopes, vector, name):
    fit = with_family(slopes, name) if vector else toenail(name)
    likelihood, family, sample = fit.likelihood.afresh(), fit.integrator.family, fit.data
    likelihood = likelihood.by(likelihood.rule.with_nodes(30 if vector else 96)) if fit.nodes else likelihood
    theta = np.r_[fit.theta[: family.n_own], family.law.start + 0.3]
    logliks, scores, hessians = likelihood.derivatives(theta)
    for j, d in enumerate(1e-4 * np.eye(len(theta))):
        up, down = (likelihood.derivatives(theta + step) for step in (d, -d))
        np.testing.assert_allclose((up[0] - down[0]) / 2e-4, scores[:, j], atol=2e-3, rtol=2e-3)
        np.testing.assert_allclose((up[1] - down[1]) / 2e-4, hessians[:, j], atol=2e-3, rtol=2e-3)
    for summed, each in zip(likelihood.total(theta, True), (logliks, scores, hessians), strict=True):
        np.testing.assert_allclose(summed, np.tensordot(sample.count, each, 1), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(likelihood.logliks(theta), logliks, atol=1e-6)


def test_a_mixtures_reported_parameters_have_the_derivatives_of_their_values(toenail):
    fit = toenail("mixture(3)")
    view = fit.parameters.to_reported
    _, jacobian, hessians = view.derivatives(fit.theta)
    steps = 1e-4 * np.eye(fit.n_params)

    def slopes(theta):
        return np.column_stack([(view(theta + step) - view(theta - step)) / 2e-4 for step in steps])

    curvatures = np.stack([(slopes(fit.theta + step) - slopes(fit.theta - step)) / 2e-4 for step in steps], axis=2)
    np.testing.assert_allclose(jacobian, slopes(fit.theta), atol=1e-7)
    np.testing.assert_allclose(hessians, curvatures, atol=1e-6)


def integral_of_growth_curves(fit, data, mean, density):
    """Σ log ∫ f(y | z) density(z) dz for a random intercept and slope, on a grid."""
    p = fit.params
    sd, rho = p.filter(like="_stds").to_numpy(), p.filter(like="_corr").iloc[0]
    axis, step = np.linspace(-7, 7, 281, retstep=True)
    z = np.reshape(np.meshgrid(axis, axis), (2, -1))
    b = sd[:, None] * np.array([[1, 0], [rho, np.sqrt(1 - rho**2)]]) @ z
    mass, total = density(z) * step**2, 0.0
    assert [mass.sum(), *z @ mass, *((z * mass) @ z.T).flat] == pytest.approx([1, 0, 0, 1, 0, 0, 1], abs=1e-4)
    for _, rows in data.assign(rest=data.y - mean).groupby("id"):
        errors = (rows.rest.to_numpy()[:, None] - b[0] - np.outer(rows.t, b[1])) / p["sigma"]
        total += np.log(np.exp(-0.5 * (errors**2).sum(axis=0)) @ mass / (p["sigma"] * np.sqrt(2 * np.pi)) ** len(rows))
    return total


@pytest.mark.long
def test_framingham_with_snp_agrees_with_an_independent_integral(dataset):
    raw = dataset("framingham_cholesterol")
    data = raw.assign(y=raw.cholst / 100, t=(raw.year - 5) / 10, id=raw.newid)
    normal = pmcheck.fit(pmcheck.from_formula("y ~ age + sex + t + (t | id)", data, "gaussian"))
    fit = with_family(normal, "snp(2)")
    p = fit.params

    def base(u):
        hermite = [np.ones_like(u), u, (u * u - 1) / np.sqrt(2)]
        pairs = [(i, j) for i in range(3) for j in range(3 - i)]
        polynomial = sum(p[f"re_coefficient[{i}, {j}]"] * hermite[i][0] * hermite[j][1] for i, j in pairs)
        return polynomial**2 * stats.norm.pdf(u).prod(axis=0)

    u = np.reshape(np.meshgrid(*[np.linspace(-9, 9, 91)] * 2), (2, -1))
    centre, root = np.average(u, 1, base(u)), np.linalg.cholesky(np.cov(u, aweights=base(u), ddof=0))
    mean = np.column_stack([np.ones(len(data)), data.age, data.sex, data.t]) @ p.iloc[:4]
    grid = integral_of_growth_curves(fit, data, mean, lambda z: base(centre[:, None] + root @ z) * np.linalg.det(root))
    assert fit.loglik == pytest.approx(grid, abs=2e-3)
    assert fit.loglik > normal.loglik


def test_schoolgirls_with_a_mixture_agree_with_an_independent_integral(dataset):
    raw = dataset("schoolgirls")
    data = raw.assign(y=raw.height, t=raw.age - 8, id=raw.child)
    normal = pmcheck.fit(pmcheck.from_formula("y ~ t + (t | id)", data, "gaussian"))
    fit = with_family(normal, "mixture(2)")
    p = fit.params
    weights, means = p.filter(like="re_weight").to_numpy(), p.filter(like="re_mean").to_numpy().reshape(2, 2)
    sd, rho = p.filter(like="_stds").to_numpy(), p.filter(like="_corr").iloc[0]
    root, total = sd[:, None] * np.array([[1, 0], [rho, np.sqrt(1 - rho**2)]]), 0.0
    for _, rows in data.groupby("id"):
        x = np.column_stack([np.ones(len(rows)), rows.t])
        covariance = x @ root @ (np.eye(2) - (means.T * weights) @ means) @ root.T @ x.T + p["sigma"] ** 2 * np.eye(5)
        parts = [stats.multivariate_normal.pdf(rows.y, x @ (p.iloc[:2] + root @ m), covariance) for m in means]
        total += np.log(weights @ parts)
    assert fit.loglik == pytest.approx(total, abs=1e-5)
    assert fit.loglik > normal.loglik


def test_huangs_snp_random_slope(dataset):
    """Huang 2009, Table 4."""
    data = dataset("indonesia").groupby("id").filter(lambda rows: len(rows) >= 4)
    data = data.assign(bslage=(data.baseline_age_c / 12) ** 3)
    model = pmcheck.from_formula("y ~ bslage + season + (0 + season | id)", data, "bernoulli")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmcheck.PmcheckWarning)
        fit = pmcheck.fit(model, re_family="snp(1)")
    published = fit.refit_flat(fit.hierarchy.y, np.array([-2.05, -0.04, -0.34, np.log(0.22) / 2, 0.5]))
    estimates = published.summary(variances=True)["estimate"].iloc[:4]
    np.testing.assert_allclose(estimates, [-2.05, -0.04, -0.34, 0.22], atol=0.005)
    assert fit.loglik > published.loglik + 0.4  # the table's is a local maximum
    test = pmcheck.checks.Reconstruction(order_by=data.season.to_numpy())
    row = pmcheck.check(published, [test], bootstrap=0, random_seed=1).table.loc["reconstruction"]
    assert (row["statistic"], row["p_published"]) == pytest.approx((1.81, 0.11), abs=0.02)


def simulated(z, seed=0):
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(len(z)), 4)
    x = rng.normal(size=len(cluster))
    with pm.Model() as model:
        mu, slope = pm.Normal("mu", 0, 10), pm.Normal("slope", 0, 10)
        a = pm.Normal("a", mu, pm.HalfNormal("tau", 5), shape=len(z))
        y = 1 + 0.5 * x + 2 * z[cluster] + rng.normal(size=len(x))
        pm.Normal("y", a[cluster] + slope * x, pm.HalfNormal("sigma", 5), observed=y)
    return model


TWO = {"weights": [0.7, 0.3], "means": [0, 3]}


@pytest.mark.parametrize(
    ("name", "parameters", "expected"),
    [
        ("t", {"df": 5}, {"re_df": 5}),
        ("skewnormal", {"alpha": 3}, {"re_alpha": 3}),
        ("mixture(2)", TWO, {"re_weight[0]": 0.7, "re_sd": 1 / 1.7, "re_mean[1]": 2.1 / 1.7}),
        ("mixture(2, separate)", TWO | {"sds": [1, 0.5]}, {"re_weight[0]": 0.7, "re_sd[1]": 0.5 / 2.665**0.5}),
        ("snp(2)", {"coefficients": [0.8, 0.36, 0.48]}, {"re_coefficient[1]": 0.36, "re_coefficient[2]": 0.48}),
        *((name, {}, {}) for name in (*FIXED, stats.gumbel_r(), pm.Logistic.dist(0, 1))),
    ],
)
def test_parameters_are_recovered_from_simulated_data(name, parameters, expected):
    fit = pmcheck.fit(simulated(families.get(name).draw(2000, 1, **parameters)), re_family=name)
    truth = pd.Series({"mu": 1, "slope": 0.5, "tau": 2, "sigma": 1} | expected)
    for each in fit, fit.refit(fit.simulate(2)):
        summary = each.summary().loc[truth.index]
        assert ((summary["estimate"] - truth).abs() < 3.5 * summary["se"]).all()
        assert (summary["se"] < 0.3 * truth).all()
        truth = fit.params[truth.index]


def test_two_points_are_recovered_and_collapse_a_mixture():
    model = simulated(families.NPMLE().draw(300, 1, **TWO))
    fits = [with_family(pmcheck.fit(model), name) for name in ("npmle", "mixture(2)")]
    for fit in fits:
        below = fit.params.filter(like="re_mean").to_numpy() < 0.4
        assert fit.params.filter(like="re_weight")[below].sum() == pytest.approx(0.7, abs=0.08)
    assert fits[0].loglik >= fits[1].loglik - 1e-3
    # Cluster means that vary less than their errors allow leave no room for any spread.
    y = 4.0 * (np.arange(300) % 3 == 0)[:, None] + np.array([-1, 1, -0.5, 0.5])
    collapsed = with_family(fits[1].refit(y.ravel()), "mixture(2)")
    assert "components collapse" in collapsed.notes[0]


@pytest.mark.parametrize("name", ["uniform", "mixture(3)", "snp(2)", "npmle"])
def test_every_family_is_checked_and_bootstrapped(toenail, name):
    fit = pickle.loads(pickle.dumps(toenail(name)))
    report = pmcheck.check(fit, bootstrap=19, random_seed=1, cores=1)
    assert report.n_failed == 0
    assert report.table["p_value"].notna().all()
    assert ("gradient" in report.skipped) == (name == "npmle")


@pytest.mark.parametrize("name", ["uniform", "t(5)", "mixture(3)", "snp(2)"])
def test_the_gradient_statistic_under_a_family_agrees_with_a_dense_grid(toenail, dataset, name):
    fit, data = toenail(name), dataset("toenail")
    z, mass = grid_of(name, fit.params)
    z, mass = np.sort(z), mass[np.argsort(z)]
    quantiles = np.interp((np.arange(1000) + 0.5) / 1000, mass.cumsum() - mass / 2, z)
    mean = np.column_stack([np.ones(len(data)), data.treat, data.month, data.treat * data.month]) @ fit.params.iloc[:4]

    def likelihoods(z):
        rows = special.log_expit((2 * data.y.to_numpy() - 1)[:, None] * (mean[:, None] + fit.params["sigma"] * z))
        return np.exp(np.add.reduceat(rows, np.flatnonzero(data.id.diff() != 0)))

    delta = (likelihoods(quantiles).T / (likelihoods(z) @ mass)).mean(axis=1)
    found = pmcheck.check(fit, "gradient", bootstrap=0, random_seed=1).table.loc["gradient", "statistic"]
    assert found == pytest.approx(np.mean((delta - 1) ** 2), rel=0.01)


def test_a_variance_of_zero_leaves_the_law_undetermined(formula_fit):
    normal = formula_fit("dyestuff2", "Yield ~ 1 + (1 | Batch)")
    for name in "t", "snp(1)", "mixture(2)":
        fit = with_family(normal, name)
        assert fit.loglik == pytest.approx(normal.loglik, abs=1e-4)
        assert "law is not determined" in fit.notes[-1]


@pytest.mark.parametrize("name", ["t", "skewnormal", "mixture(2)"])
def test_a_family_without_variance_gets_the_normals_p_values(formula_fit, name):
    normal = formula_fit("dyestuff2", "Yield ~ 1 + (1 | Batch)")
    ours, theirs = (pmcheck.check(f, bootstrap=19, random_seed=1, cores=1) for f in (with_family(normal, name), normal))
    assert theirs.table["p_value"].notna().any()
    pd.testing.assert_frame_equal(ours.table, theirs.table)
    assert "checked in its place" in str(ours)


def test_one_effect_can_change_alone(slopes):
    fit = with_family(slopes, families.Uniform(effect="Days"))
    z = fit.integrator.draw_latents(fit.theta, np.random.default_rng(0))[fit.hierarchy.clusters.latent_of]
    many = fit.integrator.family.draw_effects(fit.theta, 5000, np.random.default_rng(0))
    assert np.abs(z[:, 1]).max() < np.sqrt(3) + 1e-6
    assert stats.kstest(many[:, 0], "norm").pvalue > 1e-3
    assert stats.kstest(many[:, 1], stats.uniform(-np.sqrt(3), np.sqrt(12)).cdf).pvalue > 1e-3
    assert with_family(slopes, families.Distribution(stats.norm())).loglik == pytest.approx(slopes.loglik, abs=1e-4)


def test_refusals(toenail_fit, slopes, formula_fit):
    crossed = formula_fit("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)")
    with pm.Model() as declared:
        b = pm.StudentT("b", nu=4, sigma=pm.HalfNormal("s"), shape=12)
        pm.Normal("y", b[:, None], 1, observed=np.random.default_rng(0).normal(size=(12, 3)))
    for model, options, error, message in [
        (crossed.source, {"re_family": "t"}, pmcheck.UnsupportedModelError, "crossed"),
        (declared, {"re_family": "snp"}, pmcheck.UnsupportedModelError, "`b` is declared as StudentT"),
        (declared, {"re_family": "normal"}, pmcheck.UnsupportedModelError, "`b` is declared as StudentT"),
        (slopes.source, {"re_family": "npmle"}, pmcheck.UnsupportedModelError, "effect="),
        (slopes.source, {"re_family": "t", "estimator": "reml"}, pmcheck.UnsupportedModelError, "REML"),
        (slopes.source, {"re_family": "t(effect=age)"}, pmcheck.DataError, "`age` is not an effect"),
        (toenail_fit.source, {"re_family": "t", "nodes": 1}, pmcheck.DataError, "at least 6 nodes"),
    ]:
        with pytest.raises(error, match=message):
            pmcheck.fit(model, **options)


def test_reweighted_posteriors_give_a_familys_likelihood_and_derivatives_at_the_normal_estimate(slopes):
    search, sample = search_for(slopes, families.SNP(2)), slopes.data
    gain, likelihood = reweighted(search.family, slopes.theta, sample), search.integrator.on(sample)
    eta = np.array([0.05, -0.1, 0.08, 0.03, -0.05])
    exact = [sample.count @ likelihood.logliks(np.r_[slopes.theta, at]) for at in (eta, 0 * eta)]
    assert gain(eta, True).value - gain(0 * eta, True).value == pytest.approx(exact[0] - exact[1], abs=0.1)
    for j, step in enumerate(1e-6 * np.eye(len(eta))):
        up, down = gain(eta + step, True), gain(eta - step, True)
        assert gain(eta, True).gradient[j] == pytest.approx((up.value - down.value) / 2e-6, abs=1e-5)
        np.testing.assert_allclose(gain(eta, True).hessian[j], (up.gradient - down.gradient) / 2e-6, atol=1e-4)


def test_a_mixture_is_the_same_after_a_smaller_one_and_alone(slopes):
    with_family(slopes, "mixture(2)", 1)
    after, alone = (with_family(fit, "mixture(3)", 1) for fit in (slopes, pmcheck.fit(slopes.source)))
    assert after.loglik == pytest.approx(alone.loglik, abs=1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
def test_starts_that_follow_a_coarse_rules_error_do_not_crowd_out_the_best_maximum(dataset):
    """With eight nodes three starts seem to gain 7, and then gain 2.8. Another gains 4.7 under any rule."""
    model = pmcheck.from_formula("y ~ treat * month + (1 | id)", dataset("toenail"), "bernoulli")
    normal = pmcheck.mend(model, 2, random_seed=1, allow=["slope", "serial"], progressbar=False).report.fit
    for rough, error in ((False, 0.005), (True, RANKING_ERROR)):
        fit = with_family(normal, "mixture(2)", 1, rough)
        finest = fit.likelihood.by(fit.likelihood.rule.with_nodes(60))
        assert fit.data.count @ finest.logliks(fit.theta) == pytest.approx(fit.loglik, abs=error)
        assert fit.loglik - normal.loglik > 4.7
