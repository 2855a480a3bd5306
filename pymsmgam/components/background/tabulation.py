"""From a table as users have it to a `RateTable`, with every cell present and plausible."""

import re

import numpy as np
import pandas as pd

from pymsmgam._types import Floats
from pymsmgam.components.background.rates import RateTable
from pymsmgam.data.columns import coded, column_of, numbers
from pymsmgam.data.suspicions import alike_spellings
from pymsmgam.errors import DataError, DataWarning, listing, warn

_BAND = re.compile(
    r"(\d+(?:\.\d*)?)\s*(?:(?:-|\u2013|to)\s*(\d+(?:\.\d*)?)|\+|-|(?:and|or) \w+)?(?: years?)?"
)
_OLDEST = 90  # from here on, registries leave cells empty and rates are erratic
_LEAST_IN_OLD_AGE, _MOST = 4e-4, 1.5  # for each year
_SURELY_SURVIVAL = 0.5
_LONGEST_PERIOD = 10  # years


def tabulate(
    frame: pd.DataFrame,
    value: str,
    kind: str,
    age: str,
    year: str | None,
    by: tuple[str, ...],
) -> RateTable:
    """``kind`` says what the column ``value`` holds: "rate", "probability" or "survival"."""
    frame = _long(frame, value, by)
    low, high = _bands(_column(frame, age, "age="))
    ages, row = np.unique(low, return_inverse=True)
    _require_no_gap(ages, pd.Series(high).groupby(row).max().to_numpy(), age)
    years, column = np.unique(
        np.zeros(len(frame)) if year is None else _bands(_column(frame, year, "year="))[0],
        return_inverse=True,
    )
    groups = [coded(_column(frame, name, "by=")) for name in by]
    if any((codes < 0).any() for codes, _ in groups):
        raise DataError(f"The life table has missing values in {listing(by)}. Fill them in.")
    levels = tuple(labels for _, labels in groups)
    for name, labels in zip(by, levels, strict=True):
        if alike := alike_spellings(labels):
            raise DataError(
                f"The life table's {name!r} spells one group in several "
                f"ways: {alike}. Make them alike."
            )
    _check_years(years)
    cell = (row, column, *(codes for codes, _ in groups))
    rates = np.full((len(ages), len(years), *map(len, levels)), np.nan)
    if len(np.unique(np.ravel_multi_index(cell, rates.shape))) < len(frame):
        raise DataError(
            "The life table has several rows for one age. Name what tells them apart in year= "
            "and by=."
        )
    values = _column(frame, value, f"{kind}=")
    rates[cell] = numbers(values.where(values.astype(str).str.strip() != "."))
    young = rates[ages < _OLDEST]
    if kind != "survival" and (young > _SURELY_SURVIVAL).mean() > 0.5 and not (young > 1).any():
        raise DataError(
            f"The life table's {value!r} is near 1 at most ages, like a probability of surviving. "
            f"Pass it as survival={value!r}."
        )
    if kind == "survival":
        rates = _from_survival(rates, value)
    elif kind == "probability":
        rates = _from_probabilities(rates, ages, value)
    for k in np.flatnonzero(ages[1:] >= _OLDEST) + 1:
        rates[k] = np.where(np.isfinite(rates[k]) & (rates[k] != 0), rates[k], rates[k - 1])
    if len(missing := np.argwhere(~(np.isfinite(rates) & (rates >= 0)))):
        i, j, *rest = missing[0]
        where = [
            f"age {ages[i]:g}",
            *[f"year {years[j]:g}"] * (year is not None),
            *(str(x[k]) for x, k in zip(levels, rest, strict=True)),
        ]
        raise DataError(
            f"The life table has a gap: no valid {value!r} for {', '.join(where)}. Fill it in."
        )
    table = RateTable(rates.reshape(len(ages), len(years), -1), ages, years, levels)
    require_plausible(table)
    return table


def require_plausible(table: RateTable) -> None:
    young, old = table.rates[table.ages < _OLDEST], table.rates[table.ages >= 65]
    if young.max(initial=0) > _MOST:
        raise DataError(
            f"The life table's rates reach {young.max():g} a year before age {_OLDEST}. If they "
            "are for each 1,000 or 100,000 people, divide them by that."
        )
    if old.size and 0 < np.median(old) < _LEAST_IN_OLD_AGE:
        raise DataError(
            f"The life table's rates in old age are about {np.median(old):.1g}, which is "
            "implausible for a year. If they are by the day, multiply them by 365.25. "
            "unit= is that of the data's time, not of the rates."
        )


def _column(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    """Whatever its case, so that ``age`` finds ``Age``."""
    alike = [x for x in frame.columns if str(x).lower() == str(name).lower()]
    return column_of(
        frame,
        alike[0] if name not in frame and len(alike) == 1 else name,
        f"The life table's {role}",
    )


def _long(frame: pd.DataFrame, value: str, by: tuple[str, ...]) -> pd.DataFrame:
    """The Human Mortality Database's death rates have a column for each sex."""
    names = {str(x).lower(): x for x in frame.columns}
    if value.lower() in names or not {"female", "male", "total"} <= set(names) or len(by) > 1:
        return frame
    if not by:
        return frame.rename(columns={names["total"]: value})
    others = [x for key, x in names.items() if key not in ("female", "male", "total")]
    return frame.melt(others, [names["female"], names["male"]], by[0], value)


def _bands(column: pd.Series) -> tuple[Floats, Floats]:
    """Where each starts, and its last value if it names one."""
    codes, labels = coded(column)
    found = [
        _BAND.fullmatch(re.sub(r"^(<|under )\s*\d+", "0", str(x).strip().lower())) for x in labels
    ]
    if (codes < 0).any() or not all(found):
        wrong = [x for x, match in zip(labels, found, strict=True) if not match] or ["nothing"]
        raise DataError(
            f"The life table's {column.name!r} holds {listing(wrong, 3)}. Write numbers, or bands "
            "such as '60-64' and '110+'."
        )
    ends = np.array([[float(x or "nan") for x in match.groups()] for match in found if match])
    return ends[codes, 0], ends[codes, 1]


def _require_no_gap(ages: Floats, last: Floats, name: str) -> None:
    """Bands are of one width, apart from the usual 0 and 1-4, unless they name their ends."""
    widths = np.diff(ages)
    usual = np.min(widths[ages[:-1] >= 5], initial=widths.max(initial=1))
    gap = np.where(np.isnan(last[:-1]), widths > usual + 1e-6, (ages[1:] > last[:-1] + 1))
    if gap.any():
        k = gap.argmax()
        raise DataError(
            f"The life table has a gap in {name!r}, between {ages[k]:g} and {ages[k + 1]:g}. Add "
            "those ages, or write unequal bands as '60-69'."
        )


def _check_years(years: Floats) -> None:
    """A year that is missing takes the rates of the one before, which suits only a short gap."""
    steps = np.diff(years)
    if len(steps) and steps.max() > (
        _LONGEST_PERIOD if len(steps) == 1 else max(2 * steps.min(), 5)
    ):
        before, after = years[steps.argmax() :][:2]
        warn(
            f"The life table has no year between {before:g} and {after:g}, so the rates of "
            f"{before:g} serve until then. Add those years, or interpolate them.",
            DataWarning,
        )


def _from_survival(survival: Floats, name: str) -> Floats:
    """Through one year, however wide the band of age."""
    if (survival > 1).any() or np.nanmedian(survival) < _SURELY_SURVIVAL:
        raise DataError(
            f"{name!r} must hold probabilities of surviving one year, which are at most 1 and "
            "mostly near it. For those of dying use probability=, and for rates use rate=."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        return -np.log(survival) + 0.0


def _from_probabilities(probabilities: Floats, ages: Floats, name: str) -> Floats:
    """Of dying within each band. Certain death, as in an open last band, takes the rate before."""
    if (probabilities > 1).any():
        raise DataError(
            f"{name!r} has probabilities above 1. If they are for each 1,000 people, divide them "
            "by that."
        )
    widths = np.r_[np.diff(ages), np.diff(ages)[-1:] if len(ages) > 1 else 1]
    with np.errstate(divide="ignore"):
        rates = (-np.log1p(-probabilities).T / widths).T
    if len(ages) > 1:
        rates[-1] = np.where(np.isinf(rates[-1]), rates[-2], rates[-1])
    return rates
