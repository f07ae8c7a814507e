"""A cause is one file, and everything else finds it through the table."""

import ast
import functools
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmcheck
from benchmarks.evidence.verdicts import faults
from pmcheck.causes import injection, symptoms, table
from pmcheck.causes.cause import Cause
from pmcheck.causes.terms import AddedTerms, Addition, FixedTerms, mean_span
from pmcheck.changes.change import Change


def wave(fit):
    return np.cos(2 * np.pi * fit.hierarchy.labels.covariates["x"].values)


@dataclass(frozen=True)
class AddCosine(Change):
    kind = "cosine"

    def edit(self, model):
        model.add(model.linear("wave", [pm.math.cos(2 * np.pi * model.covariate("x"))], ["cosine"], 10))


class Wave(AddedTerms):
    label = "a cosine"

    def changes(self):
        return (AddCosine(),)

    def describe(self, size):
        return f"There is a wave of height {size['coefficient']:.1f}."

    def advise(self, size):
        return "Add the cosine."

    def symptom(self):
        return symptoms.residuals_by("Residuals along the wave", "cosine", wave(self.fit), self.hierarchy.observed)


@dataclass(frozen=True)
class Season(Cause):
    name = "season"
    assumption = "that nothing repeats"
    takes_covariate = False

    def bind(self, fit):
        return FixedTerms([Addition("x", "wave", ["cosine"], wave(fit)[:, None])], mean_span(fit.hierarchy)).anchored(
            fit
        )

    def rivals(self, fit, lead):
        return [Wave(fit, lead)]

    def fault(self, fit, strength, covariate):
        return injection.by_column(fit, strength * wave(fit))


def test_a_new_cause_is_scored_ranked_advised_plotted_and_injected(monkeypatch, quick_check):
    monkeypatch.setattr(table, "CAUSES", [*table.CAUSES, Season()])
    rng = np.random.default_rng(0)
    design = faults.trial(100, rng)
    y = faults.responses(design, "gaussian", {}, rng)
    report = quick_check(design.fit("gaussian", y + 6 * np.cos(2 * np.pi * design.data["x"])))
    first = report.findings[0]
    assert report.table.loc["season", "p_value"] < 1e-6 and report.rivals["kind"][0] == first.kind == "season"
    assert first.size["coefficient"] == pytest.approx(6, abs=3 * 9 * (2 / 500) ** 0.5)
    assert "Advice: Add the cosine." in report.verdict and "b_wave" in first.to_model().named_vars
    assert "Residuals along the wave" in [ax.get_title() for ax in report.plot()]
    assert pmcheck.checks.Season is Season
    study = pmcheck.study(design.fit("gaussian", y), "season", strength=6, n_datasets=3, random_seed=0, cores=1)
    assert study.findings.to_dict("index") == {"season 6": {"season": 1.0}}


def test_causes_only_propose_changes_and_nothing_else_asks_for_one_by_name():
    package = Path(pmcheck.__file__).parent
    for path in (package / "causes").glob("*.py"):
        assert not re.search(r"^(import|from) (pymc|pytensor)|FormulaText", path.read_text("utf-8"), re.MULTILINE), path
    named = {
        (path.relative_to(package).as_posix(), node.value)
        for folder in ("calibration", "causes", "verdict")
        for path in (package / folder).glob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and node.value in list(table.causes())
    }
    homonyms = {("causes/serial.py", "correlation"), ("verdict/takeaways.py", "link")}  # keys of a size and of JSON
    assert named - homonyms == {(f"causes/{name}.py", name) for name in table.causes()}


FAULTS = [
    ("gaussian", "shape", 2.5),
    ("gaussian", "heteroscedastic", 0.6),
    ("gaussian", "endogeneity", 1),
    ("gaussian", "slope", 0.7),
    ("gaussian", "correlation", 0.9),
    ("gaussian", "serial", 0.5),
    ("poisson", "dispersion", 1),
    ("poisson", "zeros", 0.2),
    ("gaussian", "error_variance", 0.4),
    ("gaussian", "outlier", 10),
    ("gaussian", "curve", 0.4),
    ("gaussian", "interaction", 0.4),
    ("gaussian", "link", 0.4),
    ("poisson", "offset", 0.7),
    ("ordinal", "thresholds", 0.5),
    ("gaussian", "response", 0.8),
]


def test_every_cause_has_a_case_here():
    assert {fault for _, fault, _ in FAULTS} == set(table.causes())


@pytest.mark.parametrize(("family", "fault", "strength"), FAULTS)
def test_a_check_tells_data_with_its_fault_from_data_without(family, fault, strength):
    """NumPy draws both. The faults that pmcheck injects are set against closed forms in studies/test_truths.py."""
    rng = np.random.default_rng(1)
    design = faults.trial(120, rng)
    sound = {"correlation": 0.0} if fault == "correlation" else {}
    truths = {
        name: functools.partial(faults.responses, design, family, strengths)
        for name, strengths in {"sound": sound, "faulty": {fault: strength}}.items()
    }
    fit = design.fit(family, truths["sound"](rng), fault)
    p = pmcheck.study(fit, truths, tests=fault, n_datasets=2, random_seed=0, cores=1).p_values
    assert (p["faulty", fault, "large-sample"] < 0.005).all()
    assert stats.combine_pvalues(p["sound", fault, "large-sample"]).pvalue > 0.001
