"""What a user may give as ``at``: values, paths over time, or a whole population."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymsmgam import say
from pymsmgam._types import Floats, Label
from pymsmgam.data.columns import Frame, as_frame, column_of, is_list, numbers, suggestion
from pymsmgam.data.panel import PanelData
from pymsmgam.data.populations import counter_of
from pymsmgam.data.rounding import slack
from pymsmgam.design.design import Design
from pymsmgam.errors import DataError, listing, require_choice


@dataclass(frozen=True)
class Rising:
    """A covariate that rises with time, one for one, as age does.

    Parameters
    ----------
    value : float
        Its value at time ``since``.
    since : float, default 0
    """

    value: float
    since: float = 0.0

    def __call__(self, time: Floats) -> Floats:
        return self.value + (time - self.since)


class Steps:
    """A covariate or a reward that changes at given times, such as a treatment that starts.

    Parameters
    ----------
    values : dict
        The value from each time onwards, as in ``{0: "none", 2: "statin"}``. The first also
        holds before its time.
    on : {"time", "stay"}, default "time"
        A reward may run on the time since the present state was entered.
    """

    def __init__(self, values: Mapping[float, Label], on: Literal["time", "stay"] = "time") -> None:
        require_choice("on", on, ("time", "stay"))
        self._on = on
        if not isinstance(values, Mapping) or not values:
            raise DataError(
                f"{say.function('Steps')} needs times with their values, such as "
                f"{say.either('{0: 0, 2: 1}', '0:1, 5:6')}."
            )
        self._changes = dict(sorted(values.items()))
        self._times = np.array(list(self._changes), dtype=float)

    def __call__(self, time: Floats) -> ArrayLike:
        place = np.maximum(
            np.searchsorted(self._times, time + slack(self._times), side="right") - 1, 0
        )
        return np.array(list(self._changes.values()), dtype=object)[place]

    def __repr__(self) -> str:
        return f"Steps({self._changes}{', on=' + repr(self._on) if self._on == 'stay' else ''})"


class Population:
    """Subjects to average a prediction over. Pass it as ``at`` or ``versus`` to standardise.

    Parameters
    ----------
    frame : DataFrame or PanelData
        One row for each subject. Columns that the model does not use are ignored. `PanelData`
        gives its subjects' first rows. Either may lie in shards.
    weights : str, optional
        A column of non-negative weights for the average.
    """

    _counted: "Callable[[list[str]], tuple[pd.DataFrame, Floats]] | None" = None

    def __init__(self, frame: Frame | PanelData, weights: str | None = None) -> None:
        if (counted := counter_of(frame, weights)) is not None:
            self._counted, self._frame = counted, pd.DataFrame()
            return
        if isinstance(frame, PanelData):
            frame = frame._frame.iloc[frame._rows.source[frame._rows.first]]
        self._frame = as_frame(frame, "A population").copy()
        self._weights = np.ones(len(self._frame))
        if weights is not None:
            self._weights = numbers(column_of(self._frame, weights, say.argument("weights")))
        if not ((self._weights >= 0).all() and 0 < self._weights.sum() < np.inf):
            raise DataError("A population needs rows, with finite weights that are not negative.")

    def _for(self, design: Design) -> "Population":
        """From shards, the distinct values of a model's covariates with their weights."""
        if self._counted is None:
            return self
        names = [x for x in design.specification.inputs(design.variables) if x != design.time]
        frame, weights = self._counted(names)
        whole = Population(frame)
        whole._weights = weights
        return whole


Path: TypeAlias = Callable[[Floats], ArrayLike]
"""A covariate as a function of time."""
At: TypeAlias = Mapping[str, ArrayLike | Path] | Frame | Population | None
"""Whom to predict for."""


def with_default(at: At, name: str, value: Any) -> At:
    """Profiles, with a value for a covariate that they lack."""
    if isinstance(at, Population):
        filled = copy(at)
        filled._frame = at._frame.assign(**{name: at._frame.get(name, value)})
        return filled
    if at is None or isinstance(at, Mapping | pd.Series):
        return {name: value} | ({} if at is None else dict(at))
    frame = as_frame(at, say.word("at"))
    return frame.assign(**{name: frame.get(name, value)})


def frame_of(design: Design, at: At, role: str = "at") -> pd.DataFrame:
    if isinstance(at, Population):
        return at._frame
    valid = [
        name
        for name in (*design.variables, *design.specification.latent)
        if name != design.time and not design.specification.derived_from.get(name)
    ]
    if at is None or isinstance(at, Mapping | pd.Series):
        by_name, frame = True, _broadcast({} if at is None else dict(at), role)
    else:
        by_name, frame = False, as_frame(at, role)
    if design.time in frame.columns:
        raise DataError(
            f"{role} must not hold the time column {design.time!r}: times are separate "
            f"arguments. The covariates are {listing(valid)}."
        )
    if by_name and (unknown := [name for name in frame.columns if name not in valid]):
        raise DataError(
            f"{role} has {listing(unknown)}, which the model does not use."
            f"{suggestion(unknown[0], valid)} The covariates are {listing(valid)}."
        )
    if not len(frame):
        raise DataError(f"{role} has no rows. Give one row for each profile.")
    return frame


def _broadcast(at: dict[str, ArrayLike | Path], role: str) -> pd.DataFrame:
    lists = {name: list(value) for name, value in at.items() if is_list(value)}
    lengths = {len(value) for value in lists.values()} or {1}
    if len(lengths) > 1:
        raise DataError(f"The lists in {role} differ in length. Give one value for each profile.")
    (count,) = lengths
    columns = {name: lists.get(name, [value] * count) for name, value in at.items()}
    return pd.DataFrame(columns, index=range(count))
