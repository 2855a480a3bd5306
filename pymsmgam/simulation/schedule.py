"""Visit schedules, and the rows that they record of true paths."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymsmgam._sizes import MOST_SIMULATED_ROWS, require_at_most
from pymsmgam._types import Bools, Floats, Ints, VisitTimes
from pymsmgam.data.columns import changes
from pymsmgam.data.rows import Flag
from pymsmgam.errors import DataError, require_flag
from pymsmgam.numerics.paths import Jumps


@dataclass(frozen=True)
class Schedule:
    """Planned rows, by subject and time. Subjects count up from zero."""

    subject: Ints
    time: Floats
    watched: Bools  # every jump since the row before is recorded

    @classmethod
    def of(cls, visits: VisitTimes, n: int | None, watched: bool) -> "Schedule":
        """From times common to all, or a list with each subject's."""
        require_flag("exact_times", watched)
        try:
            if isinstance(visits, Mapping):
                raise TypeError
            common = np.ndim(visits[0]) == 0
            each = [np.asarray(own, dtype=float) for own in ([visits] if common else visits)]
        except (TypeError, ValueError, LookupError):
            raise DataError("visits must be times, or a list with each subject's times.") from None
        if common and n is None:
            raise DataError("Give n, the number of subjects, or covariates with a row for each.")
        if not common and n not in (None, len(each)):
            raise DataError(f"visits has {len(each)} schedules, but there are {n} subjects.")
        copies = n if common and n else 1
        planned = copies * sum(times.size for times in each)
        require_at_most("The number of planned visits", planned, MOST_SIMULATED_ROWS)
        counts = np.tile([own.size for own in each], copies)
        subject = np.repeat(np.arange(len(counts)), counts)
        time = np.tile(np.concatenate([own.ravel() for own in each]), copies)
        bad = ~np.isfinite(time) | (~changes(subject) & ~(np.diff(time, prepend=0) > 0))
        if bad.any() or counts.min() < 2:
            raise DataError("Each schedule in visits needs two or more finite, increasing times.")
        return cls(subject, time, np.full(len(time), watched))

    @property
    def first(self) -> Bools:
        return changes(self.subject)

    @property
    def last(self) -> Bools:
        return np.roll(self.first, -1)


@dataclass(frozen=True)
class Recorded:
    subject: Ints
    time: Floats
    state: Ints
    planned: Bools  # a scheduled row, not a jump
    row: Ints  # of the schedule: this one, or the last before a jump
    watched: Bools
    flags: Ints  # of recurrences and sought visits
    reading: Ints  # in the state column, where it has been drawn already; otherwise -1


@dataclass(frozen=True)
class Sought:
    """Visits that subjects asked for."""

    subject: Ints
    time: Floats
    reading: Ints
    planned_readings: Ints  # of the schedule's own rows


def record(
    schedule: Schedule,
    initial: Ints,
    jumps: Jumps,
    final: Bools,
    dated: Bools,
    sought: Sought | None = None,
) -> Recorded:
    """The rows seen. They stop at a ``final`` state; entry to a ``dated`` one has its own row."""
    none = np.empty(0, dtype=np.intp)
    sought = sought or Sought(none, np.empty(0), none, np.full(len(schedule.time), -1))
    sources = jumps, schedule, sought
    source = np.repeat(np.arange(3), [len(x.time) for x in sources])
    subject, time = (
        np.concatenate([x.subject for x in sources]),
        np.concatenate([x.time for x in sources]),
    )
    state = np.r_[
        jumps.state, np.where(schedule.first, initial[schedule.subject], -1), 0 * sought.subject - 1
    ]
    reading = np.r_[0 * jumps.state - 1, sought.planned_readings, sought.reading]
    order = np.lexsort((state < 0, time, subject))
    # A visit that is sought within the tolerance of a planned one is that one.
    order = order[(source[order] != 2) | changes(subject[order], time[order])]
    subject, time, state = subject[order], time[order], state[order]
    source, reading = source[order], reading[order]
    planned = source == 1
    place, row = np.arange(len(order)), np.cumsum(planned) - 1
    state = state[np.maximum.accumulate(np.where(state >= 0, place, 0))]
    watched = schedule.watched[row + ~planned]
    flags = Flag.RECURRED * ((source == 0) & ~changes(state)) + Flag.SOUGHT * (source == 2)
    kept = np.flatnonzero(planned | watched | dated[state] | (flags > 0))
    kept = kept[changes(subject[kept]) | ~np.roll(final[state[kept]], 1)]
    columns: list[Any] = [subject, time, state, planned, row, watched, flags, reading]
    return Recorded(*(x[kept] for x in columns))


def draw(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """One category for each column of weights."""
    cumulative = probabilities.cumsum(axis=0)
    return (cumulative <= rng.random(probabilities.shape[1]) * cumulative[-1]).sum(axis=0)
