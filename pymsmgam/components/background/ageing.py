"""Predictions in which a life table's rate steps up at each birthday and new year."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.components.background.arguments import LifeTable
from pymsmgam.components.stay.formulas import semi_markov
from pymsmgam.prediction import extrapolation
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.problem import Problem, Solver


@dataclass(frozen=True)
class Ageing:
    """A `Solver` that wraps another. Profiles whose steps fall together are solved together."""

    table: LifeTable
    # From some profiles' values, and a span for each, the profiles and times of the steps.
    changes: Callable[[Mapping[str, Floats], Floats, Floats], tuple[Ints, Floats]]
    inner: Solver

    def __call__(self, problem: Problem) -> Floats:
        batch, horizon, states = problem.batch, problem.horizon, problem.graph.n_states
        count = batch.shape[0]
        spans = np.full(count, horizon.start), np.full(count, np.inf)
        sides = filter(None, (batch.profiles, batch.profiles.other))
        owner, times = map(
            np.concatenate, zip(*(self.changes(side.values, *spans) for side in sides), strict=True)
        )
        year, phases = self.table._per_year, []
        for profile in range(count):
            phases.append(
                np.unique(np.round(times[owner == profile] / year, 8) % 1).round(8).tobytes()
            )
        results = np.empty((len(horizon.ends), states, states, *batch.shape))
        for phase in dict.fromkeys(phases):
            alike = np.array([x == phase for x in phases])
            steps = np.unique(times[alike[owner]])
            steps = steps[np.diff(steps, prepend=-np.inf) > 1e-9 * year]
            for ends in filter(np.any, (~problem.endless, problem.endless)):
                some = replace(batch, profiles=batch.profiles.take(alike))
                part = replace(
                    problem,
                    batch=some,
                    horizon=replace(horizon, ends=horizon.ends[ends]),
                    steps=steps,
                )
                solved = self._for_ever(part) if part.endless.any() else self.inner(part)
                for end, values in zip(np.flatnonzero(ends), solved, strict=True):
                    results[end][:, :, alike] = values
        return results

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
        last = max(hold, problem.steps.max(initial=hold))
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
