"""Scoring and smoothing selection for random effects with many levels, on `Arrow` matrices.

These classes stand in for the dense ones and define the same estimate. Only the arithmetic
differs, so their matrices are typed loosely.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.estimation import algebra
from pymsmgam.estimation.arrow import Arrow, Eliminated, split
from pymsmgam.estimation.coordinates import Coordinates, Penalties
from pymsmgam.estimation.criteria import clipped, least_curvature, ridge, sp_range, sp_ranges
from pymsmgam.estimation.likelihood import Likelihood, Point
from pymsmgam.estimation.scoring import Climber

_NEAR = 0.003  # root mean square change of the log rates, within which H is kept
_OUT_OF_REACH = 1e10  # for a variance so large that the quadratic model has no maximum
_SLOW = 0.05  # a step that leaves this share of the squared gradient calls for a new H


@dataclass(frozen=True)
class GroupedPenalties:
    """The dense penalties, and an identity for each effect, in the design's order."""

    dense: Penalties
    random: Bools  # for each penalty
    trended: Bools  # for each penalised smooth: it is one of the dense ones
    levels: int

    def __len__(self) -> int:
        return len(self.random)

    @property
    def size(self) -> int:
        return self.dense.size + self.levels * int(self.random.sum())

    @property
    def free(self) -> int:
        return self.dense.free

    @property
    def trends(self) -> tuple[Floats, ...]:
        own = iter(self.dense.trends)
        return tuple(next(own) if dense else np.zeros((self.free,) * 2) for dense in self.trended)

    def parted(self, sp: Floats) -> tuple[Floats, Floats]:
        """The dense penalties' multipliers, and the effects' precisions."""
        return sp[np.r_[~self.random, self.trended][: len(sp)]], sp[: len(self)][self.random]

    def total(self, sp: Floats) -> Any:
        dense, precisions = self.parted(sp)
        return Arrow.diagonal(self.dense.total(dense), precisions[:, None].repeat(self.levels, 1))

    def traces(self, corner: Floats, sums: Floats) -> Floats:
        """From a matrix's corner, and the sum of its diagonal over each effect's levels."""
        traces = np.empty(len(self))
        traces[self.random] = sums
        traces[~self.random] = self.dense.traces(corner) if len(self.dense) else ()
        return traces


@dataclass(frozen=True)
class GroupedCoordinates:
    """``phi`` is the dense one, followed by the levels' own coefficients."""

    dense: Coordinates
    penalties: GroupedPenalties
    index: Ints  # (K, L): the levels' places in ``theta``
    shares: Floats  # (K, L): the mean square change of the predictors that each level makes

    @cached_property
    def ordinary(self) -> Ints:
        """The other places in ``theta``."""
        return np.setdiff1d(np.arange(self.penalties.size), self.index)

    @cached_property
    def metric(self) -> Any:
        return Arrow.diagonal(self.dense.metric, self.shares + 1e-8)

    @cached_property
    def to_theta(self) -> Any:
        stacked = sparse.block_diag([self.dense.to_theta, sparse.eye_array(self.index.size)], "csr")
        return sparse.csr_array(stacked)[np.argsort(np.r_[self.ordinary, self.index.ravel()])]

    @cached_property
    def theta_to_gamma(self) -> Floats:
        whole = np.zeros((len(self.dense.theta_to_gamma), self.penalties.size))
        whole[:, self.ordinary] = self.dense.theta_to_gamma
        return whole

    def split(self, phi: Floats) -> tuple[Floats, Floats]:
        return split(phi, self.dense.penalties.size, len(self.index))


@dataclass(frozen=True)
class Factored:
    """An `Arrow` that is ready to be solved."""

    levels: Eliminated
    factor: Floats  # of the Schur complement

    @classmethod
    def of(cls, matrix: Any, firm: bool = True) -> Any:
        """Unless ``firm``, None if it is not positive definite."""
        if (levels := matrix.eliminated()) is None:
            if firm:
                raise np.linalg.LinAlgError("The information matrix is not finite.")
            return None
        factor = (algebra.firm_cholesky if firm else algebra.cholesky)(levels.schur)
        return None if factor is None else cls(levels, factor)

    @cached_property
    def corner(self) -> Floats:
        """Of the inverse, V."""
        return algebra.inverse(self.factor)

    def solve(self, right: Floats) -> Floats:
        return self.levels.solve(self.corner, right)

    def squared(self, penalty: Arrow) -> tuple[Floats, Floats]:
        """The corner of V S V, and the levels' entries on its diagonal."""
        local, pull, precision = (
            self.levels.local,
            self.levels.pull,
            penalty.blocks[:, :, 0].diagonal(),
        )
        inner = penalty.corner + np.tensordot(precision, pull @ pull.swapaxes(1, 2), 1)
        corner = self.corner @ inner @ self.corner
        crossed = np.einsum("jkl,kpl->jpl", local * precision[:, None], self.corner @ pull)
        levels = np.einsum("jkl,k->jl", local**2, precision)
        return corner, levels + np.einsum("kpl,kpl->kl", pull, 2 * crossed + corner @ pull)


class GroupedClimber(Climber):
    """Updates of low rank would fill the matrix in, so H is measured again when steps are slow."""

    def __init__(
        self, likelihood: Likelihood, start: Point, most_steps: int, tick: Callable[[], object]
    ) -> None:
        super().__init__(likelihood, start, most_steps, tick)
        self.observed: Any = None  # H, as last measured
        self._newton: Any = None

    def measure_information(self) -> Floats:
        self.observed, self._measured_at = (
            self.likelihood.information(self.point.phi),
            self.point.phi,
        )
        if not np.isfinite(self.observed.sum()):
            self.observed = self.point.outer
        self._newton = self._steadied()
        return self._newton

    def recent_information(self, penalty: Floats) -> Floats:
        """As `steadied`: the corner is clipped once the levels have been solved for."""
        stale = self._newton is None or self._moved() > _NEAR**2
        own: Any = self.measure_information() if stale else self._steadied()
        prior: Any = penalty
        schur = (own + Arrow(0 * prior.corner, prior.border, prior.blocks)).eliminated().schur
        added = clipped(schur, self._metric.corner) - schur  # type: ignore[attr-defined]
        return own + Arrow(added, prior.border, 0 * prior.blocks)

    def _steadied(self) -> Any:
        own: Any = self.observed
        values, vectors = np.linalg.eigh(own.blocks.T)
        scores = np.einsum(
            "lij,il->lj", vectors, split(self.point.score, len(own.corner), len(own.blocks))[1]
        )
        values = np.maximum(values, least_curvature(scores, self._unit))
        return Arrow(own.corner, own.border, np.einsum("lij,lj,lkj->ikl", vectors, values, vectors))

    def criterion(self, name: str, information: Floats | None = None) -> Any:
        return GroupedCriterion(name, self.likelihood, self.point, information)

    def sp_ranges(self) -> Floats:
        penalties: Any = self.likelihood.coordinates.penalties
        outer: Any = self.point.outer
        ranges = np.empty((3, len(penalties)))
        ranges[:, ~penalties.random] = sp_ranges(penalties.dense, outer.corner, self._unit)
        by_effect = [
            np.sort(1 / (own + 1e-6 * own.mean() + 1e-300)) for own in outer.blocks.diagonal().T
        ]
        ranges[:, penalties.random] = np.transpose([sp_range(own) for own in by_effect])
        return ranges

    def _moved(self) -> float:
        change = self.point.phi - self._measured_at
        return float(change @ self._metric @ change)

    def _factor(self, matrix: Floats) -> Any:
        return Factored.of(matrix)

    def _solve(self, factor: Any, right: Floats) -> Floats:
        return factor.solve(right)

    def _model(self, penalty: Floats) -> tuple[Floats, Floats]:
        prior = penalty + 1e-10 * self._unit * self._metric
        if self._newton is not None and (factor := Factored.of(self._newton + prior, firm=False)):
            return self._newton + prior, factor
        return self.point.outer + prior, Factored.of(self.point.outer + prior)

    def _learn(self, trial: Point, step: Floats, penalty: Floats, moved: bool) -> None:
        pass

    def _worth_measuring(self, sizes: list[float], size: float, tolerance: float) -> bool:
        return (
            bool(sizes) and size > _SLOW * sizes[-1] and (self._newton is None or self._moved() > 0)
        )


class GroupedCriterion:
    """As `Criterion`, for ``"ubre"`` or ``"reml"``."""

    def __init__(
        self, name: str, likelihood: Any, point: Point, information: Floats | None = None
    ) -> None:
        self._name, self._point, self._coordinates = name, point, likelihood.coordinates
        self._penalties: GroupedPenalties = likelihood.coordinates.penalties
        self._information: Any = ridge(likelihood) + (
            point.outer if information is None else information
        )

    def __call__(self, sp: Floats) -> tuple[float, Floats]:
        point, penalties, penalty = self._point, self._penalties, self._penalties.total(sp)
        if (whole := Factored.of(self._information + penalty, firm=False)) is None:
            return _OUT_OF_REACH, -penalties.random.astype(float)
        step = whole.solve(point.score - penalty @ point.phi)
        value, fitted = step @ (self._information @ step - 2 * point.score), point.phi + step
        if self._name == "ubre":
            edf, falls = self._edf(whole, penalty)
            weights = self._products(whole.solve(penalty @ fitted), fitted) - falls
            return float(value + 2 * edf), 2 * sp[: len(penalties)] * weights

        own, precision = slice(penalties.free, None), penalties.parted(sp)[1]
        corner, volume = (
            whole.corner.copy(),
            algebra.log_determinant(whole.factor) + whole.levels.volume,
        )
        if len(penalties.dense):
            prior = penalties.dense.prior_factor(penalty.corner)
            corner[own, own] -= algebra.inverse(prior)
            volume -= algebra.log_determinant(prior)
        volume -= penalties.levels * np.log(precision).sum()
        sums = whole.levels.variances(whole.corner).sum(axis=1) - penalties.levels / precision
        weights = self._products(fitted, fitted) + penalties.traces(corner, sums)
        return float(value + fitted @ penalty @ fitted + volume), sp[: len(penalties)] * weights

    def edf(self, sp: Floats) -> tuple[float, Floats]:
        penalty = self._penalties.total(sp)
        edf, falls = self._edf(Factored.of(self._information + penalty), penalty)
        return edf, sp[: len(self._penalties)] * falls

    def _edf(self, whole: Factored, penalty: Arrow) -> tuple[float, Floats]:
        """The trace of I - V S, and that of each penalty times V - V S V."""
        variances, (corner, levels) = whole.levels.variances(whole.corner), whole.squared(penalty)
        edf = (
            len(corner)
            - np.vdot(whole.corner, penalty.corner)
            + (1 - variances * penalty.blocks.diagonal().T).sum()
        )
        return float(edf), self._penalties.traces(
            whole.corner - corner, (variances - levels).sum(axis=1)
        )

    def _products(self, left: Floats, right: Floats) -> Floats:
        (head, levels), (other_head, others) = (
            self._coordinates.split(left),
            self._coordinates.split(right),
        )
        return self._penalties.traces(np.outer(head, other_head), (levels * others).sum(axis=1))
