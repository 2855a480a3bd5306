"""How much each subject moves the fit.

It takes one Newton step towards the refit without them (Cook, 1986, JRSS B 48:133): a subject with
the score g moves the estimate by -V g, a squared distance of g'V g.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from pymsmgam.inference.covariance import Inverses
from pymsmgam.inference.protocol import Point
from pymsmgam.likelihood.protocol import ModelLikelihood
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.prediction.source import Source
from pymsmgam.record.contents import Record


def influence(source: Source) -> pd.DataFrame:
    return source.of_subjects_at_optimum(partial(_prepared, source.record))


def _prepared(
    record: Record, whole: ModelLikelihood, point: Point
) -> Callable[[ModelLikelihood, Timeline], pd.DataFrame]:
    design = record.design
    index = [int(i) for slot in design.slots if not slot.basis.is_smooth for i in slot.indices]
    inverses = Inverses(whole, point, record.all_sp, "observed")
    root, by_subject = inverses.identified @ inverses.observed, inverses.profile.by_subject
    to_changes, names = -inverses.profile.to_theta(root)[index].T, [design.names[i] for i in index]

    def table_of(likelihood: ModelLikelihood, timeline: Timeline) -> pd.DataFrame:
        rows = timeline.sample.rows
        heads = np.flatnonzero(rows.enrolment[rows.first])
        logliks, scores, of_levels = (np.add.reduceat(x, heads) for x in by_subject(likelihood))
        copies = rows.copies[rows.enrolment]  # of which one is left out
        standardised = scores @ root / copies[:, None]
        table = {
            "subject": pd.Index(rows.persons)[rows.person[rows.enrolment]],
            "rows": np.bincount(rows.person_number),
            "loglik": logliks,
            "influence": (standardised**2).sum(axis=1) + of_levels / copies**2,
        }
        return pd.DataFrame(table).join(pd.DataFrame(standardised @ to_changes, columns=names))

    return table_of
