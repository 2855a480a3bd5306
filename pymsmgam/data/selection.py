"""Choosing the rows that a fit can use, given its absorbing states and its covariates."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Bools, Ints, Label
from pymsmgam.data.columns import CONTRASTS, Variable, changes, column_of
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Flag, Rows, dropped_message
from pymsmgam.data.sample import Sample
from pymsmgam.data.suspicions import check_spellings
from pymsmgam.data.ties import tie_message
from pymsmgam.errors import DataError, DataWarning, NoIntervals, listing, warn

LONE, LONE_DEATH = "of subjects with a single usable row", "of subjects seen only when absorbed"
Needs: TypeAlias = Callable[[Rows], Mapping[str, Bools]]
"""For each covariate, the rows on which the likelihood uses it."""
Lone: TypeAlias = Literal["none", "living", "all"]
"""The subjects with a single row who are kept."""


def select(
    data: PanelData,
    absorbing: Collection[Label],
    covariates: Sequence[str],
    needs: Needs,
    trained: Mapping[str, Variable] | None = None,
    warned: bool = False,
    lone: Lone = "none",
) -> Sample:
    """Drop what a fit cannot use, and refuse what contradicts itself.

    With ``trained``, covariates are read as an earlier fit read them. ``warned`` says that the
    user has already been told of the rows dropped.
    """
    names = [name for name in covariates if name != data._time]
    if data._state in names:
        raise DataError(
            f"The state column {data._state!r} cannot be a covariate: each transition already "
            "has its own formula."
        )
    raw = {name: column_of(data._frame, name, "A formula") for name in names}
    rows = data._rows.without(data._rows.weightless, "of subjects with weight zero")
    rows = _until_absorption(rows, absorbing, data._censored)
    absent = {name: column.isna().to_numpy() for name, column in raw.items()}
    absent = {name: lost | _not_a_number(raw[name]) for name, lost in absent.items()}
    rows = _without_repeats(rows, data, absent, absorbing)
    rows = _with_covariates(rows, absent, needs, data, warned)
    rows = _entries_still_known(rows, data._rows)
    if lone == "none":
        rows = rows.without(rows.first & rows.last, LONE)
    elif lone == "living":
        rows = rows.without(rows.first & rows.last & rows.has_state(absorbing), LONE_DEATH)
    if rows.first.all() and (trained is None or not len(rows)):
        raise NoIntervals(
            f"There are no intervals: no subject has two usable rows. Check that {data._subject!r} "
            "identifies subjects, and that the data have one row for each observation."
            + "".join(f" Dropped: {count} {reason}." for reason, count in rows.dropped.items())
        )
    rows = rows.weighted_by_interval(data._censored)
    given_from, variables = {}, {data._time: Variable(data._time, "number")}
    columns = {data._time: rows.time}
    for name, column in raw.items():
        source = _standing_in(rows, present := ~absent[name][rows.source])
        if not present.all():
            given_from[name] = np.full(len(rows.subjects), np.inf)
            np.minimum.at(given_from[name], rows.subject[present], rows.time[present])
        if trained is not None and absent[name][source].all():
            variables[name], values = (
                trained[name],
                np.ones(len(rows)) * (trained[name].kind == "number"),
            )
        elif absent[name][source].all():
            raise DataError(f"The column {name!r} has no values on the rows that are used.")
        elif trained is None:
            variables[name], values = Variable.learn(column.iloc[source])
            if name != data._subject:
                check_spellings(variables[name].levels, name, "levels")
        else:
            variables[name], values = trained[name], trained[name].read(column.iloc[source])
        if np.isinf(values).any():
            raise DataError(
                f"The column {name!r} has infinite values for {rows.named(np.isinf(values))}. "
                "Correct them, or make them missing."
            )
        columns[name] = values
    rising = tuple(name for name in data._rising if name in raw)
    scheme = data._exact_death, data._censored, rising, data._exact_entry
    return Sample(
        rows,
        data._time,
        columns,
        variables,
        *scheme,
        given_from,
        data._frame.attrs.get(CONTRASTS, {}),
    )


def _standing_in(rows: Rows, present: Bools) -> Ints:
    """Where a value that is not used comes from, if it is missing.

    It is the subject's latest, or else their first, or else anyone's.
    """
    place = pd.Series(np.arange(len(rows))).where(present)
    if not present.all():
        place = place.groupby(rows.number).ffill().groupby(rows.number).bfill()
    return rows.source[place.ffill().bfill().fillna(0).to_numpy(dtype=np.intp)]


def _entries_still_known(rows: Rows, whole: Rows) -> Rows:
    """A time of entry may be that of a first state whose rows were all dropped."""
    if rows.entered is None or whole.entered is None:
        return rows
    spell = np.cumsum(changes(whole.subject, whole.state))
    began = np.zeros(whole.source.max() + 1)
    before = np.where(whole.first, -np.inf, np.roll(whole.time, 1))
    began[whole.source] = before[np.searchsorted(spell, spell)]
    lost = rows.first & (rows.entered <= began[rows.source])
    start = whole.time[whole.first][np.searchsorted(whole.subject[whole.first], rows.subject)]
    if (stated := lost & ~rows.last & (rows.entered < start)).any():
        raise DataError(
            f"entered= dates a first state whose rows were dropped, for {rows.named(stated)}. Fill "
            "in their missing covariates, or remove those rows and date the next state."
        )
    return replace(rows, entered=np.where(lost, np.nan, rows.entered))


def _not_a_number(column: pd.Series) -> Bools:
    """Nullable and Arrow floats can hold NaN without counting it as missing."""
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    return np.zeros(len(column), dtype=bool)


def _until_absorption(
    rows: Rows, absorbing: Collection[Label], censored: Mapping[Label, tuple[Label, ...]]
) -> Rows:
    """Drop rows that only repeat a death, and refuse life after one."""
    codes = [code for code, states in censored.items() if set(states) <= set(absorbing)]
    dead = rows.has_state({*absorbing, *codes})
    place = np.arange(len(rows))
    start = np.maximum.accumulate(np.where(rows.first, place, 0))
    latest = np.roll(np.maximum.accumulate(np.where(dead, place, -1)), 1)
    after = ~rows.first & (latest >= start)
    meanings = [set(censored.get(label, (label,))) for label in rows.labels]
    overlap = np.array([[bool(a & b) for b in meanings] for a in meanings])
    revived = after & ~overlap[rows.state[latest], rows.state]
    if revived.any():
        row = np.argmax(revived)
        was, then = rows.labels[rows.state[latest[row]]], rows.labels[rows.state[row]]
        raise DataError(
            f"A different state follows an absorbing one ({then!r} after {was!r}) for "
            f"{rows.named(revived)}. Correct those rows, or give the model a transition out of "
            f"state {was!r}."
        )
    return rows.without(after, "repeating an absorbing state")


def _without_repeats(
    rows: Rows, data: PanelData, absent: dict[str, Bools], absorbing: Collection[Label]
) -> Rows:
    """Keep one row for each time, but let an exact death follow a visit."""
    if changes(rows.subject, rows.time).all():
        return rows
    moment = np.cumsum(changes(rows.subject, rows.time, rows.state))
    gaps = sum((lost[rows.source] for lost in absent.values()), np.zeros(len(rows), dtype=int))
    merged = np.bitwise_or.reduceat(rows.flags, np.flatnonzero(np.diff(moment, prepend=0)))[
        moment - 1
    ]
    events = merged & np.uint8(Flag.RECURRED | Flag.SOUGHT)
    rows = replace(rows, flags=rows.flags | events).take(np.lexsort((gaps, moment)))
    repeat = ~changes(rows.subject, rows.time, rows.state)
    kept = rows.source[np.maximum.accumulate(np.where(repeat, 0, np.arange(len(rows))))]
    for name, lost in absent.items():
        codes = data._frame[name].factorize()[0]
        differs = repeat & ~lost[rows.source] & ~lost[kept] & (codes[rows.source] != codes[kept])
        if differs.any():
            raise DataError(
                f"Rows at the same time disagree on {name!r} for {rows.named(differs)}. "
                "Keep one row for each time."
            )
    values = np.nan_to_num(rows.measured, nan=np.inf)
    if (differs := repeat & (values != np.roll(values, 1, axis=0)).any(axis=1)).any():
        raise DataError(
            f"Rows at the same time have different outcomes for {rows.named(differs)}. Put "
            "a visit's outcomes in one row, or give repeated measurements a column each."
        )
    rows = rows.without(repeat, "repeated exactly")

    tied, before = ~changes(rows.subject, rows.time), np.roll(rows.state, 1)
    sets = [data._censored.get(label, ()) for label in rows.labels]
    implied = np.array([[label in states for states in sets] for label in rows.labels])
    tied &= np.isnan(np.hsplit(rows.measured, 2)[0]).all(axis=1)
    rows = rows.without(tied & implied[before, rows.state], "censored where the state is known")
    dated = (
        rows.has_state(data._exact_death) | rows.entry | (rows.exact & rows.has_state(absorbing))
    )
    tied = ~changes(rows.subject, rows.time) & ~dated
    if tied.any():
        raise DataError(tie_message(rows, tied))
    return rows


def _with_covariates(
    rows: Rows, absent: dict[str, Bools], needs: Needs, data: PanelData, warned: bool
) -> Rows:
    """A row goes only for a value that is used on it. What is used changes as rows go."""
    whole, lost = rows, {name: np.zeros(len(data._frame), dtype=bool) for name in absent}
    absent = {name: blank for name, blank in absent.items() if blank[rows.source].any()}
    while absent and len(rows):
        used = needs(rows)
        missing = {name: blank[rows.source] & used[name] for name, blank in absent.items()}
        if not (unusable := np.logical_or.reduce(list(missing.values()))).any():
            break
        unusable = rows.lost_with(unusable)
        for name, blank in missing.items():
            lost[name][rows.source[blank]] = True
        rows = rows.take(~unusable)
    if len(rows) == len(whole):
        return whole
    missing = {name: blank[whole.source] for name, blank in lost.items() if blank.any()}
    unusable = ~np.isin(whole.source, rows.source)
    if not warned:
        advice = (
            " If they are not known, impute them several times, and combine the fits with "
            f"{say.function('pool')}."
        )
        warn(dropped_message(whole, missing, unusable, data._exact_death) + advice, DataWarning)
    return whole.without(unusable, f"with {listing(missing).replace(', ', ' or ')} missing")
