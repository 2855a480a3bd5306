"""Arrays and tuples in JSON."""

from typing import Any

import numpy as np

_DTYPES = {"f": "float64", "i": "int32", "b": "bool"}


def encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        values = [x if np.isfinite(x) else str(x) for x in value.ravel().tolist()]
        return {"$array": _DTYPES[value.dtype.kind], "shape": value.shape, "values": values}
    if isinstance(value, tuple):
        return {"$tuple": [encode(item) for item in value]}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, dict):  # a key of the user's may start with the marker
        return {("$" + k if k[:1] == "$" else k): encode(item) for k, item in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        if value["$array"] not in _DTYPES.values():
            raise ValueError("unknown array type")
        return np.array(value["values"], dtype=value["$array"]).reshape(value["shape"])
    if "$tuple" in value:
        return tuple(decode(item) for item in value["$tuple"])
    return {key.removeprefix("$"): decode(item) for key, item in value.items()}
