"""`Covariance` with many levels: the dense one with the levels solved for, and their own part."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.estimation import algebra
from pymsmgam.estimation.arrow import Arrow
from pymsmgam.estimation.coordinates import Coordinates
from pymsmgam.estimation.covariance import Covariance, LevelSpread, covariance
from pymsmgam.estimation.estimate import Estimate
from pymsmgam.estimation.grouped import (
    Factored,
    GroupedClimber,
    GroupedCoordinates,
)
from pymsmgam.estimation.likelihood import Point
from pymsmgam.estimation.significance import scores_test
from pymsmgam.estimation.sp_uncertainty import at_signed_roots, expected_deviance

_OFFSETS = 0.01 * np.sinh(np.linspace(8, -8, 161))  # of log sp, where its likelihood is taken
_VANISHING = 1e6  # a precision, in events, that holds a level at zero


@dataclass(frozen=True)
class _Profiled:
    """The likelihood of the ordinary coefficients, with the levels following them."""

    whole: Any
    estimate: Floats
    pull: Floats
    curvature: Floats

    @property
    def coordinates(self) -> Coordinates:
        return self.whole.coordinates.dense

    @property
    def unit(self) -> float:
        return self.whole.unit

    def information(self, phi: Floats) -> Floats:
        return self.curvature

    def at(self, phi: Floats) -> Point:
        head, levels = self.whole.coordinates.split(self.estimate)
        return self.whole.at(np.r_[phi, (levels - (phi - head) @ self.pull).ravel()])


class _Variances:
    """What the record asks of the quadratic model, by the number of a penalty."""

    def __init__(self, found: Estimate, observed: Floats, dense: Covariance) -> None:
        self._found, self._dense = found, dense.variances
        self._coordinates: GroupedCoordinates = cast(Any, found.likelihood.coordinates)
        self._random, self._observed = self._coordinates.penalties.random, observed

    def log_sp_at(self, j: int, roots: Floats) -> Floats:
        if not self._random[j]:
            return self._dense.log_sp_at(int((~self._random[:j]).sum()), roots)
        sp = self._found.sp[j]
        log_sp = np.log(sp) + np.r_[_OFFSETS, np.arange(-16.0, -30, -1)]
        deviance = expected_deviance(self._at_zero(j)[0], sp, np.exp(log_sp))
        return at_signed_roots(log_sp, -deviance / 2, roots)

    def p_value(self, j: int) -> float:
        if not self._random[j]:
            return self._dense.p_value(int((~self._random[:j]).sum()))
        precisions, scores = self._at_zero(j)
        return scores_test(precisions, scores**2)

    def _at_zero(self, j: int) -> tuple[Floats, Floats]:
        """Each level's information and score without the effect. So many are nearly independent."""
        point, k = self._found.point, int(self._random[:j].sum())
        firm, sp = _VANISHING * self._found.likelihood.unit, self._found.sp.copy()
        sp[j] = firm
        whole = Factored.of(self._observed + self._coordinates.penalties.total(sp))
        effects = self._coordinates.split(whole.solve(self._observed @ point.phi + point.score))[1]
        variances = whole.levels.variances(whole.corner)[k]
        return 1 / variances - firm, effects[k] / variances


def grouped_covariance(found: Estimate, information: str, sp_uncertain: bool) -> Covariance:
    """The variances of the effects count as known: so many levels determine them well."""
    likelihood: Any = found.likelihood
    coordinates: GroupedCoordinates = likelihood.coordinates
    point, penalties = found.point, coordinates.penalties
    penalty = penalties.total(found.sp)
    prior = Arrow(0 * penalty.corner, penalty.border, penalty.blocks)
    climber = GroupedClimber(likelihood, point, 0, bool)
    steadied: Any = climber.recent_information(penalty)
    outer: Any = point.outer
    by_outer = (outer + prior).eliminated()
    by_observed = (climber.observed + prior).eliminated() or (steadied + prior).eliminated()
    levels = by_observed if information == "observed" else by_outer

    (phi, _), (score, _) = coordinates.split(point.phi), coordinates.split(point.score)
    reduced = replace(
        found,
        likelihood=cast(Any, _Profiled(likelihood, point.phi, levels.pull, by_observed.schur)),
        point=Point(phi, point.loglik, score, by_outer.schur),
        sp=penalties.parted(found.sp)[0],
        chosen=penalties.parted(found.chosen.astype(float))[0] > 0,
    )
    dense = covariance(reduced, information, None, sp_uncertain)
    following = -levels.pull.swapaxes(1, 2).reshape(coordinates.index.size, -1)

    def whole(ordinary: Floats, of_levels: Floats) -> Floats:
        values = np.empty((penalties.size, *ordinary.shape[1:]))
        values[coordinates.ordinary], values[coordinates.index.ravel()] = ordinary, of_levels
        return values

    def with_levels(directions: Floats) -> Floats:
        return whole(
            directions, following @ np.linalg.solve(coordinates.dense.to_theta, directions)
        )

    factored = Factored(levels, algebra.firm_cholesky(levels.schur + dense.inverses.prior))
    precision, (corner, squared) = penalty.blocks.diagonal().T, factored.squared(penalty)
    to_theta = coordinates.dense.to_theta
    twice = to_theta @ np.linalg.solve(to_theta.T, (corner @ penalty.corner).T).T
    return replace(
        dense,
        spread=with_levels(dense.spread),
        edf=whole(dense.edf, 1 - (levels.variances(factored.corner) * precision).ravel()),
        test_df=whole(1 - twice.diagonal(), 1 - (squared * precision).ravel()),
        open=with_levels(dense.open),
        variances=_Variances(found, steadied, dense),
        levels=LevelSpread(
            coordinates.index, np.linalg.cholesky(levels.local.T).transpose(1, 2, 0)
        ),
    )
