"""The likelihood as a sum over shards. Only coefficients, and sums of their size, travel.

The shards build their likelihoods together, so they have the same coordinates, and they choose
starting values and refine their quadrature together too. A fit then takes the very steps that it
would take in memory.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, NoReturn, TypeVar

import numpy as np

from pymsmgam._types import Copies, Floats, Ints
from pymsmgam.data.workers import Handle
from pymsmgam.design.portable import sparing_r
from pymsmgam.errors import ModelError
from pymsmgam.inference.block_coordinates import BlockCoordinates
from pymsmgam.inference.coordinates import Coordinates
from pymsmgam.inference.curvature import Curvature
from pymsmgam.inference.protocol import Point
from pymsmgam.likelihood.levels import LevelLikelihood
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.quadrature import Quadrature
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics import across
from pymsmgam.shards.tasks import Tasks

T = TypeVar("T")


@dataclass(frozen=True)
class Part:
    """What stays with a shard."""

    likelihood: PanelLikelihood | LevelLikelihood
    timeline: Timeline

    def holding(self, likelihood: PanelLikelihood | LevelLikelihood) -> "Part | None":
        """None if that is the one it has. Chunks are made now, so that they are kept with it."""
        if likelihood is self.likelihood:
            return None
        likelihood.prepare()
        return replace(self, likelihood=likelihood)


@dataclass(frozen=True)
class Shape:
    """What the sum must know of a part. Its coordinates are those of every part."""

    coordinates: Coordinates | BlockCoordinates
    has_pilot: bool
    intervals: int
    subjects: int

    @classmethod
    def of(cls, part: Part) -> "Shape":
        likelihood, intervals = part.likelihood, len(part.timeline.observations)
        return cls(likelihood.coordinates, bool(likelihood.pilot), intervals, likelihood.subjects)


@dataclass(frozen=True)
class Sharded:
    """A `ModelLikelihood`."""

    tasks: Tasks
    handles: tuple[Handle, ...]
    shapes: tuple[Shape, ...]
    unit: float
    tolerance: float
    information_cost: int

    @classmethod
    def of(cls, tasks: Tasks, make: Callable[[Any], Part], inputs: Sequence[Handle]) -> "Sharded":
        """``make`` builds a part from each input."""
        handles, shapes = tasks.derive(partial(_made, make), inputs)
        return cls(tasks, tuple(handles), tuple(shapes), *tasks.agreed(_constants, handles))

    @property
    def coordinates(self) -> Coordinates | BlockCoordinates:
        return self.shapes[0].coordinates

    def largest(self, work: Callable[[Part], T]) -> T:
        return self.tasks.ask(work, [self.handles[self._largest]])[0]

    def largest_alone(self) -> "Sharded":
        k = self._largest
        return replace(self, handles=(self.handles[k],), shapes=(self.shapes[k],))

    @property
    def _largest(self) -> int:
        return int(np.argmax([shape.intervals for shape in self.shapes]))

    def _agreed(self, work: Callable[[Any], T]) -> T:
        """``work`` takes a shard's likelihood."""
        return self.tasks.agreed(lambda part: work(part.likelihood), self.handles)

    # Its value and derivatives.

    def at(self, phi: Floats) -> Point:
        points = self.tasks.ask(lambda part: part.likelihood.at(phi), self.handles)
        with np.errstate(all="ignore"):
            sums = zip(*((x.loglik, x.score, x.outer) for x in points), strict=True)
            return Point(phi, *(reduce(add, terms) for terms in sums))

    def information(self, phi: Floats) -> Curvature:
        each = self.tasks.together(lambda part: part.likelihood.information(phi), self.handles)
        with np.errstate(all="ignore"):
            return reduce(add, each)

    # Its quadrature.

    def refined(self, phi: Floats, allowed: float) -> tuple["Sharded", float]:
        return self.accurate(self.coordinates.to_theta @ phi, allowed)

    def accurate(self, theta: Floats, allowed: float) -> tuple["Sharded", float]:
        finer, errors = self.tasks.derive(partial(_accurate, theta, allowed), self.handles)
        return self._with(finer), errors[0]

    def changed(self, change: Callable[[PanelLikelihood], PanelLikelihood]) -> "Sharded":
        def work(part: Part) -> tuple[Part | None, None]:
            return part.holding(part.likelihood.changed(change)), None

        return self._with(self.tasks.derive(work, self.handles)[0])

    def finer(self) -> "Sharded":
        return self.changed(lambda likelihood: likelihood.finer())

    def _with(self, handles: Sequence[Handle]) -> "Sharded":
        """None stands for a shard that has not changed."""
        if not any(handles):
            return self
        pairs = zip(handles, self.handles, strict=True)
        return replace(self, handles=tuple(new or old for new, old in pairs))

    # The search for a maximum.

    def starting_values(self, slowed: float = 0.0) -> Floats:
        return self._agreed(lambda likelihood: likelihood.starting_values(slowed))

    @cached_property
    def pilot(self) -> "Sharded | None":
        return Sharded.of(self.tasks, _pilot, self.handles) if self.shapes[0].has_pilot else None

    def from_pilot(self, phi: Floats) -> Floats:
        return self._agreed(lambda likelihood: likelihood.from_pilot(phi))

    def other_starts(self, point: Point, most: int | None) -> list[Floats]:
        return self._agreed(lambda likelihood: likelihood.other_starts(point, most))

    def in_order(self, phi: Floats) -> Floats:
        ordered = self._agreed(lambda likelihood: likelihood.in_order(phi))
        return phi if np.array_equal(ordered, phi) else ordered

    @property
    def subjects(self) -> int:
        return sum(shape.subjects for shape in self.shapes)

    def resampled(self, copies: Copies, units: Ints | None = None) -> "Sharded":
        """For scouting. Of large data, as many subjects come from the largest shard alone."""
        sizes = [shape.subjects for shape in self.shapes]
        each: dict[int, Any] = dict(enumerate(np.split(copies, np.cumsum(sizes)[:-1])))
        if not self.tasks.is_exact:
            every = max(sizes[self._largest] // int(np.count_nonzero(copies)), 1)
            each = {self._largest: 1 * (np.arange(sizes[self._largest]) % every == 0)}
        each = {k: own for k, own in each.items() if own.any()}
        calls = [(partial(_resampled, own), self.handles[k]) for k, own in each.items()]
        handles = self.tasks.workers.derive(calls)[0]
        return replace(self, handles=tuple(handles), shapes=tuple(self.shapes[k] for k in each))

    def detached(self) -> "Sharded":
        return self

    def nested(self, units: Ints) -> Ints:
        return np.empty(0, dtype=np.intp)

    @property
    def quadrature(self) -> Quadrature:
        return Quadrature()

    def on(self, quadrature: Quadrature) -> "Sharded":
        return self

    def given(self, theta: Floats) -> NoReturn:
        raise ModelError("This needs every row in one place, and these data lie in shards.")


def _made(make: Callable[[Any], Part], value: object) -> tuple[Part, Shape]:
    (part := make(value)).likelihood.prepare()
    return part, Shape.of(part)


def _constants(part: Part) -> list[Any]:
    of = part.likelihood
    return across.together(lambda: of.unit, lambda: of.tolerance, lambda: of.information_cost)


def _accurate(theta: Floats, allowed: float, part: Part) -> tuple[Part | None, float]:
    finer, error = part.likelihood.accurate(theta, allowed)
    return part.holding(finer), error


def _pilot(part: Part) -> Part:
    pilot = part.likelihood.pilot
    assert pilot is not None
    return replace(part, likelihood=pilot)


def _resampled(copies: Copies, part: Part) -> tuple[Part | None, None]:
    with sparing_r():
        return part.holding(part.likelihood.resampled(copies)), None
