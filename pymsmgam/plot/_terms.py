"""Plots of a fit's terms."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Floats
from pymsmgam.data.panel import PanelData
from pymsmgam.design import portable
from pymsmgam.design.basis import Basis
from pymsmgam.errors import ModelError
from pymsmgam.plot import _style
from pymsmgam.plot._style import Panels
from pymsmgam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = {1: 100, 2: 40}  # along each variable
_MOST_NAMED_LEVELS = 20
_LABEL_WIDTH = 40  # characters
_WIDEST_RATIO = 1000.0


def _titles(fit: Fit) -> dict[str, str]:
    return {
        label: " → ".join(_style.state_name(fit, x) for x in pair)
        for pair, label in fit.transitions.items()
    }


def smooths(
    fit: Fit,
    *,
    level: float = 0.95,
    rug: bool = True,
    data: PanelData | None = None,
    axes: "Panels | Sequence[Axes] | None" = None,
) -> Panels:
    """Plot each smooth term's contribution to the log intensity.

    A smooth of one variable is a curve, one of two a contour map, and a random effect a point
    for each level. A smooth of more variables is cut through the middle of the others.

    Parameters
    ----------
    fit : Fit
    level : float, default 0.95
    rug : bool, default True
        Mark where the data are.
    data : PanelData, optional
        For the rug of a loaded fit.
    axes : array of Axes, optional
        One for each smooth.

    Returns
    -------
    array of Axes
    """
    slots = fit._record.design.smooths
    if not slots:
        raise ModelError(
            f"This fit has no smooth terms. {say.picture('forest')} shows parametric ones."
        )
    columns = fit._context(data).sample.columns if rug and fit._has_rows(data) else {}
    columns = {name: own for name, own in columns.items() if name != fit._record.design.stay}
    axes = _style.panels(len(slots), axes, (3.6, 3.0))
    for ax, slot in zip(axes, slots, strict=False):
        block, term, basis = slot.block.label, slot.basis.terms[0], slot.basis.without_by()
        table = fit.smooth_curve(
            block, term, points=_POINTS.get(len(basis.variables), 13), level=level
        )
        names = list(table.columns[: len(basis.variables)])
        observations = [
            columns[name] for name in basis.variables if set(basis.variables) <= set(columns)
        ]
        grouped = any(expression["levels"] for expression in basis.expressions)
        if basis.is_random and grouped:
            _levels(ax, table, names)
        elif grouped:
            _curves_by_level(ax, table, names)
        elif len(basis.expressions) == 1 < len(names):
            _curve_of_expression(ax, fit, basis, table, columns)
        elif len(names) == 1:
            _curve(ax, table, names[0], observations)
        else:
            _surface(ax, table, names, observations)
        title = (
            f"{_titles(fit).get(block, block)}: {term}, edf {fit._record.edf[slot.span].sum():.1f}"
        )
        ax.set_title(_style.literal(title), fontsize="medium")
    return axes


def _curve(ax: "Axes", table: pd.DataFrame, name: str, observations: list[Floats]) -> None:
    ax.axhline(0, color="0.7", linewidth=0.6)
    _style.band(ax, table[name], table, 0)
    low, high = _style.limits(table["estimate"], table["lower"], table["upper"], logs=True)
    margin = max(0.08 * (high - low), 0.01)
    ax.set_ylim(low - margin, high + margin)
    if observations:
        _style.rug(ax, observations[0])
    _style.label(ax, name, "effect on log intensity")


def _curve_of_expression(
    ax: "Axes", fit: Fit, basis: Basis, table: pd.DataFrame, columns: dict[str, Floats]
) -> None:
    """A smooth of one function of several variables, over the values that the data reach."""
    (expression,), variables = basis.expressions, fit._record.design.variables

    def values(own: dict[str, Floats]) -> Floats:
        data = {name: variables[name].for_r(own[name]) for name in basis.variables}
        return portable.call("expression_values", column=expression, data=data)

    name, observations = expression["name"][0], [values(columns)] if columns else []
    grid = {n: variables[n].read(table.iloc[:, i]) for i, n in enumerate(basis.variables)}
    table = table.assign(**{name: values(grid)}).sort_values(name)
    if observations:
        table = table[table[name].between(observations[0].min(), observations[0].max())]
    _curve(ax, table, name, observations)


def _curves_by_level(ax: "Axes", table: pd.DataFrame, names: list[str]) -> None:
    along = max(names, key=lambda name: (table[name].dtype == float, table[name].nunique()))
    groups = table.groupby([name for name in names if name != along], observed=True)
    for place, (_, own) in enumerate(groups):
        ax.plot(own[along], own["estimate"], color=_style.colour(place), linewidth=1)
    _style.label(ax, along, "effect on log intensity, for each level")


def _levels(ax: "Axes", table: pd.DataFrame, names: list[str]) -> None:
    slopes = [
        n
        for n in names
        if len(names) > 1 and table[n].nunique() in _POINTS.values() and table[n].dtype == float
    ]
    for name in slopes:  # a random slope is shown per unit
        table = table[table[name] == table[name].iloc[int(table[name].abs().argmax())]]
        table = table.assign(
            **{side: table[side] / table[name] for side in ("estimate", "lower", "upper")}
        )
    factors, place = [name for name in names if name not in slopes], np.arange(len(table))
    ax.axhline(0, color="0.7", linewidth=0.6)
    ax.vlines(place, table["lower"], table["upper"], color=_style.colour(0), linewidth=1)
    ax.plot(place, table["estimate"], "o", color=_style.colour(0), markersize=4)
    if len(table) <= _MOST_NAMED_LEVELS:
        texts = [
            ":".join(f"{x:g}" if isinstance(x, float) else str(x) for x in row)
            for row in table[factors].itertuples(index=False)
        ]
        ax.set_xticks(place, list(map(_style.literal, texts)), rotation=45, ha="right")
    _style.label(
        ax, ":".join(factors), "effect on log intensity" + "".join(f" per {n}" for n in slopes)
    )


def _surface(ax: "Axes", table: pd.DataFrame, names: list[str], observations: list[Floats]) -> None:
    for name in names[2:]:
        table = table[table[name] == table[name].quantile(0.5, interpolation="nearest")]
    grid = table.pivot(index=names[1], columns=names[0], values="estimate")
    # The colours span the surface where it is known best, so wild corners do not wash it out.
    known = table["estimate"][table["se"] <= table["se"].quantile(0.9)]
    reach = max(float(known.abs().max()), 1e-3)
    from matplotlib.ticker import MaxNLocator

    levels = MaxNLocator(12, symmetric=True).tick_values(-reach, reach)
    filled = ax.contourf(
        grid.columns, grid.index, grid, levels=levels, cmap="RdBu_r", extend="both"
    )
    if observations:
        every = len(observations[0]) // 3000 + 1
        ax.plot(
            observations[0][::every],
            observations[1][::every],
            ".",
            color="0.15",
            markersize=1,
            alpha=0.35,
            scalex=False,
            scaley=False,
        )
    ax.figure.colorbar(filled, ax=ax, label="effect on log intensity")
    _style.label(ax, *names[:2])


def forest(fit: Fit, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Plot the hazard ratio of each parametric effect, per unit, with its interval.

    Parameters
    ----------
    fit : Fit
    level : float, default 0.95
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    table = fit.coefficients(level).dropna(subset="hazard_ratio")
    if table.empty:
        raise ModelError(
            f"This fit has no parametric effects. {say.picture('smooths')} shows smooth ones."
        )
    table = table.sort_values("term", key=lambda terms: terms.factorize()[0], kind="stable")
    ratio, low, high = (
        table[f"hazard_ratio{side}"].to_numpy() for side in ("", "_lower", "_upper")
    )
    names = np.array(fit._record.design.names)[fit._record.unidentified]
    known = ~(table["transition"] + ":" + table["term"]).isin(names).to_numpy()
    blocks = table["transition"].replace(_titles(fit))
    labels = [
        textwrap.fill(f"{term}, {block}", _LABEL_WIDTH, break_on_hyphens=False)
        for term, block in zip(table["term"], blocks, strict=True)
    ]
    lines = [label.splitlines() for label in labels]
    width = 4.6 + 0.08 * max(len(line) for label in lines for line in label)
    height = 1.1 + (0.12 + 0.18 * max(map(len, lines))) * len(table)
    ax, place = _style.panel(ax, (max(width, 5.8), height)), np.arange(len(table))
    ax.axvline(1, color="0.5", linewidth=0.8)
    shown = np.clip([ratio, low, high], 1 / _WIDEST_RATIO, _WIDEST_RATIO)[:, known]
    ax.hlines(place[known], shown[1], shown[2], color=_style.colour(0))
    ax.plot(shown[0], place[known], "s", color=_style.colour(0), markersize=4.5)
    ax.set(
        xscale="log",
        ylim=(len(table) - 0.4, -0.6),
        xlabel=f"hazard ratio ({100 * level:g}% interval)",
    )
    _style.plain_log_ticks(ax.xaxis, np.divide(*ax.get_xlim()[::-1]))
    ax.set_yticks(place, [_style.literal(label) for label in labels])
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    for row in range(len(table)):
        text = (
            f"{ratio[row]:#.3g} ({low[row]:#.3g} to {high[row]:#.3g})"
            if known[row]
            else "not identified"
        )
        ax.text(1.03, row, text, transform=ax.get_yaxis_transform(), va="center", fontsize="small")
    return ax
