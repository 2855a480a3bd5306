"""From a likelihood to its penalised maximum likelihood estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.errors import ModelError
from pymsmgam.inference.marginal_likelihood import TREND_SD, select_marginal, weak_trends
from pymsmgam.inference.optima import Optimum, same_optimum, search_optima
from pymsmgam.inference.protocol import Likelihood, Point
from pymsmgam.inference.scoring import ACCEPTABLE, TOLERANCE, Optimiser
from pymsmgam.inference.smoothing import GIVEN, UNSETTLED, Round, select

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
    def theta(self) -> Floats:
        return self.likelihood.coordinates.to_theta @ self.point.phi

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
    optimiser_at = partial(Optimiser, most_steps=most_steps, tick=tick)
    best = Optimum(optimiser_at(likelihood, _first_point(likelihood, start)))
    del likelihood  # a finer one may replace it, and both are large
    selection = _Selection(best.optimiser, sp, criterion, slack)
    selection.run(best.optimiser)
    if best.optimiser.relabel():
        selection.run(best.optimiser)
    others: list[Optimum] = []
    if starts != 1:
        best, *others = search_optima(best.optimiser, selection.penalty, starts, optimiser_at)
    error = _polish(best.optimiser, selection)
    # A better maximum has smoothing parameters of its own, under which the rest are judged again.
    for attempt in range(len(others) and _MOST_SWITCHES + 1):
        others = _distinct(best, others, selection.penalty)
        rival = max(
            others, key=lambda optimum: optimum.optimiser.objective(selection.penalty), default=best
        )
        lead = rival.optimiser.objective(selection.penalty) - best.optimiser.objective(
            selection.penalty
        )
        if lead <= error or attempt == _MOST_SWITCHES:
            break
        best, others = rival, [best, *(other for other in others if other is not rival)]
        selection.run(best.optimiser)
        error = _polish(best.optimiser, selection)

    optimiser, penalty = best.optimiser, selection.penalty
    maximised = optimiser.maximise(penalty, TOLERANCE * slack)
    maxima = [
        Maximum(
            optimum.optimiser.point.phi,
            optimum.optimiser.point.loglik,
            optimum.optimiser.objective(penalty),
            optimum.starts,
        )
        for optimum in (
            best,
            *sorted(others, key=lambda optimum: -optimum.optimiser.objective(penalty)),
        )
    ]
    return Estimate(
        optimiser.likelihood,
        optimiser.point,
        selection.sp,
        selection.chosen,
        float(np.sqrt(optimiser.gradient_size(penalty))),
        maximised,
        selection.outcome,
        selection.rounds,
        optimiser.steps,
        error,
        maxima,
    )


class _Selection:
    """The smoothing parameters so far. Each further run starts from them."""

    def __init__(self, optimiser: Optimiser, given: Floats, criterion: str, slack: float) -> None:
        self._slack = slack
        self._penalties, self._criterion = optimiser.likelihood.coordinates.penalties, criterion
        if criterion == "marginal":
            given = np.pad(
                given, (0, len(self._penalties) + len(self._penalties.trends) - len(given))
            )
        self.sp, self.outcome, self._given, self.chosen = given, GIVEN, given, np.isnan(given)
        self.rounds: list[Round] = []
        if self.chosen.any():
            self._range = self._penalties.ranges(optimiser.point.outer, optimiser.likelihood.unit)

    @property
    def penalty(self) -> Floats:
        return self._penalties.total(self.sp)

    def run(self, optimiser: Optimiser) -> None:
        self._choose(optimiser)
        if self._criterion == "marginal" and len(self._penalties):
            weak = np.r_[np.zeros(len(self._penalties), bool), weak_trends(optimiser, self.penalty)]
            if (weak & (self.sp == 0)).any():
                precision = optimiser.likelihood.unit / TREND_SD**2
                self.sp, self._given = (
                    np.where(weak, precision, values) for values in (self.sp, self._given)
                )
                self._choose(optimiser)

    def _choose(self, optimiser: Optimiser) -> None:
        if not self.chosen.any():
            optimiser.maximise(self.penalty, TOLERANCE * self._slack)
            return
        first = (
            np.log(self.sp[self.chosen])
            if self.rounds
            else self._range[1, np.flatnonzero(self.chosen)]
        )
        if self._criterion == "marginal":
            selected = select_marginal(optimiser, self._given, self._range, first)
        else:
            selected = select(
                optimiser, self._given, self._criterion, self._range, first, self._slack
            )
        self.sp, self.outcome, self.rounds = selected[0], selected[1], self.rounds + selected[2]


def _polish(optimiser: Optimiser, selection: _Selection) -> float:
    """Refine the mesh and fit again, until the estimate stays put. Gives the error left."""
    for _ in range(_MOST_MESHES):
        changed, error = optimiser.refine()
        moved = np.sqrt(optimiser.gradient_size(selection.penalty)) if changed else 0
        if moved < _BARELY:
            break
        before = optimiser.point.phi
        selection.run(optimiser)
        change = optimiser.point.phi - before
        if change @ optimiser.likelihood.coordinates.metric @ change < _SLIGHTLY**2:
            break
    return error


def _distinct(best: Optimum, others: list[Optimum], penalty: Floats) -> list[Optimum]:
    """The other maxima that remain so on an accurate mesh, under this penalty."""
    kept = [best]
    for other in others:
        for _ in range(_MOST_MESHES):
            other.optimiser.maximise(penalty, ACCEPTABLE)
            if same_optimum(other.optimiser, kept, penalty) or not other.optimiser.refine()[0]:
                break
        if (known := same_optimum(other.optimiser, kept, penalty)) is None:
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
