"""The columns that a formula uses: finding them, dropping incomplete rows, and telling numbers from labels."""

import copy
import difflib
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmcheck.errors import DataError, DataWarning
from pmcheck.inputs.tables.cells import MISSING, looks_like_number, plain_number
from pmcheck.limits import MAX_ROWS

FEW_VALUES = 12
"""A column with more distinct numbers than this holds measurements, whatever words stand among them."""
_SIGNS = "\t\n _-–—,;:!?.'\"()[]{}@*/\\&#%`^°+±<=>|~−≤≥$£€"
_DATE = re.compile(r"(\d{1,4}[-/. ](\d\d?|[^\W\d]{3,9})|[^\W\d]{3,9} \d\d?,)[-/. ]\d{2,4}([ T]\d\d?:.*)?")
_SHEET_ERRORS = frozenset(["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"])
_UNMARKED = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "æ": "ae", "œ": "oe"})


@dataclass(frozen=True)
class Factor:
    """Each row's position in ``levels``. Every level occurs."""

    codes: np.ndarray
    levels: list[str]
    ordered: bool = False


def factor(values: pd.Series | np.ndarray) -> Factor:
    """Levels in R's order: a categorical's own, numbers by size, and words as an English locale sorts them."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        used = pd.Categorical(values).remove_unused_categories()
        return Factor(used.codes.astype(np.int64), [_label(level) for level in used.categories], bool(used.ordered))
    if values.dtype.kind in "biufmM":
        codes, levels = pd.factorize(values, sort=True)
        return Factor(codes, list(map(str if values.dtype.kind in "iu" else _label, levels.tolist())))
    codes, levels = pd.factorize(values)
    words = [_label(level) for level in levels.tolist()]
    ordered = sorted(set(words), key=_collated)
    position = {word: i for i, word in enumerate(ordered)}
    return Factor(np.array([position[word] for word in words])[codes], ordered)


def _collated(word: str) -> tuple[list[tuple[int, str]], str, str]:
    """As in ICU: spaces, punctuation, symbols, digits and letters. Accents and then case only break ties."""
    apart = unicodedata.normalize("NFKD", word.casefold())
    bare = apart.translate(_UNMARKED)
    ranks = [
        (_SIGNS.find(c) if c in _SIGNS else len(_SIGNS) + c.isalnum(), c) for c in bare if not unicodedata.combining(c)
    ]
    return ranks, apart, word.swapcase()


def _label(level: object) -> str:
    if isinstance(level, bool | np.bool_):
        return "TRUE" if level else "FALSE"
    if isinstance(level, pd.Timestamp):
        return str(level).removesuffix(" 00:00:00")
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


class Columns:
    """The complete rows of the columns ``names``, under those names. ``beside`` are columns that the table lacks."""

    def __init__(self, data: pd.DataFrame, names: list[str], beside: Mapping[str, pd.Series] | None = None) -> None:
        if len(data) == 0:
            raise DataError("The table has no rows.")
        if len(data) > MAX_ROWS:
            raise DataError(f"The table has {len(data):,} rows, and the limit is {MAX_ROWS:,}.")
        found = {name: _tidy(name, data.iloc[:, _find(name, list(data.columns))]) for name in names}
        found |= {name: _tidy(name, column) for name, column in (beside or {}).items()}
        missing = {name: column.isna().to_numpy() for name, column in found.items()}
        self.kept = np.flatnonzero(~np.any([np.zeros(len(data), bool), *missing.values()], axis=0))
        self._index = data.index
        self._given = found
        self._series = {name: column.iloc[self.kept] for name, column in found.items()}
        self._values: dict[str, np.ndarray | Factor] = {}
        counts = ", ".join(f"{mask.sum():,} in `{name}`" for name, mask in missing.items() if mask.any())
        if len(self) == 0:
            raise DataError(f"No rows are left, because every row has a missing value ({counts}).")
        if counts:
            message = f"Dropped {len(data) - len(self):,} of {len(data):,} rows with a missing value ({counts})."
            warnings.warn(message, DataWarning, stacklevel=3)

    def __len__(self) -> int:
        return len(self.kept)

    def __contains__(self, name: str) -> bool:
        return name in self._series

    def wherever_known(self, names: Iterable[str]) -> tuple["Columns", np.ndarray]:
        """Some columns in all the rows that have those, and where this one's rows stand among them."""
        if len(self) == self.n_given:
            return self, np.arange(len(self))
        other = copy.copy(self)
        given = {name: self._given[name] for name in names}
        other.kept = np.flatnonzero(np.all([np.ones(self.n_given, bool), *(c.notna() for c in given.values())], axis=0))
        other._series, other._values = {name: column.iloc[other.kept] for name, column in given.items()}, {}
        return other, np.searchsorted(other.kept, self.kept)

    @property
    def n_given(self) -> int:
        """The rows of the table, complete or not."""
        return len(self._index)

    @property
    def index(self) -> pd.Index:
        """The table's own labels for the rows that were kept."""
        return self._index[self.kept]

    def where(self, bad: np.ndarray) -> str:
        """Words for the first row marked in ``bad``, counting from 1 in the table as it was given."""
        position = int(self.kept[np.argmax(bad)])
        index = self._index[position]
        words = f"row {position + 1}" + ("" if str(index) == str(position) else f" (index {index})")
        others = int(bad.sum()) - 1
        return words + (f" and {others:,} more" if others else "")

    def series(self, name: str) -> pd.Series:
        """A column as the table holds it, under the table's own spelling of its name."""
        return self._series[name]

    def labels(self, name: str) -> Factor:
        """A column as categories, whatever it holds."""
        labels = factor(self._series[name])
        if (is_error := np.array([level in _SHEET_ERRORS for level in labels.levels])).any():
            raise DataError(
                f"`{name}` has the spreadsheet error {labels.levels[labels.codes[is_error[labels.codes].argmax()]]} in "
                f"{self.where(is_error[labels.codes])}. Correct or empty the cell."
            )
        return labels

    def value(self, name: str) -> np.ndarray | Factor:
        """A column as numbers, or as categories if it holds words."""
        if name not in self._values:
            self._values[name] = self._interpret(name)
        return self._values[name]

    def numbers(self, name: str) -> np.ndarray:
        """A column that has to hold numbers. A date is its days since 1970, as in R."""
        column = self._series[name]
        if column.dtype.kind in "biuf":
            return column.to_numpy(dtype=float)
        if column.dtype.kind in "mM":
            origin = pd.Timestamp(0, tz=column.dt.tz) if column.dtype.kind == "M" else pd.Timedelta(0)
            return (column - origin.as_unit("s")).dt.total_seconds().to_numpy(float) / 86_400
        labels = factor(column)
        numbers = np.array([plain_number(level) for level in labels.levels])
        # In a column with decimal commas, the cell to point at is the word and not the first comma.
        words = np.array([not looks_like_number(level) for level in labels.levels])
        bad = (words if words.any() else np.isnan(numbers))[labels.codes]
        if bad.any():
            raise DataError(
                f"`{name}` should hold numbers, but has {labels.levels[labels.codes[np.argmax(bad)]][:40]!r} in "
                f"{self.where(bad)}. Correct or empty the cell, or write factor({name}) if these are categories."
            )
        return numbers[labels.codes]

    def numeric(self, names: list[str]) -> dict[str, np.ndarray]:
        """Those of ``names`` that hold numbers."""
        return {
            name: self.numbers(name)
            for name in names
            if self._series[name].dtype.kind in "biufmM" or isinstance(self._values.get(name), np.ndarray)
        }

    def _interpret(self, name: str) -> np.ndarray | Factor:
        column = self._series[name]
        if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b":
            return factor(column)
        if column.dtype.kind in "iufmM":
            return self.numbers(name)
        labels = factor(column)
        if all(level.isascii() and level.isdigit() for level in labels.levels):
            message = (
                f"`{name}` holds whole numbers as text, such as {labels.levels[0]!r}, and is taken as categories. "
                f"Write factor({name}) to confirm that, or as.numeric({name}) for numbers."
            )
            warnings.warn(message, DataWarning, stacklevel=2)
            return labels
        if _has_open_end(labels.levels):
            order = sorted(labels.levels, key=lambda level: (not level.isdigit(), int(level.strip(">=≥+ "))))
            return Factor(np.array([order.index(level) for level in labels.levels])[labels.codes], order)
        is_number = np.array([looks_like_number(level.removesuffix("-")) for level in labels.levels])
        if is_number[labels.codes].mean() > 0.5 or is_number.sum() > max(FEW_VALUES, 2 * (~is_number).sum()):
            return self.numbers(name)
        if all(map(_DATE.fullmatch, labels.levels)):
            message = (
                f"`{name}` holds dates as text, such as {labels.levels[0]!r}, and is taken as categories. Write "
                f"factor({name}) to confirm that. For days, save all as 2024-01-31, or use pandas.to_datetime."
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        _warn_of_lookalikes(name, labels.levels)
        return self.labels(name)


def _has_open_end(levels: list[str]) -> bool:
    """Whether a few small counts end in a category such as `3+` or `>3`. `<5` may be a limit of detection."""
    counts = [int(level) for level in levels if re.fullmatch(r"[0-9]{1,2}", level)]
    ends = [re.fullmatch(r"([0-9]{1,2}) ?\+|(?:>=?|≥) ?([0-9]{1,2})", level) for level in levels]
    tops = [int(end[1] or end[2]) for end in ends if end]
    return len(tops) == 1 and 0 < len(counts) == len(levels) - 1 <= FEW_VALUES and max(counts) <= tops[0]


def _warn_of_lookalikes(name: str, levels: list[str]) -> None:
    first: dict[str, str] = {}
    for level in levels:
        if (other := first.setdefault(_fold(level).rstrip("."), level)) != level:
            message = f"`{name}` has both {other!r} and {level!r}, which count as different categories."
            warnings.warn(message, DataWarning, stacklevel=2)
            return


def _tidy(name: str, column: pd.Series) -> pd.Series:
    """Mark the usual spellings of a missing value, and give numbers held as objects a numeric type."""
    if column.dtype.kind == "c":
        raise DataError(f"`{name}` holds complex numbers.")
    if column.dtype.kind in "biufmM" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    try:
        blank = [value for value in column.unique() if isinstance(value, str) and value.strip() in MISSING]
    except TypeError:
        raise DataError(f"`{name}` holds lists or other containers, not one value a row.") from None
    column = column.mask(column.isin(blank)) if blank else column
    if pd.api.types.infer_dtype(column) in ("date", "datetime"):
        return pd.to_datetime(column, utc=any(getattr(value, "tzinfo", None) for value in column.dropna().unique()))
    numeric = pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float", "boolean")
    return column.convert_dtypes() if numeric else column


def _fold(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def _find(name: str, header: list[object]) -> int:
    """The position of a column, by its exact name or else ignoring case and padding."""
    matches = [i for i, column in enumerate(header) if str(column) == name]
    matches = matches or [i for i, column in enumerate(header) if _fold(column) == _fold(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise DataError(f"`{name}` matches {len(matches)} columns: {_listed([header[i] for i in matches])}.")
    folded = {_fold(column): column for column in header}
    if nearest := difflib.get_close_matches(_fold(name), folded, cutoff=0.5):
        raise DataError(f"The table has no column `{name}`. Nearest names: {_listed([folded[n] for n in nearest])}.")
    raise DataError(f"The table has no column `{name}`. Its columns are {_listed(header)}.")


def _listed(names: list[object]) -> str:
    return ", ".join(f"`{str(name)[:60]}`" for name in names[:20]) + (", ..." if len(names) > 20 else "")
