"""The likelihood of a Markov process."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.estimation.coordinates import Coordinates
from pymsmgam.estimation.likelihoods.chunks import Chunk, Chunked, batches
from pymsmgam.estimation.likelihoods.decoding import Decoded, decode
from pymsmgam.estimation.likelihoods.forward_algorithm import HiddenStates
from pymsmgam.estimation.likelihoods.known_states import KnownStates
from pymsmgam.estimation.likelihoods.observations import Kind, Observations, Runs
from pymsmgam.estimation.likelihoods.predictors import Predictors
from pymsmgam.estimation.likelihoods.sojourns import Sojourns, are_sojourns
from pymsmgam.estimation.likelihoods.starting_values import Starts


@dataclass(frozen=True)
class MarkovLikelihood(Chunked):
    seen: Observations
    rates: Predictors  # a row for each piece
    emitted: Predictors  # of emissions and the initial distribution; a row for each interval
    coordinates: Coordinates
    method: str
    threads: int = 1

    @property
    def information_cost(self) -> int:
        known = not any(isinstance(chunk, HiddenStates) for chunk in self._chunks)
        if known and self.seen.magnus:
            return 2 * self.rates.count + 1
        whole = len(self.seen.length) == len(self.seen)
        return self.rates.count + 1 if known and whole else self.coordinates.penalties.size

    @cached_property
    def starts(self) -> Starts:  # type: ignore[override]
        return Starts.of(self.seen, self.rates, self.emitted)

    def refined(self, phi: Floats, shift: Floats | float = 0.0) -> tuple["MarkovLikelihood", float]:
        """``shift`` is added to the log rates of each interval."""
        return self, 0.0

    def accurate_at(self, theta: Floats) -> "MarkovLikelihood":
        return self

    def resampled(self, copies: Ints) -> "MarkovLikelihood":
        seen = replace(self.seen, weight=self.seen.weight * copies[self.seen.subject])
        return MarkovLikelihood(seen, self.rates, self.emitted, self.coordinates, self.method)

    def decoded(self, gamma: Floats) -> Decoded:
        return decode(self.seen, self.whole_subjects(), gamma)

    def predicted(self, gamma: Floats) -> tuple[Floats, Floats]:
        chances, entries = np.zeros((2, self.seen.graph.n_states, len(self.seen)))
        for runs in self.whole_subjects():
            chances[:, runs.index], entries[:, runs.index] = runs.predicted(gamma)
        return chances, entries

    def whole_subjects(self) -> Iterator[HiddenStates]:
        """Every subject as one run."""
        seen, firsts = self.seen, np.flatnonzero(self.seen.first)
        counts = np.diff(firsts, append=len(seen))
        for part in batches(np.add.reduceat(seen.pieces, firsts), seen.graph.n_states**2):
            runs = Runs.of(firsts[part], counts[part])
            yield HiddenStates(seen, self.rates, self.emitted, runs, self.method)

    def _split(self) -> Iterator[Chunk]:
        seen, rates, emitted = self.seen, self.rates, self.emitted
        firsts = np.flatnonzero(seen.opens)
        counts = np.diff(firsts, append=len(seen))
        used = seen.weight[firsts] > 0
        single = (counts == 1) & ~seen.misread[firsts] & (seen.kind[firsts] != Kind.OPENING)
        for own in seen.measured:
            single &= np.isnan(own.values[firsts])
        per_piece = rates.size + emitted.size + seen.graph.n_states**2

        index = firsts[used & single]
        # With one piece for each interval, matrices cost less than more chunks would.
        stayed = are_sojourns(seen)[index] & (len(seen.length) > len(seen))
        for part in batches(seen.pieces[index[~stayed]], per_piece):
            yield KnownStates(seen, rates, index[~stayed][part], self.method)
        for label in np.unique(seen.start[index[stayed]]):
            own = index[stayed & (seen.start[index] == label)]
            for part in batches(seen.pieces[own], per_piece):
                yield Sojourns(seen, rates, own[part])

        pieces = np.add.reduceat(seen.pieces, firsts)[used & ~single]
        firsts, counts = firsts[used & ~single], counts[used & ~single]
        for part in batches(pieces, per_piece * seen.graph.n_states):
            runs = Runs.of(firsts[part], counts[part])
            yield HiddenStates(seen, rates, emitted, runs, self.method)
