import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pmcheck.errors import DataError, DataWarning, PmcheckError
from pmcheck.inputs.tables.reading import read_table

CLEAN = "id,site,dose,y\n1,Zürich,0.5,1249.56\n1,Zürich,1.25,\n2,Málaga,-2.75,3.5\n3,Leeds,10,4\n"
EXPECTED = pd.DataFrame(
    {
        "id": [1, 1, 2, 3],
        "site": ["Zürich", "Zürich", "Málaga", "Leeds"],
        "dose": [0.5, 1.25, -2.75, 10],
        "y": [1249.56, np.nan, 3.5, 4],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

QUIET = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1249", "1.249"),
    "quoted thousands": CLEAN.replace("1249.56", '"1,249.56"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "padded": CLEAN.replace(",", " , "),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "NA": CLEAN.replace("1.25,", "1.25,NA"),
    "dot": CLEAN.replace("1.25,", "1.25,."),
    "spaces": CLEAN.replace("1.25,", "1.25,NA").replace(",", "   "),
    "typeset": CLEAN.replace("-", "−").replace("10", "１０"),
}
ANNOUNCED = {
    "cp1252": CLEAN.encode("cp1252"),
    "above the header": "Trial results,,,\nExported on Monday, by the clinic\n\n" + CLEAN,
    "below the table": CLEAN + "Total,,9,1257.06\nSource: the clinic\n",
    "repeat the header": CLEAN.replace("2,M", "id,site,dose,y\n2,M"),
    "of units": CLEAN.replace("y\n", "y\n,,mg,mmol/l\n"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", QUIET)
def test_other_ways_to_save_give_the_same_table(read, form):
    pd.testing.assert_frame_equal(read(QUIET[form]), EXPECTED)


@pytest.mark.parametrize("words", ANNOUNCED)
def test_what_is_skipped_or_guessed_is_announced(read, words):
    with pytest.warns(DataWarning, match=words):
        pd.testing.assert_frame_equal(read(ANNOUNCED[words]), EXPECTED)


def test_cyrillic_code_page(read):
    sites = ["Москва", "Новосибирск", "Екатеринбург", "Нижний Новгород"]
    with pytest.warns(DataWarning, match="cp1251"):
        table = read(("site,y\n" + "".join(f"{site},1\n" for site in sites)).encode("cp1251"))
    assert list(table["site"]) == sites


def test_ids_stay_distinct(read):
    table = read("id,long,word\n007,9007199254740993,None\n7,9007199254740992,a\n07,,b\n")
    assert list(table["id"]) == ["007", "7", "07"]
    assert table["long"].nunique() == 2
    assert table["word"][0] == "None"


def test_row_names_from_r_and_truth_values(read):
    table = read('"","ok","y"\n"1",TRUE,2\n"2",FALSE,3\n')
    assert table.to_dict("list") == {"column 1": [1, 2], "ok": [True, False], "y": [2, 3]}


def test_an_ambiguous_comma_is_refused_until_it_is_declared(read):
    text = "g\ty\na\t1,234\nb\t5,678\n"
    with pytest.raises(DataError, match=r"`y`.*1,234.*decimals or thousands"):
        read(text)
    assert list(read(text, decimal=",")["y"]) == [1.234, 5.678]
    assert list(read(text, decimal=".")["y"]) == [1234, 5678]
    assert list(read(text.replace("\t", ";"))["y"]) == [1.234, 5.678]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "Add a header"),
        ("a,a\n1,2\n", "more than one column called `a`"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cell"),
        ("a,b,c\n1,2,3\n1,2,3\n4,5", "Line 4 has 2 cell"),
        ('a,b\n1,2\n"3,4\n5,6\n', "Line 3.*quotation"),
        (CLEAN.encode().replace(b"Leeds", b"L\xe9eds"), "damaged character on line 5"),
        (bytes(range(256)), "not a text table"),
        (b"PK\x03\x04 cut short", "Cannot read"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(DataError, match="No such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="Cannot read"):
        read_table(tmp_path)


def test_compressed(read):
    pd.testing.assert_frame_equal(read(gzip.compress(CLEAN.encode()), "table.csv.gz"), EXPECTED)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav", "xpt"])
def test_other_formats(tmp_path, suffix):
    pyreadstat = pytest.importorskip("pyreadstat")
    writers = {
        "xlsx": lambda table, path: table.to_excel(path, index=False),
        "parquet": pd.DataFrame.to_parquet,
        "dta": pyreadstat.write_dta,
        "sav": pyreadstat.write_sav,
        "xpt": pyreadstat.write_xport,
    }
    writers[suffix](EXPECTED, str(path := tmp_path / f"table.{suffix}"))
    pd.testing.assert_frame_equal(read_table(path), EXPECTED, check_dtype=False)


def test_value_labels_become_categories_in_the_order_of_their_codes(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {"pain": {1: "none", 2: "mild", 3: "bad"}, "age": {40: "forty"}}
    table = pd.DataFrame({"pain": [3.0, 1, 2], "age": [30.0, 40, 50]})
    pyreadstat.write_sav(table, str(tmp_path / "t.sav"), variable_value_labels=labels)
    result = read_table(tmp_path / "t.sav")
    assert list(result["pain"].cat.categories) == ["none", "mild", "bad"]
    assert list(result["age"]) == [30, 40, 50]


def test_a_workbook_with_several_sheets_needs_a_choice(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        EXPECTED.head(1).to_excel(book, sheet_name="pilot", index=False)
        EXPECTED.to_excel(book, sheet_name="trial", index=False, startrow=2, startcol=1)
    with pytest.raises(DataError, match="'pilot', 'trial'"):
        read_table(tmp_path / "t.xlsx")
    pd.testing.assert_frame_equal(read_table(tmp_path / "t.xlsx", sheet="trial"), EXPECTED)


WORDS = st.text("abcé,\"'", max_size=6).map("x{}y".format)
"""Without semicolons or spaces, which can mislead the reader as docs/reference/libraries.md says."""
NUMBERS = st.integers(-(10**6), 10**6).map(lambda n: n + 0.25)


@settings(derandomize=True, database=None, deadline=None, max_examples=100, suppress_health_check=list(HealthCheck))
@given(
    rows=st.lists(st.tuples(st.integers(0, 999), WORDS, NUMBERS), min_size=2, max_size=8),
    marks=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")]),
)
def test_what_pandas_writes_is_read_back(read, rows, marks):
    table = pd.DataFrame(rows, columns=["id", "site", "y"])
    text = table.to_csv(index=False, sep=marks[0], decimal=marks[1])
    pd.testing.assert_frame_equal(read(text), table)


PIECES = [*',,;\t\n\n\r". -+é\0', "a", "b", "1", "007", "1,5", "1.234", "NA", "1e999", "9" * 19, "Total", "TRUE"]


@settings(derandomize=True, database=None, deadline=None, max_examples=400, suppress_health_check=list(HealthCheck))
@given(content=st.binary(max_size=60) | st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_any_file_gives_a_table_or_a_refusal(read, content):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            table = read(content)
        except PmcheckError as error:
            workbook = isinstance(content, bytes) and content.startswith((b"PK", b"\xd0\xcf"))
            assert workbook or error.__cause__ is None, "a text file must be refused on purpose, not by accident"
        else:
            assert len(table) > 0 and table.columns.is_unique
