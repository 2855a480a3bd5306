"""A clock for each profile, so that those whose rates jump at different times share one mesh.

If time is t(u), the forward equations in u are those in t with each length multiplied by the
pace t'(u). Each clock runs straight between knots, and reaches its profile's jumps at knots.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.prediction.profiles import Profiles

_BRIEF = 1e-9

OwnSteps: TypeAlias = Callable[[Profiles], tuple[Ints, Floats]]
"""From profiles to the jumps of their rates: whose each is, and its time."""


@dataclass(frozen=True)
class Dials:
    """The clocks of some profiles. Before the first knot they all keep the common time."""

    knots: Floats
    times: Floats  # (knots, profiles)

    def read(self, at: Floats) -> tuple[Floats, Floats]:
        """The time and the pace of each, of shape (at, profiles)."""
        knots, times = self.knots, self.times
        piece = np.clip(np.searchsorted(knots, at, side="right") - 1, 0, len(knots) - 2)
        pace = (np.diff(times, axis=0) / np.diff(knots)[:, None])[piece]
        pace[at < knots[0]] = 1
        read = times[piece] + (at - knots[piece])[:, None] * pace
        read[at == knots[-1]] = knots[-1]
        return read, pace

    def since(self, at: Floats, earlier_by: Floats) -> Floats:
        """The time that passes on each between two common times."""
        now, pace = self.read(at)
        is_brief = earlier_by < _BRIEF * np.ptp(self.knots)  # a difference would lose its digits
        passed = now - self.read(at - earlier_by)[0]
        return np.where(is_brief[:, None], pace * earlier_by[:, None], passed)


@dataclass(frozen=True)
class Clocks:
    marks: Floats  # times on which all the clocks agree
    pieces: Ints  # between each mark and the next
    own_steps: OwnSteps

    @classmethod
    def of(cls, profiles: Profiles, marks: Floats, own_steps: OwnSteps) -> "Clocks":
        """The last jump is a mark too, so that no clock strays far over a long horizon."""
        latest = own_steps(profiles)[1].max(initial=marks.min())
        marks = np.unique(np.r_[marks, np.clip(latest, marks.min(), marks.max())])
        counts = _by_stretch(profiles, marks, own_steps)[0]
        return cls(marks, counts.max(axis=1) + 1, own_steps)

    @property
    def knots(self) -> Floats:
        stretches = zip(self.marks[:-1], self.marks[1:], self.pieces, strict=True)
        inner = [np.linspace(low, high, n, endpoint=False) for low, high, n in stretches]
        return np.concatenate([*inner, self.marks[-1:]])

    def of_profiles(self, profiles: Profiles) -> "Dials":
        return Dials(self.knots, self._at_knots(profiles))

    def _at_knots(self, profiles: Profiles) -> Floats:
        """A profile with knots to spare spreads them evenly after its last jump in a stretch."""
        counts, stretch, owner, time = _by_stretch(profiles, self.marks, self.own_steps)
        everyone, rows = np.arange(profiles.count), []
        for k, pieces in enumerate(self.pieces.tolist()):
            times, here = np.full((pieces, profiles.count), self.marks[k]), stretch == k
            before = np.cumsum(counts[k]) - counts[k]
            times[1 + np.arange(here.sum()) - before[owner[here]], owner[here]] = time[here]
            last, spare = times[counts[k], everyone], np.arange(pieces)[:, None] - counts[k]
            evenly = last + (self.marks[k + 1] - last) * spare / (pieces - counts[k])
            rows.append(np.where(spare > 0, evenly, times))
        return np.vstack([*rows, np.full(profiles.count, self.marks[-1])])


def _by_stretch(
    profiles: Profiles, marks: Floats, own_steps: OwnSteps
) -> tuple[Ints, Ints, Ints, Floats]:
    """Jumps between marks: counts (stretches, profiles), and each one's stretch, owner and time."""
    owner, time = own_steps(profiles)
    inside = np.flatnonzero((marks[0] < time) & (time < marks[-1]) & ~np.isin(time, marks))
    inside = inside[np.lexsort((time[inside], owner[inside]))]
    owner, time = owner[inside], time[inside]
    stretch = np.searchsorted(marks, time) - 1
    counts = np.zeros((len(marks) - 1, profiles.count), dtype=np.intp)
    np.add.at(counts, (stretch, owner), 1)
    return counts, stretch, owner, time
