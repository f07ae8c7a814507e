import json

import pandas as pd
import pytest

import pmcheck
from benchmarks.evidence.designs import alonso


@pytest.fixture(scope="module")
def design():
    return alonso.table3("variance", 1, 2, 100) | {"n_datasets": 12, "random_seed": 3, "cores": 1}


@pytest.fixture
def saved(design, tmp_path):
    pmcheck.study(**design, save=tmp_path / "study.jsonl")
    return tmp_path / "study.jsonl"


def test_the_file_is_plain_versioned_json(saved):
    header, *chunks = (json.loads(line, parse_constant=pytest.fail) for line in saved.read_text().splitlines())
    assert (header["kind"], header["format"], header["seed"]) == ("pmcheck study", 1, 3)
    assert sorted(record["dataset"] for chunk in chunks for record in chunk["records"]) == list(range(12))


@pytest.mark.parametrize("kept", [0.0, 0.002, 0.05, 0.5, 0.999, 1.0])
def test_it_resumes_from_a_file_cut_anywhere(design, saved, kept):
    whole, content = pmcheck.study(**design), saved.read_bytes()
    saved.write_bytes(content[: int(kept * len(content))])
    pd.testing.assert_frame_equal(pmcheck.study(**design, save=saved).p_values, whole.p_values, check_exact=True)
    assert saved.read_text().count('"dataset"') == 12


@pytest.mark.parametrize("n", [5, 20])
def test_the_number_of_data_sets_may_change_and_the_seed_is_remembered(design, saved, n):
    resumed = pmcheck.study(**design | {"n_datasets": n, "random_seed": None}, save=saved)
    assert resumed.p_values.equals(pmcheck.study(**design | {"n_datasets": n}).p_values)
    assert resumed.seed == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"random_seed": 4}, "its seed is 3, not 4"),
        (lambda: {"bootstrap": 9}, "`bootstrap` is 0, not 9"),
        (lambda: {"tests": ["set"]}, "`checks`"),
        (lambda: alonso.table3("variance", 1, 2, 102), "`shape`"),
        (lambda: {"truth": alonso.table3("variance", 1, 2.02, 100)["truth"]}, "simulated responses differ"),
        (lambda: {"tests": ["set", pmcheck.checks.Mimt([("beta[z]", "beta[t]")])]}, "other results"),
    ],
)
def test_another_design_or_seed_is_refused(design, saved, change, message):
    before = saved.read_bytes()
    with pytest.raises(pmcheck.DataError, match=message):
        pmcheck.study(**design | change(), save=saved)
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "id,y\n1,0\n", "not a saved study"),
        (lambda text: "notes", "not a saved study"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "has format 2"),
        (lambda text: text.replace('"checksum"', '"other"', 1), "Line 2 .* is damaged"),
        (lambda text: text + "[1, 2\n", "is damaged"),
    ],
)
def test_other_files_are_refused_and_left_alone(design, saved, spoil, message):
    saved.write_text(text := spoil(saved.read_text()))
    with pytest.raises(pmcheck.DataError, match=message):
        pmcheck.study(**design, save=saved)
    assert saved.read_text() == text


def test_a_path_that_cannot_be_written(design, tmp_path):
    for path in (tmp_path, tmp_path / "missing" / "study.jsonl"):
        with pytest.raises(pmcheck.DataError, match="Cannot save"):
            pmcheck.study(**design, save=path)
