"""Checking that each smooth's basis is large enough, by doubling it."""

import numpy as np
import pandas as pd

from pymsmgam.assembly.building import likelihood_of
from pymsmgam.assembly.features import require_estimable
from pymsmgam.checks.context import Context
from pymsmgam.design.design import Design
from pymsmgam.errors import ConvergenceWarning, warn
from pymsmgam.estimation.covariance import covariance
from pymsmgam.estimation.estimate import estimate

_CROWDED = 0.9  # share of the present basis that the larger fit may use
_AIC_GAIN = 2.0
_COLUMNS = [
    "transition",
    "term",
    "size",
    "edf",
    "doubled_size",
    "doubled_edf",
    "aic_change",
    "enough",
]


def check_k(context: Context) -> pd.DataFrame:
    record, settings = context.record, context.record.settings
    context.at_optimum()
    if not record.design.smooths:
        return pd.DataFrame(columns=_COLUMNS)
    larger = Design.learn(record.design.specification, context.sample, enlarge=True)
    likelihood = likelihood_of(larger, context.timeline, settings.exact, settings.method)
    require_estimable(larger, likelihood.coordinates)
    free = np.full(len(likelihood.coordinates.penalties), np.nan)
    found = estimate(likelihood, free, settings.criterion, settings.max_iter)
    if not found.converged:
        warn(
            "The refit with doubled k did not converge, so this check is unreliable.",
            ConvergenceWarning,
        )
    edf = covariance(found, settings.information, None).edf
    change = 2 * (edf.sum() - found.point.loglik) - 2 * (record.edf.sum() - record.loglik)
    rows = []
    for slot, doubled in zip(record.design.smooths, larger.smooths, strict=True):
        size, wanted = slot.part.width, edf[doubled.span].sum()
        cramped = doubled.part.width > size and wanted > _CROWDED * size and change < -_AIC_GAIN
        own = (size, record.edf[slot.span].sum(), doubled.part.width, wanted, change, not cramped)
        rows.append((slot.block.label, slot.part.terms[0], *own))
    return pd.DataFrame(rows, columns=_COLUMNS)
