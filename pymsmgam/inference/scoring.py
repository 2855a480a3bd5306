"""Maximising the penalised log-likelihood for fixed smoothing parameters.

The scoring step of the paper's section 3.2 is

    phi <- phi + (M + S)^-1 (g - S phi),

for the score g, the sum M of the outer products of its terms, and the total penalty S. M is only
close to the observed information, and plain scoring oscillates where it is half of it, so
`Hessian` corrects it. And each step stays within a trust region.
"""

from collections.abc import Callable

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.inference.criteria import ridge
from pymsmgam.inference.curvature import Curvature, Factor
from pymsmgam.inference.hessian import FLAT
from pymsmgam.inference.protocol import Likelihood, Point

TOLERANCE = 1e-12  # on the squared length of the score, in standard errors
ACCEPTABLE = 1e-6  # the same, where rounding allows no more progress
_RIDGE = 1e-10
_FIRST_RADIUS = 1.0  # root mean square change of the log rates
_LOCAL = 25.0  # below this squared length, the score says something about curvature at the optimum


class Optimiser:
    """Keeps its place, and what it has learnt of the curvature, from one penalty to the next."""

    def __init__(
        self, likelihood: Likelihood, start: Point, most_steps: int, tick: Callable[[], object]
    ) -> None:
        self.point, self.steps = start, 0
        self.likelihood, self._most_steps, self._tick = likelihood, most_steps, tick
        self._metric, self._unit = likelihood.coordinates.metric, likelihood.unit
        self._penalties = likelihood.coordinates.penalties
        self._hessian = likelihood.coordinates.hessian(likelihood)

    def gradient_size(self, penalty: Floats) -> float:
        """The squared length of the penalised score: twice the gain that scoring expects."""
        gradient = self.point.score - penalty @ self.point.phi
        matrix = self.point.outer + penalty + FLAT * self._unit * self._metric
        return float(gradient @ self._penalties.factor(matrix).solve(gradient)) / self._unit

    def objective(self, penalty: Floats) -> float:
        """The penalised log-likelihood."""
        return float(self.point.loglik - self.point.phi @ penalty @ self.point.phi / 2)

    def refine(self) -> tuple[bool, float]:
        """Make the likelihood accurate here. Says whether it changed, and the error left."""
        finer, error = self.likelihood.refined(self.point.phi)
        changed = finer is not self.likelihood
        if changed:
            self.likelihood = finer  # frees the old one before the new one fills its arrays
            self.point = finer.at(self.point.phi)
        return changed, error

    def relabel(self) -> bool:
        """Put exchangeable states in order, and say whether they were not."""
        phi = self.likelihood.in_order(self.point.phi)
        if moved := phi is not self.point.phi:
            self.point = self.likelihood.at(phi)
            self._hessian = self.likelihood.coordinates.hessian(self.likelihood)
        return moved

    def maximise(
        self,
        penalty: Floats,
        tolerance: float = TOLERANCE,
        most_steps: int | None = None,
        arrived: Callable[[], object] = bool,
    ) -> bool:
        """Climb to the maximum, and say whether it was reached. ``arrived`` may stop it early."""
        radius, prior = _FIRST_RADIUS, penalty + _RIDGE * self._unit * self._metric
        size = self.gradient_size(penalty)
        sizes: list[float] = []  # since the curvature was last measured
        for _ in range(min(self._most_steps, most_steps or self._most_steps)):
            if size < tolerance or radius < 1e-12 or arrived():
                break
            sizes.append(size)
            if self._hessian.worth_measuring(self.likelihood, self.point, sizes, tolerance):
                self._hessian.measure(self.likelihood, self.point)
                sizes = [size]
            gradient = self.point.score - penalty @ self.point.phi
            matrix, factor = self._hessian.model(self.point, prior)
            step, length = self._within(radius, matrix, factor, gradient)
            trial = self.likelihood.at(self.point.phi + step)
            self.steps += 1
            self._tick()
            expected = float(step @ (gradient - matrix @ step / 2))
            success = self._gain(trial, step, penalty) / expected if trial.finite else -1.0
            if success < 0.25:
                radius = length / 4
            elif success > 0.6:
                radius = max(radius, 2 * length)
            if success > -1 and size < _LOCAL:
                outer = trial.outer if success > 0 else self.point.outer
                self._hessian.learn(outer, step, self.point.score - trial.score, penalty)
            if success > 0:
                self.point = trial
                size = self.gradient_size(penalty)
        return size < max(tolerance, ACCEPTABLE)

    def weak_variances(self, penalty: Floats) -> Floats:
        """The covariance of the unpenalised coordinates, by M."""
        free, matrix = self.likelihood.coordinates.penalties.free, self.point.outer + penalty
        factor = self._penalties.factor(matrix + ridge(self.likelihood))
        units = np.eye(free, len(self.point.phi))
        return np.reshape([factor.solve(unit)[:free] for unit in units], (free, free))

    def _within(
        self, radius: float, matrix: Floats, factor: Factor, gradient: Floats
    ) -> tuple[Floats, float]:
        """The best step no longer than the radius, by Newton's method on the damping.

        Nocedal and Wright (2006), Numerical Optimization, algorithm 4.3.
        """
        damping = 0.0
        for _ in range(30):
            step = factor.solve(gradient)
            weighted = self._metric @ step
            length = float(np.sqrt(step @ weighted))
            if length <= 1.1 * radius:
                break
            slope = float(weighted @ factor.solve(weighted))
            damping += (length / radius - 1) * length**2 / slope
            factor = self._penalties.factor(matrix + damping * self._metric)
        return step, length

    def _gain(self, trial: Point, step: Floats, penalty: Floats) -> float:
        change = trial.loglik - self.point.loglik
        by_scores = float(step @ (trial.score + self.point.score)) / 2
        if abs(change - by_scores) < 1e-12 * abs(trial.loglik):
            change = by_scores  # still accurate where a difference of log-likelihoods is not
        return float(change - step @ penalty @ (self.point.phi + step / 2))

    def recent_information(self, penalty: Curvature) -> Curvature:
        return self._hessian.recent(self.likelihood, self.point, penalty)
