"""`PanelData`: what was observed, and how."""

import inspect
from collections.abc import Iterable, Mapping
from copy import copy
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, NoReturn, cast

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Ints, Label, Labels, State
from pymsmgam.data import suspicions, ties
from pymsmgam.data.columns import (
    FLOW,
    SCHEME,
    STATE_NAMES,
    TIME_NAME,
    WARNED,
    Frame,
    as_frame,
    changes,
    coded,
    column_of,
    flags,
    numbers,
    plain_label,
)
from pymsmgam.data.counts import rows_of_counts
from pymsmgam.data.entries import ENTERED, with_dated_entries, with_times_entered
from pymsmgam.data.persons import earliest, subjects_and_persons
from pymsmgam.data.rounding import tied_within_subjects
from pymsmgam.data.rows import UNKNOWN, Flag, Rows, dropped_message, name_subjects, rising_pace
from pymsmgam.data.shards import Paths, Shards
from pymsmgam.data.times import Origin, numeric_times, on_time_scale
from pymsmgam.errors import (
    DataError,
    DataWarning,
    NoIntervals,
    counted,
    listing,
    require_choice,
    warn,
)

RECURRED = "state_recurred"  # the column in which converters mark an event within a state


class PanelData:
    """Panel observations: one row for each time that a subject's state was seen.

    Rows may come in any order. The frame is copied and never changed.

    Parameters
    ----------
    frame : pandas, polars, rpy2 or Dask data frame
        The observations, with any covariates. A Dask frame is not read until it is fitted, and
        then in shards; so are the files of `from_parquet` and `from_sites`.
    subject, time, state : str
        Column names. States and subjects may be any integers or strings. For a model with
        ``outcomes=``, ``state=None`` says that nothing is known of the state.
    exact_death : label or list of labels, optional
        Absorbing states whose time of entry is known, while the state just before is not.
        A ``censored`` code may be listed too, for a dated death of unknown cause.
    exact_times : bool or str, optional
        True for all rows, or a boolean column for some: the subject stayed in the previous
        row's state until this row's time.
    censored : dict, optional
        Codes in the state column that stand for a set of states, as in ``{99: [1, 2, 3]}``.
    known_state : str, optional
        A boolean column that marks rows free of misclassification.
    weights : str, optional
        A column of weights that are not negative. Where sampling weights change by wave, each
        interval has that of the row on which it begins.
    rising : str or list of str, optional
        Covariates, such as age, that rise one for one with time between rows, as `Rising` does
        in a prediction. Others hold their last value. It matters only with a ``grid``.
    origin : {"first"}, str or datetime.date, optional
        For dates in the time column: count from each subject's first row, from the date in
        another column, or from one date.
    unit : {"years", "months", "weeks", "days", "hours"}, optional
        For dates or durations in the time column. A year is 365.25 days.
    tie_gap : float, optional
        Take a subject's different states at one time in the frame's order, this far apart.
    entered : str, optional
        For ``Model(duration=)``: a column with the time at which the state on each subject's
        first row was entered. Where it is missing, and by default, that is the row's own time.
        The converters' column ``state_entered`` is used unless another is named.
    exact_entry : label or list of labels, optional
        Living states every entry to which has a row at its own time, while the state just before
        is not known, as with a stroke. Further rows in the same state are visits.
    initiated : bool or str, optional
        For ``Model(visits=)``: a boolean column that marks the visits that a subject sought. True
        means every visit after the first; a row that says only "alive" is no visit.
    recurred : str, optional
        For a transition such as ``(2, 2)``: a boolean column that marks the rows at whose time it
        happened. The converters' column ``state_recurred`` is used unless another is named.
    state_names : dict, optional
        Words for plots to show in place of labels, as in ``{1: "healthy", 2: "ill"}``. Those of
        `from_illness_death` are known already.
    time_name : str, optional
        For the axes of plots; by default the time column's name.
    weight_type : {"sampling", "frequency"}, default "sampling"
        "frequency" says that a weight is a number of identical subjects. Errors, the sandwich and
        the bootstrap are then those of the rows written out.

    Raises
    ------
    DataError
        For a column that is absent or of the wrong kind, or rows that contradict each other.

    Warns
    -----
    DataWarning
        When rows are dropped for a missing subject, time or state.
    """

    _shards: Shards | None = None

    def __init__(
        self,
        frame: Frame,
        *,
        subject: str,
        time: str,
        state: str | None,
        exact_death: Labels = None,
        exact_times: bool | str | None = None,
        censored: Mapping[State, Iterable[Label]] | None = None,
        known_state: str | None = None,
        weights: str | None = None,
        rising: str | Iterable[str] | None = None,
        origin: Origin = None,
        unit: str | None = None,
        tie_gap: float | None = None,
        entered: str | None = None,
        exact_entry: Labels = None,
        initiated: bool | str | None = None,
        recurred: str | None = None,
        state_names: Mapping[State, str] | None = None,
        time_name: str | None = None,
        weight_type: Literal["sampling", "frequency"] = "sampling",
    ) -> None:
        require_choice("weight_type", weight_type, ("sampling", "frequency"))
        if weight_type == "frequency" and weights is None:
            raise DataError(
                f"weight_type='frequency' needs {say.argument('weights')}, the column of counts."
            )
        self._weight_type = "frequency" if weight_type == "frequency" else None
        if (shards := Shards.of(frame)) is not None:
            given = locals()
            self._in_shards(shards, {name: given[name] for name in _OPTIONS})
            return
        self._frame = as_frame(frame).copy().reset_index(drop=True)
        if not isinstance(state_names, Mapping | None):
            raise DataError(
                f"state_names must map states to words, as in {say.value({1: 'healthy'})}."
            )
        names = self._frame.attrs.get(STATE_NAMES, {}) if state_names is None else state_names
        self._state_names = tuple((plain_label(x), str(name)) for x, name in names.items())
        converted = time == "time" and (self._frame.attrs.get(TIME_NAME) or unit)
        self._time_name = str(time_name or converted or "")
        self._subject, self._time, self._state = subject, time, UNKNOWN if state is None else state
        if state is None:
            if exact_death or censored or exact_times or known_state or exact_entry:
                raise DataError(
                    "exact_death, exact_times, censored and known_state describe a state column, "
                    "so they need state=."
                )
            self._frame[UNKNOWN] = UNKNOWN
        elif state == "state" and (known := self._frame.attrs.get(SCHEME)):
            exact_death = known["exact_death"] if exact_death is None else exact_death
            censored = known["censored"] if censored is None else censored
        self._flow = tuple(map(tuple, self._frame.attrs.get(FLOW, ())))
        self._warned = list(self._frame.attrs.get(WARNED, ()))
        self._exact_death = state_labels(exact_death, "exact_death")
        self._exact_entry = state_labels(exact_entry, "exact_entry")
        self._censored = _censoring(censored)
        self._entered, self._origin, self._unit, self._tie_gap = entered, origin, unit, tie_gap
        self._exact_times, self._known_state, self._weights = exact_times, known_state, weights
        self._initiated, self._recurred = initiated, recurred
        self._refuse_column_of_deaths()
        self._marks(initiated, "initiated=")
        rows = self._read(origin, unit)
        recurred = recurred or (RECURRED if RECURRED in self._frame else None)
        rows = rows.marked(Flag.RECURRED, self._marks(recurred, "recurred=") == 1)
        if entered is None and ENTERED in self._frame:
            entered = ENTERED
        entries = None if entered is None else self._entries(entered, rows, unit)
        self._given_time, self._frame[time] = self._frame[time].copy(), rows.time
        rows = self._complete(rows)
        suspicions.check_order(rows, time)
        suspicions.check_spellings(rows.subjects, subject, "subjects")
        suspicions.check_spellings(rows.labels, self._state, "states")
        if tie_gap is not None:
            rows = ties.with_gaps(rows, tie_gap)
            self._frame.loc[rows.source, time] = rows.time
        rows = ties.ordered(rows, self._censored, self._exact_entry, self._exact_death)
        self._require_timing(rows)
        if not len(rows):
            raise NoIntervals("There are no intervals: the data have no usable rows.")
        rows = with_dated_entries(rows, self._exact_entry, self._censored)
        ties.refuse_living_ties(rows, self._censored, self._exact_death)
        if unit is None:
            suspicions.check_serials(rows.time, time)
        self._rows = rows if entries is None else with_times_entered(rows, entries, entered)
        self._rising = tuple(map(str, state_labels(rising, "rising")))
        self._check_rising()

    def _in_shards(self, shards: Shards, options: dict[str, Any]) -> None:
        """Each shard is read later, as `PanelData` with the same options."""
        self._shards, self._options, self._warned = shards, options, []
        self._subject, self._time = options["subject"], options["time"]
        self._rising = tuple(map(str, state_labels(options["rising"], "rising")))
        for role in ("subject", "time", "state") if (names := shards.names()) else ():
            if options[role] is not None:
                column_of(pd.DataFrame(columns=names), options[role], f"{role}=")

    def _on(self, client: object) -> "PanelData":
        assert self._shards is not None
        other = copy(self)
        other._shards = self._shards.on(client)
        return other

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            if name.startswith("__") or name[0] != "_" or self._shards is None:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            raise DataError(
                "This needs every row in one place, and these data lie in shards. Predictions "
                "and checks work on shards. For the rest, use some subjects that fit in memory."
            )

    @classmethod
    def from_parquet(cls, path: Paths, **options: Any) -> "PanelData":
        """Data in Parquet files, which a fit reads in shards and never holds all at once.

        Parameters
        ----------
        path : str, path or list of them
            A file, several, or a folder of them. A subject's rows may lie in any of them.
        **options
            As for `PanelData`.

        Returns
        -------
        PanelData
        """
        return cls(cast(Frame, Shards.of_parquet(path)), **options)

    @classmethod
    def from_sites(cls, files: Mapping[str, str | PathLike[str]], **options: Any) -> "PanelData":
        """Data at sites that may not pool their rows. Fit them with ``client=``.

        Parameters
        ----------
        files : dict
            For the name of each site's Dask worker, the path of a Parquet or CSV file that it can
            read. No row leaves that worker, and each site's subjects are its own.
        **options
            As for `PanelData`.

        Returns
        -------
        PanelData
        """
        return cls(cast(Frame, Shards.of_sites(files)), **options)

    @classmethod
    def from_counts(cls, counts: object, interval: float = 1) -> "PanelData":
        """Panel data from a table of the moves between two visits, or from several tables.

        Parameters
        ----------
        counts : DataFrame, array, or dict of them by (start, end)
            A row for each earlier state and a column for each later one. Without labels the states
            are 1, 2, ... The rows of absorbing states may be left out.
        interval : float, default 1
            The time between the visits, for a single table.

        Returns
        -------
        PanelData
            With frequency weights. Its time column is ``time``.
        """
        rows = rows_of_counts(counts, interval)
        return cls(
            rows,
            subject="subject",
            time="time",
            state="state",
            weights="count",
            weight_type="frequency",
        )

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the usable rows, sorted by subject and time, with time as a number."""
        frame = self._frame.drop(columns=UNKNOWN, errors="ignore")
        return frame.iloc[self._rows.source].reset_index(drop=True)

    def state_table(self) -> pd.DataFrame:
        """Count the pairs of states seen at successive observations.

        Returns
        -------
        DataFrame
            Counts, weighted only by frequencies, with a row for each earlier state and a column for
            each later one. Repeated rows, and further rows after an exact death, are not counted.
        """
        rows = self._rows
        rows = rows.take(changes(rows.subject, rows.time, rows.state))
        rows = rows.take(changes(rows.subject, rows.state) | ~rows.has_state(self._exact_death))
        return count_pairs(rows)

    def __repr__(self) -> str:
        if self._shards is not None:
            return "PanelData(in shards)"
        rows = self._rows
        return (
            f"PanelData({counted(len(rows), 'row')}, "
            f"{counted(rows.how_many(rows.enrolment), 'subject')}, "
            f"states {listing(rows.labels)})"
        )

    def _among(self, states: tuple[Label, ...]) -> "PanelData":
        """Without a state column, every row is censored among all of a model's states."""
        own = copy(self)
        own._censored = {UNKNOWN: states} if self._state == UNKNOWN else self._censored
        return own

    def _read(self, origin: Origin, unit: str | None) -> Rows:
        frame = self._frame
        (subject, subjects), (person, persons) = subjects_and_persons(
            frame, column_of(frame, self._subject, "subject=")
        )
        state, labels = coded(column_of(frame, self._state, "state="))
        time = numeric_times(frame, column_of(frame, self._time, "time="), person, origin, unit)
        if len({self._subject, self._time, self._state}) < 3:
            raise DataError("subject, time and state must be three different columns.")
        infinite = [i for i, label in enumerate(labels) if label in (np.inf, -np.inf)]
        for name, bad in ((self._time, np.isinf(time)), (self._state, np.isin(state, infinite))):
            if bad.any():
                raise DataError(
                    f"The column {name!r} has infinite values for "
                    f"{name_subjects(subject[bad], subjects)}. Correct them, or drop those rows."
                )
        exact = self._marks(self._exact_times, say.argument("exact_times"))
        known = self._marks(self._known_state, say.argument("known_state"))
        return Rows(
            source=np.arange(len(frame)),
            subject=subject,
            time=tied_within_subjects(subject, time),
            state=state,
            exact=exact == 1,
            known=known == 1,
            weight=self._row_weights(person, persons, time),
            subjects=subjects,
            labels=labels,
            person=person,
            persons=persons,
            began=earliest(person, time),
            counts=self._weight_type is not None,
        )

    def _entries(self, name: str, rows: Rows, unit: str | None) -> Floats:
        column = column_of(self._frame, name, "entered=")
        return on_time_scale(column, self._frame[self._time], rows.time, unit)

    def _marks(self, option: bool | str | None, role: str) -> Floats:
        if option is None or isinstance(option, bool | np.bool_):
            return np.full(len(self._frame), float(bool(option)))
        return flags(column_of(self._frame, option, role))

    def _row_weights(self, person: Ints, persons: tuple[Label, ...], time: Floats) -> Floats:
        """A weight that is missing is the person's latest, or else their first."""
        if self._weights is None:
            return np.ones(len(person))
        weight = pd.Series(numbers(column_of(self._frame, self._weights, say.argument("weights"))))
        if weight.isna().any():
            order = np.argsort(time, kind="stable")
            by_time = weight.iloc[order].groupby(person[order]).ffill()
            weight = by_time.groupby(person[order]).bfill().sort_index()
        bad = ~(np.isfinite(weight) & (weight >= 0)).to_numpy()
        if self._weight_type is not None:
            bad = bad | (weight != weight.groupby(person).transform("max")).to_numpy()
        if (bad := bad & (person >= 0)).any():
            alike = ", the same on all rows" * (self._weight_type is not None)
            raise DataError(
                f"The column {self._weights!r} must give each subject a finite weight, zero or "
                f"more{alike}. Correct {name_subjects(person[bad], persons)}."
            )
        return weight.to_numpy()

    def _complete(self, rows: Rows) -> Rows:
        missing: dict[str, Bools] = {
            self._subject: rows.subject < 0,
            self._time: np.isnan(rows.time),
            self._state: rows.state < 0,
        }
        unusable = np.logical_or.reduce(list(missing.values()))
        if unusable.any():
            warn(dropped_message(rows, missing, unusable, self._exact_death), DataWarning)
        columns = " or ".join(repr(name) for name, lost in missing.items() if lost.any())
        return rows.without(unusable, f"with {columns} missing")

    def _refuse_column_of_deaths(self) -> None:
        states = column_of(self._frame, self._state, "state=")
        for label in self._exact_death:
            if isinstance(label, str) and label in self._frame and not states.isin([label]).any():
                raise DataError(
                    f"{say.word('exact_death')} takes states, and {label!r} is a column. If only "
                    "some deaths are dated, give the others a code of their own, such as 98 for "
                    f"state 3, and pass {say.option(exact_death=3)}, {say.censoring(98, [3])}."
                )

    def _require_timing(self, rows: Rows) -> None:
        if isinstance(self._exact_times, str):
            unsure = self._frame[self._exact_times].isna().to_numpy()[rows.source] & ~rows.first
            if unsure.any():
                raise DataError(
                    f"The column {self._exact_times!r} is missing for {rows.named(unsure)}. Set "
                    f"it to {say.value(True)} or {say.value(False)}; only a first row may lack it."
                )

    def _check_rising(self) -> None:
        rows = self._rows
        for name in self._rising:
            values = numbers(column_of(self._frame, name, "rising="))[rows.source]
            pace = rising_pace(values, rows)
            if name == self._time or (abs(pace - 1) > 0.1 and not np.isnan(pace)):
                raise DataError(
                    f"rising= is for covariates that rise one for one with {self._time!r}, and "
                    f"{name!r} is that column or rises by {pace:.3g} for each unit of it. Put it "
                    "in the same unit, with its current value on every row, or leave it out."
                )


_OPTIONS = tuple(inspect.signature(PanelData).parameters)[1:]


def count_pairs(rows: Rows) -> pd.DataFrame:
    """The state table of some rows."""
    size = len(rows.labels)
    pairs = rows.state[~rows.last] * size + rows.state[~rows.first]
    counts = np.bincount(pairs, rows.copies[~rows.first], size * size).reshape(size, size)
    counts = np.round(counts).astype(np.intp)
    labels = pd.Index(rows.labels)
    table = pd.DataFrame(counts, index=labels.rename("from"), columns=labels.rename("to"))
    return table.loc[counts.any(axis=1), counts.any(axis=0) | counts.any(axis=1)]


def state_labels(value: Labels, role: str) -> tuple[Label, ...]:
    if value is None or value is False:
        return ()
    if value is True:
        raise DataError(f"{role} takes state labels, as in {role}=3, not {say.value(True)}.")
    if isinstance(value, Mapping):
        raise DataError(f"{role} takes a list, and would ignore the values of {say.value(value)}.")
    many = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return tuple(dict.fromkeys(plain_label(item) for item in many))


def _censoring(censored: object) -> dict[Label, tuple[Label, ...]]:
    if censored is None:
        return {}
    if isinstance(censored, Mapping):
        sets = {
            plain_label(code): state_labels(states, "censored") for code, states in censored.items()
        }
        if all(sets.values()):
            return sets
    raise DataError(f"Give each censoring code its states, as in {say.censoring(99, [1, 2])}.")


def checked_panel(data: object) -> PanelData:
    if not isinstance(data, PanelData):
        raise DataError(
            f"Expected PanelData, not a {type(data).__name__}. Wrap the frame first: "
            "pm.PanelData(frame, subject=..., time=..., state=...)."
        )
    return data
