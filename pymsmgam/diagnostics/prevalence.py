"""Observed against expected prevalence."""

import numpy as np
import pandas as pd

from pymsmgam._types import Floats, Ints, Times
from pymsmgam.data.columns import column_of, numbers
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rounding import snapped
from pymsmgam.data.rows import Rows
from pymsmgam.data.suspicions import keeps_only_changes
from pymsmgam.diagnostics.groups import Groups
from pymsmgam.errors import DataError, DataWarning, warn
from pymsmgam.numerics.graph import push
from pymsmgam.prediction.batch import readings
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.histories import occupancy
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.quantities import checked_times


def prevalence(
    context: Context,
    data: PanelData,
    groups: Groups,
    times: Times | None,
    follow_up: float | str | None,
) -> pd.DataFrame:
    rows = context.sample.rows
    if times is None:
        times = np.linspace(rows.time.min(), rows.time.max(), 11)
    when = np.unique(checked_times(times, "times"))
    if keeps_only_changes(rows):
        warn(
            "These rows keep only the visits around each change, so the state last seen lags the "
            "true one, and even a correct model shows a gap here. Use check_incidence.",
            DataWarning,
        )
    return groups.apart(context, lambda group: _table(group, data, when, follow_up))


def _table(
    context: Context, data: PanelData, times: Floats, follow_up: float | str | None
) -> pd.DataFrame:
    record, notes = context.record, Notes()
    specification = record.design.specification
    rows = (context := context.aligned(times)).sample.rows
    state, latest = _observed_states(context), latest_rows(rows, times)
    dead = ~specification.graph.absorbing @ state[:, rows.last] < 1e-9
    until = np.where(
        dead,
        np.maximum(snapped(_follow_up(context, data, follow_up), times), rows.time[rows.last]),
        rows.time[rows.last],
    )
    weight = ((latest >= 0) & (times[:, None] <= until)) * rows.weight[rows.first]

    probabilities = occupancy(context, times, until, notes)
    columns = {name: values[latest.ravel()] for name, values in context.sample.columns.items()}
    read = push(probabilities.reshape(len(probabilities), -1), readings(record, columns, notes))
    probabilities = np.where(rows.known[latest], probabilities, read.reshape(probabilities.shape))
    notes.give()
    size = len(specification.states)
    table = pd.DataFrame(
        {
            "time": np.repeat(times, size),
            "state": pd.Index(specification.states)[np.tile(np.arange(size), len(times))],
            "total": np.repeat(weight.sum(axis=1), size),
            "observed": np.einsum("jtn,tn->tj", state[:, latest], weight).ravel(),
            "expected": np.einsum("jtn,tn->tj", probabilities, weight).ravel(),
        }
    )
    shares = {f"{name}_share": table[name] / table["total"] for name in ("observed", "expected")}
    return table.assign(**shares)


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
