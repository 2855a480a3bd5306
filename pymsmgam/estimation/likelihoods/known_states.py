"""Terms of the likelihood that run from one known state to the next row: the common, fast case."""

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.estimation.likelihoods.observations import Observations
from pymsmgam.estimation.likelihoods.predictors import Predictors
from pymsmgam.estimation.likelihoods.transition_matrices import Intervals

DIFFERENCE_STEP = 1e-6


class KnownStates:
    """Intervals that are independent of each other, and whose emissions have no parameters."""

    def __init__(self, seen: Observations, rates: Predictors, index: Ints, method: str) -> None:
        self.index, self.size = index, rates.size
        self.intervals = Intervals(seen, rates, index, method)
        self._before = seen.sets.take(seen.start[index], axis=1)
        self._seen = seen.sets.take(seen.end[index], axis=1)

    def terms(self, gamma: Floats) -> tuple[Floats, Floats]:
        """Each interval's log-likelihood and its score in ``gamma[:size]``."""
        intervals = self.intervals
        value, gradient = self._sensitivity(intervals.predictors.values(gamma))
        if intervals.whole:
            return np.log(value), intervals.predictors.scores(gradient / value)
        return np.log(value), intervals.sum_pieces(intervals.predictors.scores(gradient)) / value

    def information(self, gamma: Floats, weight: Floats) -> Floats:
        """Minus the Hessian, for intervals of one piece, by differences in the few log rates."""
        predictors = self.intervals.predictors
        log_rates = predictors.values(gamma)
        value, gradient = self._sensitivity(log_rates)
        base = gradient / value
        curvature = np.empty((self.size, self.size))
        for member, features, span in predictors.each():
            moved = log_rates.copy()
            moved[member] += DIFFERENCE_STEP
            value, gradient = self._sensitivity(moved)
            change = (base - gradient / value) * (weight / DIFFERENCE_STEP)
            curvature[span] = features @ predictors.scores(change).T
        return curvature

    def _sensitivity(self, log_rates: Floats) -> tuple[Floats, Floats]:
        return self.intervals.at(log_rates).sensitivity(self._before, self._seen)
