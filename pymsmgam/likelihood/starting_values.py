"""Starting values: constant rates from counts of moves, and ways towards other maxima."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import shortest_path

from pymsmgam._types import Floats
from pymsmgam.likelihood.observations import Kind, Observations
from pymsmgam.likelihood.predictors import Predictors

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
    emitted: slice  # the coefficients of the rows' predictors
    constants: Floats  # (predictors, gamma): the changes nearest to adding one to each

    @classmethod
    def of(cls, observations: Observations, rates: Predictors, emitted: Predictors) -> "Starts":
        emission, constant, crude = observations.emission, Tally.of(observations).rates(), []
        recorded = observations.sets[:, observations.end] * observations.weight
        guesses: Iterable[Floats] = [recorded]
        for part in emission.parts:
            if isinstance(part, RevealsStates):
                constant, guesses = part.guesses(observations, constant)
        if (loops := observations.graph.loops).any():
            constant[loops] = _crude_loops(observations)[loops]
        of_rates = rates.nearest(np.log(constant))
        for guess in guesses:
            by_row = np.r_[emission.starting_values(guess), _initial_logits(observations, guess)]
            crude.append(np.r_[of_rates, emitted.nearest(by_row)])
        slowing = np.pad(rates.shift(-np.ones(rates.count)), (0, emitted.size))
        constants = linalg.block_diag(
            *(
                np.reshape(list(map(x.shift, np.eye(x.count))), (x.count, x.size))
                for x in (rates, emitted)
            )
        )
        span = slice(rates.size, len(slowing))
        return cls(crude, slowing, confinements(observations, rates), span, constants)

    def shifting(self, loadings: Floats) -> Floats | None:
        """Changes that add each row of ``loadings`` to the predictors; None if there are none."""
        loadings = loadings[:, : len(self.constants)]
        shifts = loadings @ self.constants
        return (
            shifts
            if np.allclose((shifts**2).sum(axis=1), (loadings**2).sum(axis=1), 1e-9)
            else None
        )


@dataclass(frozen=True)
class Tally:
    """Weighted sums from which crude rates follow. Those of parts of the data add up."""

    moves: Floats  # by transition
    at_risk: Floats  # the time in each one's starting state
    weight: float
    time: float
    intervals: int

    @classmethod
    def of(cls, observations: Observations) -> "Tally":
        """Count each move along a shortest path, and share its time among those states."""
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
        return cls(*by_transition, counts.sum(), times.sum(), len(observations))

    @classmethod
    def pooled(cls, parts: Sequence["Tally"]) -> "Tally":
        return cls(*(np.sum(x, axis=0) for x in zip(*map(astuple, parts), strict=True)))

    def rates(self) -> Floats:
        """Half a move in one typical interval keeps an unseen transition away from zero."""
        typical, spare = self.weight / self.intervals, (self.time or 1) / self.intervals
        return (self.moves + typical / 2) / (self.at_risk + spare)


def _crude_loops(observations: Observations) -> Floats:
    """Events within a state over the time in it, each shared among the states of a label."""
    source, weight = observations.graph.source, observations.weight
    shares = (observations.sets / observations.sets.sum(axis=0))[source]
    time = np.add.reduceat(observations.length, observations.first_piece) * weight
    events = (observations.channels.signals[:, None] == observations.signal) * weight
    counts = (shares[:, observations.end] * events).sum(axis=1)
    return (counts + weight.mean() / 2) / (shares[:, observations.start] @ time + time.mean())


def confinements(observations: Observations, rates: Predictors) -> list[Floats]:
    """Changes of ``gamma`` that confine one transition to early times, or to late ones.

    Where an unseen detour can explain the same rows as a direct move, the likelihood may have one
    maximum for each way of dividing time between them.
    """
    graph, changes = observations.graph, []
    if (observations.kind >= Kind.EXACT).all():
        return []
    for edge, (start, end) in enumerate(graph.edges):
        if (
            start == end
            or not graph.keeping(np.array([x != (start, end) for x in graph.edges])).reach[
                start, end
            ]
        ):
            continue
        share = (observations.time - observations.time.min()) / (np.ptp(observations.time) or 1)
        for fall in (share, 1 - share):
            change, one = 1 - _FALL * fall, np.arange(rates.count)[:, None] == edge
            gamma = rates.total(one * change) / rates.rows
            # A formula that ignores time can follow the mean alone.
            if gamma @ gamma - change.mean() ** 2 > change.var() / 4:
                changes.append(gamma)
    return changes


def _initial_logits(observations: Observations, guess: Floats) -> Floats:
    states = observations.initial.estimated
    opening = observations.kind == Kind.OPENING
    counts = guess[list(states)] @ opening
    counts += observations.weight.mean()
    return np.log(counts[1:] / counts[:1])
