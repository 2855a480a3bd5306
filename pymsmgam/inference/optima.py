"""Looking for other maxima of the penalised likelihood, at fixed smoothing parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.inference.protocol import Likelihood, Point
from pymsmgam.inference.scoring import ACCEPTABLE, Optimiser

_SCOUTING_STEPS = 60
_SUBJECTS_TO_SCOUT = 2000
_ROUGH = 0.05  # tolerance of a first climb
_BASIN = 3.0  # standard errors from a known maximum, at which a cheap climb gives up
_HOPELESS = 15.0  # this far behind after a rough climb, a maximum is not polished unasked
_SCATTER = (1.0, 2.0, 4.0)  # root mean square changes of the log rates, at random starts


@dataclass
class Optimum:
    optimiser: Optimiser
    starts: int = 1  # how many led to it


def search_optima(
    first: Optimiser,
    penalty: Floats,
    starts: int | None,
    optimiser_at: Callable[[Likelihood, Point], Optimiser],
) -> list[Optimum]:
    """The distinct maxima, beginning with the one that ``first`` has reached.

    ``starts`` counts that one's too. None asks for a cheap search: from the few points that the
    likelihood itself suggests, and on a sample of a large cohort.
    """
    likelihood, optima = first.likelihood, [Optimum(first)]
    points = _starting_points(first, starts)
    if starts is None and points and likelihood.subjects > 2 * _SUBJECTS_TO_SCOUT:
        points = _scouted(first, penalty, points, optimiser_at)
    for phi in points:
        if not (point := likelihood.at(phi)).finite:
            continue
        optimiser = optimiser_at(likelihood, point)
        near = partial(same_optimum, optimiser, optima, penalty, _BASIN if starts is None else 1)
        optimiser.maximise(penalty, _ROUGH, _SCOUTING_STEPS if starts is None else None, near)
        if optimiser.relabel():
            optimiser.maximise(penalty, _ROUGH, _SCOUTING_STEPS, near)
        if (known := near()) is None:
            behind = (first.objective(penalty) - optimiser.objective(penalty)) / likelihood.unit
            if starts is None and behind > _HOPELESS:
                continue
            if not optimiser.maximise(penalty, ACCEPTABLE):
                continue
            known = same_optimum(optimiser, optima, penalty)
        if known is None:
            optima.append(Optimum(optimiser))
        else:
            known.starts += 1
    return optima


def _starting_points(first: Optimiser, starts: int | None) -> list[Floats]:
    """The likelihood's own suggestions, then points at random."""
    point, coordinates = first.point, first.likelihood.coordinates
    points = first.likelihood.other_starts(point, None if starts is None else starts - 1)
    rng, free = np.random.default_rng(0), coordinates.penalties.free
    while starts is not None and len(points) < starts - 1:
        change = np.zeros_like(point.phi)
        change[:free] = rng.normal(size=free) / np.sqrt(max(free, 1))
        points.append(point.phi + change * _SCATTER[len(points) % len(_SCATTER)])
    return points


def _scouted(
    first: Optimiser,
    penalty: Floats,
    points: list[Floats],
    optimiser_at: Callable[[Likelihood, Point], Optimiser],
) -> list[Floats]:
    """Those maxima of a regular sample of the subjects that differ from the one already known."""
    every = first.likelihood.subjects // _SUBJECTS_TO_SCOUT
    sample = first.likelihood.resampled((np.arange(first.likelihood.subjects) % every == 0) * 1)
    optima: list[Optimum] = []
    for phi in (first.point.phi, *points):
        if (point := sample.at(phi)).finite:
            optimiser = optimiser_at(sample, point)
            optimiser.maximise(penalty, _ROUGH, _SCOUTING_STEPS)
            optimiser.relabel()
            if same_optimum(optimiser, optima, penalty) is None:
                optima.append(Optimum(optimiser))
    least = optima[0].optimiser.objective(penalty) - sample.unit * _HOPELESS / every**0.5
    return [
        optimum.optimiser.point.phi
        for optimum in optima[1:]
        if optimum.optimiser.objective(penalty) > least
    ]


def same_optimum(
    optimiser: Optimiser, optima: list[Optimum], penalty: Floats, within: float = 1
) -> Optimum | None:
    """A known maximum within some standard errors, or as high and along a direction left open."""
    unit = optimiser.likelihood.unit
    for optimum in optima:
        gap = optimiser.point.phi - optimum.optimiser.point.phi
        apart = [
            gap @ (either.point.outer + penalty) @ gap for either in (optimiser, optimum.optimiser)
        ]
        level = (
            abs(optimiser.objective(penalty) - optimum.optimiser.objective(penalty)) < 1e-3 * unit
        )
        if max(apart) < unit * within**2 or (level and min(apart) < unit):
            return optimum
    return None
