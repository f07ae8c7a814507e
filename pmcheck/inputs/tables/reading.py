"""Reading a table from a file, however it was saved."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from pmcheck.errors import DataError, PmcheckError
from pmcheck.inputs.tables.cells import Stored, typed_table
from pmcheck.inputs.tables.decoding import decode
from pmcheck.inputs.tables.from_r import r_table
from pmcheck.inputs.tables.layout import find_table, split
from pmcheck.limits import MAX_BYTES, MAX_ROWS

_COMPRESSED: dict[str, Callable[..., io.BufferedIOBase]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_TYPED: dict[str, Callable[[Path], pd.DataFrame]] = {
    ".parquet": lambda path: _arrow(pd.read_parquet, "parquet", path),
    ".feather": lambda path: _arrow(pd.read_feather, "feather", path),
    ".dta": lambda path: _readstat("read_dta", path),
    ".sav": lambda path: _readstat("read_sav", path),
    ".zsav": lambda path: _readstat("read_sav", path),
    ".sas7bdat": lambda path: _readstat("read_sas7bdat", path),
    ".xpt": lambda path: _readstat("read_xport", path),
}
_R_DATA = (".rds", ".rda", ".rdata")
_NOT_TABLES = (".json", ".pkl", ".pickle", ".ods", ".zip")


def read_table(
    path: str | os.PathLike[str], *, encoding: str | None = None, decimal: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, R, Parquet, Feather, SAS, SPSS or Stata file.

    The encoding, the separator, the decimal mark and the header's line are detected. Anything skipped or guessed
    gives a ``DataWarning``, and a file that cannot be read gives a ``DataError`` that names the cause.

    Parameters
    ----------
    path : str or path
        A local file. Formats other than text are known by their extension, and need the ``files`` extra.
    encoding : str, optional
        The encoding of a text file, where the guess is wrong.
    decimal : {".", ","}, optional
        The decimal mark, where the file does not show it.
    sheet : str, optional
        The sheet or the data frame to read, where a workbook or an R file has several.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import pmcheck
    >>> table = pmcheck.read_table("models/data/sleepstudy.csv")
    >>> table.shape, list(table.columns)
    ((180, 3), ['Reaction', 'Days', 'Subject'])
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table() takes the path of a file, not {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    try:
        return _read(Path(path).expanduser(), encoding, decimal, sheet)
    except PmcheckError as error:
        raise DataError(f"{path}: {error}") from None
    except ImportError as error:
        raise DataError(f"Reading {path} needs an extra: pip install 'pmcheck[files]'. ({error})") from None
    except Warning:
        raise
    except Exception as error:  # each format's library has its own kinds of error
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from error


def _read(path: Path, encoding: str | None, decimal: str | None, sheet: str | None) -> pd.DataFrame:
    suffix = path.suffix.lower()
    with _COMPRESSED.get(suffix, open)(path, "rb") as file:
        if suffix in _NOT_TABLES:
            raise DataError(f"{suffix} files are not supported. Export the table as CSV.")
        if suffix in _R_DATA:
            return _tidy(r_table(path, sheet))
        if suffix in _TYPED:
            return _tidy(_TYPED[suffix](path))
        too_large = path.stat().st_size > MAX_BYTES or len(raw := file.read(MAX_BYTES + 1)) > MAX_BYTES
    if too_large:
        raise DataError(f"The file is larger than the limit of {MAX_BYTES >> 20:,} MiB. Use Parquet, or a DataFrame.")
    # Going by content as well covers a workbook named .csv, and the text that some programs save as .xls.
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(raw, decimal, sheet)
    if suffix in (".xlsx", ".xlsm"):
        raise DataError("The file is not an Excel workbook, or is damaged.")
    _require_few_rows(max(raw.count(b"\n"), raw.count(b"\r")) - 1)
    rows, separator = split(text := decode(raw, encoding))
    return typed_table(*find_table(rows, text), decimal, semicolons=separator == ";")


def _require_few_rows(count: int | None) -> None:
    if count and count > MAX_ROWS:
        raise DataError(f"The table has {count:,} rows, and the limit is {MAX_ROWS:,}.")


def _arrow(read: Callable[[Path], pd.DataFrame], kind: str, path: Path) -> pd.DataFrame:
    import pyarrow.dataset

    with contextlib.suppress(pyarrow.ArrowInvalid):  # the first version of Feather does not tell its length
        _require_few_rows(pyarrow.dataset.dataset(path, format=kind).count_rows())
    return read(path)


def _workbook(raw: bytes, decimal: str | None, sheet: str | None) -> pd.DataFrame:
    sheets = pd.read_excel(io.BytesIO(raw), sheet_name=None, header=None, dtype=object, na_filter=False)
    filled = [name for name, grid in sheets.items() if not grid.empty]
    if not filled:
        raise DataError("The workbook is empty.")
    if sheet is None and len(filled) == 1:
        sheet = filled[0]
    if sheet not in filled:
        raise DataError(
            f"The workbook has the sheets {', '.join(map(repr, filled))}. "
            "Save the one with the data on its own, or give read_table() its name as sheet=."
        )
    grid = [tuple("" if pd.isna(cell) else Stored.of(cell) for cell in row) for row in sheets[sheet].to_numpy()]
    return typed_table(*find_table([row for row in enumerate(grid, 1) if "".join(row[1]).strip()]), decimal)


def _readstat(reader: str, path: Path) -> pd.DataFrame:
    """Read a statistical package's file. A column whose values all have labels becomes those labels, in order."""
    import pyreadstat

    read = getattr(pyreadstat, reader)
    _require_few_rows(read(str(path), metadataonly=True)[1].number_rows)
    table, meta = read(str(path))
    for name, labels in meta.variable_value_labels.items():
        if table[name].dropna().isin(list(labels)).all() and len(set(labels.values())) == len(labels):
            categories = [label for code, label in labels.items() if (table[name] == code).any()]
            categories.sort(key={label: code for code, label in labels.items()}.__getitem__)
            table[name] = pd.Categorical(table[name].map(labels), categories, ordered=True)
    return table


def _tidy(table: pd.DataFrame) -> pd.DataFrame:
    table = table.reset_index(drop=not any(table.index.names))
    return table.rename(columns=lambda name: str(name).strip())
