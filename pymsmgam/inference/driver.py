"""The driver of every fit: from a likelihood to its penalised maximum.

A fit has four stages, which `_Driver.run` takes in order.

1. **Climb** to the maximum under given smoothing parameters.
2. **Smoothing steps** move those parameters, with a climb after each.
3. **Further starts** look for other maxima.
4. **Refinement** brings the error of the quadrature within its tolerance.

Two rules hold throughout. All work is paid for from one `Budget`. And a value counts only where its
numerical error has been measured, for an optimiser will climb the error of a quadrature as gladly
as the likelihood. So steps are provisional until a *check* shows that they gained more than that.
"""

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Generic

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.errors import ModelError
from pymsmgam.inference.budget import Budget, OutOfBudget, Stage
from pymsmgam.inference.estimate import Estimate, Maximum, Stop
from pymsmgam.inference.optima import other_starts, same_maximum
from pymsmgam.inference.protocol import L, Likelihood, Point
from pymsmgam.inference.scoring import ACCEPTABLE, TOLERANCE, USELESS, Optimiser
from pymsmgam.inference.selection import Selection

MOST_STEPS = 500  # of one climb

# Checks. Distances are root mean square changes of the log rates.
_WORKING = 25  # times the final tolerance: the error that is allowed on the way
_UNCHECKED_STEPS, _FAR = 15, 0.5  # a climb that has gone so long and so far is checked
_GROWTH = 5.0  # how fast the logarithm of the error is taken to grow with distance
_NEAR = 0.15  # a climb that ends this near to its last check needs no other

# Further starts. Tolerances are on the squared length of the score, in standard errors.
_ROUGH, _ROUGH_STEPS = 0.05, 60
_BASIN = 3.0  # standard errors from a known maximum, at which a cheap climb gives up
_ARRIVED = 0.2  # the same, for a climb that might still end at a maximum of its own
_HOPELESS = 15.0  # this far behind in log L after a rough climb, a cheap search drops a start
_SUBJECTS_TO_SCOUT = 2000
_MOST_SWITCHES = 3

# Refinement.
_MOST_MESHES = 8
_BARELY = 0.05  # standard errors: a finer mesh that moves the estimate less leaves sp as it is
_SLIGHTLY = 0.01  # the same, as a distance


def estimate(
    likelihood: L,
    sp: Floats,
    criterion: str,
    most_steps: int = MOST_STEPS,
    start: Floats | None = None,
    *,
    budget: Budget | None = None,
    starts: int | None = 1,
    slack: float = 1.0,
) -> Estimate[L]:
    """Maximise the penalised likelihood, choosing the smoothing parameters that are NaN.

    ``starts`` of None asks for a cheap search for other maxima. ``slack`` loosens the tolerances,
    for one refit among many. If the budget runs out, the result is the best checked point.
    """
    budget = budget or Budget()
    first_sp = None
    if start is None and (pilot := likelihood.pilot) is not None:
        start, first_sp = _from_pilot(likelihood, pilot, sp, criterion, most_steps, budget)
    best = Optimiser(likelihood, _first_point(likelihood, start), budget)
    best.bold = likelihood.pilot is not None
    del likelihood  # a finer one may replace it, and both are large
    driver = _Driver(best, Selection(best, sp, criterion, slack, first_sp), most_steps, slack)
    try:
        return driver.result(driver.run(starts))
    except OutOfBudget:
        driver.salvage()
        return driver.result(Stop.OUT_OF_BUDGET)


def highest(fitted: Estimate[L], likelihood: L, phi: Floats, tolerance: float) -> float:
    """The maximum of a fit's likelihood under some constraint, with the fit's own penalty.

    It draws on the fit's budget. It is NaN if the climb fails.
    """
    try:
        fitted.budget.spend()
        if not (point := likelihood.at(phi)).finite:
            return -np.inf
        optimiser = Optimiser(likelihood, point, fitted.budget, fitted.error, fitted.curvature)
        driver = _Driver(optimiser, Selection(optimiser, fitted.sp, "reml"), MOST_STEPS)
        stop = driver.climb(optimiser, tolerance)
    except OutOfBudget:
        return np.nan
    return optimiser.objective() if stop is Stop.AT_MAXIMUM else np.nan


def allowed_error(likelihood: Likelihood, slack: float) -> float:
    """In log L, at the end of a fit."""
    return min(slack, _WORKING) * likelihood.tolerance


class _Driver(Generic[L]):
    def __init__(
        self, best: Optimiser[L], selection: Selection, most_steps: int, slack: float = 1.0
    ) -> None:
        self._best, self._selection, self._budget = best, selection, best.budget
        self._rivals: list[Optimiser[L]] = []  # at other maxima
        self._most_steps, self._slack, self._unit = most_steps, slack, best.likelihood.unit
        self._final_error = allowed_error(best.likelihood, slack)
        # Where the two are alike, one refinement serves for both.
        working = _WORKING * best.likelihood.tolerance
        self._working_error = working if working > 4 * self._final_error else self._final_error

    def run(self, starts: int | None) -> Stop:
        self.smooth()
        if self._best.relabel():
            self.smooth()
        if starts != 1:
            self.further_starts(starts)
        stop = self.refine()
        # A better maximum has smoothing parameters of its own, under which all are judged again.
        for switches in range(_MOST_SWITCHES + 1):
            self.settle_rivals()
            if switches == _MOST_SWITCHES or not self.switch(stop):
                break
            self.smooth()
            stop = self.refine()
        return stop

    # 1. The climb.

    def climb(
        self,
        optimiser: Optimiser[L],
        tolerance: float,
        most_steps: int | None = None,
        joined: Callable[[], object] = bool,
        scouting: bool = False,
    ) -> Stop:
        """Take scoring steps under the present penalty, and check them from time to time.

        A ``scouting`` climb only shows where to begin another, so its end needs no check.
        """
        optimiser.aim(self._selection.penalty)
        last_step = optimiser.steps + min(self._most_steps, most_steps or self._most_steps)
        while not joined():
            done = optimiser.gradient < tolerance or optimiser.stalled
            if not (ending := done or optimiser.steps >= last_step):
                optimiser.step(tolerance)
            if not (ending and scouting) and self._check_is_due(optimiser, ending):
                # While the climb gains much, an error that is small beside the gain does no harm.
                allowed = max(self._working_error, 0 if ending else optimiser.unchecked_gain() / 4)
                if not self.check(optimiser, allowed):
                    return Stop.INEXACT
            elif ending:
                if optimiser.gradient < max(tolerance, ACCEPTABLE):
                    return Stop.AT_MAXIMUM
                return Stop.STALLED if optimiser.stalled else Stop.OUT_OF_STEPS
        return Stop.JOINED

    def _check_is_due(self, optimiser: Optimiser[L], ending: bool) -> bool:
        if optimiser.error == 0:  # there is no quadrature
            return False
        distance = optimiser.distance(optimiser.checked)
        if not ending:
            return optimiser.unchecked_steps >= _UNCHECKED_STEPS and distance > _FAR
        if not optimiser.is_within(self._working_error):
            return True
        room = np.log(self._working_error / optimiser.error)
        return bool(distance > max(room / _GROWTH, _NEAR))

    def check(self, optimiser: Optimiser[L], allowed: float) -> bool:
        """Measure the error where the optimiser stands, on a finer quadrature if it is too large.

        The steps since the last check are kept if they still gain, and are taken back if not. The
        result is False if they had to be, because no quadrature could follow them.
        """
        if optimiser.error == 0:
            return True
        self._budget.spend(Optimiser.CHECK_COST)
        return self._checked(optimiser, allowed)

    def _checked(self, optimiser: Optimiser[L], allowed: float) -> bool:
        error = optimiser.refine(allowed)
        gain = optimiser.unchecked_gain() if optimiser.point.finite else -np.inf
        followed = error <= max(allowed, USELESS * self._unit)
        if followed and gain > -error - optimiser.error:
            optimiser.keep(error)
        else:
            optimiser.take_back(error)
        return followed

    # 2. Smoothing steps.

    def smooth(self) -> None:
        """Alternate climbs with steps of the smoothing parameters, until those settle."""
        best, selection = self._best, self._selection
        self._budget.stage = Stage.SMOOTHING if selection.rounds else Stage.CLIMB
        while True:
            if (search := selection.search()) is None:
                self.climb(best, TOLERANCE * self._slack)
            while search is not None and search.outcome is None:
                if self.climb(best, search.tolerance) is Stop.AT_MAXIMUM:
                    self._budget.stage = Stage.SMOOTHING
                    search.step(best)
                elif selection.hold_weak_trends(best):
                    search = selection.search()
                else:
                    search.recover(best)
            if not selection.hold_weak_trends(best):
                return

    # 3. Further starts.

    def further_starts(self, starts: int | None) -> None:
        """Climb from other points under the same penalty, and keep the maxima that differ."""
        self._budget.stage = Stage.STARTS
        best, cheap = self._best, starts is None
        best.aim(self._selection.penalty)
        points = other_starts(best, starts)
        if cheap and points and best.likelihood.subjects > 2 * _SUBJECTS_TO_SCOUT:
            points = self._scouted(points)
        for phi in points:
            if (rival := self._started(best.likelihood, phi)) is None:
                continue
            known = partial(same_maximum, rival, [best, *self._rivals])
            near, steps = partial(known, _BASIN if cheap else 1), _ROUGH_STEPS if cheap else None
            stop = self.climb(rival, _ROUGH, steps, near, scouting=True)
            if rival.relabel():
                stop = self.climb(rival, _ROUGH, _ROUGH_STEPS, near, scouting=True)
            if (same := near()) is None:
                hopeless = rival.objective() < best.objective() - _HOPELESS * self._unit
                if stop is not Stop.AT_MAXIMUM or (cheap and hopeless):
                    continue
                stop = self.climb(rival, ACCEPTABLE, steps, partial(known, _ARRIVED))
                if (same := known()) is None and stop is not Stop.AT_MAXIMUM:
                    continue
            if same is None:
                self._rivals.append(rival)
            else:
                same.starts += 1

    def _scouted(self, points: list[Floats]) -> list[Floats]:
        """For a large cohort: the other maxima of a regular sample of its subjects."""
        likelihood = self._best.likelihood
        every = likelihood.subjects // _SUBJECTS_TO_SCOUT
        sample = likelihood.resampled(1 * (np.arange(likelihood.subjects) % every == 0))
        found: list[Optimiser[L]] = []
        for phi in (self._best.point.phi, *points):
            if (scout := self._started(sample, phi)) is not None:
                known = partial(same_maximum, scout, found)
                self.climb(scout, _ROUGH, _ROUGH_STEPS, known, scouting=True)
                scout.relabel()
                if known() is None:
                    found.append(scout)
        least = found[0].objective() - self._unit * _HOPELESS / every**0.5
        return [scout.point.phi for scout in found[1:] if scout.objective() > least]

    def _started(self, likelihood: L, phi: Floats) -> Optimiser[L] | None:
        self._budget.spend()
        if not (point := likelihood.at(phi)).finite:
            return None
        return Optimiser(likelihood, point, self._budget, np.inf if self._best.error else 0.0)

    def settle_rivals(self) -> None:
        """Keep those that are still distinct maxima on an accurate mesh, under the last penalty."""
        self._budget.stage = Stage.STARTS
        kept = [self._best]
        for rival in self._rivals:
            known = partial(same_maximum, rival, kept)
            stop = self._accurate_climb(rival, ACCEPTABLE, known)
            if (same := known()) is not None:
                same.starts += rival.starts
            elif stop is Stop.AT_MAXIMUM:
                kept.append(rival)
        self._rivals = sorted(kept[1:], key=lambda rival: -rival.objective())

    def switch(self, stop: Stop) -> bool:
        """Prefer the best rival if it leads by more than both errors, or if it alone converged."""
        if not self._rivals:
            return False
        best, rival = self._best, self._rivals[0]
        lead = rival.objective() - best.objective()
        if stop is Stop.AT_MAXIMUM and lead <= best.error_here() + rival.error_here():
            return False
        if lead < -_HOPELESS * self._unit:
            return False
        self._best, self._rivals[0] = rival, best
        return True

    # 4. Refinement.

    def refine(self) -> Stop:
        """Finish on an accurate mesh. If that moves the estimate, choose the smoothing again."""
        best = self._best
        for _ in range(_MOST_MESHES):
            self._budget.stage = Stage.REFINEMENT
            # The reference is weak, so that a mesh is freed as soon as a finer one replaces it.
            coarse, before = weakref.ref(best.likelihood), best.point
            stop = self._accurate_climb(best, TOLERANCE * self._slack, most_meshes=1)
            if stop is not Stop.AT_MAXIMUM:
                return stop
            if best.likelihood is coarse():
                break
            moved = best.standard_errors_from(before) >= _BARELY
            if moved:
                self.smooth()
            if not moved or best.distance(before) < _SLIGHTLY:
                break
        self._budget.stage = Stage.REFINEMENT
        return self._accurate_climb(best, TOLERANCE * self._slack)

    def _accurate_climb(
        self,
        optimiser: Optimiser[L],
        tolerance: float,
        joined: Callable[[], object] = bool,
        most_meshes: int = _MOST_MESHES,
    ) -> Stop:
        """Climb until the maximum is at a place where the error was within its final tolerance."""
        stop = self.climb(optimiser, tolerance, joined=joined)
        for _ in range(most_meshes):
            if stop is not Stop.AT_MAXIMUM or optimiser.is_accurate(self._final_error):
                break
            if not self.check(optimiser, self._final_error):
                return Stop.INEXACT
            stop = self.climb(optimiser, tolerance, joined=joined)
        return stop

    # The result.

    def salvage(self) -> None:
        """With no budget left, settle on the best point whose value survives a check."""
        for optimiser in (self._best, *self._rivals):
            optimiser.aim(self._selection.penalty)
        self._rivals = [x for x in self._rivals if not same_maximum(x, [self._best])]
        if self._best.error:
            self._checked(self._best, self._final_error)
        self.switch(Stop.AT_MAXIMUM)

    def result(self, stop: Stop) -> Estimate[L]:
        best, selection = self._best, self._selection
        heading = best.heading()
        if stop is not Stop.AT_MAXIMUM and best.error:  # it too has a right to an accurate value
            best.keep(best.refine(self._final_error))
        maxima = [
            Maximum(x.point.phi, x.point.loglik, x.objective(), x.starts)
            for x in (best, *self._rivals)
        ]
        return Estimate(
            likelihood=best.likelihood,
            point=best.point,
            error=best.error_here(),
            sp=selection.sp,
            chosen=selection.chosen,
            smoothing=selection.outcome,
            rounds=selection.rounds,
            stop=stop,
            steps=best.steps,
            gradient=float(np.sqrt(best.gradient)),
            heading=heading,
            curvature=best.curvature(),
            maxima=maxima,
            budget=self._budget,
        )


def _from_pilot(
    likelihood: Likelihood,
    pilot: Likelihood,
    sp: Floats,
    criterion: str,
    most_steps: int,
    budget: Budget,
) -> tuple[Floats, Floats | None]:
    """A start from a rough fit of a simpler model, and its sp if it has the same penalties."""
    count = len(pilot.coordinates.penalties)
    alike = count == len(likelihood.coordinates.penalties)
    best = Optimiser(pilot, _first_point(pilot, None), budget)
    selection = Selection(best, sp if alike else np.full(count, np.nan), criterion, _WORKING)
    driver = _Driver(best, selection, most_steps, _WORKING)
    with suppress(OutOfBudget):
        driver.run(None)
    rough = driver.result(Stop.AT_MAXIMUM)
    return likelihood.from_pilot(rough.point.phi), rough.sp if alike else None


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
