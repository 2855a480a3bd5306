"""The simulator: true paths from any rates, and the rows that a schedule records of them.

Each stay ends where its cumulative exit rate reaches an exponential draw (Beyersmann and others,
2009, Statistics in Medicine 28:956).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Bools, Floats, Ints, Label
from pymsmgam.data.columns import changes
from pymsmgam.design.specification import Specification
from pymsmgam.errors import ModelError
from pymsmgam.likelihood.observations import Runs, width
from pymsmgam.numerics.paths import Jumps, SegmentRates, advance
from pymsmgam.simulation.attendance import Seeker
from pymsmgam.simulation.schedule import Recorded, Schedule, record

TOLERANCE = 1e-8
_STEPS_AT_LEAST = 16


@dataclass(frozen=True)
class Legs:
    """Stretches of follow-up, in order of subject and time, within which the rates are smooth."""

    subject: Ints
    start: Floats
    end: Floats
    longest_step: float = np.inf
    steady: bool = False  # the rates are constant within each

    @classmethod
    def whole(cls, schedule: Schedule) -> "Legs":
        """One for each subject."""
        start, end = schedule.time[schedule.first], schedule.time[schedule.last]
        return cls(np.arange(len(start)), start, end, float((end - start).max()) / _STEPS_AT_LEAST)


def follow(
    specification: Specification,
    rates: SegmentRates,
    schedule: Schedule,
    legs: Legs,
    start: Ints,
    dated: Sequence[Label],
    rng: np.random.Generator,
    stay: Floats | None = None,
    tolerance: float = TOLERANCE,
    seeker: Seeker | None = None,
) -> Recorded:
    """``rates`` is asked by leg. ``stay``, at the first visit, is given if they depend on it."""
    if not 1e-13 <= tolerance <= 1e-2:
        raise ModelError(f"tolerance must be between 1e-13 and 0.01, not {tolerance!r}.")
    runs = Runs.starting_at(changes(legs.subject))
    who = legs.subject[runs.members[runs.steps[0]]]
    state, moves = start[who], []
    entered = None if stay is None else (schedule.time[schedule.first] - stay)[who]
    for step in runs.steps:
        leg, going = runs.members[step], width(step)
        span = leg, legs.start[leg], legs.end[leg], legs.longest_step, tolerance, rng
        clock = None if entered is None else entered[going]
        try:
            jumps = advance(specification.graph, rates, state[going], *span, clock, legs.steady)
        except OverflowError:
            raise ModelError(
                "The intensities make too many jumps, or vary too fast, to simulate. Check that "
                "they are in the same unit of time as the visits."
            ) from None
        moves.append((who[jumps.subject], jumps.time, jumps.state))
    jumps, states = Jumps(*map(np.concatenate, zip(*moves, strict=True))), specification.states
    timed = among(states, dated)
    sought = (
        seeker(schedule, start, jumps, specification.graph.absorbing, timed, rng)
        if seeker
        else None
    )
    return record(schedule, start, jumps, among(states, specification.final), timed, sought)


def among(states: Sequence[Label], chosen: Sequence[Label]) -> Bools:
    return np.array([state in chosen for state in states])
