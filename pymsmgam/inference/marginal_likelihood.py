"""Smoothing parameters by the Laplace marginal likelihood, with the observed information.

Where a transition has few events, M is far below H, and a criterion built on M lets the hazard
dive to zero at no cost. H also changes little from round to round, so the search settles quickly.
"""

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.inference.criteria import Criterion
from pymsmgam.inference.scoring import Optimiser
from pymsmgam.inference.smoothing import FIXED_POINT, UNSETTLED, Round, search

TREND_SD = 1.0  # of the prior on a weak trend's root mean square effect on a log rate
_CLEAR = 3.0  # a trend this many standard errors from zero needs none
_MOST_ROUNDS = 60
_SETTLED = 0.01  # change in edf that a further round would make
_REACH = 5.0  # how far one round may lower log sp: the quadratic model is poor far away
_CLIMBED = 1e-4  # the quadratic model takes the rest of the way


def select_marginal(
    optimiser: Optimiser, given: Floats, ranges: Floats, log_sp: Floats
) -> tuple[Floats, str, list[Round]]:
    """As `select`. A move that reverses the one before is halved."""
    likelihood, free, sp = optimiser.likelihood, np.isnan(given), given.copy()
    penalties = likelihood.coordinates.penalties
    low, moderate, high = ranges[:, np.flatnonzero(free)]
    pace, last = np.ones(len(log_sp)), np.zeros(len(log_sp))
    rounds: list[Round] = []
    while True:
        sp[free] = np.exp(log_sp)
        optimiser.maximise(penalties.total(sp), _CLIMBED if rounds else 1e-2)
        point, information = optimiser.point, optimiser.recent_information(penalties.total(sp))
        working = Criterion("reml", likelihood, point, information)
        edf = working.edf(sp)[0]
        # The criterion is flat at a huge sp, so a search from there could never come back.
        lowest = np.maximum(low, np.minimum(log_sp, moderate) - _REACH)
        origins = [log_sp, np.minimum(log_sp, moderate + 2)]
        proposed = [
            _with(given, search(working, sp, free, origin, lowest, high, 1e-4))
            for origin in origins[: 1 + int((origins[1] < log_sp - 4).any())]
        ]
        values = [
            working(proposal_sp)[0] + 0.05 * place for place, proposal_sp in enumerate(proposed)
        ]
        proposal = np.log(proposed[int(np.argmin(values))][free]) - log_sp
        pace = np.where(proposal * last < 0, pace / 2, np.minimum(1.25 * pace, 1))
        pace[np.abs(proposal) < np.abs(last) / 2] **= 0.5
        changes = [
            abs(working.edf(_with(given, log_sp + move))[0] - edf)
            for move in np.diag(pace * proposal)
        ]
        score = working(sp)[0] - 2 * point.loglik
        rounds.append(Round(sp.copy(), point.loglik, edf, score, max(changes), optimiser.steps))
        log_sp, last = log_sp + pace * proposal, proposal
        if max(changes) < _SETTLED or len(rounds) == _MOST_ROUNDS:
            outcome = FIXED_POINT if max(changes) < _SETTLED else UNSETTLED
            return _with(given, log_sp), outcome, rounds


def _with(given: Floats, log_sp: Floats) -> Floats:
    sp = given.copy()
    sp[np.isnan(given)] = np.exp(log_sp)
    return sp


def weak_trends(optimiser: Optimiser, penalty: Floats) -> Bools:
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
