"""Values for time in states and for moves: utilities, costs, or plain counts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymsmgam import say
from pymsmgam._types import Floats, Label
from pymsmgam.data.columns import plain_label
from pymsmgam.design.functions import argument_names, elementwise
from pymsmgam.design.specification import Specification
from pymsmgam.errors import ModelError, listing
from pymsmgam.numerics.graph import Graph
from pymsmgam.numerics.jumps import jumps_of
from pymsmgam.prediction.at import Steps
from pymsmgam.prediction.profiles import Profiles

Value: TypeAlias = float | Callable[..., ArrayLike]
_SCANS = np.array([0.01, 0.5, 0.99])  # where on one clock the jumps on the other are looked for


@dataclass(frozen=True)
class Reward:
    """One value: a number, or a function of time, of the stay, or of both."""

    value: Value = 0.0
    clocks: tuple[str, ...] = ()  # its arguments: "time" or "stay"

    @classmethod
    def of(cls, value: Value, owner: Label, stay: str | None) -> "Reward":
        if isinstance(value, Steps):
            return cls(value, (value._on,))
        if not callable(value):
            cls(value)(np.zeros(1), np.zeros(1), f"The value of {owner!r}")
            return cls(value)
        clocks = tuple(
            "stay" if name in ("stay", stay) else "time" for name in argument_names(value)
        )
        if len(set(clocks)) < len(clocks):
            raise ModelError(
                f"The function for {owner!r} may take the time, an argument named stay, or both, "
                "as in lambda t, stay: ..."
            )
        return cls(value, clocks)

    def __call__(self, time: Floats, stay: Floats, role: str = "A reward's function") -> Floats:
        arguments = (stay if clock == "stay" else time for clock in self.clocks)
        given = np.asarray(
            elementwise(self.value, *arguments) if callable(self.value) else self.value
        )
        try:
            valid = (
                given.shape in ((), time.shape * callable(self.value))
                and given.dtype.kind in "biufO"
            )
            values = np.broadcast_to(given.astype(float), time.shape) if valid else None
        except (TypeError, ValueError):
            values = None
        if values is None or not np.isfinite(values).all():
            raise ModelError(
                f"{role} must be one finite number, or a function that gives one for each time or "
                f"stay, such as {say.function('Steps')}."
            )
        return values

    def jumps(self, clock: str, times: tuple[float, float], longest: float) -> Floats:
        """On one clock: all those of `Steps`, or any found within some times and stays."""
        span, other = (times, (0, longest)) if clock == "time" else ((0, longest), times)
        if clock not in self.clocks or isinstance(self.value, Steps):
            return (
                self.value._times[1:]
                if isinstance(self.value, Steps) and clock in self.clocks
                else np.empty(0)
            )

        def along(held: float, x: Floats) -> Floats:
            return self(x, x * 0 + held) if clock == "time" else self(x * 0 + held, x)

        scans = other[0] + _SCANS[: 3 if len(self.clocks) > 1 else 1] * (other[1] - other[0])
        scans = scans if span[1] > span[0] else scans[:0]
        return np.concatenate([np.empty(0), *(jumps_of(partial(along, x), *span) for x in scans)])


@dataclass(frozen=True)
class Rewards:
    per_time: tuple[Reward, ...]  # for each state
    per_move: tuple[Reward, ...]  # for each edge
    # Added to ``per_time``: from times of shape (times, profiles), values for each state.
    by_profile: Callable[[Profiles, Floats], Floats] | None = None

    @classmethod
    def of(cls, specification: Specification, per_time: object, per_move: object) -> "Rewards":
        given = [{} if values is None else values for values in (per_time, per_move)]
        if not (isinstance(given[0], Mapping) and isinstance(given[1], Mapping) and any(given)):
            raise ModelError(
                "Give per_time, per_move or both, such as "
                f"{say.option(per_time={1: 0.9, 2: 0.6})} and "
                f"{say.option(per_move={(1, 2): 5000})}."
            )
        pairs = [pair for pair, _ in specification.transitions]
        by_state = [Reward()] * len(specification.states)
        by_edge = [Reward()] * len(pairs)
        for state, value in given[0].items():
            by_state[specification.place(state, "per_time")] = Reward.of(
                value, state, specification.duration
            )
        for key, value in given[1].items():
            pair = tuple(map(plain_label, key)) if isinstance(key, tuple) else key
            if pair not in pairs:
                raise ModelError(
                    f"per_move names {key!r}, but the transitions are {listing(pairs)}."
                )
            by_edge[pairs.index(pair)] = Reward.of(value, key, specification.duration)
        return cls(tuple(by_state), tuple(by_edge))

    def run_on(self, clock: str) -> bool:
        return any(clock in reward.clocks for reward in self.per_time + self.per_move)

    def jumps(self, clock: str, times: tuple[float, float], longest: float) -> Floats:
        each = [reward.jumps(clock, times, longest) for reward in self.per_time + self.per_move]
        jumps = np.unique(np.concatenate(each))
        return jumps[np.diff(jumps, prepend=-np.inf) > 1e-10 * np.abs(jumps)]

    def at(self, times: Floats, stays: Floats | None = None) -> tuple[Floats, Floats]:
        """Of shapes (states, times) and (edges, times)."""
        stays = 0 * times if stays is None else stays
        by_state, by_edge = (
            np.array([r(times, stays) for r in x]) for x in (self.per_time, self.per_move)
        )
        return by_state, by_edge

    def for_profiles(self, profiles: Profiles, times: Floats) -> tuple[Floats, Floats]:
        """As `at`, with a last axis that has a place for each profile, or one for them all.

        ``times`` may have a column for each profile.
        """
        times = times[:, None] if times.ndim == 1 else times
        if self.by_profile is not None:
            times = np.broadcast_to(times, (len(times), profiles.count))
        by_state, by_edge = (x.reshape(len(x), *times.shape) for x in self.at(times.ravel()))
        added = 0 if self.by_profile is None else self.by_profile(profiles, times)
        return by_state + added, by_edge

    def earning(self, graph: Graph, profiles: Profiles, times: Floats, rates: Floats) -> Floats:
        """Each state's rate of reward, from rates of shape (edges, times, batch)."""
        by_state, by_edge = (x[..., None] for x in self.for_profiles(profiles, times))
        by_profile = rates.reshape(*by_edge.shape[:3], rates.shape[2] // by_edge.shape[2])
        earning = by_state + np.tensordot(graph.leaving, by_profile * by_edge, 1)
        return earning.reshape(len(earning), *rates.shape[1:])
