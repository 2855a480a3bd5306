"""The coordinates that estimation works in, and the penalties in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pymsmgam._types import Floats, Ints
from pymsmgam.inference import algebra
from pymsmgam.inference.algebra import firm_cholesky, qr_triangle
from pymsmgam.inference.curvature import Cholesky, Factor, sp_range

_COLLINEAR = 1e-9


class CollinearError(Exception):
    """Some unpenalised columns are redundant. ``involved`` lists their coefficients."""

    def __init__(self, involved: Ints) -> None:
        self.involved = involved


@dataclass(frozen=True)
class Penalised:
    """The penalties of one smooth, in ``theta``."""

    span: slice
    matrices: tuple[Floats, ...]
    ranks: tuple[int, ...]

    @cached_property
    def split(self) -> tuple[Floats, Floats]:
        """Bases of the directions that no penalty touches, and of the others."""
        values, vectors = linalg.eigh(sum(m / np.linalg.norm(m) for m in self.matrices))
        rank = self.ranks[0] if len(self.ranks) == 1 else int((values > values[-1] * 1e-13).sum())
        free = len(values) - min(rank, int((values > 0).sum()))
        return vectors[:, :free], vectors[:, free:]

    def roots(self) -> list[Floats]:
        """For each penalty S, a matrix B of full rank with S = B'B."""
        roots = []
        for matrix, rank in zip(self.matrices, self.ranks, strict=True):
            values, vectors = linalg.eigh(matrix)
            kept = (np.arange(len(values)) >= len(values) - rank) & (values > 0)
            roots.append((vectors[:, kept] * np.sqrt(values[kept])).T)
        return roots


@dataclass(frozen=True)
class Penalties:
    """Penalty matrices in ``phi``. They are exactly zero on its first ``free`` coordinates.

    On those lie the ``trends``: for each smooth, the mean square of its unpenalised part. Their
    multipliers may follow the smoothing parameters in ``sp``, and are otherwise zero.
    """

    size: int
    free: int
    blocks: tuple[tuple[slice, Floats, int], ...]  # range, matrix and rank
    trends: tuple[Floats, ...] = ()
    identities: tuple[int, ...] = ()  # the blocks that penalise each coefficient alike

    def __len__(self) -> int:
        return len(self.blocks)

    @cached_property
    def _entries(self) -> tuple[Ints, Floats, Ints]:
        cells = np.arange(self.size**2).reshape(self.size, self.size)
        where = np.concatenate([cells[span, span].ravel() for span, _, _ in self.blocks])
        values = np.concatenate([matrix.ravel() for _, matrix, _ in self.blocks])
        return where, values, np.repeat(np.arange(len(self)), [m.size for _, m, _ in self.blocks])

    def total(self, sp: Floats) -> Floats:
        if not self.blocks:
            return np.zeros((self.size, self.size))
        where, values, owner = self._entries
        flat = np.bincount(where, values * sp[owner], self.size**2)
        total = np.asarray(flat, dtype=float).reshape(self.size, self.size)
        for j in np.flatnonzero(sp[len(self) :]):
            total[: self.free, : self.free] += sp[len(self) + j] * self.trends[j]
        return total

    def prior_factor(self, total: Floats) -> Floats:
        """The Cholesky factor of a total penalty, on the penalised coordinates."""
        penalised = total[self.free :, self.free :]
        # A smoothing parameter fixed at zero leaves a gap, which adds only a constant to log |S|.
        return firm_cholesky(penalised + np.diag(penalised.diagonal() == 0))

    def traces(self, matrix: Floats) -> Floats:
        """The trace of each penalty times a matrix."""
        where, values, owner = self._entries
        return np.asarray(np.bincount(owner, values * matrix.ravel()[where]), dtype=float)

    def factor(self, matrix: Floats) -> Factor:
        return Cholesky(firm_cholesky(matrix))

    def positive_factor(self, matrix: Floats) -> Factor | None:
        """None unless the matrix is positive definite."""
        return None if (lower := algebra.cholesky(matrix)) is None else Cholesky(lower)

    def outer(self, left: Floats, right: Floats) -> Floats:
        return np.outer(left, right)

    def prior(self, total: Floats) -> tuple[float, Floats]:
        """The log determinant and the inverse of a total penalty, on the penalised coordinates."""
        inverse = np.zeros_like(total)
        if self.free == self.size:
            return 0.0, inverse
        lower = self.prior_factor(total)
        inverse[self.free :, self.free :] = algebra.inverse(lower)
        return algebra.log_determinant(lower), inverse

    def ranges(self, outer: Floats, unit: float) -> Floats:
        """The lowest, starting and highest log sp, set by edf so that units play no part."""
        ranges = []
        for span, matrix, rank in self.blocks:
            information = outer[span, span]
            floor = 1e-6 * max(information.diagonal().mean(), unit) * np.eye(len(matrix))
            ranges.append(sp_range(linalg.eigvalsh(matrix, information + floor)[-rank:]))
        return np.reshape(ranges, (-1, 3)).T


@dataclass(frozen=True)
class Relabelling:
    """An exchange of hidden states that leaves the likelihood as it was."""

    states: Ints  # the old place of each state
    source: Ints  # the coefficient that each takes its value from, or -1 for zero
    minus: Ints  # and the one that is taken off it, where a reference state changes
    order: Ints  # the states, as their outcomes are to rise

    def rank(self, centres: Floats) -> tuple[float, ...]:
        """From the states' centres before it. The labelling that ranks lowest is the one kept."""
        return tuple(centres[self.states[self.order]])

    def applied(self, theta: Floats) -> Floats:
        padded = np.append(theta, 0)
        return padded[self.source] - padded[self.minus]


@dataclass(frozen=True)
class Coordinates:
    """The maps between ``theta``, ``gamma`` and ``phi``."""

    theta_to_gamma: Floats
    smooths: tuple[Penalised, ...]
    relabellings: tuple[Relabelling, ...] = ()

    @cached_property
    def _solved(self) -> tuple[Floats, Penalties]:
        """Raises `CollinearError` where the observations cannot tell some columns apart."""
        return _coordinates(self.theta_to_gamma, self.smooths)

    @property
    def to_theta(self) -> Floats:
        """The map from ``phi``."""
        return self._solved[0]

    @property
    def penalties(self) -> Penalties:
        return self._solved[1]

    @cached_property
    def to_gamma(self) -> Floats:
        return self.theta_to_gamma @ self.to_theta

    @cached_property
    def metric(self) -> Floats:
        """``d @ metric @ d`` is the mean square change of the predictors: it has no units."""
        return self.to_gamma.T @ self.to_gamma + 1e-8 * np.eye(self.penalties.size)

    def phi_of(self, theta: Floats) -> Floats:
        scale = np.abs(self.to_theta).max(axis=1)
        return np.linalg.solve(self.to_theta / scale[:, None], theta / scale)

    def nearest(self, gamma: Floats) -> Floats:
        """The ``phi`` that comes closest to some predictors, by unpenalised terms if they can."""
        # The unpenalised directions are orthonormal, and orthogonal to the others.
        phi, free = np.zeros(self.penalties.size), self.penalties.free
        phi[:free] = gamma @ self.to_gamma[:, :free]
        left = gamma - self.to_gamma @ phi
        if left @ left > 1:  # no intercept: the level has to come from penalised columns
            phi[:] = np.linalg.solve(self.metric + 1e-3 * np.eye(len(phi)), gamma @ self.to_gamma)
        return phi

    def expressible(self, changes: list[Floats]) -> list[Floats]:
        """Changes of the first entries of ``gamma``, as changes of the unpenalised ``phi``."""
        free = np.arange(self.penalties.size) < self.penalties.free
        return [change @ self.to_gamma[: len(change)] * free for change in changes]


def _coordinates(to_gamma: Floats, smooths: Sequence[Penalised]) -> tuple[Floats, Penalties]:
    """The map from ``phi`` to ``theta``, and the penalties in ``phi``.

    Unpenalised directions are made orthonormal, and are projected out of the penalised ones,
    which leaves the penalties as they were. A huge smoothing parameter then cannot leak into
    the unpenalised directions by rounding.
    """
    size = to_gamma.shape[1]
    identity, plain = np.eye(size), np.ones(size, dtype=bool)
    free, bound = [], [np.empty((size, 0))]
    for smooth in smooths:
        plain[smooth.span] = False
        null, rest = smooth.split
        free.append(identity[:, smooth.span] @ null)
        bound.append(identity[:, smooth.span] @ rest)
    unpenalised = _whitened(to_gamma, np.hstack([identity[:, plain], *free]))
    raw = np.hstack(bound)
    penalised = raw - unpenalised @ ((to_gamma @ unpenalised).T @ (to_gamma @ raw))
    scale = np.maximum(
        np.linalg.norm(to_gamma @ penalised, axis=0), 1e-4 * np.linalg.norm(to_gamma @ raw, axis=0)
    )
    scale[scale < 1e-10 * scale.max(initial=0)] = 1
    scale[scale == 0] = 1
    blocks: list[tuple[slice, Floats, int]] = []
    identities, start = [], 0
    for smooth, directions in zip(smooths, bound[1:], strict=True):
        columns = slice(start, start + directions.shape[1])
        span = slice(columns.start + unpenalised.shape[1], columns.stop + unpenalised.shape[1])
        if len(smooth.matrices) == 1 and np.allclose(
            smooth.matrices[0], np.eye(len(smooth.matrices[0]))
        ):
            identities.append(len(blocks))
        for root in smooth.roots():
            moved = root @ (directions[smooth.span] / scale[columns])
            blocks.append((span, moved.T @ moved, min(moved.shape)))
        start = columns.stop
    to_theta = np.hstack([unpenalised, penalised / scale])
    trends = [to_gamma @ null @ (null.T @ unpenalised) for null in free]
    penalties = Penalties(
        size, unpenalised.shape[1], tuple(blocks), tuple(t.T @ t for t in trends), tuple(identities)
    )
    return to_theta, penalties


def _whitened(to_gamma: Floats, directions: Floats) -> Floats:
    if directions.shape[1] == 0:
        return directions
    columns = to_gamma @ directions
    scale = np.linalg.norm(columns, axis=0)
    scale[scale == 0] = 1
    _, singular, rotation = np.linalg.svd(columns / scale)
    singular = np.pad(singular, (0, len(rotation) - len(singular)))
    if singular[-1] < _COLLINEAR:
        used = np.abs(rotation[singular < _COLLINEAR]).max(axis=0) > 1e-6
        raise CollinearError(np.flatnonzero(np.abs(directions[:, used]).max(axis=1) > 1e-8))
    triangle = qr_triangle(columns / scale)
    return (directions / scale) @ np.linalg.inv(triangle) * np.sign(np.diag(triangle))
