"""The parameters of the predictions, each described once and written into every docstring."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable
from typing import TypeVar, cast

from pymsmgam._types import Times
from pymsmgam.prediction.intervals import Options, require_options

Method = TypeVar("Method", bound=Callable[..., object])

_GLOSSARY = """
times : float or array
    On the model's time scale.
start : float
    The time at which ``from_state`` is occupied.
start : float or array
    The ages, on the model's time scale, from which to count. Each goes with every ``end``.
end : float or array
    The horizons. ``np.inf`` holds the rates fixed from ``hold_from`` on.
at : dict, DataFrame or Population, optional
    Covariates: one profile, a row for each profile, or subjects to average over. A value may
    be a function of time, such as `Rising` or `Steps`. With ``duration=``, the stay is the time
    already spent in the state, by default zero. With ``subjects=`` or a level, ``frailty``,
    ``stayer`` or ``level(<outcome>)`` gives such a subject; otherwise the result is their average.
step : float, optional
    Freeze the rates at the left end of steps of this length, as the paper does. By default the
    answer is accurate to 1e-6.
to : label or list of labels
    The states that end the wait.
initial : label or dict, optional
    The state at ``start``, or shares by state. By default the first living state, unless no one in
    the data starts there; or a hidden model's own initial distribution.
initial : label, dict, DataFrame or str, optional
    The population's mix of states at ``start``: one state; shares by state; a table with a column
    for each state, beside ``start`` and any covariates; "observed", a smooth of age fitted to
    first rows, or "observed by sex" to add covariates; or "period", the model's own prevalence.
data : PanelData, optional
    For an observed mix; the fit's own by default. A saved fit needs it for a mix by covariates.
share : bool, default False
    Give each living state's share of the time alive.
by : {"transition", "age"}, default "transition"
    What the parts are.
bands : array, optional
    With ``by="age"``, the edges between bands. By default there are about eight, at round times.
cause : label or list of labels, optional
    The absorbing states that stay open. A model with ``background=`` needs none.
per_time : dict, optional
    By state, the value of a unit of time in it: a number, `Steps`, or a function of time, of
    an argument named ``stay``, or of both. A state that is left out is worth nothing.
per_move : dict, optional
    By ``(from, to)``, the value of one such move, likewise. Its stay is the one that ends.
discount : float, default 0
    A continuous rate: what happens at time t counts ``exp(-discount * (t - start))``.
hold_from : float, optional
    For an infinite horizon; by default the last time in the data. An `ExtrapolationWarning`
    says when the answer depends on the rates after it.
level : float, default 0.95
    Of the intervals.
draws : int, default 1000
    Simulated coefficient vectors behind the intervals; 0 skips them. A bootstrapped fit uses
    all its refits instead.
rng : int or numpy Generator, optional
    Makes the draws repeatable.
simultaneous : bool, default False
    Widen each curve's band to cover it at all the given times at once.
versus : dict, DataFrame or Population, optional
    Compare ``at`` with this, draw by draw. The table gains ``se``, which for a ratio is that of
    its logarithm, and ``p_value``.
contrast : {"difference", "ratio"}, default "difference"
    How to compare them.
exclude : str or list of str, optional
    Smooths to set to zero, such as ``"s(centre)"`` for a typical centre.
marginal : str or list of str, optional
    Random effects to average the result over, for the population of centres or subjects.
samples : bool or DataFrame, default False
    True gives a row for every ``draw``, with its ``value``, in place of the estimate and limits.
    With one ``rng`` seed, the draws match from one quantity to another. A frame from
    `Fit.draws` makes the limits come from those draws.
"""


def _entries(wide: bool) -> dict[str, str]:
    """Where a name has two entries, the second is for the methods that take many starts."""
    entries: dict[str, str] = {}
    for text in re.split(r"\n(?! )", _GLOSSARY.strip()):
        name = text.split(" : ")[0]
        if wide or name not in entries:
            entries[name] = text
    return entries


def with_parameters(method: Method) -> Method:
    """Write a Parameters section from the method's signature, ahead of its Returns."""
    names = [name for name in inspect.signature(method).parameters if name != "self"]
    if names[-1] == "options":
        names[-1:] = Options.__annotations__
    entries = _entries(wide=method.__annotations__.get("start") is Times)
    section = "Parameters\n----------\n" + "\n".join(entries[name] for name in names)
    head, mark, tail = inspect.cleandoc(method.__doc__ or "").partition("Returns\n-------")
    method.__doc__ = textwrap.indent(f"{head}{section}\n\n{mark}{tail}", " " * 8).lstrip()

    @functools.wraps(method)
    def checked(*arguments: object, **keywords: object) -> object:
        require_options(method.__name__, (name for name in keywords if name not in names))
        return method(*arguments, **keywords)

    return cast(Method, checked)
