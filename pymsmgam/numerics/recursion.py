"""The recursion x_k = x_(k-1) A_k along many runs at once, as one banded triangular solve.

LAPACK then loops over the positions, which for long runs costs far less than a Python loop does.
"""

import numpy as np
from scipy.linalg import lapack

from pymsmgam._types import Floats, Ints


class Recursion:
    """Matrices have shape (states, states, n), in any order; ``place`` gives their positions."""

    def __init__(self, place: Ints, heads: Ints) -> None:
        """``heads`` are the matrices that start the runs, whose positions are consecutive."""
        self._place, self._heads, self._order = place, heads, np.argsort(place)
        self._linked = np.ones(len(place))
        self._linked[place[heads]] = 0

    def band(self, matrices: Floats) -> Floats:
        states = len(matrices)
        later = matrices.take(self._order[1:], axis=2) * -self._linked[1:]
        band = np.zeros((len(self._place), states, 2 * states))
        for i in range(states):
            band[:-1, i, states - i : 2 * states - i] = later[i].T
        return band.reshape(-1, 2 * states).T

    def forward(self, band: Floats, first: Floats) -> Floats:
        """Each x_k, of shape (states, n), from those at the heads."""
        right = np.zeros((len(self._place), len(first)))
        right[self._place[self._heads]] = first.T
        return self._solved(band, right, "N")

    def backward(self, band: Floats) -> Floats:
        """The product of the later matrices of each run, summed over its columns."""
        return self._solved(
            band, (1 - np.roll(self._linked, -1))[:, None].repeat(len(band) // 2, 1), "T"
        )

    def _solved(self, band: Floats, right: Floats, trans: str) -> Floats:
        solution = lapack.dtbtrs(band, right.reshape(-1, 1), "L", trans, "U", overwrite_b=True)[0]
        return solution.reshape(right.shape).T.take(self._place, axis=1)
