"""Carrying state probabilities across intervals, whatever their kind and number of pieces."""

from functools import cached_property

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.likelihood.observations import Kind, Observations, Runs, width
from pymsmgam.likelihood.predictors import Predictors
from pymsmgam.numerics.graph import multiply, pull, push
from pymsmgam.numerics.magnus import HalfSteps
from pymsmgam.numerics.propagator import Propagator

_MOST_EXPOSURE = 1e12  # a faster rate is instantaneous to working precision


class Intervals:
    """Some intervals with their pieces and features: what stays fixed during a fit."""

    def __init__(
        self, observations: Observations, rates: Predictors, index: Ints, method: str
    ) -> None:
        self.graph, self.channels, self.method = observations.graph, observations.channels, method
        counts, kind = observations.pieces[index], observations.kind[index]
        self.runs = Runs.of(observations.first_piece[index], counts)
        self.whole = len(self.runs.steps) == 1  # every interval is one piece
        self.predictors = rates.take(self.runs.members)
        self.length = observations.length[self.runs.members]
        self.ceiling = np.log(_MOST_EXPOSURE / (self.length.max() or 1.0))
        self.rank = np.argsort(self.runs.order)  # each interval's place among the runs
        self.last = np.array([step.start for step in self.runs.steps])[counts - 1] + self.rank
        stay = np.isin(kind, (Kind.EXACT, Kind.OPENING))[self.runs.order]
        self.stay = np.concatenate([stay[width(step)] for step in self.runs.steps])
        watched = observations.watched[index][self.runs.order]
        self.watched = np.concatenate([watched[width(step)] for step in self.runs.steps])
        self.may_remain, self.may_jump = observations.closing(index)
        self.signalled = observations.signal[index] > 0
        # The pieces that are the two halves of each fourth-order step.
        seconds = self.runs.steps[1::2] if observations.magnus else []
        halves = [
            (
                np.arange(first.start, first.stop)[width(second)],
                np.arange(second.start, second.stop),
            )
            for first, second in zip(self.runs.steps[::2], seconds, strict=False)
        ]
        both = np.hstack([np.empty((2, 0), dtype=np.intp), *halves])
        self.early: Ints = both[0]
        self.late: Ints = both[1]

    @cached_property
    def owner(self) -> Ints:
        """The interval of each piece."""
        return np.concatenate([self.runs.order[width(step)] for step in self.runs.steps])

    def at(self, log_rates: Floats) -> "TransitionMatrices":
        """``log_rates`` are those at the pieces' times, and are overwritten."""
        if not len(self.early):
            return TransitionMatrices(self, log_rates)
        halves = HalfSteps(log_rates.take(self.early, axis=1), log_rates.take(self.late, axis=1))
        for row, first, second in zip(log_rates, halves.first, halves.second, strict=True):
            row[self.early], row[self.late] = first, second
        return TransitionMatrices(self, log_rates, halves)

    def sum_pieces(self, values: Floats) -> Floats:
        """From a value for each piece to their sum for each interval. May overwrite its input."""
        if self.whole:
            return values
        for step in self.runs.steps[1:]:
            values[:, width(step)] += values[:, step]
        return values.take(self.rank, axis=1)


class TransitionMatrices:
    """The matrices of some intervals at given rates: their pieces, then any closing jump."""

    def __init__(
        self, intervals: Intervals, log_rates: Floats, halves: HalfSteps | None = None
    ) -> None:
        self._of, self.log_rates, self.halves = intervals, log_rates, halves
        self.rates = rates = np.exp(np.minimum(log_rates, intervals.ceiling))
        closing = rates if intervals.whole else rates.take(intervals.last, axis=1)
        self._jumps = closing * intervals.may_jump

    @cached_property
    def _pieces(self) -> Propagator:
        of = self._of
        return of.channels.propagator(self.rates, of.length, of.method, of.stay, of.watched)

    @cached_property
    def piece_matrices(self) -> Floats:
        return self._pieces.matrices()

    @cached_property
    def late_shares(self) -> tuple[Floats, Floats]:
        assert self.halves is not None
        return self.halves.late_shares

    def probabilities(self) -> Floats:
        """P over each interval, up to the instant before its closing row."""
        steps = self._of.runs.steps
        product = self.piece_matrices[:, :, steps[0]].copy()
        for step in steps[1:]:
            going = product[:, :, width(step)]
            going[:] = multiply(going, self.piece_matrices[:, :, step])
        return product if self._of.whole else product.take(self._of.rank, axis=2)

    def matrices(self) -> Floats:
        """The likelihood of each end state (column) from each start state (row)."""
        probabilities = self.probabilities()
        matrices = probabilities * self._of.may_remain
        for jump, (i, j) in zip(self._jumps, self._of.graph.edges, strict=True):
            matrices[:, j] += probabilities[:, i] * jump
        return matrices

    def sensitivity(self, before: Floats, emission: Floats) -> tuple[Floats, Floats]:
        """``before @ matrices() @ seen``, and its gradient in the log rates given to `at`."""
        value, gradient = self.by_piece(
            *self.around_pieces(before, self.closing(emission)), emission
        )
        return value, self.at_nodes(gradient)

    def closing(self, emission: Floats) -> Floats:
        """The likelihood of the closing row, from each state in the instant before it."""
        graph = self._of.graph
        return self._of.may_remain * emission + graph.leaving @ (
            self._jumps * emission[graph.target]
        )

    def by_piece(self, left: Floats, right: Floats, emission: Floats) -> tuple[Floats, Floats]:
        """`sensitivity` in each piece's own log rates, given the vectors on either side of it."""
        of, graph = self._of, self._of.graph
        reached, gradient = self._pieces.sensitivity(left, right)
        if not of.whole:
            reached, right = reached.take(of.last, axis=1), right.take(of.last, axis=1)
        jumps = reached[graph.source] * (self._jumps * emission[graph.target])
        if of.whole:
            gradient += jumps
        else:
            for row, jump in zip(gradient, jumps, strict=True):
                row[of.last] += jump
        return np.einsum("in,in->n", reached, right), gradient

    def at_nodes(self, gradient: Floats) -> Floats:
        """Turn a gradient in the pieces' log rates into one in those given to `at`, in place."""
        if self.halves is not None:
            early, late = self._of.early, self._of.late
            for row, first_share, second_share in zip(gradient, *self.late_shares, strict=True):
                first, second = row[early], row[late]
                row[late] = weighted = first * first_share + second * second_share
                row[early] = first + second - weighted
        return gradient

    def around_pieces(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        """The vectors on either side of each piece, by a forward and a backward pass."""
        if self._of.whole:
            return before, after
        runs, matrices = self._of.runs, self.piece_matrices
        left, right = np.empty((2, *matrices.shape[1:]))
        left[:, runs.steps[0]] = before.take(runs.order, axis=1)
        right[:, self._of.last] = after
        neighbours = [
            (slice(earlier.start, earlier.start + width(later).stop), later)
            for earlier, later in zip(runs.steps, runs.steps[1:], strict=False)
        ]
        for earlier, later in neighbours:
            left[:, later] = push(left[:, earlier], matrices[:, :, earlier])
        for earlier, later in reversed(neighbours):
            right[:, earlier] = pull(matrices[:, :, later], right[:, later])
        return left, right
