"""Candidates are the user's terms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmcheck
from benchmarks.evidence.verdicts import faults
from pmcheck.causes.time import time_covariate
from pmcheck.conclusions.contrasts import fixed_effects
from pmcheck.graph.read.model import read_model
from pmcheck.inputs.formulas.specification import FormulaText

DATA = faults.clinic(40, np.random.default_rng(0)).data.assign(y=lambda d: np.sin(np.arange(len(d))))
PATIENT = pd.factorize(DATA["patient"])[0]
ARM = pd.factorize(DATA["arm"], sort=True)[0]


def terms(model):
    return {name: len(covariate.levels) for name, covariate in read_model(model).labels.covariates.items()}


@pytest.mark.parametrize(
    ("fixed", "expected"),
    [
        ("arm * week", {"arm": 3, "week": 0}),
        ("I(age^2) + age + log(dose)", {"age": 0, "log(dose)": 0}),
        ("poly(week, 2) + I(age > 60)", {"week": 0, "I(age > 60)": 2}),
    ],
)
def test_a_formulas_terms(fixed, expected):
    assert terms(pmcheck.from_formula(f"y ~ {fixed} + (1 | patient)", DATA)) == expected


def by_index(week):
    return pm.Normal("by_arm", shape=3)[pm.Data("arm", ARM)] + pm.Normal("b", shape=3)[ARM] * week


def by_matrix(week):
    labels = ["Intercept", "arm[diet]", "arm[drug]", "week", "week^2", "diet:week"]
    pm.modelcontext(None).add_coord("term", labels)
    x = np.column_stack([ARM >= 0, ARM == 1, ARM == 2, DATA["week"], DATA["week"] ** 2, (ARM == 1) * DATA["week"]])
    return x @ pm.Normal("beta", dims="term")


@pytest.mark.parametrize("mean", [by_index, by_matrix])
def test_the_terms_of_a_model_that_was_written_by_hand(mean):
    with pm.Model() as model:
        effect = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=40)[PATIENT]
        pm.Normal("y", mean(pm.Data("week", DATA["week"].to_numpy(float))) + effect, 1, observed=DATA["y"].to_numpy())
    assert terms(model) == {"arm": 3, "week": 0}


def test_a_clusters_covariate_has_one_value_though_only_one_of_its_responses_uses_it():
    age = np.linspace(-1, 1, 30)
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=30)
        pm.Normal("first", u + pm.Normal("b") * pm.Data("age", age), 1, observed=np.cos(age))
        pm.Normal("second", u, 1, observed=np.sin(age))
    assert [covariate.within for covariate in read_model(model).labels.covariates.values()] == [False]


def test_scales_are_not_fixed_effects():
    with pm.Model() as model:
        u = pm.Normal("u", pm.Normal("mean"), pm.HalfNormal("sd"), shape=40)
        pm.Normal("y", u[PATIENT], pm.HalfNormal("scale", shape=3)[ARM], observed=DATA["y"].to_numpy())
    hierarchy = read_model(model)
    assert fixed_effects(hierarchy) == ["mean"] and not hierarchy.labels.covariates


@pytest.mark.parametrize(
    ("rename", "arrange", "expected"),
    [
        ({}, lambda data: data, "week"),
        ({"week": "k"}, lambda data: data.sort_values(["patient", "k"]), "k"),
        ({"week": "k"}, lambda data: data, None),
        ({"week": "k"}, lambda data: data.assign(k=data.groupby("patient")["k"].rank(), dose=np.cos(data.index)), "k"),
    ],
    ids=["by name", "rising", "neither", "a shared schedule"],
)
def test_time_is_recognised(rename, arrange, expected):
    formula = f"y ~ dose + {rename.get('week', 'week')} + age + (1 | patient)"
    time = time_covariate(read_model(pmcheck.from_formula(formula, arrange(DATA.rename(columns=rename)))))
    assert (time and time.name) == expected


def test_formulas_are_widened_as_they_were_written():
    formula = FormulaText("`a + b` ~ I(x + 1) + (1|`my id`) + z")
    assert formula.with_terms("I(z^2)").text == "`a + b` ~ I(x + 1) + I(z^2) + (1|`my id`) + z"
    assert formula.with_slope("mg/kg", "my id").text == "`a + b` ~ I(x + 1) + (`mg/kg` | `my id`) + z"
    assert FormulaText("y ~ (t || g)").with_slope("x", "g") is None  # x could not be correlated with both
    assert FormulaText("y ~ x + (1 | g)", is_bambi=True).with_slope("x", "g") is None  # its effects are independent
    nested = FormulaText("y ~ x + (1 | a/b) + (1 | c)")
    assert nested.with_slope("x", "b:a").text == "y ~ x + (1 | a) + (x | a:b) + (1 | c)"
    assert nested.with_grouping([*nested.grouping("c"), "f"]).text == "y ~ x + (1 | a/b) + (1 | c) + (1 | c:f)"
    assert nested.with_slope("x", "d") is None
