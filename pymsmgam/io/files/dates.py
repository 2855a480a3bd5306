"""Dates as people write them."""

import datetime
import re

import pandas as pd

from pymsmgam.errors import DataError

_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_ZONE = r"(?: ?(?:Z|UTC|[-+]\d\d:?\d\d))?"
_CLOCK = rf"(?:[ T,]+(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?{_ZONE}))?"
_GAP, _NAME, _DAY = r"[-/., ]+", r"(?P<name>[a-z]{3,9})", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_YEAR}",
        rf"(?:[a-z]+,? )?{_DAY}[-/., ]*{_NAME}[-/., ]*{_YEAR}",
        rf"(?:[a-z]+,? )?{_NAME}{_GAP}{_DAY}{_GAP}{_YEAR}",
        rf"(?P<year>\d{{4}}){_GAP}{_NAME}{_GAP}{_DAY}",
    )
]
Fields = dict[str, str]


def fields(cell: str) -> Fields | None:
    """The parts of a cell that has the shape of a date."""
    for form in _FORMS:
        if match := form.fullmatch(cell):
            matched = {key: text for key, text in match.groupdict().items() if text}
            if "name" not in matched:
                return matched
            months = [
                i for i, name in enumerate(_MONTHS, 1) if name.startswith(matched["name"].lower())
            ]
            if months:
                return matched | {"month": str(months[0])}
    return None


def orders(cells: dict[str, Fields]) -> dict[bool, str]:
    """For day first (True) and month first (False), a cell that allows only that order."""
    large = {
        cell: (int(date.get("first", 0)) > 12, int(date.get("second", 0)) > 12)
        for cell, date in cells.items()
    }
    return {first: cell for cell, (first, second) in large.items() if first != second}


def values(
    name: str, cells: dict[str, Fields], dayfirst: bool | None, century: int | None
) -> list[pd.Timestamp]:
    readings = orders(cells)
    if len(readings) == 2:
        raise DataError(
            f"The column {name!r} has dates with the day first ({readings[True]!r}) and with "
            f"the month first ({readings[False]!r}). Make them alike."
        )
    dayfirst = next(iter(readings), None) if dayfirst is None else dayfirst
    for cell, date in cells.items():
        if dayfirst is None and int(date.get("first", 0)) != int(date.get("second", 0)):
            raise DataError(
                f"In the column {name!r}, {cell!r} could have the day or the month first. "
                "Pass dayfirst=True or dayfirst=False."
            )
        if century is None and len(date["year"]) == 2:
            raise DataError(
                f"In the column {name!r}, {cell!r} has a two-digit year. Pass years_from=, the "
                "earliest year that it could be, such as years_from=1950."
            )
    return [_moment(name, cell, date, bool(dayfirst), century or 0) for cell, date in cells.items()]


def _moment(name: str, cell: str, own: Fields, dayfirst: bool, century: int) -> pd.Timestamp:
    year = int(own["year"])
    if len(own["year"]) == 2:
        year = century + (year - century) % 100
    keys = (
        ("day", "month")
        if "day" in own
        else ("first", "second")
        if dayfirst
        else ("second", "first")
    )
    try:
        date = datetime.date(year, int(own[keys[1]]), int(own[keys[0]]))
        moment = pd.Timestamp(f"{date.isoformat()} {own.get('clock', '00:00')}")
    except ValueError:
        raise DataError(
            f"In the column {name!r}, {cell!r} is not a real date. Correct it."
        ) from None
    return moment if moment.tzinfo is None else moment.tz_convert("UTC").tz_localize(None)
