"""One subject's forecast, and the calibration of many."""

from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pymsmgam._types import Label, Labels, Seed
from pymsmgam.data.panel import PanelData
from pymsmgam.errors import DataError
from pymsmgam.plot import _style
from pymsmgam.plot._style import Panels
from pymsmgam.prediction.intervals import checked_level
from pymsmgam.prediction.new_groups import Terms
from pymsmgam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 21


def forecast(
    fit: Fit,
    subject: Label,
    ahead: float,
    *,
    data: PanelData | None = None,
    draws: int = 200,
    level: float = 0.95,
    rng: Seed = None,
    exclude: Terms = None,
    marginal: Terms = None,
    axes: "Panels | Sequence[Axes] | None" = None,
) -> Panels:
    """Plot one subject's history, and then their forecast with bands.

    Dots are the probabilities of the states at their rows. Each numeric outcome has a panel, with
    its mean and the range that a future measurement falls in at ``level``.

    Parameters
    ----------
    fit : Fit
    subject : label
    ahead : float
        How far past their last row.
    data, draws, level, rng, exclude, marginal
        As in `Fit.forecast`.
    axes : array of Axes, optional
        One for the states, and one for each numeric outcome.

    Returns
    -------
    array of Axes
    """
    one = copy(fit._panel(data))
    if subject not in one._rows.subjects:
        raise DataError(f"The data have no subject {subject!r}.")
    one._rows = one._rows.take(one._rows.subject == one._rows.subjects.index(subject))
    fit, measured = Fit(fit._record, one), fit._record.design.specification.measured
    times, tails = np.linspace(0, ahead, _POINTS), [(1 - level) / 2, (1 + level) / 2]
    group: dict[str, Any] = {"exclude": exclude, "marginal": marginal}
    past, future = (
        fit.decode(**group),
        fit.forecast(times, quantiles=tails if measured and not marginal else None, **group),
    )
    bands = fit.forecast(times, draws=draws, level=level, rng=rng, **group) if draws else None
    outcomes = [name for name in measured if f"mean_{name}" in future]
    axes = _style.panels(1 + len(outcomes), axes, (4.8, 3.4))
    for place, state in enumerate(fit.states):
        curve = pd.DataFrame({"estimate": future[f"p_{state}"], "lower": np.nan, "upper": np.nan})
        curve = curve if bands is None else bands[bands["state"] == state]
        _style.band(
            axes[0],
            future["time"].to_numpy(),
            curve,
            place,
            _style.literal(f"state {_style.state_name(fit, state)}"),
        )
        axes[0].plot(past["time"], past[f"p_{state}"], "o", color=_style.colour(place), ms=3.5)
    axes[0].legend(frameon=False, fontsize="small")
    for ax, name in zip(axes[1:], outcomes, strict=False):
        lower, upper = (future.get(f"q{tail:g}_{name}", np.nan) for tail in tails)
        curve = pd.DataFrame({"estimate": future[f"mean_{name}"], "lower": lower, "upper": upper})
        _style.band(ax, future["time"].to_numpy(), curve, 0)
        ax.plot(one.frame[one._time], one.frame[name], "o", color="0.2", ms=3)
    for ax, name in zip(axes, ["probability", *outcomes], strict=False):
        ax.axvline(future["time"][0], color="0.6", linewidth=0.8)
        ax.margins(x=0.02)
        _style.label(ax, _style.time_name(fit), name, _style.literal(f"subject {subject}"))
    return axes


def calibration(
    fit: Fit,
    data: PanelData | None = None,
    *,
    horizon: float,
    landmark: float | None = None,
    groups: int = 5,
    level: float = 0.95,
    exclude: Terms = None,
    marginal: Terms = None,
    ax: "Axes | None" = None,
    cause: Labels = None,
) -> "Axes":
    """Plot the observed risk of absorption against the predicted, in groups of predicted risk.

    The observed risk is weighted for censoring, with Wilson's limits at the effective size.

    Parameters
    ----------
    fit : Fit
    data : PanelData, optional
    horizon, landmark : float
        One of each, as in `Fit.score`.
    groups : int, default 5
        Of about equal size; fewer if many risks are equal.
    level : float, default 0.95
    exclude, marginal : str or list of str, optional
    ax : Axes, optional
    cause : label or list of labels, optional
        As in `Fit.score`.

    Returns
    -------
    Axes
    """
    scoring, forecasts = fit._assessed(data, landmark, horizon, exclude, marginal, cause)
    if forecasts.shape[1] != 2:
        raise DataError("calibration takes one landmark and one horizon.")
    landmark, weight = scoring.landmarks.times[0], scoring.fates["weight"].to_numpy()
    at_risk, case, weights = scoring.outcomes(landmark, horizon, weight)
    if not weights.any():
        raise DataError(f"No one at risk at {landmark:g} is followed for {horizon:g} more.")
    risk, z = forecasts[at_risk, 1].round(9), special.ndtri((1 + checked_level(level)) / 2)
    group = np.searchsorted(np.quantile(risk, np.arange(1, groups) / groups), risk)
    ax, top = _style.panel(ax, (4, 4)), 0.0
    for members in (group == k for k in np.unique(group[weights > 0])):
        w = weights[members]
        p, n, x = (
            w @ case[members] / w.sum(),
            w.sum() ** 2 / (w @ w),
            np.average(risk[members], weights=weight[at_risk][members]),
        )
        ends = (
            p
            + z * z / (2 * n)
            + z * np.sqrt(p * (1 - p) / n + (z / (2 * n)) ** 2) * np.array([-1, 1])
        ) / (1 + z * z / n)
        ax.plot([x, x], ends, color=_style.colour(0), linewidth=1)
        ax.plot(x, p, "o", color=_style.colour(0))
        top = max(top, ends[1], float(x))
    ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8, linestyle="--")
    ax.set(xlim=(0, 1.05 * top), ylim=(0, 1.05 * top))
    _style.label(ax, "predicted risk", "observed risk", f"within {horizon:g}, from {landmark:g}")
    return ax
