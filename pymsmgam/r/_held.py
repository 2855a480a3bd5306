"""A fit with its covariates held as msm holds them: by the columns of the design.

msm's "mean" is the mean of each column, so that a factor is a share of each level, which no
profile can say. Here each basis is replaced by its weighted mean over some rows. Time stays free,
and so does whatever moves with it, so that every prediction works on the result.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam._types import Floats, Plain
from pymsmgam.data.columns import Variable, distinct_rows
from pymsmgam.design.basis import Basis
from pymsmgam.design.blocks import Block
from pymsmgam.design.design import Design
from pymsmgam.errors import DataError
from pymsmgam.prediction.at import Steps
from pymsmgam.prediction.batch import checked_matrices
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.profiles import read_values
from pymsmgam.record.contents import Record

_PERIOD = "(period)"  # a covariate that numbers the `Setting` in force


@dataclass(frozen=True)
class Setting:
    """Covariates for one period. Rows that have a time hold the rates at it."""

    rows: pd.DataFrame
    shifts: Mapping[str, float]  # added to the design's columns of these names
    offsets: Mapping[str, float]  # added to the predictors of these labels


@dataclass(frozen=True, eq=False)
class Held(Basis):
    """A basis that depends only on the ``free`` variables, and on the period."""

    whole: Basis
    design: Design
    settings: tuple[Setting, ...]
    free: tuple[str, ...]
    label: str  # of the predictor whose offset it carries, if any
    notes: Notes

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return (*self.free, *[_PERIOD] * (len(self.settings) > 1))

    @property
    def expressions(self) -> list[Plain]:
        return [e for e in self.whole.expressions if set(e["variables"]) & set(self.free)]

    @property
    def has_offset(self) -> bool:
        return True

    @property
    def codes(self) -> None:
        return None

    @cached_property
    def curve(self) -> None:
        return None

    def matrix(
        self, columns: Mapping[str, Floats], variables: Mapping[str, Variable], n: int
    ) -> tuple[Floats, Floats]:
        values = np.zeros((self.width + 1, n))  # the last row is the offset
        period = columns.get(_PERIOD, np.zeros(n))
        for k, setting in enumerate(self.settings):
            if len(here := np.flatnonzero(period == k)):
                points = {name: columns[name][here] for name in self.free}
                chosen, index = distinct_rows(points.values(), len(here))
                points = {name: x[chosen] for name, x in points.items()}
                added = [setting.shifts.get(name, 0.0) for name in self.names]
                added.append(setting.offsets.get(self.label, 0.0))
                mean = self._mean(setting.rows, points, len(chosen))
                values[:, here] = mean[:, index] + np.array(added)[:, None]
        return values[:-1], values[-1]

    def _mean(self, rows: pd.DataFrame, points: dict[str, Floats], count: int) -> Floats:
        """Over the rows, at each point of the free variables. An unnamed group has no effect."""
        names = [name for name in self.whole.variables if name not in self.free]
        if self.whole.is_random and not set(names) <= set(rows):
            return np.zeros((self.width + 1, count))
        held = {x: read_values(self.design.variables[x], rows[x], "covariates") for x in names}
        chosen, index = distinct_rows(held.values(), len(rows))
        held, shares = {x: held[x][chosen] for x in names}, np.bincount(index) / len(rows)
        if self._interacts or count == 1:
            return self._crossed(held, points, count, len(chosen)) @ shares
        # Each column moves with the rows or with the points, so they need not be crossed.
        by_row = self._crossed(held, {x: at[:1] for x, at in points.items()}, 1, len(chosen))[:, 0]
        by_point = self._crossed({x: held[x][:1] for x in names}, points, count, 1)[:, :, 0]
        return by_point + (by_row @ shares - by_row[:, 0])[:, None]

    @property
    def _interacts(self) -> bool:
        moving = self.expressions
        mixed = any(set(e["variables"]) - set(self.free) for e in moving)
        products = [term for term in self.whole.terms if ":" in term]
        return mixed or self.is_smooth or any(e["name"][0] in x for e in moving for x in products)

    def _crossed(
        self, held: dict[str, Floats], points: dict[str, Floats], count: int, rows: int
    ) -> Floats:
        """Of shape (columns and offset, points, rows)."""
        columns = {self.design.time: np.zeros(count * rows)}
        columns |= {name: np.tile(x, count) for name, x in held.items()}
        columns |= {name: x.repeat(rows) for name, x in points.items()}
        x, offset = checked_matrices(self.design, [self.whole], columns, self.notes)[self.whole]
        if self.whole.codes is not None:
            x = np.equal.outer(self.whole.codes, columns[self.whole.variables[0]]) * 1.0
        both = np.vstack([x, np.zeros(count * rows) if offset is None else offset])
        return both.reshape(-1, count, rows)


def held(
    record: Record, settings: Sequence[Setting], cuts: Sequence[float], notes: Notes
) -> tuple[Record, pd.DataFrame]:
    """A record that needs no covariates but those of the profile that comes with it.

    The first setting holds until the first of ``cuts``, and so on.
    """
    design = record.design
    known = [x for slot in design.slots if slot.block.known for x in slot.basis.variables]
    frozen = design.time in settings[0].rows
    moving = () if frozen else (design.time, *record.totals.rising)
    free = {design.stay, *design.specification.derived_from, *known, *moving}

    def replaced(block: Block, basis: Basis, first: bool) -> Basis:
        own = {field.name: getattr(basis, field.name) for field in fields(Basis)}
        left = tuple(name for name in basis.variables if name in free)
        return Held(
            **own,
            whole=basis,
            design=design,
            settings=tuple(settings),
            free=left,
            label=block.label * first,
            notes=notes,
        )

    bases = tuple(
        own if block.known else tuple(replaced(block, x, x is own[0]) for x in own)
        for block, own in zip(design.specification.blocks, design.bases, strict=True)
    )
    variables = design.variables | {_PERIOD: Variable(_PERIOD, "number")}
    changed = Design(design.specification, bases, design.time, variables, design.ranges)
    starts = [min(cuts, default=0) - 1, *cuts]
    needed = {*design.specification.inputs(free), *design.specification.latent} - {design.time}
    values: dict[str, list[Any]] = {
        name: [_one_value(setting.rows[name]) for setting in settings]
        for name in needed & set(settings[0].rows)
    }
    values[_PERIOD] = list(range(len(settings)))
    profile = {
        name: [x[0] if len(set(x)) == 1 else Steps(dict(zip(starts, x, strict=True)))]
        for name, x in values.items()
    }
    return replace(record, design=changed), pd.DataFrame(profile)


def _one_value(column: pd.Series) -> Any:
    """For a covariate that is no column of the design, such as the sex in a life table."""
    if column.nunique() == 1:
        return column.iloc[0]
    if column.dtype.kind not in "iuf" or column.nunique() == 2:
        raise DataError(
            f"This model needs one value of {column.name!r}, which has no useful mean. Give "
            "covariates as a list that names it."
        )
    return float(column.mean())
