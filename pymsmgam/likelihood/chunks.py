"""Chunks: cache-sized sets of intervals, whose terms of the likelihood are computed together."""

import os
from typing import Protocol

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.likelihood.predictors import Offsets

DIFFERENCE_STEP = 1e-6
PIECES_PER_CHUNK = 16384
_MOST_CHUNK_ENTRIES = 4_000_000
_MOST_THREADS = 4


class Chunk(Protocol):
    index: Ints  # its intervals
    size: int  # it uses ``gamma[:size]``

    def values(self, gamma: Floats, offsets: Offsets) -> Floats:
        """Each interval's log-likelihood, given the rows before."""

    def terms(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats]:
        """`values`, and their scores of shape (size, intervals)."""

    def information(self, gamma: Floats, offsets: Offsets, weight: Floats) -> Floats:
        """Minus the second derivatives of the sum of the values, each with a weight of any sign."""


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def batches(pieces: Ints, entries_per_piece: int) -> list[Ints]:
    """Split some runs into nearly equal batches that each stay within the chunk size."""
    if not len(pieces):
        return []
    most = int(np.clip(_MOST_CHUNK_ENTRIES // entries_per_piece, 256, PIECES_PER_CHUNK))
    before = np.cumsum(pieces) - pieces
    total = int(pieces.sum())
    batch = before * -(-total // most) // total
    return np.split(np.arange(len(pieces)), np.flatnonzero(np.diff(batch)) + 1)
