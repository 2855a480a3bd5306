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
from pymsmgam.numerics.exponential import leaking_propagator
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


class Routes:
    """The moves among some states, which include all the living ones. Other moves go to a sink."""

    def __init__(self, channels: Channels, states: Ints) -> None:
        graph, sink = channels.graph, len(states)
        place = np.full(graph.n_states, sink)
        place[states] = np.arange(sink)
        # Where no one watched, a recorded move can be made unseen after all.
        self._by_watched = [
            _merged(place[graph.source], np.where(lost, sink, place[graph.target]), sink)
            for lost in (False, channels.recorded)
        ]
        self._alike = not channels.recorded.any()

    def propagator(
        self, rates: Floats, lengths: Floats, method: str, stay: Bools, watched: Bools
    ) -> Propagator:
        """As `numerics.exponential.propagator`, among these states."""
        if self._alike or watched.all() or not watched.any():
            graph, sums = self._by_watched[bool(watched[0])]
            if sums is None:
                return leaking_propagator(graph, rates, lengths, method, stay)
            return _Summed(graph, sums, rates, lengths, method, stay)
        parts = (
            self.propagator(
                rates[:, chosen], lengths[chosen], method, stay[chosen], watched[chosen]
            )
            for chosen in (watched, ~watched)
        )
        return Split(watched, *parts)


def _merged(source: Ints, target: Ints, sink: int) -> tuple[Graph, Floats | None]:
    """A graph with no loops or parallel edges, and the rates that each of its edges sums.

    There are no sums if the edges are the given ones already.
    """
    given = tuple(zip(source.tolist(), target.tolist(), strict=True))
    edges = tuple(dict.fromkeys((i, j) for i, j in given if i != j)) or ((0, sink),)
    sums = np.array([[edge == merged for edge in given] for merged in edges], dtype=float)
    return Graph(sink + 1, edges), None if edges == given else sums


class _Summed:
    """The `Propagator` of merged edges, with its gradient shared among the rates that they sum."""

    def __init__(
        self, graph: Graph, sums: Floats, rates: Floats, lengths: Floats, method: str, stay: Bools
    ) -> None:
        self._sums, self._rates, self._totals = sums, rates, np.maximum(sums @ rates, 1e-300)
        self._merged = leaking_propagator(graph, self._totals, lengths, method, stay)

    def matrices(self) -> Floats:
        return self._merged.matrices()

    def sensitivity(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        reached, gradient = self._merged.sensitivity(before, after)
        return reached, self._sums.T @ (gradient / self._totals) * self._rates
