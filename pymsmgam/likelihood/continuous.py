"""The likelihood of the Kolmogorov equations, on a mesh that is refined until it is accurate."""

from dataclasses import dataclass, field, replace

import numpy as np

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.design.design import Design, Matrices
from pymsmgam.likelihood.features import assemble, held_matrices, moving_matrices, rate_predictors
from pymsmgam.likelihood.markov import MarkovLikelihood
from pymsmgam.likelihood.mesh import Mesh
from pymsmgam.likelihood.predictors import Predictors
from pymsmgam.likelihood.timeline import Timeline
from pymsmgam.numerics.magnus import HalfSteps

TOLERANCE = 0.002  # in log L
_ORDINARY = 2500  # intervals; past this the tolerance grows as the sampling error of log L does
_CANCELLING = 10.0  # how far errors of either sign are trusted to cancel
_MOST_ROUNDS = 120
_INTERVALS_AT_ONCE = 50_000


def tolerance(timeline: Timeline) -> float:
    return (
        TOLERANCE
        * timeline.observations.unit
        * max(1.0, np.sqrt(len(timeline.observations) / _ORDINARY))
    )


def total_error(errors: Floats) -> float:
    return float(max(abs(errors.sum()), np.abs(errors).sum() / _CANCELLING))


def worst(errors: Floats, allowed: float) -> Bools:
    """The fewest intervals whose mending brings the total well within what is allowed."""
    order = np.argsort(np.abs(errors))
    left = np.maximum(
        np.abs(np.cumsum(errors[order])), np.cumsum(np.abs(errors[order])) / _CANCELLING
    )
    chosen = np.zeros(len(errors), dtype=bool)
    chosen[order[np.argmax(~(left <= allowed / 2)) :]] = True
    return chosen & (errors != 0)


@dataclass(frozen=True)
class ContinuousLikelihood(MarkovLikelihood):
    """It keeps the design, so as to evaluate it again on a finer mesh."""

    design: Design = field(kw_only=True)
    timeline: Timeline = field(kw_only=True)
    mesh: Mesh = field(kw_only=True)

    @classmethod
    def of(
        cls, design: Design, timeline: Timeline, method: str, threads: int
    ) -> "ContinuousLikelihood":
        mesh = Mesh.first(design, timeline)
        timeline = mesh.laid_on(timeline)
        plain = assemble(design, timeline, method)
        arrays = plain.observations, plain.emitted, plain.coordinates, plain.rates
        return cls(*arrays, method, threads=threads, design=design, timeline=timeline, mesh=mesh)

    def finer(self) -> "ContinuousLikelihood":
        return self._on(self.mesh.halved())

    def accurate(self, theta: Floats) -> tuple["ContinuousLikelihood", float]:
        """Halve steps where halving changes the likelihood, until little would change."""
        observations, mesh, allowed = self.observations, self.mesh, tolerance(self.timeline)
        run = np.cumsum(observations.opens) - 1
        gamma = self.coordinates.theta_to_gamma @ theta
        emitted = self.emitted.values(gamma[self.rates.size :], self.offsets)
        held = self._log_rates(held_matrices(self.design, self.timeline), theta, len(observations))
        if self.offsets is not None:
            held += self.offsets[: len(held), observations.subject]
        errors, roughness = np.zeros(len(observations)), np.zeros(len(mesh.left))
        changed = np.arange(len(observations))
        for remaining in range(_MOST_ROUNDS, 0, -1):
            heads = np.flatnonzero(observations.opens[changed])
            for index in np.split(changed, heads[_INTERVALS_AT_ONCE::_INTERVALS_AT_ONCE]):
                steps_mesh, steps = mesh.within(index)
                errors[index], roughness[steps] = self._halving(
                    steps_mesh, index, theta, held[:, index], emitted[:, index]
                )
            # A mesh that had to change gets a margin, as the estimate will move a little.
            if (
                total_error(errors) <= allowed * (1 if mesh is self.mesh else 0.75)
                or remaining == 1
            ):
                break
            # An error shows in later rows too, where states are hidden: mend whole runs.
            mended = np.isin(run, run[worst(errors, allowed)])
            roughest = np.zeros(run[-1] + 1)
            np.maximum.at(roughest, run[mesh.interval], roughness)
            split = mended[mesh.interval] & (roughness >= roughest[run[mesh.interval]] / 20)
            mesh, changed = mesh.halved(split), np.flatnonzero(mended)
            roughness = np.repeat(roughness, 1 + split)
        if mesh is self.mesh:
            return self, total_error(errors)
        self.release()
        return self._on(mesh), total_error(errors)

    def _on(self, mesh: Mesh) -> "ContinuousLikelihood":
        timeline = mesh.laid_on(self.timeline)
        rates = rate_predictors(self.design, timeline, like=self.rates)[0]
        return replace(
            self, observations=timeline.observations, rates=rates, timeline=timeline, mesh=mesh
        )

    def _log_rates(self, matrices: Matrices, theta: Floats, count: int) -> Floats:
        return self.design.predict(self.design.intensities, matrices, theta[:, None], count)[
            :, :, 0
        ]

    def _halving(
        self, mesh: Mesh, index: Ints, theta: Floats, held: Floats, emitted: Floats
    ) -> tuple[Floats, Floats]:
        """What halving every step does to each interval's log L, and to each step's exposures."""
        timeline, values, exposures = self.timeline.take(index), [], []
        for steps in (mesh, mesh.halved()):
            laid = steps.laid_on(timeline)
            logs = self._log_rates(
                moving_matrices(self.design, laid), theta, len(laid.observations.time)
            )
            logs += held.repeat(laid.observations.pieces, axis=1)
            rates, first = Predictors.fixed(logs), steps.halves(timeline)[1]
            arrays = laid.observations, Predictors.fixed(emitted), self.coordinates, rates
            likelihood = MarkovLikelihood(*arrays, self.method, threads=self.threads)
            values.append(likelihood.by_interval(np.empty(0)))
            halves = HalfSteps(logs.take(first, axis=1), logs.take(first + 1, axis=1), 200)
            exposures.append(halves.rates.swapaxes(0, 1) * (steps.right - steps.left))
        coarse, fine = (first + second for first, second in exposures)
        quadrature = np.abs(coarse - fine[:, ::2] - fine[:, 1::2]).sum(axis=0)
        # Rates that change within a step do not commute; this is the size of what that leaves.
        leaning = np.abs(exposures[0][0] - exposures[0][1]).sum(axis=0)
        commutator = leaning * np.minimum(coarse.sum(axis=0), 1) ** 3 / 100
        with np.errstate(invalid="ignore"):
            errors = np.nan_to_num(values[1] - values[0], nan=1.0, posinf=1.0, neginf=-1.0)
        return errors * 16 / 15, quadrature + commutator
