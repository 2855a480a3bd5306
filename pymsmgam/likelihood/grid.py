"""Cutting intervals into pieces with constant rates."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.errors import ModelError

MAX_CELLS = 1_000_000
MAX_PIECES = 30_000_000
_SNAP = 1e-9  # of a cell's width: a row this close to a cut point is on it


def cell_cuts(grid: object, time: Floats) -> Floats | None:
    """The cuts of a grid's cells, which cover all the times. A step counts from the earliest."""
    if grid is None:
        return None
    low, high = float(time.min()), float(time.max())
    if isinstance(grid, Real) and not isinstance(grid, bool) and 0 < float(grid) < np.inf:
        cells = max(np.ceil((high - low) / float(grid) - _SNAP), 1)
        if cells > MAX_CELLS:
            raise ModelError(
                f"grid={grid} makes {cells:,.0f} cells, and the limit is {MAX_CELLS:,}. Use a "
                f"larger step: the times run from {low:g} to {high:g}."
            )
        return low + float(grid) * np.arange(int(cells) + 1) if cells > 1 else np.array([low, high])
    try:
        inner = np.asarray(grid, dtype=float)
    except (TypeError, ValueError):
        inner = np.empty(0)
    if (
        inner.ndim != 1
        or not len(inner)
        or not np.isfinite(inner).all()
        or (np.diff(inner) <= 0).any()
    ):
        raise ModelError(
            f"grid must be 'exact', a positive step or increasing cut points, not {grid!r}."
        )
    if not ((inner > low) & (inner < high)).any():
        raise ModelError(f"No cut point of grid lies within the times, {low:g} to {high:g}.")
    return np.concatenate([[low][: int(low < inner[0])], inner, [high][: int(high > inner[-1])]])


@dataclass(frozen=True)
class Pieces:
    counts: Ints  # for each interval
    start: Floats  # of each piece
    end: Floats
    time: Floats  # at which its rates are taken

    @classmethod
    def of(cls, start: Floats, end: Floats, cuts: Floats | None) -> "Pieces":
        """Without a grid, one piece at the interval's start; with one, a piece for each cell.

        A cell's rates are those at its own midpoint. The midpoint of a subject's interval would
        depend on when they died, and bias the fit.
        """
        if cuts is None:
            return cls(np.ones(len(start), dtype=np.intp), start, end, start)
        inner, snap = cuts[1:-1], _SNAP * float(np.diff(cuts).min())
        snap = max(snap, 8 * float(np.spacing(np.abs(cuts).max())))
        first = np.searchsorted(inner, start + snap)
        counts = np.maximum(np.searchsorted(inner, end - snap), first) - first + 1
        if counts.sum() > MAX_PIECES:
            raise ModelError(
                f"The grid cuts the data into {counts.sum():,} pieces, and the limit is "
                f"{MAX_PIECES:,}. Use a coarser grid."
            )
        heads = np.cumsum(counts) - counts
        cell = np.repeat(first - heads, counts) + np.arange(counts.sum())
        left, right = cuts[cell], cuts[cell + 1]
        time = (left + right) / 2
        left[heads], right[heads + counts - 1] = start, end
        return cls(counts, left, right, time)
