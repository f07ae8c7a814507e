"""The operations of compiled loops against NumPy, at lengths that end inside and at the edge of a block."""

import numba
import numpy as np
import pytest

from pmcheck.kernels import vectors


@numba.njit
def each(results, u, v, w):
    vectors.set_line(results[0], 2.0, 3.0, u)
    vectors.set_product(results[1], 2.0, u, v)
    vectors.add_scaled(results[2], 3.0, u)
    vectors.add_square(results[3], 3.0, u)
    vectors.to_weights(results[4], 1.0, u)
    return vectors.triple(u, v, w), vectors.highest(u)


@pytest.mark.parametrize("n", [0, 1, 7, 8, 9, 16, 29])
def test_each_runs_over_its_shortest_vector_and_no_further(n):
    rng = np.random.default_rng(n)
    u, (v, w, y) = rng.normal(size=n), rng.normal(size=(3, 40))
    y[:2] = -np.inf, -70.0
    results = np.tile(y, (5, 1))
    total, highest = each(results, u, v, w)
    weights = np.where(y > -59, np.exp(y - 1), 0)[:n]
    expected = [2 + 3 * u, 2 + u * v[:n], y[:n] + 3 * u, y[:n] + 3 * u * u, u * weights]
    np.testing.assert_allclose(results[:, :n], expected, rtol=1e-12)
    assert (results[:, n:] == y[n:]).all()
    assert total == pytest.approx(u @ (v * w)[:n], rel=1e-12) and highest == u.max(initial=-np.inf)
