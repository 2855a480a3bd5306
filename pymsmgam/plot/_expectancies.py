"""Expectancies by age, and the parts of a difference in them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pymsmgam._types import Times
from pymsmgam.errors import ModelError
from pymsmgam.plot import _style
from pymsmgam.plot._curves import by_profile
from pymsmgam.plot._style import Panels
from pymsmgam.prediction.at import At
from pymsmgam.prediction.mixes import Start
from pymsmgam.prediction.quantities import checked_times
from pymsmgam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 12  # more starts are drawn as areas


def expectancies(
    fit: Fit,
    start: Times,
    end: float = np.inf,
    at: At = None,
    *,
    initial: Start = "observed",
    axes: "Panels | Sequence[Axes] | None" = None,
    **options: Any,
) -> Panels:
    """Plot the expected time in each living state, stacked, against the starting age.

    There is a panel for each profile. The limits shown are those of the total.

    Parameters
    ----------
    fit : Fit
    start, end, at, initial
        As in `Fit.time_in_states`, with one ``end``. The mix is "observed" by default.
    axes : array of Axes, optional
    **options
        As in `Fit.time_in_states`.

    Returns
    -------
    array of Axes
    """
    if initial is None or np.ndim(end) or options.get("versus") is not None:
        raise ModelError("A stack needs a mix as initial=, one end, and no versus=.")
    starts, absorbing = (
        np.unique(checked_times(start, "start")),
        fit._record.design.specification.absorbing,
    )
    estimates: dict[str, Any] = options | {"draws": 0}
    parts = fit.time_in_states(starts, end, at, initial=initial, **estimates)
    parts = parts[~parts["to_state"].isin(absorbing)].drop(columns="start")
    states = list(parts["to_state"].unique())
    totals = fit.life_expectancy(starts, end, at, initial=initial, **options)
    profiles = by_profile(parts, len(starts) * len(states))
    axes = _style.panels(len(profiles), axes, (3.6, 3.2))
    width = 0.75 * (np.diff(starts).min() if len(starts) > 1 else 1.0)
    for place, (ax, (name, table)) in enumerate(zip(axes, profiles, strict=False)):
        heights = table["estimate"].to_numpy().reshape(len(starts), -1).T
        total = totals.iloc[place * len(starts) : (place + 1) * len(starts)]
        for state, top, height in zip(states, heights.cumsum(axis=0), heights, strict=True):
            look: dict[str, Any] = {
                "color": _style.colour(fit.states.index(state)),
                "label": _style.literal(_style.state_name(fit, state)),
            }
            if len(starts) > _MOST_BARS:
                ax.fill_between(starts, top - height, top, linewidth=0, **look)
            else:
                ax.bar(starts, height, width, top - height, **look)
        if len(starts) > _MOST_BARS:
            ax.plot(starts, total[["lower", "upper"]], color="0.2", linestyle=":", linewidth=1)
            ax.set_xmargin(0)
        else:
            ax.vlines(starts, total["lower"], total["upper"], color="0.1", linewidth=1)
            ax.set_xticks(starts)
        highest = np.nanmax(np.fmin(totals[["estimate", "upper"]], 2 * totals["estimate"].max()))
        ax.set_ylim(0, 1.05 * highest)
        _style.label(ax, _style.time_name(fit), "expected time remaining", _style.literal(name))
    axes[0].legend(frameon=False, fontsize="small", reverse=True)
    return axes


def decomposition(
    fit: Fit,
    start: float,
    end: float = np.inf,
    at: At = None,
    *,
    versus: At,
    by: Literal["transition", "age"] = "transition",
    axes: "Panels | Sequence[Axes] | None" = None,
    **options: Any,
) -> Panels:
    """Plot the parts of a difference between two groups, with a panel for each living state.

    Parameters
    ----------
    fit : Fit
    start, end, at, versus, by
        As in `Fit.decompose`, with one start, one end and one pair of profiles.
    axes : array of Axes, optional
    **options
        As in `Fit.decompose`.

    Returns
    -------
    array of Axes
    """
    table = fit.decompose(start, end, at, versus=versus, by=by, **options)
    if table.duplicated(["state", "part"]).any():
        raise ModelError("This plot takes one start, one end, and one profile on each side.")
    names = {label: _style.arrow(fit, *pair) for pair, label in fit.transitions.items()}
    states, count = table["state"].unique(), table["part"].nunique()
    axes = _style.panels(len(states), axes, (4.2, 1.3 + 0.32 * count))
    shown = table[["estimate", "lower", "upper"]].to_numpy()
    low, high = min(np.nanmin(shown), 0), max(np.nanmax(shown), 0)
    for ax, state in zip(axes, states, strict=False):
        own, places = table[table["state"] == state], np.arange(count)
        ax.barh(places, own["estimate"], 0.65, color=_style.colour(fit.states.index(state)))
        ax.hlines(places, own["lower"], own["upper"], color="0.1", linewidth=1)
        ax.axvline(0, color="0.3", linewidth=0.8)
        ax.set_yticks(places, [names.get(part, part) for part in own["part"]])
        ax.set_ylim(count - 0.4, -0.6)
        if 0 < high - low < np.inf:
            ax.set_xlim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        title = f"{_style.state_name(fit, state)}: {own['estimate'].sum():+.2f} in all"
        _style.label(ax, "difference in expected time", "", _style.literal(title))
    return axes
