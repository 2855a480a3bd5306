"""One scoring step towards the maximum of the penalised log-likelihood.

The step of the paper's section 3.2 is

    phi <- phi + (M + S)^-1 (g - S phi),

for the score g, the sum M of the outer products of its terms, and the total penalty S. M is only
close to the observed information, and plain scoring oscillates where it is half of it, so
`Hessian` corrects it. And each step stays within a trust region.
"""

from typing import Generic

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.inference.block_coordinates import BlockCoordinates
from pymsmgam.inference.block_hessian import BlockHessian
from pymsmgam.inference.budget import Budget
from pymsmgam.inference.criteria import ridge
from pymsmgam.inference.curvature import Curvature, Factor
from pymsmgam.inference.hessian import FLAT, Hessian
from pymsmgam.inference.protocol import L, Point

TOLERANCE = 1e-12  # on the squared length of the score, in standard errors
ACCEPTABLE = 1e-6  # the same, where rounding allows no more progress
USELESS = 1.0  # an error in log L at which no maximum can be located
_RIDGE = 1e-10
_FIRST_RADIUS, _LEAST_RADIUS = 1.0, 1e-12  # root mean square changes of the log rates
# Over a short distance, the log of an interval's error changes up to five times as fast as its log
# rates. Up to nine tenths of those errors cancel, so their sum may grow ten times faster still.
_CLOSE, _DRIFT = 0.02, 50.0
_TIMID = 1.5  # a step that gains this many times what was foreseen was far too short
_LOCAL = 25.0  # below this squared length, the score says something about curvature at the optimum


class Optimiser(Generic[L]):
    """One path up the likelihood. It keeps what it has learnt from one penalty to the next.

    Attributes
    ----------
    point : Point
        Where it stands.
    checked : Point
        Where the numerical error was last measured, and found small enough.
    error : float
        That error, in log L. It is infinite before the first check, and zero without a quadrature.
    gradient : float
        The squared length of the penalised score: twice the gain that scoring expects.
    starts : int
        How many starting points have led here.
    bold : bool
        Whether it learns the curvature from steps that were too short, even far from the maximum.
        With one score for each subject, M is there many times the information.
    """

    CHECK_COST = 4  # evaluations: the values on a mesh, on its halves, and on some of theirs

    def __init__(
        self,
        likelihood: L,
        start: Point,
        budget: Budget,
        error: float = np.inf,
        curvature: Curvature = None,
    ) -> None:
        """``curvature`` is the observed information at some point nearby, if that is known."""
        self.likelihood, self.point, self.budget = likelihood, start, budget
        self.checked, self.error, self._at_finest = start, error, False
        self.steps, self.unchecked_steps, self.starts = 0, 0, 1
        self.bold = False
        self._metric, self._unit = likelihood.coordinates.metric, likelihood.unit
        self._penalties = likelihood.coordinates.penalties
        self._penalty: Curvature = 0 * self._metric
        self._climbed_from, self._taken_back = start, np.zeros_like(start.phi)
        self._forget()
        if curvature is not None:
            self._hessian.assume(start, curvature)

    def aim(self, penalty: Curvature) -> None:
        """Begin a climb under this total penalty."""
        self._penalty, self._radius = penalty, _FIRST_RADIUS
        self._gradients: list[float] = []  # since the curvature was last measured
        self._stand_at(self.point)
        if self.gradient > ACCEPTABLE:
            self._climbed_from = self.point

    @property
    def stalled(self) -> bool:
        return self._radius < _LEAST_RADIUS

    def objective(self, point: Point | None = None) -> float:
        """The penalised log-likelihood, by default where it stands."""
        point = point or self.point
        return float(point.loglik - point.phi @ self._penalty @ point.phi / 2)

    def step(self, tolerance: float) -> None:
        """Try one step, and adjust the trust region to how well its gain was foreseen."""
        point, penalty, hessian = self.point, self._penalty, self._hessian
        self._gradients.append(self.gradient)
        cost = self.likelihood.information_cost
        if hessian.worth_measuring(point, self._gradients, tolerance, cost):
            hessian.measure(point, self._information(point))
            self._gradients = [self.gradient]
        score = point.score - penalty @ point.phi
        matrix, factor = hessian.model(point, penalty + _RIDGE * self._unit * self._metric)
        step, length = self._within_radius(matrix, factor, score)
        self.budget.spend()
        trial = self.likelihood.at(point.phi + step)
        self.steps, self.unchecked_steps = self.steps + 1, self.unchecked_steps + 1
        expected = float(step @ (score - matrix @ step / 2))
        success = self._gain(trial, step) / expected if trial.finite else -1.0
        if success < 0.25:
            self._radius = length / 4
        elif success > 0.6:
            self._radius = max(self._radius, 2 * length)
        timid = self.bold and success > _TIMID
        if success > -1 and (self.gradient < _LOCAL or timid):
            outer = trial.outer if success > 0 else point.outer
            hessian.learn(outer, step, point.score - trial.score, penalty)
        if success > 0:
            self._stand_at(trial)

    def refine(self, allowed: float) -> float:
        """Move to a quadrature with at most this error here, if there is one. Gives the error."""
        finer, error = self.likelihood.refined(self.point.phi, allowed)
        self._at_finest = allowed < error <= USELESS * self._unit
        if finer is not self.likelihood:
            self.likelihood = finer  # frees the old one before the new one fills its arrays
            coarse, self.point = self.point, finer.at(self.point.phi)
            # A gain is in doubt only if the finer mesh has taken away a good part of it.
            gain = self.objective(coarse) - self.objective(self.checked)
            if self.checked is coarse:
                self.checked = self.point
            elif not coarse.loglik - self.point.loglik < gain / 2:
                self.checked = finer.at(self.checked.phi)
        return error

    def is_within(self, allowed: float) -> bool:
        """Whether the last check found no more than this error, or could do nothing about it."""
        return self.error <= allowed or (self._at_finest and self.error < np.inf)

    def error_here(self) -> float:
        """The last error measured, allowing for how far it may have grown since."""
        return self.error * (1 + _DRIFT * self.distance(self.checked))

    def is_accurate(self, allowed: float) -> bool:
        """As `is_within`, for the very place where it stands."""
        if self.error == 0:
            return True
        distance = self.distance(self.checked)
        return distance < _CLOSE and (self.error_here() <= allowed or self._at_finest)

    def unchecked_gain(self) -> float:
        return self.objective() - self.objective(self.checked)

    def keep(self, error: float) -> None:
        """Count the steps since the last check."""
        self.checked, self.error, self.unchecked_steps = self.point, error, 0
        self._stand_at(self.point)

    def take_back(self, error: float) -> None:
        """Undo them, and what they taught. ``error`` serves if there has been no check before."""
        self._radius = min(_FIRST_RADIUS, self.distance(self.checked) / 4)
        self._taken_back, self.point = self.point.phi - self.checked.phi, self.checked
        self._forget()
        self.keep(error if np.isinf(self.error) else self.error)

    def return_to(self, phi: Floats) -> None:
        """Stand again at the maximum of an earlier climb."""
        self.budget.spend()
        self._taken_back, self.point = self.point.phi - phi, self.likelihood.at(phi)
        self._forget()
        self.keep(self.error and np.inf)

    def relabel(self) -> bool:
        """Put exchangeable states in order, and say whether they were not."""
        phi = self.likelihood.in_order(self.point.phi)
        if moved := phi is not self.point.phi:
            error = self.error
            self.return_to(phi)
            self.error = error
        return moved

    def distance(self, point: Point) -> float:
        """The root mean square change of the log rates from here to there."""
        gap = point.phi - self.point.phi
        return float(np.sqrt(gap @ self._metric @ gap))

    def standard_errors_from(self, point: Point) -> float:
        gap = point.phi - self.point.phi
        return float(np.sqrt(max(gap @ (self.point.outer + self._penalty) @ gap, 0) / self._unit))

    def heading(self) -> Floats:
        """Where it was going: the next step, or else the last stretch that it went or tried."""
        if self.gradient > ACCEPTABLE:
            return self._scoring_step()[0]
        climbed = self.point.phi - self._climbed_from.phi
        return climbed if climbed.any() else self._taken_back

    def curvature(self) -> Curvature:
        """H, as far as it has been learnt."""
        return self._hessian.learnt(self.point)

    def recent_information(self) -> Curvature:
        """H, fit for a quadratic model. It is measured again only if it has changed much."""
        if self._hessian.is_stale(self.point, self._penalty):
            self._hessian.measure(self.point, self._information(self.point))
        return self._hessian.steadied(self.point, self._penalty)

    def weak_variances(self, penalty: Curvature) -> Floats:
        """The covariance of the unpenalised coordinates, by M."""
        free = self._penalties.free
        factor = self._penalties.factor(self.point.outer + penalty + ridge(self.likelihood))
        units = np.eye(free, len(self.point.phi))
        return np.reshape([factor.solve(unit)[:free] for unit in units], (free, free))

    def _forget(self) -> None:
        coordinates = self.likelihood.coordinates
        self._hessian: Hessian | BlockHessian = (
            BlockHessian(coordinates, self._unit)
            if isinstance(coordinates, BlockCoordinates)
            else Hessian(coordinates, self._unit)
        )

    def _stand_at(self, point: Point) -> None:
        self.point = point
        step, score = self._scoring_step()
        self.gradient = float(score @ step) / self._unit

    def _scoring_step(self) -> tuple[Floats, Floats]:
        """The plain step, and the penalised score."""
        score = self.point.score - self._penalty @ self.point.phi
        matrix = self.point.outer + self._penalty + FLAT * self._unit * self._metric
        return self._penalties.factor(matrix).solve(score), score

    def _information(self, point: Point) -> Curvature:
        self.budget.spend(self.likelihood.information_cost)
        return self.likelihood.information(point.phi)

    def _within_radius(
        self, matrix: Curvature, factor: Factor, score: Floats
    ) -> tuple[Floats, float]:
        """The best step in the trust region, and its length, by Newton's method on the damping.

        Nocedal and Wright (2006), Numerical Optimization, algorithm 4.3.
        """
        damping = 0.0
        for _ in range(30):
            step = factor.solve(score)
            weighted = self._metric @ step
            length = float(np.sqrt(step @ weighted))
            if length <= 1.1 * self._radius:
                break
            slope = float(weighted @ factor.solve(weighted))
            damping += (length / self._radius - 1) * length**2 / slope
            factor = self._penalties.factor(matrix + damping * self._metric)
        return step, length

    def _gain(self, trial: Point, step: Floats) -> float:
        change = trial.loglik - self.point.loglik
        by_scores = float(step @ (trial.score + self.point.score)) / 2
        if abs(change - by_scores) < 1e-12 * abs(trial.loglik):
            change = by_scores  # still accurate where a difference of log-likelihoods is not
        return float(change - step @ self._penalty @ (self.point.phi + step / 2))
