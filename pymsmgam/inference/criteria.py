"""UBRE and REML as functions of log sp, on the quadratic model of the likelihood at one point."""

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.inference.curvature import Curvature, PenaltyAlgebra
from pymsmgam.inference.protocol import Point, Surface

_OUT_OF_REACH = 1e10  # for a variance so large that the quadratic model has no maximum


def ridge(likelihood: Surface) -> Curvature:
    """Keeps M + S invertible where an effect is not identified."""
    return 1e-7 * likelihood.unit * likelihood.coordinates.metric


class Criterion:
    """With the information I and the score g held at ``point``, a penalty S gives a step and a fit:

        d = (I + S)^-1 (g - S phi),    b = phi + d,    D = d'I d - 2 d'g,

    where D is the change in deviance. Up to a constant, the criteria are

        UBRE = D + 2 tr((I + S)^-1 I)                  (the paper's section 3.3; Wood, 2004)
        REML = D + b'S b + log |I + S| - log |S|+      (Wood, 2011, JRSS B 73:3)

    and each has the gradient sp_j tr(S_j W) in log sp_j, for some matrix W. No root of I is needed.
    """

    def __init__(
        self, name: str, likelihood: Surface, point: Point, information: Curvature = None
    ) -> None:
        """I is M, the outer product of scores, unless ``information`` is given."""
        self._name, self._point = name, point
        self._penalties: PenaltyAlgebra = likelihood.coordinates.penalties
        self._information = ridge(likelihood) + (
            point.outer if information is None else information
        )

    def __call__(self, sp: Floats) -> tuple[float, Floats]:
        """The criterion, and its gradient in log sp."""
        point, penalties, penalty = self._point, self._penalties, self._penalties.total(sp)
        try:
            whole = penalties.factor(self._information + penalty)
        except np.linalg.LinAlgError:
            return _OUT_OF_REACH, -np.ones(len(penalties))
        step = whole.solve(point.score - penalty @ point.phi)
        value, fitted = step @ (self._information @ step - 2 * point.score), point.phi + step
        if self._name == "ubre":
            edf, falls = whole.influence(self._information, penalty)
            value += 2 * edf
            weights = 2 * (penalties.outer(whole.solve(penalty @ fitted), fitted) - falls)
        else:
            log_determinant, prior = penalties.prior(penalty)
            value += fitted @ penalty @ fitted + whole.log_determinant - log_determinant
            weights = penalties.outer(fitted, fitted) + whole.inverse - prior
        return float(value), sp[: len(penalties)] * penalties.traces(weights)

    def edf(self, sp: Floats) -> tuple[float, Floats]:
        """The effective degrees of freedom, and how fast they fall with each log sp."""
        penalties, penalty = self._penalties, self._penalties.total(sp)
        whole = penalties.factor(self._information + penalty)
        edf, falls = whole.influence(self._information, penalty)
        return edf, sp[: len(penalties)] * penalties.traces(falls)
