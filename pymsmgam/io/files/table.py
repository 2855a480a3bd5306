"""`read_table`: one door for every file format."""

import gzip
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TypeVar, cast

import pandas as pd

from pymsmgam.data.columns import BEYOND, column_of, content
from pymsmgam.errors import DataError, DataWarning, listing, require_choice, require_flag, warn
from pymsmgam.io.files import binary, layout, r_data
from pymsmgam.io.files import text as delimited
from pymsmgam.io.files.cells import Conventions, typed

_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".gz", "")
_SHEETS = (".xlsx", ".xlsm", ".xls")
_TYPED = {
    **dict.fromkeys((".parquet", ".pq"), binary.parquet),
    **dict.fromkeys((".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt"), binary.statistical),
    **dict.fromkeys((".rds", ".rdata", ".rda"), r_data.r_file),
}

Entry = TypeVar("Entry")


def read_table(
    path: str | PathLike[str],
    *,
    table: str | None = None,
    columns: Iterable[str] | None = None,
    text: Iterable[str] = (),
    missing: Iterable[object] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    years_from: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    labels: bool = True,
    detection: Iterable[str] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Stata, SPSS, SAS, ``.rds`` or ``.RData``, by extension.

    In text files and spreadsheets, the encoding, delimiter, header line, decimal mark, missing
    values and dates are worked out. Whatever could be read in two ways is an error that names
    the option to pass. Formats other than text need the ``formats`` extra.

    Parameters
    ----------
    path : str or path
    table : str, optional
        The sheet or R data frame, if the file has several.
    columns : list of str, optional
        Read only these.
    text : list of str, optional
        Columns to keep as text. One with values such as ``007`` is kept so anyway.
    missing : list, optional
        Further values that mean missing, such as ``["unknown", -99]``.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    years_from : int, optional
        The earliest year that a two-digit year can be.
    encoding, delimiter : str, optional
    header : int, optional
        The line or row of the column names, counting from 1.
    labels : bool, default True
        Turn a Stata, SPSS or haven variable whose values all have labels into a categorical.
        False keeps its codes.
    detection : list of str, optional
        Columns in which ``<0.5`` or ``>900`` is read as that limit. Give the limits to `Outcome`.

    Returns
    -------
    DataFrame

    Raises
    ------
    DataError
        If the file cannot be read, or is ambiguous.
    """
    if not isinstance(path, str | PathLike):
        raise DataError(f"read_table needs the path of a file, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    suffix, words = file.suffix.lower(), _listed(missing)
    require_flag("labels", labels)
    if decimal is not None:
        require_choice("decimal", decimal, (".", ","))
    if dayfirst is not None:
        require_flag("dayfirst", dayfirst)
    for name, number in (("years_from", years_from), ("header", header)):
        if number is not None and (not isinstance(number, Integral) or isinstance(number, bool)):
            raise DataError(f"{name} must be a whole number, not {number!r}.")
    named = _listed(text), _listed(detection)
    conventions = Conventions(decimal, dayfirst, years_from, {str(w) for w in words}, *named)
    of_cells = {
        "decimal": decimal,
        "dayfirst": dayfirst,
        "years_from": years_from,
        "header": header,
    }
    of_text = {"encoding": encoding, "delimiter": delimiter}
    unused = (
        {"table": table} if suffix in _TEXT else of_text | (of_cells if suffix in _TYPED else {})
    )
    if ignored := [name for name, value in unused.items() if value is not None]:
        warn(f"{'= and '.join(ignored)}= cannot apply to a {suffix or 'text'} file.", DataWarning)
    try:
        if not file.is_file():
            raise DataError("There is no such file.")
        if file.stat().st_size == 0:
            raise DataError("It has no data: the file is empty.")
        if suffix in _TYPED:
            frame = _TYPED[suffix](file, binary.Request(table, words, labels))
            return _tidied(_chosen(frame, columns, conventions), words, conventions)
        if suffix in _SHEETS:
            grid, usual_decimal = binary.excel(file, table), None
        elif suffix in _TEXT:
            raw = gzip.decompress(file.read_bytes()) if suffix == ".gz" else file.read_bytes()
            grid, delimiter = delimited.split(whole := delimited.decode(raw, encoding), delimiter)
            if delimited.MORTALITY_TITLE.match(whole):  # its ages are bands, such as 110+
                conventions = replace(
                    conventions,
                    text=[*conventions.text, "Age"],
                    missing={*conventions.missing, "."},
                )
            usual_decimal = None if delimiter == ";" else "."
        else:
            raise DataError(
                f"Its extension is not one of {listing([*_TEXT[:-1], *_SHEETS, *_TYPED], 30)}."
            )
        return typed(
            _chosen(layout.table(grid, header), columns, conventions), conventions, usual_decimal
        )
    except DataError as error:
        raise DataError(f"Cannot read {file}. {error}") from None
    except Warning:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(
            f"Cannot read {file} ({type(error).__name__}: {error}). Check that it is whole, and "
            "that its extension matches its format."
        ) from error


def _listed(values: Iterable[Entry]) -> list[Entry]:
    """One value given alone counts as a list."""
    if isinstance(values, Mapping):
        raise DataError(
            f"Give a list, not the dict {values!r}: it applies to the whole table. To treat one "
            "column apart, change it after reading."
        )
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if several else [cast(Entry, values)]


def _chosen(
    frame: pd.DataFrame, columns: Iterable[str] | None, conventions: Conventions
) -> pd.DataFrame:
    for name in conventions.text:
        column_of(frame, name, "text=")
    for name in conventions.detection:
        column_of(frame, name, "detection=")
    if columns is None:
        return frame
    return pd.concat([column_of(frame, name, "columns=") for name in _listed(columns)], axis=1)


def _tidied(frame: pd.DataFrame, missing: list[object], conventions: Conventions) -> pd.DataFrame:
    """A typed format keeps its types. Its text is trimmed, and empty text is missing."""
    result = {}
    for name, column in frame.items():
        if content(column) == "string" and not isinstance(column.dtype, pd.CategoricalDtype):
            column = column.str.strip().mask(lambda trimmed: trimmed == "")
        column = binary.without(column, missing)
        if name in conventions.detection and content(column) == "string":
            column = pd.to_numeric(column.str.lstrip(BEYOND))
        result[name] = column.astype("string") if name in conventions.text else column
    return pd.DataFrame(result)
