"""Draws whose scores or priors lie far from where a first-order theory holds."""

import numpy as np
import pymc as pm
import pytest

import pmcheck
from benchmarks.evidence import draws

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
GROUP = np.repeat(np.arange(30), 8)
QUIET = {"route": "draws", "random_seed": 0, "progressbar": False}


def test_a_gross_slope_is_named_without_an_absurd_shift():
    rng = np.random.default_rng(0)
    x, slopes = rng.normal(size=240), rng.normal(0.5, 0.8, 30)
    y = rng.normal(rng.normal(0, 0.7, 30)[GROUP] + slopes[GROUP] * x)
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Normal("b") * x + pm.HalfNormal("tau") * pm.Normal("z", shape=30)[GROUP]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    v, z, taus, sigmas = draws.exact_draws(y, np.column_stack([np.ones(240), x]), GROUP, rng)
    idata = draws.posterior({"a": v[:, 0], "b": v[:, 1], "z": z, "tau": taus, "sigma": sigmas})
    report = pmcheck.check(model, idata=idata, **QUIET)
    assert report.findings[0].kind == "slope"
    assert not (report.impact["shift"].abs() > 3).any()


@pytest.mark.parametrize(("sd", "is_contradicted"), [(0.07, False), (0.007, True)])
def test_a_gamma_prior_that_is_flat_in_the_logarithm_is_named_only_beyond_its_edge(sd, is_contradicted):
    """Its density falls from a precision of 1,000 on, and the data have 200 or 20,000."""
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(size=30)[GROUP], sd)
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.HalfNormal("tau"), shape=30)
        pm.Normal("y", level[GROUP], tau=pm.Gamma("precision", 0.001, 0.001), observed=y)
    idata = pmcheck.fit(model, estimator="map").to_arviz(300, 2, random_seed=0)
    report = pmcheck.check(model, idata=idata, **QUIET)
    assert ("prior" in [finding.kind for finding in report.findings]) == is_contradicted
