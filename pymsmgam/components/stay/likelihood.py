"""The semi-Markov likelihood, with rules that are refined until it is accurate."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.components.stay.entries import at_jumps
from pymsmgam.components.stay.formulas import semi_markov, stay_breaks
from pymsmgam.components.stay.masses import Segments
from pymsmgam.components.stay.volterra import Volterra
from pymsmgam.design.design import Design, Matrices
from pymsmgam.errors import ModelError, counted
from pymsmgam.likelihood.chunks import Chunk
from pymsmgam.likelihood.decoding import Decoded
from pymsmgam.likelihood.features import MAX_ENTRIES, assemble, held_matrices, point_predictors
from pymsmgam.likelihood.meshing import first_mesh, laid_on
from pymsmgam.likelihood.panel import PanelLikelihood, gathered
from pymsmgam.likelihood.predictors import Predictors
from pymsmgam.likelihood.quadrature import MARGIN, Blend, Quadrature
from pymsmgam.likelihood.starting_values import Starts
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics import across
from pymsmgam.numerics.mesh import Mesh
from pymsmgam.numerics.quadrature import SIZES, gauss_rule
from pymsmgam.numerics.refinement import Assessment, assess_sum, refine

_POINTS_PER_CHUNK = 100_000
_MOST_GROWTH, _ALWAYS_AFFORDABLE = 8, 1_000_000  # in points, over those of the first rules
_RUNS_PER_COEFFICIENT = 5
_FIRST_GRADED = 2  # place in `SIZES`
_MOST_ROUNDS = 50
_INFORMATION_COST = 8  # evaluations, whatever the number of coefficients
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
    runs: int  # in all the data

    def segments(self, foresight: bool) -> Segments:
        timeline, rows, mesh = self.timeline, self.timeline.sample.rows, self.mesh
        steps = (mesh.interval, mesh.left, mesh.right)
        clocked = semi_markov(self.design.specification)
        end, stay = rows.time[timeline.closing_row], rows.first_stay[timeline.opening_row]
        return Segments.of(timeline.observations, clocked, steps, end, stay, foresight)

    def chunks(
        self, segments: Segments, sizes: Ints, runs: Ints
    ) -> Iterator[tuple[Ints, Volterra]]:
        """Some runs, in chunks that share a rule."""
        points, size = segments.points(np.take(SIZES, sizes)), self.like.size + self.emitted.size
        by_interval = self.runs < _RUNS_PER_COEFFICIENT * size
        for size_place in np.unique(sizes[runs]):
            rule = gauss_rule(SIZES[size_place], self.graded, True)
            alike = runs[sizes[runs] == size_place]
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
        matrices = design.interpolate(moving, columns, len(time), changing)
        for basis in set(bases) - set(moving):
            x, offset = self.held[basis]
            matrices[basis] = x.take(interval, axis=1), None if offset is None else offset[interval]
        return point_predictors(design, edges, matrices, sample.rows, row, self.like)


@dataclass(frozen=True)
class SemiMarkovLikelihood(PanelLikelihood):
    """On rules that stay as they are. It holds arrays only."""

    starts: Starts = field()
    built: tuple[Volterra, ...] = ()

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
    def information_cost(self) -> int:
        return _INFORMATION_COST

    @property
    def _worth_threads(self) -> bool:
        return len(self._chunks) > 2

    def _split(self) -> Iterator[Chunk]:
        return iter(self.built)


@dataclass(frozen=True, kw_only=True)
class CheckedSemiMarkov(SemiMarkovLikelihood):
    """It keeps the design, so as to evaluate it again at more nodes."""

    builder: _Builder
    segments: Segments
    sizes: Ints  # each run's place in `SIZES`
    affordable: float  # points

    @classmethod
    def of(cls, design: Design, timeline: Timeline, threads: int) -> "CheckedSemiMarkov":
        # The features and the starting values are those of a Markov model at plausible stays.
        # Work grows with the square of the steps, so bends are left to the rules' nodes.
        mesh = at_jumps(first_mesh(design, timeline, bends=False), design, timeline)
        markov = assemble(design, laid_on(mesh, timeline), "auto")
        like, held = markov.rates.take(np.arange(0)), held_matrices(design, timeline)
        graded = design.may_be_singular(timeline.sample.moving)
        builder = _Builder(design, timeline, mesh, like, markov.emitted, held, graded, 0)
        arrays = markov.emitted, markov.coordinates, markov.starts
        del markov
        segments = builder.segments(foresight=True)
        sizes = np.full(len(segments.heads), _FIRST_GRADED * graded)
        points = segments.points(np.take(SIZES, sizes))
        _check_size(builder, segments, points)
        runs, room, used = across.total((len(sizes), builder.most_points, points.sum()))
        builder = replace(builder, runs=runs)
        affordable = min(room, max(_MOST_GROWTH * used, _ALWAYS_AFFORDABLE))
        return cls(
            timeline.observations, *arrays, threads=threads,
            builder=builder, segments=segments, sizes=sizes, affordable=affordable,
        )  # fmt: skip

    def predicted(self, gamma: Floats) -> tuple[Floats, Floats, Floats]:
        def blind() -> Iterator[Volterra]:
            segments, every = self.builder.segments(foresight=False), np.arange(len(self.sizes))
            return (chunk for _, chunk in self.builder.chunks(segments, self.sizes, every))

        runs = self._kept("blind", blind)
        return gathered(
            self.observations, ((x.intervals, x.predicted(gamma, self.offsets)) for x in runs)
        )

    def finer(self) -> "CheckedSemiMarkov":
        sizes = np.minimum(self.sizes + 1, len(SIZES) - 1)
        points = self.segments.points(np.take(SIZES, sizes)).sum()
        return (
            self
            if points > self.affordable or (sizes == self.sizes).all()
            else replace(self, sizes=sizes)
        )

    @property
    def quadrature(self) -> Quadrature:
        return Quadrature(sizes=self.sizes, graded=self.builder.graded)

    def on(self, quadrature: Quadrature) -> "CheckedSemiMarkov":
        assert quadrature.sizes is not None
        builder = replace(self.builder, graded=quadrature.graded)
        return replace(self, builder=builder, sizes=quadrature.sizes)

    def detached(self) -> SemiMarkovLikelihood:
        return replace(self._arrays(), halved=replace(self, sizes=self.sizes + 1)._arrays())

    def accurate(
        self, theta: Floats, allowed: float, blend: Blend | None = None
    ) -> tuple["CheckedSemiMarkov", float]:
        """Where plain rules fail, graded ones may see a peak just after entry."""
        gamma, blend = self.coordinates.theta_to_gamma @ theta, blend or self.unblended
        plain = self._raised(gamma, allowed, blend)
        if plain[1] <= allowed or self.builder.graded or len(stay_breaks(self.builder.design)):
            return plain
        if across.total(self.segments.points(SIZES[_FIRST_GRADED]).sum()) > self.affordable:
            return plain
        graded = self.on(Quadrature(sizes=np.full_like(self.sizes, _FIRST_GRADED), graded=True))
        return min(plain, graded._raised(gamma, allowed, blend), key=lambda attempt: attempt[1])

    def _raised(
        self, gamma: Floats, allowed: float, blend: Blend
    ) -> tuple["CheckedSemiMarkov", float]:
        """Give more nodes to the runs whose likelihood that changes, until little would change."""
        subject = self.observations.subject[self._heads]
        weight = self.observations.weight[self._heads]
        values, finer_values = np.zeros((2, len(self.sizes)))

        def evaluate(chunks: Iterable[tuple[Ints, Volterra]]) -> Floats:
            into = np.zeros(len(self.sizes))
            for runs, chunk in chunks:
                for share, offsets in blend:
                    part = share[subject[runs]] * weight[runs]
                    into[runs] += np.where(part > 0, part * chunk.logliks(gamma, offsets), 0)
            return into

        def at(sizes: Ints, runs: Ints) -> Floats:
            sizes = np.minimum(sizes, len(SIZES) - 1)
            return evaluate(self.builder.chunks(self.segments, sizes, runs))

        def assess(sizes: Ints) -> Assessment:
            def next_changes(runs: Ints) -> Floats:
                return (at(sizes + 2, runs) - finer_values)[runs]

            margin = 1 if sizes is self.sizes else MARGIN
            return assess_sum(finer_values - values, weight, allowed * margin, next_changes)

        def finer(sizes: Ints, rough: Bools) -> Ints | None:
            raised = rough & (sizes < len(SIZES) - 2)
            points = self.segments.points(np.take(SIZES, sizes + raised)).sum()
            count, points = across.total((raised.sum(), points))
            if not count or points > self.affordable:
                return None
            values[raised] = finer_values[raised]
            runs = np.flatnonzero(raised)
            finer_values[runs] = across.once(lambda: at(sizes + 2, runs)[runs])
            return sizes + raised

        with np.errstate(all="ignore"):
            values[:] = across.once(lambda: evaluate(self._numbered_chunks))
            finer_values[:] = across.once(lambda: at(self.sizes + 1, np.flatnonzero(weight)))
            sizes, assessment = refine(self.sizes, assess, finer, _MOST_ROUNDS)
        if sizes is self.sizes:
            return self, assessment.error
        self.release()
        return replace(self, sizes=sizes), assessment.error

    @property
    def _heads(self) -> Ints:
        """The first interval of each run."""
        return self.segments.interval[self.segments.heads]

    @property
    def _numbered_chunks(self) -> list[tuple[Ints, Volterra]]:
        """Runs of no weight, as in a resample, are left out."""
        used = np.flatnonzero(self.observations.weight[self._heads])
        return self._kept("numbered", lambda: self.builder.chunks(self.segments, self.sizes, used))

    def _split(self) -> Iterator[Chunk]:
        return (chunk for _, chunk in self._numbered_chunks)

    def _arrays(self) -> SemiMarkovLikelihood:
        built = tuple(chunk for _, chunk in self._numbered_chunks)
        arrays = self.observations, self.emitted, self.coordinates, self.starts
        return SemiMarkovLikelihood(*arrays, built, offsets=self.offsets)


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
