"""A bootstrap that stops early keeps its size, and gives the answer that the whole one would."""

import copy

import numpy as np
import pytest
from scipy import stats

import pmcheck
from benchmarks.speed.scale import many_columns
from pmcheck.calibration.bootstrap import count_replicates
from pmcheck.calibration.outcomes import Outcome
from pmcheck.calibration.refits import refit
from pmcheck.calibration.sequential import Tally, looks
from pmcheck.checks.base import Test


def outcomes_of(tally, sizes):
    """Every way in which a tally can end, with its chance when the statistic is exchangeable with its replicates."""
    ends, going, before = [], {0: 1.0}, 0
    for n in sizes:
        chances = sum(
            chance * stats.betabinom.pmf(np.arange(n + 1) - k, n - before, k + 1, before - k + 1)
            for k, chance in going.items()
        )
        going, before = {}, n
        for k in np.flatnonzero(chances > 1e-15):
            ended = copy.deepcopy(tally)
            ended.look(k, n)
            if ended.settled or n == sizes[-1]:
                ends.append((ended.p_value, chances[k]))
            else:
                going[k] = chances[k]
        tally = Tally(tally.level, tally.risk, sizes=[*tally.sizes, n], larger=next(iter(going), 0))
    return np.array(sorted(ends)).T


@pytest.mark.parametrize("most", [199, 999])
def test_a_stopped_p_value_is_uniform_at_every_level(most):
    p, chance = outcomes_of(Tally(0.05, 0.02), looks(most))
    assert chance.sum() == pytest.approx(1)
    at_most = np.cumsum(chance)[np.searchsorted(p, p, "right") - 1]
    assert at_most == pytest.approx(p, abs=1e-8)


def test_one_look_gives_the_usual_p_value():
    tally = Tally(0.05, 0.02)
    tally.look(9, 199)
    assert tally.p_value == 0.05


def refits_of(values, sizes):
    """Row 0 is the data. The names are those of checks that the user chose."""
    names = [str(k) for k in range(values.shape[1])]
    outcomes = {name: Outcome(Test(), None, value) for name, value in zip(names, values[0], strict=True)}
    made = []

    def run(numbers, only):
        made.append((len(numbers), only))
        return [{name: values[1 + r, [int(name)]] for name in only or names} for r in numbers]

    return refit(outcomes, True, sizes, run), made


def test_only_a_check_near_the_level_gets_more_refits():
    values = np.tile(np.arange(1000.0)[:, None] * 7919 % 1000, 3)
    values[0] = 2000, 500, 949.5
    found, made = refits_of(values, looks(999))
    assert made == [(99, None), (100, None), *[(100, {"2"})] * 8]
    assert found.n_replicates == 199 and [o.n_counted for o in found.outcomes.values()] == [199, 99, 999]
    assert {o.replicates.shape for o in found.outcomes.values()} == {(199, 1)}
    assert found.outcomes["2"].p_bootstrap == pytest.approx(0.051, abs=0.001)


@pytest.mark.parametrize(("chosen", "refits"), [(False, [199, 999, 199]), (True, [199, 999, 999])])
def test_a_check_outside_the_verdict_gets_no_refits_of_its_own(chosen, refits):
    observed = {"slope": 2000, "serial": 949.5, "mimt": 949.5}
    outcomes = {name: Outcome(Test(), None, value) for name, value in observed.items()}

    def run(numbers, only):
        return [{name: np.array([(r + 1) * 7919 % 1000.0]) for name in only or observed} for r in numbers]

    assert [outcome.n_counted for outcome in refit(outcomes, chosen, looks(999), run).outcomes.values()] == refits


@pytest.mark.long
def test_the_report_decides_as_all_refits_would_when_one_check_of_many_is_just_extreme_enough():
    """Among 99 replicates such a check often ranks second, which alone would look like a clear pass."""
    rng = np.random.default_rng(0)
    disagree = 0
    for _ in range(30):
        values = rng.random((1000, 10))
        values[0, 0] = 0.998
        early, whole = (refits_of(values, sizes)[0].p_value <= 0.05 for sizes in (looks(999), [999]))
        disagree += early != whole
    assert disagree <= 1


@pytest.mark.long
def test_toenail_stops_early_and_the_same_on_two_cores(toenail_fit):
    one, two = (pmcheck.check(toenail_fit, ["slope", "mimt"], random_seed=1, cores=cores) for cores in (1, 2))
    assert one.table.equals(two.table) and one.p_value == two.p_value <= 0.05
    assert len(one.replicates) == one.n_replicates == 199 and one.replicates.notna().all().all()
    assert ("for `mimt`" in repr(one)) == (one.details["mimt"]["refits"] > 199)
    whole = pmcheck.check(toenail_fit, ["slope", "mimt"], 199, random_seed=1, cores=1)
    assert whole.replicates.to_numpy() == pytest.approx(one.replicates.to_numpy())


def test_a_wide_model_gets_fewer_refits_at_most():
    fits = (pmcheck.fit(pmcheck.from_formula(*many_columns(count)[::-1], "bernoulli")) for count in (5, 50))
    assert [count_replicates("auto", fit) for fit in fits] == [999, 199]
