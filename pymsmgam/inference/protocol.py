"""All that the driver and the covariance know of a model."""

from dataclasses import dataclass
from typing import Protocol, Self, TypeVar

import numpy as np

from pymsmgam._types import Copies, Floats, Ints
from pymsmgam.inference.block_coordinates import BlockCoordinates
from pymsmgam.inference.coordinates import Coordinates
from pymsmgam.inference.curvature import Curvature


@dataclass(frozen=True)
class Point:
    """The log-likelihood at ``phi``, its gradient, and M: the sum of outer products of scores."""

    phi: Floats
    loglik: float
    score: Floats
    outer: Curvature

    @property
    def finite(self) -> bool:
        return bool(
            np.isfinite(self.loglik)
            and np.isfinite(self.score).all()
            and np.isfinite(self.outer.sum())
        )


class Surface(Protocol):
    """A log-likelihood as a function of ``phi``, with its derivatives."""

    @property
    def coordinates(self) -> Coordinates | BlockCoordinates: ...

    @property
    def unit(self) -> float:
        """The typical weight, which tolerances on the log-likelihood scale with."""

    def at(self, phi: Floats) -> Point:
        """The value and the score, which may overflow far from the data."""

    def information(self, phi: Floats) -> Curvature:
        """The observed information, H."""


class DenseSurface(Surface, Protocol):
    """One whose matrices are plain arrays."""

    @property
    def coordinates(self) -> Coordinates: ...


class Likelihood(Surface, Protocol):
    """A sum over subjects, which may rest on a quadrature: a mesh of time, or a lattice."""

    @property
    def subjects(self) -> int: ...

    @property
    def information_cost(self) -> int:
        """Roughly how many calls of `at` one of `information` costs."""

    @property
    def tolerance(self) -> float:
        """The error in log L that a finished fit may have."""

    def refined(self, phi: Floats, allowed: float) -> tuple[Self, float]:
        """One in the same coordinates with at most this error at ``phi``, and the error measured.

        It is this very one if no finer quadrature is needed, or none can be afforded.
        """

    def starting_values(self, slowed: float = 0.0) -> Floats:
        """A ``phi`` from the data alone, with each rate divided by ``exp(slowed)``."""

    @property
    def pilot(self) -> "Likelihood | None":
        """That of a simpler model, which is much cheaper to fit and makes a better start."""

    def from_pilot(self, phi: Floats) -> Floats:
        """A start, from the pilot's estimate."""

    def other_starts(self, point: Point, most: int | None) -> list[Floats]:
        """From one maximum, points that may lead to others, the most promising first.

        ``most`` of None asks for the few that a cheap search should try.
        """

    def in_order(self, phi: Floats) -> Floats:
        """With any states that the model cannot tell apart in their rule's order; else ``phi``."""

    def resampled(self, copies: Copies, units: Ints | None = None) -> Self:
        """With each subject repeated some number of times, as one of ``units`` drawn whole."""

    def detached(self) -> Self:
        """On the same quadrature, as arrays alone, so that a worker needs no R.

        It can still measure its error, but cannot make a finer mesh.
        """


class DenseLikelihood(Likelihood, Protocol):
    @property
    def coordinates(self) -> Coordinates: ...

    def by_subject(self, phi: Floats) -> tuple[Floats, Floats]:
        """Each subject's weighted log-likelihood, and score of shape (subjects, coefficients)."""


class BlockLikelihood(Likelihood, Protocol):
    """One with random effects of many levels, whose curvature is an `Arrow`."""

    @property
    def coordinates(self) -> BlockCoordinates: ...

    @property
    def level(self) -> Ints:
        """Each subject's level of the random effects."""

    def by_subject(self, phi: Floats) -> tuple[Floats, Floats, Floats]:
        """As for a dense one, with the scores of the levels apart: (effects, subjects)."""


L = TypeVar("L", bound=Likelihood)
