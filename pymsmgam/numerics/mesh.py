"""The steps that some intervals of time are cut into, for likelihoods and predictions alike."""

from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Bools, Floats, Ints

_SLIVER = 1e-10  # of the range of time: a cut this near to an interval's end is left out


def ranges(firsts: Ints, counts: Ints) -> Ints:
    """Several runs of consecutive numbers, end to end."""
    return np.repeat(firsts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


@dataclass(frozen=True)
class Mesh:
    """Steps in order of interval and time. An interval of no length has none."""

    interval: Ints
    left: Floats
    right: Floats

    def __len__(self) -> int:
        return len(self.left)

    @classmethod
    def across(cls, edges: Floats) -> "Mesh":
        """One interval, with steps between some increasing times."""
        return cls(np.zeros(len(edges) - 1, dtype=np.intp), edges[:-1], edges[1:])

    @classmethod
    def between(cls, start: Floats, end: Floats, owner: Ints, cuts: Floats) -> "Mesh":
        """Several intervals. Each of the ``cuts`` divides the interval that is its ``owner``."""
        sliver = _SLIVER * (end.max() - start.min())
        inside = (cuts > start[owner] + sliver) & (cuts < end[owner] - sliver)
        interval, left = np.r_[np.arange(len(start)), owner[inside]], np.r_[start, cuts[inside]]
        order = np.lexsort((left, interval))
        interval, left = interval[order], left[order]
        right = np.where(np.diff(interval, append=-1) != 0, end[interval], np.roll(left, -1))
        return cls(interval, left, right).take(right > left)

    @property
    def length(self) -> Floats:
        return self.right - self.left

    def take(self, steps: Bools) -> "Mesh":
        return Mesh(self.interval[steps], self.left[steps], self.right[steps])

    def within(self, intervals: Ints) -> tuple["Mesh", Ints]:
        """The mesh of some intervals, numbered afresh, and where its steps lie in this one."""
        first = np.searchsorted(self.interval, intervals)
        counts = np.searchsorted(self.interval, intervals, side="right") - first
        steps, owner = ranges(first, counts), np.repeat(np.arange(len(intervals)), counts)
        return Mesh(owner, self.left[steps], self.right[steps]), steps

    def divided(self, parts: Ints) -> "Mesh":
        """With each step cut into some number of equal parts."""
        step = np.repeat(np.arange(len(self)), parts)
        place = ranges(np.zeros_like(parts), parts)
        left = self.left[step] + place * (self.length / parts)[step]
        right = np.where(place + 1 == parts[step], self.right[step], np.roll(left, -1))
        return Mesh(self.interval[step], left, right)

    def halved(self, steps: Bools | bool = True) -> "Mesh":
        return self.divided(np.ones(len(self), dtype=np.intp) + steps)
