"""A Markov likelihood in which intervals that are alike in every way are computed once.

Visits on a schedule, with a few factors as covariates, leave few distinct intervals. Each stands
for its twins with the sum of their weights, so the value, the score and M are unchanged.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymsmgam._types import Copies, Floats, Ints
from pymsmgam.data.columns import distinct_rows
from pymsmgam.design.design import Design
from pymsmgam.inference.coordinates import Coordinates
from pymsmgam.inference.protocol import Point
from pymsmgam.likelihood.markov import MarkovLikelihood
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.quadrature import Quadrature
from pymsmgam.likelihood.timeline import Timeline

_FEWEST_INTERVALS, _LEAST_SAVING = 5000, 2  # for collapsing to be worth its cost


@dataclass(frozen=True)
class Collapsed:
    """A `ModelLikelihood`. What concerns single subjects is passed on to the whole."""

    whole: MarkovLikelihood  # on its first mesh, if it has one
    distinct: PanelLikelihood  # in the same coordinates; each of its runs counts as a subject
    kept: Ints  # the intervals that stand for the others
    twin: Ints  # of each interval: the place of its representative among those
    weight: Floats  # of each interval, in this resample

    @classmethod
    def of(cls, whole: MarkovLikelihood, design: Design, timeline: Timeline) -> "Collapsed | None":
        """None where little would be saved. Runs through uncertain states are kept as they are."""
        observations, count = whole.observations, len(whole.observations)
        time, columns = timeline.sample.rows.time, timeline.sample.columns
        keys = [time[timeline.opening_row], time[timeline.closing_row]]
        if count < _FEWEST_INTERVALS or len(distinct_rows(keys, count)[0]) > count / _LEAST_SAVING:
            return None
        alone = observations.opens & np.roll(observations.opens, -1) & observations.emission.fixed
        used = design.used_by(design.intensities)
        chosen, kind = distinct_rows(
            [
                *keys,
                *(columns[name][timeline.opening_row] for name in used),
                observations.start,
                observations.end,
                observations.kind,
                2 * observations.signal + observations.watched,
                np.where(alone & (whole.emitted.count == 0), -1, np.arange(count)),
            ],
            count,
        )
        if len(chosen) > count / _LEAST_SAVING:
            return None
        kept = np.sort(chosen)
        twin = np.searchsorted(kept, chosen)[kind]
        distinct = whole.of_runs(kept, np.bincount(twin, observations.weight).astype(float))
        return cls(whole, distinct, kept, twin, observations.weight)

    @property
    def coordinates(self) -> Coordinates:
        return self.whole.coordinates

    @property
    def subjects(self) -> int:
        return self.whole.subjects

    @cached_property
    def unit(self) -> float:
        return 1.0 if self.whole.observations.counts else float(self.weight[self.weight > 0].mean())

    @property
    def tolerance(self) -> float:
        return self.whole.tolerance * self.unit / self.whole.unit

    @property
    def information_cost(self) -> int:
        return self.distinct.information_cost

    def at(self, phi: Floats) -> Point:
        return self.distinct.at(phi)

    def information(self, phi: Floats) -> Floats:
        return self.distinct.information(phi)

    def by_subject(self, phi: Floats) -> tuple[Floats, Floats]:
        return self._expanded.by_subject(phi)

    def given(self, theta: Floats) -> tuple[PanelLikelihood, Floats]:
        return self._expanded.given(theta)

    def starting_values(self, slowed: float = 0.0) -> Floats:
        return self.whole.starting_values(slowed)

    @property
    def pilot(self) -> None:
        return None

    def from_pilot(self, phi: Floats) -> Floats:
        return phi

    def other_starts(self, point: Point, most: int | None) -> list[Floats]:
        return self.whole.other_starts(point, most)

    def in_order(self, phi: Floats) -> Floats:
        return phi

    def nested(self, units: Ints) -> Ints:
        return self.whole.nested(units)

    def refined(self, phi: Floats, allowed: float) -> tuple["Collapsed", float]:
        return self.accurate(self.coordinates.to_theta @ phi, allowed)

    def accurate(self, theta: Floats, allowed: float) -> tuple["Collapsed", float]:
        distinct, error = self.distinct.accurate(theta, allowed)
        return self.changed(lambda _: distinct), error

    def changed(self, change: Callable[[PanelLikelihood], PanelLikelihood]) -> "Collapsed":
        distinct = change(self.distinct)
        return self if distinct is self.distinct else replace(self, distinct=distinct)

    def finer(self) -> "Collapsed":
        return self.changed(lambda distinct: distinct.finer())

    def detached(self) -> "Collapsed":
        return self.changed(lambda distinct: distinct.detached())

    def resampled(self, copies: Copies, units: Ints | None = None) -> "Collapsed":
        weight = self.weight * copies[self.whole.observations.subject]
        runs = self.distinct.observations
        totals = np.bincount(self.twin, weight)[runs.first]
        shares = np.divide(totals, runs.subject_weight, out=0 * totals, where=totals > 0)
        return replace(self, distinct=self.distinct.resampled(shares), weight=weight)

    @property
    def quadrature(self) -> Quadrature:
        """That of the whole, in which twins have the same steps."""
        mesh = self.distinct.quadrature.mesh
        return Quadrature(None if mesh is None else mesh.within(self.twin)[0])

    def on(self, quadrature: Quadrature) -> "Collapsed":
        if quadrature.mesh is None:
            return self
        mesh = quadrature.mesh.within(self.kept)[0]
        return self.changed(lambda distinct: distinct.on(Quadrature(mesh)))

    @cached_property
    def _expanded(self) -> PanelLikelihood:
        return self.whole.on(self.quadrature)
