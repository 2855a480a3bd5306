"""Matching subjects to a life table: their groups, and when they had their age and year."""

import numpy as np
import pandas as pd

from pymsmgam._types import Floats, Label
from pymsmgam.data.rows import Rows
from pymsmgam.errors import DataError, listing

_SHORT = 3  # letters, in a table's own abbreviation


def decimal_years(frame: pd.DataFrame, name: str | None) -> pd.DataFrame:
    """With any dates in a column turned into years, such as 1994.5."""
    if name not in frame:
        return frame
    dates = frame[name]
    if pd.api.types.infer_dtype(dates) not in ("date", "datetime", "datetime64"):
        return frame
    dates = pd.to_datetime(dates).dt
    return frame.assign(
        **{str(name): dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year)}
    )


def is_fixed(values: Floats, rows: Rows) -> bool:
    """Whether a column never changes within a person, as age at diagnosis does not."""
    return bool((values == values[rows.enrolment][rows.person_number]).all())


def places_in_table(column: str, labels: tuple[Label, ...], levels: tuple[Label, ...]) -> list[int]:
    """For each label in the data, that of its group among a table's."""
    places = [_place(column, label, levels) for label in labels]
    longer = [
        (place, str(label).lower())
        for place, label in zip(places, labels, strict=True)
        if str(label).isalpha() and len(str(label)) > len(str(levels[place]))
    ]
    for place, label in longer:
        if others := [x for k, x in longer if k == place and not (x in label or label in x)]:
            raise DataError(
                f"In {column!r}, both {label!r} and {others[0]!r} would get the life table's "
                f"{levels[place]!r}. Recode the column to {listing(levels)}."
            )
    return places


def _place(column: str, label: Label, levels: tuple[Label, ...]) -> int:
    """Words may be cut short, but numbers may not: region 12 is not region 1."""
    text, names = str(label).strip().lower(), [str(x).strip().lower() for x in levels]
    numbers = pd.to_numeric(pd.Series([text, *names]), errors="coerce").to_numpy(dtype=float)
    shortened = [
        (x + text).isalpha() and (x.startswith(text) or (len(x) <= _SHORT and text.startswith(x)))
        for x in names
    ]
    equal = [x == label for x in levels], [x == text for x in names], numbers[1:] == numbers[0]
    for alike in (*equal, shortened):
        if sum(alike) == 1:
            return int(np.argmax(alike))
    raise DataError(
        f"The life table has no {column!r} of {label!r}; it has {listing(levels)}. Recode the "
        "column to those."
    )
