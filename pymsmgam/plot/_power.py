"""The power of planned studies."""

from typing import TYPE_CHECKING

import pandas as pd

from pymsmgam import say
from pymsmgam.errors import ModelError
from pymsmgam.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def power(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Plot power against the number of subjects, with a curve for each design.

    Simulated powers are points, with two Monte Carlo errors on either side.

    Parameters
    ----------
    table : DataFrame
        From `pymsmgam.power`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if not isinstance(table, pd.DataFrame) or not {"design", "n", "power"} <= set(table.columns):
        raise ModelError(f"This plot takes the table that {say.function('power')} returns.")
    ax = _style.panel(ax)
    ax.axhline(0.8, color="0.7", linewidth=0.8)
    for place, (name, rows) in enumerate(table.groupby("design", sort=False)):
        rows, colour = rows.sort_values("n"), _style.colour(place)
        ax.plot(
            rows["n"],
            rows["power"],
            marker="os^Dv"[place % 5],
            markersize=3,
            color=colour,
            label=_style.literal(name),
        )
        if "simulated_power" in rows:
            errors = 2 * rows["simulated_se"]
            ax.errorbar(
                rows["n"], rows["simulated_power"], errors, fmt="x", color=colour, linewidth=0.8
            )
    ax.set_ylim(0, 1)
    _style.label(ax, "subjects", "power")
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    return ax
