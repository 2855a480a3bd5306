"""The likelihood as a sum over shards. Only coefficients, and sums of their size, travel.

Each shard has a likelihood of its own, in coordinates that suit its own rows. The sum has the
coordinates that all the rows together would have, and a matrix for each shard leads from those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NoReturn, TypeVar

import numpy as np

from pymsmgam._types import Copies, Floats, Ints
from pymsmgam.data.workers import Handle
from pymsmgam.errors import ModelError
from pymsmgam.inference.algebra import qr_triangle
from pymsmgam.inference.coordinates import Coordinates, Penalised
from pymsmgam.inference.protocol import Point
from pymsmgam.likelihood import quadrature
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.quadrature import Quadrature
from pymsmgam.likelihood.starting_values import Tally
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.shards.robust import Membership
from pymsmgam.shards.tasks import Tasks

T = TypeVar("T")


@dataclass(frozen=True)
class Part:
    """What stays with a shard."""

    likelihood: PanelLikelihood
    timeline: Timeline
    membership: Membership | None = None

    def phi(self, theta: Floats) -> Floats:
        return self.likelihood.coordinates.phi_of(theta)

    def theta(self, phi: Floats) -> Floats:
        return self.likelihood.coordinates.to_theta @ phi

    def holding(self, likelihood: PanelLikelihood) -> "Part":
        """Its chunks are made now, so that they are kept with it."""
        likelihood.prepare()
        return replace(self, likelihood=likelihood)


@dataclass(frozen=True)
class Shape:
    """What the sum must know of a part."""

    to_theta: Floats
    triangle: Floats  # its map from ``theta`` to ``gamma``, less a rotation
    smooths: tuple[Penalised, ...]
    intervals: int
    subjects: int
    information_cost: int
    strictness: float  # its tolerance, over that of a plain likelihood
    has_pilot: bool
    floor: Floats  # under M, for a unit of one
    tally: Tally

    @classmethod
    def of(cls, likelihood: PanelLikelihood, to_gamma: Floats | None = None) -> "Shape":
        coordinates, observations = likelihood.coordinates, likelihood.observations
        return cls(
            coordinates.to_theta,
            qr_triangle(coordinates.theta_to_gamma if to_gamma is None else to_gamma),
            coordinates.smooths,
            len(observations),
            likelihood.subjects,
            likelihood.information_cost,
            likelihood.tolerance / quadrature.tolerance(observations),
            likelihood.pilot is not None,
            _floor(likelihood) / likelihood.unit,
            Tally.of(observations),
        )


@dataclass(frozen=True)
class Sharded:
    """A `ModelLikelihood`. The largest shard alone suggests where to start."""

    tasks: Tasks
    handles: tuple[Handle, ...]  # the largest first
    shapes: tuple[Shape, ...]
    order: tuple[int, ...]  # the place that each had among the shards
    coordinates: Coordinates
    unit: float
    intervals: int  # before any were counted together
    _maps: dict[str, list[Floats]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, tasks: Tasks, handles: Sequence[Handle], shapes: Sequence[Shape], unit: float, n: int
    ) -> "Sharded":
        order = sorted(range(len(shapes)), key=lambda k: -shapes[k].intervals)
        total, triangle = sum(x.intervals for x in shapes), shapes[0].triangle[:0]
        for shape in shapes:
            weighted = shape.triangle * np.sqrt(shape.intervals / total)
            triangle = qr_triangle(np.vstack([triangle, weighted]))
        coordinates = Coordinates(triangle, shapes[0].smooths)
        parts = tuple(handles[k] for k in order), tuple(shapes[k] for k in order)
        return cls(tasks, *parts, tuple(order), coordinates, unit, n)

    @property
    def maps(self) -> list[Floats]:
        """From the sum's ``phi`` to each shard's."""
        if "to shards" not in self._maps:
            common = self.coordinates.to_theta
            scale = np.abs(common).max(axis=1)[:, None]
            self._maps["to shards"] = [
                np.linalg.solve(shape.to_theta / scale, common / scale) for shape in self.shapes
            ]
        return self._maps["to shards"]

    def each(self, work: Callable[[Floats, Part], T], phi: Floats) -> list[T]:
        """``work`` takes ``theta``, which means the same in every shard."""
        return self.tasks.ask(partial(work, self.coordinates.to_theta @ phi), self.handles)

    def largest(self, work: Callable[[Part], T]) -> T:
        return self.tasks.ask(work, self.handles[:1])[0]

    # Its value and derivatives.

    def at(self, phi: Floats) -> Point:
        """The floor under M is counted once, however many shards there are."""
        pairs = list(zip(self.each(_at, phi), self.maps, strict=True))
        floor = self.unit * self.maps[0].T @ self.shapes[0].floor @ self.maps[0]
        with np.errstate(all="ignore"):
            score = np.sum([point.score @ to_own for point, to_own in pairs], axis=0)
            outer = np.sum([to_own.T @ point.outer @ to_own for point, to_own in pairs], axis=0)
        return Point(phi, sum(point.loglik for point, _ in pairs), score, outer + floor)

    def information(self, phi: Floats) -> Floats:
        pairs = zip(self.each(_information, phi), self.maps, strict=True)
        with np.errstate(all="ignore"):
            return np.sum([to_own.T @ own @ to_own for own, to_own in pairs], axis=0)

    @property
    def information_cost(self) -> int:
        return self.shapes[0].information_cost

    # Its quadrature. Each shard has its own, and a share of the error that is allowed.

    @property
    def tolerance(self) -> float:
        return quadrature.tolerance_for(self.intervals, self.unit) * self.shapes[0].strictness

    def refined(self, phi: Floats, allowed: float) -> tuple["Sharded", float]:
        return self.accurate(self.coordinates.to_theta @ phi, allowed)

    def accurate(self, theta: Floats, allowed: float) -> tuple["Sharded", float]:
        for_each = allowed / sum(shape.intervals for shape in self.shapes)
        finer, errors = self.tasks.derive(partial(_accurate, theta, for_each), self.handles)
        return self._with(finer), sum(errors)

    def changed(self, change: Callable[[PanelLikelihood], PanelLikelihood]) -> "Sharded":
        return self._with(self.tasks.derive(partial(_changed, change), self.handles)[0])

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
        """Those of the largest shard, moved to the crude rates of all the data."""
        tallies = [shape.tally for shape in self.shapes]
        whole = replace(Tally.pooled(tallies), intervals=self.intervals)
        change = np.log(whole.rates() / tallies[0].rates())
        return self.coordinates.phi_of(self.largest(partial(_starting_values, slowed, change)))

    @cached_property
    def pilot(self) -> "Sharded | None":
        if not self.shapes[0].has_pilot:
            return None
        handles, shapes = self.tasks.derive(_pilot, self.handles)
        return Sharded.of(self.tasks, handles, shapes, self.unit, self.intervals)

    def from_pilot(self, phi: Floats) -> Floats:
        assert self.pilot is not None
        theta = self.largest(partial(_from_pilot, self.pilot.coordinates.to_theta @ phi))
        return self.coordinates.phi_of(theta)

    def other_starts(self, point: Point, most: int | None) -> list[Floats]:
        theta = self.coordinates.to_theta @ point.phi
        return list(map(self.coordinates.phi_of, self.largest(partial(_other_starts, theta, most))))

    def in_order(self, phi: Floats) -> Floats:
        ordered = self.largest(partial(_in_order, self.coordinates.to_theta @ phi))
        return phi if ordered is None else self.coordinates.phi_of(ordered)

    @property
    def subjects(self) -> int:
        """Those whom `resampled` can draw."""
        return self.shapes[0].subjects

    def resampled(self, copies: Copies, units: Ints | None = None) -> "Sharded":
        """Of the largest shard alone, which is enough to scout for other maxima."""
        alone = replace(self, handles=self.handles[:1], shapes=self.shapes[:1], _maps={})
        return alone.changed(lambda likelihood: likelihood.resampled(copies))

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


def _at(theta: Floats, part: Part) -> Point:
    point = part.likelihood.at(part.phi(theta))
    return replace(point, outer=point.outer - _floor(part.likelihood))


def _floor(likelihood: PanelLikelihood) -> Floats:
    to_gamma = likelihood.coordinates.to_gamma
    return to_gamma.T @ likelihood.floored(np.zeros((len(to_gamma),) * 2)) @ to_gamma


def _information(theta: Floats, part: Part) -> Floats:
    return part.likelihood.information(part.phi(theta))


def _accurate(theta: Floats, for_each: float, part: Part) -> tuple[Part | None, float]:
    likelihood = part.likelihood
    finer, error = likelihood.accurate(theta, for_each * len(likelihood.observations))
    return None if finer is likelihood else part.holding(finer), error


def _changed(change: Callable[[Any], PanelLikelihood], part: Part) -> tuple[Part | None, None]:
    changed = part.likelihood.changed(change)
    return None if changed is part.likelihood else part.holding(changed), None


def _starting_values(slowed: float, change: Floats, part: Part) -> Floats:
    likelihood = part.likelihood
    moved = likelihood.coordinates.nearest(change @ likelihood.starts.constants[: len(change)])
    return part.theta(likelihood.starting_values(slowed) + moved)


def _pilot(part: Part) -> tuple[Part, Shape]:
    pilot = part.likelihood.pilot
    assert pilot is not None
    return part.holding(pilot), Shape.of(pilot)


def _from_pilot(theta: Floats, part: Part) -> Floats:
    pilot = part.likelihood.pilot
    assert pilot is not None
    return part.theta(part.likelihood.from_pilot(pilot.coordinates.phi_of(theta)))


def _other_starts(theta: Floats, most: int | None, part: Part) -> list[Floats]:
    point = part.likelihood.at(part.phi(theta))
    return list(map(part.theta, part.likelihood.other_starts(point, most)))


def _in_order(theta: Floats, part: Part) -> Floats | None:
    ordered = part.likelihood.in_order(phi := part.phi(theta))
    return None if ordered is phi else part.theta(ordered)
