"""Finding where a function is not continuous, so that a step of quadrature can end there."""

from collections.abc import Callable

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.errors import ModelError

_PARTS = 8  # that each round cuts a bracket into
_ROUNDS = 16
_GRID = np.unique(np.r_[np.linspace(0, 1, 1025), np.geomspace(1e-7, 1e-3, 60)])
_MOST_JUMPS = 400


def find_jumps(
    function: Callable[[Ints, Floats], Floats],
    left: Floats,
    right: Floats,
    stepwise: bool,
    most: int,
) -> tuple[Ints, Floats]:
    """The brackets that hold a jump, once for each, and the time just after it.

    ``function`` takes brackets' numbers and times within them, and gives a row of values for each.
    If it is ``stepwise``, constant between jumps, every change is one. Otherwise the largest change
    in each bracket is followed, for it shrinks with the bracket unless it is a jump.
    """
    bracket, least = np.arange(len(left)), np.zeros(len(left))
    for narrowed in range(_ROUNDS):
        if not len(bracket):
            break
        times = np.linspace(left, right, _PARTS + 1, axis=1)
        values = function(bracket.repeat(_PARTS + 1), times.ravel()).reshape(*times.shape, -1)
        if stepwise:
            changed = (values[:, 1:] != values[:, :-1]).any(axis=2)
        else:
            change = np.abs(np.diff(values, axis=1)).max(axis=2)
            if not narrowed:
                least = np.maximum(0.3 * change.max(axis=1), 1e-9 * np.abs(values).max())
            largest = np.arange(_PARTS) == change.argmax(axis=1)[:, None]
            changed = largest & (change > least[bracket, None])
        which, part = np.nonzero(changed)
        bracket, left, right = bracket[which], times[which, part], times[which, part + 1]
        if len(bracket) > most and (stepwise or narrowed == _ROUNDS - 1):
            raise ModelError(f"A function jumps more than {most:,} times. Make it smooth.")
    return bracket, right


def jumps_of(
    function: Callable[[Floats], Floats], low: float, high: float, stepwise: bool = False
) -> Floats:
    """Those of a function of one variable, strictly between two of its values."""
    points, margin = low + _GRID * (high - low), 1e-12 * (high - low)
    brackets = points[:-1], points[1:]
    times = find_jumps(lambda _, x: function(x), *brackets, stepwise, _MOST_JUMPS)[1]
    return times[(times > low + margin) & (times < high - margin)]
