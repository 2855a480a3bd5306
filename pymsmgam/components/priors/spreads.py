"""The centre and spread of each parametric column across all the data, which scale weak priors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.data.sample import Sample
from pymsmgam.design.design import Design, Matrices
from pymsmgam.design.learning import variables_at
from pymsmgam.numerics import across


@dataclass(frozen=True)
class Spread:
    """For one predictor."""

    predictor: int
    columns: Ints  # its parametric coefficients
    means: Floats
    indicators: Bools  # the columns with at most two values, as an intercept and a factor's have
    contrasts: Floats  # a large change: from one level to another, or two standard deviations
    offset: float  # its mean


def spreads_of(design: Design, sample: Sample, predictors: Sequence[int]) -> list[Spread]:
    """They are taken in the middle of intervals, where a term such as log(time) is finite."""
    rows = sample.rows
    opening = np.flatnonzero(~rows.last | rows.first)
    middle = (rows.time[opening] + rows.time[opening + ~rows.last[opening]]) / 2
    columns = variables_at(design.specification, sample, opening, middle)
    bases = [basis for basis in design.bases_of(predictors) if not basis.is_smooth]
    matrices = design.interpolate(bases, columns, len(opening))
    twins = np.ones(len(opening)) if rows.twins is None else rows.twins[opening]
    return across.each(lambda k: _spread(design, k, matrices, twins), predictors)


def _spread(design: Design, k: int, matrices: Matrices, twins: Floats) -> Spread:
    slots = [slot for slot in design.slots_of([k]) if slot.basis in matrices]
    offsets = design.predict([k], matrices, np.zeros((design.size, 1)), len(twins)).ravel()
    values = np.vstack([*(s.multiplier(k) * matrices[s.basis][0] for s in slots), offsets])
    finite = np.isfinite(values).all(axis=0)
    values, twins = values[:, finite], twins[finite]
    (sums, count), low, high = across.together(
        lambda: across.total((values @ twins, twins.sum())),
        lambda: across.smallest(values.min(axis=1, initial=np.inf)),
        lambda: across.largest(values.max(axis=1, initial=-np.inf)),
    )
    means, between = sums / count, (low[:, None] < values) & (values < high[:, None])
    squares, inside = across.total(((values - means[:, None]) ** 2 @ twins, between.sum(axis=1)))
    contrasts = np.where(inside == 0, high - low, 2 * np.sqrt(squares / count))
    columns = np.concatenate([np.arange(0), *(slot.indices for slot in slots)])
    return Spread(k, columns, means[:-1], inside[:-1] == 0, contrasts[:-1], float(means[-1]))
