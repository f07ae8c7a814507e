"""The simulated clusters are a finite sample. What is estimated from them must hold for clusters that are not."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

import pmcheck
from benchmarks.evidence.verdicts import groups
from benchmarks.speed import likelihoods
from pmcheck.calibration.extremes import Tail
from pmcheck.calibration.pool import Pool, _reference
from pmcheck.calibration.run import calibrate
from pmcheck.causes.shape import Shape
from pmcheck.checks import base
from pmcheck.checks.gradient import Gradient, unit_levels
from pmcheck.integration.sample import Sample


def pool_with(scores, rng):
    n = len(scores)
    sample = Sample(*[None] * 5, np.ones(n), np.arange(n), np.arange(n))
    pool = object.__new__(Pool)
    pool.posterior = SimpleNamespace(sample=sample, n_clusters=n, theta=scores[0], accurate=True)
    pool.scores, pool.n_clusters, pool.rng = scores, 100, rng
    return pool


def test_each_cluster_is_as_far_out_as_a_reference_without_it_would_say():
    rng = np.random.default_rng(0)
    n = 200
    scores, indicators = rng.standard_t(5, (n, 3)), rng.standard_t(4, (n, 2))
    pool = pool_with(scores, rng)
    residuals = pool.residuals(indicators)[1]
    whitened = residuals @ np.linalg.inv(np.linalg.cholesky(residuals.T @ residuals / n)).T
    expected = []
    for i in range(n):
        others = np.arange(n) != i
        rest = indicators - scores @ np.linalg.lstsq(scores[others], indicators[others])[0]
        expected.append(rest[i] @ np.linalg.solve(rest[others].T @ rest[others] / n, rest[i]))
    np.testing.assert_allclose((pool.left_out(whitened) ** 2).sum(axis=1), expected, rtol=1e-9)


def test_the_mean_of_an_approximate_indicator_has_only_the_error_that_the_scores_leave():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(2500, 2))
    indicators = 0.3 + scores @ [[10.0], [-10.0]] + rng.normal(size=(2500, 1))
    test = base.Test()
    test.approximate = [0]
    assert _reference(test, indicators, pool_with(scores, rng)).centre == pytest.approx([0.3], abs=3 / 50)


@pytest.mark.parametrize("size", [2000, 16_000])
def test_an_outlier_exceeds_the_estimated_tail_as_often_as_that_says(size):
    rng = np.random.default_rng(0)
    chance = 5e-5
    tails = [Tail.of(rng.exponential(4, size)) for _ in range(600)]
    limits = [tail.points[-1] + tail.mean_excess * (tail.logs[-1] - np.log(chance)) for tail in tails]
    assert stats.expon.sf(limits, scale=4).mean() == pytest.approx(chance, rel=0.2)


@pytest.mark.parametrize("dimensions", [2, 3, 4])
def test_the_gradients_nodes_lie_no_further_out_than_so_many_draws_would(dimensions):
    levels = unit_levels(1024, dimensions)
    np.testing.assert_allclose(np.sort(levels), np.tile(unit_levels(1024, 1), (dimensions, 1)))
    assert (np.histogram2d(*levels[:2], 32, [(0, 1)] * 2)[0] == 1).all()
    assert stats.chi2.sf((special.ndtri(levels) ** 2).sum(axis=0).max(), dimensions) > 0.5 / 1024


def test_a_euclidean_test_keeps_the_long_tail_of_so_few_clusters():
    rng = np.random.default_rng(0)
    residuals = rng.choice([-10.0, 0, 10], (16_000, 60), p=[0.005, 0.99, 0.005])
    pool = pool_with(rng.normal(size=(16_000, 20)), rng)
    excess = stats.kurtosis(residuals).mean()
    assert stats.kurtosis(pool.sums(residuals, thinned=False)).mean() == pytest.approx(excess / 100, rel=0.15)
    assert stats.kurtosis(pool.sums(residuals)).mean() == pytest.approx(excess / 440, rel=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmcheck.BoundaryWarning")
def test_refits_of_a_mixture_give_shape_the_null_distribution_that_simulated_clusters_give():
    fit = pmcheck.fit(groups.toenail(None), re_family="mixture", random_seed=0)
    outcome = calibrate(fit, [Shape()], 99, 0).outcomes["shape"]
    assert np.mean(outcome.replicates[:, 0] > np.quantile(outcome.reference.draws, 0.95)) < 0.2


@pytest.mark.slow
def test_the_gradient_of_three_effects_gets_its_p_value_from_refits_alone():
    fit = pmcheck.fit(likelihoods.curves("normal"))
    assert np.isnan(calibrate(fit, [Gradient()], 0, 0).outcomes["gradient"].log_p)
    assert 0 < calibrate(fit, [Gradient()], 19, 0).outcomes["gradient"].p_bootstrap <= 1
