"""The outcomes as emissions, and the guesses at the states that they suggest."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, permutations

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.components.outcomes.distributions import Distribution
from pymsmgam.likelihood.emissions import Emission, Joint
from pymsmgam.likelihood.observations import Kind, Observations
from pymsmgam.likelihood.starting_values import RevealsStates
from pymsmgam.numerics import across
from pymsmgam.numerics.frequencies import Frequencies

_MOST_ORDERS = 24  # of the states along the outcomes; past this, only rising and falling
_BAND_POWERS = (1, 2, 0.5)  # equal bands, a wide lowest one, and a wide highest one


@dataclass(frozen=True)
class Measured(Emission):
    """An outcome. Its predictors count in the outcome's own units, so that they have none."""

    n_states: int
    model: Distribution
    values: Floats  # NaN where missing
    trials: Floats

    @cached_property
    def present(self) -> Ints:
        return np.flatnonzero(~np.isnan(self.values))

    @property
    def bears_on(self) -> tuple[int, ...]:
        return tuple(self.model.states[place] for place in self.model.free[1])

    @property
    def possible(self) -> Bools:
        possible = np.repeat(np.isnan(self.values)[None], self.n_states, axis=0)
        possible[np.ix_(np.array(self.model.states), self.present)] = self.model.possible(
            self.values[self.present]
        )
        return possible

    @property
    def fixed(self) -> Bools:
        return np.isnan(self.values)

    def take(self, rows: Ints) -> "Measured":
        return replace(self, values=self.values[rows], trials=self.trials[rows])

    def log_densities(self, predictors: Floats) -> tuple[Floats, Floats]:
        rows, units = self.present, self.model.units[:, None]
        terms = self.model.log_densities(
            predictors.take(rows, axis=1) * units, self.values[rows], self.trials[rows]
        )
        logs, slopes = np.zeros((self.n_states, len(self.values))), np.zeros_like(predictors)
        by_state = dict(zip(self.model.states, terms[0], strict=True))
        for state, row in enumerate(logs):  # a row at a time is several times faster
            row[rows] = by_state.get(state, -np.inf)
        for row, slope in zip(slopes, terms[1] * units, strict=True):
            row[rows] = slope
        return logs, slopes

    @across.cached
    def tamed(self) -> tuple[Floats, float]:
        """The values that are present, and their centre, which is NaN if no shard has any."""
        return self.model.tamed(self.values[self.present], self.trials[self.present])

    def starting_values(self, guess: Floats) -> Floats:
        values, centre = self.tamed()
        if np.isnan(centre):
            return np.zeros(len(self.bears_on))
        weights = guess[np.ix_(np.array(self.model.states), self.present)]
        return self.model.starting_values(values, centre, weights) / self.model.units

    def centres(self, predictors: Floats) -> Floats:
        """Each state's location, averaged over the measured rows; zero if it has none."""
        centres = np.zeros(self.n_states)
        scaled = predictors[:, self.present] * self.model.units[:, None]
        sums, rows = across.total((self.model.centres(scaled).sum(axis=1), len(self.present)))
        centres[list(self.model.states)] = sums / rows
        return centres


@dataclass(frozen=True)
class Measurements(Joint, RevealsStates):
    parts: tuple[Measured, ...]

    def centres(self, predictors: Floats) -> Floats:
        return self.parts[0].centres(predictors[: len(self.parts[0].bears_on)])

    def guesses(self, observations: Observations, rates: Floats) -> tuple[Floats, Iterable[Floats]]:
        states = sorted({state for part in self.parts for state in part.model.states})
        rates, ranks, _ = across.together(
            lambda: _unseen_rates(observations, states, rates),
            lambda: _ranks(self.parts) if len(states) > 1 else None,
            lambda: across.each(Measured.tamed, self.parts),  # once, and not for each guess
        )
        return rates, _guesses(observations, states, ranks)


def _guesses(
    observations: Observations, states: list[int], ranks: Floats | None
) -> Iterator[Floats]:
    """Weights (states, rows). Where the state column is silent, bands of the outcomes decide."""
    recorded = observations.sets[:, observations.end] * observations.weight
    if ranks is None:
        yield recorded
        return
    count = len(states)
    orders = list(islice(permutations(states), _MOST_ORDERS + 1))
    if len(orders) > _MOST_ORDERS:
        orders = [tuple(states), tuple(states[::-1])]
    for power in _BAND_POWERS:
        band = np.minimum((ranks**power * count).astype(np.intp), count - 1)
        for order in orders:
            chosen = np.arange(len(recorded))[:, None] == np.array(order)[band]
            weights = recorded * (chosen + 1e-6)
            yield weights / np.maximum(weights.sum(axis=0), 1e-300) * observations.weight


def _ranks(measured: Sequence[Measured]) -> Floats | None:
    """Between 0 and 1, along the first principal component of the outcomes' own ranks."""
    scores = np.zeros((len(measured), len(measured[0].values)))
    values = [(x.values / np.maximum(x.trials, 1))[x.present] for x in measured]
    for row, column, ranks in zip(scores, measured, across.each(_midranks, values), strict=True):
        row[column.present] = ranks - 0.5
    products, count = across.total((scores @ scores.T, sum(map(len, values))))
    if not count:
        return None
    direction = np.linalg.eigh(products)[1][:, -1]
    some = np.unique(np.concatenate([column.present for column in measured]))
    ranks = np.full(scores.shape[1], 0.5)
    along = np.copysign(1, direction[0]) * direction @ scores[:, some]
    ranks[some] = _midranks(along.round(12))  # so that rounding errors part no ties
    return ranks


def _midranks(values: Floats) -> Floats:
    frequencies = Frequencies.of(values)
    return frequencies.midranks(values) if len(values) else values


def _unseen_rates(observations: Observations, states: list[int], crude: Floats) -> Floats:
    """Counts say nothing of moves that only the outcomes show, nor of who dies from where."""
    graph, sets = observations.graph, observations.sets
    is_known, moved = (
        (sets.sum(axis=0) == 1)[observations.start],
        observations.start != observations.end,
    )
    flags = is_known, ~is_known, observations.kind != Kind.OPENING, observations.first
    arrivals = (sets / sets.sum(axis=0))[:, observations.end] @ moved
    (known, unknown, gaps, subjects), total, dying = across.total(
        (np.sum(flags, axis=1), observations.length.sum(), arrivals)
    )
    if known > unknown:
        return crude
    hidden, gap, follow_up = np.isin(graph.target, states), total / max(gaps, 1), total / subjects
    moving = 0.5 / np.sqrt(gap * follow_up) / np.maximum(graph.leaving @ hidden, 1)[graph.source]
    return np.where(hidden, moving, (dying[graph.target] + 0.5) / total)
