"""``pymsmgam forecast`` and ``pymsmgam score``: a saved fit, on new subjects."""

import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from pymsmgam.cli.model_file import ModelFile
from pymsmgam.cli.outputs import save_table
from pymsmgam.data.panel import PanelData
from pymsmgam.errors import DataError
from pymsmgam.io.files.table import read_table
from pymsmgam.prediction.context import panel_for
from pymsmgam.results.fit import Fit, load


def forecast(given: Namespace) -> None:
    fit, data = _opened(given)
    options = {
        "draws": given.draws,
        "time_in_states": given.time_in_states,
        "quantiles": given.quantiles,
    }
    span = fit._record.design.ranges[fit._record.design.time]
    ahead = given.ahead or [(span[1] - span[0]) * share for share in (0, 0.1, 0.25)]
    _give(fit.forecast(ahead, data, **options, **_common(given)), given)


def score(given: Namespace) -> None:
    fit, data = _opened(given)
    states = {str(state): state for state in fit.states}
    cause = given.cause and [states.get(text, text) for text in given.cause]
    marks = {"landmarks": given.landmarks, "horizons": given.horizons}
    _give(fit.score(data, **marks, cause=cause, **_common(given)), given)


def _common(given: Namespace) -> dict[str, Any]:
    return {
        "level": given.level,
        "rng": given.seed,
        "exclude": given.exclude,
        "marginal": given.marginal,
    }


def _opened(given: Namespace) -> tuple[Fit, PanelData]:
    """The data have the fit's own columns, unless a model file says how to read them."""
    if given.out is not None and given.out.exists() and not given.overwrite:
        raise DataError(f"{given.out} exists. Choose another --out, or pass --overwrite.")
    inputs = [path.resolve() for path in (given.fit, given.data, given.model) if path]
    if given.out is not None and given.out.resolve() in inputs:
        raise DataError(f"The result would replace the input {given.out}. Choose another --out.")
    fit = load(given.fit)
    if given.model is not None:
        return fit, ModelFile.read(given.model).build(given.data)[0]
    return fit, panel_for(fit._record, read_table(given.data))


def _give(table: pd.DataFrame, given: Namespace) -> None:
    if given.out is not None:
        save_table(table, given.out)
        return
    with tempfile.TemporaryDirectory() as folder:
        save_table(table, path := Path(folder) / "table.csv")
        sys.stdout.write(path.read_text("utf-8-sig"))
