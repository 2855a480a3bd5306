"""Coordinates and penalties for random effects of many levels, whose curvature is an `Arrow`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymsmgam._types import Bools, Floats, Ints
from pymsmgam.inference import algebra
from pymsmgam.inference.arrow import Arrow, ArrowFactor, split
from pymsmgam.inference.coordinates import Coordinates, Penalties
from pymsmgam.inference.curvature import sp_range


@dataclass(frozen=True)
class BlockPenalties:
    """The dense penalties, and an identity for each effect, in the design's order."""

    dense: Penalties
    random: Bools  # for each penalty
    trended: Bools  # for each penalised smooth: it is one of the dense ones
    copies: Floats  # of each level

    def __len__(self) -> int:
        return len(self.random)

    @property
    def size(self) -> int:
        return self.dense.size + len(self.copies) * int(self.random.sum())

    @property
    def free(self) -> int:
        return self.dense.free

    @property
    def trends(self) -> tuple[Floats, ...]:
        trends = iter(self.dense.trends)
        return tuple(
            next(trends) if dense else np.zeros((self.free,) * 2) for dense in self.trended
        )

    def parted(self, sp: Floats) -> tuple[Floats, Floats]:
        """The dense penalties' multipliers, and the effects' precisions."""
        return sp[np.r_[~self.random, self.trended][: len(sp)]], sp[: len(self)][self.random]

    def total(self, sp: Floats) -> Any:
        dense, precisions = self.parted(sp)
        return Arrow.diagonal(
            self.dense.total(dense), precisions[:, None].repeat(len(self.copies), 1)
        )

    def traces(self, matrix: Arrow) -> Floats:
        traces = np.empty(len(self))
        traces[self.random] = matrix.levels.sum(axis=1)
        traces[~self.random] = self.dense.traces(matrix.corner) if len(self.dense) else ()
        return traces

    def factor(self, matrix: Arrow) -> ArrowFactor:
        if (levels := matrix.eliminated()) is None:
            raise np.linalg.LinAlgError("The information matrix is not finite.")
        return ArrowFactor(levels, algebra.firm_cholesky(levels.schur), self.copies)

    def positive_factor(self, matrix: Arrow) -> ArrowFactor | None:
        if (levels := matrix.eliminated()) is None or (
            lower := algebra.cholesky(levels.schur)
        ) is None:
            return None
        return ArrowFactor(levels, lower, self.copies)

    def outer(self, left: Floats, right: Floats) -> Arrow:
        size, products = self.dense.size, (left * right)[self.dense.size :]
        return Arrow.diagonal(
            np.outer(left[:size], right[:size]), products.reshape(-1, len(self.copies))
        )

    def prior(self, total: Arrow) -> tuple[float, Arrow]:
        log_determinant, corner = self.dense.prior(total.corner)
        log_determinant += (np.log(total.levels) @ self.copies).sum()
        return log_determinant, Arrow.diagonal(corner, self.copies / total.levels)

    def ranges(self, outer: Arrow, unit: float) -> Floats:
        ranges = np.empty((3, len(self)))
        ranges[:, ~self.random] = self.dense.ranges(outer.corner, unit)
        stiffness = [np.sort(1 / (row + 1e-6 * row.mean() + 1e-300)) for row in outer.levels]
        ranges[:, self.random] = np.transpose(list(map(sp_range, stiffness)))
        return ranges


@dataclass(frozen=True)
class BlockCoordinates:
    """``phi`` is the dense one, followed by the levels' coefficients.

    In a resample, the c copies of a level are one coordinate: its effect times the root of c.
    """

    dense: Coordinates
    random: Bools  # for each penalised smooth
    counts: Ints  # of its penalties
    index: Ints  # (K, L): the levels' places in ``theta``
    shares: Floats  # (K, L): the mean square change of the predictors that each level makes
    copies: Floats  # (L,)

    @cached_property
    def penalties(self) -> BlockPenalties:
        return BlockPenalties(
            self.dense.penalties, self.random.repeat(self.counts), ~self.random, self.copies
        )

    @cached_property
    def ordinary(self) -> Ints:
        """The other places in ``theta``."""
        return np.setdiff1d(
            np.arange(self.dense.theta_to_gamma.shape[1] + self.index.size), self.index
        )

    @cached_property
    def order(self) -> Ints:
        """Puts the ordinary coefficients and the levels in the order of ``theta``."""
        return np.argsort(np.r_[self.ordinary, self.index.ravel()])

    @cached_property
    def scale(self) -> Floats:
        """From a level's coordinate to its effect."""
        return np.maximum(self.copies, 1) ** -0.5

    @cached_property
    def metric(self) -> Arrow:
        return Arrow.diagonal(self.dense.metric, self.shares + 1e-8)

    @cached_property
    def to_theta(self) -> Any:
        levels = sparse.diags_array(np.tile(self.scale, len(self.index)))
        return sparse.csr_array(sparse.block_diag([self.dense.to_theta, levels], "csr"))[self.order]

    @cached_property
    def theta_to_gamma(self) -> Floats:
        return np.pad(self.dense.theta_to_gamma, ((0, 0), (0, self.index.size)))[:, self.order]

    def phi_of(self, theta: Floats) -> Floats:
        levels = theta[self.index] * np.sqrt(self.copies)
        return np.r_[self.dense.phi_of(theta[self.ordinary]), levels.ravel()]

    def split(self, phi: Floats) -> tuple[Floats, Floats]:
        return split(phi, len(self.ordinary), len(self.index))
