"""Starting values: constant rates from counts of moves, and ways towards other maxima."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import shortest_path

from pymsmgam._types import Floats
from pymsmgam.estimation.likelihoods.observations import Kind, Observations
from pymsmgam.estimation.likelihoods.predictors import Predictors

_TILT = 20.0  # fall of a log rate across the whole range of a clock


@dataclass(frozen=True)
class Starts:
    """In ``gamma``."""

    crude: Floats  # the rates at their crude levels, then the emissions at theirs
    slowing: Floats  # lowers every log rate by one
    tilts: list[Floats]

    @classmethod
    def of(cls, seen: Observations, rates: Predictors, emitted: Predictors) -> "Starts":
        levels = np.r_[seen.emission.starting_values(), _initial_logits(seen)]
        crude = np.r_[_nearest(rates, np.log(crude_rates(seen))), _nearest(emitted, levels)]
        slowing = rates.total(np.broadcast_to(-1.0, (rates.count, rates.rows))) / rates.rows
        return cls(crude, np.pad(slowing, (0, emitted.size)), tilts(seen, rates))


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


def _initial_logits(seen: Observations) -> Floats:
    states = seen.initial.estimated if seen.initial else ()
    opening = seen.kind == Kind.OPENING
    counts = seen.sets[list(states)][:, seen.end[opening]] @ seen.weight[opening]
    counts += seen.weight.mean()
    return np.log(counts[1:] / counts[:1])


def _nearest(predictors: Predictors, levels: Floats) -> Floats:
    target = np.broadcast_to(levels[:, None], (predictors.count, predictors.rows))
    if predictors.offset is not None:
        target = target - predictors.offset
    return predictors.total(target) / predictors.rows
