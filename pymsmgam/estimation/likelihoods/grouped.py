"""A Markov likelihood whose log rates are shifted by the levels of large random effects.

A level's score is the score along a shift of those rates, summed over its own intervals.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pymsmgam._types import Floats, Ints
from pymsmgam.estimation.arrow import Arrow
from pymsmgam.estimation.grouped import GroupedCoordinates
from pymsmgam.estimation.likelihood import Point
from pymsmgam.estimation.likelihoods.chunks import DIFFERENCE_STEP, Chunk
from pymsmgam.estimation.likelihoods.markov import MarkovLikelihood


@dataclass(frozen=True)
class GroupedLikelihood:
    plain: MarkovLikelihood  # without the effects
    level: Ints  # of each interval
    loadings: Floats  # (effects, edges)
    shifts: Floats  # (effects, gamma): changes that shift the log rates as each effect does
    coordinates: GroupedCoordinates

    @property
    def subjects(self) -> int:
        return self.plain.subjects

    @property
    def unit(self) -> float:
        return self.plain.unit

    @property
    def information_cost(self) -> int:
        return self.plain.information_cost + len(self.shifts) + 1

    def at(self, phi: Floats) -> Point:
        (head, effects), to_gamma = self.coordinates.split(phi), self.coordinates.dense.to_gamma
        sums = self.shifted(effects).summed(partial(self._sums, to_gamma @ head))
        loglik, score, by_level, corner, border = sums
        with np.errstate(all="ignore"):
            outer: Any = self._arrow(to_gamma.T @ corner @ to_gamma, border)
            return Point(phi, float(loglik), np.r_[score @ to_gamma, by_level.ravel()], outer)

    def information(self, phi: Floats) -> Any:
        """Levels do not meet, so one difference for each effect gives all of theirs."""
        head, effects = self.coordinates.split(phi)
        shifted, gamma = self.shifted(effects), self.coordinates.dense.to_gamma @ head
        (border,) = shifted.summed(partial(self._differences, gamma))
        return self._arrow(shifted.information(head), border)

    def shifted(self, effects: Floats) -> MarkovLikelihood:
        """The likelihood of the other coefficients, with the levels held at some values."""
        plain, rates = self.plain, self.plain.rates
        offset = self._by_interval(effects).repeat(plain.seen.pieces, axis=1)
        rates = replace(rates, offset=offset if rates.offset is None else offset + rates.offset)
        return MarkovLikelihood(
            plain.seen, rates, plain.emitted, plain.coordinates, plain.method, plain.threads
        )

    def starting_values(self, slowed: float = 0.0) -> Floats:
        return np.pad(self.plain.starting_values(slowed), (0, self.coordinates.index.size))

    def other_starts(self, point: Point, most: int | None) -> list[Floats]:
        (head, effects), outer = self.coordinates.split(point.phi), point.outer
        own = Point(head, point.loglik, head, outer.corner)  # type: ignore[attr-defined]
        return [np.r_[phi, effects.ravel()] for phi in self.plain.other_starts(own, most)]

    def in_order(self, phi: Floats) -> Floats:
        return phi

    def refined(self, phi: Floats) -> tuple["GroupedLikelihood", float]:
        head, effects = self.coordinates.split(phi)
        finer, error = self.plain.refined(head, self._by_interval(effects))
        return self if finer is self.plain else replace(self, plain=finer), error

    def resampled(self, copies: Ints) -> "GroupedLikelihood":
        return replace(self, plain=self.plain.resampled(copies))

    def _by_interval(self, effects: Floats) -> Floats:
        return (self.loadings.T @ effects).take(self.level, axis=1)

    def _arrow(self, corner: Floats, border: Floats) -> Arrow:
        """``border`` is in ``gamma``."""
        blocks = self.shifts @ border
        return Arrow(
            corner, self.coordinates.dense.to_gamma.T @ border, (blocks + blocks.swapaxes(0, 1)) / 2
        )

    def _scores(self, gamma: Floats, chunk: Chunk) -> tuple[Floats, Floats]:
        values, scores = chunk.terms(gamma)
        return values, scores if chunk.size == len(gamma) else np.pad(
            scores, ((0, len(gamma) - chunk.size), (0, 0))
        )

    def _by_level(self, chunk: Chunk, weight: Floats, scores: Floats) -> Floats:
        count = len(chunk.index)
        shape = self.coordinates.index.shape[1], count
        return (
            sparse.csc_array((weight, self.level[chunk.index], np.arange(count + 1)), shape)
            @ scores.T
        ).T

    def _sums(self, gamma: Floats, chunk: Chunk, weight: Floats) -> list[Floats]:
        values, scores = self._scores(gamma, chunk)
        own = self.shifts @ scores
        border = np.array([self._by_level(chunk, weight * row, scores) for row in own])
        by_level = self._by_level(chunk, weight, own)
        return [values @ weight, scores @ weight, by_level, (scores * weight) @ scores.T, border]

    def _differences(self, gamma: Floats, chunk: Chunk, weight: Floats) -> list[Floats]:
        base = self._scores(gamma, chunk)[1]
        changes = (
            base - self._scores(gamma + DIFFERENCE_STEP * way, chunk)[1] for way in self.shifts
        )
        return [np.array([self._by_level(chunk, weight / DIFFERENCE_STEP, own) for own in changes])]
