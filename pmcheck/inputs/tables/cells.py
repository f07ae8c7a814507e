"""What the text in a cell means: a missing value, a number in some notation, a date, a truth value or a label."""

import datetime
import math
import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmcheck.errors import DataError, DataWarning

MISSING = frozenset(["", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null", r"\N"])

_SPACES = " \u00a0\u202f\u2009'’"


def _notation(point: str, separators: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+"
    digits = rf"(?:\d+|{grouped})(?:[{point}]\d*)?|[{point}]\d+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:[eE][-+−]?\d+)?|[iI]nf)", re.ASCII)


_NUMBER = {".": _notation(".", "," + _SPACES), ",": _notation(",", "." + _SPACES)}
_TO_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
_IDENTIFIER = re.compile(r"0\d+|\d{19,}", re.ASCII)
_DOTTED = re.compile(r"\d+\.[1-9]\d*", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?", re.ASCII)
_DECORATION = "%$€£¥()<>" + _SPACES


def plain_number(text: str) -> float:
    """The value of a number written with a decimal point, and NaN for any other text."""
    try:
        return math.nan if "_" in text else float(text.replace("−", "-"))
    except ValueError:
        return math.nan


def looks_like_number(text: str) -> bool:
    """Whether ``text`` is a number in either notation, perhaps with a currency or percent sign."""
    bare = text.strip().strip(_DECORATION)
    return any(pattern.fullmatch(bare) for pattern in _NUMBER.values())


def _normal(text: str) -> str:
    """One spelling for accented letters, and plain digits for the full-width ones of East Asian keyboards."""
    text = unicodedata.normalize("NFC", text.strip())
    narrow = text.translate(_FULL_WIDTH)
    return narrow if looks_like_number(narrow) else text


def _iso_dates(texts: list[str]) -> pd.DatetimeIndex | None:
    """If all are written year first, which leaves no doubt."""
    if not texts or not all(map(_ISO_DATE.fullmatch, texts)):
        return None
    dates = pd.to_datetime([text.replace("/", "-") for text in texts], format="ISO8601", errors="coerce")
    return None if dates.hasnans else dates


class Stored(str):
    """A workbook's cell that holds a number or a date, and so has no notation."""

    value: Any

    @classmethod
    def of(cls, value: Any) -> str:
        if not isinstance(value, float | datetime.date):
            return str(value)
        cell = cls(value)
        cell.value = value
        return cell

    def strip(self, chars: str | None = None) -> str:
        return self if chars is None else super().strip(chars)


class _Column:
    """A column as its distinct texts, so that each is looked at once."""

    def __init__(self, name: str, cells: Sequence[str] | np.ndarray) -> None:
        self.name = name
        codes, distinct = pd.factorize(np.asarray(cells, dtype=object))
        texts = [text.strip() if text.isascii() else _normal(text) for text in distinct]
        present = np.array([text not in MISSING for text in texts], dtype=bool)
        self.texts = [text for text in texts if text not in MISSING]
        self.codes = np.where(present, np.cumsum(present) - 1, -1)[codes]
        self.typed = [text for text in self.texts if not isinstance(text, Stored)]
        self.dates = [
            text.value for text in self.texts if isinstance(text, Stored) and not isinstance(text.value, float)
        ]
        fitting = (mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, self.typed)))
        self.marks = [] if self.dates else list(fitting)

    def example(self) -> str | None:
        """A cell whose value depends on which mark is the decimal one."""
        return next((text for text in self.typed if "." in text or "," in text), None)

    def _has_dotted_ids(self) -> bool:
        """Such as 1.1 and 1.10, the first and the tenth of site 1. Measurements would show 1.0 or 1.05 too."""
        dotted = all(_DOTTED.fullmatch(text) for text in self.texts)
        return dotted and len(set(map(float, self.texts))) < len(set(self.texts))

    def values(self, mark: str | None) -> pd.Series:
        values: np.ndarray | pd.api.extensions.ExtensionArray
        whole = not any(text.strip("+-0123456789") for text in self.texts)
        if self.texts and all(text.upper() in ("TRUE", "FALSE") for text in self.texts):
            values = np.array([text.upper() == "TRUE" for text in self.texts])
            values = pd.array(values, dtype="boolean") if (self.codes < 0).any() else values
        elif self.dates and len(self.dates) == len(self.texts):
            values = pd.to_datetime(self.dates).array
        elif mark is None and (dates := _iso_dates(self.texts)) is not None:
            values = dates.array
        elif (
            mark is None
            or self._has_dotted_ids()
            or (whole and any(_IDENTIFIER.fullmatch(text.lstrip("+-")) for text in self.texts))
        ):
            values = np.array(list(map(str, self.texts)), dtype=object)
        elif whole and self.texts:
            values = np.array([int(text) for text in self.texts], dtype=np.int64)
            # A missing cell makes the column floating point, which would merge long ids.
            values = pd.array(values, dtype="Int64") if (self.codes < 0).any() and abs(values).max() > 2**53 else values
        else:
            values = np.array(
                [float(text if isinstance(text, Stored) else text.translate(_TO_PLAIN[mark])) for text in self.texts]
            )
        return pd.Series(pd.api.extensions.take(values, self.codes, allow_fill=True))


def typed_table(names: list[str], cells: np.ndarray, decimal: str | None, semicolons: bool = False) -> pd.DataFrame:
    """Give each column of text its type. A column that is not numbers throughout stays text."""
    columns = [_Column(name, cells[:, j]) for j, name in enumerate(names)]
    shown = {column.marks[0] for column in columns if len(column.marks) == 1}
    return pd.DataFrame({column.name: column.values(_mark(column, decimal, shown, semicolons)) for column in columns})


def _mark(column: _Column, decimal: str | None, shown: set[str], semicolons: bool) -> str | None:
    """A column's decimal mark: the one asked for, the only one that fits it, or the one that other columns show."""
    if decimal is not None:
        return decimal if decimal in column.marks else None
    if len(column.marks) < 2:
        return column.marks[0] if column.marks else None
    example = column.example()
    if example is None:
        return "."
    mark = "," if "," in example else "."
    usual = "," if semicolons else "."
    if shown == {mark} or (not shown and mark == usual):
        return mark
    if shown == {usual} or (not shown and mark == "."):
        role = "separate thousands" if shown else "mark decimals"
        message = f"`{column.name}` has numbers such as {example}, where {mark!r} is taken to {role}."
        warnings.warn(message, DataWarning, stacklevel=2)
        return usual if shown else mark
    raise DataError(
        f"`{column.name}` has numbers such as {example}, where {mark!r} may mark decimals or thousands. Save the "
        "table with decimal points and no thousands separators, or give read_table() decimal='.' or decimal=','."
    )
