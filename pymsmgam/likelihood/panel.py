"""What every likelihood of panel data offers, as a sum over its chunks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial, reduce
from typing import TYPE_CHECKING, Self, TypeVar, cast

import numpy as np
from scipy import sparse

from pymsmgam._types import Copies, Floats, Ints
from pymsmgam.inference.coordinates import Coordinates
from pymsmgam.inference.protocol import Point
from pymsmgam.likelihood.chunks import PIECES_PER_CHUNK, Chunk
from pymsmgam.likelihood.decoding import Decoded
from pymsmgam.likelihood.observations import Observations
from pymsmgam.likelihood.predictors import Offsets, Predictors
from pymsmgam.likelihood.quadrature import Blend, Quadrature, tolerance
from pymsmgam.likelihood.starting_values import Starts
from pymsmgam.numerics import across
from pymsmgam.numerics.refinement import total_error

_FEW_GUESSES, _FEW_CONFINEMENTS = 3, 4  # of the search that is made unasked
T = TypeVar("T")


@dataclass(frozen=True)
class PanelLikelihood(ABC):
    """Chunks are fixed by the data and summed in order, so threads cannot change a result."""

    observations: Observations
    emitted: Predictors  # of emissions and the initial distribution; a row for each interval
    coordinates: Coordinates
    _: KW_ONLY
    threads: int = 1
    offsets: Offsets = None
    halved: "PanelLikelihood | None" = None  # on a finer mesh, for one that is `detached`
    # Lists that it builds once, and shares with its shifted copies.
    _shared: dict[str, Sequence[object]] = field(default_factory=dict, init=False)

    if TYPE_CHECKING:

        @property
        def starts(self) -> Starts: ...

    @abstractmethod
    def decoded(self, gamma: Floats) -> Decoded:
        """The true states, given all of each subject's rows."""

    @abstractmethod
    def predicted(self, gamma: Floats) -> tuple[Floats, Floats, Floats]:
        """Two arrays (states, intervals) and each interval's log L, given the rows before.

        The first has the probability of each state in the instant before the closing row, jointly
        with no recorded event until then, and with the row's own if it has a `Signal`. The second,
        for an interval known to pass without a move, has the cumulative intensity of entering each.
        """

    # Its quadrature. These serve a likelihood that has none, or that cannot change it.

    @property
    def tolerance(self) -> float:
        return tolerance(self.observations)

    @property
    def quadrature(self) -> Quadrature:
        return Quadrature()

    def on(self, quadrature: Quadrature) -> "PanelLikelihood":
        return self

    def finer(self) -> "PanelLikelihood":
        return self

    def accurate(
        self, theta: Floats, allowed: float, blend: Blend | None = None
    ) -> tuple["PanelLikelihood", float]:
        """With a ``blend``, the error is its mean over those offsets."""
        if self.halved is None:
            return self, 0.0
        gamma, blend = self.coordinates.theta_to_gamma @ theta, blend or self.unblended
        with np.errstate(invalid="ignore"):
            changes = self.halved.blended(gamma, blend) - self.blended(gamma, blend)
        # With no third mesh to measure the order by, it is taken to be the first.
        return self, 2 * total_error(np.nan_to_num(changes, nan=1.0, posinf=1.0, neginf=-1.0))

    def refined(self, phi: Floats, allowed: float) -> tuple["PanelLikelihood", float]:
        return self.accurate(self.coordinates.to_theta @ phi, allowed)

    @property
    def unblended(self) -> Blend:
        return [(np.ones(self.subjects), self.offsets)]

    def blended(self, gamma: Floats, blend: Blend) -> Floats:
        """The mean of `by_interval` over some offsets."""
        total = np.zeros(len(self.observations))
        each = self.at_offsets((x for _, x in blend), lambda shifted: shifted.by_interval(gamma))
        for (shares, _), values in zip(blend, each, strict=True):
            share = shares[self.observations.subject]
            total += share * np.where(share > 0, values, 0)
        return total

    def at_offsets(
        self, many: Iterable[Offsets], work: Callable[["PanelLikelihood"], Floats]
    ) -> Iterator[Floats]:
        """``work`` on it at each of many offsets. It gives a row for each subject or interval."""
        return (work(self.shifted(offsets)) for offsets in many)

    def detached(self) -> "PanelLikelihood":
        return self

    # Other likelihoods that are made from it.

    def resampled(self, copies: Copies, units: Ints | None = None) -> "PanelLikelihood":
        halved = self.halved and self.halved.resampled(copies)
        return replace(self, observations=self.observations.resampled(copies), halved=halved)

    def changed(
        self, change: Callable[["PanelLikelihood"], "PanelLikelihood"]
    ) -> "PanelLikelihood":
        return change(self)

    @property
    def pilot(self) -> "PanelLikelihood | None":
        return None

    def from_pilot(self, phi: Floats) -> Floats:
        return phi

    def given(self, theta: Floats) -> tuple["PanelLikelihood", Floats]:
        return self, self.coordinates.theta_to_gamma @ theta

    def variants(self, gamma: Floats) -> Iterator[tuple[Floats, "PanelLikelihood"]]:
        """Likelihoods with no unseen effect, and each subject's posterior weight on each."""
        yield np.ones(self.subjects), self

    def sequential(self, gamma: Floats) -> Iterator[tuple[Floats, Floats, Floats, Offsets]]:
        """For each variant: its weight given the rows before, `predicted`, and its offsets."""
        probabilities, entries, _ = self.predicted(gamma)
        yield np.ones(len(self.observations)), probabilities, entries, self.offsets

    def floored(self, outer: Floats) -> Floats:
        """M in ``gamma``, kept from vanishing where every score is zero by symmetry."""
        return outer

    def nested(self, units: Ints) -> Ints:
        return np.empty(0, dtype=np.intp)

    def shifted(self, offsets: Offsets) -> Self:
        """With other offsets, and the same chunks."""
        shifted = copy(self)
        shifted.__dict__["offsets"] = offsets
        return shifted

    # Its value and derivatives.

    @property
    def information_cost(self) -> int:
        return self.coordinates.penalties.size

    @property
    @across.cached
    def unit(self) -> float:
        return self.observations.unit

    @property
    def subjects(self) -> int:
        return len(self.observations.subject_weight)

    def at(self, phi: Floats) -> Point:
        to_gamma = self.coordinates.to_gamma
        loglik, score, outer = 0.0, np.zeros(len(to_gamma)), np.zeros((len(to_gamma),) * 2)
        for part, part_score, part_outer in self._map(partial(self._sums, to_gamma @ phi)):
            used = slice(len(part_score))
            loglik += part
            score[used] += part_score
            outer[used, used] += part_outer
        with np.errstate(all="ignore"):
            return Point(phi, loglik, score @ to_gamma, to_gamma.T @ self.floored(outer) @ to_gamma)

    def information(self, phi: Floats) -> Floats:
        to_gamma, weight = self.coordinates.to_gamma, self.observations.subject_weight
        with np.errstate(all="ignore"):
            return to_gamma.T @ self.weighted_information(to_gamma @ phi, weight) @ to_gamma

    def weighted_information(self, gamma: Floats, weight: Floats) -> Floats:
        """H in ``gamma``, with a weight for each subject."""

        def of_chunk(chunk: Chunk, _: Floats) -> Floats:
            by_term = weight[self.observations.subject[chunk.index]]
            by_term = by_term * self.observations.relative(chunk.index)
            return chunk.information(gamma[: chunk.size], self.offsets, by_term)

        total = np.zeros((len(gamma), len(gamma)))
        with np.errstate(all="ignore"):
            for part in self._map(of_chunk):
                total[: len(part), : len(part)] += part
            return (total + total.T) / 2

    def subject_values(self, gamma: Floats, offsets: Offsets) -> Floats:
        """The first part of `subject_terms`."""
        logliks = np.zeros(self.subjects)
        values = self._map(lambda chunk, _: chunk.values(gamma[: chunk.size], offsets))
        for (who, adding), by_term in zip(self._kept("owners", self._owners), values, strict=True):
            logliks[who] += adding @ by_term
        return logliks

    def subject_terms(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats]:
        """Each subject's log-likelihood, and score of shape (subjects, gamma), without weights."""
        logliks, scores = np.zeros(self.subjects), np.zeros((self.subjects, len(gamma)))
        terms = self._map(lambda chunk, _: _totals(chunk)(gamma[: chunk.size], offsets))
        for (who, adding), (values, by_term) in zip(
            self._kept("owners", self._owners), terms, strict=True
        ):
            logliks[who] += adding @ values
            scores[who, : len(by_term)] += adding @ by_term.T
        return logliks, scores

    def by_subject(self, phi: Floats) -> tuple[Floats, Floats]:
        to_gamma, weight = self.coordinates.to_gamma, self.observations.subject_weight
        logliks, scores = self.subject_terms(to_gamma @ phi, self.offsets)
        return logliks * weight, scores @ to_gamma * weight[:, None]

    def starting_values(self, slowed: float = 0.0) -> Floats:
        return self.coordinates.nearest(self._guesses[0] + slowed * self.starts.slowing)

    def other_starts(self, point: Point, most: int | None) -> list[Floats]:
        changes = self.coordinates.expressible(self.starts.confinements)
        changes.sort(key=lambda change: float(change @ point.outer @ change))
        guesses = [self.coordinates.nearest(guess) for guess in self._guesses[1:]]
        if most is None:
            guesses, changes = guesses[:_FEW_GUESSES], changes[:_FEW_CONFINEMENTS]
        return [*guesses, *(point.phi + change for change in changes)][:most]

    def in_order(self, phi: Floats) -> Floats:
        coordinates = self.coordinates
        if not coordinates.relabellings:
            return phi
        gamma = (coordinates.to_gamma @ phi)[len(coordinates.to_gamma) - self.emitted.size :]
        centres = self.observations.emission.centres(self.emitted.values(gamma))
        best = min(coordinates.relabellings, key=lambda exchange: exchange.rank(centres))
        if tuple(centres[best.order]) <= best.rank(centres):
            return phi
        return coordinates.phi_of(best.applied(coordinates.to_theta @ phi))

    @property
    @across.cached
    def _guesses(self) -> list[Floats]:
        """The crude starts that differ, the likeliest first."""
        if len(self.starts.crude) == 1:
            return self.starts.crude
        to_gamma, nearest = self.coordinates.to_gamma, self.coordinates.nearest
        crude = self.starts.crude
        values = across.total(
            lambda: np.array([self.by_interval(to_gamma @ nearest(x)).sum() for x in crude])
        )
        rounded = np.round(np.nan_to_num(values, nan=-np.inf, neginf=-1e200) / self.unit, 3)
        return [crude[k] for k in np.unique(-rounded, return_index=True)[1]]

    def summed(self, work: Callable[[Chunk, Floats], list[Floats]]) -> list[Floats]:
        """Some arrays, each summed over the chunks with their weights."""
        return reduce(lambda a, b: [x + y for x, y in zip(a, b, strict=True)], self._map(work))

    def by_interval(self, gamma: Floats) -> Floats:
        """Each interval's weighted log-likelihood, given the rows before."""
        values = np.zeros(len(self.observations))
        parts = self._map(
            lambda chunk, weight: chunk.values(gamma[: chunk.size], self.offsets) * weight
        )
        for chunk, terms in zip(self._chunks, parts, strict=True):
            values[chunk.index] = terms
        return values

    def prepare(self) -> None:
        """Make the chunks now, and not at the first evaluation."""
        _ = self._weights

    def release(self) -> None:
        """Free the chunks' copies of the arrays. They are made again if they are needed."""
        self._shared.clear()

    @abstractmethod
    def _split(self) -> Iterator[Chunk]: ...

    @property
    def _worth_threads(self) -> bool:
        return len(self.observations.length) > 2 * PIECES_PER_CHUNK

    def _kept(self, name: str, make: Callable[[], Iterable[T]]) -> list[T]:
        if name not in self._shared:
            self._shared[name] = list(make())
        return cast(list[T], self._shared[name])

    @property
    def _chunks(self) -> Sequence[Chunk]:
        return self._kept("chunks", self._split)

    @property
    def _weights(self) -> list[Floats]:
        return self._kept(
            "weights", lambda: (self.observations.weight[c.index] for c in self._chunks)
        )

    def _owners(self) -> Iterator[tuple[Ints, sparse.csc_array]]:
        """For each chunk, its subjects, and the matrix that adds up each one's terms."""
        for chunk in self._chunks:
            who, place = np.unique(self.observations.subject[chunk.index], return_inverse=True)
            yield who, summing(place, len(who), self.observations.relative(chunk.index))

    def _sums(self, gamma: Floats, chunk: Chunk, weight: Floats) -> tuple[float, Floats, Floats]:
        terms, scores = chunk.terms(gamma[: chunk.size], self.offsets)
        score = scores @ weight
        if (weight != 1).any():  # a weight counts copies, so it enters M once, not squared
            scores *= np.sqrt(weight)
        return float(terms @ weight), score, scores @ scores.T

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


def summing(group: Ints, groups: int, weight: Floats) -> sparse.csc_array:
    """The matrix (groups, terms) that adds weighted terms within groups."""
    return sparse.csc_array((weight, group, np.arange(len(group) + 1)), (groups, len(group)))


def gathered(
    observations: Observations, parts: Iterable[tuple[Ints, tuple[Floats, Floats, Floats]]]
) -> tuple[Floats, Floats, Floats]:
    """`PanelLikelihood.predicted`, from its values on some intervals at a time."""
    probabilities, entries = np.zeros((2, observations.graph.n_states, len(observations)))
    values = np.zeros(len(observations))
    for index, part in parts:
        probabilities[:, index], entries[:, index], values[index] = part
    return probabilities, entries, values


def _totals(chunk: Chunk) -> Callable[[Floats, Offsets], tuple[Floats, Floats]]:
    """Its cheapest terms that add up to each subject's."""
    return getattr(chunk, "smoothed_terms", chunk.terms)
