"""All that scoring, smoothing selection and covariance know of a model."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymsmgam._types import Floats, Ints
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


class Likelihood(Protocol):
    """A log-likelihood in ``phi``. It holds arrays only, so workers need no R."""

    @property
    def coordinates(self) -> Coordinates: ...

    @property
    def subjects(self) -> int: ...

    @property
    def unit(self) -> float:
        """The typical weight, which tolerances on the log-likelihood scale with."""

    @property
    def information_cost(self) -> int:
        """Roughly how many calls of `at` one of `information` costs."""

    def at(self, phi: Floats) -> Point:
        """The value and the score, which may overflow far from the data."""

    def information(self, phi: Floats) -> Curvature:
        """The observed information, H."""

    def by_subject(self, phi: Floats) -> tuple[Floats, Floats]:
        """Each subject's weighted log-likelihood, and score of shape (subjects, coefficients)."""

    def starting_values(self, slowed: float = 0.0) -> Floats:
        """A ``phi`` from the data alone, with each rate divided by ``exp(slowed)``."""

    def other_starts(self, point: Point, most: int | None) -> list[Floats]:
        """From one maximum, points that may lead to others, the most promising first.

        ``most`` of None asks for the few that a cheap search should try.
        """

    def in_order(self, phi: Floats) -> Floats:
        """With any states that the model cannot tell apart in their rule's order; else ``phi``."""

    def refined(self, phi: Floats) -> tuple["Likelihood", float]:
        """One in the same coordinates that is accurate at ``phi``, and its error in log L there.

        It is this very one if no finer quadrature is needed.
        """

    def resampled(self, copies: Ints, units: Ints | None = None) -> "Likelihood":
        """With each subject repeated some number of times, as one of ``units`` drawn whole."""
