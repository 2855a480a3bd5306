"""Maximising the penalised log-likelihood for fixed smoothing parameters.

The step is the paper's scoring step, (M + S)^-1 times the penalised score, with two additions.
M is only close to the observed information, and plain scoring oscillates where it is half of
it, so a correction to M is learnt from the change in score over each step and, when progress is
slow, replaced by the true difference. And each step stays within a trust region.
"""

from collections.abc import Callable

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.estimation import algebra
from pymsmgam.estimation.criteria import CRITERIA, Criterion, ridge, sp_ranges, steadied
from pymsmgam.estimation.likelihood import Likelihood, Point

TOLERANCE = 1e-12  # on the squared length of the score, in standard errors
ACCEPTABLE = 1e-6  # the same, where rounding allows no more progress
_FLAT = 1e-4  # least information counted in that length, so a runaway effect can come to rest
_RIDGE = 1e-10
_STALE = 0.1  # relative change of M in any direction; H follows M for a smaller one
_FIRST_RADIUS = 1.0  # root mean square change of the log rates
_LOCAL = 25.0  # below this squared length, the score says something about curvature at the optimum


class Climber:
    """Keeps its place, and what it has learnt of the curvature, from one penalty to the next."""

    def __init__(
        self, likelihood: Likelihood, start: Point, most_steps: int, tick: Callable[[], object]
    ) -> None:
        self.point, self.steps = start, 0
        self.likelihood, self._most_steps, self._tick = likelihood, most_steps, tick
        self._metric, self._unit = likelihood.coordinates.metric, likelihood.unit
        self._correction = 0 * start.outer
        self._measured: tuple[Floats, Floats] | None = None  # M and H, where H was last measured

    def gradient_size(self, penalty: Floats) -> float:
        """The squared length of the penalised score: twice the gain that scoring expects."""
        gradient = self.point.score - penalty @ self.point.phi
        matrix = self.point.outer + penalty + _FLAT * self._unit * self._metric
        return float(gradient @ self._solve(self._factor(matrix), gradient)) / self._unit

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
            self.point, self._correction = self.likelihood.at(phi), np.zeros_like(self._correction)
            self._measured = None
        return moved

    def maximise(
        self,
        penalty: Floats,
        tolerance: float = TOLERANCE,
        most_steps: int | None = None,
        arrived: Callable[[], object] = bool,
    ) -> bool:
        """Climb to the maximum, and say whether it was reached. ``arrived`` may stop it early."""
        radius = _FIRST_RADIUS
        size = self.gradient_size(penalty)
        sizes: list[float] = []  # since the curvature was last measured
        for _ in range(min(self._most_steps, most_steps or self._most_steps)):
            if size < tolerance or radius < 1e-12 or arrived():
                break
            if self._worth_measuring(sizes, size, tolerance):
                self.measure_information()
                sizes.clear()
            sizes.append(size)
            gradient = self.point.score - penalty @ self.point.phi
            matrix, factor = self._model(penalty)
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
                self._learn(trial, step, penalty, moved=success > 0)
            if success > 0:
                self.point = trial
                size = self.gradient_size(penalty)
        return size < max(tolerance, ACCEPTABLE)

    def weak_variances(self, penalty: Floats) -> Floats:
        """The covariance of the unpenalised coordinates, by M."""
        free, matrix = self.likelihood.coordinates.penalties.free, self.point.outer + penalty
        factor = self._factor(matrix + ridge(self.likelihood))
        units = np.eye(free, len(self.point.phi))
        return np.reshape([self._solve(factor, own)[:free] for own in units], (free, free))

    def criterion(self, name: str, information: Floats | None = None) -> Criterion:
        """Of smoothing, on the quadratic model here."""
        return CRITERIA[name](self.likelihood, self.point, information)

    def sp_ranges(self) -> Floats:
        return sp_ranges(self.likelihood.coordinates.penalties, self.point.outer, self._unit)

    def _worth_measuring(self, sizes: list[float], size: float, tolerance: float) -> bool:
        """Not if as many steps as it costs, at the recent pace, would finish."""
        cost = self.likelihood.information_cost
        return len(sizes) >= cost + 6 and size**2 > tolerance * sizes[-cost]

    def _factor(self, matrix: Floats) -> Floats:
        return algebra.firm_cholesky(matrix)

    def _solve(self, factor: Floats, right: Floats) -> Floats:
        return algebra.solve(factor, right)

    def _model(self, penalty: Floats) -> tuple[Floats, Floats]:
        """The corrected M + S and its factor; plain scoring if no share of the correction works."""
        scoring = self.point.outer + penalty + _RIDGE * self._unit * self._metric
        for _ in range(4):
            matrix = scoring + self._correction
            if (factor := algebra.cholesky(matrix)) is not None:
                return matrix, factor
            self._correction /= 2
        self._correction[:] = 0
        return scoring, algebra.firm_cholesky(scoring)

    def _within(
        self, radius: float, matrix: Floats, factor: Floats, gradient: Floats
    ) -> tuple[Floats, float]:
        """The best step no longer than the radius, by Newton's method on the damping."""
        damping = 0.0
        for _ in range(30):
            step = self._solve(factor, gradient)
            pulled = self._metric @ step
            length = float(np.sqrt(step @ pulled))
            if length <= 1.1 * radius:
                break
            slope = float(pulled @ self._solve(factor, pulled))
            damping += (length / radius - 1) * length**2 / slope
            factor = self._factor(matrix + damping * self._metric)
        return step, length

    def _gain(self, trial: Point, step: Floats, penalty: Floats) -> float:
        change = trial.loglik - self.point.loglik
        by_scores = float(step @ (trial.score + self.point.score)) / 2
        if abs(change - by_scores) < 1e-12 * abs(trial.loglik):
            change = by_scores  # still accurate where a difference of log-likelihoods is not
        return float(change - step @ penalty @ (self.point.phi + step / 2))

    def _learn(self, trial: Point, step: Floats, penalty: Floats, moved: bool) -> None:
        """A BFGS update of the correction, so that the model reproduces the change in score."""
        outer = trial.outer if moved else self.point.outer
        penalised = penalty @ step
        modelled = (outer + self._correction) @ step + penalised
        observed = self.point.score - trial.score + penalised
        if step @ modelled > 0 and step @ observed > 0:
            self._correction += np.outer(observed, observed / (step @ observed))
            self._correction -= np.outer(modelled, modelled / (step @ modelled))

    def measure_information(self) -> Floats:
        """H where the climber is, which its next steps then use; M if H overflows."""
        observed = self.likelihood.information(self.point.phi)
        if not np.isfinite(observed).all():
            return self.point.outer
        self._correction, self._measured = observed - self.point.outer, (self.point.outer, observed)
        return observed

    def recent_information(self, penalty: Floats) -> Floats:
        """H, `steadied`, and measured afresh only if M shows that it has changed."""
        if self._measured is not None:
            change = self.point.outer - self._measured[0]
            matrix = self.point.outer + penalty + _FLAT * self._unit * self._metric
            root = algebra.inverse_root(algebra.firm_cholesky(matrix))
            if np.abs(np.linalg.eigvalsh(root.T @ change @ root)).max() < _STALE:
                return steadied(self._measured[1] + change, self.likelihood, self.point)
        return steadied(self.measure_information(), self.likelihood, self.point)
