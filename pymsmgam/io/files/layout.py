"""Finding the header and the data in a grid of cells."""

import re
from collections import Counter

import pandas as pd

from pymsmgam.errors import DataError, DataWarning, listing, warn
from pymsmgam.io.files.cells import MISSING, MISSING_AMONG_NUMBERS
from pymsmgam.io.files.text import Grid

_TOP = 50
_NUMBER_OR_DATE = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?|\d+[-/.]\d+[-/.]\d+([ T][\d:.]+)?")
_TOTAL = re.compile(
    r"((grand|sub) ?)?(totals?|totale?s?|totaal|sum|summe|suma|somme|gesamt|mean|average|median"
    r"|count|sd|合計|总计|итого)( ?\(.*\))?:?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|\S+/\S+|%|(year|yr|month|week|day|hour)s?|[ydh]|[kmµn]?[glm]|cm|mmhg",
    re.IGNORECASE,
)
_BLANK = " \t\r\n\xa0\u202f\u2009\u200b\u3000"


def table(grid: Grid, header: int | None) -> pd.DataFrame:
    """Cells as text, under their column names and indexed by line number."""
    lines = [(n, kept) for n, cells in grid if any(kept := [c.strip(_BLANK) for c in cells])]
    if len(lines) < 2:
        raise DataError("It has no data: a header and at least one row are needed.")
    place = (
        _header(lines)
        if header is None
        else next((i for i, (n, _) in enumerate(lines) if n == header), -1)
    )
    if place < 0:
        raise DataError(f"header={header} is not a line with content. Lines count from 1.")
    names = lines[place][1]
    # Pasting exports together repeats the header; comment lines are no data either.
    body = [
        (n, cells)
        for n, cells in lines[place + 1 :]
        if cells != names and not _is_comment(cells, names)
    ]
    body = _without_totals(_without_units(body), names)
    if not body:
        raise DataError("It has a header but no data.")
    one_more = all(len(cells) == len(names) + 1 and cells[-1] for _, cells in body)
    if one_more and len({cells[0] for _, cells in body}) == len(body):
        names = ["", *names]  # R writes row names with no heading
    width = _filled(names)
    for number, cells in body:
        if _filled(cells) > len(names) or len(cells) < width:
            raise DataError(
                f"Line {number} has {len(cells)} cells, but the header on line "
                f"{lines[place][0]} has {width}: {listing(cells, 8)}. Correct or remove it; text "
                "that contains the delimiter needs quotes."
            )
    padded = [
        cells if len(cells) == len(names) else (cells + [""] * len(names))[: len(names)]
        for _, cells in body
    ]
    frame = pd.DataFrame(padded, index=[number for number, _ in body], dtype=object)
    used = [i for i, name in enumerate(names) if name or frame[i].any()]
    labels = [" ".join(names[i].split()) or f"column_{i + 1}" for i in used]
    if repeated := [name for name, count in Counter(labels).items() if count > 1]:
        raise DataError(
            f"Its header, on line {lines[place][0]}, has {listing(repeated)} twice. Rename one."
        )
    return frame[used].set_axis(labels, axis=1)


def holds_data(grid: Grid) -> bool:
    """Whether a sheet has rows of numbers, and is not just notes or a list of variables."""
    rows = [[c.strip(_BLANK) for c in cells] for _, cells in grid[:_TOP]]
    numeric = sum(sum(bool(_NUMBER_OR_DATE.fullmatch(c)) for c in cells) >= 2 for cells in rows)
    return numeric >= max(2, len(rows) // 4) or numeric == len(rows) - 1 > 0


def _without_units(body: Grid) -> Grid:
    """A first row with no number, and with words above several columns of numbers."""
    if len(body) < 3 or any(map(_NUMBER_OR_DATE.fullmatch, body[0][1])):
        return body
    (number, cells), below = body[0], [row for _, row in body[1:_TOP]]
    words = [
        cell
        for i, cell in enumerate(cells)
        if cell.lower() not in MISSING | MISSING_AMONG_NUMBERS
        and 2 * sum(bool(_NUMBER_OR_DATE.fullmatch("".join(row[i : i + 1]))) for row in below)
        > len(below)
    ]
    if all(cell.lower() in MISSING | MISSING_AMONG_NUMBERS for cell in cells):
        return body[1:]  # dashes for units: the row says nothing
    if not words or (len(words) == 1 and not _UNIT.fullmatch(words[0])):
        return body
    warn(
        f"Line {number}, under the header, seems to hold units ({listing(words, 4)}), and was left "
        "out. Remove it from the file to confirm that.",
        DataWarning,
    )
    return body[1:]


def _without_totals(body: Grid, names: list[str]) -> Grid:
    """Last rows that begin with a word such as Total, or hold only their columns' sums."""
    while len(body) > 2:
        number, cells = body[-1]
        place, label = next((i, cell) for i, cell in enumerate(cells) if cell)
        named = _TOTAL.fullmatch(label) and not any(
            row[place : place + 1] == [label] for _, row in body[:-1]
        )
        if not named and not (place > 0 and len(body) > 3 and _sums(body, len(names))):
            break
        warn(
            f"Line {number}, at the foot, seems to hold totals ({listing(filter(None, cells), 4)}),"
            " and was left out. Remove it from the file to confirm that.",
            DataWarning,
        )
        body = body[:-1]
    return body


def _sums(body: Grid, width: int) -> bool:
    cells = pd.DataFrame([row[:width] for _, row in body], dtype=object).fillna("")
    values = cells.loc[:, cells.iloc[-1] != ""].apply(
        lambda column: pd.to_numeric(column.str.replace(",", "."), errors="coerce")
    )
    above, last = values.iloc[:-1], values.iloc[-1]
    return bool(
        ((above.sum() - last).abs() <= 1e-3 * last.abs()).all() and (last > above.max()).all()
    )


def _filled(cells: list[str]) -> int:
    """The number of cells up to the last that has content."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def _is_comment(cells: list[str], names: list[str]) -> bool:
    return cells[0].startswith("#") and _filled(cells) < _filled(names) and len(cells) != len(names)


def _header(lines: Grid) -> int:
    """The last line, before numbers begin, that is about as full as the data's rows."""
    top = [cells for _, cells in lines[:_TOP]]
    filled = [sum(map(bool, cells)) for cells in top]
    typical = sorted(filled)[len(filled) // 2]
    numbers = [sum(bool(_NUMBER_OR_DATE.fullmatch(cell)) for cell in cells) for cells in top]
    wide = [i for i, count in enumerate(filled) if count >= max(typical - 1, min(typical, 2))]
    data = next((i for i in wide if numbers[i] and filled[i] >= typical), None)
    words = [i for i in wide if not numbers[i] and (data is None or i < data)]
    if not words:
        raise DataError(
            f"No header was found: line {lines[wide[0]][0]} already has numbers. Add a row of "
            "column names, or give its line number as header=."
        )
    # Of several lines of words, the fullest is the header, and the first of equals.
    return max(words, key=lambda i: (filled[i], -i))
