"""The bootstrap and the report's p-value."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import pmcheck
from pmcheck.calibration.bootstrap import Replicate
from pmcheck.calibration.combine import smallest_p
from pmcheck.checks import Gradient, Serial, Shape, Slope, White
from pmcheck.estimation.starts import best_of_starts


@pytest.fixture(scope="module")
def fit(formula_fit):
    return formula_fit("cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)", "binomial")


@pytest.mark.usefixtures("small_pools")
@pytest.mark.long
def test_one_seed_gives_one_result_wherever_it_runs(fit):
    first = pmcheck.check(fit, bootstrap=60, random_seed=7, cores=1)
    with ThreadPoolExecutor(2) as executor:
        for where in ({"cores": 2}, {"executor": executor}):
            assert pmcheck.check(fit, bootstrap=60, random_seed=7, **where).to_dict() == first.to_dict()
    fewer = pmcheck.check(fit, bootstrap=20, random_seed=7, cores=1)
    assert fewer.replicates.equals(first.replicates[:20])
    counted = (1 + (first.replicates >= first.table["statistic"]).sum()) / 61
    assert first.table["p_value"].to_numpy() == pytest.approx(counted.to_numpy())


@pytest.mark.parametrize(("every", "treatment"), [(50, "left out"), (5, "count as more extreme")])
def test_failed_refits_are_counted_and_reported(fit, monkeypatch, every, treatment):
    replicate = Replicate.many
    monkeypatch.setattr(
        Replicate, "many", lambda self, rs: [replicate(self, [r])[0] if r % every else None for r in rs]
    )
    with pytest.warns(pmcheck.ConvergenceWarning, match=f"{100 // every} of 100 refits failed"):
        report = pmcheck.check(fit, ["gradient"], bootstrap=100, random_seed=0, cores=1)
    assert report.n_failed == 100 // every and len(report.replicates) == 100 - report.n_failed
    assert treatment in report.notes[-1] and (every == 50 or report.p_value > 0.2)


def test_a_fit_that_did_not_converge_is_not_checked(fit):
    with pytest.raises(pmcheck.ConvergenceError):
        pmcheck.check(fit.refit(fit.simulate(0) + 1000))


def test_laplace_fits_get_no_large_sample_p_values(formula_fit):
    laplace = formula_fit("toenail", "y ~ treat*month + (1|id)", "bernoulli", nodes=1)
    report = pmcheck.check(laplace, ["mimt", "shape"], bootstrap=0)
    assert (
        report.table["calibration"].tolist() == ["withheld", "simulation"] and "only approximated" in report.notes[-1]
    )


@pytest.mark.slow
def test_the_smallest_p_keeps_its_level_for_many_correlated_checks():
    rng, p_values = np.random.default_rng(0), []
    for _ in range(1500):
        statistics = (rng.normal(size=(40, 12)) + rng.normal(size=(40, 1))) ** 2 / 2
        p_values.append(smallest_p(statistics, np.arange(1.0, 13), stats.chi2.logsf(statistics, 1)))
    assert stats.binomtest(int((np.array(p_values) <= 0.05).sum()), 1500, 0.05).pvalue > 0.001


@pytest.mark.parametrize(
    "model",
    [("toenail", "y ~ treat*month + (1|id)", "bernoulli"), ("sleepstudy", "Reaction ~ Days + (Days|Subject)")],
    ids=["quadrature", "cross products"],
)
def test_a_refit_is_as_accurate_as_a_fit_from_cold(formula_fit, model):
    original = formula_fit(*model)
    for seed in range(25):
        refit = original.refit(original.simulate(seed))
        _, cold = best_of_starts(refit.estimate.objective.afresh())
        assert refit.converged and refit.loglik == pytest.approx(cold.value, abs=1e-3)
        if cold.regular:
            distance = refit.theta - cold.theta
            assert -distance @ cold.hessian @ distance < 0.005**2


def test_the_shortcuts_of_a_replicate_change_no_statistic(toenail_fit):
    tests = {check.name: check.bind(toenail_fit) for check in (Gradient(), Shape(), Slope(), Serial(), White())}
    for seed in range(5):
        y = toenail_fit.simulate(seed)
        prepared = toenail_fit.refit(y)
        prepared.posterior.prepare()
        for test in tests.values():
            plain = toenail_fit.refit(y)  # afresh, since every evaluation polishes the nodes' centres
            assert test.mean(prepared.posterior) == pytest.approx(test.mean(plain.posterior), rel=1e-5, abs=1e-8)
        posterior, z = plain.posterior, tests["gradient"].z
        ratios = np.exp(posterior.conditional(z[None]) - posterior.logliks[:, None])
        exact = np.mean((posterior.sample.mean(ratios) - 1) ** 2)
        assert tests["gradient"].curve and tests["gradient"].measure(plain)[0] == pytest.approx(exact, rel=1e-3)
