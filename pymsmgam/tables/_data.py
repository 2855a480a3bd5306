"""Tables that describe the data: their flow, and the moves seen."""

import pandas as pd

from pymsmgam import say
from pymsmgam.data.columns import FLOW
from pymsmgam.data.panel import PanelData, checked_panel
from pymsmgam.errors import DataError
from pymsmgam.results.fit import Fit
from pymsmgam.tables import _text
from pymsmgam.tables._table import Table, captioned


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
