import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pmcheck.errors import DataError, DataWarning, IdentifiabilityWarning, PmcheckError, PmcheckWarning
from pmcheck.inputs.formulas.model import from_formula

ROOT = Path(__file__).parents[2]
RNG = np.random.default_rng(1)
N = 48
DATA = pd.DataFrame(
    {
        "y": RNG.uniform(0.2, 0.8, N),
        "k": RNG.poisson(2, N),
        "ok": RNG.choice(["no", "yes"], N),
        "grade": RNG.choice([1, 2, 5], N),
        "x": RNG.uniform(-1, 1, N),
        "w": RNG.uniform(1, 2, N),
        "a": np.tile(["p", "Q", "r"], 16),
        "b": np.repeat(["u", "v"], 24),
        "g": np.tile(np.repeat([10, 2, 3, 4], 3), 4),
    }
)
CLUSTER = np.unique(DATA["g"], return_inverse=True)[1]


@pytest.fixture(autouse=True)
def no_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def function(model, output, names):
    """``output`` as a function of the named variables, on their own scale."""
    return pytensor.function([model[name] for name in names], output, on_unused_input="ignore")


def row_logp(model, **point):
    (rv,) = model.observed_RVs
    return function(model, pm.logp(rv, model.rvs_to_values[rv]), point)(**point)


def mean(model, **point):
    (rv,) = model.observed_RVs
    return function(model, rv.owner.op.dist_params(rv.owner)[0], point)(**point)


@pytest.mark.parametrize(
    ("terms", "labels"),
    [  # from R's model.matrix
        ("a*b", "Intercept aQ ar bv aQ:bv ar:bv"),
        ("0 + a*b", "ap aQ ar bv aQ:bv ar:bv"),
        ("x:a + b - 1", "bu bv x:ap x:aQ x:ar"),
        ("x + x:a", "Intercept x x:aQ x:ar"),
        ("b/x", "Intercept bv bu:x bv:x"),
        ("b + x %in% b", "Intercept bv bu:x bv:x"),
        ("(x + w + b)^2 - w:b", "Intercept x w bv x:w x:bv"),
        ("w:x + x", "Intercept x w:x"),
        ("C(g) + I(x**2)", "Intercept C(g)3 C(g)4 C(g)10 I(x^2)"),
        ("poly(x,2)", "Intercept poly(x,2)1 poly(x,2)2"),
        ("relevel(a, ref='r') + I(x>0)", 'Intercept relevel(a,ref="r")p relevel(a,ref="r")Q I(x>0)TRUE'),
    ],
)
def test_columns_are_those_of_r(terms, labels):
    model = from_formula(f"y ~ {terms} + (1 | g)", DATA)
    assert [label.replace(" ", "") for label in model.coords["term"]] == labels.split()


def test_the_linear_predictor():
    model = from_formula("y ~ I(-x^2) * b + offset(log(w)) + (x + w || g) + (1 | b/a)", DATA)
    x, w, v = DATA["x"], DATA["w"], (DATA["b"] == "v").astype(int)
    z, nested = RNG.normal(size=(4, 3)), RNG.normal(size=6)
    point = {"beta": [1, 2, 3, 4], "z_g": z, "sd_g": [1, 2, 3], "z_b": [1, -1], "sd_b": 5, "z_a:b": nested, "sd_a:b": 2}
    cell = pd.Index(model.coords["a:b"]).get_indexer(DATA["a"] + ":" + DATA["b"])
    expected = 1 - 2 * x**2 + 3 * v - 4 * x**2 * v + np.log(w) + 5 * (1 - 2 * v) + 2 * nested[cell]
    expected += z[CLUSTER, 0] + 2 * z[CLUSTER, 1] * x + 3 * z[CLUSTER, 2] * w
    np.testing.assert_allclose(mean(model, **point), expected)
    assert model.coords["g"] == ("2", "3", "4", "10")
    assert {v.name for v in model.data_vars} == {"x", "w"}
    np.testing.assert_array_equal(model["x"].get_value(), x)


def test_correlated_and_independent_terms_on_one_grouping():
    model = from_formula("y ~ 0 + (x | g) + (0 + w | g)", DATA)
    z = RNG.normal(size=(4, 3))
    expected = z[CLUSTER, 0] * (1 + 2 * DATA["x"]) + 3 * z[CLUSTER, 1] * DATA["x"] + 4 * z[CLUSTER, 2] * DATA["w"]
    np.testing.assert_allclose(mean(model, z_g=z, chol_g=[1, 2, 3], sd_g=4), expected)


def inflated(law):
    return np.log(0.7 * law.pmf(DATA["k"]) + 0.3 * (DATA["k"] == 0))


def cumulative(cdf, eta):
    edges, grade = np.array([-np.inf, -0.5, 1, np.inf]), np.searchsorted([1, 2, 5], DATA["grade"])
    return np.log(cdf(edges[grade + 1] - eta) - cdf(edges[grade] - eta))


Y, K, OK, CUTS = DATA["y"], DATA["k"], DATA["ok"] == "yes", {"cutpoints": [-0.5, 1]}
FAMILIES = [
    ("y", "gaussian", None, {"sigma": 2}, lambda e: stats.norm(e, 2).logpdf(Y)),
    ("y", "gaussian", "log", {"sigma": 2}, lambda e: stats.norm(np.exp(e), 2).logpdf(Y)),
    ("y", "t", None, {"sigma": 2, "nu": 4}, lambda e: stats.t(4, e, 2).logpdf(Y)),
    ("ok", "binomial", None, {}, lambda e: stats.bernoulli(special.expit(e)).logpmf(OK)),
    ("ok", "bernoulli", "probit", {}, lambda e: stats.bernoulli(stats.norm.cdf(e)).logpmf(OK)),
    ("ok", "bernoulli", "cloglog", {}, lambda e: stats.bernoulli(stats.gumbel_l.cdf(e)).logpmf(OK)),
    ("ok", "bernoulli", "loglog", {}, lambda e: stats.bernoulli(stats.gumbel_r.cdf(e)).logpmf(OK)),
    ("cbind(k, 20 - k)", "binomial", None, {}, lambda e: stats.binom(20, special.expit(e)).logpmf(K)),
    ("k", "poisson", None, {}, lambda e: stats.poisson(np.exp(e)).logpmf(K)),
    ("k", "negativebinomial", None, {"alpha": 3}, lambda e: stats.nbinom(3, 3 / (3 + np.exp(e))).logpmf(K)),
    ("k", "zero-inflated poisson", None, {"psi": 0.7}, lambda e: inflated(stats.poisson(np.exp(e)))),
    ("k", "zinb", None, {"psi": 0.7, "alpha": 3}, lambda e: inflated(stats.nbinom(3, 3 / (3 + np.exp(e))))),
    ("y", "Gamma", None, {"alpha": 3}, lambda e: stats.gamma(3, scale=1 / e / 3).logpdf(Y)),
    ("y", "gamma", "log", {"alpha": 3}, lambda e: stats.gamma(3, scale=np.exp(e) / 3).logpdf(Y)),
    ("y", "beta", None, {"kappa": 5}, lambda e: stats.beta(5 * special.expit(e), 5 * special.expit(-e)).logpdf(Y)),
    ("grade", "ordinal", None, CUTS, lambda e: cumulative(special.expit, e - 1)),
    ("grade", "ordinal", "probit", CUTS, lambda e: cumulative(stats.norm.cdf, e - 1)),
]


@pytest.mark.parametrize(("response", "family", "link", "extra", "expected"), FAMILIES)
def test_densities_match_scipy(response, family, link, extra, expected):
    model = from_formula(f"{response} ~ x + (1 | g)", DATA, family, link)
    z, beta = np.array([1, -1, 0.5, 0]), [0.3] if family == "ordinal" else [1, 0.3]
    eta = 1 + 0.3 * DATA["x"].to_numpy() + 0.2 * z[CLUSTER]
    np.testing.assert_allclose(row_logp(model, beta=beta, z_g=z, sd_g=0.2, **extra), expected(eta), rtol=1e-6)
    assert all(value is None for value in model.rvs_to_initial_values.values())


@pytest.mark.parametrize(("response", "family", "link"), [("grade", "ordinal", None), ("ok", "bernoulli", "log")])
def test_the_default_starting_point_is_valid(response, family, link):
    model = from_formula(f"{response} ~ 0 + a + (1 | g)", DATA, family, link)
    assert np.isfinite(model.compile_logp()(model.initial_point()))


def test_sleepstudy_has_lme4s_likelihood_at_lme4s_estimates():
    data = pd.read_csv(ROOT / "models/data/sleepstudy.csv")
    model = from_formula("Reaction ~ Days + (Days | Subject)", ROOT / "models/data/sleepstudy.csv")
    chol = np.linalg.cholesky([[565.5152108, 11.0553728], [11.0553728, 32.6821856]])[np.tril_indices(2)]
    rv = model["Reaction"]
    mu = function(model, rv.owner.op.dist_params(rv.owner)[0], ["beta", "chol_Subject", "z_Subject"])
    centre = mu([251.4051048, 10.467286], chol, np.zeros((18, 2)))
    loadings = np.array([mu([0, 0], chol, z.reshape(18, 2)) for z in np.eye(36)])
    law = stats.multivariate_normal(centre, loadings.T @ loadings + 654.941072 * np.eye(180))
    assert law.logpdf(data["Reaction"]) == pytest.approx(-875.9696722, abs=1e-4)


@pytest.mark.slow
def test_every_reference_formula_has_lme4s_terms():
    folder = ROOT / "../shared/data"
    if not folder.exists():
        pytest.skip("the reference data are not beside the repository")
    references = json.loads((folder / "reference_fits.json").read_text())
    for name in sorted(references.keys() - {"orange", "sleepstudy_ar1"}):
        entry = references[name]
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            path = next(folder.glob(f"*/{entry['data']}.csv"))
            model = from_formula(entry["formula"], path, entry["family"], entry.get("link"))
        groups = {key.split()[0].removesuffix(".1") for key in entry["variances"]} - {"Residual"}
        assert {rv.name for rv in model.free_RVs if rv.name.startswith("z_")} == {f"z_{g}" for g in groups}, name
        if "fixed" in entry:
            assert list(model.coords["term"]) == [key.replace("(Intercept)", "Intercept") for key in entry["fixed"]]


def test_priors_follow_the_units():
    def scales(data):
        beta = from_formula("y ~ x + (1 | g)", data)["beta"]
        return beta.owner.op.dist_params(beta.owner)[1].eval()

    np.testing.assert_allclose(scales(DATA.assign(x=DATA["x"] * 6e4, y=DATA["y"] * 3)), scales(DATA) * [3, 3 / 6e4])


def test_incomplete_rows_and_unused_categories_are_dropped():
    data = DATA.assign(a=pd.Categorical(DATA["a"], ["r", "unused", "Q", "p"]), x=DATA["x"].astype(object))
    data.loc[:2, "y"], data.loc[2:3, "x"], data.loc[9, "w"] = np.nan, ".", np.nan
    before = data.copy()
    with pytest.warns(DataWarning, match=r"Dropped 4 of 48 rows.*3 in `y`, 2 in `x`"):
        model = from_formula("y ~ x + a + (1 | g)", data)
    assert model.coords["term"] == ("Intercept", "x", "aQ", "ap")
    assert model.coords["row"] == tuple(range(4, N))
    pd.testing.assert_frame_equal(data, before)


def test_collinear_columns_are_dropped_by_name():
    with pytest.warns(IdentifiabilityWarning, match="`twice`, `same`"):
        model = from_formula("y ~ x + twice + same + w + (1 | g)", DATA.assign(twice=2 * DATA["x"] + 1, same=7))
    assert model.coords["term"] == ("Intercept", "x", "w")


def test_doubtful_text_is_announced():
    with pytest.warns(DataWarning, match="whole numbers as text"):
        assert len(from_formula("y ~ grade + (1 | g)", DATA.astype({"grade": str})).coords["term"]) == 3
    with pytest.warns(DataWarning, match="both 'u' and 'U'"):
        from_formula("y ~ b + (1 | g)", changed("b", "U"))


def test_awkward_names_and_an_open_model():
    data = DATA.rename(columns={"y": "sigma", "x": "beta", "w": "mg/dl", "g": " Row "})
    with pm.Model() as outer:
        model = from_formula("sigma ~ beta + `mg/dl` + row + (1 | row)", data)
    assert not outer.named_vars
    assert [rv.name for rv in model.free_RVs] == ["beta", "sd_row", "z_row", "sigma"]
    assert len(model.data_vars) == 3


def changed(column, value):
    data = DATA.astype({column: object})
    data.loc[16, column] = value
    return data


@pytest.mark.parametrize(
    ("formula", "data", "family", "message"),
    [
        ("y ~ x + (1 | g)", changed("x", "oops"), "gaussian", "`x`.*'oops' in row 17"),
        ("y ~ x + (1 | g)", changed("y", "<0.1"), "gaussian", "`y`.*'<0.1' in row 17"),
        ("y ~ x + (1 | g)", changed("x", np.inf), "gaussian", "`x` is infinite.*row 17"),
        ("y ~ x + (1 | g)", changed("x", [1, 2]), "gaussian", "containers"),
        ("y ~ x + (1 | g)", DATA.assign(y=1), "gaussian", "`y` is constant"),
        ("y ~ x + (1 | g)", DATA.assign(x=np.nan), "gaussian", "No rows are left.*`x`"),
        ("y ~ x + (1 | g)", DATA.assign(g=1), "gaussian", "several groups"),
        ("y ~ x + (1 | g)", DATA, "poisson", "must be a count.*row 1"),
        ("y ~ x + (1 | g)", DATA, "binomial", "0 or 1"),
        ("y ~ x + (1 | g)", DATA, "weibull", "Unknown family"),
        ("y ~ x + (1 | g)", [1], "gaussian", "DataFrame"),
        ("x ~ w + (1 | g)", DATA, "gamma", "positive"),
        ("a ~ x + (1 | g)", DATA, "ordinal", "order of `a`"),
        ("ok ~ x + (1 | g)", changed("ok", "yse"), "bernoulli", "'yse', in row 17"),
        ("cbind(k, 1 - k) ~ (1 | g)", DATA, "binomial", "`1 - k` must be a count"),
        ("y ~ grde + (1 | g)", DATA, "gaussian", "Nearest names: `grade`"),
        ("y ~ log(x) + (1 | g)", DATA, "gaussian", r"`log\(x\)` is infinite, undefined"),
        ("y ~ x^2 + (1 | g)", DATA, "gaussian", r"I\(x\^2\)"),
        ("y ~ x", DATA, "gaussian", "no random effects"),
        ("y ~ x + 1 | g", DATA, "gaussian", "brackets"),
        ("y ~ x + (1 | g", DATA, "gaussian", "closing bracket"),
        ("y ~ x w + (1 | g)", DATA, "gaussian", "'w' at character 7"),
        ("y ~ x * (1 | g)", DATA, "gaussian", "term of its own"),
        ("y ~ (1 | a + b)", DATA, "gaussian", "not a grouping"),
        ("y ~ eval('1') + (1 | g)", DATA, "gaussian", r"eval\(\) cannot be used"),
        ("y ~ factor(x):factor(w) + (1 | g)", DATA, "gaussian", "2,305 columns"),
        pytest.param("y ~ " + "x + " * 5000 + "(1 | g)", DATA, "gaussian", "too long", id="long"),
        pytest.param("y ~ " + "x + " * 1000 + "(1 | g)", DATA, "gaussian", "too long", id="chained"),
        pytest.param("y ~ " + "(" * 900 + "x" + ")" * 900, DATA, "gaussian", "nested", id="deep"),
        pytest.param("y ~ " + "*".join(f"x{i}" for i in range(40)), DATA, "gaussian", "400 terms", id="wide"),
    ],
)
def test_refusals_name_the_cause(formula, data, family, message):
    with pytest.raises(DataError, match=message):
        from_formula(formula, data, family)


def test_many_groups_need_no_dense_matrix():
    rows = np.arange(200_000)
    model = from_formula("y ~ x + (x | g)", pd.DataFrame({"y": np.sin(rows), "x": np.cos(rows), "g": rows // 2}))
    z = np.column_stack([np.arange(100_000), np.ones(100_000)])
    np.testing.assert_allclose(mean(model, beta=[0, 0], chol_g=[1, 0, 1], z_g=z), rows // 2 + np.cos(rows))


ATOMS = st.sampled_from([*DATA.columns, "0", "1", "2", "1e999", "'p'", "TRUE"])
CALLS = st.sampled_from(["I", "log", "factor", "poly", "bs", "scale", "offset", "cbind", "relevel", "mean", ""])
OPERATORS = st.sampled_from([*"++*:/-^|>,=", "||", "==", "%in%"])
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: st.builds("{}({})".format, CALLS, inner) | st.builds("{} {} {}".format, inner, OPERATORS, inner),
    max_leaves=4,
)
FORMULAS = st.one_of(
    st.text(max_size=30),
    st.builds("y ~ {} + (1 | g)".format, EXPRESSIONS),
    st.builds("{} ~ ({} | {})".format, EXPRESSIONS, EXPRESSIONS, EXPRESSIONS),
)
CELLS = st.none() | st.floats() | st.integers() | st.booleans() | st.text(max_size=2) | st.dates()
QUICK = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))


def assert_model_or_refusal(formula, data, family):
    with warnings.catch_warnings(action="ignore", category=PmcheckWarning):
        try:
            model = from_formula(formula, data, family)
        except PmcheckError as error:
            assert error.__cause__ is None, "a formula must be refused on purpose, not by accident"
        else:
            assert len(model.observed_RVs) == 1


@settings(QUICK, max_examples=300)
@given(FORMULAS, st.sampled_from(["gaussian", "binomial", "poisson", "ordinal"]))
@pytest.mark.slow
def test_any_formula_gives_a_model_or_a_refusal(formula, family):
    assert_model_or_refusal(formula, DATA, family)


@settings(QUICK, max_examples=100)
@given(st.sampled_from(["y", "x", "g"]), st.lists(CELLS, min_size=4, max_size=4), st.sampled_from(["t", "ordinal"]))
def test_any_column_gives_a_model_or_a_refusal(column, cells, family):
    assert_model_or_refusal("y ~ x + (1 | g)", DATA.head(4).assign(**{column: cells}), family)
