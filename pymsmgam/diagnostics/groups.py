"""Running a check apart in each group of subjects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Ints
from pymsmgam.data.columns import coded, column_of, distinct_rows, is_list
from pymsmgam.data.panel import PanelData
from pymsmgam.data.rows import Rows
from pymsmgam.errors import DataError
from pymsmgam.prediction.context import Context

By: TypeAlias = str | Sequence[str] | None
_MOST_GROUPS = 200


@dataclass(frozen=True)
class Groups:
    labels: pd.DataFrame  # a row for each group, and a column for each of ``by``
    of_subject: Ints  # by the subject's code

    @classmethod
    def of(cls, data: PanelData, rows: Rows, by: By) -> "Groups":
        names = [] if by is None else [str(x) for x in by] if is_list(by) else [str(by)]
        each, labels = [], {}
        for name in names:
            codes, labels[name] = coded(column_of(data._frame, name, "by=").iloc[rows.source])
            by_subject = pd.Series(codes).where(codes >= 0).groupby(rows.number)
            if (mixed := (by_subject.transform("nunique") != 1).to_numpy()).any():
                raise DataError(
                    f"The column {name!r} must put each subject in one group, but is missing or "
                    f"changes for {rows.named(mixed)}."
                )
            each.append(by_subject.max().to_numpy(dtype=np.intp))
        count = int(rows.first.sum())
        chosen, group = distinct_rows(each, count)
        if len(chosen) > _MOST_GROUPS:
            raise DataError(
                f"by= makes {len(chosen):,} groups. Cut numbers into bands with "
                f"{say.either('pd.cut', 'cut')}."
            )
        order = np.lexsort([np.zeros(len(chosen)), *(x[chosen] for x in reversed(each))])
        of_subject = np.zeros(len(rows.subjects), dtype=np.intp)
        of_subject[rows.subject[rows.first]] = np.argsort(order)[group]
        shown = {
            name: [labels[name][code] for code in codes[chosen[order]]]
            for name, codes in zip(names, each, strict=True)
        }
        return cls(pd.DataFrame(shown, index=range(len(chosen))), of_subject)

    def __len__(self) -> int:
        return len(self.labels)

    def labelled(self, table: pd.DataFrame, group: Ints) -> pd.DataFrame:
        """With the columns of ``by`` for the group of each row."""
        for name, column in self.labels.items():
            table[f"by_{name}" if name in table else name] = column.to_numpy()[group]
        return table

    def apart(self, context: Context, check: Callable[[Context], pd.DataFrame]) -> pd.DataFrame:
        if self.labels.columns.empty:
            return check(context)
        group = self.of_subject[context.sample.rows.subject]
        tables = [
            check(Context(context.record, context.sample.take(group == k)))
            for k in range(len(self))
        ]
        whose = np.repeat(np.arange(len(self)), list(map(len, tables)))
        return self.labelled(pd.concat(tables, ignore_index=True), whose)
