"""Spreadsheets and the formats of statistical packages, through their libraries."""

import datetime
import importlib
import warnings
from pathlib import Path
from types import ModuleType
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymsmgam._types import Floats
from pymsmgam.data.files.text import Grid
from pymsmgam.errors import DataError, listing

Table = TypeVar("Table")


def _library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(
            f"This format needs {name}. Run: pip install {name} (or install pymsmgam with its "
            "[formats] extra)."
        ) from None


def _choose(found: dict[str, Table], wanted: str | None, what: str) -> Table:
    if wanted is None and len(found) == 1:
        return next(iter(found.values()))
    if wanted not in found:
        raise DataError(f"Its {what} are: {listing(found)}. Choose one with table=.")
    return found[wanted]


def excel(path: Path, table: str | None) -> Grid:
    """Cells as text, so that a sheet is judged as a CSV file is."""
    with path.open("rb") as file:
        engine = "openpyxl" if file.read(2) == b"PK" else "xlrd"
    _library(engine)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
        sheets = pd.read_excel(
            file, None, header=None, dtype=object, na_filter=False, engine=engine
        )
    sheet = _choose(
        {name: own for name, own in sheets.items() if own.size}, table, "sheets with data"
    )
    return [
        (n, [_cell_text(cell) for cell in cells])
        for n, cells in enumerate(sheet.to_numpy().tolist(), 1)
    ]


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):  # an exponent leaves no doubt that the point is a decimal one
        return f"{cell:.17e}" if np.isfinite(cell) else str(cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def parquet(path: Path, _table: str | None) -> pd.DataFrame:
    _library("pyarrow")
    frame = pd.read_parquet(path)
    return frame.reset_index(drop=not any(frame.index.names))


def statistical(path: Path, _table: str | None) -> pd.DataFrame:
    """Stata, SPSS and SAS. A variable whose values all have labels becomes a categorical."""
    readers = {".dta": "read_dta", ".sav": "read_sav", ".zsav": "read_sav", ".por": "read_por"}
    readers |= {".sas7bdat": "read_sas7bdat", ".xpt": "read_xport"}
    read = getattr(_library("pyreadstat"), readers[path.suffix.lower()])
    frame, about = read(str(path), dates_as_pandas_datetime=True)
    for name, labels in about.variable_value_labels.items():
        used = sorted(frame[name].dropna().unique())
        if used and set(used) <= set(labels) and len({labels[code] for code in used}) == len(used):
            frame[name] = pd.Categorical(frame[name].map(labels), [labels[code] for code in used])
    return frame


def r_file(path: Path, table: str | None) -> pd.DataFrame:
    """Read by a parser written in Python, so nothing in the file is evaluated."""
    rdata = _library("rdata")
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "Date": lambda days, _: pd.to_datetime(_floats(days) * 86400, unit="s"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_floats(seconds), unit="s"),
        "difftime": lambda count, about: pd.to_timedelta(
            _floats(count) * _SECONDS[about["units"][0]], unit="s"
        ),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about classes it has no converter for
        read = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
        found = read(path, constructor_dict=classes, default_encoding="utf-8")
    objects = found if isinstance(found, dict) else {path.stem: found}
    frames = {str(name): own for name, own in objects.items() if isinstance(own, pd.DataFrame)}
    if not frames:
        raise DataError("It holds no data frame. In R, save one with saveRDS(frame, path).")
    return _choose(frames, table, "data frames").rename(columns=str).reset_index(drop=True)


_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def _floats(values: ArrayLike) -> Floats:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
