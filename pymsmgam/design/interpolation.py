"""A basis at very many values of one variable, from a few of R's evaluations.

Quadrature asks for far more points than the data have, and a thin-plate basis costs R a sum over
all its knots for each. A table holds cubics that are checked against R, cell by cell.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.data.columns import Variable, distinct_rows
from pymsmgam.design.basis import Basis

Evaluate = Callable[[Floats], Floats]

_TOLERANCE = 1e-7  # relative to each column's typical size
_FIRST_CELLS = 64
_PARTS = 6  # that a cell which fails is cut into
_ROUNDS, _MORE_ROUNDS, _FEW_CELLS = 3, 2, 40  # the more are for a few cells near a singularity
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2  # every other one is fitted
_FIT = np.linalg.inv(np.vander(_POINTS[::2], increasing=True))
_CHECK = np.vander(_POINTS[1::2], 4, increasing=True) @ _FIT
_BLOCK = 8192
_WORTH_A_LINE, _WORTH_A_TABLE = 300, 2000  # rows


@dataclass(frozen=True)
class Table:
    edges: Floats
    cubics: Floats  # (4, columns, cells)
    trusted: Bools  # False around a jump or a singularity

    @classmethod
    def of(cls, evaluate: Evaluate, low: float, high: float) -> "Table":
        left = np.linspace(low, high, _FIRST_CELLS + 1)[:-1]
        length, kept, scale = (high - low) / _FIRST_CELLS, [], None
        for remaining in range(_ROUNDS + _MORE_ROUNDS - 1, -1, -1):
            values = evaluate((left[:, None] + length * _POINTS).ravel()).reshape(-1, len(left), 7)
            with np.errstate(invalid="ignore"):
                if scale is None:
                    sizes = np.nan_to_num(np.abs(values), nan=0, posinf=0).max(axis=2)
                    scale = np.quantile(sizes, 0.98, axis=1)[:, None, None]
                error = np.abs(values[:, :, ::2] @ _CHECK.T - values[:, :, 1::2])
                good = (error <= _TOLERANCE * scale).all(axis=(0, 2))
                cubics = np.nan_to_num(values[:, :, ::2] @ _FIT.T, nan=0, posinf=0, neginf=0)
            done = good | (remaining <= _MORE_ROUNDS * ((~good).sum() > _FEW_CELLS))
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
            block = slice(start, start + _BLOCK)
            total = self.cubics[3].take(cell[block], axis=1)
            for coefficients in self.cubics[2::-1]:
                total *= share[block]
                total += coefficients.take(cell[block], axis=1)
            values[:, block] = total
        doubtful = ~self.trusted[cell] | (share < -1e-9) | (share > 1 + 1e-9)
        if doubtful.any():
            values[:, doubtful] = evaluate(x[doubtful])
        return values


class Tables:
    """Evaluates the bases of one design, and keeps a table for each smooth that gains by it."""

    def __init__(
        self, variables: Mapping[str, Variable], ranges: Mapping[str, tuple[float, float]]
    ) -> None:
        self._variables, self._ranges = variables, ranges
        self._tables: dict[Basis, Table] = {}

    def matrix(
        self,
        basis: Basis,
        columns: Mapping[str, Floats],
        n: int,
        moving: Collection[str],
        often: bool,
    ) -> tuple[Floats, Floats | None]:
        """As `Basis.matrix`. A table is made for many rows, or if calls will come ``often``."""
        changing = [name for name in basis.variables if name in moving]
        if n >= _WORTH_A_LINE and len(changing) == 1 and basis.is_linear_in(changing[0]):
            return self._along_line(basis, columns, n, changing[0]), None
        curve = basis.curve if basis.is_smooth or changing else None
        if curve is None or not (often or n >= _WORTH_A_TABLE or curve in self._tables):
            return basis.matrix(columns, self._variables, n)
        (name,) = curve.variables
        if curve is basis:
            return self._from_table(curve, columns[name]), None
        if any(name in expression["variables"] for expression in basis.by):
            return basis.matrix(columns, self._variables, n)
        # A by= variable multiplies the whole curve, so one value of the curve reveals its factor.
        middle = np.array([np.mean(self._ranges[name])])
        plain = curve.matrix({name: middle}, self._variables, 1)[0][:, 0]
        scaled = basis.matrix({**columns, name: middle.repeat(n)}, self._variables, n)[0]
        factor = plain @ scaled / (plain @ plain)
        matrix, rows = np.zeros_like(scaled), np.flatnonzero(factor)
        matrix[:, rows] = self._from_table(curve, columns[name][rows]) * factor[rows]
        return matrix, None

    def _along_line(self, basis: Basis, columns: Mapping[str, Floats], n: int, name: str) -> Floats:
        """R sees only the distinct values of the other variables."""
        chosen, index = distinct_rows((columns[x] for x in basis.variables if x != name), n)
        ends = {x: np.tile(columns[x][chosen], 2) for x in basis.variables}
        ends[name] = np.repeat([0.0, 1.0], len(chosen))
        at_zero, at_one = np.hsplit(basis.matrix(ends, self._variables, 2 * len(chosen))[0], 2)
        return at_zero.take(index, axis=1) + (at_one - at_zero).take(index, axis=1) * columns[name]

    def _from_table(self, curve: Basis, x: Floats) -> Floats:
        (name,) = curve.variables

        def evaluate(values: Floats) -> Floats:
            return curve.matrix({name: values}, self._variables, len(values))[0]

        if curve not in self._tables:
            low, high = self._ranges[name]
            inset = 1e-12 * (high - low)  # log(x) is a usual variable, and x may start at zero
            self._tables[curve] = Table.of(evaluate, low + inset, high)
        return self._tables[curve](x, evaluate)
