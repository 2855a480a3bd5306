"""Joint Wald tests that some linear functions of the coefficients are all zero."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymsmgam._types import Floats, Ints
from pymsmgam.inference.pooling import Pooled, barnard_rubin
from pymsmgam.inference.posterior import Posterior, Student


@dataclass(frozen=True)
class Wald:
    """``statistic`` is on the scale of a chi-square. With a finite ``df_residual``, F is used."""

    statistic: float
    df: float
    df_residual: float
    p_value: float


def wald(posterior: Posterior, theta: Floats, weights: Floats, index: Ints) -> Wald:
    """For ``weights @ theta[index]``."""
    values, count = weights @ theta[index], len(weights)
    if isinstance(posterior, Pooled):
        return _pooled(posterior, values, weights, index)
    statistic = _distance(values, weights @ posterior.of(index) @ weights.T)
    if not isinstance(posterior, Student):
        return Wald(statistic, count, np.inf, float(special.chdtrc(count, statistic)))
    return on_design(statistic, count, posterior.df)


def on_design(statistic: float, count: int, design_df: float) -> Wald:
    """Hotelling's reference (Korn and Graubard, 1990, The American Statistician 44:270).

    There is no test of more functions than the design has degrees of freedom.
    """
    if (residual := design_df - count + 1) <= 0:
        return Wald(np.nan, count, 0.0, np.nan)
    ratio = statistic * residual / (design_df * count)
    return Wald(statistic, count, residual, float(special.fdtrc(count, residual, ratio)))


def _distance(values: Floats, covariance: Floats) -> float:
    se = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    return float(values / se @ np.linalg.pinv(covariance / np.outer(se, se)) @ (values / se))


def _pooled(posterior: Pooled, values: Floats, weights: Floats, index: Ints) -> Wald:
    """The test D1 of Li, Raghunathan and Rubin (1991, JASA 86:1065).

    Its degrees of freedom are bounded by the complete data's, as Barnard and Rubin bound them.
    """
    count, fits = len(weights), len(posterior.roots)
    roots = weights @ posterior.roots[:, index]
    within = (roots @ roots.swapaxes(1, 2)).mean(axis=0)
    between = np.atleast_2d(np.cov(weights @ posterior.centres[index]))
    increase = (1 + 1 / fits) * np.trace(np.linalg.pinv(within) @ between) / count
    statistic = _distance(values, within) / (1 + increase)
    complete = max(posterior.df - count + 1, 1e-9)
    if count == 1:
        df = barnard_rubin(fits, within[0] * (1 + increase), between[0], complete)[0][0]
    else:
        t, inverse = count * (fits - 1), 1 / max(increase, 1e-12)
        large = t * (1 + 1 / count) * (1 + inverse) ** 2 / 2
        if t > 4:
            large = 4 + (t - 4) * (1 + (1 - 2 / t) * inverse) ** 2
        observed = complete / (1 + increase) / (1 + 2 / (complete + 1))
        df = 1 / (1 / large + 1 / observed)
    ratio = statistic / count * complete / posterior.df
    return Wald(statistic, count, float(df), float(special.fdtrc(count, df, ratio)))
