"""Kaplan-Meier with delayed entry, beside the survival that the fit implies for the same people."""

import numpy as np
import pandas as pd
from scipy import special

from pymsmgam._types import Bools, Floats
from pymsmgam.errors import DataWarning, ModelError, warn
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import Frequencies, extent
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.histories import occupancy
from pymsmgam.prediction.notes import Notes

_STEPS, _THINNING = 100, 5


def product_limit(entry: Floats, end: Floats, event: Bools, weight: Floats) -> tuple[Floats, ...]:
    """Event times, and at each the number at risk, the survival and Greenwood's sum."""
    times, end = at_event_times(end, event)
    events = np.bincount(np.searchsorted(times, end[event]), weight[event], len(times))
    at_risk = weight_before(entry, weight, times) - weight_before(end, weight, times)
    events, at_risk = across.total((events.astype(float), at_risk))
    at_risk = np.maximum(at_risk, events)
    with np.errstate(divide="ignore"):
        greenwood = np.cumsum(events / (at_risk * (at_risk - events)))
    return times, at_risk, np.cumprod(1 - events / at_risk, dtype=float), greenwood


def at_event_times(end: Floats, event: Bools) -> tuple[Floats, Floats]:
    """The distinct times of events, and the ends with each event at the next of those.

    That moves none, unless shards have more times than they may send.
    """
    times, end = Frequencies.of(end[event]).values, end.copy()
    end[event] = times[np.searchsorted(times, end[event])]
    return times, end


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
    before = np.where(end == entry, np.nextafter(entry, -np.inf), entry)
    (events, _, survival, greenwood), (first, last) = across.together(
        lambda: product_limit(before, end, died, weight), lambda: extent(rows.time)
    )
    grid = np.linspace(first, last, _STEPS + 1)
    times = np.union1d(grid, events)
    passed = np.searchsorted(events, times, side="right")
    survival, greenwood = np.r_[1, survival][passed], np.r_[0, greenwood][passed]
    with np.errstate(all="ignore"):  # limits on the log-log scale; none once survival is zero
        power = np.exp(special.ndtri((1 + level) / 2) * np.sqrt(greenwood) / np.log(survival))
        lower, upper = survival ** (1 / power), survival**power
    entered = weight_before(entry, weight, np.nextafter(times, np.inf))
    if context.record.design.stay:  # the work grows with its square
        grid = grid[::_THINNING]
    at_risk, deaths, exposure = across.total(
        lambda: (entered - weight_before(end, weight, times), *_expected_deaths(context, grid))
    )
    hazard = np.r_[0, np.cumsum(deaths / np.maximum(exposure, 1e-300) * np.diff(grid))]
    return pd.DataFrame(
        {
            "time": times,
            "at_risk": at_risk,
            "kaplan_meier": survival,
            "lower": lower,
            "upper": upper,
            "fitted": np.exp(-np.interp(times, grid, hazard)),
        }
    )


def _expected_deaths(context: Context, grid: Floats) -> tuple[Floats, Floats]:
    """In each step: of those at risk, given only that they live; and their time at risk."""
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
    return (rate * exposure).sum(axis=1), exposure.sum(axis=1)
