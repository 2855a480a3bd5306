"""Linear predictors over orthonormal features, and the chain rule back through them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import TypeAlias

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.inference.algebra import qr_triangle
from pymsmgam.numerics import across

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
    twins: Floats | None = None  # how many of the data's rows each stands for, if not one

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

    @property
    def originals(self) -> Floats:
        return np.ones(self.rows) if self.twins is None else self.twins

    def projected(self, values: Floats) -> Floats:
        """The ``gamma`` that comes closest to some values of the predictors, across all the data.

        One row of ``values`` serves for every predictor.
        """

        def sums() -> tuple[Floats, float]:
            weighted = values if self.twins is None else values * self.twins
            if weighted.ndim > 1:
                return self.total(weighted), self.originals.sum()
            each = [np.tile(g.features @ weighted, len(g.members)) for g in self.groups]
            return np.concatenate([np.empty(0), *each]), self.originals.sum()

        total, rows = across.total(sums)
        return total / rows

    @property
    def member(self) -> Ints:
        """The predictor of each entry of ``gamma``."""
        each = [np.repeat(group.members, len(group.features)) for group in self.groups]
        return np.concatenate([np.arange(0), *each])

    def levels(self) -> "Levels":
        ones, of_offset = across.together(
            lambda: self.projected(np.ones(self.rows)),
            lambda: np.zeros(self.size) if self.offset is None else self.projected(self.offset),
        )
        return Levels(ones * (self.member == np.arange(self.count)[:, None]), of_offset)


@dataclass(frozen=True)
class Levels:
    """How to hold some `Predictors` constant, as nearly as their features allow."""

    shifts: Floats  # (predictors, gamma): the changes that add one to each
    of_offset: Floats

    def nearest(self, levels: Floats) -> Floats:
        """The ``gamma`` for a level of each."""
        return levels @ self.shifts - self.of_offset


def orthonormalise(
    blocks: Sequence[Floats], twins: Floats | None, spanning: bool
) -> tuple[Floats, Floats]:
    """Maps W and R: the features F are ``W @ columns``, and ``columns.T == F.T @ R``.

    The columns come in blocks of shape (columns, rows). QR never squares them, so a covariate
    far from zero, such as a calendar year, loses no accuracy. ``spanning`` keeps the directions
    that these rows do not determine, for a finer mesh may need them. All shards get the same maps.
    """
    if not sum(len(block) for block in blocks):
        return np.empty((0, 0)), np.empty((0, 0))
    return across.combined(partial(_triangle, blocks, twins), partial(_maps, spanning))


def _triangle(blocks: Sequence[Floats], twins: Floats | None) -> tuple[Floats, float]:
    """Of the QR decomposition, and the number of rows."""
    triangle = np.empty((0, sum(len(block) for block in blocks)))
    for slab, columns in _slabs(blocks):
        weighted = columns if twins is None else columns * np.sqrt(twins[slab])
        triangle = qr_triangle(np.vstack([triangle, qr_triangle(weighted.T)]))
    return triangle, blocks[0].shape[1] if twins is None else twins.sum()


def _maps(spanning: bool, shares: list[tuple[Floats, float]]) -> tuple[Floats, Floats]:
    triangles, rows = zip(*shares, strict=True)
    triangle = reduce(lambda a, b: qr_triangle(np.vstack([a, b])), triangles) / np.sqrt(sum(rows))
    size = triangle.shape[1]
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
