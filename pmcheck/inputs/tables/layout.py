"""Finding the table in a text file or a sheet: its separator, its header and its rows."""

import contextlib
import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pmcheck.errors import DataError, DataWarning
from pmcheck.inputs.tables.cells import MISSING, looks_like_number

Cells = tuple[str, ...]
Row = tuple[int, Cells]
"""A line number and the cells on that line."""

_SAMPLE = 200
"""The lines from which the layout is judged: enough to outnumber any title."""
_TOTALS = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_COUNTERS = re.compile(r"row[ ._]?(names?|number|no|id)|obs(ervation)?[ ._]?(number|no|id)|#", re.IGNORECASE)
"""Headings that can only stand over the rows' own names."""
_SAMPLE_CHARACTERS = 1_000_000
"""The most text in which those lines are sought, so that a large file is not copied for each separator."""
_SHARED = 1_000_000
"""Texts that are remembered, so that equal cells share one string: a short one takes ten times its length."""
_MOST_LINES = 0.5
"""Spaces occur in any text, so they separate only if they split most lines evenly and nothing else does."""


def split(text: str) -> tuple[list[Row], str]:
    """The rows of a delimited text that are not blank, and its separator."""
    if declared := re.match(r'"?sep=([,;\t|])"?(?=[\r\n])', text):
        return _unescaped_rows(text[declared.end() :], declared[1]), declared[1]
    separator = _separator(text[:_SAMPLE_CHARACTERS])
    return _unescaped_rows(text, separator), separator


def _separator(text: str) -> str:
    """The likeliest one, unless it fails on some line and another splits every line evenly, the first included."""
    samples = {separator: _sample(text, separator) for separator in "\t;,| "}
    if "," not in next(_lines(text.lstrip()), "") and not re.search(r"(?<!\d),|,(?!\d)", text):
        samples[","] = []  # no heading has one, so they are decimal commas
    scores = {separator: _regularity(rows, separator) for separator, rows in samples.items()}
    likeliest = max("\t;,|", key=scores.__getitem__)
    if scores[likeliest] < _MOST_LINES < scores[" "]:
        return " "
    if _is_even(samples[likeliest]):
        return likeliest
    numbers = {separator: sum(map(looks_like_number, itertools.chain(*rows))) for separator, rows in samples.items()}
    even = next((s for s in "\t;,|" if _is_even(samples[s]) and numbers[s] >= numbers[likeliest]), None)
    # Spaces can split any text evenly by chance, so they must also set more numbers apart.
    spaces = len(set(map(len, samples[" "][1:]))) == 1 and numbers[" "] > numbers[likeliest]
    return even or (" " if spaces else likeliest)


def _sample(text: str, separator: str) -> list[Cells]:
    """The cells of the first lines. There are none if the separator cuts through quoted text."""
    with contextlib.suppress(DataError):
        return [cells for _, cells in _unescaped_rows(text, separator, _SAMPLE)]
    lenient = [cells for _, cells in itertools.islice(_rows(text, separator, strict=False), _SAMPLE)]
    cut = sum(any(cell.count('"') % 2 for cell in cells) for cells in lenient)
    return [] if cut > _MOST_LINES * len(lenient) else lenient


def _is_even(rows: list[Cells]) -> bool:
    """Row names have no heading, so the first line may be one cell short."""
    widths = [len(cells) for cells in rows]
    return len(set(widths[1:])) == 1 and widths[0] > 1 and widths[1] - widths[0] in (0, 1)


def _unescaped_rows(text: str, separator: str, most: int | None = None) -> list[Row]:
    """R's `write.table` puts a backslash before a quotation mark. That is assumed if the rows are then more even."""
    readings = []
    for spelling in dict.fromkeys([text, text.replace('\\"', '""')]):
        try:
            readings.append(list(itertools.islice(_rows(spelling, separator), most)))
        except DataError as error:
            failure = error
    if not readings:
        raise failure
    return max(readings, key=lambda rows: max(Counter(len(cells) for _, cells in rows).values(), default=0))


def _lines(text: str) -> Iterator[str]:
    """With any kind of line end as a newline. `StringIO` takes four bytes a character, so it gets pieces."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + _SAMPLE_CHARACTERS) + 1 or len(text)
        yield from io.StringIO(text[start:stop], newline=None)
        start = stop


def _rows(text: str, separator: str, strict: bool = True) -> Iterator[Row]:
    if separator != " " and '" ' in text:  # padding after a closing quote
        text = re.sub(rf'" +(?=[{separator}\r\n]|\Z)', '"', text)
    source = (line.strip() + "\n" for line in _lines(text)) if separator == " " else _lines(text)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)
    start = 1
    seen: dict[str, str] = {}
    try:
        for cells in reader:
            if len(seen) > _SHARED:
                seen.clear()
            if "".join(cells).strip():
                yield start, tuple(map(seen.setdefault, cells, cells))
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(f"Line {start} cannot be read ({error}). Look for an unmatched quotation mark.") from None


def _regularity(rows: list[Cells], separator: str) -> float:
    """The share of lines with the usual number of cells, where lines that ``separator`` does not split count none."""
    widths = [len(cells) for cells in rows]
    if not any(width > 1 for width in widths):
        return 0.0
    share = Counter(width for width in widths if width > 1).most_common(1)[0][1] / len(widths)
    # Decimal commas can split lines evenly too, so a tab or semicolon on most lines wins.
    return share + (separator in "\t;" and sum(width > 1 for width in widths) > len(widths) / 2)


def find_table(rows: list[Row], text: str = "") -> tuple[list[str], np.ndarray]:
    """The column names and the cells under them. Whatever else the rows of `text` hold is left out with a warning."""
    if not rows:
        raise DataError("The file is empty.")
    start = _header_position(rows)
    _skip(rows[:start], "above the header")
    line, header = rows[start]
    names = [" ".join(cell.split()) for cell in header]
    if all(looks_like_number(name) for name in names if name):
        raise DataError(f"Line {line} should name the columns, but holds numbers. Add a header row.")
    body = rows[start + 1 :]
    if _holds_units(body):
        _skip([body.pop(0)], "of units under the header")
    end = len(body)
    while end > 1 and _is_footer(body[end - 1][1], body[end - 2][1], len(names)):
        end -= 1
    _skip(body[end:], "below the table")
    _skip([row for row in body[:end] if row[1] == header], "that repeat the header")
    body = [row for row in body[:end] if row[1] != header]
    if not body:
        raise DataError(f"The file has a header on line {line} but no rows under it.")
    if names[0] and _has_row_names(body, names, text):
        names.insert(0, "")
    cells = _rectangle(body, len(names))
    used = [j for j, name in enumerate(names) if name or any(map(str.strip, cells[:, j]))]
    names = [names[j] or f"column {j + 1}" for j in used]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"The header on line {line} has more than one column called `{repeated[0]}`. Rename one.")
    return names, cells[:, used]


def _has_row_names(body: list[Row], names: list[str], text: str) -> bool:
    """R's `write.table` starts each line with a name that has no heading. Other programs end it with a separator."""
    first = [cells[0] for _, cells in body]
    if any(len(cells) != len(names) + 1 for _, cells in body) or len(set(first)) < len(first):
        return False
    line = next(itertools.islice(_lines(text), body[0][0] - 1, None), "")
    numbers = [cell for cell in body[0][1][1:] if looks_like_number(cell)]
    only_name_is_quoted = re.match(r'"\d+"', line) and any(
        f'"{number}"' not in line[line.index('"', 1) :] for number in numbers
    )
    if only_name_is_quoted or any(cells[-1].strip() for _, cells in body):
        return True
    if line.startswith('"') or _are_measurements(first) or _COUNTERS.fullmatch(names[0]):
        return False
    raise DataError(
        f"From line {body[0][0]} on, each line has one cell more than the header, and ends in an empty one. If the "
        f"first cells, such as {first[0][:40]!r}, belong under `{names[0]}`, add a separator at the end of the header. "
        "If they are row names from R's write.table, add one at its start, or write the file with row.names = FALSE."
    )


def _are_measurements(cells: list[str]) -> bool:
    """Whether some are numbers that R gives no row. It names the copies of row 7 as 7.1, 7.2 and so on."""
    whole = {cell for cell in cells if cell.isdigit()}
    return any(looks_like_number(cell) and cell.partition(".")[0] not in whole for cell in cells)


def _filled(cells: Cells) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _header_position(rows: list[Row]) -> int:
    """The header is the first line that is about as full as the data, or the last wordy line before the numbers."""
    sample = [_filled(cells) for _, cells in rows[:_SAMPLE]]
    usual = max(Counter(map(len, sample)).items(), key=lambda item: item[::-1])[0]
    enough = max(usual - 1, min(usual, 2))  # row names have no heading
    first = next(i for i, cells in enumerate(sample) if len(cells) >= enough)
    numeric = next((i for i in range(first, len(sample)) if any(map(looks_like_number, sample[i]))), first)
    if first and len(sample[first - 1]) > 1 and numeric == first:
        return first - 1
    return max(range(first, max(numeric, first + 1)), key=lambda i: min(len(sample[i]), usual))


def _holds_units(body: list[Row]) -> bool:
    """Whether the first row has no numbers, and has words over several columns of numbers."""
    if len(body) < 3 or any(map(looks_like_number, body[0][1])):
        return False
    columns = zip(*(cells for _, cells in body[:_SAMPLE]), strict=False)
    present = ([cell for cell in column if cell.strip() not in MISSING] for column in columns if _is_word(column[0]))
    return sum(len(cells) > 1 and all(map(looks_like_number, cells[1:])) for cells in present) > 1


def _is_word(cell: str) -> bool:
    return cell.strip() not in MISSING and not looks_like_number(cell)


def _is_footer(cells: Cells, above: Cells, width: int) -> bool:
    first, *rest = _filled(cells)
    if _TOTALS.fullmatch(first):
        return first not in _filled(above)
    return not rest and not looks_like_number(first) and " " in first and width > 1 and bool(cells[0].strip())


def _skip(rows: list[Row], where: str) -> None:
    if rows:
        line, cells = rows[0]
        text = " ".join(_filled(cells))[:60]
        warnings.warn(f"Skipped {len(rows):,} line(s) {where}, from line {line}: {text!r}.", DataWarning, stacklevel=2)


def _rectangle(body: list[Row], width: int) -> np.ndarray:
    for line, cells in body:
        if len(cells) != width and (len(cells) < width or _filled(cells[width:])):
            raise DataError(
                f"Line {line} has {len(cells)} cell(s), but the header has {width}. "
                "Look for a missing separator, or one inside a value that is not in quotation marks."
            )
    flat = itertools.chain.from_iterable(cells[:width] for _, cells in body)
    return np.fromiter(flat, dtype=object, count=len(body) * width).reshape(-1, width)
