"""P by uniformisation, with repeated squaring for long intervals.

Every term is non-negative, so nothing cancels: tiny probabilities keep their relative accuracy
whatever the eigenvalues are.
"""

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.numerics.graph import Graph, identities, multiply, pull, push
from pymsmgam.numerics.propagator import Propagator, Split

_LONG = 6.0  # above this exit exposure, squaring matrices costs less than more terms
_TRUNCATION = 1e-15
_CACHED_ENTRIES = 100_000


def series(graph: Graph, exposure: Floats) -> Propagator:
    """The series propagator for any non-negative exposures."""
    exits = (graph.leaving @ exposure).max(axis=0)
    larger = exits > _LONG
    if not larger.any():
        if len(exits) <= max(_CACHED_ENTRIES // graph.n_states**2, 256):
            return _Uniformised(graph, exposure)
        # Halves that fit the cache; the half with smaller exposures needs fewer terms, too.
        larger[np.argpartition(exits, len(exits) // 2)[len(exits) // 2 :]] = True
    elif larger.all():
        return _Squared(graph, exposure)
    parts = (series(graph, exposure.compress(chosen, axis=1)) for chosen in (larger, ~larger))
    return Split(larger, *parts)


def terms_needed(size: float) -> int:
    """How many terms of the exponential series reach working precision at this argument."""
    count, term = 0, 1.0
    while term > _TRUNCATION:
        count += 1
        term *= size / count
    return count


class _Uniformised:
    """exp(Qt) = exp(-c) exp(Qt + cI), where c makes the second matrix non-negative."""

    def __init__(self, graph: Graph, exposure: Floats) -> None:
        self._graph, self._exposure = graph, exposure
        shift = (graph.leaving @ exposure).max(axis=0)
        self._shifted = graph.generators(exposure)
        for state in range(graph.n_states):
            self._shifted[state, state] += shift
        self._scale = np.exp(-shift)
        # An entry's series starts only at the length of the path that leads to it.
        self._terms = terms_needed(float(shift.max())) + graph.n_states - 1

    def matrices(self) -> Floats:
        term = identities(self._graph.n_states, len(self._scale)) * self._scale
        total = term.copy()
        for order in range(1, self._terms + 1):
            term = multiply(term, self._shifted)
            term *= 1 / order
            total += term
        return total

    def sensitivity(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        forward = np.empty((self._terms + 1, *before.shape))
        forward[0] = before * self._scale
        for order in range(1, self._terms + 1):
            np.multiply(push(forward[order - 1], self._shifted), 1 / order, out=forward[order])
        # Horner's rule from the far end gives what each forward term is finally multiplied by.
        backward = np.empty_like(forward[1:])
        tail = after
        for order in range(self._terms, 0, -1):
            np.multiply(tail, 1 / order, out=backward[order - 1])
            tail = pull(self._shifted, backward[order - 1])
            tail += after
        staying = np.einsum("min,min->in", forward[:-1], backward)
        moving = np.array(
            [np.einsum("mn,mn->n", forward[:-1, i], backward[:, j]) for i, j in self._graph.edges]
        )
        return forward.sum(axis=0), self._exposure * (moving - staying[self._graph.source])


class _Squared:
    """Halve each interval until it is short, then square its matrix back."""

    def __init__(self, graph: Graph, exposure: Floats) -> None:
        self._graph = graph
        halvings = np.ceil(np.log2((graph.leaving @ exposure).max(axis=0))).astype(int)
        self._short = np.ldexp(exposure, -halvings)
        self._levels = []
        self._whole = _Uniformised(graph, self._short).matrices()
        for level in range(halvings.max()):
            active = np.flatnonzero(halvings > level)
            half = self._whole.take(active, axis=2)
            self._levels.append((active, half))
            square = multiply(half, half)
            # Without this, rounding in the row sums doubles at every level.
            self._whole[:, :, active] = square / square.sum(axis=1, keepdims=True)

    def matrices(self) -> Floats:
        return self._whole.copy()

    def sensitivity(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        weight = before[:, None] * after[None]  # of each entry of P in the result
        for active, half in reversed(self._levels):
            part, turned = weight.take(active, axis=2), half.transpose(1, 0, 2)
            weight[:, :, active] = multiply(part, turned) + multiply(turned, part)
        # One vector problem for each row of the short matrix, side by side in one batch.
        states, n = before.shape
        _, by_row = _Uniformised(self._graph, np.tile(self._short, states)).sensitivity(
            np.repeat(np.eye(states), n, axis=1), weight.transpose(1, 0, 2).reshape(states, -1)
        )
        return push(before, self._whole), by_row.reshape(-1, states, n).sum(axis=1)
