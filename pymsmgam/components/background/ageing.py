"""Predictions in which a life table's rate steps up at each birthday and new year."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.components.background.arguments import LifeTable
from pymsmgam.components.stay.formulas import semi_markov
from pymsmgam.prediction import extrapolation
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.problem import Problem, Solver
from pymsmgam.prediction.profiles import Profiles

OLDEST = 125  # years
_FEW, _WIDE = 16, 4000  # profiles, and profiles times draws, that are worth a mesh of their own
_AT_ONCE = 128  # profiles on clocks; fewer for the draws of a stay's equations


@dataclass(frozen=True)
class Ageing:
    """A `Solver` that wraps another.

    Many profiles whose steps fall together are solved on one mesh. The others each get a clock on
    which they do.
    """

    table: LifeTable
    # From some profiles' values, and a span for each, the profiles and times of the steps.
    changes: Callable[[Mapping[str, Floats], Floats, Floats], tuple[Ints, Floats]]
    inner: Solver

    def __call__(self, problem: Problem) -> Floats:
        batch, horizon, states = problem.batch, problem.horizon, problem.graph.n_states
        results = np.empty((len(horizon.ends), states, states, *batch.shape))
        for rows, group in self._groups(problem):
            for ends in filter(np.any, (~problem.endless, problem.endless)):
                part = replace(group, horizon=replace(horizon, ends=horizon.ends[ends]))
                solved = self._for_ever(part) if part.endless.any() else self.inner(part)
                for end, values in zip(np.flatnonzero(ends), solved, strict=True):
                    results[end][:, :, rows] = values
        return results

    def _groups(self, problem: Problem) -> Iterator[tuple[Ints, Problem]]:
        """Profiles that can be solved at once, and their problem."""
        batch, start, year = problem.batch, problem.horizon.start, self.table._per_year
        own_steps = partial(self._steps, start)
        owner, times = own_steps(batch.profiles)
        order = np.argsort(owner, kind="stable")
        each = np.split(times[order], np.searchsorted(owner[order], range(1, batch.shape[0])))
        alike: dict[bytes, list[int]] = {}
        for profile, steps in enumerate(each):
            phase = np.unique(np.round(steps / year, 8) % 1).round(8).tobytes()
            alike.setdefault(phase, []).append(profile)

        def of(rows: Ints, **changes: Any) -> tuple[Ints, Problem]:
            some = replace(batch, profiles=batch.profiles.take(rows))
            return rows, replace(problem, batch=some, **changes)

        if problem.horizon.step is not None:  # frozen rates change only on their grid
            cells = np.ceil(
                (times.max(initial=start, keepdims=True) - start) / problem.horizon.step
            )
            yield of(np.arange(batch.shape[0]), steps=start + (cells + 1) * problem.horizon.step)
            return
        # The value of each spell of a reward by the stay needs one clock for all.
        has_clocks = len(alike) > 1 and not (problem.rewards and problem.rewards.run_on("stay"))
        few: list[int] = []
        for rows in alike.values():
            if has_clocks and len(rows) < _FEW and len(rows) * batch.shape[1] < _WIDE:
                few += rows
                continue
            steps = np.unique(np.concatenate([each[row] for row in rows]))
            yield of(np.array(rows), steps=steps[np.diff(steps, prepend=-np.inf) > 1e-9 * year])
        few.sort(key=lambda row: len(each[row]))  # those of an age need much the same mesh
        size = _FEW if batch.design.stay and batch.shape[1] > 1 else _AT_ONCE
        for first in range(0, len(few), size):
            yield of(np.array(few[first : first + size]), own_steps=own_steps)

    def _steps(self, start: float, profiles: Profiles) -> tuple[Ints, Floats]:
        spans = np.full(profiles.count, start), np.full(profiles.count, np.inf)
        sides = [self.changes(x.values, *spans) for x in (profiles, profiles.other) if x]
        return np.concatenate([x[0] for x in sides]), np.concatenate([x[1] for x in sides])

    def _for_ever(self, problem: Problem) -> Floats:
        """The fitted terms are held as usual, and the whole rate only when the table ends."""
        batch, design, horizon = problem.batch, problem.batch.design, problem.horizon
        hold, held = replace(problem, steps=np.empty(0)).hold, {}
        if design.stay:
            held[design.stay] = max(
                design.ranges[design.stay][1], (horizon.hold_from or horizon.start) - horizon.start
            )
        fitted = {
            name
            for s in design.slots_of(design.rates)
            if not s.block.known
            for name in s.basis.variables
        }
        if fitted & {design.time, *batch.profiles.moving} and "the tail" not in batch.notes.found:
            to_hold = replace(horizon, ends=np.array([hold]))
            p = self.inner(
                replace(
                    problem,
                    batch=batch.estimate,
                    horizon=to_hold,
                    output="probability",
                    rewards=None,
                )
            )
            left = p[:, :, ~problem.graph.absorbing].sum(axis=2).max()
            if left > extrapolation.TAIL_THAT_MATTERS:
                beyond = f"{design.time} = {hold:g}, apart from the life table's"
                extrapolation.note_tail(problem, beyond, f"Up to {left:.1%} are still alive then.")
        own = problem.own_steps(batch.profiles)[1] if problem.own_steps else ()
        last = float(np.r_[hold, problem.steps, own].max())
        if problem.rewards is not None and problem.rewards.run_on("time"):
            # They are held too, and from when must not depend on who else is asked about.
            last = max(last, horizon.start + OLDEST * self.table._per_year)
        notes, batch = (
            batch.notes,
            replace(
                batch, held={**held, design.time: hold, **batch.held}, at_risk=None, notes=Notes()
            ),
        )
        whole = replace(horizon, hold_from=last)
        solved = self.inner(
            replace(problem, batch=batch, horizon=whole, steps=np.r_[problem.steps, hold])
        )
        for topic, note in batch.notes.found.items():  # a table's last band is meant to be open
            if topic != "the tail" or semi_markov(design.specification).any():
                notes.add(topic, *note)
        return solved
