"""Terms of the likelihood for intervals spent wholly in one known state.

They need no matrix, only the exposures to the moves out of that state. Exactly timed intervals
are of this kind, and so is any that starts and ends in a state that cannot be entered twice.
"""

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.likelihood.observations import Kind, Observations
from pymsmgam.likelihood.predictors import Offsets, Predictors
from pymsmgam.numerics.magnus import Exposure
from pymsmgam.numerics.mesh import ranges

_LARGEST_LOG_RATE = 300.0


def are_sojourns(observations: Observations) -> Bools:
    graph, one_state = observations.graph, observations.sets.sum(axis=0) == 1
    once = ((graph.reach & graph.reach.T).sum(axis=0) == 1) @ observations.sets > 0
    summed = (graph.entering @ observations.channels.parallel) @ observations.sets > 0
    stayed = (
        ((observations.kind == Kind.VISIT) | (observations.signal > 0))
        & observations.watched
        & (observations.start == observations.end)
        & once[observations.start]
    )
    return (
        (stayed | (observations.kind == Kind.EXACT))
        & one_state[observations.start]
        & one_state[observations.end]
        & ((observations.start == observations.end) | ~summed[observations.end])
    )


class Sojourns:
    """Such intervals, all of which start with the same label."""

    def __init__(self, observations: Observations, rates: Predictors, index: Ints) -> None:
        self.index, self.size, graph = index, rates.size, observations.graph
        counts, first = observations.pieces[index], observations.first_piece[index]
        # A piece with constant rates is a step whose two nodes are one.
        stride = 1 + observations.magnus
        steps = np.maximum(counts // stride, 1)
        self._owner, self._heads = np.repeat(np.arange(len(index)), steps), np.cumsum(steps) - steps
        early = first[self._owner] + stride * ranges(0 * steps, steps)
        late = np.minimum(early + stride - 1, (first + counts - 1)[self._owner])
        self._length = stride * observations.length[early]
        self._edges = np.flatnonzero(
            observations.sets[graph.source, observations.start[index[0]]]
        ).tolist()
        self._early, self._late = (rates.only(self._edges).take(node) for node in (early, late))
        self._spans = [span for edge, _, span in rates.each() if edge in self._edges]
        self._used = np.concatenate(
            [np.arange(0), *(np.arange(s.start, s.stop) for s in self._spans)]
        )

        # A jump adds its log rate, whose score is the same at any coefficients.
        jumped = observations.sets[graph.target[self._edges]][:, observations.end[index]]
        jumped = jumped * observations.closing(index)[1][self._edges]
        self._movers = np.flatnonzero(jumped.any(axis=0))
        self._closing = rates.only(self._edges).take((first + counts - 1)[self._movers])
        self._jumped = jumped[:, self._movers]
        self._jumps = self._closing.scores(self._jumped)

    def values(self, gamma: Floats, offsets: Offsets) -> Floats:
        return self._values(gamma, offsets, self._exposure(gamma, offsets))

    def terms(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats]:
        exposure = self._exposure(gamma, offsets)
        late = exposure.value * exposure.late_share
        by_step = self._early.scores(late - exposure.value)
        by_step -= self._late.scores(late)
        by_interval = by_step if len(self._owner) == len(self.index) else self._summed(by_step)
        by_interval[:, self._movers] += self._jumps
        scores = np.zeros((self.size, len(self.index)))
        scores[self._used] = by_interval
        return self._values(gamma, offsets, exposure), scores

    def information(self, gamma: Floats, offsets: Offsets, weight: Floats) -> Floats:
        exposure, information = self._exposure(gamma, offsets), np.zeros((self.size, self.size))
        scale = exposure.value * weight[self._owner]
        share = exposure.late_share
        bend = exposure.bend
        nodes = zip(self._early.each(), self._late.each(), self._spans, strict=True)
        for (edge, early, _), (_, late, _), span in nodes:
            change = late - early
            mean = early + change * share[edge]
            information[span, span] = (mean * scale[edge]) @ mean.T
            information[span, span] += (change * (scale[edge] * bend[edge])) @ change.T
        return information

    def _exposure(self, gamma: Floats, offsets: Offsets) -> Exposure:
        early, late = (
            np.minimum(node.values(gamma[self._used], offsets), _LARGEST_LOG_RATE)
            for node in (self._early, self._late)
        )
        return Exposure(early, late, self._length)

    def _values(self, gamma: Floats, offsets: Offsets, exposure: Exposure) -> Floats:
        values = -np.add.reduceat(exposure.value.sum(axis=0), self._heads)
        values[self._movers] += (
            self._closing.values(gamma[self._used], offsets) * self._jumped
        ).sum(0)
        return values

    def _summed(self, by_step: Floats) -> Floats:
        return np.add.reduceat(by_step, self._heads, axis=1)
