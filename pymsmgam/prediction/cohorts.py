"""Simulating a new cohort from a fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymsmgam._runtime import random_generator
from pymsmgam._types import Floats, Ints, Label, Seed, Shares, Visits
from pymsmgam.errors import DataError
from pymsmgam.prediction.batch import checked_matrices, exp_rates
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.profiles import At, Population, Profiles
from pymsmgam.prediction.quantities import initial_chances
from pymsmgam.record.contents import Record
from pymsmgam.simulation.cohort import TOLERANCE, cohort_size, follow, starting_states
from pymsmgam.simulation.schedule import Schedule, draw


def at_estimate(record: Record, which: range, columns: dict[str, Floats], notes: Notes) -> Floats:
    """Some linear predictors at the estimate, of shape (predictors, rows)."""
    design = record.design
    matrices = checked_matrices(design, design.parts_of(which), columns, notes)
    return design.predict(which, matrices, record.theta[:, None], len(columns[design.time]))[
        :, :, 0
    ]


def misread(
    record: Record, state: Ints, columns: dict[str, Floats], notes: Notes, rng: np.random.Generator
) -> Ints:
    """True states as the fitted errors would report them."""
    errors = record.design.specification.misclassification
    if errors is None:
        return state
    matrices = errors.matrices(at_estimate(record, record.design.errors, columns, notes))
    return draw(matrices[state, :, np.arange(len(state))].T, rng)


def simulate(
    record: Record,
    n: int | None,
    visits: Visits,
    covariates: At,
    initial: Shares | Sequence[Label],
    exact_times: bool,
    rng: Seed,
) -> pd.DataFrame:
    design, account, notes = record.design, record.account, Notes()
    specification, generator = design.specification, random_generator(rng)
    if isinstance(covariates, Population):
        raise DataError("Give covariates as a DataFrame with a row for each subject.")
    needed = design.covariates(range(len(specification.predictors)))
    profiles = Profiles.of(design, covariates, needed, "covariates")
    profiles.note_held(account.ageing, notes)
    schedule = Schedule.of(
        visits, cohort_size(n, profiles.count if profiles.count > 1 else None), exact_times
    )
    count = int(schedule.subject[-1]) + 1
    profiles = profiles.take(np.arange(count) % profiles.count)

    def rates(time: Floats, who: Ints, _state: Ints, stay: Floats) -> Floats:
        columns = profiles.columns(time, who) | {design.stay: stay}
        return exp_rates(at_estimate(record, design.rates, columns, notes))

    if initial is None and specification.initial_distribution is not None:
        chances = initial_chances(design, record.theta[:, None])[:, 0]
        initial = dict(zip(specification.states, chances, strict=True))
    start = starting_states(specification, initial, count, generator)
    deaths = [state for state in account.exact_death if state in specification.states]
    stay = profiles.values[design.stay] if specification.clocked.any() else None
    seen = follow(specification, rates, schedule, start, deaths, TOLERANCE, generator, stay)
    columns, labels = profiles.columns(seen.time, seen.subject), pd.Index(specification.states)
    result = {
        account.subject: seen.subject + 1,
        design.time: seen.time,
        account.state: labels[misread(record, seen.state, columns, notes, generator)],
    }
    if specification.initial_distribution is not None:
        result[f"true_{account.state}"] = labels[seen.state]
    notes.give()
    return pd.DataFrame(
        result
        | {
            name: design.variables[name].labels(columns[name])
            for name in needed
            if name not in result and name != design.stay
        }
    )
