"""An estimate as its covariance sees it: dense, with any levels solved for."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np

from pymsmgam._types import Bools, Floats
from pymsmgam.inference.posterior import LevelCovariance
from pymsmgam.inference.protocol import DenseLikelihood, DenseSurface, Likelihood, Point

BySubject: TypeAlias = Callable[[Any], tuple[Floats, Floats, Floats]]
"""From a likelihood, its subjects' log-likelihoods and scores, and the squared standardised scores
of their own levels.
"""


class Variances(Protocol):
    """Inference on the variance that a penalty stands for, by the penalty's number."""

    def log_sp_at(self, j: int, roots: Floats) -> Floats: ...

    def p_value(self, j: int) -> float: ...


class Profile:
    """The likelihood of the ordinary coefficients. With no levels, that is all of them."""

    def __init__(self, likelihood: DenseLikelihood, point: Point, sp: Floats) -> None:
        self.whole: Likelihood = likelihood
        self.point, self.sp = point, sp
        self.likelihood: DenseSurface = likelihood
        self.levels = LevelCovariance.none()

    def ordinary(self, by_penalty: Bools) -> Bools:
        """The entries of the dense penalties."""
        return by_penalty

    @property
    def by_subject(self) -> BySubject:
        """It holds no data, so it can be sent to the likelihood of a shard."""
        return partial(_by_subject, self.point.phi)

    def filling(self, prior: Floats) -> Floats:
        """What the penalty adds to the middle of a sandwich."""
        return prior

    def to_theta(self, directions: Floats) -> Floats:
        """Changes of every coefficient, from columns of changes in the ordinary ``phi``."""
        return self.likelihood.coordinates.to_theta @ directions

    def freedom(self, shrinkage: Floats, prior: Floats) -> tuple[Floats, Floats]:
        """The diagonals of 1 - VS and 1 - VSVS in ``theta``, given VS in ``phi``."""
        shrinkage = self._similar(shrinkage)
        return 1 - shrinkage.diagonal(), 1 - np.einsum("ij,ji->i", shrinkage, shrinkage)

    def variances(self, dense: Variances) -> Variances:
        return dense

    def _similar(self, matrix: Floats) -> Floats:
        to_theta = self.likelihood.coordinates.to_theta
        return to_theta @ np.linalg.solve(to_theta.T, matrix.T).T


def _by_subject(phi: Floats, likelihood: DenseLikelihood) -> tuple[Floats, Floats, Floats]:
    logliks, scores = likelihood.by_subject(phi)
    return logliks, scores, np.zeros(len(logliks))
