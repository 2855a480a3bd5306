"""A few typical rows of each predictor's design, for priors that are scaled to the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.data.columns import distinct_rows
from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design
from pymsmgam.design.learning import variables_at
from pymsmgam.design.roles import HasOdds

_SPREAD, _MOST_CELLS, _FEW_VALUES = 200, 2000, 60


@dataclass(frozen=True)
class TypicalRows:
    """For one predictor. Every combination of levels in the data is among them."""

    predictor: int
    columns: Ints  # its coefficients, apart from a large random effect's
    matrix: Floats  # (rows, columns)
    offsets: Floats
    parametric: Bools  # of each column

    @property
    def indicators(self) -> Bools:
        """The parametric columns with at most two values, as an intercept and a factor's have."""
        low, high = self.matrix.min(axis=0), self.matrix.max(axis=0)
        return self.parametric & ((self.matrix == low) | (self.matrix == high)).all(axis=0)

    @property
    def contrasts(self) -> Floats:
        """A large change in each column: from one level to another, or two standard deviations."""
        return np.where(self.indicators, np.ptp(self.matrix, axis=0), 2 * self.matrix.std(axis=0))

    def in_theta(self, rows: Floats, size: int) -> Floats:
        """Some rows like its own, with a place for every coefficient of the design."""
        whole = np.zeros((*rows.shape[:-1], size))
        whole[..., self.columns] = rows
        return whole


def rates_and_odds(design: Design) -> list[int]:
    """The predictors that are log rates or log odds, and have coefficients."""
    numbered = design.specification.numbered(HasOdds).items()
    odds = (k for component, which in numbered for k in component.odds(which))
    return [
        k for k in (*design.intensities, *odds) if any(s.basis.width for s in design.slots_of([k]))
    ]


def typical_rows(design: Design, sample: Sample, predictors: Sequence[int]) -> list[TypicalRows]:
    """They are taken in the middle of intervals, where a term such as log(time) is finite."""
    rows = sample.rows
    opening = np.flatnonzero(~rows.last | rows.first)
    values = (sample.columns[name][opening] for name in design.covariates(predictors))
    levels = [x for x in values if len(np.unique(x[:100_000])) <= _FEW_VALUES]
    cells = distinct_rows(levels, len(opening))[0][:_MOST_CELLS] if levels else opening[:0]
    chosen = opening[np.union1d(cells, np.linspace(0, len(opening) - 1, _SPREAD).astype(np.intp))]
    middle = (rows.time[chosen] + rows.time[chosen + ~rows.last[chosen]]) / 2
    columns = variables_at(design.specification, sample, chosen, middle)
    bases = [basis for basis in design.bases_of(predictors) if basis.codes is None]
    matrices, found = design.evaluate(bases, columns, len(chosen)), []
    for k in predictors:
        slots = [slot for slot in design.slots_of([k]) if slot.basis in matrices]
        matrix = np.vstack([s.multiplier(k) * matrices[s.basis][0] for s in slots]).T
        offsets = design.predict([k], matrices, np.zeros((design.size, 1)), len(chosen)).ravel()
        finite = np.isfinite(offsets + matrix.sum(axis=1))
        index = np.concatenate([slot.indices for slot in slots])
        parametric = np.repeat(
            [not s.basis.is_smooth for s in slots], [s.basis.width for s in slots]
        )
        found.append(TypicalRows(k, index, matrix[finite], offsets[finite], parametric))
    return found
