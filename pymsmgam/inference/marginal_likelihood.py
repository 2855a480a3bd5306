"""Smoothing parameters by the Laplace marginal likelihood, with the observed information.

Where a transition has few events, M is far below H, and a criterion built on M lets the hazard
dive to zero at no cost. H also changes little from round to round, so the search settles quickly.
"""

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.inference.criteria import Criterion
from pymsmgam.inference.curvature import Curvature
from pymsmgam.inference.protocol import L
from pymsmgam.inference.scoring import Optimiser
from pymsmgam.inference.smoothing import FIXED_POINT, UNSETTLED, Round, Search, best_log_sp

TREND_SD = 1.0  # of the prior on a weak trend's root mean square effect on a log rate
_CLEAR = 3.0  # a trend this many standard errors from zero needs none
_MOST_ROUNDS = 60
_SETTLED = 0.01  # change in edf that a further round would make
_REACH = 5.0  # how far one round may lower log sp: the quadratic model is poor far away
_CLIMBED = 1e-4  # the quadratic model takes the rest of the way
_MOST_FAILURES = 3
_RETREAT = 3.0  # rise in log sp after a first climb that fails


class MarginalSearch(Search):
    """Each step goes to the quadratic model's best sp. One that reverses the last is halved."""

    def __init__(
        self, sp: Floats, free: Bools, ranges: Floats, criterion: str, slack: float
    ) -> None:
        super().__init__(sp, free, ranges, criterion, slack)
        self._pace, self._last = np.ones(len(self._log_sp)), np.zeros(len(self._log_sp))
        self._reached: tuple[Floats, Floats] | None = None  # log sp and phi of the last maximum
        self._failures = 0

    @property
    def tolerance(self) -> float:
        return _CLIMBED if self.rounds else 1e-2

    def step(self, optimiser: Optimiser[L]) -> None:
        sp, log_sp, point = self._sp, self._log_sp, optimiser.point
        working = Criterion("reml", optimiser.likelihood, point, optimiser.recent_information())
        edf, value = working.edf(sp)[0], working(sp)[0]
        proposal, last = self._best(working) - log_sp, self._last
        pace = np.where(proposal * last < 0, self._pace / 2, np.minimum(1.25 * self._pace, 1))
        pace[np.abs(proposal) < np.abs(last) / 2] **= 0.5
        movement = max(
            abs(working.edf(self._with(log_sp + move))[0] - edf)
            for move in np.diag(pace * proposal)
        )
        score = value - 2 * point.loglik
        self.rounds.append(Round(sp.copy(), point.loglik, edf, score, movement, optimiser.steps))
        self._pace, self._last, self._reached = pace, proposal, (log_sp, point.phi)
        self._move_to(log_sp + pace * proposal)
        if movement < _SETTLED:
            self.outcome = FIXED_POINT
        elif len(self.rounds) == _MOST_ROUNDS:
            self.outcome = UNSETTLED

    def recover(self, optimiser: Optimiser[L]) -> None:
        """Go back to the last maximum and move less. If there was none, smooth more."""
        self._failures += 1
        giving_up = self._failures == _MOST_FAILURES
        if self._reached is not None:
            log_sp, phi = self._reached
            self._pace = self._pace / 4
            self._move_to(log_sp + (0 if giving_up else (self._log_sp - log_sp) / 4))
            optimiser.return_to(phi)
        elif not giving_up:
            self._move_to(np.minimum(self._log_sp + _RETREAT, self._high))
        if giving_up:
            self.outcome = UNSETTLED

    def _best(self, working: Criterion) -> Floats:
        """The criterion is flat at a huge sp, so from there the search also starts lower down."""
        lowest = np.maximum(self._low, np.minimum(self._log_sp, self._moderate) - _REACH)
        lower = np.minimum(self._log_sp, self._moderate + 2)
        origins = [self._log_sp, lower] if (lower < self._log_sp - 4).any() else [self._log_sp]
        found = [
            best_log_sp(working, self._sp, self._free, origin, lowest, self._high, 1e-4)
            for origin in origins
        ]
        values = [working(self._with(x))[0] + 0.05 * place for place, x in enumerate(found)]
        return found[int(np.argmin(values))]

    def _with(self, log_sp: Floats) -> Floats:
        sp = self._sp.copy()
        sp[self._free] = np.exp(log_sp)
        return sp


def weak_trends(optimiser: Optimiser[L], penalty: Curvature) -> Bools:
    """The smooths whose straight line the data leave so open that it needs a prior.

    No smoothing parameter can keep a sparse hazard from diving along that line.
    """
    likelihood, penalties = optimiser.likelihood, optimiser.likelihood.coordinates.penalties
    cov = optimiser.weak_variances(penalty) * likelihood.unit
    phi, weak = optimiser.point.phi[: penalties.free], []
    for trend in penalties.trends:
        variance = np.linalg.eigvals(cov @ trend).real.max(initial=0)
        weak.append(variance > max(TREND_SD**2, float(phi @ trend @ phi) / _CLEAR**2))
    return np.array(weak)
