"""A model's view of the data: its intervals, checked against its graph."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.data.columns import Variable
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import UNKNOWN
from pymsmgam.data.sample import Sample, select
from pymsmgam.design.design import R_CONSTANTS
from pymsmgam.design.initial import InitialDistribution
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError, counted, listing
from pymsmgam.likelihood.emissions import Joint, RecordedState
from pymsmgam.likelihood.grid import Pieces
from pymsmgam.likelihood.observations import Kind, Observations
from pymsmgam.likelihood.support import impossible


def sample_for(
    specification: Specification,
    data: PanelData,
    trained: Mapping[str, Variable] | None = None,
    warned: bool = False,
    lone_rows: bool = True,
) -> Sample:
    """The rows of the data that this model uses. A lone row informs an estimated start."""
    if data._state == UNKNOWN and not specification.measured:
        raise DataError("With state=None nothing is observed, unless the model has outcomes=.")
    data = data._among(specification.states)
    _check_labels(specification, data)
    for component in specification.components:
        data._rows = component.read(data, warned)
    if (stay := specification.duration) is None and "stay" in set(specification.variables()) - set(
        data._frame.columns
    ):
        raise DataError(
            "A formula uses 'stay', which is not a column of the data. For the time since a state "
            "was entered, pass duration='stay' to Model."
        )
    known = data._frame.columns if trained is None else trained
    for_rates, for_emissions = (
        [
            n
            for n in specification.variables(emitted)
            if n != stay and (n in known or n not in R_CONSTANTS)
        ]
        for emitted in (False, True)
    )
    lone_rows &= specification.initial.count > 0 or bool(specification.measured)
    sample = select(data, specification.final, for_rates, for_emissions, trained, warned, lone_rows)
    return specification.extended(sample)


@dataclass(frozen=True)
class Timeline:
    """Observations, with the way back from each interval and piece to the rows of a sample."""

    sample: Sample
    observations: Observations
    opening_row: Ints  # of each interval
    closing_row: Ints
    piece_end: Floats

    @classmethod
    def of(cls, specification: Specification, sample: Sample, cuts: Floats | None) -> "Timeline":
        rows = sample.rows
        closing = np.flatnonzero(~rows.first | rows.last | specification.hidden)
        opening = closing - ~rows.first[closing]
        kind = np.where(rows.exact, Kind.EXACT, rows.has_state(sample.exact_death) * Kind.DEATH)
        kind[rows.first] = Kind.OPENING
        meanings = [sample.censored.get(label, (label,)) for label in rows.labels]
        sets = np.array(
            [[state in meant for meant in meanings] for state in specification.states], float
        )

        pieces = Pieces.of(rows.time[opening], rows.time[closing], cuts)
        observations = Observations(
            graph=specification.graph,
            initial=InitialDistribution(np.ones(len(sets)), ()),  # conditional on first rows
            emission=Joint((RecordedState(sets, rows.state[closing]),)),
            sets=sets,
            subject=rows.number[closing],
            weight=rows.weight[closing],
            start=rows.state[opening],
            end=rows.state[closing],
            kind=kind[closing],
            misread=np.zeros(len(closing), dtype=bool),
            pieces=pieces.counts,
            length=pieces.end - pieces.start,
            time=pieces.time,
        )
        for component in specification.components:
            observations = component.observe(specification, observations, rows.take(closing))
        timeline = cls(sample, observations, opening, closing, pieces.end)
        timeline._refuse_impossible(specification)
        return timeline

    @property
    def piece_row(self) -> Ints:
        """The row whose covariates each piece holds."""
        return np.repeat(self.opening_row, self.observations.pieces)

    def take(self, index: Ints) -> "Timeline":
        """Some intervals, which must make whole runs between known states."""
        rows, end = (self.opening_row[index], self.closing_row[index]), self.piece_end
        return Timeline(
            self.sample,
            self.observations.take(index),
            *rows,
            end[self.observations.pieces_of(index)],
        )

    def piece_columns(self) -> dict[str, Floats]:
        return self.sample.at(self.piece_row, self.observations.time)

    def closing_columns(self) -> dict[str, Floats]:
        return {name: values[self.closing_row] for name, values in self.sample.columns.items()}

    def _refuse_impossible(self, specification: Specification) -> None:
        observations, rows = self.observations, self.sample.rows
        bad = np.flatnonzero(impossible(observations))
        if not len(bad):
            return
        lines = []
        cases, case = np.unique(
            [observations.start[bad], observations.end[bad], observations.kind[bad]],
            axis=1,
            return_inverse=True,
        )
        for number, (start, end, kind) in enumerate(cases.T[:8]):
            closing = self.closing_row[bad[case.ravel() == number]]
            move = f"{rows.labels[start]!r} to {rows.labels[end]!r}"
            what = {
                Kind.EXACT: f"an exactly timed jump from {move}",
                Kind.OPENING: f"a first row in state {rows.labels[end]!r}",
            }.get(kind, f"a move from {move}")
            lines.append(f"- {what}, {counted(len(closing), 'time')}, for {rows.named(closing)}")
        remedies = ["add the transition", "correct those rows"]
        if (observations.kind[bad] == Kind.EXACT).any():
            remedies.append("mark rows that are only visits as False in an exact_times column")
        added = [c.when_impossible for c in specification.components if c.when_impossible]
        remedies += added or ["allow for misread states with misclassification="]
        raise DataError(
            "Some histories are impossible under the model, given the rows before:\n"
            + "\n".join(lines)
            + f"\nEither {'; or '.join(remedies)}."
        )


def _check_labels(specification: Specification, data: PanelData) -> None:
    states, rows, censored = specification.states, data._rows, data._censored
    valid = f"The model's states are {listing(states, 50)}."
    for code, members in censored.items():
        if code in states:
            raise DataError(f"The censoring code {code!r} is also a state. Use another code.")
        if unknown := [state for state in members if state not in states]:
            raise DataError(f"censored lists {listing(unknown)}, which is not a state. {valid}")
    strange = ~rows.has_state({*states, *censored}) & (rows.weight > 0)
    if strange.any():
        labels = [rows.labels[code] for code in np.unique(rows.state[strange])]
        retyped = set(map(str, labels)) & set(map(str, states))
        remedy = (
            "One side has numbers where the other has text: write them alike."
            if retyped
            else "Add its transitions, recode those rows, or declare the code in censored=."
        )
        raise DataError(
            f"The column {data._state!r} has the state {listing(labels)}, which the model does not "
            f"have, for {rows.named(strange)}. {valid} {remedy}"
        )
    for label in data._exact_death:
        if not set(censored.get(label, (label,))) <= set(specification.final):
            raise DataError(
                f"exact_death names {label!r}, but it must be an absorbing state that is never "
                f"misclassified. The model's are: {listing(specification.final)}. For exactly "
                "timed moves between living states, use exact_times=."
            )
