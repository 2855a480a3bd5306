"""The standard error and the p-value of a contrast between two profiles."""

import numpy as np
from scipy import special

from pymsmgam._types import Floats
from pymsmgam.inference.drawn import tail_share

_FEW_IN_A_TAIL = 10  # draws
_NOISE = 1e-10


def wald_p(estimate: Floats, se: Floats, df: Floats | None = None) -> Floats:
    """It is missing for a contrast that does not vary."""
    below = -np.abs(estimate) / np.where(se > _NOISE, se, np.nan)
    return 2 * (special.ndtr(below) if df is None else special.stdtr(df, below))


def tested(values: Floats, is_ratio: bool, is_normal: bool) -> Floats:
    """Both, from the estimate and the draws in the last axis. A ratio's are of its logarithm.

    The p-value is the share of draws beyond no effect, so that it agrees with the limits. Where the
    coefficients are normal and hardly any draw lies there, it is carried on by Wald's.
    """
    if (count := values.shape[-1] - 1) < 2:
        return np.full((2, *values.shape[:-1]), np.nan)
    with np.errstate(all="ignore"):
        values = np.log(values) if is_ratio else values
        se, shares = values[..., 1:].std(axis=-1, ddof=1), tail_share(values[..., 1:])
        wald = wald_p(values[..., 0], se)
    far = is_normal & (shares < 2 * _FEW_IN_A_TAIL / count)
    return np.stack(
        [se, np.where(np.isnan(wald), np.nan, np.where(far, np.minimum(wald, shares), shares))]
    )
