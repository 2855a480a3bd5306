"""Observed against expected prevalence."""

import numpy as np
import pandas as pd

from pymsmgam._types import Floats, Times
from pymsmgam.checks.context import Context
from pymsmgam.checks.expected import latest_rows, occupancy
from pymsmgam.data.columns import column_of, numbers
from pymsmgam.data.panel import PanelData
from pymsmgam.errors import DataError
from pymsmgam.markov.graph import push
from pymsmgam.prediction.cohorts import at_estimate
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.quantities import checked_times


def prevalence(
    context: Context, data: PanelData, times: Times | None, follow_up: float | str | None
) -> pd.DataFrame:
    record, rows, notes = context.record, context.sample.rows, Notes()
    specification = record.design.specification
    if times is None:
        times = np.linspace(rows.time.min(), rows.time.max(), 11)
    times = np.unique(checked_times(times, "times"))
    state, latest = _observed_states(context), latest_rows(rows, times)
    dead = ~specification.graph.absorbing @ state[:, rows.last] < 1e-9
    until = np.where(
        dead,
        np.maximum(_follow_up(context, data, follow_up), rows.time[rows.last]),
        rows.time[rows.last],
    )
    weight = ((latest >= 0) & (times[:, None] <= until)) * rows.weight[rows.first]

    chances = occupancy(context, times, until, notes)
    if specification.misclassification is not None:
        columns = {name: own[latest.ravel()] for name, own in context.sample.columns.items()}
        errors = specification.misclassification.matrices(
            at_estimate(record, record.design.errors, columns, notes)
        )
        errors = errors.reshape(*errors.shape[:2], *latest.shape)
        chances = np.where(rows.known[latest], chances, np.einsum("itn,ijtn->jtn", chances, errors))
    notes.give()
    size = len(specification.states)
    table = pd.DataFrame(
        {
            "time": np.repeat(times, size),
            "state": pd.Index(specification.states)[np.tile(np.arange(size), len(times))],
            "total": np.repeat(weight.sum(axis=1), size),
            "observed": np.einsum("jtn,tn->tj", state[:, latest], weight).ravel(),
            "expected": np.einsum("jtn,tn->tj", chances, weight).ravel(),
        }
    )
    shares = {f"{name}_share": table[name] / table["total"] for name in ("observed", "expected")}
    return table.assign(**shares)


def _observed_states(context: Context) -> Floats:
    """(states, rows): as recorded. A censored row is shared out by its chance of each state."""
    seen, rows = context.timeline.seen, context.sample.rows
    sets = seen.sets[:, rows.state]
    censored = sets.sum(axis=0) > 1
    if not censored.any():
        return sets
    chances, record = context.decoded()[0], context.record
    if seen.misclassification is not None:  # of each reading that the code covers
        logits = at_estimate(record, record.design.errors, context.sample.columns, Notes())
        readings = seen.misclassification.matrices(logits) * sets
        readings /= np.maximum(readings.sum(axis=1, keepdims=True), 1e-300)
        chances = np.where(rows.known, chances, push(chances, readings))
    return np.where(censored, chances, sets)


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
