"""The code that a message shows, in the language of whoever reads it.

A message never spells out an argument, a value or a call that R would write in another way. It
names them through these functions, which give Python's words unless `in_r` is in force.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_IN_R: ContextVar[bool] = ContextVar("in R", default=False)

# What the R package calls an argument, where that differs. It follows msm.
_R_ARGUMENTS = {
    "at": "newdata",
    "censored": "censor",
    "exact_death": "deathexact",
    "exact_times": "exacttimes",
    "known_state": "obstrue",
    "misclassification": "ematrix",
    "weights": "subject.weights",
}
_R_FUNCTIONS = {
    "Initial": "msmgam",
    "LifeTable": "pm_life_table",
    "LifeTable.from_r": "pm_life_table",
    "Model": "msmgam",
    "PanelData": "msmgam",
    "TimeIn": "pm_time_in",
    "compare_fits": "anova",
    "from_waves": "from_waves",
    "pool": "msmgam_pool",
    "power": "msmgam_power",
}


class Code(str):
    """Text that is code already, and so takes no quotes as a `value`."""

    def __repr__(self) -> str:
        return str(self)


@contextmanager
def in_r() -> Iterator[None]:
    """Messages that are made within this block are for a user of R."""
    token = _IN_R.set(True)
    try:
        yield
    finally:
        _IN_R.reset(token)


def either(python: str, r: str) -> Code:
    """For advice that differs by more than its names."""
    return Code(r if _IN_R.get() else python)


def word(name: str) -> Code:
    """The name of an argument."""
    return either(name, _R_ARGUMENTS.get(name, name))


def argument(name: str) -> Code:
    """Such as ``exact_death=``."""
    return Code(f"{word(name)}=")


def option(**given: object) -> Code:
    """Arguments with their values, such as ``preset='accurate'``."""
    joint = either("=", " = ")
    return Code(", ".join(f"{word(name)}{joint}{value(x)}" for name, x in given.items()))


def function(name: str) -> Code:
    """Such as ``pm.Frailty``."""
    return either(f"pm.{name}", _R_FUNCTIONS.get(name, f"pm_{name.lower()}") + "()")


def call(name: str, /, *first: object, **given: object) -> Code:
    """Such as ``pm.Background(..., kind='excess')``."""
    arguments = [*map(value, first), *([option(**given)] if given else [])]
    return Code(f"{function(name).removesuffix('()')}({', '.join(arguments)})")


def data_argument(name: str) -> Code:
    """One that describes the data, for a message that is given elsewhere."""
    return either(f"PanelData({name}=)", argument(name))


def for_data(**given: object) -> Code:
    """As `data_argument`, with its value."""
    return either(f"PanelData({option(**given)})", option(**given))


def member(name: str) -> Code:
    """A property of a fit, such as ``fit.optima``."""
    return either(f"fit.{name}", f'msmgam_call(fit, "{name}")')


def method(name: str) -> Code:
    """A call of a fit's method, such as ``fit.draws()``."""
    return either(f"fit.{name}()", member(name))


def picture(name: str) -> Code:
    return either(f"pm.plot.{name}", f'msmgam_picture(fit, "{name}")')


def table(name: str, source: str) -> Code:
    return either(f"pm.tables.{name}({source})", f'msmgam_table({source}, "{name}")')


def censoring(code: int, states: list[int]) -> Code:
    in_r = f"censor = {code}, censor.states = {value(states)}"
    return either(option(censored={code: states}), in_r)


def to_factor() -> Code:
    return either(".astype('category')", "factor()")


def from_serial_days() -> Code:
    """Turns a spreadsheet's numbers into dates."""
    origin = "origin='1899-12-30'"
    return either(f"pd.to_datetime(column, unit='D', {origin})", f"as.Date(column, {origin})")


def number(x: float) -> Code:
    return Code(f"{x:g}")


def value(x: object) -> Code:
    """As the reader would write it. In R a pair is a transition."""
    if isinstance(x, Code):
        return x
    if x is ...:
        return Code("...")
    if isinstance(x, float) and x == float("inf"):
        return either("np.inf", "Inf")
    return Code(_for_r(x) if _IN_R.get() else repr(x))


def _for_r(x: object) -> str:
    if x is None or isinstance(x, bool):
        return {None: "NULL", True: "TRUE", False: "FALSE"}[x]
    if isinstance(x, str):
        return json.dumps(x, ensure_ascii=False)
    if isinstance(x, tuple) and len(x) == 2:
        return _for_r(f"{x[0]}-{x[1]}")
    if isinstance(x, Mapping):
        names = (_for_r(key if isinstance(key, tuple) else str(key)) for key in x)
        items = (f"{name} = {value(item)}" for name, item in zip(names, x.values(), strict=True))
        return f"list({', '.join(items)})"
    if isinstance(x, list | tuple):
        return f"c({', '.join(map(value, x))})"
    return str(x)
