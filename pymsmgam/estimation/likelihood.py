"""The log-likelihood with its score and information, summed over cache-sized chunks."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.estimation.factors import DIFFERENCE_STEP, Chains, Single
from pymsmgam.estimation.observations import Kind, Runs
from pymsmgam.estimation.problem import Problem

PIECES_PER_CHUNK = 16384
_MOST_CHUNK_ENTRIES = 4_000_000
_MOST_THREADS = 4

T = TypeVar("T")
Chunk = Single | Chains


@dataclass(frozen=True)
class Point:
    """The log-likelihood at ``phi``, its gradient, and M: the sum of outer products of scores."""

    phi: Floats
    loglik: float
    score: Floats
    outer: Floats

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.loglik) and np.isfinite(self.outer).all())


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


class Likelihood:
    """Chunks are fixed by the data and summed in order, so threads cannot change a result."""

    def __init__(self, problem: Problem, threads: int = 1) -> None:
        self.problem = problem
        self._chunks = list(_chunks(problem))
        self._weights = [problem.seen.weight[chunk.index] for chunk in self._chunks]
        self._weighted = not (problem.seen.weight == 1).all()
        busy = len(problem.seen.length) > PIECES_PER_CHUNK
        self._threads = min(threads, len(self._chunks)) if busy else 1

    def at(self, phi: Floats) -> Point:
        to_gamma = self.problem.to_gamma
        loglik, score, outer = 0.0, np.zeros(len(to_gamma)), np.zeros((len(to_gamma),) * 2)
        for part, part_score, part_outer in self._map(partial(self._sums, to_gamma @ phi)):
            own = slice(len(part_score))
            loglik += part
            score[own] += part_score
            outer[own, own] += part_outer
        with np.errstate(all="ignore"):
            return Point(phi, loglik, score @ to_gamma, to_gamma.T @ outer @ to_gamma)

    @property
    def curvature_cost(self) -> int:
        """Roughly how many evaluations `curvature` costs."""
        simple = all(_is_simple(chunk) for chunk in self._chunks)
        return self.problem.rates.count + 1 if simple else self.problem.penalties.size

    def curvature(self, phi: Floats) -> Floats:
        """The observed information, by differences of the analytic score."""
        total = sum(self._map(partial(self._curvature, phi)), np.zeros((len(phi), len(phi))))
        return (total + total.T) / 2

    def by_subject(self, phi: Floats) -> tuple[Floats, Floats]:
        """Each subject's weighted log-likelihood, and score of shape (subjects, coefficients)."""
        subject, to_gamma = self.problem.seen.subject, self.problem.to_gamma
        logliks, scores = np.zeros(subject[-1] + 1), np.zeros((subject[-1] + 1, len(phi)))
        for chunk, weight in zip(self._chunks, self._weights, strict=True):
            terms, own = chunk.terms(to_gamma @ phi)
            np.add.at(logliks, subject[chunk.index], terms * weight)
            np.add.at(scores, subject[chunk.index], (own * weight).T @ to_gamma[: chunk.size])
        return logliks, scores

    def _sums(self, gamma: Floats, chunk: Chunk, weight: Floats) -> tuple[float, Floats, Floats]:
        terms, scores = chunk.terms(gamma)
        score = scores @ weight
        if self._weighted:  # a weight counts copies, so it enters M once, not squared
            scores *= np.sqrt(weight)
        return float(terms @ weight), score, scores @ scores.T

    def _curvature(self, phi: Floats, chunk: Chunk, weight: Floats) -> Floats:
        to_gamma = self.problem.to_gamma[: chunk.size]
        gamma = to_gamma @ phi
        if isinstance(chunk, Single) and _is_simple(chunk):
            return to_gamma.T @ chunk.curvature(gamma, weight) @ to_gamma
        base = chunk.terms(gamma)[1] @ weight
        moved = [chunk.terms(gamma + DIFFERENCE_STEP * way)[1] @ weight for way in to_gamma.T]
        return (base - np.array(moved)) @ to_gamma / DIFFERENCE_STEP

    def _map(self, work: Callable[[Chunk, Floats], T]) -> Iterator[T]:
        def quietly(chunk: Chunk, weight: Floats) -> T:
            with np.errstate(all="ignore"):  # a trial step may overflow; it is then rejected
                return work(chunk, weight)

        if self._threads == 1:
            yield from map(quietly, self._chunks, self._weights)
            return
        pool = ThreadPoolExecutor(self._threads)
        try:
            yield from pool.map(quietly, self._chunks, self._weights)
        finally:
            pool.shutdown(cancel_futures=True)


def _is_simple(chunk: Chunk) -> bool:
    return isinstance(chunk, Single) and chunk.intervals.whole


def _chunks(problem: Problem) -> Iterator[Chunk]:
    seen, rates, readings = problem.seen, problem.rates, problem.readings
    firsts = np.flatnonzero(seen.opens)
    counts = np.diff(firsts, append=len(seen))
    used = seen.weight[firsts] > 0
    single = (counts == 1) & ~seen.misread[firsts] & (seen.kind[firsts] != Kind.OPENING)
    per_piece = rates.size + readings.size + seen.graph.n_states**2

    index = firsts[used & single]
    for part in batches(seen.pieces[index], per_piece):
        yield Single(seen, rates, index[part], problem.method)

    pieces = np.add.reduceat(seen.pieces, firsts)[used & ~single]
    firsts, counts = firsts[used & ~single], counts[used & ~single]
    for part in batches(pieces, per_piece * seen.graph.n_states):
        yield Chains(seen, rates, readings, Runs.of(firsts[part], counts[part]), problem.method)


def batches(pieces: Ints, entries_per_piece: int) -> list[Any]:
    """Split some runs into nearly equal batches that each stay within the chunk size."""
    if not len(pieces):
        return []
    most = int(np.clip(_MOST_CHUNK_ENTRIES // entries_per_piece, 256, PIECES_PER_CHUNK))
    before = np.cumsum(pieces) - pieces
    total = int(pieces.sum())
    batch = before * -(-total // most) // total
    return np.split(np.arange(len(pieces)), np.flatnonzero(np.diff(batch)) + 1)
