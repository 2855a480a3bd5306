"""What the optimiser knows of the observed information H, between measurements of it."""

import numpy as np
from scipy import linalg

from pymsmgam._types import Floats
from pymsmgam.inference import algebra
from pymsmgam.inference.coordinates import Coordinates
from pymsmgam.inference.curvature import Factor, clipped, least_curvature
from pymsmgam.inference.protocol import Point

FLAT = 1e-4  # least information counted in a score's length, so a runaway effect can come to rest
_STALE = 0.1  # relative change of M in any direction; H follows M for a smaller one


class Hessian:
    """H as M plus a correction, which BFGS updates learn from the change in score over each step.

    Dennis, Gay and Welsch (1981, ACM TOMS 7:348) correct the Gauss-Newton matrix in the same way.
    """

    def __init__(self, coordinates: Coordinates, unit: float) -> None:
        self._coordinates, self._unit = coordinates, unit
        self._correction = np.zeros_like(coordinates.metric)
        self._measured: tuple[Point, Floats] | None = None

    def learnt(self, point: Point) -> Floats:
        return point.outer + self._correction

    def assume(self, point: Point, information: Floats) -> None:
        """Begin from the information of a likelihood that differs only in holding a coefficient."""
        moving = np.abs(point.score) > 1e-10 * np.abs(point.score).max()
        self._correction = (information - point.outer) * np.outer(moving, moving)

    def model(self, point: Point, prior: Floats) -> tuple[Floats, Factor]:
        """H + S and its factor; plain scoring if no share of the correction works."""
        scoring, penalties = point.outer + prior, self._coordinates.penalties
        for _ in range(4):
            matrix = scoring + self._correction
            if (factor := penalties.positive_factor(matrix)) is not None:
                return matrix, factor
            self._correction /= 2
        self._correction[:] = 0
        return scoring, penalties.factor(scoring)

    def learn(self, outer: Floats, step: Floats, fall: Floats, penalty: Floats) -> None:
        """Make the model reproduce the ``fall`` of the score over a step."""
        penalised = penalty @ step
        modelled, observed = (outer + self._correction) @ step + penalised, fall + penalised
        if step @ modelled > 0 and step @ observed > 0:
            self._correction += np.outer(observed, observed / (step @ observed))
            self._correction -= np.outer(modelled, modelled / (step @ modelled))

    def worth_measuring(
        self, point: Point, gradients: list[float], tolerance: float, cost: int
    ) -> bool:
        """Not if as many steps as it costs, at the recent pace, would finish."""
        return len(gradients) > cost + 6 and gradients[-1] ** 2 > tolerance * gradients[-1 - cost]

    def measure(self, point: Point, observed: Floats) -> None:
        """Take a new measurement, which the next steps then use. M stands in if it overflowed."""
        if np.isfinite(observed).all():
            self._correction, self._measured = observed - point.outer, (point, observed)
        else:
            self._measured = point, point.outer

    def is_stale(self, point: Point, penalty: Floats) -> bool:
        """Whether M shows that H has changed since it was measured."""
        if self._measured is None:
            return True
        matrix = point.outer + penalty + FLAT * self._unit * self._coordinates.metric
        root = algebra.inverse_root(algebra.firm_cholesky(matrix))
        change = root.T @ (point.outer - self._measured[0].outer) @ root
        return bool(np.abs(np.linalg.eigvalsh(change)).max() >= _STALE)

    def steadied(self, point: Point, penalty: Floats) -> Floats:
        """The last measurement, moved as M has moved since, as a quadratic model can use it."""
        assert self._measured is not None
        information = self._measured[1] + (point.outer - self._measured[0].outer)
        return steadied(information, self._coordinates, point, self._unit)


def steadied(information: Floats, coordinates: Coordinates, point: Point, unit: float) -> Floats:
    """H as a quadratic model can use it: `clipped`, after `least_curvature`."""
    penalties = coordinates.penalties
    if blocks := [penalties.blocks[j] for j in penalties.identities]:
        levels = np.concatenate([np.arange(span.start, span.stop) for span, _, _ in blocks])
        prior = linalg.block_diag(*(matrix for _, matrix, _ in blocks))
        values, vectors = linalg.eigh(information[np.ix_(levels, levels)], prior)
        lack = np.maximum(least_curvature(point.score[levels] @ vectors, unit) - values, 0)
        information = information.copy()
        information[np.ix_(levels, levels)] += (prior @ vectors * lack) @ (prior @ vectors).T
    return clipped(information, coordinates.metric)
