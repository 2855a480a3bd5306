"""Limits without simulation, for hazard ratios whose logarithms are linear.

Whether one is linear in the coefficients depends on the model and on whom it is for: a sum of two
rates is not, nor is a mean over a frailty, while a ratio of two means over a population may be. So
it is tested. One step along each coefficient gives the slopes, and these must predict the draws.
"""

from dataclasses import dataclass

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.inference.posterior import Bootstrap
from pymsmgam.prediction.contrasts import wald_p
from pymsmgam.record.contents import Record

_TESTED = 20  # draws
_EXACT = 1e-7  # on the log scale


@dataclass(frozen=True)
class ClosedForm:
    record: Record
    steps: Floats  # along each coefficient

    @classmethod
    def of(cls, record: Record) -> "ClosedForm | None":
        """A bootstrap's limits are its own percentiles, which no seed changes."""
        posterior = record.posterior
        if isinstance(posterior, Bootstrap) or posterior.levels.index.size:
            return None
        spread = np.linalg.norm(posterior.root, axis=1)
        return cls(record, np.where(spread > 0, spread, 1))

    @property
    def probes(self) -> Floats:
        return self.record.theta[:, None] + np.diag(self.steps)

    def limits(self, values: Floats, coefficients: Floats, drawn: Floats, level: float) -> Floats:
        """The ``drawn`` limits, standard errors and p-values (4, ...), replaced wherever the closed
        form holds.

        The last axes of ``values`` and ``coefficients`` have the estimate, the draws and the
        probes.
        """
        record, size = self.record, len(self.steps)
        tested = slice(1, min(1 + _TESTED, values.shape[-1] - size))
        values = values.reshape(-1, values.shape[-1])
        with np.errstate(all="ignore"):
            centre = np.log(values[:, :1])
            slopes = (np.log(values[:, -size:]) - centre) / self.steps
            expected = centre + slopes @ (coefficients[:, tested] - coefficients[:, :1])
            linear = (np.abs(np.log(values[:, tested]) - expected) < _EXACT).all(axis=1)
            # Draws keep an effect that is not identified to plausible values; its covariance does
            # not.
            linear &= (np.abs(slopes * self.steps)[:, record.unidentified] < _EXACT).all(axis=1)
        linear[linear] &= ~record.posterior.skewed(slopes[linear], slice(None))
        found = record.linear(slopes[linear], slice(None), level)
        half = found["upper"] - found["estimate"]
        limits = drawn.reshape(4, -1).copy()
        with np.errstate(all="ignore"):
            limits[:2, linear] = values[linear, 0] * np.exp([-half, half])
        limits[2:, linear] = found["se"], wald_p(centre[linear, 0], found["se"], found.get("df"))
        return limits.reshape(drawn.shape)
