"""Linear predictors over orthonormal features, and the chain rule back through them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.inference.algebra import qr_triangle

Offsets: TypeAlias = Floats | None
"""(predictors, subjects): what each subject's own effects add to each linear predictor."""
_ROWS_PER_QR = 4096


@dataclass(frozen=True)
class Group:
    """Predictors that use the same columns."""

    members: tuple[int, ...]
    features: Floats  # (features, rows); uncorrelated, with mean square one
    from_columns: Floats  # times the design's columns, gives the features


@dataclass(frozen=True)
class Predictors:
    """``gamma`` holds each group's coefficients in turn, member after member."""

    count: int
    rows: int
    groups: tuple[Group, ...]
    offset: Floats | None
    numbers: tuple[int, ...] = ()  # of the predictors, among all of the model's
    subject: Ints | None = None  # of each row

    @classmethod
    def fixed(cls, values: Floats, numbers: tuple[int, ...], subject: Ints | None) -> "Predictors":
        """Values that no coefficient moves. The subjects' offsets still do."""
        none = Group(tuple(range(len(values))), values[:0], np.empty((0, 0)))
        return cls(len(values), values.shape[1], (none,), values, numbers, subject)

    def fixed_at(self, gamma: Floats) -> "Predictors":
        return self.fixed(self.values(gamma), self.numbers, self.subject)

    @cached_property
    def size(self) -> int:
        return sum(len(group.members) * len(group.features) for group in self.groups)

    def spans(self) -> Iterator[tuple[Group, slice]]:
        start = 0
        for group in self.groups:
            stop = start + len(group.members) * len(group.features)
            yield group, slice(start, stop)
            start = stop

    def each(self) -> Iterator[tuple[int, Floats, slice]]:
        """Every predictor, with its features and its range in ``gamma``."""
        for group, span in self.spans():
            size = len(group.features)
            for place, member in enumerate(group.members):
                start = span.start + place * size
                yield member, group.features, slice(start, start + size)

    def take(self, rows: Ints) -> "Predictors":
        groups = tuple(replace(g, features=g.features.take(rows, axis=1)) for g in self.groups)
        offset = None if self.offset is None else self.offset.take(rows, axis=1)
        subject = None if self.subject is None else self.subject[rows]
        return Predictors(self.count, len(rows), groups, offset, self.numbers, subject)

    def only(self, members: list[int]) -> "Predictors":
        """Some of the predictors, numbered afresh. Their coefficients keep their order."""
        groups = tuple(
            replace(group, members=kept)
            for group in self.groups
            if (kept := tuple(members.index(k) for k in group.members if k in members))
        )
        offset = None if self.offset is None else self.offset[members]
        numbers = tuple(self.numbers[k] for k in members) if self.numbers else ()
        return Predictors(len(members), self.rows, groups, offset, numbers, self.subject)

    def values(self, gamma: Floats, offsets: Offsets = None) -> Floats:
        values = np.zeros((self.count, self.rows))
        for group, span in self.spans():
            coefficients = gamma[span].reshape(len(group.members), len(group.features))
            values[list(group.members)] = coefficients @ group.features
        if self.offset is not None:
            values += self.offset
        if offsets is not None and self.subject is not None:
            for row, number in zip(values, self.numbers, strict=True):
                if offsets[number].any():
                    row += offsets[number].take(self.subject)
        return values

    def scores(self, gradient: Floats) -> Floats:
        """Row by row, derivatives in ``gamma`` from derivatives in the predictors."""
        scores = np.empty((self.size, self.rows))
        for member, features, span in self.each():
            np.multiply(features, gradient[member], out=scores[span])
        return scores

    def total(self, gradient: Floats) -> Floats:
        """The sum of `scores` over rows."""
        sums = [(gradient[list(g.members)] @ g.features.T).ravel() for g in self.groups]
        return np.concatenate([np.empty(0), *sums])

    def shift(self, amounts: Floats) -> Floats:
        """The change in ``gamma`` that comes closest to adding some amount to each predictor."""
        return self.total(np.broadcast_to(amounts[:, None], (self.count, self.rows))) / self.rows

    def nearest(self, levels: Floats) -> Floats:
        """The ``gamma`` that comes closest to a constant level for each."""
        return self.shift(levels) - (
            0 if self.offset is None else self.total(self.offset) / self.rows
        )


def orthonormalise(blocks: Sequence[Floats], spanning: bool) -> tuple[Floats, Floats]:
    """Maps W and R: the features F are ``W @ columns``, and ``columns.T == F.T @ R``.

    The columns come in blocks of shape (columns, rows). QR never squares them, so a covariate
    far from zero, such as a calendar year, loses no accuracy. ``spanning`` keeps the directions
    that these rows do not determine, for a finer mesh may need them.
    """
    size, rows = sum(len(block) for block in blocks), blocks[0].shape[1]
    if size == 0:
        return np.empty((0, 0)), np.empty((0, 0))
    triangle = np.empty((0, size))
    for _, columns in _slabs(blocks):
        triangle = qr_triangle(np.vstack([triangle, qr_triangle(columns.T)]))
    triangle /= np.sqrt(rows)
    scale = np.linalg.norm(triangle, axis=0)
    scale[scale == 0] = 1
    _, singular, directions = np.linalg.svd(triangle / scale)
    singular = np.pad(singular, (0, size - len(singular)))
    singular[spanning & (singular < 1e-9)] = 1
    singular, directions = singular[singular > 1e-13, None], directions[singular > 1e-13]
    return directions / singular / scale, singular * directions * scale


def features_of(from_columns: Floats, blocks: Sequence[Floats]) -> Floats:
    features = np.empty((len(from_columns), blocks[0].shape[1]))
    for slab, columns in _slabs(blocks):
        features[:, slab] = from_columns @ columns
    return features


def _slabs(blocks: Sequence[Floats]) -> Iterator[tuple[slice, Floats]]:
    step = max(_ROWS_PER_QR, 4 * sum(len(block) for block in blocks))
    for start in range(0, blocks[0].shape[1], step):
        slab = slice(start, start + step)
        yield slab, np.concatenate([block[:, slab] for block in blocks])
