"""From a likelihood to its penalised maximum likelihood estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.errors import ModelError
from pymsmgam.estimation.grouped import GroupedClimber, GroupedCoordinates
from pymsmgam.estimation.likelihood import Likelihood, Point
from pymsmgam.estimation.marginal import TREND_SD, select_marginal, weak_trends
from pymsmgam.estimation.optima import Optimum, same_optimum, search_optima
from pymsmgam.estimation.scoring import ACCEPTABLE, TOLERANCE, Climber
from pymsmgam.estimation.smoothing import GIVEN, UNSETTLED, Round, select

MOST_STEPS = 500
_MOST_MESHES = 8
_MOST_SWITCHES = 3
_BARELY = 0.05  # standard errors: an estimate that moves less leaves the mesh as good as it was
_SLIGHTLY = 0.01  # and the same, as a root mean square change of the log rates


@dataclass(frozen=True)
class Maximum:
    """One of the maxima found, under the final smoothing parameters."""

    phi: Floats
    loglik: float
    penalised: float
    starts: int  # how many led to it


@dataclass(frozen=True)
class Estimate:
    likelihood: Likelihood  # on its final mesh
    point: Point
    sp: Floats  # then, under the marginal likelihood, the precisions of the priors on trends
    chosen: Bools  # which smoothing parameters were not given
    gradient: float  # length of the penalised score, in standard errors
    maximised: bool
    smoothing: str  # how the smoothing parameters came about
    rounds: list[Round]
    steps: int
    error: float  # of the quadrature, in log L
    maxima: list[Maximum]  # this one first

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
    starts: int | None = 1,
    slack: float = 1.0,
) -> Estimate:
    """Maximise the penalised likelihood, choosing the smoothing parameters that are NaN.

    ``slack`` loosens the tolerances, for one refit among many.
    """
    grouped = isinstance(likelihood.coordinates, GroupedCoordinates)
    climber_at = partial(GroupedClimber if grouped else Climber, most_steps=most_steps, tick=tick)
    best = Optimum(climber_at(likelihood, _first_point(likelihood, start)))
    del likelihood  # a finer one may replace it, and both are large
    selection = _Selection(best.climber, sp, criterion, slack)
    selection.run(best.climber)
    if best.climber.relabel():
        selection.run(best.climber)
    others: list[Optimum] = []
    if starts != 1:
        best, *others = search_optima(best.climber, selection.penalty, starts, climber_at)
    error = _polish(best.climber, selection)
    # A better maximum has smoothing parameters of its own, under which the rest are judged again.
    for attempt in range(len(others) and _MOST_SWITCHES + 1):
        others = _distinct(best, others, selection.penalty)
        rival = max(others, key=lambda own: own.climber.objective(selection.penalty), default=best)
        lead = rival.climber.objective(selection.penalty) - best.climber.objective(
            selection.penalty
        )
        if lead <= error or attempt == _MOST_SWITCHES:
            break
        best, others = rival, [best, *(own for own in others if own is not rival)]
        selection.run(best.climber)
        error = _polish(best.climber, selection)

    climber, penalty = best.climber, selection.penalty
    maximised = climber.maximise(penalty, TOLERANCE * slack)
    maxima = [
        Maximum(
            own.climber.point.phi,
            own.climber.point.loglik,
            own.climber.objective(penalty),
            own.starts,
        )
        for own in (best, *sorted(others, key=lambda own: -own.climber.objective(penalty)))
    ]
    return Estimate(
        climber.likelihood,
        climber.point,
        selection.sp,
        selection.chosen,
        float(np.sqrt(climber.gradient_size(penalty))),
        maximised,
        selection.outcome,
        selection.rounds,
        climber.steps,
        error,
        maxima,
    )


class _Selection:
    """The smoothing parameters so far. Each further run starts from them."""

    def __init__(self, climber: Climber, given: Floats, criterion: str, slack: float) -> None:
        self._slack = slack
        self._penalties, self._criterion = climber.likelihood.coordinates.penalties, criterion
        if criterion == "marginal":
            given = np.pad(
                given, (0, len(self._penalties) + len(self._penalties.trends) - len(given))
            )
        self.sp, self.outcome, self._given, self.chosen = given, GIVEN, given, np.isnan(given)
        self.rounds: list[Round] = []
        if self.chosen.any():
            self._range = climber.sp_ranges()

    @property
    def penalty(self) -> Floats:
        return self._penalties.total(self.sp)

    def run(self, climber: Climber) -> None:
        self._choose(climber)
        if self._criterion == "marginal" and len(self._penalties):
            weak = np.r_[np.zeros(len(self._penalties), bool), weak_trends(climber, self.penalty)]
            if (weak & (self.sp == 0)).any():
                precision = climber.likelihood.unit / TREND_SD**2
                self.sp, self._given = (
                    np.where(weak, precision, own) for own in (self.sp, self._given)
                )
                self._choose(climber)

    def _choose(self, climber: Climber) -> None:
        if not self.chosen.any():
            climber.maximise(self.penalty, TOLERANCE * self._slack)
            return
        first = (
            np.log(self.sp[self.chosen])
            if self.rounds
            else self._range[1, np.flatnonzero(self.chosen)]
        )
        if self._criterion == "marginal":
            found = select_marginal(climber, self._given, self._range, first)
        else:
            found = select(climber, self._given, self._criterion, self._range, first, self._slack)
        self.sp, self.outcome, self.rounds = found[0], found[1], self.rounds + found[2]


def _polish(climber: Climber, selection: _Selection) -> float:
    """Refine the mesh and fit again, until the estimate stays put. Gives the error left."""
    for _ in range(_MOST_MESHES):
        changed, error = climber.refine()
        moved = np.sqrt(climber.gradient_size(selection.penalty)) if changed else 0
        if moved < _BARELY:
            break
        before = climber.point.phi
        selection.run(climber)
        change = climber.point.phi - before
        if change @ climber.likelihood.coordinates.metric @ change < _SLIGHTLY**2:
            break
    return error


def _distinct(best: Optimum, others: list[Optimum], penalty: Floats) -> list[Optimum]:
    """The other maxima that remain so on an accurate mesh, under this penalty."""
    kept = [best]
    for other in others:
        for _ in range(_MOST_MESHES):
            other.climber.maximise(penalty, ACCEPTABLE)
            if same_optimum(other.climber, kept, penalty) or not other.climber.refine()[0]:
                break
        if (known := same_optimum(other.climber, kept, penalty)) is None:
            kept.append(other)
        else:
            known.starts += other.starts
    return kept[1:]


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
