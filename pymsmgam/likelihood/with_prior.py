"""Any likelihood, with a log prior added to it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from pymsmgam._types import Copies, Floats, Ints
from pymsmgam.design.design import Design
from pymsmgam.inference.arrow import Arrow
from pymsmgam.inference.block_coordinates import BlockCoordinates
from pymsmgam.inference.coordinates import Coordinates
from pymsmgam.inference.curvature import Curvature
from pymsmgam.inference.priors import LogPrior, NormalPriors, PriorPoint
from pymsmgam.inference.protocol import BlockLikelihood, DenseLikelihood, Point
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.protocol import ModelLikelihood
from pymsmgam.likelihood.quadrature import Quadrature
from pymsmgam.likelihood.timeline import Timeline


class AddsPrior(ABC):
    """The role of a component that says something of the coefficients before the data do."""

    @abstractmethod
    def prior(self, design: Design, timeline: Timeline) -> NormalPriors: ...


@dataclass(frozen=True)
class WithPrior:
    """A `ModelLikelihood`. The prior enters its value, score and curvatures, once.

    So the driver climbs to the posterior mode, and chooses smoothing parameters as if the prior
    were more data. What belongs to subjects, such as their scores and their resampling, is left
    alone.
    """

    data: ModelLikelihood
    prior: LogPrior
    index: Ints  # the place in ``theta`` of each ordinary coefficient; a pilot has the first few
    size: int  # of ``theta``

    @classmethod
    def of(cls, data: ModelLikelihood, prior: LogPrior, size: int) -> "WithPrior":
        coordinates = data.coordinates
        index = (
            coordinates.ordinary if isinstance(coordinates, BlockCoordinates) else np.arange(size)
        )
        return cls(data, prior, index, size)

    def prior_at(self, phi: Floats) -> PriorPoint:
        coordinates = self.coordinates
        dense = coordinates.dense if isinstance(coordinates, BlockCoordinates) else coordinates
        to_theta, theta = dense.to_theta, np.ones(self.size)
        index = self.index[: len(to_theta)]
        theta[index] = to_theta @ phi[: len(to_theta)]
        found = self.prior.at(theta)
        matrices = (
            to_theta.T @ x[np.ix_(index, index)] @ to_theta for x in (found.curvature, found.steady)
        )
        return PriorPoint(found.value, found.gradient[index] @ to_theta, *matrices)

    def at(self, phi: Floats) -> Point:
        point = self.data.at(phi)
        with np.errstate(all="ignore"):
            prior = self.prior_at(phi)
        score = point.score + np.pad(prior.gradient, (0, len(phi) - len(prior.gradient)))
        return Point(phi, point.loglik + prior.value, score, _plus(point.outer, prior.steady))

    def information(self, phi: Floats) -> Curvature:
        return _plus(self.data.information(phi), self.prior_at(phi).curvature)

    def in_order(self, phi: Floats) -> Floats:
        """States that the prior tells apart are not exchanged."""
        ordered = self.data.in_order(phi)
        alike = ordered is phi or np.isclose(self.prior_at(ordered).value, self.prior_at(phi).value)
        return ordered if alike else phi

    # The rest is passed on.

    @property
    def coordinates(self) -> Coordinates | BlockCoordinates:
        return self.data.coordinates

    @property
    def unit(self) -> float:
        return self.data.unit

    @property
    def subjects(self) -> int:
        return self.data.subjects

    @property
    def information_cost(self) -> int:
        return self.data.information_cost

    @property
    def tolerance(self) -> float:
        return self.data.tolerance

    @property
    def quadrature(self) -> Quadrature:
        return self.data.quadrature

    @property
    def level(self) -> Ints:
        return cast(BlockLikelihood, self.data).level

    @property
    def pilot(self) -> "WithPrior | None":
        pilot = self.data.pilot
        return None if pilot is None else self._around(cast(ModelLikelihood, pilot))

    def by_subject(self, phi: Floats) -> Any:
        return cast(DenseLikelihood, self.data).by_subject(phi)

    def given(self, theta: Floats) -> tuple[PanelLikelihood, Floats]:
        return self.data.given(theta)

    def starting_values(self, slowed: float = 0.0) -> Floats:
        return self.data.starting_values(slowed)

    def from_pilot(self, phi: Floats) -> Floats:
        return self.data.from_pilot(phi)

    def other_starts(self, point: Point, most: int | None) -> list[Floats]:
        return self.data.other_starts(point, most)

    def nested(self, units: Ints) -> Ints:
        return self.data.nested(units)

    def refined(self, phi: Floats, allowed: float) -> tuple["WithPrior", float]:
        data, error = self.data.refined(phi, allowed)
        return self._around(data), error

    def accurate(self, theta: Floats, allowed: float) -> tuple["WithPrior", float]:
        data, error = self.data.accurate(theta, allowed)
        return self._around(data), error

    def changed(self, change: Callable[[PanelLikelihood], PanelLikelihood]) -> "WithPrior":
        return self._around(self.data.changed(change))

    def finer(self) -> "WithPrior":
        return self._around(self.data.finer())

    def detached(self) -> "WithPrior":
        return self._around(self.data.detached())

    def on(self, quadrature: Quadrature) -> "WithPrior":
        return self._around(self.data.on(quadrature))

    def resampled(self, copies: Copies, units: Ints | None = None) -> "WithPrior":
        return self._around(self.data.resampled(copies, units))

    def _around(self, data: ModelLikelihood) -> "WithPrior":
        return self if data is self.data else replace(self, data=data)


def _plus(curvature: Curvature, ordinary: Floats) -> Any:
    if isinstance(curvature, Arrow):
        return replace(curvature, corner=curvature.corner + ordinary)
    return curvature + ordinary
