"""The likelihood of a Markov process, summed over cache-sized chunks."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.estimation.coordinates import Coordinates
from pymsmgam.estimation.likelihood import Point
from pymsmgam.estimation.likelihoods.forward_algorithm import HiddenStates
from pymsmgam.estimation.likelihoods.known_states import DIFFERENCE_STEP, KnownStates
from pymsmgam.estimation.likelihoods.observations import Kind, Observations, Runs
from pymsmgam.estimation.likelihoods.predictors import Predictors
from pymsmgam.estimation.likelihoods.starting_values import crude_predictors

PIECES_PER_CHUNK = 16384
_MOST_CHUNK_ENTRIES = 4_000_000
_MOST_THREADS = 4

T = TypeVar("T")
Chunk = KnownStates | HiddenStates


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@dataclass(frozen=True)
class MarkovLikelihood:
    """Chunks are fixed by the data and summed in order, so threads cannot change a result."""

    seen: Observations
    rates: Predictors  # a row for each piece
    emitted: Predictors  # of emissions and the initial distribution; a row for each interval
    coordinates: Coordinates
    method: str
    threads: int = 1

    @cached_property
    def unit(self) -> float:
        return self.seen.unit

    def at(self, phi: Floats) -> Point:
        to_gamma = self.coordinates.to_gamma
        loglik, score, outer = 0.0, np.zeros(len(to_gamma)), np.zeros((len(to_gamma),) * 2)
        for part, part_score, part_outer in self._map(partial(self._sums, to_gamma @ phi)):
            own = slice(len(part_score))
            loglik += part
            score[own] += part_score
            outer[own, own] += part_outer
        with np.errstate(all="ignore"):
            return Point(phi, loglik, score @ to_gamma, to_gamma.T @ outer @ to_gamma)

    @property
    def information_cost(self) -> int:
        simple = all(_is_simple(chunk) for chunk in self._chunks)
        return self.rates.count + 1 if simple else self.coordinates.penalties.size

    def information(self, phi: Floats) -> Floats:
        """By differences of the analytic score."""
        total = sum(self._map(partial(self._information, phi)), np.zeros((len(phi), len(phi))))
        return (total + total.T) / 2

    def by_subject(self, phi: Floats) -> tuple[Floats, Floats]:
        subject, to_gamma = self.seen.subject, self.coordinates.to_gamma
        logliks, scores = np.zeros(subject[-1] + 1), np.zeros((subject[-1] + 1, len(phi)))
        for chunk, weight in zip(self._chunks, self._weights, strict=True):
            terms, own = chunk.terms(to_gamma @ phi)
            np.add.at(logliks, subject[chunk.index], terms * weight)
            np.add.at(scores, subject[chunk.index], (own * weight).T @ to_gamma[: chunk.size])
        return logliks, scores

    def starting_values(self, slowed: float = 0.0) -> Floats:
        return self.coordinates.nearest(
            crude_predictors(self.seen, self.rates, self.emitted, slowed)
        )

    def resampled(self, copies: Ints) -> "MarkovLikelihood":
        weight = self.seen.weight * copies[self.seen.subject]
        return replace(self, seen=replace(self.seen, weight=weight))

    def whole_subjects(self) -> Iterator[HiddenStates]:
        """Every subject as one run."""
        seen, firsts = self.seen, np.flatnonzero(self.seen.first)
        counts = np.diff(firsts, append=len(seen))
        for part in batches(np.add.reduceat(seen.pieces, firsts), seen.graph.n_states**2):
            runs = Runs.of(firsts[part], counts[part])
            yield HiddenStates(seen, self.rates, self.emitted, runs, self.method)

    @cached_property
    def _chunks(self) -> list[Chunk]:
        return list(_chunks(self.seen, self.rates, self.emitted, self.method))

    @cached_property
    def _weights(self) -> list[Floats]:
        return [self.seen.weight[chunk.index] for chunk in self._chunks]

    def _sums(self, gamma: Floats, chunk: Chunk, weight: Floats) -> tuple[float, Floats, Floats]:
        terms, scores = chunk.terms(gamma)
        score = scores @ weight
        if (weight != 1).any():  # a weight counts copies, so it enters M once, not squared
            scores *= np.sqrt(weight)
        return float(terms @ weight), score, scores @ scores.T

    def _information(self, phi: Floats, chunk: Chunk, weight: Floats) -> Floats:
        to_gamma = self.coordinates.to_gamma[: chunk.size]
        gamma = to_gamma @ phi
        if isinstance(chunk, KnownStates) and _is_simple(chunk):
            return to_gamma.T @ chunk.information(gamma, weight) @ to_gamma
        base = chunk.terms(gamma)[1] @ weight
        moved = [chunk.terms(gamma + DIFFERENCE_STEP * way)[1] @ weight for way in to_gamma.T]
        return (base - np.array(moved)) @ to_gamma / DIFFERENCE_STEP

    def _map(self, work: Callable[[Chunk, Floats], T]) -> Iterator[T]:
        def quietly(chunk: Chunk, weight: Floats) -> T:
            with np.errstate(all="ignore"):  # a trial step may overflow; it is then rejected
                return work(chunk, weight)

        if self.threads == 1 or len(self.seen.length) <= PIECES_PER_CHUNK:
            yield from map(quietly, self._chunks, self._weights)
            return
        pool = ThreadPoolExecutor(min(self.threads, len(self._chunks)))
        try:
            yield from pool.map(quietly, self._chunks, self._weights)
        finally:
            pool.shutdown(cancel_futures=True)


def _is_simple(chunk: Chunk) -> bool:
    return isinstance(chunk, KnownStates) and chunk.intervals.whole


def _chunks(
    seen: Observations, rates: Predictors, emitted: Predictors, method: str
) -> Iterator[Chunk]:
    firsts = np.flatnonzero(seen.opens)
    counts = np.diff(firsts, append=len(seen))
    used = seen.weight[firsts] > 0
    single = (counts == 1) & ~seen.misread[firsts] & (seen.kind[firsts] != Kind.OPENING)
    per_piece = rates.size + emitted.size + seen.graph.n_states**2

    index = firsts[used & single]
    for part in batches(seen.pieces[index], per_piece):
        yield KnownStates(seen, rates, index[part], method)

    pieces = np.add.reduceat(seen.pieces, firsts)[used & ~single]
    firsts, counts = firsts[used & ~single], counts[used & ~single]
    for part in batches(pieces, per_piece * seen.graph.n_states):
        yield HiddenStates(seen, rates, emitted, Runs.of(firsts[part], counts[part]), method)


def batches(pieces: Ints, entries_per_piece: int) -> list[Ints]:
    """Split some runs into nearly equal batches that each stay within the chunk size."""
    if not len(pieces):
        return []
    most = int(np.clip(_MOST_CHUNK_ENTRIES // entries_per_piece, 256, PIECES_PER_CHUNK))
    before = np.cumsum(pieces) - pieces
    total = int(pieces.sum())
    batch = before * -(-total // most) // total
    return np.split(np.arange(len(pieces)), np.flatnonzero(np.diff(batch)) + 1)
