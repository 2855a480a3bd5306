"""Roles by which a component changes what the states and variables of a model are.

A *role* is a small base class. A component takes on those that it needs, and the code that has a
use for one asks the specification for the components that have it. Each role is defined in the
layer that calls it, so that no import points upwards.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal

from pymsmgam._types import Bools, Floats, Ints, Label, Pair
from pymsmgam.data.rows import Rows
from pymsmgam.data.sample import Sample


class HidesStates(ABC):
    """With it the true states are unknown, even on first rows."""

    @property
    @abstractmethod
    def uncertain(self) -> set[Label]:
        """The states that a row cannot settle for good, even if they absorb."""


class Misreads(ABC):
    """It lets the state column name a state that is not the true one."""

    @property
    @abstractmethod
    def estimated(self) -> list[Pair]:
        """The (true, recorded) errors that have a predictor."""

    @abstractmethod
    def true_states(self, recorded: Bools, rows: Rows) -> Bools:
        """(states, rows): where subjects may be, given the states that their rows name."""

    @abstractmethod
    def readings(self, predictors: Callable[[], Floats]) -> Floats:
        """(true states, recorded states, rows): how the state column reads."""


class Measures(ABC):
    """It observes columns beside the state."""

    @property
    @abstractmethod
    def measured(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def needed_to_simulate(self) -> list[str]:
        """Numeric columns, beside those of the formulas."""

    @abstractmethod
    def forecast(
        self, mixture: list[tuple[Floats, Floats]], quantiles: Floats
    ) -> dict[str, Floats]:
        """Its columns of a forecast, from pairs of weights (states, rows) and of its predictors."""


class HasLatent(ABC):
    @property
    @abstractmethod
    def latent(self) -> dict[str, Literal["number", "flag"]]:
        """Its unseen variables, which a prediction may be given."""


class Clock(ABC):
    """It lets formulas use the time since the present state was entered."""

    @property
    @abstractmethod
    def clock(self) -> str:
        """The name of that variable."""

    @abstractmethod
    def elapsed(self, sample: Sample, row: Ints, time: Floats) -> Floats:
        """Its value at some times after some rows, as nearly as the rows tell."""


class HasOrigin(ABC):
    """With it, unseen effects and hidden first states belong to one time, and not to first rows."""

    @property
    @abstractmethod
    def origin(self) -> float: ...

    @property
    @abstractmethod
    def first_state(self) -> Label | None:
        """The state then, if one was named."""


class HasOdds:
    """Some of its predictors are log odds."""

    def odds(self, which: range) -> range:
        """Which, of all its own."""
        return which


class KnowsFrailty(ABC):
    @property
    @abstractmethod
    def on_frailty(self) -> bool:
        """Whether it gives the frailty's standard deviation a prior, which rules out zero."""
