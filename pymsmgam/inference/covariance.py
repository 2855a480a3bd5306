"""Covariance, effective degrees of freedom, and the directions that the data leave open."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.inference import algebra
from pymsmgam.inference.block_coordinates import BlockCoordinates
from pymsmgam.inference.block_profile import BlockProfile
from pymsmgam.inference.clusters import Clusters
from pymsmgam.inference.criteria import ridge
from pymsmgam.inference.estimate import Estimate
from pymsmgam.inference.hessian import steadied
from pymsmgam.inference.posterior import Posterior, Student
from pymsmgam.inference.priors import HasPrior
from pymsmgam.inference.profile import Profile, Variances
from pymsmgam.inference.protocol import (
    BlockLikelihood,
    DenseLikelihood,
    L,
    Likelihood,
    Point,
    Surface,
)
from pymsmgam.inference.replicates import Replicated
from pymsmgam.inference.significance import variance_test
from pymsmgam.inference.sp_uncertainty import QuadraticModel, without_false_promises

_OPEN = 30.0  # a standard error this large in a log rate means that the data say nothing
_WEAK, _FAR_LARGER = 3.0, 25.0  # a standard error by M that is checked, and H over M that mends it
_NORMAL_LIMIT = 1.96


@dataclass(frozen=True)
class Covariance:
    """All in ``theta``."""

    posterior: Posterior
    edf: Floats  # of each coefficient
    test_df: Floats  # the same, allowing for smoothing bias; for tests of smooths
    open: Floats  # (coefficients, directions) that are not identified
    saddle: bool  # the observed information was wanted, but is not positive definite
    added_df: float  # for the uncertainty of the smoothing parameters, where that is allowed for
    variances: Variances


class Inverses:
    """Roots R, in the ordinary ``phi``, with R R' = (information + S)^-1."""

    def __init__(self, whole: Likelihood, point: Point, sp: Floats, information: str) -> None:
        self.profile = profile = _profile(whole, point, sp, information)
        likelihood, point, sp = profile.likelihood, profile.point, profile.sp
        self._likelihood, self._point, self._sp = likelihood, point, sp
        coordinates = likelihood.coordinates
        self.penalty = coordinates.penalties.total(sp)
        self.prior = self.penalty + ridge(likelihood)
        variances, vectors = self._invert(point.outer)
        if (weak := variances * likelihood.unit > _WEAK**2).any():
            variances, vectors = self._invert(self._repaired(self.outer @ vectors[:, weak]))
        large = variances * likelihood.unit > _OPEN**2
        # Directions of unit length in the metric, and the projection that removes them.
        self.open = self.outer @ vectors[:, large] / np.sqrt(variances[large])
        self.identified = np.eye(len(variances)) - self.open @ self.open.T @ coordinates.metric
        self.saddle = False

    @cached_property
    def information(self) -> Floats:
        """H. Along an open direction, differences would give only noise."""
        return self.identified.T @ self._measured @ self.identified

    @cached_property
    def _measured(self) -> Floats:
        return self._likelihood.information(self._point.phi)

    def _invert(self, outer: Floats) -> tuple[Floats, Floats]:
        """Set ``outer``, and give the variances of the log rates along its principal directions."""
        self.outer = algebra.inverse_root(algebra.firm_cholesky(outer + self.prior))
        variances, vectors = np.linalg.eigh(
            self.outer.T @ self._likelihood.coordinates.metric @ self.outer
        )
        return variances, vectors

    def _repaired(self, weak: Floats) -> Floats:
        """M, with H in its place along those ``weak`` directions where that is far larger.

        Scores sum to zero at the estimate, so M is singular if one subject alone carries a rate.
        """
        if not np.isfinite(self._measured).all():
            return self._point.outer
        ratios, vectors = np.linalg.eigh(weak.T @ (self._measured + self.prior) @ weak)
        dual = (self._point.outer + self.prior) @ weak @ vectors
        return self._point.outer + (dual * np.where(ratios > _FAR_LARGER, ratios - 1, 0)) @ dual.T

    @cached_property
    def observed(self) -> Floats:
        """Falls back on M, and sets ``saddle``, if the matrix is not positive definite."""
        factor = algebra.cholesky(self.information + self.prior)
        self.saddle = factor is None
        return self.outer if factor is None else algebra.inverse_root(factor)

    @cached_property
    def quadratic(self) -> QuadraticModel:
        coordinates, unit = self._likelihood.coordinates, self._likelihood.unit
        information = steadied(self.information, coordinates, self._point, unit)
        information = without_false_promises(information, coordinates, self._point, unit)
        information = information + ridge(self._likelihood)
        return QuadraticModel(coordinates, self._point, information, self._sp)

    def log_sp_at(self, j: int, roots: Floats) -> Floats:
        return self.quadratic.log_sp_at(j, roots)

    def p_value(self, j: int) -> float:
        return variance_test(self.quadratic, self._likelihood.coordinates.penalties.blocks[j][0])


def _profile(whole: Likelihood, point: Point, sp: Floats, information: str) -> Profile:
    if isinstance(whole.coordinates, BlockCoordinates):
        return BlockProfile(cast(BlockLikelihood, whole), point, sp, information)
    return Profile(cast(DenseLikelihood, whole), point, sp)


def covariance(
    fitted: Estimate[L], information: str, clusters: Clusters | None, sp_uncertain: bool = False
) -> Covariance:
    """V = (I + S)^-1, where I is M as in the paper's section 3.4, or else H.

    With the sum U of the outer products of the scores of ``clusters``, the
    sandwich is V (U + S) V (Liang and Zeger, 1986): S there allows for smoothing bias, as V does.
    """
    eliminating = information if clusters is None else "observed"
    inverses = Inverses(fitted.likelihood, fitted.point, fitted.sp, eliminating)
    profile = inverses.profile
    root = inverses.observed if information == "observed" else inverses.outer
    # A prior is in the information already. Like a penalty, it takes away degrees of freedom.
    whole, believed = fitted.likelihood, 0 * inverses.penalty
    if isinstance(whole, HasPrior):
        believed = whole.prior_at(fitted.point.phi).steady
    shrinkage = root @ (root.T @ (inverses.penalty + believed))
    if clusters is not None:
        bread = inverses.observed
        filling = _sampling(fitted, inverses, clusters) + profile.filling(inverses.prior + believed)
        root = bread @ algebra.firm_cholesky(bread.T @ filling @ bread)
    added_df, chosen = 0.0, profile.ordinary(fitted.chosen)
    if sp_uncertain and chosen.any():
        added = inverses.identified @ inverses.quadratic.added_root(chosen)
        added_df = float(np.einsum("ij,ij->", added, inverses.quadratic.information @ added))
        added_df = min(added_df, float(np.trace(shrinkage)))
        root = algebra.qr_triangle(np.hstack([root, added]).T).T
    for_draws, directions = root, inverses.open
    if directions.size:
        limits = [_likelihood_limit(profile.likelihood, profile.point, way) for way in directions.T]
        for_draws = np.hstack([inverses.identified @ root, directions * limits / _NORMAL_LIMIT])
    root = profile.likelihood.coordinates.to_theta @ root
    normal = root @ root.T, profile.to_theta(for_draws), profile.levels
    df = np.inf if clusters is None else clusters.df
    return Covariance(
        Student(*normal, df) if np.isfinite(df) else Posterior(*normal),
        *profile.freedom(shrinkage, inverses.prior),
        open=profile.to_theta(directions),
        saddle=inverses.saddle,
        added_df=added_df,
        variances=profile.variances(inverses),
    )


def _sampling(fitted: Estimate[L], inverses: Inverses, clusters: Clusters) -> Floats:
    """U. Replicate weights give the variance of the estimate itself, which is V U V."""
    if not isinstance(clusters, Replicated):
        return clusters.of_scores(inverses.profile)
    bread = inverses.observed
    spread = clusters.refitted_spread(
        cast(DenseLikelihood, fitted.likelihood),
        fitted.point,
        inverses.penalty,
        inverses.identified @ bread,
    )
    scores = np.linalg.solve(bread.T, np.linalg.solve(bread, spread))
    return scores @ scores.T


def _likelihood_limit(likelihood: Surface, point: Point, direction: Floats) -> float:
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
