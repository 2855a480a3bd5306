"""Converters, tables and pictures, in forms that R can take."""

import inspect
import json
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam import plot, say, tables
from pymsmgam._files import replacing
from pymsmgam.data import waves
from pymsmgam.data.columns import FLOW, SCHEME, TIME_NAME, suggestion
from pymsmgam.data.counts import rows_of_counts
from pymsmgam.errors import ModelError, listing, require_choice
from pymsmgam.prediction.intervals import Options

_DOTS_PER_INCH = 150


def called(function: Callable[..., Any], name: str, /, *first: Any, **arguments: Any) -> Any:
    """Call it, with an error of our own for an argument that is unknown or lacking."""
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)][len(first) :]
    known = [p.name for p in named]
    if any(p.name == "options" for p in parameters):
        known += list(Options.__annotations__)
    if any(p.kind == p.VAR_KEYWORD and p.name != "options" for p in parameters):
        known += list(arguments)
    if unknown := [x for x in arguments if x not in known]:
        raise ModelError(
            f"{name} has no argument {unknown[0]}=.{suggestion(unknown[0], known)} It takes "
            f"{', '.join(map(say.word, known))}."
        )
    if lacking := [p.name for p in named if p.default is p.empty and p.name not in arguments]:
        raise ModelError(f"{name} needs {', '.join(map(say.argument, lacking))}.")
    return function(*first, **arguments)


def from_waves(**arguments: Any) -> dict[str, Any]:
    """The rows, and beside them what their attributes hold."""
    rows = called(waves.from_waves, "from_waves()", **arguments)
    scheme = rows.attrs[SCHEME]
    return {
        "rows": rows,
        "deaths": [str(state) for state in np.atleast_1d(scheme["exact_death"] or [])],
        "sets": {code: list(map(str, x)) for code, x in (scheme["censored"] or {}).items()},
        "notes": json.dumps(
            {key: rows.attrs[key] for key in (FLOW, TIME_NAME) if key in rows.attrs}
        ),
    }


def from_counts(tables: list[pd.DataFrame], spans: pd.DataFrame) -> pd.DataFrame:
    """The first column of each table labels its rows."""
    labelled = (table.set_index(table.columns[0]) for table in tables)
    ends = spans.itertuples(index=False, name=None)
    return rows_of_counts(dict(zip(ends, labelled, strict=True)), 1)


def table(source: Any, what: str, file: str | None = None, **arguments: Any) -> dict[str, Any]:
    made = called(_function(tables, what), f"The table {what!r}", source, **arguments)
    if file is not None:
        made.save(file)
    return {"rows": made._flat()[0], "caption": made.caption, "note": made.note}


def picture(
    source: Any, what: str, file: str, pixels: bool, rng: int, **arguments: Any
) -> list[int]:
    """Write it in the format of the file's name, or as bare ``pixels``. Gives their numbers."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    function = _function(plot, what)
    if {"rng", "options"} & set(inspect.signature(function).parameters):
        arguments["rng"] = rng
    try:
        called(function, f"The picture {what!r}", source, **arguments)
        figure = pyplot.gcf()
        kind = "rgba" if pixels else file.rpartition(".")[2].lower()
        if kind not in (formats := figure.canvas.get_supported_filetypes()):
            raise ModelError(f"file must end in one of {listing(formats)}.")
        figure.set_dpi(_DOTS_PER_INCH)
        with replacing(file) as temporary:
            figure.savefig(temporary, format=kind, dpi=_DOTS_PER_INCH)
        return list(figure.canvas.get_width_height())
    finally:
        pyplot.close("all")


def _function(module: ModuleType, name: str) -> Callable[..., Any]:
    require_choice("what", name, tuple(x for x in module.__all__ if x.islower()))
    return getattr(module, name)
