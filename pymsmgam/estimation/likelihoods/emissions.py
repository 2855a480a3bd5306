"""Emissions: the chance of what a row shows, given the true state.

A row may have several, which are independent given the state. Each of an emission's linear
predictors bears on one true state.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.markov.hidden import Misclassification
from pymsmgam.markov.outcomes import OutcomeModel


class Emission(Protocol):
    @property
    def bears_on(self) -> tuple[int, ...]:
        """The true state of each of its predictors."""

    @property
    def possible(self) -> Bools:
        """(states, rows): where the chance is above zero, whatever the predictors."""

    def take(self, rows: Ints) -> "Emission": ...

    def log_chances(self, predictors: Floats) -> tuple[Floats, Floats]:
        """Of shape (states, rows); and the slope in each predictor, for that one's state."""

    def starting_values(self, guess: Floats) -> Floats:
        """A level for each predictor, from a guess at each row's state: (states, rows)."""


@dataclass(frozen=True)
class RecordedState:
    """The state column: a plain visit, a censoring code, or a reading that may be wrong."""

    sets: Floats  # (states, labels): 1 for each state that a label stands for
    label: Ints
    misread: Bools  # the row is subject to misclassification
    misclassification: Misclassification | None

    @property
    def bears_on(self) -> tuple[int, ...]:
        errors = self.misclassification.errors if self.misclassification else ()
        return tuple(true for true, _ in errors)

    @property
    def possible(self) -> Bools:
        sets = self.sets
        readable = self.misclassification.possible @ sets if self.misclassification else sets
        return (np.hstack([sets, readable]) > 0).take(self.label + sets.shape[1] * self.misread, 1)

    def take(self, rows: Ints) -> "RecordedState":
        return replace(self, label=self.label[rows], misread=self.misread[rows])

    def log_chances(self, predictors: Floats) -> tuple[Floats, Floats]:
        chances, slopes = self.sets.take(self.label, axis=1), predictors
        with np.errstate(divide="ignore"):
            if self.misclassification is not None:
                read, slopes = self.misclassification.chances(predictors, chances)
                chances = np.where(self.misread, read, chances)
                slopes *= self.misread / np.maximum(chances[list(self.bears_on)], 1e-300)
            return np.log(chances), slopes

    def starting_values(self, guess: Floats) -> Floats:
        """One wrong reading to twenty right ones."""
        return np.full(len(self.bears_on), np.log(0.05))


@dataclass(frozen=True)
class Measured:
    """An outcome. Its predictors count in the outcome's own units, so that they have none."""

    n_states: int
    model: OutcomeModel
    values: Floats  # NaN where missing
    trials: Floats

    @cached_property
    def present(self) -> Ints:
        return np.flatnonzero(~np.isnan(self.values))

    @property
    def bears_on(self) -> tuple[int, ...]:
        return tuple(self.model.states[place] for place in self.model.free[1])

    @property
    def possible(self) -> Bools:
        possible = np.repeat(np.isnan(self.values)[None], self.n_states, axis=0)
        possible[np.ix_(np.array(self.model.states), self.present)] = self.model.possible(
            self.values[self.present]
        )
        return possible

    def take(self, rows: Ints) -> "Measured":
        return replace(self, values=self.values[rows], trials=self.trials[rows])

    def log_chances(self, predictors: Floats) -> tuple[Floats, Floats]:
        own, units = self.present, self.model.units[:, None]
        found = self.model.log_chances(
            predictors.take(own, axis=1) * units, self.values[own], self.trials[own]
        )
        logs, slopes = np.zeros((self.n_states, len(self.values))), np.zeros_like(predictors)
        logs[:, own], slopes[:, own] = -np.inf, found[1] * units
        logs[np.ix_(np.array(self.model.states), own)] = found[0]
        return logs, slopes

    def starting_values(self, guess: Floats) -> Floats:
        if not len(own := self.present):
            return np.zeros(len(self.bears_on))
        weights = guess[np.ix_(np.array(self.model.states), own)]
        return (
            self.model.starting_values(self.values[own], self.trials[own], weights)
            / self.model.units
        )

    def centres(self, predictors: Floats) -> Floats:
        """Each state's location, averaged over the measured rows; zero if it has none."""
        centres, own = (
            np.zeros(self.n_states),
            predictors[:, self.present] * self.model.units[:, None],
        )
        centres[list(self.model.states)] = self.model.centres(own).mean(axis=1)
        return centres


@dataclass(frozen=True)
class Joint:
    """Several emissions as one. Its predictors are theirs, in turn."""

    parts: tuple[Emission, ...]

    @property
    def bears_on(self) -> tuple[int, ...]:
        return tuple(state for part in self.parts for state in part.bears_on)

    @property
    def possible(self) -> Bools:
        return np.logical_and.reduce([part.possible for part in self.parts])

    def take(self, rows: Ints) -> "Joint":
        return Joint(tuple(part.take(rows) for part in self.parts))

    def log_chances(self, predictors: Floats) -> tuple[Floats, Floats]:
        ends = np.cumsum([len(part.bears_on) for part in self.parts])
        found = [
            part.log_chances(own)
            for part, own in zip(self.parts, np.split(predictors, ends), strict=False)
        ]
        return np.sum([own for own, _ in found], axis=0), np.vstack([own for _, own in found])

    def starting_values(self, guess: Floats) -> Floats:
        return np.concatenate([part.starting_values(guess) for part in self.parts])
