"""Calling the functions in ``r_helpers`` safely."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from pymsmgam._types import Plain
from pymsmgam.errors import DataError, ModelError, PymsmgamWarning, RError, warn
from pymsmgam.rbridge import startup
from pymsmgam.rbridge.convert import from_r, to_r

_HELPERS = ("guard", "allowed", "freeze", "plain", "smooths", "design", "frames", "msm", "export")
_ERRORS = {"model": ModelError, "data": DataError}

# Sources the helpers into an environment that sees base R, and nothing of the user's.
_LOADER = """function(files) {
    home <- base::new.env(parent = base::baseenv())
    for (file in files) base::sys.source(file, home, keep.source = FALSE)
    home$guarded_call
}"""

_starting = threading.RLock()


def _hold_over_fork(lock: Any) -> None:
    """A child forked while another thread holds the lock would wait for it for ever."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )


_hold_over_fork(_starting)


@dataclass(frozen=True)
class _Session:
    rinterface: Any
    library: Any
    guarded_call: Any


def helpers_directory() -> Path:
    """Where the R files are: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    inside = package / "r_helpers"
    return inside if inside.is_dir() else package.parent / "r_helpers"


@cache
def _session() -> _Session:
    r = startup.start()
    from rpy2.rinterface_lib import openrlib

    _hold_over_fork(openrlib.rlock)
    with openrlib.rlock:
        files = tuple(str(helpers_directory() / f"{name}.R") for name in _HELPERS)
        loader = r.baseenv["eval"](r.parse(_LOADER), r.baseenv)
        return _Session(r, openrlib, loader(to_r(r, files)))


@contextmanager
def _interruptible(session: _Session) -> Iterator[None]:
    """Pass Ctrl-C on to R, and to the user's own handler once R has stopped."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    pressed = []

    def interrupt(number: int, _frame: object) -> None:
        pressed.append(number)
        session.library.rlib.R_interrupts_pending = 1

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if pressed:
            session.library.rlib.R_interrupts_pending = 0
            previous(signal.SIGINT, None)


def _exchange(session: _Session, function: str, arguments: dict[str, Plain]) -> Plain:
    """Convert, call and copy. No R object outlives this frame, which runs under the lock."""
    r = session.rinterface
    startup.release_host_objects()
    try:
        return from_r(r, session.guarded_call(to_r(r, function), to_r(r, arguments)))
    except r.embedded.RRuntimeError as error:
        return {"kind": ("r",), "error": (str(error),), "warnings": ()}


def call(function: str, **arguments: Plain) -> Plain:
    """Call a helper with plain values, and raise R's warnings and errors as our own."""
    with _starting:
        session = _session()
    with session.library.rlock, _interruptible(session):
        answer = _exchange(session, function, arguments)
    if "error" in answer:
        (kind,), (message,) = answer["kind"], answer["error"]
        if kind == "interrupt":
            raise KeyboardInterrupt
        if kind == "package":
            raise RError(f"{message}\n{startup.INSTALL}")
        raise _ERRORS[kind](message) if kind in _ERRORS else RError(f"R failed: {message}")
    for message in answer["warnings"]:
        warn(f"R warned: {message}", PymsmgamWarning)
    return answer["value"]


@cache
def failure() -> RError | None:
    """Why R cannot be used here, if it cannot. This starts it."""
    try:
        with _starting:
            _session()
    except RError as error:
        return error
    return None


@cache
def versions() -> dict[str, str | None]:
    """The versions of R, mgcv and msm; None for a package that is missing."""
    if failure() is not None:
        return dict.fromkeys(("R", "mgcv", "msm"))
    return {name: version for name, (version,) in call("versions").items()}
