"""The counterpart of `Hessian` for random effects of many levels."""

from dataclasses import replace

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.inference.arrow import Arrow, split
from pymsmgam.inference.block_coordinates import BlockCoordinates
from pymsmgam.inference.curvature import Curvature, Factor, clipped, least_curvature
from pymsmgam.inference.protocol import Point

_NEAR = 0.003  # root mean square change of the log rates, within which H is kept
_SLOW = 0.05  # a step that leaves this share of the squared gradient calls for a new H


class BlockHessian:
    """Updates of low rank would fill the matrix in, so H is measured again when steps are slow."""

    def __init__(self, coordinates: BlockCoordinates, unit: float) -> None:
        self._metric, self._penalties, self._unit = coordinates.metric, coordinates.penalties, unit
        self._measured: tuple[Point, Arrow] | None = None
        self._newton: Arrow | None = None

    def learnt(self, point: Point) -> Arrow:
        return self._newton or point.outer

    def assume(self, point: Point, information: Arrow) -> None:
        """Another likelihood's information could not be corrected later, so it is not used."""

    def model(self, point: Point, prior: Arrow) -> tuple[Arrow, Factor]:
        if self._newton and (factor := self._penalties.positive_factor(self._newton + prior)):
            return self._newton + prior, factor
        return point.outer + prior, self._penalties.factor(point.outer + prior)

    def learn(self, outer: Arrow, step: Floats, fall: Floats, penalty: Arrow) -> None:
        """It learns from measurements alone."""

    def worth_measuring(
        self, point: Point, gradients: list[float], tolerance: float, cost: int
    ) -> bool:
        slow = len(gradients) > 1 and gradients[-1] > _SLOW * gradients[-2]
        return slow and self._moved(point) > 0

    def measure(self, point: Point, observed: Arrow) -> None:
        self._measured = point, observed if np.isfinite(observed.sum()) else point.outer
        self._newton = self._with_least_curvature(self._measured[1], point)

    def is_stale(self, point: Point, penalty: Arrow) -> bool:
        return self._moved(point) > _NEAR**2

    def steadied(self, point: Point, penalty: Curvature) -> Arrow:
        """As `hessian.steadied`: the corner is clipped once the levels have been solved for."""
        assert self._measured is not None
        matrix: Curvature = self._with_least_curvature(self._measured[1], point)
        schur = (matrix + replace(penalty, corner=0 * penalty.corner)).eliminated().schur
        return replace(matrix, corner=matrix.corner + (clipped(schur, self._metric.corner) - schur))

    def _with_least_curvature(self, observed: Arrow, point: Point) -> Arrow:
        values, vectors = np.linalg.eigh(observed.blocks.T)
        scores = split(point.score, len(observed.corner), len(observed.blocks))[1]
        least = least_curvature(np.einsum("lij,il->lj", vectors, scores), self._unit)
        blocks = np.einsum("lij,lj,lkj->ikl", vectors, np.maximum(values, least), vectors)
        return replace(observed, blocks=blocks)

    def _moved(self, point: Point) -> float:
        """The squared distance from the last measurement."""
        if self._measured is None:
            return np.inf
        change = point.phi - self._measured[0].phi
        return float(change @ self._metric @ change)
