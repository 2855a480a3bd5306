"""The times in a survey's wide file, which may be known only to the month or the year."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Floats, Label
from pymsmgam.data.columns import column_of, content, is_list, numbers
from pymsmgam.data.times import DAYS_IN, days_since_1970, is_date
from pymsmgam.errors import DataError, listing

When: TypeAlias = str | float | Mapping[str, str] | Sequence[str]
"""A column; one time for everyone; or the columns of a year and a month, and perhaps a day."""

_PARTS = "year", "month", "day"
_YEARS = 1800, 2200  # between which a number may be a calendar year
_NO_VALUE = re.compile(
    r"|\.[a-z]?|na|n/a|nan|null|missing|unknown|refused|refusal|dk|don'?t know|9+/9999", re.I
)
_USUAL_CODES = (*range(-9, 0), -88, -97, -98, -99, -888, -999)
_LARGE_CODE = 998  # no age is as large
_WRITTEN = (
    re.compile(r"(?P<year>\d{4})(?:[-/](?P<month>\d\d?)(?:[-/](?P<day>\d\d?)(?:[T ].*)?)?)?"),
    re.compile(r"(?P<month>\d\d?)[-/](?P<year>\d{4})"),
)


@dataclass(frozen=True)
class Moment:
    """When something happened to each person, from ``low`` to ``high``; NaN if not known."""

    low: Floats
    high: Floats
    name: str
    calendar: bool  # it is in calendar years; otherwise in the file's own numbers

    @property
    def middle(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def known(self) -> Floats:
        return self.low[~np.isnan(self.low)]

    @property
    def may_be_years(self) -> bool:
        return bool(((self.known > _YEARS[0]) & (self.known < _YEARS[1])).all())

    @property
    def in_whole_years(self) -> bool:
        return not self.calendar and self.may_be_years and not (self.known % 1).any()

    def by_year(self) -> "Moment":
        """Numbers as calendar years, in which a whole number stands for all of its year."""
        return replace(self, high=self.high + self.in_whole_years, calendar=True)


def blanked(column: pd.Series, codes: Collection[Label], of_states: bool = False) -> pd.Series:
    """A column with its codes for missing made so, and as numbers if only numbers are left.

    A small positive code, such as 99, counts only in a column of states: it could be an age.
    """
    column = column.reset_index(drop=True)
    if is_date(column):
        return column
    if column.dtype.kind not in "iufb":
        text = column.astype(object).map(lambda x: x.strip() if isinstance(x, str) else x)
        words = {str(code).strip().lower() for code in codes if isinstance(code, str)}
        empty = [
            x
            for x in text.dropna().unique()
            if isinstance(x, str) and (_NO_VALUE.fullmatch(x) or x.lower() in words)
        ]
        column = text.mask(text.isin(empty))
    values = pd.to_numeric(column, errors="coerce").astype(float)
    given = [float(x) for x in codes if isinstance(x, int | float | np.number)]
    given = [x for x in given if of_states or x < 0 or x >= _LARGE_CODE]
    usual = values.isin(_USUAL_CODES)
    lost = values.isin(given) | (usual & (values[~usual].dropna() >= 0).all())
    whole = values.notna().sum() == column.notna().sum()
    return (values if whole else column).mask(lost)


def moment(frame: pd.DataFrame, when: When, role: str, codes: Collection[Label]) -> Moment:
    if isinstance(when, Real):
        same = np.full(len(frame), float(when))
        return Moment(same, same, f"{when}", False)
    if is_list(when):
        when = dict(zip(_PARTS, when, strict=False))  # type: ignore[arg-type]
    if isinstance(when, Mapping):
        if "year" not in when or set(when) - set(_PARTS):
            raise DataError(f"{role} takes the columns of {listing(_PARTS)}, or of the year alone.")
        parts = {
            part: numbers(blanked(column_of(frame, name, role), codes))
            for part, name in when.items()
        }
        return _from_parts(pd.DataFrame(parts), when["year"])
    column = blanked(column_of(frame, when, role), codes)
    if is_date(column) and column.notna().any():
        exact = _years(days_since_1970(column))
        return Moment(exact, exact, str(when), True)
    if content(column) in ("string", "mixed", "mixed-integer"):
        return _from_parts(_parsed(column), str(when))
    values = np.full(len(frame), np.nan) if column.isna().all() else numbers(column)
    if np.isinf(values).any():
        raise DataError(f"The column {when!r} has infinite values. Make them missing.")
    return Moment(values, values, str(when), False)


def _years(days: Floats) -> Floats:
    return 1970 + days / DAYS_IN["years"]


def _parsed(column: pd.Series) -> pd.DataFrame:
    """Text such as 2004-05-17, 2004-05, 05/2004 or 2004, as a year, a month and a day."""
    found = {}
    for value in column.dropna().unique():
        text = str(value).removesuffix(".0")
        if not (match := _WRITTEN[0].fullmatch(text) or _WRITTEN[1].fullmatch(text)):
            raise DataError(
                f"The column {column.name!r} holds {value!r}, which is no number, and no date of "
                "the form 2004-05-17, 2004-05, 05/2004 or 2004. Convert dates with "
                f"{say.either('pd.to_datetime(column, format=...)', 'as.Date()')}, or list "
                "a code for missing in missing=."
            )
        found[value] = match.groupdict()
    parts = pd.DataFrame.from_dict(found, orient="index").astype(float)
    return parts.reindex(column.to_numpy()).reset_index(drop=True)


def _from_parts(parts: pd.DataFrame, name: str) -> Moment:
    """A year of 9998 or more is not known, nor is a month or a day past its range, such as 99."""
    year, month, day = (parts.reindex(columns=list(_PARTS))[part] for part in _PARTS)
    year = year.where(year < 9998)
    if (wrong := year.notna() & ~(year.between(*_YEARS) & (year % 1 == 0))).any():
        raise DataError(
            f"The column {name!r} has the year {year[wrong].iloc[0]:g}. Write years with four "
            "digits, or list a code for missing in missing=."
        )
    month = month.where(month.between(1, 12))
    day = day.where(day.between(1, 31) & month.notna())
    first = pd.DataFrame({"year": year, "month": month.fillna(1), "day": day.fillna(1)})
    begins = pd.to_datetime(first, errors="coerce")
    if (wrong := begins.isna() & year.notna()).any():
        raise DataError(f"The column {name!r} has no real date on row {wrong.idxmax() + 1}.")
    length = np.select(
        [day.notna(), month.notna()], [0, begins.dt.days_in_month], 365 + begins.dt.is_leap_year
    )
    days = days_since_1970(begins)
    return Moment(_years(days), _years(days + length), name, True)


def on_one_scale(waves: list[Moment], others: list[Moment]) -> tuple[list[Moment], list[Moment]]:
    """Numbers are calendar years if they stand beside dates, or if every wave's is a whole year."""
    every = [x for x in (*waves, *others) if len(x.known)]
    dates = [x for x in every if x.calendar]
    if not dates and not all(x.in_whole_years for x in waves if len(x.known)):
        return waves, others
    if strays := [x for x in every if not x.calendar and not x.may_be_years]:
        raise DataError(
            f"{(dates or every)[0].name!r} holds dates or calendar years, but {strays[0].name!r} "
            f"holds numbers such as {strays[0].known.max():g}. Give all the times as dates, or all "
            "as ages. If that number is a code for missing, list it in missing=."
        )
    return [x.by_year() for x in waves], [x.by_year() for x in others]
