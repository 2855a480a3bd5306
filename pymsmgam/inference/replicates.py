"""Variance from a survey's replicate weights (Rust and Rao, 1996, Statistical Methods in Medical
Research 5:283): refit under each set of weights, and scale the spread of the estimates.
"""

from dataclasses import dataclass, field

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.errors import ConvergenceWarning, listing, warn
from pymsmgam.inference.clusters import Clusters
from pymsmgam.inference.protocol import DenseLikelihood, Point

_SETTLED = 0.01  # the length of the last step, in standard errors. That step is still taken.
_MOST_STEPS, _MOST_HALVINGS = 60, 20
_RUNAWAY = 2.0  # standard errors: what one replicate alone may add


@dataclass(frozen=True)
class Replicated(Clusters):
    """Persons, each with a factor on their weight in each replicate."""

    factors: Floats = field(default_factory=lambda: np.empty((0, 0)))  # (persons, replicates)
    scales: Floats = field(default_factory=lambda: np.empty(0))  # of each one's squared deviation
    names: tuple[str, ...] = ()
    freedom: float = np.inf
    about_mean: bool = True  # otherwise deviations are from the full sample's estimate

    @property
    def df(self) -> float:
        return self.freedom

    def filling(self, scores: Floats) -> Floats:
        """To first order, without refitting."""
        spread = self._scaled(self._changes(scores))
        return spread.T @ spread

    def refitted_spread(
        self, likelihood: DenseLikelihood, point: Point, penalty: Floats, root: Floats
    ) -> Floats:
        """A matrix D, of shape (coefficients, replicates), whose D D' is the variance of ``phi``.

        ``root`` has R R' = (H + S)^-1, and leaves out any direction that is not identified. The
        smoothing parameters are held.
        """
        scores = likelihood.by_subject(point.phi)[1] @ root
        gradient = (point.score - penalty @ point.phi) @ root
        moves, failed = np.zeros((len(self.scales), root.shape[1])), []
        # The largest standard error to first order, or by the model if that is larger.
        typical = np.sqrt(max(np.linalg.eigvalsh(self.filling(scores))[-1], likelihood.unit))
        for r, change in enumerate(self._changes(scores)):
            reweighted = likelihood.resampled(self.factors[self.codes, r])
            climb = _Climb(reweighted, point, penalty, root, likelihood.unit)
            moves[r], settled = climb.from_gradient(gradient + change)
            distance = np.abs(moves[r]).max() * np.sqrt(self.scales[r])
            if not settled or distance > _RUNAWAY * typical:
                failed.append(self.names[r])
        if failed:
            warn(
                f"Under the replicate weights {listing(failed, 5)} some estimate runs far away, so "
                "its standard error is too large. Usually a rare move has no weight left in "
                "them. Use Fay's weights if the survey has them, a simpler model, or priors=.",
                ConvergenceWarning,
            )
        return root @ self._scaled(moves).T

    def _changes(self, scores: Floats) -> Floats:
        """Of the total score, in each replicate."""
        return (self.factors[self.codes] - 1).T @ scores

    def _scaled(self, deviations: Floats) -> Floats:
        centre = deviations[self.scales > 0].mean(axis=0) * self.about_mean
        return (deviations - centre) * np.sqrt(self.scales)[:, None]


@dataclass(frozen=True)
class _Climb:
    """BFGS from the full sample's estimate, in coordinates where its curvature is the identity.

    A replicate's curvature is nearly that, so two or three evaluations are enough.
    """

    likelihood: DenseLikelihood
    start: Point
    penalty: Floats
    root: Floats
    unit: float

    def from_gradient(self, gradient: Floats) -> tuple[Floats, bool]:
        """The move to the maximum, and whether it was reached."""
        move, inverse = np.zeros(len(gradient)), np.eye(len(gradient))
        for _ in range(_MOST_STEPS):
            step = inverse @ gradient
            if step @ gradient < _SETTLED**2 * self.unit:
                return move + step, True
            for _ in range(_MOST_HALVINGS):
                # The step is too long if the slope at its end is steeper downhill than it was up.
                if (then := self._gradient(move + step)) @ step > -(gradient @ step):
                    break
                step = step / 2
            else:
                return move, False
            if (bend := (change := gradient - then) @ step) > 0:
                left = np.eye(len(step)) - np.outer(step, change) / bend
                inverse = left @ inverse @ left.T + np.outer(step, step) / bend
            move, gradient = move + step, then
        return move, False

    def _gradient(self, move: Floats) -> Floats:
        point = self.likelihood.at(self.start.phi + self.root @ move)
        return (
            (point.score - self.penalty @ point.phi) @ self.root if point.finite else move * np.nan
        )
