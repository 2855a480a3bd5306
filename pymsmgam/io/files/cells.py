"""From cells of text to typed columns. What could be read in two ways is refused."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymsmgam.data.columns import BEYOND
from pymsmgam.errors import DataError, listing
from pymsmgam.io.files import dates, numerals

MISSING = {
    "", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "#n/a", "#na", "#null!", ".", "\\n",
}  # fmt: skip
# These could be a category's name, so they mean missing only among numbers and dates.
MISSING_AMONG_NUMBERS = {"-", "--", "\u2013", "\u2014", "?", "none", "nil", "missing"}
_FLAGS = {"true": True, "false": False}
_PADDED = re.compile(r"0\d+")
_EXACT_INTEGERS = 2**53
_NUMBERED = re.compile(r"\d+([.,][1-9]\d*|[eE]\d+)?")  # as in 1.9, 1.10, 1.11
_NAMES_SUBJECTS = re.compile(
    r"(^|[^a-z])id([^a-z]|$)|id$|subj|patient|ptn|person|particip", re.IGNORECASE
)


@dataclass(frozen=True)
class Conventions:
    decimal: str | None
    dayfirst: bool | None
    years_from: int | None
    missing: Collection[str]
    text: Collection[str]
    detection: Collection[str] = ()

    def is_missing(self, cell: str) -> bool:
        """A numeric code matches however it is written, as -99 does -99.0."""
        return cell in self.missing or (bool(self.missing) and _value(cell) in self._codes)

    @cached_property
    def _codes(self) -> set[float | None]:
        return set(map(_value, self.missing)) - {None}


def _value(cell: str) -> float | None:
    marks = "" if _PADDED.fullmatch(cell) else numerals.marks(cell)
    values = {numerals.value(cell, mark) for mark in marks}
    return values.pop() if len(values) == 1 else None


def typed(table: pd.DataFrame, conventions: Conventions, usual_decimal: str | None) -> pd.DataFrame:
    """``usual_decimal`` is the mark that the format implies, where the cells show none."""
    cells = {str(name): _Column(str(name), column, conventions) for name, column in table.items()}
    numeric = [column for column in cells.values() if column.all_numbers]
    marks = {mark for column in numeric for mark in numerals.evidence(column.values)}
    mark = next(iter(marks)) if len(marks) == 1 else None
    return pd.DataFrame({name: column.typed(mark, usual_decimal) for name, column in cells.items()})


class _Column:
    """Each distinct cell is read once."""

    def __init__(self, name: str, cells: pd.Series, conventions: Conventions) -> None:
        self._name, self._lines, self._conventions = name, cells.index, conventions
        self._codes, distinct = pd.factorize(cells)
        self._distinct: list[str] = distinct.tolist()
        if name in conventions.detection:
            self._distinct = [cell.lstrip(BEYOND) for cell in self._distinct]
        self._present = [
            c for c in self._distinct if c.lower() not in MISSING and not conventions.is_missing(c)
        ]
        self.values = [cell for cell in self._present if cell.lower() not in MISSING_AMONG_NUMBERS]
        self._numbers = (
            [] if name in conventions.text else list(filter(numerals.marks, self.values))
        )
        self.all_numbers = 0 < len(self._numbers) == len(self.values)

    def typed(self, mark: str | None, usual: str | None) -> pd.Series:
        conventions, values = self._conventions, self.values
        if not self._present:
            return np.full(len(self._codes), np.nan)
        if self._name in conventions.text or not values:
            return self._text()
        if all(cell.lower() in _FLAGS for cell in values):
            flags = self._spread(values, [_FLAGS[cell.lower()] for cell in values])
            return flags.astype("boolean" if flags.isna().any() else bool)
        if any(_PADDED.fullmatch(cell) for cell in values) and not numerals.evidence(self._numbers):
            return self._text()  # 007 is a name, and not the same one as 7
        if self.all_numbers:
            return self._as_numbers(mark, usual)
        self._refuse_strays(self._numbers, "numbers")
        by_cell = {cell: date_fields for cell in values if (date_fields := dates.fields(cell))}
        if len(by_cell) == len(values):
            moments = dates.values(
                self._name, by_cell, conventions.dayfirst, conventions.years_from
            )
            return pd.to_datetime(self._spread(values, moments))
        self._refuse_strays(by_cell, "dates")
        return self._text()

    def _as_numbers(self, mark: str | None, usual: str | None) -> pd.Series:
        stated = self._conventions.decimal
        if stated is None:
            # Only a point is ever implied by the format: "1,234" in a CSV could be either.
            implied = None if any("," in cell for cell in self.values) else usual
            mark = numerals.decimal_mark(self._name, self.values, mark or implied)
        elif wrong := [cell for cell in self.values if stated not in numerals.marks(cell)]:
            raise DataError(f"The column {self._name!r} has {wrong[0]!r}, but decimal={stated!r}.")
        numbers = [numerals.value(cell, stated or mark or ".") for cell in self.values]
        whole = all(isinstance(number, int) for number in numbers)
        if whole and max(map(abs, numbers)) > _EXACT_INTEGERS:
            return self._text()  # long identifiers would collide as floats
        if len(set(numbers)) < len(numbers) and self._are_names():
            return self._text()  # 1.1 and 1.10 are two subjects
        result = self._spread(self.values, numbers)
        return result.astype(np.int64 if whole and result.notna().all() else float)

    def _are_names(self) -> bool:
        """Of spellings that give one number. Measurements would have some such as 1.0 or 1.05."""
        numbered = all(map(_NUMBERED.fullmatch, self.values)) or _NAMES_SUBJECTS.search(self._name)
        return bool(numbered) and self._name not in self._conventions.detection

    def _refuse_strays(self, readable: Collection[str], kind: str) -> None:
        """A column of mostly numbers or dates, with a few words, is probably damaged."""
        strays = sorted(set(self.values) - set(readable))
        rows, stray_rows = (
            self._spread(list(cells_of_kind), [1] * len(cells_of_kind)).notna()
            for cells_of_kind in (readable, strays)
        )
        if rows.sum() > stray_rows.sum() and (limits := [x for x in strays if x[0] in BEYOND[:4]]):
            raise DataError(
                f"The column {self._name!r} holds numbers, but also {limits[0]!r}. Making such "
                f"values missing would bias the fit. Pass detection=[{self._name!r}] to read each "
                "as its limit, and give that limit to the model in pm.Outcome(detection=)."
            )
        if rows.sum() > stray_rows.sum():
            raise DataError(
                f"The column {self._name!r} holds {kind}, but also "
                f"{listing(map(numerals.unmarked, strays), 3)} (first on "
                f"line {self._lines[int(stray_rows.argmax())]}). Correct the file; or pass "
                f"missing={list(map(numerals.unmarked, strays[:3]))} if that means missing, or "
                f"text=[{self._name!r}] to keep the column as text."
            )

    def _text(self) -> pd.Series:
        return self._spread(
            self._present, list(map(numerals.unmarked, self._present))
        ).infer_objects()

    def _spread(self, cells: list[str], values: Sequence[object]) -> pd.Series:
        """A value for every row, from one for each distinct cell; NaN for the other cells."""
        known = dict(zip(cells, values, strict=True))
        each = np.array([known.get(cell, np.nan) for cell in self._distinct], dtype=object)
        return pd.Series(each[self._codes], dtype=object)
