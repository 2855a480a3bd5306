"""Values for time in states and for moves: utilities, costs, or plain counts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymsmgam._types import Floats, Label
from pymsmgam.data.columns import plain_label
from pymsmgam.design.specification import Specification
from pymsmgam.errors import ModelError, listing
from pymsmgam.numerics.graph import Graph
from pymsmgam.prediction.profiles import Steps

Value: TypeAlias = float | Callable[[Floats], ArrayLike]


@dataclass(frozen=True)
class Rewards:
    per_time: tuple[Value, ...]  # for each state
    per_move: tuple[Value, ...]  # for each edge

    @classmethod
    def of(cls, specification: Specification, per_time: object, per_move: object) -> "Rewards":
        given = [{} if own is None else own for own in (per_time, per_move)]
        if not (isinstance(given[0], Mapping) and isinstance(given[1], Mapping) and any(given)):
            raise ModelError(
                "Give per_time, per_move or both as dicts, such as per_time={1: 0.9, 2: 0.6} and "
                "per_move={(1, 2): 5000}."
            )
        pairs = [pair for pair, _ in specification.transitions]
        by_state: list[Value] = [0.0] * len(specification.states)
        by_edge: list[Value] = [0.0] * len(pairs)
        for state, value in given[0].items():
            by_state[specification.place(state, "per_time")] = _checked(value, state)
        for key, value in given[1].items():
            pair = tuple(map(plain_label, key)) if isinstance(key, tuple) else key
            if pair not in pairs:
                raise ModelError(
                    f"per_move names {key!r}, but the transitions are {listing(pairs)}."
                )
            by_edge[pairs.index(pair)] = _checked(value, key)
        return cls(tuple(by_state), tuple(by_edge))

    @property
    def vary(self) -> bool:
        return any(map(callable, self.per_time + self.per_move))

    @property
    def breaks(self) -> Floats:
        steps = [own._times[1:] for own in self.per_time + self.per_move if isinstance(own, Steps)]
        return np.concatenate([np.empty(0), *steps])

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """Of shapes (states, times) and (edges, times)."""
        by_state, by_edge = (
            np.array([_values(value, times) for value in own])
            for own in (self.per_time, self.per_move)
        )
        return by_state, by_edge

    def earning(self, graph: Graph, times: Floats, rates: Floats) -> Floats:
        """Each state's rate of reward, from rates of shape (edges, times, batch)."""
        by_state, by_edge = self.at(times)
        return by_state[:, :, None] + np.tensordot(graph.leaving, rates * by_edge[:, :, None], 1)


def _checked(value: Value, owner: Label) -> Value:
    if not callable(value):
        _values(value, np.zeros(1), f"The value of {owner!r}")
    return value


def _values(value: Value, times: Floats, role: str = "A reward's function") -> Floats:
    found = np.asarray(value(times) if callable(value) else value)
    try:
        valid = found.shape in ((), times.shape * callable(value)) and found.dtype.kind in "biufO"
        values = np.broadcast_to(found.astype(float), times.shape) if valid else None
    except (TypeError, ValueError):
        values = None
    if values is None or not np.isfinite(values).all():
        raise ModelError(
            f"{role} must be one finite number, or a function that gives one for each of an "
            "array of times, such as pm.Steps."
        )
    return values
