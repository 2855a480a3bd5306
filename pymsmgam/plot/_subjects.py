"""The subjects' own effects."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pymsmgam.data.panel import PanelData
from pymsmgam.plot import _style
from pymsmgam.plot._style import Panels
from pymsmgam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SHOWN = 400


def subject_effects(
    fit: Fit, *, data: PanelData | None = None, axes: "Panels | Sequence[Axes] | None" = None
) -> Panels:
    """Plot each subject's unseen effects in order, with two posterior standard deviations.

    Stayers get a histogram of the probability of being one.

    Parameters
    ----------
    fit : Fit
    data : PanelData, optional
        The fit's own by default.
    axes : array of Axes, optional
        One for each effect.

    Returns
    -------
    array of Axes
    """
    table, names = fit.subject_effects(data), list(fit._record.design.specification.latent)
    axes = _style.panels(len(names), axes, (4.2, 3.2))
    for ax, name in zip(axes, names, strict=False):
        if name == "stayer":
            ax.hist(table[name], np.linspace(0, 1, 21), color=_style.colour(0))
            _style.label(ax, "probability of being a stayer", "subjects")
            continue
        rank = np.unique(np.linspace(0, len(table) - 1, _MOST_SHOWN).astype(int))
        shown = table.sort_values(name).iloc[rank]
        mean, half = shown[name], 2 * shown[f"{name}_sd"]
        ax.vlines(
            rank + 1, mean - half, mean + half, color=_style.colour(0), alpha=0.3, linewidth=0.7
        )
        ax.plot(rank + 1, mean, ".", color=_style.colour(0), ms=3)
        ax.axhline(0, color="0.4", linewidth=0.8)
        _style.label(ax, "subject, in order", _style.literal(name))
    return axes
