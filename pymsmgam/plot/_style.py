"""Colours, panels, labels and bands."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymsmgam._types import Floats, Label
from pymsmgam.errors import ModelError
from pymsmgam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Okabe and Ito's palette, which people with any common colour blindness can tell apart, and grey.
PALETTE = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#F0E442",
    "#999999",
)
_DASHES = ("-", "--", "-.", ":")
_HEADROOM = 2.0  # how far above the curves a band may push the axis
_WIDE_BAND = 4.0  # an upper limit this many times the estimate says little
_WILD = 10.0  # a curve may run off the top past this many times its well-known part
_LOG_REACH = np.log(1000)
_MOST_TICKS = 3000
RUG_HEIGHT = 0.03

Panels: TypeAlias = NDArray[np.object_]
"""A flat array of matplotlib axes."""


def colour(place: int) -> str:
    return PALETTE[place % len(PALETTE)]


def literal(text: object) -> str:
    """Users' text, safe from being read as mathematics or hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def state_name(fit: Fit, state: Label) -> str:
    return dict(fit._record.totals.state_names).get(state, str(state))


def time_name(fit: Fit) -> str:
    return fit._record.totals.time_name or fit._record.design.time


def arrow(fit: Fit, start: Label, end: Label) -> str:
    return literal(f"{state_name(fit, start)} → {state_name(fit, end)}")


def panels(
    count: int,
    axes: "Panels | Sequence[Axes] | Axes | None",
    size: tuple[float, float] = (3.3, 2.9),
    columns: int | None = None,
) -> Panels:
    """A flat array of axes: the caller's, or a new figure's."""
    if axes is not None:
        given = np.asarray(axes, dtype=object).ravel()
        if len(given) < count:
            raise ModelError(f"This plot has {count} panels, but {len(given)} axes were given.")
        return given
    import matplotlib.pyplot as plt

    columns = columns or (2 if count == 4 else min(count, 3 if count <= 9 else 4))
    rows = -(-count // columns)
    inches = (size[0] * columns + 0.8 * (count == 1), size[1] * rows)
    made = plt.subplots(rows, columns, figsize=inches, layout="constrained", squeeze=False)[
        1
    ].ravel()
    for ax in made:
        ax.spines[["top", "right"]].set_visible(False)
    for ax in made[count:]:
        ax.remove()
    return made[:count]


def panel(ax: "Axes | None", size: tuple[float, float] = (4.8, 3.6)) -> "Axes":
    return panels(1, ax, size)[0]


def label(ax: "Axes", x: object, y: object, title: str | None = None) -> None:
    ax.set(xlabel=literal(x), ylabel=literal(y))
    if title is not None:
        ax.set_title(title, fontsize="medium")


def band(
    ax: "Axes",
    x: Floats,
    table: pd.DataFrame,
    place: int,
    name: str | None = None,
    style: int | None = None,
) -> None:
    """A curve with its interval. Colour and dashes both vary, so it survives grey print.

    ``style`` chooses the dashes apart from the colour.
    """
    if table["lower"].notna().any():
        limits = (table[side].clip(-1e30, 1e30) for side in ("lower", "upper"))
        ax.fill_between(x, *limits, color=colour(place), alpha=0.18, linewidth=0)
    dashes = _DASHES[(place + place // len(PALETTE) if style is None else style) % len(_DASHES)]
    ax.plot(x, table["estimate"], color=colour(place), linestyle=dashes, label=name)
    ax.set_xmargin(0)


def limits(
    estimate: Floats, lower: Floats, upper: Floats, logs: bool = False
) -> tuple[float, float]:
    """A range that shows the curves and the typical band, and cuts off its wide tails.

    Curves on the scale of ``logs`` may run off it too, where the data say little.
    """
    estimate, lower, upper = (np.asarray(own) for own in (estimate, lower, upper))
    if logs:
        shown = np.abs(estimate - np.median(estimate)) <= _LOG_REACH
        known = upper - lower < 2 * np.log(_WIDE_BAND)
        shown = known | (shown & (upper - lower < _LOG_REACH)) if known.any() else shown
        if shown.any():
            estimate, lower, upper = estimate[shown], lower[shown], upper[shown]
    low, high = float(np.min(estimate)), float(np.max(estimate))
    if np.isnan(lower).all():
        return low, high
    typical = float(np.nanmedian(np.minimum(upper - lower, 1e30)))
    room = min(max((high - low) * (_HEADROOM - 1) / 2, typical), 10 * max(abs(low), abs(high), 0.5))
    room = min(room, _LOG_REACH / 2) if logs else room
    return max(float(np.nanmin(lower)), low - room), min(float(np.nanmax(upper)), high + room)


def positive_limit(tables: Sequence[pd.DataFrame]) -> float:
    """The top of an axis from zero: the curves and bands where they are informative."""
    curves = pd.concat(tables)
    informative = curves["estimate"][curves["upper"] < _WIDE_BAND * curves["estimate"]]
    band_top = np.minimum(curves["upper"].max(), _HEADROOM * informative.max())
    highest = np.fmin(curves["estimate"].max(), _WILD * informative.max())
    return 1.08 * float(np.fmax(highest, band_top)) or 1.0


def plain_log_ticks(axis: "Axis", span: float) -> None:
    """Round numbers, not powers of ten, on a log axis whose ends differ by the factor ``span``."""
    from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullLocator

    axis.set_major_locator(
        MaxNLocator(5, steps=[1, 2, 5, 10])
        if span < 6
        else LogLocator(subs=(1, 2, 5) if span < 300 else (1,))
    )
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_locator(NullLocator())


def rug(ax: "Axes", values: Floats) -> None:
    if len(values) > _MOST_TICKS:
        values = np.quantile(values, np.linspace(0, 1, _MOST_TICKS), method="nearest")
    ax.vlines(
        values,
        0,
        RUG_HEIGHT,
        transform=ax.get_xaxis_transform(),
        color="0.2",
        linewidth=0.4,
        alpha=0.35,
    )
