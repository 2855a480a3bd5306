"""The profile likelihood of each standard deviation, and the tests of zero."""

from collections.abc import Mapping
from typing import cast

import numpy as np
from scipy import interpolate

from pymsmgam._types import Floats
from pymsmgam.components.subjects.likelihood import Mixture
from pymsmgam.inference.budget import Stage
from pymsmgam.inference.driver import highest
from pymsmgam.likelihood.panel import PanelLikelihood
from pymsmgam.likelihood.protocol import ModelEstimate
from pymsmgam.record.contents import SD_ROOTS, Record

_ROUGH = 1e-4  # tolerance of a refit, in squared standard errors
_MOST_TRIES = 4


class Profiler:
    """Refits with some parameters held, under the fit's own smoothing parameters."""

    def __init__(self, record: Record, fitted: ModelEstimate) -> None:
        self._record, self._fitted = record, fitted
        fitted.budget.stage = Stage.LIMITS

    def statistic(self, held: Mapping[int, float], theta: Floats | None = None) -> float:
        """Twice the fall in the penalised log-likelihood; NaN if the refit fails."""
        fitted = self._fitted
        if not fitted.converged:
            return np.nan

        def holding(mixture: PanelLikelihood) -> PanelLikelihood:
            return cast(Mixture, mixture).holding(held)

        # The mixture may lie inside another likelihood, as it does under late entry.
        likelihood = fitted.likelihood.changed(lambda whole: whole.changed(holding))
        phi = fitted.point.phi if theta is None else likelihood.coordinates.phi_of(theta)
        fall = fitted.maxima[0].penalised - highest(fitted, likelihood, phi, _ROUGH)
        return float(np.maximum(2 * fall, 0))

    def deviations(self, place: int, coefficient: int, unit: float, at_zero: float) -> Floats:
        """The standard deviation at each of `SD_ROOTS`, from refits near its 95% limits.

        The signed root of the statistic is interpolated in the variance, in which it is smooth at
        zero.
        """
        theta, root = self._record.theta, self._record.posterior.root
        sd, se = abs(theta[coefficient]), float(np.linalg.norm(root[coefficient]))
        slope = root @ root[coefficient] / se**2 * np.sign(theta[coefficient])

        def signed(value: float) -> float:
            """Where the refit fails, the normal approximation stands in."""
            start = theta + slope * (value - sd) * (sd > 2 * se)
            statistic = self.statistic({place: value / unit}, start)
            if np.isnan(statistic):
                return (value - sd) / se
            return np.sign(value - sd) * np.sqrt(statistic)

        at_zero = (sd / se) ** 2 if np.isnan(at_zero) else at_zero
        known = {0.0: sd} | {-np.sqrt(at_zero) if at_zero > 1e-6 else 0.0: 0.0}
        if sd > 2.5 * se:
            known[signed(sd - 1.9 * se)] = sd - 1.9 * se
        step = min(2.1 * se, unit)
        for _ in range(_MOST_TRIES):
            known[reached := signed(sd + step)] = sd + step
            if 1.7 < reached < 2.6:
                break
            step *= np.clip(2 / max(reached, 1e-3), 0.2, 4) ** 0.7
        roots = np.array(sorted(filter(np.isfinite, known)))
        values = np.maximum.accumulate([known[x] for x in roots])
        if len(roots) < 2 or roots[-1] < 0.5:
            return np.where(SD_ROOTS > 0, np.inf, 0)
        inside = np.sqrt(
            interpolate.pchip_interpolate(
                roots, values**2, np.clip(SD_ROOTS, roots[0], roots[-1])
            ).clip(0)
        )
        return inside + np.maximum(SD_ROOTS - roots[-1], 0) * (values[-1] - sd) / roots[-1]
