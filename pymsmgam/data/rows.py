"""Observations as arrays, sorted by subject and time, with an account of what was left out."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from enum import IntEnum, IntFlag
from functools import cached_property

import numpy as np

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Index, Ints, Label
from pymsmgam.data.columns import changes
from pymsmgam.errors import counted, listing

UNKNOWN = "(unknown)"  # the label of a row that says nothing of the state
_ANONYMOUS: ContextVar[bool] = ContextVar("anonymous", default=False)
_PER_ROW = (
    "source", "subject", "time", "state", "exact", "known", "weight", "entered", "measured",
    "flags", "person", "began", "twins",
)  # fmt: skip


class Flag(IntFlag):
    ENTRY = 1  # the row is the moment of entry to its living state
    UNWATCHED = 2  # since the row before, not even dated events would have been recorded
    RECURRED = 4  # the row is the moment of an event within its state
    SOUGHT = 8  # the subject asked for this visit


class Signal(IntEnum):
    """What an edge of the likelihood's graph stands for, and what set the time of a row."""

    MOVE = 0  # a change of state, if anything
    RECURRENCE = 1
    VISIT = 2


@dataclass(frozen=True)
class Rows:
    """One entry per observation. ``subject`` and ``state`` index ``subjects`` and ``labels``.

    A ``subject`` is followed without a break. A ``person`` is the same thing, unless a converter
    has split their follow-up at gaps: then they are several subjects, which lie together in order
    of time. Whatever is shared or independent, such as a frailty or a cluster, goes by person.
    """

    source: Ints  # position in the user's frame
    subject: Ints
    time: Floats
    state: Ints
    exact: Bools
    known: Bools
    weight: Floats
    subjects: tuple[Label, ...]
    labels: tuple[Label, ...]
    person: Ints
    persons: tuple[Label, ...]
    began: Floats  # the earliest time given for the person, even if that row was dropped
    dropped: dict[str, int] = field(default_factory=dict)  # reason: number of rows
    entered: Floats | None = None  # when a first row's state was entered; NaN if not known
    # (rows, columns) of outcomes, then of their numbers of trials
    measured: Floats = field(default_factory=lambda: np.empty((0, 0)))

    flags: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))  # sums of `Flag`
    counts: bool = False  # the weights are numbers of identical subjects
    twins: Floats | None = None  # where rows that were alike have been merged, how many

    def __post_init__(self) -> None:
        if len(self.flags) != len(self.time):
            object.__setattr__(self, "flags", np.zeros(len(self.time), dtype=np.uint8))
        if not self.measured.shape[1]:
            object.__setattr__(self, "measured", np.empty((len(self.time), 0)))

    def __len__(self) -> int:
        return len(self.time)

    @cached_property
    def first(self) -> Bools:
        """Whether each row is its subject's first."""
        return changes(self.subject)

    @cached_property
    def last(self) -> Bools:
        return np.roll(self.first, -1)

    @cached_property
    def number(self) -> Ints:
        """Of each row's subject, counting up from zero."""
        return np.cumsum(self.first, dtype=np.int32) - 1  # type: ignore[return-value]

    @property
    def copies(self) -> Floats:
        """How many subjects each row stands for."""
        return self.weight if self.counts else np.ones(len(self))

    @property
    def weightless(self) -> Bools:
        """The rows of persons who never have a weight."""
        return (np.bincount(self.person, self.weight) == 0)[self.person]

    @property
    def reweighted(self) -> Bools:
        """The rows whose weight is not that of the person's row before."""
        return ~self.enrolment & changes(self.weight)

    def weighted_by_interval(self, vague: Container[Label]) -> "Rows":
        """With each row's weight that of the interval which it closes.

        That is the weight given where the state was last known. The intervals on either side of a
        ``vague`` state make one term of the likelihood, so they must have one weight.
        """
        if not self.reweighted.any():
            return self
        place = np.arange(len(self))
        known = np.maximum.accumulate(np.where(self.first | ~self.has_state(vague), place, 0))
        return replace(self, weight=self.weight[np.where(self.first, place, np.roll(known, 1))])

    def how_many(self, rows: Bools) -> int:
        """With each row counted as often as its subject is."""
        return round(float(self.copies @ rows))

    @cached_property
    def enrolment(self) -> Bools:
        """Whether each row is its person's first."""
        return changes(self.person)

    @cached_property
    def person_number(self) -> Ints:
        """Of each row's person, counting up from zero."""
        return np.cumsum(self.enrolment) - 1

    @cached_property
    def first_stay(self) -> Floats:
        """The time already spent in the state of a first row; zero on other rows."""
        if self.entered is None:
            return np.zeros(len(self))
        return np.nan_to_num(self.time - self.entered) * self.first

    def take(self, index: Index) -> "Rows":
        arrays = {name: getattr(self, name) for name in _PER_ROW}
        return replace(self, **{n: x[index] for n, x in arrays.items() if x is not None})

    def without(self, unwanted: Bools, reason: str) -> "Rows":
        if not unwanted.any():
            return self
        total = self.dropped.get(reason, 0) + int(unwanted.sum())
        return replace(self.take(~unwanted), dropped=self.dropped | {reason: total})

    def blanked(self, rows: Bools) -> "Rows":
        """With some rows that say nothing at all."""
        labels = self.labels if UNKNOWN in self.labels else (*self.labels, UNKNOWN)
        state = np.where(rows, labels.index(UNKNOWN), self.state)
        measured = np.where(rows[:, None], np.nan, self.measured)
        blank = replace(self, state=state, labels=labels, exact=self.exact & ~rows)
        return replace(blank, measured=measured, flags=np.where(rows, Flag.UNWATCHED, self.flags))

    def flagged(self, flag: Flag) -> Bools:
        return (self.flags & flag) > 0

    @property
    def entry(self) -> Bools:
        return self.flagged(Flag.ENTRY)

    @property
    def signal(self) -> Ints:
        """Of each row. A first row has none, as the likelihood starts from it."""
        flagged = [self.flagged(Flag.RECURRED), self.flagged(Flag.SOUGHT)]
        return (np.select(flagged, [Signal.RECURRENCE, Signal.VISIT]) * ~self.first).astype(np.int8)

    def marked(self, flag: Flag, rows: Bools) -> "Rows":
        """With a flag on just these rows."""
        return replace(
            self,
            flags=np.where(rows, self.flags | flag, self.flags & ~np.uint8(flag)).astype(np.uint8),
        )

    def lost_with(self, unusable: Bools) -> Bools:
        """The rows to drop, when some cannot open an interval.

        Usually their neighbours are joined. But that would misplace a dated move, or the state that
        an exactly timed row was held in, so there the subject's follow-up ends instead.
        """
        place = np.arange(len(self))
        head = np.maximum.accumulate(np.where(self.first, place, 0))
        begun = np.maximum.accumulate(np.where(unusable, -1, place)) >= head
        needed = np.roll(self.exact, -1) & ~(self.exact & ~changes(self.state)) | self.entry
        needed |= self.signal > 0
        ends = unusable & begun & needed & ~self.last
        latest = np.roll(np.maximum.accumulate(np.where(ends, place, -1)), 1)
        after = ~self.first & (latest >= head)
        return (unusable & ~ends) | after

    def has_state(self, labels: Container[Label]) -> Bools:
        """Whether each row's label is among these."""
        return np.array([label in labels for label in self.labels], dtype=bool)[self.state]

    def named(self, rows: Index) -> str:
        """The subjects of some rows, for a message."""
        return name_subjects(self.subject[rows], self.subjects)


@contextmanager
def anonymous(wanted: bool) -> Iterator[None]:
    """Within this block, messages count subjects and do not name them."""
    token = _ANONYMOUS.set(wanted)
    try:
        yield
    finally:
        _ANONYMOUS.reset(token)


def name_subjects(codes: Ints, subjects: tuple[Label, ...]) -> str:
    """Give "subject 7" or "3 subjects: 7, 8, 9"."""
    found = [subjects[code] for code in np.unique(codes[codes >= 0])]
    if _ANONYMOUS.get():
        return counted(len(found), "subject")
    if len(found) == 1:
        return f"subject {listing(found)}"
    return f"{counted(len(found), 'subject')}: {listing(found, 5)}"


def dropped_message(
    rows: Rows, missing: dict[str, Bools], unusable: Bools, deaths: Container[Label]
) -> str:
    """The warning for rows lost to missing values, counted by column. They may be in any order."""
    counts = [f"{name!r}: {int(lost.sum())}" for name, lost in missing.items() if lost.any()]
    message = (
        f"Dropped {counted(int(unusable.sum()), 'row')} with missing values ({', '.join(counts)}). "
        "The rows on either side are joined into one interval, or follow-up ends there if that "
        "would misplace a dated move. Fill the values in to keep the rows."
    )
    usable = (rows.subject >= 0) & ~np.isnan(rows.time)
    dead = (rows.state >= 0) & rows.has_state(deaths) & ~unusable
    ends, dies = (
        np.full((2, len(rows.subjects) + 1), -np.inf),
        np.zeros(len(rows.subjects) + 1, bool),
    )
    for end, chosen in zip(ends, (usable, usable & ~unusable), strict=True):
        np.maximum.at(end, rows.subject[chosen], rows.time[chosen])
    dies[rows.subject[rows.has_state(deaths) & (rows.state >= 0)]] = True
    if dead.any() and len(
        short := np.flatnonzero((ends[1] < ends[0]) & (ends[1] > -np.inf) & ~dies)
    ):
        message += (
            f" This shortens the follow-up of survivors ({name_subjects(short, rows.subjects)}) "
            "and not that of the dead, so survival is biased downwards. Keep their last rows, "
            f"with a {say.argument('censored')} code if the state is not known."
        )
    return message


def rising_pace(values: Floats, rows: Rows) -> float:
    """How fast a covariate changes within subjects, on average, for each unit of time; or NaN."""
    change, elapsed = np.diff(values)[~rows.first[1:]], np.diff(rows.time)[~rows.first[1:]]
    known = np.isfinite(change)
    return float(change[known].sum() / (elapsed[known].sum() or np.nan))
