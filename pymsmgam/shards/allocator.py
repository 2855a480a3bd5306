"""Telling glibc when to keep freed memory for reuse, and when to give it back to the system.

Dask starts its workers with ``MALLOC_TRIM_THRESHOLD_`` set low. glibc then gives every temporary
array back at once, and page faults cost as much as all the arithmetic. Left alone it errs the other
way, and keeps what one stage's threads have freed although the next stage cannot use it.
"""

import ctypes
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the numbers of these options of mallopt(3)
_LARGEST_KEPT, _GLIBC_DEFAULT = 32 << 20, 128 << 10  # bytes in one block


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


@cache
def _mallopt() -> Callable[[int, int], int] | None:
    """None unless the environment has turned off glibc's own tuning."""
    is_set = os.environ.get("MALLOC_TRIM_THRESHOLD_", "").isdigit()
    return glibc.mallopt if is_set and (glibc := _glibc()) is not None else None


def give_back() -> None:
    """Return to the system all the memory that is free."""
    if (glibc := _glibc()) is not None:
        glibc.malloc_trim(0)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """With the thresholds that glibc would reach by itself. The worker's own return afterwards."""
    if (mallopt := _mallopt()) is None:
        yield
        return
    mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT)
    mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_KEPT)
    try:
        yield
    finally:
        mallopt(_MMAP_THRESHOLD, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _GLIBC_DEFAULT)))
        mallopt(_TRIM_THRESHOLD, int(os.environ["MALLOC_TRIM_THRESHOLD_"]))
