"""The layouts of survival analysis, as panel rows for ``PanelData(exact_times=True)``."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from pymsmgam._types import Bools, Floats, Ints, Label, Labels, State
from pymsmgam.data.columns import Frame, as_frame, changes, coded, column_of, flags, plain_label
from pymsmgam.data.entries import ENTERED
from pymsmgam.data.panel import RECURRED, state_labels
from pymsmgam.data.persons import PERSON, stretch_labels
from pymsmgam.data.rows import name_subjects
from pymsmgam.data.ties import parted
from pymsmgam.data.times import alike_times, with_time_name
from pymsmgam.errors import DataError, DataWarning, listing, require_choice, warn

_OWN = ("subject", "time", "state")
_ROUNDING = 1e-11  # of the largest time: closer ones are the same
_SLIVER = 1e-4  # of the shortest time between rows, by which tied moves are parted


def from_start_stop(
    frame: Frame,
    *,
    subject: str,
    start: str,
    stop: str,
    state: str,
    event: str,
    no_event: Label,
    gaps: Literal["refuse", "split"] = "refuse",
) -> pd.DataFrame:
    """Convert counting-process rows, as in R's ``Surv(start, stop, event)``, into panel rows.

    Parameters
    ----------
    frame : data frame
    subject, start, stop : str
        Columns. The times are all numbers or all dates; entry may be delayed.
    state : str
        The column of the state held on (start, stop].
    event : str
        The column of the state entered at ``stop``. If that is the state held, it is an event
        within that state, and is marked in the column ``state_recurred``.
    no_event : label
        What that column holds when no state was entered. None stands for a missing value.
    gaps : {"refuse", "split"}, default "refuse"
        "split" makes a new subject, such as ``"7/2"``, of each stretch of unbroken follow-up.
        The column ``person`` then holds the original one; keep it, so that the stretches share a
        frailty, a cluster and a fold. A state that is the same on both sides of a gap is taken to
        have lasted through it.

    Returns
    -------
    DataFrame
        ``subject``, ``time``, ``state`` and every other column, which may change from row to row.
        Pass it to `PanelData` with ``exact_times=True``. Where follow-up starts within a stay
        whose start is known, ``state_entered`` dates it, and `PanelData` uses that.

    Raises
    ------
    DataError
        For overlaps, gaps, and jumps between states. The message names the subjects.

    Warns
    -----
    DataWarning
        For rows of zero length. Their moves are kept, a sliver of time apart.
    """
    require_choice("gaps", gaps, ("refuse", "split"))
    frame = as_frame(frame).reset_index(drop=True)
    roles = {"subject": subject, "start": start, "stop": stop, "state": state, "event": event}
    own = {role: column_of(frame, name, f"{role}=") for role, name in roles.items()}
    held, entered = own["state"].astype(object), own["event"].astype(object)
    quiet = entered.isna() if no_event is None else entered.isin([no_event])
    if not quiet.any() and str(no_event) in set(entered.astype(str)):
        raise DataError(f"no_event={no_event!r} must be written as in {event!r}: text or a number.")
    who = _Subjects(own["subject"])

    spells = pd.DataFrame({"held": held, "next": entered.where(~quiet, held), "event": ~quiet})
    covariates = frame.drop(columns=list(set(roles.values())))
    return with_time_name(
        _rows(who, own["start"], own["stop"], spells, covariates, gaps), [start, stop]
    )


def from_msdata(frame: Frame, *, gaps: Literal["refuse", "split"] = "refuse") -> pd.DataFrame:
    """Convert mstate's long layout, with a row for each transition at risk, into panel rows.

    Parameters
    ----------
    frame : data frame
        With the columns ``id``, ``from``, ``to``, ``Tstart``, ``Tstop`` and ``status``.
    gaps : {"refuse", "split"}, default "refuse"
        As in `from_start_stop`.

    Returns
    -------
    DataFrame
        As `from_start_stop`. Columns that differ between the transitions at risk, as those of
        ``expand.covs`` do, are left out with a warning: give each transition its own formula.
    """
    require_choice("gaps", gaps, ("refuse", "split"))
    frame, keys = as_frame(frame).reset_index(drop=True), ["id", "from", "Tstart", "Tstop"]
    for name in (*keys, "to", "status"):
        column_of(frame, name, "mstate's layout")
    moved, who = flags(frame["status"]), _Subjects(frame["id"])
    who.refuse(np.isnan(moved), "'status' is missing", "Set it to 0 or 1.")
    spell = frame.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    who.refuse(
        np.bincount(spell, moved)[spell] > 1,
        "One stay ends in several transitions",
        "Keep status 1 on one of its rows.",
    )

    exits = frame.groupby("from", observed=True)["to"].transform("nunique")
    who.refuse(
        (frame["to"].groupby(spell).transform("nunique") < exits).to_numpy(),
        "A stay lacks the row of a transition that others in its state are at risk of",
        "Here everyone in a state is at risk of all its exits. Add the rows with status 0, or give "
        "those who cannot make the move a state of their own.",
    )
    others = frame.drop(columns=[*keys, "to", "status", "trans", "time"], errors="ignore")
    if differing := [n for n in others if others[n].groupby(spell).nunique(False).max() > 1]:
        warn(
            f"The column {listing(differing)} differs between the transitions of one stay, and "
            "was left out. Use the unexpanded covariate in each transition's own formula.",
            DataWarning,
        )
    order = np.lexsort((-moved, spell))
    chosen = order[changes(spell[order])]
    frame, others = (
        own.iloc[chosen].reset_index(drop=True) for own in (frame, others.drop(columns=differing))
    )
    held = frame["from"].astype(object)
    spells = pd.DataFrame(
        {
            "held": held,
            "next": frame["to"].astype(object).where(moved[chosen] == 1, held),
            "event": moved[chosen] == 1,
        }
    )
    return _rows(_Subjects(frame["id"]), frame["Tstart"], frame["Tstop"], spells, others, gaps)


def from_event_times(
    frame: Frame,
    events: Mapping[State, Sequence[str]],
    *,
    initial: Label = 1,
    subject: str | None = None,
    entry: str | None = None,
    absorbing: Labels = None,
) -> pd.DataFrame:
    """Convert one row per subject, with a time and a status for each state, into panel rows.

    Parameters
    ----------
    frame : data frame
    events : dict
        For each state that can be entered, its columns ``(time, status)``. Status is 1 if it was
        entered then, and 0 if follow-up ended then. Tied events are taken in this order.
    initial : label, default 1
        The state before any event.
    subject : str, optional
        A column of identifiers. By default the rows are numbered from 1.
    entry : str, optional
        A column of entry times; by default 0. An event before entry sets the first state,
        and dates it. With numbers for times, the initial state is entered at 0.
    absorbing : label or list of labels, optional
        States that end follow-up, so that later events are ignored, as in competing risks.

    Returns
    -------
    DataFrame
        As `from_start_stop`.
    """
    frame = as_frame(frame).reset_index(drop=True)
    pairs = list(events.values()) if isinstance(events, Mapping) else []
    if not pairs or any(isinstance(own, str | Mapping) or len(own) != 2 for own in pairs):
        raise DataError("events must give each state two columns, as in {2: ('time', 'status')}.")
    states, final = [plain_label(state) for state in events], state_labels(absorbing, "absorbing")
    if initial in states or set(final) - set(states):
        raise DataError(
            f"The states of events are {listing(states)}: initial= must be another one, and "
            "absorbing= must be among them."
        )
    numbers = pd.Series(np.arange(1, len(frame) + 1), name="subject")
    ids = numbers if subject is None else column_of(frame, subject, "subject=")
    who = _Subjects(ids)
    who.refuse(ids.duplicated().to_numpy(), "There is more than one row", "Use from_start_stop.")
    began = 0 * numbers.rename("entry") if entry is None else column_of(frame, entry, "entry=")
    began, *columns = alike_times([began, *(column_of(frame, t, "events") for t, _ in pairs)])
    times = np.column_stack([_as_numbers(own) for own in columns])
    status = np.column_stack([flags(column_of(frame, own, "events")) for _, own in pairs])
    for (time, name), at, happened in zip(pairs, times.T, status.T, strict=True):
        lacking = np.isnan(happened) | ((happened == 1) & np.isnan(at))
        who.refuse(lacking, f"{name!r}, or {time!r} at an event, is missing", "Fill it in.")
    start, ending = _as_numbers(began), np.array([state in final for state in states])
    when = np.where(status == 1, times, np.inf)
    end = np.fmin(np.fmax.reduce(times, axis=1), when[:, ending].min(axis=1, initial=np.inf))
    who.refuse(~(end >= start) | np.isinf(end), "Follow-up ends before entry, or never", "Drop it.")
    for (time, _), at, happened in zip(pairs, times.T, status.T, strict=True):
        early = (happened == 0) & (at < end) & ~(when <= at[:, None]).any(axis=1)
        if early.any():
            warn(
                f"{time!r} ends without an event before other follow-up does, for "
                f"{who.named(early)}. They count as free of that event to the end. If that is not "
                "known, end all their follow-up at that time.",
                DataWarning,
            )

    since = np.where(when < start[:, None], when, -np.inf).max(axis=1)
    since[np.isinf(since)] = np.nan if began.dtype.kind == "M" or (start < 0).any() else 0
    # Walk through each subject's events in order, and then to the end of follow-up.
    labels, everyone = np.array([*states, plain_label(initial)], dtype=object), np.arange(len(ids))
    held, going, found = np.full(len(ids), len(states)), np.ones(len(ids), dtype=bool), []
    for state in np.argsort(when, axis=1, kind="stable").T:
        at = when[everyone, state]
        moves = going & np.isfinite(at)
        found.append([own[moves & (at >= start)] for own in (everyone, start, at, held, state)])
        start, held = np.where(moves, np.fmax(start, at), start), np.where(moves, state, held)
        going &= ~(moves & ending[state])
    last = going & ((end > start) | ~np.isin(everyone, np.concatenate([f[0] for f in found])))
    found.append([own[last] for own in (everyone, start, end, held, held)])
    row, opens, closes, before, after = (np.concatenate(own) for own in zip(*found, strict=True))
    used = {subject, entry, *(name for pair in pairs for name in pair)} - {None}
    return _rows(
        _Subjects(ids.iloc[row]),
        _like(began, opens),
        _like(began, closes),
        pd.DataFrame({"held": labels[before], "next": labels[after], "event": False}),
        frame.drop(columns=list(used)).iloc[row],
        "refuse",
        None if entry is None else since[row],
    )


class _Subjects:
    def __init__(self, column: pd.Series) -> None:
        self.column = column.reset_index(drop=True)
        self.codes, self._labels = coded(column)
        if not len(column) or (self.codes < 0).any():
            raise DataError(f"The column {column.name!r} is empty, or has missing identifiers.")

    def named(self, rows: Bools | Ints) -> str:
        return name_subjects(self.codes[rows], self._labels)

    def refuse(self, rows: Bools | Ints, fault: str, remedy: str) -> None:
        if len(self.codes[rows]):
            raise DataError(f"{fault} for {self.named(rows)}. {remedy}")


def _as_numbers(times: pd.Series) -> Floats:
    if times.dtype.kind == "M":
        times = (times - pd.Timestamp(0, tz=times.dt.tz)) / pd.Timedelta(days=1)
    return times.to_numpy(dtype=float)


def _like(times: pd.Series, values: Floats) -> pd.Series:
    """The reverse of `_as_numbers`."""
    if times.dtype.kind != "M":
        return pd.Series(values, name=times.name)
    elapsed = pd.Series(pd.to_timedelta(np.round(values * 864e5), unit="ms"), name=times.name)
    return elapsed + pd.Timestamp(0, tz=times.dt.tz)


def _rows(
    who: _Subjects,
    starts: pd.Series,
    stops: pd.Series,
    spells: pd.DataFrame,
    covariates: pd.DataFrame,
    gaps: str,
    since: Floats | None = None,
) -> pd.DataFrame:
    """A row at the start of each spell, and one at the end of each stretch of them.

    ``since`` has, for each spell, when its subject entered their first state.
    """
    if clash := {*_OWN, *[PERSON] * (gaps == "split"), *[ENTERED] * (since is not None)} & set(
        covariates.columns
    ):
        raise DataError(f"Rename the column {listing(sorted(clash))}: the result uses that name.")
    starts, stops = alike_times([starts, stops])
    start, stop = _as_numbers(starts), _as_numbers(stops)
    codes, labels = coded(pd.concat([spells["held"], spells["next"]]))
    held, following = np.split(codes, 2)
    recurs = spells["event"].to_numpy(dtype=bool) & (held == following)
    if recurs.any() and RECURRED in covariates:
        raise DataError(f"Rename the column {RECURRED!r}: the result uses that name.")
    lacking = ~np.isfinite(start + stop) | (held < 0) | (following < 0)
    who.refuse(lacking, "A time, a state or an event is missing", "Fill it in.")
    slack = _ROUNDING * np.abs(stop).max()
    who.refuse(stop < start - slack, "A row stops before it starts", "Correct its times.")
    stop = np.where(stop - start <= slack, start, stop)
    if (instant := stop == start).any():
        warn(
            f"There are rows of zero length for {who.named(instant)}. Their moves were kept, in "
            "the order given and a sliver of time apart. If you know how long those stays were, "
            "such as half a day, correct the times.",
            DataWarning,
        )
    order = np.lexsort((stop, start, who.codes))
    order = order[(~instant | (held != following) | recurs)[order]]
    if not len(order):
        raise DataError("No row has any length, so there is no follow-up. Check the times.")
    later, lag = ~changes(who.codes[order]), start[order] - np.roll(stop[order], 1)
    who.refuse(order[later & (lag < -slack)], "Rows overlap in time", "Remove or shorten one.")
    broken = later & (lag > slack)
    who.refuse(
        order[broken & (gaps == "refuse")],
        "There is a gap between rows",
        "Add the missing row, or pass gaps='split' if they were out of view meanwhile.",
    )
    who.refuse(
        order[later & ~broken & (held[order] != np.roll(following[order], 1))],
        "The state jumps between rows without an event",
        "Record the move as the event of the earlier row, or correct the later row's state.",
    )
    stretch = np.cumsum(~later | broken) - 1
    copies = 1 + np.roll(changes(stretch), -1)
    row, stretch = np.repeat(order, copies), np.repeat(stretch, copies)
    closing = ~changes(row)
    time = np.where(closing, stop[row], start[row])
    state = np.where(closing, following[row], held[row])
    recurred = np.where(closing, recurs[row], np.roll(recurs[row], 1) & ~changes(stretch))
    spell = np.cumsum(changes(state) | recurred)
    shortest = np.diff(np.unique(time))
    gap = max(_SLIVER * shortest[shortest > slack].min(initial=1.0), 100 * slack)
    result = pd.DataFrame(
        {
            "subject": who.column.iloc[row].reset_index(drop=True),
            "time": _like(starts, parted(stretch, time, spell, gap)),
            "state": pd.Index(labels)[state],
        }
    )
    if since is not None or broken.any():
        person, moved = who.codes[row], ~changes(stretch) & changes(spell)

        # Without other word, a subject's first state starts with their follow-up.
        entered = np.where(changes(person), (start if since is None else since)[row], np.nan)
        began = np.flatnonzero(changes(person, spell))
        entered = np.where(moved, _as_numbers(result["time"]), entered)[began]
        result[ENTERED] = _like(starts, entered.repeat(np.diff(began, append=len(row))))
        covariates = covariates.drop(columns=ENTERED, errors="ignore")
    if recurred.any():
        result[RECURRED] = recurred
    if gaps == "split":
        number = pd.Series(stretch + 1) - pd.Series(stretch).groupby(who.codes[row]).transform(
            "min"
        )
        result[PERSON] = result["subject"]
        result["subject"] = stretch_labels(result[PERSON], number)
    return result.join(covariates.iloc[row].reset_index(drop=True))
