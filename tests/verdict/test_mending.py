"""Check, widen, and check again."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import pmcheck
from benchmarks.evidence.verdicts import faults, spellings
from pmcheck.causes.correlation import _independent_pairs
from pmcheck.changes.change import Regressor
from pmcheck.changes.effects import AddSlope, Correlate
from pmcheck.changes.laws import LinkRows
from pmcheck.changes.scales import ScaleByCluster
from pmcheck.changes.terms import BendLink
from pmcheck.cli import app
from pmcheck.graph.read.model import read_model
from pmcheck.verdict.search import ModelSearch
from pmcheck.verdict.wider import Widener

OPTIONS = {"random_seed": 1, "progressbar": False, "cores": 1}


@pytest.mark.long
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


@pytest.mark.long
def test_no_step_is_repeated_and_none_loses(formula_fit):
    mending = pmcheck.mend(formula_fit("sleepstudy", "Reaction ~ Days + (1|Subject)"), **OPTIONS)
    assert not mending.steps.duplicated(["kind", "covariate"]).any() and (mending.steps["loglik"].diff()[1:] > 0).all()
    assert pmcheck.fit(mending.to_model()).loglik == pytest.approx(mending.steps["loglik"].iloc[-1], abs=0.01)


@pytest.mark.parametrize("max_steps", [-1, 2.5, True])
def test_max_steps_is_a_whole_number(formula_fit, max_steps):
    with pytest.raises(pmcheck.DataError, match="max_steps"):
        pmcheck.mend(formula_fit("dyestuff2", "Yield ~ 1 + (1|Batch)"), max_steps)


@pytest.mark.slow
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


@pytest.fixture(scope="module")
def curved():
    """Positive responses with a plain square in x and a faint random slope."""
    data = spellings.table("gaussian", {"curve": 0.6, "slope": 0.75})
    return data, pmcheck.fit(spellings.written("formula", data))


@pytest.mark.slow
def test_the_user_steers_the_search(curved):
    _, fit = curved
    barred = pmcheck.mend(fit, allow=["slope", "curve"], forbid="curve", **OPTIONS)
    assert {finding.kind for finding in barred.findings} == {"slope"} and "`forbid` rules out" in barred.stopped
    for wrong, message in [({"allow": ["slopes"]}, "names of causes"), ({"until": "never"}, "until must be")]:
        with pytest.raises(pmcheck.DataError, match=message):
            pmcheck.mend(fit, **wrong)


@pytest.mark.slow
def test_a_harmless_fault_can_be_left():
    """In a balanced linear model the effects' law moves nothing that is estimated within clusters."""
    model = pmcheck.from_formula("y ~ t + (1 | id)", spellings.table("gaussian", {"shape": 2.5}, 150))
    left = pmcheck.mend(model, allow="shape", until="harmless", **OPTIONS)
    assert left.report.rejected and not left.findings and "harmless" in left.stopped


def test_a_step_that_fails_loses_nothing(curved, monkeypatch):
    def only_curves(widener, cause, *rest, final=Widener.final):
        if cause.name != "curve":
            raise RuntimeError("out of memory")
        return final(widener, cause, *rest)

    monkeypatch.setattr(Widener, "final", only_curves)
    mending = pmcheck.mend(curved[1], **OPTIONS)
    assert mending.findings[0].kind == "curve" and "not taken: out of memory" in " ".join(mending.notes)
    assert pmcheck.fit(mending.to_model()).loglik == pytest.approx(mending.steps["loglik"].iloc[-1], abs=0.01)


@pytest.mark.slow
def test_a_change_of_law_takes_the_place_of_the_patches():
    """The search is made to begin with a patch, as it would if that had won by chance."""
    data = spellings.table("gaussian", {"response": 0.4})
    fit = pmcheck.fit(spellings.written("formula", data))
    search = ModelSearch(
        fit, functools.partial(pmcheck.check, bootstrap=0, **OPTIONS), {"error_variance"}, {}, False, 1
    )
    search.report = pmcheck.check(fit, "error_variance", 0, **OPTIONS)
    assert search.advance()
    search.kinds = {"response"}
    assert search.advance() and [step.finding.kind for step in search.steps] == ["response"]
    assert "was dropped" in search.notes[-1] and search.steps[0].finding.formula.endswith("lognormal, link = log")
    true = pmcheck.fit(pmcheck.from_formula("y ~ group + w + t + x + (1 | id)", data, "lognormal"))
    assert search.fit.loglik == pytest.approx(true.loglik, abs=0.01)


def test_a_parameter_on_its_edge_is_no_mending():
    """Half-normal errors are the limit of the skew-normal law."""
    data = spellings.table("gaussian", {}, 40)
    data["y"] = data["x"] + np.abs(np.random.default_rng(0).normal(size=len(data))) - 5
    mending = pmcheck.mend(pmcheck.from_formula("y ~ x + (1 | id)", data), 1, allow="dispersion", **OPTIONS)
    assert "slant" not in mending.report.fit.params and "`slant` runs to the edge" in " ".join(mending.notes)


@pytest.mark.slow
def test_the_impact_of_all_steps_is_that_of_the_last_formula(curved):
    data, fit = curved
    mending = pmcheck.mend(fit, contrasts={"both": "t + 2 * w"}, allow=["slope", "curve"], **OPTIONS)
    last = pmcheck.fit(pmcheck.from_formula(mending.formula, data)).summary()
    impact = mending.impact
    assert impact.loc["beta[t]", ["written", "written_se"]].tolist() == pytest.approx(
        fit.summary().loc["beta[t]", ["estimate", "se"]].tolist(), rel=1e-3
    )
    assert impact.loc["beta[t]", ["mended", "mended_se"]].tolist() == pytest.approx(
        last.loc["beta[t]", ["estimate", "se"]].tolist(), rel=0.01
    )
    assert impact.loc["both", "mended"] == pytest.approx(
        last.loc[["beta[t]", "beta[w]"], "estimate"] @ [1, 2], rel=0.01
    )
    assert "The conclusions moved" in repr(mending) and "both" in mending.to_dict()["impact"]


@pytest.mark.slow
def test_a_clusters_scale_is_correlated_with_its_level_by_the_true_amount(quick_check):
    rng = np.random.default_rng(0)
    g, (u, v) = np.repeat(np.arange(150), 10), rng.normal(size=(2, 150))
    spread = -0.6 * u + 0.8 * v
    data = pd.DataFrame({"g": g, "y": 2 * u[g] + np.exp(0.6 * spread)[g] * rng.normal(size=len(g))})
    model = pmcheck.from_formula("y ~ 1 + (1 | g), dispformula = ~ (1 | g)", data)
    found = quick_check(model, "correlation").findings[0]
    assert found.size["correlation"] == pytest.approx(np.corrcoef(u, spread)[0, 1], abs=0.08)
    effects = found.wider_fit().cluster_effects(random_seed=1)["estimate"].unstack()
    for name, truth in (("z_g", u), ("z_g_disp", spread)):  # each keeps its own name
        assert np.corrcoef(effects[name], truth[effects.index.astype(int)])[0, 1] > 0.85


@pytest.mark.slow
def test_each_effect_keeps_its_name_through_a_centred_slope_a_serial_law_and_two_correlations():
    model = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", "models/data/sleepstudy.csv", "lognormal")
    slope = AddSlope("Subject", (Regressor("Days", None, 3.1358612345678),), 1.0)
    changes = [slope, ScaleByCluster("Subject"), LinkRows("Subject", "Days")]
    fit = pmcheck.fit(pmcheck.widen(model, changes), nodes=1)
    names = ["z_Subject", "z_Subject_Days", "z_log_sigma_Subject"]
    pairs = [[fit.hierarchy.columns[k].name for k in pair] for pair in _independent_pairs(fit)]
    assert pairs == [[name, names[2]] for name in names[:2]]
    changes += [Correlate("Subject", names[2], name, 1.0, False) for name in names[:2]]
    columns = read_model(pmcheck.widen(model, changes), None, None).columns
    assert [(c.name, c.slot) for c in columns if "′" not in c.name] == list(zip(names, range(3), strict=True))
    assert len(columns) == 5


@pytest.mark.slow
def test_an_average_effect_beyond_dropout_comes_with_a_caution():
    rng = np.random.default_rng(0)
    g, year = np.repeat(np.arange(120), 6), np.tile(np.arange(6.0), 120)
    y = rng.normal(size=120)[g] + (0.5 + 0.6 * rng.normal(size=120))[g] * year + 0.5 * rng.normal(size=720)
    data = pd.DataFrame({"g": g, "year": year, "y": y})
    stays = data.groupby("g")["y"].transform(lambda own: own.shift(fill_value=0).cummax() < 2)
    texts = [
        repr(pmcheck.mend(pmcheck.from_formula("y ~ year + (1 | g)", rows), 1, **OPTIONS))
        for rows in (data[stays], data)
    ]
    assert ["as under dropout" in " ".join(text.split()) for text in texts] == [True, False]


@pytest.mark.slow
def test_censoring_that_reaches_no_row_changes_no_wider_model():
    changes = [BendLink(300.0, 70.0), ScaleByCluster("Subject")]
    models = (
        pmcheck.from_formula(f"{y} ~ Days + (Days | Subject)", "models/data/sleepstudy.csv")
        for y in ("Reaction", "censored(Reaction, lower = 100)")
    )
    plain, censored = (pmcheck.fit(pmcheck.widen(model, changes), nodes=1) for model in models)
    assert censored.loglik == pytest.approx(plain.loglik, abs=0.01)
    assert [c.name for c in censored.hierarchy.columns] == [c.name for c in plain.hierarchy.columns]


@pytest.mark.slow
def test_a_step_can_change_the_law_of_an_effect_that_an_earlier_step_added():
    rng = np.random.default_rng(0)
    g, t = np.repeat(np.arange(60), 5), np.tile(np.linspace(-1, 1, 5), 60)
    slopes = 3 * (rng.random(60) < 0.3) + 0.2 * rng.normal(size=60)
    data = pd.DataFrame({"g": g, "t": t, "y": rng.normal(size=60)[g] + slopes[g] * t + 0.4 * rng.normal(size=300)})
    mending = pmcheck.mend(pmcheck.from_formula("y ~ t + (1 | g)", data), 2, allow=["slope", "shape"], **OPTIONS)
    assert mending.steps["kind"].tolist() == [None, "slope", "shape"]


def test_a_correlation_of_one_is_no_step():
    """Each cluster's own slope is exactly a multiple of its own level."""
    rng = np.random.default_rng(0)
    g, t = np.repeat(np.arange(60), 5), np.tile(np.linspace(-1, 1, 5), 60)
    noise = np.outer(rng.normal(size=60), [2, -1, -2, -1, 2]) + np.outer(rng.normal(size=60), [-1, 2, 0, -2, 1])
    data = pd.DataFrame({"g": g, "t": t, "y": rng.normal(size=60)[g] * (1 + t) + 0.2 * noise.ravel()})
    mending = pmcheck.mend(pmcheck.from_formula("y ~ t + (t || g)", data), 1, allow="correlation", **OPTIONS)
    assert not mending.changes and "perfectly correlated" in mending.notes[0]
