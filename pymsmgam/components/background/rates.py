"""A life table as arrays: a rate that is a step function of age and calendar year, by group."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymsmgam._types import Floats, Ints, Label
from pymsmgam.numerics.mesh import ranges

_SNAP = 2e-13  # years: this close to a birthday, it has come


@dataclass(frozen=True, eq=False)
class RateTable:
    rates: Floats  # (ages, years, groups), for each year of time
    ages: Floats  # at which each row starts
    years: Floats
    levels: tuple[tuple[Label, ...], ...]  # of each grouping; the last varies fastest
    by_birthday: bool = False  # the calendar year moves on at each birthday, as in R's US tables

    def __call__(self, age: Floats, year: Floats, group: Floats) -> Floats:
        """Outside the table, the nearest rate."""
        row, column = (
            np.maximum(np.searchsorted(cuts, x + _SNAP, side="right") - 1, 0)
            for cuts, x in ((self.ages, age), (self.years, year))
        )
        return self.rates[row, column, group.astype(np.intp)]

    def changes(self, age: Floats, year: Floats, start: Floats, end: Floats) -> tuple[Ints, Floats]:
        """Who meets a new rate between two times, and when. Age and year are at time zero."""
        owners, times = [], []
        for cuts, origin in ((self.ages[1:], age), (self.years[1:], year)):
            first, last = (np.searchsorted(cuts, origin + x) for x in (start, end))
            owners.append(np.repeat(np.arange(len(first)), last - first))
            times.append(cuts[ranges(first, last - first)] - origin[owners[-1]])
        return np.concatenate(owners), np.concatenate(times)

    def calendar(self, age: Floats, year: Floats) -> Floats:
        """The year to look rates up by. By birthday, it is the year of birth plus the age."""
        if not self.by_birthday:
            return year
        january, following = (
            (np.floor(year) + k - 1970)
            .astype(int)
            .astype("datetime64[Y]")
            .astype("datetime64[D]")
            .astype(float)
            for k in (0, 1)
        )
        born = np.floor(january + year % 1 * (following - january) - age * 365.25 + 1e-6)
        return (
            born.astype(int).astype("datetime64[D]").astype("datetime64[Y]").astype(float)
            + 1970
            + age
        )

    def to_plain(self) -> dict[str, Any]:
        return {
            "rates": self.rates,
            "ages": self.ages,
            "years": self.years,
            "levels": self.levels,
            "by_birthday": self.by_birthday,
        }
