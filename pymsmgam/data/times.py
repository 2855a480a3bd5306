"""Dates and durations as numbers on a stated time scale."""

import datetime
import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Floats, Ints
from pymsmgam.data.columns import TIME_NAME, content, numbers
from pymsmgam.errors import DataError, listing

Origin: TypeAlias = str | datetime.date | np.datetime64 | None

DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_DATES = ("datetime64", "datetime", "date")
_DURATIONS = ("timedelta64", "timedelta")


def _is(column: pd.Series, kinds: tuple[str, ...], code: str) -> bool:
    return getattr(column.dtype, "kind", "") == code or content(column) in kinds


def is_date(column: pd.Series) -> bool:
    return _is(column, _DATES, "M")


def days_since_1970(column: pd.Series) -> Floats:
    """Days since 1970, with NaN where missing."""
    if isinstance(column.dtype, pd.CategoricalDtype | pd.ArrowDtype):
        column = column.astype(object)
    since = pd.to_datetime(column, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    return (since / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)


def numeric_times(
    frame: pd.DataFrame, column: pd.Series, subject: Ints, origin: Origin, unit: str | None
) -> Floats:
    """The time column as numbers, converting dates and durations."""
    dated, is_duration = is_date(column), _is(column, _DURATIONS, "m")
    if not (dated or is_duration):
        if content(column) == "string":
            raise DataError(
                f"The time column {column.name!r} holds text, such as "
                f"{column.dropna().iloc[0]!r}. Convert numbers with "
                f"{say.either('pd.to_numeric', 'as.numeric')}. Convert dates with "
                f"{say.either('pd.to_datetime', 'as.Date')}, then pass origin='first' (or a "
                "column such as the birth date) and unit='years'."
            )
        if origin is not None or unit is not None:
            raise DataError(
                f"origin and unit are for dates, but the time column {column.name!r} holds "
                "numbers. Leave them out. If the numbers are a spreadsheet's dates, first "
                f"convert them with {say.from_serial_days()}."
            )
        return numbers(column)
    if unit not in DAYS_IN or (origin is None) == dated:
        example = (
            "origin='first', unit='years' for years since each subject's first row, or "
            "origin='birth_date', unit='years' for time since the date in another column"
            if dated
            else "unit='years' and no origin"
        )
        raise DataError(
            f"The time column {column.name!r} holds {'dates' if dated else 'durations'}, so "
            f"state the time scale: {example}. The units are {listing(DAYS_IN)}."
        )
    if is_duration:
        days = pd.to_timedelta(column.astype(object)) / pd.Timedelta(days=1)
        return days.to_numpy(dtype=float, na_value=np.nan) / DAYS_IN[unit]
    elapsed = days_since_1970(column)
    return (elapsed - _origin(frame, origin, elapsed, subject)) / DAYS_IN[unit]


def on_time_scale(column: pd.Series, time: pd.Series, numeric: Floats, unit: str | None) -> Floats:
    """Another column of times as numbers, given the time column and its own numbers."""
    if column.isna().all():
        return np.full(len(column), np.nan)
    for kinds, code in ((_DATES, "M"), (_DURATIONS, "m")):
        if _is(column, kinds, code):
            if not _is(time, kinds, code):
                raise DataError(
                    f"The columns {column.name!r} and {time.name!r} hold different kinds of time. "
                    "Put both on one scale."
                )
            if code == "m":
                return numeric_times(pd.DataFrame(), column, np.arange(0), None, unit)
            return numeric - (days_since_1970(time) - days_since_1970(column)) / DAYS_IN[str(unit)]
    return numbers(column)


def _origin(frame: pd.DataFrame, origin: Origin, days: Floats, subject: Ints) -> Floats:
    if isinstance(origin, datetime.date | np.datetime64):
        return days_since_1970(pd.Series([origin]))
    if isinstance(origin, str) and origin in frame.columns:
        if not is_date(frame[origin]):
            raise DataError(
                f"The origin column {origin!r} must hold dates. Use "
                f"{say.either('pd.to_datetime', 'as.Date')}."
            )
        by_subject = pd.Series(days_since_1970(frame[origin])).groupby(subject)
        first = by_subject.transform("min").to_numpy()
        if (by_subject.transform("max").to_numpy() > first)[subject >= 0].any():
            raise DataError(f"The origin column {origin!r} must hold one date for each subject.")
        return first
    if isinstance(origin, str) and origin == "first":
        return pd.Series(days).groupby(subject).transform("min").to_numpy()
    raise DataError(
        f"origin must be 'first', a column of dates or a datetime.date, not {origin!r}. "
        f"The columns are {listing(frame.columns, 40)}."
    )


def alike_times(columns: list[pd.Series]) -> list[pd.Series]:
    """Several columns of times, all as floats or all as dates."""
    columns = [column.reset_index(drop=True) for column in columns]
    kinds = {content(column) for column in columns if column.notna().any()}
    if kinds <= {"integer", "floating", "mixed-integer-float"}:
        return [column.astype("Float64").astype(float) for column in columns]
    if kinds <= set(_DATES):
        return [pd.to_datetime(column) for column in columns]
    names = listing(column.name for column in columns)
    raise DataError(
        f"The columns {names} must be all numbers or all dates. Convert any text first."
    )


def with_time_name(frame: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """A converter's result, which tells plots of any scale that all its sources' names mention."""
    for word in ("age", "years", "months", "weeks", "days"):
        if all(re.search(rf"(?<![a-z]){word}", str(name).lower()) for name in columns):
            frame.attrs[TIME_NAME] = word
            break
    return frame
