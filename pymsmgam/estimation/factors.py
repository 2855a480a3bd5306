"""The likelihood's factors, a chunk at a time.

Both kinds give, for each interval, the log probability of its closing row given the rows before,
and that term's score. Such scores are uncorrelated, so their outer products estimate the
information even when a factor spans a whole history.
"""

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.estimation.observations import Kind, Observations, Runs, width
from pymsmgam.estimation.passage import Intervals
from pymsmgam.estimation.predictors import Predictors
from pymsmgam.markov.graph import push

DIFFERENCE_STEP = 1e-6


class Single:
    """Factors of one interval each, with no misread row: the common, fast case."""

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

    def curvature(self, gamma: Floats, weight: Floats) -> Floats:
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
        return self.intervals.passage(log_rates).sensitivity(self._before, self._seen)


class Chains:
    """Factors that run through uncertain states, by the forward recursion.

    The state distribution is rescaled at every row, so no history is long enough to underflow,
    and its derivatives are carried along with it.
    """

    def __init__(
        self, seen: Observations, rates: Predictors, readings: Predictors, runs: Runs, method: str
    ) -> None:
        index = runs.members
        self.index, self.size, self.steps = index, rates.size + readings.size, runs.steps
        self.intervals = Intervals(seen, rates, index, method)
        self._reading, self._readings = seen.reading, readings.take(index)
        heads = index[runs.steps[0]]
        self._before = seen.sets.take(seen.start[heads], axis=1)
        self._opening = seen.kind[heads] == Kind.OPENING
        self._seen = seen.sets.take(seen.end[index], axis=1)
        self._misread = seen.misread[index]

    def logits(self, gamma: Floats) -> Floats:
        return self._readings.values(gamma[self.intervals.predictors.size :])

    def initial(self, logits: Floats) -> Floats:
        """The distribution at the start of each chain."""
        if self._reading is None:
            return self._before
        hidden = self._reading.initial(logits[:, self.steps[0]])
        return np.where(self._opening, hidden, self._before)

    def emission(self, logits: Floats) -> tuple[Floats, Floats]:
        """The chance of each closing row by true state, and its slopes in the error logits."""
        if self._reading is None:
            return self._seen, logits
        chance, slopes = self._reading.emission(logits, self._seen)
        return np.where(self._misread, chance, self._seen), slopes * self._misread

    def filter(self, initial: Floats, matrices: Floats) -> tuple[Floats, Floats, Floats]:
        """The distribution before and after each interval, and the chance of its closing row."""
        before, after = np.empty((2, *matrices.shape[1:]))
        chance = np.empty(matrices.shape[2])
        current = initial
        for step in self.steps:
            before[:, step] = current[:, width(step)]
            joint = push(before[:, step], matrices[:, :, step])
            chance[step] = joint.sum(axis=0)
            current = after[:, step] = joint / chance[step]
        return before, after, chance

    def terms(self, gamma: Floats) -> tuple[Floats, Floats]:
        """Each interval's log-likelihood given the past, and its score in ``gamma``."""
        intervals, rates, logits = self.intervals, self.intervals.predictors, self.logits(gamma)
        passage = intervals.passage(rates.values(gamma))
        moves, initial = passage.matrices(), self.initial(logits)
        emission, slopes = self.emission(logits)
        matrices = moves * emission
        before, after, chance = self.filter(initial, matrices)

        # What each coefficient does within an interval, to the joint chance of each end state.
        before /= chance
        local = np.empty((len(initial), self.size, len(chance)))
        predicted = push(before, moves)
        for state in range(len(initial)):
            only = np.zeros_like(emission)
            only[state] = emission[state]
            gradient = passage.sensitivity(before, only)[1]
            local[state, : rates.size] = intervals.sum_pieces(rates.scores(gradient))
            if self._reading is not None:
                by_logit = np.zeros_like(logits)
                for row, (true, _) in enumerate(self._reading.errors):
                    if true == state:
                        by_logit[row] = predicted[state] * slopes[row]
                local[state, rates.size :] = self._readings.scores(by_logit)

        matrices /= chance
        scores = np.empty(local.shape[1:])
        carried = self._initial_slopes(initial)
        for step in self.steps:
            joint = np.einsum("ipn,ijn->jpn", carried[:, :, width(step)], matrices[:, :, step])
            joint += local[:, :, step]
            scores[:, step] = score = joint.sum(axis=0)
            carried = joint - after[:, None, step] * score
        return np.log(chance), scores

    def _initial_slopes(self, initial: Floats) -> Floats:
        states, chains = initial.shape
        slopes = np.zeros((states, self.size, chains))
        if self._reading is None or not self._reading.start_states:
            return slopes
        readings, estimated = self._readings.take(np.arange(chains)), self._reading.start_states
        for state in estimated:
            by_logit = np.zeros((readings.count, chains))
            for row, other in enumerate(estimated[1:], start=len(self._reading.errors)):
                by_logit[row] = initial[state] * ((state == other) - initial[other]) * self._opening
            slopes[state, self.size - readings.size :] = readings.scores(by_logit)
        return slopes
