"""Observed against expected prevalence."""

from typing import Any

import numpy as np
import pandas as pd

from pymsmgam._types import Floats, Ints, Times
from pymsmgam.data.columns import column_of, numbers
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rounding import snapped
from pymsmgam.data.rows import Rows
from pymsmgam.data.suspicions import keeps_only_changes
from pymsmgam.diagnostics.groups import By, apart
from pymsmgam.errors import DataError, DataWarning, warn
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import extent
from pymsmgam.numerics.graph import push
from pymsmgam.prediction.batch import readings
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.histories import occupancy
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.quantities import checked_times
from pymsmgam.prediction.source import Held, Source

LONGEST = "(the longest follow-up)"  # as ``follow_up``: counted from each subject's entry


def prevalence(
    source: Source, by: By, times: Times | None, follow_up: float | str | None
) -> pd.DataFrame:
    (first, last), is_sparse, longest = source.agreed(_overview)
    when = np.unique(
        checked_times(np.linspace(first, last, 11) if times is None else times, "times")
    )
    if is_sparse:
        warn(
            "These rows keep only the visits around each change, so the state last seen lags the "
            "true one, and even a correct model shows a gap here. Use check_incidence.",
            DataWarning,
        )
    states = pd.Index(source.record.design.specification.states)
    cells = {
        "time": when.repeat(len(states)),
        "state": states[np.tile(range(len(states)), len(when))],
    }

    def summed(held: Held) -> Floats:
        return across.total(lambda: _sums(held, when, follow_up, longest))

    def check(group: Source) -> pd.DataFrame:
        sums = dict(zip(("total", "observed", "expected"), group.agreed(summed), strict=True))
        table = pd.DataFrame(cells | sums)
        shares = {f"{x}_share": table[x] / table["total"] for x in ("observed", "expected")}
        return table.assign(**shares)

    return apart(source, by, check)


def _overview(held: Held) -> list[Any]:
    rows = held.sample.rows
    return across.together(
        lambda: extent(rows.time),
        lambda: keeps_only_changes(rows),
        lambda: across.largest((rows.time[rows.last] - rows.time[rows.first]).max()),
    )


def _sums(held: Held, times: Floats, follow_up: float | str | None, longest: float) -> Floats:
    """For each time and state: the total that counts, and the numbers observed and expected."""
    context = held.context
    record, notes = context.record, Notes()
    specification = record.design.specification
    rows = (context := context.aligned(times)).sample.rows
    state, latest = _observed_states(context), latest_rows(rows, times)
    dead = ~specification.graph.absorbing @ state[:, rows.last] < 1e-9
    if isinstance(follow_up, str) and follow_up == LONGEST:
        ends = rows.time[rows.first] + longest
    else:
        ends = _follow_up(context, held.data, follow_up)
    until = np.where(
        dead,
        np.maximum(snapped(ends, times), rows.time[rows.last]),
        rows.time[rows.last],
    )
    weight = ((latest >= 0) & (times[:, None] <= until)) * rows.weight[rows.first]

    probabilities = occupancy(context, times, until, notes)
    columns = {name: values[latest.ravel()] for name, values in context.sample.columns.items()}
    read = push(probabilities.reshape(len(probabilities), -1), readings(record, columns, notes))
    probabilities = np.where(rows.known[latest], probabilities, read.reshape(probabilities.shape))
    notes.give()
    numbers_in = (np.einsum("jtn,tn->tj", x, weight) for x in (state[:, latest], probabilities))
    return np.array([weight.sum(axis=1).repeat(len(state)), *(x.ravel() for x in numbers_in)])


def _observed_states(context: Context) -> Floats:
    """(states, rows): as recorded. A censored row is shared out among its likely states."""
    observations, rows = context.timeline.observations, context.sample.rows
    sets = observations.sets[:, rows.state]
    censored = sets.sum(axis=0) > 1
    if not censored.any():
        return sets
    probabilities = context.decoded()[0]
    covered = readings(context.record, context.sample.columns, Notes()) * sets
    covered /= np.maximum(covered.sum(axis=1, keepdims=True), 1e-300)
    probabilities = np.where(rows.known, probabilities, push(probabilities, covered))
    return np.where(censored, probabilities, sets)


def _follow_up(context: Context, data: PanelData, follow_up: float | str | None) -> Floats:
    rows = context.sample.rows
    if not isinstance(follow_up, str):
        return checked_times(
            np.inf if follow_up is None else [follow_up], "follow_up", endless=True
        )
    ends = numbers(column_of(data._frame, follow_up, "follow_up="))[rows.source]
    ends = np.fmax.reduceat(ends, np.flatnonzero(rows.first))
    if np.isnan(ends).any():
        lacking = np.flatnonzero(rows.first)[np.isnan(ends)]
        raise DataError(f"The column {follow_up!r} is missing for {rows.named(lacking)}.")
    return ends


def latest_rows(rows: Rows, times: Floats) -> Ints:
    """Each subject's last row at or before each time, or -1: of shape (times, subjects)."""
    firsts = np.flatnonzero(rows.first)
    counts = np.array([np.add.reduceat(rows.time <= time, firsts, dtype=np.intp) for time in times])
    return np.where(counts > 0, firsts + counts - 1, -1)
