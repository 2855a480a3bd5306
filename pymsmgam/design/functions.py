"""Functions that users write: how to call them."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymsmgam.errors import PymsmgamError


def argument_names(function: Callable[..., object]) -> list[str]:
    """The names of the arguments that a function requires; that of its first if it needs none."""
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
