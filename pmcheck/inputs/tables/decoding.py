"""From the bytes of a text file to its characters."""

import codecs
import re
import warnings

import charset_normalizer

from pmcheck.errors import DataError, DataWarning

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "gb18030"]


def decode(raw: bytes, encoding: str | None) -> str:
    """Decode with ``encoding``, or the one that the file shows. A guessed code page is announced."""
    encoding = encoding or _marked(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no text encoding called {encoding!r}.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise DataError(f"The file is not valid {encoding}: {error}.") from None
        text = _guess(raw)
    if "\0" in text:
        raise DataError(
            "The file is not a text table. Other formats are known by their extension, and text may need encoding=."
        )
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that goes with every digit and separator.
    even = raw[0:4096:2].count(0)
    odd = raw[1:4096:2].count(0)
    if max(even, odd) > 10 * min(even, odd) and max(even, odd) > len(raw[:4096]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guess(raw: bytes) -> str:
    if b"\0" in raw:
        return raw.decode("latin-1")
    lenient = raw.decode("utf-8", errors="replace")
    invalid = lenient.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > invalid:
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise DataError(
            f"The file is UTF-8 except for a damaged character on line {line}. Type that cell again, or if the file "
            "has another encoding give read_table() its name as encoding=."
        )
    encoding = _code_page(b"\n".join([line for line in raw.splitlines() if not line.isascii()][:500]))
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        encoding = "latin-1"
        text = raw.decode(encoding)
    example = next(line for line in text.split("\n") if not line.isascii()).strip()[:60]
    message = (
        f"The file is not UTF-8 and was read as {encoding}, as in {example!r}. "
        "If that looks wrong, save it as UTF-8 or give read_table() its name as encoding=."
    )
    warnings.warn(message, DataWarning, stacklevel=2)
    return text


def _code_page(sample: bytes) -> str:
    # Accented letters stand alone among plain ones, where other scripts come in runs.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    pages = _LATIN_PAGES if sum(map(len, runs)) < 3 * len(runs) else _OTHER_PAGES
    matches = charset_normalizer.from_bytes(sample, cp_isolation=pages)
    best = matches.best()
    # A few accented letters fit many code pages, so the commonest one stands unless it reads worse.
    if best is None or any("cp1252" in match.could_be_from_charset and match.chaos <= best.chaos for match in matches):
        return "cp1252"
    return best.encoding
