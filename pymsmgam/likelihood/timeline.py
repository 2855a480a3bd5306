"""A model's view of the data: its intervals, checked against its graph."""

from dataclasses import dataclass, replace

import numpy as np

from pymsmgam import say
from pymsmgam._types import Floats, Ints
from pymsmgam.data.rows import Flag
from pymsmgam.data.sample import Sample
from pymsmgam.design.initial import InitialDistribution
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError, counted
from pymsmgam.likelihood.channels import Channels
from pymsmgam.likelihood.emissions import Joint, RecordedState
from pymsmgam.likelihood.grid import Pieces
from pymsmgam.likelihood.observations import Kind, Observations
from pymsmgam.likelihood.roles import Observes
from pymsmgam.likelihood.sampling import label_sets
from pymsmgam.likelihood.support import impossible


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
        kind = np.where(rows.exact, Kind.EXACT, (sample.dated | (rows.signal > 0)) * Kind.DATED)
        kind[rows.first] = Kind.OPENING
        sets, graph = label_sets(specification, sample.censored, rows.labels), specification.process
        recorded = np.array([state in sample.exact_entry for state in specification.states])
        pieces = Pieces.of(rows.time[opening], rows.time[closing], cuts)
        observations = Observations(
            channels=Channels(graph, recorded[graph.target] | graph.loops, specification.signals),
            initial=InitialDistribution(np.ones(len(sets)), ()),  # conditional on first rows
            emission=Joint((RecordedState(sets, rows.state[closing]),)),
            sets=sets,
            subject=rows.number[closing],
            weight=rows.weight[closing],
            start=rows.state[opening],
            end=rows.state[closing],
            kind=kind[closing],
            signal=rows.signal[closing],
            misread=np.zeros(len(closing), dtype=bool),
            watched=~rows.flagged(Flag.UNWATCHED)[closing],
            pieces=pieces.counts,
            length=pieces.end - pieces.start,
            time=pieces.time,
            counts=rows.counts,
            twins=None if rows.twins is None else rows.twins[closing],
        )
        for component in specification.having(Observes):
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
        if specification.origin is not None and rows.time[rows.first].max() > specification.origin:
            # A late subject may enter in any state. Their history is checked again from the origin.
            anywhere = InitialDistribution(np.ones(len(observations.sets)), ())
            observations = replace(observations, initial=anywhere)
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
            remedies.append(
                f"mark rows that are only visits as {say.either('False', '1')} in "
                f"{say.either('an exact_times column', 'obstype=')}"
            )
        if self.sample.exact_entry:
            remedies.append("give every entry to a state of exact_entry= its own row")
        added = [c.when_impossible for c in specification.having(Observes) if c.when_impossible]
        remedies += added or [f"allow for misread states with {say.argument('misclassification')}"]
        raise DataError(
            "Some histories are impossible under the model, given the rows before:\n"
            + "\n".join(lines)
            + f"\nEither {'; or '.join(remedies)}."
        )
