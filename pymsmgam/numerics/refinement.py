"""Refining a rule of quadrature where it is rough, until it is accurate.

A *rule* is whatever sets the accuracy of an integral: a mesh, the sizes of Gauss rules, or the
spacing of a lattice. It has *parts* that can be refined one by one, such as steps or subjects.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.numerics import across

R = TypeVar("R")

_CANCELLING = 10.0  # how far errors of either sign are trusted to cancel
_SLOWEST, _FASTEST = 1.1, 16.0  # the falls in error, from one refinement, that are believed
_FEWEST_MEASURED, _SHARE_MEASURED = 5, 0.02  # classes, and the weight, that show that fall
_ROUNDING, _IN_AN_OCTAVE, _CLASSES = 1e-14, 8, 400  # the least error, and the classes above it


@dataclass(frozen=True)
class Assessment:
    error: float
    rough: Bools  # the parts to refine; none if the rule is accurate enough
    is_rough: bool = False  # some part is, if only in another shard


def refine(
    rule: R,
    assess: Callable[[R], Assessment],
    finer: Callable[[R, Bools], R | None],
    most_rounds: int,
) -> tuple[R, Assessment]:
    """The last rule, with its assessment. ``finer`` gives None where it can afford no more."""
    assessment = assess(rule)
    for _ in range(most_rounds):
        is_rough = assessment.is_rough or assessment.rough.any()
        if not is_rough or (refined := finer(rule, assessment.rough)) is None:
            break
        rule, assessment = refined, assess(refined)
    return rule, assessment


@dataclass(frozen=True)
class Errors:
    """Those of the terms of a weighted sum, in classes by their size for a unit of weight.

    Terms are chosen a whole class at a time. So the choice is the same however the data are dealt
    into shards, and whether or not terms that are alike are counted as one.
    """

    size: Ints  # the class of each term at hand
    weight: Floats  # of each class, across all the data
    signed: Floats
    absolute: Floats

    @classmethod
    def of(cls, errors: Floats, weight: Floats) -> "Errors":
        """The ``errors`` are weighted already."""
        each = np.abs(errors) / np.where(weight > 0, weight, np.inf)
        octaves = np.log2(np.maximum(each, _ROUNDING) / _ROUNDING)
        size = np.minimum(np.ceil(octaves * _IN_AN_OCTAVE), _CLASSES - 1).astype(np.intp)
        sums = [np.bincount(size, x, _CLASSES) for x in (weight, errors, np.abs(errors))]
        return cls(size, *across.total(np.array(sums, dtype=float)))

    @property
    def total(self) -> float:
        return float(max(abs(self.signed.sum()), self.absolute.sum() / _CANCELLING))

    def largest(self) -> tuple[Bools, float]:
        """A few of the terms, and the sum of their sizes."""
        classes = np.flatnonzero(self.weight)[::-1]
        heavy = np.cumsum(self.weight[classes]) < _SHARE_MEASURED * self.weight.sum()
        least = max(classes[: max(_FEWEST_MEASURED, heavy.sum() + 1)][-1], 1)
        return self.size >= least, float(self.absolute[least:].sum())

    def worst(self, allowed: float) -> Bools:
        """The fewest terms whose mending brings the total well within what is allowed."""
        left = np.maximum(np.abs(np.cumsum(self.signed)), np.cumsum(self.absolute) / _CANCELLING)
        return self.size >= max(int(np.argmax(~(left <= allowed / 2))), 1)


def assess_sum(
    changes: Floats, weight: Floats, allowed: float, next_changes: Callable[[Ints], Floats]
) -> Assessment:
    """Judge a weighted sum by the change that one refinement makes to each of its terms.

    If every refinement cuts the error r times, the error is r / (r - 1) times the first change
    (Richardson, 1911, Phil. Trans. A 210:307). A rule reaches its nominal order only on steps that
    are already short, so r is measured. ``next_changes`` gives those of a second refinement, for
    some of the terms. It is not called where the verdict is the same at any order.
    """
    first = Errors.of(np.nan_to_num(changes, nan=1.0, posinf=1.0, neginf=-1.0), weight)
    fall = _FASTEST
    if first.total * _SLOWEST / (_SLOWEST - 1) <= allowed:
        fall = _SLOWEST
    elif first.total * _FASTEST / (_FASTEST - 1) <= allowed:
        chosen, size = first.largest()
        again = across.total(
            lambda: np.abs(next_changes(np.flatnonzero(chosen))).sum() if chosen.any() else 0.0
        )
        fall = min(size / max(again, 1e-300), _FASTEST) if size > _SLOWEST * again else _SLOWEST
    factor = fall / (fall - 1)
    is_rough = first.total * factor > allowed
    return Assessment(first.total * factor, first.worst(allowed / factor) & is_rough, is_rough)


def total_error(errors: Floats) -> float:
    signed, absolute = across.total((errors.sum(), np.abs(errors).sum()))
    return float(max(abs(signed), absolute / _CANCELLING))
