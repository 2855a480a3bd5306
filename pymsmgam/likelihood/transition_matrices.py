"""Carrying state probabilities across intervals, with first and second derivatives.

Each method takes ``before``, the probability of each state as an interval starts, and ``emission``,
that of its closing row given the state there. Both have shape (states, intervals). The *value* of
an interval is ``before @ matrices() @ emission``.
"""

from functools import cached_property

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.likelihood.chunks import DIFFERENCE_STEP
from pymsmgam.likelihood.intervals import Intervals
from pymsmgam.likelihood.observations import width
from pymsmgam.numerics.graph import multiply, pull, push
from pymsmgam.numerics.magnus import HalfSteps
from pymsmgam.numerics.propagator import Propagator

_Features = list[tuple[int, Floats, slice]]  # an edge, its features, and their place in gamma


class TransitionMatrices:
    """The matrices of some intervals at given rates: their pieces, then any closing jump."""

    def __init__(self, intervals: Intervals, log_rates: Floats) -> None:
        """``log_rates`` are those at the intervals' nodes."""
        self._of, steps, pieces = intervals, intervals.steps, len(intervals.length)
        self._halves: HalfSteps | None = None
        if intervals.halves == 2:
            early, late = log_rates[:, :steps], log_rates[:, steps:pieces]
            self._halves = HalfSteps(early, late, intervals.ceiling)
            self.rates = self._halves.rates.reshape(len(log_rates), pieces)
        else:
            self.rates = np.exp(np.minimum(log_rates[:, :pieces], intervals.ceiling))
        closing = np.exp(np.minimum(log_rates[:, pieces:], intervals.ceiling))
        self._jumps = closing * intervals.may_jump
        self._propagator = self._propagator_at(self.rates)

    def probabilities(self) -> Floats:
        """P over each interval, up to the instant before its closing row."""
        of, steps = self._of, self._step_matrices
        product = steps[:, :, of.positions[0]].copy()
        for position in of.positions[1:]:
            going = product[:, :, width(position)]
            going[:] = multiply(going, steps[:, :, position])
        whole = np.zeros((of.graph.n_states, of.graph.n_states, product.shape[2]))
        whole[np.ix_(of.states, of.states)] = of.as_given(product)
        return whole

    def matrices(self) -> Floats:
        """The likelihood of each end state (column) from each start state (row)."""
        of, probabilities = self._of, self.probabilities()
        matrices = probabilities * of.may_remain
        leaving = probabilities.take(of.jumping, axis=2)[:, of.graph.source] * self._jumps
        matrices[:, :, of.jumping] += of.graph.entering @ leaving
        return matrices

    def closing(self, emission: Floats) -> Floats:
        """The likelihood of the closing row, from each state in the instant before it."""
        of = self._of
        likelihood = of.may_remain * emission
        likelihood[:, of.jumping] += of.graph.leaving @ self._jumps_to(emission)
        return likelihood

    def value(self, before: Floats, emission: Floats) -> Floats:
        of = self._of
        reached = of.longest_first(before[of.states])
        for position in of.positions:
            going = reached[:, width(position)]
            going[:] = push(going, self._step_matrices[:, :, position])
        return np.einsum("in,in->n", of.as_given(reached), self.closing(emission)[of.states])

    def steps_in_time(self) -> Floats:
        """The matrix of each step, in order of interval and time."""
        return self._step_matrices.take(np.argsort(self._of.step_number), axis=2)

    def around_steps(self, before: Floats, emission: Floats) -> tuple[Floats, Floats]:
        """The vectors on either side of each of `steps_in_time`."""
        left, right = self._around_pieces(before, self.closing(emission))
        order, steps = np.argsort(self._of.step_number), self._of.steps
        return left[:, :steps].take(order, axis=1), right[:, -steps:].take(order, axis=1)

    def slopes(self, before: Floats, emission: Floats) -> tuple[Floats, Floats]:
        """Each interval's value, and its derivatives in ``gamma``, of shape (gamma, intervals)."""
        of, pieces, closing = self._of, len(self._of.length), self.closing(emission)
        reached, gradient = self._propagator.sensitivity(*self._around_pieces(before, closing))
        reached = self._at_ends(reached)
        by_node = self._at_nodes(gradient)
        by_jump = reached.take(of.jumping, axis=1)[of.graph.source] * self._jumps_to(emission)

        by_step = np.empty((of.nodes.size, of.steps))
        for edge, features, span in of.nodes.each():
            halves = features[:, :pieces].reshape(len(features), of.halves, of.steps)
            np.einsum("fhn,hn->fn", halves, by_node[edge], out=by_step[span])
        slopes = of.sum_steps(by_step)
        for edge, features, span in of.nodes.each():
            if of.may_jump[edge].any():
                slopes[span, of.jumping] += features[:, pieces:] * by_jump[edge]
        return np.einsum("in,in->n", reached, closing), slopes

    def second_derivatives(self, before: Floats, emission: Floats) -> Floats:
        """Those of the sum of the values, in ``gamma``.

        Within a piece they come from differences in the few log rates, of all pieces at once.
        Between pieces, and with the closing jump, they follow from the product rule.
        """
        of, features = self._of, self._piece_features()
        left, right = self._around_pieces(before, self.closing(emission))
        reached, gradient = self._propagator.sensitivity(left, right)
        second = np.zeros((of.nodes.size,) * 2)
        onward, backward = np.empty((2, len(gradient), *left.shape))
        for place, (edge, edge_features, span) in enumerate(features):
            rates = self.rates.copy()
            rates[edge] *= np.exp(DIFFERENCE_STEP)
            moved = self._propagator_at(rates)
            moved_reached, moved_gradient = moved.sensitivity(left, right)
            onward[edge] = (moved_reached - reached) / DIFFERENCE_STEP
            if not of.whole:
                change = moved.matrices() - self._piece_matrices
                backward[edge] = pull(change, right) / DIFFERENCE_STEP
            for other, other_features, columns in features[place:]:
                curvature = (moved_gradient[other] - gradient[other]) / DIFFERENCE_STEP
                second[span, columns] = (edge_features * curvature) @ other_features.T
                second[columns, span] = second[span, columns].T
        self._add_bend(second, gradient)

        across, carried = self._across_pieces(features, onward, backward)
        jumps, carried = self._jumps_to(emission), of.as_given(carried).take(of.jumping, axis=2)
        reached = self._at_ends(reached).take(of.jumping, axis=1)
        for edge, node_features, span in of.nodes.each():
            closing, source = node_features[:, len(of.length) :], of.graph.source[edge]
            weighted = closing * jumps[edge]
            across[:, span] += carried[np.searchsorted(of.living, source)] @ weighted.T
            second[span, span] += (weighted * reached[source]) @ closing.T
        return second + across + across.T

    def _propagator_at(self, rates: Floats) -> Propagator:
        of = self._of
        return of.routes.propagator(rates, of.length, of.method, of.stay, of.watched)

    @cached_property
    def _piece_matrices(self) -> Floats:
        return self._propagator.matrices()

    @cached_property
    def _step_matrices(self) -> Floats:
        pieces, steps = self._piece_matrices, self._of.steps
        if self._halves is None:
            return pieces
        return multiply(pieces[:, :, :steps], pieces[:, :, steps:])

    def _jumps_to(self, emission: Floats) -> Floats:
        """(edges, jumping intervals): each closing jump's rate, times the emission after it."""
        return self._jumps * emission.take(self._of.jumping, axis=1)[self._of.graph.target]

    def _around_pieces(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        """The vectors on either side of each piece, by a forward and a backward pass."""
        of = self._of
        before, after = before[of.states], after[of.states]
        if of.whole:
            return before, after
        left, right = np.empty((2, len(before), of.halves, of.steps))
        entering, leaving, steps = left[:, 0], right[:, -1], self._step_matrices
        entering[:, of.positions[0]] = of.longest_first(before)
        leaving[:, of.last_step] = after
        for earlier, later in of.neighbours:
            entering[:, later] = push(entering[:, earlier], steps[:, :, earlier])
        for earlier, later in reversed(of.neighbours):
            leaving[:, earlier] = pull(steps[:, :, later], leaving[:, later])
        if self._halves is not None:
            left[:, 1] = push(entering, self._piece_matrices[:, :, : of.steps])
            right[:, 0] = pull(self._piece_matrices[:, :, of.steps :], leaving)
        return left.reshape(len(before), -1), right.reshape(len(before), -1)

    def _at_ends(self, reached: Floats) -> Floats:
        """From the vector that leaves each piece, that of each interval's last, in all states."""
        of = self._of
        whole = np.zeros((of.graph.n_states, len(of.last_step)))
        whole[of.states] = reached[:, -of.steps :].take(of.last_step, axis=1)
        return whole

    def _at_nodes(self, gradient: Floats) -> Floats:
        """Turn a gradient in the pieces' log rates into one at their nodes, in place."""
        halves = gradient.reshape(len(gradient), self._of.halves, -1)
        if self._halves is not None:
            first, second = self._halves.late_shares
            late = halves[:, 0] * first + halves[:, 1] * second
            halves[:, 0] += halves[:, 1] - late
            halves[:, 1] = late
        return halves

    def _piece_features(self) -> _Features:
        """The derivatives of the pieces' log rates in ``gamma``."""
        steps, pieces, found = self._of.steps, len(self._of.length), []
        for edge, features, span in self._of.nodes.each():
            features = features[:, :pieces]
            if self._halves is not None:
                early, change = features[:, :steps], features[:, steps:] - features[:, :steps]
                features = np.hstack([early + change * x[edge] for x in self._halves.late_shares])
            found.append((edge, features, span))
        return found

    def _add_bend(self, second: Floats, gradient: Floats) -> None:
        """Add what comes of a half step's log rate not being linear in ``gamma``."""
        if self._halves is None:
            return
        steps = self._of.steps
        bend = self._halves.bend * (gradient[:, :steps] + gradient[:, steps:])
        for edge, features, span in self._of.nodes.each():
            change = features[:, steps : 2 * steps] - features[:, :steps]
            second[span, span] += (change * bend[edge]) @ change.T

    def _across_pieces(
        self, features: _Features, onward: Floats, backward: Floats
    ) -> tuple[Floats, Floats]:
        """Second derivatives in an earlier piece (row) and a later one (column).

        ``onward`` and ``backward`` hold what each log rate does to the vector that leaves a
        piece, forwards and backwards. The first is carried along until it meets the second. It is
        returned too, of shape (living states, gamma, intervals), as it is at each interval's end.
        """
        of, size = self._of, self._of.nodes.size
        living = np.searchsorted(of.states, of.living)
        across, carried = np.zeros((size, size)), np.zeros((len(living), size, len(of.last_step)))
        onward, backward = onward[:, living], backward[:, living]
        for position in of.positions:
            going = carried[:, :, width(position)]
            for shift in range(0, len(of.length), of.steps):
                piece = slice(position.start + shift, position.stop + shift)
                if piece.start:
                    met = np.empty_like(going)
                    for edge, columns, span in features:
                        np.multiply(backward[edge, :, None, piece], columns[:, piece], met[:, span])
                    across += (going @ met.swapaxes(1, 2)).sum(axis=0)
                    matrices = self._piece_matrices[:, :, piece][np.ix_(living, living)]
                    going[:] = np.einsum("ipn,ijn->jpn", going, matrices)
                for edge, columns, span in features:
                    going[:, span] += onward[edge, :, None, piece] * columns[:, piece]
        return across, carried
