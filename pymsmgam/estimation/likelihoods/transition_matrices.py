"""Carrying state probabilities across intervals, whatever their kind and number of pieces."""

from functools import cached_property

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.estimation.likelihoods.observations import Kind, Observations, Runs, width
from pymsmgam.estimation.likelihoods.predictors import Predictors
from pymsmgam.markov.exponential import propagator
from pymsmgam.markov.graph import multiply, pull, push

_MOST_EXPOSURE = 1e12  # a faster rate is instantaneous to working precision


class Intervals:
    """Some intervals with their pieces and features: what stays fixed during a fit."""

    def __init__(self, seen: Observations, rates: Predictors, index: Ints, method: str) -> None:
        self.graph, self.method = seen.graph, method
        counts, kind = seen.pieces[index], seen.kind[index]
        self.runs = Runs.of(seen.first_piece[index], counts)
        self.whole = len(self.runs.steps) == 1  # every interval is one piece
        self.predictors = rates.take(self.runs.members)
        self.length = seen.length[self.runs.members]
        self.ceiling = np.log(_MOST_EXPOSURE / (self.length.max() or 1.0))
        self.rank = np.argsort(self.runs.order)  # each interval's place among the runs
        self.last = np.array([step.start for step in self.runs.steps])[counts - 1] + self.rank
        stay = np.isin(kind, (Kind.EXACT, Kind.OPENING))[self.runs.order]
        self.stay = np.concatenate([stay[width(step)] for step in self.runs.steps])
        self.may_remain = (kind != Kind.DEATH).astype(float)
        self.may_jump = np.isin(kind, (Kind.DEATH, Kind.EXACT)).astype(float)

    def at(self, log_rates: Floats) -> "TransitionMatrices":
        return TransitionMatrices(self, np.exp(np.minimum(log_rates, self.ceiling)))

    def sum_pieces(self, values: Floats) -> Floats:
        """From a value for each piece to their sum for each interval. May overwrite its input."""
        if self.whole:
            return values
        for step in self.runs.steps[1:]:
            values[:, width(step)] += values[:, step]
        return values.take(self.rank, axis=1)


class TransitionMatrices:
    """The matrices of some intervals at given rates: their pieces, then any closing jump."""

    def __init__(self, intervals: Intervals, rates: Floats) -> None:
        self._of, self.rates = intervals, rates
        self._pieces = propagator(
            intervals.graph, rates, intervals.length, intervals.method, intervals.stay
        )
        closing = rates if intervals.whole else rates.take(intervals.last, axis=1)
        self._jumps = closing * intervals.may_jump

    @cached_property
    def _piece_matrices(self) -> Floats:
        return self._pieces.matrices()

    def probabilities(self) -> Floats:
        """P over each interval, up to the instant before its closing row."""
        steps = self._of.runs.steps
        product = self._piece_matrices[:, :, steps[0]].copy()
        for step in steps[1:]:
            going = product[:, :, width(step)]
            going[:] = multiply(going, self._piece_matrices[:, :, step])
        return product if self._of.whole else product.take(self._of.rank, axis=2)

    def matrices(self) -> Floats:
        """The likelihood of each end state (column) from each start state (row)."""
        probabilities = self.probabilities()
        matrices = probabilities * self._of.may_remain
        for jump, (i, j) in zip(self._jumps, self._of.graph.edges, strict=True):
            matrices[:, j] += probabilities[:, i] * jump
        return matrices

    def sensitivity(self, before: Floats, seen: Floats) -> tuple[Floats, Floats]:
        """``before @ matrices() @ seen``, and its gradient in the log rates of every piece."""
        of, graph = self._of, self._of.graph
        flow = self._jumps * seen[graph.target]
        after = of.may_remain * seen + graph.leaving @ flow
        if of.whole:
            reached, gradient = self._pieces.sensitivity(before, after)
            gradient += reached[graph.source] * flow
        else:
            reached, gradient = self._pieces.sensitivity(*self._around_pieces(before, after))
            reached = reached.take(of.last, axis=1)
            gradient[:, of.last] += reached[graph.source] * flow
        return np.einsum("in,in->n", reached, after), gradient

    def _around_pieces(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        """The vectors on either side of each piece, by a forward and a backward pass."""
        runs, matrices = self._of.runs, self._piece_matrices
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
