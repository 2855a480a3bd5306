"""Transition matrices between rows, when some moves are always recorded.

If every entry to a state has a row of its own, then none happened between two rows. Those moves
still take probability out of their state, but it goes nowhere. The matrices come from a graph with
one more state to receive it, so that every generator is proper.

Visits that are sought, and events within a state, are such moves from a state to itself. Their
rates L make the matrices those of Q - L (Lange and others, 2015, Biometrics 71:90).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.numerics.exponential import propagator
from pymsmgam.numerics.graph import Graph
from pymsmgam.numerics.propagator import Propagator, Split


@dataclass(frozen=True)
class Channels:
    graph: Graph  # an edge for each log rate
    recorded: Bools  # the edges that cannot be taken unseen
    signals: Ints  # of each edge

    @cached_property
    def unseen(self) -> Graph:
        """The moves that can happen between rows."""
        return self.graph.keeping(~self.recorded)

    @cached_property
    def parallel(self) -> Bools:
        """The moves whose rate is a sum of several edges'."""
        graph = self.graph
        return np.array([graph.edges.count(edge) > 1 for edge in graph.edges]) & ~graph.loops

    def jumps(self, signal: int) -> Floats:
        """(states, states): where a row with this signal can lead."""
        return (self.graph.leaving * (self.signals == signal)) @ self.graph.entering.T

    def propagator(
        self, rates: Floats, lengths: Floats, method: str, stay: Bools, watched: Bools
    ) -> Propagator:
        """As `numerics.exponential.propagator`. Where no one ``watched``, any move may happen."""
        if not (self.recorded.any() or self.parallel.any()):
            return propagator(self.graph, rates, lengths, method, stay)
        if watched.all() or not watched.any():
            return _Merged(*self._routes[bool(watched[0])], rates, lengths, method, stay)
        parts = (
            self.propagator(
                rates[:, chosen], lengths[chosen], method, stay[chosen], watched[chosen]
            )
            for chosen in (watched, ~watched)
        )
        return Split(watched, *parts)

    @cached_property
    def _routes(self) -> list[tuple[Graph, Floats]]:
        """Unwatched, then watched: the larger graph, and the rates that each of its edges sums."""
        routes, sink = [], self.graph.n_states
        for lost in (np.zeros_like(self.recorded), self.recorded):
            ends = [
                (i, sink if gone else j)
                for (i, j), gone in zip(self.graph.edges, lost, strict=True)
            ]
            edges = tuple(dict.fromkeys((i, j) for i, j in ends if i != j)) or ((0, sink),)
            routes.append(
                (
                    Graph(sink + 1, edges),
                    np.array([[x == edge for x in ends] for edge in edges], float),
                )
            )
        return routes


class _Merged:
    """The `Propagator` of the larger graph, without its last state."""

    def __init__(
        self, graph: Graph, sums: Floats, rates: Floats, lengths: Floats, method: str, stay: Bools
    ) -> None:
        self._sums, self._rates, self._totals = sums, rates, np.maximum(sums @ rates, 1e-300)
        self._whole = propagator(graph, self._totals, lengths, method, stay)

    def matrices(self) -> Floats:
        return np.ascontiguousarray(self._whole.matrices()[:-1, :-1])

    def sensitivity(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        nothing = np.zeros((1, before.shape[1]))
        reached, gradient = self._whole.sensitivity(
            np.vstack([before, nothing]), np.vstack([after, nothing])
        )
        return reached[:-1], self._sums.T @ (gradient / self._totals) * self._rates
