"""`Stay`, the component."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.components.stay.entries import check_stays, longest_stays
from pymsmgam.components.stay.likelihood import CheckedSemiMarkov
from pymsmgam.components.stay.solver import solve_renewal
from pymsmgam.data.columns import Variable
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Rows
from pymsmgam.data.sample import Sample
from pymsmgam.data.spells import Spells, plausible_stays
from pymsmgam.design.component import Component, Site
from pymsmgam.design.design import Design
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError, ExtrapolationWarning, ModelError, listing
from pymsmgam.inference.estimate import Estimate
from pymsmgam.likelihood.building import Build, Builder
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.problem import Solver
from pymsmgam.prediction.profiles import Profiles
from pymsmgam.record.contents import Record


@dataclass(frozen=True)
class Stay(Component):
    name, site, preset = "duration", Site.RATE, "accurate"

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
        states, name = np.flatnonzero(specification.semi_markov).tolist() or [0], self.variable
        labels = [sample.labels_of(specification.states[state]) for state in states]
        columns = sample.columns | {name: plausible_stays(sample.rows, labels)}
        return replace(
            sample, columns=columns, variables=sample.variables | {name: Variable(name, "number")}
        )

    def derived(self, sample: Sample, row: Ints, time: Floats) -> dict[str, Floats]:
        stays = Spells.of(sample.rows).stay(row, time)
        return {self.variable: np.maximum(stays, sample.columns[self.variable].min())}

    def ranges(self, sample: Sample) -> dict[str, tuple[float, float]]:
        return {self.variable: (0.0, float(sample.columns[self.variable].max()))}

    def check_data(self, design: Design, timeline: Timeline) -> None:
        check_stays(design, timeline)

    def likelihood(self, build: Build, options: Builder) -> Build:
        def semi_markov(design: Design, timeline: Timeline) -> PanelLikelihood:
            if not design.specification.semi_markov.any():
                return build(design, timeline)
            if not options.continuous:
                raise ModelError(
                    "Rates that depend on the stay cannot be frozen or put on a grid. Leave "
                    "preset= and grid= out, or pass grid='exact'."
                )
            return CheckedSemiMarkov.of(design, timeline, options.threads)

        return semi_markov

    def learnt(self, design: Design, timeline: Timeline, fitted: Estimate) -> dict[str, Floats]:
        return {"longest_stays": longest_stays(design, timeline)}

    def facts(self, record: Record) -> list[tuple[str, str]]:
        specification = record.design.specification
        states = [specification.states[i] for i in np.flatnonzero(specification.semi_markov)]
        return [
            ("Duration", f"{self.variable} is the time since entering {listing(states)}")
        ] * bool(states)

    def solver(self, specification: Specification, solver: Solver) -> Solver:
        return solve_renewal if specification.semi_markov.any() else solver

    def note_profiles(self, record: Record, profiles: Profiles, notes: Notes) -> None:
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

    def plots(self, specification: Specification) -> list[str]:
        return ["intensities_by_stay"] * bool(specification.semi_markov.any())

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
