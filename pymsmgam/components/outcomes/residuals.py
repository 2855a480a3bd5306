"""What the fit says of each subject's measurements."""

from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from pymsmgam._runtime import random_generator
from pymsmgam._types import Seed
from pymsmgam.components.outcomes.component import Outcomes
from pymsmgam.components.outcomes.emission import Measurements
from pymsmgam.likelihood.observations import Kind
from pymsmgam.prediction.batch import at_estimate
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.notes import Notes


def pseudo_residuals(context: Context, rng: Seed) -> pd.DataFrame:
    record, rows, observations = context.record, context.sample.rows, context.timeline.observations
    design, generator, notes = record.design, random_generator(rng), Notes()
    refusal = "This model has no outcomes. Check it with check_counts or prevalence."
    measures = design.specification.require(Outcomes, refusal).measures(design.specification)
    columns = context.timeline.closing_columns()
    (state_column, measurements) = observations.emission.parts
    logits = at_estimate(
        record, range(design.emitted.start, measures[0].which.start), columns, notes
    )
    recorded = np.exp(state_column.log_densities(logits)[0])
    # The floor lets a state that was recorded count, however unlikely it seemed.
    before = np.maximum(context.predicted()[0], 1e-200)
    probabilities = np.where(observations.kind == Kind.EXACT, 1, before) * recorded

    tables = []
    for (name, outcome, _, which), measured in zip(
        measures, cast(Measurements, measurements).parts, strict=True
    ):
        present, model = measured.present, measured.model
        values, row = measured.values[present], context.timeline.closing_row[present]
        weights = probabilities[np.ix_(np.array(model.states), present)]
        predictors = at_estimate(record, which, columns, notes)[:, present]
        below, at, above = (
            (weights * tail).sum(axis=0) / weights.sum(axis=0)
            for tail in model.tails(predictors, values, measured.trials[present])
        )
        share = generator.random(len(present))
        below, above = below + share * at, above + (1 - share) * at
        size = -special.ndtri(np.clip(np.minimum(below, above), 1e-300, 0.5))
        table = {
            "subject": pd.Index(rows.subjects)[rows.subject[row]],
            "time": rows.time[row],
            "outcome": name,
            "value": pd.Index(outcome.categories)[values.astype(np.intp)]
            if outcome.categories
            else values,
            "residual": np.copysign(size, below - above),
        }
        tables.append(pd.DataFrame(table))
    notes.give()
    return pd.concat(tables, ignore_index=True)
