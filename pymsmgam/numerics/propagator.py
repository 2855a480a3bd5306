"""What every way of computing P = exp(Qt) offers, and the two ways that need no algorithm."""

from typing import Protocol

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.numerics.graph import Graph


class Propagator(Protocol):
    """The transition matrices of a batch of intervals."""

    def matrices(self) -> Floats:
        """P, with relative accuracy in every entry."""

    def sensitivity(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        """``before @ P``, and the gradient of ``before @ P @ after`` in the log rates.

        Both vectors are non-negative. Accuracy is relative to ``before @ P @ after``.
        """


class Staying:
    """Intervals known to hold no move: P keeps only the probability of never leaving."""

    def __init__(self, graph: Graph, exposure: Floats) -> None:
        self._graph, self._exposure = graph, exposure
        self._survival = np.exp(-(graph.leaving @ exposure))

    def matrices(self) -> Floats:
        return np.eye(self._graph.n_states)[:, :, None] * self._survival

    def sensitivity(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        reached = before * self._survival
        return reached, -self._exposure * (reached * after)[self._graph.source]


class Split:
    """A batch whose chosen intervals go to one propagator, and the rest to another."""

    def __init__(self, chosen: Bools, first: Propagator, rest: Propagator) -> None:
        self._first, self._rest = first, rest
        self._chosen, self._others = np.flatnonzero(chosen), np.flatnonzero(~chosen)

    def matrices(self) -> Floats:
        return self._merge(self._first.matrices(), self._rest.matrices())

    def sensitivity(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        first, rest = (
            part.sensitivity(before.take(index, axis=1), after.take(index, axis=1))
            for part, index in ((self._first, self._chosen), (self._rest, self._others))
        )
        return self._merge(first[0], rest[0]), self._merge(first[1], rest[1])

    def _merge(self, first: Floats, rest: Floats) -> Floats:
        whole = np.empty((*first.shape[:-1], first.shape[-1] + rest.shape[-1]))
        whole[..., self._chosen] = first
        whole[..., self._others] = rest
        return whole
