"""Profile-likelihood limits of single coefficients (Venzon and Moolgavkar, 1988, JRSS C 37:87)."""

from dataclasses import replace

import numpy as np
from scipy import special

from pymsmgam._types import Floats, Ints
from pymsmgam.design.typical import typical_rows
from pymsmgam.errors import ConvergenceWarning, ModelError, warn
from pymsmgam.inference.priors import NormalPriors, Statement, without_prior
from pymsmgam.likelihood.with_prior import WithPrior
from pymsmgam.prediction.context import Context

_ENDLESS = 40.0  # a change in a log rate that the data do not reject is a limit at infinity
_STIFF = 300  # times narrower than a step, for the prior that holds a coefficient in place
_CLOSE, _MOST_REFITS = 0.003, 30


def profile_limits(context: Context, coefficients: Ints, level: float) -> Floats:
    """Of shape (coefficients, 2), under the fit's own smoothing parameters and priors."""
    record, design = context.record, context.record.design
    if record.settings.cluster is not None or record.search.stated:
        raise ModelError(
            "A profile likelihood needs estimates from independent subjects. With cluster= or "
            "strata=, use the sandwich's limits or the bootstrap."
        )
    likelihood, point = context.at_optimum()
    penalty = likelihood.coordinates.penalties.total(record.all_sp)
    top = point.loglik - point.phi @ (penalty @ point.phi) / 2
    refit = replace(record.settings.refit(record.theta, record.all_sp), criterion="reml")
    wanted, limits = special.ndtri((1 + level) / 2), np.empty((len(coefficients), 2))

    def root_at(k: int, value: float, step: float, start: Floats) -> tuple[float, Floats]:
        """The root of the likelihood-ratio statistic with one coefficient held, and that refit."""
        held = NormalPriors((Statement(np.eye(1, design.size, k)[0], value, step / _STIFF),))
        start = np.where(np.arange(design.size) == k, value, start)
        found = replace(refit, theta=start).attempt(
            lambda: WithPrior.of(likelihood, held, design.size)
        )
        if isinstance(found, str):
            return np.nan, start
        phi = found.point.phi
        height = without_prior(found.likelihood, found.point) - phi @ (penalty @ phi) / 2
        return float(np.sqrt(2 * max(float(top - height), 0))), found.theta

    for row, k in zip(limits, coefficients.tolist(), strict=True):
        unit, se = _unit(context, k), float(np.sqrt(record.posterior.variances[k]))
        for side, sign in enumerate((-1, 1)):
            # Distances from the estimate that lie within the limit and beyond it, with their roots.
            near, far, start = (0.0, 0.0), None, record.theta
            distance, row[side] = min(wanted * se, 4 * unit), np.nan
            for _ in range(_MOST_REFITS):
                value = record.theta[k] + sign * distance
                root, theta = root_at(k, value, min(se, unit), start)
                if abs(root - wanted) < _CLOSE:
                    row[side] = value
                    break
                if root < wanted:
                    near, start = (distance, root), theta
                else:
                    far = distance, root if np.isfinite(root) else 2 * wanted
                if far is None and distance > _ENDLESS * unit:
                    row[side] = sign * np.inf
                    break
                if far is None:
                    distance *= min(wanted / max(root, 1e-9), 2)
                else:
                    share = np.clip((wanted - near[1]) / (far[1] - near[1]), 0.1, 0.97)
                    distance = near[0] + share * (far[0] - near[0])
    if (lost := np.isnan(limits).any(axis=1)).any():
        names = ", ".join(design.names[k] for k in coefficients[lost])
        warn(
            f"A profile limit of {names} is missing, as refits near it failed.", ConvergenceWarning
        )
    return limits


def _unit(context: Context, coefficient: int) -> float:
    """The change in a coefficient that moves its predictor by about one."""
    design = context.record.design
    slot = next(slot for slot in design.slots if coefficient in slot.indices)
    (rows,) = typical_rows(design, context.sample, slot.block.predictors[:1])
    contrast = rows.contrasts[rows.columns == coefficient][0] or 1.0
    return float(design.specification.units[rows.predictor] / contrast)
