"""Starting values: constant rates from counts of moves over time at risk."""

import numpy as np
from scipy.sparse.csgraph import shortest_path

from pymsmgam._types import Floats
from pymsmgam.estimation.observations import Kind, Observations
from pymsmgam.estimation.predictors import Predictors
from pymsmgam.estimation.problem import Problem

_ERROR_ODDS = 0.05


def starting_values(problem: Problem, slowed: float = 0.0) -> Floats:
    """The ``phi`` closest to the crude rates, each divided by ``exp(slowed)``."""
    seen = problem.seen
    logits = np.zeros(problem.readings.count)
    if seen.reading is not None:
        logits[: len(seen.reading.errors)] = np.log(_ERROR_ODDS)
        logits[len(seen.reading.errors) :] = _initial_logits(seen, seen.reading.start_states)
    gamma = np.concatenate(
        [
            _nearest(problem.rates, np.log(crude_rates(seen)) - slowed),
            _nearest(problem.readings, logits),
        ]
    )
    # The unpenalised directions are orthonormal, and orthogonal to the others.
    phi, free = np.zeros(problem.penalties.size), problem.penalties.free
    phi[:free] = gamma @ problem.to_gamma[:, :free]
    left = gamma - problem.to_gamma @ phi
    if left @ left > 1:  # no intercept: the level has to come from penalised columns
        phi[:] = np.linalg.solve(problem.metric + 1e-3 * np.eye(len(phi)), gamma @ problem.to_gamma)
    return phi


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


def _initial_logits(seen: Observations, states: tuple[int, ...]) -> Floats:
    opening = seen.kind == Kind.OPENING
    counts = seen.sets[list(states)][:, seen.end[opening]] @ seen.weight[opening]
    counts += seen.weight.mean()
    return np.log(counts[1:] / counts[:1])


def _nearest(predictors: Predictors, levels: Floats) -> Floats:
    target = np.broadcast_to(levels[:, None], (predictors.count, predictors.rows))
    if predictors.offset is not None:
        target = target - predictors.offset
    return predictors.total(target) / predictors.rows
