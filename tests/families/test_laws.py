"""Each family as a distribution: its moments, its density, its draws and its name."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import pmcheck
from pmcheck import families

MIXTURE = {"weights": [0.5, 0.2, 0.3], "means": [0, 4, -3]}
KNOWN = [
    ("normal", {}, stats.norm()),
    ("t(5)", {}, stats.t(5)),
    ("t", {"df": 3.5}, stats.t(3.5)),
    ("t", {"df": 400}, stats.t(400)),
    ("skewnormal", {"alpha": -4}, stats.skewnorm(-4)),
    ("uniform", {}, stats.uniform()),
    ("exponential", {}, stats.expon()),
    ("chisquare(3)", {}, stats.chi2(3)),
    ("lognormal(0.7)", {}, stats.lognorm(0.7)),
    (stats.gumbel_r(3, 2), {}, stats.gumbel_r()),
    (pm.Logistic.dist(1, 3), {}, stats.logistic()),
    (pm.Gamma.dist(2.5, 4), {}, stats.gamma(2.5)),
    (pm.Beta.dist(2, 5), {}, stats.beta(2, 5)),
]
OTHERS = [
    ("mixture(3)", MIXTURE),
    ("mixture(3, separate)", MIXTURE | {"sds": [1, 0.4, 2]}),
    ("snp(1)", {"coefficients": [0.5, 1]}),
    ("snp(3)", {"coefficients": [-0.5, 1, 0.7, -0.2]}),
]
VECTORS = [
    ("t", {"df": 9}),
    ("skewnormal", {"alpha": [3, -1]}),
    ("mixture(2)", {"weights": [0.3, 0.7], "means": [[0, 0], [2, -3]]}),
    ("mixture(2, separate)", {"weights": [0.3, 0.7], "means": [[0, 0], [2, -3]], "sds": [1, 2]}),
    ("snp(2)", {"coefficients": [1, 0.5, -0.4, 0.3, 0.6, -0.2]}),
]


@pytest.mark.parametrize(("name", "parameters", "reference"), KNOWN)
def test_densities_and_draws_are_those_of_scipy_standardised(name, parameters, reference):
    family, mean, sd = families.get(name), reference.mean(), reference.std()
    x = reference.ppf(np.linspace(0.002, 0.998, 99))
    np.testing.assert_allclose(family.pdf((x - mean) / sd, **parameters), sd * reference.pdf(x), rtol=2e-3)
    assert stats.kstest(mean + sd * family.draw(20_000, 1, **parameters), reference.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("order", "dimensions"), [(6, 1), (2, 2), (4, 2), (2, 3), (1, 5)])
def test_draws_of_any_snp_law_have_independent_normal_scores(order, dimensions):
    rng = np.random.default_rng(0)
    law = families.SNP(order).law(dimensions)
    eta = law.pack(rng.normal(size=len(law.start) + 1))
    scores = law.normal_scores(eta, law.draw(eta, 20_000, rng))
    assert min(stats.kstest(row, "norm").pvalue for row in scores) > 1e-3
    assert stats.kstest((scores**2).sum(axis=0), "chi2", [dimensions]).pvalue > 1e-3
    assert law.draw(eta, 0, rng).shape == (dimensions, 0)


@pytest.mark.parametrize(("name", "parameters"), OTHERS)
def test_mixtures_and_snp_are_standardised_and_draw_from_their_density(name, parameters):
    family, z = families.get(name), np.linspace(-12, 12, 24001)
    density = family.pdf(z, **parameters)
    np.testing.assert_allclose([np.trapezoid(z**k * density, z) for k in range(3)], [1, 0, 1], atol=1e-7)
    cdf = integrate.cumulative_trapezoid(density, z, initial=0)
    assert stats.kstest(family.draw(20_000, 1, **parameters), lambda x: np.interp(x, z, cdf)).pvalue > 1e-3


def test_first_order_snp_is_huangs_density():
    a0, a1, b = np.sin(0.6), np.cos(0.6), np.linspace(-3, 3, 13)
    u, sd = b + 2 * a0 * a1, np.sqrt(a0**2 + 3 * a1**2 - (2 * a0 * a1) ** 2)
    ours = families.SNP(1).pdf(b / sd, coefficients=[a0, a1]) / sd
    np.testing.assert_allclose(ours, (a0 + a1 * u) ** 2 * stats.norm.pdf(u))


@pytest.mark.parametrize(("name", "parameters"), VECTORS)
def test_vector_effects_are_standardised_and_draw_from_their_density(name, parameters):
    family, axis = families.get(name), np.sinh(np.linspace(-4.5, 4.5, 401))
    z = np.reshape(np.meshgrid(axis, axis), (2, -1)).T
    mass = family.pdf(z, **parameters) * np.outer(*[np.gradient(axis)] * 2).ravel()
    np.testing.assert_allclose([mass.sum(), *mass @ z, *((z.T * mass) @ z).flat], [1, 0, 0, 1, 0, 0, 1], atol=1e-3)

    def waves(z):
        return np.column_stack([f(z @ v) for f in (np.sin, np.cos) for v in ([1, 0], [0, 2], [1, 1], [2, -1])])

    law = family.law(2)
    eta, u = law.pack(**parameters), np.random.default_rng(0).normal(size=(2, 20_000))
    for draws in family.draw((20_000, 2), 1, **parameters), law.from_scores(eta, u).T:
        np.testing.assert_allclose(waves(draws).mean(axis=0), mass @ waves(z), atol=4 / np.sqrt(20_000))
    np.testing.assert_allclose(law.normal_scores(eta, law.from_scores(eta, u[:, :200])), u[:, :200], atol=1e-3)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.floats(-3, 3), min_size=6, max_size=6))
def test_any_parameters_give_mean_zero_and_variance_one(eta):
    weights, means, roots = families.Mixture(3, separate=True).law(1).components(np.array(eta))
    assert weights @ means[:, 0] == pytest.approx(0, abs=1e-9)
    assert weights @ (means[:, 0] ** 2 + roots[:, 0, 0] ** 2) == pytest.approx(1)
    z, step = np.linspace(-15, 15, 3001, retstep=True)
    density = families.SNP(3).law(1).pdf(np.array(eta[:3]), z[None])
    np.testing.assert_allclose([step * density @ z**k for k in range(3)], [1, 0, 1], atol=1e-7)


def test_points_are_standardised():
    z = families.NPMLE().draw(4000, 1, weights=[1, 3], means=[5, 6])
    np.testing.assert_allclose(np.unique(z), [-np.sqrt(3), 1 / np.sqrt(3)])
    assert stats.binomtest(int((z < 0).sum()), 4000, 0.25).pvalue > 1e-3


def test_the_upper_tail_keeps_its_precision():
    law, u = families.ChiSquare(2).law(1), np.array([[7.5]])
    assert law.from_scores(law.start, u)[0, 0] == pytest.approx(-special.log_ndtr(-7.5) - 1, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "family"),
    [
        (" T ", families.StudentT()),
        ("t(df=4.5)", families.StudentT(4.5)),
        ("mixture( 3, separate )", families.Mixture(3, separate=True)),
        ("mixture(k=3, separate=False)", families.Mixture(3)),
        ("snp(1, effect='b[x, y]')", families.SNP(1, effect="b[x, y]")),
        ("npmle(effect=slope)", families.NPMLE(effect="slope")),
        ("chisquare", families.ChiSquare(5)),
    ],
)
def test_names_round_trip(text, family):
    assert families.get(text) == family == families.get(family.name)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("gauss", "The names are normal, t"),
        ("t(2)", "finite variance"),
        ("t(nan)", "finite variance"),
        ("mixture(1)", "from 2 to 8"),
        ("mixture(2.5)", "whole number"),
        ("mixture(3", "Cannot read"),
        ("snp(print(1))", "Cannot read"),
        ("uniform(1)", "Cannot read"),
        (3, "not int"),
        (stats.poisson(3), "continuous"),
        (stats.cauchy(), "finite variance"),
        (stats.gamma, "shape parameters"),
        (pm.Poisson.dist(3), "continuous"),
        (pm.Cauchy.dist(0, 1), "finite variance"),
        (pm.Normal.dist([0, 1]), "scalar"),
    ],
)
def test_a_bad_family_is_refused(given, message):
    with pytest.raises(pmcheck.DataError, match=message):
        families.get(given)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("t", {}, "df"),
        ("t(5)", {"df": 4}, "no free parameter"),
        ("skewnormal", {"slant": 1}, "alpha"),
        ("mixture(2)", {"weights": [1, 1], "means": [0]}, "each of the 2"),
        ("mixture(2)", {"weights": [1, 1], "means": [0, 1], "sds": [1, 2]}, "separate=True"),
        ("snp(2)", {"coefficients": [1, 0]}, "3 coefficients"),
    ],
)
def test_bad_parameters_are_refused(name, parameters, message):
    with pytest.raises(pmcheck.DataError, match=message):
        families.get(name).draw(3, **parameters)
