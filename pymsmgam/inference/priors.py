"""Log densities of priors on the coefficients, with their derivatives."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import special

from pymsmgam._types import Floats
from pymsmgam.inference.protocol import Likelihood, Point


@dataclass(frozen=True)
class PriorPoint:
    """A log density up to a constant, at some ``theta``."""

    value: float
    gradient: Floats
    curvature: Floats  # minus its second derivatives
    steady: Floats  # a positive matrix like that, for the scoring step


class LogPrior(Protocol):
    def at(self, theta: Floats) -> PriorPoint: ...


@runtime_checkable
class HasPrior(Protocol):
    """A likelihood whose values include a log prior."""

    def prior_at(self, phi: Floats) -> PriorPoint:
        """With derivatives in the ordinary ``phi``."""


def without_prior(likelihood: Likelihood, point: Point) -> float:
    """The log-likelihood of the data alone."""
    prior = likelihood.prior_at(point.phi).value if isinstance(likelihood, HasPrior) else 0.0
    return point.loglik - prior


@dataclass(frozen=True)
class Statement:
    """That some function g of the coefficients is normal.

    It is ``weights @ theta``, less the log of the sum of ``exp(rivals @ theta)`` if there are any.
    The log of a mean stay and the logit of a misreading have that form. With ``of_size``, it is the
    log of the absolute value, as for a standard deviation.
    """

    weights: Floats
    mean: float
    sd: float
    rivals: Floats | None = None
    of_size: bool = False

    @property
    def coefficients(self) -> Floats:
        """Nonzero for those that it bears on."""
        return np.abs(self.weights) + (
            0 if self.rivals is None else np.abs(self.rivals).sum(axis=0)
        )

    def function(self, theta: Floats) -> tuple[float, Floats, Floats | float]:
        """g, with its first and second derivatives."""
        value = float(self.weights @ theta)
        if self.of_size:
            slope = self.weights / (value := value or 1e-100)
            return float(np.log(abs(value))), slope, -np.outer(slope, slope)
        if self.rivals is None:
            return value, self.weights, 0.0
        shares = special.softmax(logs := self.rivals @ theta)
        centred = self.rivals - shares @ self.rivals
        value -= float(special.logsumexp(logs))
        return value, self.weights - shares @ self.rivals, -(centred.T * shares) @ centred


@dataclass(frozen=True)
class NormalPriors:
    """Independent statements. Each density is that of g, so a mode is the mode on that scale."""

    statements: tuple[Statement, ...]

    def at(self, theta: Floats) -> PriorPoint:
        slopes, deviates = np.zeros((len(self.statements), len(theta))), []
        bending = np.zeros((len(theta),) * 2)
        for row, statement in zip(slopes, self.statements, strict=True):
            value, slope, second = statement.function(theta)
            deviates.append((value - statement.mean) / statement.sd)
            row[:] = slope / statement.sd
            if isinstance(second, np.ndarray):
                bending += second * deviates[-1] / statement.sd
        z, steady = np.array(deviates), slopes.T @ slopes
        return PriorPoint(-float(z @ z) / 2, -z @ slopes, steady + bending, steady)


@dataclass(frozen=True)
class ReferencePrior:
    """Half an event for each coefficient, spread over the design as its leverage is.

    A linear predictor x has the density 1 / cosh(x / 2). For a logit that is Jeffreys's prior. For
    a rate it is Jeffreys's too while moves are rare between visits, and it falls away where visits
    are too far apart to time them, so it is proper. Weighting by leverage follows Firth (1993,
    Biometrika 80:27), and gives each level of a factor half an event of its own.
    """

    rows: Floats  # (points, coefficients)
    offsets: Floats  # which make x zero for a rate of one move in a typical interval
    leverage: Floats

    def value(self, theta: Floats) -> float:
        half = (self.rows @ theta + self.offsets) / 2
        return -float(self.leverage @ np.logaddexp(half, -half))

    def at(self, theta: Floats) -> PriorPoint:
        half = (self.rows @ theta + self.offsets) / 2
        slope = np.tanh(half)
        # The quadratic that lies below the density everywhere (Jaakkola and Jordan, 2000).
        bound = np.divide(slope, half, out=np.ones_like(half), where=half != 0)
        curvature, steady = (
            (self.rows.T * (self.leverage * x / 4)) @ self.rows for x in (1 - slope**2, bound)
        )
        return PriorPoint(
            self.value(theta), -(self.leverage * slope / 2) @ self.rows, curvature, steady
        )
