"""`LifeTable` and `Background`."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, cast

import numpy as np

from pymsmgam import rbridge, say
from pymsmgam._types import Label
from pymsmgam.components.background.rates import RateTable
from pymsmgam.components.background.tabulation import require_plausible, tabulate
from pymsmgam.data.columns import Frame, as_frame, plain_label
from pymsmgam.data.panel import state_labels
from pymsmgam.errors import DataError, ModelError, listing, require_choice

_PER_YEAR = {"years": 1.0, "months": 12.0, "weeks": 365.25 / 7, "days": 365.25, "hours": 8766.0}
_DATE, _US_DATE = 3, 4  # types of a ratetable's dimension


class LifeTable:
    """A population's death rates by age, and perhaps by calendar year and groups such as sex.

    The data, and ``at`` in a prediction, have columns of the same names. Age and year are in
    years, and rise with time from the moment that ``measured_at`` names.

    Parameters
    ----------
    frame : data frame
        A row for each age, year and group. Ages and years may be bands, such as "60-64" and
        "110+". `read_table` reads the Human Mortality Database's files into such a frame.
    rate : str, default "mx"
        The column of deaths for each person-year.
    probability : str, optional
        In its place, the column of probabilities of dying within each band of age.
    survival : str, optional
        In its place, the column of probabilities of surviving one year, as in Stata's ``popmort``.
    age : str, default "age"
    year : str, optional
    by : str or list of str, optional
        Words may be abbreviated, as "F" is for "female". Numbers must match.
    unit : {"years", "months", "weeks", "days", "hours"}, default "years"
        Of the data's time.
    measured_at : "entry" or float, optional
        When subjects had the age and the year in their columns. "entry", the default, is each
        subject's first row, and the start of a prediction. For age at diagnosis, where time runs
        from diagnosis and subjects enter late, it is 0.

    Raises
    ------
    DataError
        For a gap, repeated rows, or rates that are implausible for a year.
    """

    def __init__(
        self,
        frame: Frame,
        *,
        rate: str | None = None,
        probability: str | None = None,
        age: str = "age",
        year: str | None = None,
        by: str | Iterable[str] | None = None,
        unit: str = "years",
        survival: str | None = None,
        measured_at: Literal["entry"] | float | None = None,
    ) -> None:
        columns = {"rate": rate, "probability": probability, "survival": survival}
        if len(given := [kind for kind, name in columns.items() if name is not None]) > 1:
            raise DataError(f"Give {given[0]}= or {given[1]}=, not both.")
        by = tuple(map(str, state_labels(by, "by")))
        kind = given[0] if given else "rate"
        table = tabulate(
            as_frame(frame, "A life table"), columns[kind] or "mx", kind, age, year, by
        )
        self._set(table, age, year, by, unit, measured_at)

    def _set(
        self,
        table: RateTable,
        age: str,
        year: str | None,
        by: tuple[str, ...],
        unit: str,
        measured_at: str | float | None,
    ) -> "LifeTable":
        is_time = isinstance(measured_at, Real) and np.isfinite(float(measured_at))
        if not (is_time or measured_at in (None, "entry")):
            raise ModelError(
                f"measured_at must be 'entry' or a time such as 0, not {measured_at!r}."
            )
        self._measured_at = float(cast(float, measured_at)) if is_time else measured_at
        require_choice("unit", unit, tuple(_PER_YEAR))
        self._table, self._age, self._year, self._by, self._unit = table, age, year, by, unit
        self._per_year = _PER_YEAR[unit]
        return self

    @classmethod
    def from_r(
        cls,
        name: str,
        *,
        age: str = "age",
        year: str = "year",
        sex: str = "sex",
        unit: str = "years",
        measured_at: Literal["entry"] | float | None = None,
        **others: str,
    ) -> "LifeTable":
        """Load a ``ratetable`` of R, whose rates are by the day.

        Parameters
        ----------
        name : str
            Such as "survival::survexp.us", or the path of an ``.rds`` file that holds one.
        age, year, sex : str
            The data's columns.
        unit : str, default "years"
            Of the data's time.
        measured_at : "entry" or float, optional
            As for a `LifeTable`.
        **others : str
            The data's column for any other dimension, as in ``race="race"``.

        Returns
        -------
        LifeTable
        """
        found = rbridge.call("rate_table", name=str(name))
        names, kinds = list(found["names"]), found["types"].tolist()
        columns = {"age": age, "year": year, "sex": sex} | others
        if set(others) - set(names) or set(names) - set(columns):
            raise DataError(
                f"The dimensions of {name} are {listing(names)}. Name the data's column for each, "
                "and no other."
            )
        timed = [k for k, kind in enumerate(kinds) if kind >= _DATE]
        groups = [k for k, kind in enumerate(kinds) if kind == 1]
        if len(timed) > 1 or kinds.count(2) != 1:
            raise DataError(f"{name} must have one dimension of age, and at most one of dates.")
        order = [kinds.index(2), *timed, *groups]
        rates = (
            np.reshape(found["rates"], found["shape"].astype(int), order="F").transpose(order)
            * 365.25
        )
        ages, years = (
            found["cuts"][order[0]] / 365.25,
            found["cuts"][timed[0]] if timed else np.zeros(1),
        )
        levels = tuple(found["labels"][k] for k in groups)
        table = RateTable(
            rates.reshape(len(ages), len(years), -1), ages, years, levels, _US_DATE in kinds
        )
        require_plausible(table)
        by = tuple(columns[names[k]] for k in groups)
        return cls.__new__(cls)._set(
            table,
            columns[names[order[0]]],
            columns[names[timed[0]]] if timed else None,
            by,
            unit,
            measured_at,
        )

    def __repr__(self) -> str:
        ages, years = self._table.ages, self._table.years
        text = (
            f"ages {ages[0]:g} to {ages[-1]:g}"
            + f", years {years[0]:g} to {years[-1]:g}" * bool(self._year)
        )
        return f"LifeTable({text}{f', by {listing(self._by)}' * bool(self._by)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LifeTable) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._age)

    def _key(self) -> list[object]:
        return [x.tobytes() if isinstance(x, np.ndarray) else x for x in self._to_plain().values()]

    def _to_plain(self) -> dict[str, Any]:
        return self._table.to_plain() | {
            "age": self._age,
            "year": self._year,
            "by": self._by,
            "unit": self._unit,
            "measured_at": self._measured_at,
        }

    @classmethod
    def _from_plain(cls, plain: dict[str, Any]) -> "LifeTable":
        table = RateTable(
            *(plain[key] for key in ("rates", "ages", "years", "levels", "by_birthday"))
        )
        if table.rates.shape != (
            len(table.ages),
            len(table.years),
            np.prod([len(x) for x in table.levels]),
        ):
            raise ValueError("its life table is not whole")
        age, year, by, unit = (plain[key] for key in ("age", "year", "by", "unit"))
        return cls.__new__(cls)._set(table, age, year, by, unit, plain.get("measured_at"))


@dataclass(frozen=True)
class Background:
    """The population's mortality, for ``Model(background=)``.

    Parameters
    ----------
    table : LifeTable or str
        Or a column of known rates, for each unit of the data's time. Like any covariate, that is
        taken from the row that opens an interval.
    into : label, optional
        The state of death; by default the only absorbing one.
    kind : {"excess", "ratio"}, default "excess"
        The formulas of moves into that state give a rate that is added to the table's, or that
        multiplies it.
    """

    table: LifeTable | str
    into: Label | None = None
    kind: Literal["excess", "ratio"] = "excess"

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, ("excess", "ratio"))
        if not isinstance(self.table, LifeTable | str):
            raise ModelError(
                f"{say.function('Background')} takes a {say.function('LifeTable')}, or the name "
                "of a column of rates."
            )
        object.__setattr__(self, "into", plain_label(self.into))
