"""Predicted curves over time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Floats, Label, Shares, Times
from pymsmgam.components.stay.formulas import semi_markov
from pymsmgam.data.panel import PanelData
from pymsmgam.errors import DataError, ModelError
from pymsmgam.plot import _style
from pymsmgam.plot._style import Panels
from pymsmgam.prediction.at import At, frame_of, with_default
from pymsmgam.prediction.intervals import Options
from pymsmgam.prediction.new_groups import Terms
from pymsmgam.prediction.quantities import checked_times
from pymsmgam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 121
_OWN_COLUMNS = {"from_state", "to_state", "time", "estimate", "lower", "upper", "se", "p_value"}


def time_grid(fit: Fit, start: float | None, end: float | None, points: int = 61) -> Floats:
    low, high = fit._record.design.ranges[fit._record.design.time]
    return np.linspace(low if start is None else start, high if end is None else end, points)


def by_profile(table: pd.DataFrame, rows_each: int) -> list[tuple[str, pd.DataFrame]]:
    """Split a prediction into its profiles, each named by the covariates that tell them apart."""
    covariates = table.drop(columns=list(_OWN_COLUMNS), errors="ignore").iloc[::rows_each]
    varying = covariates.loc[:, covariates.astype(str).nunique() > 1]
    parts = []
    for first in range(0, len(table), rows_each):
        values = {name: column.iloc[first // rows_each] for name, column in varying.items()}
        name = ", ".join(
            f"{n} = {v:g}" if isinstance(v, float) else f"{n} = {v}" for n, v in values.items()
        )
        parts.append((name, table.iloc[first : first + rows_each]))
    return parts


def axis_name(name: str, options: Options) -> str:
    return (
        name
        if options.get("versus") is None
        else f"{options.get('contrast', 'difference')} in {name}"
    )


def intensities(
    fit: Fit | Sequence[Fit] | Mapping[str, Fit],
    at: At = None,
    *,
    times: Times | None = None,
    log: bool = False,
    rug: bool = True,
    data: PanelData | None = None,
    axes: "Panels | Sequence[Axes] | None" = None,
    **options: Unpack[Options],
) -> Panels:
    """Plot each transition's intensity, with bands and a rug.

    A band that is very wide where data are sparse runs off the top, rather than flattening the
    curve.

    Parameters
    ----------
    fit : Fit, or a list or dict of them
        Several are overlaid, and named by the dict's keys.
    at : dict, DataFrame or Population, optional
        Several profiles are overlaid.
    times : array, optional
        By default, those at which subjects were at risk of each transition.
    log : bool, default False
        Use a logarithmic scale.
    rug : bool, default True
        Mark the times at which subjects were seen in each transition's starting state, or,
        where moves are timed, made that move.
    data : PanelData, optional
        For the rug of a loaded fit.
    axes : array of Axes, optional
        One for each transition.
    **options
        As in `Fit.intensities`; ``versus`` with ``contrast="ratio"`` plots hazard ratios.

    Returns
    -------
    array of Axes
    """
    fits = _named(fit)
    first = next(iter(fits.values()))
    given = times is not None
    times = (
        np.sort(checked_times(times, "times")) if given else time_grid(first, None, None, _POINTS)
    )
    span = (times[0], times[-1])
    if not given and any(
        one._record.settings.cuts is not None or one._record.settings.continuous
        for one in fits.values()
    ):
        times[0] += (times[1] - times[0]) / 10  # a fit on a grid may have a term like log(time)
    curves = []
    for name, one in fits.items():
        table = _curves(one, times, _known_part(at, one, fits), options, cut=not given)
        profiles = by_profile(table, len(times) * len(one.transitions))
        curves += [(", ".join(filter(None, (name, profile))), part) for profile, part in profiles]
    pairs = list(dict.fromkeys(pair for one in fits.values() for pair in one.transitions))
    axes = _style.panels(len(pairs), axes)
    rows = first._context(data).sample.rows if rug and first._has_rows(data) else None
    for ax, (start, end) in zip(axes, pairs, strict=False):
        shown = [t[(t["from_state"] == start) & (t["to_state"] == end)] for _, t in curves]
        for place, ((name, _), table) in enumerate(zip(curves, shown, strict=True)):
            if len(table):
                _style.band(ax, times, table, place, _style.literal(name))
        scale(ax, shown, log, options)
        ax.set_xlim(span)
        if rows is not None:
            leaving = np.roll(rows.has_state({start}), 1) & rows.has_state({end})
            observations = rows.time[
                (leaving & rows.exact & ~rows.first)
                | (rows.has_state({start}) & ~rows.last & ~np.roll(rows.exact, -1))
            ]
            _style.rug(ax, observations[(observations >= span[0]) & (observations <= span[1])])
        _style.label(
            ax,
            _style.time_name(first),
            axis_name("intensity", options),
            _style.arrow(first, start, end) + _stay_shown(fits, at, start),
        )
    if len(curves) > 1:
        axes[0].legend(frameon=False, fontsize="small")
    return axes


def with_stay(fit: Fit, at: At) -> At:
    """Intensities are shown at the start of a stay, or soon after if they are infinite there."""
    design = fit._record.design
    if not design.may_be_singular(()):
        return at
    return with_default(at, design.stay, float(f"{design.ranges[design.stay][1] / 10:.1g}"))


def _curves(fit: Fit, times: Floats, at: At, options: Options, cut: bool) -> pd.DataFrame:
    """With ``cut``, a curve is missing where no one was at risk of its transition."""
    record, at = fit._record, with_stay(fit, at)
    if not cut or record.at_risk is None:
        return fit.intensities(times, at, **options)
    table = Fit(replace(record, at_risk=None), None).intensities(times, at, **options)
    low, high = np.resize(record.at_risk, (len(table), 2)).T
    step = times[-1] - times[-2]
    table.loc[~table["time"].between(low - step, high + step), ["estimate", "lower", "upper"]] = (
        np.nan
    )
    return table


def _stay_shown(fits: dict[str, Fit], at: At, state: Label) -> str:
    fit = next(iter(fits.values()))
    specification, name = fit._record.design.specification, fit._record.design.stay
    if (
        state not in specification.states
        or not semi_markov(specification)[specification.states.index(state)]
    ):
        return ""
    stays = frame_of(
        fit._record.design, with_default(with_stay(fit, _known_part(at, fit, fits)), name, 0.0)
    )[name]
    plain = stays.nunique() == 1 and not callable(stays.iloc[0])
    return _style.literal(f", {name} = {stays.iloc[0]:g}") if plain else ""


def scale(ax: "Axes", tables: list[pd.DataFrame], log: bool, options: Options) -> None:
    curves = (
        pd.concat(tables).dropna(subset="estimate")[["estimate", "lower", "upper"]].to_numpy().T
    )
    compared, ratio = options.get("versus") is not None, options.get("contrast") == "ratio"
    if compared:
        ax.axhline(float(ratio), color="0.5", linewidth=0.8)
    if compared and not ratio:
        low, high = _style.limits(*curves)
        ax.set_ylim(min(low, 0) - 0.05 * (high - low), max(high, 0) + 0.05 * (high - low))
    elif log:
        estimate, lower, upper = np.log(np.maximum(curves, 1e-300))
        low, high = _style.limits(estimate, lower, upper, logs=True)
        ax.set(yscale="log", ylim=(np.exp(low - 0.1), np.exp(high + 0.1)))
        _style.plain_log_ticks(ax.yaxis, np.exp(high - low))
    else:
        top = max(_style.positive_limit(tables), 1.1 * ratio)
        ax.set_ylim(-1.5 * _style.RUG_HEIGHT * top, top)  # the rug lies below zero


def _named(fit: object) -> dict[str, Fit]:
    if isinstance(fit, Fit):
        return {"": fit}
    if isinstance(fit, list | tuple):
        fit = {f"fit {place}": one for place, one in enumerate(fit, 1)}
    if not isinstance(fit, Mapping) or not fit or not all(isinstance(f, Fit) for f in fit.values()):
        raise ModelError(
            f"Give a fit, a list of fits, or a {say.either('dict', 'list')} of them by name."
        )
    return {str(name): one for name, one in fit.items()}


def _known_part(at: At, fit: Fit, fits: dict[str, Fit]) -> At:
    """Leave out of a profile the covariates that only the other fits use."""
    if not isinstance(at, Mapping):
        return at
    others = {name for other in fits.values() for name in other._record.design.variables}
    return {n: v for n, v in at.items() if n in fit._record.design.variables or n not in others}


def transition_probabilities(
    fit: Fit,
    start: float | None = None,
    end: float | None = None,
    at: At = None,
    *,
    axes: "Panels | Sequence[Axes] | None" = None,
    **options: Unpack[Options],
) -> Panels:
    """Plot the probability of each state over time, with a panel for each living starting state.

    Parameters
    ----------
    fit : Fit
    start, end : float, optional
        By default, the range of the data.
    at : dict, DataFrame or Population, optional
        Several profiles are overlaid, with a colour for each state and dashes for each profile.
    axes : array of Axes, optional
    **options
        As in `Fit.transition_probabilities`.

    Returns
    -------
    array of Axes
    """
    times = time_grid(fit, start, end)
    states = fit.states
    graph = fit._record.design.specification.graph
    table = fit.transition_probabilities(times[0], times, at, **options)
    profiles = by_profile(table, len(times) * len(states) ** 2)
    living = np.flatnonzero(~graph.absorbing)
    axes = _style.panels(len(living), axes, (5.0 if profiles[1:] else 3.8, 3.2))
    for ax, i in zip(axes, living, strict=False):
        for j, (k, (profile, part)) in product(np.flatnonzero(graph.reach[i]), enumerate(profiles)):
            cell = part[(part["from_state"] == states[i]) & (part["to_state"] == states[j])]
            name = ", ".join(filter(None, (_style.state_name(fit, states[j]), profile)))
            _style.band(ax, times, cell, int(j), _style.literal(name), k if profiles[1:] else None)
        title = _style.literal(f"From {_style.state_name(fit, states[i])} at {times[0]:g}")
        _style.label(ax, _style.time_name(fit), axis_name("probability", options), title)
        if options.get("versus") is None:
            ax.set_ylim(0, 1)
        ax.legend(
            title="state",
            frameon=False,
            fontsize="small",
            title_fontsize="small",
            loc="center left",
            bbox_to_anchor=(1, 0.5),
        )
    return axes


def occupancy(
    fit: Fit,
    start: float | None = None,
    end: float | None = None,
    at: At = None,
    *,
    initial: Shares = None,
    exclude: Terms = None,
    marginal: Terms = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the share of a cohort in each state over time, stacked.

    Parameters
    ----------
    fit : Fit
    start, end : float, optional
        By default, the range of the data.
    at : dict or Population, optional
        One profile.
    initial, exclude, marginal
        As in `Fit.occupancy`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    times, states = time_grid(fit, start, end), fit.states
    table = fit.occupancy(
        times[0], times, at, initial=initial, exclude=exclude, marginal=marginal, draws=0
    )
    _require_one(table, len(times) * len(states))
    ax = _style.panel(ax)
    ax.stackplot(
        times,
        table["estimate"].to_numpy().reshape(len(times), -1).T,
        labels=[_style.literal(_style.state_name(fit, state)) for state in states],
        colors=[_style.colour(place) for place in range(len(states))],
        edgecolor="white",
        linewidth=0.6,
    )
    ax.set(xlim=(times[0], times[-1]), ylim=(0, 1))
    title = _style.literal(
        f"From {_style.state_name(fit, table['initial'].iloc[0])} at {times[0]:g}"
    )
    _style.label(ax, _style.time_name(fit), "share of cohort", title)
    ax.legend(
        title="state", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True
    )
    return ax


def _require_one(table: pd.DataFrame, rows: int) -> None:
    if len(table) != rows:
        raise DataError(
            f"This plot takes one profile, or a {say.function('Population')} to average over."
        )
