"""Kaplan-Meier with delayed entry, beside the survival that the fit implies for the same people."""

import numpy as np
import pandas as pd
from scipy import special

from pymsmgam._types import Bools, Floats
from pymsmgam.errors import DataWarning, ModelError, warn
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.histories import occupancy
from pymsmgam.prediction.notes import Notes

_STEPS, _THINNING = 100, 5


def product_limit(entry: Floats, end: Floats, event: Bools, weight: Floats) -> tuple[Floats, ...]:
    """Event times, and at each the number at risk, the survival and Greenwood's sum."""
    times, index = np.unique(end[event], return_inverse=True)
    events = np.bincount(index, weight[event], len(times)).astype(float)
    at_risk = weight_before(entry, weight, times) - weight_before(end, weight, times)
    at_risk = np.maximum(at_risk, events)
    with np.errstate(divide="ignore"):
        greenwood = np.cumsum(events / (at_risk * (at_risk - events)))
    return times, at_risk, np.cumprod(1 - events / at_risk), greenwood


def weight_before(values: Floats, weight: Floats, times: Floats) -> Floats:
    order = np.argsort(values)
    return np.r_[0, np.cumsum(weight[order])][np.searchsorted(values[order], times)]


def kaplan_meier(context: Context, level: float) -> pd.DataFrame:
    context = context.aligned()
    rows, observations = context.sample.rows, context.timeline.observations
    if not observations.graph.absorbing.any():
        raise ModelError("The model has no absorbing state, so there is no survival to check.")
    entry, end, weight = rows.time[rows.first], rows.time[rows.last], rows.weight[rows.first]
    died = (~observations.graph.absorbing @ observations.sets)[rows.state[rows.last]] == 0
    if (died & ~(rows.exact | rows.has_state(context.sample.exact_death))[rows.last]).any():
        warn(
            "Some deaths are known only to lie between two rows. Kaplan-Meier takes the later "
            "time, so it overstates survival.",
            DataWarning,
        )
    # A death on the day of entry still counts as at risk.
    events, _, survival, greenwood = product_limit(
        np.where(end == entry, np.nextafter(entry, -np.inf), entry), end, died, weight
    )
    grid = np.linspace(entry.min(), end.max(), _STEPS + 1)
    times = np.union1d(grid, events)
    passed = np.searchsorted(events, times, side="right")
    survival, greenwood = np.r_[1, survival][passed], np.r_[0, greenwood][passed]
    with np.errstate(all="ignore"):  # limits on the log-log scale; none once survival is zero
        power = np.exp(special.ndtri((1 + level) / 2) * np.sqrt(greenwood) / np.log(survival))
        lower, upper = survival ** (1 / power), survival**power
    entered = weight_before(entry, weight, np.nextafter(times, np.inf))
    if context.record.design.stay:  # the work grows with its square
        grid = grid[::_THINNING]
    return pd.DataFrame(
        {
            "time": times,
            "at_risk": entered - weight_before(end, weight, times),
            "kaplan_meier": survival,
            "lower": lower,
            "upper": upper,
            "fitted": np.exp(-np.interp(times, grid, _cumulative_hazard(context, grid))),
        }
    )


def _cumulative_hazard(context: Context, grid: Floats) -> Floats:
    """In each step, the mean death rate expected of those at risk, given only that they live."""
    rows, notes = context.sample.rows, Notes()
    entry, end = rows.time[rows.first], rows.time[rows.last]
    probabilities = occupancy(context, grid, grid[np.searchsorted(grid, end)], notes)
    notes.give()
    alive = np.maximum(
        probabilities[~context.timeline.observations.graph.absorbing].sum(axis=0), 1e-300
    )
    begin = np.maximum(grid[:-1, None], entry)
    exposure = np.maximum(np.minimum(grid[1:, None], end) - begin, 0) * rows.weight[rows.first]
    rate = -np.diff(np.log(alive), axis=0) / np.where(exposure > 0, grid[1:, None] - begin, np.inf)
    mean = (rate * exposure).sum(axis=1) / np.maximum(exposure.sum(axis=1), 1e-300)
    return np.r_[0, np.cumsum(mean * np.diff(grid))]
