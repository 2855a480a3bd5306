"""Tests of whether a smooth is zero."""

import numpy as np
from scipy import linalg, optimize, special

from pymsmgam._types import Floats
from pymsmgam.inference import algebra
from pymsmgam.inference.sp_uncertainty import QuadraticModel

_AIM = 3.0  # the test is the best one against a variance this many standard errors from zero


def leading_directions(values: Floats, cov: Floats, df: float) -> Floats:
    """What a Wald test of the smooth ``values @ theta`` looks at: as many functions of ``theta``
    as it has freedom (Wood, 2013, Biometrika 100:221).
    """
    variances, directions = np.linalg.eigh(values @ cov @ values.T)
    rank = int(np.clip(np.ceil(df - 0.05), 1, len(variances)))
    return directions[:, -rank:].T @ values


def variance_test(model: QuadraticModel, span: slice) -> float:
    """For a term that is penalised in every direction, such as a random effect.

    Its estimate is shrunk to zero under the null, so a Wald test has no power. This takes the
    term's score at zero instead, whose weighted squares have a known distribution.
    """
    penalties, target = model.coordinates.penalties, model.target
    within = np.zeros(penalties.size, dtype=bool)
    within[span] = True
    information, score = model.information[span, span], target[span]
    if not within.all():
        rest = (model.information + penalties.total(model.sp))[np.ix_(~within, ~within)]
        between = model.information[np.ix_(~within, within)]
        solved = algebra.solve(algebra.firm_cholesky(rest), between)
        information, score = information - between.T @ solved, score - solved.T @ target[~within]
    shape = sum(m / np.linalg.norm(m) for where, m, _ in penalties.blocks if where == span)
    precisions, directions = linalg.eigh(information, shape + 1e-12 * np.eye(len(score)))
    return scores_test(precisions, (directions.T @ score) ** 2)


def scores_test(precisions: Floats, squares: Floats) -> float:
    """From the variances and the squares of independent scores."""
    kept = precisions > max(1e-9 * precisions.max(), 0)
    if not kept.any():
        return 1.0
    precisions, squares = precisions[kept], squares[kept]
    signal = precisions * _AIM * np.sqrt(2 / (precisions @ precisions))
    weights = signal / (1 + signal)
    return weighted_chi_square(weights, float(weights @ (squares / precisions)))


def weighted_chi_square(weights: Floats, value: float) -> float:
    """The upper tail of a weighted sum of squared normals (Kuonen, 1999, Biometrika 86:929)."""
    weights, value = weights / weights.max(), value / weights.max()
    if value < 1e-8:
        return 1.0
    if abs(value / weights.sum() - 1) < 1e-3:  # the formula is 0/0 at the mean
        value = 1.001 * weights.sum()
    low, high = -len(weights) / value, (1 - 0.5 / max(value, 1)) / 2
    root = optimize.brentq(lambda t: (weights / (1 - 2 * t * weights)).sum() - value, low, high)
    growth = 1 - 2 * root * weights
    w = np.sign(root) * np.sqrt(max(2 * root * value + np.log(growth).sum(), 1e-300))
    v = root * np.sqrt(2 * ((weights / growth) ** 2).sum())
    return float(special.ndtr(-(w + np.log(v / w) / w)))


def boundary_test(statistic: float, df: float, boundaries: int) -> float:
    """A likelihood ratio's p-value, when the null puts some of its parameters on their boundary.

    Each is then estimated at that boundary half of the time (Self and Liang, 1987, JASA 82:605).
    """
    if np.isnan(statistic + df):
        return np.nan
    stuck, statistic = np.arange(boundaries + 1), max(statistic, 0)
    free = np.maximum(df - stuck, 0)
    tails = np.where(
        free > 0.05, special.chdtrc(np.maximum(free, 0.05), statistic), statistic < 1e-4
    )
    return float(special.binom(boundaries, stuck) @ tails / 2**boundaries)
