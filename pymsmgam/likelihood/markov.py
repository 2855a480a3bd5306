"""The likelihood of a Markov process."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.likelihood.chunks import Chunk, batches
from pymsmgam.likelihood.decoding import Decoded, decode
from pymsmgam.likelihood.forward_algorithm import HiddenStates
from pymsmgam.likelihood.known_states import KnownStates
from pymsmgam.likelihood.observations import Kind, Observations, Runs
from pymsmgam.likelihood.panel import PanelLikelihood, gathered
from pymsmgam.likelihood.predictors import Offsets, Predictors
from pymsmgam.likelihood.sojourns import Sojourns, are_sojourns
from pymsmgam.likelihood.starting_values import Starts
from pymsmgam.numerics import across

_SIDE_BY_SIDE, _MOST_COPIES = 20_000, 8  # pieces in all the copies of the data
T = TypeVar("T", Observations, Predictors)


@dataclass(frozen=True)
class MarkovLikelihood(PanelLikelihood):
    rates: Predictors  # a row for each piece
    method: str

    @property
    def information_cost(self) -> int:
        """An effect that runs to infinity comes to rest at a place that depends on when H was
        measured. So fits on frozen rates or a grid keep the cautious costs that they began with.
        """
        observations = self.observations
        if observations.magnus:
            return self.rates.count // 2 + 2
        is_hidden = any(isinstance(chunk, HiddenStates) for chunk in self._chunks)
        if not across.anywhere(is_hidden or len(observations.length) > len(observations)):
            return self.rates.count + 1
        return self.coordinates.penalties.size

    @property
    @across.cached
    def starts(self) -> Starts:
        return Starts.of(self.observations, self.rates, self.emitted)

    def decoded(self, gamma: Floats) -> Decoded:
        return decode(
            self.observations, self._kept("whole", self.whole_subjects), gamma, self.offsets
        )

    def predicted(self, gamma: Floats) -> tuple[Floats, Floats, Floats]:
        runs = self._kept("whole", self.whole_subjects)
        return gathered(
            self.observations, ((x.index, x.predicted(gamma, self.offsets)) for x in runs)
        )

    def of_runs(self, index: Ints, weight: Floats) -> "MarkovLikelihood":
        """Some whole runs of intervals with new weights, each as a subject of its own."""
        subject = np.cumsum(self.observations.opens[index]) - 1
        return replace(
            self,
            observations=replace(self.observations.take(index), subject=subject, weight=weight),
            emitted=self.emitted.take(index),
            rates=self.rates.take(self.observations.pieces_of(index)),
        )

    def at_offsets(
        self, many: Iterable[Offsets], work: Callable[[PanelLikelihood], Floats]
    ) -> Iterator[Floats]:
        """For a small cohort a call costs more than its arithmetic, so copies go side by side."""
        copies = int(np.clip(_SIDE_BY_SIDE // max(len(self.observations.time), 1), 1, _MOST_COPIES))
        many = iter(many)
        while group := list(islice(many, copies)):
            given = [offsets for offsets in group if offsets is not None]
            if len(given) < max(len(group), copies / 2, 2):
                yield from super().at_offsets(group, work)
                continue
            make = partial(self._side_by_side, copies, given[0].shape[1])
            offsets = np.hstack(given + given[-1:] * (copies - len(given)))
            found = work(self._kept("side by side", make)[0].shifted(offsets))
            yield from np.split(found, copies)[: len(given)]

    def _side_by_side(self, copies: int, subjects: int) -> list["MarkovLikelihood"]:
        """All the data, so many times over, with new numbers for each copy's subjects."""
        index = np.tile(np.arange(len(self.observations)), copies)
        observations = self.observations.take(index)
        before = subjects * np.arange(copies)

        def renumbered(part: T) -> T:
            if part.subject is None:
                return part
            return replace(
                part, subject=(part.subject.reshape(copies, -1) + before[:, None]).ravel()
            )

        rates = self.rates.take(self.observations.pieces_of(index))
        arrays = renumbered(observations), renumbered(self.emitted.take(index)), self.coordinates
        return [MarkovLikelihood(*arrays, renumbered(rates), self.method)]

    def whole_subjects(self) -> Iterator[HiddenStates]:
        """Every subject as one run."""
        observations, firsts = self.observations, np.flatnonzero(self.observations.first)
        counts = np.diff(firsts, append=len(observations))
        for part in batches(
            np.add.reduceat(observations.pieces, firsts), observations.graph.n_states**2
        ):
            runs = Runs.of(firsts[part], counts[part])
            yield HiddenStates(
                observations, self.rates, self.emitted, runs, self.method, every_state=True
            )

    def _split(self) -> Iterator[Chunk]:
        observations, rates, emitted = self.observations, self.rates, self.emitted
        firsts = np.flatnonzero(observations.opens)
        counts = np.diff(firsts, append=len(observations))
        used = observations.weight[firsts] > 0
        single = ((observations.kind != Kind.OPENING) & observations.emission.fixed)[firsts] & (
            counts == 1
        )
        per_piece = rates.size + emitted.size + observations.graph.n_states**2

        index = firsts[used & single]
        # With one piece for each interval, matrices cost less than more chunks would.
        stayed = are_sojourns(observations)[index] & (len(observations.length) > len(observations))
        for part in batches(observations.pieces[index[~stayed]], per_piece):
            yield KnownStates(observations, rates, index[~stayed][part], self.method)
        for label in np.unique(observations.start[index[stayed]]):
            alike = index[stayed & (observations.start[index] == label)]
            for part in batches(observations.pieces[alike], per_piece):
                yield Sojourns(observations, rates, alike[part])

        pieces = np.add.reduceat(observations.pieces, firsts)[used & ~single]
        firsts, counts = firsts[used & ~single], counts[used & ~single]
        for part in batches(pieces, per_piece * observations.graph.n_states):
            runs = Runs.of(firsts[part], counts[part])
            yield HiddenStates(observations, rates, emitted, runs, self.method)
