"""P and its derivatives by eigendecomposition, handing doubtful intervals to the series.

With Qt = A diag(b) B and B the inverse of A, the derivative of P along dQ is A (G * F) B, where
G = B (dQ t) A and F holds the divided differences of exp over pairs of eigenvalues. We need only
``u @ dP @ v``, so the two vectors are multiplied in first and no matrix is formed per rate.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cache, cached_property
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.numerics.graph import Graph, multiply, pull, push
from pymsmgam.numerics.series import series

_CANCELLATION = 1e5  # most that a sum's terms may exceed the sum: five digits lost, eleven kept
_EIGENVECTOR = 1e4  # largest entry of an eigenvector that is trusted
_ONE = 1.0

Entry: TypeAlias = Floats | float
"""One entry of a matrix, for every interval."""


class _Spectral(ABC):
    """Tries the decomposition, then mends the intervals where too many digits cancelled."""

    def __init__(self, graph: Graph, exposure: Floats) -> None:
        self._graph, self._exposure = graph, exposure
        with np.errstate(all="ignore"):
            self._conditioned = self._decompose()

    def matrices(self) -> Floats:
        with np.errstate(all="ignore"):
            p, size = self._matrices()
            doubtful = self._doubtful((size <= _CANCELLATION * p).all(axis=(0, 1)))
        if len(doubtful):
            p[:, :, doubtful] = series(self._graph, self._exposure.take(doubtful, 1)).matrices()
        return p

    def sensitivity(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            reached, gradient, size = self._sensitivity(before, after)
            value = np.einsum("in,in->n", reached, after)
            doubtful = self._doubtful(size <= _CANCELLATION * value)
        if len(doubtful):
            reached[:, doubtful], gradient[:, doubtful] = series(
                self._graph, self._exposure.take(doubtful, 1)
            ).sensitivity(before.take(doubtful, 1), after.take(doubtful, 1))
        return reached, gradient

    def _doubtful(self, accurate: Bools | np.bool_) -> Ints:
        return np.flatnonzero(~(accurate & self._conditioned))

    @abstractmethod
    def _decompose(self) -> Bools:
        """Decompose, and say where the eigenvectors are well conditioned."""

    @abstractmethod
    def _matrices(self) -> tuple[Floats, Floats]:
        """P, and the size of the terms that were summed for each entry."""

    @abstractmethod
    def _sensitivity(self, before: Floats, after: Floats) -> tuple[Floats, Floats, Floats]:
        """The two results of `sensitivity`, and the size of the terms of the bilinear form."""


def _dot(pairs: Iterable[tuple[Entry, Entry]]) -> Floats:
    """A sum of products that skips multiplying by the eigenvectors' unit diagonal."""
    total: Entry | None = None
    for left, right in pairs:
        term = right if left is _ONE else left if right is _ONE else left * right
        total = term if total is None else total + term
    return cast(Floats, total)


@cache
def _paths(graph: Graph) -> dict[tuple[int, int], list[int]]:
    """For each pair of connected states, those that lie between; the nearest pairs first."""
    pairs = [(int(i), int(j)) for i, j in np.argwhere(graph.reach)]
    between = {(i, j): np.flatnonzero(graph.reach[i] & graph.reach[:, j]) for i, j in pairs}
    return {pair: between[pair].tolist() for pair in sorted(pairs, key=lambda p: len(between[p]))}


class Triangular(_Spectral):
    """For graphs without cycles: eigenvalues are the diagonal of Q.

    Eigenvectors follow by substitution, for all intervals at once. Only the entries that
    connect two states exist, so they are kept in dictionaries.
    """

    def _decompose(self) -> Bools:
        graph = self._graph
        self._paths = _paths(graph)
        self._exits = graph.leaving @ self._exposure
        self._decay = [
            _ONE if graph.absorbing[i] else np.exp(-self._exits[i]) for i in range(graph.n_states)
        ]
        rate = dict(zip(graph.edges, self._exposure, strict=True))
        right: dict[tuple[int, int], Entry] = {}
        left: dict[tuple[int, int], Entry] = {}
        largest = np.zeros(self._exposure.shape[1])
        for (i, j), between in self._paths.items():
            if i == j:
                right[i, j] = left[i, j] = _ONE
                continue
            gap = 1 / (self._exits[i] - self._exits[j])
            right[i, j] = gap * _dot((rate[i, k], right[k, j]) for k in between if (i, k) in rate)
            left[i, j] = -gap * _dot((left[i, k], rate[k, j]) for k in between if (k, j) in rate)
            largest += np.abs(right[i, j])
            largest += np.abs(left[i, j])
        self._right, self._left = right, left
        return largest < _EIGENVECTOR

    @cached_property
    def _differences(self) -> dict[tuple[int, int], Entry]:
        differences = {}
        for i, j in self._paths:
            if i == j:
                differences[i, j] = self._decay[i]
            else:
                gap = -np.abs(self._exits[i] - self._exits[j])
                differences[i, j] = np.maximum(self._decay[i], self._decay[j]) * np.expm1(gap) / gap
        return differences

    def _matrices(self) -> tuple[Floats, Floats]:
        p = np.zeros((self._graph.n_states, *self._exits.shape))
        size = np.zeros_like(p)
        for (i, j), between in self._paths.items():
            for k in between:
                term = self._right[i, k] * self._decay[k] * self._left[k, j]
                p[i, j] += term
                size[i, j] += np.abs(term)
        return p, size

    @property
    def ill_conditioned(self) -> Ints:
        return np.flatnonzero(~self._conditioned)

    def function(self, decay: Floats | None = None) -> Floats:
        """P; or, with a ``decay``, the mean of exp(u (Qt - decay I)) over u in (0, 1).

        Errors are about 1e-12, not relative to each entry; and any size where `ill_conditioned`.
        """
        values: list[Entry] = self._decay
        if decay is not None:
            values = list(np.expm1(total := -np.maximum(self._exits + decay, 1e-300)) / total)
        result = np.zeros((self._graph.n_states, *self._exits.shape))
        with np.errstate(all="ignore"):
            for (i, j), between in self._paths.items():
                terms = (
                    (_dot([(self._right[i, k], self._left[k, j])]), values[k]) for k in between
                )
                np.maximum(_dot(terms), 0, out=result[i, j])
        return result

    def _sensitivity(self, before: Floats, after: Floats) -> tuple[Floats, Floats, Floats]:
        graph, paths, right, left = self._graph, self._paths, self._right, self._left
        states = range(graph.n_states)
        above = [[i for i in states if (i, j) in paths] for j in states]
        below = [[j for j in states if (i, j) in paths] for i in states]
        head = [_dot((before[i], right[i, k]) for i in above[k]) for k in states]
        tail = [_dot((left[k, j], after[j]) for j in below[k]) for k in states]
        decayed = [_dot([(head[k], self._decay[k])]) for k in states]
        reached = np.array([_dot((decayed[k], left[k, j]) for k in above[j]) for j in states])
        size = sum(np.abs(decayed[k] * tail[k]) for k in states)

        live = [(k, m) for k, m in paths if not graph.absorbing[k]]
        mixed = {(k, m): self._differences[k, m] * tail[m] for k, m in live}
        onward = {(k, j): _dot((right[j, m], mixed[k, m]) for m in below[j]) for k, j in live}
        arrived = {(k, i): _dot([(head[k], left[k, i])]) for k, i in live if not graph.absorbing[i]}
        staying = {
            i: _dot((arrived[k, i], onward[k, i]) for k in above[i]) for i in set(graph.source)
        }
        gradient = np.empty_like(self._exposure)
        for edge, (i, j) in enumerate(graph.edges):
            moving = _dot((arrived[k, i], onward[k, j]) for k in above[i])
            np.subtract(moving, staying[i], out=gradient[edge])
        gradient *= self._exposure
        return reached, gradient, np.asarray(size)


class General(_Spectral):
    """For any graph, by LAPACK; eigenvalues may be complex. Equal Q are decomposed once."""

    _right: NDArray[Any]  # these three are complex where the eigenvalues are
    _left: NDArray[Any]
    _decay: NDArray[Any]

    def __init__(self, graph: Graph, rates: Floats, lengths: Floats) -> None:
        self._rates, self._lengths = rates, lengths
        super().__init__(graph, rates * lengths)

    def _decompose(self) -> Bools:
        order = np.lexsort(self._rates)
        new = np.diff(self._rates[:, order], axis=1, prepend=-1).any(axis=0)
        distinct, index = self._rates[:, order[new]], (np.cumsum(new) - 1)[np.argsort(order)]
        values, right = np.linalg.eig(self._graph.generators(distinct).transpose(2, 0, 1))
        singular = ~(np.abs(np.linalg.det(right)) > 1e-100)
        right[singular] = np.eye(self._graph.n_states)
        left = np.linalg.inv(right)
        condition = np.where(singular, np.inf, np.abs(left).max(axis=(1, 2)))[index]
        self._values = values.T.take(index, axis=1) * self._lengths
        self._right, self._left = (m.transpose(1, 2, 0).take(index, axis=2) for m in (right, left))
        self._decay = np.exp(self._values)
        # LAPACK's errors are relative to the whole matrix, not to each entry.
        self._error = condition * (1 + np.abs(self._values).max(axis=0))
        return condition**2 < _EIGENVECTOR

    @cached_property
    def _differences(self) -> Floats:
        gap = self._values[:, None] - self._values[None]
        first_larger = gap.real > 0
        gap = np.where(first_larger, -gap, gap)
        ratio = np.where(gap == 0, 1, np.expm1(gap) / gap)
        return np.where(first_larger, self._decay[:, None], self._decay[None]) * ratio

    def _matrices(self) -> tuple[Floats, Floats]:
        reach = self._graph.reach[:, :, None]
        return multiply(self._right * self._decay, self._left).real * reach, self._error * reach

    def _sensitivity(self, before: Floats, after: Floats) -> tuple[Floats, Floats, Floats]:
        graph = self._graph
        head, tail = push(before, self._right), pull(self._left, after)
        possible = graph.reach.T @ before
        reached = push(head * self._decay, self._left).real * (possible > 0)
        onward = np.einsum("kmn,jmn->kjn", head[:, None] * self._differences * tail, self._right)
        change = onward[:, graph.target] - onward[:, graph.source]
        gradient = np.einsum("ken,ken->en", self._left[:, graph.source], change).real
        size = self._error * (possible * after).sum(axis=0)
        return reached, gradient * self._exposure * (size > 0), size
