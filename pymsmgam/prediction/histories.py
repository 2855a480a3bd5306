"""What a fit expects of the subjects in some data, at times when nothing was seen.

Rows that say nothing of the state are added at those times, and the likelihood decodes them. So
these predictions serve any kind of model.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pymsmgam._types import Bools, Floats, Ints, Times
from pymsmgam.data.columns import changes, distinct_rows
from pymsmgam.data.rows import UNKNOWN
from pymsmgam.data.sample import Sample
from pymsmgam.errors import DataError, DataWarning
from pymsmgam.prediction.batch import at_estimate
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.quantities import checked_times
from pymsmgam.record.contents import Record

_TOLERANCE = 1e-4  # change from halving the mesh; the error left is a sixteenth of it
_ROWS_AT_ONCE = 20_000


def forecast(context: Context, ahead: Times, notes: Notes) -> pd.DataFrame:
    record, rows = context.record, context.sample.rows
    specification, ahead = record.design.specification, checked_times(ahead, "ahead")
    if (ahead < 0).any():
        raise DataError("ahead counts from each subject's last row, so it cannot be negative.")
    _require_own_values(context, rows.last & ~rows.has_state(specification.final))
    last = np.flatnonzero(rows.last).repeat(len(ahead))
    time = rows.time[last] + np.resize(ahead, len(last))
    probabilities = _at(record, context.sample, np.ones(len(rows), bool), rows.number[last], time)
    subjects = pd.Index(rows.subjects)[rows.subject[last]]
    table = pd.DataFrame({"subject": subjects, "ahead": np.resize(ahead, len(last)), "time": time})
    for state, values in zip(specification.states, probabilities, strict=True):
        table[f"p_{state}"] = values
    if (living := ~rows.has_state(specification.final)[last]).any():
        columns = context.sample.at(last[living], time[living])
        at_estimate(record, record.design.rates, columns, notes)  # for its notes of extrapolation
        for component, which in specification.each.items():
            predictors = partial(at_estimate, record, which, columns, notes)
            for name, values in component.forecast(probabilities[:, living], predictors).items():
                table.loc[living, name] = values
                for covariate in record.design.covariates(which):
                    table.loc[context.sample.lacking(covariate)[last], name] = np.nan
    return table


def occupancy(context: Context, times: Floats, until: Floats, notes: Notes) -> Floats:
    """State probabilities (states, times, subjects), from each entry until a time of its own.

    Outside that span they stay at the starting ones. Of the later rows only the covariates count.
    """
    design, sample, rows = context.record.design, context.sample, context.sample.rows
    for name in design.covariates(design.rates):
        if (lacking := sample.lacking(name)).any():
            notes.add(
                name,
                f"The column {name!r} is never given for {rows.named(lacking)}. The fit did not "
                "need "
                "it there, but their expected states do, so another subject's value stands in.",
                DataWarning,
            )
    columns = [
        values for name, values in sample.columns.items() if name not in (design.time, design.stay)
    ]
    kept = rows.first | (changes(rows.number, *columns) & ~rows.last)
    # Subjects whose covariates never change need one prediction for each kind of first row.
    alone = np.where(np.bincount(rows.number, kept) > 1, np.arange(len(until)), -1)
    keys = [x[rows.first] * 1.0 for x in (rows.time, rows.state, rows.first_stay, *columns)]
    chosen, twin = distinct_rows([alone, *keys], len(until))
    longest = np.full(len(chosen), -np.inf)
    np.maximum.at(longest, twin, until)
    shown = rows.first & (not design.specification.hidden)
    entry, start = rows.time[rows.first], context.starting()
    stop, who = np.nonzero((times[:, None] > entry[chosen]) & (times[:, None] <= longest))
    reached = np.zeros((len(start), len(times), len(chosen)))
    if len(who):
        reached[:, stop, who] = _at(
            context.record, sample.take(kept), shown[kept], chosen[who], times[stop]
        )
        latest = sample.at(np.flatnonzero(rows.first)[chosen[who[-1:]]], times[stop[-1:]])
        at_estimate(context.record, design.rates, latest, notes)  # for its notes of extrapolation
    within = (times[:, None] > entry) & (times[:, None] <= until)
    return np.where(within, reached[:, :, twin], start[:, None])


def _at(record: Record, sample: Sample, shown: Bools, subject: Ints, time: Floats) -> Floats:
    """(states, times), for subjects by number, given what the ``shown`` rows say."""
    rows, states = sample.rows, record.design.specification.states
    record = replace(record, settings=replace(record.settings, continuous=True, cuts=None))
    # Complex numbers sort by their real part first.
    wanted, given = subject + 1j * time, rows.number + 1j * rows.time
    added = np.setdiff1d(wanted, given)
    order = np.argsort(keys := np.r_[given, added], kind="stable")
    source = np.r_[np.arange(len(rows)), np.searchsorted(given, added) - 1][order]
    keys, blank = keys[order], (order >= len(rows)) | ~shown[source]
    extended = replace(
        sample,
        rows=replace(rows.take(source), time=keys.imag).blanked(blank),
        columns=sample.at(source, keys.imag),
        censored=sample.censored | {UNKNOWN: states},
    )
    probabilities, number = np.empty((len(states), len(keys))), extended.rows.number
    batch = (np.flatnonzero(extended.rows.first) // _ROWS_AT_ONCE)[number]
    needed = np.isin(number, subject)
    for some in (needed & (batch == value) for value in np.unique(batch[needed])):
        probabilities[:, some] = Context(record, extended.take(some)).decoded(_TOLERANCE)[0]
    return probabilities[:, np.searchsorted(keys, wanted, side="right") - 1]


def _require_own_values(context: Context, living: Bools) -> None:
    """A value that the likelihood never needed may matter to the future."""
    design, sample = context.record.design, context.sample
    graph, states = (
        design.specification.graph,
        context.timeline.observations.sets[:, sample.rows.state] > 0,
    )
    for component in design.specification.components:
        states = component.true_states(states, sample.rows)
    for edge in design.rates:
        for name in design.covariates([edge]):
            if (
                lacking := sample.lacking(name)
                & living
                & (graph.reach[:, graph.source[edge]] @ states)
            ).any():
                raise DataError(
                    f"The forecast needs {name!r}, which is never given for "
                    f"{sample.rows.named(lacking)}. Give it on their last row."
                )
