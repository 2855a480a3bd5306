"""The paper's two steps in turn: fit the coefficients, then choose the smoothing parameters.

Left to itself that iteration can leap onto the plateau of huge smoothing parameters, or swing
for ever. So it starts from a moderately smooth fit, searches only nearby, and approaches the
fixed point by secant steps whose reach shrinks at each reversal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pymsmgam._types import Bools, Floats
from pymsmgam.inference.criteria import Criterion
from pymsmgam.inference.protocol import Point
from pymsmgam.inference.scoring import TOLERANCE, Optimiser

FIXED_POINT, CYCLE, GIVEN, UNSETTLED = "fixed point", "cycle", "given", "not settled"
_MOST_ROUNDS = 100
_STALLED_ROUNDS = 20
_SEARCH = 2.0  # how far in log sp one search looks
_FLAT = 1e-7  # gradient at which one search stops
_SETTLED = 1e-5  # change in edf that a further round would make


@dataclass(frozen=True)
class Round:
    """One fit on the way. ``movement`` is the change in edf that its own search asked for."""

    sp: Floats
    loglik: float
    edf: float
    score: float  # what the rule for cycles minimises
    movement: float
    steps: int


def select(
    optimiser: Optimiser,
    given: Floats,
    criterion: str,
    ranges: Floats,
    log_sp: Floats,
    slack: float,
) -> tuple[Floats, str, list[Round]]:
    """Choose each smoothing parameter that is NaN in ``given``; say how, and by which rounds.

    ``ranges`` are those of `sp_ranges`, and ``log_sp`` is where the search begins.
    ``slack`` multiplies the tolerances.
    """
    likelihood, free = optimiser.likelihood, np.isnan(given)
    low, _, high = ranges[:, np.flatnonzero(free)]
    secant, sp = _Secant(len(log_sp)), given.copy()
    rounds: list[Round] = []
    best: tuple[float, Floats, Point] = (np.inf, given, optimiser.point)
    movement, outcome = 1.0, UNSETTLED
    while len(rounds) < _MOST_ROUNDS:
        sp[free] = np.exp(log_sp)
        tolerance = max(TOLERANCE, 1e-5 * min(movement, 1.0) ** 2)
        reached = optimiser.maximise(likelihood.coordinates.penalties.total(sp), tolerance)
        point = optimiser.point
        working = Criterion(criterion, likelihood, point)
        edf, slopes = working.edf(sp)
        score = working(sp)[0] - 2 * point.loglik
        near = np.maximum(low, log_sp - _SEARCH), np.minimum(high, log_sp + _SEARCH)
        proposal = search(working, sp, free, log_sp, *near, _FLAT * slack) - log_sp
        movement = float(np.abs(proposal * slopes[np.flatnonzero(free)]).max())
        rounds.append(Round(sp.copy(), point.loglik, edf, score, movement, optimiser.steps))
        if movement < _SETTLED * slack and reached:
            return sp, FIXED_POINT, rounds
        if reached and score < best[0]:
            best = (score, sp.copy(), point)
        if _stalled(rounds) and secant.reversals >= 4:
            outcome = CYCLE
            break
        log_sp = np.clip(log_sp + secant.move(log_sp, proposal), low, high)
    if np.isfinite(best[0]):
        _, sp, optimiser.point = best
    return sp, outcome, rounds


def search(
    working: Criterion,
    sp: Floats,
    free: Bools,
    start: Floats,
    low: Floats,
    high: Floats,
    flat: float,
) -> Floats:
    """The best log sp within bounds, to a gradient below ``flat``."""
    trial = sp.copy()

    def objective(log_sp: Floats) -> tuple[float, Floats]:
        trial[free] = np.exp(log_sp)
        value, gradient = working(trial)
        return value, gradient[free[: len(gradient)]]

    options = {"gtol": flat, "ftol": 1e-15, "maxls": 8}
    bounds = optimize.Bounds(low, high)
    return optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x


def _stalled(rounds: list[Round]) -> bool:
    """Whether many rounds have passed without coming any closer to a fixed point."""
    movements = [item.movement for item in rounds]
    earlier, recent = movements[:-_STALLED_ROUNDS], movements[-_STALLED_ROUNDS:]
    return len(rounds) == _MOST_ROUNDS or (bool(earlier) and min(recent) > min(earlier) / 2)


class _Secant:
    """Broyden's method for the point where a search no longer wishes to move."""

    def __init__(self, size: int) -> None:
        self.reversals = 0
        self._reach = np.ones(size)
        self._slope = -np.eye(size)
        self._last: tuple[Floats, Floats] | None = None

    def move(self, log_sp: Floats, proposal: Floats) -> Floats:
        if self._last is not None:
            moved, proposed = log_sp - self._last[0], self._last[1]
            overshot = (proposal * proposed < 0) & (np.abs(proposal) > np.abs(proposed) / 2)
            self.reversals += int(overshot.any())
            grown = np.where(proposal * proposed > 0, 1.3 * self._reach, self._reach)
            shrunk = np.clip(np.abs(moved), self._reach / 8, self._reach) / 2
            self._reach = np.where(overshot, shrunk, np.minimum(grown, _SEARCH))
            # A wish that ran to the edge of its search says nothing of the slope.
            near = np.maximum(np.abs(proposal), np.abs(proposed)) < _SEARCH / 2
            if near.all() and moved @ moved > 0:
                surprise = proposal - proposed - self._slope @ moved
                self._slope += np.outer(surprise, moved / (moved @ moved))
            else:
                self._slope = -np.eye(len(proposal))
        self._last = (log_sp, proposal)
        move = -np.linalg.lstsq(self._slope, proposal)[0]
        if move @ proposal <= 0:
            self._slope, move = -np.eye(len(proposal)), proposal
        return np.clip(move, -self._reach, self._reach)
