"""Terms, levels and dates mean what they do in R 4.5, where the figures come from."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmcheck
from pmcheck.inputs.formulas.columns import Columns
from pmcheck.inputs.formulas.expressions import evaluate
from pmcheck.inputs.formulas.syntax import parse

pytestmark = pytest.mark.filterwarnings("ignore::pmcheck.PmcheckWarning")
X = np.array([1.0, 2, 4, 7, 11, 16])
TABLE = pd.DataFrame({"y": [0.3, 1.2, -0.4, 2.0, 0.9, 1.1], "x": X, "g": [1, 1, 2, 2, 3, 3]})


def term(text, table=TABLE):
    return evaluate(parse(text), Columns(table, list(table)))


@pytest.mark.parametrize(
    ("text", "third_row"),
    [
        ("bs(x, 4, degree = 2)", [0.51212121212, 0.48086124402, 0.00701754386, 0]),
        ("bs(x, knots = c(3, 9))", [0.325520833333, 0.568389423077, 0.105103550296, 0.000986193294, 0]),
        ("bs(x, 5)", [0.302617079890, 0.594193127447, 0.102820448250, 0.000369344414, 0]),
    ],
)
def test_b_splines_are_rs(text, third_row):
    assert term(text)[2] == pytest.approx(third_row, abs=1e-10)


def test_a_row_without_a_response_still_counts_in_a_terms_centre():
    table = TABLE.assign(y=TABLE["y"].mask(X == 16))
    assert term("center(x)", table) == pytest.approx(X[:5] - X.mean())
    assert term("ave(x, g)", table) == pytest.approx([1.5, 1.5, 5.5, 5.5, 13.5])


def test_levels_sort_as_in_an_english_locale():
    words = ["_x", "<5", "10", "9", "a", "A", "b", "é", "Éa", "ez", "Z"]
    table = pd.DataFrame({"y": np.sin(np.arange(44)), "w": words[::-1] * 4, "g": np.arange(44) % 4})
    assert pmcheck.from_formula("y ~ 0 + w + (1 | g)", table).coords["term"] == tuple(f"w{word}" for word in words)


def test_the_fit_says_which_label_is_the_success():
    table = pd.DataFrame({"y": np.random.default_rng(0).choice(["Well", "ill"], 60), "g": np.arange(60) % 10})
    fit = pmcheck.fit(pmcheck.from_formula("y ~ 1 + (1 | g)", table, "bernoulli"))
    assert fit.responses.mean() == (table["y"] == "Well").mean()
    assert "Well" in repr(fit)


def test_a_date_is_its_days_since_1970():
    table = TABLE.assign(day=[datetime.date(1970, 1, 1 + int(x)) for x in X])
    assert term("day", table) == pytest.approx(X)


def test_an_r_files_missing_dates_matrix_columns_and_labelled_missing_values():
    pytest.importorskip("rdata")
    table = pmcheck.read_table(Path(__file__).parent / "r" / "awkward.rds")
    assert table["day"].tolist() == [pd.Timestamp("2020-01-02"), pd.NaT, pd.Timestamp("1969-12-31")]
    assert table[["m.1", "m.2"]].to_numpy().tolist() == [[1, 4], [2, 5], [3, 6]]
    assert table["age"].isna().tolist() == [False, True, False]


def test_the_decimal_mark_reaches_only_a_workbooks_text(tmp_path):
    pytest.importorskip("openpyxl")
    pd.DataFrame({"dose": [1.625, "2,5", 1000.0], "g": [1, 2, 3]}).to_excel(tmp_path / "t.xlsx", index=False)
    assert pmcheck.read_table(tmp_path / "t.xlsx", decimal=",")["dose"].tolist() == [1.625, 2.5, 1000]


def test_a_date_beyond_the_range_of_nanoseconds_is_days_too():
    dates = np.array(["1500-01-01", "2263-01-01"] * 3, "datetime64[D]")
    assert term("x", TABLE.assign(x=dates.astype("datetime64[s]"))).tolist() == dates.astype(int).tolist()
