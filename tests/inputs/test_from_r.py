"""Tables that R wrote, and formulas from lme4's world. The log-likelihoods are those of lmer(REML = FALSE)."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmcheck
from pmcheck import DataError, from_formula, read_table

SLEEP = pd.read_csv("models/data/sleepstudy.csv")


@pytest.mark.parametrize(
    ("separator", "quote", "last"),
    [*itertools.product(" \t,;", ['"', ""], ["5", "NA"]), *itertools.product("\t,;", '"', [""])],
)
def test_row_names_from_write_table_shift_no_column(tmp_path, separator, quote, last):
    lines = [[f"{quote}{name}{quote}" for name in ("id", "y", "z")]]
    lines += [[f"{quote}{k}{quote}", str(7 + k // 4), f"{k}.5", last] for k in (1, 3, 4, 6)]
    (path := tmp_path / "r.txt").write_text("\n".join(map(separator.join, lines)))
    assert read_table(path)[["id", "y"]].to_numpy().tolist() == [[7, 1.5], [7, 3.5], [8, 4.5], [8, 6.5]]


def test_decimal_commas_do_not_separate_lines_that_spaces_split_unevenly(tmp_path):
    """As from write.table(dec = ",", quote = FALSE), where a label has a space."""
    (path := tmp_path / "t.txt").write_text("arm y\nplacebo 0,4\nplacebo 3,9\nlow dose 1,2\nplacebo 2,5\n")
    with pytest.raises(DataError, match="Line 4 has 3 cell"):
        read_table(path)
    path.write_text(path.read_text().replace("low dose", "low"))
    assert read_table(path)["y"].tolist() == [0.4, 3.9, 1.2, 2.5]


def test_a_separator_at_the_end_of_each_line_is_no_row_name(tmp_path):
    (path := tmp_path / "t.csv").write_text('id,y\n"11","1.5",\n"12","2.5",\n')
    assert read_table(path).to_numpy().tolist() == [[11, 1.5], [12, 2.5]]
    for text in ("id,y\n1,1.5,\n1,2.5,\n", "dose,y\n0.2,1.5,\n0.7,2.5,\n", "rownames,y\n1,1.5,\n2,2.5,\n"):
        path.write_text(text)
        assert read_table(path)["y"].tolist() == [1.5, 2.5]


@pytest.mark.parametrize("first", [("1", "2", "5"), ("3", "3.1", "4"), ("Valiant", "Hornet", "Merc")])
def test_row_names_before_an_empty_column_are_refused_until_the_header_says_which(tmp_path, first):
    """As from write.table(sep = ",", quote = FALSE, na = "") where z is all missing."""
    lines = "".join(f"{name},7,{k}.5,\n" for k, name in enumerate(first))
    (path := tmp_path / "t.csv").write_text(f"id,y,z\n{lines}")
    with pytest.raises(DataError, match=r"line 2 .* row\.names = FALSE"):
        read_table(path)
    path.write_text(f",id,y,z\n{lines}")
    assert read_table(path)["y"].tolist() == [0.5, 1.5, 2.5]
    path.write_text(f"id,y,z,\n{lines}")
    assert read_table(path)["z"].tolist() == [0.5, 1.5, 2.5]


def test_r_data_files_keep_the_order_of_levels_and_name_their_frames(tmp_path):
    rdata = pytest.importorskip("rdata")
    by_r = read_table(rdata.TESTDATA_PATH / "test_dataframe.rds")  # data.frame(class = factor(...), value = 1:3)
    assert by_r.to_numpy().tolist() == [["a", 1], ["b", 2], ["b", 3]]
    data = SLEEP.assign(half=pd.Categorical(np.where(SLEEP.Days < 5, "low", "high"), ["low", "high"]))
    rdata.write_rds(tmp_path / "d.rds", data)
    assert from_formula("Reaction ~ half + (1 | Subject)", tmp_path / "d.rds").coords["term"][1] == "halfhigh"
    rdata.write_rda(tmp_path / "d.RData", {"one": data, "two": data[:5].copy(), "n": np.arange(3)})
    assert len(read_table(tmp_path / "d.RData", sheet="two")) == 5
    with pytest.raises(DataError, match="'one', 'two'"):
        read_table(tmp_path / "d.RData")
    (tmp_path / "bad.rds").write_bytes((tmp_path / "d.rds").read_bytes()[:200])
    with pytest.raises(DataError, match=r"bad\.rds"):
        read_table(tmp_path / "bad.rds")


def test_ids_that_are_equal_as_numbers_stay_apart_and_measurements_stay_numbers(tmp_path):
    ids = [f"1.{k + 3}" for k in pd.factorize(SLEEP.Subject)[0] * 2 % 19 - 2]
    SLEEP.assign(Subject=ids, dose=np.resize(["1.5", "1.50", "2.0"], 180)).to_csv(tmp_path / "d.csv", index=False)
    assert {"1.1", "1.10"} <= set(ids)
    assert len(from_formula("Reaction ~ Days + (1 | Subject)", tmp_path / "d.csv").coords["Subject"]) == 18
    assert read_table(tmp_path / "d.csv")["dose"].dtype == float


@pytest.mark.parametrize("top", ["3+", ">2", "≥ 3"])
def test_an_open_top_category_makes_a_factor(top):
    data = SLEEP.assign(kids=np.resize(["0", "1", "2", top], 180))
    assert from_formula("Reaction ~ kids + (1 | Subject)", data).coords["term"][1:] == ("kids1", "kids2", f"kids{top}")


@pytest.mark.parametrize("word", ["nd", "<LOD", "<0.5"])
@pytest.mark.parametrize("share", [0.1, 0.8])
def test_measurements_below_a_limit_never_become_a_factor(word, share):
    level = SLEEP.Reaction.astype(str).where(SLEEP.Reaction > SLEEP.Reaction.quantile(share), word)
    with pytest.raises(DataError, match=f"`level` should hold numbers, but has '{word}'"):
        from_formula("Days ~ level + (1 | Subject)", SLEEP.assign(level=level))


@pytest.mark.parametrize(
    ("right", "loglik"),
    [
        ("sin(2 * pi * Days / 7) + (1 | Subject)", -955.26961),
        ("ordered(Days) + (1 | Subject)", -895.16748),
        ('Days + (1 | Subject) + (0 + dummy(half, "a") | Subject)', -887.35705),
        (". - Subject - half + (1 | Subject)", -897.03932),
        ("1 | Subject", -955.27053),
    ],
)
def test_lme4s_shorthand(right, loglik):
    data = SLEEP.assign(half=np.where(SLEEP.Days < 5, "a", "b"))
    assert pmcheck.fit(from_formula(f"Reaction ~ {right}", data)).loglik == pytest.approx(loglik, abs=1e-3)


def test_an_ordered_factors_linear_trend_is_the_slope_times_the_length_of_the_centred_days():
    trend = pmcheck.fit(from_formula("Reaction ~ ordered(Days) + (1 | Subject)", SLEEP)).params["beta[ordered(Days).L]"]
    assert trend == pytest.approx(10.46729 * np.linalg.norm(np.arange(10) - 4.5), abs=1e-3)


def test_a_column_called_pi_is_a_column():
    assert from_formula("Reaction ~ pi + (1 | Subject)", SLEEP.assign(pi=SLEEP.Days)).coords["term"][1] == "pi"


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("r/trial*")), ids=lambda path: path.name)
def test_every_writer_gives_the_same_table(path):
    """r/tables.R wrote the files. The workspace also holds a function and a fitted model."""
    data = read_table(path)
    assert data["id"].tolist() == [101, 101, 102, 102, 103, 103]
    np.testing.assert_array_equal(data["dose"].astype(float), [1.5, np.nan, -2.25, 1e-7, 0.5, 12])
    assert data["note"].tolist() == ["a; b", "c, d; e", '5" pipe', "Zürich", "two\nlines", "f; g"]
    assert data["ok"].isna().tolist() == [False, False, True, False, False, False]
    assert data["ok"].dropna().tolist() == [True, False, True, True, False]
    assert "at" not in data or data["at"][0] == pd.Timestamp("2020-01-01 10:30", tz="UTC")


@pytest.mark.parametrize(
    "text",
    [
        "id,y,note\n7,1.5,a; b\n8,2.5,c; d; e\n8,3.5,f; g\n",
        'My trial\n"id","y","note"\n7,1.5,"a; b"\n8,2.5,"c; d"\n8,3.5,"f; g"\n',
        "id y note\n7 1,5 a\n8 2,5 b\n8 3,5 c\n",
        "id|y|note\n1|7|1,5|a\n2|8|2,5|b\n3|8|3,5|c\n",
        "My trial\nid,visit time,y\n7,2020-01-01 10:00,1.5\n8,2020-01-02 10:00,2.5\n8,2020-01-03 10:00,3.5\n",
    ],
)
@pytest.mark.filterwarnings("ignore:Skipped 1 line")
def test_another_separator_inside_the_cells_does_not_split_them(tmp_path, text):
    (path := tmp_path / "t.txt").write_text(text)
    assert read_table(path)[["id", "y"]].to_numpy().tolist() == [[7, 1.5], [8, 2.5], [8, 3.5]]


@pytest.mark.parametrize("encoding", ["cp1250", "cp1251", "cp932", "utf-16-le"])
def test_a_short_file_in_an_unknown_encoding_is_read_rightly_or_names_the_argument(tmp_path, encoding):
    word = {"cp1250": "Łódź", "cp1251": "да"}.get(encoding, "東京")
    (path := tmp_path / "t.csv").write_bytes(f"g,y\n{word},1\nb,2\n".encode(encoding))
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert read_table(path)["g"][0] == word or "encoding=" in str(caught[0].message)
    assert read_table(path, encoding=encoding)["g"][0] == word


def test_numbers_with_their_minus_at_the_end_never_become_a_factor():
    owed = [f"{value}-" if value < 320 else str(value) for value in SLEEP.Reaction]
    with pytest.raises(DataError, match="`owed` should hold numbers"):
        from_formula("Days ~ owed + (1 | Subject)", SLEEP.assign(owed=owed))
