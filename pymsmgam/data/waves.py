"""From a survey's wide file, with one row for each person, to one row for each observation."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Ints, Label, Labels
from pymsmgam.data.columns import (
    FLOW,
    SCHEME,
    TIME_NAME,
    WARNED,
    Frame,
    as_frame,
    coded,
    column_of,
    flags,
    is_list,
    suggestion,
)
from pymsmgam.data.rows import name_subjects
from pymsmgam.data.survey_times import Moment, When, blanked, moment, on_one_scale
from pymsmgam.data.times import with_time_name
from pymsmgam.errors import DataError, DataWarning, collected, counted, listing, warn

Waves: TypeAlias = str | Sequence[When] | Mapping[str, str]
"""Something for each wave, or a pattern in which ``{wave}`` stands for the wave's number."""

ALIVE, FOUND_DEAD = 99, 98
_OLDEST = 125
_LATE, _MANY_LATE = 1.5, 0.1  # times the usual gap between waves; a share of the deaths


def from_waves(
    frame: Frame,
    *,
    states: str | Sequence[str],
    times: Waves,
    death: When | None = None,
    last_contact: When | None = None,
    birth: When | None = None,
    dead: Label = None,
    missing: Labels = None,
    alive: Labels = None,
    varying: Mapping[str, str | Sequence[str]] | None = None,
    subject: str | None = None,
) -> pd.DataFrame:
    """Convert a survey's wide file, with a state and a time for each wave, into panel rows.

    A time is a column of numbers, of dates, or of text such as 2004-05 or 05/2004; or
    ``{"year": ..., "month": ...}``. One that is known by month or year is put in the middle of it;
    a death, in the middle of the part that follows the last sign of life.

    Parameters
    ----------
    frame : data frame
    states, times : list, or str
        The columns for each wave, or a pattern such as ``"r{wave}adl"``. ``times`` may be numbers
        that hold for everyone. A wave with a time and no state means "alive, state unknown".
    death : str or dict, optional
        The time of death, missing for those not known to have died.
    last_contact : str, dict or float, optional
        When each of the others was last known to be alive, or when the register of deaths closed.
    birth : str or dict, optional
        With it, time is age in years. Without it, dates count from each person's first wave.
    dead : label, optional
        The state of death, by default one more than the highest state, or "dead". Or a column that
        is true for those who died; ``death`` is then the last contact of the others.
    missing : label or list of labels, optional
        Codes for missing, beside the usual ones: -1 to -9, -99, ".", ".m", "NA", "refused" and the
        like. A code from 0 to 997 counts only among the states.
    alive : label or list of labels, optional
        The codes for "alive, state unknown". If given, no other wave without a state counts.
    varying : dict, optional
        Columns to make from one for each wave, as in ``{"weight": "r{wave}wt"}``.
    subject : str, optional
        A column of identifiers. By default the rows are numbered from 1, as ``subject``.

    Returns
    -------
    DataFrame
        The subject, ``time``, ``state``, ``wave`` and every other column. 99 means alive in an
        unknown state, and 98 found dead at a wave where other deaths are dated. `PanelData` knows
        these codes and the dated deaths, and `tables.flow` counts what was left out.

    Raises
    ------
    DataError
        If a column is absent, or its times cannot be read or are on another scale than the rest.

    Warns
    -----
    DataWarning
        When people are left out, or their deaths were followed for longer than their survival.
    """
    frame = as_frame(frame).reset_index(drop=True)
    subject, frame = _identified(frame, subject)
    waves = _waves_of(frame, states, "states")
    state_columns, time_specs = (
        _by_wave(frame, x, waves, role) for role, x in (("states", states), ("times", times))
    )
    extra = {name: _by_wave(frame, x, waves, name) for name, x in (varying or {}).items()}
    flag = dead if isinstance(dead, str) and dead in frame.columns else None
    codes = _listed(missing)

    recorded = _States.read(frame, state_columns, None if flag else dead, codes, _listed(alive))
    ends = {"death": death, "last_contact": last_contact, "birth": birth}
    clock = _Clock.read(frame, time_specs, ends, flag, codes)
    selection = _Selection(*coded(frame[subject]))
    with collected() as warned:
        rows = _rows(recorded, clock, selection)
        selection.announce()

    used = {flag, *state_columns, *_names([*time_specs, *ends.values(), *extra.values()])}
    others = frame.drop(columns=[name for name in frame.columns if name in used - {subject}])
    if clash := {"time", "state", "wave"} & {*others.columns, *extra} | set(extra) & set(others):
        raise DataError(f"Rename the column {listing(sorted(clash))}: the result uses that name.")
    who, place = rows.pop("who").to_numpy(), rows.pop("place").to_numpy()
    rows["wave"] = pd.Series(waves).reindex(place).to_numpy()
    for name, columns in extra.items():
        each = pd.concat([blanked(column_of(frame, x, name), codes) for x in columns])
        at_waves = each.iloc[np.maximum(place, 0) * len(frame) + who].reset_index(drop=True)
        rows[name] = at_waves.where(place >= 0).groupby(who).ffill()
    others = others.iloc[who].reset_index(drop=True)
    result = pd.concat([others[[subject]], rows, others.drop(columns=subject)], axis=1)

    result.attrs = frame.attrs | {
        SCHEME: recorded.scheme(set(rows["state"]), clock.dates_deaths),
        WARNED: warned,
        FLOW: selection.flow(len(rows)),
    }
    if birth is not None or clock.calendar:
        result.attrs[TIME_NAME] = "years" if birth is None else "age"
        return result
    return with_time_name(result, _names(time_specs) or [""])


def _listed(given: object) -> list:
    return [] if given is None else list(given) if is_list(given) else [given]


def _names(specs: Iterable[object]) -> list[str]:
    """The columns that some arguments mention."""
    names = []
    for spec in specs:
        inner = spec.values() if isinstance(spec, Mapping) else spec if is_list(spec) else ()
        names += [spec] if isinstance(spec, str) else _names(inner)
    return names


def _identified(frame: pd.DataFrame, subject: str | None) -> tuple[str, pd.DataFrame]:
    if not len(frame):
        raise DataError("The file has no rows.")
    if subject is None and "subject" not in frame.columns:
        return "subject", frame.assign(subject=np.arange(1, len(frame) + 1))
    column = column_of(frame, subject := subject or "subject", "subject=")
    if column.isna().any():
        raise DataError(f"The column {subject!r} has missing identifiers. Fill them in.")
    if (twice := column.duplicated().to_numpy()).any():
        codes, subjects = coded(column)
        raise DataError(
            f"There is more than one row for {name_subjects(codes[twice], subjects)}. A wide file "
            "has one for each person; rows for each visit go straight to "
            f"{say.function('PanelData')}."
        )
    return subject, frame


def _waves_of(frame: pd.DataFrame, given: object, role: str) -> list[int]:
    """The waves' numbers: those that a pattern finds, or else 1, 2, ..."""
    if is_list(given):
        return list(range(1, len(given) + 1))
    return sorted(_matching(frame, given, role))


def _matching(frame: pd.DataFrame, pattern: object, role: str) -> dict[int, str]:
    if not (isinstance(pattern, str) and "{wave}" in pattern):
        raise DataError(f"{role} must be a list of columns, or a pattern such as 'r{{wave}}adl'.")
    shape = re.compile(r"(\d+)".join(map(re.escape, pattern.split("{wave}"))))
    matches = [match for name in frame.columns if (match := shape.fullmatch(str(name)))]
    if not matches:
        raise DataError(
            f"No column fits the pattern {pattern!r} of {role}."
            + suggestion(pattern.replace("{wave}", "1"), frame.columns)
        )
    if len(found := {int(match[1]): match[0] for match in matches}) < len(matches):
        raise DataError(f"Two columns fit the pattern {pattern!r} for one wave. Give a list.")
    return found


def _by_wave(frame: pd.DataFrame, given: Waves, waves: list[int], role: str) -> list:
    if isinstance(given, Mapping):
        parts = [_by_wave(frame, x, waves, role) for x in given.values()]
        return [dict(zip(given, names, strict=True)) for names in zip(*parts, strict=True)]
    if is_list(given):
        if len(given) != len(waves) or not waves:
            raise DataError(f"{role} has {len(given)} entries, for {counted(len(waves), 'wave')}.")
        return list(given)
    found = _matching(frame, given, role)
    if role == "times" and (spare := sorted(set(found) - set(waves))):
        raise DataError(
            f"{found[spare[0]]!r} has no column of states for its wave. Check the columns' "
            "spelling, or give lists of those that you want."
        )
    if lacking := [wave for wave in waves if wave not in found]:
        raise DataError(
            f"No column fits the pattern {given!r} for wave {listing(lacking)}. Check the columns' "
            "spelling, or give lists of those that you want."
        )
    return [found[wave] for wave in waves]


@dataclass(frozen=True)
class _States:
    """What each wave recorded. Arrays have shape (people, waves)."""

    code: Ints  # the place among ``living``, or -1
    living: tuple[Label, ...]
    dead: Label
    found_dead: Bools
    said_alive: Bools
    only_if_said: bool  # a wave without a state shows life only by a code that says so

    @classmethod
    def read(
        cls, frame: pd.DataFrame, names: list[str], dead: Label, codes: list, alive: list
    ) -> "_States":
        stacked = pd.concat([column_of(frame, x, "states=").astype(object) for x in names])
        stacked = stacked.reset_index(drop=True)
        as_numbers = pd.to_numeric(stacked, errors="coerce")
        said = stacked.isin(alive) | as_numbers.isin(alive)
        said |= (as_numbers == ALIVE) & (ALIVE not in codes) & (dead != ALIVE)
        values = blanked(stacked.mask(said), codes, of_states=True)
        if dead is None:
            words = [x for x in values.dropna().unique() if str(x).lower() in ("dead", "died")]
            numeric = values.dtype.kind == "f" and values.notna().any()
            dead = int(values.max()) + 1 if numeric else (*words, "dead")[0]
        found_dead = values == dead
        code, living = coded(values.mask(found_dead))
        if not living:
            raise DataError(f"The columns {listing(names, 5)} hold no living state.")
        shaped = (np.asarray(x).reshape(len(names), -1).T for x in (code, found_dead, said))
        return cls(next(shaped), living, dead, next(shaped), next(shaped), bool(alive))

    def scheme(self, used: set[Label], dated: bool) -> dict[str, object]:
        """The options of `PanelData` that these rows need."""
        meanings = {ALIVE: list(self.living), FOUND_DEAD: [self.dead]}
        censored = {code: x for code, x in meanings.items() if code in used - {self.dead}}
        return {"exact_death": [self.dead] * (dated and self.dead in used), "censored": censored}


@dataclass(frozen=True)
class _Clock:
    """When things happened, on one scale. ``wave`` has shape (people, waves)."""

    wave: Floats
    wave_begins: Floats  # the earliest that each may have been
    death: Moment
    died: Bools  # by the column of deaths, or by a flag
    contact: Floats
    birth: Floats | None
    calendar: bool
    dates_deaths: bool

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        waves: list[When],
        ends: dict[str, When | None],
        flag: str | None,
        codes: list[Label],
    ) -> "_Clock":
        at_waves, (death, contact, birth) = on_one_scale(
            [moment(frame, x, "times=", codes) for x in waves],
            [moment(frame, np.nan if x is None else x, f"{r}=", codes) for r, x in ends.items()],
        )
        death, seen = death.by_year() if death.in_whole_years else death, contact.middle
        died = ~np.isnan(death.low)
        if flag is not None:
            died = flags(blanked(frame[flag], codes).rename(flag)) == 1
            seen = np.fmax(seen, np.where(died, np.nan, death.middle))
        return cls(
            np.column_stack([x.middle for x in at_waves]),
            np.column_stack([x.low for x in at_waves]),
            death,
            died,
            seen,
            None if ends["birth"] is None else birth.middle,
            at_waves[0].calendar,
            ends["death"] is not None,
        )


@dataclass
class _Selection:
    """Who is still in, and the counts of a flow diagram."""

    codes: Ints
    subjects: tuple[Label, ...]
    steps: list[tuple[str, int, str, bool]] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.kept = np.ones(len(self.codes), dtype=bool)

    def leave_out(self, found: Bools | np.bool_, reason: str) -> None:
        if (people := self.kept & found).any():
            self.steps.append((reason, int(people.sum()), "people", True))
            self.reasons += [f"{reason} ({self.named(people)})"]
            self.kept = self.kept & ~people

    def count(self, cases: Bools, what: str, unit: str, dropped: bool) -> None:
        if count := int(cases[self.kept].sum()):
            self.steps.append((what, count, unit, dropped))

    def named(self, people: Bools) -> str:
        return name_subjects(self.codes[people], self.subjects)

    def announce(self) -> None:
        if not self.kept.any():
            raise DataError(f"No one is left. People have {'; '.join(self.reasons)}.")
        if self.reasons:
            warn(
                f"Left out {(~self.kept).sum():,} of {len(self.kept):,} people, with "
                f"{'; '.join(self.reasons)}. "
                f"{say.table('flow', 'result')} has all the counts.",
                DataWarning,
            )

    def flow(self, rows: int) -> list[tuple[str, int, str, bool]]:
        return [
            ("in the file", len(self.kept), "people", False),
            *self.steps,
            ("converted", int(self.kept.sum()), "people", False),
            ("converted", rows, "rows", False),
        ]


def _rows(states: _States, clock: _Clock, selection: _Selection) -> pd.DataFrame:
    """``who`` and ``place`` are the person's row in the file, and the wave's place or -1."""
    dated = ~np.isnan(clock.wave)
    seen = (states.code >= 0) & dated
    _leave_out_contradictions(states, clock, seen, selection)
    vague = _alive_only(states, clock, seen)
    latest = np.where(seen | vague, clock.wave, -np.inf).max(axis=1)
    end, end_state = _endings(states, clock, latest, selection)

    selection.count((states.code >= 0) & ~dated, "a state with no time", "waves", True)
    selection.count(seen, "with a state", "waves", False)
    selection.count(vague, "that show only life", "waves", False)
    index = np.arange(seen.shape[1])
    span = (index > seen.argmax(axis=1)[:, None]) & (index < _last(seen | vague)[:, None])
    selection.count(span & ~seen & ~vague, "missed between others", "waves", False)

    who, place = np.nonzero((seen | vague) & selection.kept[:, None])
    labels = np.array([*states.living, ALIVE], dtype=object)
    at_waves = who, place, clock.wave[who, place], labels[states.code[who, place]]
    ending = np.flatnonzero(~np.isnan(end) & selection.kept)
    at_ends = ending, np.full(len(ending), -1), end[ending], end_state[ending]
    who, place, time, state = (np.concatenate(x) for x in zip(at_waves, at_ends, strict=True))
    if clock.birth is not None:
        time = time - clock.birth[who]
    elif clock.calendar:
        time = time - np.where(seen, clock.wave, np.inf).min(axis=1)[who]
    rows = pd.DataFrame({"who": who, "place": place, "time": time, "state": state})
    return rows.sort_values("who", kind="stable", ignore_index=True).infer_objects()


def _last(waves: Bools) -> Ints:
    return waves.shape[1] - 1 - waves[:, ::-1].argmax(axis=1)


def _leave_out_contradictions(
    states: _States, clock: _Clock, seen: Bools, selection: _Selection
) -> None:
    selection.leave_out(~seen.any(axis=1), "no wave that has a living state and a time")
    time = np.where(seen, clock.wave, np.nan)
    if clock.birth is not None:
        selection.leave_out(np.isnan(clock.birth), "no time of birth")
        age = np.column_stack([time, clock.death.low, clock.contact]) - clock.birth[:, None]
        impossible = ((age < 0) | (age > _OLDEST)).any(axis=1)
        selection.leave_out(impossible, f"an age below 0 or above {_OLDEST}")
    before = np.fmax.accumulate(time, axis=1)[:, :-1]
    selection.leave_out((time[:, 1:] <= before).any(axis=1), "waves out of order, or at one time")
    after = clock.died[:, None] & (clock.wave_begins > clock.death.high[:, None])
    after |= np.maximum.accumulate(states.found_dead, axis=1)
    selection.leave_out((seen & after).any(axis=1), "a living state after their death")


def _alive_only(states: _States, clock: _Clock, seen: Bools) -> Bools:
    """The waves that show only that someone was alive, since their last state.

    A time without a state usually does. But times that the dead have too, or that are the same for
    everyone, are the survey's schedule and say nothing of the person.
    """
    dated = ~np.isnan(clock.wave) & ~states.found_dead & (states.code < 0)
    gone = clock.died[:, None] & (clock.wave >= clock.death.high[:, None])
    gone |= np.maximum.accumulate(states.found_dead, axis=1)
    common = (clock.wave == clock.wave[0]).all(axis=0)
    scheduled = common | (dated & gone & ~states.said_alive).any()
    implied = ~(scheduled | states.only_if_said | (clock.wave > clock.contact[:, None]))
    time = np.where(seen, clock.wave, np.nan)
    earlier = np.fmax.accumulate(time, axis=1)
    later = np.fmin.accumulate(time[:, ::-1], axis=1)[:, ::-1]
    between = (clock.wave > earlier) & ~(clock.wave >= later)
    return dated & ~gone & between & (states.said_alive | implied)


def _endings(
    states: _States, clock: _Clock, latest: Floats, selection: _Selection
) -> tuple[Floats, np.ndarray]:
    """The time and the state of each person's row after their last wave; NaN if there is none."""
    death, dated = clock.death, clock.died & ~np.isnan(clock.death.low)
    life = np.fmax(latest, np.where(clock.contact < death.high, clock.contact, np.nan))
    died_at = np.fmax((np.fmax(death.low, life) + death.high) / 2, life)

    # A death that a wave reports came before that wave, which had a usual date if none is given.
    found, wave = states.found_dead.any(axis=1) & ~dated, states.found_dead.argmax(axis=1)
    found_at = clock.wave[np.arange(len(wave)), wave]
    if clock.calendar or clock.birth is not None:
        usual = pd.DataFrame(clock.wave).median().to_numpy()
        found_at = np.where(np.isnan(found_at), usual[wave], found_at)
    placed = found & (found_at > latest)
    if (lost := (found | clock.died) & ~dated & ~placed & selection.kept).any():
        warn(
            f"There is a death with no usable time for {selection.named(lost)}. Their follow-up "
            "ends at their last wave, so mortality is too low. Give each a time, if only a year.",
            DataWarning,
        )
    contacted = ~dated & ~found & ~clock.died & (clock.contact > latest)

    selection.count(dated, "dated", "deaths", False)
    selection.count(
        dated & (death.high > death.low), "dated only by month or year", "deaths", False
    )
    selection.count(placed, "known only to precede a wave", "deaths", False)
    selection.count(lost, "with no time", "deaths", True)
    selection.count(contacted, "known to be alive after their last wave", "people", False)
    if np.isnan(clock.contact).all():
        _warn_of_late_deaths(clock, (died_at - latest)[dated & selection.kept])
    state = np.full(len(latest), ALIVE, dtype=object)
    state[dated] = states.dead
    state[placed] = FOUND_DEAD if clock.dates_deaths else states.dead
    return np.select([dated, placed, contacted], [died_at, found_at, clock.contact], np.nan), state


def _warn_of_late_deaths(clock: _Clock, waits: Floats) -> None:
    gaps = np.diff(clock.wave, axis=1)
    if not (len(gaps := gaps[gaps > 0]) and len(waits)):
        return
    if (late := waits > _LATE * np.quantile(gaps, 0.9)).mean() > _MANY_LATE:
        warn(
            f"{late.sum():,} of {len(late):,} deaths came long after the person's last wave, but "
            "survivors are followed only to theirs, so mortality will be too high. Give the time "
            "until which deaths were known as last_contact=.",
            DataWarning,
        )
