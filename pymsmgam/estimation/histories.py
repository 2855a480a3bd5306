"""Whole histories: whether they are possible, and the true states behind them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.estimation.factors import Chains
from pymsmgam.estimation.likelihood import batches
from pymsmgam.estimation.observations import Kind, Observations, Runs, width
from pymsmgam.estimation.problem import Problem
from pymsmgam.markov.graph import pull


def impossible(seen: Observations) -> Bools:
    """The first interval of each factor whose closing row has probability zero at any rates."""
    graph = seen.graph
    same, sets = np.eye(graph.n_states), seen.sets
    closing = {Kind.DEATH: 1.0 * graph.adjacent, Kind.EXACT: same + graph.adjacent}
    free = (seen.kind < Kind.EXACT) & (np.add.reduceat(seen.length, seen.first_piece) > 0)
    runs = Runs.starting_at(seen.opens)
    heads = runs.members[runs.steps[0]]
    current = sets[:, seen.start[heads]]
    readable = sets
    if seen.reading is not None:
        current[:, seen.kind[heads] == Kind.OPENING] = seen.reading.possible_start[:, None]
        readable = seen.reading.possible @ sets
    ends = np.hstack([sets, readable]) > 0
    found = np.zeros(len(seen), dtype=bool)
    for step in runs.steps:
        index, before = runs.members[step], current[:, width(step)]
        current = np.where(free[index], graph.reach.T @ before, before)
        for kind, jump in closing.items():
            own = seen.kind[index] == kind
            current[:, own] = jump.T @ current[:, own]
        allowed = ends[:, seen.end[index] + sets.shape[1] * seen.misread[index]]
        current = ((current > 0) & allowed).astype(float)
        found[index] = before.any(axis=0) & ~current.any(axis=0)
    return found


def whole_subjects(problem: Problem) -> Iterator[Chains]:
    """Every subject as one chain."""
    seen = problem.seen
    firsts = np.flatnonzero(seen.first)
    counts = np.diff(firsts, append=len(seen))
    for part in batches(np.add.reduceat(seen.pieces, firsts), seen.graph.n_states**2):
        runs = Runs.of(firsts[part], counts[part])
        yield Chains(seen, problem.rates, problem.readings, runs, problem.method)


@dataclass(frozen=True)
class Decoded:
    """True states at the start (0) and the end (1) of each interval, given the whole history."""

    probabilities: Floats  # (2, states, intervals)
    path: Ints  # (2, intervals): the most likely sequence


def decode(problem: Problem, gamma: Floats) -> Decoded:
    """The forward-backward and Viterbi algorithms."""
    seen = problem.seen
    probabilities = np.empty((2, seen.graph.n_states, len(seen)))
    path = np.empty((2, len(seen)), dtype=np.intp)
    for chains in whole_subjects(problem):
        logits, intervals = chains.logits(gamma), chains.intervals
        moves = intervals.passage(intervals.predictors.values(gamma)).matrices()
        matrices, initial = moves * chains.emission(logits)[0], chains.initial(logits)
        probabilities[:, :, chains.index] = _smooth(chains, initial, matrices)
        path[:, chains.index] = _viterbi(chains.steps, initial, matrices)
    return Decoded(probabilities, path)


def _smooth(chains: Chains, initial: Floats, matrices: Floats) -> Floats:
    both = np.array(chains.filter(initial, matrices)[:2])
    future = np.ones_like(initial)
    for step in reversed(chains.steps):
        going = future[:, width(step)]
        going *= both[1, :, step] > 0  # or a state already ruled out could swamp the others
        both[1, :, step] *= going
        going[:] = pull(matrices[:, :, step], going)
        going /= going.max(axis=0)
        both[0, :, step] *= going
    return both / both.sum(axis=1, keepdims=True)


def _viterbi(steps: list[slice], initial: Floats, matrices: Floats) -> Ints:
    with np.errstate(divide="ignore"):
        best, logs = np.log(initial), np.log(matrices)
    origin = np.empty(matrices.shape[1:], dtype=np.intp)
    for step in steps:
        ways = best[:, None, width(step)] + logs[:, :, step]
        origin[:, step], best[:, width(step)] = ways.argmax(axis=0), ways.max(axis=0)
    state, path = best.argmax(axis=0), np.empty((2, matrices.shape[2]), dtype=np.intp)
    for step in reversed(steps):
        path[1, step] = going = state[width(step)]
        path[0, step] = state[width(step)] = origin[going, np.arange(step.start, step.stop)]
    return path
