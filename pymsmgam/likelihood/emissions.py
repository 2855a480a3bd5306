"""Emissions: the probability or density of what a row shows, given the true state.

A row may have several, which are independent given the state. Each of an emission's linear
predictors bears on one true state.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.numerics import across


class Emission(ABC):
    @property
    def bears_on(self) -> tuple[int, ...]:
        """The true state of each of its predictors."""
        return ()

    @property
    @abstractmethod
    def possible(self) -> Bools:
        """(states, rows): where it is above zero, whatever the predictors."""

    @property
    @abstractmethod
    def fixed(self) -> Bools:
        """The rows on which it says no more than the recorded state does, taken at its word."""

    @abstractmethod
    def take(self, rows: Ints) -> "Emission": ...

    @abstractmethod
    def log_densities(self, predictors: Floats) -> tuple[Floats, Floats]:
        """Of shape (states, rows); and the slope in each predictor, for that one's state."""

    def starting_values(self, guess: Floats) -> Floats:
        """A level for each predictor, from a guess at each row's state: (states, rows)."""
        return np.empty(0)

    def centres(self, predictors: Floats) -> Floats:
        """A number for each state, by which states that are exchangeable are put in order."""
        return np.empty(0)


@dataclass(frozen=True)
class RecordedState(Emission):
    """The state column: a state, or a code for several."""

    sets: Floats  # (states, labels): 1 for each state that a label stands for
    label: Ints

    @property
    def possible(self) -> Bools:
        return (self.sets > 0).take(self.label, axis=1)

    @property
    def fixed(self) -> Bools:
        return np.ones(len(self.label), dtype=bool)

    def take(self, rows: Ints) -> "RecordedState":
        return replace(self, label=self.label[rows])

    def log_densities(self, predictors: Floats) -> tuple[Floats, Floats]:
        return np.where(self.possible, 0.0, -np.inf), predictors


@dataclass(frozen=True)
class Joint(Emission):
    """Several emissions as one. Its predictors are theirs, in turn."""

    parts: tuple[Emission, ...]

    @cached_property
    def bears_on(self) -> tuple[int, ...]:
        return tuple(state for part in self.parts for state in part.bears_on)

    @property
    def possible(self) -> Bools:
        return np.logical_and.reduce([part.possible for part in self.parts])

    @property
    def fixed(self) -> Bools:
        return np.logical_and.reduce([part.fixed for part in self.parts])

    def take(self, rows: Ints) -> Self:
        return replace(self, parts=tuple(part.take(rows) for part in self.parts))

    def log_densities(self, predictors: Floats) -> tuple[Floats, Floats]:
        logs, slopes = zip(
            *(part.log_densities(x) for part, x in self._each(predictors)), strict=True
        )
        return sum(logs[1:], logs[0]), np.vstack(slopes)

    def starting_values(self, guess: Floats) -> Floats:
        return np.concatenate(across.each(lambda part: part.starting_values(guess), self.parts))

    def centres(self, predictors: Floats) -> Floats:
        return np.concatenate([part.centres(x) for part, x in self._each(predictors)])

    def _each(self, predictors: Floats) -> Iterator[tuple[Emission, Floats]]:
        ends = accumulate((len(part.bears_on) for part in self.parts), initial=0)
        return zip(self.parts, (predictors[a:b] for a, b in pairwise(ends)), strict=True)
