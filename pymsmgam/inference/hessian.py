"""What the optimiser knows of the observed information H, between measurements of it."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from pymsmgam._types import Floats
from pymsmgam.inference import algebra
from pymsmgam.inference.curvature import Curvature, Factor, clipped, least_curvature

if TYPE_CHECKING:
    from pymsmgam.inference.protocol import Likelihood, Point

FLAT = 1e-4  # least information counted in a score's length, so a runaway effect can come to rest
_STALE = 0.1  # relative change of M in any direction; H follows M for a smaller one


class Hessian:
    """H as M plus a correction, which BFGS updates learn from the change in score over each step.

    Dennis, Gay and Welsch (1981, ACM TOMS 7:348) correct the Gauss-Newton matrix in the same way.
    """

    def __init__(self, likelihood: "Likelihood") -> None:
        self._metric, self._unit = likelihood.coordinates.metric, likelihood.unit
        self._penalties = likelihood.coordinates.penalties
        self._correction = 0 * self._metric
        self._measured: tuple[Point, Curvature] | None = None

    def model(self, point: "Point", prior: Curvature) -> tuple[Curvature, Factor]:
        """H + S and its factor; plain scoring if no share of the correction works."""
        scoring = point.outer + prior
        for _ in range(4):
            matrix = scoring + self._correction
            if (factor := self._penalties.positive_factor(matrix)) is not None:
                return matrix, factor
            self._correction /= 2
        self._correction[:] = 0
        return scoring, self._penalties.factor(scoring)

    def learn(self, outer: Curvature, step: Floats, fall: Floats, penalty: Curvature) -> None:
        """Make the model reproduce the ``fall`` of the score over a step."""
        penalised = penalty @ step
        modelled, observed = (outer + self._correction) @ step + penalised, fall + penalised
        if step @ modelled > 0 and step @ observed > 0:
            self._correction += np.outer(observed, observed / (step @ observed))
            self._correction -= np.outer(modelled, modelled / (step @ modelled))

    def worth_measuring(
        self, likelihood: "Likelihood", point: "Point", sizes: list[float], tolerance: float
    ) -> bool:
        """Not if as many steps as it costs, at the recent pace, would finish."""
        cost = likelihood.information_cost
        return len(sizes) > cost + 6 and sizes[-1] ** 2 > tolerance * sizes[-1 - cost]

    def measure(self, likelihood: "Likelihood", point: "Point") -> Curvature:
        """H, which the next steps then use; M if H overflows."""
        observed = likelihood.information(point.phi)
        if not np.isfinite(observed).all():
            return point.outer
        self._correction, self._measured = observed - point.outer, (point, observed)
        return observed

    def recent(self, likelihood: "Likelihood", point: "Point", penalty: Curvature) -> Curvature:
        """H, `steadied`, and measured afresh only if M shows that it has changed."""
        if self._measured is not None:
            change = point.outer - self._measured[0].outer
            matrix = point.outer + penalty + FLAT * self._unit * self._metric
            root = algebra.inverse_root(algebra.firm_cholesky(matrix))
            if np.abs(np.linalg.eigvalsh(root.T @ change @ root)).max() < _STALE:
                return steadied(self._measured[1] + change, likelihood, point)
        return steadied(self.measure(likelihood, point), likelihood, point)


def steadied(information: Floats, likelihood: "Likelihood", point: "Point") -> Floats:
    """H as a quadratic model can use it: `clipped`, after `least_curvature`."""
    penalties = likelihood.coordinates.penalties
    if blocks := [penalties.blocks[j] for j in penalties.identities]:
        levels = np.concatenate([np.arange(span.start, span.stop) for span, _, _ in blocks])
        prior = linalg.block_diag(*(matrix for _, matrix, _ in blocks))
        values, vectors = linalg.eigh(information[np.ix_(levels, levels)], prior)
        lack = np.maximum(
            least_curvature(point.score[levels] @ vectors, likelihood.unit) - values, 0
        )
        information = information.copy()
        information[np.ix_(levels, levels)] += (prior @ vectors * lack) @ (prior @ vectors).T
    return clipped(information, likelihood.coordinates.metric)
