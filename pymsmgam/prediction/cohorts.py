"""Simulating a new cohort from a fit."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymsmgam._runtime import random_generator
from pymsmgam._types import Floats, Ints, Label, Seed, Shares, Visits
from pymsmgam.data.columns import Variable
from pymsmgam.data.rows import UNKNOWN
from pymsmgam.errors import DataError
from pymsmgam.prediction.batch import checked_matrices, exp_rates
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.profiles import At, Population, Profiles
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


def initial_chances(record: Record, columns: dict[str, Floats], notes: Notes) -> Floats:
    """Of shape (states, rows), for a hidden model."""
    initial = record.design.specification.initial_distribution
    assert initial is not None
    return initial.chances(at_estimate(record, record.design.initial, columns, notes))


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
    counts = [own.trials for _, own in specification.outcomes if isinstance(own.trials, str)]
    variables = {name: Variable(name, "number") for name in counts} | design.variables
    needed = list(dict.fromkeys([*needed, *counts]))
    profiles = Profiles.of(replace(design, variables=variables), covariates, needed, "covariates")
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
        first = profiles.columns(schedule.time[schedule.first], np.arange(count))
        start = draw(initial_chances(record, first, notes), generator)
    else:
        start = starting_states(specification, initial, count, generator)
    deaths = [state for state in account.exact_death if state in specification.states]
    stay = profiles.values[design.stay] if specification.clocked.any() else None
    seen = follow(specification, rates, schedule, start, deaths, TOLERANCE, generator, stay)
    columns, labels = profiles.columns(seen.time, seen.subject), pd.Index(specification.states)
    result = {
        account.subject: seen.subject + 1,
        design.time: seen.time,
        account.state: _recorded_as(record)[misread(record, seen.state, columns, notes, generator)],
    }
    if specification.initial_distribution is not None:
        result[f"true_{account.state}"] = labels[seen.state]
    result |= _measurements(record, seen.state, columns, notes, generator)
    if UNKNOWN in dict(account.censored):
        del result[account.state]
    notes.give()
    return pd.DataFrame(
        result
        | {
            name: variables[name].labels(columns[name])
            for name in needed
            if name not in result and name != design.stay
        }
    )


def _recorded_as(record: Record) -> pd.Index:
    """With outcomes, each state gets the label that most often covered it in the data."""
    specification, account = record.design.specification, record.account
    if not specification.outcomes:
        return pd.Index(specification.states)
    counts: Counter[Label] = Counter()
    for _, label, count in account.moves:
        counts[label] += count
    return pd.Index(
        max(
            [state, *(code for code, own in account.censored if state in own)],
            key=counts.__getitem__,
        )
        if state not in specification.final
        else state
        for state in specification.states
    )


def _measurements(
    record: Record, state: Ints, columns: dict[str, Floats], notes: Notes, rng: np.random.Generator
) -> dict[str, pd.Series]:
    specification, found = record.design.specification, {}
    each = specification.outcomes, specification.outcome_models, specification.outcome_predictors
    for (name, outcome), model, which in zip(*each, strict=True):
        own = np.flatnonzero(np.isin(state, model.states))
        trials = (
            columns[outcome.trials]
            if isinstance(outcome.trials, str)
            else np.full(len(state), outcome.trials or 1)
        )
        predictors = at_estimate(record, which, columns, notes)[:, own]
        place = np.searchsorted(model.states, state[own])
        values = model.sample(predictors, place, trials[own], rng.random(len(own)))
        drawn = (
            pd.Index(outcome.categories)[values.astype(np.intp)] if outcome.categories else values
        )
        found[name] = pd.Series(drawn, index=own).reindex(range(len(state)))
    return found
