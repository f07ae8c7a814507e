import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, optimize, special, stats

import pmcheck
from models import salamander
from pmcheck.components.covariance import NullSimulator, Reduced, find_components
from pmcheck.components.hypotheses import NullModel, SubsetTest
from pmcheck.components.individual_score import exact_score
from pmcheck.components.testing import _count_replicates
from pmcheck.graph.read.model import read_model
from pmcheck.integration.marginal import MarginalPosterior

TABLE_1 = {
    "summer": [17.678, 18.978, 2.642, 0.221],
    "fall1": [11.330, 12.405, 3.214, 1.919],
    "fall2": [16.923, 18.049, 0.893, 4.106],
    "pooled": [40.993, 42.205, 3.567, 3.382],
}


def run(model, bootstrap=0, **options):
    return pmcheck.variance_components(model, bootstrap, **{"random_seed": 0, "cores": 1} | options)


def indicators(labels):
    return pd.get_dummies(labels).to_numpy(float)


@pytest.mark.parametrize("experiment", TABLE_1)
def test_lin_table_1(dataset, experiment):
    data = dataset("salamander_mating")
    table = run(salamander.model(data if experiment == "pooled" else data[data["experiment"] == experiment])).table
    assert list(table.index) == ["global", "global_corrected", "female", "male"]
    assert list(table.columns) == ["statistic", "p_value", "calibration", "p_published"]
    expected = TABLE_1[experiment]
    assert table["statistic"].tolist() == pytest.approx(expected, abs=0.002)
    published = [*stats.chi2.sf(expected[:2], 2), *stats.norm.sf(expected[2:])]
    assert table["p_published"].tolist() == pytest.approx(published, rel=0.01)


def normal_global(y, x, patterns):
    """The score test of a normal linear model, with the error variance as a nuisance."""
    r = y - x @ np.linalg.lstsq(x, y)[0]
    score = np.array([r @ a @ r / r.var() - a.trace() for a in patterns]) / 2
    information = [[((a * b).sum() - a.trace() * b.trace() / len(y)) / 2 for a in patterns] for b in patterns]
    return score @ np.linalg.solve(information, score)


def normal_scores(y, x, other, *tested):
    """Equation 25 and the inverse of 26, with dense matrices."""
    k = linalg.null_space(x.T)
    y, patterns = k.T @ y, [k.T @ a @ k for a in (np.eye(len(x)), other, *tested)]

    def covariance(logs):
        return np.exp(logs[0]) * patterns[0] + np.exp(logs[1]) * patterns[1]

    best = optimize.minimize(
        lambda logs: np.linalg.slogdet(covariance(logs))[1] + y @ np.linalg.solve(covariance(logs), y),
        np.log([y.var() / 2] * 2),
    )
    p = np.linalg.inv(covariance(best.x))
    information = np.array([[np.trace(p @ a @ p @ b) / 2 for a in patterns] for b in patterns])
    scores = np.array([(y @ p @ a @ p @ y - np.trace(p @ a)) / 2 for a in patterns[2:]])
    return scores, np.linalg.inv(information)[2:, 2:]


def normal_individual(y, x, other, tested):
    """Equation 27."""
    score, inverse = normal_scores(y, x, other, tested)
    return score.item() * inverse.item() ** 0.5


@pytest.mark.parametrize(("n", "nested"), [(12, False), (100, False), (40, True)])
def test_normal_errors_match_dense_matrices(n, nested):
    """The larger designs take the sparse route."""
    rng = np.random.default_rng(0)
    a = rng.integers(n, size=2 * n + 100)
    b = 8 * a + rng.integers(8, size=len(a)) if nested else rng.integers(n, size=len(a))
    x = np.column_stack([np.ones(len(a)), rng.normal(size=len(a))])
    y = x[:, 1] + rng.normal(size=n)[a] + rng.normal(size=8 * n)[b] + rng.normal(size=len(a))
    data = pd.DataFrame({"y": y, "x": x[:, 1], "a": a, "b": b})
    found = run(pmcheck.from_formula("y ~ x + (1 | a) + (1 | b)", data, "gaussian")).table["statistic"]
    za, zb = (indicators(g) @ indicators(g).T for g in (a, b))
    assert found["global"] == pytest.approx(normal_global(y, x, [za, zb]), rel=1e-4)
    assert found["z_a"] == pytest.approx(normal_individual(y, x, zb, za), rel=1e-3)
    assert found["z_b"] == pytest.approx(normal_individual(y, x, za, zb), rel=1e-3)


def test_a_covariance_counts_in_the_global_test(dataset, formula_fit):
    data = dataset("sleepstudy")
    one, x = indicators(data["Subject"]), np.column_stack([np.ones(180), data["Days"]])
    days, y = one * x[:, 1:], data["Reaction"].to_numpy()
    found = run(formula_fit("sleepstudy", "Reaction ~ Days + (Days | Subject)"))
    patterns = [one @ one.T, days @ days.T, one @ days.T + days @ one.T]
    assert found.df == 3
    assert found.table["statistic"].iloc[0] == pytest.approx(normal_global(y, x, patterns), rel=1e-4)
    assert found.table["statistic"].iloc[3] == pytest.approx(normal_individual(y, x, *patterns[:2]), rel=1e-3)


def crossed_slopes(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(n, size=300), "b": rng.integers(n, size=300), "x": rng.normal(size=300)})
    u, v, w = rng.normal(size=(3, n))
    return data.assign(y=data.x + u[data.a] + 0.3 * (v[data.b] + w[data.b] * data.x) + rng.normal(size=300))


@pytest.mark.parametrize(("n", "bar", "df"), [(12, "|", 3), (12, "||", 2), (70, "|", 3)])
def test_a_subset_matches_dense_matrices(n, bar, df):
    data = crossed_slopes(n)
    found = run(pmcheck.from_formula(f"y ~ x + (1 | a) + (x {bar} b)", data), together="z_b")
    x, a, b = np.column_stack([np.ones(300), data.x]), indicators(data.a), indicators(data.b)
    slope = b * x[:, 1:]
    patterns = [b @ b.T, slope @ slope.T, b @ slope.T + slope @ b.T][:df]
    scores, inverse = normal_scores(data.y.to_numpy(), x, a @ a.T, *patterns)
    row = found.table.loc["together"]
    assert row.statistic == pytest.approx(scores @ inverse @ scores, rel=1e-3)
    assert row.p_value == pytest.approx(stats.chi2.sf(row.statistic, df))
    assert f"on {df} df" in found.notes[-1]


def test_a_subset_of_one_gives_the_square_of_lins_table_1(dataset):
    data = dataset("salamander_mating")
    h = read_model(salamander.model(data[data["experiment"] == "summer"]))
    female, male = find_components(h)
    null = NullModel(h, [female, male], [male], h.y)
    assert SubsetTest(null, [female]).measure(null.theta, h.y) == pytest.approx(
        [TABLE_1["summer"][2] ** 2, 1], rel=1e-3
    )


@pytest.mark.slow
def test_a_subset_changes_no_other_row_and_no_hypothesis_gets_two_answers():
    model = pmcheck.from_formula("y ~ x + (1 | a) + (x || b)", crossed_slopes(12))
    plain = run(model, 3)
    for together, same in [(["z_b[x]", "z_a"], "together"), (["z_b[x]"], "z_b[x]"), (["z_b", "z_a"], "global")]:
        found = run(model, 3, together=together)
        pd.testing.assert_frame_equal(found.table.drop("together"), plain.table)
        pd.testing.assert_frame_equal(found.replicates.drop(columns="together"), plain.replicates)
        assert found.replicates["together"].tolist() == found.replicates[same].tolist()
        saved = json.loads(json.dumps(found.to_dict()))["tests"]
        assert saved["together"] == saved[same] and saved["together"]["calibration"] == "bootstrap"
    for options, message in [
        ({"together": ["z_a", "b"]}, r"names 'b', .* z_a, z_b\[Intercept\], z_b\[x\]"),
        ({"together": True}, "names True"),
        ({"together": []}, "is empty"),
        ({"together": "z_b", "exact": True}, "one variance at a time"),
    ]:
        with pytest.raises(pmcheck.DataError, match=message):
            run(model, **options)


def test_tests_of_a_whole_grouping_do_not_depend_on_a_slopes_unit_or_origin():
    data = crossed_slopes(12)
    models = (
        pmcheck.from_formula("y ~ x + (1 | a) + (x | b)", data.assign(x=x)) for x in (data.x, 1e4 * (data.x + 2000))
    )
    first, second = (run(model, together="z_b").table.loc[["global", "z_a", "together"]] for model in models)
    pd.testing.assert_frame_equal(first, second, rtol=1e-3)


def test_an_effect_that_enters_a_row_twice():
    rng = np.random.default_rng(0)
    home = rng.integers(15, size=120)
    away = (home + rng.integers(1, 15, size=120)) % 15
    z = np.eye(15)[home] - np.eye(15)[away]
    y = z @ rng.normal(0, 0.5, 15) + rng.normal(size=120)
    with pm.Model():
        team = pm.Normal("team", 0, pm.HalfNormal("s"), shape=15)
        pm.Normal("y", pm.Normal("a") + team[home] - team[away], pm.HalfNormal("sigma"), observed=y)
        table = run(None).table
    assert list(table.index) == ["global", "global_corrected", "team"]
    assert table["statistic"].iloc[0] == pytest.approx(normal_global(y, np.ones((120, 1)), [z @ z.T]), rel=1e-4)


def test_a_link_that_is_not_canonical_and_a_dispersion(dataset):
    """Gamma responses with a log link: ℓ′ = k(y/μ − 1), whose cumulants are k, 2k and 6k."""
    data = dataset("sleepstudy")
    y, x, z = data["Reaction"].to_numpy(), np.column_stack([np.ones(180), data["Days"]]), indicators(data["Subject"])
    beta = optimize.fsolve(lambda beta: x.T @ (y / np.exp(x @ beta) - 1), [5.5, 0.03])
    r = y / np.exp(x @ beta)
    k = optimize.brentq(lambda k: np.log(k) - special.digamma(k) + np.log(r).mean(), 1, 1e3)
    score = (((k * (r - 1) @ z) ** 2).sum() - k * r.sum()) / 2
    own = (180 * (3 * k + 2 * k * k) + 18 * 90 * 2 * k * k) / 4
    efficient = own - 180 * k / 4 - (180 / 2) ** 2 / (180 * (special.polygamma(1, k) - 1 / k))
    found = run(pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", data, "gamma", "log"))
    assert found.table["statistic"].iloc[0] == pytest.approx(score**2 / efficient, rel=1e-3)


def test_the_exact_score_is_the_slope_of_the_likelihood(dataset):
    data = dataset("epil")
    h = read_model(pmcheck.from_formula("y ~ period + (period || subject)", data, "poisson"))
    intercept, slope = find_components(h)
    null = NullModel(h, [intercept, slope], [intercept], h.y)
    posterior = MarginalPosterior(null.likelihood(h.y), null.theta)
    y, time, z = data["y"].to_numpy().reshape(59, 4, 1), np.arange(1, 5)[:, None], np.linspace(-8, 8, 1601)

    def loglik(sd):  # two points have the variance sd², which is all that the slope at zero depends on
        eta = null.theta[0] + null.reduced.root(null.theta).item() * z
        rates = [np.exp(eta + (null.theta[1] + sign * sd) * time) for sign in (1, -1)]
        return np.log(sum(stats.poisson.pmf(y, rate).prod(axis=1) for rate in rates) @ stats.norm.pdf(z)).sum()

    assert exact_score(posterior, null.reduced, slope) == pytest.approx((loglik(1e-4) - loglik(0)) / 1e-8, rel=1e-3)


@pytest.mark.slow
def test_exact_scores_are_standardised_under_their_null(dataset):
    data = dataset("salamander_mating")
    found = run(salamander.model(data[data["experiment"] == "summer"]), 60, exact=True)
    assert found.replicates[["female", "male"]].std().tolist() == pytest.approx([1, 1], abs=0.3)
    assert found.table.loc["female", "p_value"] < 0.05 < found.table.loc["male", "p_value"]


def test_null_draws_have_only_the_kept_effect(dataset):
    h = read_model(pmcheck.from_formula("Reaction ~ 1 + (Days | Subject)", dataset("sleepstudy"), "gaussian"))
    components = find_components(h)
    reduced = Reduced(h, components[1:])
    theta = np.array([-30.0 if "sigma" in name else 0.5 for name in reduced.hierarchy.parameters.names])
    simulate, rng = NullSimulator(h, components, reduced, theta), np.random.default_rng(0)
    y = np.concatenate([simulate(rng).reshape(18, 10) for _ in range(100)])
    assert y[:, 0] == pytest.approx(0.5, abs=1e-6)
    assert (y[:, 1] - y[:, 0]).std() == pytest.approx(reduced.root(theta).item(), rel=0.06)


@pytest.mark.slow
def test_the_bootstrap_matches_the_exact_f_test(dataset):
    data = dataset("dyestuff2")
    found = run(pmcheck.from_formula("Yield ~ 1 + (1 | Batch)", data, "gaussian"), 299)
    expected = stats.f_oneway(*(part["Yield"] for _, part in data.groupby("Batch"))).pvalue
    assert found.table.loc["z_Batch", "p_value"] == pytest.approx(expected, abs=0.08)
    assert (found.table["calibration"] == "bootstrap").all()
    assert json.loads(json.dumps(found.to_dict()))["bootstrap"] == {"replicates": 299}


def test_where_refits_run_does_not_change_the_result(dataset):
    model = pmcheck.from_formula("strength ~ 1 + (1 | batch / cask)", dataset("pastes"), "gaussian")
    here = run(model, 6).replicates
    pd.testing.assert_frame_equal(here, run(model, 6, cores=2).replicates)
    with ThreadPoolExecutor(1) as executor:  # the job is pickled for any executor
        pd.testing.assert_frame_equal(here, run(model, 6, executor=executor).replicates)


def test_overdispersed_counts_match_sums_over_scipys_law(dataset):
    """The global score and its information (eq. 8 and 12 to 15), with the shape among the nuisance parameters."""
    data = dataset("epil")
    found = run(pmcheck.from_formula("y ~ period + (period | subject)", data, "negativebinomial"))
    assert not found.skipped
    y, time = data["y"].to_numpy().reshape(59, 4), np.arange(1, 5)

    def logpmf(counts, point):
        shape = np.exp(point[2])
        return stats.nbinom.logpmf(counts, shape, shape / (shape + np.exp(point[0] + point[1] * time)))

    null = optimize.minimize(lambda point: -logpmf(y, point).sum(), [2, 0, 0], method="Nelder-Mead", tol=1e-9).x

    def derivatives(counts):
        """ℓ′ and ℓ″ in the linear predictor, and the scores of the three parameters."""
        up, down = (np.array([logpmf(counts, null + step) for step in sign * np.eye(3)]) for sign in (1e-3, -1e-3))
        scores = (up - down) / 2e-3
        return scores[0], (up[0] + down[0] - 2 * logpmf(counts, null)) / 1e-6, scores

    patterns = np.array([np.ones((4, 4)), np.outer(time, time), time[:, None] + time])
    diagonals = np.diagonal(patterns, axis1=1, axis2=2)
    first, second, _ = derivatives(y)
    score = (np.einsum("ij,kjl,il->k", first, patterns, first) + diagonals @ second.sum(axis=0)) / 2

    counts = np.arange(600)[:, None]
    mass = np.exp(logpmf(counts, null))
    first, second, nuisance = derivatives(counts)
    own = diagonals[:, None] * (first**2 + second) / 2
    rows = np.concatenate([own, nuisance])
    information = np.einsum("ayj,byj,yj->ab", rows, rows, mass)
    weights = (mass * first**2).sum(axis=0)
    information[:3, :3] += np.einsum("ajl,bjl,jl->ab", patterns, patterns, np.triu(np.outer(weights, weights), 1))
    expected = score @ np.linalg.inv(59 * information)[:3, :3] @ score
    assert found.table.loc["global", "statistic"] == pytest.approx(expected, rel=1e-3)
    assert found.table["p_value"].iloc[2] < 0.001 < 0.05 < found.table["p_value"].iloc[3]


def test_refusals_and_names():
    rng = np.random.default_rng(0)
    group, y = np.repeat(np.arange(20), 4), rng.normal(size=80)

    def model(effect=pm.Normal, censored=False, **options):
        with pm.Model() as built:
            mean = pm.Normal("a") + effect("<b>", mu=0, sigma=pm.HalfNormal("s"), shape=20, **options)[group]
            if censored:
                pm.Censored("y", pm.Normal.dist(mean, 1), lower=0, upper=None, observed=y.clip(0))
            else:
                pm.Normal("y", mean, 1, observed=y)
        return built

    assert "&lt;b&gt;" in run(model())._repr_html_()
    with pytest.raises(pmcheck.UnsupportedModelError, match="`<b>` is declared as"):
        run(model(pm.StudentT, nu=4))
    with pytest.raises(pmcheck.UnsupportedModelError, match="censoring"):
        run(model(censored=True))
    with pytest.raises(pmcheck.DataError, match="bootstrap"):
        run(model(), -1)


def test_binary_responses_get_no_p_value_for_one_effect_without_refits(dataset):
    data = dataset("salamander_mating")
    model = salamander.model(data[data["experiment"] == "summer"])
    without = run(model)
    assert without.table["calibration"].tolist() == ["large-sample"] * 2 + ["withheld"] * 2
    assert without.table["p_published"].notna().all() and "too rarely" in str(without)
    assert run(model, 5).table["p_value"].notna().all()


def test_many_binary_rows_still_get_refits_by_default():
    assert [_count_replicates("auto", 6000, "ab", needed) for needed in (False, True)] == [0, 99]
