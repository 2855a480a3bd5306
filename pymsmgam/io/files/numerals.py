"""Numbers as people write them."""

import re
from collections.abc import Iterable

from pymsmgam.errors import DataError

_SPACES = re.compile(r"(?<=\d)[ \xa0\u202f\u2009'\u2019](?=\d{3}(\D|$))")
_EXPONENT = r"([eE][-+]?\d+)?"
_FORMS = {
    ".": re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}(,\d{{3}})+)(\.\d*)?|\.\d+){_EXPONENT}", re.ASCII),
    ",": re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}", re.ASCII),
}
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)


def _tidy(cell: str) -> str:
    return _SPACES.sub("", cell.replace("\u2212", "-"))


def marks(cell: str) -> str:
    """The decimal marks under which a cell is a number: none, one or both."""
    cell = _tidy(cell)
    return "".join(
        mark for mark, form in _FORMS.items() if form.fullmatch(cell) or _INFINITE.fullmatch(cell)
    )


def evidence(cells: Iterable[str]) -> dict[str, str]:
    """For each decimal mark, a cell that is a number under it alone."""
    return {
        own: cell for cell in cells if ("." in cell or "," in cell) and len(own := marks(cell)) == 1
    }


def decimal_mark(name: str, cells: list[str], elsewhere: str | None) -> str:
    """A column's decimal mark: from its own cells, or else from the rest of the file."""
    by_mark = evidence(cells)
    if len(by_mark) == 2:
        raise DataError(
            f"The column {name!r} mixes decimal points ({by_mark['.']!r}) with decimal commas "
            f"({by_mark[',']!r}). Make them alike."
        )
    doubtful = next((cell for cell in cells if "." in cell or "," in cell), None)
    if not by_mark and doubtful and elsewhere is None:
        raise DataError(
            f"In the column {name!r}, {doubtful!r} could have a decimal mark or a thousands "
            "separator. Pass decimal='.' or decimal=','."
        )
    return next(iter(by_mark), elsewhere or ".")


def value(cell: str, mark: str) -> int | float:
    text = _tidy(cell).replace("," if mark == "." else ".", "").replace(",", ".")
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def marked(number: float) -> str:
    """A cell's number as text. An exponent shows that the point in 1.234 is a decimal one."""
    text = repr(number)
    return text + "e0" * (marks(text) == ".," and "." in text)


def unmarked(cell: str) -> str:
    return cell[:-2] if re.fullmatch(r"-?\d{1,3}\.\d{3}e0", cell) else cell
