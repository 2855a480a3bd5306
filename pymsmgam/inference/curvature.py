"""Curvature: a symmetric matrix in ``phi``, and what estimation asks of its inverse.

A curvature is a plain array, or an `Arrow` if a random effect has many levels. Both add, scale and
multiply a vector. All else goes through a `Factor`, which the penalties make in their own shape.
"""

from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy import linalg, optimize

from pymsmgam._types import Floats
from pymsmgam.inference import algebra

Curvature: TypeAlias = Any


class Factor(Protocol):
    """A positive definite matrix I + S, with inverse V.

    A matrix that it returns need be right only where some penalty is not zero.
    """

    @property
    def log_determinant(self) -> float: ...

    @property
    def inverse(self) -> Curvature: ...

    def solve(self, right: Floats) -> Floats: ...

    def influence(self, information: Curvature, penalty: Curvature) -> tuple[float, Curvature]:
        """tr(V I), which is the effective degrees of freedom, and V I V."""


class PenaltyAlgebra(Protocol):
    """What a smoothing criterion asks of the penalties, whichever shape their matrices have."""

    def __len__(self) -> int: ...

    def total(self, sp: Floats) -> Curvature: ...

    def factor(self, matrix: Curvature) -> Factor: ...

    def prior(self, total: Curvature) -> tuple[float, Curvature]: ...

    def outer(self, left: Floats, right: Floats) -> Curvature: ...

    def traces(self, matrix: Curvature) -> Floats: ...


class Cholesky:
    """The `Factor` of a dense matrix."""

    def __init__(self, lower: Floats) -> None:
        self._lower = lower

    @property
    def log_determinant(self) -> float:
        return algebra.log_determinant(self._lower)

    @property
    def inverse(self) -> Floats:
        return algebra.inverse(self._lower)

    def solve(self, right: Floats) -> Floats:
        return algebra.solve(self._lower, right)

    def influence(self, information: Floats, penalty: Floats) -> tuple[float, Floats]:
        inverse = self.inverse
        influence = inverse @ information
        return float(influence.trace()), influence @ inverse


def clipped(information: Floats, metric: Floats) -> Floats:
    """Without negative curvature, which H has away from an unpenalised maximum."""
    values, vectors = linalg.eigh(information, metric)
    negative = metric @ vectors[:, values < 0]
    return information - (negative * values[values < 0]) @ negative.T


def least_curvature(scores: Floats, unit: float) -> Floats:
    """For the levels of a random effect, on the scale of the log rate.

    A level with a slope and no curvature would promise a boundless gain from a huge variance. So
    it gets enough to promise two units of log L, but never more than half an event would give.
    """
    return np.minimum(scores**2 / (4 * unit), unit / 2)


def sp_range(stiffness: Floats) -> tuple[float, float, float]:
    """From a penalty's eigenvalues against the information, in rising order."""
    logs = np.log(np.maximum(stiffness, 1e-14 * stiffness[-1]))
    low, high = -logs[-1] - 7, -logs[0] + 12
    return low, optimize.brentq(_excess_edf, low, high, args=(logs, np.sqrt(len(logs) / 2))), high


def _excess_edf(log_sp: float, stiffness: Floats, wanted: float) -> float:
    return float((1 / (1 + np.exp(log_sp + stiffness))).sum() - wanted)
