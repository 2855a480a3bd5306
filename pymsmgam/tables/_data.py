"""Tables that describe the data: their flow, the cohort, and the moves seen."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Floats, Label
from pymsmgam.data.columns import FLOW, Variable, column_of
from pymsmgam.data.panel import PanelData, checked_panel, state_labels
from pymsmgam.errors import DataError
from pymsmgam.results.fit import Fit
from pymsmgam.tables import _text
from pymsmgam.tables._table import Table, captioned

_MOST_LEVELS = 20


def flow(source: Fit | PanelData | pd.DataFrame) -> Table:
    """The counts of a flow diagram: who was in the file, what was left out and why, and the rest.

    Parameters
    ----------
    source : Fit, PanelData or DataFrame
        A frame must be the result of `from_waves`. A fit adds the rows that it could not use.

    Returns
    -------
    Table
        A row for each step, with its ``count`` and ``unit``, and whether it was ``dropped``.
    """
    if isinstance(source, pd.DataFrame):
        if not (steps := list(source.attrs.get(FLOW, ()))):
            raise DataError(
                f"This frame is not from {say.function('from_waves')}. Pass a "
                f"fit{say.either(', or a PanelData', '')}."
            )
    elif isinstance(source, Fit):
        totals = source._record.totals
        steps = [
            *totals.flow,
            *((reason, count, "rows", True) for reason, count in totals.dropped),
            ("analysed", totals.subjects, "people", False),
            ("analysed", totals.intervals, "intervals", False),
        ]
    else:
        rows = checked_panel(source)._rows
        steps = [
            *source._flow,
            *((reason, count, "rows", True) for reason, count in rows.dropped.items()),
            ("usable", rows.how_many(rows.enrolment), "people", False),
            ("usable", len(rows), "rows", False),
        ]
    table = pd.DataFrame(steps, columns=["step", "count", "unit", "dropped"]).set_index("step")
    counts = _Flow(table)
    counts.caption = "Flow of the data"
    return counts


class _Flow(Table):
    """It holds numbers for a diagram, and is shown and saved in words."""

    def _flat(self) -> tuple[pd.DataFrame, int]:
        if list(self.columns) != ["count", "unit", "dropped"]:
            return super()._flat()
        names = [
            f"{unit} left out: {step}" if dropped else f"{unit} {step}"
            for step, _, unit, dropped in self.itertuples()
        ]
        return Table({"count": [f"{count:,}" for count in self["count"]]}, names)._flat()


def moves(source: Fit | PanelData) -> Table:
    """The pairs of states seen at successive observations.

    Parameters
    ----------
    source : Fit or PanelData
        A fit counts the rows that it used.

    Returns
    -------
    Table
        A row for each earlier state and a column for each later one, with the row's total.
    """
    if isinstance(source, Fit):
        totals = source._record.totals
        names, censored = dict(totals.state_names), dict(totals.censored)
        living = set(source.states) - set(source._record.design.specification.absorbing)
        vague = [code for code, states in censored.items() if set(states) == living]
        names = dict.fromkeys(vague[:1] if len(living) > 1 else (), "alive, state unknown") | names
    else:
        names, censored = dict(checked_panel(source)._state_names), source._censored
    counts = source.state_table()
    counts = counts[counts.sum(axis=1) > 0]
    whole = counts.sum(axis=1)
    cells = {
        _text.state(end, names, censored): [
            f"{n:,} ({n / total:.1%})" if n else "0" for n, total in zip(column, whole, strict=True)
        ]
        for end, column in counts.items()
    }
    index = pd.Index([_text.state(x, names, censored) for x in counts.index], name="from")
    return captioned(
        pd.DataFrame(cells | {"all": [f"{n:,}" for n in whole]}, index),
        "Moves between successive observations",
        "Numbers of intervals, with their share of the row. Moves between visits are not seen.",
    )


def cohort(
    source: Fit | PanelData,
    columns: Sequence[str] | None = None,
    *,
    labels: Mapping[str, str] | None = None,
    data: PanelData | None = None,
) -> Table:
    """The cohort by state at entry: its size, age, follow-up, deaths and covariates.

    Parameters
    ----------
    source : Fit or PanelData
        A fit describes the people whom it used.
    columns : list of str, optional
        To describe, at entry. By default, a fit's covariates.
    labels : dict, optional
        Words to print in place of the columns' names.
    data : PanelData, optional
        For a saved fit.

    Returns
    -------
    Table
        A column for each state at entry, and one for all.
    """
    dead: set[Label]
    if isinstance(source, Fit):
        design, panel = source._record.design, source._panel(data)
        rows, dead = source._context(data).sample.rows, set(design.specification.final)
        random = {x for s in design.smooths if s.basis.is_random for x in s.basis.variables}
        used = [x for x in design.variables if x in panel._frame and x not in design.worked_out]
        columns = [x for x in used if x not in random] if columns is None else columns
    else:
        panel = checked_panel(source)
        rows, dead = panel._rows, set(panel._exact_death)
    dead |= {code for code, states in panel._censored.items() if set(states) <= dead}
    first, last = np.flatnonzero(rows.enrolment), np.flatnonzero(np.roll(rows.enrolment, -1))
    followed = np.add.reduceat(np.diff(rows.time, prepend=0) * ~rows.first, first)
    entry, time = panel._frame.iloc[rows.source[first]], panel._time_name or panel._time

    def described(who: np.ndarray) -> Iterator[tuple[tuple[str, str], str]]:
        copies, weight = rows.copies[first][who], rows.weight[first][who]
        yield ("people", "n"), f"{copies.sum():,.0f}"
        if np.ptp(rows.time[first]):
            yield (f"{time} at entry", "mean (SD)"), _mean(rows.time[first][who], weight)
        for name in state_labels(columns, "columns"):
            values = column_of(entry, name, "columns=")
            title = (labels or {}).get(str(name), str(name))
            yield from (((title, x), text) for x, text in _column(values, who, copies, weight))
        yield ("follow-up", "median (IQR)"), _median(followed[who], weight)
        yield ("follow-up", "total"), f"{followed[who] @ copies:,.0f}"
        if dead:
            yield ("deaths", "n (%)"), _share(rows.has_state(dead)[last][who], copies, weight)

    state, names = rows.state[first], dict(panel._state_names)
    groups = {
        _text.state(rows.labels[code], names, panel._censored): state == code
        for code in np.unique(state)
    }
    groups = (groups if len(groups) > 1 else {}) | {"all": state >= 0}
    weighted = panel._weights is not None and not rows.counts
    return captioned(
        pd.DataFrame({name: dict(described(who)) for name, who in groups.items()}),
        "The cohort, by state at entry",
        "Counts are of people in the sample. Means, medians and percentages are weighted."
        * weighted,
    )


def _column(
    column: pd.Series, who: np.ndarray, copies: Floats, weight: Floats
) -> Iterator[tuple[str, str]]:
    variable, every = Variable.learn(column)
    values, known = every[who], ~np.isnan(every[who])
    levels = np.unique(every[~np.isnan(every)])
    if variable.kind == "number" and len(levels) > 2:
        yield "mean (SD)", _mean(values[known], weight[known])
    elif len(levels) > _MOST_LEVELS:
        yield "levels", f"{len(np.unique(values[known])):,}"
    else:
        for level, name in zip(levels, np.asarray(variable.labels(levels)).tolist(), strict=True):
            share = _share(values[known] == level, copies[known], weight[known])
            yield f"{_text.label(name)}, n (%)", share
    if np.isnan(every).any():
        yield "missing, n", f"{copies @ ~known:,.0f}"


def _mean(values: Floats, weight: Floats) -> str:
    if not weight.sum():
        return ""
    mean = np.average(values, weights=weight)
    sd = np.sqrt(np.average((values - mean) ** 2, weights=weight) * _bessel(weight))
    digits = int(np.clip(1 - np.floor(np.log10(sd or 1.0)), 1, 6))
    return f"{_text.number(mean, digits)} ({_text.number(sd, digits)})"


def _bessel(weight: Floats) -> float:
    return len(weight) / max(len(weight) - 1, 1)


def _median(values: Floats, weight: Floats) -> str:
    if not weight.sum():
        return ""
    quartiles = np.quantile(values, [0.5, 0.25, 0.75], weights=weight, method="inverted_cdf")
    return _text.with_limits(*(_text.number(x, 1) for x in quartiles))


def _share(cases: np.ndarray, copies: Floats, weight: Floats) -> str:
    return f"{copies @ cases:,.0f} ({weight @ cases / weight.sum():.1%})" if weight.sum() else ""
