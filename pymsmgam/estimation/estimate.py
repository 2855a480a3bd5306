"""From a likelihood to its penalised maximum likelihood estimate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.errors import ModelError
from pymsmgam.estimation.likelihood import Likelihood, Point
from pymsmgam.estimation.scoring import Climber
from pymsmgam.estimation.smoothing import UNSETTLED, Round, select

MOST_STEPS = 500


@dataclass(frozen=True)
class Estimate:
    point: Point
    sp: Floats
    gradient: float  # length of the penalised score, in standard errors
    maximised: bool
    smoothing: str  # how the smoothing parameters came about
    rounds: list[Round]
    steps: int

    @property
    def converged(self) -> bool:
        return self.maximised and self.smoothing != UNSETTLED


def estimate(
    likelihood: Likelihood,
    sp: Floats,
    criterion: str,
    most_steps: int = MOST_STEPS,
    start: Floats | None = None,
    tick: Callable[[], object] = lambda: None,
) -> Estimate:
    """Maximise the penalised likelihood, choosing the smoothing parameters that are NaN."""
    climber = Climber(likelihood, _first_point(likelihood, start), most_steps, tick)
    sp, smoothing, rounds = select(likelihood, climber, sp, criterion)
    penalty = likelihood.coordinates.penalties.total(sp)
    maximised = climber.maximise(penalty)
    gradient = float(np.sqrt(climber.gradient_size(penalty)))
    return Estimate(climber.point, sp, gradient, maximised, smoothing, rounds, climber.steps)


def _first_point(likelihood: Likelihood, start: Floats | None) -> Point:
    if start is not None and (point := likelihood.at(start)).finite:
        return point
    # One very long interval can underflow at the crude rates; slower ones rescue it.
    for slowed in (0, 3, 6, 12):
        if (point := likelihood.at(likelihood.starting_values(slowed))).finite:
            return point
    raise ModelError(
        "The likelihood is zero at every starting value tried. Check for an offset on the wrong "
        "scale (it is added to the log rate), or a formula that lacks an intercept."
    )
