"""Reading the outcomes' columns, and settling from them what a model leaves open."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Label
from pymsmgam.components.outcomes.arguments import CATEGORICAL, Columns, Outcome, infinite_ends
from pymsmgam.components.outcomes.families import FAMILIES
from pymsmgam.data.columns import (
    BEYOND,
    coded,
    coded_across,
    column_of,
    content,
    numbers,
)
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Rows
from pymsmgam.design.roles import HidesStates, Misreads
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError, DataWarning, listing, warn
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import Frequencies

_MOST_CATEGORIES = 50


def settled(specification: Specification, given: Columns, data: PanelData) -> Columns:
    """With each outcome's states, categories and unit."""
    data = data._among(specification.states)
    rows = data._rows
    outcomes: dict[str, Outcome] = {}
    deaths = _deaths(specification, data)
    for name, outcome in given:
        if outcome.repeats is not None:
            outcomes[name] = replace(outcomes[outcome.repeats], repeats=outcome.repeats)
            continue
        states = outcome.states or tuple(s for s in specification.states if s not in deaths)
        column = column_of(data._frame, name, "outcomes=").iloc[
            rows.source[_may_be_in(data, rows, states)]
        ]
        if not across.anywhere(column.notna().any()):
            raise DataError(f"The outcome {name!r} has no values in the states {listing(states)}.")
        outcome = replace(outcome, states=states)
        if outcome.family == CATEGORICAL:
            outcome = replace(outcome, categories=outcome.categories or _categories(name, column))
        elif FAMILIES[outcome.family].parameters[0].link == "identity":
            values = _numbers(outcome, column)
            outcome = replace(outcome, _unit=_spread(Frequencies.of(values[np.isfinite(values)])))
        outcomes[name] = outcome
    return tuple(outcomes.items())


def _spread(seen: Frequencies) -> float:
    """From quantiles; or else the standard deviation, if most values are alike."""
    if len(seen.values) < 2:
        return 1.0
    spread = np.ptp(seen.quantiles([0.16, 0.84])) / 2
    return float(spread or np.sqrt(np.cov(seen.values, aweights=seen.counts, bias=True)))


def _deaths(specification: Specification, data: PanelData) -> set[Label]:
    """Absorbing states that are dated, end the measurements, or have no measured row."""
    rows, names = data._rows, specification.measured
    confused = {
        s for c in specification.having(HidesStates) if isinstance(c, Misreads) for s in c.uncertain
    }
    present = [column_of(data._frame, name, "outcomes=").notna() for name in names]
    measured = np.any(present, axis=0)[rows.source]
    deaths = {state for code in data._exact_death for state in data._censored.get(code, (code,))}
    for state in (x for x in specification.states if x in set(specification.absorbing) - confused):
        recorded = rows.has_state({state})
        goes_on = (np.roll(recorded, 1) & ~rows.first & measured).any()
        allowed = (_may_be_in(data, rows, (state,)) & measured).any()
        # A confirmed state differs from a death in that its own measurements vary.
        varies = any(data._frame[name].iloc[rows.source[recorded]].nunique() > 1 for name in names)
        flags = np.array([allowed, recorded.any(), goes_on, varies])
        allowed, is_recorded, goes_on, varies = across.largest(flags)
        if not allowed or (is_recorded and not (goes_on and varies)):
            deaths.add(state)
    return deaths


def _may_be_in(data: PanelData, rows: Rows, states: Sequence[Label]) -> Bools:
    return rows.has_state(
        {*states, *(c for c, members in data._censored.items() if set(members) & set(states))}
    )


def _categories(name: str, column: pd.Series) -> tuple[Label, ...]:
    labels = coded_across(column)[1]
    if not 1 < len(labels) <= _MOST_CATEGORIES:
        raise DataError(
            f"A categorical outcome needs 2 to {_MOST_CATEGORIES} categories, and {name!r} has "
            f"{len(labels)}. Group its values, or choose another family."
        )
    return labels


def with_measurements(outcomes: Columns, data: PanelData, warned: bool) -> Rows:
    """The data's rows, with every outcome's values, and then every outcome's trials."""
    rows, values, trials = data._rows, [], []
    for name, outcome in outcomes:
        if name in (data._subject, data._time, data._state):
            raise DataError(
                f"The outcome {name!r} is also the subject, time or state. Copy the column."
            )
        column = column_of(data._frame, name, "outcomes=").iloc[rows.source]
        within = _may_be_in(data, rows, outcome.states or ()) | (rows.weight == 0)
        _ignore_outside(name, column, within, rows, warned)
        column = (column.astype("boolean") if column.dtype == bool else column).where(
            within & (rows.weight > 0)
        )
        trials.append(_trials(name, outcome, data, column.notna().to_numpy()))
        if outcome.family == CATEGORICAL:
            values.append(_category_numbers(name, outcome, column, rows))
        else:
            values.append(_numbers(outcome, column))
            _refuse_code(name, outcome, values[-1], rows)
            _require_support(name, outcome, values[-1], trials[-1], rows)
    return replace(rows, measured=np.column_stack(values + trials))


def _ignore_outside(name: str, column: pd.Series, within: Bools, rows: Rows, warned: bool) -> None:
    stray = column.notna().to_numpy() & ~within
    if not stray.any():
        return
    states = listing(rows.labels[code] for code in np.unique(rows.state[stray]))
    strays = column[stray].unique().tolist()
    if len(strays) == 1 and stray.sum() > 1 and not column[within].isin(strays).any():
        raise DataError(
            f"The outcome {name!r} holds {strays[0]!r} on rows in state {states}, where it cannot "
            f"be measured, for {rows.named(stray)}. That is a code: make those values missing."
        )
    if not warned:
        warn(
            f"The outcome {name!r} has values on rows in state {states}, which has no outcome, "
            f"for {rows.named(stray)}. They are ignored. Make them missing, or name the state in "
            f"{say.call('Outcome', say.argument('states'))}.",
            DataWarning,
        )


def _trials(name: str, outcome: Outcome, data: PanelData, measured: Bools) -> Floats:
    rows = data._rows
    if not isinstance(outcome.trials, str):
        return np.full(len(rows), float(outcome.trials or 1))
    trials = numbers(column_of(data._frame, outcome.trials, "trials="))[rows.source]
    if (
        bad := measured & ~(np.isfinite(trials) & (trials >= 0) & (trials == np.round(trials)))
    ).any():
        raise DataError(
            f"The column {outcome.trials!r} must give a whole number of trials wherever {name!r} "
            f"has a value. Correct {rows.named(bad)}."
        )
    return np.where(measured, trials, 1)


def _category_numbers(name: str, outcome: Outcome, column: pd.Series, rows: Rows) -> Floats:
    (codes, labels), known = coded(column), list(outcome.categories or ())
    if unknown := [label for label in labels if label not in known]:
        raise DataError(
            f"The outcome {name!r} has {listing(unknown)} for "
            f"{rows.named(codes == labels.index(unknown[0]))}, but its categories are "
            f"{listing(known)}. Correct those values, or make them missing."
        )
    return np.array([*map(known.index, labels), np.nan])[codes]


def _refuse_code(name: str, outcome: Outcome, values: Floats, rows: Rows) -> None:
    """A code lies far from all else, and is written in nines or comes only on last rows."""
    distinct = np.unique(values[np.isfinite(values)])
    low, high = infinite_ends(outcome.detection)
    for value, rest in ((distinct[-1:], distinct[:-1]), (distinct[:1], distinct[1:])):
        if len(rest) < 2 or np.abs(value - rest).min() < np.ptp(rest) or not low < value < high:
            continue
        coded_rows, nines = values == value, re.fullmatch(r"-9+|9+[89]", f"{value[0]:.15g}")
        ends = rows.last[coded_rows].all()
        if (nines and (ends or coded_rows.sum() > 1)) or (ends and coded_rows.sum() > 2):
            raise DataError(
                f"The outcome {name!r} holds {value[0]:g}, far from its other values ({rest[0]:g} "
                f"to {rest[-1]:g}), for {rows.named(coded_rows)}. That looks like a code, and "
                "would be fitted as a measurement. Make those values missing; if they mark "
                "deaths, put these in the state column and name the state in "
                f"{say.argument('exact_death')}."
            )


def _require_support(
    name: str, outcome: Outcome, values: Floats, trials: Floats, rows: Rows
) -> None:
    support, (low, high) = FAMILIES[outcome.family].support, infinite_ends(outcome.detection)
    least, most = infinite_ends(outcome.truncated)
    beyond = ((values <= low) | (values >= high)) & np.isfinite(values)
    for limit in (low, high):
        if (
            np.isfinite(limit)
            and not support.holds(np.array([limit]), trials.max(keepdims=True)).all()
        ):
            raise DataError(f"The limits of detection of {name!r} must be {support.words}.")
    faults = {
        f"its family {outcome.family!r} takes {support.words}": ~support.holds(values, trials)
        & ~beyond,
        f"it is truncated to {least:g} to {most:g}": ((values < least) | (values > most)) & ~beyond,
    }
    for rule, bad in faults.items():
        if (bad := bad & ~np.isnan(values)).any():
            raise DataError(
                f"The outcome {name!r} has values such as {values[bad][0]:g} for "
                f"{rows.named(bad)}, but {rule}. Correct them, make codes missing, give a limit "
                "in detection=, or choose another family."
            )


def _numbers(outcome: Outcome, column: pd.Series) -> Floats:
    """With limits of detection, text such as ``<0.5`` is read if the limits cover it."""
    if outcome.detection is None or content(column) not in ("string", "mixed", "mixed-integer"):
        return numbers(column)
    text, (low, high) = column.astype("string").str.strip(), infinite_ends(outcome.detection)
    values = pd.to_numeric(text.str.lstrip(BEYOND), errors="coerce").to_numpy(
        float, na_value=np.nan
    )
    below, above = (text.str[:1].isin(list(signs)).to_numpy() for signs in ("<\u2264", ">\u2265"))
    if (
        bad := (below & (values > low))
        | (above & (values < high))
        | (np.isnan(values) & text.notna().to_numpy())
    ).any():
        raise DataError(
            f"The outcome {column.name!r} holds {text[bad].iloc[0]!r}, which is neither a number "
            f"nor beyond detection={outcome.detection}. Correct it, or give the narrowest limits."
        )
    return values
