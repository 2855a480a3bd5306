"""What the driver returns."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Generic

from pymsmgam._types import Bools, Floats
from pymsmgam.inference.budget import Budget
from pymsmgam.inference.curvature import Curvature
from pymsmgam.inference.protocol import L, Point
from pymsmgam.inference.smoothing import UNSETTLED, Round


class Stop(Enum):
    """Why a climb ended. Only the first is a success."""

    AT_MAXIMUM = auto()
    JOINED = auto()  # it came near a maximum that was known already
    STALLED = auto()  # no step gains, however short
    OUT_OF_STEPS = auto()
    INEXACT = auto()  # no affordable quadrature can follow the rates any further
    OUT_OF_BUDGET = auto()


@dataclass(frozen=True)
class Maximum:
    """One of the maxima found, under the final smoothing parameters."""

    phi: Floats
    loglik: float
    penalised: float
    starts: int  # how many led to it


@dataclass(frozen=True)
class Estimate(Generic[L]):
    likelihood: L  # on its final mesh
    point: Point
    error: float  # of the quadrature, in log L
    sp: Floats  # followed, under the marginal likelihood, by the precisions of priors on trends
    chosen: Bools  # which smoothing parameters were not given
    smoothing: str  # how they came about
    rounds: list[Round]
    stop: Stop  # of the last climb
    steps: int
    gradient: float  # length of the penalised score, in standard errors
    heading: Floats  # the change in ``phi`` that was under way when it stopped
    curvature: Curvature  # the observed information, as far as the optimiser had learnt it
    maxima: list[Maximum]  # this one first
    budget: Budget

    @property
    def theta(self) -> Floats:
        return self.likelihood.coordinates.to_theta @ self.point.phi

    @property
    def converged(self) -> bool:
        return self.stop is Stop.AT_MAXIMUM and self.smoothing != UNSETTLED
