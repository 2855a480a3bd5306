"""R data frames as pandas ones."""

from typing import Any

import numpy as np
import pandas as pd

from pymsmgam._types import Plain
from pymsmgam.rbridge.session import call


def is_r_frame(value: object) -> bool:
    """Whether this is an rpy2 object, without importing rpy2."""
    return any(kind.__module__.startswith("rpy2.") for kind in type(value).__mro__)


def from_r_frame(frame: object) -> tuple[pd.DataFrame, dict[str, Plain]]:
    """Copy an rpy2 data frame. Also gives the levels, columns and values of factors' contrasts."""
    columns = call("frame_columns", frame=frame)
    codings = {
        x["name"][0]: (x["levels"], x["contrast_names"], x["contrasts"])
        for x in columns
        if x.get("contrasts") is not None
    }
    return _frame(columns), codings


def dataset(name: str) -> pd.DataFrame:
    """Copy one of msm's data sets."""
    return _frame(call("msm_dataset", name=name))


def _frame(columns: Plain) -> pd.DataFrame:
    frame = pd.DataFrame({place: _column(column) for place, column in enumerate(columns)})
    return frame.set_axis([column["name"][0] for column in columns], axis=1)


def _column(column: Plain) -> Any:
    (kind,), values = column["kind"], column["values"]
    if kind in ("factor", "ordered"):
        codes = np.nan_to_num(values).astype(int) - 1
        return pd.Categorical.from_codes(codes, pd.Index(column["levels"]), kind == "ordered")
    if kind == "instant":
        return pd.to_datetime(values, unit="s")
    if kind == "duration":
        return pd.to_timedelta(values, unit="s")
    if kind == "character":
        return pd.Series(values)
    if kind in ("integer", "logical") and values.dtype.kind == "f":
        return pd.array(values, dtype="Int64" if kind == "integer" else "boolean")
    return values.astype(np.int64) if kind == "integer" else values
