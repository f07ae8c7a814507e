"""Check, widen, and check again."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import pmcheck
from benchmarks.evidence.verdicts import faults
from pmcheck.cli import app

OPTIONS = {"random_seed": 1, "progressbar": False, "cores": 1}


def test_three_faults_at_once_end_at_the_true_model():
    rng = np.random.default_rng(0)
    design = faults.clinic(120, rng)
    y = faults.responses(design, "poisson", {"curve": 0.3, "slope": 0.6, "zeros": 0.2}, rng)
    fit = design.fit("poisson", y)
    mending = pmcheck.mend(fit, **OPTIONS)
    steps = mending.steps
    assert steps.iloc[0].tolist()[:4] == [None, None, None, fit.loglik]
    taken = set(zip(steps["kind"][1:], steps["covariate"][1:], strict=True))
    assert taken - {("dispersion", None)} == {
        ("zeros", None),
        ("slope", "week"),
        ("curve", "dose"),
    }
    family = "zero_inflated_negativebinomial" if ("dispersion", None) in taken else "zero_inflated_poisson"
    truth = pmcheck.fit(pmcheck.from_formula(mending.formula, design.data.assign(y=y), family))
    assert steps["loglik"].iloc[-1] == pytest.approx(truth.loglik, abs=0.01)
    assert pmcheck.fit(mending.to_model()).loglik == pytest.approx(truth.loglik, abs=0.01)
    assert "ignore that it was found by a search" in " ".join(repr(mending).split())


def test_nothing_is_added_to_a_model_that_passes(formula_fit):
    fit = formula_fit("dyestuff2", "Yield ~ 1 + (1|Batch)")
    mending = pmcheck.mend(fit, **OPTIONS)
    assert len(mending.steps) == 1 and mending.stopped.startswith("The model passes as it is")
    assert [v.name for v in mending.to_model().basic_RVs] == [v.name for v in fit.source.basic_RVs]
    assert "search" not in repr(mending)


@pytest.mark.usefixtures("small_pools")
def test_no_step_is_repeated_and_none_loses(formula_fit):
    mending = pmcheck.mend(formula_fit("sleepstudy", "Reaction ~ Days + (1|Subject)"), **OPTIONS)
    assert not mending.steps.duplicated(["kind", "covariate"]).any() and (mending.steps["loglik"].diff()[1:] > 0).all()
    assert pmcheck.fit(mending.to_model()).loglik == pytest.approx(mending.steps["loglik"].iloc[-1], abs=0.01)


@pytest.mark.parametrize("max_steps", [-1, 2.5, True])
def test_max_steps_is_a_whole_number(formula_fit, max_steps):
    with pytest.raises(pmcheck.DataError, match="max_steps"):
        pmcheck.mend(formula_fit("dyestuff2", "Yield ~ 1 + (1|Batch)"), max_steps)


@pytest.mark.usefixtures("small_pools")
def test_the_command():
    """R's glmmTMB gives -826.202 for the negative binomial."""
    table = [
        "models/data/salamander_counts.csv",
        "--formula",
        "count ~ spp + mined + (1 | site)",
        "--family",
        "poisson",
    ]
    done = CliRunner().invoke(app, ["mend", *table, "--max-steps", "1", "--seed", "1", "--json", "-"])
    result = json.loads(done.stdout)
    assert [step["kind"] for step in result["steps"]] == [None, "dispersion"] and "max_steps" in result["stopped"]
    assert result["steps"][1]["loglik"] == pytest.approx(-826.202, abs=0.1)
