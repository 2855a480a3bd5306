"""What the rest of the package knows of a model's likelihood, beyond what the driver does."""

from collections.abc import Callable
from typing import Protocol, Self, TypeAlias

from pymsmgam._types import Floats, Ints
from pymsmgam.inference.estimate import Estimate
from pymsmgam.inference.protocol import Likelihood
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.quadrature import Quadrature


class ModelLikelihood(Likelihood, Protocol):
    """A `PanelLikelihood`, or a wrapper of one. ``theta`` holds all the design's coefficients."""

    def given(self, theta: Floats) -> tuple[PanelLikelihood, Floats]:
        """The likelihood that filters and decodes at some coefficients, and its ``gamma``."""

    def accurate(self, theta: Floats, allowed: float) -> tuple[Self, float]:
        """As `refined`, for data that need not identify the coefficients."""

    def finer(self) -> Self:
        """With every step of time halved; this very one if there is none to halve."""

    @property
    def quadrature(self) -> Quadrature: ...

    def on(self, quadrature: Quadrature) -> Self:
        """With the rules of another likelihood of the same model and data."""

    def changed(self, change: Callable[[PanelLikelihood], PanelLikelihood]) -> Self:
        """With another `PanelLikelihood` inside, in the same coordinates."""

    def nested(self, units: Ints) -> Ints:
        """The coefficients that belong each to one unit, so that resampling cannot vary them."""


ModelEstimate: TypeAlias = Estimate[ModelLikelihood]
