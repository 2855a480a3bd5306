"""`BackgroundRate`: excess and relative mortality (Esteve and others, 1990, Stat. Med. 9:529).

With the population's rate m(t), a rate of death is m(t) + exp(x) or m(t) exp(x). In the first, m is
the rate of an edge of its own, beside the transition's.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Floats, Ints
from pymsmgam.components.background.ageing import OLDEST, Ageing
from pymsmgam.components.background.arguments import Background, LifeTable
from pymsmgam.components.background.plausibility import check_deaths, deaths
from pymsmgam.components.background.reading import decimal_years, is_fixed, places_in_table
from pymsmgam.data.columns import Variable, coded, column_of
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Rows, rising_pace
from pymsmgam.data.sample import Sample
from pymsmgam.design.blocks import Block
from pymsmgam.design.design import Design
from pymsmgam.design.offsets import known_block
from pymsmgam.design.specification import (
    AddsRates,
    Component,
    DerivesVariables,
    ReadsData,
    Site,
    Specification,
)
from pymsmgam.errors import DataError, DataWarning, ModelError, listing, warn
from pymsmgam.likelihood.meshing import CutsMesh
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.prediction.problem import Solver
from pymsmgam.prediction.profiles import AdaptsProfiles, Profiles
from pymsmgam.prediction.solution import Solves
from pymsmgam.record.contents import Record
from pymsmgam.record.roles import Reports

AGE, YEAR, GROUP = "(age at time zero)", "(year at time zero)", "(group)"
_LEAST = 1e-100  # stands for a rate of zero
_LATE = 0.25  # years
_NO_EXCESS = 3.0  # the standard error of a log excess that the data cannot tell from none


@dataclass(frozen=True)
class BackgroundRate(
    Component, AddsRates, ReadsData, DerivesVariables, CutsMesh, Reports, Solves, AdaptsProfiles
):
    name, site, preset = "background", Site.RATE, "accurate"

    given: Background
    deaths: tuple[int, ...]  # the transitions that it bears on
    time: str = ""  # the data's column

    @classmethod
    def of(cls, specification: Specification, given: object) -> "BackgroundRate | None":
        if given is None:
            return None
        if not isinstance(given, Background):
            raise ModelError(
                f"background takes {say.call('Background', say.Code('table'), into=...)}."
            )
        absorbing = specification.absorbing
        into = absorbing[0] if given.into is None and len(absorbing) == 1 else given.into
        if into not in absorbing:
            raise ModelError(
                "into= must name the state of death, among the absorbing ones: "
                f"{listing(absorbing)}."
            )
        fatal = (k for k, (pair, _) in enumerate(specification.transitions) if pair[1] == into)
        return cls(replace(given, into=into), tuple(fatal))

    @property
    def life_table(self) -> LifeTable | None:
        return None if isinstance(self.given.table, str) else self.given.table

    @property
    def derived_from(self) -> dict[str, tuple[str, ...]]:
        if (table := self.life_table) is None:
            return {}
        return {
            AGE: (table._age,),
            YEAR: (table._year or table._age,),
            GROUP: table._by or (table._age,),
        }

    def edges(self, specification: Specification) -> list[tuple[int, int]]:
        return [specification.graph.edges[k] for k in self.deaths if self.given.kind == "excess"]

    def predictors(self, specification: Specification) -> list[str]:
        return [f"background in {specification.states[i]}" for i, _ in self.edges(specification)]

    def blocks(self, specification: Specification, which: range) -> list[Block]:
        needs = (*self.derived_from, self.time) if self.life_table else (str(self.given.table),)
        return [
            known_block(
                "background", tuple(which) or self.deaths, tuple(filter(None, needs)), self.log_rate
            )
        ]

    def log_rate(self, columns: Mapping[str, Floats]) -> Floats:
        if (table := self.life_table) is None:
            if ((rates := columns[str(self.given.table)]) < 0).any():
                raise DataError(f"The background rates in {self.given.table!r} cannot be negative.")
        else:
            years = columns[self.time] / table._per_year
            rates = (
                table._table(columns[AGE] + years, columns[YEAR] + years, columns[GROUP])
                / table._per_year
            )
        return np.log(np.maximum(rates, _LEAST))

    def settled(self, specification: Specification, data: PanelData) -> Component:
        if (table := self.life_table) and data._unit not in (None, table._unit):
            raise DataError(
                f"The data's time is in {data._unit}. Pass the life table unit={data._unit!r}."
            )
        return replace(self, time=data._time)

    def read(self, data: PanelData, warned: bool) -> Rows:
        """A date stands for its decimal year."""
        if self.life_table and self.life_table._year:
            column_of(data._frame, self.life_table._year, "The life table's year=")
        data._frame = self.as_numbers(data._frame)
        return data._rows

    def as_numbers(self, frame: pd.DataFrame) -> pd.DataFrame:
        return decimal_years(frame, self.life_table._year) if self.life_table else frame

    def extend(self, specification: Specification, sample: Sample) -> Sample:
        if (table := self.life_table) is None:
            return sample
        rows = sample.rows

        def measured(name: str) -> Floats:
            """A value that never changes belongs to the first row, even if that was dropped."""
            if name == self.time or not is_fixed(sample.columns[name], rows):
                if isinstance(table._measured_at, float) and name == table._age != self.time:
                    raise DataError(
                        f"{name!r} changes from row to row, so it is not the age at time "
                        f"{table._measured_at:g}. Leave measured_at= out."
                    )
                return rows.time[rows.enrolment]
            return _given_time(table, rows.began[rows.enrolment])

        first = {name: values[rows.enrolment] for name, values in sample.columns.items()}
        derived = self._derived(table, first, sample.variables, measured)
        derived = {name: x[rows.person_number] for name, x in derived.items()}
        pace = rising_pace(sample.columns[table._age], rows) * table._per_year
        attained = derived[AGE] + rows.time / table._per_year
        if (old := attained > OLDEST).any() or (pace != 0 and abs(pace - 1) > 0.5):
            fault = (
                f"{rows.named(old)} would reach {attained.max():.0f} years"
                if old.any()
                else f"{table._age!r} rises by {pace:.3g} a year"
            )
            raise DataError(
                f"With time in {table._unit}, {fault}. Give {table._age!r} in years, and the life "
                f"table the unit= of {sample.time!r}."
            )
        variables = {name: Variable(name, "number") for name in derived}
        return replace(
            sample, columns=sample.columns | derived, variables=sample.variables | variables
        )

    def profiled(self, profiles: Profiles, start: Floats | float) -> Profiles:
        table, given = self.life_table, {self.time, *profiles.values}
        if (
            table is None
            or not {x for sources in self.derived_from.values() for x in sources} <= given
        ):
            return profiles
        columns = profiles.columns(start + np.zeros(profiles.count), np.arange(profiles.count))

        def measured(name: str) -> Floats:
            moves = name == self.time or name in profiles.moving
            return columns[self.time] if moves else _given_time(table, columns[self.time])

        derived = self._derived(table, columns, profiles.design.variables, measured)
        return replace(profiles, values=profiles.values | derived)

    def _derived(
        self,
        table: LifeTable,
        columns: Mapping[str, Floats],
        variables: Mapping[str, Variable],
        measured: Callable[[str], Floats],
    ) -> dict[str, Floats]:
        """``measured`` gives the times at which a column had its values."""
        for name in filter(None, (table._age, table._year)):
            if variables[name].kind != "number":
                raise DataError(f"The life table needs numbers of years in {name!r}.")

        def present(name: str) -> Floats:
            if name == self.time:
                return columns[name] / table._per_year
            return columns[name] + (columns[self.time] - measured(name)) / table._per_year

        age, rates = present(table._age), table._table
        year = present(table._year) if table._year else 0 * age
        if age.min() < rates.ages[0] - 1e-9:
            raise DataError(
                f"The life table starts at age {rates.ages[0]:g}, and {table._age!r} at "
                f"{age.min():g}. Extend the table."
            )
        if table._year and not (np.abs(year - 2000) < 500).all():
            raise DataError(f"{table._year!r} must hold calendar years, such as 1994.5, or dates.")
        group, elapsed = np.zeros(len(age)), columns[self.time] / table._per_year
        for name, levels in zip(table._by, rates.levels, strict=True):
            codes, labels = coded(pd.Series(variables[name].labels(columns[name])))
            group = group * len(levels) + np.array(places_in_table(name, labels, levels))[codes]
        return {AGE: age - elapsed, YEAR: rates.calendar(age, year) - elapsed, GROUP: group}

    def changes(
        self, columns: Mapping[str, Floats], start: Floats, end: Floats
    ) -> tuple[Ints, Floats]:
        """As `RateTable.changes`, on the data's scale of time."""
        if (table := self.life_table) is None:
            return np.empty(0, dtype=np.intp), np.empty(0)
        owner, years = table._table.changes(
            columns[AGE], columns[YEAR], start / table._per_year, end / table._per_year
        )
        return owner, years * table._per_year

    def cuts(self, timeline: Timeline, bends: bool) -> tuple[Ints, Floats]:
        time = timeline.sample.rows.time
        return self.changes(
            timeline.closing_columns(), time[timeline.opening_row], time[timeline.closing_row]
        )

    def check_data(self, design: Design, timeline: Timeline) -> None:
        sample, rows, table = timeline.sample, timeline.sample.rows, self.life_table
        years = float((rows.time - rows.began).max()) / (table._per_year if table else 1)
        observed, expected = self._deaths(sample)
        check_deaths(observed, expected, table._unit if table else None, years)
        if table is None or table._measured_at is not None or table._age == self.time:
            return
        # On a scale of age or of the calendar, no one would take the age to belong to time zero.
        entry, age = rows.began / table._per_year, sample.columns[table._age]
        late = rows.enrolment & (entry > _LATE)
        from_an_event = entry.min() >= 0 and (entry < age / 2).mean() > 0.9
        if late.any() and from_an_event and is_fixed(age, rows):
            warn(
                f"{table._age!r} is taken as the age on each subject's first row, which is after "
                f"time 0 for {rows.named(late)}. If it is the age at time 0, such as at diagnosis, "
                "give the life table measured_at=0. If not, say so with measured_at='entry'.",
                DataWarning,
            )

    def _deaths(self, sample: Sample) -> Floats:
        return deaths(
            sample,
            sample.rows.has_state(sample.labels_of(self.given.into)),
            self.log_rate,
        )

    def completed(self, record: Record, timeline: Timeline) -> Record:
        """An excess of nothing is an answer, although its logarithm is not determined."""
        design, none, unidentified = record.design, [], record.unidentified
        for k in self.deaths if self.given.kind == "excess" else ():
            index = np.concatenate(
                [s.indices for s in design.slots_of([k]) if s.block.predictors == (k,)]
                or [np.arange(0)]
            )
            intercept = [i for i in index if design.terms[i][1] == "(Intercept)"]
            columns = timeline.closing_columns()
            excess = design.predict(
                [k],
                design.matrices([k], columns, len(timeline.observations)),
                record.theta[:, None],
                len(timeline.observations),
            )
            small = np.quantile(excess.ravel() - self.log_rate(columns), 0.9) < np.log(0.05)
            if small and (record.posterior.variances[intercept] > _NO_EXCESS**2).any():
                none.append(k)
                unidentified = np.setdiff1d(unidentified, index)
        learnt = {"no excess": np.array(none, dtype=float), "deaths": self._deaths(timeline.sample)}
        if (table := self.life_table) and table._year:
            years = timeline.sample.columns[YEAR] + timeline.sample.rows.time / table._per_year
            learnt["years"] = np.floor([years.min(), years.max()])
        return replace(record, learnt=record.learnt | learnt, unidentified=unidentified)

    def merged(self, records: list[Record]) -> Record:
        learnt = {"deaths": np.sum([x.learnt["deaths"] for x in records], axis=0)}
        if years := [x.learnt["years"] for x in records if "years" in x.learnt]:
            learnt["years"] = np.array([np.min(years), np.max(years)])
        return replace(records[0], learnt=records[0].learnt | learnt)

    def facts(self, record: Record) -> list[tuple[str, str]]:
        how = "give the excess over it" if self.given.kind == "excess" else "multiply it"
        facts = [
            (
                "Background",
                f"{self.given.table!r}; the formulas of moves into {self.given.into} {how}",
            )
        ]
        if (counts := record.learnt.get("deaths")) is not None:
            facts.append(
                (
                    "Deaths",
                    f"{counts[0]:,.0f} seen, and {counts[1]:,.1f} expected from the background",
                )
            )
        if table := self.life_table:
            (first, last), years = table._table.years[[0, -1]], record.learnt.get("years")
            if years is not None:
                text = f"the data run from {years[0]:g} to {years[1]:g}; "
                text += f"any year past the table's last uses {last:g}"
                facts.append(
                    (
                        "Note",
                        text + f", and any before its first {first:g}" * bool(years[0] < first),
                    )
                )
        if len(none := record.learnt["no excess"]):
            labels = ", ".join(record.design.specification.predictors[int(k)] for k in none)
            facts.append(
                (
                    "Note",
                    f"the excess on {labels} is near zero, so its coefficients mean little; "
                    "kind='ratio' allows rates below the population's",
                )
            )
        return facts

    def solver(self, specification: Specification, solver: Solver) -> Solver:
        return solver if self.life_table is None else Ageing(self.life_table, self.changes, solver)

    def to_plain(self) -> dict[str, Any]:
        table = self.life_table._to_plain() if self.life_table else self.given.table
        return {"table": table, "into": self.given.into, "how": self.given.kind, "time": self.time}

    @classmethod
    def from_plain(cls, specification: Specification, plain: dict[str, Any]) -> Any:
        table = (
            plain["table"]
            if isinstance(plain["table"], str)
            else LifeTable._from_plain(plain["table"])
        )
        component: Any = cls.of(specification, Background(table, plain["into"], plain["how"]))
        return replace(component, time=plain["time"])


def _given_time(table: LifeTable, entry: Floats) -> Floats:
    """When a fixed age or year held: at the time that the table names, or else at entry."""
    return (
        np.full(len(entry), table._measured_at) if isinstance(table._measured_at, float) else entry
    )
