"""The rows that a fit can use, given its absorbing states and its covariates."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymsmgam._types import Bools, Floats, Index, Ints, Label
from pymsmgam.data.columns import Variable, changes, coded, column_of
from pymsmgam.data.panel import PanelData, tie_message
from pymsmgam.data.rows import Rows, dropped_message
from pymsmgam.data.suspicions import check_spellings
from pymsmgam.errors import DataError, DataWarning, listing, warn

LONE, LONE_DEATH = "of subjects with a single usable row", "of subjects seen only when absorbed"


@dataclass(frozen=True)
class Sample:
    """Clean rows, with their covariates. ``columns`` has time too, under its own name."""

    rows: Rows
    time: str
    columns: dict[str, Floats]
    variables: dict[str, Variable]
    exact_death: tuple[Label, ...]
    censored: dict[Label, tuple[Label, ...]]
    rising: tuple[str, ...] = ()  # covariates that rise with time between rows

    @property
    def moving(self) -> set[str]:
        """The variables that change between rows."""
        return {self.time, *self.rising}

    def at(self, rows: Ints, time: Floats) -> dict[str, Floats]:
        """The variables at some times, each after the matching row and before the next."""
        columns = {name: own[rows] for name, own in self.columns.items() if name != self.time}
        for name in self.rising:
            columns[name] += time - self.rows.time[rows]
        return columns | {self.time: time}

    def take(self, rows: Index) -> "Sample":
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, rows=self.rows.take(rows), columns=columns)

    def labels_of(self, state: Label) -> set[Label]:
        """The labels that a row in some state may have."""
        return {state, *(code for code, states in self.censored.items() if state in states)}

    def fingerprint(self) -> str:
        """A digest of the observations, blind to row order, subject names and covariates."""
        rows = self.rows
        meanings = [repr(sorted(map(str, self.censored.get(x, (x,))))) for x in rows.labels]
        digests = [hashlib.sha256(text.encode()).digest()[:4] for text in meanings]
        state = np.frombuffer(b"".join(digests), dtype="<u4")[rows.state]
        kind = np.where(rows.exact, 2, rows.has_state(self.exact_death)) + 4 * rows.known
        mixed = np.zeros(int((~rows.first).sum()), dtype=np.uint64)
        whole = (
            np.sort(np.nan_to_num(rows.measured, nan=np.inf) + 0.0, axis=None)
            .astype("<f8")
            .tobytes()
        )
        for field in (rows.time, state, rows.weight, np.where(rows.first, 0, kind)):
            for end in (~rows.last, ~rows.first):
                bits = (field[end] + 0.0).astype(np.float64).view(np.uint64)
                mixed = (mixed ^ bits ^ (mixed >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
        return hashlib.sha256(np.sort(mixed).astype("<u8").tobytes() + whole).hexdigest()


def select(
    data: PanelData,
    absorbing: Collection[Label],
    rate_covariates: Sequence[str],
    emission_covariates: Sequence[str] = (),
    trained: Mapping[str, Variable] | None = None,
    warned: bool = False,
    lone_rows: bool = False,
) -> Sample:
    """Drop what a fit cannot use, and refuse what contradicts itself.

    An interval takes its rate covariates from its first row. An emission takes its own from its
    own row. With ``trained``, covariates are read as an earlier fit read them. ``warned``
    says that the user has already been told of the rows dropped. ``lone_rows`` keeps the
    living subjects who have a single row.
    """
    names = [n for n in dict.fromkeys([*rate_covariates, *emission_covariates]) if n != data._time]
    if data._state in names:
        raise DataError(
            f"The state column {data._state!r} cannot be a covariate: each transition already "
            "has its own formula."
        )
    raw = {name: column_of(data._frame, name, "A formula") for name in names}
    rows = data._rows.without(data._rows.weight == 0, "of subjects with weight zero")
    rows = _until_absorption(rows, absorbing, data._censored)
    absent = {name: column.isna().to_numpy() for name, column in raw.items()}
    absent = {name: lost | _not_a_number(raw[name]) for name, lost in absent.items()}
    rows = _without_repeats(rows, data, absent, absorbing)
    rows = _with_covariates(rows, absent, emission_covariates, absorbing, warned)
    rows = _entries_still_known(rows, data._rows)
    lone = rows.first & rows.last
    rows = (
        rows.without(lone & rows.has_state(absorbing), LONE_DEATH)
        if lone_rows
        else rows.without(lone, LONE)
    )
    if rows.first.all():
        raise DataError(
            "There are no intervals left to fit. Rows dropped: "
            + "; ".join(f"{count} {reason}" for reason, count in rows.dropped.items())
            + "."
        )
    variables = {data._time: Variable(data._time, "number")}
    columns = {data._time: rows.time}
    for name, column in raw.items():
        # A last row's covariates are not used; where they are missing, an earlier row stands in.
        present = ~absent[name][rows.source]
        source = rows.source[
            np.maximum.accumulate(np.where(present, np.arange(len(rows)), present.argmax()))
        ]
        if trained is None:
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
    return Sample(rows, data._time, columns, variables, data._exact_death, data._censored, rising)


def _entries_still_known(rows: Rows, whole: Rows) -> Rows:
    """A time of entry is of the first state, so rows in that state cannot all be dropped."""
    if rows.entered is None:
        return rows
    spell = np.zeros(whole.source.max() + 1, dtype=np.intp)
    number = np.cumsum(changes(whole.subject, whole.state))
    spell[whole.source] = number - np.maximum.accumulate(number * whole.first)
    lost = rows.first & ~rows.last & (spell[rows.source] > 0) & ~np.isnan(rows.entered)
    if lost.any():
        raise DataError(
            f"entered= dates a first state whose rows were dropped, for {rows.named(lost)}. Fill "
            "in their missing covariates, or remove those rows and date the next state."
        )
    return rows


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
    rows = rows.take(np.lexsort((gaps, moment)))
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
    dated = rows.has_state(data._exact_death) | (rows.exact & rows.has_state(absorbing))
    tied = ~changes(rows.subject, rows.time) & ~dated
    if tied.any():
        raise DataError(tie_message(rows, tied))
    return rows


def _with_covariates(
    rows: Rows,
    absent: dict[str, Bools],
    for_emission: Sequence[str],
    absorbing: Collection[Label],
    warned: bool,
) -> Rows:
    unread = (rows.known & (not rows.measured.size)) | rows.has_state(absorbing)
    missing = {
        name: lost[rows.source] & ~(rows.last & (unread | (name not in for_emission)))
        for name, lost in absent.items()
    }
    names = [name for name, lost in missing.items() if lost.any()]
    if not names:
        return rows
    unusable = np.logical_or.reduce([missing[name] for name in names])
    if not warned:
        warn(dropped_message(missing, unusable), DataWarning)
    return rows.without(unusable, f"with {listing(names).replace(', ', ' or ')} missing")


def cluster_codes(data: PanelData, rows: Rows, name: str) -> Ints:
    """Each subject's cluster, counting up from zero."""
    codes, labels = coded(column_of(data._frame, name, "cluster=").iloc[rows.source])
    if name != data._subject:
        check_spellings(labels, name, "clusters")
    split = (codes < 0) | (~rows.first & changes(codes))
    if split.any():
        raise DataError(
            f"The column {name!r} must put each subject in one cluster, but is missing or "
            f"changes for {rows.named(split)}."
        )
    if codes.max() == 0:
        raise DataError(f"The column {name!r} makes only one cluster. Cluster by a finer column.")
    return codes[rows.first]
