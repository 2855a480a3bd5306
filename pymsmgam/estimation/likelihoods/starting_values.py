"""Starting values: constant rates from counts of moves, and ways towards other maxima."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, permutations

import numpy as np
from scipy.sparse.csgraph import shortest_path

from pymsmgam._types import Floats
from pymsmgam.estimation.likelihoods.observations import Kind, Observations
from pymsmgam.estimation.likelihoods.predictors import Predictors

_MOST_ORDERS = 24  # of the states along the outcomes; past this, only rising and falling
_BAND_POWERS = (1, 2, 0.5)  # equal bands, a wide lowest one, and a wide highest one
_TILT = 20.0  # fall of a log rate across the whole range of a clock


@dataclass(frozen=True)
class Starts:
    """In ``gamma``."""

    crude: list[
        Floats
    ]  # the rates at crude levels, then the emissions, for each guess at the states
    slowing: Floats  # lowers every log rate by one
    tilts: list[Floats]

    @classmethod
    def of(cls, seen: Observations, rates: Predictors, emitted: Predictors) -> "Starts":
        levels, crude = _nearest(rates, np.log(_unseen_rates(seen, crude_rates(seen)))), []
        for guess in _guesses(seen):
            own = np.r_[seen.emission.starting_values(guess), _initial_logits(seen, guess)]
            crude.append(np.r_[levels, _nearest(emitted, own)])
        slowing = rates.total(np.broadcast_to(-1.0, (rates.count, rates.rows))) / rates.rows
        return cls(crude, np.pad(slowing, (0, emitted.size)), tilts(seen, rates))


def _guesses(seen: Observations) -> Iterator[Floats]:
    """Weights (states, rows). Where the state column is silent, bands of the outcomes decide."""
    recorded = seen.sets[:, seen.end] * seen.weight
    states = sorted({state for own in seen.measured for state in own.model.states})
    if len(states) < 2 or not any(len(own.present) for own in seen.measured):
        yield recorded
        return
    ranks, count = _ranks(seen), len(states)
    orders = list(islice(permutations(states), _MOST_ORDERS + 1))
    if len(orders) > _MOST_ORDERS:
        orders = [tuple(states), tuple(states[::-1])]
    for power in _BAND_POWERS:
        band = np.minimum((ranks**power * count).astype(np.intp), count - 1)
        for order in orders:
            chosen = np.arange(len(recorded))[:, None] == np.array(order)[band]
            own = recorded * (chosen + 1e-6)
            yield own / np.maximum(own.sum(axis=0), 1e-300) * seen.weight


def _ranks(seen: Observations) -> Floats:
    """Between 0 and 1, along the first principal component of the outcomes' own ranks."""
    scores = np.zeros((len(seen.measured), len(seen)))
    for row, own in zip(scores, seen.measured, strict=True):
        row[own.present] = _midranks((own.values / np.maximum(own.trials, 1))[own.present]) - 0.5
    direction = np.linalg.eigh(scores @ scores.T)[1][:, -1]
    some = np.unique(np.concatenate([own.present for own in seen.measured]))
    ranks = np.full(len(seen), 0.5)
    ranks[some] = _midranks(np.copysign(1, direction[0]) * direction @ scores[:, some])
    return ranks


def _midranks(values: Floats) -> Floats:
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(counts) - counts / 2) / len(values))[index]


def _unseen_rates(seen: Observations, crude: Floats) -> Floats:
    """Counts say nothing of moves that only the outcomes show, nor of who dies from where."""
    if not seen.measured or (seen.sets.sum(axis=0) == 1)[seen.start].mean() > 0.5:
        return crude
    graph, total = seen.graph, seen.length.sum()
    hidden = np.isin(graph.target, [state for own in seen.measured for state in own.model.states])
    gap, follow_up = total / max((seen.kind != Kind.OPENING).sum(), 1), total / seen.first.sum()
    moving = 0.5 / np.sqrt(gap * follow_up) / np.maximum(graph.leaving @ hidden, 1)[graph.source]
    dying = ((seen.sets / seen.sets.sum(axis=0))[:, seen.end] * (seen.start != seen.end)).sum(
        axis=1
    )
    return np.where(hidden, moving, (dying[graph.target] + 0.5) / total)


def crude_rates(seen: Observations) -> Floats:
    """Count each observed move along a shortest path, and share its time among those states."""
    graph, labels = seen.graph, seen.sets.shape[1]
    pair = seen.start * labels + seen.end
    lengths = np.add.reduceat(seen.length, seen.first_piece)
    counts = np.bincount(pair, seen.weight, labels**2)
    times = np.bincount(pair, seen.weight * lengths, labels**2)
    previous = shortest_path(graph.adjacent, unweighted=True, return_predecessors=True)[1]
    moves, at_risk = np.zeros((graph.n_states,) * 2), np.zeros(graph.n_states)
    for code in np.flatnonzero(counts):
        starts, ends = (np.flatnonzero(seen.sets[:, label]) for label in divmod(code, labels))
        path = [starts[0] if np.isin(starts, ends).any() else ends[0]]
        while path[-1] != starts[0] and previous[starts[0], path[-1]] >= 0:
            path.append(previous[starts[0], path[-1]])
            moves[path[-1], path[-2]] += counts[code]
        living = [state for state in path if not graph.absorbing[state]]
        at_risk[living] += times[code] / max(len(living), 1)
    # Half a move in one typical interval keeps an unseen transition away from zero.
    typical = seen.weight.mean()
    spare = times.sum() / counts.sum() * typical
    return (moves[graph.source, graph.target] + typical / 2) / (at_risk[graph.source] + spare)


def tilts(seen: Observations, rates: Predictors) -> list[Floats]:
    """Changes of ``gamma`` that confine one transition to early times, or to late ones.

    Where an unseen detour can explain the same rows as a direct move, the likelihood may have one
    maximum for each way of dividing time between them.
    """
    graph, changes = seen.graph, []
    if (seen.kind >= Kind.EXACT).all():
        return []
    for edge, (start, end) in enumerate(graph.edges):
        if not graph.keeping(np.arange(len(graph.edges)) != edge).reach[start, end]:
            continue
        share = (seen.time - seen.time.min()) / (np.ptp(seen.time) or 1)
        for fall in (share, 1 - share):
            change, one = 1 - _TILT * fall, np.arange(rates.count)[:, None] == edge
            gamma = rates.total(one * change) / rates.rows
            # A formula that ignores time can follow the mean alone.
            if gamma @ gamma - change.mean() ** 2 > change.var() / 4:
                changes.append(gamma)
    return changes


def _initial_logits(seen: Observations, guess: Floats) -> Floats:
    states = seen.initial.estimated if seen.initial else ()
    opening = seen.kind == Kind.OPENING
    counts = guess[list(states)] @ opening
    counts += seen.weight.mean()
    return np.log(counts[1:] / counts[:1])


def _nearest(predictors: Predictors, levels: Floats) -> Floats:
    target = np.broadcast_to(levels[:, None], (predictors.count, predictors.rows))
    if predictors.offset is not None:
        target = target - predictors.offset
    return predictors.total(target) / predictors.rows
