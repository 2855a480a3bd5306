"""Covariance, effective degrees of freedom, and the directions that the data leave open."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.estimation import algebra
from pymsmgam.estimation.criteria import ridge, steadied
from pymsmgam.estimation.estimate import Estimate
from pymsmgam.estimation.likelihood import Likelihood, Point
from pymsmgam.estimation.significance import variance_test
from pymsmgam.estimation.sp_uncertainty import QuadraticModel

_OPEN = 30.0  # a standard error this large in a log rate means that the data say nothing
_NORMAL_LIMIT = 1.96


@dataclass(frozen=True)
class LevelSpread:
    """What the levels of large random effects vary by, given all other coefficients."""

    index: Ints  # (effects, levels): their places in ``theta``
    roots: Floats  # (effects, effects, levels)

    def ordinary(self, span: slice | Ints, size: int) -> Ints:
        """The places of some other coefficients, once the levels are left out."""
        own = np.arange(size)[span]
        return own - np.searchsorted(np.sort(self.index, axis=None), own)

    def root(self, size: int) -> Floats:
        """Written out, of shape (coefficients, effects times levels)."""
        whole, columns = np.zeros((size, self.index.size)), np.arange(self.index.size)
        whole[self.index[:, None], columns.reshape(self.index.shape)] = self.roots
        return whole


class Variances(Protocol):
    """Inference on the variance that a penalty stands for, by the penalty's number."""

    def log_sp_at(self, j: int, roots: Floats) -> Floats: ...

    def p_value(self, j: int) -> float: ...


@dataclass(frozen=True)
class Covariance:
    """All in ``theta``."""

    cov: Floats
    spread: Floats  # times standard normal draws, gives draws about the estimate
    edf: Floats  # of each coefficient
    test_df: Floats  # the same, allowing for smoothing bias; for tests of smooths
    open: Floats  # (coefficients, directions) that are not identified
    saddle: bool  # the observed information was wanted, but is not positive definite
    added_df: float  # for the uncertainty of the smoothing parameters, where that is allowed for
    inverses: "Inverses"
    variances: Variances
    levels: LevelSpread | None = None  # which ``cov`` then leaves out, and ``spread`` in part

    def of(self, span: slice) -> Floats:
        own = span if self.levels is None else self.levels.ordinary(span, len(self.edf))
        return self.cov[own][:, own]


class Inverses:
    """Roots R, in ``phi``, with R R' = (information + S)^-1."""

    def __init__(self, likelihood: Likelihood, point: Point, sp: Floats) -> None:
        self._likelihood, self._point, self._sp = likelihood, point, sp
        coordinates = likelihood.coordinates
        self.penalty = coordinates.penalties.total(sp)
        self.prior = self.penalty + ridge(likelihood)
        self.outer = algebra.inverse_root(algebra.firm_cholesky(point.outer + self.prior))
        variances, vectors = np.linalg.eigh(self.outer.T @ coordinates.metric @ self.outer)
        large = variances * likelihood.unit > _OPEN**2
        # Directions of unit length in the metric, and the projection that removes them.
        self.open = self.outer @ vectors[:, large] / np.sqrt(variances[large])
        self.identified = np.eye(len(variances)) - self.open @ self.open.T @ coordinates.metric
        self.saddle = False

    @cached_property
    def information(self) -> Floats:
        """H. Along an open direction, differences would give only noise."""
        return self.identified.T @ self._likelihood.information(self._point.phi) @ self.identified

    @cached_property
    def observed(self) -> Floats:
        """Falls back on M, and sets ``saddle``, if the matrix is not positive definite."""
        factor = algebra.cholesky(self.information + self.prior)
        self.saddle = factor is None
        return self.outer if factor is None else algebra.inverse_root(factor)

    @cached_property
    def quadratic(self) -> QuadraticModel:
        coordinates = self._likelihood.coordinates
        information = steadied(self.information, self._likelihood, self._point) + ridge(
            self._likelihood
        )
        return QuadraticModel(coordinates, self._point, information, self._sp)

    def log_sp_at(self, j: int, roots: Floats) -> Floats:
        return self.quadratic.log_sp_at(j, roots)

    def p_value(self, j: int) -> float:
        return variance_test(self.quadratic, self._likelihood.coordinates.penalties.blocks[j][0])


def covariance(
    found: Estimate, information: str, clusters: Ints | None, sp_uncertain: bool = False
) -> Covariance:
    """(information + S)^-1, or the sandwich over ``clusters``, which gives each subject's."""
    likelihood, point = found.likelihood, found.point
    coordinates, inverses = likelihood.coordinates, Inverses(likelihood, point, found.sp)
    root = inverses.observed if information == "observed" else inverses.outer
    shrinkage = root @ (root.T @ inverses.penalty)

    if clusters is not None:
        totals = np.zeros((clusters.max() + 1, len(root)))
        np.add.at(totals, clusters, likelihood.by_subject(point.phi)[1])
        # The penalty in the filling allows for smoothing bias, as (M + S)^-1 does.
        bread = inverses.observed
        root = bread @ algebra.firm_cholesky(bread.T @ (totals.T @ totals + inverses.prior) @ bread)

    added_df = 0.0
    if sp_uncertain and found.chosen.any():
        added = inverses.identified @ inverses.quadratic.added_root(found.chosen)
        added_df = float(np.einsum("ij,ij->", added, inverses.quadratic.information @ added))
        added_df = min(added_df, float(np.trace(shrinkage)))
        root = algebra.qr_triangle(np.hstack([root, added]).T).T

    spread, directions = root, inverses.open
    if directions.size:
        limits = [_likelihood_limit(likelihood, point, way) for way in directions.T]
        spread = np.hstack([inverses.identified @ root, directions * limits / _NORMAL_LIMIT])
    to_theta = coordinates.to_theta
    shrinkage = to_theta @ np.linalg.solve(to_theta.T, shrinkage.T).T
    return Covariance(
        cov=(to_theta @ root) @ (to_theta @ root).T,
        spread=to_theta @ spread,
        edf=1 - shrinkage.diagonal(),
        test_df=1 - np.einsum("ij,ji->i", shrinkage, shrinkage),
        open=to_theta @ directions,
        saddle=inverses.saddle,
        added_df=added_df,
        inverses=inverses,
        variances=inverses,
    )


def _likelihood_limit(likelihood: Likelihood, point: Point, direction: Floats) -> float:
    """How far the estimate can go, on its nearer side, before the data reject it at 5%.

    A rate that has run to zero has a boundless standard error, and normal draws would make it
    infinite half the time. Scaled to this distance, the draws keep to plausible values.
    """
    allowed = _NORMAL_LIMIT**2 / 2 * likelihood.unit
    near, far = 0.0, _OPEN
    for _ in range(9):
        middle = (near + far) / 2
        ends = (likelihood.at(point.phi + side * middle * direction).loglik for side in (1, -1))
        if all(point.loglik - loglik < allowed for loglik in ends):
            near = middle
        else:
            far = middle
    return (near + far) / 2
