"""Rows that share a time: parting them, putting them in order, or refusing them."""

from collections.abc import Collection
from dataclasses import replace
from numbers import Real

import numpy as np

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Ints, Label
from pymsmgam.data.columns import changes
from pymsmgam.data.rows import Flag, Rows
from pymsmgam.errors import DataError


def parted(subject: Ints, time: Floats, state: Ints, gap: float) -> Floats:
    """Sorted times, with ``gap`` between different states at one time.

    The last of them keeps its time, as a death should. At a subject's entry, the first does.
    """
    opens = changes(subject, time)
    moment, count = np.cumsum(opens) - 1, np.cumsum(changes(subject, time, state))
    first, last = count[opens][moment], count[np.roll(opens, -1)][moment]
    return time + gap * (count - np.where(changes(subject)[opens][moment], first, last))


def with_gaps(rows: Rows, gap: float) -> Rows:
    """Sorted, and `parted` in the order in which they were given."""
    if not (isinstance(gap, Real) and 0 < float(gap) < np.inf):
        raise DataError(f"tie_gap must be a small positive time, not {gap!r}.")
    rows = rows.take(np.lexsort((rows.time, rows.subject)))
    spell = np.cumsum(changes(rows.state) | rows.flagged(Flag.RECURRED))
    time = parted(rows.subject, rows.time, spell, gap)
    crossed = ~rows.first & changes(rows.time) & (np.diff(time, prepend=0) <= 0)
    if crossed.any():
        raise DataError(f"tie_gap passes another row for {rows.named(crossed)}. Lower it.")
    return replace(rows, time=time)


def ordered(
    rows: Rows, censored: Collection[Label], dated: Collection[Label], deaths: Collection[Label]
) -> Rows:
    """Sort. At one time, a known state comes before a censored code, and a death last."""
    step, gap = np.diff(rows.subject), np.diff(rows.time)
    if ((step > 0) | ((step == 0) & (gap > 0))).all():
        return rows
    rows = rows.take(np.lexsort((rows.time, rows.subject)))
    left = ~rows.last & (np.roll(rows.time, -1) > rows.time) & ~rows.first
    left &= np.roll(rows.time, 1) < rows.time
    ever_left = np.isin(rows.state, rows.state[left | rows.first])
    keys = (
        ~rows.known, ~rows.exact, ~rows.flagged(Flag.RECURRED), rows.state,
        rows.has_state(censored), ~ever_left, rows.has_state(dated), rows.has_state(deaths),
        rows.time, rows.subject,
    )  # fmt: skip
    return rows.take(np.lexsort(keys))


def refuse_living_ties(rows: Rows, censored: Collection[Label], deaths: Collection[Label]) -> None:
    """Refuse two living states at one time. Which states absorb, only a model can confirm."""
    tied = ~changes(rows.subject, rows.time) & changes(rows.state)
    excused = rows.has_state(deaths) | rows.entry | rows.has_state(censored) | rows.exact
    if (twice := ~changes(rows.subject, rows.time) & rows.flagged(Flag.RECURRED)).any():
        raise DataError(
            f"Two events within a state share a time for {rows.named(twice)}. Keep one, or "
            "part them with tie_gap=."
        )
    if (tied & ~excused).any():
        raise DataError(tie_message(rows, tied & ~excused))


def tie_message(rows: Rows, tied: Bools) -> str:
    return (
        f"Two different states are recorded at the same time (first at {rows.time[tied][0]:g}) "
        f"for {rows.named(tied)}. Keep one row, or correct a time. If one state led to the other, "
        "pass a small tie_gap= to part them in the order of the rows. If the second state is a "
        f"death on the day of a visit, it must be named in {say.argument('exact_death')}."
    )
