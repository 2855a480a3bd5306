"""A fit's design and penalty matrices, labelled."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymsmgam._types import Floats
from pymsmgam.design.design import Design
from pymsmgam.prediction.batch import checked_matrices
from pymsmgam.prediction.notes import Notes
from pymsmgam.results.tables import penalty_names


@dataclass(frozen=True)
class DesignMatrices:
    """What `Fit.design` returns.

    For a transition ``k``, ``X[k] @ fit.params[X[k].columns] + offset[k]`` is its log intensity.

    Attributes
    ----------
    rows : DataFrame
        The time and covariates of each row of the matrices.
    X : dict of DataFrame
        By transition, such as ``"1-2"``, and by misclassification error. Columns are named as
        in ``fit.params``.
    offset : dict of Series
    S : dict of DataFrame
        Each penalty on mgcv's scale, in the order of ``sp``, under a name such as
        ``"1-2:s(years)"``.
    """

    rows: pd.DataFrame
    X: dict[str, pd.DataFrame]
    offset: dict[str, pd.Series]
    S: dict[str, pd.DataFrame]


def labelled(design: Design, columns: dict[str, Floats]) -> DesignMatrices:
    design.require_dense("The design and penalty matrices")
    labels, notes, n = design.specification.predictors, Notes(), len(columns[design.time])
    matrices = checked_matrices(design, design.bases_of(range(len(labels))), columns, notes)
    notes.give()
    x, offset = {}, {}
    for k, label in enumerate(labels):
        slots = design.slots_of([k])
        own = [(slot.multiplier(k), *matrices[slot.basis]) for slot in slots]
        names = [name for slot in slots for name in design.names[slot.span]]
        x[label] = pd.DataFrame(np.vstack([by * block for by, block, _ in own]).T, columns=names)
        offset[label] = pd.Series(sum((by * o for by, _, o in own if o is not None), np.zeros(n)))
    penalties = [
        pd.DataFrame(matrix, design.names[slot.span], design.names[slot.span], copy=True)
        for slot in design.smooths
        for matrix in slot.basis.penalties
    ]
    rows = pd.DataFrame({name: design.variables[name].labels(v) for name, v in columns.items()})
    return DesignMatrices(rows, x, offset, dict(zip(penalty_names(design), penalties, strict=True)))
