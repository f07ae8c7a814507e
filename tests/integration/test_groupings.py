"""One grouping among several, against closed forms for normal responses and against numerical integrals."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pmcheck
from pmcheck.causes.by_grouping import seen_by_name
from pmcheck.integration.joint import groupings
from pmcheck.integration.joint.level_ratios import level_ratios


def indicators(codes):
    return np.eye(codes.max() + 1)[codes]


def crossed_fit():
    """A fit, the rows' residuals from the fixed effects, and each grouping's columns times its standard deviation."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(14, size=160), "b": rng.integers(11, size=160), "x": rng.normal(size=160)})
    data["y"] = data["x"] + rng.normal(size=14)[data["a"]] + 0.7 * rng.normal(size=11)[data["b"]] + rng.normal(size=160)
    fit = pmcheck.fit(pmcheck.from_formula("y ~ x + (1 | a) + (1 | b)", data))
    residuals = (data["y"] - fit.params["beta[Intercept]"] - fit.params["beta[x]"] * data["x"]).to_numpy()
    return fit, residuals, {g: fit.params[f"sd_{g}"] * indicators(data[g].to_numpy()) for g in "ab"}


crossed = pytest.fixture(crossed_fit, scope="module", name="crossed")


def covariance(fit, columns):
    return fit.params["sigma"] ** 2 * np.eye(len(columns["a"])) + sum(z @ z.T for z in columns.values())


@pytest.mark.parametrize("grouping", "ab")
def test_moments_of_a_grouping_are_those_of_the_linear_mixed_model(crossed, grouping):
    fit, residuals, columns = crossed
    weights = np.linalg.solve(covariance(fit, columns), columns[grouping])
    mean, removed = residuals @ weights, (columns[grouping] * weights).sum(axis=0)
    assert mean @ mean == pytest.approx(removed.sum(), rel=1e-3)  # the likelihood equation of the variance
    mean *= np.sqrt(removed.sum() / (mean @ mean))
    posterior = seen_by_name(fit, grouping).posterior
    np.testing.assert_allclose(posterior.effect_moments[0, :, 0], mean, atol=1e-8)
    np.testing.assert_allclose(posterior.reliability[:, 0], removed, atol=1e-8)
    np.testing.assert_allclose(posterior.effect_moments[2, :, 0], mean**3 - 3 * removed * mean, atol=1e-8)
    row_scores = posterior.hierarchy.in_users_order(posterior.row_scores)
    np.testing.assert_allclose(row_scores, np.linalg.solve(covariance(fit, columns), residuals), atol=1e-8)


@pytest.mark.parametrize("grouping", "ab")
def test_gradient_function_of_a_grouping_is_a_ratio_of_normal_densities(crossed, grouping):
    fit, residuals, columns = crossed
    whole = covariance(fit, columns)
    z = np.array([-1.5, 0.2, 2.0])
    expected = [
        [stats.multivariate_normal.logpdf(residuals, at * own, whole - np.outer(own, own)) for at in z]
        for own in columns[grouping].T
    ] - stats.multivariate_normal.logpdf(residuals, cov=whole)
    found = level_ratios(seen_by_name(fit, grouping).posterior, 0, z)
    np.testing.assert_allclose(np.log(found), expected, atol=5e-3)


@pytest.mark.parametrize(("many_rows", "nodes"), [(160, 4), (159, 2)])
def test_opposite_draws_average_to_the_best_linear_predictor(monkeypatch, many_rows, nodes):
    monkeypatch.setattr(groupings, "MANY_ROWS", many_rows)
    fit, residuals, columns = crossed_fit()
    posterior = seen_by_name(fit, "a").posterior
    assert posterior.nodes.weights.shape[1] == nodes
    np.testing.assert_allclose(posterior.nodes.weights.sum(axis=1), 1)
    scores = posterior.hierarchy.in_users_order(posterior.row_means(posterior.nodes.first))
    np.testing.assert_allclose(scores, np.linalg.solve(covariance(fit, columns), residuals), atol=1e-8)


def test_stacked_data_sets_get_what_each_gets_alone():
    data = pd.read_csv("models/data/grouseticks.csv")
    fit = pmcheck.fit(pmcheck.from_formula("TICKS ~ factor(YEAR) + cHEIGHT + (1 | LOCATION/BROOD)", data, "poisson"))
    posterior = seen_by_name(fit, "BROOD:LOCATION").posterior
    y = np.array([fit.simulate(seed) for seed in range(3)], dtype=float)
    stack, *alone = (posterior.whole.given(each).seen_by(posterior.hierarchy) for each in (y, *y))
    np.testing.assert_allclose(stack.row_slopes, np.vstack([each.row_slopes for each in alone]), atol=1e-5)
    np.testing.assert_allclose(stack.effect_moments, np.hstack([each.effect_moments for each in alone]), atol=1e-5)


@pytest.mark.slow
def test_check_does_not_depend_on_the_pieces_that_a_view_is_read_in(monkeypatch):
    data = pd.read_csv("models/data/grouseticks.csv")
    fit = pmcheck.fit(pmcheck.from_formula("TICKS ~ factor(YEAR) + cHEIGHT + (1 | LOCATION/BROOD)", data, "poisson"))
    causes = ["shape", "slope", "serial", "dispersion", "zeros", "outlier", "curve", "link"]
    whole = pmcheck.check(fit, causes, bootstrap=0, random_seed=1).table
    monkeypatch.setattr(groupings, "PIECE_ROWS", 300)
    in_pieces = pmcheck.check(fit, causes, bootstrap=0, random_seed=1).table
    pd.testing.assert_frame_equal(in_pieces, whole, rtol=1e-7)


@pytest.fixture(scope="module")
def nested():
    rng = np.random.default_rng(1)
    room = np.repeat(np.arange(120), 3)
    y = (rng.gamma(1.0, size=40) * 1.5)[room // 3] + 0.6 * rng.normal(size=120)[room] + rng.normal(size=360)
    return pd.DataFrame({"room": room, "school": room // 3, "y": y})


@pytest.mark.filterwarnings("ignore::pmcheck.BoundaryWarning")
@pytest.mark.parametrize("family", ["t(4, ", "skewnormal(", "mixture(2, ", "snp(2, ", "exponential("])
def test_family_at_the_top_of_a_nested_model_has_the_exact_likelihood(nested, family):
    """Schools are independent and their rows normal, so one integral over each school's effect gives it."""
    model = pmcheck.from_formula("y ~ 1 + (1 | school) + (1 | room)", nested)
    fit = pmcheck.fit(model, re_family=f"{family}effect='school')")
    params = fit.params
    z = np.linspace(-9, 14, 23001)
    density = fit.integrator.family.law.pdf(fit.theta[fit.integrator.family.n_own :], z[None])
    within = params["sigma"] ** 2 * np.eye(9) + params["sd_room"] ** 2 * np.kron(np.eye(3), np.ones((3, 3)))
    rows = nested["y"].to_numpy().reshape(40, 1, 9) - params["beta[Intercept]"] - params["sd_school"] * z[:, None]
    exact = special.logsumexp(stats.multivariate_normal.logpdf(rows, cov=within), b=density * 1e-3, axis=1).sum()
    assert fit.converged
    assert fit.loglik == pytest.approx(exact, abs=0.05)
    assert fit.loglik > pmcheck.fit(model).loglik

    slopes = fit.likelihood.total(fit.theta + 0.05, True)[1]
    value = fit.estimate.objective.value
    steps = 1e-3 * np.eye(fit.n_params)
    differenced = [(value(fit.theta + 0.05 + d) - value(fit.theta + 0.05 - d)) / 2e-3 for d in steps]
    np.testing.assert_allclose(slopes, differenced, atol=0.1)
    for_sampling = fit.likelihood.for_sampler(fit.theta + 0.05)(fit.theta + 0.05)
    assert fit.likelihood.for_sampler(fit.theta - 0.5)(fit.theta + 0.05)[0] == pytest.approx(for_sampling[0])
    assert for_sampling[0] == pytest.approx(value(fit.theta + 0.05))
    np.testing.assert_allclose(for_sampling[1], differenced, atol=0.1)


def test_family_needs_to_know_which_grouping(nested):
    model = pmcheck.from_formula("y ~ 1 + (1 | school) + (1 | room)", nested)
    with pytest.raises(pmcheck.UnsupportedModelError, match=r"z_school, z_room, as in .*effect='z_school'"):
        pmcheck.fit(model, re_family="t")
    with pytest.raises(pmcheck.UnsupportedModelError, match="needs one grouping"):
        pmcheck.fit(model, re_family="npmle(effect='school')")


@pytest.mark.long
def test_compare_tries_each_grouping_and_finds_the_skewed_one(nested):
    model = pmcheck.from_formula("y ~ 1 + (1 | school) + (1 | room)", nested)
    comparison = pmcheck.compare(model, ["normal", "skewnormal"], random_seed=1)
    assert list(comparison.table.index) == ["normal", "skewnormal(effect='z_school')", "skewnormal(effect='z_room')"]
    assert comparison.table["aic"].idxmin() == "skewnormal(effect='z_school')"
    best = comparison.fits["skewnormal(effect='z_school')"]
    exported = best.to_model()
    assert "z_room" in [variable.name for variable in exported.free_RVs]
    assert "z_school" in [variable.name for variable in exported.deterministics]
    assert np.isfinite(exported.compile_logp()(exported.initial_point()))
    drawn = best.to_arviz(100, 2, random_seed=1)["posterior"]["z_school"].mean(["chain", "draw"])
    assert np.corrcoef(drawn, nested.groupby("school")["y"].mean())[0, 1] > 0.95
    assert len(pmcheck.plot_densities(comparison, "z_school").lines) == 3
