"""What the fit expects of each subject in the data, from their first row on."""

import numpy as np
import pandas as pd

from pymsmgam._types import Floats, Ints
from pymsmgam.checks.context import Context
from pymsmgam.checks.unseen import chances_at
from pymsmgam.data.columns import changes, distinct_rows
from pymsmgam.data.rows import Rows
from pymsmgam.estimation.likelihoods.observations import Runs, width
from pymsmgam.markov.graph import push
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.cohorts import initial_chances
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.profiles import Profiles
from pymsmgam.prediction.solution import solve

_SEGMENTS_AT_ONCE = 2048


def latest_rows(rows: Rows, times: Floats) -> Ints:
    """Each subject's last row at or before each time, or -1: of shape (times, subjects)."""
    firsts = np.flatnonzero(rows.first)
    counts = np.array([np.add.reduceat(rows.time <= time, firsts, dtype=np.intp) for time in times])
    return np.where(counts > 0, firsts + counts - 1, -1)


def starting_chances(context: Context) -> Floats:
    """(states, subjects): the first row's state, or a hidden model's initial distribution."""
    record, seen = context.record, context.timeline.seen
    chances = seen.sets[:, seen.start[seen.first]]
    if seen.initial is not None:
        first = {
            name: own[context.sample.rows.first] for name, own in context.sample.columns.items()
        }
        chances = initial_chances(record, first, Notes())
    return chances / chances.sum(axis=0)


def occupancy(context: Context, times: Floats, until: Floats, notes: Notes) -> Floats:
    """State probabilities (states, times, subjects), from each entry until a time of its own.

    Outside that span they stay at the starting ones. ``times`` must be increasing. Covariates
    change at the subject's rows, and then hold.
    """
    design, sample, rows = context.record.design, context.sample, context.sample.rows
    names, start = design.covariates(design.rates), starting_chances(context)
    number, entry = np.cumsum(rows.first) - 1, rows.time[rows.first]
    result = np.repeat(start[:, None], len(times), axis=1)
    if design.specification.clocked.any():  # segments cannot be multiplied together
        stop, who = np.nonzero((times[:, None] > entry) & (times[:, None] <= until))
        if len(who):
            result[:, stop, who] = chances_at(context, who, times[stop], blind=True)
        return result
    stops = np.union1d(times, design.breaks)
    stop, who = np.nonzero((stops[:, None] > entry) & (stops[:, None] <= until))
    differs = changes(number, *(sample.columns[name] for name in names))
    moved = np.flatnonzero(rows.first | (differs & ~rows.last & (rows.time < until[number])))

    # The points where a subject's segment ends, in order, each with the row that then holds.
    subject, time = np.r_[number[moved], who], np.r_[rows.time[moved], stops[stop]]
    order = np.lexsort((time, subject))
    subject, time = subject[order], time[order]
    row = np.maximum.accumulate(np.r_[moved, np.zeros(len(who), dtype=np.intp)][order])
    first = changes(subject)
    begin, row = np.where(first, time, np.roll(time, 1)), np.where(first, row, np.roll(row, 1))
    columns = {name: own for name, own in sample.at(row, begin).items() if name in names}
    chosen, index = distinct_rows([begin, time, *columns.values()], len(time))
    origins = {name: begin for name in sample.rising if name in names}
    profiles = Profiles(design, len(time), columns, {}, (), pd.DataFrame(), origins=origins)
    matrices = np.concatenate(
        [
            solve(
                Batch(
                    profiles.take(own),
                    context.record.theta[:, None],
                    notes,
                    (begin[own], (time - begin)[own]),
                ),
                Horizon(0.0, np.ones(1)),
                "probability",
            )[0, :, :, :, 0]
            for own in np.array_split(chosen, -(-len(chosen) // _SEGMENTS_AT_ONCE))
        ],
        axis=2,
    )

    runs = Runs.starting_at(first)
    current, reached = start[:, runs.order], np.empty((len(start), len(time)))
    for step in runs.steps:
        own = runs.members[step]
        current = reached[:, own] = push(current[:, width(step)], matrices[:, :, index[own]])
    wanted = np.isin(time, times)
    result[:, np.searchsorted(times, time[wanted]), subject[wanted]] = reached[:, wanted]
    return result
