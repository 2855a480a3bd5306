"""Numbers and states as a paper prints them."""

from collections.abc import Mapping

import numpy as np

from pymsmgam._types import Label

_HUGE = 1000


def number(value: float, digits: int) -> str:
    if np.isnan(value):
        return ""
    if np.isinf(value):
        return "\u221e" if value > 0 else "\u2212\u221e"
    return f"{value:z,.{digits}f}".replace("-", "\u2212")


def ratio(value: float, digits: int) -> str:
    """Never rounded to zero, and never a long run of digits."""
    if value < 0.5 * 10**-digits:
        return f"<{10**-digits:.{digits}f}"
    return f">{_HUGE}" if value > _HUGE else number(value, digits)


def with_limits(estimate: str, lower: str, upper: str) -> str:
    return f"{estimate} ({lower}, {upper})" if lower or upper else estimate


def label(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def state(value: Label, names: Mapping[Label, str], censored: Mapping[Label, tuple]) -> str:
    """A censored code is written as the states that it stands for."""
    if value in names or value not in censored:
        return names.get(value, label(value))
    either = " or ".join(names.get(x, label(x)) for x in censored[value])
    return either if len(censored[value]) > 1 else f"{either}, not dated"
