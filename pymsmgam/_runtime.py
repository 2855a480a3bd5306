"""Progress bars, random generators and control of BLAS threads."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from pymsmgam._types import Seed
from pymsmgam.errors import ModelError, require_flag

QUIET_SECONDS = 2.0

_lock = threading.Lock()
_users = 0
_limits = ExitStack()


def progress_bar(wanted: bool, label: str, unit: str, total: int | None = None) -> tqdm:
    """A bar that appears after a short wait, and only in a terminal or notebook."""
    require_flag("progress", wanted)
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=label,
        unit=f" {unit}",
        total=total,
        delay=QUIET_SECONDS,
        leave=False,
        disable=not (wanted and watched),
    )


def random_generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ModelError(
            f"The seed (rng) must be a whole number, zero or more, or a Generator, not {rng!r}."
        ) from None


@cache
def _controller() -> ThreadpoolController:
    # Freeing one large block makes glibc keep smaller ones for reuse from then on. Otherwise
    # every temporary array is returned to the system, and page faults cost more than arithmetic.
    np.empty(30 << 20, dtype=np.uint8)
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread.

    Our matrices are small, and the separate pools of numpy and scipy slow each other down.
    The limit is process-wide, so overlapping users are counted and the last one lifts it.
    """
    global _users
    with _lock:
        if _users == 0:
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limits.close()
