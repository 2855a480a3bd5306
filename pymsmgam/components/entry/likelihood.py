"""Any likelihood, conditional on survival from an origin to each subject's entry.

With unseen effects or states z, a subject who enters late contributes

    L = E[P(origin to entry | z) L(rows after entry | z)] / E[P(origin to entry | z)],

where the means are over z at the origin (van den Berg and Drepper, 2016, Econometric Reviews
35:1075). Both are ordinary likelihoods: of the subject with a row added at the origin, and of a
*shadow* who is seen only there and at entry. One inner likelihood holds the subjects, followed by
the shadows, whose terms are subtracted.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymsmgam._types import Bools, Copies, Floats, Ints
from pymsmgam.inference.protocol import Point
from pymsmgam.likelihood.chunks import Chunk
from pymsmgam.likelihood.decoding import Decoded
from pymsmgam.likelihood.observations import Kind
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.predictors import Offsets
from pymsmgam.likelihood.quadrature import Blend, Quadrature
from pymsmgam.likelihood.starting_values import Starts


@dataclass(frozen=True)
class GivenEntry(PanelLikelihood):
    """Its ``observations`` are those of the data, without the origin and the shadows."""

    inner: PanelLikelihood
    owner: Ints  # of each inner subject: themselves, or the subject whom they shadow
    intervals: Ints  # the inner interval that matches each of the data's

    @property
    def starts(self) -> Starts:
        return self.inner.starts

    @property
    def information_cost(self) -> int:
        return self.inner.information_cost

    @property
    def tolerance(self) -> float:
        return self.inner.tolerance

    @property
    def quadrature(self) -> Quadrature:
        return self.inner.quadrature

    @property
    def pilot(self) -> "GivenEntry | None":
        if (pilot := self.inner.pilot) is None:
            return None
        return replace(self, inner=pilot, coordinates=pilot.coordinates)

    @property
    def shifted_inner(self) -> PanelLikelihood:
        return self.inner.shifted(_for_all(self.offsets, self.owner))

    def from_pilot(self, phi: Floats) -> Floats:
        return self.inner.from_pilot(phi)

    def other_starts(self, point: Point, most: int | None) -> list[Floats]:
        return self.inner.other_starts(point, most)

    def in_order(self, phi: Floats) -> Floats:
        return self.inner.in_order(phi)

    def floored(self, outer: Floats) -> Floats:
        return self.inner.floored(outer)

    def changed(self, change: Callable[[PanelLikelihood], PanelLikelihood]) -> "GivenEntry":
        """The change is made to the inner likelihood."""
        return self if (inner := change(self.inner)) is self.inner else replace(self, inner=inner)

    def on(self, quadrature: Quadrature) -> "GivenEntry":
        return self.changed(lambda inner: inner.on(quadrature))

    def finer(self) -> "GivenEntry":
        return self.changed(lambda inner: inner.finer())

    def detached(self) -> "GivenEntry":
        return self.changed(lambda inner: inner.detached())

    def accurate(
        self, theta: Floats, allowed: float, blend: Blend | None = None
    ) -> tuple["GivenEntry", float]:
        """The error is that of the sum of both parts, which share most of theirs."""
        shifted = self.shifted_inner
        finer, error = shifted.accurate(theta, allowed)
        return self if finer is shifted else replace(self, inner=finer.shifted(None)), error

    def resampled(self, copies: Copies, units: Ints | None = None) -> "GivenEntry":
        inner = self.inner.resampled(copies[self.owner])
        return replace(self, inner=inner, observations=self.observations.resampled(copies))

    def decoded(self, gamma: Floats) -> Decoded:
        whole = self.shifted_inner.decoded(gamma)
        return Decoded(whole.probabilities[..., self.intervals], whole.path[..., self.intervals])

    def predicted(self, gamma: Floats) -> tuple[Floats, Floats, Floats]:
        raise NotImplementedError("It needs the chance of entry; see `sequential`.")

    def variants(self, gamma: Floats) -> Iterator[tuple[Floats, PanelLikelihood]]:
        for share, variant in self.shifted_inner.variants(gamma):
            offsets = None if variant.offsets is None else variant.offsets[:, : self.subjects]
            plain = replace(self, inner=variant, coordinates=variant.coordinates, offsets=offsets)
            yield share[: self.subjects], plain

    def sequential(self, gamma: Floats) -> Iterator[tuple[Floats, Floats, Floats, Offsets]]:
        """A first row that the model explains is predicted given only that the subject lives."""
        index, alive = self.intervals, np.zeros(len(self.intervals))
        for weight, probabilities, _, _ in self.shifted_inner.sequential(gamma):
            alive += weight[index] * self._among_living(probabilities[:, index]).sum(axis=0)
        scale = np.where(self._entering, np.maximum(alive, 1e-300), 1)
        for weight, probabilities, entries, offsets in self.shifted_inner.sequential(gamma):
            living = self._among_living(probabilities[:, index])
            yield weight[index] / scale, living, entries[:, index], offsets

    @property
    def _entering(self) -> Bools:
        """The intervals that stand for the first row of a late subject."""
        late = np.isin(self.observations.subject, self.owner[self.subjects :])
        return late & (self.observations.kind == Kind.OPENING)

    def _among_living(self, probabilities: Floats) -> Floats:
        return probabilities * ~(self.observations.graph.absorbing[:, None] & self._entering)

    def _split(self) -> Iterator[Chunk]:
        yield _Difference(self.inner, self.owner, np.flatnonzero(self.observations.first))

    @property
    def _worth_threads(self) -> bool:
        return False


class _Difference:
    """The one `Chunk`, with a term for each subject."""

    def __init__(self, inner: PanelLikelihood, owner: Ints, index: Ints) -> None:
        self._inner, self._owner, self.index = inner, owner, index
        self.size = len(inner.coordinates.theta_to_gamma)

    def values(self, gamma: Floats, offsets: Offsets) -> Floats:
        return self._less_shadows(self._inner.subject_values(gamma, _for_all(offsets, self._owner)))

    def terms(self, gamma: Floats, offsets: Offsets) -> tuple[Floats, Floats]:
        values, scores = self._inner.subject_terms(gamma, _for_all(offsets, self._owner))
        return self._less_shadows(values), self._less_shadows(scores).T

    def information(self, gamma: Floats, offsets: Offsets, weight: Floats) -> Floats:
        signs = np.where(np.arange(len(self._owner)) < len(self.index), 1, -1)
        shifted = self._inner.shifted(_for_all(offsets, self._owner))
        return shifted.weighted_information(gamma, weight[self._owner] * signs)

    def _less_shadows(self, terms: Floats) -> Floats:
        count = len(self.index)
        terms[self._owner[count:]] -= terms[count:]
        return terms[:count]


def _for_all(offsets: Offsets, owner: Ints) -> Offsets:
    """A shadow has the offsets of its subject."""
    return None if offsets is None else offsets[:, owner]
