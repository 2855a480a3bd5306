"""Misclassification: the state column may name a state other than the true one.

True state i reads as j with the probability exp(x_ij) / (1 + sum over k of exp(x_ik)), of what
the fixed errors leave (Jackson and others, 2003, The Statistician 52:193).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Ints, Label, Pair, Times
from pymsmgam.data.rows import Rows
from pymsmgam.design.arguments import checked_pairs, formula_text
from pymsmgam.design.blocks import Block
from pymsmgam.design.design import Design
from pymsmgam.design.roles import HasOdds, HidesStates, Misreads
from pymsmgam.design.specification import Component, Site, Specification
from pymsmgam.errors import DataError, DataWarning, ModelError, warn
from pymsmgam.likelihood.emissions import Joint, RecordedState
from pymsmgam.likelihood.observations import Observations
from pymsmgam.likelihood.roles import Observes
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.cohorts import DrawsRows, Simulated
from pymsmgam.prediction.quantities import Quantity, at_rows, by_row, state_pairs
from pymsmgam.record.contents import Record
from pymsmgam.record.diagnosis import mixes_density_and_probability
from pymsmgam.record.roles import Reports
from pymsmgam.simulation.schedule import draw

_ENOUGH_FIRST_ROWS = 20


@dataclass(frozen=True)
class ErrorMatrix:
    """There is a logit for each of ``errors``, against a correct reading."""

    errors: tuple[tuple[int, int], ...]  # (true, observed) pairs that are estimated
    fixed: Floats  # (states, states): error probabilities that are not

    @property
    def possible(self) -> Bools:
        """Whether the row's true state can be read as the column's."""
        return self.matrices(np.zeros((len(self.errors), 1)))[:, :, 0] > 0

    def matrices(self, logits: Floats) -> Floats:
        """The probability of each reading (column) of each true state (row)."""
        odds = np.repeat(np.eye(len(self.fixed))[:, :, None], logits.shape[1], axis=2)
        for logit, pair in zip(logits, self.errors, strict=True):
            odds[pair] = np.exp(np.clip(logit, -300, 300))
        free = 1 - self.fixed.sum(axis=1)
        return odds * (free[:, None] / odds.sum(axis=1))[:, None] + self.fixed[:, :, None]

    def probabilities(self, logits: Floats, recorded: Floats) -> tuple[Floats, Floats]:
        """The probability, by true state, of a reading in the set ``recorded``; and its
        derivatives.

        An error's logit changes only the probability for its own true state, so each has one row.
        """
        matrices = self.matrices(logits)
        probability = np.einsum("ijn,jn->in", matrices, recorded)
        share = (probability - self.fixed @ recorded) / (1 - self.fixed.sum(axis=1))[:, None]
        slopes = [matrices[i, j] * (recorded[j] - share[i]) for i, j in self.errors]
        return probability, np.reshape(slopes, (len(self.errors), recorded.shape[1]))


@dataclass(frozen=True)
class Misread(RecordedState):
    """The state column, on rows that may be wrong."""

    misread: Bools
    matrix: ErrorMatrix

    @property
    def bears_on(self) -> tuple[int, ...]:
        return tuple(true for true, _ in self.matrix.errors)

    @property
    def possible(self) -> Bools:
        either = np.hstack([self.sets, self.matrix.possible @ self.sets]) > 0
        return either.take(self.label + self.sets.shape[1] * self.misread, axis=1)

    @property
    def fixed(self) -> Bools:
        return ~self.misread

    def take(self, rows: Ints) -> "Misread":
        return replace(self, label=self.label[rows], misread=self.misread[rows])

    def log_densities(self, predictors: Floats) -> tuple[Floats, Floats]:
        recorded = self.sets.take(self.label, axis=1)
        read, slopes = self.matrix.probabilities(predictors, recorded)
        probabilities = np.where(self.misread, read, recorded)
        slopes *= self.misread / np.maximum(probabilities[list(self.bears_on)], 1e-300)
        with np.errstate(divide="ignore"):
            return np.log(probabilities), slopes

    def starting_values(self, guess: Floats) -> Floats:
        """One wrong reading to twenty right ones."""
        return np.full(len(self.bears_on), np.log(0.05))


@dataclass(frozen=True)
class Misclassification(Component, HasOdds, HidesStates, Misreads, Observes, Reports, DrawsRows):
    name, site = "misclassification", Site.ROW

    remedy = "Leave an error that never occurs out of the model."

    errors: tuple[tuple[Pair, str | float], ...]  # each has a formula, or a fixed probability
    places: tuple[tuple[int, int], ...]
    n_states: int

    @classmethod
    def of(cls, specification: Specification, given: object) -> "Misclassification | None":
        errors = checked_errors(given)
        edges = tuple(specification.edge(pair) for pair, _ in errors)
        return cls(errors, edges, len(specification.states)) if errors else None

    @cached_property
    def matrix(self) -> ErrorMatrix:
        fixed, estimated = np.zeros((self.n_states,) * 2), []
        for edge, (_, value) in zip(self.places, self.errors, strict=True):
            if isinstance(value, str):
                estimated.append(edge)
            else:
                fixed[edge] = value
        return ErrorMatrix(tuple(estimated), fixed)

    @property
    def when_impossible(self) -> str:
        return f"allow more errors in {say.argument('misclassification')}"

    @property
    def uncertain(self) -> set[Label]:
        return {state for pair, _ in self.errors for state in pair}

    @property
    def estimated(self) -> list[Pair]:
        return [pair for pair, value in self.errors if isinstance(value, str)]

    def predictors(self, specification: Specification) -> list[str]:
        return [f"{i} read as {j}" for i, j in self.estimated]

    def blocks(self, specification: Specification, which: range) -> list[Block]:
        texts = [value for _, value in self.errors if isinstance(value, str)]
        return [specification.separate_block(k, text) for k, text in zip(which, texts, strict=True)]

    def check(self, specification: Specification) -> None:
        if (self.matrix.fixed.sum(axis=1) >= 1).any():
            raise ModelError("The fixed error probabilities of a true state must sum to below 1.")

    def true_states(self, recorded: Bools, rows: Rows) -> Bools:
        return np.where(rows.known, recorded, self.matrix.possible @ recorded)

    def rows_used(
        self, specification: Specification, rows: Rows, recorded: Bools, reached: Bools
    ) -> list[Bools]:
        """A code that covers all the readings of a state says the same at any error rates."""
        telling = (
            (self.matrix.possible @ recorded) & (self.matrix.possible @ ~recorded) & ~rows.known
        )
        return [telling[true] for true, _ in self.matrix.errors]

    def observe(
        self, specification: Specification, observations: Observations, rows: Rows
    ) -> Observations:
        misread = observations.sets[np.ravel(self.places)].any(axis=0)[rows.state] & ~rows.known
        recorded = Misread(observations.sets, rows.state, misread, self.matrix)
        emission = Joint((recorded, *observations.emission.parts[1:]))
        return replace(observations, misread=misread, emission=emission)

    def check_data(self, design: Design, timeline: Timeline) -> None:
        observations, rows = timeline.observations, timeline.sample.rows
        if len(
            wrong := timeline.closing_row[observations.misread & rows.entry[timeline.closing_row]]
        ):
            raise DataError(
                f"A dated entry cannot be misread, and may be for {rows.named(wrong)}. Mark those "
                f"rows in {say.argument('known_state')}."
            )
        either = np.isin(timeline.closing_row, mixes_density_and_probability(timeline))
        if len(wrong := timeline.closing_row[either & observations.misread]):
            raise DataError(
                f"Exactly timed rows may be misread, for {rows.named(wrong)}. Such a row could be "
                "a stay or a move, whose probability and density cannot be added, and a dated "
                "move to a misread state has no clear meaning. Mark the dated rows in "
                f"{say.argument('known_state')}, and the others as visits in "
                f"{say.either('an exact_times column', 'obstype=')}."
            )
        # First rows that are all alike were set by design, and say nothing of misreading.
        labels = np.unique(observations.end[observations.first])
        states = np.flatnonzero(observations.sets[:, labels].any(axis=1))
        estimated = len(states) == 1 and any(true == states[0] for true, _ in self.matrix.errors)
        if estimated and observations.misread[observations.first].sum() >= _ENOUGH_FIRST_ROWS:
            warn(
                f"Every first row reads {timeline.sample.rows.labels[labels[0]]!r}, yet the model "
                "lets them be misread. If subjects start there by design, this biases the error "
                "rates towards zero: mark the first rows in a column, and pass it as "
                f"{say.argument('known_state')}.",
                DataWarning,
            )

    def facts(self, record: Record) -> list[tuple[str, str]]:
        fixed = ["" if isinstance(x, str) else f" (fixed at {x:g})" for _, x in self.errors]
        errors = (f"{i} read as {j}{x}" for ((i, j), _), x in zip(self.errors, fixed, strict=True))
        return [("Misread", ", ".join(errors))]

    def readings(self, predictors: Callable[[], Floats]) -> Floats:
        return self.matrix.matrices(predictors())

    def draw_rows(self, rows: Simulated, predictors: Callable[[], Floats]) -> None:
        rows.show_truth()
        matrices = self.matrix.matrices(predictors())
        rows.reading = draw(matrices[rows.state, :, np.arange(len(rows.state))].T, rows.rng)

    def to_plain(self) -> dict[str, Any]:
        return {"errors": self.errors}

    @classmethod
    def from_plain(cls, specification: Specification, plain: dict[str, Any]) -> Any:
        return cls.of(specification, dict(plain["errors"]))


def error_probabilities(design: Design, times: Times | None) -> Quantity:
    refusal = (
        f"This model has no misclassification. Add it with {say.argument('misclassification')}."
    )
    component = design.specification.require(Misclassification, refusal)
    matrix, which = component.matrix, design.specification.each[component]

    def compute(batch: Batch, at: Floats) -> Floats:
        return by_row(batch, which, at, lambda logits: matrix.matrices(logits)[matrix.possible])

    cells = state_pairs(design, matrix.possible, ("true_state", "observed_state"))
    return at_rows(design, "error probabilities", which, times, cells, compute)


def checked_errors(misclassification: object) -> tuple[tuple[Pair, str | float], ...]:
    if misclassification is None or misclassification in ([], (), {}):
        return ()
    pairs = checked_pairs(misclassification, "misclassification", loops=False)
    if not isinstance(misclassification, Mapping):
        return tuple((pair, "1") for pair in pairs)
    errors: list[tuple[Pair, str | float]] = []
    for pair, value in zip(pairs, misclassification.values(), strict=True):
        if not isinstance(value, Real):
            errors.append((pair, formula_text(value, f"The misclassification {pair}")))
        elif 0 <= float(value) < 1:
            errors.append((pair, float(value)))
        else:
            raise ModelError(
                f"The misclassification {pair} is {value!r}. Give a probability below 1 to fix "
                "it, or a formula such as '1' to estimate it."
            )
    return tuple(errors)
