"""Simulating a new cohort from a fit."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._runtime import random_generator
from pymsmgam._types import Floats, Ints, Label, Seed, Shares, VisitTimes
from pymsmgam.data.columns import Variable
from pymsmgam.data.panel import RECURRED
from pymsmgam.data.rows import UNKNOWN
from pymsmgam.design.roles import Measures
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError, ModelError
from pymsmgam.prediction.at import At, Population
from pymsmgam.prediction.batch import checked_matrices, exp_rates
from pymsmgam.prediction.new_groups import NewGroup
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.profiles import Profiles
from pymsmgam.prediction.starting import announced_start
from pymsmgam.record.contents import Record
from pymsmgam.simulation.attendance import Seeker
from pymsmgam.simulation.cohort import cohort_size, signal_columns, starting_states
from pymsmgam.simulation.schedule import Schedule, draw
from pymsmgam.simulation.simulator import Legs, follow


@dataclass
class Simulated:
    """Rows with their true states, to which each component adds what it observes."""

    record: Record
    state: Ints
    reading: Ints  # in the state column
    columns: dict[str, Floats]
    rng: np.random.Generator
    added: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        record: Record,
        state: Ints,
        columns: dict[str, Floats],
        predictors: Callable[[range], Floats],
        rng: np.random.Generator,
    ) -> "Simulated":
        rows = cls(record, state, state, columns, rng)
        for component, which in record.design.specification.numbered(DrawsRows).items():
            component.draw_rows(rows, partial(predictors, which))
        return rows

    def show_truth(self) -> None:
        states = pd.Index(self.record.design.specification.states)
        self.added[f"true_{self.record.totals.state}"] = states[self.state]


@dataclass(frozen=True)
class Followed:
    """Subjects who are being simulated."""

    columns: Callable[[Floats, Ints], dict[str, Floats]]  # at some times, of some subjects
    predictors: Callable[[dict[str, Floats], Ints, range], Floats]  # with their own effects
    rng: np.random.Generator

    def seeker(self, record: Record) -> Seeker | None:
        component = record.design.specification.find(DrawsVisits)
        return None if component is None else component.seeker(record, self)


# The roles of components in a simulation. ``predictors`` gives theirs: (predictors, rows).


class DrawsSubjects(ABC):
    @abstractmethod
    def draw_subjects(
        self,
        record: Record,
        predictors: Callable[[], Floats],
        given: Mapping[str, Floats],
        rng: np.random.Generator,
    ) -> tuple[Floats | float, dict[str, Floats]]:
        """Offsets (predictors, subjects) for new subjects, and their latent values."""


class DrawsVisits(ABC):
    @abstractmethod
    def seeker(self, record: Record, cohort: Followed) -> Seeker:
        """What simulates the visits that subjects seek."""


class DrawsRows(ABC):
    @abstractmethod
    def draw_rows(self, rows: Simulated, predictors: Callable[[], Floats]) -> None:
        """Add what it observes to simulated rows."""


def drawn_subjects(
    record: Record,
    first: dict[str, Floats],
    predictors: Callable[[range], Floats],
    rng: np.random.Generator,
) -> tuple[Floats, dict[str, Floats]]:
    """`DrawsSubjects.draw_subjects`, for all components. ``first`` has the subjects' first rows."""
    latent: dict[str, Floats] = {}
    specification = record.design.specification
    offsets = np.zeros((len(specification.predictors), len(first[record.design.time])))
    for component, which in specification.numbered(DrawsSubjects).items():
        added, values = component.draw_subjects(record, partial(predictors, which), first, rng)
        offsets, latent = offsets + added, latent | values
    return offsets, latent


def require_entry_at_origin(specification: Specification, entered: Floats, what: str) -> None:
    if specification.origin is not None and not np.allclose(entered, specification.origin):
        raise ModelError(
            f"{what} cannot draw subjects who enter after the origin of entry=. Simulate a cohort "
            f"with a first visit at {specification.origin:g}, and keep the rows after each "
            "survivor's entry; or check the fit with prevalence and kaplan_meier."
        )


def simulate(
    record: Record,
    n: int | None,
    visits: VisitTimes,
    covariates: At,
    initial: Shares | Sequence[Label],
    exact_times: bool,
    rng: Seed,
    group: NewGroup,
) -> pd.DataFrame:
    design, totals, notes = record.design, record.totals, Notes()
    specification, generator = design.specification, random_generator(rng)
    if isinstance(covariates, Population):
        raise DataError(
            f"Give covariates as a {say.either('DataFrame', 'data frame')} with a row for each "
            "subject."
        )
    needed = specification.inputs(design.covariates(range(len(specification.predictors))))
    needed = [name for name in needed if name not in (design.time, *specification.derived_from)]
    counts = [name for c in specification.having(Measures) for name in c.needed_to_simulate]
    variables = {name: Variable(name, "number") for name in counts} | design.variables
    needed = list(dict.fromkeys([*needed, *counts]))
    profiles = Profiles.of(
        replace(design, variables=variables), covariates, needed, "covariates", group.stand_ins
    )
    schedule = Schedule.of(
        visits, cohort_size(n, profiles.count if profiles.count > 1 else None), exact_times
    )
    count = int(schedule.subject[-1]) + 1
    entered = schedule.time[schedule.first]
    require_entry_at_origin(specification, entered, "simulate")
    profiles = profiles.take(np.arange(count) % profiles.count).rising(totals.rising, entered)
    profiles.note_doubts(totals.ageing, notes)
    profiles = profiles.at_start(entered)

    coefficients, effects = group.for_subjects(count, generator)

    def predictors(columns: dict[str, Floats], who: Ints, which: range) -> Floats:
        every = design.with_summands(which)
        matrices = checked_matrices(design, design.bases_of(every), columns, notes)
        values = design.predict(every, matrices, coefficients, len(who))
        values = np.einsum("knd,dn->kn", values, effects[:, who])
        return design.summed(which, values + offsets[list(every)][:, who])

    def rates(time: Floats, who: Ints, _state: Ints, stay: Floats) -> Floats:
        return exp_rates(
            predictors(profiles.columns(time, who) | {design.stay: stay}, who, design.rates)
        )

    first = profiles.columns(entered, np.arange(count))
    offsets = np.zeros((len(specification.predictors), count))
    offsets, latent = drawn_subjects(
        record, first, partial(predictors, first, np.arange(count)), generator
    )
    if initial is None and (usual := announced_start(record)) is not None:
        start = draw(usual[:, None].repeat(count, axis=1), generator)
    elif initial is None:
        logits = predictors(first, np.arange(count), design.initial)
        start = draw(specification.initial.probabilities(logits), generator)
    else:
        start = starting_states(specification, initial, count, generator)
    dated = [
        *(s for s in totals.exact_death if s in specification.states),
        *totals.scheme.get("exact_entry", ()),
    ]
    legs, stay = Legs.whole(schedule), profiles.values.get(design.stay)
    seeker = Followed(profiles.columns, predictors, generator).seeker(record)
    recorded = follow(
        specification, rates, schedule, legs, start, dated, generator, stay, seeker=seeker
    )
    columns = profiles.columns(recorded.time, recorded.subject)
    rows = Simulated.of(
        record, recorded.state, columns, partial(predictors, columns, recorded.subject), generator
    )
    result: dict[str, Any] = {totals.subject: recorded.subject + 1, design.time: recorded.time}
    result[totals.state] = recorded_as(record)[
        np.where(recorded.reading < 0, rows.reading, recorded.reading)
    ]
    named = {key: name for key, name in totals.scheme.items() if isinstance(name, str)}
    sought = named.get("initiated", "initiated") if seeker else None
    result |= signal_columns(specification, recorded, named.get("recurred", RECURRED), sought)
    result |= rows.added | {f"true_{name}": x[recorded.subject] for name, x in latent.items()}
    if UNKNOWN in dict(totals.censored):
        del result[totals.state]
    notes.give()
    shown = [name for name in needed if name not in {*result, *group.stand_ins, design.stay}]
    return pd.DataFrame(result | {name: variables[name].labels(columns[name]) for name in shown})


def recorded_as(record: Record) -> pd.Index:
    """With outcomes, each state gets the label that most often covered it in the data."""
    specification, totals = record.design.specification, record.totals
    if not specification.measured:
        return pd.Index(specification.states)
    counts: Counter[Label] = Counter()
    for _, label, count in totals.moves:
        counts[label] += count
    return pd.Index(
        max(
            [state, *(code for code, members in totals.censored if state in members)],
            key=counts.__getitem__,
        )
        if state not in specification.final
        else state
        for state in specification.states
    )
