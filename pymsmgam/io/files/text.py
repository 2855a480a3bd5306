"""Delimited text to a grid of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from pymsmgam.errors import DataError, DataWarning, warn

Grid = list[tuple[int, list[str]]]
"""Each line's number and cells."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DELIMITERS = ("\t", ";", ",", "|")
_LINES_TO_JUDGE = 200


def decode(raw: bytes, encoding: str | None) -> str:
    """Text from bytes, by the stated encoding, the file's own mark, UTF-8, or Windows-1252."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise DataError(
                f"It is not valid {encoding} ({error}). Give another encoding=."
            ) from None
        text = _western(raw)
    if "\0" in text.rstrip("\0"):
        raise DataError("It is not text. Check that its extension matches its format.")
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def _western(raw: bytes) -> str:
    """A file does not say which code page it is in. Numbers are the same in all of them."""
    remedy = "pass encoding=, such as 'cp1250', 'cp1251', 'mac_roman' or 'shift_jis'"
    partly = raw.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", partly)) >= partly.count("\ufffd"):
        line = partly.count("\n", 0, partly.find("\ufffd")) + 1
        raise DataError(
            f"It looks like UTF-8, but line {line} is not. Correct that line, or {remedy}."
        )
    try:
        text = raw.decode("cp1252")
    except UnicodeError:
        raise DataError(f"It is neither UTF-8 nor Windows-1252: {remedy}.") from None
    # Western words have an accent or two. A run of them is another alphabet, misread.
    if garbled := re.search(r"[^\x00-\x7f\xa0]{3,}", text):
        line = text.count("\n", 0, garbled.start()) + 1
        raise DataError(f"It is not UTF-8, and line {line} is not Western European text: {remedy}.")
    if garbled := re.search(r"\w*[^\x00-\x7f\xa0]\w*", text):
        warn(
            f"The file is not UTF-8, so it was read as Windows-1252, giving {garbled.group()!r}. "
            f"If that is misspelt, {remedy}; encoding='cp1252' confirms it.",
            DataWarning,
        )
    return text


MORTALITY_TITLE = re.compile(
    r"[^\r\n]*(?=[\r\n]\s*[\r\n]\s*Year +Age )"
)  # of the Human Mortality Database


def split(text: str, delimiter: str | None) -> tuple[Grid, str]:
    """The cells of each line, and the delimiter."""
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own first line
        delimiter, text = delimiter or hint.group(1), text[hint.end() :]
    if title := MORTALITY_TITLE.match(text):
        delimiter, text = delimiter or " ", re.sub(r"(?m)^ +| +(?=\r?$)", "", text[title.end() :])
    if delimiter is None:
        delimiter = max(_DELIMITERS, key=lambda candidate: _evidence(text, candidate))
        if _evidence(text, delimiter) == 0 and _evidence(text, " ") > 0:
            delimiter = " "
    if not isinstance(delimiter, str) or len(delimiter) != 1:
        raise DataError(f"delimiter must be one character, not {delimiter!r}.")
    reader = _reader(text, delimiter)
    grid, line = [], 0
    try:
        for cells in reader:
            if reader.line_num > line + 1 and _swallows_rows(cells, delimiter):
                raise csv.Error("a quotation mark is never closed")
            line = reader.line_num
            grid.append((line, cells))
    except csv.Error as error:
        raise DataError(f"Line {line + 1} cannot be read: {error}. Correct that line.") from None
    return grid, delimiter


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell's later lines look like rows of their own, as after a stray quote."""
    return any(
        line.count(delimiter) >= max(len(cells) - 1, 2)
        for cell in cells
        for line in cell.splitlines()[1:]
    )


def _reader(text: str, delimiter: str) -> "csv.Reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _evidence(text: str, delimiter: str) -> int:
    """How many lines it cuts into one and the same number of cells, if most of them."""
    try:
        widths = [
            len(cells)
            for cells in islice(_reader(text[:200_000], delimiter), _LINES_TO_JUDGE)
            if cells
        ]
    except csv.Error:
        return 0
    counts = Counter(width for width in widths if width > 1)
    if counts.total() * 2 < len(widths):
        return 0
    # A decimal comma cuts data lines evenly too, but not the header; so count every cut line.
    return counts.total() + max(counts.values(), default=0)
