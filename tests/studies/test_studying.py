import json

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from typer.testing import CliRunner

import pmcheck
from benchmarks.evidence.designs import sizes
from pmcheck.cli import app

QUICK = {"random_seed": 1, "cores": 1, "tests": ["mimt"], "large_sample": False}


@pytest.fixture(scope="module")
def fit():
    return sizes.design("gaussian", 60)["model_or_fit"]


@pytest.fixture(scope="module")
def curve(fit):
    options = {"tests": ["slope", "mimt"], "n_datasets": 8, "random_seed": 1, "cores": 1}
    return pmcheck.study(fit, {"$a$ <b>": "slope"}, covariate="t", strength=[0, 1], **options)


@pytest.mark.slow
def test_an_exact_test_has_its_known_size_and_power(fit):
    # Cluster means are independent and normal, so the t test on them has a noncentral t distribution.
    def t_test(fit):
        return {"t": stats.ttest_1samp(fit.responses.reshape(60, 8).mean(axis=1), 0).pvalue}

    def truth(shift):
        return lambda rng: shift + np.repeat(rng.normal(size=60), 8) + rng.normal(size=480)

    truths = {"null": truth(0), "shifted": truth(0.3)}
    result = pmcheck.study(fit, truths, tests=[], extra=t_test, n_datasets=300, level=0.1, random_seed=1, cores=1)
    power = stats.nct.sf(stats.t.isf(0.05, 59), 59, 0.3 * np.sqrt(60 / 1.125))
    for rate, expected in zip(result.table["rate"], (0.1, power), strict=True):
        assert stats.binomtest(round(300 * rate), 300, expected).pvalue > 0.001
    assert stats.kstest(result.p_values["null", "t", "extra"], "uniform").pvalue > 0.001


def test_each_data_set_gets_what_check_gives(fit):
    def by_hand(fit):
        return {"by hand": pmcheck.check(fit, ["mimt"], bootstrap=0).table.loc["mimt", "p_published"]}

    p = pmcheck.study(fit, n_datasets=2, extra=by_hand, **QUICK).p_values["fitted"]
    np.testing.assert_allclose(p["mimt", "published"], p["by hand", "extra"], rtol=1e-9)


def test_leaving_out_large_sample_p_values_changes_no_other(fit):
    options = QUICK | {"tests": ["shape", "mimt"], "n_datasets": 3, "bootstrap": 9}
    few, full = (pmcheck.study(fit, **options | {"large_sample": wanted}).p_values for wanted in (False, True))
    assert few.shape[1] == 3
    np.testing.assert_array_equal(few, full[few.columns])


def test_variance_components_get_what_that_function_gives(fit):
    y = np.random.default_rng(0).normal(size=480)
    expected = pmcheck.variance_components(fit.refit(y), bootstrap=0).table
    p = pmcheck.study(fit, lambda rng: y, tests="variance_components", n_datasets=1).p_values.iloc[0]["given"].unstack()
    np.testing.assert_allclose(p.loc[expected.index, ["large-sample", "published"]], expected.filter(regex="^p_"))
    warped = pmcheck.study(fit, n_datasets=20, bootstrap="warp", **QUICK | {"tests": "variance_components"})
    assert list(warped.table["rate"].xs("warp-speed", level="calibration")) == [1, 1, 1]


def test_a_fault_is_found_and_named(curve):
    rates = curve.table["rate"].xs(("slope", "large-sample"), level=["check", "calibration"])
    assert rates["$a$ <b> 0"] <= 3 / 8
    assert rates["$a$ <b> 1"] == 1
    assert curve.findings.loc["$a$ <b> 1", "slope"] == 1


def test_a_truth_does_not_depend_on_its_neighbours(fit):
    alone = pmcheck.study(fit, "serial", n_datasets=4, **QUICK)
    among = pmcheck.study(fit, [None, "serial", "lognormal"], n_datasets=4, **QUICK)
    assert alone.p_values["serial 0.5"].equals(among.p_values["serial 0.5"])


def test_another_model_or_its_fit_as_the_truth(fit):
    other = sizes.design("poisson", 60)["model_or_fit"].source
    one, two = (pmcheck.study(fit, truth, n_datasets=3, **QUICK) for truth in (other, pmcheck.fit(other)))
    assert one.p_values.equals(two.p_values)
    assert not np.allclose(one.p_values, pmcheck.study(fit, {"given": None}, n_datasets=3, **QUICK).p_values)


def test_failures_are_counted_and_explained(fit):
    def sometimes(rng):
        return np.ones(480) if rng.random() < 0.5 else fit.simulate(rng)

    result = pmcheck.study(fit, sometimes, n_datasets=20, **QUICK)
    failed = result.failures.loc["given", "datasets"]
    assert 0 < failed == result.p_values.isna().sum().item() == 20 - result.table["n"].item()
    assert f"{failed} of 20 data sets are left out, because the responses were all equal" in result.notes[0]
    nothing = pmcheck.study(fit, lambda rng: np.ones(480), n_datasets=2, **QUICK)
    assert "2 of 2 data sets" in repr(nothing)
    with pytest.raises(pmcheck.DataError, match="no p-values"):
        nothing.plot_power()


def test_views(curve):
    assert "Truth: $a$ <b> 1" in repr(curve)
    assert "<b>" not in curve._repr_html_()
    assert len(json.loads(json.dumps(curve.to_dict(), allow_nan=False))["rates"]) == len(curve.table)
    ax = curve.plot_power("slope")
    np.testing.assert_array_equal(ax.containers[0][0].get_ydata(), curve.table["rate"].xs("slope", level="check"))
    assert ax.get_xticklabels()[0].get_text() == r"\$a\$ <b> 0"
    figure = curve.plot_uniformity()
    assert [ax.get_title() for ax in figure.axes] == ["report", "slope", "mimt"]
    drawn = figure.axes[1].lines[-1].get_xdata()[1:-1]
    np.testing.assert_array_equal(drawn, np.sort(curve.p_values["$a$ <b> 0", "slope", "large-sample"]))
    with pytest.raises(pmcheck.DataError, match="no check 'sloop'"):
        curve.plot_uniformity(checks="sloop")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_datasets": 0}, "n_datasets"),
        ({"bootstrap": "auto"}, "bootstrap"),
        ({"level": 5}, "level"),
        ({"tests": []}, "tests is empty"),
        ({"tests": ["variance_components", "shape"]}, "its own study"),
        ({"executor": "tcp://127.0.0.1:1"}, "executor must be"),
        ({"truth": "slop"}, "slope"),
        ({"truth": 3}, "truth"),
        ({"truth": []}, "truth is empty"),
        ({"truth": "mixture(2)"}, "re_family"),
        ({"truth": "slope"}, "needs a covariate"),
        ({"truth": "slope", "covariate": "z"}, "varies within clusters"),
        ({"truth": "endogeneity", "covariate": "t"}, "varies between clusters"),
        ({"truth": "serial", "strength": 2}, "from 0 to 1"),
        ({"truth": "serial", "strength": "big"}, "strength must be"),
        ({"strength": 1}, "describe a fault"),
        ({"truth": stats.cauchy()}, "variance"),
        ({"truth": lambda rng: np.zeros(3)}, "shape"),
        ({"truth": pm.Model()}, "no variable `y`"),
        ({"extra": lambda fit: {"t": 2.3}}, "no p-value"),
        ({"extra": lambda fit: 0.2}, "dictionary"),
    ],
)
def test_bad_arguments(fit, options, message):
    with pytest.raises(pmcheck.DataError, match=message):
        pmcheck.study(fit, **QUICK | {"n_datasets": 1} | options)


def test_faults_are_refused_where_they_would_mean_nothing(formula_fit):
    with pytest.raises(pmcheck.DataError, match="estimated as zero"):
        pmcheck.study(formula_fit("dyestuff2", "Yield ~ (1 | Batch)"), "serial")
    with pytest.raises(pmcheck.UnsupportedModelError, match="not a plain count"):
        pmcheck.study(formula_fit("penicillin", "diameter ~ (1 | plate) + (1 | sample)"), "zeros")


@pytest.mark.parametrize(
    ("source", "arguments", "message"),
    [
        (None, [], "no design file"),
        ("design = 3", [], "must define `design`"),
        ("\n1 / 0", [], "failed at line 2"),
        ("design = {'model_or_fit': 1, 'size': 2}", [], "'size', which is no argument"),
        ("design = {'model_or_fit': 1}", ["--set", "n=1"], "takes no settings"),
        ("def design(): pass", ["--set", "n"], "NAME=VALUE"),
    ],
)
def test_the_command_line_refuses_in_one_message(tmp_path, source, arguments, message):
    if source:
        (tmp_path / "d.py").write_text(source)
    result = CliRunner().invoke(app, ["study", str(tmp_path / "d.py"), *arguments])
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
