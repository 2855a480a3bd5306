"""`Stay`, the component."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymsmgam import say
from pymsmgam._types import Floats, Ints
from pymsmgam.components.stay.entries import check_stays, first_states, longest_stays
from pymsmgam.components.stay.formulas import semi_markov
from pymsmgam.components.stay.likelihood import CheckedSemiMarkov
from pymsmgam.components.stay.solver import solve_renewal
from pymsmgam.components.stay.spells import Spells, plausible_stays
from pymsmgam.data.columns import Variable
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Rows
from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design
from pymsmgam.design.roles import Clock
from pymsmgam.design.specification import (
    Component,
    DerivesVariables,
    ReadsData,
    Site,
    Specification,
)
from pymsmgam.errors import DataError, ExtrapolationWarning, ModelError, listing
from pymsmgam.likelihood.building import Build, Builder, BuildsLikelihood
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.problem import Problem, Solver
from pymsmgam.prediction.profiles import AdaptsProfiles, Profiles
from pymsmgam.prediction.solution import Solves
from pymsmgam.record.contents import Record
from pymsmgam.record.roles import Reports


@dataclass(frozen=True)
class Stay(
    Component, Clock, ReadsData, DerivesVariables, BuildsLikelihood, Reports, Solves, AdaptsProfiles
):
    name, site, preset, remembers = "duration", Site.RATE, "accurate", True

    variable: str

    @classmethod
    def of(cls, specification: Specification, given: object) -> "Stay | None":
        return None if (variable := checked_duration(given)) is None else cls(variable)

    @property
    def clock(self) -> str:
        return self.variable

    def check(self, specification: Specification) -> None:
        others = [b for b in specification.blocks if b.predictors[0] >= specification.n_rates]
        if any(self.variable in block.formula.variables for block in others):
            raise ModelError(f"Only the formulas of transitions can use {self.variable!r}.")

    def read(self, data: PanelData, warned: bool) -> Rows:
        if (stay := self.variable) in data._frame.columns:
            raise DataError(
                f"The data have a column {stay!r}, but duration={stay!r} names the time since a "
                "state was entered, which the model works out. Rename one of them."
            )
        return data._rows

    def extend(self, specification: Specification, sample: Sample) -> Sample:
        """Add a column of plausible stays. Bases are built on it; no likelihood is taken at it."""
        states, name = np.flatnonzero(semi_markov(specification)).tolist() or [0], self.variable
        labels = [sample.labels_of(specification.states[state]) for state in states]
        columns = sample.columns | {name: plausible_stays(sample, labels)}
        return replace(
            sample, columns=columns, variables=sample.variables | {name: Variable(name, "number")}
        )

    def elapsed(self, sample: Sample, row: Ints, time: Floats) -> Floats:
        stays = Spells.of(sample.rows).stay(row, time)
        return np.maximum(stays, sample.columns[self.variable].min())

    def ranges(self, sample: Sample) -> dict[str, tuple[float, float]]:
        return {self.variable: (0.0, float(sample.columns[self.variable].max()))}

    def check_data(self, design: Design, timeline: Timeline) -> None:
        check_stays(design, timeline)

    def likelihood(self, build: Build, options: Builder) -> Build:
        def build_with_stays(design: Design, timeline: Timeline) -> PanelLikelihood:
            if not semi_markov(design.specification).any():
                return build(design, timeline)
            if options.method != "auto":
                raise ModelError(
                    "method= chooses a matrix exponential, and duration= uses none. Leave it out."
                )
            if not options.continuous:
                raise ModelError(
                    "Rates that depend on the stay cannot be frozen or put on a grid. Leave "
                    "preset= and grid= out, or pass grid='exact'."
                )
            return CheckedSemiMarkov.of(design, timeline, options.threads)

        return build_with_stays

    def completed(self, record: Record, timeline: Timeline) -> Record:
        rows = timeline.sample.rows
        latest = np.where(
            first_states(timeline), (rows.time - rows.first_stay)[rows.first], -np.inf
        )
        learnt = {
            "longest_stays": longest_stays(record.design, timeline),
            "latest_entries": latest.max(axis=1),
        }
        return replace(record, learnt=record.learnt | learnt)

    def merged(self, records: list[Record]) -> Record:
        names = "longest_stays", "latest_entries"
        learnt = {name: np.max([x.learnt[name] for x in records], axis=0) for name in names}
        return replace(records[0], learnt=records[0].learnt | learnt)

    def facts(self, record: Record) -> list[tuple[str, str]]:
        specification = record.design.specification
        states = [specification.states[i] for i in np.flatnonzero(semi_markov(specification))]
        return [
            ("Duration", f"{self.variable} is the time since entering {listing(states)}")
        ] * bool(states)

    def solver(self, specification: Specification, solver: Solver) -> Solver:
        def either(problem: Problem) -> Floats:
            by_stay = problem.rewards is not None and problem.rewards.run_on("stay")
            return (solve_renewal if by_stay or semi_markov(specification).any() else solver)(
                problem
            )

        return either

    def note_profiles(self, record: Record, profiles: Profiles, start: float, notes: Notes) -> None:
        self._note_long_stays(record, profiles, notes)
        design, graph = record.design, record.design.specification.graph
        low, high = design.ranges[design.time]
        latest = record.learnt.get("latest_entries", np.full(graph.n_states, low))
        never = semi_markov(design.specification) & ~graph.entering.any(axis=1)
        never &= start > latest + 0.01 * (high - low)
        for state in np.flatnonzero(never).tolist() if self.variable in profiles.assumed else ():
            notes.add(
                f"entering {state}",
                f"{self.variable!r} was not given, so it is 0 at {design.time} = {start:g}. But "
                f"no one enters state {design.specification.states[state]!r} after "
                f"{max(latest[state], low):g}, so that never occurs in the data. For those still "
                "in it, pass "
                f"{say.option(at={self.variable: say.number(start - max(latest[state], low))})}.",
                ExtrapolationWarning,
            )

    def _note_long_stays(self, record: Record, profiles: Profiles, notes: Notes) -> None:
        """A smooth of the stay spans all the states that have one, and each may see only a part."""
        name, longest = self.variable, record.learnt.get("longest_stays")
        if longest is None or name not in profiles.values:
            return
        for slot in (s for s in record.design.smooths if name in s.basis.variables):
            if profiles.values[name].max() > 1.1 * (
                most := longest[list(slot.block.predictors)].max()
            ):
                notes.add(
                    name,
                    f"No one was seen at risk of {slot.block.label} past {name} = {most:g}, so "
                    f"{slot.basis.terms[0]} is extrapolated.",
                    ExtrapolationWarning,
                )

    def to_plain(self) -> dict[str, Any]:
        return {"variable": self.variable}

    @classmethod
    def from_plain(cls, specification: Specification, plain: dict[str, Any]) -> Any:
        return cls.of(specification, plain["variable"])


def checked_duration(duration: object) -> str | None:
    if duration is None or (
        isinstance(duration, str) and re.fullmatch(r"[A-Za-z][\w.]*", duration)
    ):
        return duration
    raise ModelError(
        f"duration takes a name for the formulas to use, as in duration='stay', not {duration!r}."
    )


def with_clock(record: Record) -> Record:
    """A fit that knows of the stay, even if its rates ignore it."""
    design, name = record.design, "stay"
    if design.stay:
        return record
    while name in design.variables:
        name += "_"
    specification = design.specification.including([Stay(name), *design.specification.components])
    variables = design.variables | {name: Variable(name, "number")}
    ranges = design.ranges | {name: (0.0, float(np.ptp(design.ranges[design.time])))}
    return replace(
        record,
        design=replace(design, specification=specification, variables=variables, ranges=ranges),
    )
