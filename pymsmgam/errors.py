"""Errors and warnings, and the wording they share."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

from pymsmgam import say

_PACKAGE = str(Path(__file__).parent)


class PymsmgamError(Exception):
    """Base of every error that pymsmgam raises on purpose."""


class DataError(PymsmgamError, ValueError):
    """The data, a file or a prediction's input cannot be used as given."""


class NoIntervals(DataError):
    """No row is usable, which is no fault in a mere shard of the data."""


class ModelError(PymsmgamError, ValueError):
    """The model or an option is invalid, or does not suit the data."""


class RError(PymsmgamError):
    """R, mgcv, msm or rpy2 is missing or failed."""


class PymsmgamWarning(UserWarning):
    """Base of the warnings of a fault. R's own warnings are passed on under this class."""


class ConvergenceWarning(PymsmgamWarning):
    """A fit, a refit or a numerical solution did not reach its tolerance."""


class IdentifiabilityWarning(PymsmgamWarning):
    """The data do not determine an effect."""


class ExtrapolationWarning(PymsmgamWarning):
    """A prediction depends on rates outside the range of the data."""


class DataWarning(PymsmgamWarning):
    """Rows were dropped, or the data may not mean what was intended."""


class ApproximationWarning(UserWarning):
    """Another method would be more accurate here.

    It is advice, and no `PymsmgamWarning`, so programs that turn those into errors keep running.
    """


class OptimumWarning(UserWarning):
    """A second maximum of the likelihood is nearly as good. The fit itself is valid."""


class Warned(str):
    """The text of a warning, which knows its class."""

    category: type[UserWarning]


_COLLECTING: ContextVar[tuple[tuple[list[Warned], bool], ...]] = ContextVar("warnings", default=())


@contextmanager
def collected(quietly: bool = False) -> Iterator[list[Warned]]:
    """The package's warnings within a block. They are still given, unless ``quietly``."""
    messages: list[Warned] = []
    token = _COLLECTING.set(((messages, quietly), *_COLLECTING.get()))
    try:
        yield messages
    finally:
        _COLLECTING.reset(token)


def warn(message: str, category: type[UserWarning]) -> None:
    """Warn at the first caller outside the package, however deep the call is."""
    warned = Warned(message)
    warned.category = category
    for messages, quietly in _COLLECTING.get():
        messages.append(warned)
        if quietly:
            return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 20) -> str:
    """Join items for a message, quoting text and cutting long lists short."""
    shown = [_listed(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest if shown else "none"


def _listed(item: object) -> str:
    if isinstance(item, tuple):
        return say.either(str(item), say.value(item))
    return repr(str(item)) if isinstance(item, str) else str(item)


def counted(number: int, noun: str) -> str:
    """Give "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def require_flag(name: str, value: object) -> None:
    """Refuse anything but True or False, as the text "no" would count as true."""
    if value not in (True, False):
        raise ModelError(
            f"{name} must be {say.value(True)} or {say.value(False)}, not {say.value(value)}."
        )


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse an option that is not one of its few allowed words."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{name} must be one of {listing(choices)}, not {say.value(value)}.")
