"""Forecasts for those alive at a landmark (van Houwelingen, 2007, Scand. J. Stat. 34:70)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Label, Labels, Times
from pymsmgam.data.columns import changes
from pymsmgam.data.panel import state_labels
from pymsmgam.data.rounding import snapped, tied
from pymsmgam.data.sample import Sample
from pymsmgam.errors import DataError, ModelError, listing
from pymsmgam.likelihood.sampling import absorbed
from pymsmgam.numerics.frequencies import extent
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.forecasts import Request
from pymsmgam.prediction.new_groups import NewGroup
from pymsmgam.prediction.quantities import checked_times
from pymsmgam.prediction.subjects import Subjects

_ALIVE = "(alive)"


@dataclass(frozen=True)
class Landmarks:
    times: Floats
    horizons: Floats  # counted from each
    causes: tuple[Label, ...] = ()  # the absorbing states whose risk is forecast

    @classmethod
    def of(
        cls, context: Context, landmarks: Times | None, horizons: Times | None, cause: Labels = None
    ) -> "Landmarks":
        if horizons is None:
            if landmarks is not None or cause is not None:
                name = "cause" if landmarks is None else "landmarks"
                raise ModelError(f"{name}= needs horizons=, the times ahead of each to score.")
            return cls(np.empty(0), np.empty(0))
        sample, absorbing = context.sample, context.record.design.specification.absorbing
        if not absorbing or set(absorbing) - set(context.record.design.specification.final):
            raise ModelError(
                "A risk by a horizon needs absorbing states that are seen for certain."
            )
        rows, ahead = sample.rows, checked_times(horizons, "horizons")
        if (
            undated := absorbed(context.record.design.specification, context.sample)
            & ~(sample.dated | rows.exact | rows.first)
        ).any():
            raise DataError(
                f"Absorption is not dated for {rows.named(undated)}, so whether it came before a "
                f"horizon is not known. Date it with {say.argument('exact_death')}, or leave "
                "horizons= out and use the log score."
            )
        if (ahead <= 0).any():
            raise DataError("horizons count from each landmark, so they must be positive.")
        causes = absorbing if cause is None else state_labels(cause, "cause")
        if not causes or set(causes) - set(absorbing):
            raise ModelError(f"cause must be among the absorbing states: {listing(absorbing)}.")
        open_ = {
            code
            for code, states in sample.censored.items()
            if set(states) <= set(absorbing) and 0 < len(set(states) & set(causes)) < len(states)
        }
        if (unknown := rows.has_state(open_)).any():
            raise DataError(
                f"The cause of death is not known for {rows.named(unknown)}, so they cannot be "
                "scored for one cause. Score all causes, or give data without them."
            )
        times = checked_times(extent(rows.time)[0] if landmarks is None else landmarks, "landmarks")
        return cls(times, ahead, causes)

    def aligned(self, context: Context) -> Context:
        """With a row that is within rounding of a landmark or a horizon's end put at that time."""
        marks = np.r_[self.times, self.ends.ravel()]
        return context.aligned(marks) if len(marks) else context

    @property
    def ends(self) -> Floats:
        """(landmarks, horizons). One within rounding of another, or of a landmark, is that."""
        return snapped(tied((self.times[:, None] + self.horizons).ravel()), self.times).reshape(
            len(self.times), len(self.horizons)
        )


def follow_up(context: Context, landmarks: Landmarks) -> pd.DataFrame:
    """By subject's code: ``entry``, ``end`` and ``weight``; and of the whole ``person``, their
    ``exit``, whether they were ``dead`` then, and whether that was a ``case`` of the causes scored.
    """
    rows = landmarks.aligned(context).sample.rows
    final = np.flatnonzero(np.roll(rows.enrolment, -1))[rows.person_number[rows.first]]
    columns = {
        "person": rows.person[rows.first],
        "entry": rows.time[rows.first],
        "end": rows.time[rows.last],
        "copies": rows.copies[rows.first],
        "exit": rows.time[final],
        "dead": absorbed(context.record.design.specification, context.sample)[final],
        "case": rows.has_state(set().union(*map(context.sample.labels_of, landmarks.causes)))[
            final
        ],
    }
    return pd.DataFrame(
        columns | {"weight": rows.weight[rows.first]}, index=rows.subject[rows.first]
    )


def assess(context: Context, landmarks: Landmarks, group: NewGroup) -> pd.DataFrame:
    """By subject's code: their log-likelihood, then each risk; NaN for those not at risk."""
    context = landmarks.aligned(context)
    record, rows, columns_of_risk = context.record, context.sample.rows, []
    logliks = Subjects.of_sample(record, context.sample, group).logliks()
    for landmark in landmarks.times:
        risks = np.full((len(logliks), len(landmarks.horizons)), np.nan)
        at_risk = (rows.time[rows.first] <= landmark) & (rows.time[rows.last] > landmark)
        if at_risk.any():
            subjects = Subjects.of_sample(record, until(context, landmark, at_risk), group)
            results = subjects.forecast(Request(landmarks.horizons), record.theta[:, None])
            kept = subjects.contexts[0].sample.rows
            latest = np.roll(kept.enrolment, -1)[kept.last]
            risks[at_risk] = sum(results[f"p_{s}"][latest, :, 0] for s in landmarks.causes)
        columns_of_risk.append(risks)
    return pd.DataFrame(
        np.column_stack([logliks, *columns_of_risk]), index=rows.subject[rows.first]
    )


def until(context: Context, landmark: float, at_risk: Bools) -> Sample:
    """Some subjects' rows up to a landmark, and one there that says that they are still alive.

    If every move is dated, it says that they are still in their state. Any earlier stretches of the
    same persons are kept too.
    """
    specification, whole = context.record.design.specification, context.sample
    timed = bool(whole.rows.exact[~whole.rows.first].all()) and not specification.hidden
    persons = whole.rows.person[whole.rows.first][at_risk]
    sample = whole.take(np.isin(whole.rows.person, persons)).known_by(landmark)
    rows = sample.rows
    latest = np.roll(rows.enrolment, -1)
    source = np.repeat(np.arange(len(rows)), 1 + (latest & (rows.time < landmark)))
    added, rows = ~changes(source), rows.take(source)
    time = np.where(added, landmark, rows.time)
    rows = replace(
        rows,
        time=time,
        labels=(*rows.labels, _ALIVE),
        state=np.where(added & (not timed), len(rows.labels), rows.state),
        exact=np.where(added, timed, rows.exact),
        known=rows.known | added,
        measured=np.where(added[:, None], np.nan, rows.measured),
        flags=rows.flags * ~added,
    )
    living = tuple(s for s in specification.states if s not in specification.absorbing)
    return replace(
        sample,
        rows=rows,
        columns=sample.at(source, time),
        censored=sample.censored | {_ALIVE: living},
    )
