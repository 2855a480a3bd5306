"""A simulated copy of the data: the same subjects, covariates and visits, with new outcomes."""

from dataclasses import replace

import numpy as np

from pymsmgam._types import Floats, Ints, Label
from pymsmgam.assembly.grid import Pieces
from pymsmgam.checks.context import Context
from pymsmgam.checks.expected import starting_chances
from pymsmgam.data.columns import changes
from pymsmgam.data.rows import Rows
from pymsmgam.data.sample import Sample
from pymsmgam.estimation.likelihoods.observations import Runs, width
from pymsmgam.markov.paths import Jumps, advance
from pymsmgam.prediction.batch import exp_rates
from pymsmgam.prediction.cohorts import misread
from pymsmgam.prediction.notes import Notes
from pymsmgam.simulation.cohort import TOLERANCE, among
from pymsmgam.simulation.schedule import Schedule, draw, record


def simulated_sample(
    context: Context,
    schedule: Schedule,
    source: Ints,
    labels: tuple[Label, ...],
    rng: np.random.Generator,
) -> Sample:
    """``source`` gives the row that each visit copies; ``labels`` starts with the states."""
    sample, rows = context.sample, context.sample.rows
    specification = context.record.design.specification
    states, start = specification.states, draw(starting_chances(context), rng)
    deaths = [s for label in sample.exact_death for s in sample.censored.get(label, (label,))]
    jumps = _jumps(context, schedule, source, start, rng)
    seen = record(schedule, start, jumps, among(states, specification.final), among(states, deaths))

    row = source[seen.row]
    columns = sample.at(row, seen.time)
    known = rows.known[row] & seen.planned
    state = np.where(known, seen.state, misread(context.record, seen.state, columns, Notes(), rng))
    # A row that was censored is censored again, if its code covers the new state.
    for code, members in sample.censored.items():
        hidden = seen.planned & rows.has_state({code})[row] & among(labels, members)[state]
        state = np.where(hidden & (code not in sample.exact_death), labels.index(code), state)
    copy = Rows(
        rows.source[row], rows.subject[row], seen.time, state, seen.watched, known,
        rows.weight[row], rows.subjects, labels,
        entered=None if rows.entered is None else rows.entered[row],
    )  # fmt: skip
    kept = ~(copy.first & copy.last)
    return replace(
        sample, rows=copy.take(kept), columns={n: own[kept] for n, own in columns.items()}
    )


def _jumps(
    context: Context, schedule: Schedule, source: Ints, start: Ints, rng: np.random.Generator
) -> Jumps:
    """True paths under the fit's own rates: continuous, or constant on pieces."""
    fit, sample = context.record, context.sample
    begin, end = schedule.time[~schedule.last], schedule.time[~schedule.first]
    clocked = fit.design.specification.clocked.any()
    continuous, changing = (
        clocked or context.likelihood.seen.magnus,
        {*sample.moving, fit.design.stay},
    )
    pieces = Pieces.of(begin, end, fit.settings.edges)
    interval = np.repeat(np.arange(len(begin)), pieces.counts)
    row, subject = source[~schedule.last][interval], schedule.subject[~schedule.last][interval]

    def at(time: Floats, piece: Ints, stay: Floats) -> Floats:
        design, columns = fit.design, sample.at(row[piece], time) | {fit.design.stay: stay}
        parts = [p for p in design.parts_of(design.rates) if changing & set(p.variables)]
        matrices = (design.interpolate if continuous else design.evaluate)(
            parts, columns, len(time)
        )
        moving = design.predict(design.rates, matrices, fit.theta[:, None], len(time))[:, :, 0]
        return exp_rates(moving + held.take(piece, axis=1))

    design, columns = fit.design, sample.at(row, pieces.time)
    parts = [p for p in design.parts_of(design.rates) if not changing & set(p.variables)]
    matrices = design.evaluate(parts, columns, len(row))
    held = design.predict(design.rates, matrices, fit.theta[:, None], len(row))[:, :, 0]
    frozen = np.empty(0) if continuous else at(pieces.time, np.arange(len(row)), pieces.time)

    def rates(time: Floats, piece: Ints, _state: Ints, stay: Floats) -> Floats:
        return at(time, piece, stay) if continuous else frozen.take(piece, axis=1)

    runs = Runs.starting_at(changes(subject))
    who = subject[runs.members[runs.steps[0]]]
    graph, state, found = fit.design.specification.graph, start[who], []
    entered = (sample.rows.time - sample.rows.first_stay)[sample.rows.first][who]
    for step in runs.steps:
        own = runs.members[step]
        span = pieces.start[own], pieces.end[own]
        jumps = advance(
            graph,
            rates,
            state[width(step)],
            own,
            *span,
            np.inf,
            TOLERANCE,
            rng,
            entered[width(step)] if clocked else None,
            steady=not continuous,
        )
        found.append((who[jumps.subject], jumps.time, jumps.state))
    return Jumps(*(np.concatenate(column) for column in zip(*found, strict=True)))
