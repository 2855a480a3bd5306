"""The parts of a difference between two groups in the time that they spend in each state.

One group's rates are replaced by the other's a part at a time, and each part is credited with the
change that it makes. The mean over the two directions is reported (Andreev, Shkolnikov and Begun,
2002, Demographic Research 7:499). The parts therefore add up exactly.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from pymsmgam._types import Floats, Times
from pymsmgam.design.design import Design
from pymsmgam.errors import DataError
from pymsmgam.prediction.batch import Batch, Swap
from pymsmgam.prediction.expectancies import time_by_state
from pymsmgam.prediction.mixes import Mix
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.quantities import Composite, Quantity, checked_times

MIX = "starting mix"
_BANDS = 8  # about so many, unless their edges are given


def age_bands(design: Design, span: Horizon, bands: Times | None) -> Floats:
    """The edges between bands, after the earliest start and before the last end."""
    last = float(span.ends.max())
    if bands is not None:
        edges = np.unique(checked_times(bands, "bands"))
        if not len(edges := edges[(edges > span.start) & (edges < last)]):
            raise DataError(f"bands needs an edge between {span.start:g} and {last:g}.")
        return edges
    last = last if np.isfinite(last) else design.ranges[design.time][1]
    if last <= span.start:
        return np.empty(0)
    rough = (last - span.start) / _BANDS
    round_widths = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10])
    width = round_widths[np.abs(np.log(round_widths / rough)).argmin()]
    edges = width * np.arange(np.floor(span.start / width), np.ceil(last / width) + 1)
    return edges[(edges > span.start + width / 4) & (edges < last - width / 4)]


def decomposition(
    design: Design, span: Horizon, discount: float, mix: Mix, edges: Floats | None, mixed: bool
) -> Quantity:
    """By transition, or by the age bands between ``edges``. ``mixed`` adds the mix's own part.

    Each side computes half the steps from the other's profile to its own. So the difference
    between the sides, which `predict` takes, is the mean of the two directions.
    """
    specification = design.specification
    count = specification.n_rates
    graph = specification.graph
    reached = mix.reachable(design)
    living = reached & ~graph.absorbing
    if edges is None:
        # A transition bears only on the states that can follow it. The rest would be rounding.
        bears = (graph.reach & reached[:, None])[graph.source][:, living]
        names = list(specification.predictors[:count])
        swaps = [Swap(np.arange(count) >= k, span.start) for k in range(count)]
    else:
        bears = np.ones((len(edges) + 1, int(living.sum())), dtype=bool)
        lower, upper = np.r_[span.start, edges], np.r_[edges, span.ends.max()]
        names = [
            f"{low:g} to {high:g}" if np.isfinite(high) else f"{low:g} on"
            for low, high in zip(lower, upper, strict=True)
        ]
        swaps = [Swap(np.ones(count, dtype=bool), since) for since in lower.tolist()]
    names = [*[MIX] * mixed, *names]
    bears = np.pad(bears, ((int(mixed), 0), (0, 0)), constant_values=True)[:, None, :, None, None]

    def combine(batch: Batch, time: Callable[[Batch], Floats]) -> Floats:
        assert batch.profiles.other is not None
        theirs = time(replace(batch, profiles=batch.profiles.other))
        between = [time(replace(batch, swap=swap)) for swap in swaps[0 if mixed else 1 :]]
        steps = np.diff([theirs, *between, time(batch)], axis=0) / 2 * bears
        return np.moveaxis(steps, 0, 2).reshape(len(span.ends), -1, *batch.shape)

    time = time_by_state(design, span, discount, mix, living)
    states = time.cells["to_state"]
    cells = {"state": states.repeat(len(names)), "part": pd.Index(names * len(states))}
    return Composite.of([time], combine, cells=cells, paired=True)
