"""A likelihood as a sum over cache-sized chunks of intervals."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial, reduce
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.estimation.coordinates import Coordinates
from pymsmgam.estimation.likelihood import Point
from pymsmgam.estimation.likelihoods.observations import Observations
from pymsmgam.estimation.likelihoods.predictors import Predictors
from pymsmgam.estimation.likelihoods.starting_values import Starts

DIFFERENCE_STEP = 1e-6
PIECES_PER_CHUNK = 16384
_MOST_CHUNK_ENTRIES = 4_000_000
_OWN_GUESSES, _OWN_TILTS = 3, 4  # of the search that is made unasked
_MOST_THREADS = 4

T = TypeVar("T")


class Chunk(Protocol):
    index: Ints  # its intervals
    size: int  # it uses ``gamma[:size]``

    def values(self, gamma: Floats) -> Floats:
        """Each interval's log-likelihood, given the rows before."""

    def terms(self, gamma: Floats) -> tuple[Floats, Floats]:
        """`values`, and their scores of shape (size, intervals)."""


@runtime_checkable
class Curved(Protocol):
    """A chunk that has a faster way to its information than differences of its score."""

    def information(self, gamma: Floats, weight: Floats) -> Floats: ...


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


class Chunked(ABC):
    """Chunks are fixed by the data and summed in order, so threads cannot change a result."""

    seen: Observations
    emitted: Predictors  # of emissions and the initial distribution; a row for each interval
    coordinates: Coordinates
    starts: Starts
    threads: int

    @cached_property
    def unit(self) -> float:
        return self.seen.unit

    @property
    def subjects(self) -> int:
        return int(self.seen.subject[-1]) + 1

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

    def information(self, phi: Floats) -> Floats:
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
        return self.coordinates.nearest(self._guesses[0] + slowed * self.starts.slowing)

    def other_starts(self, point: Point, most: int | None) -> list[Floats]:
        changes = self.coordinates.expressible(self.starts.tilts)
        changes.sort(key=lambda own: float(own @ point.outer @ own))
        guesses = [self.coordinates.nearest(own) for own in self._guesses[1:]]
        if most is None:
            guesses, changes = guesses[:_OWN_GUESSES], changes[:_OWN_TILTS]
        return [*guesses, *(point.phi + own for own in changes)][:most]

    def in_order(self, phi: Floats) -> Floats:
        coordinates, seen = self.coordinates, self.seen
        if not coordinates.relabellings:
            return phi
        predictors = self.emitted.values((coordinates.to_gamma @ phi)[-self.emitted.size :])
        first = predictors[len(seen.recorded.bears_on) :][: len(seen.measured[0].bears_on)]
        centres = seen.measured[0].centres(first)
        best = min(coordinates.relabellings, key=lambda own: tuple(centres[own.states]))
        if tuple(centres) <= tuple(centres[best.states]):
            return phi
        return coordinates.phi_of(best.applied(coordinates.to_theta @ phi))

    @cached_property
    def _guesses(self) -> list[Floats]:
        """The crude starts that differ, the likeliest first."""
        if len(self.starts.crude) == 1:
            return self.starts.crude
        to_gamma, nearest = self.coordinates.to_gamma, self.coordinates.nearest
        values = [self.by_interval(to_gamma @ nearest(own)).sum() for own in self.starts.crude]
        rounded = np.round(np.nan_to_num(values, nan=-np.inf, neginf=-1e200) / self.unit, 3)
        return [self.starts.crude[k] for k in np.unique(-rounded, return_index=True)[1]]

    def summed(self, work: Callable[[Chunk, Floats], list[Floats]]) -> list[Floats]:
        """Some arrays, each summed over the chunks with their weights."""
        return reduce(lambda a, b: [x + y for x, y in zip(a, b, strict=True)], self._map(work))

    def by_interval(self, gamma: Floats) -> Floats:
        """Each interval's weighted log-likelihood, given the rows before."""
        values = np.zeros(len(self.seen))
        parts = self._map(lambda chunk, weight: chunk.values(gamma) * weight)
        for chunk, own in zip(self._chunks, parts, strict=True):
            values[chunk.index] = own
        return values

    def release(self) -> None:
        """Free the chunks' own copies of the arrays. They are made again if they are needed."""
        self.__dict__.pop("_chunks", None)

    @abstractmethod
    def _split(self) -> Iterator[Chunk]: ...

    @property
    def _worth_threads(self) -> bool:
        return len(self.seen.length) > 2 * PIECES_PER_CHUNK

    @cached_property
    def _chunks(self) -> Sequence[Chunk]:
        return list(self._split())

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
        if isinstance(chunk, Curved):
            return to_gamma.T @ chunk.information(gamma, weight) @ to_gamma
        base = chunk.terms(gamma)[1] @ weight
        moved = [chunk.terms(gamma + DIFFERENCE_STEP * way)[1] @ weight for way in to_gamma.T]
        return (base - np.array(moved)) @ to_gamma / DIFFERENCE_STEP

    def _map(self, work: Callable[[Chunk, Floats], T]) -> Iterator[T]:
        def quietly(chunk: Chunk, weight: Floats) -> T:
            with np.errstate(all="ignore"):  # a trial step may overflow; it is then rejected
                return work(chunk, weight)

        if self.threads == 1 or not self._worth_threads:
            yield from map(quietly, self._chunks, self._weights)
            return
        pool = ThreadPoolExecutor(min(self.threads, len(self._chunks)))
        try:
            yield from pool.map(quietly, self._chunks, self._weights)
        finally:
            pool.shutdown(cancel_futures=True)


def batches(pieces: Ints, entries_per_piece: int) -> list[Ints]:
    """Split some runs into nearly equal batches that each stay within the chunk size."""
    if not len(pieces):
        return []
    most = int(np.clip(_MOST_CHUNK_ENTRIES // entries_per_piece, 256, PIECES_PER_CHUNK))
    before = np.cumsum(pieces) - pieces
    total = int(pieces.sum())
    batch = before * -(-total // most) // total
    return np.split(np.arange(len(pieces)), np.flatnonzero(np.diff(batch)) + 1)
