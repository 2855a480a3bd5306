"""Copying plain values to and from R. The caller holds R's lock.

=================== ==========================
Python              R
=================== ==========================
None                NULL
dict, list          list with, without names
str, tuple of str   character (None is NA)
number, numpy array vector, or array with dim
=================== ==========================
"""

from typing import Any

import numpy as np

from pymsmgam._types import Plain

_NA_INTEGER = np.iinfo(np.int32).min


def to_r(r: Any, value: Plain) -> Any:
    """Build the R object for a plain value. R objects pass through."""
    if value is None:
        return r.NULL
    if isinstance(value, r.Sexp):
        return value
    if isinstance(value, str | tuple):
        texts = [value] if isinstance(value, str) else value
        return r.StrSexpVector([r.NA_Character if text is None else text for text in texts])
    if isinstance(value, list):
        return r.ListSexpVector([to_r(r, item) for item in value])
    if isinstance(value, dict):
        result = to_r(r, list(value.values()))
        if value:
            result.do_slot_assign("names", r.StrSexpVector(list(value)))
        return result
    array = np.asarray(value)
    # rpy2 truncates arrays of two dimensions and crawls over strided ones, so send them flat.
    flat = array.ravel(order="F")
    if array.dtype.kind == "f":
        kind, flat = r.FloatSexpVector, np.ascontiguousarray(flat, dtype=np.float64)
    else:
        kind = r.BoolSexpVector if array.dtype.kind == "b" else r.IntSexpVector
        flat = np.ascontiguousarray(flat, dtype=np.int32)
    result = kind.from_memoryview(flat.data) if flat.size else kind([])
    if array.ndim > 1:
        result.do_slot_assign("dim", r.IntSexpVector(array.shape))
    return result


def from_r(r: Any, value: Any) -> Plain:
    """Copy an R value out. Integers or logicals that hold NA become floats with NaN."""
    kind = value.typeof
    if kind == r.RTYPES.NILSXP:
        return None
    if kind == r.RTYPES.STRSXP:
        return tuple(None if text is r.NA_Character else text for text in value)
    attributes = tuple(value.list_attrs())
    if kind == r.RTYPES.VECSXP:
        items = [from_r(r, item) for item in value]
        if "names" in attributes:
            return dict(zip(value.do_slot("names"), items, strict=True))
        return items
    array = _copy(value, np.float64 if kind == r.RTYPES.REALSXP else np.int32)
    if kind != r.RTYPES.REALSXP and (array == _NA_INTEGER).any():
        array = np.where(array == _NA_INTEGER, np.nan, array)
    elif kind == r.RTYPES.LGLSXP:
        array = array.astype(bool)
    if "dim" in attributes:
        array = array.reshape(tuple(value.do_slot("dim")), order="F")
    return array


def _copy(vector: Any, dtype: Any) -> Any:
    """A view would dangle once R collects the vector, so copy while it is held."""
    from rpy2.rinterface_lib.openrlib import ffi

    size = len(vector) * np.dtype(dtype).itemsize
    if size == 0:
        return np.empty(0, dtype)
    return np.frombuffer(ffi.buffer(vector._R_GET_PTR(vector.__sexp__._cdata), size), dtype).copy()
