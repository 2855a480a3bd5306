"""Draws of the coefficients that follow the likelihood, where it is not quadratic.

The posterior is the penalised likelihood at the fit's smoothing parameters, times the user's
priors, times a `ReferencePrior` on the rates and odds that have none.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from pymsmgam._runtime import serial_blas
from pymsmgam._types import Floats
from pymsmgam.data.panel import PanelData
from pymsmgam.design.typical import rates_and_odds, typical_rows
from pymsmgam.diagnostics import weak_directions
from pymsmgam.errors import ModelError
from pymsmgam.inference import algebra, sampling
from pymsmgam.inference.copula import Copula
from pymsmgam.inference.covariance import Inverses
from pymsmgam.inference.drawn import Deferred, Drawn
from pymsmgam.inference.posterior import Posterior
from pymsmgam.inference.priors import NormalPriors, ReferencePrior
from pymsmgam.likelihood.features import name_terms
from pymsmgam.likelihood.protocol import ModelLikelihood
from pymsmgam.likelihood.quadrature import Quadrature
from pymsmgam.likelihood.with_prior import AddsPrior, WithPrior
from pymsmgam.prediction.context import Context
from pymsmgam.record.contents import Record

MOST_COEFFICIENTS = 300
WORK = 6e6  # intervals times evaluations; a larger cohort gets fewer of those
_FEWEST, _MOST = 256, 8000  # evaluations
_REACH = 20.0  # a standard deviation for every predictor, which keeps any flat direction finite
_SKEWED = 0.25  # a standard error on the scale of logs, past which a coordinate is reshaped
_ASTRAY = 0.5  # standard errors between two limits, well beyond the noise of the draws
_SLACK = 100  # times a fit's tolerances: the mode only places the proposal


def why_not(record: Record) -> str | None:
    """The reason that a fit cannot have such draws."""
    if record.settings.cluster is not None:
        return "it takes subjects to be independent, unlike cluster= and strata=. Use the bootstrap"
    if record.design.size > MOST_COEFFICIENTS:
        return f"it is for at most {MOST_COEFFICIENTS} coefficients. Use the bootstrap"
    if record.search.stated:
        return "these values were given, and not estimated"
    return None


def deferred(record: Record, data: PanelData, quadrature: Quadrature) -> Record:
    """An accurate fit's record, whose limits will follow the likelihood if they need to."""
    if record.settings.preset != "accurate" or not record.search.converged or why_not(record):
        return record

    def make() -> Posterior:
        context = replace(Context.of(record, data, warned=True), quadrature=quadrature)
        return following(context, only_if_weak=True)

    normal = record.posterior
    return replace(record, posterior=Deferred(normal.cov, normal.root, normal.levels, make))


def following(
    context: Context, only_if_weak: bool = False, rng: np.random.Generator | None = None
) -> Posterior:
    """With no ``rng`` the seed is fixed, so that one fit always has the same limits."""
    record, design, normal = context.record, context.record.design, context.record.posterior
    if reason := why_not(record):
        raise ModelError(f"The likelihood cannot be followed here: {reason}.")
    typical = typical_rows(design, context.sample, rates_and_odds(design))
    weak = weak_directions.weak_coefficients(record, typical)
    if only_if_weak and not len(weak):
        return normal
    rng = rng or np.random.default_rng(0)
    stated = (
        x
        for c in design.specification.having(AddsPrior)
        for x in c.prior(design, context.timeline).statements
    )
    priors, rows = NormalPriors(tuple(stated)), context.sample.rows
    free = sum((x.coefficients for x in priors.statements), np.zeros(design.size)) == 0
    gaps = np.diff(rows.time)[~rows.last[:-1]]
    reference = weak_directions.reference_prior(
        record, typical, free, float(np.median(gaps[gaps > 0]))
    )
    with serial_blas(), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        whole = record.settings.likelihood(design, context.timeline, dense=True)
        whole = whole if context.quadrature is None else whole.on(context.quadrature)
        refit = record.settings.refit(record.theta, record.sp, _SLACK)
        mode = replace(refit, sp=record.all_sp, criterion="reml")(
            WithPrior.of(whole, reference, design.size)
        )
        density = _Density(mode.likelihood, priors, reference, mode.sp, mode.point.phi)
        inverses = Inverses(mode.likelihood, mode.point, mode.sp, "observed")
        cov = density.covariance(inverses)
        to_coordinates, log_rates = weak_directions.coordinates(typical, mode.theta, cov)
        errors = np.sqrt(((to_coordinates @ cov) * to_coordinates).sum(axis=1))
        skewed = np.flatnonzero(log_rates & (errors > _SKEWED))
        copula = Copula.about(mode.theta, cov, to_coordinates, log_rates)
        cost = len(rows) * 10 ** len(design.specification.latent) * (4 if design.stay else 1)
        drawn = sampling.sample(
            density, copula, skewed, int(np.clip(WORK / cost, _FEWEST, _MOST)), rng
        )
        thetas = drawn.thetas + _for_smoothing(record, inverses, mode.likelihood, rng)
        # Half an event costs a half at most. A greater loss means that the mode is another maximum.
        strayed = density.loglik(record.theta) - density.loglik(mode.theta) > design.size / 2 + 1
    doubt = ""
    if strayed or not drawn.reliable:
        worst = np.abs(to_coordinates[drawn.worst]) * np.sqrt(cov.diagonal())
        doubt = (
            "The limits could follow the likelihood only roughly, least of all for "
            f"{name_terms(design, np.array([worst.argmax()]))}. Simplify that formula, or give it "
            "a prior, as with priors='weak'."
        )
    # A rate that rests at zero can make the errors of others too small. The draws show which.
    errors = np.sqrt(normal.variances)
    wald = record.theta + np.outer([-1.96, 1.96], errors)
    astray = (np.abs(np.quantile(thetas, [0.025, 0.975], axis=1) - wald) > _ASTRAY * errors).any(
        axis=0
    )
    weak = np.union1d(weak, np.flatnonzero(astray | (not only_if_weak)))
    return Drawn(normal.cov, normal.root, normal.levels, thetas, weak, doubt)


def _for_smoothing(
    record: Record, inverses: Inverses, likelihood: ModelLikelihood, rng: np.random.Generator
) -> Floats | float:
    """What the uncertainty of the smoothing parameters adds, as in the normal approximation."""
    chosen = np.isnan(record.settings.sp)
    if not (record.added_df and chosen.any()):
        return 0.0
    root = likelihood.coordinates.to_theta @ inverses.quadratic.added_root(chosen)
    return root @ rng.standard_normal((root.shape[1], sampling.KEPT))


@dataclass(frozen=True)
class _Density:
    """A `sampling.Density`. The likelihood has both kinds of prior in it."""

    likelihood: ModelLikelihood
    priors: NormalPriors
    reference: ReferencePrior
    sp: Floats
    mode: Floats  # in ``phi``

    @cached_property
    def _to_phi(self) -> Floats:
        coordinates = self.likelihood.coordinates
        return np.column_stack([coordinates.phi_of(unit) for unit in np.eye(len(self.mode))])

    @cached_property
    def _matrices(self) -> tuple[Floats, Floats]:
        """The penalty, and the precision about the mode that bounds flat directions."""
        coordinates = self.likelihood.coordinates
        return cast(Floats, coordinates.penalties.total(self.sp)), cast(
            Floats, coordinates.metric
        ) / _REACH**2

    def covariance(self, inverses: Inverses) -> Floats:
        """At the mode, in ``theta``."""
        root = inverses.observed
        bounded = algebra.firm_cholesky(np.eye(len(root)) + root.T @ self._matrices[1] @ root)
        root = self.likelihood.coordinates.to_theta @ root @ algebra.inverse_root(bounded)
        return root @ root.T

    def _rest(self, theta: Floats, phi: Floats) -> tuple[float, Floats]:
        """The quadratic terms, and the Jacobians of priors on logs, with their gradient in
        ``theta``.
        """
        penalty, bound = self._matrices
        pull, away = penalty @ phi, phi - self.mode
        value, gradient = (
            -(pull @ phi + away @ bound @ away) / 2,
            -(pull + bound @ away) @ self._to_phi,
        )
        for statement in (x for x in self.priors.statements if x.of_size):
            size, slope, _ = statement.function(theta)
            value, gradient = value - size, gradient - slope
        return float(value), gradient

    def loglik(self, theta: Floats) -> float:
        data, gamma = self.likelihood.given(theta)
        return float(data.by_interval(gamma).sum())

    def value(self, theta: Floats) -> float:
        total = self.loglik(theta) + self.reference.value(theta) + self.priors.at(theta).value
        total += self._rest(theta, self._to_phi @ theta)[0]
        return float(total) if np.isfinite(total) else -np.inf

    def with_gradient(self, theta: Floats) -> tuple[float, Floats]:
        point = self.likelihood.at(phi := self._to_phi @ theta)
        if not point.finite:
            return -np.inf, 0 * theta
        value, gradient = self._rest(theta, phi)
        return point.loglik + value, point.score @ self._to_phi + gradient
