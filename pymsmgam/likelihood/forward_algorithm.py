"""Terms of the likelihood that run through uncertain states, by the forward algorithm.

With the emission e_k(j) of row k in state j, the forward probabilities of shape (states, runs) are

    a_k(j) = sum over i of a_(k-1)(i) P_ij(t_(k-1), t_k) e_k(j)

(Rabiner, 1989, Proc. IEEE 77:257). Each interval gives the log probability of its closing row given
the rows before, and that term's score (Lystig and Hughes, 2002, JCGS 11:678). Such scores are
uncorrelated, so their outer products estimate the information even when a whole history is hidden.
Probabilities are rescaled at each row. Wherever one could still underflow, logarithms are used.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import softmax

from pymsmgam._types import Bools, Floats
from pymsmgam.likelihood.observations import Kind, Observations, Runs, width
from pymsmgam.likelihood.predictors import Offsets, Predictors
from pymsmgam.likelihood.transition_matrices import Intervals
from pymsmgam.numerics.graph import push

LOG_ZERO = -1e30  # finite, so that differences are defined
_FEW = 400
_LONG = 50  # rows in a run
_TINY, _LOG_TINY = 1e-300, -700.0


def floored_log(probabilities: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(probabilities), LOG_ZERO)


def log_sum(logs: Floats) -> Floats:
    """Over the first axis."""
    if logs.size < _FEW:  # one call costs less than five, until the arithmetic dominates
        return np.logaddexp.reduce(logs, axis=0)
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


@dataclass(frozen=True)
class Filtered:
    """The log forward probabilities, at both ends of each interval."""

    before: Floats
    after: Floats


class HiddenStates:
    """Runs of intervals, each from a known state or a first row to the next known state."""

    def __init__(
        self,
        observations: Observations,
        rates: Predictors,
        emitted: Predictors,
        runs: Runs,
        method: str,
    ) -> None:
        """``emitted`` holds the predictors of the emissions, then of the initial distribution."""
        index = runs.members
        self.index, self.size, self.steps = index, rates.size + emitted.size, runs.steps
        self.intervals = Intervals(observations, rates, index, method)
        self.emission, self._emitted = observations.emission.take(index), emitted.take(index)
        heads = index[runs.steps[0]]
        self._initial = observations.initial
        self._opening = observations.kind[heads] == Kind.OPENING
        self._known = observations.sets.take(observations.start[heads], axis=1)
        self._heads = emitted.take(heads)
        self._possible = self.emission.possible
        earlier = (np.arange(a.start, a.stop)[width(b)] for a, b in pairwise(runs.steps))
        self._previous = np.concatenate([np.arange(0), *earlier])  # of each later interval
        self._underflows = False
        self._layers = _exclusive(self._possible)

    def predictors(self, gamma: Floats, offsets: Offsets) -> Floats:
        return self._emitted.values(gamma[self.intervals.predictors.size : self.size], offsets)

    def log_initial(self, predictors: Floats) -> Floats:
        """The distribution at the start of each run."""
        hidden = self._initial.probabilities(self._initial_logits(predictors))
        return floored_log(np.where(self._opening, hidden, self._known))

    def log_matrices(self, moves: Floats, predictors: Floats) -> tuple[Floats, Floats]:
        """Moves times emissions, and the emissions' slopes."""
        probabilities, slopes = self.emission.log_densities(
            predictors[: len(self.emission.bears_on)]
        )
        return np.maximum(floored_log(moves) + probabilities, LOG_ZERO), slopes

    def filter(self, log_initial: Floats, log_matrices: Floats) -> Filtered:
        before, after = np.empty((2, *log_matrices.shape[1:]))
        current = log_initial
        for step in self.steps:
            before[:, step] = current[:, width(step)]
            current = after[:, step] = log_sum(before[:, None, step] + log_matrices[:, :, step])
        return Filtered(before, after)

    def values(self, gamma: Floats, offsets: Offsets) -> Floats:
        intervals, predictors = self.intervals, self.predictors(gamma, offsets)
        moves = intervals.at(intervals.predictors.values(gamma, offsets)).matrices()
        logs = self.log_matrices(moves, predictors)[0]
        return self._values(self.filter(self.log_initial(predictors), logs))

    def terms(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats]:
        intervals = self.intervals
        rates = self.intervals.predictors
        predictors = self.predictors(gamma, offsets)
        transitions = intervals.at(rates.values(gamma, offsets))
        moves = transitions.matrices()
        probabilities, slopes = self.emission.log_densities(
            predictors[: len(self.emission.bears_on)]
        )
        initial = self.log_initial(predictors)
        rescaled = None if self._underflows else self._rescaled(initial, moves, probabilities)
        self._underflows = rescaled is None and bool(self.steps[_LONG:])  # so it will again
        values, after, origin = rescaled or self._in_logs(initial, moves, probabilities)

        # The score of each interval's own move and emission, given the state at its end.
        local = np.zeros((len(moves), self.size, len(self.index)))
        before = np.divide(origin, moves, out=np.zeros_like(moves), where=moves > 0)
        for layer in self._layers:
            only = np.zeros(self._possible.shape)
            only[layer] = self._possible[layer]
            gradient = transitions.sensitivity(before[:, layer].sum(axis=1), only)[1]
            local[layer, : rates.size] = intervals.sum_pieces(rates.scores(gradient))
        for member, features, span in self._emitted.each():
            if member < len(slopes):
                local[self.emission.bears_on[member], rates.size :][span] = (
                    features * slopes[member]
                )

        # Added up along each run, they give the score of all its rows so far.
        carried = self._initial_scores(predictors)
        for step in self.steps:
            local[:, :, step] += np.einsum(
                "ipn,ijn->jpn", carried[:, :, width(step)], origin[:, :, step]
            )
            carried = local[:, :, step]
        scores = np.einsum("jpn,jn->pn", local, after)
        scores[:, self.steps[0].stop :] -= scores[:, self._previous]
        return values, scores

    def _in_logs(
        self, initial: Floats, moves: Floats, probabilities: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Each row's log-likelihood; the probability of each state there, given the rows so far;
        and that of each state at the interval's start (row), given the one at its end (column).
        """
        logs = np.maximum(floored_log(moves) + probabilities, LOG_ZERO)
        filtered = self.filter(initial, logs)
        origin = np.exp(filtered.before[:, None] + logs - filtered.after)
        origin *= filtered.after > LOG_ZERO / 2
        return self._values(filtered), np.exp(filtered.after - log_sum(filtered.after)), origin

    def _rescaled(
        self, initial: Floats, moves: Floats, probabilities: Floats
    ) -> tuple[Floats, Floats, Floats] | None:
        """The same in half the time; None if some product may have underflowed."""
        top, current = probabilities.max(axis=0), np.exp(initial)
        relative = np.exp(
            np.where(self._possible, np.maximum(probabilities - top, _LOG_TINY), -np.inf)
        )
        joint, after, total = moves * relative, np.empty(probabilities.shape), np.empty(len(top))
        least = _least(moves) * _least(relative) * _least(current)
        for step in self.steps:
            joint[:, :, step] *= current[:, None, width(step)]
            current = joint[:, :, step].sum(axis=0)
            total[step] = sums = current.sum(axis=0)
            after[:, step] = current = current / sums
        if not (least * _least(after) > _TINY and (total > 0).all()):
            return None
        joint /= np.maximum(after * total, _TINY)
        return np.log(total) + top, after, joint

    def predicted(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats]:
        """As `PanelLikelihood.predicted`."""
        intervals = self.intervals
        predictors = self.predictors(gamma, offsets)
        graph = self.intervals.graph
        transitions = intervals.at(intervals.predictors.values(gamma, offsets))
        logs = self.log_matrices(transitions.matrices(), predictors)[0]
        before = softmax(self.filter(self.log_initial(predictors), logs).before, axis=0)
        exposure, entries = transitions.rates * intervals.length, np.zeros_like(before)
        np.add.at(entries, graph.target, before[graph.source] * intervals.sum_pieces(exposure))
        return push(before, transitions.probabilities()), entries

    def _values(self, filtered: Filtered) -> Floats:
        total, later = log_sum(filtered.after), slice(self.steps[0].stop, None)
        values = np.where(total > LOG_ZERO / 2, total, -np.inf)
        values[later] -= log_sum(filtered.before[:, later])
        return values

    def _initial_logits(self, predictors: Floats) -> Floats:
        return predictors[len(self.emission.bears_on) :, self.steps[0]]

    def _initial_scores(self, predictors: Floats) -> Floats:
        scores = np.zeros((len(self._known), self.size, self._heads.rows))
        if self._initial.count:
            slopes = self._initial.log_slopes(self._initial_logits(predictors)) * self._opening
            for member, features, span in self._heads.each():
                if (logit := member - len(self.emission.bears_on)) >= 0:
                    scores[:, self.size - self._heads.size :][:, span] = (
                        features * slopes[:, logit, None]
                    )
        return scores


def _least(probabilities: Floats) -> float:
    """The smallest that is not zero."""
    return float(np.where(probabilities > 0, probabilities, 1).min())


def _exclusive(possible: Bools) -> list[list[int]]:
    """Groups of states that no row leaves in doubt between, so one pass can serve a group."""
    layers: list[list[int]] = []
    for state in np.flatnonzero(possible.any(axis=1)).tolist():
        home = next(
            (layer for layer in layers if not (possible[layer] & possible[state]).any()), None
        )
        if home is None:
            layers.append([state])
        else:
            home.append(state)
    return layers
