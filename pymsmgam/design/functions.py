"""Functions that users write: how to call them, and where they jump."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymsmgam._types import Floats
from pymsmgam.errors import ModelError, PymsmgamError

_GRID = np.unique(np.r_[np.linspace(0, 1, 2049), np.geomspace(1e-7, 1e-3, 60)])
_BISECTIONS, _FIRST_BISECTIONS = 48, 8
_MOST_JUMPS = 400


def argument_names(function: Callable[..., object]) -> list[str]:
    """Of those that it requires, and at least one."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (ValueError, TypeError):  # numpy's own functions
        return ["t"]
    plain = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return [p.name for p in plain if p.default is p.empty] or [p.name for p in plain[:1]] or ["t"]


def elementwise(function: Callable[..., ArrayLike], *arrays: Any) -> ArrayLike:
    """Call it on whole arrays or, if it was written for single numbers, on each in turn."""
    try:
        return function(*arrays)
    except PymsmgamError:
        raise
    except (TypeError, ValueError):
        return np.array([function(*values) for values in zip(*arrays, strict=True)])


def jumps_of(function: Callable[[Floats], Floats], low: float, high: float) -> Floats:
    """Where a function is not continuous, by bisecting the cells of a fine grid.

    The change across a cell falls as it is halved, unless the cell holds a jump.
    """
    points = low + _GRID * (high - low)
    values = function(points)
    left, right, before, after = points[:-1], points[1:], values[:-1], values[1:]
    least = np.maximum(0.05 * np.abs(after - before), 1e-9 * np.abs(values).max())
    for step in range(_BISECTIONS):
        if step in (0, _FIRST_BISECTIONS, _BISECTIONS - 1):
            kept = np.abs(after - before) > least
            left, right, before, after, least = (
                x[kept] for x in (left, right, before, after, least)
            )
        if not len(left):
            break
        value = function(middle := (left + right) / 2)
        early = np.abs(value - before) >= np.abs(after - value)
        left, before = np.where(early, left, middle), np.where(early, before, value)
        right, after = np.where(early, middle, right), np.where(early, value, after)
    if len(right) > _MOST_JUMPS:
        raise ModelError(f"A function jumps more than {_MOST_JUMPS} times. Make it smooth.")
    return right[(right > low + 1e-12 * (high - low)) & (right < high - 1e-12 * (high - low))]
