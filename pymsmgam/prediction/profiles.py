"""The covariate profiles of a prediction, as numbers at any time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Floats, Index, Ints
from pymsmgam.data.columns import Variable, column_of, distinct_rows, suggestion
from pymsmgam.design.design import Design
from pymsmgam.design.functions import elementwise
from pymsmgam.errors import DataError, DataWarning, ExtrapolationWarning, listing
from pymsmgam.numerics.jumps import jumps_of
from pymsmgam.prediction.at import At, Path, Population, Rising, Steps, frame_of
from pymsmgam.prediction.notes import Notes
from pymsmgam.record.contents import Record

_FAR = 3  # times the width of a covariate's range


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
