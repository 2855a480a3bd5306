"""Hazards against the time spent in a state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from pymsmgam._types import Times
from pymsmgam.errors import DataError, ModelError
from pymsmgam.plot import _style
from pymsmgam.plot._curves import axis_name, scale
from pymsmgam.plot._style import Panels
from pymsmgam.prediction.at import At, Population, frame_of
from pymsmgam.prediction.intervals import Options
from pymsmgam.prediction.quantities import checked_times
from pymsmgam.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 100


def intensities_by_stay(
    fit: Fit,
    at: At = None,
    *,
    times: Times | None = None,
    stays: Times | None = None,
    log: bool = False,
    axes: "Panels | Sequence[Axes] | None" = None,
    **options: Unpack[Options],
) -> Panels:
    """Plot each intensity that depends on the stay against it, with time held fixed.

    Parameters
    ----------
    fit : Fit
        Of a model with ``duration=``.
    at : dict or DataFrame, optional
        One profile, without the stay.
    times : float or array, optional
        A curve for each; by default one, in the middle of the data's range.
    stays : array, optional
        By default, from just after entry to the longest stay that the data allow in each state.
    log : bool, default False
        Use a logarithmic scale.
    axes : array of Axes, optional
    **options
        As in `Fit.intensities`. ``versus`` is one profile, which may fix a stay to compare with.

    Returns
    -------
    array of Axes
    """
    design = fit._record.design
    edges = [k for k in design.rates if design.stay in design.used_by([k])]
    if not edges:
        raise ModelError("No intensity depends on the stay. Use it in a formula, with duration=.")
    middle = float(f"{np.mean(design.ranges[design.time]):.3g}")
    times = checked_times(middle if times is None else times, "times")
    longest = fit._record.learnt["longest_stays"]
    whole, given = np.linspace(0, longest[edges].max(), _POINTS + 1)[1:], stays is not None
    stays = np.sort(checked_times(whole if stays is None else stays, "stays"))

    def along(profile: At, role: str) -> pd.DataFrame:
        frame = frame_of(design, profile, role)
        if len(frame) != 1 or isinstance(profile, Population):
            raise DataError(f"This plot takes one profile as {role}.")
        frame = frame.iloc[[0] * len(stays)]
        fixed = role == "versus" and design.stay in frame
        return frame if fixed else frame.assign(**{design.stay: stays})

    if options.get("versus") is not None:
        options["versus"] = along(options["versus"], "versus")
    record = fit._record if given else replace(fit._record, learnt={})
    table = Fit(record, None).intensities(times, along(at, "at"), **options)
    axes, pairs = _style.panels(len(edges), axes, (4.0, 3.2)), list(fit.transitions)
    for ax, edge in zip(axes, edges, strict=False):
        own = table.iloc[edge :: len(pairs)]
        shown = given | (stays <= max(longest[edge], stays[1:2].sum()))
        curves = [own.iloc[place :: len(times)][shown] for place in range(len(times))]
        for place, (time, curve) in enumerate(zip(times, curves, strict=True)):
            _style.band(ax, stays[shown], curve, place, _style.literal(f"{design.time} = {time:g}"))
        scale(ax, curves, log, options)
        _style.label(
            ax, design.stay, axis_name("intensity", options), _style.arrow(fit, *pairs[edge])
        )
    if design.varies_with_time:
        axes[0].legend(frameon=False, fontsize="small")
    return axes
