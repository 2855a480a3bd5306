"""The likelihood of a process whose hazards depend on the time spent in a state."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.estimation.coordinates import Coordinates
from pymsmgam.estimation.likelihood import Likelihood
from pymsmgam.estimation.likelihoods.chunks import Chunk, Chunked
from pymsmgam.estimation.likelihoods.decoding import Decoded
from pymsmgam.estimation.likelihoods.observations import Observations
from pymsmgam.estimation.likelihoods.predictors import Predictors
from pymsmgam.estimation.likelihoods.starting_values import Starts
from pymsmgam.estimation.likelihoods.volterra import Volterra


@dataclass(frozen=True)
class SemiMarkovLikelihood(Chunked):
    seen: Observations
    built: tuple[Volterra, ...]
    emitted: Predictors
    coordinates: Coordinates
    starts: Starts
    threads: int = 1

    @cached_property
    def runs(self) -> tuple[Volterra, ...]:
        return self.built

    @property
    def information_cost(self) -> int:
        return self.coordinates.penalties.size

    def refined(self, phi: Floats) -> tuple[Likelihood, float]:
        return self, 0.0

    def resampled(self, copies: Ints) -> "SemiMarkovLikelihood":
        seen = replace(self.seen, weight=self.seen.weight * copies[self.seen.subject])
        return SemiMarkovLikelihood(seen, self.runs, self.emitted, self.coordinates, self.starts)

    def decoded(self, gamma: Floats) -> Decoded:
        """The path takes each row's likeliest state: Viterbi's algorithm needs a Markov chain."""
        chances = np.zeros((2, self.seen.graph.n_states, len(self.seen)))
        for own in self.runs:
            start, chances[1][:, own.intervals] = own.smoothed(gamma)
            chances[0][:, own.intervals[1:]] = chances[1][:, own.intervals[:-1]]
            chances[0][:, own.firsts] = start
        chances = np.maximum(chances, 0)
        return Decoded(chances / chances.sum(axis=1, keepdims=True), chances.argmax(axis=1))

    @property
    def _worth_threads(self) -> bool:
        return len(self.runs) > 2

    def _split(self) -> Iterator[Chunk]:
        return iter(self.runs)
