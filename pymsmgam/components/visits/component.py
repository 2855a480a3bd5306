"""`VisitProcess`: a Markov-modulated Poisson process (Lange and others, 2015, Biometrics 71:90).

With L the diagonal matrix of visit rates, probabilities move by Q - L between rows. A visit that
was sought multiplies them by L, and any other row by nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Ints, Label, Times
from pymsmgam.components.visits.arguments import Visits
from pymsmgam.data.columns import Variable, changes
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Flag, Rows, Signal
from pymsmgam.data.sample import Sample
from pymsmgam.design.arguments import as_pairs, from_pairs
from pymsmgam.design.blocks import Block, plain_formula, shared_formula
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
from pymsmgam.likelihood.building import Build, Builder, BuildsLikelihood
from pymsmgam.likelihood.meshing import CutsMesh
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.sampling import absorbed
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import Frequencies
from pymsmgam.prediction.batch import exp_rates
from pymsmgam.prediction.cohorts import DrawsVisits, Followed, Simulated, recorded_as
from pymsmgam.prediction.quantities import Quantity, at_rows, by_row
from pymsmgam.record.contents import Record
from pymsmgam.record.roles import Reports
from pymsmgam.simulation.attendance import Seeker

SINCE, SEEN = "since_visit", "last_seen"
_FIRST_CUTS = np.array([0.1, 0.35, 1.0, 2.5, 6.0])  # in median gaps


@dataclass(frozen=True)
class VisitProcess(
    Component,
    AddsRates,
    ReadsData,
    DerivesVariables,
    CutsMesh,
    BuildsLikelihood,
    Reports,
    DrawsVisits,
):
    name, site, preset = "visits", Site.RATE, "accurate"
    remedy = "Share terms between the states' visit rates, or hold their ratio fixed."

    visits: Visits

    @classmethod
    def of(cls, specification: Specification, given: object) -> "VisitProcess | None":
        if given is None:
            return None
        return cls(given if isinstance(given, Visits) else Visits(given))  # type: ignore[arg-type]

    @property
    def derived_from(self) -> dict[str, tuple[str, ...]]:
        return {SINCE: (), SEEN: ()}

    def edges(self, specification: Specification) -> list[tuple[int, int]]:
        return [(i, i) for i in np.flatnonzero(~specification.graph.absorbing).tolist()]

    def predictors(self, specification: Specification) -> list[str]:
        return [f"visits in {state}" for state in living(specification)]

    def blocks(self, specification: Specification, which: range) -> list[Block]:
        number = dict(zip(living(specification), which, strict=True))
        (first, *others), ratio, formulas = number, self.visits.ratio or {}, self.visits.formula
        free = [state for state in number if state not in ratio]
        if set(ratio) - set(others):
            raise ModelError(
                f"ratio names {listing(ratio)}, but takes the living states after {first!r}: "
                f"{listing(others)}."
            )
        if isinstance(formulas, str):
            formulas = dict.fromkeys(free, formulas)
        if set(formulas) != set(free):
            raise ModelError(
                f"{say.function('Visits')} needs a formula for each of the states "
                f"{listing(free)}, and no other."
            )
        shared = None if self.visits.shared is None else shared_formula(self.visits.shared)
        blocks = []
        for state in free:
            on = (number[state], *(number[x] for x in ratio if state == first))
            formula = plain_formula(formulas[state], bool(shared and shared.intercept))
            blocks.append(Block(f"visits in {state}", formula, on, (1.0,) * len(on)))
        if shared is not None:
            blocks.append(Block("visits", shared, tuple(which), (1.0,) * len(which)))
        return blocks + [
            known_block(f"ratio in {s}", (number[s],), (), partial(_log, x))
            for s, x in ratio.items()
        ]

    def check(self, specification: Specification) -> None:
        which = specification.each[self]
        for block in specification.blocks:
            if block.predictors[0] not in which and {SINCE, SEEN} & set(block.formula.variables):
                raise ModelError(
                    f"With visits=, only its own formulas can use {SINCE} and {SEEN}, and that of "
                    f"{block.label} does."
                )

    def read(self, data: PanelData, warned: bool) -> Rows:
        rows = data._rows
        marks = data._marks(data._initiated, "initiated=")[rows.source]
        if (
            unsure := np.isnan(marks)
            & ~rows.first
            & ~rows.has_state({*data._exact_death, *data._censored})
        ).any():
            raise DataError(
                f"The column {data._initiated!r} is missing for {rows.named(unsure)}. Set it to "
                f"{say.value(True)} or {say.value(False)}."
            )
        return rows.marked(Flag.SOUGHT, marks == 1)

    def settled(self, specification: Specification, data: PanelData) -> Component:
        if not data._initiated:
            raise DataError(
                "visits= needs to know which visits were sought. Pass "
                f"{say.data_argument('initiated')} a boolean column, or {say.value(True)} for all "
                "of them."
            )
        if clash := {SINCE, SEEN} & set(specification.variables) & set(data._frame.columns):
            raise DataError(
                f"The data have a column {listing(clash)}, but visits= works that out itself. "
                "Rename the column."
            )
        return self

    def extend(self, specification: Specification, sample: Sample) -> Sample:
        rows = sample.rows
        moved = sample.dated | (rows.exact & changes(rows.state)) | absorbed(specification, sample)
        # Where every row is marked, one that says only "alive" is still no visit.
        silent = _silent(specification, sample) & rows.flagged(Flag.SOUGHT).all()
        sought = rows.flagged(Flag.SOUGHT) & ~moved & ~silent
        return self.renewed(specification, replace(sample, rows=rows.marked(Flag.SOUGHT, sought)))

    def renewed(self, specification: Specification, sample: Sample) -> Sample:
        rows, columns, variables = sample.rows, dict(sample.columns), dict(sample.variables)
        visit = (
            rows.first
            | (rows.signal > 0)
            | ~(_silent(specification, sample) | absorbed(specification, sample))
        )
        latest = np.maximum.accumulate(np.where(visit, np.arange(len(rows)), 0))
        if SINCE in specification.variables:
            columns[SINCE], variables[SINCE] = (
                rows.time - rows.time[latest],
                Variable(SINCE, "number"),
            )
            sample = replace(sample, rising=tuple({*sample.rising, SINCE}))
        if SEEN in specification.variables:
            seen = pd.Series(
                pd.Categorical.from_codes(rows.state[latest], pd.Index(rows.labels)), name=SEEN
            )
            if SEEN not in variables:
                variables[SEEN] = Variable.learn(seen[~rows.last].cat.remove_unused_categories())[0]
            if len(levels := variables[SEEN].levels) < 2:
                raise ModelError(f"{SEEN} is always {levels[0]!r} in these data. Leave it out.")
            columns[SEEN] = variables[SEEN].read(seen.where(~rows.last | seen.isin(levels)))
            columns[SEEN] = np.nan_to_num(columns[SEEN])
        return replace(sample, columns=columns, variables=variables)

    def typical(self, sample: Sample) -> dict[str, Floats]:
        """Bases are built on the gaps that end at rows, since a visit resets the clock."""
        return {SINCE: gaps(sample)} if SINCE in sample.columns else {}

    def ranges(self, sample: Sample) -> dict[str, tuple[float, float]]:
        return {name: (0.0, float(x.max())) for name, x in self.typical(sample).items()}

    def cuts(self, timeline: Timeline, bends: bool) -> tuple[Ints, Floats]:
        """A rate may change fast soon after a visit, so the first mesh is cut there."""
        sample, row = timeline.sample, timeline.opening_row
        if SINCE not in sample.columns or not bends:
            return row[:0], np.empty(0)
        visited = sample.rows.time[row] - sample.columns[SINCE][row]
        cuts = visited[:, None] + Frequencies.of(gaps(sample)).median * _FIRST_CUTS
        return np.arange(len(row)).repeat(len(_FIRST_CUTS)), cuts.ravel()

    def check_data(self, design: Design, timeline: Timeline) -> None:
        rows = timeline.sample.rows
        if not across.anywhere((sought := rows.signal == Signal.VISIT).any()):
            raise DataError("No visit is marked as sought. Check initiated=, or leave visits= out.")
        if (cut := sought & rows.last).any():
            warn(
                f"Follow-up ends on a sought visit for {rows.named(cut)}. The time that they then "
                "went without a visit is data too, and without it the visit rates are too high. "
                "Add a row at the end of each one's follow-up, with a code for 'alive' such as "
                f"{say.censoring(99, [1, 2])}.",
                DataWarning,
            )

    def likelihood(self, build: Build, options: Builder) -> Build:
        def continuous(design: Design, timeline: Timeline) -> PanelLikelihood:
            if SINCE in design.variables and not options.continuous:
                raise ModelError(
                    f"Rates that depend on {SINCE} cannot be frozen or put on a grid. Leave "
                    "preset= and grid= out."
                )
            return build(design, timeline)

        return continuous

    def facts(self, record: Record) -> list[tuple[str, str]]:
        first = living(record.design.specification)[0]
        held = "".join(
            f"; in {s} held at {x:g} times that in {first}"
            for s, x in (self.visits.ratio or {}).items()
        )
        return [("Visits", f"sought at a rate that depends on the present state{held}")]

    def seeker(self, record: Record, cohort: Followed) -> Seeker:
        design, specification = record.design, record.design.specification
        which, place = specification.each[self], np.cumsum(~specification.graph.absorbing) - 1
        levels = design.variables[SEEN].levels if SEEN in design.variables else ()
        level = np.array(
            [levels.index(x) if x in levels else 0 for x in recorded_as(record)], float
        )

        def rate(time: Floats, who: Ints, state: Ints, since: Floats, seen: Ints) -> Floats:
            since = np.minimum(since, design.ranges.get(SINCE, (0, np.inf))[1])
            columns = cohort.columns(time, who) | {SINCE: since, SEEN: level[seen]}
            return exp_rates(
                cohort.predictors(columns, who, which)[place[state], np.arange(len(who))]
            )

        def read(time: Floats, who: Ints, state: Ints) -> Ints:
            columns = cohort.columns(time, who)
            predictors = partial(cohort.predictors, columns, who)
            return Simulated.of(record, state, columns, predictors, cohort.rng).reading

        return Seeker(rate, read)

    def to_plain(self) -> dict[str, Any]:
        return {
            name: as_pairs(getattr(self.visits, name)) for name in ("formula", "shared", "ratio")
        }

    @classmethod
    def from_plain(cls, specification: Specification, plain: dict[str, Any]) -> "VisitProcess":
        return cls(Visits(*(from_pairs(plain[name]) for name in ("formula", "shared", "ratio"))))


def living(specification: Specification) -> list[Label]:
    return [state for state in specification.states if state not in specification.absorbing]


def typical_visit(design: Design, which: range) -> dict[str, object]:
    """Values to show, for those of `SINCE` and `SEEN` that some predictors use."""
    used, values = set(design.covariates(which)) & set(design.specification.derived_from), {}
    if SINCE in used:
        values[SINCE] = design.ranges[SINCE][1] / 10
    return values | ({SEEN: design.variables[SEEN].levels[0]} if SEEN in used else {})


def gaps(sample: Sample) -> Floats:
    """For each row, the time since a visit when the next row comes. A last row repeats one."""
    rows = sample.rows
    waited = sample.columns[SINCE] + np.roll(rows.time, -1) - rows.time
    waited = np.where(rows.last, np.roll(waited, 1), waited)
    return np.where(waited > 0, waited, Frequencies.of(waited).median)


def visit_rates(design: Design, times: Times | None) -> Quantity:
    component = design.specification.require(
        VisitProcess, "This model has no visit rates. Add them with visits=."
    )
    which, cells = (
        design.specification.each[component],
        {"state": pd.Index(living(design.specification))},
    )
    return at_rows(
        design,
        "visit rates",
        which,
        times,
        cells,
        lambda batch, at: by_row(batch, which, at, exp_rates),
    )


def _log(ratio: float, _columns: Mapping[str, Floats]) -> float:
    return float(np.log(ratio))


def _silent(specification: Specification, sample: Sample) -> Bools:
    """The rows that say no more than that the subject is alive."""
    rows, states = sample.rows, set(living(specification))
    vague = rows.has_state(
        {code for code, members in sample.censored.items() if states <= set(members)}
    )
    return vague & np.isnan(np.hsplit(rows.measured, 2)[0]).all(axis=1)
