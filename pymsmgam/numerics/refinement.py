"""Refining a rule of quadrature where it is rough, until it is accurate.

A *rule* is whatever sets the accuracy of an integral: a mesh, the sizes of Gauss rules, or the
spacing of a lattice. It has *parts* that can be refined one by one, such as steps or subjects.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pymsmgam._types import Bools, Floats, Ints

R = TypeVar("R")

_CANCELLING = 10.0  # how far errors of either sign are trusted to cancel
_SLOWEST, _FASTEST = 1.1, 16.0  # the falls in error, from one refinement, that are believed
_FEWEST_MEASURED, _SHARE_MEASURED = 5, 0.02  # of the parts, on which that fall is measured


@dataclass(frozen=True)
class Assessment:
    error: float
    rough: Bools  # the parts to refine; none if the rule is accurate enough


def refine(
    rule: R,
    assess: Callable[[R], Assessment],
    finer: Callable[[R, Bools], R | None],
    most_rounds: int,
) -> tuple[R, Assessment]:
    """The last rule, with its assessment. ``finer`` gives None where it can afford no more."""
    assessment = assess(rule)
    for _ in range(most_rounds):
        if not assessment.rough.any() or (refined := finer(rule, assessment.rough)) is None:
            break
        rule, assessment = refined, assess(refined)
    return rule, assessment


def assess_sum(
    changes: Floats, allowed: float, next_changes: Callable[[Ints], Floats]
) -> Assessment:
    """Judge a sum by the change that one refinement makes to each of its terms.

    If every refinement cuts the error r times, the error is r / (r - 1) times the first change
    (Richardson, 1911, Phil. Trans. A 210:307). A rule reaches its nominal order only on steps that
    are already short, so r is measured. ``next_changes`` gives those of a second refinement, for
    some of the terms. It is not called where the verdict is the same at any order.
    """
    changes = np.nan_to_num(changes, nan=1.0, posinf=1.0, neginf=-1.0)
    errors = changes * (_FASTEST / (_FASTEST - 1))
    if total_error(pessimistic := changes * (_SLOWEST / (_SLOWEST - 1))) <= allowed:
        errors = pessimistic
    elif total_error(errors) <= allowed:
        count = max(_FEWEST_MEASURED, int(_SHARE_MEASURED * len(changes)))
        largest = np.sort(np.argsort(np.abs(changes))[-count:])
        first, second = np.abs(changes[largest]).sum(), np.abs(next_changes(largest)).sum()
        fall = min(first / max(second, 1e-300), _FASTEST) if first > _SLOWEST * second else _SLOWEST
        errors = changes * (fall / (fall - 1))
    error = total_error(errors)
    return Assessment(error, worst(errors, allowed) & (error > allowed))


def total_error(errors: Floats) -> float:
    return float(max(abs(errors.sum()), np.abs(errors).sum() / _CANCELLING))


def worst(errors: Floats, allowed: float) -> Bools:
    """The fewest terms whose mending brings the total well within what is allowed."""
    order = np.argsort(np.abs(errors))
    left = np.maximum(
        np.abs(np.cumsum(errors[order])), np.cumsum(np.abs(errors[order])) / _CANCELLING
    )
    chosen = np.zeros(len(errors), dtype=bool)
    chosen[order[np.argmax(~(left <= allowed / 2)) :]] = True
    return chosen & (errors != 0)
