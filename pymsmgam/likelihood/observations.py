"""What the likelihood is a product over: intervals between rows, cut into pieces of time."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from pymsmgam._types import Bools, Copies, Floats, Ints
from pymsmgam.design.initial import InitialDistribution
from pymsmgam.likelihood.channels import Channels
from pymsmgam.likelihood.emissions import Joint
from pymsmgam.numerics import across
from pymsmgam.numerics.graph import Graph
from pymsmgam.numerics.mesh import ranges

_PER_INTERVAL = (
    "subject",
    "weight",
    "start",
    "end",
    "kind",
    "signal",
    "misread",
    "watched",
    "pieces",
    "twins",
)


class Kind(IntEnum):
    """How the row that ends an interval was observed."""

    VISIT = 0  # any path may have led here
    DATED = 1  # any path, then a jump at this very time
    EXACT = 2  # no move until this time, when there may be a jump
    OPENING = 3  # a first row that is modelled, or stands alone: an interval of no length


@dataclass(frozen=True)
class Observations:
    """Intervals in order of subject and time. Their pieces lie in the same order.

    A jump that ends an interval takes the rates of its last piece. With ``magnus``, pieces pair
    off as the halves of fourth-order steps, and an odd last one has no length.
    """

    channels: Channels
    initial: InitialDistribution  # of the states at the start of an opening interval

    emission: Joint  # of the row that ends each interval; the state column comes first
    sets: Floats  # (states, labels): 1 for each state that a label stands for
    subject: Ints  # counts up from zero
    weight: Floats
    start: Ints  # label of the row before
    end: Ints  # label of the row that ends the interval
    kind: Ints
    signal: Ints  # of that row

    misread: Bools  # that row may name a state other than the true one
    watched: Bools  # the channels that are recorded would have been
    pieces: Ints  # how many
    length: Floats  # of each piece
    time: Floats  # at which its log rates are given
    magnus: bool = False
    counts: bool = False  # the weights are numbers of subjects
    twins: Floats | None = None  # where intervals that were alike have been merged, how many

    def __len__(self) -> int:
        return len(self.subject)

    @property
    def graph(self) -> Graph:
        return self.channels.graph

    def take(self, index: Ints) -> "Observations":
        """Some intervals, which must make whole runs between known states."""
        pieces = self.pieces_of(index)
        arrays = {name: getattr(self, name) for name in _PER_INTERVAL}
        taken = {name: x[index] for name, x in arrays.items() if x is not None}
        taken["emission"] = self.emission.take(index)
        return replace(self, length=self.length[pieces], time=self.time[pieces], **taken)

    def resampled(self, copies: Copies) -> "Observations":
        return replace(self, weight=self.weight * copies[self.subject])

    def pieces_of(self, index: Ints) -> Ints:
        return ranges(self.first_piece[index], self.pieces[index])

    def closing(self, index: Ints) -> tuple[Bools, Bools]:
        """Whether each row may come without a jump, and (edges, rows) which may make it."""
        kind, signal = self.kind[index], self.signal[index]
        timed = (kind == Kind.DATED) | (kind == Kind.EXACT)
        return (kind != Kind.DATED) & (signal == 0), timed & (
            self.channels.signals[:, None] == signal
        )

    @cached_property
    def subject_weight(self) -> Floats:
        """The largest of their intervals', where weights change by wave."""
        return np.maximum.reduceat(self.weight, np.flatnonzero(self.first))

    @cached_property
    def relative_weight(self) -> Floats | None:
        """Of each interval, against `subject_weight`; None if no one's weight changes."""
        whole = self.subject_weight[self.subject]
        if np.array_equal(whole, self.weight):
            return None
        return np.divide(self.weight, whole, out=np.ones(len(whole)), where=whole > 0)

    def relative(self, index: Ints) -> Floats:
        return np.ones(len(index)) if self.relative_weight is None else self.relative_weight[index]

    @property
    def starting(self) -> Floats:
        """(states, intervals): 1 where an interval that opens a run may start."""
        opening = self.initial.possible[:, None]
        return np.where(self.kind == Kind.OPENING, opening, self.sets[:, self.start])

    @property
    def unit(self) -> float:
        """The weight of one typical subject, across all the data."""
        if self.counts:
            return 1.0
        weight, count = across.total((self.weight.sum(), self.originals[self.weight > 0].sum()))
        return float(weight / count)

    @property
    def originals(self) -> Floats:
        """How many of the data's intervals each one stands for."""
        return np.ones(len(self)) if self.twins is None else self.twins

    @cached_property
    def first_piece(self) -> Ints:
        return np.cumsum(self.pieces) - self.pieces

    @cached_property
    def first(self) -> Bools:
        """Whether each interval is its subject's first."""
        return np.diff(self.subject, prepend=-1) != 0

    @cached_property
    def opens(self) -> Bools:
        """Where the likelihood falls apart: after a row whose true state is certain."""
        certain = (self.sets.sum(axis=0) == 1)[self.end] & ~self.misread
        return self.first | np.roll(certain, 1)


@dataclass(frozen=True)
class Runs:
    """Runs of unequal length, laid out for a loop over positions instead of over runs.

    The longest runs come first, so those still going at any position are a prefix.
    """

    order: Ints  # of the runs
    members: Ints  # every run's first member, then every second member, and so on
    steps: list[slice]  # each position's range in `members`

    @classmethod
    def of(cls, firsts: Ints, counts: Ints) -> "Runs":
        order = np.argsort(-counts, kind="stable")
        widths = (len(counts) - np.cumsum(np.bincount(counts)))[:-1].tolist()
        starts, ends = firsts[order], np.cumsum(widths).tolist()
        members = np.concatenate([starts[:width] + step for step, width in enumerate(widths)])
        return cls(order, members, [slice(e - w, e) for e, w in zip(ends, widths, strict=True)])

    @classmethod
    def starting_at(cls, starts: Bools) -> "Runs":
        firsts = np.flatnonzero(starts)
        return cls.of(firsts, np.diff(firsts, append=len(starts)))


def width(step: slice) -> slice:
    """The runs that reach a position."""
    return slice(0, step.stop - step.start)
