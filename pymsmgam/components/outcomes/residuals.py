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
from pymsmgam.prediction.source import Source


def pseudo_residuals(source: Source, rng: Seed) -> pd.DataFrame:
    generators, names = (
        source.generators(random_generator(rng)),
        source.record.design.specification.measured,
    )
    table = source.by_subject(lambda held: _residuals(held.context, generators(held)))
    order = np.argsort(pd.Index(names).get_indexer(pd.Index(table["outcome"])), kind="stable")
    return table.iloc[order].reset_index(drop=True)


def _residuals(context: Context, generator: np.random.Generator) -> pd.DataFrame:
    record, rows, observations = context.record, context.sample.rows, context.timeline.observations
    design, notes = record.design, Notes()
    refusal = "This model has no outcomes. Check it with check_counts or prevalence."
    measures = design.specification.require(Outcomes, refusal).measures(design.specification)
    columns = context.timeline.closing_columns()
    (state_column, measurements) = observations.emission.parts
    logits = at_estimate(
        record, range(design.emitted.start, measures[0].which.start), columns, notes
    )
    recorded = np.exp(state_column.log_densities(logits)[0])
    parts, natural = (
        cast(Measurements, measurements).parts,
        at_estimate(record, design.emitted, columns, notes),
    )
    tails = [np.zeros((3, len(part.present))) for part in parts]
    for before, _, offsets in context.sequential():
        # The floor lets a state that was recorded count, however unlikely it seemed.
        before = (
            np.where(observations.kind == Kind.EXACT, before.sum(axis=0), before + 1e-200)
            * recorded
        )
        for (*_, model, which), part, total in zip(measures, parts, tails, strict=True):
            predictors = (natural[np.array(which, int) - design.emitted.start] + offsets[which])[
                :, part.present
            ]
            by_state = model.tails(predictors, part.values[part.present], part.trials[part.present])
            total += (before[np.ix_(np.array(model.states), part.present)] * by_state).sum(axis=1)
    tables = []
    for (name, outcome, *_), part, total in zip(measures, parts, tails, strict=True):
        values, row = part.values[part.present], context.timeline.closing_row[part.present]
        (below, at, above), share = total / total.sum(axis=0), generator.random(len(row))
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
