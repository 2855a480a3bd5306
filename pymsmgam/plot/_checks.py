"""The fit beside the data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np

from pymsmgam._types import Label, Pair, Times
from pymsmgam.data.panel import PanelData
from pymsmgam.plot import _style
from pymsmgam.plot._curves import axis_name, by_profile, time_grid
from pymsmgam.plot._style import Panels
from pymsmgam.prediction.at import At
from pymsmgam.prediction.intervals import Options, require_options
from pymsmgam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def prevalence(
    fit: Fit,
    times: Times | None = None,
    *,
    follow_up: float | str | None = None,
    data: PanelData | None = None,
    axes: "Panels | Sequence[Axes] | None" = None,
) -> Panels:
    """Plot observed against expected prevalence, with a panel for each state.

    Parameters
    ----------
    fit : Fit
    times, follow_up, data
        As in `Fit.prevalence`.
    axes : array of Axes, optional

    Returns
    -------
    array of Axes
    """
    table = fit.prevalence(times, follow_up=follow_up, data=data)
    axes = _style.panels(len(fit.states), axes)
    for ax, state in zip(axes, fit.states, strict=False):
        own = table[table["state"] == state]
        ax.plot(own["time"], own["expected_share"], color=_style.colour(0), label="expected")
        ax.plot(
            own["time"],
            own["observed_share"],
            "o",
            color="black",
            ms=3.5,
            label="observed",
            clip_on=False,
        )
        ax.set_ylim(0, 1)
        _style.label(
            ax,
            _style.time_name(fit),
            "prevalence",
            _style.literal(f"State {_style.state_name(fit, state)}"),
        )
    axes[0].legend(frameon=False, fontsize="small")
    return axes


def incidence(
    fit: Fit,
    periods: int | Times = 5,
    *,
    on: Sequence[Pair] | None = None,
    level: float = 0.95,
    data: PanelData | None = None,
    axes: "Panels | Sequence[Axes] | None" = None,
) -> Panels:
    """Plot each transition's observed rate by period, with limits, against the fitted one.

    Parameters
    ----------
    fit : Fit
    periods, on, level, data
        As in `Fit.check_incidence`.
    axes : array of Axes, optional

    Returns
    -------
    array of Axes
    """
    table = fit.check_incidence(periods, on=on, level=level, data=data)
    transitions = list(table.groupby(["from_state", "to_state"], sort=False))
    axes = _style.panels(len(transitions), axes)
    for ax, (pair, own) in zip(axes, transitions, strict=False):
        low, high = own["period_start"], own["period_end"]
        ax.hlines(own["fitted"], low, high, color=_style.colour(0), linewidth=2, label="fitted")
        ax.vlines((low + high) / 2, own["lower"], own["upper"], color="black", linewidth=1)
        ax.plot((low + high) / 2, own["observed"], "o", color="black", ms=3.5, label="observed")
        highest = own[["fitted", "observed"]].to_numpy().max()
        ax.set_ylim(0, 1.05 * np.fmax(highest, np.fmin(own["upper"].max(), 2 * highest)))
        _style.label(ax, _style.time_name(fit), "rate", _style.arrow(fit, *pair))
    axes[0].legend(frameon=False, fontsize="small", loc="upper left")
    return axes


def aalen_johansen(
    fit: Fit, start: float | None = None, *, data: PanelData | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot the Aalen-Johansen state probabilities as steps, and the fitted ones dashed.

    Parameters
    ----------
    fit : Fit
    start, data
        As in `Fit.aalen_johansen`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    table, ax = fit.aalen_johansen(start, data=data), _style.panel(ax, (5.6, 3.6))
    for place, state in enumerate(fit.states):
        own, colour = table[table["state"] == state], _style.colour(place)
        name = _style.literal(_style.state_name(fit, state))
        ax.step(own["time"], own["aalen_johansen"], where="post", color=colour, lw=1, label=name)
        ax.plot(own["time"], own["fitted"], color=colour, linestyle="--")
    ax.plot([], [], color="0.3", linestyle="--", label="fitted")
    ax.set(xlim=(table["time"].min(), table["time"].max()), ylim=(0, 1.02))
    _style.label(ax, _style.time_name(fit), "probability of each state")
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def survival(
    fit: Fit,
    start: float | None = None,
    end: float | None = None,
    at: At = None,
    *,
    from_state: Label = None,
    data: PanelData | None = None,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Plot fitted survival against Kaplan-Meier or, given ``at`` or ``start``, as predicted.

    Parameters
    ----------
    fit : Fit
    start, end : float, optional
        By default, the range of the data.
    at : dict, DataFrame or Population, optional
        Several profiles are overlaid.
    from_state : label, optional
        The state at ``start``; by default the first living one.
    data : PanelData, optional
        For Kaplan-Meier, as in `Fit.kaplan_meier`.
    ax : Axes, optional
    **options
        As in `Fit.survival`.

    Returns
    -------
    Axes
    """
    require_options("survival", options)
    times, specification = time_grid(fit, start, end), fit._record.design.specification
    if at is None and start is None and from_state is None:
        table = fit.kaplan_meier(level=options.get("level", 0.95), data=data)
        ax = _style.panel(ax)
        time, limits = table["time"], (table["lower"], table["upper"])
        ax.fill_between(time, *limits, step="post", color="0.5", alpha=0.2, linewidth=0)
        ax.step(
            time, table["kaplan_meier"], where="post", color="black", lw=1, label="Kaplan-Meier"
        )
        ax.plot(time, table["fitted"], color=_style.colour(1), linestyle="--", label="fitted")
    else:
        table = fit.survival(times[0], times, at, **options)
        state = table["from_state"].iloc[0] if from_state is None else from_state
        table = table[table["from_state"] == fit.states[specification.place(state, "from_state")]]
        ax = _style.panel(ax)
        for place, (name, own) in enumerate(by_profile(table, len(times))):
            _style.band(ax, times, own, place, _style.literal(name) or None)
    ax.set_xlim(times[0], times[-1])
    if options.get("versus") is None:
        ax.set_ylim(0, 1.02)
    _style.label(ax, _style.time_name(fit), axis_name("survival", options))
    if ax.get_legend_handles_labels()[1]:
        ax.legend(frameon=False)
    return ax
