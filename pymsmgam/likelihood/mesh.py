"""The steps that the exact likelihood cuts each interval into."""

from dataclasses import dataclass, replace

import numpy as np

from pymsmgam import rbridge
from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.design.basis import may_jump
from pymsmgam.design.design import Design
from pymsmgam.errors import ModelError
from pymsmgam.likelihood.grid import MAX_PIECES
from pymsmgam.likelihood.observations import Kind, ranges
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics.magnus import NODES

_FIRST_STEPS = 8  # across the whole of the data's time
_BRACKET = 8  # parts that the search for a jump cuts a stretch into
_SEARCH_ROUNDS = 14
_SLIVER = 1e-10  # of the range of time


@dataclass(frozen=True)
class Mesh:
    """Steps in order of interval and time. An interval of no length has none."""

    interval: Ints
    left: Floats
    right: Floats

    @classmethod
    def first(cls, design: Design, timeline: Timeline) -> "Mesh":
        """Steps that end at every jump of a formula, and are shorter where moves are dense."""
        observations, time = timeline.observations, timeline.sample.rows.time
        start, end = time[timeline.opening_row], time[timeline.closing_row]
        moves = np.r_[time.min(), end[observations.start != observations.end], time.max()]
        marks = np.unique(np.quantile(moves, np.linspace(0, 1, 21)))
        pace = np.searchsorted(np.sort(moves), marks) / len(moves) + marks / (np.ptp(marks) or 1)
        low, high = np.interp(start, marks, pace), np.interp(end, marks, pace)
        inner = np.maximum(np.ceil((high - low) * _FIRST_STEPS / 2).astype(np.intp) - 1, 0)
        owner = np.repeat(np.arange(len(observations)), inner)
        share = ranges(np.ones_like(inner), inner) / (inner + 1)[owner]
        cuts = np.interp(low[owner] + share * (high - low)[owner], pace, marks)
        known = (component.jumps(timeline) for component in design.specification.components)
        marks_of = zip((owner, cuts), formula_jumps(design, timeline), *known, strict=True)
        return cls.between(start, end, *map(np.concatenate, marks_of))

    @classmethod
    def between(cls, start: Floats, end: Floats, owner: Ints, cuts: Floats) -> "Mesh":
        """Intervals, cut at some times of their own."""
        sliver = _SLIVER * (end.max() - start.min())
        inside = (cuts > start[owner] + sliver) & (cuts < end[owner] - sliver)
        interval, left = np.r_[np.arange(len(start)), owner[inside]], np.r_[start, cuts[inside]]
        order = np.lexsort((left, interval))
        interval, left = interval[order], left[order]
        right = np.where(np.diff(interval, append=-1) != 0, end[interval], np.roll(left, -1))
        return cls(interval, left, right).take(right > left)

    def take(self, steps: Bools) -> "Mesh":
        return Mesh(self.interval[steps], self.left[steps], self.right[steps])

    def within(self, intervals: Ints) -> tuple["Mesh", Ints]:
        """The mesh of some intervals, numbered afresh, and where its steps lie in this one."""
        first = np.searchsorted(self.interval, intervals)
        counts = np.searchsorted(self.interval, intervals, side="right") - first
        steps, owner = ranges(first, counts), np.repeat(np.arange(len(intervals)), counts)
        return Mesh(owner, self.left[steps], self.right[steps]), steps

    def halved(self, steps: Bools | bool = True) -> "Mesh":
        copies = np.broadcast_to(1 + np.asarray(steps), self.left.shape)
        interval, left, right = (np.repeat(values, copies) for values in vars(self).values())
        second = (np.cumsum(copies) - 1)[copies == 2]
        left[second] = right[second - 1] = (left[second] + right[second]) / 2
        return Mesh(interval, left, right)

    def halves(self, timeline: Timeline) -> tuple[Ints, Ints]:
        """The count of each interval's pieces, and the first piece of each step."""
        kind = timeline.observations.kind
        steps = np.bincount(self.interval, minlength=len(timeline.observations))
        closing = (kind == Kind.DATED) | (kind == Kind.EXACT) | (steps == 0)
        before = np.cumsum(closing) - closing
        return 2 * steps + closing, 2 * np.arange(len(self.left)) + before[self.interval]

    def laid_on(self, timeline: Timeline) -> Timeline:
        """Two pieces for each step, and one of no length for the rates at a closing jump."""
        counts, first = self.halves(timeline)
        if counts.sum() > MAX_PIECES:
            raise ModelError(
                f"The exact likelihood needs {counts.sum():,} pieces of time here, and the limit "
                f"is {MAX_PIECES:,}. Use a smaller k, fewer subjects, or a numeric grid."
            )
        end = np.repeat(timeline.sample.rows.time[timeline.closing_row], counts)
        time, length, whole = end.copy(), np.zeros(len(end)), self.right - self.left
        for half, node in enumerate(NODES):
            time[first + half], length[first + half] = self.left + node * whole, whole / 2
            end[first + half] = self.right - (1 - half) * whole / 2
        # The rates of a first row are never used, and may be infinite at its own time.
        opening = (np.cumsum(counts) - 1)[timeline.observations.kind == Kind.OPENING]
        time[opening] = time[np.minimum(opening + 1, len(time) - 1)]
        observations = replace(
            timeline.observations, pieces=counts, length=length, time=time, magnus=True
        )
        return replace(timeline, observations=observations, piece_end=end)


def formula_jumps(design: Design, timeline: Timeline) -> tuple[Ints, Floats]:
    """The intervals in which a rate's formula jumps, and when, by repeated bisection."""
    sample, moving = timeline.sample, timeline.sample.moving
    jumping = [
        expression
        for basis in design.bases_of(design.intensities)
        for expression in basis.expressions
        if may_jump(expression) and moving & set(expression["variables"])
        if set(expression["variables"]) <= set(sample.columns)
    ]
    names = {name for expression in jumping for name in expression["variables"]}
    owner = np.arange(len(timeline.observations) if jumping else 0)
    low, high = (
        sample.rows.time[rows[owner]] for rows in (timeline.opening_row, timeline.closing_row)
    )
    for _ in range(_SEARCH_ROUNDS):
        if not len(owner):
            break
        times = np.linspace(low, high, _BRACKET + 1, axis=1)
        columns = sample.at(np.repeat(timeline.opening_row[owner], _BRACKET + 1), times.ravel())
        data = {name: design.variables[name].for_r(columns[name]) for name in names}
        values = rbridge.call("step_values", columns=jumping, data=data).reshape(*times.shape, -1)
        which, part = np.nonzero((values[:, 1:] != values[:, :-1]).any(axis=2))
        owner, low, high = owner[which], times[which, part], times[which, part + 1]
        if len(owner) * _BRACKET > MAX_PIECES:
            raise ModelError("A formula jumps too often in time for the exact likelihood.")
    return owner, (low + high) / 2
