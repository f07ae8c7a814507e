"""The share of a score's information that the data hold, against the closed forms of a normal posterior."""

from types import SimpleNamespace

import numpy as np
import pytest

from pmcheck.calibration import from_draws

N, DRAWS = 2000, 1000


def share(score, drawn, rng):
    test = SimpleNamespace(indicators=lambda part: score(part.sample.y).reshape(-1, 1), largest=False)
    totals = from_draws.Totals(SimpleNamespace(n_clusters=N), test)
    copies = rng.normal(size=drawn.shape)
    totals.add(*(SimpleNamespace(sample=SimpleNamespace(y=u)) for u in (drawn, copies)))
    unit = np.array([[1 / np.sqrt(N * score(copies).var())]])
    return from_draws._information(totals, [0], unit, totals.drawn[0], DRAWS).item()


@pytest.mark.parametrize(("score", "degree"), [(lambda u: u, 1), (lambda u: u * u - 1, 2)])
def test_a_hermite_score_keeps_that_power_of_the_reliability(score, degree):
    rng = np.random.default_rng(0)
    drawn = np.sqrt(0.6) * rng.normal(size=N) + np.sqrt(0.4) * rng.normal(size=(DRAWS, N))
    assert share(score, drawn, rng) == pytest.approx(0.6**degree, abs=0.06)


def test_a_sum_that_the_data_fix_has_more_than_its_terms():
    """The data give each pair's sum and nothing of its difference, so each effect has half and their total all."""
    rng = np.random.default_rng(0)
    sums, differences = rng.normal(size=N // 2), rng.normal(size=(DRAWS, N // 2))
    drawn = np.hstack([sums + differences, sums - differences]) / np.sqrt(2)
    assert 0.85 < share(lambda u: u, drawn, rng) < 1.05
