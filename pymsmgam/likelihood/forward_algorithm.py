"""Terms of the likelihood that run through uncertain states, by the forward algorithm.

With the emission e_k(j) of row k in state j, the forward probabilities of shape (states, runs) are

    a_k(j) = sum over i of a_(k-1)(i) P_ij(t_(k-1), t_k) e_k(j)

(Rabiner, 1989, Proc. IEEE 77:257). Each interval gives the log probability of its closing row given
the rows before, and that term's score (Lystig and Hughes, 2002, JCGS 11:678). Such scores are
uncorrelated, so their outer products estimate the information even when a whole history is hidden.
Where a whole run is so unlikely that it could underflow, logarithms are used.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import softmax

from pymsmgam._types import Bools, Floats
from pymsmgam.data.rows import Signal
from pymsmgam.likelihood.intervals import Intervals
from pymsmgam.likelihood.observations import Kind, Observations, Runs, width
from pymsmgam.likelihood.predictors import Offsets, Predictors
from pymsmgam.likelihood.row_terms import RowTerms
from pymsmgam.likelihood.transition_matrices import TransitionMatrices
from pymsmgam.numerics.graph import pull, push
from pymsmgam.numerics.recursion import Recursion

LOG_ZERO = -1e30  # finite, so that differences are defined
_FEW, _WORTH_KEEPING = 400, 20_000
_TINY = 1e-280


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


@dataclass(frozen=True)
class _Forward:
    values: Floats  # each row's log-likelihood
    before: Floats  # the forward probabilities, on the scale of the emissions here
    after: Floats
    emission: Floats
    matrices: Floats  # moves times emissions
    band: Floats


@dataclass(frozen=True)
class _Paths:
    """What the scores and the information need. Each is given the rows so far."""

    transitions: TransitionMatrices
    moves: Floats
    predictors: Floats
    values: Floats  # each row's log-likelihood
    initial: Floats  # (states, runs): the probabilities as a run starts
    filtered: Floats  # (states, intervals): and as an interval ends
    origin: Floats  # of the state at an interval's start (row), given that at its end (column)
    at_start: Floats  # (states, gamma, runs): the score of the first state
    local: Floats  # (states, gamma, intervals): that of a move and emission, given the end state


class HiddenStates:
    """Runs of intervals, each from a known state or a first row to the next known state."""

    def __init__(
        self,
        observations: Observations,
        rates: Predictors,
        emitted: Predictors,
        runs: Runs,
        method: str,
        every_state: bool = False,
    ) -> None:
        """``emitted`` holds the predictors of the emissions, then of the initial distribution.

        `predicted` needs ``every_state``, and not only those that the rows allow.
        """
        index = runs.members
        self.index, self.size, self.steps = index, rates.size + emitted.size, runs.steps
        self.intervals = Intervals(observations, rates, index, method, every_state)
        self.emission, self._emitted = observations.emission.take(index), emitted.take(index)
        heads = index[runs.steps[0]]
        self._opening = observations.kind[heads] == Kind.OPENING
        self._known = observations.sets.take(observations.start[heads], axis=1)
        self._rows = RowTerms(
            self.emission, observations.initial, self._emitted, np.arange(len(heads)), self._opening
        )
        self._possible = self.emission.possible
        earlier = (np.arange(a.start, a.stop)[width(b)] for a, b in pairwise(runs.steps))
        self._previous = np.concatenate([np.arange(0), *earlier])  # of each later interval
        self._recursion = Recursion(np.argsort(np.argsort(index)), np.arange(len(heads)))
        self._recent: tuple[Floats, TransitionMatrices, Floats] | None = None
        # With few chunks, memory is no concern.
        self._alone = len(index) > np.count_nonzero(observations.weight) / 4
        self._layers = _exclusive(self._possible)

    def transitions(self, gamma: Floats, offsets: Offsets) -> tuple[TransitionMatrices, Floats]:
        """They are kept, for the next call often changes only the emissions."""
        log_rates, recent = self.intervals.nodes.values(gamma, offsets), self._recent
        if recent is None or not np.array_equal(recent[0], log_rates):
            transitions = TransitionMatrices(self.intervals, log_rates)
            recent = log_rates, transitions, transitions.matrices()
            self._recent = recent if log_rates.shape[1] < _WORTH_KEEPING and self._alone else None
        return recent[1], recent[2]

    def predictors(self, gamma: Floats, offsets: Offsets) -> Floats:
        return self._emitted.values(gamma[self.intervals.nodes.size : self.size], offsets)

    def log_initial(self, predictors: Floats) -> Floats:
        """The distribution at the start of each run."""
        hidden = self._rows.first_states(predictors)
        return floored_log(np.where(self._opening, hidden, self._known))

    def log_matrices(self, moves: Floats, predictors: Floats) -> tuple[Floats, Floats]:
        """Moves times emissions, and the emissions' slopes."""
        probabilities, slopes = self._rows.emissions(predictors)
        return np.maximum(floored_log(moves) + probabilities, LOG_ZERO), slopes

    def filter(self, log_initial: Floats, log_matrices: Floats) -> Filtered:
        before, after = np.empty((2, *log_matrices.shape[1:]))
        current = log_initial
        for step in self.steps:
            before[:, step] = current[:, width(step)]
            current = after[:, step] = log_sum(before[:, None, step] + log_matrices[:, :, step])
        return Filtered(before, after)

    def values(self, gamma: Floats, offsets: Offsets) -> Floats:
        moves, predictors = self.transitions(gamma, offsets)[1], self.predictors(gamma, offsets)
        logs, initial = self._rows.emissions(predictors)[0], self.log_initial(predictors)
        if (forward := self._forward(initial, moves, logs)) is not None:
            return forward.values
        return self._values(self.filter(initial, np.maximum(floored_log(moves) + logs, LOG_ZERO)))

    def smoothed_terms(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats]:
        """As `terms`, but right only when summed over a run. A backward pass makes that cheaper."""
        (transitions, moves), predictors = (
            self.transitions(gamma, offsets),
            self.predictors(gamma, offsets),
        )
        logs, slopes = self._rows.emissions(predictors)
        if (forward := self._forward(self.log_initial(predictors), moves, logs)) is None:
            return self.terms(gamma, offsets)
        backward, heads = self._recursion.backward(forward.band), self.steps[0]
        backward /= (forward.after * backward).sum(axis=0)
        later = forward.emission * backward
        start = forward.before[:, heads] * pull(moves[:, :, heads], later[:, heads])
        by_row = self._rows.mean_slopes(predictors, slopes, forward.after * backward, start)
        by_rates = transitions.slopes(forward.before, later)[1]
        return forward.values, np.vstack([by_rates, self._emitted.scores(by_row)])

    def terms(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats]:
        paths = self._paths(gamma, offsets)
        scores = np.einsum("jpn,jn->pn", self._accumulate(paths), paths.filtered)
        scores[:, self.steps[0].stop :] -= scores[:, self._previous]
        return paths.values, scores

    def information(self, gamma: Floats, offsets: Offsets, weight: Floats) -> Floats:
        """The observed information, from one forward and one backward pass.

        It is the posterior mean of the information of the hidden path, less the posterior variance
        of its score (Louis, 1982, JRSS B 44:226). That score is a sum over intervals, so its square
        has each interval's own square, and its product with the sum over the earlier ones.
        """
        paths, heads, rates = self._paths(gamma, offsets), self.steps[0], self.intervals.nodes.size
        posterior = self._posterior(paths) * weight
        # The likelihood's derivative in each entry of the moves is before[i] * after[j].
        before = np.hstack([paths.initial, paths.filtered.take(self._previous, axis=1)])
        reached = push(before, paths.moves)
        after = np.divide(posterior, reached, out=np.zeros_like(reached), where=posterior != 0)

        second = np.zeros((self.size, self.size))
        second[:rates, :rates] = paths.transitions.second_derivatives(before, after)
        pairs = paths.origin * posterior  # the posterior of the states at both ends
        start = pairs[:, :, heads].sum(axis=1)
        second[rates:, rates:] = self._rows.second_derivatives(paths.predictors, posterior, start)
        by_move, by_row = paths.local[:, :rates] * posterior[:, None], paths.local[:, rates:]
        second[:rates, rates:] = (by_move @ by_row.swapaxes(1, 2)).sum(axis=0)
        second[rates:, :rates] = second[:rates, rates:].T

        # Each interval's score, weighted by the posterior, for each state at its start.
        ahead = np.zeros_like(paths.local)
        ahead[:, rates:] = np.einsum("ijn,jpn->ipn", pairs, paths.local[:, rates:])
        for state in self.intervals.living.tolist():
            only = before * (np.arange(len(before)) == state)[:, None]
            ahead[state, :rates] = paths.transitions.slopes(only, after)[1]
        so_far = self._accumulate(paths)
        earlier = np.concatenate([paths.at_start, so_far.take(self._previous, axis=2)], axis=2)
        across = (earlier @ ahead.swapaxes(1, 2)).sum(axis=0)
        second += across + across.T

        last = np.setdiff1d(np.arange(len(self.index)), self._previous)
        scores = np.einsum("jpn,jn->pn", so_far[:, :, last], paths.filtered[:, last])
        return (scores * weight[last]) @ scores.T - second

    def _paths(self, gamma: Floats, offsets: Offsets) -> _Paths:
        transitions, moves = self.transitions(gamma, offsets)
        predictors, rates = self.predictors(gamma, offsets), self.intervals.nodes.size
        (logs, slopes), initial = self._rows.emissions(predictors), self.log_initial(predictors)
        if (forward := self._forward(initial, moves, logs)) is None:
            values, filtered, origin = self._in_logs(initial, moves, logs)
        else:
            values, filtered = forward.values, forward.after / forward.after.sum(axis=0)
            origin = forward.before[:, None] * forward.matrices / np.maximum(forward.after, 1e-305)

        local = np.zeros((len(moves), self.size, len(self.index)))
        before = np.divide(origin, moves, out=np.zeros_like(moves), where=moves > 0)
        for layer in self._layers:
            only = np.zeros(self._possible.shape)
            only[layer] = self._possible[layer]
            local[layer, :rates] = transitions.slopes(before[:, layer].sum(axis=1), only)[1]
        local[:, rates:] = self._rows.emission_scores(slopes)
        at_start = np.pad(self._rows.initial_scores(predictors), ((0, 0), (rates, 0), (0, 0)))
        chances = np.exp(initial), filtered, origin
        return _Paths(transitions, moves, predictors, values, *chances, at_start, local)

    def _accumulate(self, paths: _Paths) -> Floats:
        """Turn the local scores, in place, into those of all of a run's rows so far."""
        carried, local = paths.at_start, paths.local
        for step in self.steps:
            local[:, :, step] += np.einsum(
                "ipn,ijn->jpn", carried[:, :, width(step)], paths.origin[:, :, step]
            )
            carried = local[:, :, step]
        return local

    def _posterior(self, paths: _Paths) -> Floats:
        """The probability of each state at each interval's end, given the whole run."""
        posterior = paths.filtered.copy()
        for earlier, later in reversed(list(pairwise(self.steps))):
            going = slice(earlier.start, earlier.start + width(later).stop)
            posterior[:, going] = pull(paths.origin[:, :, later], posterior[:, later])
        return posterior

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

    def _forward(self, initial: Floats, moves: Floats, logs: Floats) -> _Forward | None:
        """None if underflow may matter.

        Each matrix is scaled so that no row sums to more than one. What is lost to underflow can
        then never grow, and is negligible unless the run's whole probability is nearly as small.
        """
        emission = np.exp(logs - (top := logs.max(axis=0)))
        scale = np.maximum(np.einsum("ijn,jn->in", moves, emission).max(axis=0), _TINY)
        emission /= scale
        band, first = self._recursion.band(matrices := moves * emission), np.exp(initial)
        after = self._recursion.forward(band, push(first, matrices[:, :, self.steps[0]]))
        if not ((totals := after.sum(axis=0)) > _TINY).all():
            return None
        values = np.log(totals) + np.log(scale) + top
        values[self.steps[0].stop :] -= np.log(totals[self._previous])
        before = np.hstack([first, after.take(self._previous, axis=1)])
        return _Forward(values, before, after, emission, matrices, band)

    def predicted(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats, Floats]:
        """As `PanelLikelihood.predicted`."""
        intervals, graph = self.intervals, self.intervals.graph
        predictors = self.predictors(gamma, offsets)
        transitions, moves = self.transitions(gamma, offsets)
        filtered = self.filter(
            self.log_initial(predictors), self.log_matrices(moves, predictors)[0]
        )
        before = softmax(filtered.before, axis=0)
        exposure, entries = transitions.rates * intervals.length, np.zeros_like(before)
        exposure[intervals.channels.signals == Signal.VISIT] = 0
        np.add.at(entries, graph.target, before[graph.source] * intervals.sum_pieces(exposure))
        reached = push(before, transitions.probabilities())
        reached *= np.where(intervals.signalled, transitions.closing(np.ones_like(before)), 1)
        return reached, entries, self._values(filtered)

    def _values(self, filtered: Filtered) -> Floats:
        total, later = log_sum(filtered.after), slice(self.steps[0].stop, None)
        values = np.where(total > LOG_ZERO / 2, total, -np.inf)
        values[later] -= log_sum(filtered.before[:, later])
        return values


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
