"""The semi-Markov likelihood, with rules that are refined until it is accurate."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from pymsmgam._types import Floats, Ints
from pymsmgam.components.stay.entries import at_jumps
from pymsmgam.components.stay.masses import Segments
from pymsmgam.components.stay.volterra import Volterra
from pymsmgam.design.design import Design, Matrices
from pymsmgam.errors import ModelError, counted
from pymsmgam.likelihood.chunks import Chunk
from pymsmgam.likelihood.continuous import tolerance, total_error, worst
from pymsmgam.likelihood.decoding import Decoded
from pymsmgam.likelihood.features import MAX_ENTRIES, assemble, held_matrices, point_predictors
from pymsmgam.likelihood.mesh import Mesh
from pymsmgam.likelihood.panel import PanelLikelihood, gathered
from pymsmgam.likelihood.predictors import Predictors
from pymsmgam.likelihood.starting_values import Starts
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics.quadrature import SIZES, gauss_rule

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

    def segments(self, foresight: bool) -> Segments:
        timeline, rows, mesh = self.timeline, self.timeline.sample.rows, self.mesh
        steps = (mesh.interval, mesh.left, mesh.right)
        semi_markov = self.design.specification.semi_markov
        end, stay = rows.time[timeline.closing_row], rows.first_stay[timeline.opening_row]
        return Segments.of(timeline.observations, semi_markov, steps, end, stay, foresight)

    def chunks(
        self, segments: Segments, level: Ints, runs: Ints
    ) -> Iterator[tuple[Ints, Volterra]]:
        """Some runs, in chunks that share a rule."""
        points, size = segments.points(np.take(SIZES, level)), self.like.size + self.emitted.size
        by_interval = len(level) < _RUNS_PER_COEFFICIENT * size
        for size_place in np.unique(level[runs]):
            rule = gauss_rule(SIZES[size_place], self.graded, True)
            alike = runs[level[runs] == size_place]
            batch = (np.cumsum(points[alike]) - points[alike]) // _POINTS_PER_CHUNK
            for some in np.split(alike, np.flatnonzero(np.diff(batch)) + 1):
                arrays = (
                    self.timeline.observations,
                    segments.take(some),
                    rule,
                    self._rates_at,
                    self.emitted,
                )
                yield some, Volterra(*arrays, size, by_interval)

    @property
    def most_points(self) -> float:
        return MAX_ENTRIES / (max(len(group.features) for group in self.like.groups) + _UPKEEP)

    def _rates_at(
        self, edges: list[int], interval: Ints, time: Floats, stay: Floats
    ) -> tuple[Predictors, Ints]:
        design, sample, row = self.design, self.timeline.sample, self.timeline.opening_row[interval]
        bases, changing = design.bases_of(edges), {*sample.moving, design.stay}
        columns = sample.at(row, time) | {design.stay: stay}
        moving = [basis for basis in bases if changing & set(basis.variables)]
        matrices = design.interpolate(moving, columns, len(time))
        for basis in set(bases) - set(moving):
            x, offset = self.held[basis]
            matrices[basis] = x.take(interval, axis=1), None if offset is None else offset[interval]
        return point_predictors(design, edges, matrices, sample.rows, row, self.like)


@dataclass(frozen=True)
class SemiMarkovLikelihood(PanelLikelihood):
    """On rules that stay as they are. It holds arrays only."""

    starts: Starts = field()
    built: tuple[Volterra, ...] = ()

    def resampled(self, copies: Ints, units: Ints | None = None) -> "SemiMarkovLikelihood":
        arrays = self.observations.resampled(copies), self.emitted, self.coordinates, self.starts
        return SemiMarkovLikelihood(*arrays, tuple(self._runs(copies)), offsets=self.offsets)

    def decoded(self, gamma: Floats) -> Decoded:
        """The path takes each row's likeliest state: Viterbi's algorithm needs a Markov chain."""
        both = np.zeros((2, self.observations.graph.n_states, len(self.observations)))
        for runs in cast(list[Volterra], self._chunks):
            start, both[1][:, runs.intervals] = runs.smoothed(gamma, self.offsets)
            both[0][:, runs.intervals[1:]] = both[1][:, runs.intervals[:-1]]
            both[0][:, runs.firsts] = start
        both = np.maximum(both, 0)
        return Decoded(both / both.sum(axis=1, keepdims=True), both.argmax(axis=1))

    def predicted(self, gamma: Floats) -> tuple[Floats, Floats, Floats]:
        raise NotImplementedError("It needs the design, which a resample leaves behind.")

    @property
    def _worth_threads(self) -> bool:
        return len(self._chunks) > 2

    def _runs(self, copies: Ints) -> Iterable[Volterra]:
        return cast(list[Volterra], self._chunks)

    def _split(self) -> Iterator[Chunk]:
        return iter(self.built)


@dataclass(frozen=True, kw_only=True)
class CheckedSemiMarkov(SemiMarkovLikelihood):
    """It keeps the design, so as to evaluate it again at more nodes."""

    builder: _Builder
    segments: Segments
    level: Ints  # each run's place in `SIZES`
    affordable: float  # points
    allowed: float  # error in log L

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
        segments = builder.segments(foresight=True)
        level = np.full(len(segments.heads), _FIRST_GRADED * graded)
        points = segments.points(np.take(SIZES, level))
        _check_size(builder, segments, points)
        affordable = min(builder.most_points, max(_MOST_GROWTH * points.sum(), _ALWAYS_AFFORDABLE))
        return cls(
            timeline.observations, *arrays, threads=threads,
            builder=builder, segments=segments, level=level, affordable=affordable,
            allowed=tolerance(timeline),
        )  # fmt: skip

    def predicted(self, gamma: Floats) -> tuple[Floats, Floats, Floats]:
        def blind() -> Iterator[Volterra]:
            segments, every = self.builder.segments(foresight=False), np.arange(len(self.level))
            return (chunk for _, chunk in self.builder.chunks(segments, self.level, every))

        runs = self._kept("blind", blind)
        return gathered(
            self.observations, ((x.intervals, x.predicted(gamma, self.offsets)) for x in runs)
        )

    def finer(self) -> "CheckedSemiMarkov":
        level = np.minimum(self.level + 1, len(SIZES) - 1)
        points = self.segments.points(np.take(SIZES, level)).sum()
        return (
            self
            if points > self.affordable or (level == self.level).all()
            else replace(self, level=level)
        )

    def _runs(self, copies: Ints) -> Iterable[Volterra]:
        used = np.flatnonzero(
            copies[self.observations.subject[self.segments.interval[self.segments.heads]]]
        )
        return super()._runs(copies) if copies.all() else self._built(used)

    def _split(self) -> Iterator[Chunk]:
        return self._built(np.arange(len(self.level)))

    def _built(self, runs: Ints) -> Iterator[Volterra]:
        return (chunk for _, chunk in self.builder.chunks(self.segments, self.level, runs))

    def accurate(self, theta: Floats) -> tuple["CheckedSemiMarkov", float]:
        """Where plain rules fail, graded ones may see a peak just after entry."""
        gamma = self.coordinates.theta_to_gamma @ theta
        plain, level = self._raised(gamma), np.full_like(self.level, _FIRST_GRADED)
        if plain[1] <= self.allowed or self.builder.graded or len(self.builder.design.stay_breaks):
            return plain
        if self.segments.points(SIZES[_FIRST_GRADED]).sum() > self.affordable:
            return plain
        graded = replace(self, builder=replace(self.builder, graded=True), level=level)
        return min(plain, graded._raised(gamma), key=lambda attempt: attempt[1])

    def _raised(self, gamma: Floats) -> tuple["CheckedSemiMarkov", float]:
        """Give more nodes to the runs whose likelihood that changes, until little would change."""
        level, heads = self.level.copy(), self.segments.interval[self.segments.heads]
        weight, allowed = self.observations.weight[heads], self.allowed
        values, finer = self.by_interval(gamma)[heads], np.empty(len(level))
        changed, margin = np.arange(len(level)), 1.0
        while True:
            with np.errstate(all="ignore"):
                for some, chunk in self.builder.chunks(self.segments, level + 1, changed):
                    finer[some] = chunk.logliks(gamma, self.offsets) * weight[some]
                errors = np.nan_to_num(finer - values, nan=1.0, posinf=1.0, neginf=-1.0)
            raised = worst(errors, allowed) & (level < len(SIZES) - 2)
            points = self.segments.points(np.take(SIZES, level + raised)).sum()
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


def _check_size(builder: _Builder, segments: Segments, points: Floats) -> None:
    if points.sum() > builder.most_points:
        longest, rows = int(np.argmax(points)), builder.timeline.sample.rows
        intervals = segments.take(np.array([longest])).interval
        raise ModelError(
            f"duration= needs the rates at {points.sum():,.0f} points here, and the limit for "
            f"this model is {builder.most_points:,.0f}. The work grows with the subjects, and with "
            "the square of the visits over which the entry to a state with a clock stays unknown: "
            f"{counted(int(np.ptp(intervals)) + 1, 'visit')} for "
            f"{rows.named(builder.timeline.opening_row[intervals[:1]])}. Thin the visits, use the "
            "stay in fewer states, or fit a sample of the subjects."
        )
