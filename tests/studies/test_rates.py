import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pmcheck.calibration.bootstrap import bootstrap_p
from pmcheck.studies.rates import Rejections, pooled_p, warp_speed, wilson


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(1, 2000), st.floats(0, 1))
def test_the_interval_is_scipys(n, share):
    k = round(share * n)
    assert wilson(k / n, n) == pytest.approx(tuple(stats.binomtest(k, n).proportion_ci(method="wilson")), abs=1e-12)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(-3, 3), st.lists(st.sampled_from([-2.0, 0.0, 1.0, 2.5, np.nan]), max_size=12))
def test_a_pooled_p_value_is_a_bootstrap_p_value(statistic, replicates):
    replicates = np.array([1.0, *replicates])
    assert pooled_p(np.array([float(statistic)]), replicates)[0] == bootstrap_p(statistic, replicates)


def test_warp_speed_finds_the_power_of_a_z_test_and_of_the_larger_of_two():
    draws = np.random.default_rng(0).standard_normal((2, 2, 100_000))
    draws[0, 0] += 2
    p = warp_speed({"shifted": draws[0], "null": draws[1]}, {"shifted": 1, "null": 1})
    rates = {name: np.mean(values <= 0.05) for name, values in p.items()}
    each = np.sqrt(0.95)
    expected = {"shifted": stats.norm.sf(1.645 - 2), "null": 0.05}
    assert rates == pytest.approx(expected | {"report": 1 - each * stats.norm.cdf(stats.norm.ppf(each) - 2)}, abs=0.01)


def test_the_warp_speed_interval_allows_for_its_estimated_critical_value():
    # At power ½ the variance is (¼ + 0.05 × 0.95 × (φ(0) / φ(1.645))²) / n, which is 3.8 times the binomial's.
    pairs = np.random.default_rng(0).standard_normal((4000, 2)) + np.array([1.645, 0])
    records = [{"values": {"z": {"statistic": t, "replicate": r}}} for t, r in pairs]
    _, lower, upper, _ = dict(Rejections(records, True).rates(0.05))["z", "warp-speed"]
    assert upper - lower == pytest.approx(2 * 1.96 * np.sqrt(0.96 / 4000), rel=0.35)


def test_missing_p_values_are_left_out_and_counted():
    records = [{"values": {"a": {"published": p}}} for p in (0.05, 0.5, 0.01, 0.9)] + [{"failed": "x"}, {"values": {}}]
    rate, _, _, n = dict(Rejections(records, True).rates(0.05))["a", "published"]
    assert (rate, n) == (0.5, 4)
