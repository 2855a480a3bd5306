"""Terms of the likelihood for intervals spent wholly in one known state.

They need no matrix, only the exposures to the moves out of that state. Exactly timed intervals
are of this kind, and so is any that starts and ends in a state that cannot be entered twice.
"""

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.estimation.likelihoods.observations import Kind, Observations, ranges
from pymsmgam.estimation.likelihoods.predictors import Predictors
from pymsmgam.markov.magnus import Exposure

_LARGEST_LOG_RATE = 300.0


def are_sojourns(seen: Observations) -> Bools:
    graph, one_state = seen.graph, seen.sets.sum(axis=0) == 1
    once = ((graph.reach & graph.reach.T).sum(axis=0) == 1) @ seen.sets > 0
    stayed = (seen.kind == Kind.VISIT) & (seen.start == seen.end) & once[seen.start]
    return (stayed | (seen.kind == Kind.EXACT)) & one_state[seen.start] & one_state[seen.end]


class Sojourns:
    """Such intervals, all of which start with the same label."""

    def __init__(self, seen: Observations, rates: Predictors, index: Ints) -> None:
        self.index, self.size, graph = index, rates.size, seen.graph
        counts, first = seen.pieces[index], seen.first_piece[index]
        # A piece with constant rates is a step whose two nodes are one.
        stride = 1 + seen.magnus
        steps = np.maximum(counts // stride, 1)
        self._owner, self._heads = np.repeat(np.arange(len(index)), steps), np.cumsum(steps) - steps
        early = first[self._owner] + stride * ranges(0 * steps, steps)
        late = np.minimum(early + stride - 1, (first + counts - 1)[self._owner])
        self._length = stride * seen.length[early]
        self._edges = np.flatnonzero(seen.sets[graph.source, seen.start[index[0]]]).tolist()
        self._early, self._late = (rates.only(self._edges).take(own) for own in (early, late))
        self._spans = [span for edge, _, span in rates.each() if edge in self._edges]
        self._used = np.concatenate(
            [np.arange(0), *(np.arange(s.start, s.stop) for s in self._spans)]
        )

        # A jump adds its log rate, whose score is the same at any coefficients.
        jumped = seen.sets[graph.target[self._edges]][:, seen.end[index]]
        self._movers = np.flatnonzero(jumped.any(axis=0))
        closing = rates.only(self._edges).take((first + counts - 1)[self._movers])
        self._jumps = closing.scores(jumped[:, self._movers])
        self._offsets = (closing.values(np.zeros(closing.size)) * jumped[:, self._movers]).sum(0)

    def values(self, gamma: Floats) -> Floats:
        return self._values(gamma, self._exposure(gamma))

    def terms(self, gamma: Floats) -> tuple[Floats, Floats]:
        exposure = self._exposure(gamma)
        late = exposure.value * exposure.late_share
        by_step = self._early.scores(late - exposure.value)
        by_step -= self._late.scores(late)
        own = by_step if len(self._owner) == len(self.index) else self._summed(by_step)
        own[:, self._movers] += self._jumps
        scores = np.zeros((self.size, len(self.index)))
        scores[self._used] = own
        return self._values(gamma, exposure), scores

    def information(self, gamma: Floats, weight: Floats) -> Floats:
        exposure, information = self._exposure(gamma), np.zeros((self.size, self.size))
        scale, share, bend = (
            exposure.value * weight[self._owner],
            exposure.late_share,
            exposure.bend,
        )
        nodes = zip(self._early.each(), self._late.each(), self._spans, strict=True)
        for (edge, early, _), (_, late, _), span in nodes:
            change = late - early
            mean = early + change * share[edge]
            information[span, span] = (mean * scale[edge]) @ mean.T
            information[span, span] += (change * (scale[edge] * bend[edge])) @ change.T
        return information

    def _exposure(self, gamma: Floats) -> Exposure:
        early, late = (
            np.minimum(own.values(gamma[self._used]), _LARGEST_LOG_RATE)
            for own in (self._early, self._late)
        )
        return Exposure(early, late, self._length)

    def _values(self, gamma: Floats, exposure: Exposure) -> Floats:
        values = -np.add.reduceat(exposure.value.sum(axis=0), self._heads)
        values[self._movers] += gamma[self._used] @ self._jumps + self._offsets
        return values

    def _summed(self, by_step: Floats) -> Floats:
        return np.add.reduceat(by_step, self._heads, axis=1)
