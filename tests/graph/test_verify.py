"""A model that is misread must be refused, whichever of pmcheck's tables of operators is at fault."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pmcheck
from pmcheck.graph.evaluate import program
from pmcheck.graph.read.model import read_model
from pmcheck.kernels import expr, scalar_ops

GROUP = np.repeat(np.arange(20), 5)
X = np.linspace(-2, 2, 100)


def model_with(covariate=lambda x: x, link=lambda eta: eta):
    with pm.Model() as model:
        effects = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=20)
        mean = link(pm.Normal("a") + pm.Normal("b") * covariate(pm.Data("x", X)) + effects[GROUP])
        pm.Normal("y", mean, pm.HalfNormal("s"), observed=np.sin(np.arange(100)))
    return model


def corrupt_on_data(monkeypatch):
    monkeypatch.setitem(program._ELEMENTWISE, "Softplus", np.exp)
    return model_with(covariate=pt.softplus)


def corrupt_on_parameters(monkeypatch):
    monkeypatch.setitem(scalar_ops._SAME, "Softplus", "exp")
    return model_with(link=pt.softplus)


def corrupt_everywhere(monkeypatch):
    monkeypatch.setitem(program._ELEMENTWISE, "Sigmoid", special.ndtr)
    monkeypatch.setitem(expr.NUMERIC, "sigmoid", special.ndtr)
    monkeypatch.setitem(scalar_ops._SAME, "Sigmoid", "ndtr")
    return model_with(covariate=pt.sigmoid, link=pt.sigmoid)


@pytest.mark.parametrize("corrupt", [corrupt_on_data, corrupt_on_parameters, corrupt_everywhere])
def test_one_wrong_operator_is_noticed(corrupt):
    with pytest.MonkeyPatch.context() as monkeypatch:
        model = corrupt(monkeypatch)
        with pytest.raises(pmcheck.UnsupportedModelError, match="does not reproduce the model's own logp"):
            read_model(model)
    assert read_model(model).n_clusters == 20
