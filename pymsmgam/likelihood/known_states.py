"""Terms of the likelihood that run from one known state to the next row: the common, fast case.

From state r at s to a row at t, the term is the sum over j of P_rj(s, t) e_j, where e_j is 1 if
the row allows state j (Kalbfleisch and Lawless, 1985, JASA 80:863). At a dated entry to d, e_j is
the rate q_jd(t), as in the paper's section 3.1.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.likelihood.chunks import DIFFERENCE_STEP
from pymsmgam.likelihood.observations import Observations, width
from pymsmgam.likelihood.predictors import Offsets, Predictors
from pymsmgam.likelihood.transition_matrices import Intervals, TransitionMatrices
from pymsmgam.numerics.graph import pull, push

Features = list[tuple[int, Floats, slice]]  # each edge's, for the pieces' own log rates


class KnownStates:
    """Intervals that are independent of each other, and whose emissions have no parameters."""

    def __init__(
        self, observations: Observations, rates: Predictors, index: Ints, method: str
    ) -> None:
        self.index, self.size = index, rates.size
        self.intervals = Intervals(observations, rates, index, method)
        self._before = observations.sets.take(observations.start[index], axis=1)
        self._emission = observations.sets.take(observations.end[index], axis=1)

    def values(self, gamma: Floats, offsets: Offsets) -> Floats:
        at = self._at(gamma, offsets)
        return np.log(
            (push(self._before, at.probabilities()) * at.closing(self._emission)).sum(axis=0)
        )

    def terms(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats]:
        value, gradient = self._at(gamma, offsets).sensitivity(self._before, self._emission)
        return np.log(value), self._scores(gradient, value)

    def information(self, gamma: Floats, offsets: Offsets, weight: Floats) -> Floats:
        """By differences in the few log rates, of all pieces at once, and the product rule."""
        intervals, at = self.intervals, self._at(gamma, offsets)
        left, right = at.around_pieces(self._before, at.closing(self._emission))
        value, gradient = at.by_piece(left, right, self._emission)
        scale, features = (weight / value)[intervals.owner], list(self._features(at))
        second = self._bend(at, gradient * scale)
        onward, backward = np.empty((2, len(gradient), *left.shape))
        for edge, edge_features, span in features:
            log_rates, beyond = at.log_rates.copy(), right.copy()
            log_rates[edge] += DIFFERENCE_STEP
            moved = TransitionMatrices(intervals, log_rates)
            beyond[:, intervals.last] = moved.closing(self._emission)
            change = (moved.by_piece(left, beyond, self._emission)[1] - gradient) * scale
            for other, theirs, columns in features:
                second[span, columns] += (
                    (edge_features * change[other]) @ theirs.T / DIFFERENCE_STEP
                )
            if not intervals.whole:
                onward[edge] = push(left, moved.piece_matrices - at.piece_matrices)
                backward[edge] = pull(moved.piece_matrices, beyond) - pull(at.piece_matrices, right)
        if not intervals.whole:
            across = self._across_pieces(at, features, onward, backward * scale)
            second += (across + across.T) / DIFFERENCE_STEP**2
        scores = self._scores(at.at_nodes(gradient), value) * np.sqrt(weight)
        return scores @ scores.T - second

    def _at(self, gamma: Floats, offsets: Offsets) -> TransitionMatrices:
        return self.intervals.at(self.intervals.predictors.values(gamma, offsets))

    def _scores(self, gradient: Floats, value: Floats) -> Floats:
        intervals = self.intervals
        gradient /= value if intervals.whole else value[intervals.owner]
        return intervals.sum_pieces(intervals.predictors.scores(gradient))

    def _features(self, at: TransitionMatrices) -> Iterator[tuple[int, Floats, slice]]:
        early, late = self.intervals.early, self.intervals.late
        for edge, features, span in self.intervals.predictors.each():
            if at.halves is not None:
                start = features.take(early, axis=1)
                change, features = features.take(late, axis=1) - start, features.copy()
                features[:, early] = start + change * at.late_shares[0][edge]
                features[:, late] = start + change * at.late_shares[1][edge]
            yield edge, features, span

    def _bend(self, at: TransitionMatrices, gradient: Floats) -> Floats:
        """The second derivatives that come of a half step's log rate not being linear."""
        second, early, late = np.zeros((self.size,) * 2), self.intervals.early, self.intervals.late
        if at.halves is not None:
            bend = at.halves.bend * (gradient.take(early, axis=1) + gradient.take(late, axis=1))
            for edge, features, span in self.intervals.predictors.each():
                change = features.take(late, axis=1) - features.take(early, axis=1)
                second[span, span] = (change * bend[edge]) @ change.T
        return second

    def _across_pieces(
        self, at: TransitionMatrices, features: Features, onward: Floats, backward: Floats
    ) -> Floats:
        """Second derivatives in an earlier piece (row) and a later one (column).

        ``onward`` and ``backward`` hold what each log rate does to the vector that leaves a
        piece, forwards and backwards. The first is carried along until it meets the second.
        """
        living, steps = np.flatnonzero(~self.intervals.graph.absorbing), self.intervals.runs.steps
        matrices = at.piece_matrices[np.ix_(living, living)]
        onward, backward = onward[:, living], backward[:, living]
        across = np.zeros((self.size, self.size))
        carried = np.zeros((len(living), self.size, width(steps[1]).stop))
        for earlier, later in pairwise(steps):
            going = slice(earlier.start, earlier.start + width(later).stop)
            carried = np.einsum("ipn,ijn->jpn", carried[:, :, width(later)], matrices[:, :, going])
            for edge, edge_features, span in features:
                carried[:, span] += onward[edge, :, None, going] * edge_features[:, going]
            for edge, edge_features, span in features:
                met = np.einsum("ipn,in->pn", carried, backward[edge, :, later])
                across[:, span] += met @ edge_features[:, later].T
        return across
