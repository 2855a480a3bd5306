"""R's own files, read by a parser written in Python, so that nothing in them is evaluated."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam._types import Floats
from pymsmgam.errors import DataError
from pymsmgam.io.files.binary import Request, choose, labelled, library

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}

Attributes = dict[str, Any]  # of an R object


def r_file(path: Path, request: Request) -> pd.DataFrame:
    rdata = library("rdata")
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "Date": lambda days, _: pd.to_datetime(_floats(days) * 86400, unit="s"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_floats(seconds), unit="s"),
        "POSIXlt": _clock_times,
        "difftime": lambda count, about: pd.to_timedelta(
            _floats(count) * _SECONDS[about["units"][0]], unit="s"
        ),
        "integer64": _long_integers,
        "factor": partial(_factor, False),
        "ordered": partial(_factor, True),
        **dict.fromkeys(("haven_labelled", "labelled"), partial(_haven, request)),
        "data.frame": partial(_frame, rdata.conversion.DEFAULT_CLASS_MAP["data.frame"]),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about classes it has no converter for
        read = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
        objects_read = read(path, constructor_dict=classes, default_encoding="utf-8")
    objects = objects_read if isinstance(objects_read, dict) else {path.stem: objects_read}
    frames = {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}
    if not frames:
        raise DataError("It holds no data frame. In R, save one with saveRDS(frame, path).")
    return choose(frames, request.table, "data frames").rename(columns=str).reset_index(drop=True)


def _floats(values: Any) -> Floats:
    """R's NA is a NaN that signals in arithmetic, so it is replaced by the usual one."""
    floats = np.ma.filled(np.ma.asarray(getattr(values, "values", values)).astype(float), np.nan)
    return np.where(np.isnan(floats), np.nan, floats)


def _frame(usual: Any, columns: dict[str, Any], about: Attributes) -> pd.DataFrame:
    """A matrix, such as the result of scale(), gives a column for each of its own."""
    flat = {}
    for name, column in columns.items():
        column = column.values if hasattr(column, "dims") else column
        if getattr(column, "ndim", 1) != 2:
            flat[name] = column
            continue
        parts = np.asanyarray(column).T
        flat |= {f"{name}.{i}" if parts[1:].size else name: part for i, part in enumerate(parts, 1)}
    return usual(flat, about)


def _factor(ordered: bool, codes: Any, about: Attributes) -> pd.Categorical:
    """A level that is itself NA, as addNA() makes, is a missing value."""
    levels = [None if pd.isna(level) else str(level) for level in about["levels"]]
    values = np.array([None, *levels], dtype=object)[np.nan_to_num(_floats(codes)).astype(int)]
    return pd.Categorical(values, [level for level in levels if level is not None], ordered)


def _clock_times(fields: dict[str, Any], _about: Attributes) -> pd.Series:
    numbers = {
        name: _floats(fields[name]) for name in ("year", "mon", "mday", "hour", "min", "sec")
    }
    days = pd.DataFrame(
        {"year": numbers["year"] + 1900, "month": numbers["mon"] + 1, "day": numbers["mday"]}
    )
    seconds = 3600 * numbers["hour"] + 60 * numbers["min"] + numbers["sec"]
    return (pd.to_datetime(days, errors="coerce") + pd.to_timedelta(seconds, unit="s")).array


def _long_integers(bits: Any, _about: Attributes) -> pd.arrays.IntegerArray:
    """bit64 keeps them in the bits of doubles, with the lowest integer for NA."""
    values = np.ascontiguousarray(np.ma.getdata(bits), dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values.copy(), values == np.iinfo(np.int64).min)


def _haven(request: Request, values: Any, about: Attributes) -> Any:
    codes = pd.Series(_floats(values) if np.asarray(values).dtype.kind in "if" else list(values))
    codes = codes.mask(codes.isin(list(about.get("na_values", ()))))
    if "na_range" in about:
        codes = codes.mask(codes.between(*about["na_range"]))
    given = about.get("labels")
    if given is None or not hasattr(given, "dims"):
        return codes.array
    names = map(str, given[given.dims[0]].values)
    return labelled(codes, dict(zip(given.values.tolist(), names, strict=True)), request).array
