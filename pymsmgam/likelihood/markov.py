"""The likelihood of a Markov process."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.likelihood.chunks import Chunk, batches
from pymsmgam.likelihood.decoding import Decoded, decode
from pymsmgam.likelihood.forward_algorithm import HiddenStates
from pymsmgam.likelihood.known_states import KnownStates
from pymsmgam.likelihood.observations import Kind, Runs
from pymsmgam.likelihood.panel import PanelLikelihood, gathered
from pymsmgam.likelihood.predictors import Predictors
from pymsmgam.likelihood.sojourns import Sojourns, are_sojourns
from pymsmgam.likelihood.starting_values import Starts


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
        known = not any(isinstance(chunk, HiddenStates) for chunk in self._chunks)
        if observations.magnus:
            return self.rates.count // 2 + 2
        if known and len(observations.length) == len(observations):
            return self.rates.count + 1
        return self.coordinates.penalties.size

    @cached_property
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
