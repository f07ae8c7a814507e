"""Posteriors that are far from normal, against sums over a dense grid and against differences."""

import functools

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pmcheck
from pmcheck.calibration.pool import Pool
from pmcheck.integration.derivatives import from_stencil, stencil
from pmcheck.integration.grids import polar_grid
from pmcheck.integration.lattice import lattice_grid

CLUSTERS = 12
X = np.linspace(-1.5, 1.5, 6)


@functools.cache
def curves(n_effects, noise):
    """Polynomials with independent coefficients and errors on 2.5 degrees of freedom: the fit and the responses."""
    rng = np.random.default_rng(0)
    powers = X ** np.arange(n_effects)[:, None]
    y = rng.normal(0, 0.6, (CLUSTERS, n_effects)) @ powers + noise * rng.standard_t(2.5, (CLUSTERS, len(X)))
    group = np.repeat(np.arange(CLUSTERS), len(X))
    with pm.Model() as model:
        b = [pm.Normal(f"b{k}", pm.Normal(f"m{k}"), pm.HalfNormal(f"t{k}"), shape=CLUSTERS) for k in range(n_effects)]
        mean = sum(effect[group] * np.tile(power, CLUSTERS) for effect, power in zip(b, powers, strict=True))
        pm.StudentT("y", 2.5, mu=mean, sigma=pm.HalfNormal("s"), observed=y.ravel())
    return pmcheck.fit(model), y


@pytest.mark.parametrize("rings", [1, 2])
def test_a_polar_rule_gives_every_normal_moment_up_to_its_degree(rings):
    (a, b), log_weight, _ = polar_grid(rings)
    weights = np.exp(log_weight - (a * a + b * b) / 2)
    for j, k in (pair for pair in np.ndindex(10, 10) if sum(pair) <= 4 * rings + 1):
        assert weights @ (a**j * b**k) == pytest.approx(stats.norm.moment(j) * stats.norm.moment(k), abs=1e-10)


@pytest.mark.parametrize(("nodes", "dimensions"), [(22, 2), (15, 3)])
def test_a_lattice_gives_the_moments_of_a_normal_vector(nodes, dimensions):
    points, log_weight, sign = lattice_grid(nodes, dimensions)
    weights = sign * np.exp(log_weight - 0.5 * (points**2).sum(axis=0))
    a, b = points[0], points[-1]
    np.testing.assert_allclose(np.array([a**0, a, a * a, a * b, b**4]) @ weights, [1, 0, 1, 0, 3], atol=1e-5)
    assert sign.sum() == pytest.approx(nodes**dimensions, rel=0.1)


@pytest.mark.parametrize("n_effects", [2, 3])
def test_heavy_tailed_errors_give_the_likelihood_of_a_dense_grid(n_effects):
    fit, y = curves(n_effects, 0.4)
    estimates = fit.params
    axis, step = np.linspace(-5.5, 5.5, 67, retstep=True)
    z = np.stack(np.meshgrid(*[axis] * n_effects), axis=-1).reshape(-1, n_effects)
    z = z[np.linalg.norm(z, axis=1) < 5.5]
    means, scales = (np.array([estimates[f"{name}{k}"] for k in range(n_effects)]) for name in "mt")
    curve = (means + scales * z) @ X ** np.arange(n_effects)[:, None]
    prior = stats.norm.logpdf(z).sum(axis=1) + n_effects * np.log(step)
    expected = [special.logsumexp(stats.t.logpdf(row, 2.5, curve, estimates["s"]).sum(axis=1) + prior) for row in y]
    assert fit.loglik == pytest.approx(sum(expected), abs=1e-3)


def test_hessians_hold_where_the_rows_pin_the_effects_down():
    """There they are small differences of large posterior moments."""
    fit, _ = curves(3, 0.005)
    hessians = fit.likelihood.derivatives(fit.theta)[2]
    scale = np.sqrt(-hessians.mean(axis=0).diagonal())
    steps = 0.02 / scale
    points = fit.theta + stencil(len(steps)) * steps
    values = np.column_stack([fit.likelihood.logliks(point) for point in points])
    assert np.abs((hessians - from_stencil(values, steps)[2]) / np.outer(scale, scale)).max() < 0.01


def test_simulated_clusters_get_fewer_nodes_and_nearly_the_same_scores():
    fit, _ = curves(3, 0.4)
    cheaper = Pool(fit, np.random.default_rng(0)).posterior.integrator
    y = np.array([fit.marginal.simulate(np.random.default_rng(seed)) for seed in range(10)])
    rough, exact = (integrator.given(y).scores(fit.theta)[1] for integrator in (cheaper, fit.integrator))
    assert cheaper.rule.nodes < fit.nodes
    assert ((rough - exact).var(axis=0) < 1e-3 * exact.var(axis=0)).all()


def test_one_pass_gives_the_same_nodes_as_two_wherever_the_last_search_ended():
    fit, _ = curves(3, 0.4)
    apart = fit.likelihood.nodes(fit.theta)
    fit.likelihood.by(fit.likelihood.rule.with_nodes(4)).logliks(fit.theta + 1)
    _, together = fit.likelihood.derivatives_and_nodes(fit.theta)
    for name in ("weights", "z", "first", "second"):
        np.testing.assert_allclose(getattr(together, name), getattr(apart, name), rtol=1e-9, atol=1e-12)
