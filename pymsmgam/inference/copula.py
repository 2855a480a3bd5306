"""A distribution that is close to a skewed posterior, and easy to draw from.

Normal deviates are correlated, and each is then bent into one coordinate's own shape: a Gaussian
copula. A log rate with few events has nearly the shape of the log of a gamma variate. The order
matters. Such a rate moves the others in proportion to itself and not to its logarithm, so far out
in its long lower tail they hardly move at all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import interpolate, special

from pymsmgam._types import Bools, Floats
from pymsmgam.inference import algebra

_DEVIATES = np.linspace(-8, 8, 41)  # at which each coordinate is tabulated
_PROBES = np.array([-3.6, -2.4, -1.4, -0.6, 0, 0.6, 1.4, 2.4, 3.4])
_FINE = np.linspace(-40, 40, 1601)
_LEAST_SHAPE, _LEAST_DECAY, _LOWEST = 0.5, 0.6, -40.0


@dataclass(frozen=True)
class Copula:
    to_theta: Floats  # from the coordinates
    mixing: Floats  # a root of the correlations
    table: Floats  # (deviates, coordinates)

    @classmethod
    def about(cls, mode: Floats, cov: Floats, rows: Floats, log_rates: Bools) -> "Copula":
        """With a mode's own curvature. The coordinates are ``rows @ theta``."""
        cov = rows @ cov @ rows.T
        sd, z = np.sqrt(cov.diagonal()), _DEVIATES[:, None]
        shape = np.clip(1 / sd**2, _LEAST_SHAPE, 1e6)
        tails = special.ndtr(-np.abs(z))
        gamma = np.where(
            z < 0, special.gammaincinv(shape, tails), special.gammainccinv(shape, tails)
        )
        bent = np.where(log_rates, np.log(gamma / shape) * np.sqrt(shape), z)
        mixing = algebra.firm_cholesky(cov / np.outer(sd, sd))
        return cls(np.linalg.inv(rows).astype(float), mixing, rows @ mode + sd * bent)

    @cached_property
    def _cubics(self) -> Floats:
        return interpolate.PchipInterpolator(_DEVIATES, self.table).c

    def _bent(self, deviates: Floats) -> tuple[Floats, Floats, Floats]:
        """Each coordinate with two derivatives. Beyond the table it goes on in a straight line."""
        inside = np.clip(deviates, _DEVIATES[0], _DEVIATES[-1])
        cell = np.minimum(np.searchsorted(_DEVIATES, inside, side="right"), len(_DEVIATES) - 1) - 1
        (a, b, c, d), x = (
            self._cubics[:, cell, np.arange(self.table.shape[1])],
            inside - _DEVIATES[cell],
        )
        slope = np.maximum((3 * a * x + 2 * b) * x + c, 1e-300)
        value = ((a * x + b) * x + c) * x + d + slope * (deviates - inside)
        return value, slope, (6 * a * x + 2 * b) * (deviates == inside)

    def theta(self, normals: Floats) -> tuple[Floats, Floats]:
        """For independent normals in the last axis: the coefficients, and the log Jacobian."""
        value, slope, _ = self._bent(normals @ self.mixing.T)
        return value @ self.to_theta.T, np.log(slope).sum(axis=-1)

    def gradient(self, normals: Floats, in_theta: Floats) -> Floats:
        """That of a log density with the Jacobian, from that of the log density in ``theta``."""
        _, slope, bend = self._bent(self.mixing @ normals)
        return (in_theta @ self.to_theta * slope + bend / slope) @ self.mixing

    def reshaped(self, log_density: Callable[[Floats], float], j: int) -> tuple["Copula", float]:
        """With one coordinate's shape taken from a density, along the line on which the rest
        follow.

        Also gives how far that moved its 95% limits, in deviates.
        """
        thetas, jacobians = self.theta(_PROBES[:, None] * self.mixing[j])
        logs = np.array([log_density(theta) for theta in thetas]) + jacobians
        logs = np.maximum(logs - logs.max(), _LOWEST)
        if not np.isfinite(logs).all():
            return self, 0.0
        inside = np.clip(_FINE, _PROBES[0], _PROBES[-1])
        curve = (
            interpolate.pchip_interpolate(_PROBES, logs + _PROBES**2 / 2, inside) - inside**2 / 2
        )
        slopes = np.diff(logs) / np.diff(_PROBES)
        decay = np.maximum(np.where(_FINE < 0, slopes[0], -slopes[-1]), _LEAST_DECAY)
        curve -= decay * np.abs(_FINE - inside)
        # The mass below and above each midpoint gives the normal deviate that belongs there.
        below = np.logaddexp.accumulate(curve)[:-1]
        above = np.logaddexp.accumulate(curve[::-1])[::-1][1:]
        smaller = np.minimum(below, above) - special.logsumexp(curve)
        deviates = special.ndtri_exp(smaller) * np.where(below < above, 1, -1)
        old = np.interp(_DEVIATES, deviates, (_FINE[1:] + _FINE[:-1]) / 2)
        table = self.table.copy()
        table[:, j] = self._bent(old[:, None].repeat(table.shape[1], axis=1))[0][:, j]
        moved = np.abs(old - _DEVIATES)[np.abs(_DEVIATES) <= 2].max()
        return replace(self, table=table), float(moved)
