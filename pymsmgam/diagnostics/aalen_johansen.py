"""Nonparametric state probabilities for exactly timed data, beside those of the fit."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from pymsmgam import say
from pymsmgam._types import Bools, Floats, Ints, Times
from pymsmgam.design.learning import variables_at
from pymsmgam.diagnostics.jackknife import Exposures, standard_errors
from pymsmgam.diagnostics.survival import weight_before
from pymsmgam.errors import DataError
from pymsmgam.likelihood.grid import Pieces
from pymsmgam.likelihood.predictors import Offsets
from pymsmgam.numerics import across
from pymsmgam.numerics.exponential import propagator
from pymsmgam.numerics.frequencies import Frequencies, extent
from pymsmgam.numerics.magnus import NODES, Exposure
from pymsmgam.prediction.batch import checked_matrices
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.quantities import checked_times

_CELLS = 60  # of equal length, and as many with equal numbers of moves
_INTERVALS_AT_ONCE = 5000
_NEVER, _CERTAIN = -200.0, 200.0  # a shift of a log rate, and a cumulative intensity


def aalen_johansen(
    context: Context, start: float | None, wanted: Times | None, level: float
) -> pd.DataFrame:
    """The product of I + dA over the times of moves (Aalen and Johansen, 1978)."""
    asked = [
        checked_times(x, name) for name, x in (("start", start), ("times", wanted)) if x is not None
    ]
    context = context.aligned(np.concatenate([np.empty(0), *asked]))
    rows, graph = context.sample.rows, context.record.design.specification.graph
    state = _states(context)
    opening = np.flatnonzero(~rows.last)
    begin, end, weight = rows.time[opening], rows.time[opening + 1], rows.weight[opening + 1]
    held, entered = state[opening], state[opening + 1]
    begin = np.where(begin == end, np.nextafter(begin, -np.inf), begin)  # at risk for an instant
    earliest, latest = extent(rows.time)
    origin = earliest if start is None else checked_times([start], "start")[0]
    moved = (held != entered) & (end > origin if start is not None else True)
    marks = Frequencies.of(end[moved])
    if latest <= origin or not (marks.total or wanted is not None):
        raise DataError(f"No move was seen after {origin:g}, so there is nothing to estimate.")
    if marks.total:  # a move at a time that its shard could not send is put at the next
        end[moved] = marks.values[np.searchsorted(marks.values, end[moved])]
    else:
        marks = Frequencies(np.array([latest]), np.ones(1))
    shares = np.linspace(0, 1, _CELLS + 1)
    cells = np.union1d(np.linspace(origin, latest, _CELLS + 1), marks.quantiles(shares, lower=True))
    times = shown = np.union1d(marks.values, cells)
    if wanted is not None:
        if ((shown := np.unique(checked_times(wanted, "times"))) < origin).any():
            raise DataError(f"times must be {origin:g} or later, where the estimate starts.")
        times = np.union1d(times, shown)
    at_risk = np.transpose(
        [
            weight_before(begin[in_state], weight[in_state], times)
            - weight_before(end[in_state], weight[in_state], times)
            for in_state in (held == i for i in range(graph.n_states))
        ]
    )
    moves = np.zeros((len(times), graph.n_states, graph.n_states))
    np.add.at(
        moves, (np.searchsorted(times, end[moved]), held[moved], entered[moved]), weight[moved]
    )
    entries = rows.weight[rows.first] @ np.eye(graph.n_states)[state[rows.first]]
    (at_risk, moves, entries), (expected, exposed), entry_times = across.together(
        partial(across.total, (at_risk, moves, entries)),
        lambda: across.total(lambda: _exposures(context, opening[end > origin], state, cells)),
        lambda: extent(rows.time[rows.first]),
    )
    moves /= np.maximum(at_risk, np.maximum(moves.sum(axis=2), 1e-300))[:, :, None]
    moves += np.eye(graph.n_states) * (1 - moves.sum(axis=2))[:, :, None]

    # As in R's survfit: the shares at entry if all enter at once, or else at the first move.
    together = np.ptp(entry_times) == 0 or np.count_nonzero(entries) == 1
    first = np.searchsorted(times, marks.values[0])
    at_entry = together and start is None
    initial = entries if at_entry else at_risk[first]
    rates = expected / np.maximum(exposed, 1e-300)
    rates = rates[:, np.clip(np.searchsorted(cells, times) - 1, 0, len(cells) - 2)]
    # A state in which no one is at risk keeps its share, in both estimates.
    rates = np.maximum(rates * (at_risk.T > 1e-9)[graph.source], 1e-300)
    fitted = propagator(
        graph.changing, rates[~graph.loops], np.diff(times, prepend=origin)
    ).matrices()
    states = pd.Index(context.record.design.specification.states)
    estimate, index = _product(initial, moves), np.searchsorted(times, shown)
    spans = np.searchsorted(times, [begin, end], side="right")
    counted = rows.first[opening] if at_entry else (spans[0] <= first) & (first < spans[1])
    spells = Exposures(
        rows.person_number[opening],
        weight,
        held,
        np.where(moved, entered, held),
        spans[0],
        spans[1],
        counted,
    )
    errors = standard_errors(spells, initial, estimate, moves, at_risk, index)
    with np.errstate(all="ignore"):
        factor = np.exp(special.ndtri((1 + level) / 2) * np.nan_to_num(errors / estimate[index]))
    columns = {
        "at_risk": at_risk[index].round(9),
        "aalen_johansen": estimate[index],
        "fitted": _product(initial, np.moveaxis(fitted, 2, 0))[index],
        "lower": estimate[index] / factor,
        "upper": np.minimum(estimate[index] * factor, 1),
    }
    table = pd.DataFrame(
        {
            "time": shown.repeat(len(states)),
            "state": states[np.tile(np.arange(len(states)), len(shown))],
        }
    )
    table = table.assign(**{name: values.ravel() for name, values in columns.items()})
    table.loc[table["time"] > latest, list(columns)[1:]] = np.nan
    return table


def _states(context: Context) -> Ints:
    rows, observations = context.sample.rows, context.timeline.observations
    doubtful = (~rows.exact & ~rows.first) | (observations.sets.sum(axis=0) > 1)[rows.state]
    doubtful[context.timeline.closing_row] |= observations.misread
    if doubtful.any():
        raise DataError(
            "The Aalen-Johansen estimate needs the time of every move and every true state, "
            f"which are not known for {rows.named(doubtful)}. For visits, use prevalence or "
            f"kaplan_meier; if moves are timed, pass {say.option(exact_times=True)} to "
            f"{say.either('PanelData', 'msmgam()')}."
        )
    return observations.sets.argmax(axis=0)[rows.state]


def _product(initial: Floats, matrices: Floats) -> Floats:
    shares, current = np.empty(matrices.shape[:2]), initial / initial.sum()
    for step, matrix in enumerate(matrices):
        current = shares[step] = current @ matrix
    return shares


def _exposures(context: Context, opening: Ints, state: Ints, cells: Floats) -> Floats:
    """(2, transitions, cells): the events expected of those at risk, and their time at risk."""
    record, rows, notes = context.record, context.sample.rows, Notes()
    design, specification = record.design, record.design.specification
    source, kinds = specification.graph.source, _unseen_kinds(context)
    expected, exposed = np.zeros((2, len(source), len(cells) - 1))
    for some in (
        np.array_split(opening, len(opening) // _INTERVALS_AT_ONCE + 1) if len(opening) else ()
    ):
        # Pieces before the first cell add nothing, but tell of the subject's unseen effects.
        pieces = Pieces.of(rows.time[some], rows.time[some + 1], np.r_[cells[0] - 1, cells])
        length = pieces.end - pieces.start
        row, left = np.repeat(some, pieces.counts)[length > 0], pieces.start[length > 0]
        cell, length = np.searchsorted(cells, pieces.time[length > 0]) - 1, length[length > 0]
        at_nodes = []
        for time in left + NODES[:, None] * length:
            columns = variables_at(specification, context.sample, row, time)
            matrices = checked_matrices(design, design.bases_of(design.moves), columns, notes)
            logs = design.predict(design.moves, matrices, record.theta[:, None], len(row))
            at_nodes.append(logs[:, :, 0])
        at_risk = state[row] == source[:, None]
        exposure = _among_survivors(context, kinds, row, at_nodes, length, at_risk)
        weight, counted = rows.weight[row] * at_risk, cell >= 0
        np.add.at(expected.T, cell[counted], (exposure * weight).T[counted])
        np.add.at(exposed.T, cell[counted], (length * weight).T[counted])
    notes.give()
    return np.array([expected, exposed])


def _unseen_kinds(context: Context) -> list[tuple[Floats, Offsets]]:
    """For each value of any unseen effect: its probability on each row, given those so far, and
    its offsets. The list is empty if subjects have no such effect.
    """
    if not context.record.design.specification.latent:
        return []
    likelihood, gamma = context.likelihood.given(context.record.theta)
    kinds = []
    for weight, _, _, offsets in likelihood.sequential(gamma):
        by_row = np.zeros(len(context.sample.rows))
        by_row[context.timeline.opening_row] = weight
        kinds.append((by_row, offsets))
    return kinds


def _among_survivors(
    context: Context,
    kinds: list[tuple[Floats, Offsets]],
    row: Ints,
    at_nodes: list[Floats],
    length: Floats,
    at_risk: Bools,
) -> Floats:
    """(transitions, pieces): each cumulative intensity, given no event so far in the interval.

    The frail and the movers leave first, so their weight falls from piece to piece.
    """
    design = context.record.design

    def exposure(offsets: Floats | float) -> Floats:
        early, late = (design.summed(design.rates, logs + offsets) for logs in at_nodes)
        return Exposure(early, late, length).value * at_risk

    if not kinds:
        return exposure(0.0)
    subject, head = context.sample.rows.number[row], np.searchsorted(row, row)
    present, staying, moving = np.zeros(len(row)), np.zeros(len(row)), np.zeros(at_risk.shape)
    counted = context.likelihood.given(context.record.theta)[0].offsets
    for weight, offsets in kinds:
        shifts = context.unseen(offsets, counted, subject)[list(design.moves)]
        each = np.minimum(exposure(np.maximum(shifts, _NEVER)), _CERTAIN)
        total = each.sum(axis=0)
        before = np.cumsum(total) - total
        share = weight[row] * np.exp(before[head] - before)
        present += share
        staying += share * np.exp(-total)
        moving += share * special.exprel(-total) * each
    whole = np.log(np.maximum(present, 1e-300) / np.maximum(staying, 1e-300))
    return whole * moving / np.maximum(moving.sum(axis=0), 1e-300)
