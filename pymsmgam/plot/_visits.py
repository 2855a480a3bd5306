"""The rates at which subjects seek visits."""

from typing import TYPE_CHECKING, Unpack

import numpy as np

from pymsmgam._types import Times
from pymsmgam.components.visits.component import SEEN, SINCE
from pymsmgam.errors import DataError
from pymsmgam.plot import _style
from pymsmgam.plot._curves import time_grid
from pymsmgam.prediction.at import At, Population, frame_of, with_default
from pymsmgam.prediction.intervals import Options
from pymsmgam.prediction.quantities import checked_times
from pymsmgam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def visit_rates(
    fit: Fit,
    at: At = None,
    *,
    times: Times | None = None,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Plot the visit rate in each living state, with bands.

    If the rates depend on ``since_visit`` and ``at`` lacks it, it is the horizontal axis.

    Parameters
    ----------
    fit : Fit
    at : dict or DataFrame, optional
        One profile. ``last_seen`` is its first level unless given.
    times : array, optional
        By default, across the data; or their middle, against ``since_visit``.
    ax : Axes, optional
    **options
        As in `Fit.visit_rates`.

    Returns
    -------
    Axes
    """
    design = fit._record.design
    if SEEN in design.variables:
        at = with_default(at, SEEN, design.variables[SEEN].levels[0])
    if len(frame := frame_of(design, at)) > 1 and not isinstance(at, Population):
        raise DataError("visit_rates plots one profile. Call it for each, with ax=.")
    if SINCE in design.variables and SINCE not in frame and not isinstance(at, Population):
        name, x = SINCE, np.linspace(*design.ranges[SINCE], 101)[1:]
        when = (
            np.mean(design.ranges[design.time])
            if times is None
            else checked_times(times, "times")[0]
        )
        table = fit.visit_rates(
            float(when), frame.iloc[[0] * len(x)].assign(**{SINCE: x}), **options
        )
    else:
        name, x = (
            design.time,
            time_grid(fit, None, None) if times is None else checked_times(times, "times"),
        )
        table = fit.visit_rates(
            x, with_default(at, SINCE, 0) if SINCE in design.variables else at, **options
        )
    ax = _style.panel(ax)
    for place, (state, curve) in enumerate(table.groupby("state", sort=False)):
        _style.band(
            ax, x, curve, place, _style.literal(f"in state {_style.state_name(fit, state)}")
        )
    ax.set_ylim(0, _style.positive_limit([table]))
    _style.label(ax, name, "visit rate")
    ax.legend(frameon=False)
    return ax
