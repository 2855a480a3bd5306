"""The true states behind whole histories."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymsmgam._types import Floats, Ints
from pymsmgam.likelihood.forward_algorithm import HiddenStates, log_sum
from pymsmgam.likelihood.observations import Observations, width
from pymsmgam.likelihood.predictors import Offsets


@dataclass(frozen=True)
class Decoded:
    """True states at the start (0) and the end (1) of each interval, given the whole history."""

    probabilities: Floats  # (2, states, intervals)
    path: Ints  # (2, intervals): the most likely sequence


def decode(
    observations: Observations, subjects: Iterable[HiddenStates], gamma: Floats, offsets: Offsets
) -> Decoded:
    """The forward-backward and Viterbi algorithms (Rabiner, 1989, section III)."""
    probabilities = np.empty((2, observations.graph.n_states, len(observations)))
    path = np.empty((2, len(observations)), dtype=np.intp)
    for runs in subjects:
        predictors, moves = runs.predictors(gamma, offsets), runs.transitions(gamma, offsets)[1]
        logs, initial = runs.log_matrices(moves, predictors)[0], runs.log_initial(predictors)
        probabilities[:, :, runs.index] = _smooth(runs, initial, logs)
        path[:, runs.index] = _viterbi(runs.steps, initial, logs)
    return Decoded(probabilities, path)


def _smooth(runs: HiddenStates, initial: Floats, logs: Floats) -> Floats:
    filtered, future = runs.filter(initial, logs), np.zeros_like(initial)
    both = np.array([filtered.before, filtered.after])
    for step in reversed(runs.steps):
        going = future[:, width(step)]
        both[1, :, step] += going
        going[:] = log_sum((logs[:, :, step] + going).swapaxes(0, 1))
        both[0, :, step] += going
    return softmax(both, axis=1)


def _viterbi(steps: list[slice], initial: Floats, logs: Floats) -> Ints:
    best = initial.copy()
    origin = np.empty(logs.shape[1:], dtype=np.intp)
    for step in steps:
        ways = best[:, None, width(step)] + logs[:, :, step]
        origin[:, step], best[:, width(step)] = ways.argmax(axis=0), ways.max(axis=0)
    state, path = best.argmax(axis=0), np.empty((2, logs.shape[2]), dtype=np.intp)
    for step in reversed(steps):
        path[1, step] = going = state[width(step)]
        path[0, step] = state[width(step)] = origin[going, np.arange(step.start, step.stop)]
    return path
