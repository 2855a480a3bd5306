"""Where to look for other maxima of the penalised likelihood, and how to tell two apart."""

from collections.abc import Iterable

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.inference.protocol import L
from pymsmgam.inference.scoring import Optimiser

_SCATTER = (1.0, 2.0, 4.0)  # root mean square changes of the log rates, at random starts
_AS_HIGH = 1e-3  # in log L


def other_starts(first: Optimiser[L], starts: int | None) -> list[Floats]:
    """The likelihood's suggestions, then points at random. ``starts`` counts the first one too."""
    point, coordinates = first.point, first.likelihood.coordinates
    points = first.likelihood.other_starts(point, None if starts is None else starts - 1)
    rng, free = np.random.default_rng(0), coordinates.penalties.free
    while starts is not None and len(points) < starts - 1:
        change = np.zeros_like(point.phi)
        change[:free] = rng.normal(size=free) / np.sqrt(max(free, 1))
        points.append(point.phi + change * _SCATTER[len(points) % len(_SCATTER)])
    return points


def same_maximum(
    optimiser: Optimiser[L], known: Iterable[Optimiser[L]], within: float = 1
) -> Optimiser[L] | None:
    """A known maximum within some standard errors, or as high and along a direction left open."""
    for other in known:
        apart = (
            optimiser.standard_errors_from(other.point),
            other.standard_errors_from(optimiser.point),
        )
        gap = abs(optimiser.objective() - other.objective()) / optimiser.likelihood.unit
        if max(apart) < within or (gap < _AS_HIGH and min(apart) < 1):
            return other
    return None
