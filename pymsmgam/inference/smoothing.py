"""The paper's two steps in turn: fit the coefficients, then choose the smoothing parameters.

Left to itself that iteration can leap onto the plateau of huge smoothing parameters, or swing
for ever. So it starts from a moderately smooth fit, searches only nearby, and approaches the
fixed point by secant steps whose reach shrinks at each reversal.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pymsmgam._types import Bools, Floats
from pymsmgam.inference.criteria import Criterion
from pymsmgam.inference.protocol import L
from pymsmgam.inference.scoring import TOLERANCE, Optimiser

FIXED_POINT, CYCLE, GIVEN, UNSETTLED = "fixed point", "cycle", "given", "not settled"
_MOST_ROUNDS = 100
_STALLED_ROUNDS = 20
_SEARCH = 2.0  # how far in log sp one search looks
_FLAT = 1e-7  # gradient at which one search stops
_SETTLED = 1e-5  # change in edf that a further round would make
_STRAIGHT = 0.01  # the same, below which any smooth that still stiffens is all but a line
_NO_MOVE, _LAST_MOVE = 2e-7, 1e-3  # in log sp; a longer one is along a plateau


@dataclass(frozen=True)
class Round:
    """One fit on the way. ``movement`` is the change in edf that its search asked for."""

    sp: Floats
    loglik: float
    edf: float
    score: float  # what the rule for cycles minimises
    movement: float
    steps: int


class Search(ABC):
    """The smoothing steps of one search. The driver climbs to the maximum before each."""

    def __init__(
        self, sp: Floats, free: Bools, ranges: Floats, criterion: str, slack: float
    ) -> None:
        """It moves the ``free`` entries of ``sp`` in place. ``slack`` multiplies its tolerances.

        ``ranges`` has the lowest, a moderate and the highest log sp of each.
        """
        self._sp, self._free, self._criterion, self._slack = sp, free, criterion, slack
        self._low, self._moderate, self._high = ranges
        self._log_sp = np.log(sp[free])
        self.rounds: list[Round] = []
        self.outcome: str | None = None  # until it has ended

    @property
    @abstractmethod
    def tolerance(self) -> float:
        """For the next climb."""

    @abstractmethod
    def step(self, optimiser: Optimiser[L]) -> None:
        """After a climb that reached its maximum: move ``sp``, or end."""

    @abstractmethod
    def recover(self, optimiser: Optimiser[L]) -> None:
        """The same, after one that failed. Its point must never be the answer."""

    def _move_to(self, log_sp: Floats) -> None:
        self._log_sp = log_sp
        self._sp[self._free] = np.exp(log_sp)


class FixedPointSearch(Search):
    """By UBRE or REML on the outer product of scores, with the rule for cycles."""

    def __init__(
        self, sp: Floats, free: Bools, ranges: Floats, criterion: str, slack: float
    ) -> None:
        super().__init__(sp, free, ranges, criterion, slack)
        self._secant, self._polished = _Secant(len(self._log_sp)), False
        self._movements = np.zeros(len(self._log_sp))  # in edf, that the last search asked of each
        self._best: tuple[float, Floats, Floats] | None = None  # its score, log sp and phi

    @property
    def tolerance(self) -> float:
        movement = self.rounds[-1].movement if self.rounds else 1.0
        return max(TOLERANCE, 1e-5 * min(movement, 1.0) ** 2)

    def step(self, optimiser: Optimiser[L]) -> None:
        proposal, latest = self._proposal(optimiser), self.rounds[-1]
        if latest.movement < _SETTLED * self._slack:
            self._finish(proposal)
            return
        if self._best is None or latest.score < self._best[0]:
            self._best = latest.score, self._log_sp, optimiser.point.phi
        self._go_on(optimiser, proposal)

    def _finish(self, proposal: Floats) -> None:
        """After one more small move, sp itself no longer depends on the path that was taken."""
        move = self._secant.move(self._log_sp, proposal)
        move = np.where(np.abs(move) < _LAST_MOVE, move, 0)
        if self._polished or self._slack > 1 or np.abs(move).max() < _NO_MOVE:
            self.outcome = FIXED_POINT
            return
        self._polished = True
        self._move_to(np.clip(self._log_sp + move, self._low, self._high))

    def recover(self, optimiser: Optimiser[L]) -> None:
        """The criterion allows for a score that is not zero, so it can still show the way."""
        self._go_on(optimiser, self._proposal(optimiser))

    def _proposal(self, optimiser: Optimiser[L]) -> Floats:
        """The move in log sp that the criterion asks for here. It adds the round to the list."""
        sp, log_sp, point = self._sp, self._log_sp, optimiser.point
        working = Criterion(self._criterion, optimiser.likelihood, point)
        edf, slopes = working.edf(sp)
        score = working(sp)[0] - 2 * point.loglik
        near = np.maximum(self._low, log_sp - _SEARCH), np.minimum(self._high, log_sp + _SEARCH)
        proposal = best_log_sp(working, sp, self._free, log_sp, *near, _FLAT * self._slack) - log_sp
        self._movements = np.abs(proposal * slopes[np.flatnonzero(self._free)])
        movement = float(self._movements.max())
        self.rounds.append(Round(sp.copy(), point.loglik, edf, score, movement, optimiser.steps))
        return proposal

    def _along_plateaus(self, move: Floats) -> Floats:
        """For a smooth that is all but straight, take at once the full moves that would follow.

        What is left of its edf falls in proportion to 1 / sp, so their number is known.
        """
        straight = (move > _SEARCH - 1e-9) & (self._movements.max() < _STRAIGHT)
        left = np.maximum(self._movements / (_SETTLED * self._slack), np.e)
        return np.where(straight, _SEARCH * np.ceil(np.log(left) / _SEARCH), move)

    def _go_on(self, optimiser: Optimiser[L], proposal: Floats) -> None:
        cycling = _stalled(self.rounds) and self._secant.reversals >= 4
        if not cycling and len(self.rounds) < _MOST_ROUNDS:
            move = self._along_plateaus(self._secant.move(self._log_sp, proposal))
            self._move_to(np.clip(self._log_sp + move, self._low, self._high))
            return
        if self._best is not None:
            self._move_to(self._best[1])
            optimiser.return_to(self._best[2])
        self.outcome = CYCLE if cycling else UNSETTLED


def best_log_sp(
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
    return len(rounds) >= _MOST_ROUNDS or (bool(earlier) and min(recent) > min(earlier) / 2)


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
