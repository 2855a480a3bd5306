"""Spreadsheets and the formats of statistical packages, through their libraries."""

import datetime
import importlib
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TypeVar

import pandas as pd

from pymsmgam._types import Label
from pymsmgam.errors import DataError, DataWarning, listing, warn
from pymsmgam.io.files.layout import holds_data
from pymsmgam.io.files.numerals import marked
from pymsmgam.io.files.text import Grid

Table = TypeVar("Table")

_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
_SAS_DATES = re.compile(
    r"((DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|DATE|MONYY|YYMON|WORDDAT[EX]|WEEKDAT[EX]"
    r"|[EB]8601DA|IS8601DA|NLDATE|EURDFD[DE]|JULIAN)[\d.]*"
)
_SAS_INSTANTS = re.compile(r"(DATETIME|DATEAMPM|DTDATE|[EB]8601D[TNZ]|IS8601D[TN]|NLDATM)[\d.]*")


@dataclass(frozen=True)
class Request:
    """What a reader of a typed format needs to know."""

    table: str | None
    missing: list[object]
    labels: bool


def library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(
            f"This format needs {name}. Run: pip install {name} (or install pymsmgam with its "
            "[formats] extra)."
        ) from None


def choose(tables: dict[str, Table], wanted: str | None, what: str) -> Table:
    if wanted is None and len(tables) == 1:
        return next(iter(tables.values()))
    if wanted not in tables:
        raise DataError(f"Its {what} are: {listing(tables)}. Choose one with table=.")
    return tables[wanted]


def excel(path: Path, table: str | None) -> Grid:
    """Cells as text, so that a sheet is judged as a CSV file is."""
    with path.open("rb") as file:
        engine = "openpyxl" if file.read(2) == b"PK" else "xlrd"
    library(engine)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
        sheets = pd.read_excel(
            file, None, header=None, dtype=object, na_filter=False, engine=engine
        )
    grids = {
        name: [
            (n, [_cell_text(cell) for cell in cells])
            for n, cells in enumerate(sheet.to_numpy().tolist(), 1)
        ]
        for name, sheet in sheets.items()
        if sheet.size
    }
    tables = [name for name, grid in grids.items() if holds_data(grid)]
    if table is None and len(grids) > len(tables) == 1:
        table = tables[0]
        warn(
            f"Read the sheet {table!r}, as {listing(name for name in grids if name != table)} "
            "seemed to hold only notes. Pass table= to choose a sheet yourself.",
            DataWarning,
        )
    return choose(grids, table, "sheets with data")


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return marked(float(cell))
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def parquet(path: Path, _request: Request) -> pd.DataFrame:
    library("pyarrow")
    frame = pd.read_parquet(path)
    return frame.reset_index(drop=not any(frame.index.names))


def statistical(path: Path, request: Request) -> pd.DataFrame:
    """Stata, SPSS and SAS."""
    readers = {".dta": "read_dta", ".sav": "read_sav", ".zsav": "read_sav", ".por": "read_por"}
    readers |= {".sas7bdat": "read_sas7bdat", ".xpt": "read_xport"}
    read = getattr(library("pyreadstat"), readers[path.suffix.lower()])
    frame, about = read(str(path), dates_as_pandas_datetime=True)
    for name, shown_as in about.original_variable_types.items():
        if frame[name].dtype.kind in "if" and path.suffix.lower() in (".dta", ".sas7bdat", ".xpt"):
            frame[name] = _dated(without(frame[name], request.missing), shown_as or "")
    for name, labels in about.variable_value_labels.items():
        frame[name] = labelled(frame[name], labels, request)
    return frame


def without(column: pd.Series, missing: list[object]) -> pd.Series:
    """With some codes made missing, whether they were given as numbers or as text."""
    if not missing:
        return column
    numbers = pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna().tolist()
    absent = column.astype(object).isin([*missing, *map(str, missing), *numbers])
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(column[absent].unique().tolist())
    return column.mask(absent)


def labelled(codes: pd.Series, labels: dict[Label, str], request: Request) -> pd.Series:
    """A variable whose values all have labels becomes a categorical."""
    named = [code for code, label in labels.items() if label in request.missing]
    codes = without(codes, [*request.missing, *named])
    used = sorted(codes.dropna().unique())
    if request.labels and used and len({labels[c] for c in used if c in labels}) == len(used):
        return pd.Series(pd.Categorical(codes.map(labels), [labels[code] for code in used]))
    return codes


def _dated(count: pd.Series, shown_as: str) -> pd.Series:
    """Stata and SAS count from 1960. Their reader converts only the commonest formats."""
    epoch, stata = pd.Timestamp("1960-01-01"), re.match(r"%-?(t[dcCwmqh]|d)", shown_as)
    kind = stata[1][-1] if stata else ""
    if kind == "d" or _SAS_DATES.fullmatch(shown_as):
        return epoch + pd.to_timedelta(count * 86400.0, unit="s")
    if kind in ("c", "C") or _SAS_INSTANTS.fullmatch(shown_as):
        return epoch + pd.to_timedelta(count, unit="ms" if kind else "s")
    if not kind:
        return count
    year, part = divmod(count, _IN_A_YEAR[kind])
    month = 0 if kind == "w" else part * 12 // _IN_A_YEAR[kind]
    first = pd.DataFrame({"year": 1960 + year, "month": 1 + month, "day": 1})
    return pd.to_datetime(first, errors="coerce") + pd.to_timedelta(
        7 * part * (kind == "w"), unit="D"
    )
