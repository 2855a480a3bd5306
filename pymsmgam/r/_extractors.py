"""The numbers behind the R package's versions of msm's extractors.

Each quantity comes at the estimate and at any further sets of coefficients. R turns those into
msm's limits, and lays them out as msm does.
"""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from pymsmgam._types import Floats
from pymsmgam.data.columns import changes
from pymsmgam.errors import require_choice
from pymsmgam.inference.posterior import Posterior
from pymsmgam.prediction.at import Steps
from pymsmgam.prediction.notes import Notes
from pymsmgam.r._held import Setting, held
from pymsmgam.record.contents import Record
from pymsmgam.results.fit import Fit

_QUANTITIES = (
    "intensities", "transition_probabilities", "time_in_states", "expected_entries",
    "first_passage_times", "passage_probabilities", "sojourn_times", "next_state_probabilities",
    "misclassification", "occupancy", "fitted_outcomes",
)  # fmt: skip
_CELLS = ("from_state", "to_state", "true_state", "observed_state", "outcome", "state", "parameter")


@dataclass(frozen=True)
class _Listed(Posterior):
    """Its draws are these, in this order."""

    values: Floats

    def draws(self, theta: Floats, count: int, rng: np.random.Generator) -> Floats:
        return self.values


def coefficient_sets(
    fit: Fit, ci: str, count: int, step: float, rng: int, cores: int | None = None
) -> dict[str, Floats]:
    """The sets from which limits of a kind come, one after another.

    For the delta method they lie ``step`` standard errors up, and then down, each independent
    direction.
    """
    record = fit._record
    if ci == "delta":
        steps = step * record.posterior.written_out().root.T
        values = record.theta + np.vstack([steps, -steps])
    elif ci == "bootstrap":
        values = fit.bootstrap(count, rng=rng, n_jobs=cores, progress=False).replicates.to_numpy()
    else:
        values = fit.draws(count, method=cast(Any, ci), rng=rng).to_numpy()
    return {"values": values.ravel()}


def extract(
    fit: Fit,
    quantity: str,
    options: dict[str, Any] | None,
    settings: list[dict[str, Any]],
    cuts: pd.DataFrame,
    sets: pd.DataFrame,
) -> dict[str, Any]:
    """``cells`` label the rows of ``values``, which has a column for each set of coefficients."""
    require_choice("quantity", quantity, _QUANTITIES)
    notes = Notes()
    given = [Setting(x["rows"], x.get("shifts") or {}, x.get("offsets") or {}) for x in settings]
    record, at = held(fit._record, given, list(cuts["time"]), notes)
    cells, values = _at_each_set(record, sets, quantity, at=at, **options or {})
    notes.give()
    return {"cells": cells, "values": values.ravel("F")}


def expected_counts(
    fit: Fit,
    histories: pd.DataFrame,
    at_risk: pd.DataFrame,
    start: float,
    times: pd.DataFrame,
    initial: dict[int, float],
    sets: pd.DataFrame,
) -> dict[str, Floats]:
    """The numbers in each recorded state, if all set out at ``start`` in the same mix of states.

    ``histories`` has each distinct course of the covariates, numbered in ``(history)``, with the
    times at which they change. ``at_risk`` counts, in a row for each, those seen at each time.
    The result runs through the times, then the states, then the sets of coefficients.
    """
    record, time = fit._record, fit._record.design.time
    number, risk = histories.pop("(history)").to_numpy(), at_risk.to_numpy(dtype=float)
    steady = (np.bincount(number) == 1)[number]
    groups = [(number[steady], histories[steady].drop(columns=time))] * bool(steady.any())
    for own, rows in histories[~steady].groupby(number[~steady]):
        paths = {name: [_path(rows[time], x)] for name, x in rows.items() if name != time}
        groups.append((np.array([own]), pd.DataFrame(paths)))
    last = histories[np.roll(changes(number), -1)]
    readings, total = _readings(record, last, sets), np.zeros(1)
    for own, at in groups:
        options = {"start": start, "end": times["time"].to_numpy(), "initial": initial}
        shares = _at_each_set(record, sets, "occupancy", at=at, **options)[1]
        shares = shares.reshape(len(own), len(times), len(fit.states), -1)
        if readings is not None:
            shares = np.einsum("htid,hijd->htjd", shares, readings[own - 1])
        total = total + np.einsum("ht,htsd->tsd", risk[own - 1], shares)
    return {"values": total.ravel("F")}


def _path(times: pd.Series, values: pd.Series) -> Any:
    return values.iloc[0] if values.nunique() == 1 else Steps(dict(zip(times, values, strict=True)))


def _readings(record: Record, rows: pd.DataFrame, sets: pd.DataFrame) -> Floats | None:
    """(rows, true states, recorded states, sets), or None if no state is misread."""
    design = record.design
    if not any(x.name == "misclassification" for x in design.specification.components):
        return None
    at, times = rows.drop(columns=design.time), rows[design.time].median()
    cells, values = _at_each_set(record, sets, "misclassification", at=at, times=times)
    size = len(design.specification.states)
    matrices = np.zeros((len(rows), size, size, values.shape[1]))
    row = np.arange(len(rows)).repeat(len(cells) // len(rows))
    matrices[row, cells["true_state"] - 1, cells["observed_state"] - 1] = values
    return matrices


def _at_each_set(
    record: Record, sets: pd.DataFrame, quantity: str, **options: Any
) -> tuple[pd.DataFrame, Floats]:
    further = sets["values"].to_numpy(dtype=float).reshape(-1, len(record.theta))
    values, normal = np.vstack([record.theta, further]).T, record.posterior
    listed = replace(record, posterior=_Listed(normal.cov, normal.root, normal.levels, values))
    count = values.shape[1]
    table = getattr(Fit(listed, None), quantity)(**options, samples=True, draws=count, rng=0)
    cells = table.iloc[::count].filter(_CELLS).reset_index(drop=True)
    return cells, table["value"].to_numpy().reshape(-1, count)
