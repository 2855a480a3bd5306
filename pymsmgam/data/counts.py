"""From tables of moves to panel rows, with a subject for each cell."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam.data.columns import numbers
from pymsmgam.errors import DataError, listing


def rows_of_counts(counts: object, interval: float) -> pd.DataFrame:
    """With the columns ``subject``, ``time``, ``state`` and ``count``."""
    tables = counts if isinstance(counts, Mapping) else {(0, interval): counts}
    cells = []
    for span, table in tables.items():
        is_span = (
            isinstance(span, tuple) and len(span) == 2 and all(isinstance(x, Real) for x in span)
        )
        if not (is_span and -np.inf < span[0] < span[1] < np.inf):
            raise DataError(
                f"Each table needs a start and a later end, as in (0, 1), and not {span!r}."
            )
        cells += [(span, move, count) for move, count in _cells(table).items() if count]
    if not cells:
        raise DataError("The counts are all zero.")
    rows = [
        (number, time, state, count)
        for number, (span, move, count) in enumerate(cells, 1)
        for time, state in zip(span, move, strict=True)
    ]
    return pd.DataFrame(rows, columns=["subject", "time", "state", "count"])


def _cells(table: Any) -> pd.Series:
    """The counts by (from, to). A table without labels has the states 1, 2, ..."""
    if not isinstance(table, pd.DataFrame):
        try:
            table = pd.DataFrame(np.array(table, dtype=float, ndmin=2))
        except (TypeError, ValueError):
            raise DataError(
                "counts must be a table of numbers, or "
                f"{say.either('a dict of them by (start, end)', 'a list of them')}."
            ) from None
    if isinstance(table.index, pd.RangeIndex) and isinstance(table.columns, pd.RangeIndex):
        table = table.set_axis(range(1, len(table) + 1)).set_axis(
            range(1, table.shape[1] + 1), axis=1
        )
    # A file's header makes text of the states that its first column leaves as numbers.
    columns = {str(label): label for label in table.columns}
    if all(label.isdecimal() for label in columns):
        columns = {label: int(label) for label in columns}
    if unknown := [label for label in table.index if str(label) not in columns]:
        raise DataError(
            f"The rows {listing(unknown)} of the counts are not among their columns, "
            f"{listing(table.columns)}. Label both by state, as "
            f"{say.either('pd.read_csv(path, index_col=0)', 'table()')} does, and leave out any "
            "totals."
        )
    if totals := [label for label in columns if label.lower() in ("all", "total", "sum")]:
        raise DataError(f"The counts have a column {totals[0]!r}. Leave out the totals.")
    values = np.column_stack([numbers(column) for _, column in table.items()])
    if not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(
            "Every count must be a finite number, zero or more. Write 0 in an empty cell."
        )
    if (values % 1).any() and np.allclose(values.sum(axis=1), np.round(values[0].sum()), rtol=0.01):
        raise DataError("These look like shares. Multiply each row by its number of subjects.")
    moves = pd.MultiIndex.from_product(
        [[columns[str(x)] for x in table.index], list(columns.values())]
    )
    return pd.Series(values.ravel(), moves)
