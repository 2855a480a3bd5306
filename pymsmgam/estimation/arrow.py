"""Symmetric matrices in which each level of a random effect meets only the other coefficients.

Coefficients run through the ``p`` ordinary ones, then each of ``K`` effects' ``L`` levels. All
work is linear in ``L``, by eliminating the levels first.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymsmgam._types import Floats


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
        borders = [own.border for own in (self, other) if any(own.border.strides)] or [self.border]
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
            first, rest = (
                first + (self.border @ levels[:, :, None]).sum(axis=0)[:, 0],
                rest + head @ self.border,
            )
        return np.r_[first, rest.ravel()]

    __rmatmul__ = __matmul__

    def sum(self) -> float:
        """Enough of the entries' sum to show whether they are finite."""
        return float(self.corner.sum() + self.blocks.sum())

    def eliminated(self) -> "Eliminated | None":
        """None unless every level's block is positive definite."""
        inverse, volume = self.blocks.copy(), 0.0
        for k in range(len(inverse)):  # Gauss-Jordan, for all levels at once
            pivot, column = inverse[k, k].copy(), inverse[:, k].copy()
            if not (pivot > 0).all():
                return None
            volume += float(np.log(pivot).sum())
            column[k], inverse[:, k] = 0, np.eye(len(inverse))[k, :, None]
            inverse[k] /= pivot
            inverse -= column[:, None] * inverse[k]
        pull = np.einsum("jkl,kpl->jpl", inverse, self.border)
        schur = self.corner - (self.border @ pull.swapaxes(1, 2)).sum(axis=0)
        return Eliminated(inverse, pull, (schur + schur.T) / 2, volume)


@dataclass(frozen=True)
class Eliminated:
    """An `Arrow` with its levels solved for."""

    local: Floats  # (K, K, L): the inverses of the blocks
    pull: Floats  # (K, p, L): how far each level falls as an ordinary coefficient rises
    schur: Floats  # (p, p): what is left of the corner
    volume: float  # the blocks' log determinant

    def solve(self, inverse: Floats, right: Floats) -> Floats:
        """``inverse`` is that of `schur`."""
        head, levels = split(right, len(inverse), len(self.local))
        first = inverse @ (head - (self.pull @ levels[:, :, None]).sum(axis=0)[:, 0])
        return np.r_[
            first, (np.einsum("jkl,kl->jl", self.local, levels) - first @ self.pull).ravel()
        ]

    def variances(self, inverse: Floats) -> Floats:
        """The levels' entries on the diagonal of the whole inverse, of shape (K, L)."""
        return self.local.diagonal().T + np.einsum("kpl,kpl->kl", self.pull, inverse @ self.pull)


def split(vector: Floats, ordinary: int, effects: int) -> tuple[Floats, Floats]:
    return vector[:ordinary], vector[ordinary:].reshape(effects, -1)
