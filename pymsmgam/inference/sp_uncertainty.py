"""What not knowing the smoothing parameters adds to the covariance.

On the quadratic model at the estimate, each sp has a marginal likelihood in closed form. A prior
on the wiggle that it implies makes that a proper distribution, even where the estimate of sp is
infinite and the likelihood has no curvature. The coefficients' mean square distance from their
estimate is then averaged over a fixed, evenly spread sample of smoothing parameters.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymsmgam._types import Bools, Floats
from pymsmgam.inference import algebra
from pymsmgam.inference.coordinates import Coordinates
from pymsmgam.inference.hessian import FLAT
from pymsmgam.inference.protocol import Point

_MEAN_WIGGLE = 0.5  # of the exponential prior on the root mean square wiggle of a log rate
_LOG_WIGGLES = np.linspace(-7, 4, 441)
_MOST_SAMPLES, _FEWEST_SAMPLES = 64, 8
_MANY, _SPARSE = 100, 5.0  # levels of a random effect, and events' worth of information in each
_WORK = 5e9  # samples times the cube of the number of coefficients


@dataclass(frozen=True)
class QuadraticModel:
    """The log-likelihood about an estimate, with the penalty that led to it."""

    coordinates: Coordinates
    point: Point
    information: Floats  # positive definite
    sp: Floats

    @property
    def target(self) -> Floats:
        """Any penalty S gives the fit (information + S)^-1 times this."""
        return self.information @ self.point.phi + self.point.score

    def profile(self, j: int) -> tuple[Floats, Floats, Floats]:
        """Over a grid of one sp, the others held: log sp, its wiggle, and the log likelihood."""
        penalties = self.coordinates.penalties
        span, matrix, rank = penalties.blocks[j]
        values, vectors = linalg.eigh(matrix)
        values, vectors = np.maximum(values[-rank:], 1e-14 * values[-1]), vectors[:, -rank:]
        # At this sp, the prior's mean square wiggle is one.
        unit = float(
            np.einsum(
                "ik,ij,jk->",
                vectors / values,
                self.coordinates.metric[span, span],
                vectors,
                optimize=True,
            )
        )
        root = np.zeros((penalties.size, rank))
        root[span] = vectors * np.sqrt(values)
        # Updates start from a moderate sp: from a huge one they would cancel.
        base = min(self.sp[j], unit)
        penalty = penalties.total(np.where(np.arange(len(self.sp)) == j, base, self.sp))
        solved = algebra.solve(algebra.firm_cholesky(self.information + penalty), root)
        variances, directions = linalg.eigh(root.T @ solved)
        fitted = directions.T @ (solved.T @ self.target)
        penalised = root[penalties.free :]
        prior = linalg.eigvalsh(
            penalised.T @ algebra.solve(penalties.prior_factor(penalty), penalised)
        )

        centre = (np.log(unit) - np.log(self.sp[j])) / 2
        log_wiggle = _LOG_WIGGLES + max(centre - 1, 0)
        sp = unit * np.exp(-2 * log_wiggle)
        change = (sp - base)[:, None]
        growth, floor = 1 + change * variances, np.minimum(sp / base, 1)[:, None]
        growth, prior_growth = np.maximum(growth, floor), np.maximum(1 + change * prior, floor)
        deviance = (np.log(growth / prior_growth) + fitted**2 * change / growth).sum(axis=1)
        precisions = 1 / np.maximum(variances, 1e-300) - base
        if j in penalties.identities and (rank >= _MANY or np.median(precisions) < _SPARSE):
            deviance = expected_deviance(precisions, self.sp[j], sp)
        return np.log(sp), np.exp(log_wiggle), (deviance.min() - deviance) / 2

    def log_sp_at(self, j: int, roots: Floats) -> Floats:
        """Where the signed root of its likelihood-ratio statistic takes some values."""
        log_sp, _, loglik = self.profile(j)
        return at_signed_roots(log_sp, loglik, roots)

    def quantiles(self, j: int, shares: Floats) -> Floats:
        """Of one log sp, under the prior on its wiggle."""
        log_sp, wiggle, loglik = self.profile(j)
        # A sharp peak implies a huge wiggle, which the prior must not argue with.
        mean = max(_MEAN_WIGGLE, wiggle[np.argmin(np.abs(log_sp - np.log(self.sp[j])))])
        density = loglik - wiggle / mean + np.log(wiggle)
        mass = np.exp(density - density.max())
        return np.interp(shares, (np.cumsum(mass) - mass / 2) / mass.sum(), log_sp)

    def added_root(self, chosen: Bools) -> Floats:
        """R, with R R' the variance that the chosen smoothing parameters' uncertainty adds."""
        penalties, metric, phi = self.coordinates.penalties, self.coordinates.metric, self.point.phi
        count = int(np.clip(_WORK / len(phi) ** 3, _FEWEST_SAMPLES, _MOST_SAMPLES))
        samples, rng = np.tile(self.sp, (count, 1)), np.random.default_rng(0)
        for j in np.flatnonzero(chosen).tolist():  # a Latin hypercube
            samples[:, j] = np.exp(self.quantiles(j, (rng.permutation(count) + 0.5) / count))
        total, target = np.zeros_like(metric), self.target
        for sp in samples:
            inverse = algebra.inverse(algebra.firm_cholesky(self.information + penalties.total(sp)))
            shift = inverse @ target - phi
            total += inverse + np.outer(shift, shift)
        known = algebra.inverse(algebra.firm_cholesky(self.information + penalties.total(self.sp)))
        # Directions in which the average is below the variance at the estimate are left alone.
        values, vectors = linalg.eigh(metric @ (total / count - known) @ metric, metric)
        return vectors[:, values > 0] * np.sqrt(values[values > 0])


def without_false_promises(
    information: Floats, coordinates: Coordinates, point: Point, unit: float
) -> Floats:
    """H, raised where a slope with little curvature would promise a boundless gain from a wiggle.

    A penalty holds the estimate on a slope of the likelihood, where H may be near zero although
    the data say much. Such a direction gets enough curvature to promise two units of log L, but
    never more than half of what M gives it. The levels of random effects have `least_curvature`.
    """
    penalties = coordinates.penalties
    ordinary = np.ones(penalties.size, dtype=bool)
    for j in penalties.identities:
        ordinary[penalties.blocks[j][0]] = False
    block = np.ix_(ordinary, ordinary)
    outer = (point.outer + FLAT * unit * coordinates.metric)[block]
    shares, vectors = linalg.eigh(information[block], outer)
    least = np.minimum((point.score[ordinary] @ vectors) ** 2 / (4 * unit), 1 / 2)
    raised = information.copy()
    raised[block] += (outer @ vectors * np.maximum(least - shares, 0)) @ (outer @ vectors).T
    return raised


def expected_deviance(precisions: Floats, estimate: float, sp: Floats) -> Floats:
    """Of a random effect's sp, if each level's squared score were what the estimate expects.

    A level with few events is far from quadratic, so its own score misleads at other variances.
    """
    precisions = np.maximum(precisions, 0)
    growths = (1 + precisions / value for value in sp)
    return np.array(
        [(np.log(growth) + (1 + precisions / estimate) / growth).sum() for growth in growths]
    )


def at_signed_roots(log_sp: Floats, loglik: Floats, roots: Floats) -> Floats:
    """``log_sp`` falls, so that the variance rises with the root."""
    signed = np.sign(np.arange(len(loglik)) - loglik.argmax()) * np.sqrt(
        2 * (loglik.max() - loglik)
    )
    return np.interp(roots, np.maximum.accumulate(signed), log_sp, left=np.inf)
