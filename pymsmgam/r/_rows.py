"""What a fit says of single rows, for R's ``fitted``, ``residuals`` and ``predict``."""

from typing import Any

import numpy as np
import pandas as pd

from pymsmgam._runtime import serial_blas
from pymsmgam._types import Floats
from pymsmgam.data.columns import column_of
from pymsmgam.data.panel import PanelData
from pymsmgam.design.design import Design
from pymsmgam.errors import ModelError
from pymsmgam.likelihood.observations import Kind
from pymsmgam.prediction.batch import checked_matrices, readings
from pymsmgam.prediction.context import Context
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.profiles import read_values
from pymsmgam.results.fit import Fit


def fitted_rows(fit: Fit) -> dict[str, Any]:
    """For each row that the likelihood models, given the subject's earlier rows.

    ``probability`` is that of each recorded state at the row's time. After an exactly timed
    interval it is that of the first move. ``expected`` differs from it where the state may have
    set the time: a dated move has its cumulative intensity, and the other states share what is
    left of a visit. An indicator less that is a martingale residual (Andersen and others, 1993,
    Statistical Models Based on Counting Processes, section II.4).
    """
    context = fit._context(None)
    timeline, rows = context.timeline, context.sample.rows
    observations, row = timeline.observations, timeline.closing_row
    with serial_blas():
        parts = list(context.sequential())
    before, entries = (np.sum([part[k] for part in parts], axis=0) for k in (0, 1))
    total = np.maximum(before.sum(axis=0), 1e-300)
    before = before / total
    exact, leaving = observations.kind == Kind.EXACT, np.maximum(entries.sum(axis=0), 1e-300)
    moved = before * np.exp(-leaving) - entries * np.expm1(-leaving) / leaving
    expected = np.where(exact, before * (1 - leaving) + entries, _with_dated(context, before))
    probability = np.where(exact, moved, before)
    matrices = readings(fit._record, timeline.closing_columns(), Notes())
    values = {
        name: np.where(rows.known[row], x, np.einsum("in,ijn->jn", x, matrices)).ravel()
        for name, x in (("probability", probability), ("expected", expected))
    }
    return {"row": rows.source[row] + 1} | values


def _with_dated(context: Context, probabilities: Floats) -> Floats:
    """Several causes of death share their cumulative intensity as they share its probability."""
    sample, states = context.sample, context.record.design.specification.states
    dated = np.array([state in sample.exact_death for state in states])[:, None]
    dying = np.clip((probabilities * dated).sum(axis=0), 1e-300, 1 - 1e-16)
    alive = ~sample.rows.has_state(sample.exact_death)[context.timeline.closing_row]
    return probabilities * np.where(dated, -np.log1p(-dying) / dying, alive / (1 - dying))


def linear_parts(fit: Fit, by_term: bool, rows: pd.DataFrame | None = None) -> dict[str, Any]:
    """Each term's share of its predictor, or else each whole log rate, with standard errors."""
    record, notes = fit._record, Notes()
    design, posterior = record.design, record.posterior
    design.require_dense("Predicting terms")
    which = range(len(design.specification.predictors)) if by_term else design.rates
    if rows is None:
        sample = fit._context(None).sample
        columns, source = sample.columns, sample.rows.source
    else:
        columns, source = _read(design, rows, which), np.arange(len(rows))
    slots = design.slots_of(which)
    matrices = checked_matrices(design, design.bases_of(which), columns, notes)
    notes.give()
    x = np.zeros((len(source), design.size))
    for slot in slots:
        x[:, slot.span] = matrices[slot.basis][0].T
    weights: dict[str, Floats] = {}
    offsets: dict[str, Floats] = {}
    if by_term:
        for k, (block, term) in enumerate(design.terms):
            if term != "(Intercept)":
                weights.setdefault(f"{block}:{term}", np.zeros(design.size))[k] = 1
    else:
        for k, label in zip(which, design.specification.predictors, strict=False):
            weights[label], offsets[label] = np.zeros(design.size), np.zeros(len(source))
            for slot in design.slots_of([k]):
                weights[label][slot.span] = slot.multiplier(k)
                if (offset := matrices[slot.basis][1]) is not None:
                    offsets[label] += slot.multiplier(k) * offset
    estimates, errors = {}, {}
    for label, weight in weights.items():
        used = np.flatnonzero(weight)
        part = x[:, used] * weight[used]
        estimates[label] = part @ record.theta[used] + offsets.get(label, 0)
        errors[label] = np.sqrt(((part @ posterior.of(used)) * part).sum(axis=1).clip(0))
    return {"row": source + 1, "fit": estimates, "se": errors}


def _read(design: Design, rows: pd.DataFrame, which: range) -> dict[str, Floats]:
    if derived := set(design.used_by(which)) & set(design.specification.derived_from):
        raise ModelError(
            f"This model works out {min(derived)!r} from each subject's rows, so its terms can be "
            "given only for its own data. Leave newdata out."
        )
    return {design.time: np.zeros(len(rows))} | {
        name: read_values(design.variables[name], column_of(rows, name, "newdata"), "newdata")
        for name in design.used_by(which)
    }


def rows_used(fit: Fit, data: PanelData | None = None) -> pd.DataFrame:
    """Their places in the frame, from 1, and their times as numbers."""
    context = Context.of(fit._record, fit._panel(data), warned=True, everyone=data is not None)
    return pd.DataFrame({"row": context.sample.rows.source + 1, "time": context.sample.rows.time})
