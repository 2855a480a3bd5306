"""The table that describes a cohort at entry."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pymsmgam._types import Bools, Floats, Ints, Label
from pymsmgam.data.columns import Variable, coded_across, column_of
from pymsmgam.data.panel import PanelData, checked_panel, state_labels
from pymsmgam.data.rows import Rows
from pymsmgam.errors import DataError
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import Frequencies, extent
from pymsmgam.prediction.source import Held
from pymsmgam.results.fit import Fit
from pymsmgam.tables import _text
from pymsmgam.tables._table import Table, captioned

_MOST_LEVELS = 20
Cells = list[tuple[str, str]]  # what is shown, and its text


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
    names = [str(name) for name in state_labels(columns, "columns")]
    if not isinstance(source, Fit):
        if (panel := checked_panel(source))._shards is not None:
            raise DataError("These data lie in shards. Fit a model to them, and use cohort(fit).")
        return _table(panel, panel._rows, set(panel._exact_death), names, labels or {})
    design, asked = source._record.design, columns is not None
    random = {x for s in design.smooths if s.basis.is_random for x in s.basis.variables}
    used = [x for x in design.variables if x not in design.worked_out | random]

    def table_of(held: Held) -> Table:
        shown = names if asked else [x for x in used if x in held.data._frame]
        dead = set(design.specification.final)
        return _table(held.data, held.sample.rows, dead, shown, labels or {})

    return source._source(data, names).agreed(table_of)


def _table(
    panel: PanelData, rows: Rows, dead: set[Label], columns: list[str], labels: Mapping[str, str]
) -> Table:
    dead = dead | {code for code, states in panel._censored.items() if set(states) <= dead}
    first, last = np.flatnonzero(rows.enrolment), np.flatnonzero(np.roll(rows.enrolment, -1))
    followed = np.add.reduceat(np.diff(rows.time, prepend=0) * ~rows.first, first)
    entry, time = panel._frame.iloc[rows.source[first]], panel._time_name or panel._time
    used = pd.Categorical.from_codes(rows.state[first], pd.Index(rows.labels, dtype=object))
    (state, states), entry_times = across.together(
        lambda: coded_across(pd.Series(used)), lambda: extent(rows.time[first])
    )

    def described(who: Bools) -> dict[tuple[str, str], str]:
        copies, weight = rows.copies[first][who], rows.weight[first][who]
        (people, years), age, median, deaths, covariates = across.together(
            lambda: across.total((copies.sum(), followed[who] @ copies)),
            lambda: _mean(rows.time[first][who], weight),
            lambda: _median(followed[who], weight),
            lambda: _share(rows.has_state(dead)[last][who], copies, weight),
            lambda: across.each(
                lambda name: _column(column_of(entry, name, "columns="), who, copies, weight),
                columns,
            ),
        )
        cells = {("people", "n"): f"{people:,.0f}"}
        if np.ptp(entry_times):
            cells[f"{time} at entry", "mean (SD)"] = age
        for name, found in zip(columns, covariates, strict=True):
            cells |= {(labels.get(name, name), what): text for what, text in found}
        cells |= {("follow-up", "median (IQR)"): median, ("follow-up", "total"): f"{years:,.0f}"}
        return cells | ({("deaths", "n (%)"): deaths} if dead else {})

    names = dict(panel._state_names)
    groups = {_text.state(x, names, panel._censored): state == k for k, x in enumerate(states)}
    groups = (groups if len(groups) > 1 else {}) | {"all": state >= 0}
    weighted = panel._weights is not None and not rows.counts
    return captioned(
        pd.DataFrame(dict(zip(groups, across.each(described, groups.values()), strict=True))),
        "The cohort, by state at entry",
        "Counts are of people in the sample. Means, medians and percentages are weighted."
        * weighted,
    )


def _column(column: pd.Series, who: Bools, copies: Floats, weight: Floats) -> Cells:
    variable, every = Variable.learn(column)
    values, known = every[who], ~np.isnan(every[who])
    lacking, missing = across.total((np.isnan(every).sum(), copies @ ~known))
    if variable.kind == "number" and len(Frequencies.of(every[~np.isnan(every)]).values) > 2:
        cells = [("mean (SD)", _mean(values[known], weight[known]))]
    else:
        codes, levels = coded_across(column)
        cells = _levels(codes[who][known], levels, copies[known], weight[known])
    return cells + [("missing, n", f"{missing:,.0f}")] * bool(lacking)


def _levels(codes: Ints, levels: tuple[Label, ...], copies: Floats, weight: Floats) -> Cells:
    if len(levels) > _MOST_LEVELS:
        counts = across.total(np.bincount(codes, minlength=len(levels)))
        return [("levels", f"{np.count_nonzero(counts):,}")]
    shares = across.each(lambda k: _share(codes == k, copies, weight), range(len(levels)))
    return [(f"{_text.label(x)}, n (%)", share) for x, share in zip(levels, shares, strict=True)]


def _mean(values: Floats, weight: Floats) -> str:
    count, whole, total = across.total((len(weight), weight.sum(), weight @ values))
    if not whole:
        return ""
    mean = total / whole
    sd = np.sqrt(across.total(weight @ (values - mean) ** 2) / whole * count / max(count - 1, 1))
    digits = int(np.clip(1 - np.floor(np.log10(sd or 1.0)), 1, 6))
    return f"{_text.number(mean, digits)} ({_text.number(sd, digits)})"


def _median(values: Floats, weight: Floats) -> str:
    if not (seen := Frequencies.of(values, weight)).total:
        return ""
    shares = [0.5, 0.25, 0.75]
    quartiles = np.quantile(seen.values, shares, weights=seen.counts, method="inverted_cdf")
    return _text.with_limits(*(_text.number(x, 1) for x in quartiles))


def _share(cases: Bools, copies: Floats, weight: Floats) -> str:
    count, part, whole = across.total((copies @ cases, weight @ cases, weight.sum()))
    return f"{count:,.0f} ({part / whole:.1%})" if whole else ""
