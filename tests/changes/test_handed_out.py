"""A wider model works wherever the user's did, and comes back from its JSON and from its source."""

import ast
import json

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pmcheck
from benchmarks.evidence.verdicts import spellings
from pmcheck.graph.read.anatomy import mean_of

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("uncompiled", "small_pools")]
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


def means_at(model, point):
    held = pm.do(model, {v.name: point[v.name].values for v in model.free_RVs}, make_interventions_shared=False)
    return mean_of(held["y"]).eval()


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
