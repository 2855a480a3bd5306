"""Any likelihood, with its log rates shifted by the levels of large random effects.

A level's score is the score along a shift of those rates, summed over its own subjects.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from pymsmgam._types import Copies, Floats, Ints
from pymsmgam.data.columns import changes
from pymsmgam.design.basis import Indicators
from pymsmgam.design.design import Design, Slot
from pymsmgam.design.learning import MANY_LEVELS
from pymsmgam.inference.arrow import Arrow
from pymsmgam.inference.block_coordinates import BlockCoordinates
from pymsmgam.inference.protocol import Point
from pymsmgam.likelihood.chunks import DIFFERENCE_STEP, Chunk
from pymsmgam.likelihood.panel import PanelLikelihood, summing
from pymsmgam.likelihood.predictors import Offsets
from pymsmgam.likelihood.quadrature import Quadrature
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics import across


@dataclass(frozen=True)
class LevelLikelihood:
    plain: PanelLikelihood  # without the effects
    level: Ints  # of each subject
    loadings: Floats  # (effects, predictors)
    shifts: Floats  # (effects, gamma): changes that shift the log rates as each effect does
    coordinates: BlockCoordinates

    @classmethod
    def of(
        cls,
        design: Design,
        timeline: Timeline,
        build: Callable[[Design, Timeline], PanelLikelihood],
    ) -> "LevelLikelihood | None":
        """None unless the design has effects that can be set apart."""
        if not (slots := [slot for slot in design.smooths if _is_plain(design, slot)]):
            return None
        (name,) = max(slots, key=lambda slot: slot.basis.width).basis.variables
        slots = [slot for slot in slots if slot.basis.variables == (name,)]
        rows = timeline.sample.rows
        values, codes = timeline.sample.columns[name], slots[0].basis.codes
        seen, varies = across.together(
            lambda: across.combined(lambda: np.unique(values), partial(reduce, np.union1d)),
            lambda: across.anywhere((changes(values) & ~rows.first).any()),
        )
        codes, apart = seen if codes is None else codes, {s.basis for s in slots}
        rest = design.without(apart)
        if (
            any(slot.basis.width != len(codes) for slot in slots)
            or varies
            or rest.has_many_levels
            or rest.size + len(slots) * len(codes) != design.size
            or not all(rest.slots_of([k]) for k in design.rates)
        ):
            return None
        plain, loadings = (
            build(rest, timeline),
            np.zeros((len(slots), len(design.specification.predictors))),
        )
        for row, slot in zip(loadings, slots, strict=True):
            row[list(slot.block.predictors)] = slot.block.multipliers
        if (shifts := plain.starts.shifting(loadings)) is None:
            return None
        level = Indicators.among(codes, values[rows.first], slots[0].basis.terms[0]).level
        observations = timeline.observations
        intervals = across.total(
            np.bincount(level[observations.subject], observations.originals, len(codes))
        )
        penalised = [slot for slot in design.smooths if slot.basis.penalties]
        coordinates = BlockCoordinates(
            plain.coordinates,
            random=np.array([slot in slots for slot in penalised]),
            counts=np.array([len(slot.basis.penalties) for slot in penalised]),
            index=np.array([slot.indices for slot in slots]),
            shares=np.outer((loadings**2).sum(axis=1), intervals / intervals.sum()),
            copies=np.ones(len(codes)),
        )
        return cls(plain, level, loadings, shifts, coordinates)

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
        (shifted, head), to_gamma = self._shifted(phi), self.coordinates.dense.to_gamma
        sums = shifted.summed(partial(self._sums, to_gamma @ head, shifted.offsets))
        loglik, score, by_level, corner, border = sums
        with np.errstate(all="ignore"):
            score = np.r_[score @ to_gamma, (by_level * self.coordinates.scale).ravel()]
            return Point(
                phi,
                float(loglik),
                score,
                self._arrow(to_gamma.T @ shifted.floored(corner) @ to_gamma, border),
            )

    def information(self, phi: Floats) -> Arrow:
        """Levels do not meet, so one difference for each effect gives all of theirs."""
        (shifted, head), to_gamma = self._shifted(phi), self.coordinates.dense.to_gamma
        # This comes first as it settles the nodes of any lattice, and both ends of a difference
        # need the same ones.
        corner = shifted.information(head)
        (border,) = shifted.summed(partial(self._differences, to_gamma @ head, shifted.offsets))
        return self._arrow(corner, border)

    def by_subject(self, phi: Floats) -> tuple[Floats, Floats, Floats]:
        """The scores of the levels come apart, of shape (effects, subjects)."""
        (shifted, head), to_gamma = self._shifted(phi), self.coordinates.dense.to_gamma
        logliks, scores = shifted.subject_terms(to_gamma @ head, shifted.offsets)
        scores *= (weight := shifted.observations.subject_weight)[:, None]
        return logliks * weight, scores @ to_gamma, self.shifts @ scores.T

    def starting_values(self, slowed: float = 0.0) -> Floats:
        return np.pad(self.plain.starting_values(slowed), (0, self.coordinates.index.size))

    def other_starts(self, point: Point, most: int | None) -> list[Floats]:
        head, effects = self.coordinates.split(point.phi)
        corner = Point(head, point.loglik, head, point.outer.corner)
        return [np.r_[phi, effects.ravel()] for phi in self.plain.other_starts(corner, most)]

    def in_order(self, phi: Floats) -> Floats:
        """Only where exchanging the states leaves each effect on the same transitions."""
        head, effects = self.coordinates.split(phi)
        if (ordered := self.plain.in_order(head)) is head:
            return phi
        moved = np.r_[ordered, effects.ravel()]
        both = across.total(lambda: (self.at(moved).loglik, self.at(phi).loglik))
        return moved if np.isclose(*both) else phi

    @property
    def pilot(self) -> PanelLikelihood | None:
        return self.plain.pilot

    def from_pilot(self, phi: Floats) -> Floats:
        return np.pad(self.plain.from_pilot(phi), (0, self.coordinates.index.size))

    def refined(self, phi: Floats, allowed: float) -> tuple["LevelLikelihood", float]:
        return self.accurate(self.coordinates.to_theta @ phi, allowed)

    def accurate(self, theta: Floats, allowed: float) -> tuple["LevelLikelihood", float]:
        shifted = self.given(theta)[0]
        finer, error = shifted.accurate(theta[self.coordinates.ordinary], allowed)
        return self if finer is shifted else replace(self, plain=finer.shifted(None)), error

    def given(self, theta: Floats) -> tuple[PanelLikelihood, Floats]:
        offsets = (self.loadings.T @ theta[self.coordinates.index]).take(self.level, axis=1)
        return self.plain.shifted(offsets).given(theta[self.coordinates.ordinary])

    def resampled(self, copies: Copies, units: Ints | None = None) -> "LevelLikelihood":
        """A level within one unit is drawn with it, and each of its copies has its own effect."""
        coordinates = self.coordinates
        if units is not None and len(self.nested(units)):
            drawn = np.zeros(len(coordinates.copies))
            drawn[self.level] = copies
            coordinates = replace(coordinates, copies=drawn)
        return replace(self, plain=self.plain.resampled(copies), coordinates=coordinates)

    def changed(self, change: Callable[[PanelLikelihood], PanelLikelihood]) -> "LevelLikelihood":
        return self if (plain := change(self.plain)) is self.plain else replace(self, plain=plain)

    def prepare(self) -> None:
        self.plain.prepare()

    def finer(self) -> "LevelLikelihood":
        return self.changed(lambda plain: plain.finer())

    def detached(self) -> "LevelLikelihood":
        return self.changed(lambda plain: plain.detached())

    def on(self, quadrature: Quadrature) -> "LevelLikelihood":
        return self.changed(lambda plain: plain.on(quadrature))

    @property
    def quadrature(self) -> Quadrature:
        return self.plain.quadrature

    @property
    def tolerance(self) -> float:
        return self.plain.tolerance

    def nested(self, units: Ints) -> Ints:
        """The levels' places in ``theta``, if each lies within one unit; otherwise none."""
        within = np.unique([self.level, units], axis=1).shape[1] == len(np.unique(self.level))
        return self.coordinates.index.ravel()[: None if within else 0]

    def _shifted(self, phi: Floats) -> tuple[PanelLikelihood, Floats]:
        head, effects = self.coordinates.split(phi)
        offsets = self.loadings.T @ (effects * self.coordinates.scale)
        return self.plain.shifted(offsets.take(self.level, axis=1)), head

    def _arrow(self, corner: Floats, border: Floats) -> Arrow:
        """``border`` is in ``gamma``, and in the levels' effects."""
        border = border * self.coordinates.scale
        blocks = self.shifts @ border * self.coordinates.scale
        return Arrow(
            corner, self.coordinates.dense.to_gamma.T @ border, (blocks + blocks.swapaxes(0, 1)) / 2
        )

    def _terms(self, gamma: Floats, offsets: Offsets, chunk: Chunk) -> tuple[Floats, Floats]:
        values, scores = chunk.terms(gamma[: chunk.size], offsets)
        lacking = len(gamma) - chunk.size
        return values, np.pad(scores, ((0, lacking), (0, 0))) if lacking else scores

    def _by_level(self, chunk: Chunk, weight: Floats, scores: Floats) -> Floats:
        level = self.level[self.plain.observations.subject[chunk.index]]
        return (summing(level, len(self.coordinates.copies), weight) @ scores.T).T

    def _sums(self, gamma: Floats, offsets: Offsets, chunk: Chunk, weight: Floats) -> list[Floats]:
        values, scores = self._terms(gamma, offsets, chunk)
        by_effect = self.shifts @ scores
        border = np.array([self._by_level(chunk, weight * row, scores) for row in by_effect])
        by_level = self._by_level(chunk, weight, by_effect)
        return [values @ weight, scores @ weight, by_level, (scores * weight) @ scores.T, border]

    def _differences(
        self, gamma: Floats, offsets: Offsets, chunk: Chunk, weight: Floats
    ) -> list[Floats]:
        base = self._terms(gamma, offsets, chunk)[1]
        falls = (
            base - self._terms(gamma + DIFFERENCE_STEP * way, offsets, chunk)[1]
            for way in self.shifts
        )
        return [np.array([self._by_level(chunk, weight / DIFFERENCE_STEP, fall) for fall in falls])]


def _is_plain(design: Design, slot: Slot) -> bool:
    """A random effect on rates with a column for each value of one variable, in order."""
    basis = slot.basis
    if not basis.is_random or basis.width < MANY_LEVELS or len(basis.expressions) > 1:
        return False
    written, (name, *others) = basis.expressions[0]["name"][0].replace("`", ""), basis.variables
    return (
        not others
        and written in (name, f"factor({name})", f"as.factor({name})")
        and slot.block.predictors[0] in design.rates
        and basis.scales.tolist() == [1]
    )
