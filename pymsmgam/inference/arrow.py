"""Symmetric matrices in which each level of a random effect meets only the other coefficients.

Coefficients run through the ``p`` ordinary ones, then each of ``K`` effects' ``L`` levels. All
work is linear in ``L``, by eliminating the levels first (Henderson, 1975, Biometrics 31:423).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.inference import algebra


@dataclass(frozen=True)
class Arrow:
    corner: Floats  # (p, p)
    border: Floats  # (K, p, L)
    blocks: Floats  # (K, K, L)

    __array_ufunc__ = None  # so that numpy leaves products with a vector to this class

    @classmethod
    def diagonal(cls, corner: Floats, levels: Floats) -> Any:
        """``levels`` has shape (K, L)."""
        border = np.broadcast_to(0.0, (len(levels), len(corner), levels.shape[1]))
        return cls(corner, border, np.eye(len(levels))[:, :, None] * levels)

    def __add__(self, other: "Arrow") -> "Arrow":
        borders = [matrix.border for matrix in (self, other) if any(matrix.border.strides)] or [
            self.border
        ]
        return Arrow(
            self.corner + other.corner, sum(borders[1:], borders[0]), self.blocks + other.blocks
        )

    def __mul__(self, factor: float) -> "Arrow":
        border = self.border * factor if any(self.border.strides) else self.border
        return Arrow(self.corner * factor, border, self.blocks * factor)

    __rmul__ = __mul__

    def __sub__(self, other: "Arrow") -> "Arrow":
        return self + other * -1

    def __truediv__(self, divisor: float) -> "Arrow":
        return self * (1 / divisor)

    def __matmul__(self, vector: Floats) -> Floats:
        head, levels = split(vector, len(self.corner), len(self.blocks))
        first, rest = self.corner @ head, np.einsum("jkl,kl->jl", self.blocks, levels)
        if any(self.border.strides):
            first = first + (self.border @ levels[:, :, None]).sum(axis=0)[:, 0]
            rest = rest + head @ self.border
        return np.r_[first, rest.ravel()]

    __rmatmul__ = __matmul__

    @property
    def levels(self) -> Floats:
        """The diagonal of the blocks, of shape (K, L)."""
        return self.blocks.diagonal().T

    def sum(self) -> float:
        """Enough of the entries' sum to show whether they are finite."""
        return float(self.corner.sum() + self.blocks.sum())

    def eliminated(self) -> "Eliminated | None":
        """None unless every level's block is positive definite."""
        inverse, logs = self.blocks.copy(), np.zeros(self.blocks.shape[2])
        for k in range(len(inverse)):  # Gauss-Jordan, for all levels at once
            pivot, column = inverse[k, k].copy(), inverse[:, k].copy()
            if not (pivot > 0).all():
                return None
            logs += np.log(pivot)
            column[k], inverse[:, k] = 0, np.eye(len(inverse))[k, :, None]
            inverse[k] /= pivot
            inverse -= column[:, None] * inverse[k]
        response = np.einsum("jkl,kpl->jpl", inverse, self.border)
        schur = self.corner - (self.border @ response.swapaxes(1, 2)).sum(axis=0)
        return Eliminated(inverse, response, (schur + schur.T) / 2, logs)


@dataclass(frozen=True)
class Eliminated:
    """An `Arrow` with its levels solved for."""

    local: Floats  # (K, K, L): the inverses of the blocks
    response: Floats  # (K, p, L): how far each level falls as an ordinary coefficient rises
    schur: Floats  # (p, p): what is left of the corner
    log_determinants: Floats  # (L,): of the blocks


def split(vector: Floats, ordinary: int, effects: int) -> tuple[Floats, Floats]:
    return vector[:ordinary], vector[ordinary:].reshape(effects, -1)


@dataclass(frozen=True)
class ArrowFactor:
    """The `Factor` of an `Arrow`. A level that stands for several has that many ``copies``."""

    levels: Eliminated
    lower: Floats  # the Cholesky factor of the Schur complement
    copies: Floats  # (L,)

    @cached_property
    def corner(self) -> Floats:
        """Of the inverse."""
        return algebra.inverse(self.lower)

    @property
    def log_determinant(self) -> float:
        return algebra.log_determinant(self.lower) + float(
            self.levels.log_determinants @ self.copies
        )

    @cached_property
    def variances(self) -> Floats:
        """The levels' entries on the diagonal of the inverse, of shape (K, L)."""
        response = self.levels.response
        shared = np.einsum("kpl,kpl->kl", response, self.corner @ response)
        return self.levels.local.diagonal().T * self.copies + shared

    @property
    def inverse(self) -> Arrow:
        return Arrow.diagonal(self.corner, self.variances)

    def solve(self, right: Floats) -> Floats:
        response, local = self.levels.response, self.levels.local
        head, levels = split(right, len(self.corner), len(local))
        first = self.corner @ (head - (response @ levels[:, :, None]).sum(axis=0)[:, 0])
        return np.r_[first, (np.einsum("jkl,kl->jl", local, levels) - first @ response).ravel()]

    def influence(self, information: Arrow, penalty: Arrow) -> tuple[float, Arrow]:
        """By V I = 1 - V S, as S has no border."""
        edf = len(self.corner) - np.vdot(self.corner, penalty.corner)
        edf += (self.copies - self.variances * penalty.levels).sum()
        return float(edf), self.inverse - self.squared(penalty)

    def squared(self, penalty: Arrow) -> Arrow:
        """V S V."""
        local, response, precision = self.levels.local, self.levels.response, penalty.levels[:, 0]
        inner = penalty.corner + np.tensordot(precision, response @ response.swapaxes(1, 2), 1)
        corner = self.corner @ inner @ self.corner
        crossed = np.einsum("jkl,kpl->jpl", local * precision[:, None], self.corner @ response)
        levels = np.einsum("jkl,k->jl", local**2, precision) * self.copies
        levels += np.einsum("kpl,kpl->kl", response, 2 * crossed + corner @ response)
        return Arrow.diagonal(corner, levels)
