"""Cells of a text file that were silently taken for labels."""

import datetime

import pytest

import pmcheck

DAYS = [datetime.date(2024, 1, 1) + datetime.timedelta(10 * (k % 4)) for k in range(12)]


def table(folder, spelling="%Y-%m-%d", first="g0"):
    lines = [f"{k * k % 7},{day:{spelling}},{f'g{k // 4}' if k else first}\n" for k, day in enumerate(DAYS)]
    (path := folder / "visits.csv").write_text("y,day,id\n" + "".join(lines))
    return path


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y/%m/%d", "%Y-%m-%dT00:00"])
def test_a_date_that_starts_with_its_year_is_a_number_of_days(tmp_path, spelling):
    model = pmcheck.from_formula("y ~ day + (1 | id)", table(tmp_path, spelling))
    assert model["day"].get_value().tolist() == [19723, 19733, 19743, 19753] * 3


def test_dates_as_a_grouping_keep_their_spelling(tmp_path):
    assert pmcheck.from_formula("y ~ 1 + (1 | day)", table(tmp_path)).coords["day"][0] == "2024-01-01"


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%d.%m.%y", "%d %b %Y"])
def test_other_dates_are_categories_with_a_warning(tmp_path, spelling):
    with pytest.warns(pmcheck.DataWarning, match="`day` holds dates as text"):
        pmcheck.from_formula("y ~ day + (1 | id)", table(tmp_path, spelling))


def test_a_spreadsheets_error_is_no_cluster(tmp_path):
    with pytest.raises(pmcheck.DataError, match="#REF! in row 1"):
        pmcheck.from_formula("y ~ 1 + (1 | id)", table(tmp_path, first="#REF!"))
