"""From one row per subject to one row per observation, for illness-death data."""

import numpy as np
import pandas as pd

from pymsmgam.data.columns import STATE_NAMES, Frame, as_frame, coded, column_of, flags
from pymsmgam.data.rows import name_subjects
from pymsmgam.data.times import alike_times, with_time_name
from pymsmgam.errors import DataError, DataWarning, listing, warn

HEALTHY, ILL, DEAD, ALIVE = 1, 2, 3, 99


def from_illness_death(
    frame: Frame,
    *,
    entry: str,
    last_healthy: str,
    first_ill: str,
    exit: str,
    dead: str,
    subject: str | None = None,
    ill: str | None = None,
) -> pd.DataFrame:
    """Convert illness-death data with one row per subject into panel rows.

    Parameters
    ----------
    frame : data frame
    entry, last_healthy, first_ill, exit : str
        Columns of times, all numbers or all dates. ``first_ill`` is missing for those never seen
        ill. ``last_healthy`` is missing only for those already ill at entry. Where the two are
        equal and after entry, the onset is taken as exactly timed.
    dead : str
        A column that is true, or 1, if the subject died at ``exit``.
    subject : str, optional
        A column of identifiers. By default the rows are numbered from 1, as ``subject``.
    ill : str, optional
        A column that is true, or 1, for those ever seen ill. ``first_ill`` is then ignored for
        the others, in whom some data sets repeat ``last_healthy`` there.

    Returns
    -------
    DataFrame
        The subject, ``time``, ``state``, ``exact`` and every other column. States are 1 healthy,
        2 ill, 3 dead, and 99 for alive at exit but not examined. Pass it to `PanelData` with
        ``exact_death=3, censored={99: [1, 2]}, exact_times="exact"``.

    Raises
    ------
    DataError
        If times are missing or out of order; the message names the subjects.
    """
    frame = as_frame(frame).reset_index(drop=True)
    roles = {"entry": entry, "last_healthy": last_healthy, "first_ill": first_ill, "exit": exit}
    start, healthy, onset, end = alike_times(
        [column_of(frame, n, f"{r}=") for r, n in roles.items()]
    )
    died = flags(column_of(frame, dead, "dead="))
    others = frame.drop(columns=list({*roles.values(), dead, ill} - {None}))
    added = {"time", "state", "exact"} | ({"subject"} if subject is None else set())
    if clash := added & set(others.columns):
        raise DataError(f"Rename the column {listing(sorted(clash))}: the result uses that name.")
    if subject is None:
        subject = "subject"
        others.insert(0, subject, np.arange(1, len(frame) + 1))
    codes, subjects = coded(column_of(others, subject, "subject="))
    if (codes < 0).any():
        raise DataError(f"The column {subject!r} has missing identifiers. Fill them in.")

    if ill is not None:
        ever = flags(column_of(frame, ill, "ill="))
        if (lacking := np.isnan(ever) | ((ever == 1) & onset.isna().to_numpy())).any():
            raise DataError(
                f"There is no {ill!r}, or it is true with no {first_ill!r}, for "
                f"{name_subjects(codes[lacking], subjects)}. Fill it in."
            )
        onset = onset.where(ever == 1)
    elif onset.notna().all() and 0 < (onset == healthy).sum() < len(frame):
        warn(
            f"Everyone has a {first_ill!r}, and for {(onset == healthy).sum():,} of "
            f"{len(frame):,} it equals {last_healthy!r}, so they count as falling ill at that very "
            "time. If they were never seen ill, name the column that says so in ill=.",
            DataWarning,
        )

    ill_at_entry = onset == start
    faults = {
        "more than one row": others[subject].duplicated(keep=False),
        f"no {entry!r}, {exit!r} or {dead!r}": start.isna() | end.isna() | np.isnan(died),
        f"no {last_healthy!r} (use the entry time if there was no later visit)": healthy.isna()
        & ~ill_at_entry,
        f"times out of order ({' <= '.join(roles.values())} must hold)": (
            (healthy < start)
            | (onset < healthy)
            | (onset < start)
            | (end < onset)
            | (end < healthy)
            | (end < start)
        ),
    }
    for fault, found in faults.items():
        if found.any():
            raise DataError(
                f"There is {fault} for {name_subjects(codes[found.to_numpy()], subjects)}."
            )

    exact = (onset == healthy) & ~ill_at_entry
    last_state = np.select([died == 1, onset.notna()], [DEAD, ILL], ALIVE)
    stages = [
        (start, np.where(ill_at_entry, ILL, HEALTHY), False, start.notna()),
        (healthy, HEALTHY, False, (healthy > start) & ~exact),
        (onset, ILL, exact, onset > start),
        (end, last_state, False, (died == 1) | (end > onset.fillna(healthy))),
    ]
    rows = pd.concat(
        pd.DataFrame({"time": time, "state": state, "exact": timed})[wanted]
        for time, state, timed, wanted in stages
    ).sort_index(kind="stable")
    result = others[[subject]].join(rows).join(others.drop(columns=subject)).reset_index(drop=True)
    result.attrs = frame.attrs | {STATE_NAMES: {HEALTHY: "healthy", ILL: "ill", DEAD: "dead"}}
    return with_time_name(result, [entry, exit])
