"""A wider model works wherever the user's did, and comes back from its JSON and from its source."""

import ast
import json
import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pmcheck
from benchmarks.evidence.verdicts import spellings
from pmcheck.graph.read.anatomy import mean_of

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("uncompiled")]
CASES = [
    pytest.param(kind, style, marks=[pytest.mark.exhaustive] * bool((k - s) % 3))
    for k, kind in enumerate(spellings.PLAIN)
    for s, style in enumerate(spellings.STYLES)
]


def with_rows(model, rows):
    """The model with just these rows of its own data."""
    model = model.copy()
    (dim, *_) = model.named_vars_to_dims["y"]
    names = [data.name for data in model.data_vars if model.named_vars_to_dims.get(data.name, [None])[0] == dim]
    pm.set_data({name: model[name].get_value()[rows] for name in names}, model, coords={dim: rows})
    return model


def held_at(model, point):
    return pm.do(model, {v.name: point[v.name].values for v in model.free_RVs}, make_interventions_shared=False)


def means_at(model, point):
    return mean_of(held_at(model, point)["y"]).eval()


def works_in_pymc(wider, fit):
    idata = fit.to_arviz(3, 1, random_seed=0)
    point, n = idata["posterior"].isel(chain=0, draw=0), len(fit.responses)
    means = means_at(wider, point)
    assert np.corrcoef(means, fit.responses)[0, 1] > 0.5
    assert means_at(with_rows(wider, np.arange(n)[::-1]), point) == pytest.approx(means[::-1])
    fewer = with_rows(wider, np.arange(12, 30))
    assert means_at(fewer, point) == pytest.approx(means[12:30])
    drawn = pm.sample_posterior_predictive(idata, fewer, predictions=True, progressbar=False, random_seed=0)
    assert drawn["predictions"]["y"].shape == (1, 3, 18)
    assert pm.sample_prior_predictive(2, wider, random_seed=0)["prior_predictive"]["y"].shape == (1, 2, n)
    rows = pm.compute_log_likelihood(idata, model=wider, extend_inferencedata=False, progressbar=False)["y"]
    assert np.isfinite(rows).all() and rows.shape[-1] == n
    first = wider.free_RVs[0].name
    assert first in [v.name for v in pm.observe(wider, {first: point[first].values}).observed_RVs]
    assert means_at(cloudpickle.loads(cloudpickle.dumps(wider)), point) == pytest.approx(means)


def comes_back(result, fit, style, data, model):
    """`result` is a finding or a mending."""
    saved = json.loads(json.dumps(result.to_dict()))
    assert pmcheck.fit(pmcheck.widen(model, saved)).loglik == pytest.approx(fit.loglik, abs=0.01)
    if style == "by hand":
        assert ast.parse(result.code).body
    else:
        exec(result.code, names := {"data": data})
        assert pmcheck.fit(names["model"]).loglik == pytest.approx(fit.loglik, abs=0.01)


def predicts_in_any_order(fit, style, data):
    new = data.iloc[:24].rename(columns={"id": "id_idx"} if style == "by hand" else {})
    idata = fit.to_arviz(20, 1, random_seed=0)
    forth, back = (fit.predict(rows, idata=idata, random_seed=0)["estimate"] for rows in (new, new[::-1]))
    assert back[::-1].to_numpy() == pytest.approx(forth.to_numpy())


@pytest.mark.parametrize(("kind", "style"), CASES)
@pytest.mark.slow
def test_the_wider_model_of_each_cause(quick_check, monkeypatch, kind, style):
    monkeypatch.setattr("pmcheck.bayes.predictive.DRAWS", 20)
    family, strength = spellings.PLAIN[kind]
    data = spellings.table(family, {kind: strength})
    model = spellings.written(style, data, family, kind == "correlation")
    finding = quick_check(model, kind).findings[0]
    fit, wider = finding.wider_fit(), finding.to_model()
    works_in_pymc(wider, fit)
    predicts_in_any_order(fit, style, data)
    comes_back(finding, fit, style, data, model)
    assert 0 <= quick_check(wider, "gradient").p_value <= 1


@pytest.fixture(scope="module")
def three_faults():
    return spellings.table("gaussian", {"curve": 0.7, "error_variance": 0.6, "slope": 1.2})


@pytest.mark.parametrize(
    "style", [pytest.param(style, marks=[pytest.mark.exhaustive] * (style != "by hand")) for style in spellings.STYLES]
)
@pytest.mark.slow
def test_three_changes_in_a_row(three_faults, monkeypatch, style):
    monkeypatch.setattr("pmcheck.bayes.predictive.DRAWS", 20)
    model = spellings.written(style, three_faults)
    mending = pmcheck.mend(model, 3, random_seed=0, cores=1, allow=["curve", "error_variance", "slope"])
    assert len(mending.changes) == 3
    fit, wider = mending.report.fit, mending.to_model()
    works_in_pymc(wider, fit)
    predicts_in_any_order(fit, style, three_faults)
    comes_back(mending, fit, style, three_faults, model)
    if style == "by hand":  # the user's deterministic has followed every step
        point = fit.to_arviz(1, 1, random_seed=0)["posterior"].isel(chain=0, draw=0)
        assert held_at(wider, point)["eta"].eval() == pytest.approx(means_at(wider, point))


@pytest.mark.processes
def test_the_command_writes_what_another_process_rebuilds(three_faults, tmp_path):
    table, saved, script = (tmp_path / name for name in ("visits.csv", "mending.json", "model.py"))
    three_faults.to_csv(table, index=False)
    formula = "y ~ group + w + t + x + (1 | id)"
    options = ["--max-steps", "3", "--seed", "0", "--forbid", "response", "--json", saved, "--code", script]
    subprocess.run([sys.executable, "-m", "pmcheck", "mend", table, "--formula", formula, *options], check=True)
    loglik = json.loads(saved.read_text())["steps"][3]["loglik"]
    exec(script.read_text("utf-8"), names := {"data": three_faults})
    for model in (names["model"], pmcheck.widen(pmcheck.from_formula(formula, table), saved)):
        assert pmcheck.fit(model).loglik == pytest.approx(loglik, abs=0.01)


@pytest.mark.parametrize("family", ["t(5)", "mixture(2)"])
def test_a_familys_posterior_predicts_through_its_model(family):
    data = spellings.table("gaussian", {"shape": 2.5}, 30)
    fit = pmcheck.fit(spellings.written("by hand", data), re_family=family, random_seed=0)
    drawn = pm.sample_posterior_predictive(fit.to_arviz(60, 1, 0), fit.to_model(), progressbar=False, random_seed=0)
    errors = drawn["posterior_predictive"]["y"].mean(("chain", "draw")).values - data["y"]
    assert errors.std() < fit.params["sigma"]  # effects that were drawn anew would add their own spread


def test_a_covariate_that_was_given_apart_is_never_stale(quick_check):
    data = spellings.table("gaussian", {})
    data["extra"] = np.cos(np.arange(len(data)))
    model = spellings.written("by hand", data.assign(y=data["y"] + 9 * data["extra"]))
    first = quick_check(model, "curve", covariates=data[["extra"]]).findings[0]
    assert "pm.Data `extra`" in first.advice
    wider = first.to_model()
    pm.set_data({"x": data["x"].to_numpy()[::-1]}, wider)
    with pytest.raises(pmcheck.DataError, match="`extra` has not been set"):
        pm.draw(wider["y"])
    with pytest.raises(pmcheck.DataError, match="covariates="):
        pmcheck.widen(model, first.to_dict())


def test_a_negative_binomial_is_written_by_its_mean(quick_check, formula_fit, dataset):
    first = quick_check(formula_fit("epil", "y ~ lbase + (1|subject)", "poisson"), "dispersion").findings[0]
    assert "pm.NegativeBinomial('y', mu=pm.math.exp(eta), alpha=alpha," in first.code
    exec(first.code, names := {"data": dataset("epil")})
    assert pmcheck.fit(names["model"]).loglik == pytest.approx(first.wider_fit().loglik, abs=0.01)


def test_names_stay_text_in_a_script(quick_check):
    name = "x'); raise SystemExit #\"\nimport os"
    data = spellings.table("gaussian", {"curve": 0.7}).rename(columns={"x": name.replace("\n", " "), "id": "class"})
    data["arm"] = np.where(data["group"], name, "a\\")
    model = pmcheck.from_formula(f"y ~ arm + `{name.replace(chr(10), ' ')}` + (1 | class)", data)
    first = quick_check(model, "curve").findings[0]
    exec(first.code, names := {"data": data})
    assert pmcheck.fit(names["model"]).loglik == pytest.approx(first.wider_fit().loglik, abs=0.01)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda saved: saved.pop("changes"), "earlier release"),
        (lambda saved: saved["changes"][0].update(kind="magic"), "kind 'magic'"),
        (lambda saved: saved["changes"][0].update(unit="wide"), "`unit` of change 1"),
        (lambda saved: saved["changes"][0].pop("grouping"), "lacks `grouping`"),
        (lambda saved: saved["changes"][0].update(grouping="ward"), "no grouping `ward`"),
        (lambda saved: saved["model"].update(rows=7), "another model or to other data"),
    ],
)
def test_damaged_json_is_refused_by_name(slope_finding, tmp_path, damage, message):
    saved = json.loads(json.dumps(slope_finding.to_dict()))
    damage(saved)
    (path := tmp_path / "steps.json").write_text(json.dumps(saved))
    with pytest.raises(pmcheck.DataError, match=f"steps.json.*{message}"):
        pmcheck.widen(slope_finding.widener.fit.source, path)


@pytest.fixture(scope="module")
def slope_finding(quick_check, formula_fit):
    return quick_check(formula_fit("sleepstudy", "Reaction ~ Days + (1|Subject)"), "slope", True).findings[0]
