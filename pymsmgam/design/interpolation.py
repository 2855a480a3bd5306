"""A part's columns at very many values of its one variable, from a table of mgcv's own.

Quadrature asks for far more points than the data have, and a thin-plate basis costs R a sum over
all its knots for each. The table holds cubics that are checked against R, cell by cell.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Bools, Floats

Evaluate = Callable[[Floats], Floats]

_TOLERANCE = 1e-8  # relative to each column's typical size
_FIRST_CELLS = 64
_PARTS = 6  # that a cell which fails is cut into
_ROUNDS = 3
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2  # every other one is fitted
_FIT = np.linalg.inv(np.vander(_POINTS[::2], increasing=True))
_CHECK = np.vander(_POINTS[1::2], 4, increasing=True) @ _FIT
_BLOCK = 8192


@dataclass(frozen=True)
class Table:
    edges: Floats
    cubics: Floats  # (4, columns, cells)
    trusted: Bools  # False around a jump or a singularity

    @classmethod
    def of(cls, evaluate: Evaluate, low: float, high: float) -> "Table":
        left = np.linspace(low, high, _FIRST_CELLS + 1)[:-1]
        length, kept, scale = (high - low) / _FIRST_CELLS, [], None
        for remaining in range(_ROUNDS, 0, -1):
            values = evaluate((left[:, None] + length * _POINTS).ravel()).reshape(-1, len(left), 7)
            with np.errstate(invalid="ignore"):
                if scale is None:
                    sizes = np.nan_to_num(np.abs(values), nan=0, posinf=0).max(axis=2)
                    scale = np.quantile(sizes, 0.98, axis=1)[:, None, None]
                error = np.abs(values[:, :, ::2] @ _CHECK.T - values[:, :, 1::2])
                good = (error <= _TOLERANCE * scale).all(axis=(0, 2))
                cubics = np.nan_to_num(values[:, :, ::2] @ _FIT.T, nan=0, posinf=0, neginf=0)
            done = good | (remaining == 1)
            kept.append((left[done], cubics[:, done] * good[done, None], good[done]))
            if done.all():
                break
            length /= _PARTS
            left = (left[~done, None] + length * np.arange(_PARTS)).ravel()
        lefts, parts, trusted = zip(*kept, strict=True)
        order = np.argsort(edges := np.concatenate(lefts))
        cubics = np.concatenate(parts, axis=1)[:, order].transpose(2, 0, 1).copy()
        return cls(np.append(edges[order], high), cubics, np.concatenate(trusted)[order])

    def __call__(self, x: Floats, evaluate: Evaluate) -> Floats:
        """Of shape (columns, points). R is asked wherever the table is not trusted."""
        cell = np.clip(np.searchsorted(self.edges, x) - 1, 0, len(self.trusted) - 1)
        share = (x - self.edges[cell]) / np.diff(self.edges)[cell]
        values = np.empty((self.cubics.shape[1], len(x)))
        for start in range(0, len(x), _BLOCK):
            own = slice(start, start + _BLOCK)
            total = self.cubics[3].take(cell[own], axis=1)
            for coefficients in self.cubics[2::-1]:
                total *= share[own]
                total += coefficients.take(cell[own], axis=1)
            values[:, own] = total
        doubtful = ~self.trusted[cell] | (share < -1e-9) | (share > 1 + 1e-9)
        if doubtful.any():
            values[:, doubtful] = evaluate(x[doubtful])
        return values
