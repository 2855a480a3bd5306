"""Small dense solves through LAPACK itself: scipy's checked wrappers cost more than the work."""

import numpy as np
from scipy.linalg import lapack

from pymsmgam._types import Floats

_NUDGES = (0.0, *(10.0**power for power in range(-15, 1)))


def cholesky(matrix: Floats) -> Floats | None:
    """The lower factor, or None if the matrix is not positive definite."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    return None if failed or not np.isfinite(factor[-1, -1]) else factor


def firm_cholesky(matrix: Floats) -> Floats:
    """The factor of a matrix that only rounding can keep from being positive definite."""
    for nudge in _NUDGES:
        factor = cholesky(matrix + np.diag(nudge * matrix.diagonal()) if nudge else matrix)
        if factor is not None:
            return factor
    raise np.linalg.LinAlgError("The information matrix is not finite.")


def solve(factor: Floats, right: Floats) -> Floats:
    return lapack.dpotrs(factor, right, lower=True)[0]


def inverse_root(factor: Floats) -> Floats:
    """R with R R' equal to the inverse of the factored matrix."""
    return lapack.dtrtri(factor, lower=True)[0].T


def inverse(factor: Floats) -> Floats:
    root = inverse_root(factor)
    return root @ root.T


def log_determinant(factor: Floats) -> float:
    return 2 * float(np.log(factor.diagonal()).sum())


def qr_triangle(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.qr(matrix, "r"))
