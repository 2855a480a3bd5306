"""A fourth-order step of the forward equations as two half steps with constant rates.

Each log rate is taken at the step's two Gauss nodes. The line through them gives the exposure,
exactly so for a Gompertz hazard. The halves share it so as to match its first moment, which is
the commutator-free Magnus scheme. A logistic share keeps the order, and keeps both halves
positive however steep the hazard.
"""

from functools import cached_property

import numpy as np

from pymsmgam._types import Floats

NODES = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
_REACH = np.sqrt(3) / 2  # half the change over a step, for a unit change between its nodes
_LEAN = 1 / np.sqrt(3)
_SMALL = 1e-3  # below this, the first term of a series is as accurate as the formula


class _Line:
    """The mean of exp(line) over a step is sinh(x) / x times its value at the middle."""

    def __init__(self, early: Floats, late: Floats) -> None:
        self._change = late - early
        self._x = np.maximum(_REACH * np.abs(self._change), 1e-150)
        self._fall = np.expm1(-2 * self._x)
        self._top = (early + late) / 2 + self._x  # at the higher end of the step

    @property
    def late_share(self) -> Floats:
        """The log exposure's slope in the late node. That in the early one is one minus it."""
        x = self._x
        langevin = np.where(x < _SMALL, x / 3, -1 - 2 / self._fall - 1 / x)
        return 0.5 + _REACH * np.copysign(langevin, self._change)

    @property
    def bend(self) -> Floats:
        """Its second derivative in the change between the nodes."""
        x, fall = self._x, self._fall
        return _REACH**2 * np.where(x < _SMALL, 1 / 3, 1 / x**2 - 4 * (1 + fall) / fall**2)


class Exposure(_Line):
    """A rate's integral over each step, from its logarithms at the two nodes."""

    def __init__(self, early: Floats, late: Floats, length: Floats) -> None:
        super().__init__(early, late)
        self.value = np.exp(np.minimum(self._top, 600)) * (self._fall / self._x * (-length / 2))


class HalfSteps(_Line):
    """The constant rates of the two halves, from the log rates at the two nodes."""

    def __init__(self, early: Floats, late: Floats, ceiling: float) -> None:
        """No log rate is taken above the ``ceiling``."""
        super().__init__(early, late)
        odds = np.exp(np.clip(2 * _LEAN * self._change, -300, 300))
        self._first_part = 1 / (1 + odds)  # of the step's exposure
        self.rates = np.empty((len(early), 2, early.shape[1]))
        twice_mean = np.exp(np.minimum(self._top, ceiling)) * (self._fall / -self._x)
        np.multiply(twice_mean, self._first_part, out=self.rates[:, 0])
        np.multiply(self.rates[:, 0], odds, out=self.rates[:, 1])

    @cached_property
    def late_shares(self) -> tuple[Floats, Floats]:
        """The slope of each half's log rate in that at the late node."""
        first = self.late_share - 2 * _LEAN * (1 - self._first_part)
        return first, first + 2 * _LEAN

    @property
    def bend(self) -> Floats:
        """The same for both halves."""
        return super().bend - 4 * _LEAN**2 * self._first_part * (1 - self._first_part)
