"""The states and allowed moves of a chain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymsmgam._types import Bools, Floats, Ints


@dataclass(frozen=True)
class Graph:
    """States ``0 .. n_states - 1`` and the directed edges between them.

    An edge may be a *loop*: an event that leaves the state as it was.
    """

    n_states: int
    edges: tuple[tuple[int, int], ...]

    @cached_property
    def source(self) -> Ints:
        return np.array([i for i, _ in self.edges], dtype=np.intp)

    @cached_property
    def target(self) -> Ints:
        return np.array([j for _, j in self.edges], dtype=np.intp)

    @cached_property
    def loops(self) -> Bools:
        return self.source == self.target

    @cached_property
    def changing(self) -> "Graph":
        """Without the loops, which have no bearing on a Markov chain's probabilities."""
        return self.keeping(~self.loops)

    @cached_property
    def leaving(self) -> Floats:
        """``leaving @ rates`` is each state's total exit rate."""
        return (np.arange(self.n_states)[:, None] == self.source).astype(float)

    @cached_property
    def entering(self) -> Floats:
        """``entering @ flows`` is each state's total inflow."""
        return (np.arange(self.n_states)[:, None] == self.target).astype(float)

    @cached_property
    def adjacent(self) -> Bools:
        adjacent = np.zeros((self.n_states, self.n_states), dtype=bool)
        adjacent[self.source, self.target] = ~self.loops
        return adjacent

    @cached_property
    def reach(self) -> Bools:
        """Whether the column's state can follow the row's, in no moves or more."""
        reach = self.adjacent | np.eye(self.n_states, dtype=bool)
        for via in range(self.n_states):
            reach = reach | np.outer(reach[:, via], reach[via])
        return reach

    @cached_property
    def absorbing(self) -> Bools:
        return np.asarray(~self.leaving.any(axis=1))

    @cached_property
    def recurrent(self) -> Bools:
        """States of closed classes, which the chain never leaves; absorbing states included."""
        return np.asarray(~(self.reach & ~self.reach.T).any(axis=1))

    @cached_property
    def acyclic(self) -> bool:
        return int((self.reach & self.reach.T).sum()) == self.n_states

    @cached_property
    def triples(self) -> list[list[int]]:
        """Each (i, k, j) such that k can follow i, and j can follow k."""
        return np.argwhere(self.reach[:, :, None] & self.reach).tolist()

    def keeping(self, kept: Bools) -> "Graph":
        """The same states with only some of the edges."""
        return Graph(self.n_states, tuple(e for e, k in zip(self.edges, kept, strict=True) if k))

    def generators(self, rates: Floats) -> Floats:
        """Q for each column of rates."""
        q = np.zeros((self.n_states, self.n_states, rates.shape[1]))
        rates = rates * ~self.loops[:, None]
        q[self.source, self.target] = rates
        diagonal = np.arange(self.n_states)
        q[diagonal, diagonal] = -(self.leaving @ rates)
        return q


def identities(n_states: int, n: int) -> Floats:
    """A batch of identity matrices."""
    return np.repeat(np.eye(n_states)[:, :, None], n, axis=2)


def multiply(left: Floats, right: Floats) -> Floats:
    """Matrix times matrix, batch by batch."""
    return np.einsum("ikn,kjn->ijn", left, right)


def push(vector: Floats, matrix: Floats) -> Floats:
    """Row vector times matrix, batch by batch."""
    return np.einsum("in,ijn->jn", vector, matrix)


def pull(matrix: Floats, vector: Floats) -> Floats:
    """Matrix times column vector, batch by batch."""
    return np.einsum("ijn,jn->in", matrix, vector)
