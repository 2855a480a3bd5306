"""Simulating a cohort from any rates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymsmgam import say
from pymsmgam._runtime import random_generator
from pymsmgam._types import (
    Bools,
    Floats,
    Ints,
    Label,
    Labels,
    Pair,
    Seed,
    Shares,
    State,
    VisitTimes,
)
from pymsmgam.data.columns import Frame, as_frame, is_list, plain_label
from pymsmgam.data.panel import RECURRED, state_labels
from pymsmgam.data.rows import Flag
from pymsmgam.design.arguments import checked_pairs
from pymsmgam.design.functions import argument_names, elementwise
from pymsmgam.design.specification import Specification
from pymsmgam.errors import DataError, ModelError, listing
from pymsmgam.simulation.attendance import Seeker
from pymsmgam.simulation.schedule import Recorded, Schedule, draw
from pymsmgam.simulation.simulator import TOLERANCE, Legs, follow

Intensity: TypeAlias = float | Callable[..., ArrayLike]


def simulate(
    intensities: Mapping[tuple[State, State], Intensity],
    n: int | None = None,
    *,
    visits: VisitTimes,
    covariates: Frame | Mapping[str, ArrayLike] | None = None,
    initial: Shares | Sequence[Label] = None,
    exact_death: Labels = None,
    exact_times: bool = False,
    tolerance: float = TOLERANCE,
    rng: Seed = None,
    duration: str = "stay",
    exact_entry: Labels = None,
    visit_rates: Mapping[State, Intensity] | None = None,
) -> pd.DataFrame:
    """Simulate panel data from any graph, with intensities that may vary with time.

    Parameters
    ----------
    intensities : dict
        For each ``(from, to)``: a constant, ``f(t)`` or ``f(t, x)``. ``t`` is an array of times,
        and ``x["age"]`` the matching array of a covariate. The time since the present state was
        entered is ``x["stay"]``. An argument may also name the stay or a covariate, as in
        ``f(t, stay)`` and ``f(t, age)``.
    n : int, optional
        The number of subjects, unless ``covariates`` or ``visits`` has an entry for each.
    visits : array, or list of arrays
        Visit times for everyone, or for each subject. Follow-up runs from the first to the last.
    covariates : DataFrame or dict, optional
        One row for each subject. A single value in a dict is everyone's.
    initial : label, dict or array, optional
        The state at the first visit: one for all, probabilities by state, or one for each
        subject. By default, the first state that is not absorbing.
    exact_death : label or list of labels, optional
        Absorbing states recorded when they are entered. Others are seen at the next visit.
    exact_times : bool, default False
        Record every jump at its own time, as well as the visits.
    tolerance : float, default 1e-8
        The error allowed in the cumulative intensity, in each adaptive step and at each event.
        An event time is then wrong by about this much divided by the intensity. Steps are at
        most 1/16 of the longest follow-up; a spike far narrower than that can be missed.
    rng : int or numpy Generator, optional
    duration : str, default "stay"
        That name. A stay counts from the first visit at the earliest.
    exact_entry : label or list of labels, optional
        Living states that are recorded whenever they are entered.
    visit_rates : dict, optional
        By living state, the rate of visits that subjects seek, beside ``visits``: a constant,
        ``f(t)`` or ``f(t, x)``. The column ``initiated`` marks them.

    Returns
    -------
    DataFrame
        ``subject`` (from 1), ``time``, ``state`` and the covariates. Events within a state, such
        as ``(2, 2)``, are marked in ``state_recurred``.
    """
    if not isinstance(intensities, Mapping):
        raise ModelError("intensities must map each (from, to) pair to a number or a function.")
    pairs = checked_pairs(intensities, "intensities")
    specification = Specification(tuple((pair, "1") for pair in pairs), ())
    frame = _covariates(covariates, n, visits)
    if clash := {"subject", "time", "state"} & set(frame.columns):
        raise DataError(f"Rename the covariate {listing(clash)}: the result uses that name.")
    schedule = Schedule.of(
        visits, cohort_size(n, None if covariates is None else len(frame)), exact_times
    )
    columns = {name: frame[name].to_numpy() for name in frame.columns}
    functions = [_Intensity(pair, rate, columns, duration) for pair, rate in intensities.items()]

    def rates(time: Floats, who: Ints, state: Ints, stay: Floats) -> Floats:
        values = np.zeros((len(pairs), len(time)))
        for edge, source in enumerate(specification.graph.source):
            if (at_risk := state == source).any():
                values[edge, at_risk] = functions[edge](time[at_risk], who[at_risk], stay[at_risk])
        return values

    deaths, generator = state_labels(exact_death, "exact_death"), random_generator(rng)
    if unknown := [state for state in deaths if state not in specification.absorbing]:
        raise ModelError(
            f"{say.word('exact_death')} names {listing(unknown)}, but the absorbing states are "
            f"{listing(specification.absorbing)}."
        )
    entries = [
        specification.place(state, "exact_entry")
        for state in state_labels(exact_entry, "exact_entry")
    ]
    dated = [*deaths, *(specification.states[place] for place in entries)]
    start = starting_states(specification, initial, int(schedule.subject[-1]) + 1, generator)
    arguments = specification, rates, schedule, Legs.whole(schedule), start, dated, generator
    seeker = None if visit_rates is None else _seeker(specification, visit_rates, columns)
    try:
        recorded = follow(*arguments, None, tolerance, seeker)
    except _NeedsStay:
        functions = [replace(function, semi_markov=True) for function in functions]
        recorded = follow(*arguments, np.zeros(len(start)), tolerance, seeker)
    states = pd.Index(specification.states)[recorded.state]
    result = pd.DataFrame({"subject": recorded.subject + 1, "time": recorded.time, "state": states})
    result = result.assign(
        **signal_columns(specification, recorded, RECURRED, "initiated" if seeker else None)
    )
    if covariates is None:
        return result
    return result.join(frame.iloc[recorded.subject].reset_index(drop=True))


def _covariates(given: object, n: int | None, visits: VisitTimes) -> pd.DataFrame:
    if not isinstance(given, Mapping):
        return pd.DataFrame() if given is None else as_frame(given, "covariates")
    lists = {name: list(values) for name, values in given.items() if is_list(values)}
    if len(lengths := {len(values) for values in lists.values()}) > 1:
        raise DataError(
            "The lists in covariates differ in length. Give one value for each subject."
        )
    count = max(lengths, default=0)
    if count <= 1:
        count = int(Schedule.of(visits, cohort_size(n, None), False).subject[-1]) + 1
        lists = {name: values * count for name, values in lists.items()}
    return pd.DataFrame(dict(given) | lists, index=range(count))


def signal_columns(
    specification: Specification, recorded: Recorded, recurred: str, sought: str | None
) -> dict[str, Bools]:
    """The columns, by these names, that say what set the time of each row."""
    wanted = {recurred: Flag.RECURRED} if specification.graph.loops.any() else {}
    wanted |= {sought: Flag.SOUGHT} if sought else {}
    return {name: (recorded.flags & flag) > 0 for name, flag in wanted.items()}


def _seeker(
    specification: Specification, visit_rates: object, columns: Mapping[str, Floats]
) -> Seeker:
    if not isinstance(visit_rates, Mapping):
        raise ModelError("visit_rates must map living states to numbers or functions.")
    functions = {
        specification.place(s, "visit_rates"): _Intensity((s, s), x, columns, "")
        for s, x in visit_rates.items()
    }

    def rate(time: Floats, who: Ints, state: Ints, since: Floats, _seen: Ints) -> Floats:
        values = np.zeros(len(time))
        for place, function in functions.items():
            if (inside := state == place).any():
                values[inside] = function(time[inside], who[inside], since[inside])
        return values

    return Seeker(rate)


def cohort_size(n: int | None, rows: int | None) -> int | None:
    if n is not None and (not isinstance(n, Integral) or int(n) < 1):
        raise DataError(f"n must be a positive whole number, not {n!r}.")
    if rows == 0 or (rows is not None and n not in (None, rows)):
        raise DataError(f"covariates needs a row for each subject, but has {rows} for n={n}.")
    return rows if n is None else int(n)


def starting_states(
    specification: Specification,
    initial: Shares | Sequence[Label],
    n: int,
    rng: np.random.Generator,
) -> Ints:
    if not is_list(initial):
        return draw(np.repeat(distribution(specification, initial)[:, None], n, axis=1), rng)
    if len(initial) != n:
        raise DataError(f"initial has {len(initial)} states for {n} subjects.")
    return np.array([specification.place(state, "initial") for state in initial], dtype=np.intp)


def distribution(specification: Specification, initial: Shares | Sequence[Label]) -> Floats:
    """Probabilities by state, from one state (by default the first living one) or from shares."""
    probabilities = np.zeros(len(specification.states))
    if initial is None:
        probabilities[np.argmin(specification.graph.absorbing)] = 1
        return probabilities
    if not isinstance(initial, Mapping | pd.Series):
        if is_list(initial):
            raise ModelError(
                f"initial must be a state, or shares by state such as {say.value({1: 9, 2: 1})}."
            )
        initial = {initial: 1.0}
    for state, share in initial.items():
        probabilities[specification.place(state, "initial")] = share
    if not ((probabilities >= 0).all() and 0 < probabilities.sum() < np.inf):
        raise ModelError("The shares in initial must be finite, not negative, and not all zero.")
    return probabilities / probabilities.sum()


class _NeedsStay(Exception):
    """Only a call can show that a function asks for the stay. The paths then start again."""


class _Covariates(dict[str, Floats]):
    """The covariates of some subjects, picked out only when a function asks for them."""

    def __init__(self, of: "_Intensity", who: Ints, stay: Floats) -> None:
        self._of, self._who, self._stay = of, who, stay

    def __missing__(self, name: str) -> Floats:
        if name in self._of.columns:
            return self._of.columns[name][self._who]
        if name != self._of.duration:
            raise DataError(
                f"An intensity uses {name!r}, but the covariates are {listing(self._of.columns)}."
            )
        if not self._of.semi_markov:
            raise _NeedsStay
        return self._stay


@dataclass(frozen=True)
class _Intensity:
    pair: Pair
    rate: Intensity
    columns: Mapping[str, Floats]
    duration: str
    semi_markov: bool = False

    def __post_init__(self) -> None:
        if not callable(self.rate) and not isinstance(self.rate, Real):
            raise ModelError(
                f"The intensity of {self.pair} must be a number or a function, not {self.rate!r}."
            )

    @cached_property
    def _arguments(self) -> list[str]:
        return argument_names(cast(Callable[..., ArrayLike], self.rate))

    def _called(self, time: Floats, who: Ints, stay: Floats) -> ArrayLike:
        x, (first, *others) = _Covariates(self, who, stay), self._arguments
        given: list[object] = [x[first] if first == self.duration else time]
        for name in others:
            if name == self.duration or (name in self.columns and name != "x"):
                given.append(x[name])
            else:
                given.append(time if first == self.duration and name in ("t", "time") else x)
        try:
            return np.asarray(cast(Callable[..., ArrayLike], self.rate)(*given), dtype=float)
        except TypeError as error:
            if "_Covariates" not in str(error):
                raise
            if (
                "x" in self.columns and "x" in others
            ):  # the covariate was meant, and not all of them
                return cast(Callable[..., ArrayLike], self.rate)(
                    *(x["x"] if y is x else y for y in given)
                )
            unknown = [name for name, value in zip(others, given[1:], strict=True) if value is x]
            raise ModelError(
                f"The intensity of {self.pair} uses its argument {listing(unknown)} as a number, "
                f"but the covariates are {listing(self.columns)}. Name "
                "the argument as one of those."
            ) from None

    def __call__(self, time: Floats, who: Ints, stay: Floats) -> Floats:
        rate = elementwise(self._called, time, who, stay) if callable(self.rate) else self.rate
        values = np.asarray(rate, dtype=float)
        if values.shape not in ((), time.shape):
            raise ModelError(f"The intensity of {self.pair} must return one value for each time.")
        bad = np.broadcast_to(~(np.isfinite(values) & (values >= 0)), time.shape)
        if bad.any():
            raise ModelError(
                f"The intensity of {tuple(map(plain_label, self.pair))} is negative or not finite "
                f"at time {time[bad][0]:g}. It must be a rate, not a log rate."
            )
        return values
