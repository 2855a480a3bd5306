"""Observed against expected prevalence."""

import numpy as np
import pandas as pd

from pymsmgam._types import Floats, Ints, Times
from pymsmgam.checks.context import Context
from pymsmgam.checks.expected import latest_rows, occupancy
from pymsmgam.data.columns import column_of, numbers
from pymsmgam.data.panel import PanelData
from pymsmgam.errors import DataError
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
    dead = specification.graph.absorbing[state[rows.last]]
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
            "observed": np.einsum("tnj,tn->tj", np.eye(size)[state[latest]], weight).ravel(),
            "expected": np.einsum("jtn,tn->tj", chances, weight).ravel(),
        }
    )
    shares = {f"{name}_share": table[name] / table["total"] for name in ("observed", "expected")}
    return table.assign(**shares)


def _observed_states(context: Context) -> Ints:
    """Each row's state as recorded; for a censored row, as decoded."""
    sets = context.timeline.seen.sets[:, context.sample.rows.state]
    censored = sets.sum(axis=0) > 1
    return np.where(censored, context.decoded()[1] if censored.any() else 0, sets.argmax(axis=0))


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
