"""The visits that the dead would have had, drawn from those that the others did have."""

from dataclasses import replace

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.data.rows import Rows
from pymsmgam.data.sample import Sample
from pymsmgam.diagnostics.survival import product_limit
from pymsmgam.simulation.schedule import Schedule

_SLACK = 1e-9
_MOST_ADDED_VISITS = 2000


class _Waits:
    """The Kaplan-Meier distribution of a wait that death can cut short."""

    def __init__(self, lengths: Floats, complete: Bools) -> None:
        before, ones = np.full(len(lengths), -np.inf), np.ones(len(lengths))
        self._times, _, self._survival, _ = product_limit(before, lengths, complete, ones)

    def draw(self, at_least: Floats, rng: np.random.Generator) -> Floats:
        if not len(self._times):
            return at_least
        left = np.r_[1, self._survival][np.searchsorted(self._times, at_least)]
        place = np.searchsorted(-self._survival, -left * rng.random(len(at_least)))
        return np.maximum(self._times[np.minimum(place, len(self._times) - 1)], at_least)


class Attendance:
    """The gaps between visits in each period, and the lengths of follow-up."""

    def __init__(self, sample: Sample, ended: Bools, cuts: Floats) -> None:
        """``ended`` marks the rows that are in a final state."""
        self._sample, self._ended, self._cuts = sample, ended, cuts
        rows = sample.rows
        self._dated = rows.has_state(sample.exact_death) & ~rows.exact & ~rows.first
        panel, begin = ~rows.first & ~rows.exact, np.roll(rows.time, 1)
        period = np.searchsorted(cuts, begin, side="right")
        self._gaps = []
        for number in range(len(cuts) + 1):
            chosen = panel & (period == number)
            chosen = chosen if (chosen & ~self._dated).any() else panel
            self._gaps.append(_Waits((rows.time - begin)[chosen], ~self._dated[chosen]))

    def deaths_at_visits(self, rng: np.random.Generator) -> Sample:
        """The sample as if each dated death had been learnt of at the next visit."""
        rows, time = self._sample.rows, self._sample.rows.time.copy()
        begin = np.roll(time, 1)[self._dated]
        visit = self._next(begin, time[self._dated] - begin, rng)
        time[self._dated] = np.clip(visit, time[self._dated], time.max())
        time[self._dated] = np.maximum(time[self._dated], np.nextafter(begin, np.inf))
        columns = self._sample.at(np.arange(len(rows)), time)
        return replace(self._sample, rows=replace(rows, time=time), columns=columns, exact_death=())

    def completed(self, rng: np.random.Generator) -> tuple[Schedule, Ints]:
        """Everyone's full schedule, and the row of the sample that each visit copies."""
        rows: Rows = self.deaths_at_visits(rng).rows
        entry, last = rows.time[rows.first], np.flatnonzero(rows.last)
        dead = self._ended[last]
        follow_up = _Waits(self._sample.rows.time[last] - entry, ~dead)
        row, time = last[dead], rows.time[last[dead]]
        end = entry[dead] + follow_up.draw(time - entry[dead], rng)
        end = (
            np.minimum(end, rows.time.max())
            if (~dead).any()
            else np.full(len(row), rows.time.max())
        )
        sources, times = [np.arange(len(rows))], [rows.time]
        for _ in range(_MOST_ADDED_VISITS):
            following = np.where(rows.exact[row], end, self._next(time, np.zeros(len(time)), rng))
            going = (following > time) & (following <= end + _SLACK * np.ptp(rows.time))
            if not going.any():
                break
            row, time, end = row[going], following[going], end[going]
            sources.append(row)
            times.append(time)
        source, time = np.concatenate(sources), np.concatenate(times)
        order = np.lexsort((time, source))
        source, time = source[order], time[order]
        return Schedule((np.cumsum(rows.first) - 1)[source], time, rows.exact[source]), source

    def _next(self, begin: Floats, at_least: Floats, rng: np.random.Generator) -> Floats:
        period, gap = np.searchsorted(self._cuts, begin, side="right"), np.empty(len(begin))
        for number, waits in enumerate(self._gaps):
            gap[period == number] = waits.draw(at_least[period == number], rng)
        return begin + gap
