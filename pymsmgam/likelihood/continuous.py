"""The likelihood of the Kolmogorov equations, on a mesh that is refined until it is accurate."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from pymsmgam._types import Bools, Copies, Floats, Ints
from pymsmgam.design.design import Design, Matrices
from pymsmgam.likelihood.features import assemble, held_matrices, moving_matrices, rate_predictors
from pymsmgam.likelihood.intervals import Intervals
from pymsmgam.likelihood.markov import MarkovLikelihood
from pymsmgam.likelihood.meshing import first_mesh, laid_on
from pymsmgam.likelihood.observations import Observations
from pymsmgam.likelihood.predictors import Predictors
from pymsmgam.likelihood.quadrature import MARGIN, Blend, Quadrature
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.likelihood.transition_matrices import TransitionMatrices
from pymsmgam.numerics import across
from pymsmgam.numerics.graph import push
from pymsmgam.numerics.mesh import Mesh
from pymsmgam.numerics.refinement import Assessment, assess_sum, refine

_MOST_ROUNDS = 120  # a hazard that is infinite at some time needs many
_MOST_GROWTH, _ALWAYS_AFFORDABLE = 50, 100_000  # in steps, over those of the first mesh
_MOST_IN_ONE = 400  # steps that one interval may gain: they are crossed one after another
_WORTH_KEEPING = 25_000  # steps
_RUNS_AT_ONCE = 50_000
_HARMLESS = 0.3
_LEAST_SHARE, _SURE_SHARE = 0.02, 0.4  # of a run's worst step: less is never halved, more always


@dataclass(frozen=True, kw_only=True)
class ContinuousLikelihood(MarkovLikelihood):
    """It keeps the design, so as to evaluate it again on a finer mesh."""

    design: Design
    timeline: Timeline
    mesh: Mesh
    held: Matrices  # for each interval, the columns that do not change between rows
    most_steps: int
    most_in_one: int  # interval

    @classmethod
    def of(
        cls, design: Design, timeline: Timeline, method: str, threads: int
    ) -> "ContinuousLikelihood":
        mesh, held = first_mesh(design, timeline), held_matrices(design, timeline)
        timeline = laid_on(mesh, timeline)
        plain, steps, longest = across.together(
            lambda: assemble(design, timeline, method, held=held),
            lambda: across.total(len(mesh)),
            lambda: across.largest(np.bincount(mesh.interval).max(initial=0)),
        )
        return cls(
            plain.observations,
            plain.emitted,
            plain.coordinates,
            plain.rates,
            method,
            threads=threads,
            design=design,
            timeline=timeline,
            mesh=mesh,
            held=held,
            most_steps=max(_MOST_GROWTH * steps, _ALWAYS_AFFORDABLE),
            most_in_one=int(longest) + _MOST_IN_ONE,
        )

    @property
    def quadrature(self) -> Quadrature:
        return Quadrature(self.mesh)

    def on(self, quadrature: Quadrature) -> "ContinuousLikelihood":
        assert quadrature.mesh is not None
        timeline = laid_on(quadrature.mesh, self.timeline)
        rates = rate_predictors(self.design, timeline, self.held, like=self.rates)[0]
        return replace(
            self,
            observations=timeline.observations,
            rates=rates,
            timeline=timeline,
            mesh=quadrature.mesh,
        )

    def finer(self) -> "ContinuousLikelihood":
        """For data of ordinary size it is kept, as every check of the error needs it."""
        if len(self.mesh) > _WORTH_KEEPING:
            return self.on(Quadrature(self.mesh.halved()))
        (finer,) = self._kept("finer", lambda: [self.on(Quadrature(self.mesh.halved()))])
        return finer.shifted(self.offsets)

    def accurate(
        self, theta: Floats, allowed: float, blend: Blend | None = None
    ) -> tuple["ContinuousLikelihood", float]:
        """Halve steps where halving changes the likelihood, until little would change."""
        halving = _Halving(self, theta, allowed, blend or self.unblended)
        mesh, assessment = refine(self.mesh, halving.assess, halving.finer, _MOST_ROUNDS)
        if len(mesh) == len(self.mesh):
            return self, assessment.error
        del halving  # the new features are about to be built beside the old ones
        self.release()
        return self.on(Quadrature(mesh)), assessment.error

    def resampled(self, copies: Copies, units: Ints | None = None) -> "ContinuousLikelihood":
        observations = self.observations.resampled(copies)
        timeline = replace(self.timeline, observations=observations)
        return replace(self, observations=observations, timeline=timeline)

    def of_runs(self, index: Ints, weight: Floats) -> "ContinuousLikelihood":
        plain = cast(ContinuousLikelihood, super().of_runs(index, weight))
        held = {
            basis: (x.take(index, axis=1), None if offset is None else offset[index])
            for basis, (x, offset) in self.held.items()
        }
        timeline = replace(self.timeline.take(index), observations=plain.observations)
        return replace(plain, timeline=timeline, mesh=self.mesh.within(index)[0], held=held)

    def detached(self) -> MarkovLikelihood:
        return replace(self._arrays(), halved=self.finer()._arrays())

    def _arrays(self) -> MarkovLikelihood:
        arrays = self.observations, self.emitted, self.coordinates, self.rates
        return MarkovLikelihood(*arrays, self.method, offsets=self.offsets)


class _Halving:
    """The effect of halving a mesh, at some coefficients. Only what has changed is measured again.

    Where states are hidden an error shows in later rows too, so the parts are whole runs.
    """

    def __init__(
        self, likelihood: ContinuousLikelihood, theta: Floats, allowed: float, blend: Blend
    ) -> None:
        self._of, self._theta, self._allowed, self._blend = likelihood, theta, allowed, blend
        observations = likelihood.observations
        self._gamma = likelihood.coordinates.theta_to_gamma @ theta
        self._run, self._weight = np.cumsum(observations.opens) - 1, observations.weight
        self._values, self._finer_values = np.zeros((2, len(observations)))  # of log L
        self._stale = np.flatnonzero(observations.weight > 0)

    def assess(self, mesh: Mesh) -> Assessment:
        with np.errstate(all="ignore"):
            both = across.once(partial(self._measured, mesh))
            self._values[self._stale], self._finer_values[self._stale] = both
            allowed = self._allowed * (1 if mesh is self._of.mesh else MARGIN)
            changes = self._finer_values - self._values
            return assess_sum(changes, self._weight, allowed, partial(self._halve_again, mesh))

    def finer(self, mesh: Mesh, rough: Bools) -> Mesh | None:
        self._stale = np.flatnonzero(self._whole_runs(rough))
        # A step that errs far less than the least of the rough intervals can stay as it is.
        errors = np.abs(self._finer_values - self._values)[rough] / self._weight[rough]
        harmless = _HARMLESS * across.smallest(np.nanmin(errors, initial=1))
        split = across.once(partial(self._to_halve, mesh, harmless))
        counts = np.bincount(mesh.interval, 1 + split)
        halved, steps, crowded = across.total(
            (split.sum(), counts.sum(), (counts > self._of.most_in_one).sum())
        )
        return (
            mesh.halved(split) if halved and steps <= self._of.most_steps and not crowded else None
        )

    def _measured(self, mesh: Mesh) -> Floats:
        """The log L of the stale intervals, on a mesh and on its halves."""
        of = self._of
        if mesh is of.mesh and len(mesh) <= _WORTH_KEEPING:
            both = [x.blended(self._gamma, self._blend) for x in (of, of.finer())]
            return np.array(both)[:, self._stale]
        found = [np.empty((2, 0))]
        for index in self._in_slabs(self._stale):
            part = mesh.within(index)[0]
            found.append(np.array([self._logliks(x, index) for x in (part, part.halved())]))
        return np.hstack(found)

    def _to_halve(self, mesh: Mesh, harmless: float) -> Bools:
        blame = np.full(len(mesh), -1.0)
        for index in self._in_slabs(self._stale):
            part, steps = mesh.within(index)
            blame[steps] = self._blame(part, index)
        run, worst = self._run[mesh.interval], np.zeros(self._run[-1] + 1)
        np.maximum.at(worst, run, blame)
        split = blame >= np.clip(harmless, _LEAST_SHARE * worst[run], _SURE_SHARE * worst[run])
        return split & (mesh.length > 8 * np.spacing(np.abs(mesh.right)))

    @cached_property
    def _emitted(self) -> Predictors:
        return self._of.emitted.fixed_at(self._gamma[self._of.rates.size :])

    @cached_property
    def _held(self) -> Floats:
        return self._log_rates(self._of.held, len(self._weight))

    def _in_slabs(self, index: Ints) -> list[Ints]:
        """Whole runs, few enough at a time to keep the memory small."""
        heads = np.flatnonzero(self._of.observations.opens[index])
        return np.split(index, heads[_RUNS_AT_ONCE::_RUNS_AT_ONCE]) if len(index) else []

    def _whole_runs(self, intervals: Bools | Ints) -> Bools:
        return np.isin(self._run, self._run[intervals])

    def _halve_again(self, mesh: Mesh, intervals: Ints) -> Floats:
        index = np.flatnonzero(self._whole_runs(intervals))
        values = self._logliks(mesh.within(index)[0].halved().halved(), index)
        return values[np.searchsorted(index, intervals)] - self._finer_values[intervals]

    def _logliks(self, mesh: Mesh, index: Ints) -> Floats:
        """Of each of some intervals, on a mesh of theirs."""
        observations, rates = self._on(mesh, index)
        arrays = observations, self._emitted.take(index), self._of.coordinates, rates
        likelihood = MarkovLikelihood(*arrays, self._of.method, threads=self._of.threads)
        return likelihood.blended(np.empty(0), self._blend)

    def _blame(self, mesh: Mesh, index: Ints) -> Floats:
        """What halving each step alone would do to its interval's log L.

        Where the state at an interval's start is hidden, all that are possible count alike.
        """
        both = []
        with np.errstate(all="ignore"):
            for steps in (mesh, mesh.halved()):
                observations, rates = self._on(steps, index)
                laid_out = Intervals(observations, rates, np.arange(len(index)), self._of.method)
                log_rates = laid_out.nodes.values(np.empty(0), self._blend[0][1])
                # An interval of no length has a step there, but none in the mesh.
                counts = np.bincount(steps.interval, minlength=len(index))
                real = np.repeat(counts > 0, np.maximum(counts, 1))
                both.append((TransitionMatrices(laid_out, log_rates), real))
            (coarse, real), (fine, real_halves) = both
            possible = observations.emission.possible.astype(float)
            before = np.where(observations.opens, observations.starting, np.roll(possible, 1, 1))
            left, right = (x[:, real] for x in coarse.around_steps(before, possible))
            whole, halves = (
                coarse.steps_in_time()[..., real],
                fine.steps_in_time()[..., real_halves],
            )
            halved = (push(push(left, halves[..., ::2]), halves[..., 1::2]) * right).sum(axis=0)
            change = np.log(halved / (push(left, whole) * right).sum(axis=0))
        return np.nan_to_num(np.abs(change), nan=1.0, posinf=1e3)

    def _on(self, mesh: Mesh, index: Ints) -> tuple[Observations, Predictors]:
        """Some intervals on a mesh of theirs, and the log rates of its pieces."""
        observations = (laid := laid_on(mesh, self._of.timeline.take(index))).observations
        logs = self._log_rates(moving_matrices(self._of.design, laid), len(observations.time))
        logs += self._held[:, index].repeat(observations.pieces, axis=1)
        subject = observations.subject.repeat(observations.pieces)
        return observations, Predictors.fixed(logs, self._of.rates.numbers, subject)

    def _log_rates(self, matrices: Matrices, count: int) -> Floats:
        design = self._of.design
        return design.predict(design.intensities, matrices, self._theta[:, None], count)[:, :, 0]
