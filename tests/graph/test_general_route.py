"""Graphs that the fast route cannot lower. Each is compared with another spelling of the same model, which it can."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

import pmcheck
from models import beyond_rows
from pmcheck.kernels import native

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
ifelse = pytensor.ifelse if callable(pytensor.ifelse) else pytensor.ifelse.ifelse
N, T = 24, 6
RNG = np.random.default_rng(0)
AGE = RNG.normal(40_000, 9_000, N)  # in units far from 1
FIRST = pt.ones(N)
INPUT = RNG.normal(size=(T, N))
RATE = scipy.special.expit(0.3 + 0.8 * RNG.normal(size=N))
STATE = np.array([RATE ** (t + 1) + sum(RATE ** (t - s) * (2 + INPUT[s]) for s in range(t + 1)) for t in range(T)])
Y = STATE + 0.7 * RNG.normal(size=(T, N))


def scan(*args, **kwargs):
    return pytensor.scan(*args, return_updates=False, **kwargs)


def rate():
    typical = pm.Normal("a", 0, 2) + pm.Normal("b", 0, 1e-4) * (AGE - 40_000)
    return pm.math.sigmoid(typical + pm.HalfNormal("sd") * pm.Normal("z", shape=N))


def written_out(r, gain):
    states = [FIRST]
    for step in INPUT:
        states.append(r * states[-1] + gain + step)
    return pt.stack(states[1:])


def looped(r, gain):
    return scan(lambda step, last, r, gain: r * last + gain + step, pt.constant(INPUT), FIRST, [r, gain])


def two_lags(r, gain):
    first = {"initial": pt.ones((2, N)), "taps": [-2, -1]}
    both = scan(
        lambda step, _, last, r, gain: [r * last + gain + step] * 2, pt.constant(INPUT), [first, None], [r, gain]
    )
    return both[1]


def one_element_at_a_time(r, gain):
    """The rows come in one long sequence, and each step changes the state of one cluster."""

    def step(k, x, states, r, gain):
        new = r[k] * states[k] + gain + x
        return pt.set_subtensor(states[k], new), new

    rows = [pt.constant(np.tile(np.arange(N), T)), pt.constant(INPUT.ravel())]
    return scan(step, rows, [FIRST, None], [r, gain])[1].reshape((T, N))


class Filter(Op):
    """A user's operator, with no gradient."""

    def make_node(self, r, gain):
        return Apply(self, [r, gain], [pt.dmatrix()])

    def perform(self, node, inputs, storage):
        r, gain = inputs
        states = [np.ones(N)]
        for step in INPUT:
            states.append(r * states[-1] + gain + step)
        storage[0][0] = np.array(states[1:])


def by_solving(r, gain):
    matrices = pt.eye(T) - r[:, None, None] * np.eye(T, k=-1)
    return pt.linalg.solve(matrices, (gain + INPUT + np.eye(T)[:, :1] * r).T, b_ndim=1).T


def recursion(mean, likelihood="normal"):
    with pm.Model() as model:
        mu = mean(rate(), pm.Normal("gain", 2, 1))
        sigma = pm.HalfNormal("sigma")
        if likelihood == "normal":
            pm.Normal("y", mu, sigma, observed=Y)
        elif likelihood == "joint":
            pm.MvNormal("y", mu.T, sigma**2 * pt.eye(T), observed=Y.T)
        else:  # each cluster's joint density, added up in two parts
            joint = pm.logp(pm.Normal.dist(mu, sigma), Y).sum(axis=0)
            pm.Potential("y", joint[:10].sum() - (-joint[10:]).sum())
    return model


@pytest.fixture(scope="module")
def right():
    fit = pmcheck.fit(recursion(written_out))
    assert fit.route == "fast"
    return fit


def assert_same(fit, right):
    assert fit.converged
    assert fit.n_clusters == right.n_clusters
    assert fit.loglik == pytest.approx(right.loglik, abs=1e-3)
    summary, wanted = fit.summary(), right.summary().loc[fit.params.index]
    np.testing.assert_allclose((summary["estimate"] - wanted["estimate"]) / wanted["se"], 0, atol=5e-3)
    np.testing.assert_allclose(summary[["se", "sandwich_se"]], wanted[["se", "sandwich_se"]], rtol=5e-3)


@pytest.mark.parametrize(
    ("mean", "likelihood"),
    [
        *((mean, "normal") for mean in (looped, two_lags, one_element_at_a_time, Filter(), by_solving)),
        (looped, "joint"),
        (written_out, "joint"),
        (looped, "potential"),
    ],
    ids=lambda given: getattr(given, "__name__", str(given)),
)
def test_a_recursion_has_one_fit_however_it_is_written(mean, likelihood, right):
    fit = pmcheck.fit(recursion(mean, likelihood))
    assert fit.route == "general"
    assert "Route: general, because `y`" in repr(fit)
    assert_same(fit, right)


def test_the_checks_that_need_no_predictor_agree_and_the_others_say_why_they_are_skipped(right):
    fast, general = (pmcheck.check(fit, bootstrap=0, random_seed=1) for fit in (right, pmcheck.fit(recursion(looped))))
    exact = ["gradient", "set", "mimt", "determinant_trace"]
    np.testing.assert_allclose(general.table.loc[exact, "statistic"], fast.table.loc[exact, "statistic"], rtol=0.01)
    np.testing.assert_allclose(general.table.loc[exact, "p_published"], fast.table.loc[exact, "p_published"], atol=0.01)
    both = ["shape", "heteroscedastic", "gradient", "white"]
    np.testing.assert_allclose(general.table.loc[both, "p_value"], fast.table.loc[both, "p_value"], atol=0.06)
    for name in ("slope", "serial", "curve", "link", "dispersion"):
        assert "general route" in general.skipped[name]


def test_a_potential_gets_statistics_but_no_p_value():
    report = pmcheck.check(recursion(looped, "potential"), ["gradient", "set"], bootstrap=0, random_seed=1)
    assert np.isfinite(report.table["statistic"]).all()
    assert report.table["p_value"].isna().all()


@pytest.mark.parametrize("family", ["t(5)", "skewnormal"])
def test_a_family_has_the_same_fit_by_both_routes(family):
    fast, general = (pmcheck.fit(recursion(mean), re_family=family) for mean in (written_out, looped))
    assert general.loglik == pytest.approx(fast.loglik, abs=0.01)


def test_a_fit_can_be_pickled_refitted_and_exported(right):
    fit = pickle.loads(pickle.dumps(pmcheck.fit(recursion(looped))))
    y = right.simulate(3)
    np.testing.assert_allclose(fit.simulate(3), y, atol=1e-3)
    assert fit.refit(y).loglik == pytest.approx(right.refit(y).loglik, abs=2e-3)
    assert pmcheck.fit(fit.to_model()).loglik == pytest.approx(right.loglik, abs=1e-3)


@pytest.mark.slow
def test_a_declared_law_and_an_unused_level(right):
    def model(mean):
        with pm.Model() as model:
            r = pm.Beta("r", mu=pm.Beta("m", 2, 2), nu=pm.Gamma("nu", 2, 0.2), shape=N + 1)
            pm.Normal("y", mean(r[1:], pm.Normal("gain", 2, 1)), pm.HalfNormal("sigma"), observed=Y)
        return model

    fits = [pmcheck.fit(model(mean)) for mean in (looped, written_out)]
    assert_same(*fits)
    general, fast = (pmcheck.check(fit, "gradient", bootstrap=0).table["statistic"].item() for fit in fits)
    assert general == pytest.approx(fast, rel=0.02)


@pytest.mark.slow
def test_first_trials_belong_to_their_subject_and_two_groups_of_learners_are_found():
    """A first choice does not depend on the learning rate, so only its place in the array shows whose it is."""
    rng = np.random.default_rng(0)
    fit = pmcheck.fit(beyond_rows.learning(rng, 40, 60, spread=np.repeat([-2.0, 1.5], 20)))
    assert fit.hierarchy.clusters.labels == list(map(str, range(40)))
    assert (np.diff(fit.hierarchy.clusters.start) == 60).all()
    assert pmcheck.check(fit, bootstrap=0, random_seed=1).findings[0].kind == "shape"


def test_without_a_compiler_every_clustered_model_takes_the_general_route(monkeypatch):
    """The log-likelihood is lme4's."""
    monkeypatch.setattr(native.llvm, "create_mcjit_compiler", None)
    caches = native.compiles, native.compile_kernel
    try:
        for cache in caches:
            cache.cache_clear()
        fit = pmcheck.fit(pmcheck.from_formula("Reaction ~ Days + (Days | Subject)", "models/data/sleepstudy.csv"))
        assert "compiler" in repr(fit)
        assert fit.loglik == pytest.approx(-875.9697, abs=1e-3)
        assert np.isfinite(pmcheck.check(fit, "shape", bootstrap=0, random_seed=1).p_value)
    finally:
        for cache in caches:
            cache.cache_clear()


def test_a_loop_that_links_the_clusters_is_refused_for_that():
    def carried_over(r, gain):
        return scan(lambda x, last, r: r * pt.roll(last, 1) + x, pt.constant(INPUT), FIRST, r) + gain

    with pytest.raises(pmcheck.UnsupportedModelError, match=r"`y` uses the operator Scan.*independent clusters"):
        pmcheck.fit(recursion(carried_over))


@pytest.mark.slow
def test_a_link_between_clusters_that_opens_only_far_from_the_start_is_not_missed():
    def late(r, gain):
        return looped(r, gain) + pt.sigmoid(100 * (gain - 1)) * pt.roll(r, 1)

    with pm.Model():
        pm.Normal("y", late(rate(), pm.Normal("gain", -2, 3)), pm.HalfNormal("sigma"), observed=Y)
        with pytest.raises(pmcheck.UnsupportedModelError, match="clusters are not known"):
            pmcheck.fit()


def test_a_variable_that_a_loop_draws_afresh_is_refused_with_the_remedy():
    def captured(r, gain):
        return scan(lambda x, last: r * last + gain + x, pt.constant(INPUT), FIRST)

    with pytest.raises(pmcheck.UnsupportedModelError, match="non_sequences"):
        pmcheck.fit(recursion(captured))


G = np.repeat(np.arange(N), T)
X = INPUT.T.ravel()
DOSE = np.tile([0.0, 1, 2, 4, 8, 16], N)
SPARSE = pytensor.sparse.as_sparse_variable(scipy.sparse.csr_matrix(np.eye(N)[G]))
KNOTS = np.array([-4.0, 0, 4])
FLOW = np.array([[-1.0, 0], [1, 0]])
TERMS = {
    "ifelse": (
        lambda c, u: ifelse(c[0] > 0, c[0], 2 * c[0]) * X + u[G],
        lambda c, u: pt.switch(c[0] > 0, c[0], 2 * c[0]) * X + u[G],
        "fast",
    ),
    "sort": (
        lambda c, u: pt.sort(c[::-1])[DOSE.astype(int) // 8] + u[G],
        lambda c, u: c[DOSE.astype(int) // 8] + u[G],
        "fast",
    ),
    "sparse": (lambda c, u: c[0] + pytensor.sparse.dot(SPARSE, u[:, None])[:, 0], lambda c, u: c[0] + u[G], "fast"),
    "interp": (
        lambda c, u: pt.interp(X, KNOTS, c) + u[G],
        lambda c, u: np.column_stack([np.interp(X, KNOTS, unit) for unit in np.eye(3)]) @ c + u[G],
        "fast",
    ),
    "expm": (
        lambda c, u: c[0] - c[2] * pt.linalg.expm(c[1] * FLOW)[1, 0] ** (1 + DOSE) + u[G],
        lambda c, u: c[0] - c[2] * (1 - pt.exp(-c[1])) ** (1 + DOSE) + u[G],
        "general",
    ),
    "a dose of zero": (
        lambda c, u: c[0] + c[2] / (1 + (c[1] / DOSE) ** 2) + u[G],
        lambda c, u: c[0] + c[2] * DOSE**2 / (c[1] ** 2 + DOSE**2) + u[G],
        "general",
    ),
}


@pytest.mark.parametrize("name", TERMS)
def test_an_operator_gives_the_likelihood_of_its_equivalent(name):
    *spellings, route = TERMS[name]
    y = 1 + 0.5 * X + 3 * DOSE**2 / (9 + DOSE**2) + (Y - STATE).T.ravel() + RATE[G] * 5
    fits = []
    for mean in spellings:
        with pm.Model():
            mu = mean(pm.Normal("c", [1.0, 2, 3], 5), pm.HalfNormal("sd") * pm.Normal("z", shape=N))
            pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=y)
            fits.append(pmcheck.fit())
    assert fits[0].route == route
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-3)
