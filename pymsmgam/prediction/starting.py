"""The states that a cohort starts in, unless a prediction names them."""

from dataclasses import replace

import numpy as np

from pymsmgam._types import Floats
from pymsmgam.errors import DataWarning, warn
from pymsmgam.prediction.batch import Batch
from pymsmgam.prediction.notes import Notes
from pymsmgam.prediction.problem import Horizon
from pymsmgam.prediction.solution import solve
from pymsmgam.record.contents import Record

_SELDOM = 0.1  # of first rows


def usual_start(record: Record) -> Floats | None:
    """The first living state; or the commonest on first rows, if no one starts in that one.

    It is None for a hidden model, which has a distribution of its own.
    """
    specification, shares = record.design.specification, _first_shares(record)
    if specification.hidden:
        return None
    first = specification.initial.possible.astype(np.float64)
    if shares @ first == 0 and shares.any() and specification.origin is None:
        return np.eye(len(shares))[shares.argmax()]
    return first


def announced_start(record: Record) -> Floats | None:
    """`usual_start`, with a warning where that is not what the data would lead one to expect."""
    specification, shares = record.design.specification, _first_shares(record)
    if (start := usual_start(record)) is None or specification.origin is not None:
        return start
    first = int(specification.initial.possible.argmax())
    if shares.any() and shares[first] < min(_SELDOM, shares.max()):
        states = specification.states
        warn(
            f"The cohort starts in state {states[start.argmax()]!r}. Of the subjects in the data, "
            f"{shares[first]:.0%} start in the model's first state, {states[first]!r}, and "
            f"{shares.max():.0%} in {states[shares.argmax()]!r}. Name the start with initial=.",
            DataWarning,
        )
    return start


def _first_shares(record: Record) -> Floats:
    """By living state; all zero for an older file, which does not record them."""
    specification, shares = record.design.specification, dict(record.totals.first_states)
    return (
        np.array([shares.get(s, 0.0) for s in specification.states])
        * ~specification.graph.absorbing
    )


def at_origin(batch: Batch, time: float) -> Floats:
    """The initial distribution, by the covariates at some time: (states, profiles, draws)."""
    design = batch.design
    logits = batch.predictors(design.initial, np.array([time]))
    logits = logits.reshape(len(design.initial), batch.size)
    return design.specification.initial.probabilities(logits).reshape(-1, *batch.shape)


def survivors(batch: Batch, time: float) -> Floats:
    """The share of a cohort at the model's origin that is in each living state at some time."""
    specification = batch.design.specification
    assert specification.origin is not None
    quiet = replace(batch, notes=Notes(), at_risk=None)
    horizon = Horizon(specification.origin, np.array([max(time, specification.origin)]))
    p = solve(quiet, horizon, "probability")[0]
    reached = np.einsum("ind,ijnd->jnd", at_origin(quiet, specification.origin), p)
    living = np.array([state not in specification.final for state in specification.states])
    return np.maximum(reached, 1e-200) * living[:, None, None]


def hidden_start(batch: Batch, time: float) -> Floats:
    """Of a hidden model's cohort, as (states, profiles, draws)."""
    if batch.design.specification.origin is None:
        return at_origin(batch, time)
    return (shares := survivors(batch, time)) / shares.sum(axis=0)
