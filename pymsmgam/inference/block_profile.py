"""The `Profile` of an estimate whose random effects have many levels.

The variances of those effects count as known: so many levels determine them well.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.inference import algebra
from pymsmgam.inference.arrow import ArrowFactor, Eliminated
from pymsmgam.inference.block_hessian import BlockHessian
from pymsmgam.inference.coordinates import Coordinates
from pymsmgam.inference.criteria import ridge
from pymsmgam.inference.curvature import Curvature
from pymsmgam.inference.posterior import LevelCovariance
from pymsmgam.inference.profile import BySubject, Profile, Variances
from pymsmgam.inference.protocol import BlockLikelihood, Point
from pymsmgam.inference.significance import scores_test
from pymsmgam.inference.sp_uncertainty import at_signed_roots, expected_deviance

_OFFSETS = 0.01 * np.sinh(np.linspace(8, -8, 161))  # of log sp, where its likelihood is taken
_VANISHING = 1e6  # a precision, in events, that holds a level at zero


@dataclass(frozen=True)
class _Profiled:
    """The likelihood of the ordinary coefficients, with the levels following them."""

    whole: BlockLikelihood
    estimate: Floats
    response: Floats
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
        return self.whole.at(np.r_[phi, (levels - (phi - head) @ self.response).ravel()])


class BlockProfile(Profile):
    def __init__(self, whole: BlockLikelihood, point: Point, sp: Floats, information: str) -> None:
        self._whole, self._point, self._sp, coordinates = whole, point, sp, whole.coordinates
        self.whole, self._penalties = whole, coordinates.penalties
        self._penalty, hessian = self._penalties.total(sp), BlockHessian(coordinates, whole.unit)
        prior = replace(self._penalty, corner=0 * self._penalty.corner)
        observed = whole.information(point.phi)
        hessian.measure(point, observed)
        observed = observed if np.isfinite(observed.sum()) else point.outer
        self._steadied: Curvature = hessian.steadied(point, self._penalty)
        by_outer = (prior + point.outer).eliminated()
        by_observed = (observed + prior).eliminated() or (self._steadied + prior).eliminated()
        whole_corner = by_observed.schur + self._penalty.corner + ridge(whole).corner
        usable = information == "observed" and algebra.cholesky(whole_corner) is not None
        self._levels = levels = by_observed if usable else by_outer
        (phi, _), (score, _) = coordinates.split(point.phi), coordinates.split(point.score)
        self.likelihood = _Profiled(whole, point.phi, levels.response, by_observed.schur)
        self.point = Point(phi, point.loglik, score, by_outer.schur)
        self.sp = self._penalties.parted(sp)[0]
        roots = np.linalg.cholesky(levels.local.T).transpose(1, 2, 0)
        self.levels = LevelCovariance(coordinates.index, roots)

    def ordinary(self, by_penalty: Bools) -> Bools:
        return self._penalties.parted(by_penalty.astype(float))[0] > 0

    @property
    def by_subject(self) -> BySubject:
        return partial(_by_subject, self._point.phi, self._levels)

    def filling(self, prior: Floats) -> Floats:
        response = self._levels.response
        return prior + np.einsum("kpl,kl,kql->pq", response, self._penalty.levels, response)

    def to_theta(self, directions: Floats) -> Floats:
        following = -self._levels.response.swapaxes(1, 2).reshape(self.levels.index.size, -1)
        return self._whole.coordinates.to_theta @ np.vstack([directions, following @ directions])

    def freedom(self, shrinkage: Floats, prior: Floats) -> tuple[Floats, Floats]:
        lower = algebra.firm_cholesky(self._levels.schur + prior)
        factor, penalty = ArrowFactor(self._levels, lower, self._penalties.copies), self._penalty
        squared, order = factor.squared(penalty), self._whole.coordinates.order
        once = self._similar(shrinkage).diagonal(), factor.variances * penalty.levels
        twice = (
            self._similar(squared.corner @ penalty.corner).diagonal(),
            squared.levels * penalty.levels,
        )
        return 1 - np.concatenate(once, axis=None)[order], 1 - np.concatenate(twice, axis=None)[
            order
        ]

    def variances(self, dense: Variances) -> Variances:
        self._dense = dense
        return self

    def log_sp_at(self, j: int, roots: Floats) -> Floats:
        if not (random := self._penalties.random)[j]:
            return self._dense.log_sp_at(int((~random[:j]).sum()), roots)
        log_sp = np.log(self._sp[j]) + np.r_[_OFFSETS, np.arange(-16.0, -30, -1)]
        deviance = expected_deviance(self._at_zero(j)[0], self._sp[j], np.exp(log_sp))
        return at_signed_roots(log_sp, -deviance / 2, roots)

    def p_value(self, j: int) -> float:
        if not (random := self._penalties.random)[j]:
            return self._dense.p_value(int((~random[:j]).sum()))
        precisions, scores = self._at_zero(j)
        return scores_test(precisions, scores**2)

    def _at_zero(self, j: int) -> tuple[Floats, Floats]:
        """Each level's information and score without the effect. So many are nearly independent."""
        point, k, sp = self._point, int(self._penalties.random[:j].sum()), self._sp.copy()
        sp[j] = _VANISHING * self._whole.unit
        factor = self._penalties.factor(self._steadied + self._penalties.total(sp))
        fitted = self._whole.coordinates.split(
            factor.solve(self._steadied @ point.phi + point.score)
        )
        return 1 / factor.variances[k] - sp[j], fitted[1][k] / factor.variances[k]


def _by_subject(
    phi: Floats, levels: Eliminated, likelihood: BlockLikelihood
) -> tuple[Floats, Floats, Floats]:
    logliks, scores, by_effect = likelihood.by_subject(phi)
    response, local = (x[..., likelihood.level] for x in (levels.response, levels.local))
    scores = scores - np.einsum("kpn,kn->np", response, by_effect)
    return logliks, scores, np.einsum("jn,jkn,kn->n", by_effect, local, by_effect)
