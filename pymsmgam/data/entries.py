"""When states were entered, where the data date that."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymsmgam._types import Floats, Label
from pymsmgam.data.rows import Flag, Rows
from pymsmgam.errors import DataError

ENTERED = "state_entered"  # the column in which converters date the entry to each row's state


def with_dated_entries(
    rows: Rows, dated: tuple[Label, ...], censored: Mapping[Label, tuple[Label, ...]]
) -> Rows:
    """A row is an entry unless the subject may have been in that state since an earlier one."""
    entry = np.zeros(len(rows), dtype=bool)
    for state in dated:
        vague = rows.has_state({code for code, states in censored.items() if state in states})
        telling = np.maximum.accumulate(np.where(vague & ~rows.first, 0, np.arange(len(rows))))
        inside = rows.has_state({state})
        entry |= inside & ~rows.first & ~np.roll(inside[telling], 1)
    return replace(rows, flags=rows.flags | entry * np.uint8(Flag.ENTRY))


def with_times_entered(rows: Rows, entries: Floats, name: str | None) -> Rows:
    """A converter dates each row's own state; a user dates the first."""
    entered = entries[rows.source]
    if name != ENTERED:
        entered = np.where(np.isnan(entered), rows.time, entered)[rows.first][rows.number]
    slack = 1e-9 * np.ptp(rows.time)
    if (bad := rows.first & ((entered > rows.time + slack) | np.isinf(entered))).any():
        raise DataError(
            f"The column {name!r} is infinite, or after the first row, for {rows.named(bad)}. It "
            "must be the time at which the first state was entered, not the time spent in it."
        )
    return replace(rows, entered=np.minimum(entered, rows.time))
