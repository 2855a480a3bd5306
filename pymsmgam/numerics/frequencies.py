"""The distribution of one variable across all the data, for its quantiles and ranks.

A shard hands in its distinct values with their counts. If it has more than it may send, it thins
them evenly, and the results are then approximate.
"""

import sys
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.numerics import across


@dataclass(frozen=True)
class Frequencies:
    values: Floats  # distinct, and rising
    counts: Floats

    @classmethod
    def of(cls, values: Floats, counts: Floats | None = None) -> "Frequencies":
        """From those of the shard at hand."""
        if (run := across.present_run()) is None:
            return cls._counted(values, counts)
        share = partial(cls._share, values, counts, run.most_values)
        return across.combined(share, partial(cls.joined, most=run.most_values))

    @classmethod
    def joined(cls, parts: list["Frequencies"], most: int = sys.maxsize) -> "Frequencies":
        values, counts = ([getattr(x, name) for x in parts] for name in ("values", "counts"))
        return cls._share(np.concatenate(values), np.concatenate(counts), most)

    @property
    def total(self) -> float:
        return float(self.counts.sum())

    def below(self, points: Floats) -> Floats:
        """The count of the values that are less than each point."""
        return np.r_[0, np.cumsum(self.counts)][np.searchsorted(self.values, points)]

    def midranks(self, points: Floats) -> Floats:
        """Between 0 and 1."""
        return np.interp(points, self.values, np.cumsum(self.counts) - self.counts / 2) / self.total

    def quantiles(self, shares: Floats | list[float], lower: bool = False) -> Floats:
        """As `numpy.quantile` gives for the values written out, by its default or lower method."""
        place, passed = np.multiply(shares, self.total - 1), np.cumsum(self.counts)[:-1]
        low, high = (
            self.values[np.searchsorted(passed, np.floor(place) + step, side="right")]
            for step in (0, 1)
        )
        return low if lower else low + (high - low) * (place % 1)

    @property
    def median(self) -> float:
        return float(self.quantiles([0.5])[0])

    @classmethod
    def _counted(cls, values: Floats, counts: Floats | None) -> "Frequencies":
        if counts is None:
            distinct, copies = np.unique(values, return_counts=True)
            return cls(distinct, copies.astype(float))
        distinct, index = np.unique(values, return_inverse=True)
        return cls(distinct, np.bincount(index, counts, len(distinct)).astype(float))

    @classmethod
    def _share(cls, values: Floats, counts: Floats | None, most: int) -> "Frequencies":
        whole = cls._counted(values, counts)
        if len(whole.values) <= most:
            return whole
        marks = (np.arange(most - 2) + 0.5) / (most - 2) * whole.total
        kept = whole.values[np.unique(np.r_[0, np.searchsorted(np.cumsum(whole.counts), marks)])]
        kept = np.union1d(kept, whole.values[-1:])
        nearest = np.searchsorted((kept[1:] + kept[:-1]) / 2, whole.values)
        return cls(kept, np.bincount(nearest, whole.counts).astype(float))


def extent(values: Floats) -> tuple[float, float]:
    """The least and the greatest across all the data."""
    ends = across.largest(np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)]))
    return float(-ends[0]), float(ends[1])


def places(keys: Floats) -> tuple[Ints, int]:
    """Each key's place when all are sorted, ties in any order, and how many there are in all.

    A shard that may not send all its keys sorts its own alone.
    """
    order, place = np.argsort(keys, kind="stable"), np.empty(len(keys), dtype=np.intp)
    place[order] = np.arange(len(keys))
    if (run := across.present_run()) is None or not run.is_exact:
        return place, len(keys)
    shards = across.combined(lambda: keys[order], list)
    for number, others in enumerate(shards):
        if number != run.shard:
            place += np.searchsorted(others, keys, "right" if number < run.shard else "left")
    return place, sum(map(len, shards))
