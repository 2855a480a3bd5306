"""Values as the R package msmgam tags them. Numbers travel as their bytes, and so exactly."""

import json
from base64 import b64decode, b64encode
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymsmgam.data.columns import CONTRASTS, contrasts


def decode(value: Any, others: Callable[[dict[str, Any]], Any]) -> Any:
    """An argument. ``others`` makes the objects of the package."""
    if value is None:
        return None
    kind = value["type"]
    if kind in ("fit", "part"):
        return others(value)
    if kind == "frame":
        frame = pd.DataFrame(dict(enumerate(map(_column, value["columns"]))))
        frame.attrs[CONTRASTS] = {
            name: contrasts(
                column["levels"], column["contrasts"]["columns"], _column(column["contrasts"])
            )
            for name, column in zip(value["names"], value["columns"], strict=True)
            if column.get("contrasts")
        }
        frame.attrs |= json.loads(value.get("notes") or "{}")
        return frame.set_axis(value["names"], axis=1)
    if kind in ("list", "map"):
        items = [decode(item, others) for item in value["values"]]
        keys = (decode(key, others) for key in value.get("keys", ()))
        return (
            items
            if kind == "list"
            else dict(
                zip((tuple(x) if isinstance(x, list) else x for x in keys), items, strict=True)
            )
        )
    items = list(map(_scalar, pd.Series(_column(value)).tolist()))
    return items[0] if len(items) == 1 else items


def _scalar(x: Any) -> Any:
    """R writes counts and states as doubles."""
    if pd.isna(x):
        return None
    return int(x) if isinstance(x, float) and x.is_integer() and abs(x) < 2**53 else x


def _column(value: dict[str, Any]) -> Any:
    if (kind := value["type"]) == "character":
        return pd.Series(value["values"])
    numbers = np.frombuffer(b64decode(value["bytes"]), "<f8")
    numbers = np.where(np.isnan(numbers), np.nan, numbers)  # R's NA is a signalling NaN
    if kind == "factor":
        return pd.Categorical.from_codes(
            np.nan_to_num(numbers).astype(int) - 1, pd.Index(value["levels"]), value["ordered"]
        )
    if kind in ("instant", "duration"):
        return (pd.to_datetime if kind == "instant" else pd.to_timedelta)(numbers, unit="s")
    if kind == "double":
        return numbers
    whole, nullable = (np.int64, "Int64") if kind == "integer" else (bool, "boolean")
    return pd.array(numbers, dtype=nullable) if np.isnan(numbers).any() else numbers.astype(whole)


def encode(value: Any) -> dict[str, Any] | None:
    """A result."""
    if value is None:
        return None
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, pd.DataFrame):
        value = value.reset_index(drop=value.index.name is None)
    if isinstance(value, pd.DataFrame | Mapping):
        kind = "map" if isinstance(value, Mapping) else "frame"
        return {
            "type": kind,
            "names": list(map(str, value)),
            "values": [encode(x) for _, x in value.items()],
        }
    column = pd.Series(value).infer_objects()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = {"levels": list(map(str, column.cat.categories)), "ordered": column.cat.ordered}
        return _numbers("factor", column.cat.codes + 1) | levels
    if column.dtype.kind in "Mm":
        since = column - (
            pd.Timestamp(0, tz=column.dt.tz) if column.dtype.kind == "M" else pd.Timedelta(0)
        )
        return _numbers(
            "instant" if column.dtype.kind == "M" else "duration", since.dt.total_seconds()
        )
    column = column.convert_dtypes() if column.dtype == object else column
    if column.dtype.kind in "iu":
        return _numbers("double" if (column.abs() >= 2**31).any() else "integer", column)
    if column.dtype.kind in "bf":
        return _numbers("logical" if column.dtype.kind == "b" else "double", column)
    return {"type": "character", "values": [None if pd.isna(x) else str(x) for x in column]}


def _numbers(kind: str, column: pd.Series) -> dict[str, Any]:
    return {
        "type": kind,
        "bytes": b64encode(column.to_numpy("<f8", na_value=np.nan).tobytes()).decode(),
    }
