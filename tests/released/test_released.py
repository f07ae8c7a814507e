"""What users of release 0.1.0 wrote and saved keeps working.

The other files of this folder were saved by that release, and must never be made again with a later one. Running this
file as a script, with a release on `PYTHONPATH`, saves the same files in the folder that it is given.
"""

import inspect
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import pmcheck
from pmcheck.cli import app

HERE = Path(__file__).parent
TABLE = HERE.parents[1] / "models" / "data" / "epil.csv"
FORMULA = "y ~ lbase + period + (1 | subject)"
QUIET = {"cores": 1, "progressbar": False}
N_SAVED = 5
STUDIES = {
    "study": {"truth": "heteroscedastic", "covariate": "lbase"},
    "warp_study": {"truth": "lognormal", "bootstrap": "warp"},
}
KEYED_BY_OUTCOME = ("skipped", "details")
"""Parts of a report whose keys depend on which checks happened to apply."""


def fitted():
    return pmcheck.fit(pmcheck.from_formula(FORMULA, pmcheck.read_table(TABLE), "poisson"))


def run_study(fit, name, path, n_datasets=N_SAVED):
    return pmcheck.study(fit, **STUDIES[name], n_datasets=n_datasets, save=path, random_seed=7, **QUIET)


def study_values(study):
    """Each column of p-values and each rate, under its truth, check and calibration."""
    return {
        " / ".join(key): {"p_values": study.p_values[key].tolist(), "rate": float(study.table.loc[key, "rate"])}
        for key in study.table.index
    }


def save_report(path):
    options = ["--formula", FORMULA, "--family", "poisson", "--bootstrap", "19", "--seed", "7", "--cores", "1"]
    assert CliRunner().invoke(app, ["check", str(TABLE), *options, "--json", str(path)]).exit_code == 0


def results(fit):
    """One of each result that users get."""
    report = pmcheck.check(fit, bootstrap=0, random_seed=7, **QUIET)
    gaussian = pmcheck.from_formula("Reaction ~ Days + (1 | Subject)", TABLE.with_name("sleepstudy.csv"))
    return {
        "Fit": fit,
        "Report": report,
        "Finding": report.findings[0],
        "Comparison": pmcheck.compare(fit, ["normal"], random_seed=7, **QUIET),
        "VarianceComponents": pmcheck.variance_components(fit, 0, random_seed=7, **QUIET),
        "Residuals": pmcheck.residuals(pmcheck.fit(gaussian)),
        "Study": pmcheck.study(fit, tests=["mimt"], n_datasets=1, random_seed=7, **QUIET),
        "Family": pmcheck.families.StudentT(),
    }


def is_internal(result, name):
    """Whether the member's own docstring, or the one under its field, says so."""
    member = inspect.getattr_static(type(result), name, None)
    if name.startswith("_") or (inspect.getdoc(member) or "").startswith("Internal"):
        return True
    lines = [line.strip() for kind in type(result).__mro__[:-1] for line in inspect.getsource(kind).splitlines()]
    return any(
        line.startswith(f"{name}: ") and lines[k + 1].startswith('"""Internal') for k, line in enumerate(lines[:-1])
    )


def parameters(function):
    """The name, the kind and the default of each, in order."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def public_names():
    modules = {"": pmcheck, "checks.": pmcheck.checks, "families.": pmcheck.families}
    return {prefix + name: getattr(module, name) for prefix, module in modules.items() for name in module.__all__}


def interface(fit):
    """Every public name and member, with its parameters if users call it."""
    found = {}
    for name, item in public_names().items():
        found[name] = parameters(item) if inspect.isfunction(item) or "." in name else None
    for kind, result in results(fit).items():
        for name in dir(result):
            if not is_internal(result, name):
                member = getattr(result, name)
                found[f"{kind}().{name}"] = parameters(member) if inspect.ismethod(member) else None
    return found


def key_paths(value, path=()):
    """The path to every key, through dictionaries and lists."""
    if isinstance(value, list):
        return {found for item in value for found in key_paths(item, path)}
    if not isinstance(value, dict) or (len(path) == 1 and path[0] in KEYED_BY_OUTCOME):
        return {path}
    return {path} | {found for key, item in value.items() for found in key_paths(item, (*path, key))}


def saved(name):
    return json.loads((HERE / name).read_text())


@pytest.fixture(scope="module")
def fit():
    return fitted()


@pytest.mark.usefixtures("small_pools")
def test_names_members_and_signatures_are_kept(fit):
    """A parameter may be added if it has a default and moves none that could be passed by position."""
    released = saved("interface.json")
    current = interface(fit)
    assert sorted(released.keys() - current.keys()) == []
    for name, before in released.items():
        if before is not None:
            positional = [each for each in before if each[1] == "POSITIONAL_OR_KEYWORD"]
            assert current[name][: len(positional)] == positional, name
            assert [each for each in before if each not in current[name]] == [], name
            added = [each for each in current[name] if each not in before]
            assert [each for each in added if each[2] is None and not each[1].startswith("VAR_")] == [], name


def test_the_reports_json_only_gains_keys(fit, tmp_path):
    save_report(tmp_path / "report.json")
    before = saved("report.json")
    now = json.loads((tmp_path / "report.json").read_text())
    assert now["format"] == before["format"] == 1
    for kind in {finding["kind"] for finding in before["findings"]} - {finding["kind"] for finding in now["findings"]}:
        # The keys of a size depend on the kind, and a cause that adds nothing to a better one is not named beside it.
        now["findings"] += pmcheck.check(fit, kind, 0, random_seed=7, **QUIET).to_dict()["findings"]
    assert sorted(key_paths(before) - key_paths(now)) == []
    assert now["fit"]["loglik"] == pytest.approx(before["fit"]["loglik"], abs=1e-3)
    assert now["fit"]["params"] == pytest.approx(before["fit"]["params"], abs=1e-3)


@pytest.mark.parametrize("version", [None, "99.0.0"], ids=["this version", "another version"])
@pytest.mark.parametrize("name", STUDIES)
def test_a_saved_study_opens_whole(fit, name, version, tmp_path, monkeypatch):
    if version:
        monkeypatch.setattr(pmcheck, "__version__", version)
    path = Path(shutil.copy(HERE / f"{name}.jsonl", tmp_path))
    found = study_values(run_study(fit, name, path))
    expected = saved("study_values.json")[name]
    assert list(found) == list(expected)
    for key, values in expected.items():
        np.testing.assert_allclose(found[key]["p_values"], values["p_values"], rtol=1e-9, err_msg=key)
        np.testing.assert_allclose(found[key]["rate"], values["rate"], rtol=1e-9, err_msg=key)
    assert path.read_bytes() == (HERE / f"{name}.jsonl").read_bytes()


def without_check(text, check):
    """The study as it would have been saved before `check` joined the default list."""
    header, *chunks = map(json.loads, text.splitlines())
    header["design"]["checks"].remove(check)
    for chunk in chunks:
        for record in chunk["records"]:
            del record["values"][check]
    return "".join(json.dumps(line) + "\n" for line in (header, *chunks))


@pytest.mark.parametrize("added_since", [None, "mimt"], ids=["as saved", "the defaults have grown"])
@pytest.mark.parametrize("name", STUDIES)
def test_a_saved_study_continues_with_the_checks_that_it_began_with(fit, name, added_since, tmp_path):
    text = (HERE / f"{name}.jsonl").read_text()
    if added_since:
        text = without_check(text, added_since)
    path = tmp_path / "study.jsonl"
    path.write_text(text)
    began_with = json.loads(text.splitlines()[0])["design"]["checks"]

    study = run_study(fit, name, path, N_SAVED + 2)
    assert path.read_text().startswith(text)
    chunks = map(json.loads, path.read_text().removeprefix(text).splitlines())
    records = [record for chunk in chunks for record in chunk["records"]]
    applied = set(json.loads(text.splitlines()[1])["records"][0]["values"])
    assert [set(record["values"]) for record in records] == [applied] * 2
    assert {check for record in records for check in record["skipped"]} <= set(began_with)

    found = study_values(study)
    before = {
        key: values for key, values in saved("study_values.json")[name].items() if f"/ {added_since} /" not in key
    }
    assert list(found) == list(before)
    for key in before:
        if not key.endswith("warp-speed"):  # those pool the refits of all data sets, so new ones move them
            np.testing.assert_allclose(found[key]["p_values"][:N_SAVED], before[key]["p_values"], rtol=1e-9)
        assert np.isfinite(found[key]["p_values"][N_SAVED:]).all(), key


def save_all(folder):
    def write(name, lines):
        (folder / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")

    def lines_of(mapping):
        return [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in mapping.items()]

    fit = fitted()
    save_report(folder / "report.json")
    write("interface.json", lines_of(interface(fit)))
    values = {name: study_values(run_study(fit, name, folder / f"{name}.jsonl")) for name in STUDIES}
    write("study_values.json", lines_of(values))


if __name__ == "__main__":
    save_all(Path(sys.argv[1]))
