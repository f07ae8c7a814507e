"""Random models from a grammar of idioms, links and likelihoods. Three ways to one likelihood must agree.

The dense grid shares nothing with pmcheck: it integrates SciPy's densities over the effects as they were defined.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmcheck
from pmcheck.graph.read import model as read
from pmcheck.integration.choose import choose_integrator
from pmcheck.integration.marginal import MarginalPosterior

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
N = 9
SD = 0.6


def _scale(**options):
    return pm.HalfNormal("sd", 1, initval=SD, **options)


# Each gives effects with mean 0 and standard deviation SD at its initial values.
EFFECTS = {
    "centred": lambda: pm.Normal("u", 0, _scale(), shape=N),
    "non-centred": lambda: _scale() * pm.Normal("u", shape=N),
    "precision": lambda: pm.Normal("u", 0, tau=pm.Gamma("tau", 2, 1, initval=SD**-2), shape=N),
    "log scale": lambda: pm.Deterministic("b", pm.Normal("u", shape=N) * pt.exp(pm.Normal("s", np.log(SD), 1))),
    "untransformed": lambda: pm.Normal("u", 0, _scale(default_transform=None), shape=N),
    "lognormal": lambda: pt.log(pm.LogNormal("u", 0, _scale(), shape=N)),
    "column": lambda: (pm.Normal("u", shape=(N, 1)) * _scale())[:, 0],
    "unused levels": lambda: pm.Normal("u", 0, _scale(), shape=N + 2)[1:-1],
    "one more": lambda: pt.concatenate([pm.Normal("u", 0, (sd := _scale()), shape=N - 1), pm.Normal("v", 0, sd)[None]]),
}
INDEXING = {
    "array": lambda u, g: u[g],
    "data": lambda u, g: u[pm.Data("g", g.astype(float)).astype("int32")],
    "matrix": lambda u, g: np.eye(N)[g] @ u,
    "take": lambda u, g: pt.take(u, g),
    "sum": lambda u, g: (np.eye(N)[g] * u).sum(axis=1),
}
# From the predictor to a number, a positive number or a probability. `m` is pytensor.tensor or NumPy.
LINKS = {
    "real": {"identity": lambda m, x: x, "bent": lambda m, x: x + m.tanh(x)},
    "positive": {"log": lambda m, x: m.exp(x), "softplus": lambda m, x: m.log1p(m.exp(x))},
    "unit": {
        "logit": lambda m, x: 1 / (1 + m.exp(-x)),
        "cloglog": lambda m, x: -m.expm1(-m.exp(x - 1)),
        "probit": lambda m, x: pm.math.invprobit(x / 2) if m is pt else special.ndtr(x / 2),
    },
}


class _Censored:
    def __init__(self, mean):
        self.law = stats.norm(mean, 0.8)

    def rvs(self, random_state):
        return self.law.rvs(random_state=random_state).clip(0)

    def logpdf(self, y):
        return np.where(y > 0, self.law.logpdf(y), self.law.logcdf(0))


def _k(value):
    return pm.HalfNormal("k", 10, initval=value)


LIKELIHOODS = {
    "normal": ("real", lambda m, y: pm.Normal("y", m, _k(0.8), observed=y), lambda m: stats.norm(m, 0.8)),
    "t": ("real", lambda m, y: pm.StudentT("y", 6, mu=m, sigma=_k(1.0), observed=y), lambda m: stats.t(6, m, 1.0)),
    "censored": ("real", lambda m, y: pm.Censored("y", pm.Normal.dist(m, _k(0.8)), 0, None, observed=y), _Censored),
    "poisson": ("positive", lambda m, y: pm.Poisson("y", m, observed=y), stats.poisson),
    "negative binomial": (
        "positive",
        lambda m, y: pm.NegativeBinomial("y", mu=m, alpha=_k(3.0), observed=y),
        lambda m: stats.nbinom(3, 3 / (3 + m)),
    ),
    "gamma": (
        "positive",
        lambda m, y: pm.Gamma("y", (k := _k(4.0)), k / m, observed=y),
        lambda m: stats.gamma(4, scale=m / 4),
    ),
    "bernoulli": ("unit", lambda m, y: pm.Bernoulli("y", m, observed=y), stats.bernoulli),
    "binomial": ("unit", lambda m, y: pm.Binomial("y", 5, m, observed=y), lambda m: stats.binom(5, m)),
    "beta": (
        "unit",
        lambda m, y: pm.Beta("y", mu=0.1 + 0.8 * m, nu=_k(9.0), observed=y),
        lambda m: stats.beta(9 * (0.1 + 0.8 * m), 9 * (0.9 - 0.8 * m)),
    ),
}
# What no route takes, with the name that the refusal must give.
OBSTACLES = {
    "label": lambda g: pm.Bernoulli("label", 0.5, shape=N)[g],
    "series": lambda g: pm.AR("series", [0.5], sigma=pm.HalfNormal("w"), init_dist=pm.Normal.dist(), shape=N)[g],
    "field": lambda g: pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, pm.HalfNormal("ell"))).prior(
        "field", np.arange(len(g))[:, None]
    ),
}


def pick(rng, table):
    return list(table.values())[rng.integers(len(table))]


def random_model(seed):
    """The model, each cluster's log-likelihood at its initial values by the grid, and any obstacle's name."""
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(N), rng.integers(2, 7, N)))
    unit = 10.0 ** rng.integers(-2, 4)
    x = unit * rng.normal(size=len(g))
    has_slope = rng.random() < 0.3
    space, declare, law = pick(rng, LIKELIHOODS)
    link = pick(rng, LINKS[space])
    obstacle = list(OBSTACLES)[seed // 12 % len(OBSTACLES)] if seed % 12 == 11 else None

    def predictor(intercepts, slopes):
        return 0.4 + SD * intercepts + (0.3 + 0.3 * has_slope * slopes) * x / unit

    y = law(link(np, predictor(*rng.normal(size=(2, N))[:, g]))).rvs(random_state=rng)
    with pm.Model() as model:
        slope = pm.Normal("slope", 0.3 / unit, 1 / unit)
        if has_slope:
            slope = slope + pm.HalfNormal("w_sd", 1 / unit, initval=0.3 / unit) * pm.Normal("w_z", shape=N)[g]
        eta = pm.Normal("a", 0.4, 2) + slope * x + pick(rng, INDEXING)(pick(rng, EFFECTS)(), g)
        declare(link(pt, eta + (OBSTACLES[obstacle](g) if obstacle else 0)), y)

    grid = np.linspace(-6.5, 6.5, 131)
    points = np.reshape(np.meshgrid(grid, grid if has_slope else [0.0]), (2, -1, 1))
    given = law(link(np, predictor(*points)))
    rows = given.logpmf(y) if hasattr(given, "logpmf") else given.logpdf(y)
    clusters = np.stack([rows[:, g == k].sum(axis=1) for k in range(N)])
    return model, special.logsumexp(clusters + special.log_softmax(-0.5 * (points**2).sum(axis=0)).T, axis=1), obstacle


def posterior(model):
    hierarchy = read.read_model(model)
    integrator = choose_integrator(hierarchy, 48 if hierarchy.n_slots == 1 else 30)
    return MarginalPosterior(integrator.on(integrator.samples.unmerged(hierarchy.y[None])), hierarchy.parameters.start)


@pytest.mark.parametrize("seed", range(48))
def test_both_routes_and_a_dense_grid_agree_or_the_model_is_refused_by_name(seed, monkeypatch):
    model, by_grid, obstacle = random_model(seed)
    if obstacle:
        with pytest.raises(pmcheck.UnsupportedModelError, match=f"`{obstacle}"):
            pmcheck.fit(model)
        return
    fast = posterior(model)
    monkeypatch.setattr(read, "compiles", lambda: False)
    general = posterior(model)
    assert (fast.hierarchy.general is None, general.hierarchy.general is None) == (True, False)
    assert general.hierarchy.clusters.labels == fast.hierarchy.clusters.labels
    assert list(general.parameters.canonical) == list(fast.parameters.canonical)
    np.testing.assert_allclose(fast.logliks, by_grid, atol=1e-4)
    np.testing.assert_allclose(general.logliks, by_grid, atol=1e-4)
    size = np.sqrt(np.abs(fast.hessians).mean(axis=0).diagonal())  # each parameter's own unit
    np.testing.assert_allclose(general.scores / size, fast.scores / size, atol=1e-3)
    np.testing.assert_allclose((general.hessians - fast.hessians) / np.outer(size, size), 0, atol=5e-3)
