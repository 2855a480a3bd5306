"""Some intervals, laid out so that all of them can be crossed at once, step by step.

A *step* is one piece with constant rates or, in the exact likelihood, the two halves of a
fourth-order step. Arrays of steps hold every interval's first step, then every second step, and so
on. Arrays of pieces hold the first halves of all steps, then the second halves. Log rates are given
at *nodes*: one for each piece, then one for each interval that may end in a jump.
"""

from itertools import pairwise

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.likelihood.channels import Routes
from pymsmgam.likelihood.observations import Kind, Observations, Runs, width
from pymsmgam.likelihood.predictors import Predictors

_MOST_EXPOSURE = 1e12  # a faster rate is instantaneous to working precision


class Intervals:
    """What stays fixed during a fit."""

    def __init__(
        self,
        observations: Observations,
        rates: Predictors,
        index: Ints,
        method: str,
        every_state: bool = False,
    ) -> None:
        """Unless ``every_state`` is wanted, absorbing states that no row can find are left out."""
        self.graph, self.channels, self.method = observations.graph, observations.channels, method
        self.may_remain, may_jump = observations.closing(index)
        self.jumping = np.flatnonzero(may_jump.any(axis=0))
        self.may_jump = may_jump[:, self.jumping]
        self.signalled = observations.signal[index] > 0
        found = (observations.emission.take(index).possible & self.may_remain).any(axis=1)
        self.living = np.flatnonzero(~self.graph.absorbing)
        self.states = np.flatnonzero(~self.graph.absorbing | found | every_state)
        self.routes = Routes(self.channels, self.states)

        self.halves = 1 + observations.magnus
        first = observations.first_piece[index]
        last = first + observations.pieces[index] - 1
        # An interval of no length gets one step, whose halves are both its only piece.
        steps = np.maximum(observations.pieces[index] // self.halves, 1)
        runs = Runs.of(np.zeros_like(steps), steps)
        self.positions, self.steps = runs.steps, len(runs.members)
        self.whole = self.halves == len(self.positions) == 1  # every interval is one piece
        self._order, self._rank = runs.order, np.argsort(runs.order)
        self._in_order = bool((np.diff(runs.order) > 0).all())
        self.last_step = np.array([x.start for x in self.positions])[steps - 1] + self._rank
        self.neighbours = [
            (slice(earlier.start, earlier.start + width(later).stop), later)
            for earlier, later in pairwise(self.positions)
        ]

        owner = np.concatenate([runs.order[width(position)] for position in self.positions])
        self.step_number = (np.cumsum(steps) - steps)[owner] + runs.members  # in order of time
        early = first[owner] + self.halves * runs.members
        pieces = np.concatenate([early, np.minimum(early + 1, last[owner])][: self.halves])
        self.nodes = rates.take(np.r_[pieces, last[self.jumping]])
        self.length = observations.length[pieces]
        self.ceiling = float(np.log(_MOST_EXPOSURE / (self.length.max() or 1.0)))
        of_piece = np.tile(index[owner], self.halves)
        self.stay = np.isin(observations.kind[of_piece], (Kind.EXACT, Kind.OPENING))
        self.watched = observations.watched[of_piece]

    def longest_first(self, values: Floats) -> Floats:
        """Put a last axis of intervals in the order of their first steps."""
        return values if self._in_order else values.take(self._order, axis=-1)

    def as_given(self, values: Floats) -> Floats:
        """The reverse of `longest_first`."""
        return values if self._in_order else values.take(self._rank, axis=-1)

    def sum_steps(self, values: Floats) -> Floats:
        """From rows of values for each step, their sums for each interval. Overwrites its input."""
        for position in self.positions[1:]:
            values[:, width(position)] += values[:, position]
        return self.as_given(values[:, self.positions[0]])

    def sum_pieces(self, values: Floats) -> Floats:
        return self.sum_steps(values.reshape(len(values), self.halves, -1).sum(axis=1))
