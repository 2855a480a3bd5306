"""A model's view of the data: its intervals, checked against its graph."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.assembly.grid import Pieces
from pymsmgam.assembly.measurements import with_measurements
from pymsmgam.data.columns import Variable
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import UNKNOWN, Rows
from pymsmgam.data.sample import Sample, select
from pymsmgam.data.spells import plausible_stays
from pymsmgam.design.design import R_CONSTANTS
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError, counted, listing
from pymsmgam.estimation.likelihoods.emissions import Measured
from pymsmgam.estimation.likelihoods.observations import Kind, Observations
from pymsmgam.estimation.likelihoods.support import impossible


def sample_for(
    specification: Specification,
    data: PanelData,
    trained: Mapping[str, Variable] | None = None,
    warned: bool = False,
    lone_rows: bool = True,
) -> Sample:
    """The rows of the data that this model uses. A lone row informs an estimated start."""
    if not isinstance(data, PanelData):
        raise DataError(
            f"Expected PanelData, not a {type(data).__name__}. Wrap the frame first: "
            "pm.PanelData(frame, subject=..., time=..., state=...)."
        )
    if data._state == UNKNOWN and not specification.outcomes:
        raise DataError("With state=None nothing is observed, unless the model has outcomes=.")
    data = data._among(specification.states)
    _check_labels(specification, data)
    data._rows = with_measurements(specification, data, warned)
    if (stay := specification.duration) in data._frame.columns:
        raise DataError(
            f"The data have a column {stay!r}, but duration={stay!r} names the time since a state "
            "was entered, which the model works out. Rename one of them."
        )
    if stay is None and "stay" in set(specification.variables()) - set(data._frame.columns):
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
    start = specification.initial_distribution
    lone_rows &= start is not None and (start.count > 0 or bool(specification.outcomes))
    sample = select(data, specification.final, for_rates, for_emissions, trained, warned, lone_rows)
    return with_stays(specification, sample)


def with_stays(specification: Specification, sample: Sample) -> Sample:
    """Add a column of plausible stays. Bases are built on it; no likelihood is taken at it."""
    if (name := specification.duration) is None:
        return sample
    states = np.flatnonzero(specification.clocked).tolist() or [0]
    labels = [sample.labels_of(specification.states[state]) for state in states]
    return replace(
        sample,
        columns=sample.columns | {name: plausible_stays(sample.rows, labels)},
        variables=sample.variables | {name: Variable(name, "number")},
    )


@dataclass(frozen=True)
class Timeline:
    """Observations, with the way back from each interval and piece to the rows of a sample."""

    sample: Sample
    seen: Observations
    opening_row: Ints  # of each interval
    closing_row: Ints
    piece_end: Floats

    @classmethod
    def of(cls, specification: Specification, sample: Sample, edges: Floats | None) -> "Timeline":
        rows, hidden = sample.rows, specification.initial_distribution is not None
        closing = np.flatnonzero(~rows.first | hidden)
        opening = closing - ~rows.first[closing]
        kind = np.where(rows.exact, Kind.EXACT, rows.has_state(sample.exact_death) * Kind.DEATH)
        kind[rows.first] = Kind.OPENING
        meanings = [sample.censored.get(label, (label,)) for label in rows.labels]
        sets = np.array([[state in own for own in meanings] for state in specification.states])
        confused = {state for pair, _ in specification.errors for state in pair}
        doubtful = np.array([bool(confused & set(own)) for own in meanings])[rows.state]
        pieces = Pieces.of(rows.time[opening], rows.time[closing], edges)
        seen = Observations(
            graph=specification.graph,
            misclassification=specification.misclassification,
            initial=specification.initial_distribution,
            sets=sets.astype(float),
            subject=(np.cumsum(rows.first) - 1)[closing],
            weight=rows.weight[closing],
            start=rows.state[opening],
            end=rows.state[closing],
            kind=kind[closing],
            misread=(doubtful & ~rows.known)[closing],
            pieces=pieces.counts,
            length=pieces.end - pieces.start,
            time=pieces.time,
            measured=measurements(specification, rows, closing),
        )
        timeline = cls(sample, seen, opening, closing, pieces.end)
        timeline._refuse_impossible(specification)
        return timeline

    @property
    def piece_row(self) -> Ints:
        """The row whose covariates each piece holds."""
        return np.repeat(self.opening_row, self.seen.pieces)

    def take(self, index: Ints) -> "Timeline":
        """Some intervals, which must make whole runs between known states."""
        rows, end = (self.opening_row[index], self.closing_row[index]), self.piece_end
        return Timeline(self.sample, self.seen.take(index), *rows, end[self.seen.pieces_of(index)])

    def piece_columns(self) -> dict[str, Floats]:
        return self.sample.at(self.piece_row, self.seen.time)

    def closing_columns(self) -> dict[str, Floats]:
        return {name: values[self.closing_row] for name, values in self.sample.columns.items()}

    def _refuse_impossible(self, specification: Specification) -> None:
        seen, rows = self.seen, self.sample.rows
        bad = np.flatnonzero(impossible(seen))
        if not len(bad):
            return
        lines = []
        cases, case = np.unique(
            [seen.start[bad], seen.end[bad], seen.kind[bad]], axis=1, return_inverse=True
        )
        for number, (start, end, kind) in enumerate(cases.T[:8]):
            own = self.closing_row[bad[case.ravel() == number]]
            move = f"{rows.labels[start]!r} to {rows.labels[end]!r}"
            what = {
                Kind.EXACT: f"an exactly timed jump from {move}",
                Kind.OPENING: f"a first row in state {rows.labels[end]!r}",
            }.get(kind, f"a move from {move}")
            lines.append(f"- {what}, {counted(len(own), 'time')}, for {rows.named(own)}")
        remedies = ["add the transition", "correct those rows"]
        if (seen.kind[bad] == Kind.EXACT).any():
            remedies.append("mark rows that are only visits as False in an exact_times column")
        if specification.outcomes:
            remedies.append("allow more first states with initial=, such as 'estimate'")
        elif specification.misclassification is None:
            remedies.append("allow for misread states with misclassification=")
        else:
            remedies.append("allow more errors in misclassification=, or more states in initial=")
        raise DataError(
            "Some histories are impossible under the model, given the rows before:\n"
            + "\n".join(lines)
            + f"\nEither {'; or '.join(remedies)}."
        )


def measurements(specification: Specification, rows: Rows, index: Ints) -> tuple[Measured, ...]:
    if rows.measured is None:
        return ()
    values, trials = np.vsplit(rows.measured[index].T.copy(), 2)
    each = zip(specification.outcome_models, values, trials, strict=True)
    return tuple(Measured(len(specification.states), *own) for own in each)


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
        found = [rows.labels[code] for code in np.unique(rows.state[strange])]
        retyped = set(map(str, found)) & set(map(str, states))
        remedy = (
            "One side has numbers where the other has text: write them alike."
            if retyped
            else "Add its transitions, recode those rows, or declare the code in censored=."
        )
        raise DataError(
            f"The column {data._state!r} has the state {listing(found)}, which the model does not "
            f"have, for {rows.named(strange)}. {valid} {remedy}"
        )
    for label in data._exact_death:
        if not set(censored.get(label, (label,))) <= set(specification.final):
            raise DataError(
                f"exact_death names {label!r}, but it must be an absorbing state that is never "
                f"misclassified. The model's are: {listing(specification.final)}. For exactly "
                "timed moves between living states, use exact_times=."
            )
