"""How much each subject moves the fit."""

import numpy as np
import pandas as pd

from pymsmgam.inference.refit import without_each
from pymsmgam.prediction.context import Context


def influence(context: Context) -> pd.DataFrame:
    rows, design = context.sample.rows, context.record.design
    index = np.array(
        [i for s in design.slots if not s.basis.is_smooth for i in s.indices], dtype=np.intp
    )
    heads, sp = np.flatnonzero(rows.enrolment[rows.first]), context.record.all_sp
    logliks, distances, changes = without_each(*context.at_optimum(), sp, index, heads)
    copies = rows.copies[rows.enrolment]  # of which one is left out
    distances, changes = distances / copies**2, changes / copies[:, None]
    table = pd.DataFrame({"subject": pd.Index(rows.persons)[rows.person[rows.enrolment]]})
    table = table.assign(rows=np.bincount(rows.person_number), loglik=logliks, influence=distances)
    return table.join(pd.DataFrame(changes, columns=[design.names[i] for i in index]))
