"""Running a check apart in each group of subjects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Ints
from pymsmgam.data.columns import coded_across, column_of, distinct_rows, is_list
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Rows
from pymsmgam.errors import DataError
from pymsmgam.numerics import across
from pymsmgam.prediction.source import Held, Source

By: TypeAlias = str | Sequence[str] | None
_MOST_GROUPS = 200


@dataclass(frozen=True)
class Groups:
    labels: pd.DataFrame  # a row for each group, and a column for each of ``by``
    of_subject: Ints  # by the subject's code

    @classmethod
    def of(cls, data: PanelData, rows: Rows, by: By) -> "Groups":
        names, each, labels = names_in(by), [], {}
        for name in names:
            codes, labels[name] = coded_across(
                column_of(data._frame, name, "by=").iloc[rows.source]
            )
            by_subject = pd.Series(codes).where(codes >= 0).groupby(rows.number)
            if (mixed := (by_subject.transform("nunique") != 1).to_numpy()).any():
                raise DataError(
                    f"The column {name!r} must put each subject in one group, but is missing or "
                    f"changes for {rows.named(mixed)}."
                )
            each.append(by_subject.max().to_numpy(dtype=np.intp))
        count = int(rows.first.sum())
        chosen, kind = distinct_rows(each, count)
        own = [tuple(int(codes[k]) for codes in each) for k in chosen]
        cells = across.combined(lambda: own, _in_order) if names else own
        if len(cells) > _MOST_GROUPS:
            raise DataError(
                f"by= makes {len(cells):,} groups. Cut numbers into bands with "
                f"{say.either('pd.cut', 'cut')}."
            )
        of_subject = np.zeros(len(rows.subjects), dtype=np.intp)
        of_subject[rows.subject[rows.first]] = np.array(list(map(cells.index, own)))[kind]
        shown = {name: [labels[name][cell[k]] for cell in cells] for k, name in enumerate(names)}
        return cls(pd.DataFrame(shown, index=range(len(cells))), of_subject)

    def __len__(self) -> int:
        return len(self.labels)


def names_in(by: By) -> list[str]:
    return [] if by is None else [str(x) for x in by] if is_list(by) else [str(by)]


def labelled(table: pd.DataFrame, labels: pd.DataFrame, group: Ints) -> pd.DataFrame:
    """With the columns of ``by`` for the group of each row."""
    for name, column in labels.items():
        table[f"by_{name}" if name in table else name] = column.to_numpy()[group]
    return table


def apart(source: Source, by: By, check: Callable[[Source], pd.DataFrame]) -> pd.DataFrame:
    if not names_in(by):
        return check(source)
    source = source.changed(lambda x: replace(x, kept=Groups.of(x.data, x.sample.rows, by)))
    labels = source.agreed(lambda held: held.kept.labels)
    tables = [check(source.changed(partial(_in_group, k))) for k in range(len(labels))]
    whose = np.repeat(np.arange(len(labels)), list(map(len, tables)))
    return labelled(pd.concat(tables, ignore_index=True), labels, whose)


def _in_group(group: int, held: Held) -> Held:
    sample = held.sample
    return held.with_sample(sample.take(held.kept.of_subject[sample.rows.subject] == group))


def _in_order(shares: list[list[tuple[int, ...]]]) -> list[tuple[int, ...]]:
    return sorted(set().union(*shares))
