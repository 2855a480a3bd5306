"""`LateEntry`, the component."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymsmgam import say
from pymsmgam._types import Bools, Ints, Label
from pymsmgam.components.entry.arguments import Entry
from pymsmgam.components.entry.likelihood import GivenEntry
from pymsmgam.data.rounding import slack
from pymsmgam.data.rows import UNKNOWN, Flag
from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design
from pymsmgam.design.roles import HasOrigin
from pymsmgam.design.specification import Component, Site, Specification
from pymsmgam.errors import DataError, ModelError
from pymsmgam.likelihood.building import Build, Builder, BuildsLikelihood
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics import across
from pymsmgam.record.contents import Record
from pymsmgam.record.roles import Reports

_ALIVE = "(alive at entry)"


@dataclass(frozen=True)
class LateEntry(Component, HasOrigin, BuildsLikelihood, Reports):
    name, site, preset, remembers = "entry", Site.ENTRY, "accurate", True

    given: Entry

    @classmethod
    def of(cls, given: object) -> "LateEntry | None":
        if given is not None and not isinstance(given, Entry):
            raise ModelError(
                f"entry takes {say.call('Entry', origin=...)}, not {say.value(given)}."
            )
        return None if given is None else cls(given)

    @property
    def origin(self) -> float:
        return self.given.origin

    @property
    def first_state(self) -> Label | None:
        return self.given.state

    def check(self, specification: Specification) -> None:
        if specification.hidden and self.given.state is not None:
            raise ModelError(
                f"In a hidden model, {say.either('initial', 'initprobs')}= gives the state at the "
                "origin of entry=."
            )
        if self.given.state in specification.absorbing:
            raise ModelError(
                f"{say.function('Entry')} names {self.given.state!r}, which no one ever leaves."
            )
        if specification.duration in specification.variables:
            raise ModelError(
                "entry= cannot be combined with duration=, or with check_markov: the stay on a "
                "first row is then known, and not free to have begun at any time since the origin."
            )
        if any(component.name == "visits" for component in specification.components):
            raise ModelError(
                "entry= cannot be combined with visits=, or with check_visits: the visits before "
                "entry, which set the clock of the next, are not known."
            )

    def likelihood(self, build: Build, options: Builder) -> Build:
        def conditional(design: Design, timeline: Timeline) -> PanelLikelihood:
            specification, rows = design.specification, timeline.sample.rows
            if not across.anywhere((late := self._late(timeline.sample)).any()):
                return build(design, timeline)
            if not options.continuous:
                raise ModelError(
                    "entry= needs grid='exact', as the rates must be followed from the origin."
                )
            sample, source, is_data = self._from_origin(specification, timeline.sample, late)
            whole = Timeline.of(specification, sample, None)
            closed_by = np.zeros(len(rows), dtype=np.intp)
            of_data = np.flatnonzero(is_data[whole.closing_row])
            closed_by[source[whole.closing_row[of_data]]] = of_data
            inner = build(design, whole)
            owner = rows.number[source[sample.rows.first]].astype(np.intp)
            arrays = timeline.observations, inner.emitted, inner.coordinates
            return GivenEntry(*arrays, inner, owner, closed_by[timeline.closing_row])

        return conditional

    def _late(self, sample: Sample) -> Bools:
        """The first rows of the persons who enter after the origin."""
        rows, rounding = sample.rows, slack(sample.rows.time, self.origin)
        if (early := rows.time < self.origin - rounding).any():
            raise DataError(
                f"There are rows before the origin of entry=, {self.origin:g}, for "
                f"{rows.named(early)}. Give an origin no later than {rows.time.min():g}."
            )
        return rows.enrolment & (rows.time > self.origin + rounding)

    def _from_origin(
        self, specification: Specification, sample: Sample, late: Bools
    ) -> tuple[Sample, Ints, Bools]:
        """With a row at the origin for each late subject, and then their shadows.

        Also gives the row that each new row copies, and whether it is that very row.
        """
        rows, shadowed = sample.rows, np.flatnonzero(late)
        source = np.r_[np.arange(len(rows)).repeat(1 + late), shadowed.repeat(2)]
        is_shadow = np.arange(len(source)) >= len(source) - 2 * len(shadowed)
        at_origin = np.zeros(len(source), dtype=bool)
        at_origin[np.flatnonzero(late[source])[::2]] = True
        at_entry = np.roll(at_origin, 1)

        # A hidden model explains the first row, so a shadow shows only that it is alive.
        living = tuple(s for s in specification.states if s not in specification.final)
        first = specification.states[int(specification.initial.possible.argmax())]
        labels = tuple(dict.fromkeys([*rows.labels, first, _ALIVE]))
        new = rows.take(source)
        silent = at_origin | (at_entry & is_shadow & specification.hidden)
        state = np.where(silent | (at_entry & new.has_state({UNKNOWN})), len(labels) - 1, new.state)
        if not specification.hidden:
            state[at_origin] = labels.index(first)
        shadow_number = np.cumsum(at_origin & is_shadow) - 1
        new = replace(
            new,
            time=np.where(at_origin, self.origin, new.time),
            subject=np.where(is_shadow, len(rows.subjects) + shadow_number, new.subject),
            subjects=(*rows.subjects, *(rows.subjects[k] for k in rows.subject[late])),
            person=np.where(is_shadow, len(rows.persons) + shadow_number, new.person),
            state=state,
            labels=labels,
            exact=new.exact & ~at_origin & ~at_entry,
            known=new.known | silent,
            measured=np.where(silent[:, None], np.nan, new.measured),
            flags=np.where(at_origin | at_entry, Flag.UNWATCHED, new.flags).astype(np.uint8),
        )
        censored = sample.censored | {_ALIVE: living}
        whole = replace(sample, rows=new, columns=sample.at(source, new.time), censored=censored)
        return whole, source, ~at_origin & ~is_shadow

    def facts(self, record: Record) -> list[tuple[str, str]]:
        text = (
            f"conditional on survival from {record.design.time} = "
            f"{self.origin:g}, where the unseen "
            "effects and first states have the distribution that is reported"
        )
        return [("Entry", text)]

    def to_plain(self) -> dict[str, Any]:
        return {"origin": self.origin, "state": self.given.state}

    @classmethod
    def from_plain(cls, specification: Specification, plain: dict[str, Any]) -> "LateEntry":
        return cls(Entry(plain["origin"], plain["state"]))
