"""The model that `to_model` gives: in single precision, and after the user has changed it."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pmcheck

pytestmark = [pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning"), pytest.mark.usefixtures("uncompiled")]
RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(30), 6)
X = RNG.normal(size=len(GROUP))
Y = 1 + (0.5 + RNG.normal(size=30)[GROUP]) * X + np.resize([-3, 3], 30)[GROUP] + RNG.normal(size=len(GROUP))


def line():
    """It lacks the data's random slope, and takes their two kinds of cluster for normal."""
    with pm.Model(coords={"group": range(30)}) as model:
        effects = pm.HalfNormal("sd", 3) * pm.Normal("z", dims="group")
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * pm.Data("x", X) + effects[GROUP]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=Y)
    return model


@pytest.fixture(scope="module")
def heavy_tailed():
    return pmcheck.fit(line(), re_family="t(5)")


CHANGES = {
    "data": lambda model: pm.set_data({"x": X[::-1]}),
    "responses": lambda model: pm.Normal("more", model["b"], observed=[4.0, 5.0]),
    "potential": lambda model: pm.Potential("penalty", -(model["b"] ** 2)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_model_is_not_given_its_old_fit(heavy_tailed, change):
    idata = heavy_tailed.to_arviz(5, random_seed=1)
    with heavy_tailed.to_model() as model:
        CHANGES[change](model)
    for call in (pmcheck.fit, pmcheck.check, lambda model: pmcheck.marginal_log_likelihood(model, idata)):
        with pytest.raises(pmcheck.DataError, match="have changed"):
            call(model)


def test_what_leaves_the_density_alone_keeps_the_fit(heavy_tailed):
    with heavy_tailed.to_model() as model:
        pm.Deterministic("variance", model["sd"] ** 2)
        pm.set_data({"x": X[::-1]})
        pm.set_data({"x": X})
        assert pmcheck.fit() is heavy_tailed


@pytest.fixture
def single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        yield


def terms_at_start(model):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        point = model.initial_point(0)
        return point, model.point_logps(point, round_vals=6)


@pytest.mark.parametrize("family", [None, "t", "exponential", "snp(2)", "mixture(2)", "npmle"])
def test_to_model_has_a_density_in_single_precision(single_precision, family):
    point, terms = terms_at_start(pmcheck.fit(line(), re_family=family).to_model())
    assert np.isfinite(list(terms.values())).all()
    assert "float64" not in {values.dtype.name for values in point.values()}
    if family is None:
        mean = point["a"] + point["b"] * X + np.exp(point["sd_log__"]) * point["z"][GROUP]
        assert terms["y"] == pytest.approx(stats.norm.logpdf(Y, mean, np.exp(point["sigma_log__"])).sum(), rel=1e-5)


@pytest.mark.slow
def test_a_verdict_is_the_same_in_single_precision(request):
    double = pmcheck.check(line(), bootstrap=0, random_seed=1)
    request.getfixturevalue("single_precision")
    single = pmcheck.check(line(), bootstrap=0, random_seed=1)
    assert single.fit.loglik == pytest.approx(double.fit.loglik, abs=1e-3)
    assert single.rivals["wider_model"].tolist() == double.rivals["wider_model"].tolist()
    assert single.rivals["gain"].tolist() == pytest.approx(double.rivals["gain"].tolist(), abs=0.01)
    assert "slope" in {finding.kind for finding in single.findings}
    for finding in single.findings:
        assert np.isfinite(list(terms_at_start(finding.to_model())[1].values())).all()
