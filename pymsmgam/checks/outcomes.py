"""What the fit says of each subject's measurements: residuals, and forecasts."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from pymsmgam._runtime import random_generator
from pymsmgam._types import Seed, Times
from pymsmgam.checks.context import Context
from pymsmgam.checks.unseen import chances_at
from pymsmgam.errors import DataError, ModelError
from pymsmgam.estimation.likelihoods.observations import Kind
from pymsmgam.markov.outcomes import Parametric
from pymsmgam.prediction.cohorts import at_estimate
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.quantities import checked_times


def pseudo_residuals(context: Context, rng: Seed) -> pd.DataFrame:
    record, rows, seen = context.record, context.sample.rows, context.timeline.seen
    design, generator, notes = record.design, random_generator(rng), Notes()
    if not design.specification.outcomes:
        raise ModelError("This model has no outcomes. Check it with check_counts or prevalence.")
    columns = context.timeline.closing_columns()
    recorded = np.exp(
        seen.recorded.log_chances(at_estimate(record, design.errors, columns, notes))[0]
    )
    # The floor lets a state that was recorded count, however unlikely it seemed.
    before = np.maximum(context.likelihood.predicted(context.gamma)[0], 1e-200)
    chances = np.where(seen.kind == Kind.EXACT, 1, before) * recorded

    tables, specification = [], design.specification
    each = specification.outcomes, seen.measured, specification.outcome_predictors
    for (name, outcome), measured, which in zip(*each, strict=True):
        own, model = measured.present, measured.model
        values, row = measured.values[own], context.timeline.closing_row[own]
        weights = chances[np.ix_(np.array(model.states), own)]
        predictors = at_estimate(record, which, columns, notes)[:, own]
        below, at, above = (
            (weights * tail).sum(axis=0) / weights.sum(axis=0)
            for tail in model.tails(predictors, values, measured.trials[own])
        )
        share = generator.random(len(own))
        below, above = below + share * at, above + (1 - share) * at
        size = -special.ndtri(np.clip(np.minimum(below, above), 1e-300, 0.5))
        table = {
            "subject": pd.Index(rows.subjects)[rows.subject[row]],
            "time": rows.time[row],
            "outcome": name,
            "value": pd.Index(outcome.categories)[values.astype(np.intp)]
            if outcome.categories
            else values,
            "residual": np.copysign(size, below - above),
        }
        tables.append(pd.DataFrame(table))
    notes.give()
    return pd.concat(tables, ignore_index=True)


def forecast(context: Context, ahead: Times) -> pd.DataFrame:
    record, rows, notes = context.record, context.sample.rows, Notes()
    design, specification, ahead = (
        record.design,
        record.design.specification,
        checked_times(ahead, "ahead"),
    )
    if (ahead < 0).any():
        raise DataError("ahead counts from each subject's last row, so it cannot be negative.")
    last = np.flatnonzero(rows.last).repeat(len(ahead))
    time = rows.time[last] + np.tile(ahead, rows.last.sum())
    continuous = Context(
        replace(record, settings=replace(record.settings, exact=True, edges=None)), context.sample
    )
    chances = chances_at(continuous, (np.cumsum(rows.first) - 1)[last], time, blind=False)

    columns, living = context.sample.at(last, time), ~rows.has_state(specification.final)[last]
    columns = {name: own[living] for name, own in columns.items()}
    if living.any():
        at_estimate(record, design.rates, columns, notes)  # for its notes of extrapolation
    table = pd.DataFrame(
        {
            "subject": pd.Index(rows.subjects)[rows.subject[last]],
            "ahead": np.resize(ahead, len(last)),
            "time": time,
        }
    )
    for state, own in zip(specification.states, chances, strict=True):
        table[f"p_{state}"] = own
    each = specification.outcomes, specification.outcome_models, specification.outcome_predictors
    for (name, outcome), model, which in zip(*each, strict=True):
        if isinstance(model, Parametric) and living.any():
            trials = np.array([1 if isinstance(outcome.trials, str) else outcome.trials or 1])
            own = at_estimate(record, which, columns, notes)
            weights = chances[np.ix_(np.array(model.states), np.flatnonzero(living))]
            means = (weights * model.means(own, trials)).sum(axis=0)
            table.loc[living, f"mean_{name}"] = means / np.maximum(weights.sum(axis=0), 1e-300)
    notes.give()
    return table
