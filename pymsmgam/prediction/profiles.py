"""Covariate profiles to predict for: constant, following a path, or a whole population."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymsmgam import say
from pymsmgam._types import Floats, Index, Ints, Label
from pymsmgam.data.columns import (
    Frame,
    Variable,
    as_frame,
    column_of,
    distinct_rows,
    is_list,
    numbers,
    suggestion,
)
from pymsmgam.data.panel import PanelData
from pymsmgam.data.populations import counter_of
from pymsmgam.data.rounding import slack
from pymsmgam.design.design import Design
from pymsmgam.design.functions import elementwise
from pymsmgam.errors import DataError, DataWarning, ExtrapolationWarning, listing, require_choice
from pymsmgam.numerics.jumps import jumps_of
from pymsmgam.prediction.notes import Notes
from pymsmgam.record.contents import Record

_FAR = 3  # times the width of a covariate's range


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


@dataclass(frozen=True)
class Profiles:
    """Covariate values for ``count`` profiles. ``path[name]`` indexes ``functions``, or is -1."""

    design: Design
    count: int
    values: dict[str, Floats]
    path: dict[str, Ints]
    functions: tuple[Path, ...]
    shown: pd.DataFrame  # what identifies each profile in a result
    shares: Floats | None = None  # of a population
    origins: dict[str, Floats] = field(default_factory=dict)  # when a rising value held
    assumed: tuple[str, ...] = ()  # variables that were not given, and count as zero
    ceilings: dict[str, Floats] = field(default_factory=dict)  # at which a rising value stops
    other: "Profiles | None" = None  # those whom each is compared with, where a quantity asks

    @classmethod
    def of(
        cls,
        design: Design,
        at: At,
        needed: list[str],
        role: str = "at",
        stand_ins: Mapping[str, float] | None = None,
    ) -> "Profiles":
        """``stand_ins`` are values for covariates that do not matter, whatever is given."""
        assumed: tuple[str, ...] = ()
        frame = frame_of(design, at, role)
        values = {name: np.full(len(frame), value) for name, value in (stand_ins or {}).items()}
        if design.stay not in frame.columns and design.stay:
            values[design.stay], assumed = np.zeros(len(frame)), (design.stay,)
        needed = [
            n for n in design.specification.inputs(needed) if n not in values and n != design.time
        ]
        if missing := [name for name in needed if name not in frame.columns]:
            random = {
                n: s.basis.terms[0]
                for s in design.smooths
                if s.basis.is_random
                for n in s.basis.variables
            }
            raise DataError(
                f"{role} lacks {listing(missing)}. The model needs {listing(needed)}."
                + suggestion(missing[0], frame.columns).replace("mean", "misspell it as")
                + "".join(
                    f" For a new one, pass {random[n]!r} as exclude= or marginal=."
                    for n in missing
                    if n in random
                )
            )
        for name, kind in design.specification.latent.items():
            if name in frame.columns:
                values[name] = read_values(Variable(name, kind), frame[name], role)
        path, origins, shown = {}, {}, frame.reset_index(drop=True)
        for component in design.specification.having(AdaptsProfiles):
            frame = component.as_numbers(frame)
        functions: dict[Path, int] = {}
        for name in needed:
            column, variable = column_of(frame, name, role), design.variables[name]
            cells: list[Any] = column.tolist() if column.dtype == object else [None] * len(column)
            if any(map(callable, cells)):
                shown[name] = shown[name].map(_describe)
            if any(isinstance(cell, Steps) and cell._on == "stay" for cell in cells):
                raise DataError(
                    f"{name!r} cannot run on the stay. Write that in the formula instead."
                )
            if variable.kind == "number" and all(isinstance(cell, Rising) for cell in cells):
                values[name], origins[name] = (
                    read_values(variable, pd.Series(entries, name=name), role)
                    for entries in zip(*((cell.value, cell.since) for cell in cells), strict=True)
                )
                continue
            places = [functions.setdefault(c, len(functions)) if callable(c) else -1 for c in cells]
            path[name], values[name] = np.array(places, dtype=np.intp), np.zeros(len(column))
            fixed = path[name] < 0
            values[name][fixed] = read_values(variable, column[fixed], role)
        profiles = cls(
            design, len(frame), values, path, tuple(functions), shown, None, origins, assumed
        )
        return profiles._pooled(at._weights) if isinstance(at, Population) else profiles

    def at_start(self, start: Floats | float) -> "Profiles":
        """With the variables that components derive from those given."""
        for component in self.design.specification.having(AdaptsProfiles):
            self = component.profiled(self, start)
        return self

    def rising(self, names: tuple[str, ...], since: Floats | float) -> "Profiles":
        """With plain numbers for some covariates taken as their values at a time, from which they
        rise.
        """
        plain = [name for name in names if name in self.path and (self.path[name] < 0).all()]
        origins = {name: since + np.zeros(self.count) for name in plain}
        path = {name: places for name, places in self.path.items() if name not in plain}
        return replace(self, path=path, origins=self.origins | origins)

    def note_doubts(self, ageing: tuple[str, ...], notes: Notes) -> None:
        """Note values that the data make implausible, and ``ageing`` covariates that are held."""
        for name, places in self.path.items():
            if name in self.design.ranges and len(given := self.values[name][places < 0]):
                _note_implausible(name, given, *self.design.ranges[name], notes)
        for name in ageing:
            if name in self.path and (self.path[name] < 0).any():
                value = self.values[name][self.path[name] < 0][0]
                notes.add(
                    f"holding {name}",
                    f"{name!r} rises with time in the data, but here it stays at {value:g} for "
                    f"ever. {_rising_or_held(value)}",
                    DataWarning,
                )

    def breaks(self, low: float, high: float) -> Floats:
        """Times at which a covariate jumps: those of `Steps`, and any found between two times."""
        times = [f._times[1:] for f in self.functions if isinstance(f, Steps)]
        times += [] if self.other is None else [self.other.breaks(low, high)]
        for name, path in self.path.items() if high > low else ():
            for place in np.unique(path[path >= 0]):
                if not isinstance(self.functions[place], Steps | Rising):
                    times.append(jumps_of(partial(self._along, name, place), low, high))
        return np.concatenate([np.empty(0), *times])

    def _along(self, name: str, place: int, time: Floats) -> Floats:
        given = np.broadcast_to(elementwise(self.functions[place], time), time.shape)
        return read_values(self.design.variables[name], pd.Series(given, name=name), "A path")

    @property
    def moving(self) -> list[str]:
        """The covariates that follow a path."""
        return [*self.origins, *(name for name, places in self.path.items() if (places >= 0).any())]

    def take(self, rows: Index) -> "Profiles":
        return replace(
            self,
            count=len(np.arange(self.count)[rows]),
            values={name: column[rows] for name, column in self.values.items()},
            path={name: column[rows] for name, column in self.path.items()},
            origins={name: column[rows] for name, column in self.origins.items()},
            ceilings={name: column[rows] for name, column in self.ceilings.items()},
            other=None if self.other is None else self.other.take(rows),
        )

    def columns(self, time: Floats, who: Ints, until: float = np.inf) -> dict[str, Floats]:
        """The covariates of some profiles at matching times.

        Time stops at ``until``, and so does every covariate but those with a ceiling of their own.
        """
        columns = {name: column[who] for name, column in self.values.items()}
        for name, origin in self.origins.items():
            if name in self.ceilings:
                columns[name] = np.minimum(
                    columns[name] + time - origin[who], self.ceilings[name][who]
                )
            else:
                columns[name] += np.minimum(time, until) - origin[who]
        time = np.minimum(time, until)
        for name, places in self.path.items():
            for place in np.unique(places[places >= 0]):
                rows = places[who] == place
                columns[name][rows] = self._along(name, place, time[rows])
        return columns | {self.design.time: time}

    def _pooled(self, weights: Floats) -> "Profiles":
        """Equal subjects need only one prediction."""
        used = self.take(weights > 0)
        chosen, index = distinct_rows(
            [*used.values.values(), *used.path.values(), *used.origins.values()], used.count
        )
        shares = np.bincount(index, weights[weights > 0]) / weights.sum()
        return replace(used.take(chosen), shown=pd.DataFrame(index=[0]), shares=shares)


def _note_implausible(name: str, given: Floats, low: float, high: float, notes: Notes) -> None:
    """A code beyond the two that the data have, or a number so far out that its unit may be wrong.

    Zero is the usual reference for a number, wherever the data lie.
    """
    two_codes = high - low == 1 and low in (0, 1)
    reach = 0 if two_codes else _FAR * (high - low)
    outside = ((given < low - reach) | (given > high + reach)) & (two_codes | (given != 0))
    if outside.any() and high > low:
        notes.add(
            name,
            f"The prediction is for {name} = {given[outside][0]:g}, but in the data it runs from "
            f"{low:g} to {high:g}. Check its {'coding' if two_codes else 'unit'}.",
            ExtrapolationWarning,
        )


def _rising_or_held(value: float) -> str:
    rising = say.call("Rising", say.number(value), since=say.Code("start"))
    other_unit = say.either(", or a function of time if its unit differs", "")
    held = say.either(f"pm.Steps({{0: {value:g}}})", f"pm_steps(0, {value:g})")
    return f"To let it rise, give {rising}{other_unit}. {held} holds it knowingly."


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


def read_values(variable: Variable, column: pd.Series, role: str) -> Floats:
    values = variable.read(column)
    if not np.isfinite(values).all():
        raise DataError(f"{role} has a missing or infinite {variable.name!r}. Give it a value.")
    return values


def _describe(cell: object) -> object:
    if not callable(cell):
        return cell
    return repr(cell) if isinstance(cell, Rising | Steps) else "path"


class AdaptsProfiles:
    """The role of a component with a variable that profiles hold at their ``start``."""

    def as_numbers(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With any columns that it reads in its own way, such as dates, turned into numbers."""
        return frame

    def profiled(self, profiles: Profiles, start: Floats | float) -> Profiles:
        """With the variables that it derives."""
        return profiles

    def note_profiles(self, record: Record, profiles: Profiles, start: float, notes: Notes) -> None:
        """Note what a prediction assumes."""
