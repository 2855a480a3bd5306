"""What the checks ask of a likelihood, beyond what estimation does."""

from typing import Protocol

from pymsmgam._types import Floats
from pymsmgam.estimation.likelihood import Likelihood
from pymsmgam.estimation.likelihoods.decoding import Decoded
from pymsmgam.estimation.likelihoods.observations import Observations
from pymsmgam.estimation.likelihoods.predictors import Predictors


class Histories(Likelihood, Protocol):
    @property
    def seen(self) -> Observations: ...

    @property
    def emitted(self) -> Predictors: ...

    def accurate_at(self, theta: Floats) -> "Histories":
        """`refined`, for data that need not identify the coefficients."""

    def decoded(self, gamma: Floats) -> Decoded:
        """The true states, given all of each subject's rows."""

    def predicted(self, gamma: Floats) -> tuple[Floats, Floats]:
        """Given the rows before, two arrays of shape (states, intervals).

        The first has the chance of each state in the instant before the closing row. The second,
        for an interval known to pass without a move, has the cumulative intensity of entering each.
        """
