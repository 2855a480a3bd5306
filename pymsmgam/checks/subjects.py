"""Tables with a row for each observation or each subject."""

import numpy as np
import pandas as pd

from pymsmgam.checks.context import Context
from pymsmgam.estimation.covariance import Inverses


def decoded(context: Context) -> pd.DataFrame:
    rows, record = context.sample.rows, context.record
    states = pd.Index(record.design.specification.states)
    chances, path = context.decoded()
    table = {
        "subject": pd.Index(rows.subjects)[rows.subject],
        "time": rows.time,
        "observed": pd.Index(rows.labels)[rows.state],
        "decoded": states[path],
    }
    return pd.DataFrame(table | {f"p_{s}": own for s, own in zip(states, chances, strict=True)})


def influence(context: Context) -> pd.DataFrame:
    """One Newton step from the estimate, for the data without each subject in turn."""
    rows, record = context.sample.rows, context.record
    likelihood, point = context.at_optimum()
    inverses = Inverses(likelihood, point, record.all_sp)
    root = inverses.identified @ inverses.observed
    logliks, scores = likelihood.by_subject(point.phi)
    standardised = scores @ root
    table = pd.DataFrame(
        {
            "subject": pd.Index(rows.subjects)[rows.subject[rows.first]],
            "rows": np.diff(np.flatnonzero(rows.first), append=len(rows)),
            "loglik": logliks,
            "influence": (standardised**2).sum(axis=1),
        }
    )
    index = [i for slot in record.design.slots if not slot.part.is_smooth for i in slot.indices]
    changes = -standardised @ (likelihood.coordinates.to_theta[index] @ root).T
    return table.join(pd.DataFrame(changes, columns=[record.design.names[i] for i in index]))
