import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmcheck
from pmcheck.errors import DataError, UnsupportedModelError
from pmcheck.inputs.models import load_model, resolve_model

MODEL = "import pymc as pm\nwith pm.Model() as model:\n    pm.Normal('a')\n"


def test_a_model_and_the_enclosing_block():
    with pm.Model() as model:
        assert resolve_model(None) == (model, None)
    assert resolve_model(model) == (model, None)


@pytest.mark.parametrize(("obj", "message"), [(None, "No model"), (3, "got int"), ("y ~ x", "from_formula")])
def test_anything_else_is_refused(obj, message):
    with pytest.raises(UnsupportedModelError, match=message):
        resolve_model(obj)


def bambi_model(response):
    bambi = pytest.importorskip("bambi")
    data = pd.DataFrame({"y": np.arange(1.0, 9), "g": list("aabbccdd"), "w": 2.0, "status": ["none", "right"] * 4})
    return bambi.Model(f"{response} ~ 1 + (1 | g)", data)


def test_a_bambi_model_is_built_as_a_copy_outside_the_open_block():
    original = bambi_model("y")
    before = dict(vars(original)), str(original)
    with pm.Model() as outer:
        model, reason = resolve_model(original)
        assert pm.modelcontext(None) is outer
    assert [rv.name for rv in model.observed_RVs] == ["y"] and reason is None
    assert not outer.named_vars and not original.built
    assert all(vars(original)[key] is value for key, value in before[0].items()) and str(original) == before[1]
    original.build()
    assert resolve_model(original)[0] is original.backend.model


def test_bambis_weighted_rows_cannot_be_simulated_and_its_censored_ones_can():
    assert "weighted" in resolve_model(bambi_model("weighted(y, w)"))[1]
    assert resolve_model(bambi_model("censored(y, status)"))[1] is None


def test_a_file_imports_its_neighbours_and_prints_to_stderr(tmp_path, capsys):
    (tmp_path / "neighbour_of_model.py").write_text(MODEL)
    (tmp_path / "m.py").write_text(
        "def make():\n    print('building')\n    from neighbour_of_model import model\n    return model\n"
        "if __name__ == '__main__':\n    raise RuntimeError\n"
    )
    path = list(sys.path)
    assert list(load_model(f"{tmp_path / 'm.py'}:make").named_vars) == ["a"]
    assert capsys.readouterr() == ("", "building\n")
    assert sys.path == path


def test_a_files_functions_still_work_after_it_has_run(tmp_path):
    (tmp_path / "m.py").write_text(MODEL + "SCALE = 3\nmodel.scale = lambda: SCALE\n")
    assert load_model(str(tmp_path / "m.py")).scale() == 3


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "Cannot read the model file"),
        ("x = 1\n1 / 0", "line 2: ZeroDivisionError"),
        ("def (", "SyntaxError"),
        ("raise SystemExit(3)", "SystemExit"),
        ("model = 3", "gives int"),
        ("def model(data): ...", "argument"),
        (MODEL.replace("as model", "as radon"), r"does not define `model`.*m\.py:radon"),
    ],
)
def test_a_failing_file_gives_one_message(tmp_path, source, message):
    if source is not None:
        (tmp_path / "m.py").write_text(source)
    with pytest.raises(DataError, match=message):
        load_model(str(tmp_path / "m.py"))


def test_bambis_effect_for_each_level_keeps_the_groupings_clusters():
    bambi = pytest.importorskip("bambi")
    rng = np.random.default_rng(0)
    group, level = np.repeat(np.arange(30), 6), np.tile(np.arange(3), 60)
    y = rng.normal(size=(30, 3))[group, level] + rng.normal(size=180)
    data = pd.DataFrame({"y": y, "g": group, "f": np.array(["lo", "mid", "up"])[level]})
    fit = pmcheck.fit(bambi.Model("y ~ 1 + (0 + f | g)", data))
    assert sorted(pmcheck.residuals(fit).clusters.index) == sorted(map(str, range(30)))
    dummies = pd.get_dummies(data["f"], dtype=float)  # as in lme4, `||` leaves a factor's own levels correlated
    same = pmcheck.fit(pmcheck.from_formula("y ~ 1 + (0 + lo + mid + up || g)", data.join(dummies)))
    assert fit.loglik == pytest.approx(same.loglik, abs=1e-4)
