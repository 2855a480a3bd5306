"""Visits that subjects seek, at a rate that depends on their true state and their last visit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.data.columns import changes
from pymsmgam.errors import ModelError
from pymsmgam.numerics.graph import Graph
from pymsmgam.numerics.paths import Jumps, advance
from pymsmgam.simulation.schedule import Schedule, Sought

_WAITING = Graph(2, ((0, 1),))
_TOLERANCE = 1e-6
_MOST_VISITS = 20_000  # of one subject


@dataclass(frozen=True)
class Seeker:
    """Both functions take times, subjects and true states."""

    rate: Callable[
        [Floats, Ints, Ints, Floats, Ints], Floats
    ]  # then the time since a visit, and its reading
    read: Callable[[Floats, Ints, Ints], Ints] = lambda _time, _who, state: state

    def __call__(
        self,
        schedule: Schedule,
        start: Ints,
        jumps: Jumps,
        absorbing: Bools,
        dated: Bools,
        rng: np.random.Generator,
    ) -> Sought:
        """Along true paths. Each subject waits until their next jump or planned row."""
        subject, time = np.r_[schedule.subject, jumps.subject], np.r_[schedule.time, jumps.time]
        order = np.lexsort((time, subject))
        entered = np.r_[0 * schedule.subject - 1, jumps.state][order]
        subject, time = np.r_[subject[order], -1], time[order]
        who, mark = np.arange(len(start)), np.flatnonzero(changes(subject))[:-1] + 1
        now, visited, state = time[mark - 1], time[mark - 1], start.copy()
        planned, found = np.full(len(schedule.time), -1), [(who[:0], now[:0], who[:0])]
        planned[schedule.first] = seen = self.read(now, who, state).copy()

        def rates(at: Floats, i: Ints, _state: Ints, _stay: Floats) -> Floats:
            return self.rate(at, i, state[i], np.maximum(at - visited[i], 0), seen[i])[None]

        for _ in range(_MOST_VISITS):
            if not len(who := who[(subject[mark[who]] == who) & ~absorbing[state[who]]]):
                comers, when, readings = map(np.concatenate, zip(*found, strict=True))
                return Sought(comers, when, readings, planned)
            came, until = np.zeros(len(who), dtype=np.intp), time[mark[who]]
            visits = advance(
                _WAITING, rates, came, who, now[who], until, np.ptp(time) / 16, _TOLERANCE, rng
            )
            now[who], comers, rest = until, who[visits.subject], who[came == 0]
            now[comers] = visits.time
            new = entered[mark[rest]]
            met = np.r_[comers, rest[(new < 0) | (new == state[rest]) | dated[new]]]
            state[rest[new >= 0]] = new[new >= 0]
            if len(met):
                visited[met], seen[met] = now[met], self.read(now[met], met, state[met])
            found.append((comers, visits.time, seen[comers]))
            planned[order[mark[rest[new < 0]]]] = seen[rest[new < 0]]
            mark[rest] += 1
        raise ModelError(
            f"A subject would seek over {_MOST_VISITS:,} visits. Check the unit of time of the "
            "visit rates."
        )
