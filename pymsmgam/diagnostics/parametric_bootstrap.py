"""A simulated copy of the data: the same subjects, covariates and visits, with new outcomes."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymsmgam._types import Floats, Ints, Label
from pymsmgam.data.sample import Sample
from pymsmgam.design.specification import DerivesVariables
from pymsmgam.likelihood.grid import Pieces
from pymsmgam.numerics.paths import SegmentRates
from pymsmgam.prediction.batch import at_estimate, exp_rates
from pymsmgam.prediction.cohorts import Followed, Simulated, drawn_subjects, require_entry_at_origin
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.notes import Notes
from pymsmgam.simulation.schedule import Schedule, draw
from pymsmgam.simulation.simulator import Legs, among, follow


def simulated_sample(
    context: Context,
    schedule: Schedule,
    source: Ints,
    labels: tuple[Label, ...],
    rng: np.random.Generator,
) -> Sample:
    """``source`` gives the row that each visit copies; ``labels`` starts with the states."""
    sample, rows, design = context.sample, context.sample.rows, context.record.design
    require_entry_at_origin(design.specification, rows.time[rows.enrolment], "check_counts")
    start, first = draw(context.starting(), rng), sample.take(rows.enrolment).columns
    estimated = partial(at_estimate, context.record, notes=Notes())
    offsets = drawn_subjects(context.record, first, partial(estimated, columns=first), rng)[0]
    offsets = offsets[:, rows.person_number[rows.first]]
    deaths = [s for label in sample.exact_death for s in sample.censored.get(label, (label,))]
    stay = rows.first_stay[rows.first]
    (rates, legs) = _rates(context, schedule, source, offsets)
    keys = schedule.subject + 1j * schedule.time  # complex numbers sort by their real part first

    def columns_at(time: Floats, who: Ints) -> dict[str, Floats]:
        return sample.at(source[np.searchsorted(keys, who + 1j * time, side="right") - 1], time)

    def predictors(columns: dict[str, Floats], who: Ints, which: range) -> Floats:
        return estimated(which, columns) + offsets[which][:, who]

    seeker = Followed(columns_at, predictors, rng).seeker(context.record)
    recorded = follow(
        design.specification, rates, schedule, legs, start, deaths, rng, stay, seeker=seeker
    )
    row = source[recorded.row]
    columns, known = sample.at(row, recorded.time), rows.known[row] & recorded.planned
    by_row = partial(predictors, columns, recorded.subject)
    reading = Simulated.of(context.record, recorded.state, columns, by_row, rng).reading
    state = np.where(
        known, recorded.state, np.where(recorded.reading < 0, reading, recorded.reading)
    )
    # A row that was censored is censored again, if its code covers the new state.
    for code, members in sample.censored.items():
        hidden = recorded.planned & rows.has_state({code})[row] & among(labels, members)[state]
        state = np.where(hidden & (code not in sample.exact_death), labels.index(code), state)
    drawn = replace(rows.take(row), time=recorded.time, state=state, labels=labels)
    drawn = replace(drawn, exact=recorded.watched, known=known, flags=recorded.flags)
    sample = replace(sample, rows=drawn, columns=columns).take(~(drawn.first & drawn.last))
    for component in design.specification.having(DerivesVariables):
        sample = component.renewed(design.specification, sample)
    return sample


def _rates(
    context: Context, schedule: Schedule, source: Ints, offsets: Floats
) -> tuple[SegmentRates, Legs]:
    """The fit's own: continuous, or constant on pieces."""
    design, theta, sample = context.record.design, context.record.theta[:, None], context.sample
    begin, end = schedule.time[~schedule.last], schedule.time[~schedule.first]
    pieces = Pieces.of(begin, end, context.record.settings.cuts)
    row, subject = (x[~schedule.last].repeat(pieces.counts) for x in (source, schedule.subject))
    changing = {*sample.moving, design.stay} if context.record.settings.continuous else set()
    moving = [basis for basis in design.bases_of(design.moves) if changing & set(basis.variables)]
    still = [basis for basis in design.bases_of(design.moves) if basis not in moving]
    matrices = design.evaluate(still, sample.at(row, pieces.time), len(row))
    held = design.predict(design.moves, matrices, theta, len(row))[:, :, 0]
    held += offsets[list(design.moves)][:, subject]

    def rates(time: Floats, piece: Ints, _state: Ints, stay: Floats) -> Floats:
        if not moving:
            return exp_rates(design.summed(design.rates, held.take(piece, axis=1)))
        matrices = design.interpolate(
            moving, sample.at(row[piece], time) | {design.stay: stay}, len(time)
        )
        values = design.predict(design.moves, matrices, theta, len(time))[:, :, 0]
        return exp_rates(design.summed(design.rates, values + held.take(piece, axis=1)))

    return rates, Legs(subject, pieces.start, pieces.end, steady=not moving)
