"""UBRE and REML as functions of log sp, on the quadratic model of the likelihood at one point."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg, optimize

from pymsmgam._types import Floats
from pymsmgam.estimation import algebra
from pymsmgam.estimation.coordinates import Penalties
from pymsmgam.estimation.likelihood import Likelihood, Point


def ridge(likelihood: Likelihood) -> Floats:
    """Keeps M + S invertible where an effect is not identified."""
    return 1e-7 * likelihood.unit * likelihood.coordinates.metric


def clipped(information: Floats, metric: Floats) -> Floats:
    """Without negative curvature, which H has away from an unpenalised maximum."""
    values, vectors = linalg.eigh(information, metric)
    negative = metric @ vectors[:, values < 0]
    return information - (negative * values[values < 0]) @ negative.T


def least_curvature(scores: Floats, unit: float) -> Floats:
    """For the levels of a random effect, on the scale of the log rate.

    A level with a slope and no curvature would promise a boundless gain from a huge variance. So
    it gets enough to promise two units of log L, but never more than half an event would give.
    """
    return np.minimum(scores**2 / (4 * unit), unit / 2)


def steadied(information: Floats, likelihood: Likelihood, point: Point) -> Floats:
    """H as a quadratic model can use it: `clipped`, after `least_curvature`."""
    penalties = likelihood.coordinates.penalties
    if blocks := [penalties.blocks[j] for j in penalties.identities]:
        own = np.concatenate([np.arange(span.start, span.stop) for span, _, _ in blocks])
        prior = linalg.block_diag(*(matrix for _, matrix, _ in blocks))
        values, vectors = linalg.eigh(information[np.ix_(own, own)], prior)
        lack = np.maximum(least_curvature(point.score[own] @ vectors, likelihood.unit) - values, 0)
        information = information.copy()
        information[np.ix_(own, own)] += (prior @ vectors * lack) @ (prior @ vectors).T
    return clipped(information, likelihood.coordinates.metric)


class Criterion(ABC):
    """With M and the score g held at ``point``, any penalty S gives the step d and the fit b.

    Both criteria begin with d'Md - 2d'g, the change in deviance; no root of M is needed.
    """

    def __init__(
        self, likelihood: Likelihood, point: Point, information: Floats | None = None
    ) -> None:
        """``information`` takes the place of M."""
        self._point, self._penalties = point, likelihood.coordinates.penalties
        self._information = ridge(likelihood) + (
            point.outer if information is None else information
        )

    def __call__(self, sp: Floats) -> tuple[float, Floats]:
        """The criterion, up to a constant, and its gradient in log sp."""
        point, penalty = self._point, self._penalties.total(sp)
        factor = algebra.firm_cholesky(self._information + penalty)
        inverse = algebra.inverse(factor)
        step = inverse @ (point.score - penalty @ point.phi)
        rest, weights = self._complexity(penalty, factor, inverse, point.phi + step)
        deviance = step @ (self._information @ step - 2 * point.score)
        return float(deviance + rest), sp[: len(self._penalties)] * self._penalties.traces(weights)

    def edf(self, sp: Floats) -> tuple[float, Floats]:
        """The effective degrees of freedom, and how fast they fall with each log sp."""
        factor = algebra.firm_cholesky(self._information + self._penalties.total(sp))
        inverse = algebra.inverse(factor)
        influence = inverse @ self._information
        return float(np.trace(influence)), sp[: len(self._penalties)] * self._penalties.traces(
            influence @ inverse
        )

    @abstractmethod
    def _complexity(
        self, penalty: Floats, factor: Floats, inverse: Floats, fitted: Floats
    ) -> tuple[float, Floats]:
        """The rest of the criterion, and W such that the whole gradient is sp_j tr(S_j W)."""


class Ubre(Criterion):
    def _complexity(
        self, penalty: Floats, factor: Floats, inverse: Floats, fitted: Floats
    ) -> tuple[float, Floats]:
        influence = inverse @ self._information
        weights = np.outer(inverse @ (penalty @ fitted), fitted) - influence @ inverse
        return 2 * np.trace(influence), 2 * weights


class Reml(Criterion):
    def _complexity(
        self, penalty: Floats, factor: Floats, inverse: Floats, fitted: Floats
    ) -> tuple[float, Floats]:
        own, prior = slice(self._penalties.free, None), self._penalties.prior_factor(penalty)
        weights = np.outer(fitted, fitted) + inverse
        weights[own, own] -= algebra.inverse(prior)
        volume = algebra.log_determinant(factor) - algebra.log_determinant(prior)
        return float(fitted @ penalty @ fitted) + volume, weights


CRITERIA: dict[str, type[Ubre] | type[Reml]] = {"ubre": Ubre, "reml": Reml}


def sp_ranges(penalties: Penalties, outer: Floats, unit: float) -> Floats:
    """The lowest, starting and highest log sp, set by edf so that units play no part."""
    ranges = []
    for span, matrix, rank in penalties.blocks:
        information = outer[span, span]
        floor = 1e-6 * max(information.diagonal().mean(), unit)
        ranges.append(
            sp_range(linalg.eigvalsh(matrix, information + floor * np.eye(len(matrix)))[-rank:])
        )
    return np.reshape(ranges, (-1, 3)).T


def sp_range(stiffness: Floats) -> tuple[float, float, float]:
    """From a penalty's eigenvalues against the information, in rising order."""
    logs = np.log(np.maximum(stiffness, 1e-14 * stiffness[-1]))
    low, high = -logs[-1] - 7, -logs[0] + 12
    return low, optimize.brentq(_excess_edf, low, high, args=(logs, np.sqrt(len(logs) / 2))), high


def _excess_edf(log_sp: float, stiffness: Floats, wanted: float) -> float:
    return float((1 / (1 + np.exp(log_sp + stiffness))).sum() - wanted)
