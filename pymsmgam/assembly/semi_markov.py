"""The semi-Markov likelihood, with rules that are refined until it is accurate."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.assembly.exact import tolerance, total_error, worst
from pymsmgam.assembly.features import MAX_ENTRIES, assemble, held_matrices, point_predictors
from pymsmgam.assembly.mesh import Mesh
from pymsmgam.assembly.stays import at_jumps
from pymsmgam.assembly.timeline import Timeline
from pymsmgam.design.design import Design, Matrices
from pymsmgam.errors import ModelError, counted
from pymsmgam.estimation.likelihoods.predictors import Predictors
from pymsmgam.estimation.likelihoods.semi_markov import SemiMarkovLikelihood
from pymsmgam.estimation.likelihoods.spells import Panels
from pymsmgam.estimation.likelihoods.volterra import Volterra
from pymsmgam.markov.quadrature import SIZES, gauss_rule

_POINTS_PER_CHUNK = 100_000
_MOST_GROWTH, _ALWAYS_AFFORDABLE = 8, 1_000_000  # in points, over those of the first rules
_RUNS_PER_COEFFICIENT = 5
_FIRST_GRADED = 2  # place in `SIZES`
_UPKEEP = 12  # what a point costs beside its features, in entries


@dataclass(frozen=True)
class _Builder:
    """Evaluates the design at the nodes of any runs."""

    design: Design
    timeline: Timeline
    mesh: Mesh
    like: Predictors  # the features' definitions, without rows
    emitted: Predictors
    held: Matrices
    graded: bool

    def panels(self, foresight: bool) -> Panels:
        timeline, rows, mesh = self.timeline, self.timeline.sample.rows, self.mesh
        steps, clocked = (mesh.interval, mesh.left, mesh.right), self.design.specification.clocked
        end, stay = rows.time[timeline.closing_row], rows.first_stay[timeline.opening_row]
        return Panels.of(timeline.seen, clocked, steps, end, stay, foresight)

    def chunks(self, panels: Panels, level: Ints, runs: Ints) -> Iterator[tuple[Ints, Volterra]]:
        """Some runs, in chunks that share a rule."""
        points, size = panels.points(np.take(SIZES, level)), self.like.size + self.emitted.size
        spread = len(level) < _RUNS_PER_COEFFICIENT * size
        for own in np.unique(level[runs]):
            rule, alike = gauss_rule(SIZES[own], self.graded, True), runs[level[runs] == own]
            batch = (np.cumsum(points[alike]) - points[alike]) // _POINTS_PER_CHUNK
            for some in np.split(alike, np.flatnonzero(np.diff(batch)) + 1):
                arrays = self.timeline.seen, panels.take(some), rule, self._rates_at, self.emitted
                yield some, Volterra(*arrays, size, spread)

    @property
    def most_points(self) -> float:
        return MAX_ENTRIES / (max(len(group.features) for group in self.like.groups) + _UPKEEP)

    def _rates_at(
        self, edges: list[int], interval: Ints, time: Floats, stay: Floats
    ) -> tuple[Predictors, Ints]:
        design, sample, row = self.design, self.timeline.sample, self.timeline.opening_row[interval]
        parts, changing = design.parts_of(edges), {*sample.moving, design.stay}
        columns = sample.at(row, time) | {design.stay: stay}
        moving = [part for part in parts if changing & set(part.variables)]
        matrices = design.interpolate(moving, columns, len(time))
        for part in set(parts) - set(moving):
            x, offset = self.held[part]
            matrices[part] = x.take(interval, axis=1), None if offset is None else offset[interval]
        return point_predictors(
            design, edges, matrices, len(time), lambda bad: sample.rows.named(row[bad]), self.like
        )


@dataclass(frozen=True)
class CheckedSemiMarkov(SemiMarkovLikelihood):
    """It keeps the design, so as to evaluate it again at more nodes."""

    builder: _Builder = field(kw_only=True)
    panels: Panels = field(kw_only=True)
    level: Ints = field(kw_only=True)  # each run's place in `SIZES`
    affordable: float = field(kw_only=True)  # points
    allowed: float = field(kw_only=True)  # error in log L

    @classmethod
    def of(cls, design: Design, timeline: Timeline, threads: int) -> "CheckedSemiMarkov":
        # The features and the starting values are those of a Markov model at plausible stays.
        mesh = at_jumps(Mesh.first(design, timeline), design, timeline)
        markov = assemble(design, mesh.laid_on(timeline), "auto")
        like, held = markov.rates.take(np.arange(0)), held_matrices(design, timeline)
        graded = design.may_be_singular(timeline.sample.moving)
        builder = _Builder(design, timeline, mesh, like, markov.emitted, held, graded)
        arrays = markov.emitted, markov.coordinates, markov.starts
        del markov
        panels = builder.panels(foresight=True)
        level = np.full(len(panels.heads), _FIRST_GRADED * graded)
        points = panels.points(np.take(SIZES, level))
        _check_size(builder, panels, points)
        affordable = min(builder.most_points, max(_MOST_GROWTH * points.sum(), _ALWAYS_AFFORDABLE))
        return cls(
            timeline.seen, (), *arrays, threads,
            builder=builder, panels=panels, level=level, affordable=affordable,
            allowed=tolerance(timeline),
        )  # fmt: skip

    @cached_property
    def runs(self) -> tuple[Volterra, ...]:
        return self._built(np.arange(len(self.level)))

    def refined(self, phi: Floats) -> tuple["CheckedSemiMarkov", float]:
        return self._refined(self.coordinates.to_gamma @ phi)

    def accurate_at(self, theta: Floats) -> "CheckedSemiMarkov":
        return self._refined(self.coordinates.theta_to_gamma @ theta)[0]

    def resampled(self, copies: Ints) -> SemiMarkovLikelihood:
        plain = super().resampled(copies)
        used = np.flatnonzero(plain.seen.weight[self.panels.interval[self.panels.heads]])
        return plain if copies.all() else replace(plain, built=self._built(used))

    def predicted(self, gamma: Floats) -> tuple[Floats, Floats]:
        chances, entries = np.zeros((2, self.seen.graph.n_states, len(self.seen)))
        panels, every = self.builder.panels(foresight=False), np.arange(len(self.level))
        for _, own in self.builder.chunks(panels, self.level, every):
            chances[:, own.intervals], entries[:, own.intervals] = own.predicted(gamma)
        return chances, entries

    def _built(self, runs: Ints) -> tuple[Volterra, ...]:
        return tuple(own for _, own in self.builder.chunks(self.panels, self.level, runs))

    def _refined(self, gamma: Floats) -> tuple["CheckedSemiMarkov", float]:
        """Where plain rules fail, graded ones may see a peak just after entry."""
        found, level = self._raised(gamma), np.full_like(self.level, _FIRST_GRADED)
        if found[1] <= self.allowed or self.builder.graded or len(self.builder.design.stay_breaks):
            return found
        if self.panels.points(SIZES[_FIRST_GRADED]).sum() > self.affordable:
            return found
        graded = replace(self, builder=replace(self.builder, graded=True), level=level)
        return min(found, graded._raised(gamma), key=lambda own: own[1])

    def _raised(self, gamma: Floats) -> tuple["CheckedSemiMarkov", float]:
        """Give more nodes to the runs whose likelihood that changes, until little would change."""
        level, heads = self.level.copy(), self.panels.interval[self.panels.heads]
        weight, allowed = self.seen.weight[heads], self.allowed
        values, finer = self.by_interval(gamma)[heads], np.empty(len(level))
        changed, margin = np.arange(len(level)), 1.0
        while True:
            with np.errstate(all="ignore"):
                for some, own in self.builder.chunks(self.panels, level + 1, changed):
                    finer[some] = own.logliks(gamma) * weight[some]
                errors = np.nan_to_num(finer - values, nan=1.0, posinf=1.0, neginf=-1.0)
            raised = worst(errors, allowed) & (level < len(SIZES) - 2)
            points = self.panels.points(np.take(SIZES, level + raised)).sum()
            if (
                total_error(errors) <= allowed * margin
                or not raised.any()
                or points > self.affordable
            ):
                break
            level, changed, margin = level + raised, np.flatnonzero(raised), 0.75
            values[raised] = finer[raised]
        if (level == self.level).all():
            return self, total_error(errors)
        return replace(self, level=level), total_error(errors)


def _check_size(builder: _Builder, panels: Panels, points: Floats) -> None:
    if points.sum() > builder.most_points:
        longest, rows = int(np.argmax(points)), builder.timeline.sample.rows
        intervals = panels.take(np.array([longest])).interval
        raise ModelError(
            f"duration= needs the rates at {points.sum():,.0f} points here, and the limit for "
            f"this model is {builder.most_points:,.0f}. The work grows with the subjects, and with "
            "the square of the visits over which the entry to a state with a clock stays unknown: "
            f"{counted(int(np.ptp(intervals)) + 1, 'visit')} for "
            f"{rows.named(builder.timeline.opening_row[intervals[:1]])}. Thin the visits, use the "
            "stay in fewer states, or fit a sample of the subjects."
        )
