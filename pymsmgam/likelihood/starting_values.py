"""Starting values: constant rates from counts of moves, and ways towards other maxima."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import shortest_path

from pymsmgam._types import Floats
from pymsmgam.likelihood.observations import Kind, Observations
from pymsmgam.likelihood.predictors import Predictors
from pymsmgam.numerics import across

_FALL = 20.0  # fall of a log rate across the whole range of a clock


class RevealsStates(ABC):
    """An emission that shows what the state column hides."""

    @abstractmethod
    def guesses(self, observations: Observations, rates: Floats) -> tuple[Floats, Iterable[Floats]]:
        """Better crude rates, and guesses (states, rows) at the true states."""


@dataclass(frozen=True)
class Starts:
    """In ``gamma``."""

    crude: list[Floats]  # for each guess at the states
    slowing: Floats  # lowers every log rate by one

    confinements: list[Floats]
    constants: Floats  # (predictors, gamma): the changes nearest to adding one to each

    @classmethod
    def of(cls, observations: Observations, rates: Predictors, emitted: Predictors) -> "Starts":
        """Those of all the data, wherever they lie."""
        (constant, by_guess), of_rates, of_rows, ways = across.together(
            lambda: _crude_levels(observations),
            rates.levels,
            emitted.levels,
            lambda: confinements(observations, rates),
        )
        first = of_rates.nearest(np.log(constant))
        crude = [np.r_[first, of_rows.nearest(levels)] for levels in by_guess]
        slowing = np.pad(-of_rates.shifts.sum(axis=0), (0, emitted.size))
        constants = linalg.block_diag(of_rates.shifts, of_rows.shifts)
        return cls(crude, slowing, ways, constants)

    def shifting(self, loadings: Floats) -> Floats | None:
        """Changes that add each row of ``loadings`` to the predictors; None if there are none."""
        loadings = loadings[:, : len(self.constants)]
        shifts = loadings @ self.constants
        return (
            shifts
            if np.allclose((shifts**2).sum(axis=1), (loadings**2).sum(axis=1), 1e-9)
            else None
        )


def _crude_levels(observations: Observations) -> tuple[Floats, list[Floats]]:
    """A constant for each rate; and for each guess at the states, one for each row's predictor."""
    emission, constant = observations.emission, _crude_rates(observations)
    guesses: Iterable[Floats] = [observations.sets[:, observations.end] * observations.weight]
    for part in emission.parts:
        if isinstance(part, RevealsStates):
            constant, guesses = part.guesses(observations, constant)
    if (loops := observations.graph.loops).any():
        constant[loops] = _crude_loops(observations)[loops]

    def levels(guess: Floats) -> Floats:
        return np.r_[emission.starting_values(guess), _initial_logits(observations, guess)]

    return constant, across.each(levels, guesses)


def _crude_rates(observations: Observations) -> Floats:
    """Half a move in one typical interval keeps an unseen transition away from zero."""
    moves, at_risk, weight, time, intervals = across.total(partial(_counted, observations))
    return (moves + weight / intervals / 2) / (at_risk + (time or 1) / intervals)


def _counted(observations: Observations) -> tuple[Floats, Floats, float, float, float]:
    """Count each move along a shortest path, and share its time among those states.

    Gives each transition's moves and time at risk; then the weight, time and intervals in all.
    """
    graph, labels = observations.graph, observations.sets.shape[1]
    pair = observations.start * labels + observations.end
    lengths = np.add.reduceat(observations.length, observations.first_piece)
    counts = np.bincount(pair, observations.weight, labels**2)
    times = np.bincount(pair, observations.weight * lengths, labels**2)
    previous = shortest_path(graph.adjacent, unweighted=True, return_predecessors=True)[1]
    moves, at_risk = np.zeros((graph.n_states,) * 2), np.zeros(graph.n_states)
    for code in np.flatnonzero(counts):
        starts, ends = (
            np.flatnonzero(observations.sets[:, label]) for label in divmod(code, labels)
        )
        path = [starts[0] if np.isin(starts, ends).any() else ends[0]]
        while path[-1] != starts[0] and previous[starts[0], path[-1]] >= 0:
            path.append(previous[starts[0], path[-1]])
            moves[path[-1], path[-2]] += counts[code]
        living = [state for state in path if not graph.absorbing[state]]
        at_risk[living] += times[code] / max(len(living), 1)
    by_transition = moves[graph.source, graph.target], at_risk[graph.source]
    return *by_transition, counts.sum(), times.sum(), observations.originals.sum()


def _crude_loops(observations: Observations) -> Floats:
    """Events within a state over the time in it, each shared among the states of a label."""
    source, weight = observations.graph.source, observations.weight
    shares = (observations.sets / observations.sets.sum(axis=0))[source]
    time = np.add.reduceat(observations.length, observations.first_piece) * weight
    events = (observations.channels.signals[:, None] == observations.signal) * weight
    counts = (shares[:, observations.end] * events).sum(axis=1)
    sums = counts, shares[:, observations.start] @ time, weight.sum(), time.sum()
    counts, at_risk, all_weight, all_time, n = across.total((*sums, observations.originals.sum()))
    return (counts + all_weight / n / 2) / (at_risk + all_time / n)


def confinements(observations: Observations, rates: Predictors) -> list[Floats]:
    """Changes of ``gamma`` that confine one transition to early times, or to late ones.

    Where an unseen detour can explain the same rows as a direct move, the likelihood may have one
    maximum for each way of dividing time between them.
    """
    graph, time = observations.graph, observations.time
    bypassed = [
        edge
        for edge, (start, end) in enumerate(graph.edges)
        if start != end
        and graph.keeping(np.array([x != (start, end) for x in graph.edges])).reach[start, end]
    ]
    if not bypassed:
        return []
    is_unseen = (observations.kind < Kind.EXACT).any()
    is_unseen, before, last = across.largest(np.array([is_unseen, -time.min(), time.max()]))
    if not is_unseen:
        return []
    share, twins = (time + before) / (last + before or 1), rates.originals
    ones, slopes, (rows, first, second) = across.together(
        lambda: rates.projected(np.ones(len(time))),
        lambda: rates.projected(share),
        lambda: across.total((twins.sum(), twins @ share, twins @ share**2)),
    )
    mean, variance, changes = first / rows, second / rows - (first / rows) ** 2, []
    for edge in bypassed:
        for fall, mean_fall in ((slopes, mean), (ones - slopes, 1 - mean)):
            gamma = (ones - _FALL * fall) * (rates.member == edge)
            # A formula that ignores time can follow the mean alone.
            if gamma @ gamma - (1 - _FALL * mean_fall) ** 2 > _FALL**2 * variance / 4 + 1e-9:
                changes.append(gamma)
    return changes


def _initial_logits(observations: Observations, guess: Floats) -> Floats:
    if not (states := list(observations.initial.estimated)):
        return np.empty(0)
    opening = observations.kind == Kind.OPENING
    sums = guess[states] @ opening, observations.weight.sum(), len(observations)
    counts, weight, intervals = across.total(sums)
    counts = counts + weight / intervals
    return np.log(counts[1:] / counts[:1])
